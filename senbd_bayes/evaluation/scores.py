"""Proper scores of a simulated prediction of one count; lower is better for each."""

import numpy as np

from senbd_bayes.process.dynamics import Dynamics


def log_scores(dynamics: Dynamics, means: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return minus the log probability under the mixture of the paths' conditional distributions.

    `means` is on (path, series, period). Unlike a share of simulated counts, this stays finite for
    an outcome that no path reached.
    """
    terms = dynamics.score(means.copy(), observed, ~np.isnan(observed))
    return np.log(len(means)) - np.logaddexp.reduce(terms, axis=0)


def ranked_probability_score(observed: float, counts: np.ndarray) -> float:
    """Return the sum over k of ``(F(k) - [observed <= k]) ** 2`` for the counts' distribution."""
    ordered = np.sort(counts)
    levels = (np.arange(ordered.size) + 0.5) / ordered.size
    return float(2 * np.mean((ordered - observed) * ((ordered > observed) - levels)))


def dawid_sebastiani(dynamics: Dynamics, means: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the squared standardised error plus the logarithm of the predictive variance."""
    variance = means.var(axis=0) + dynamics.variances(means).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # A count may be certain.
        return (observed - means.mean(axis=0)) ** 2 / variance + np.log(variance)


def pit_histogram(lower: np.ndarray, upper: np.ndarray, bins: int = 10) -> np.ndarray:
    """Return the density of the non-randomised PIT for counts (Czado, Gneiting and Held, 2009).

    Each count spreads its weight evenly from `lower`, ``F(x - 1)``, to `upper`, ``F(x)``.
    """
    edges = np.linspace(0, 1, bins + 1)[:, None]
    below = np.clip((edges - lower) / np.maximum(upper - lower, 1e-12), 0, 1).mean(axis=1)
    below[-1] = 1.0  # A count above every path has both ends at 1.
    return bins * np.diff(below)
