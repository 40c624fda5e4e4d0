"""Beta-binomial counts: one term of the paper's urn, with the default correlation rho.

The recursion runs on shares of the pool, so its mean is the default probability.
"""

import math

import numpy as np

from senbd_bayes.aliases import ArrayModule, Tensor
from senbd_bayes.backend.jit import compiled, inlined, inner
from senbd_bayes.core.arguments import FRACTION
from senbd_bayes.core.families.family import (
    Dispersion,
    Family,
    Feed,
    WithGradient,
    count_normaliser,
)
from senbd_bayes.core.families.negative_binomial import MIN_OMEGA, moving_shape_term, omega_prior

# With a smaller rho a count is binomial to rounding, and 1 / rho might overflow.
_MIN_RHO = 1e-50


def _graph(pt: ArrayModule, count: Tensor, share: Tensor, rho: Tensor, pool: Tensor) -> Tensor:
    full, rest = share >= 1, pool - count
    p = pt.switch(full, 0.5, share)
    total = 1 / pt.switch(rho > 0, rho, 0.5) - 1
    alpha, beta = p * total, (1 - p) * total
    mixed = pt.special.betaln(count + alpha, rest + beta) - pt.special.betaln(alpha, beta)
    terms = pt.switch(rho > 0, mixed, count * pt.log(p) + rest * pt.log1p(-p))
    terms += pt.gammaln(pool + 1) - pt.gammaln(count + 1) - pt.gammaln(rest + 1)
    impossible = (rest < 0) | (full & (rest > 0))
    return pt.switch(impossible, -math.inf, pt.switch(full, 0.0, terms))


@inlined
def _given_sum(
    count: float, pool: float, mean: float, mean_rest: float, omega: float
) -> WithGradient:
    """Keep the digits that the graph's log-gammas lose in a large pool.

    Two negative binomial counts with one omega are beta-binomial given their sum. So the term is
    that of the count, plus that of the rest of the pool, less that of the whole. The gradients are
    in the count's mean and in omega.
    """
    of_count = moving_shape_term(count, mean, omega, 1.0)
    of_rest = moving_shape_term(pool - count, mean_rest, omega, 1.0)
    of_whole = moving_shape_term(pool, pool, omega, 1.0)
    grad_omega = of_count[2] + of_rest[2] - of_whole[2]
    # The last part takes back the floor of omega, so that omega = 0 is binomial.
    value = of_count[0] + of_rest[0] - of_whole[0] - max(MIN_OMEGA - omega, 0.0) * grad_omega
    return value, of_count[1] - of_rest[1], grad_omega


@inlined
def _term(count: float, share: float, rho: float, pool: float) -> WithGradient:
    spare = 1 - rho
    omega = pool * rho / spare
    value, grad_mean, grad_omega = _given_sum(count, pool, pool * share, pool * (1 - share), omega)
    if (count > pool) | (share >= 1):
        return 0.0 if count == pool else -math.inf, 0.0, 0.0
    return value, pool * grad_mean, grad_omega * pool / (spare * spare)


@inlined
def _normaliser(count: float, pool: float) -> float:
    whole, rest = count_normaliser(pool, 1.0), count_normaliser(pool - count, 1.0)
    return -(whole - count_normaliser(count, 1.0) - rest)


@compiled
def urn_terms(counts: np.ndarray, red: np.ndarray, n0: float, N: float, omega: float) -> np.ndarray:
    """Return the log-probabilities of red draws in the paper's parameters, with 0 < red < n0.

    A share or a rho near 1 would have lost the digits of its distance from 1.
    """
    terms, per_ball = np.empty(counts.size), N / n0
    for t in range(counts.size):
        means = red[t] * per_ball, (n0 - red[t]) * per_ball
        terms[t] = _given_sum(counts[t], N, *means, omega * per_ball)[0] - _normaliser(counts[t], N)
    return terms


@inlined
def _feed(count: float, share: float, rho: float, pool: float) -> WithGradient:
    if math.isnan(count):
        return share, 1.0, 0.0
    return max(count, 0.0) / max(pool, 1.0), 0.0, 0.0


def _feed_graph(pt: ArrayModule, count: Tensor, share: Tensor, rho: Tensor, pool: Tensor) -> Tensor:
    return pt.switch(pt.isnan(count), share, pt.maximum(count, 0) / pt.maximum(pool, 1))


@inner
def _draw_log_gamma(shape: float, rng: np.random.Generator) -> float:
    return math.log(rng.standard_gamma(shape + 1)) - rng.standard_exponential() / shape


@inner
def _draw(share: float, rho: float, pool: float, rng: np.random.Generator) -> float:
    if pool == 0 or not 0 < share < 1:
        return pool * share
    odds = rho / (1 - rho)
    if odds > _MIN_RHO:
        # Numba's own beta redraws when both its parts underflow, which biases it at a large rho.
        log_odds = _draw_log_gamma(share / odds, rng) - _draw_log_gamma((1 - share) / odds, rng)
        share = 1 / (1 + math.exp(-log_odds))
    return float(rng.binomial(int(pool), share))


def _variance(mean: np.ndarray, rho: np.ndarray, pool: np.ndarray) -> np.ndarray:
    return mean * (1 - mean / np.maximum(pool, 1)) * (1 + (pool - 1) * rho)


BETA_BINOMIAL = Family(
    name="beta_binomial",
    formula="BetaBinomial(N_t, mean p_t, correlation rho)",
    graph=_graph,
    term=_term,
    draw=_draw,
    variance=_variance,
    # The prior is SE-NBD's for a pool of this size, so that the two posteriors meet too.
    dispersion=Dispersion("rho", FRACTION, omega_prior, lambda mean, pool: pool),
    feed=Feed(_feed, _feed_graph),
    max_mean=1.0,
    normaliser=_normaliser,
)
