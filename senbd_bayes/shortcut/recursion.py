"""The recursion for a constant branching matrix, forwards and, for its gradient, backwards.

Each target series keeps the kernel's decaying states. A period's events, weighted by the branching
matrix, are added to them, and their weighted sum is the next period's excitation.
"""

import math
from typing import Any

import numpy as np

from senbd_bayes.process.jit import inlined, inner, reassociating
from senbd_bayes.process.vector_math import dot, total_of
from senbd_bayes.shortcut.states import RATE, RATE_SLOPE, WEIGHT, WEIGHT_SLOPE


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
