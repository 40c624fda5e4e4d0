"""The log-probability of each count given its mean, for tables of series and periods."""

import math

import numpy as np
from numba import types

from senbd_bayes.process.distributions import FIXED_SHAPE, count_normaliser, fill_log_probabilities
from senbd_bayes.process.jit import array_type, inlined, linked
from senbd_bayes.process.recursion import RESULT, TABLE, entry, fits_counts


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
    count, mean, spread = np.empty(periods + 1), np.empty(periods + 1), np.empty(periods + 1)
    found, places = np.empty((3, periods + 1)), np.empty(periods, np.int64)
    # A zero's term is then in proportion to its mean, so one zero of mean 1 serves them all.
    proportional = family != FIXED_SHAPE and dispersion.shape[1] == 1
    for i in range(series):
        size = 0
        for t in range(periods):
            count[size], mean[size], places[size] = counts[i, t], means[i, t], t
            spread[size] = entry(dispersion, i, t)
            size += scored[i, t] & ((counts[i, t] != 0) | (not proportional))
        count[size], mean[size], spread[size] = 0.0, 1.0, entry(dispersion, i, 0)
        fill_log_probabilities(
            family, count[: size + 1], mean, spread, found[0], found[1], found[2]
        )
        term, slope, by_spread = found[0, size], found[1, size], found[2, size]
        for t in range(periods):
            own = means[i, t] if scored[i, t] else 0.0
            terms[i, t], by_dispersion[i, t] = own * term, own * by_spread
            by_mean[i, t] = slope if scored[i, t] else 0.0
        for k in range(size):
            t, possible = places[k], not is_impossible(count[k], mean[k])
            terms[i, t] = found[0, k] - count_normaliser(count[k]) if possible else -math.inf
            by_mean[i, t] = found[1, k] if possible else 0.0
            by_dispersion[i, t] = found[2, k] if possible else 0.0
    return terms, by_mean, by_dispersion
