"""The likelihood and its gradient, for series whose branching matrix does not move in time.

It reads two flat arrays. For S series and P baseline terms, the *vector* holds M0 (S), the
branching matrix (S × S, a row per target), the kernel's shape (S), the dispersion (S), the past
(1), the count that a unit of it stands for in each series (S), and the coefficients (S × P). The
*table* has a column per period, and rows for the counts (S, NaN where missing), the weight of each
term in the likelihood (S), the relative exposure (S) and the baseline terms (P). A single series is
the case S = 1, whose branching matrix is nu.

This is the recursion of `core/recursion.py` again. It stands twice for speed alone, as
`benchmarks/backend.py` measures: with a constant matrix, one set of states for each target takes
all its sources at once, and the power law needs no gradient in each state's weight.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike

from senbd_bayes.backend.jit import (
    POINTER_FUNCTION,
    Pointer,
    c_callable,
    inlined,
    inner,
    reassociating,
)
from senbd_bayes.core.families.family import call_score_row
from senbd_bayes.core.kernels import GRID_BOTTOM_TIMES_LENGTH, GRID_STEP, GRID_TOP, MAX_GAMMA, zeta
from senbd_bayes.core.vector_math import dot, total_of

EXPONENTIAL, POWER = 0, 1
# The kernels that have formulas here, by name.
KERNEL_CODES = {"exponential": EXPONENTIAL, "power": POWER}

# Every other state of the power law's own grid. Each share is then within 1e-7, which is all that a
# likelihood can feel, though the tiny shares of a large gamma lose their relative accuracy.
_COARSE_STEP = 2 * GRID_STEP
# The rows that hold a kernel's states, and their derivatives in its shape.
_DECAY, _WEIGHT, _GRAD_DECAY, _GRAD_WEIGHT = range(4)
# The tables that one gradient works on.
_BASELINE, _MEAN, _TERM, _EXCESS, _GRAD_MEAN, _GRAD_DISPERSION = range(6)
# Before the table come its length and the `Structure`.
_HEADER = 5
_zeta = inner(zeta)


# ---- The layout


class Structure(NamedTuple):
    """Which model the arrays belong to. `score_row` is the address of the family's loop."""

    score_row: int
    kernel: int
    series: int = 1
    terms: int = 0

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return vector_size(self.series, self.terms)


@inlined
def vector_size(series: int, terms: int) -> int:
    """Return the length of the parameter vector."""
    return series * (4 + series + terms) + 1


@inlined
def past_slot(series: int) -> int:
    """Return the place of the past in the vector; its units follow it."""
    return series * (3 + series)


@inner
def split_parameters(vector: np.ndarray, series: int) -> tuple[np.ndarray, ...]:
    """Return M0, branching, shape, dispersion and coefficients, each flat along the first axis."""
    shapes = series * (1 + series)
    return (
        vector[:series],
        vector[series:shapes],
        vector[shapes : shapes + series],
        vector[shapes + series : shapes + 2 * series],
        vector[shapes + 3 * series + 1 :],
    )


@inner
def split_table(table: np.ndarray, series: int) -> tuple[np.ndarray, ...]:
    """Return the rows of the counts, the weights, the exposure and the baseline terms."""
    return (
        table[:series],
        table[series : 2 * series],
        table[2 * series : 3 * series],
        table[3 * series :],
    )


def make_table(
    counts: np.ndarray, scored: np.ndarray, exposure: ArrayLike, design: np.ndarray
) -> np.ndarray:
    """Stack arrays with a row per series or term into a table."""
    rows = [counts, scored, np.broadcast_to(exposure, counts.shape), design]
    return np.ascontiguousarray(np.vstack(rows), dtype=float)


# ---- The kernels


@inner
def _count_states(kind: int, length: int) -> int:
    """Return how many states the kernel needs for a series of this length."""
    if kind == EXPONENTIAL:
        return 1
    needed = int(math.log(GRID_TOP * length / GRID_BOTTOM_TIMES_LENGTH) / _COARSE_STEP) + 3
    return (needed + 15) // 16 * 16  # Vector instructions take whole blocks faster than a part.


@inner
def first_share(kind: int, shape: float) -> tuple[float, float]:
    """Return the share of the first lag, 1 / W, and the gradient of its logarithm."""
    if kind == EXPONENTIAL:
        return 1 - shape, -1 / (1 - shape)
    # A complex step gives zeta and its derivative in one call, free of cancellation.
    stepped = _zeta(complex(min(shape, MAX_GAMMA), 1e-20))
    return 1 / stepped.real, -stepped.imag / 1e-20 / stepped.real if shape <= MAX_GAMMA else 0.0


