"""The distribution of one period's count given its mean: log-probability, gradient and draws.

The log-probabilities leave out `log_normaliser`, which depends on the count alone. What remains
has no term of the size of ``lgamma(count)``, so it stays accurate for large counts.
"""

import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from senbd_bayes.backend.jit import compiled, inlined, inner
from senbd_bayes.core.vector_math import log_ratio, use_widest_vectors

POISSON, MOVING_SHAPE, FIXED_SHAPE, BETA_BINOMIAL = range(4)

_MIN_OMEGA = 1e-14
_MIN_MEAN = 1e-100
_SHIFT = 8.0  # lgamma's argument is raised by this, to where Stirling's series is exact


@dataclass(frozen=True)
class Family:
    """What the rest of the package needs to know of a count distribution.

    With a finite `cap`, the recursion runs on shares of a pool, and not on counts.
    """

    name: str
    code: int
    parameter: str | None
    formula: str
    cap: float = math.inf


_FAMILIES = [
    Family("poisson", POISSON, None, "Poisson(mean M_t)"),
    Family(
        "moving_shape",
        MOVING_SHAPE,
        "omega",
        "NegativeBinomial(mean M_t, variance (1 + omega) M_t)",
    ),
    Family(
        "fixed_shape",
        FIXED_SHAPE,
        "inverse_size",
        "NegativeBinomial(mean M_t, variance M_t + M_t^2 / size)",
    ),
    Family(
        "beta_binomial", BETA_BINOMIAL, "rho", "BetaBinomial(N_t, mean p_t, correlation rho)", 1.0
    ),
]
FAMILIES = {family.name: family for family in _FAMILIES}


def stirling_error(inverse: float) -> float:
    """Return ``lgamma(z) - (z - 1/2) log z + z - log(2 pi)/2`` from ``1/z``, for ``z >= 8``."""
    q = inverse * inverse
    series = 1 / 1680 - q * (1 / 1188 - q * (691 / 360360 - q / 156))
    return inverse * (1 / 12 - q * (1 / 360 - q * (1 / 1260 - q * series)))


_stirling_error = inlined(stirling_error)
_SMALL_NORMALISERS = np.array(
    [0.0]
    + [math.lgamma(x + 1) - x * math.log(x) + x for x in range(1, 16)]
    + [0.5 * math.log(2 * math.pi * x) + stirling_error(1 / x) for x in range(16, 1024)]
)


@inlined
def count_normaliser(count: float) -> float:
    """Return `log_normaliser` of one count."""
    if count >= _SMALL_NORMALISERS.size:
        return 0.5 * math.log(2 * math.pi * count) + _stirling_error(1 / count)
    return _SMALL_NORMALISERS[np.uint32(np.int32(count if count > 0 else 0.0))]


@compiled
def _log_normalisers(counts: np.ndarray) -> np.ndarray:
    out = np.empty(counts.size)
    for t in range(counts.size):
        out[t] = count_normaliser(counts[t])
    return out


def log_normaliser(counts: np.ndarray) -> np.ndarray:
    """Return ``lgamma(x + 1) - x log x + x``; zero for a missing count."""
    return _log_normalisers(counts.flatten()).reshape(counts.shape)


@inlined
def _digamma_minus_log(inverse: float) -> float:
    q = inverse * inverse
    series = 1 / 240 - q * (1 / 132 - q * (691 / 32760 - q / 12))
    return -inverse / 2 - q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * series)))


@inlined
def _rising_product(z: float) -> tuple[float, float, float]:
    """Return ``z (z + 1) ... (z + 7)``, its derivative, and the same product without z."""
    t = z * (z + 7)
    low, high = t * (t + 6), (t + 10) * (t + 12)
    slope = (2 * z + 7) * ((2 * t + 6) * high + low * (2 * t + 22))
    return low * high, slope, (z + 7) * (t + 6) * high


@inlined
def _poisson(count: float, mean: float) -> tuple[float, float]:
    mean = _MIN_MEAN if mean < _MIN_MEAN else mean
    per_count = 1 / (count if count > 0 else 1.0)
    residual = count - mean
    return count * log_ratio(mean * per_count, -residual * per_count) + residual, residual / mean


