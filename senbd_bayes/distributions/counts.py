"""What the block's random variables share: their draws, their start, and how they are read."""

import warnings
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import FAMILIES, Family
from senbd_bayes.core.kernels import KERNELS, Kernel
from senbd_bayes.core.simulation import EXPLOSION_LIMIT, simulate_paths
from senbd_bayes.data.counts import CountData
from senbd_bayes.distributions.graphs import as_data
from senbd_bayes.distributions.scan import period_terms
from senbd_bayes.errors import ReliabilityWarning


def unnarrowed(counts: np.ndarray) -> np.ndarray:
    """Return observed counts in a type that PyMC does not cut to 32 or 16 bits, but casts back."""
    return counts.view(np.uint64)


class Tables(NamedTuple):
    """A block's drivers, and its counts (NaN where missing) and their mask on (series, period)."""

    drivers: ProcessParams
    counts: Any
    scored: Any


class CountsRV(RandomVariable):
    """Self-exciting counts in some layout. Draws run free; `logp` has a term for each period."""

    __props__ = (*RandomVariable.__props__, "family_name", "kernel_name")
    _print_name = ("SelfExciting", r"\operatorname{SelfExciting}")

    def __init__(self, family_name: str, kernel_name: str, **options: Any) -> None:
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

    def tables(self, value: Any, *parameters: Any) -> Tables:
        """Lay out a symbolic value and the parameters as the likelihood reads them."""
        raise NotImplementedError

    def log_probability(self, value: Any, *parameters: Any) -> Any:
        """Return the symbolic terms."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Return one value from parameters without batch axes."""
        raise NotImplementedError

    def run_free(
        self, drivers: ProcessParams, known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return counts on (series, period), drawing those that are NaN in `known`."""
        if np.isnan(np.concatenate([np.ravel(value) for value in drivers])).any():
            raise ValueError("SelfExciting cannot draw counts from a parameter that is NaN.")
        dynamics = BatchedProcess.of(self.family, self.kernel, drivers, known.shape[1])
        paths = simulate_paths(dynamics, dynamics.empty_history(1, len(known)), known, rng)
        if paths.exploded.any():
            warnings.warn(
                f"Some paths exploded, and are held at {EXPLOSION_LIMIT:g} events a period.",
                ReliabilityWarning,
                stacklevel=1,
            )
        return paths.counts[0].astype(np.int64)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """Draw a value for each entry of the batch."""
        *parameters, size = arguments
        splits = [np.ndim(p) - ndim for p, ndim in zip(parameters, self.ndims_params, strict=True)]
        shapes = [
            (np.shape(p)[:k], np.shape(p)[k:]) for p, k in zip(parameters, splits, strict=True)
        ]
        batch = np.broadcast_shapes(*(outer for outer, _ in shapes)) if size is None else size
        spread = [
            np.broadcast_to(p, (*batch, *core))
            for p, (_, core) in zip(parameters, shapes, strict=True)
        ]
        draws = np.array([self.draw(rng, *(p[at] for p in spread)) for at in np.ndindex(*batch)])
        return draws.reshape(*batch, *draws.shape[1:])


@numba_core_rv_funcify.register(CountsRV)
def _lower_draws(op: CountsRV, node: Any) -> tuple[Any, None]:
    # The path itself is compiled. Returning to Python once a draw lets an explosion warn.
    result = numba.types.Array(numba.int64, op.ndim_supp, "A")

    def simulate(rng: Any, parameters: Any) -> np.ndarray:
        return op.draw(rng, *parameters)

    @numba.njit
    def draw(rng: Any, *parameters: Any) -> np.ndarray:
        with numba.objmode(counts=result):
            counts = simulate(rng, parameters)
        return counts

    return draw, None


@_logprob.register(CountsRV)
def _log_probability(op: CountsRV, values: Any, rng: Any, size: Any, *rest: Any, **_: Any) -> Any:
    return op.log_probability(*values, *rest)


@_support_point.register(CountsRV)
def _counts_support_point(op: CountsRV, rv: Any, *inputs: Any) -> Any:
    return pt.ones_like(rv)


# PyMC would impute NaN. This stands for a missing count in a period that other series score.
_MISSING = -1


class RecordedRV(CountsRV):
    """The scored periods of a record, on (time,) or (time, series).

    Its parameters are the `Drivers`; the record's counts and their mask on (series, period); the
    scored periods; and the observed value. The terms of a period's series are added up.
    """

    def tables(self, value: Any, *parameters: Any) -> Tables:
        """Put the value in the place of the scored counts."""
        *drivers, counts, scored, periods, observed = parameters
        if value.owner is None or value.owner.inputs != [observed]:
            given = pt.atleast_2d(value.T)
            counts = counts[:, periods].set(
                pt.switch(scored[:, periods], given, counts[:, periods])
            )
        return Tables(ProcessParams(*drivers), counts, scored)

    def log_probability(self, value: Any, *parameters: Any) -> Any:
        """Return a term for each scored period."""
        terms = period_terms(self.family, self.kernel, *self.tables(value, *parameters))
        # A sum along one axis takes Numba longer to compile than all the rest.
        terms = terms[0] if self.ndim_supp == 1 else terms.sum(axis=0)
        return terms[parameters[-2]].astype(pytensor.config.floatX)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Run all series together, from the counts that are known but not scored."""
        *drivers, counts, scored, periods, observed = parameters
        paths = self.run_free(ProcessParams(*drivers), np.where(scored, np.nan, counts), rng)
        return paths[:, periods].T.reshape(observed.shape)


def add_counts(family: Family, kernel: Kernel, drivers: ProcessParams, data: CountData) -> Any:
    """Add the observed variable ``counts`` to the PyMC model in context."""
    dims = ("time", *data.series_dims)
    values = np.nan_to_num(data.values, nan=_MISSING)[:, data.scored].T.astype(np.int64)
    observed = as_data(unnarrowed(values if len(dims) == 2 else values[:, 0]))
    axes = (2, 2, 1 + kernel.ndim, 2, 2, 1, 2, 2)
    inputs = [pt.atleast_Nd(pt.as_tensor(v), n=n) for v, n in zip(drivers, axes, strict=True)]
    inputs += [*map(as_data, (data.fed, data.is_scored, data.scored)), observed]
    cores = [",".join(f"d{k}{axis}" for axis in range(v.ndim)) for k, v in enumerate(inputs)]
    signature = ",".join(f"({core})" for core in cores) + f"->({cores[-1]})"
    op = RecordedRV(family.name, kernel.name, signature=signature)
    _, counts = op(*inputs, rng=pt.random.shared_rng(seed=None), return_next_rng=True)
    counts.tag.labelled = data.presented(data.counts)
    return pm.modelcontext(None).register_rv(counts, "counts", observed=observed, dims=dims)
