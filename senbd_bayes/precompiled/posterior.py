"""A model laid out for the precompiled density: its coordinates, its guesses and its maximum."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from senbd_bayes.aliases import TensorLike, Values
from senbd_bayes.backend.log_density import LogDensity
from senbd_bayes.core.families.family import WHOLE_COUNT, Family
from senbd_bayes.core.kernels import MAX_GAMMA, Kernel
from senbd_bayes.core.parameters import Parameter, PriorTerms, StandardPrior, alternatives
from senbd_bayes.data.counts import Start
from senbd_bayes.inference.optimiser import Maximum, maximise
from senbd_bayes.inference.sampling import Goal
from senbd_bayes.precompiled.density import (
    EXPONENTIAL,
    HIGHEST_PAST,
    LINEAR,
    LOGISTIC,
    STRETCH,
    STRETCHED,
    PastAxis,
    density_address,
    pack_density,
    sampled_vectors,
)
from senbd_bayes.precompiled.likelihood import (
    KERNEL_CODES,
    Structure,
    past_slot,
    split_parameters,
    split_table,
)

_PRECISION = 1e-6  # how near the search goes to an end that it may not touch
_FAR = 40.0  # how far it goes along a logarithm
_NEVER_ZERO = ("M0", "K0", "L0", "beta", "size")


class ConstantModel(NamedTuple):
    """What the precompiled density needs to know of a model with constant parameters.

    Attributes
    ----------
    family : Family
    kernel : Kernel
    table : numpy.ndarray
        The data, from `make_table`.
    term_scales : numpy.ndarray
        A typical change in each of the baseline's terms.
    start : Start, optional
        Given if the series were under way. Unless their past is a parameter, it is then the
        presample's mean.
    """

    family: Family
    kernel: Kernel
    table: np.ndarray
    term_scales: np.ndarray
    start: Start | None = None


def has_formulas_for(model: ConstantModel, parameters: list[Parameter]) -> bool:
    """Return whether the precompiled density knows a model's kernel, its feed and its priors."""
    M0 = next(parameter for parameter in parameters if parameter.name == "M0")
    return (
        model.kernel.name in KERNEL_CODES
        and model.family.feed is WHOLE_COUNT
        and model.family.max_mean == math.inf
        and (M0.fixed is None or bool(M0.fixed.all()))
        and all(p.standard is not None for p in parameters if p.fixed is None)
    )


class _Axis(NamedTuple):
    """One coordinate: the value is ``shift + scale * f(u)``, for u between the two ends."""

    kind: int
    shift: float
    scale: float
    ends: tuple[float, float] = (-math.inf, math.inf)

    def locate(self, value: float) -> float:
        """Return the coordinate of a value."""
        share = (value - self.shift) / self.scale
        if self.kind == LINEAR:
            return share
        if share <= 0 or (self.kind == LOGISTIC and share >= 1):
            return 0.0  # The guess lies outside the prior's range.
        if self.kind == STRETCHED:
            return math.log(math.expm1(STRETCH * math.asinh(share / STRETCH)))
        return math.log(share if self.kind == EXPONENTIAL else share / (1 - share))


def _sampling_axis(lower: float, upper: float, size: float) -> _Axis:
    """Return an unbounded axis over a range, for a value of about this size."""
    if math.isfinite(upper - lower):
        return _Axis(LOGISTIC, lower, upper - lower)
    if math.isfinite(lower):
        return _Axis(EXPONENTIAL, lower, size)
    return _Axis(EXPONENTIAL, upper, -size) if math.isfinite(upper) else _Axis(LINEAR, 0.0, size)


def _search_axis(name: str, lower: float, upper: float, size: float, can_touch: bool) -> _Axis:
    """Widen the sampler's axis past its ends, so that a search can reach them in finite steps."""
    if name == "coef":
        return _Axis(LINEAR, 0.0, size, (lower / size, upper / size))
    if name == "gamma":
        lower, upper = max(lower, 1 + _PRECISION), min(upper, max(MAX_GAMMA, lower + 1))
    if upper == 1:  # Neither a decay nor a Beta prior may touch it.
        upper -= _PRECISION
    margin = 0.1 * min(size, upper - lower) if can_touch or lower > 0 else 0.0
    axis = _sampling_axis(lower - margin, upper + 0.05 * (upper - lower), size)
    low = axis.locate(lower) if margin else axis.locate(min(size, upper)) - _FAR
    return axis._replace(ends=(low, axis.locate(upper) if math.isfinite(upper) else _FAR))