@inlined
def _negative_binomial(count: float, mean: float, omega: float) -> tuple[float, float, float]:
    """Return the log-probability and its derivatives in the mean and in omega."""
    mean = _MIN_MEAN if mean < _MIN_MEAN else mean
    omega = _MIN_OMEGA if omega < _MIN_OMEGA else omega
    per_omega, p = 1 / omega, 1 / (1 + omega)
    shape = mean * per_omega
    low, high = shape + _SHIFT, shape + count + _SHIFT
    # Divisions take most of the time, so three share one.
    some = count if count > 0 else 1.0
    per_all = 1 / (low * high * some)
    per_low, per_high, per_count = per_all * high * some, per_all * low * some, per_all * low * high
    shifted_residual = (count - mean - _SHIFT * omega) * p
    shape_log = log_ratio(high * p * per_low, shifted_residual * per_low)
    count_log = log_ratio(high * p * omega * per_count, -shifted_residual * per_count)
    low_product, low_slope, low_rest = _rising_product(shape)
    high_product, high_slope, _ = _rising_product(shape + count)
    per_high_product = 1 / high_product
    products, per_low_product = low_product * per_high_product, 1 / low_product
    value = (
        (low - 0.5) * shape_log
        + (_SHIFT - 0.5) * log_ratio(1 + omega, omega)
        + count * count_log
        + (_stirling_error(per_high) - _stirling_error(per_low))
        + log_ratio(products, products - 1)
    )
    by_shape = (
        shape_log
        + (_digamma_minus_log(per_high) - _digamma_minus_log(per_low))
        + (low_slope * per_low_product - high_slope * per_high_product)
    )
    residual = count - mean
    by_omega = (residual * p - shape * by_shape) * per_omega
    # Next to Poisson that difference cancels, and its limit is the more accurate.
    per_mean = per_omega * per_low_product * low_rest
    limit = (residual * residual - count) * 0.5 * per_mean
    near_poisson = omega * (count + mean + 1) < 1e-6 * mean
    return value, by_shape * per_omega, limit if near_poisson else by_omega


def _in_period(value: Any, t: int) -> float:
    """Return a number, or its value in a period if it is an array; for compiled code only."""
    raise NotImplementedError


@overload(_in_period, inline="always")
def _by_type(value: Any, t: int) -> Any:
    def of_array(value: Any, t: int) -> Any:
        return value[t]

    def of_number(value: Any, t: int) -> Any:
        return value

    return of_array if hasattr(value, "ndim") else of_number


@inlined
def _store(count: float, t: int, found: Any, terms: np.ndarray, first: Any, second: Any) -> None:
    known = count == count
    terms[t] = found[0] if known else 0.0
    if first is not None:
        first[t] = found[1] if known else 0.0
    if second is not None:
        second[t] = found[2] if known else 0.0


@inner
def fill_log_probabilities(
    family: int,
    counts: np.ndarray,
    means: np.ndarray,
    dispersion: Any,
    terms: np.ndarray,
    by_mean: np.ndarray | None,
    by_dispersion: np.ndarray | None,
) -> None:
    """Write each period's log-probability, and any derivatives; zeros where a count is missing.

    `dispersion` is one number, or one for each period.
    """
    use_widest_vectors()
    if family == POISSON:
        for t in range(counts.size):
            value, slope = _poisson(counts[t], means[t])
            _store(counts[t], t, (value, slope, 0.0), terms, by_mean, by_dispersion)
        return
    if isinstance(dispersion, float) and family == MOVING_SHAPE:
        # All that depends on omega alone leaves the loop. Numba types this branch for an array too.
        omega = _in_period(dispersion, 0)
        for t in range(counts.size):
            found = _negative_binomial(counts[t], means[t], omega)
            _store(counts[t], t, found, terms, by_mean, by_dispersion)
        return
    # A fixed shape is the same distribution with omega = mean / size.
    for t in range(counts.size):
        mean, spread = means[t], _in_period(dispersion, t)
        per_spread, per_mean = (1.0, 0.0) if family == MOVING_SHAPE else (mean, spread)
        value, slope, by_omega = _negative_binomial(counts[t], mean, spread * per_spread)
        found = value, slope + per_mean * by_omega, by_omega * per_spread
        _store(counts[t], t, found, terms, by_mean, by_dispersion)


@inner
def draw_count(family: int, mean: float, dispersion: float, rng: np.random.Generator) -> float:
    """Draw one count, as a Poisson whose rate is gamma-distributed."""
    omega = dispersion * mean if family == FIXED_SHAPE else dispersion
    rate = mean
    if family != POISSON and omega > _MIN_OMEGA and mean > 0:
        rate = omega * rng.standard_gamma(mean / omega)
    if rate < 1e10:
        return float(rng.poisson(rate))
    # The Poisson sampler's acceptance test loses its digits here; the skewness is under 1e-5.
    return np.floor(rate + math.sqrt(rate) * rng.standard_normal() + 0.5)


def conditional_variance(family: int, mean: Any, dispersion: Any, pool: Any) -> np.ndarray:
    """Return the variance of a count given its mean."""
    if family == BETA_BINOMIAL:
        return mean * (1 - mean / np.maximum(pool, 1)) * (1 + (pool - 1) * dispersion)
    return mean * (1 + (dispersion * mean if family == FIXED_SHAPE else dispersion))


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
