"""Weighted regression with a Gaussian path, solved in linear time by a Kalman smoother.

The response is ``coefficients @ columns + path + noise`` with noise of precision `weights`. The
path starts at zero, and its differences of order 1 (a walk) or 2 (a curve) are independent, with
the `variances` of the periods in which they begin. Order 0 has no path. The filter's state is the
path's level and slope.
"""

import math

import numpy as np

from senbd_bayes.process.jit import compiled, inner
from senbd_bayes.process.vector_math import dot


@compiled
def filter_gains(
    weights: np.ndarray, order: int, variances: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return rows of innovation precisions, level gains and slope gains, and a log determinant.

    The determinant is that of the path's posterior precision over its prior's.
    """
    gains = np.empty((3, weights.size))
    level = cross = slope = log_determinant = 0.0
    product = 1.0
    for t in range(weights.size):
        shrink = 1 / (1 + weights[t] * level)
        precision = weights[t] * shrink
        gains[0, t] = precision
        gains[1, t] = (level + cross) * precision
        gains[2, t] = cross * precision
        slope -= cross * cross * precision
        level = (level + 2 * cross) * shrink + slope + (variances[t] if order == 1 else 0.0)
        cross = cross * shrink + slope
        slope += variances[t] if order == 2 else 0.0
        product *= shrink
        if product < 1e-100:
            log_determinant -= math.log(product)
            product = 1.0
    return gains, log_determinant - math.log(product)


@compiled
def innovations(gains: np.ndarray, series: np.ndarray, out: np.ndarray) -> None:
    """Write what the filter fails to predict of a series."""
    level = slope = 0.0
    for t in range(series.size):
        error = series[t] - level
        out[t] = error
        level += slope + gains[1, t] * error
        slope += gains[2, t] * error


@compiled
def smooth(gains: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the log-likelihood's slopes in a shock to the level, and to the slope, in each period.

    `errors` are innovations. A last column of zeros stands for the period after the last.
    """
    scores = np.empty((2, errors.size + 1))
    level = slope = scores[0, errors.size] = scores[1, errors.size] = 0.0
    for t in range(errors.size - 1, -1, -1):
        pull = gains[0, t] * errors[t] - gains[1, t] * level - gains[2, t] * slope
        slope += level
        level += pull
        scores[0, t] = level
        scores[1, t] = slope
    return scores


@compiled
def shock_information(gains: np.ndarray) -> np.ndarray:
    """Return the information on a shock to the level in each period, at known coefficients."""
    out = np.empty(gains.shape[1])
    level = cross = slope = 0.0
    for t in range(out.size - 1, -1, -1):
        keep, turn = 1 - gains[1, t], -gains[2, t]
        first, second = keep * level + turn * cross, keep * cross + turn * slope
        slope += level + 2 * cross
        level = gains[0, t] + keep * first + turn * second
        cross = first + second
        out[t] = level
    return out


@inner
def _regress(
    gains: np.ndarray, errors: np.ndarray, precisions: np.ndarray, coefficients: np.ndarray
) -> float:
    """Regress the last row of innovations on the others; return the log determinant's share."""
    terms, periods = precisions.size, errors.shape[1]
    # Cholesky's factor, with the response as a last row, which does the forward substitution.
    factor = np.empty((terms + 1, terms + 1))
    weighted = np.empty(periods)
    log_determinant = 0.0
    for j in range(terms):
        for t in range(periods):
            weighted[t] = gains[0, t] * errors[j, t]
        for i in range(j, terms + 1):
            entry = dot(weighted, errors[i])
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i == j:
                # Rounding can leave a column that repeats another with less than no information.
                pivot = (entry if entry > 0 else 0.0) + precisions[j]
                log_determinant += math.log(pivot / precisions[j])
                factor[j, j] = math.sqrt(pivot)
            else:
                factor[i, j] = entry / factor[j, j]
    for j in range(terms - 1, -1, -1):
        entry = factor[terms, j]
        for i in range(j + 1, terms):
            entry -= factor[i, j] * coefficients[i]
        coefficients[j] = entry / factor[j, j]
    return log_determinant


@compiled
def solve(
    weights: np.ndarray,
    response: np.ndarray,
    columns: np.ndarray,
    precisions: np.ndarray,
    order: int,
    variances: np.ndarray,
    state: np.ndarray,
) -> float:
    """Write the posterior mean into `state`: the coefficients, then the path.

    Returns the log determinant of their posterior precision over their prior's.
    """
    terms, periods = columns.shape
    gains, log_determinant = filter_gains(weights, order, variances)
    errors = np.empty((terms + 1, periods))
    for j in range(terms + 1):
        innovations(gains, columns[j] if j < terms else response, errors[j])
    log_determinant += _regress(gains, errors, precisions, state)
    for j in range(terms):
        for t in range(periods):
            errors[terms, t] -= state[j] * errors[j, t]
    scores = smooth(gains, errors[terms])
    level = slope = 0.0
    for t in range(periods):
        state[terms + t] = level
        level += variances[t] * scores[0, t + 1] if order == 1 else slope
        slope += variances[t] * scores[1, t + 1] if order == 2 else 0.0
    return log_determinant