class PrecompiledPosterior:
    """The precompiled density over a model's free parameters; a `Parameterization`.

    For the goal "sample" the space is unbounded and the density has its Jacobian. Otherwise it is
    a box from `lower` to `upper`, and the density is that of the parameters themselves.
    """

    def __init__(self, model: ConstantModel, parameters: list[Parameter], goal: Goal) -> None:
        family, kernel, table, term_scales, start = model
        assert kernel.fitted is not None
        if goal == "likelihood":  # An empty prior is flat over the parameter's whole range.
            parameters = [replace(p, prior={}) if p.fixed is None else p for p in parameters]
        self.model, self._shapes, self._sampling = model, kernel.fitted, goal == "sample"
        self._free = [parameter for parameter in parameters if parameter.fixed is None]
        M0 = next(parameter for parameter in parameters if parameter.name == "M0")
        self._series, self._several = M0.allowed.size, bool(M0.dims)
        self._structure = Structure(
            family.score_row().load(), KERNEL_CODES[kernel.name], self._series, len(term_scales)
        )
        self._slots = self._place(parameters)
        self._early_level = start.level if start else 0.0
        units = start.units if start else np.zeros(self._series)
        lagged, self._means, self._omegas = _summarise(table, self._early_level * units)
        self._uses_levels = _can_use_levels(parameters)

        fixed, past = np.zeros(self._structure.size), past_slot(self._series)
        if start:
            fixed[past] = start.presample_mean or 0.0
            fixed[past + 1 : past + 1 + self._series] = units
        for parameter in parameters:
            if parameter.fixed is not None:
                fixed[self._slots[parameter.name]] = parameter.fixed_value

        self._past_axis = self._choose_past_axis()
        self._axes: list[_Axis] = []
        sizes = self._guess(self._shapes.starts[0]) | {"coef": 1 / term_scales}
        rows = [row for p in self._free for row in self._add_coordinates(p, sizes[p.name])]
        data = pack_density(
            self._structure,
            table,
            fixed,
            coordinates=np.array(rows),
            names=[parameter.name for parameter in parameters],
            lagged=lagged if self._uses_levels else None,
            past_axis=self._past_axis,
            jacobian=self._sampling,
        )
        self.log_density = LogDensity(density_address(), data, self._series * table.shape[1])
        ends = [axis.ends for axis in self._axes]
        self.lower, self.upper = np.array(ends).reshape(-1, 2).T.copy()

    def sampled(self, points: np.ndarray) -> Values:
        """Return the parameters, fixed ones included, with a row for each point."""
        vectors = sampled_vectors(self.log_density, points, self._structure.size)
        return {name: vectors[:, slots] for name, slots in self._slots.items()}

    def starts(self) -> list[np.ndarray]:
        """Return guesses that differ in the kernel's shape, along which there may be many peaks."""
        shapes = self._shapes.starts if self._free_shape else self._shapes.starts[:1]
        return [self._point(shape) for shape in shapes]

    def maximum(self, shapes: Iterable[float] | None = None) -> Maximum:
        """Search from starts that should find the global maximum, or only from some shapes."""
        if shapes is None:
            starts = self.starts() + self._remote_starts()
        else:
            starts = [self._point(shape) for shape in shapes]
        peak = maximise(self.log_density, starts, self.lower, self.upper, self._groups())
        values = {name: rows[0] for name, rows in self.sampled(peak.point[None]).items()}
        family, kernel = self.model.family, self.model.kernel
        for name in values.keys() & {"nu", "branching", family.parameter, "past"}:
            # Rounding leaves a bound of zero a hair to either side.
            values[name] = np.where(values[name] < 1e-14, 0.0, values[name])
        if self._free_shape and self._free_shape.name == kernel.parameter:
            values[kernel.parameter] = self._shape_on_edge(self._free_shape, values)
        counts, weights, _, _ = split_table(self.model.table, self._series)
        normaliser = float((weights * family.normalisers(counts)).sum())
        return Maximum(values, peak.value - normaliser, peak.converged)

    # ---- Coordinates

    def _place(self, parameters: list[Parameter]) -> dict[str, np.ndarray]:
        """Return the slots of each parameter in the likelihood's vector."""
        every = np.arange(self._structure.size)
        M0, branching, shape, dispersion, coef = split_parameters(every, self._series)
        slots = {
            "M0": M0,
            "nu": branching,
            "branching": branching,
            self.model.kernel.parameter: shape,
            self.model.family.parameter: dispersion,
            "past": np.array(past_slot(self._series)),
            "coef": coef,
        }
        return {p.name: slots[p.natural_name].reshape(p.shape) for p in parameters}

    def _choose_past_axis(self) -> PastAxis | None:
        """Return the past's own axis, if it is sampled under a prior that spans its range."""
        past, start = next((p for p in self._free if p.name == "past"), None), self.model.start
        if not (past and start and self._sampling):
            return None
        prior = _standard(past)
        spans_range = bool(past.prior) and (prior.lower, prior.upper) == (0, math.inf)
        return PastAxis.of(past, start) if spans_range else None

    def _add_coordinates(self, parameter: Parameter, size: TensorLike) -> list[list[float]]:
        """Choose an axis for each entry of a free parameter, and return their rows of the data."""
        prior, start = _standard(parameter), self.model.start
        if parameter.name == "past":
            if start and not parameter.prior:
                prior = prior._replace(upper=HIGHEST_PAST * start.level)
            if parameter.has_pole and not self._sampling:
                prior = prior._replace(terms=prior.terms._replace(log_x=prior.terms.log_x + 1))
        columns = self._slots[parameter.name], prior.lower, prior.upper, size, *prior.terms
        rows = []
        for slot, lower, upper, guess, *terms in zip(*map(parameter.entries, columns), strict=True):
            if self._sampling:
                axis = self._axis_to_sample(parameter, int(slot), lower, upper, guess)
            else:
                can_touch = (
                    PriorTerms(*terms).is_finite_at_zero and parameter.name not in _NEVER_ZERO
                )
                axis = _search_axis(parameter.name, lower, upper, guess, can_touch)
            self._axes.append(axis)
            rows.append([slot, axis.kind, axis.shift, axis.scale, *terms])
        return rows

    def _axis_to_sample(
        self, parameter: Parameter, slot: int, lower: float, upper: float, size: float
    ) -> _Axis:
        if parameter.name == "branching" and self._uses_levels:
            if slot not in np.diagonal(self._slots["branching"]):
                # A doubtful edge has one peak at zero and one away from it. A logarithm would give
                # the two very different widths.
                return _Axis(STRETCHED, 0.0, 2 / math.sqrt(self.model.table.shape[1]))
        elif parameter.name == "past" and self._past_axis:
            return _Axis(LINEAR, 0.0, 1.0)
        return _sampling_axis(lower, upper, size)

    # ---- Searching

    @property
    def _free_shape(self) -> Parameter | None:
        name = self.model.kernel.parameter
        return next((p for p in self._free if p.natural_name == name), None)

    def _guess(self, shape: float, ratio: float = 1.0) -> dict[str, TensorLike]:
        """Return rough values for a kernel shape and a ratio of excitation to baseline.

        With levels and ratios, those stand in the places of M0 and of the branching ratios.
        """
        mean = self._means if self._several else self._means[0]
        omega = self._omegas if self._several else self._omegas[0]
        nu, dispersion = ratio / (1 + ratio), self.model.family.dispersion
        guess = {"M0": mean * (1 - nu), "nu": nu, "past": self._early_level}
        guess[self.model.kernel.parameter] = shape
        if dispersion:
            guess[dispersion.name] = omega / dispersion.omega_per_unit(mean, 1.0)
        if self._several:
            shares = np.where(np.eye(mean.size), 1.0, 0.2 / mean.size)
            size = ratio if self._uses_levels else nu * mean[:, None] / mean
            guess["branching"] = shares * size
        else:
            guess |= alternatives(guess)
        return guess | {"M0": mean, "nu": ratio} if self._uses_levels else guess

    def _point(self, shape: float, ratio: float = 1.0, coef: TensorLike = 0.0) -> np.ndarray:
        """Return the point of a rough guess."""
        guess = self._guess(shape, ratio) | {"coef": coef}
        if self._past_axis:
            guess["past"] = 0.0  # The early level lies at zero on this axis.
        values = [value for p in self._free for value in p.entries(guess[p.name])]
        return np.array([axis.locate(v) for axis, v in zip(self._axes, values, strict=True)])

    def _remote_starts(self) -> list[np.ndarray]:
        """Return guesses at the edges of the kernel, and of baselines that are mostly one spike."""
        starts = []
        if self._free_shape:
            starts += [self._point(shape, ratio=0.05) for shape in self._shapes.edges]
        has_coef = any(parameter.name == "coef" for parameter in self._free)
        # Only a short series can have a second peak there.
        if has_coef and self._series == 1 and self.model.table.shape[1] <= 1000:
            steps, long_memory = np.diag(4 / self.model.term_scales)[:6], self._shapes.starts[-2]
            starts += [self._point(long_memory, 4.0, coef) for coef in (*steps, *-steps)]
        return starts

    def _groups(self) -> list[np.ndarray]:
        """Return the coordinates of each target series, if there are several."""
        if self._series == 1:
            return []
        # The past belongs to no one series.
        targets = np.concatenate([np.nonzero(p.allowed)[0] if p.dims else [-1] for p in self._free])
        return [np.flatnonzero(targets == i) for i in range(self._series)]

    def _shape_on_edge(self, shape: Parameter, values: Values) -> np.ndarray:
        """Where the likelihood is flat, report the edge and not where the search tired."""
        found, prior, no_memory = values[shape.name], _standard(shape), self._shapes.no_memory
        on_edge = self.model.kernel.has_no_memory(found)
        if not shape.prior:
            branching = values.get("branching", values.get("nu", 1.0))
            on_edge |= np.atleast_2d(branching).sum(axis=1).reshape(on_edge.shape) == 0
        on_edge &= (prior.lower <= no_memory) & (no_memory <= prior.upper)
        return np.where(on_edge, no_memory, found)


