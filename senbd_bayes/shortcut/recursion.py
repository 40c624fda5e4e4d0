"""The recursion for a constant branching matrix, forwards and, for its gradient, backwards.

Each target series keeps the kernel's decaying states. A period's events, weighted by the branching
matrix, are added to them, and their weighted sum is the next period's excitation.
"""

import math

import numpy as np

from senbd_bayes.process.jit import inlined, inner, reassociating
from senbd_bayes.process.vector_math import dot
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


@reassociating
def _excitation(kernels: np.ndarray, state: np.ndarray, i: int) -> float:
    """Return what the past adds to the mean of series `i`."""
    total = 0.0
    for k in range(state.shape[1]):
        total += kernels[i, WEIGHT, k] * state[i, k]
    return total


@inlined
def _offspring_of(branching: np.ndarray, events: np.ndarray, i: int, t: int) -> float:
    """Return the events that those of period `t` will cause directly in series `i`."""
    series, total = events.shape[0], 0.0
    for j in range(series):
        total += branching[i * series + j] * events[j, t]
    return total


@reassociating
def _step(kernels: np.ndarray, state: np.ndarray, i: int, offspring: float) -> float:
    """Let the states of series `i` decay and add `offspring`; return the new `_excitation`."""
    total = 0.0
    for k in range(state.shape[1]):
        state[i, k] = moved = kernels[i, RATE, k] * state[i, k] + offspring
        total += kernels[i, WEIGHT, k] * moved
    return total


@inner
def _runs_by_series(kernels: np.ndarray, counts: np.ndarray) -> bool:
    """Whether each series has one state and needs no other's mean.

    The same steps can then be taken a series at a time with the state in a register, which is
    several times faster.
    """
    missing = 0
    for i in range(counts.shape[0] if counts.shape[0] > 1 else 0):
        for t in range(counts.shape[1]):
            missing += math.isnan(counts[i, t])
    return kernels.shape[2] == 1 and missing == 0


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
    baseline: np.ndarray,
    state: np.ndarray,
    means: np.ndarray,
    events: np.ndarray,
) -> None:
    """Write the means and the events fed back (the mean where a count is missing); move `state`."""
    series, periods = counts.shape
    if _runs_by_series(kernels, counts):
        others = np.empty(periods)
        for i in range(series):
            _fill_offspring(branching, counts, i, i, others)
            rate, weight, z = kernels[i, RATE, 0], kernels[i, WEIGHT, 0], state[i, 0]
            own = branching[i * series + i]
            for t in range(periods):
                means[i, t] = mean = baseline[i, t] + weight * z
                events[i, t] = fed = mean if math.isnan(counts[i, t]) else counts[i, t]
                z = rate * z + (own * fed + others[t])
            state[i, 0] = z
        return
    added = np.empty(series)
    for i in range(series):
        added[i] = _excitation(kernels, state, i)
    for t in range(periods):
        for i in range(series):
            means[i, t] = mean = baseline[i, t] + added[i]
            events[i, t] = mean if math.isnan(counts[i, t]) else counts[i, t]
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
) -> None:
    """Add the gradient in the branching matrix and the kernel's shape, from that in the means.

    This is the same recursion run backwards over `by_mean`, with its derivative in the shape, so no
    forward state needs storing. `by_mean` gains what missing counts pass on.
    """
    series, states = kernels.shape[0], kernels.shape[2]
    if _runs_by_series(kernels, counts):
        work = np.empty((3, counts.shape[1]))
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
            _fill_offspring(branching, events, i, -1, work[2])
            by_shape[i] += kernels[i, WEIGHT_SLOPE, 0] * dot(work[2], work[0])
            by_shape[i] += weight * kernels[i, RATE_SLOPE, 0] * dot(work[2], work[1])
        return
    ahead, by_offspring = np.zeros((series, 2, states)), np.zeros((series, 2))
    for t in range(counts.shape[1] - 1, -1, -1):
        for i in range(series):
            for j in range(series):
                by_branching[i * series + j] += by_offspring[i, 0] * events[j, t]
                if math.isnan(counts[j, t]):
                    by_mean[j, t] += branching[i * series + j] * by_offspring[i, 0]
            by_shape[i] += _offspring_of(branching, events, i, t) * by_offspring[i, 1]
        for i in range(series):
            by_offspring[i, 0], by_offspring[i, 1] = _step_back(kernels, ahead, i, by_mean[i, t])


@reassociating
def _take_lag(kernel: np.ndarray, first: int, powers: np.ndarray) -> tuple[float, float]:
    """Return one lag's share and its slope from the states `first` on, and move to the next lag."""
    rates, rate_slopes = kernel[RATE, first:], kernel[RATE_SLOPE, first:]
    weights, weight_slopes = kernel[WEIGHT, first:], kernel[WEIGHT_SLOPE, first:]
    power, power_slope = powers[0, first:], powers[1, first:]
    share = slope = 0.0
    for k in range(rates.size):
        share += weights[k] * power[k]
        slope += weight_slopes[k] * power[k] + weights[k] * power_slope[k]
        power_slope[k] = rates[k] * power_slope[k] + rate_slopes[k] * power[k]
        power[k] *= rates[k]
    return share, slope


@inner
def fill_lag_shares(kernel: np.ndarray, out: np.ndarray) -> int:
    """Write ``d(j) / W`` and its slope in the shape; return the number of lags before it fades."""
    powers, first = np.zeros((2, kernel.shape[1])), 0
    for k in range(kernel.shape[1]):
        powers[0, k] = 1.0
    for lag in range(out.shape[1]):
        out[0, lag], out[1, lag] = _take_lag(kernel, first, powers)
        # States come fastest first. Those that have faded would only slow the arithmetic.
        while powers[0, first] + abs(powers[1, first]) < 1e-17:
            first += 1
            if first == kernel.shape[1]:
                return lag + 1
    return out.shape[1]
