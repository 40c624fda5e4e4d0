"""What WAIC and LOO need of each term's draws, in two passes and with one exponential a value."""

from typing import NamedTuple

import numpy as np

from senbd_bayes.process.cores import in_parts
from senbd_bayes.process.event_terms import FADED, kept_and_lost
from senbd_bayes.process.jit import compiled

_TERMS_A_PART = 256


class TermMoments(NamedTuple):
    """For each term: its log mean likelihood, its variance, and its highest less its lowest value.

    `plain_elpd` is leave-one-out with weights that are not smoothed. It is NaN where they range
    over so many orders of magnitude that it would mean nothing.
    """

    lpd: np.ndarray
    variance: np.ndarray
    spread: np.ndarray
    plain_elpd: np.ndarray


def term_moments(terms: np.ndarray) -> TermMoments:
    """Summarise log-likelihoods on (draw, term)."""
    terms = np.ascontiguousarray(terms, dtype=float)
    draws, count = terms.shape
    sums = np.empty((6, count))
    in_parts(lambda a, b: _fill_sums(terms, a, b, sums), count, _TERMS_A_PART, terms.size)
    low, top, mean, squares, likelihoods, weights = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        top = np.where(np.isnan(mean), np.nan, top)
        spread = top - low
        plain = np.where(spread < FADED, top - np.log(weights / draws), np.nan)
        return TermMoments(top + np.log(likelihoods / draws), squares / (draws - 1), spread, plain)


@compiled
def _fill_sums(terms: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    """Fill some columns of `sums`; likelihoods are relative to the highest, weights inverse."""
    size = stop - start
    low, top, mean = np.full(size, np.inf), np.full(size, -np.inf), np.zeros(size)
    for draw in range(len(terms)):
        row = terms[draw][start:stop]
        for i in range(size):
            low[i] = row[i] if row[i] < low[i] else low[i]
            top[i] = row[i] if row[i] > top[i] else top[i]
            mean[i] += row[i]
    for i in range(size):
        mean[i] /= len(terms)
    squares, likelihoods, weights = np.zeros(size), np.zeros(size), np.zeros(size)
    for draw in range(len(terms)):
        row = terms[draw][start:stop]
        for i in range(size):
            depth, departure = top[i] - row[i], row[i] - mean[i]
            likelihood = kept_and_lost(depth if depth < FADED else FADED)[0]
            squares[i] += departure * departure
            likelihoods[i] += likelihood
            weights[i] += 1 / likelihood
    for k, values in enumerate((low, top, mean, squares, likelihoods, weights)):
        for i in range(size):
            sums[k, start + i] = values[i]
