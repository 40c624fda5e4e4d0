"""A model as PyMC sees it."""

import warnings
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import Interval
from pymc.logprob.abstract import _logprob
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable

from senbd_bayes.data.time_index import plain_times
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.models.lowering import period_terms
from senbd_bayes.models.parameter import Parameter
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.layout import Structure
from senbd_bayes.process.likelihood import Filter
from senbd_bayes.process.parameters import to_natural
from senbd_bayes.process.simulation import EXPLOSION_LIMIT, simulate_paths

# PyMC would impute NaN. This stands for a missing count in a period that other series score.
_MISSING = -1


class CountsRV(RandomVariable):
    """The scored counts, given a parameter vector, the table and their flat positions in it.

    Draws run free from the presample on. The log-probability has a term for each period.
    """

    __props__ = (*RandomVariable.__props__, "structure", "periods", "presample")
    _print_name = ("SelfExcitingCounts", r"\operatorname{SelfExcitingCounts}")

    def __init__(self, structure: Structure, periods: int, presample: int, **options: Any) -> None:
        self.structure, self.periods, self.presample = structure, periods, presample
        super().__init__(**options)

    def rng_fn(
        self, rng: np.random.Generator, vector: Any, table: Any, positions: Any, size: Any = None
    ) -> np.ndarray:
        """Simulate a path for each vector."""
        batch = vector.shape[:-1] if size is None else tuple(size)
        vectors = np.broadcast_to(vector, (*batch, vector.shape[-1])).reshape(-1, vector.shape[-1])
        running = Filter.start(self.structure, vectors, self.periods)
        paths = simulate_paths(running, table.reshape(table.shape[-2:]), rng, self.presample)
        if paths.exploded.any():
            warnings.warn(
                f"Some paths exploded, and are held at {EXPLOSION_LIMIT:g} events a period.",
                ReliabilityWarning,
                stacklevel=1,
            )
        positions = positions.reshape(positions.shape[-self.ndim_supp :])
        counts = paths.counts.reshape(len(vectors), -1)[:, positions]
        return counts.astype(np.int64).reshape(*batch, *positions.shape)


@numba_core_rv_funcify.register(CountsRV)
def _lower_draws(op: CountsRV, node: Any) -> tuple[Any, None]:
    # The path itself is compiled. Returning to Python once a draw lets an explosion warn.
    result, rng_fn = numba.types.Array(numba.int64, op.ndim_supp, "A"), op.rng_fn

    def simulate(*arguments: Any) -> np.ndarray:
        return rng_fn(*arguments)

    @numba.njit
    def draw(rng: Any, vector: Any, table: Any, positions: Any) -> np.ndarray:
        with numba.objmode(counts=result):
            counts = simulate(rng, vector, table, positions)
        return counts

    return draw, None


@_logprob.register(CountsRV)
def _log_probability(op: CountsRV, values: Any, *inputs: Any, **_: Any) -> Any:
    (counts,), (vector, table, positions) = values, inputs[-3:]
    flat = table.ravel()
    # A count that is missing in the table stays missing, whatever stands in for it.
    filled = flat[positions].set(pt.switch(pt.isnan(flat[positions]), np.nan, counts))
    table = pt.specify_shape(filled.reshape(table.shape), table.type.shape)
    terms = period_terms(op.structure, op.periods)(vector, table)
    return terms[positions if positions.ndim == 1 else positions[:, 0]]


@_support_point.register(CountsRV)
def _counts_support_point(op: CountsRV, rv: Any, *inputs: Any) -> Any:
    return pt.ones(inputs[-1].shape, dtype="int64")


def create_variable(parameter: Parameter, name: str) -> Any:
    """Add a parameter's prior to the PyMC model in context; entries ruled out are zero."""
    prior, standard, dims = parameter.prior, parameter.standard, parameter.dims or None
    assert prior is not None
    own_name = name if parameter.allowed.all() else f"{name}_unmasked"
    if standard is None:
        from pymc_extras.prior import Prior

        variable = Prior.from_dict(prior | {"dims": dims}).create_variable(own_name)
    else:
        family = getattr(pm, prior["dist"])
        arguments = {key: np.asarray(value) for key, value in prior.get("kwargs", {}).items()}
        if not parameter.is_truncated:
            if prior["dist"] == "Wald":  # PyMC's own transform overlooks its shift.
                arguments["default_transform"] = Interval(lower=np.min(standard.lower))
            variable = family(own_name, **arguments, dims=dims)
        else:
            ends = {"lower": standard.lower, "upper": standard.upper}
            ends = {key: end for key, end in ends.items() if np.all(np.isfinite(end))}
            if prior["dist"] in ("Uniform", "TruncatedNormal"):
                variable = family(own_name, **arguments | ends, dims=dims)
            else:
                variable = pm.Truncated(own_name, family.dist(**arguments), **ends, dims=dims)
    return variable if parameter.allowed.all() else variable * parameter.allowed


def build_model(spec: Specification) -> pm.Model:
    """Return the PyMC model, whose dimension `time` holds the scored periods."""
    periods, series = len(spec.counts), spec.structure.series
    # nutpie takes only text, numbers and dates as labels.
    coords = {"time": plain_times(spec.counts.index)[spec.scored]}
    coords |= {dim: x.astype(str) if x.dtype == object else x for dim, x in spec.coords.items()}
    with pm.Model(coords=coords, model=None) as model:
        stated = {
            p.name: create_variable(p, spec.public_name(p.name))
            if p.fixed is None
            else pt.as_tensor(np.asarray(p.fixed * p.allowed))
            for p in spec.parameters
        }
        varying = spec.varying_names()
        for name, value in spec.derive(stated, pt).items():
            if name in varying and name not in model.named_vars:
                pm.Deterministic(name, value, dims=spec.dims(name) or None)
        natural, vector = to_natural(stated, pt), pt.zeros(spec.structure.size)
        for parameter in spec.natural:
            vector = vector[parameter.slots.ravel()].set(natural[parameter.name].ravel())

        positions = spec.scored[:, None] + periods * np.arange(series)
        positions = positions if spec.several else positions[:, 0]
        observed = np.nan_to_num(spec.values, nan=_MISSING).ravel()[positions].astype(np.int64)
        shape = "(n,s)" if spec.several else "(n)"
        options = {"name": "counts", "signature": f"(p),(r,t),{shape}->{shape}", "dtype": "int64"}
        op = CountsRV(spec.structure, periods, spec.presample, **options)
        table = pytensor.shared(spec.table, name="table", shape=(len(spec.table), None))
        dims = ("time", "series")[: positions.ndim]
        rng = pt.random.shared_rng(seed=None)
        _, counts = op(vector, table, positions, rng=rng, return_next_rng=True)
        model.register_rv(counts, "counts", observed=observed, dims=dims)
    return model
