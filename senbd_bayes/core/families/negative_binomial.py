"""Negative binomial counts: SE-NBD's, whose shape moves with the mean, and NB-INGARCH's.

    moving shape:  variance = (1 + omega) M,           shape = M / omega
    fixed shape:   variance = M + inverse_size M^2,    shape = 1 / inverse_size

The second is the first with ``omega = inverse_size * M``. In this file *shape* is the negative
binomial's; elsewhere it is the kernel's parameter.
"""

import numpy as np

from senbd_bayes.aliases import ArrayModule, Json, Tensor
from senbd_bayes.backend.jit import inlined, inner
from senbd_bayes.core.arguments import NOT_NEGATIVE
from senbd_bayes.core.families.family import (
    MIN_MEAN,
    Dispersion,
    Family,
    WithGradient,
    count_normaliser,
    stirling_error,
)
from senbd_bayes.core.families.poisson import POISSON, draw_poisson
from senbd_bayes.core.vector_math import log_ratio

# A smaller omega is taken as this, so that the shape is finite.
MIN_OMEGA = 1e-14
# The argument of lgamma is raised by this, to where Stirling's series is exact.
_SHIFT = 8.0


def _moving_graph(
    pt: ArrayModule, count: Tensor, mean: Tensor, omega: Tensor, pool: Tensor
) -> Tensor:
    is_poisson = omega <= 0
    omega = pt.switch(is_poisson, 1.0, omega)
    shape = pt.maximum(mean, MIN_MEAN) / omega
    negative_binomial = (
        pt.gammaln(count + shape)
        - pt.gammaln(shape)
        - pt.gammaln(count + 1)
        + count * pt.log(omega)
        - (count + shape) * pt.log1p(omega)
    )
    return pt.switch(is_poisson, POISSON.graph(pt, count, mean, omega, pool), negative_binomial)


@inlined
def _digamma_minus_log(inverse: float) -> float:
    """Return ``digamma(z) - log(z)`` from ``1/z``, for ``z >= 8``."""
    q = inverse * inverse
    series = 1 / 240 - q * (1 / 132 - q * (691 / 32760 - q / 12))
    return -inverse / 2 - q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * series)))


@inlined
def _rising_product(z: float) -> tuple[float, float, float]:
    """Return ``z (z + 1) ... (z + 7)``, its derivative, and the same product without z."""
    t = z * (z + 7)
    low, high = t * (t + 6), (t + 10) * (t + 12)
    derivative = (2 * z + 7) * ((2 * t + 6) * high + low * (2 * t + 22))
    return low * high, derivative, (z + 7) * (t + 6) * high


@inlined
def moving_shape_term(count: float, mean: float, omega: float, pool: float) -> WithGradient:
    """Return the log-probability less the normaliser, and its gradients in the mean and omega.

    Each lgamma is Stirling's series at a shifted argument, less the log of a rising product. The
    large parts cancel on paper, and what remains has no branch, so that it is vectorised.
    """
    mean = MIN_MEAN if mean < MIN_MEAN else mean
    omega = MIN_OMEGA if omega < MIN_OMEGA else omega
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
    low_product, low_derivative, low_rest = _rising_product(shape)
    high_product, high_derivative, _ = _rising_product(shape + count)
    per_high_product = 1 / high_product
    products, per_low_product = low_product * per_high_product, 1 / low_product
    value = (
        (low - 0.5) * shape_log
        + (_SHIFT - 0.5) * log_ratio(1 + omega, omega)
        + count * count_log
        + (stirling_error(per_high) - stirling_error(per_low))
        + log_ratio(products, products - 1)
    )
    grad_shape = (
        shape_log
        + (_digamma_minus_log(per_high) - _digamma_minus_log(per_low))
        + (low_derivative * per_low_product - high_derivative * per_high_product)
    )
    residual = count - mean
    grad_omega = (residual * p - shape * grad_shape) * per_omega
    # Next to Poisson that difference cancels, and its limit is the more accurate.
    per_mean = per_omega * per_low_product * low_rest
    limit = (residual * residual - count) * 0.5 * per_mean
    near_poisson = omega * (count + mean + 1) < 1e-6 * mean
    return value, grad_shape * per_omega, limit if near_poisson else grad_omega


@inner
def _moving_draw(mean: float, omega: float, pool: float, rng: np.random.Generator) -> float:
    """Draw a Poisson count whose rate is gamma-distributed."""
    rate = mean
    if omega > MIN_OMEGA and mean > 0:
        rate = omega * rng.standard_gamma(mean / omega)
    return draw_poisson(rate, 0.0, pool, rng)


def omega_prior(mean: np.ndarray, pool: float) -> Json:
    """Return a half-Cauchy, which spans any scale and lets the mode lie at no overdispersion."""
    scale = np.sqrt(np.maximum(mean, 1)) / pool
    return {"dist": "HalfCauchy", "kwargs": {"beta": scale.tolist()}}


MOVING_SHAPE = Family(
    name="moving_shape",
    formula="NegativeBinomial(mean M_t, variance (1 + omega) M_t)",
    graph=_moving_graph,
    term=moving_shape_term,
    draw=_moving_draw,
    variance=lambda mean, omega, pool: mean * (1 + omega),
    dispersion=Dispersion("omega", NOT_NEGATIVE, omega_prior, lambda mean, pool: 1.0, guess=1.0),
    normaliser=count_normaliser,
    zero_is_linear=True,
)


def _fixed_graph(
    pt: ArrayModule, count: Tensor, mean: Tensor, inverse_size: Tensor, pool: Tensor
) -> Tensor:
    return _moving_graph(pt, count, mean, inverse_size * pt.maximum(mean, MIN_MEAN), pool)


@inlined
def _fixed_term(count: float, mean: float, inverse_size: float, pool: float) -> WithGradient:
    value, grad_mean, grad_omega = moving_shape_term(count, mean, inverse_size * mean, pool)
    return value, grad_mean + inverse_size * grad_omega, grad_omega * mean


@inner
def _fixed_draw(mean: float, inverse_size: float, pool: float, rng: np.random.Generator) -> float:
    return _moving_draw(mean, inverse_size * mean, pool, rng)


def _inverse_size_prior(mean: np.ndarray, pool: float) -> Json:
    return {"dist": "HalfCauchy", "kwargs": {"beta": 0.5}}


FIXED_SHAPE = Family(
    name="fixed_shape",
    formula="NegativeBinomial(mean M_t, variance M_t + M_t^2 / size)",
    graph=_fixed_graph,
    term=_fixed_term,
    draw=_fixed_draw,
    variance=lambda mean, inverse_size, pool: mean * (1 + inverse_size * mean),
    dispersion=Dispersion(
        "inverse_size", NOT_NEGATIVE, _inverse_size_prior, lambda mean, pool: mean
    ),
    normaliser=count_normaliser,
)
