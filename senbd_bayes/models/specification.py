"""A model as checked data: counts, distribution, kernel, baseline and priors.

The public model classes are a thin layer over this, and all that judges or uses a fit reads it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.terms import Terms
from senbd_bayes.models.coordinates import Space
from senbd_bayes.models.parameter import Parameter
from senbd_bayes.models.priors import Choice, apply_choices, default_priors, uniform_box
from senbd_bayes.models.search import Maximum, find_maximum
from senbd_bayes.process.distributions import Family
from senbd_bayes.process.kernels import Kernel
from senbd_bayes.process.layout import Structure, make_table, split_parameters, split_table
from senbd_bayes.process.likelihood import Filter
from senbd_bayes.process.parameters import (
    NATURAL_NAME,
    alternatives,
    spectral_radius,
    to_natural,
)

CENTRED_M0 = "M0_at_mean"
# These describe the baseline where every covariate is zero.
AT_ORIGIN = ("M0", "K0", "L0")
_BLOCK_VALUES = 4_000_000
_ORDER = [
    *("nu", "branching", "M0", CENTRED_M0, "decay", "gamma", "omega", "inverse_size", "coef"),
    *("K0", "L0", "beta", "size"),
]


def scored_counts(counts: np.ndarray, presample: int, exposure: np.ndarray | None) -> np.ndarray:
    """Tell which counts, on (series, period), are terms of the likelihood."""
    scored = ~np.isnan(counts) & (np.arange(counts.shape[1]) >= presample)
    return scored if exposure is None else scored & (exposure > 0)


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that defines a model.

    `kernel` is None without excitation, and `edges` is None for a single series. `requested` holds
    the priors that the user asked for. `stored` holds those that a saved fit was sampled under,
    which a later change of the defaults must not alter.
    """

    family: Family
    kernel: Kernel | None
    counts: pd.DataFrame
    presample: int
    baseline: Terms
    exposure: np.ndarray | None
    edges: np.ndarray | None
    requested: str | dict[str, Choice]
    stored: dict[str, Choice] | None = None

    @property
    def several(self) -> bool:
        """Whether parameters have a dimension for the series."""
        return self.edges is not None

    @cached_property
    def structure(self) -> Structure:
        """What compiled code needs to read the vector and the table."""
        kernel = self.kernel.code if self.kernel else 0
        series, terms = self.counts.shape[1], len(self.baseline.names)
        return Structure(self.family.code, kernel, series, terms)

    @cached_property
    def values(self) -> np.ndarray:
        """The counts on (series, period)."""
        return self.counts.to_numpy().T

    @cached_property
    def table(self) -> np.ndarray:
        """The data as compiled code reads it."""
        return self.table_of(self)

    def table_of(self, longer: "Specification") -> np.ndarray:
        """Return the table of a model that this one is a window of, on this one's scale."""
        design = self.baseline.design_of(longer.baseline, informed="coef" in self._given)
        table = make_table(longer.values, self.presample, self.relative(longer.exposure), design)
        split_table(table, self.structure.series)[1][:] = longer.is_scored
        return table

    def relative(self, exposure: np.ndarray | None) -> np.ndarray | None:
        """Return an exposure as a multiple of this model's mean exposure."""
        if exposure is None or self.exposure is None:
            return None
        return exposure / self.exposure.mean(axis=1, keepdims=True)

    @cached_property
    def is_scored(self) -> np.ndarray:
        """Whether each count, on (series, period), is a term of the likelihood."""
        return scored_counts(self.values, self.presample, self.exposure)

    @cached_property
    def scored(self) -> np.ndarray:
        """The positions of the periods that have a term in the likelihood."""
        return np.flatnonzero(self.is_scored.any(axis=0))

    def window(self, stop: int) -> "Specification":
        """Return the model of the first periods, with priors scaled to those alone."""
        counts, baseline = self.counts.iloc[:stop], self.baseline.window(stop)
        exposure = None if self.exposure is None else self.exposure[:, :stop]
        return replace(self, counts=counts, baseline=baseline, exposure=exposure, stored=None)

    def one_series(self, series: int, family: Family, kernel: Kernel) -> "Specification":
        """Return a model of one of the series alone, with the same baseline and default priors."""
        exposure = None if self.exposure is None else self.exposure[series : series + 1]
        baseline = replace(self.baseline, centred=True)
        counts = self.counts.iloc[:, [series]]
        return Specification(family, kernel, counts, self.presample, baseline, exposure, None, {})

    def filter(self, vectors: np.ndarray, horizon: int = 0) -> Filter:
        """Start the recursion for some parameter vectors, able to run past the data."""
        return Filter.start(self.structure, vectors, len(self.counts) + horizon)

    def log_likelihood_blocks(self, vectors: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the scored periods' terms on (draw, period), a bounded stretch at a time."""
        running, scored = self.filter(vectors), self.is_scored.any(axis=0)
        step = max(_BLOCK_VALUES // (len(vectors) * self.structure.series), 100)
        for start in range(0, len(self.counts), step):
            terms = running.log_likelihood(self.table[:, start : start + step])
            keep = scored[start : start + step]
            if keep.any():
                yield terms if keep.all() else terms[:, keep]

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the parameters' dimensions."""
        coords = {}
        if self.several:
            coords = {
                dim: self.counts.columns.rename(dim) for dim in ("series", "target", "source")
            }
        if self.structure.terms:
            coords["term"] = pd.Index(self.baseline.names, name="term")
        return coords

    @cached_property
    def natural(self) -> list[Parameter]:
        """The model's parameters under their natural names, with no priors."""
        each = ("series",) if self.several else ()
        branching = ("branching", ("target", "source")) if self.several else ("nu", ())
        blocks = [
            ("M0", each),
            branching if self.kernel else None,
            (self.kernel.parameter, each) if self.kernel else None,
            (self.family.parameter, each) if self.family.parameter else None,
            ("coef", (*each, "term")) if self.structure.terms else None,
        ]
        positions = split_parameters(np.arange(self.structure.size), self.structure.series)
        parameters = []
        for block, slots in zip(blocks, positions, strict=True):
            if block is not None:
                name, dims = block
                slots = slots.reshape([len(self.coords[dim]) for dim in dims])
                allowed = np.full(slots.shape, self.edges if name == "branching" else True)
                parameters.append(Parameter(name, dims, slots, allowed))
        return parameters

    @property
    def known_names(self) -> list[str]:
        """The names under which priors and values can be given."""
        names = [parameter.name for parameter in self.natural]
        if not self.several:
            names += [name for name, natural in NATURAL_NAME.items() if natural in names]
        return names + [CENTRED_M0] * bool(self.baseline.covariate_names)

    @cached_property
    def _given(self) -> dict[str, Choice]:
        given = {} if isinstance(self.requested, str) else self.requested
        return {"M0" if name == CENTRED_M0 else name: choice for name, choice in given.items()}

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters under the names that their priors are stated on."""
        if self.stored is not None:
            return apply_choices(self.natural, self.stored)
        if self.requested == "uniform":
            best = self.most_likely.values
            if not (self.several or self.baseline.centred):
                best = best | alternatives(best)
            box = uniform_box(best, self.values, self.baseline.scales, self.several)
            return apply_choices(self.natural, box)
        defaults = default_priors(self.values, self.edges, self.baseline.scales)
        return apply_choices(self.natural, defaults | self._given)

    @property
    def free(self) -> list[Parameter]:
        """The parameters that are not fixed."""
        return [parameter for parameter in self.parameters if parameter.fixed is None]

    def space(self, parameters: list[Parameter], sampling: bool) -> Space:
        """Return the coordinates in which to sample or to maximise over some parameters."""
        scales = self.baseline.scales
        return Space(self.structure, self.table, parameters, scales, self.coords, sampling)

    @cached_property
    def most_likely(self) -> Maximum:
        """The maximum of the likelihood, with only the fixed parameters held."""
        return self.maximise_likelihood({})

    def maximise_likelihood(self, held: Mapping[str, Choice]) -> Maximum:
        """Return the maximum of the likelihood, with some more parameters held."""
        fixed = {name: value for name, value in self._given.items() if not isinstance(value, dict)}
        flat: dict[str, Choice] = {parameter.name: {} for parameter in self.natural}
        return find_maximum(self.space(apply_choices(self.natural, flat | fixed | {**held}), False))

    def public_name(self, name: str) -> str:
        """Return the name under which users know a stated parameter."""
        return CENTRED_M0 if name == "M0" and self.baseline.centred else name

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of anything that `derive` returns."""
        name = "M0" if name == CENTRED_M0 else name
        return next((parameter.dims for parameter in self.natural if parameter.name == name), ())

    def ordered(self, name: str, value: Any) -> np.ndarray:
        """Return a value in its parameter's shape, going by its labels if it has any."""
        labels = [self.coords[dim] for dim in self.dims(name)]
        try:
            if isinstance(value, pd.DataFrame) and len(labels) == 2:
                value = value.loc[labels[0], labels[1]]
            elif isinstance(value, pd.Series | dict) and labels:
                value = pd.Series(value).loc[labels[-1]]
            return np.broadcast_to(value, [len(axis) for axis in labels])
        except (KeyError, ValueError):
            wanted = " by ".join(str(axis.tolist()) for axis in labels)
            raise ValueError(
                f"{name} must be a single number" + f", or one for each of {wanted}" * bool(labels)
            ) from None

    def derive(self, stated: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
        """Return every parameter that users see, in both parametrisations, from the stated ones."""
        with np.errstate(divide="ignore", over="ignore"):
            values = to_natural(stated, xp)
            if self.baseline.centred:
                values[CENTRED_M0] = values["M0"]
                shift = (values["coef"] * self.baseline.centres).sum(axis=-1)
                values["M0"] = values["M0"] * xp.exp(-shift)
            if self.several:
                values["nu"] = spectral_radius(values["branching"], xp)
            else:
                values = alternatives(values, xp) | dict(stated) | values
        return {name: values[name] for name in _ORDER if name in values}

    def varying_names(self) -> set[str]:
        """Return those of `derive`'s names that change with the free parameters and are finite.

        ArviZ's diagnostics fail on the others, such as beta when decay is fixed at 0.
        """
        trial = {
            p.name: np.stack([p.allowed * value for value in (0.1 + 0.01 * k, 0.3 + 0.05 * k)])
            + (p.name == "gamma")
            for k, p in enumerate(self.free)
        }
        unshifted = replace(self, baseline=replace(self.baseline, centred=False))
        values = unshifted.derive(self.with_fixed(trial, 2))
        names = {name for name, (a, b) in values.items() if np.any(a != b) and np.all(a < np.inf)}
        if self.baseline.centred:
            names |= {CENTRED_M0} if "M0" in names else set()
            if "coef" in names:
                names |= {name for name in AT_ORIGIN if np.all(values.get(name, np.inf) < np.inf)}
        return names

    def vectors(self, stated: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a parameter vector for each row of the stated values."""
        with np.errstate(divide="ignore"):
            natural = to_natural(stated)
        vectors = np.zeros((len(natural["M0"]), self.structure.size))
        for parameter in self.natural:
            vectors[:, parameter.slots] = natural[parameter.name] * parameter.allowed
        return vectors

    def with_fixed(self, free: Mapping[str, np.ndarray], rows: int) -> dict[str, np.ndarray]:
        """Add the fixed parameters to some rows of the free ones."""
        return {
            p.name: free[p.name]
            if p.fixed is None
            else np.broadcast_to(p.fixed * p.allowed, (rows, *p.slots.shape))
            for p in self.parameters
        }
