"""The log-probability of each count given its mean, for tables of series and periods."""

import math

import numpy as np
from numba import types

from senbd_bayes.process.distributions import count_normaliser, fill_log_probabilities
from senbd_bayes.process.jit import array_type, inlined, linked
from senbd_bayes.process.recursion import RESULT, TABLE, fill_row, fits_counts


@inlined
def is_impossible(count: float, mean: float) -> bool:
    """Return whether a count has no probability, which the formulas do not see."""
    return count < 0 or (mean <= 0 and count > 0)


@linked(types.UniTuple(RESULT, 3)(types.int64, TABLE, array_type(2, types.boolean), TABLE, TABLE))
def score_counts(
    family: int, counts: np.ndarray, scored: np.ndarray, means: np.ndarray, dispersion: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the terms, and their slopes in the mean and the dispersion; zero where not scored."""
    series, periods = counts.shape
    if not (
        fits_counts(dispersion, series, periods) and scored.shape == means.shape == counts.shape
    ):
        raise ValueError("The dispersion and the mask must broadcast against the counts.")
    terms, by_mean = np.empty(counts.shape), np.empty(counts.shape)
    by_dispersion = np.empty(counts.shape)
    count, mean, spread = np.empty(periods), np.empty(periods), np.empty(periods)
    for i in range(series):
        for t in range(periods):
            count[t] = counts[i, t] if scored[i, t] else math.nan
        fill_row(means, i, mean)
        fill_row(dispersion, i, spread)
        fill_log_probabilities(family, count, mean, spread, terms[i], by_mean[i], by_dispersion[i])
        for t in range(periods):
            if is_impossible(count[t], mean[t]):
                terms[i, t], by_mean[i, t], by_dispersion[i, t] = -math.inf, 0.0, 0.0
            else:
                terms[i, t] -= count_normaliser(count[t])
    return terms, by_mean, by_dispersion
