"""The two flat arrays that the shortcut reads: a parameter vector and a table of data.

For S series and P baseline terms the vector holds, in order, M0 (S), the branching matrix (S × S,
a row per target), the kernel's shape (S), the dispersion (S), the past (1), the count that a unit
of it stands for in each series (S), and the coefficients (S × P). The table has a column per
period, and rows for the counts (S, NaN where missing), the weight of each term in the likelihood
(S), the relative exposure (S) and the baseline terms (P).

A single series is the case S = 1, whose branching matrix is nu.

Each target series keeps the kernel's decaying states. A period's events, weighted by the branching
matrix, are added to them, and their weighted sum is the next period's excitation.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from senbd_bayes.backend.jit import POINTER_FUNCTION, c_callable, inlined, inner, reassociating
from senbd_bayes.core import kernels
from senbd_bayes.core.families import fill_log_probabilities, log_normaliser
from senbd_bayes.core.kernels import GRID_BOTTOM_TIMES_LENGTH, GRID_TOP, MAX_GAMMA, zeta
from senbd_bayes.core.vector_math import dot, total_of


class Structure(NamedTuple):
    """Which model the arrays belong to: a count distribution, a kernel and the sizes."""

    family: int
    kernel: int
    series: int = 1
    terms: int = 0

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return vector_size(self.series, self.terms)


def vector_size(series: int, terms: int) -> int:
    """Return the length of the parameter vector."""
    return series * (4 + series + terms) + 1


def past_slot(series: int) -> int:
    """Return the place of the past in the vector; its units follow it."""
    return series * (3 + series)


def split_parameters(vector: Any, series: int) -> tuple[Any, Any, Any, Any, Any]:
    """Return M0, branching, shape, dispersion and coefficients, each flat along the first axis."""
    shapes = series * (1 + series)
    return (
        vector[:series],
        vector[series:shapes],
        vector[shapes : shapes + series],
        vector[shapes + series : shapes + 2 * series],
        vector[shapes + 3 * series + 1 :],
    )


def split_table(table: Any, series: int) -> tuple[Any, Any, Any, Any]:
    """Return the rows of the counts, the weights, the exposure and the baseline terms."""
    return (
        table[:series],
        table[series : 2 * series],
        table[2 * series : 3 * series],
        table[3 * series :],
    )


parameter_blocks = inner(split_parameters)
table_blocks = inner(split_table)
size_of_vector = inlined(vector_size)
slot_of_past = inlined(past_slot)


def make_table(
    counts: np.ndarray, scored: np.ndarray, exposure: Any, design: np.ndarray
) -> np.ndarray:
    """Stack arrays with a row per series or term into a table."""
    rows = [counts, scored, np.broadcast_to(exposure, counts.shape), design]
    return np.ascontiguousarray(np.vstack(rows), dtype=float)


# Every other state of the kernel's own grid. Each share is then within 1e-7, which is all that a
# likelihood can feel, though the tiny shares of a large gamma lose their relative accuracy.
GRID_STEP = 2 * kernels.GRID_STEP

EXPONENTIAL, POWER = 0, 1
KERNEL_CODES = {"exponential": EXPONENTIAL, "power": POWER}

_zeta = inner(zeta)


@inner
def count_states(kind: int, length: int) -> int:
    """Return how many states the kernel needs for a series of this length."""
    if kind == EXPONENTIAL:
        return 1
    needed = int(math.log(GRID_TOP * length / GRID_BOTTOM_TIMES_LENGTH) / GRID_STEP) + 3
    return (needed + 15) // 16 * 16  # Vector instructions take whole blocks faster than a part.


@inner
def first_share(kind: int, shape: float) -> tuple[float, float]:
    """Return the share of the first lag, 1 / W, and the slope of its logarithm."""
    if kind == EXPONENTIAL:
        return 1 - shape, -1 / (1 - shape)
    # A complex step gives zeta and its derivative in one call, free of cancellation.
    stepped = _zeta(complex(min(shape, MAX_GAMMA), 1e-20))
    return 1 / stepped.real, -stepped.imag / 1e-20 / stepped.real if shape <= MAX_GAMMA else 0.0


RATE, WEIGHT, RATE_SLOPE, WEIGHT_SLOPE = range(4)


@inner
def _fill_states(kind: int, shape: float, out: np.ndarray) -> None:
    """Write the states' rates and weights, and their derivatives in `shape`, into rows of `out`."""
    if kind == EXPONENTIAL:
        out[RATE, 0], out[WEIGHT, 0] = shape, 1 - shape
        out[RATE_SLOPE, 0], out[WEIGHT_SLOPE, 0] = 1.0, -1.0
        return
    gamma = min(shape, MAX_GAMMA)
    last = out.shape[1] - 1
    total = mean_slope = 0.0
    for k in range(last + 1):
        log_u = math.log(GRID_TOP) - k * GRID_STEP
        u = math.exp(log_u)
        weight, log_slope = math.exp(gamma * log_u - u), log_u
        if k == last:
            # The last state stands for the geometric series of all slower ones.
            weight /= -math.expm1(-gamma * GRID_STEP)
            log_slope -= GRID_STEP / math.expm1(gamma * GRID_STEP)
        out[RATE, k], out[WEIGHT, k] = math.exp(-u), weight
        out[RATE_SLOPE, k], out[WEIGHT_SLOPE, k] = 0.0, log_slope
        total += weight
        mean_slope += weight * log_slope
    share, share_slope = first_share(kind, shape)
    norm_slope = mean_slope / total - share_slope
    for k in range(last + 1):
        out[WEIGHT, k] *= share / total
        slope = out[WEIGHT, k] * (out[WEIGHT_SLOPE, k] - norm_slope)
        out[WEIGHT_SLOPE, k] = slope if shape <= MAX_GAMMA else 0.0


