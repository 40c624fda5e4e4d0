"""The space in which a model is sampled or maximised, laid out for the compiled density."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from senbd_bayes.backend.log_density import LogDensity
from senbd_bayes.core.families import Family
from senbd_bayes.core.kernels import MAX_GAMMA, Kernel
from senbd_bayes.core.parameters import alternatives
from senbd_bayes.data.counts import Start
from senbd_bayes.inference.optimiser import Maximum, maximise
from senbd_bayes.inference.parameters import Parameter, StandardPrior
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
    stated_vectors,
)
from senbd_bayes.precompiled.likelihood import (
    KERNEL_CODES,
    Structure,
    past_slot,
    split_parameters,
    split_table,
    total_normaliser,
)

_PRECISION = 1e-6  # how near the search goes to an end that it may not touch
_FAR = 40.0  # how far it goes along a logarithm
_NEVER_ZERO = ("M0", "K0", "L0", "beta", "size")


class _Axis(NamedTuple):
    """One coordinate: the value is ``shift + scale * f(u)``, for u between the two ends."""

    kind: int
    shift: float
    scale: float
    ends: tuple[float, float] = (-math.inf, math.inf)

    def locate(self, value: float) -> float:
        share = (value - self.shift) / self.scale
        if self.kind == LINEAR:
            return share
        if share <= 0 or (self.kind == LOGISTIC and share >= 1):
            return 0.0  # The guess lies outside the prior's range.
        if self.kind == STRETCHED:
            return math.log(math.expm1(STRETCH * math.asinh(share / STRETCH)))
        return math.log(share if self.kind == EXPONENTIAL else share / (1 - share))


def _sampling_axis(lower: float, upper: float, size: float) -> _Axis:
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


def serves(kernel: Kernel, parameters: list[Parameter]) -> bool:
    """Return whether the density has formulas for a kernel and for all the priors."""
    fixed_M0 = parameters[0].fixed
    return (
        kernel.name in KERNEL_CODES
        and (fixed_M0 is None or bool(fixed_M0.all()))
        and all(p.standard is not None for p in parameters if p.fixed is None)
    )


def _standard(parameter: Parameter) -> StandardPrior:
    assert parameter.standard is not None
    return parameter.standard


class PrecompiledPosterior:
    """A density over the free parameters, with the maps between its points and their values.

    For `sampling` the space is unbounded and the density has its Jacobian. Otherwise it is a box
    from `lower` to `upper`, and the density is that of the stated parameters. `start` is given
    if the series were under way. Unless their past is a parameter, it is then the presample's mean.
    """

    def __init__(
        self,
        family: Family,
        kernel: Kernel,
        table: np.ndarray,
        parameters: list[Parameter],
        term_scales: np.ndarray,
        sampling: bool,
        start: Start | None = None,
    ) -> None:
        assert kernel.fitted is not None
        series, terms = parameters[0].allowed.size, len(term_scales)
        self.structure = structure = Structure(
            family.code, KERNEL_CODES[kernel.name], series, terms
        )
        self.table, self.parameters, self._term_scales = table, parameters, term_scales
        self.kernel, self.shapes = kernel, kernel.fitted
        M0, ratios, shape, dispersion, coef = split_parameters(np.arange(structure.size), series)
        blocks = {"M0": M0, "nu": ratios, "branching": ratios, "coef": coef}
        blocks |= {kernel.parameter: shape, str(family.parameter): dispersion}
        blocks["past"] = np.array(past := past_slot(series))
        self._slots = {p.name: blocks[p.natural_name].reshape(p.shape) for p in parameters}
        self._free = [parameter for parameter in parameters if parameter.fixed is None]
        self._past_guess, units = (start.level, start.units) if start else (0.0, np.zeros(series))
        lagged, self._means, self._omegas = _summarise(table, self._past_guess * units)
        self._uses_levels = _can_use_levels(parameters)

        fixed = np.zeros(structure.size)
        if start:
            fixed[past], fixed[past + 1 :][:series] = start.presample_mean or 0.0, units
        for parameter in parameters:
            if parameter.fixed is not None:
                fixed[self._slots[parameter.name]] = parameter.fixed * parameter.allowed
        sizes = self._guess(self.shapes.starts[0]) | {"coef": 1 / term_scales}
        crossing = set(ratios) - set(ratios[:: structure.series + 1])
        self._axes, rows, past_axis = [], [], None
        for parameter in self._free:
            prior = _standard(parameter)
            if start and parameter.name == "past" and not parameter.prior:
                prior = prior._replace(upper=HIGHEST_PAST * start.level)
            columns = (self._slots[parameter.name], prior.lower, prior.upper, sizes[parameter.name])
            prior_terms = prior.terms
            if parameter.name == "past" and parameter.has_pole and not sampling:
                prior_terms = prior_terms._replace(log_x=prior_terms.log_x + 1)
            entries = zip(*map(parameter.entries, (*columns, *prior_terms)), strict=True)
            for slot, lower, upper, size, *formula in entries:
                if sampling and self._uses_levels and slot in crossing:
                    # A doubtful edge has one peak at zero and one away from it. A logarithm would
                    # give the two very different widths.
                    axis = _Axis(STRETCHED, 0.0, 2 / math.sqrt(table.shape[1]))
                elif sampling and start and slot == past and (lower, upper) == (0, math.inf):
                    # The guess lies at zero on this axis.
                    axis, past_axis = _Axis(LINEAR, 0.0, 1.0), PastAxis.of(parameter, start)
                    self._past_guess = 0.0
                elif sampling:
                    axis = _sampling_axis(lower, upper, size)
                else:
                    finite_at_zero = not any(formula[1:4])
                    can_touch = finite_at_zero and parameter.name not in _NEVER_ZERO
                    axis = _search_axis(parameter.name, lower, upper, size, can_touch)
                self._axes.append(axis)
                rows.append([slot, *axis[:3], *formula])

        names = [parameter.name for parameter in parameters]
        levels = lagged if self._uses_levels else None
        data = pack_density(
            structure, table, fixed, np.array(rows), names, levels, past_axis, sampling
        )
        self.target = LogDensity(density_address(), data, series * table.shape[1])
        ends = [axis.ends for axis in self._axes]
        self.lower, self.upper = np.array(ends).reshape(-1, 2).T.copy()

    @property
    def groups(self) -> list[np.ndarray]:
        """The coordinates of each target series, if there are several."""
        if self.structure.series == 1:
            return []
        # The past belongs to no one series.
        targets = np.concatenate([np.nonzero(p.allowed)[0] if p.dims else [-1] for p in self._free])
        return [np.flatnonzero(targets == i) for i in range(self.structure.series)]

    def _guess(self, shape: float, ratio: float = 1.0) -> dict[str, Any]:
        """Return rough values for a kernel shape and a ratio of excitation to baseline."""
        several = bool(self.parameters[0].dims)
        mean, omega = (self._means, self._omegas) if several else (self._means[0], self._omegas[0])
        nu = ratio / (1 + ratio)
        guess = {"M0": mean * (1 - nu), "nu": nu, self.kernel.parameter: shape}
        guess |= {"omega": omega, "inverse_size": omega / mean, "past": self._past_guess}
        if several:
            shares = np.where(np.eye(mean.size), 1.0, 0.2 / mean.size)
            guess["branching"] = shares * (
                ratio if self._uses_levels else nu * mean[:, None] / mean
            )
        else:
            guess |= alternatives(guess)
        return guess | {"M0": mean, "nu": ratio} if self._uses_levels else guess

    def start(self, shape: float, ratio: float = 1.0, coef: Any = 0.0) -> np.ndarray:
        """Return the point of a rough guess."""
        guess = self._guess(shape, ratio) | {"coef": coef}
        values = [value for p in self._free for value in p.entries(guess[p.name])]
        return np.array([axis.locate(v) for axis, v in zip(self._axes, values, strict=True)])

    def starts(self) -> list[np.ndarray]:
        """Return guesses that differ in the kernel's shape, along which there may be many peaks."""
        free = [p.natural_name for p in self.parameters if p.fixed is None]
        shapes = self.shapes.starts
        return [
            self.start(shape) for shape in (shapes if self.kernel.parameter in free else shapes[:1])
        ]

    def remote_starts(self) -> list[np.ndarray]:
        """Return guesses at the edges of the kernel, and of baselines that are mostly one spike."""
        free = [p.natural_name for p in self.parameters if p.fixed is None]
        starts = []
        if self.kernel.parameter in free:
            starts += [self.start(shape, ratio=0.05) for shape in self.shapes.edges]
        # Only a short series can have a second peak there.
        if "coef" in free and self.structure.series == 1 and self.table.shape[1] <= 1000:
            steps = np.diag(4 / self._term_scales)[:6]
            starts += [self.start(self.shapes.starts[-2], 4.0, coef) for coef in (*steps, *-steps)]
        return starts

    def sampled(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the stated parameters, fixed ones included, with a row for each point."""
        vectors = stated_vectors(self.target, points, self.structure.size)
        return {name: vectors[:, slots] for name, slots in self._slots.items()}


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


def find_maximum(space: PrecompiledPosterior, shapes: Iterable[float] | None = None) -> Maximum:
    """Search from the space's own starts, or from some kernel shapes."""
    free = {p.natural_name: p for p in space.parameters if p.fixed is None}
    kernel, none = space.kernel, space.shapes.no_memory
    if shapes is None:
        starts = space.starts() + space.remote_starts()
    else:
        starts = [space.start(shape) for shape in shapes]
    peak = maximise(space.target, starts, space.lower, space.upper, space.groups)
    values = {name: rows[0] for name, rows in space.sampled(peak.point[None]).items()}
    for name in ("nu", "branching", "omega", "inverse_size", "past"):
        if name in values:  # Rounding leaves a bound of zero a hair to either side.
            values[name] = np.where(values[name] < 1e-14, 0.0, values[name])
    shape = free.get(kernel.parameter)
    if shape is not None and shape.name == kernel.parameter and shape.standard is not None:
        # Where the likelihood is flat, report the edge and not the place where the search tired.
        edge = kernel.has_no_memory(values[shape.name])
        if not shape.prior:
            branching = values.get("branching", values.get("nu", 1.0))
            edge |= np.atleast_2d(branching).sum(axis=1).reshape(edge.shape) == 0
        edge &= (shape.standard.lower <= none) & (none <= shape.standard.upper)
        values[shape.name] = np.where(edge, none, values[shape.name])
    log_density = peak.value - total_normaliser(space.structure, space.table)
    return Maximum(values, log_density, peak.converged)
