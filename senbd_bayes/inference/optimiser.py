"""Maximising a compiled density within a box, by damped Newton steps.

SciPy's optimisers spend far longer in Python than a short series takes to score, and the check of
nu needs thousands of maxima.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from senbd_bayes.backend.jit import call_address, compiled, inner
from senbd_bayes.backend.log_density import LogDensity
from senbd_bayes.errors import Message

MANY_COORDINATES = 40
_MAX_ITERATIONS = 300
_CELLS_A_CALL = 3_000_000
_TIE = 1e-8
_DIFFERENCE = 1e-6
_LONGEST_STEP = 3.0
_NEGLIGIBLE_GAIN = 1e-10
# What a whole further search may gain in log density, and the peak still count as found.
_FLAT_RIDGE = 0.05


class Peak(NamedTuple):
    """The best point found, the density there, and whether the search had come to rest."""

    point: np.ndarray
    value: float
    converged: bool


class Maximum(NamedTuple):
    """The parameters at a maximum. Under flat priors, `log_density` is the log-likelihood."""

    values: dict[str, np.ndarray]
    log_density: float
    converged: bool


def maximise(
    density: LogDensity,
    starts: Iterable[np.ndarray],
    lower: np.ndarray,
    upper: np.ndarray,
    groups: Sequence[np.ndarray] = (),
) -> Peak:
    """Climb from each start and return the highest peak; the first of those that tie.

    `groups` are sets of coordinates that barely affect one another. Each then comes from whichever
    start served it best.
    """

    def climb(start: np.ndarray) -> Peak:
        point = np.minimum(np.maximum(start, lower), upper)
        # Python sees Ctrl-C only between calls.
        steps = min(max(_CELLS_A_CALL // (density.cells * (point.size + 2)), 1), _MAX_ITERATIONS)
        damping = 0.1
        for _ in range(_MAX_ITERATIONS // steps):
            value, damping = _climb(
                density.address, density.data, point, lower, upper, steps, damping
            )
            if not damping:
                break
        return Peak(point, value, not damping and value > -math.inf)

    if lower.size <= MANY_COORDINATES:
        best, *others = map(climb, starts)
    else:
        best, *others = (approach(density, start, lower, upper) for start in starts)
    for peak in others:
        if peak.value > best.value + _TIE:
            best, peak = peak, best
        for group in groups:
            point = best.point.copy()
            point[group] = peak.point[group]
            value, _ = density(point)
            if value > best.value + _TIE:
                best = Peak(point, value, False)
    if best.value == -math.inf:
        raise ValueError(
            Message(
                "no_probability_at_start",
                "The data has zero probability wherever the search began.",
                "Check the fixed values and the ranges of the priors.",
            )
        )
    if best.converged:
        return best
    last = climb(best.point)
    # A search can crawl for ever along a ridge that is all but flat.
    return last._replace(converged=last.converged or last.value - best.value < _FLAT_RIDGE)


def approach(
    density: LogDensity, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, steps: int = 2000
) -> Peak:
    """Get near a peak without the curvature, which takes a gradient for every coordinate."""
    from scipy import optimize

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(point)
        # SciPy stops at a value that is not finite, but steps back from a large one.
        return (-value, -gradient) if np.isfinite(value + gradient.sum()) else (1e300, 0 * point)

    bounds = optimize.Bounds(lower, upper)
    options = {"maxiter": steps, "ftol": 1e-11}
    found = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return Peak(found.x, -found.fun if found.fun < 1e300 else -math.inf, False)


@inner
def _solve(matrix: np.ndarray, damping: float, size: int, step: np.ndarray) -> bool:
    """Solve the damped system in place by Cholesky; return False unless it is positive definite."""
    factor = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            # Each column is a difference along its own coordinate. The flatter one is truer.
            total = matrix[i, j] if abs(matrix[j, j]) < abs(matrix[i, i]) else matrix[j, i]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total / factor[j, j]
                continue
            total += damping * (abs(matrix[i, i]) + 1e-3 * abs(step[i]) + 1e-12)
            if not total > 0:
                return False
            factor[i, i] = math.sqrt(total)
    for i in range(size):
        for k in range(i):
            step[i] -= factor[i, k] * step[k]
        step[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            step[i] -= factor[k, i] * step[k]
        step[i] /= factor[i, i]
    return True


@compiled
def _climb(
    address: int,
    data: np.ndarray,
    point: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    steps: int,
    damping: float,
) -> tuple[float, float]:
    """Move `point` uphill; return the density, and the damping to go on with or 0 if at rest."""
    n = point.size
    gradient, trial, trial_gradient, step = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    curvature, free = np.empty((n, n)), np.empty(n)
    value = call_address(address, point, gradient, data)
    if not math.isfinite(value):
        return -math.inf, 0.0
    for _ in range(steps):
        # The coordinates that no bound holds, and the curvature in those by differences.
        size = 0
        for k in range(n):
            trial[k] = point[k]
            has_room = point[k] < upper[k] if gradient[k] > 0 else point[k] > lower[k]
            if has_room:
                free[size] = k
                size += 1
        for j in range(size):
            k = int(free[j])
            shift = _DIFFERENCE if point[k] + _DIFFERENCE < upper[k] else -_DIFFERENCE
            trial[k] += shift
            call_address(address, trial, trial_gradient, data)
            trial[k] = point[k]
            for i in range(size):
                curvature[i, j] = (gradient[int(free[i])] - trial_gradient[int(free[i])]) / shift
        # Damp the step until it goes uphill.
        gain = 0.0
        while not gain > 0:
            if damping > 1e9:
                return value, 0.0
            for i in range(size):
                step[i] = gradient[int(free[i])]
            if _solve(curvature, damping, size, step):
                expected = 0.0
                for i in range(size):
                    k = int(free[i])
                    expected += gradient[k] * step[i]
                    moved = point[k] + min(max(step[i], -_LONGEST_STEP), _LONGEST_STEP)
                    trial[k] = min(max(moved, lower[k]), upper[k])
                if expected < _NEGLIGIBLE_GAIN:
                    return value, 0.0
                reached = call_address(address, trial, trial_gradient, data)
                gain = reached - value if reached < math.inf else 0.0
            damping = max(damping / 10, 1e-9) if gain > 0 else damping * 5
        value += gain
        for k in range(n):
            point[k], gradient[k] = trial[k], trial_gradient[k]
    return value, damping
