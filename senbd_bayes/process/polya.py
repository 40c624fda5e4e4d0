"""One term of a Pólya urn: the beta-binomial law, kept accurate for very large urns."""

import math
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from senbd_bayes.process.distributions import stirling_error
from senbd_bayes.process.jit import inner

type Floats = NDArray[np.float64]

# With omega / n0 below this, a term is binomial to rounding, and n0 / omega might overflow.
_NEGLIGIBLE = 1e-50


@inner
def draw_term(red: float, n0: float, N: int, omega: float, rng: np.random.Generator) -> int:
    """Draw how many of N balls are red, from an urn of n0 that starts with 0 < red < n0."""
    if omega <= _NEGLIGIBLE * n0:
        return rng.binomial(N, red / n0)
    # Numba's own beta redraws when both its parts underflow, which biases it at large omega.
    log_odds = _draw_log_gamma(red / omega, rng) - _draw_log_gamma((n0 - red) / omega, rng)
    return rng.binomial(N, 1 / (1 + math.exp(-log_odds)))


@inner
def _draw_log_gamma(shape: float, rng: np.random.Generator) -> float:
    return math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


def term_log_probability(drawn: Floats, red: Floats, n0: float, N: Any, omega: Any) -> Floats:
    """Return log P(`drawn` of N balls are red), for an urn of n0 that starts with 0 < red < n0.

    The usual sum of log-gammas loses six digits or more at N = 1e9. Here each is split into
    k log k - k and a small remainder. The large parts cancel on paper, leaving
    deviances from the share of red in the urn after the term.
    """
    white, draws = n0 - red, np.asarray(N, dtype=float)
    balls_after = n0 + N * omega
    surprise = (drawn * white - (N - drawn) * red) / balls_after
    red_after = (red + drawn * omega) / balls_after
    white_after = (white + (N - drawn) * omega) / balls_after
    binomial = (
        _remainder(draws)
        - _remainder(drawn)
        - _remainder(N - drawn)
        - _deviance(drawn, N * red_after, surprise)
        - _deviance(N - drawn, N * white_after, -surprise)
    )
    correlated = omega > _NEGLIGIBLE * n0
    omega = np.where(correlated, omega, 1.0)
    alpha, beta, total = red / omega, white / omega, n0 / omega
    correction = (
        _rising_remainder(alpha, drawn)
        + _rising_remainder(beta, N - drawn)
        - _rising_remainder(total, draws)
        - _deviance(alpha, total * red_after, -surprise)
        - _deviance(beta, total * white_after, surprise)
    )
    return binomial + np.where(correlated, correction, 0.0)


def share_log_probability(counts: Floats, pool: Floats, share: Floats, rho: Floats) -> Floats:
    """Return the beta-binomial's log-probability from its mean share and its correlation."""
    certain = (share <= 0) | (share >= 1) | (pool == 0)
    possible = (counts >= 0) & (counts <= pool)
    drawn, N = np.where(possible, counts, 0), np.maximum(pool, 1)
    terms = term_log_probability(drawn, np.where(certain, 0.5, share), 1.0, N, rho / (1 - rho))
    terms = np.where(certain, np.where(counts == share * pool, 0.0, -np.inf), terms)
    return np.where(possible, terms, -np.inf)


def _deviance(value: Floats, mean: Floats, difference: Floats) -> Floats:
    """Return value log(value / mean) - difference, given difference = value - mean unrounded."""
    from scipy.special import xlog1py, xlogy

    near = np.abs(difference) < mean / 2
    return (
        np.where(near, xlog1py(value, difference / mean), xlogy(value, value / mean)) - difference
    )


def _remainder(k: Floats) -> Floats:
    """Return log Γ(k + 1) - (k log k - k) for real k, by Stirling's series where k is large."""
    from scipy.special import gammaln, xlogy

    large = np.maximum(k, 16)
    series = np.log(2 * np.pi * large) / 2 + stirling_error(cast(Any, 1 / large))
    return np.where(k < 16, gammaln(k + 1) - xlogy(k, k) + k, series)


def _rising_remainder(start: Floats, steps: Floats) -> Floats:
    """Return what the remainders contribute to log Γ(start + steps) - log Γ(start)."""
    return _remainder(start + steps) - _remainder(start) - np.log1p(steps / start)
