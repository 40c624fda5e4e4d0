"""The beta-binomial's log-probability and slopes, which keep their digits in a pool of any size.

Two negative binomial counts with one omega are beta-binomial given their sum; at omega = 0, Poisson
counts are binomial. So each term is made of three of SE-NBD's.
"""

import math

import numpy as np
from numba import types

from senbd_bayes.process.distributions import MOVING_SHAPE, count_normaliser, fill_log_probabilities
from senbd_bayes.process.jit import array_type, linked
from senbd_bayes.process.recursion import RESULT, TABLE, entry, fits_counts


@linked(types.UniTuple(RESULT, 3)(TABLE, array_type(2, types.boolean), TABLE, TABLE, TABLE))
def score_shares(
    counts: np.ndarray, scored: np.ndarray, pool: np.ndarray, shares: np.ndarray, rho: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the terms, and their slopes in the share and in rho; zero where not scored."""
    series, periods = counts.shape
    if not (
        fits_counts(pool, series, periods)
        and fits_counts(rho, series, periods)
        and scored.shape == shares.shape == counts.shape
    ):
        raise ValueError("The pool, rho and the mask must broadcast against the counts.")
    terms, by_share, by_rho = np.empty(counts.shape), np.empty(counts.shape), np.empty(counts.shape)
    # Each period has three places: for the count, for the rest of the pool, and for the whole.
    count, mean, omega = np.empty(3 * periods), np.empty(3 * periods), np.empty(3 * periods)
    part, by_mean, by_omega = np.empty(3 * periods), np.empty(3 * periods), np.empty(3 * periods)
    for i in range(series):
        for t in range(periods):
            k, size, r = 3 * t, entry(pool, i, t), entry(rho, i, t)
            x, p = counts[i, t] if scored[i, t] else math.nan, shares[i, t]
            count[k], count[k + 1], count[k + 2] = x, size - x, size
            mean[k], mean[k + 1], mean[k + 2] = size * p, size * (1 - p), size
            omega[k] = omega[k + 1] = omega[k + 2] = size * r / (1 - r)
        fill_log_probabilities(MOVING_SHAPE, count, mean, omega, part, by_mean, by_omega)
        for t in range(periods):
            k, size = 3 * t, entry(pool, i, t)
            x, rest = count[k], count[k + 1]
            terms[i, t] = by_share[i, t] = by_rho[i, t] = 0.0
            if x < 0 or rest < 0 or (x > 0 >= mean[k]) or (rest > 0 >= mean[k + 1]):
                terms[i, t] = -math.inf
            elif scored[i, t] and shares[i, t] < 1:
                choices = count_normaliser(size) - count_normaliser(x) - count_normaliser(rest)
                terms[i, t] = part[k] + part[k + 1] - part[k + 2] + choices
                by_share[i, t] = size * (by_mean[k] - by_mean[k + 1])
                spare = 1 - entry(rho, i, t)
                slope = by_omega[k] + by_omega[k + 1] - by_omega[k + 2]
                by_rho[i, t] = slope * size / (spare * spare)
    return terms, by_share, by_rho
