"""The urn's default probability and default correlation when the past is not known."""

import numpy as np

from senbd_bayes.process.kernels.kernel import Memory

_FREQUENCIES = 256


def long_run_defaults(
    p0: np.ndarray, nu: np.ndarray, rho: np.ndarray, memory: Memory, pool: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probability and the correlation for each draw, in a pool of constant size.

    Below ``p0 + nu = 1`` the cap on the probability never binds, and the process is linear. From
    there on the whole pool ends up defaulting together in every period, and both are given as 1.
    """
    settles = p0 + nu < 1
    nu = np.where(settles, nu, 0.0)
    # The variance of p_t, as a multiple of the mean of p_t (1 - p_t).
    swings = _echo(nu, memory) * (rho + (1 - rho) / pool)
    correlation = rho + (1 - rho) * swings / (1 + swings)
    return np.where(settles, p0 / (1 - nu), 1.0), np.where(settles, correlation, 1.0)


def _echo(nu: np.ndarray, memory: Memory) -> np.ndarray:
    """Return the sum of the squares of a surprise's effects on all later means, by Parseval."""
    shares, rates = memory
    lags, total = shares.shape[-1] - rates.shape[-1], np.zeros(np.shape(nu))
    # The frequency t - sin t crowds the points near zero, where a long memory has its peak.
    for t in (np.arange(_FREQUENCIES) + 0.5) * np.pi / _FREQUENCIES:
        z = np.exp(-1j * (t - np.sin(t)))
        explicit = (shares[..., :lags] * z ** np.arange(lags)).sum(axis=-1)
        gain = nu * z * (explicit + (shares[..., lags:] / (1 - rates * z)).sum(axis=-1))
        total += abs(gain / (1 - gain)) ** 2 * (1 - np.cos(t))
    return total / _FREQUENCIES
