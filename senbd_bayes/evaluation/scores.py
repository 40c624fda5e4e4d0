"""Proper scores of a simulated prediction of one count; lower is better for each."""

import numpy as np

from senbd_bayes.process.distributions import conditional_variance
from senbd_bayes.process.kernels import EXPONENTIAL
from senbd_bayes.process.layout import Structure, make_table
from senbd_bayes.process.likelihood import Filter


def log_score(observed: float, family: int, means: np.ndarray, dispersions: np.ndarray) -> float:
    """Return minus the log probability under the mixture of the paths' conditional distributions.

    Unlike a share of simulated counts, this stays finite for an outcome that no path reached.
    """
    vectors = np.zeros((means.size, 4))
    vectors[:, 0], vectors[:, 3] = means, dispersions
    running = Filter.start(Structure(family, EXPONENTIAL), vectors, 1)
    terms = running.log_likelihood(make_table(np.array([[observed]])))
    return float(np.log(means.size) - np.logaddexp.reduce(terms.ravel()))


def ranked_probability_score(observed: float, counts: np.ndarray) -> float:
    """Return the sum over k of ``(F(k) - [observed <= k]) ** 2`` for the counts' distribution."""
    ordered = np.sort(counts)
    levels = (np.arange(ordered.size) + 0.5) / ordered.size
    return float(2 * np.mean((ordered - observed) * ((ordered > observed) - levels)))


def dawid_sebastiani(
    observed: float, family: int, means: np.ndarray, dispersions: np.ndarray
) -> float:
    """Return the squared standardised error plus the logarithm of the predictive variance."""
    variance = means.var() + conditional_variance(family, means, dispersions).mean()
    return float((observed - means.mean()) ** 2 / variance + np.log(variance))


def pit_histogram(lower: np.ndarray, upper: np.ndarray, bins: int = 10) -> np.ndarray:
    """Return the density of the non-randomised PIT for counts (Czado, Gneiting and Held, 2009).

    Each count spreads its weight evenly from `lower`, ``F(x - 1)``, to `upper`, ``F(x)``.
    """
    edges = np.linspace(0, 1, bins + 1)[:, None]
    below = np.clip((edges - lower) / np.maximum(upper - lower, 1e-12), 0, 1).mean(axis=1)
    below[-1] = 1.0  # A count above every path has both ends at 1.
    return bins * np.diff(below)
