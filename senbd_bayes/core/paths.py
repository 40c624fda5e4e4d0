"""Latent Gaussian paths, which let the logarithm of a baseline or of nu drift.

A walk, a smooth curve and a reverting path are one process:

    level[t] = reversion * level[t-1] + slope[t-1] + shock[t]
    slope[t] = slope[t-1] + shock[t], for a smooth path; the others have none

Only a reverting path has a `reversion` below 1.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from senbd_bayes.aliases import Tensor, TensorLike
from senbd_bayes.backend.jit import array_type, inner, linked

KINDS = ("walk", "smooth", "reverting")
# The standard deviation of what a smooth path's first slope adds up to over the fitted periods.
_FIRST_TREND = 3.0
# A forecast's path stops here, long after its counts have exploded and before exp overflows.
_FARTHEST = 100.0
# The rows that `_condition` keeps, and those of the gradient.
_SHOCK, _LEVEL, _SPREAD, _K1, _K2, _M, _A, _B, _P, _LAST_LEVEL, _LAST_SLOPE = range(11)
_IN_REVERSION, _IN_SCALES, _IN_PRECISION, _IN_PULL, _IN_NOISE = range(5)
_GIVEN, _MADE = array_type(1), types.float64[::1]


class LatentProcess(NamedTuple):
    """How a path moves. `sd` is that of a shock; it and `reversion` are tensors, or draws."""

    kind: str
    sd: Tensor
    reversion: TensorLike = 1.0

    @property
    def centred(self) -> bool:
        """Whether the path has no level of its own, so that its fitted mean is set to zero."""
        return self.kind != "reverting"

    @property
    def has_slope(self) -> bool:
        """Whether a shock goes on adding to every later step."""
        return self.kind == "smooth"

    def first_slope(self, periods: int) -> float:
        """Return the standard deviation of the first slope."""
        return _FIRST_TREND / periods if self.has_slope else 0.0

    def state_before(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the level and the slope a period before paths on (draw, period) begin."""
        slope = path[:, 1] - path[:, 0] if self.has_slope else np.zeros(len(path))
        return path[:, 0] - slope, slope

    def last_state(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the level and the slope at the end of paths on (draw, period)."""
        slope = path[:, -1] - path[:, -2] if self.has_slope else np.zeros(len(path))
        return path[:, -1], slope

    def ahead(self, path: np.ndarray, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the periods that follow paths on (draw, period)."""
        level, slope = self.last_state(path)
        levels = rng.standard_normal((horizon, len(path))) * self.sd
        for t, shock in enumerate(levels):
            level = self.reversion * level + slope + shock
            if self.has_slope:
                slope = slope + shock
            levels[t] = level
        return levels.T.clip(-_FARTHEST, _FARTHEST)


# ---- The loops of `distributions/paths.py`


@linked(_MADE(types.float64, _GIVEN))
def run_decay(rate: float, steps: np.ndarray) -> np.ndarray:
    """Return ``y[t] = rate * y[t-1] + steps[t]``."""
    out, level = np.empty(steps.size), 0.0
    for t in range(steps.size):
        out[t] = level = rate * level + steps[t]
    return out


@inner
def _condition(
    reversion: float,
    carried: np.ndarray,
    scales: np.ndarray,
    precision: np.ndarray,
    pull: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Run an information filter backwards and draw forwards; keep what the gradient needs.

    What the periods from t on say of the state (level, slope) is a factor ``exp(h'x - x'Jx / 2)``.
    A shock moves the state along (1, carried). With k = J (1, carried), m = h'(1, carried) and the
    shock's variance v, integrating it out leaves::

        J - w k k'  =  [[a, b], [b, c]],    h - w k m  =  (p, q),    w = v / (1 + v k'(1, carried))
    """
    kept = np.empty((11, noise.size))
    j11 = j12 = j22 = h1 = h2 = 0.0
    for t in range(noise.size - 1, -1, -1):
        j11, h1, g, variance = j11 + precision[t], h1 + pull[t], carried[t], scales[t] ** 2
        k1, k2, m = j11 + g * j12, j12 + g * j22, h1 + g * h2
        d = 1 + variance * (k1 + g * k2)
        w = variance / d
        a, b, c = j11 - w * k1 * k1, j12 - w * k1 * k2, j22 - w * k2 * k2
        p, q = h1 - w * k1 * m, h2 - w * k2 * m
        j11, j12, j22 = reversion**2 * a, reversion * (a + b), a + 2 * b + c
        h1, h2 = reversion * p, p + q
        kept[_SPREAD, t], kept[_K1, t], kept[_K2, t], kept[_M, t] = 1 / math.sqrt(d), k1, k2, m
        kept[_A, t], kept[_B, t], kept[_P, t] = a, b, p
    level = slope = 0.0
    for t in range(noise.size):
        kept[_LAST_LEVEL, t], kept[_LAST_SLOPE, t], spread = level, slope, kept[_SPREAD, t]
        level = reversion * level + slope
        gap = kept[_M, t] - kept[_K1, t] * level - kept[_K2, t] * slope
        shock = spread * (scales[t] * spread * gap + noise[t])
        level, slope = level + scales[t] * shock, slope + carried[t] * scales[t] * shock
        kept[_SHOCK, t], kept[_LEVEL, t] = shock, level
    return kept


@linked(types.UniTuple(_MADE, 3)(types.float64, *[_GIVEN] * 5))
def run_conditioned(
    reversion: float,
    carried: np.ndarray,
    scales: np.ndarray,
    precision: np.ndarray,
    pull: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn standard `noise` into a path, given the factor ``exp(pull y - precision y^2 / 2)``.

    Return its standard shocks, its levels, and each shock's derivative in its noise. A shock
    is multiplied by its `scales`, and `carried` of that stays in the slope.
    """
    kept = _condition(reversion, carried, scales, precision, pull, noise)
    return kept[_SHOCK], kept[_LEVEL], kept[_SPREAD]


@linked(types.UniTuple(_MADE, 5)(types.float64, *[_GIVEN] * 8))
def run_conditioned_backward(
    reversion: float,
    carried: np.ndarray,
    scales: np.ndarray,
    precision: np.ndarray,
    pull: np.ndarray,
    noise: np.ndarray,
    grad_shocks: np.ndarray,
    grad_levels: np.ndarray,
    grad_spreads: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Return the gradient of a weighted sum of `run_conditioned`, in all inputs but `carried`.

    That in `reversion` is split over the periods. ``grad_x`` is that in `_condition`'s x.
    """
    kept = _condition(reversion, carried, scales, precision, pull, noise)
    out, later = np.empty((5, noise.size)), np.empty((2, noise.size))
    grad_level = grad_slope = 0.0
    for t in range(noise.size - 1, -1, -1):
        spread, k1, k2, slope = kept[_SPREAD, t], kept[_K1, t], kept[_K2, t], kept[_LAST_SLOPE, t]
        gap = kept[_M, t] - k1 * (reversion * kept[_LAST_LEVEL, t] + slope) - k2 * slope
        grad_level += grad_levels[t]
        grad_step = grad_level + carried[t] * grad_slope
        grad_shock = grad_shocks[t] + scales[t] * grad_step
        grad_gap = grad_shock * scales[t] * spread**2
        grad_spread = grad_spreads[t] + grad_shock * (2 * scales[t] * spread * gap + noise[t])
        later[0, t], later[1, t] = grad_gap, -0.5 * grad_spread * spread**3
        grad_level -= grad_gap * k1
        out[_IN_REVERSION, t] = grad_level * kept[_LAST_LEVEL, t]
        out[_IN_NOISE, t] = grad_shock * spread
        out[_IN_SCALES, t] = grad_step * kept[_SHOCK, t] + grad_shock * spread**2 * gap
        grad_level, grad_slope = reversion * grad_level, grad_level + grad_slope - grad_gap * k2
    grad_j11 = grad_j12 = grad_j22 = grad_h1 = grad_h2 = 0.0
    for t in range(noise.size):
        k1, k2, m = kept[_K1, t], kept[_K2, t], kept[_M, t]
        a, b, p = kept[_A, t], kept[_B, t], kept[_P, t]
        g, variance = carried[t], scales[t] ** 2
        per_d, slope = kept[_SPREAD, t] ** 2, kept[_LAST_SLOPE, t]
        w, grad_gap = variance * per_d, later[0, t]
        out[_IN_REVERSION, t] += 2 * reversion * a * grad_j11 + (a + b) * grad_j12 + p * grad_h1
        grad_a = reversion * (reversion * grad_j11 + grad_j12) + grad_j22
        grad_b, grad_p = reversion * grad_j12 + 2 * grad_j22, reversion * grad_h1 + grad_h2
        along = grad_p * k1 + grad_h2 * k2
        grad_w = -(grad_a * k1 * k1 + grad_b * k1 * k2 + grad_j22 * k2 * k2 + m * along)
        grad_d, grad_m = later[1, t] - grad_w * w * per_d, grad_gap - w * along
        grad_k1 = grad_d * variance - grad_gap * (reversion * kept[_LAST_LEVEL, t] + slope)
        grad_k1 -= w * (2 * grad_a * k1 + grad_b * k2 + grad_p * m)
        grad_k2 = (
            grad_d * variance * g
            - grad_gap * slope
            - w * (grad_b * k1 + 2 * grad_j22 * k2 + grad_h2 * m)
        )
        out[_IN_SCALES, t] += 2 * scales[t] * (grad_w * per_d + grad_d * (k1 + g * k2))
        grad_j11 = grad_a + grad_k1
        grad_j12 = grad_b + g * grad_k1 + grad_k2
        grad_j22 += g * grad_k2
        grad_h1, grad_h2 = grad_p + grad_m, grad_h2 + g * grad_m
        out[_IN_PRECISION, t], out[_IN_PULL, t] = grad_j11, grad_h1
    return out[0], out[1], out[2], out[3], out[4]