@inner
def _fill_states(kind: int, shape: float, out: np.ndarray) -> None:
    """Write the states' decays and weights, and their derivatives in `shape`, into `out`."""
    if kind == EXPONENTIAL:
        out[_DECAY, 0], out[_WEIGHT, 0] = shape, 1 - shape
        out[_GRAD_DECAY, 0], out[_GRAD_WEIGHT, 0] = 1.0, -1.0
        return
    gamma = min(shape, MAX_GAMMA)
    last = out.shape[1] - 1
    total = grad_mean = 0.0
    for k in range(last + 1):
        log_u = math.log(GRID_TOP) - k * _COARSE_STEP
        u = math.exp(log_u)
        weight, grad_log = math.exp(gamma * log_u - u), log_u
        if k == last:
            # The last state stands for the geometric series of all slower ones.
            weight /= -math.expm1(-gamma * _COARSE_STEP)
            grad_log -= _COARSE_STEP / math.expm1(gamma * _COARSE_STEP)
        out[_DECAY, k], out[_WEIGHT, k] = math.exp(-u), weight
        out[_GRAD_DECAY, k], out[_GRAD_WEIGHT, k] = 0.0, grad_log
        total += weight
        grad_mean += weight * grad_log
    share, grad_share = first_share(kind, shape)
    grad_norm = grad_mean / total - grad_share
    for k in range(last + 1):
        out[_WEIGHT, k] *= share / total
        gradient = out[_WEIGHT, k] * (out[_GRAD_WEIGHT, k] - grad_norm)
        out[_GRAD_WEIGHT, k] = gradient if shape <= MAX_GAMMA else 0.0


@inner
def _fill_kernels(kind: int, shapes: np.ndarray, states: int) -> np.ndarray:
    """Return the rows of `_fill_states` for each series."""
    kernels = np.empty((shapes.size, 4, states))
    for i in range(shapes.size):
        _fill_states(kind, shapes[i], kernels[i])
    return kernels


