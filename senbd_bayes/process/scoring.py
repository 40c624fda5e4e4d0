"""The log-probability of each count given its mean, for tables of series and periods."""

import math

import numpy as np
from numba import types

from senbd_bayes.process.distributions import (
    FIXED_SHAPE,
    MOVING_SHAPE,
    count_normaliser,
    fill_log_probabilities,
)
from senbd_bayes.process.jit import array_type, inlined, linked
from senbd_bayes.process.recursion import RESULT, TABLE, fill_row, fits_counts


@inlined
def is_impossible(count: float, mean: float) -> bool:
    """Return whether a count has no probability, which the formulas do not see."""
    return (count < 0) | ((mean <= 0) & (count > 0))


@inlined
def _take_row(
    counts: np.ndarray, scored: np.ndarray, means: np.ndarray, count: np.ndarray, mean: np.ndarray
) -> int:
    """Copy one series, with NaN for the counts that are not scored; return its number of zeros."""
    for t in range(counts.size):
        value = counts[t]
        count[t], mean[t] = value if scored[t] else math.nan, means[t]
    zeros = 0
    for t in range(counts.size):
        zeros += count[t] == 0
    return zeros


@inlined
def _complete(count: np.ndarray, mean: np.ndarray, out: tuple[np.ndarray, ...]) -> None:
    """Take the normalisers from the terms, and rule out the impossible counts."""
    terms, by_mean, by_dispersion = out
    impossible = 0
    for t in range(count.size):
        impossible += is_impossible(count[t], mean[t])
    for t in range(count.size):
        terms[t] -= count_normaliser(count[t])
    for t in range(count.size if impossible else 0):
        if is_impossible(count[t], mean[t]):
            terms[t], by_mean[t], by_dispersion[t] = -math.inf, 0.0, 0.0


@inlined
def _gather(count: np.ndarray, mean: np.ndarray, places: np.ndarray) -> int:
    """Move the counts but the zeros to the front, then one zero of mean 1; return their number."""
    size = 0
    for t in range(places.size):
        count[size], mean[size], places[size] = count[t], mean[t], t
        size += count[size] != 0
    count[size], mean[size] = 0.0, 1.0
    return size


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
    rows, places = np.empty((6, periods + 1)), np.empty(periods, np.int64)
    count, mean, spread = rows[0], rows[1], rows[2]
    # A zero's term is then in proportion to its mean, so one zero of mean 1 serves them all.
    proportional = family != FIXED_SHAPE and dispersion.shape[1] == 1
    for i in range(series):
        zeros = _take_row(counts[i], scored[i], means[i], count, mean)
        fill_row(dispersion, i, spread if proportional else spread[:periods])
        sparse, size = proportional and 2 * zeros > periods, periods
        out = terms[i], by_mean[i], by_dispersion[i]
        if sparse:
            size, out = _gather(count, mean, places), (rows[3], rows[4], rows[5])
        given = count[: size + sparse]
        if proportional and family == MOVING_SHAPE:
            fill_log_probabilities(family, given, mean, spread[0], out[0], out[1], out[2])
        else:
            fill_log_probabilities(family, given, mean, spread, out[0], out[1], out[2])
        _complete(count[:size], mean, out)
        if sparse:
            term, slope, by_spread = out[0][size], out[1][size], out[2][size]
            for t in range(periods):
                own = means[i, t] if scored[i, t] else 0.0
                terms[i, t], by_dispersion[i, t] = own * term, own * by_spread
                by_mean[i, t] = slope if scored[i, t] else 0.0
            for k in range(size):
                t = places[k]
                terms[i, t], by_mean[i, t], by_dispersion[i, t] = out[0][k], out[1][k], out[2][k]
    return terms, by_mean, by_dispersion
