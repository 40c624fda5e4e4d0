"""Gaussian paths: a walk, a smooth curve and a reverting path, as one law.

    level[t] = reversion * level[t-1] + slope[t-1] + shock[t]
    slope[t] = slope[t-1] + shock[t], for a smooth path; the others have none

Only a reverting path has a `reversion` below 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from senbd_bayes.backend.jit import array_type, inner, linked

KINDS = ("walk", "smooth", "reverting")
# The standard deviation of what a smooth path's first slope adds up to over the fitted periods.
_FIRST_TREND = 3.0
# A forecast's path stops here, long after its counts have exploded and before exp overflows.
_FARTHEST = 100.0


class LatentProcess(NamedTuple):
    """How a path moves. `sd` is that of a shock; it and `reversion` are tensors, or draws."""

    kind: str
    sd: Any
    reversion: Any = 1.0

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
        return self.has_slope * _FIRST_TREND / periods

    def state_before(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the level and the slope a period before paths on (draw, period) begin."""
        slope = (path[:, 1] - path[:, 0]) * self.has_slope
        return path[:, 0] - slope, slope

    def last_state(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the level and the slope at the end of paths on (draw, period)."""
        return path[:, -1], (path[:, -1] - path[:, -2]) * self.has_slope

    def ahead(self, path: np.ndarray, horizon: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the periods that follow paths on (draw, period)."""
        level, slope = self.last_state(path)
        levels = rng.standard_normal((horizon, len(path))) * self.sd
        for t, shock in enumerate(levels):
            level = self.reversion * level + slope + shock
            slope = slope + shock * self.has_slope
            levels[t] = level
        return levels.T.clip(-_FARTHEST, _FARTHEST)


_GIVEN, _MADE = array_type(1), types.float64[::1]


@linked(_MADE(types.float64, _GIVEN))
def run_decay(rate: float, steps: np.ndarray) -> np.ndarray:
    """Return ``y[t] = rate * y[t-1] + steps[t]``."""
    out, level = np.empty(steps.size), 0.0
    for t in range(steps.size):
        out[t] = level = rate * level + steps[t]
    return out


@inner
def _condition(
    reversion: float, carried: Any, scales: Any, precision: Any, pull: Any, noise: Any
) -> np.ndarray:
    """Run an information filter backwards and draw forwards; keep what the gradient needs."""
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
        kept[2, t], kept[3, t], kept[4, t], kept[5, t] = 1 / math.sqrt(d), k1, k2, m
        kept[6, t], kept[7, t], kept[8, t] = a, b, p
    level = slope = 0.0
    for t in range(noise.size):
        kept[9, t], kept[10, t], spread = level, slope, kept[2, t]
        level = reversion * level + slope
        gap = kept[5, t] - kept[3, t] * level - kept[4, t] * slope
        shock = spread * (scales[t] * spread * gap + noise[t])
        level, slope = level + scales[t] * shock, slope + carried[t] * scales[t] * shock
        kept[0, t], kept[1, t] = shock, level
    return kept


@linked(types.UniTuple(_MADE, 3)(types.float64, *[_GIVEN] * 5))
def run_conditioned(
    reversion: float, carried: Any, scales: Any, precision: Any, pull: Any, noise: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn standard `noise` into a path, given the factor ``exp(pull y - precision y^2 / 2)``.

    Return its standard shocks, its levels, and each shock's slope in its noise. A shock is
    multiplied by its `scales`, and `carried` of that stays in the slope.
    """
    kept = _condition(reversion, carried, scales, precision, pull, noise)
    return kept[0], kept[1], kept[2]


@linked(types.UniTuple(_MADE, 5)(types.float64, *[_GIVEN] * 8))
def run_conditioned_backward(
    reversion: float,
    carried: Any,
    scales: Any,
    precision: Any,
    pull: Any,
    noise: Any,
    of_shocks: Any,
    of_levels: Any,
    of_spreads: Any,
) -> Any:
    """Return the gradient of a weighted sum of `run_conditioned`, in all inputs but `carried`.

    That in `reversion` is split over the periods. ``by_x`` is the slope in `_condition`'s x.
    """
    kept = _condition(reversion, carried, scales, precision, pull, noise)
    out, later = np.empty((5, noise.size)), np.empty((2, noise.size))
    by_level = by_slope = 0.0
    for t in range(noise.size - 1, -1, -1):
        spread, k1, k2, slope = kept[2, t], kept[3, t], kept[4, t], kept[10, t]
        gap = kept[5, t] - k1 * (reversion * kept[9, t] + slope) - k2 * slope
        by_level += of_levels[t]
        by_step = by_level + carried[t] * by_slope
        by_shock = of_shocks[t] + scales[t] * by_step
        by_gap = by_shock * scales[t] * spread**2
        by_spread = of_spreads[t] + by_shock * (2 * scales[t] * spread * gap + noise[t])
        later[0, t], later[1, t] = by_gap, -0.5 * by_spread * spread**3
        by_level -= by_gap * k1
        out[0, t], out[4, t] = by_level * kept[9, t], by_shock * spread
        out[1, t] = by_step * kept[0, t] + by_shock * spread**2 * gap
        by_level, by_slope = reversion * by_level, by_level + by_slope - by_gap * k2
    by_j11 = by_j12 = by_j22 = by_h1 = by_h2 = 0.0
    for t in range(noise.size):
        k1, k2, m, a, b, p = kept[3, t], kept[4, t], kept[5, t], kept[6, t], kept[7, t], kept[8, t]
        g, variance, per_d, slope = carried[t], scales[t] ** 2, kept[2, t] ** 2, kept[10, t]
        w, by_gap = variance * per_d, later[0, t]
        out[0, t] += 2 * reversion * a * by_j11 + (a + b) * by_j12 + p * by_h1
        by_a = reversion * (reversion * by_j11 + by_j12) + by_j22
        by_b, by_p = reversion * by_j12 + 2 * by_j22, reversion * by_h1 + by_h2
        along = by_p * k1 + by_h2 * k2
        by_w = -(by_a * k1 * k1 + by_b * k1 * k2 + by_j22 * k2 * k2 + m * along)
        by_d, by_m = later[1, t] - by_w * w * per_d, by_gap - w * along
        by_k1 = by_d * variance - by_gap * (reversion * kept[9, t] + slope)
        by_k1 -= w * (2 * by_a * k1 + by_b * k2 + by_p * m)
        by_k2 = by_d * variance * g - by_gap * slope - w * (by_b * k1 + 2 * by_j22 * k2 + by_h2 * m)
        out[1, t] += 2 * scales[t] * (by_w * per_d + by_d * (k1 + g * k2))
        by_j11, by_j12, by_j22 = by_a + by_k1, by_b + g * by_k1 + by_k2, by_j22 + g * by_k2
        by_h1, by_h2 = by_p + by_m, by_h2 + g * by_m
        out[2, t], out[3, t] = by_j11, by_h1
    return out[0], out[1], out[2], out[3], out[4]