@inner
def rough_average(kind: int, shape: float, lagged: np.ndarray, past: float) -> tuple[float, float]:
    """Return about the kernel-weighted sum of `lagged`, and the exact gradient of its log.

    Longer lags hold `past`. It only sets coordinates, so far lags are taken many at a time.
    """
    total, gradient, lag, ratio = lagged[0] - past, 0.0, 1, 1.0
    decay = max(shape, 1e-100)
    log_decay = math.log(decay)
    while lag < lagged.size and ratio > 1e-17:
        width = min(max(lag // 4, 1), lagged.size - lag)
        middle = lag + (width - 1) / 2
        if kind == EXPONENTIAL:
            ratio, grad_log = math.exp(middle * log_decay), middle / decay
        else:
            grad_log = -math.log(1 + middle)
            ratio = math.exp(min(shape, MAX_GAMMA) * grad_log)
            if shape > MAX_GAMMA:
                grad_log = 0.0
        part = width * ratio * (lagged[int(middle)] - past)
        total, gradient, lag = total + part, gradient + part * grad_log, lag + width
    share, grad_share = first_share(kind, shape)
    whole = total + past / share
    return share * whole, grad_share * (total / whole) + gradient / whole


# ---- The recursion. Each target series keeps the kernel's states. A period's events, weighted by
# the branching matrix, are added to them. Their weighted sum is the next period's excitation.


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
        state[i, k] = moved = kernels[i, _DECAY, k] * state[i, k] + offspring
        total += kernels[i, _WEIGHT, k] * moved
    return total


@inner
def _has_gaps(counts: np.ndarray) -> bool:
    missing = 0
    for i in range(counts.shape[0]):
        for t in range(counts.shape[1]):
            missing += math.isnan(counts[i, t])
    return missing > 0


@reassociating
def _four_steps(
    kernel: np.ndarray, state: np.ndarray, values: tuple[float, ...]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the states' weighted sums before each of four periods, and their gradients."""
    a = b = c = d = grad_a = grad_b = grad_c = grad_d = 0.0
    for k in range(state.size):
        decay, weight = kernel[_DECAY, k], kernel[_WEIGHT, k]
        gradient, z = kernel[_GRAD_WEIGHT, k], state[k]
        a, grad_a, z = a + weight * z, grad_a + gradient * z, decay * z + values[0]
        b, grad_b, z = b + weight * z, grad_b + gradient * z, decay * z + values[1]
        c, grad_c, z = c + weight * z, grad_c + gradient * z, decay * z + values[2]
        d, grad_d, state[k] = d + weight * z, grad_d + gradient * z, decay * z + values[3]
    return (a, b, c, d), (grad_a, grad_b, grad_c, grad_d)


@inner
def _convolve(
    kernel: np.ndarray, values: np.ndarray, out: np.ndarray, gradients: np.ndarray | None
) -> None:
    """Write the power law's sum over the earlier values, and any gradients in gamma.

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
        sums, grad_sums = _four_steps(kernel, state, four)
        for step in range(min(4, values.size - t)):
            out[t + step] = sums[step]
            if gradients is not None:
                gradients[t + step] = grad_sums[step]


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
def _run_forward(
    kernels: np.ndarray,
    branching: np.ndarray,
    counts: np.ndarray,
    past: np.ndarray,
    baseline: np.ndarray,
    means: np.ndarray,
    events: np.ndarray,
) -> None:
    """Write the means and the events fed back (the mean where a count is missing).

    As in `core/recursion.py`, those are the excess over each series' `past`, and the offspring of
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
            decay, weight, z = kernels[i, _DECAY, 0], kernels[i, _WEIGHT, 0], 0.0
            own, before, constant = branching[i * series + i], past[i], inherited[i]
            if gaps:
                for t in range(periods):
                    means[i, t] = mean = baseline[i, t] + constant + weight * z
                    fed = mean - before if math.isnan(counts[i, t]) else events[i, t]
                    events[i, t] = fed
                    z = decay * z + own * fed
            else:  # Here no step waits for the last one's mean.
                for t in range(periods):
                    means[i, t] = baseline[i, t] + constant + weight * z
                    z = decay * z + (own * events[i, t] + others[t])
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
    """Like `_step`, but also return the gradient in the shape, which `ahead[i, 1]` carries."""
    total = grad_total = 0.0
    for k in range(ahead.shape[2]):
        decay, weight, later = kernels[i, _DECAY, k], kernels[i, _WEIGHT, k], ahead[i, 0, k]
        ahead[i, 1, k] = gradient = decay * ahead[i, 1, k] + kernels[i, _GRAD_DECAY, k] * later
        ahead[i, 0, k] = later = decay * later + direct
        total += weight * later
        grad_total += kernels[i, _GRAD_WEIGHT, k] * later + weight * gradient
    return total, grad_total


@inner
def _run_backward(
    kernels: np.ndarray,
    branching: np.ndarray,
    counts: np.ndarray,
    events: np.ndarray,
    grad_mean: np.ndarray,
    grad_branching: np.ndarray,
    grad_shape: np.ndarray,
    grad_all_offspring: np.ndarray,
) -> None:
    """Add the gradient in the branching matrix and the kernel's shape, from that in the means.

    This is the same recursion run backwards over `grad_mean`, with its derivative in the shape, so
    no forward state needs storing. `grad_mean` gains what missing counts pass on, and
    `grad_all_offspring` gets each series' gradients in its offspring, summed over the periods.
    """
    series, states = kernels.shape[0], kernels.shape[2]
    gaps, work = _has_gaps(counts), np.empty((3, counts.shape[1]))
    if states == 1 and (series == 1 or not gaps):
        for i in range(series):
            decay, weight = kernels[i, _DECAY, 0], kernels[i, _WEIGHT, 0]
            own = branching[i * series + i]
            later = grad_later = 0.0
            for t in range(counts.shape[1] - 1, -1, -1):
                work[0, t], work[1, t] = later, grad_later
                if math.isnan(counts[i, t]):
                    grad_mean[i, t] += own * weight * later
                grad_later = later + decay * grad_later
                later = grad_mean[i, t] + decay * later
            for j in range(series):
                grad_branching[i * series + j] += weight * dot(events[j], work[0])
            grad_all_offspring[i] = weight * total_of(work[0])
            _fill_offspring(branching, events, i, -1, work[2])
            grad_shape[i] += kernels[i, _GRAD_WEIGHT, 0] * dot(work[2], work[0])
            grad_shape[i] += weight * kernels[i, _GRAD_DECAY, 0] * dot(work[2], work[1])
        return
    if not gaps:
        for i in range(series):
            _convolve(kernels[i], grad_mean[i, ::-1], work[0, ::-1], work[1, ::-1])
            grad_all_offspring[i] = total_of(work[0])
            for j in range(series):
                grad_branching[i * series + j] += dot(events[j], work[0])
                grad_shape[i] += branching[i * series + j] * dot(events[j], work[1])
        return
    ahead, grad_offspring = np.zeros((series, 2, states)), np.zeros((series, 2))
    for i in range(series):
        grad_all_offspring[i] = 0.0
    for t in range(counts.shape[1] - 1, -1, -1):
        for i in range(series):
            for j in range(series):
                grad_branching[i * series + j] += grad_offspring[i, 0] * events[j, t]
                if math.isnan(counts[j, t]):
                    grad_mean[j, t] += branching[i * series + j] * grad_offspring[i, 0]
            grad_shape[i] += _offspring_of(branching, events, i, t) * grad_offspring[i, 1]
            grad_all_offspring[i] += grad_offspring[i, 0]
        for i in range(series):
            grad_offspring[i, 0], grad_offspring[i, 1] = _step_back(
                kernels, ahead, i, grad_mean[i, t]
            )


# ---- The likelihood


@inner
def _total_and_gradient(
    structure: Structure, vector: np.ndarray, table: np.ndarray, gradient: np.ndarray
) -> float:
    """Return the weighted sum of the terms, without their normalisers, and write its gradient."""
    series, periods = structure.series, table.shape[1]
    M0, branching, shape, dispersion, coef = split_parameters(vector, series)
    counts, weights, exposure, design = split_table(table, series)
    kernels = _fill_kernels(structure.kernel, shape, _count_states(structure.kernel, periods))
    work = np.empty((6, series, periods))
    fill_baseline(M0, coef, exposure, design, work[_BASELINE])
    slot, past, grad_offspring = past_slot(series), np.empty(series), np.empty(series)
    units = vector[slot + 1 : slot + 1 + series]
    for i in range(series):
        past[i] = vector[slot] * units[i]
    _run_forward(kernels, branching, counts, past, work[_BASELINE], work[_MEAN], work[_EXCESS])
    for index in range(gradient.size):
        gradient[index] = 0.0
    grad_M0, grad_branching, grad_shape, grad_dispersion, grad_coef = split_parameters(
        gradient, series
    )
    grad_mean = work[_GRAD_MEAN]
    total, no_pool = 0.0, np.ones(1)
    for i in range(series):
        rows = work[_TERM, i], grad_mean[i], work[_GRAD_DISPERSION, i]
        spread = dispersion[i : i + 1]
        call_score_row(structure.score_row, counts[i], work[_MEAN, i], spread, no_pool, *rows)
        total += dot(weights[i], work[_TERM, i])
        grad_dispersion[i] = dot(weights[i], work[_GRAD_DISPERSION, i])
        for t in range(periods):
            grad_mean[i, t] *= weights[i, t]
    _run_backward(
        kernels,
        branching,
        counts,
        work[_EXCESS],
        grad_mean,
        grad_branching,
        grad_shape,
        grad_offspring,
    )
    for i in range(series):
        grad_level = total_of(grad_mean[i])
        for j in range(series):
            grad_branching[i * series + j] += grad_level * past[j]
            gradient[slot] += (
                (grad_level - grad_offspring[i]) * branching[i * series + j] * units[j]
            )
        grad_M0[i] = dot(grad_mean[i], work[_BASELINE, i]) / M0[i]
        if structure.terms:
            for t in range(periods):
                grad_mean[i, t] *= work[_BASELINE, i, t]
            for p in range(structure.terms):
                grad_coef[i * structure.terms + p] = dot(grad_mean[i], design[p])
    return total


def pack(structure: Structure, table: np.ndarray) -> np.ndarray:
    """Return the data that the function at `likelihood_address` reads."""
    return np.concatenate([[_HEADER + table.size, *structure], table.ravel()])


@inner
def unpack(data: np.ndarray) -> tuple[Structure, np.ndarray]:
    """Return the structure and the table from the flat data that `pack` made."""
    structure = Structure(int(data[1]), int(data[2]), int(data[3]), int(data[4]))
    rows = 3 * structure.series + structure.terms
    return structure, data[_HEADER:].reshape((rows, (data.size - _HEADER) // rows))


@c_callable(POINTER_FUNCTION)
def likelihood_address(vector: Pointer, gradient: Pointer, data: Pointer) -> float:
    """Expose `_total_and_gradient` by address, so that its callers need not compile it again."""
    structure, table = unpack(numba.carray(data, int(data[0])))
    size = vector_size(structure.series, structure.terms)
    return _total_and_gradient(
        structure, numba.carray(vector, size), table, numba.carray(gradient, size)
    )
