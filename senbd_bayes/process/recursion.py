"""The recursion for the conditional mean, forwards and, for its gradient, backwards.

Each target series keeps the kernel's decaying states. A period's events, weighted by the branching
matrix, are added to them, and their weighted sum is the next period's excitation.
"""

import math

import numpy as np

from senbd_bayes.process.jit import inlined, inner, reassociating
from senbd_bayes.process.kernels import RATE, RATE_SLOPE, WEIGHT, WEIGHT_SLOPE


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
def excitation(kernels: np.ndarray, state: np.ndarray, i: int) -> float:
    """Return what the past adds to the mean of series `i`."""
    total = 0.0
    for k in range(state.shape[1]):
        total += kernels[i, WEIGHT, k] * state[i, k]
    return total


@inlined
def advance(
    kernels: np.ndarray, branching: np.ndarray, events: np.ndarray, t: int, state: np.ndarray
) -> None:
    """Let the states decay by a period and add the events of period `t`."""
    series = state.shape[0]
    for i in range(series):
        offspring = 0.0
        for j in range(series):
            offspring += branching[i * series + j] * events[j, t]
        for k in range(state.shape[1]):
            state[i, k] = kernels[i, RATE, k] * state[i, k] + offspring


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
    if state.size == 1:
        # The same steps with the state in a register, which is several times faster.
        rate, weight, nu, z = kernels[0, RATE, 0], kernels[0, WEIGHT, 0], branching[0], state[0, 0]
        for t in range(counts.shape[1]):
            means[0, t] = mean = baseline[0, t] + weight * z
            events[0, t] = fed = mean if math.isnan(counts[0, t]) else counts[0, t]
            z = rate * z + nu * fed
        state[0, 0] = z
        return
    for t in range(counts.shape[1]):
        for i in range(counts.shape[0]):
            means[i, t] = mean = baseline[i, t] + excitation(kernels, state, i)
            events[i, t] = mean if math.isnan(counts[i, t]) else counts[i, t]
        advance(kernels, branching, events, t, state)


@reassociating
def _shape_sensitivity(kernels: np.ndarray, ahead: np.ndarray, slope: np.ndarray, i: int) -> float:
    total = 0.0
    for k in range(ahead.shape[1]):
        through_rate = kernels[i, WEIGHT, k] * kernels[i, RATE_SLOPE, k] * slope[i, k]
        total += kernels[i, WEIGHT_SLOPE, k] * ahead[i, k] + through_rate
    return total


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

    `ahead` is the same recursion run backwards over `by_mean`, and `slope` its derivative in the
    rate, so no forward state needs storing. `by_mean` gains what missing counts pass on.
    """
    series, states = kernels.shape[0], kernels.shape[2]
    if series * states == 1:
        rate, weight, nu = kernels[0, RATE, 0], kernels[0, WEIGHT, 0], branching[0]
        later = later_slope = total = total_slope = 0.0
        for t in range(counts.shape[1] - 1, -1, -1):
            total += events[0, t] * later
            total_slope += events[0, t] * later_slope
            if math.isnan(counts[0, t]):
                by_mean[0, t] += nu * weight * later
            later_slope = later + rate * later_slope
            later = by_mean[0, t] + rate * later
        by_branching[0] += weight * total
        through_rate = weight * kernels[0, RATE_SLOPE, 0] * total_slope
        by_shape[0] += nu * (kernels[0, WEIGHT_SLOPE, 0] * total + through_rate)
        return
    ahead, slope = np.zeros((series, states)), np.zeros((series, states))
    for t in range(counts.shape[1] - 1, -1, -1):
        for i in range(series):
            by_offspring = excitation(kernels, ahead, i)
            offspring = 0.0
            for j in range(series):
                offspring += branching[i * series + j] * events[j, t]
                by_branching[i * series + j] += by_offspring * events[j, t]
                if math.isnan(counts[j, t]):
                    by_mean[j, t] += branching[i * series + j] * by_offspring
            by_shape[i] += offspring * _shape_sensitivity(kernels, ahead, slope, i)
        for i in range(series):
            direct = by_mean[i, t]
            for k in range(states):
                slope[i, k] = ahead[i, k] + kernels[i, RATE, k] * slope[i, k]
                ahead[i, k] = direct + kernels[i, RATE, k] * ahead[i, k]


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