@inner
def fill_kernels(kind: int, shapes: np.ndarray, states: int) -> np.ndarray:
    """Return the rows of `_fill_states` for each series."""
    kernels = np.empty((shapes.size, 4, states))
    for i in range(shapes.size):
        _fill_states(kind, shapes[i], kernels[i])
    return kernels


@inner
def rough_average(kind: int, shape: float, lagged: np.ndarray, past: float) -> tuple[float, float]:
    """Return about the kernel-weighted sum of `lagged`, and the exact slope of that figure's log.

    Longer lags hold `past`. It only sets coordinates, so far lags are taken many at a time.
    """
    total, slope, lag, ratio = lagged[0] - past, 0.0, 1, 1.0
    rate = max(shape, 1e-100)
    log_rate = math.log(rate)
    while lag < lagged.size and ratio > 1e-17:
        width = min(max(lag // 4, 1), lagged.size - lag)
        middle = lag + (width - 1) / 2
        if kind == EXPONENTIAL:
            ratio, log_slope = math.exp(middle * log_rate), middle / rate
        else:
            log_slope = -math.log(1 + middle)
            ratio = math.exp(min(shape, MAX_GAMMA) * log_slope)
            log_slope *= shape <= MAX_GAMMA
        part = width * ratio * (lagged[int(middle)] - past)
        total, slope, lag = total + part, slope + part * log_slope, lag + width
    share, share_slope = first_share(kind, shape)
    whole = total + past / share
    return share * whole, share_slope * (total / whole) + slope / whole


@inner
def fill_baseline(
    M0: np.ndarray, coef: np.ndarray, exposure: np.ndarray, design: np.ndarray, out: np.ndarray
) -> None:
    """Write ``M0 * exposure * exp(coef · design)`` for every series and period."""
    terms = design.shape[0]
    for i in range(M0.size):
        level = M0[i]
        for t in range(out.shape[1]):
            out[i, t] = level * exposure[i, t]
        if terms:
            for t in range(out.shape[1]):
                linear = 0.0
                for p in range(terms):
                    linear += coef[i * terms + p] * design[p, t]
                out[i, t] *= math.exp(linear)


@inlined
def _offspring_of(branching: np.ndarray, events: np.ndarray, i: int, t: int) -> float:
    """Return the events that those of period `t` will cause directly in series `i`."""
    series, total = events.shape[0], 0.0
    for j in range(series):
        total += branching[i * series + j] * events[j, t]
    return total


@reassociating
def _step(kernels: np.ndarray, state: np.ndarray, i: int, offspring: float) -> float:
    """Let the states of series `i` decay and add `offspring`; return what they add to its mean."""
    total = 0.0
    for k in range(state.shape[1]):
        state[i, k] = moved = kernels[i, RATE, k] * state[i, k] + offspring
        total += kernels[i, WEIGHT, k] * moved
    return total


@inner
def _has_gaps(counts: np.ndarray) -> bool:
    missing = 0
    for i in range(counts.shape[0]):
        for t in range(counts.shape[1]):
            missing += math.isnan(counts[i, t])
    return missing > 0


@reassociating
def _four_steps(kernel: np.ndarray, state: np.ndarray, values: Any) -> tuple[Any, Any]:
    """Return the states' weighted sums before each of four periods, and their slopes."""
    a = b = c = d = a_slope = b_slope = c_slope = d_slope = 0.0
    for k in range(state.size):
        rate, weight, slope, z = (
            kernel[RATE, k],
            kernel[WEIGHT, k],
            kernel[WEIGHT_SLOPE, k],
            state[k],
        )
        a, a_slope, z = a + weight * z, a_slope + slope * z, rate * z + values[0]
        b, b_slope, z = b + weight * z, b_slope + slope * z, rate * z + values[1]
        c, c_slope, z = c + weight * z, c_slope + slope * z, rate * z + values[2]
        d, d_slope, state[k] = d + weight * z, d_slope + slope * z, rate * z + values[3]
    return (a, b, c, d), (a_slope, b_slope, c_slope, d_slope)


@inner
def _convolve(kernel: np.ndarray, values: np.ndarray, out: np.ndarray, slopes: Any) -> None:
    """Write the power law's sum over the earlier values, and any slopes in gamma.

    Taking four periods in each pass over the states saves loading and storing them.
    """
    state, last = np.zeros(kernel.shape[1]), values.size - 1
    for t in range(0, values.size, 4):
        four = (
            values[t],
            values[min(t + 1, last)],
            values[min(t + 2, last)],
            values[min(t + 3, last)],
        )
        sums, sum_slopes = _four_steps(kernel, state, four)
        for step in range(min(4, values.size - t)):
            out[t + step] = sums[step]
            if slopes is not None:
                slopes[t + step] = sum_slopes[step]


@inner
def _fill_offspring(
    branching: np.ndarray, events: np.ndarray, i: int, skipped: int, out: np.ndarray
) -> None:
    """Write `_offspring_of` for every period, leaving out the source `skipped`."""
    series = events.shape[0]
    for t in range(out.size):
        out[t] = 0.0
    for j in range(series):
        ratio = branching[i * series + j]
        if j != skipped and ratio != 0:
            for t in range(out.size):
                out[t] += ratio * events[j, t]


@inner
def run_forward(
    kernels: np.ndarray,
    branching: np.ndarray,
    counts: np.ndarray,
    past: np.ndarray,
    baseline: np.ndarray,
    means: np.ndarray,
    events: np.ndarray,
) -> None:
    """Write the means and the events fed back (the mean where a count is missing).

    As in `process.recursion`, those are the excess over each series' `past`, and the offspring of
    that past are a constant.
    """
    series, periods = counts.shape
    gaps, others, inherited = _has_gaps(counts), np.empty(periods), np.empty(series)
    for i in range(series):
        before = past[i]
        inherited[i] = dot(branching[i * series :][:series], past)
        for t in range(periods):
            events[i, t] = counts[i, t] - before
    # Where no series needs another's mean, each can be run alone, which is several times faster.
    if kernels.shape[2] == 1 and (series == 1 or not gaps):
        for i in range(series):
            _fill_offspring(branching, events, i, i, others)
            rate, weight, z = kernels[i, RATE, 0], kernels[i, WEIGHT, 0], 0.0
            own, before, constant = branching[i * series + i], past[i], inherited[i]
            for t in range(periods if gaps else 0):
                means[i, t] = mean = baseline[i, t] + constant + weight * z
                events[i, t] = fed = mean - before if math.isnan(counts[i, t]) else events[i, t]
                z = rate * z + own * fed
            for t in range(0 if gaps else periods):  # Here no step waits for the last one's mean.
                means[i, t] = baseline[i, t] + constant + weight * z
                z = rate * z + (own * events[i, t] + others[t])
        return
    if not gaps:
        for i in range(series):
            _fill_offspring(branching, events, i, -1, others)
            _convolve(kernels[i], others, means[i], None)
            constant = inherited[i]
            for t in range(periods):
                means[i, t] += baseline[i, t] + constant
        return
    state, added = np.zeros((series, kernels.shape[2])), np.zeros(series)
    for t in range(periods):
        for i in range(series):
            means[i, t] = mean = baseline[i, t] + inherited[i] + added[i]
            if math.isnan(counts[i, t]):
                events[i, t] = mean - past[i]
        for i in range(series):
            added[i] = _step(kernels, state, i, _offspring_of(branching, events, i, t))


@reassociating
def _step_back(
    kernels: np.ndarray, ahead: np.ndarray, i: int, direct: float
) -> tuple[float, float]:
    """Like `_step`, but also return the slope in the shape, which `ahead[i, 1]` carries."""
    total = total_slope = 0.0
    for k in range(ahead.shape[2]):
        rate, weight, later = kernels[i, RATE, k], kernels[i, WEIGHT, k], ahead[i, 0, k]
        ahead[i, 1, k] = slope = rate * ahead[i, 1, k] + kernels[i, RATE_SLOPE, k] * later
        ahead[i, 0, k] = later = rate * later + direct
        total += weight * later
        total_slope += kernels[i, WEIGHT_SLOPE, k] * later + weight * slope
    return total, total_slope


@inner
def run_backward(
    kernels: np.ndarray,
    branching: np.ndarray,
    counts: np.ndarray,
    events: np.ndarray,
    by_mean: np.ndarray,
    by_branching: np.ndarray,
    by_shape: np.ndarray,
    by_all_offspring: np.ndarray,
) -> None:
    """Add the gradient in the branching matrix and the kernel's shape, from that in the means.

    This is the same recursion run backwards over `by_mean`, with its derivative in the shape, so no
    forward state needs storing. `by_mean` gains what missing counts pass on, and
    `by_all_offspring` gets each series' slopes in its offspring, summed over the periods.
    """
    series, states = kernels.shape[0], kernels.shape[2]
    gaps, work = _has_gaps(counts), np.empty((3, counts.shape[1]))
    if states == 1 and (series == 1 or not gaps):
        for i in range(series):
            rate, weight, own = (
                kernels[i, RATE, 0],
                kernels[i, WEIGHT, 0],
                branching[i * series + i],
            )
            later = later_slope = 0.0
            for t in range(counts.shape[1] - 1, -1, -1):
                work[0, t], work[1, t] = later, later_slope
                if math.isnan(counts[i, t]):
                    by_mean[i, t] += own * weight * later
                later_slope = later + rate * later_slope
                later = by_mean[i, t] + rate * later
            for j in range(series):
                by_branching[i * series + j] += weight * dot(events[j], work[0])
            by_all_offspring[i] = weight * total_of(work[0])
            _fill_offspring(branching, events, i, -1, work[2])
            by_shape[i] += kernels[i, WEIGHT_SLOPE, 0] * dot(work[2], work[0])
            by_shape[i] += weight * kernels[i, RATE_SLOPE, 0] * dot(work[2], work[1])
        return
    if not gaps:
        for i in range(series):
            _convolve(kernels[i], by_mean[i, ::-1], work[0, ::-1], work[1, ::-1])
            by_all_offspring[i] = total_of(work[0])
            for j in range(series):
                by_branching[i * series + j] += dot(events[j], work[0])
                by_shape[i] += branching[i * series + j] * dot(events[j], work[1])
        return
    ahead, by_offspring = np.zeros((series, 2, states)), np.zeros((series, 2))
    for i in range(series):
        by_all_offspring[i] = 0.0
    for t in range(counts.shape[1] - 1, -1, -1):
        for i in range(series):
            for j in range(series):
                by_branching[i * series + j] += by_offspring[i, 0] * events[j, t]
                if math.isnan(counts[j, t]):
                    by_mean[j, t] += branching[i * series + j] * by_offspring[i, 0]
            by_shape[i] += _offspring_of(branching, events, i, t) * by_offspring[i, 1]
            by_all_offspring[i] += by_offspring[i, 0]
        for i in range(series):
            by_offspring[i, 0], by_offspring[i, 1] = _step_back(kernels, ahead, i, by_mean[i, t])


_BASELINE, _MEAN, _TERM, _EXCESS, _BY_MEAN, _BY_DISPERSION = range(6)
_HEADER = 5


@inner
def total_and_gradient(
    structure: Structure, vector: np.ndarray, table: np.ndarray, gradient: np.ndarray
) -> float:
    """Return the weighted sum of the terms, without their normalisers, and write its gradient."""
    series, periods = structure.series, table.shape[1]
    M0, branching, shape, dispersion, coef = parameter_blocks(vector, series)
    counts, weights, exposure, design = table_blocks(table, series)
    kernels = fill_kernels(structure.kernel, shape, count_states(structure.kernel, periods))
    work = np.empty((6, series, periods))
    fill_baseline(M0, coef, exposure, design, work[_BASELINE])
    slot, past, by_offspring = slot_of_past(series), np.empty(series), np.empty(series)
    units = vector[slot + 1 : slot + 1 + series]
    for i in range(series):
        past[i] = vector[slot] * units[i]
    run_forward(kernels, branching, counts, past, work[_BASELINE], work[_MEAN], work[_EXCESS])
    for index in range(gradient.size):
        gradient[index] = 0.0
    by_M0, by_branching, by_shape, by_dispersion, by_coef = parameter_blocks(gradient, series)
    by_mean = work[_BY_MEAN]
    total = 0.0
    for i in range(series):
        rows = work[_TERM, i], by_mean[i], work[_BY_DISPERSION, i]
        fill_log_probabilities(structure.family, counts[i], work[_MEAN, i], dispersion[i], *rows)
        total += dot(weights[i], work[_TERM, i])
        by_dispersion[i] = dot(weights[i], work[_BY_DISPERSION, i])
        for t in range(periods):
            by_mean[i, t] *= weights[i, t]
    run_backward(
        kernels, branching, counts, work[_EXCESS], by_mean, by_branching, by_shape, by_offspring
    )
    for i in range(series):
        by_level = total_of(by_mean[i])
        for j in range(series):
            by_branching[i * series + j] += by_level * past[j]
            gradient[slot] += (by_level - by_offspring[i]) * branching[i * series + j] * units[j]
        by_M0[i] = dot(by_mean[i], work[_BASELINE, i]) / M0[i]
        if structure.terms:
            for t in range(periods):
                by_mean[i, t] *= work[_BASELINE, i, t]
            for p in range(structure.terms):
                by_coef[i * structure.terms + p] = dot(by_mean[i], design[p])
    return total


def pack(structure: Structure, table: np.ndarray) -> np.ndarray:
    """Return the data that the function at `likelihood_address` reads."""
    return np.concatenate([[_HEADER + table.size, *structure], table.ravel()])


@inner
def unpack(data: np.ndarray) -> tuple[Structure, np.ndarray]:
    """Undo `pack`."""
    structure = Structure(int(data[1]), int(data[2]), int(data[3]), int(data[4]))
    rows = 3 * structure.series + structure.terms
    return structure, data[_HEADER:].reshape((rows, (data.size - _HEADER) // rows))


@c_callable(POINTER_FUNCTION)
def likelihood_address(vector: Any, gradient: Any, data: Any) -> float:
    """Expose `total_and_gradient` by address, so that its callers need not compile it again."""
    structure, table = unpack(numba.carray(data, int(data[0])))
    size = size_of_vector(structure.series, structure.terms)
    return total_and_gradient(
        structure, numba.carray(vector, size), table, numba.carray(gradient, size)
    )


def total_normaliser(structure: Structure, table: np.ndarray) -> float:
    """Return what must be subtracted from `total_and_gradient` to give the log-likelihood."""
    counts, weights, _, _ = split_table(table, structure.series)
    return float((weights * log_normaliser(counts)).sum())
