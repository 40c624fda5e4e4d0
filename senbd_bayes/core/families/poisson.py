"""Poisson counts, which make the discrete Hawkes process."""

import math

import numpy as np

from senbd_bayes.aliases import ArrayModule, Tensor
from senbd_bayes.backend.jit import inlined, inner
from senbd_bayes.core.families.family import MIN_MEAN, Family, WithGradient, count_normaliser
from senbd_bayes.core.vector_math import log_ratio


def _graph(
    pt: ArrayModule, count: Tensor, mean: Tensor, dispersion: Tensor, pool: Tensor
) -> Tensor:
    mean = pt.maximum(mean, MIN_MEAN)
    return count * pt.log(mean) - mean - pt.gammaln(count + 1)


@inlined
def _term(count: float, mean: float, dispersion: float, pool: float) -> WithGradient:
    """Return the log-probability but for `count_normaliser`, and its gradients."""
    mean = MIN_MEAN if mean < MIN_MEAN else mean
    per_count = 1 / (count if count > 0 else 1.0)
    residual = count - mean
    value = count * log_ratio(mean * per_count, -residual * per_count) + residual
    return value, residual / mean, 0.0


@inner
def draw_poisson(mean: float, dispersion: float, pool: float, rng: np.random.Generator) -> float:
    """Draw one count."""
    if mean < 1e10:
        return float(rng.poisson(mean))
    # The Poisson sampler's acceptance test loses its digits here; the skewness is under 1e-5.
    return np.floor(mean + math.sqrt(mean) * rng.standard_normal() + 0.5)


def _variance(mean: np.ndarray, dispersion: np.ndarray, pool: np.ndarray) -> np.ndarray:
    return mean.copy()


POISSON = Family(
    name="poisson",
    formula="Poisson(mean M_t)",
    graph=_graph,
    term=_term,
    draw=draw_poisson,
    variance=_variance,
    normaliser=count_normaliser,
    zero_is_linear=True,
)
