"""Self-exciting counts as a PyMC random variable, and the form of it that the model classes use."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from senbd_bayes.backend.ops import draw_in_python
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import FAMILIES, Family
from senbd_bayes.core.kernels import KERNELS, Kernel
from senbd_bayes.core.simulation import EXPLOSION_LIMIT, simulate_paths
from senbd_bayes.data.counts import CountData
from senbd_bayes.distributions.graphs import Variables, as_data
from senbd_bayes.distributions.scan import period_terms
from senbd_bayes.errors import Message, ReliabilityWarning

# PyMC would impute NaN. This stands for a missing count in a period that other series score.
_MISSING = -1


def add_counts(
    family: Family, kernel: Kernel, params: ProcessParams, data: CountData
) -> TensorVariable:
    """Add the observed variable ``counts``, the likelihood, to the PyMC model in context."""
    values = np.nan_to_num(data.values, nan=_MISSING)[:, data.scored].T.astype(np.int64)
    observed = as_data(unnarrowed(values if data.series_dims else values[:, 0]))
    ndims = dict.fromkeys(params._fields, 2) | {"shape": 1 + kernel.ndim, "strengths": 1}
    inputs = [
        pt.atleast_Nd(pt.as_tensor(value), n=ndims[name])
        for name, value in params._asdict().items()
    ]
    inputs += [as_data(data.fed), as_data(data.is_scored), as_data(data.scored), observed]
    # No axis is one of a batch, and the result has the axes of the observed value.
    axes = [",".join(f"d{k}{axis}" for axis in range(v.ndim)) for k, v in enumerate(inputs)]
    signature = ",".join(f"({names})" for names in axes) + f"->({axes[-1]})"
    op = ScoredCountsRV(family.name, kernel.name, signature=signature)
    _, counts = op(*inputs, rng=pt.random.shared_rng(seed=None), return_next_rng=True)
    counts.tag.labelled = data.presented(data.counts)
    dims = ("time", *data.series_dims)
    return pm.modelcontext(None).register_rv(counts, "counts", observed=observed, dims=dims)


def unnarrowed(counts: np.ndarray) -> np.ndarray:
    """Return observed counts in a type that PyMC does not cut to 32 or 16 bits, but casts back."""
    return counts.view(np.uint64)


class Tables(NamedTuple):
    """What `period_terms` reads: counts (NaN where missing) and their mask on (series, period)."""

    params: ProcessParams
    counts: TensorVariable
    scored: TensorVariable


class CountsRV(RandomVariable):
    """Self-exciting counts, laid out by a subclass. Draws run free; `logp` has a term a period."""

    __props__ = (*RandomVariable.__props__, "family_name", "kernel_name")
    _print_name = ("SelfExciting", r"\operatorname{SelfExciting}")

    def __init__(self, family_name: str, kernel_name: str, **options: object) -> None:
        self.family_name, self.kernel_name = family_name, kernel_name
        super().__init__(**{"name": "self_exciting", "dtype": "int64"} | options)

    @property
    def family(self) -> Family:
        """The distribution of a count given its mean."""
        return FAMILIES[self.family_name]

    @property
    def kernel(self) -> Kernel:
        """The memory kernel."""
        return KERNELS[self.kernel_name]

    def tables(self, value: TensorVariable, *parameters: TensorVariable) -> Tables:
        """Lay out a symbolic value and the variable's parameters as the likelihood reads them."""
        raise NotImplementedError

    def log_probability(self, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return the symbolic terms of the likelihood."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Return one value from parameters without batch axes."""
        raise NotImplementedError

    def run_free(
        self, params: ProcessParams, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return counts on (series, period), drawing those that are NaN in `known`."""
        if np.isnan(np.concatenate([np.ravel(value) for value in params])).any():
            raise ValueError(
                Message(
                    "draw_from_nan", "SelfExciting cannot draw counts from a parameter that is NaN."
                )
            )
        process = BatchedProcess.of(self.family, self.kernel, params, known.shape[1])
        paths = simulate_paths(process, process.initial_states(1, len(known)), known, rng)
        if paths.exploded.any():
            message = Message(
                "drawn_paths_exploded",
                "Some paths exploded, and are held at {limit:g} events a period.",
                limit=EXPLOSION_LIMIT,
            )
            warnings.warn(message, ReliabilityWarning, stacklevel=1)
        return paths.counts[0].astype(np.int64)

    def rng_fn(self, rng: np.random.Generator, *arguments: np.ndarray) -> np.ndarray:
        """Draw a value for each entry of the batch."""
        *parameters, size = arguments
        batch_shapes, core_shapes = [], []
        for parameter, ndim in zip(parameters, self.ndims_params, strict=True):
            split = np.ndim(parameter) - ndim
            batch_shapes.append(np.shape(parameter)[:split])
            core_shapes.append(np.shape(parameter)[split:])
        batch = np.broadcast_shapes(*batch_shapes) if size is None else size
        batched = [
            np.broadcast_to(parameter, (*batch, *core))
            for parameter, core in zip(parameters, core_shapes, strict=True)
        ]
        draws = np.array([self.draw(rng, *(p[at] for p in batched)) for at in np.ndindex(*batch)])
        return draws.reshape(*batch, *draws.shape[1:])


draw_in_python(CountsRV)


@_logprob.register(CountsRV)
def _log_probability(
    op: CountsRV,
    values: Variables,
    rng: TensorVariable,
    size: TensorVariable,
    *parameters: TensorVariable,
    **_: object,
) -> TensorVariable:
    return op.log_probability(*values, *parameters)


@_support_point.register(CountsRV)
def _counts_support_point(
    op: CountsRV, rv: TensorVariable, *inputs: TensorVariable
) -> TensorVariable:
    return pt.ones_like(rv)


class ScoredCountsRV(CountsRV):
    """The scored periods of a model class's counts, on (time,) or (time, series).

    Its parameters are the `ProcessParams`; all the counts and their mask on (series, period); the
    positions of the scored periods; and the observed value. A period's series add up to one term.
    """

    def tables(self, value: TensorVariable, *parameters: TensorVariable) -> Tables:
        """Put the value in the place of the scored counts, unless it is the observed one."""
        *params, counts, scored, periods, observed = parameters
        if value.owner is None or value.owner.inputs != [observed]:
            given = pt.switch(scored[:, periods], pt.atleast_2d(value.T), counts[:, periods])
            counts = counts[:, periods].set(given)
        return Tables(ProcessParams(*params), counts, scored)

    def log_probability(self, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Return a term for each scored period."""
        *_, periods, _ = parameters
        terms = period_terms(self.family, self.kernel, *self.tables(value, *parameters))
        # A sum along one axis takes Numba longer to compile than all the rest.
        terms = terms[0] if self.ndim_supp == 1 else terms.sum(axis=0)
        return terms[periods].astype(pytensor.config.floatX)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Run all series together, from the counts that are known but not scored."""
        *params, counts, scored, periods, observed = parameters
        paths = self.run_free(ProcessParams(*params), np.where(scored, np.nan, counts), rng)
        return paths[:, periods].T.reshape(observed.shape)