def _standard(parameter: Parameter) -> StandardPrior:
    assert parameter.standard is not None
    return parameter.standard


def _can_use_levels(parameters: list[Parameter]) -> bool:
    """Whether M0 and the branching ratios range freely from zero up, beside a natural kernel."""
    names = [parameter.name for parameter in parameters]
    if "L0" in names or "beta" in names:
        return False
    return all(
        p.fixed is None
        and p.standard is not None
        and np.all((p.standard.lower == 0) & (p.standard.upper == np.inf))
        for p in parameters
        if p.name in ("M0", "nu", "branching")
    )


def _summarise(table: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each series' average count at each lag behind a scored period, its mean and omega.

    `past` is a guess of each one's earlier counts, which is also the average at any longer lag.
    """
    counts, weights, _, _ = split_table(table, len(past))
    known = ~np.isnan(counts)
    filled = np.where(known, counts, 0.0)
    means = np.maximum(filled.sum(axis=1), 0.5) / np.maximum(known.sum(axis=1), 1)
    filled = np.where(known, counts, means[:, None])
    periods, first = counts.shape[1], int(np.argmax(weights.any(axis=0)))
    before = np.cumsum(filled, axis=1) - filled
    lagged = before[:, ::-1].copy()
    lagged[:, :first] -= before[:, :first][:, ::-1]
    lagged += past[:, None] * np.clip(np.arange(1, periods + 1) - first, 0, None)
    later, earlier = filled[:, 1:], filled[:, :-1]
    jumps = ((later - earlier) ** 2 / (later + earlier + 1)).sum(axis=1) / periods
    # Any positive values give valid coordinates, so a series with no past is no special case.
    averages = np.column_stack([(lagged + 1e-3) / (periods - first), past])
    return averages, means, np.maximum(jumps - 1, 0.3)
