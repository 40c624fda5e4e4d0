"""Each count's probability given earlier counts alone, with the paths integrated out.

The paths' state is kept Gaussian. Each period's counts update it by quadrature around the mode,
which also gives their probability.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from senbd_bayes.core.batched import BatchedProcess, with_axes
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.core.recursion import CROSS, OWN

# What each path multiplies, in the order of a mean's parts.
_PARTS = ("drift", "nu_drift")
_NODES = {1: 9, 2: 5}
_MOST_STEPS, _SETTLED, _DIFFERENCE = 30, 0.05, 1e-3


class PathFilter:
    """The paths' levels and slopes for each draw of the other parameters, as the counts arrive.

    It starts from each path's level and slope in `starts`; without them, from its steady state.
    """

    def __init__(
        self,
        latents: Mapping[str, LatentProcess],
        starts: Mapping[str, tuple[np.ndarray, np.ndarray]],
    ) -> None:
        draws, size = len(next(iter(latents.values())).sd), 2 * len(latents)
        self._parts = [_PARTS.index(name) for name in latents]
        self._mean = np.zeros((draws, size, 1))
        self._covariance, self._move, self._shocks = np.zeros((3, draws, size, size))
        for k, (name, latent) in enumerate(latents.items()):
            level, slope, both = 2 * k, 2 * k + 1, slice(2 * k, 2 * k + 2)
            self._move[:, level, level], self._move[:, both, slope] = latent.reversion, 1.0
            reach = np.array([1.0, latent.has_slope])
            self._shocks[:, both, both] = latent.sd[:, None, None] ** 2 * np.outer(reach, reach)
            if name in starts:
                self._mean[:, level, 0], self._mean[:, slope, 0] = starts[name]
            else:
                self._covariance[:, level, level] = latent.sd**2 / (1 - latent.reversion**2)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES[len(latents)])
        grid = np.array(list(itertools.product(range(len(nodes)), repeat=len(latents)))).T
        self._nodes = nodes[grid]
        self._log_weights = (np.log(weights / weights.sum()) + nodes**2 / 2)[grid].sum(axis=0)

    def terms(
        self, process: BatchedProcess, states: np.ndarray, counts: np.ndarray, scored: np.ndarray
    ) -> np.ndarray:
        """Return the terms on (draw, period), and move this filter and the kernel's `states` on.

        `process` has the paths at zero; `counts` and `scored` are on (series, period).
        """
        terms = np.zeros((len(states), counts.shape[1]))
        for t in range(counts.shape[1]):
            now, count = _in_period(process, t), counts[:, t : t + 1]
            self._mean = self._move @ self._mean
            self._covariance = self._move @ self._covariance @ self._move.mT + self._shocks
            if scored[:, t].any():
                period = _Period(now, states, count, scored[:, t : t + 1], self._parts)
                terms[:, t] = self._update(period)
            # A missing count excites by its mean, which takes the paths as they now stand.
            levels = [now.baseline, now.nu]
            for k, part in enumerate(self._parts):
                levels[part] = levels[part] * np.exp(self._mean[:, 2 * k, None])
            now._replace(baseline=levels[0], nu=levels[1]).means(states, count)
        return terms

    def _update(self, period: "_Period") -> np.ndarray:
        """Condition on one period. The levels are ``centre + root @ u``, with u standard normal."""
        centre, eye = self._mean[:, ::2], np.eye(len(self._parts))
        root = np.linalg.cholesky(self._covariance[:, ::2, ::2] + 1e-18 * eye)
        mode = np.zeros_like(centre)
        for _ in range(_MOST_STEPS):
            likelihood_gradient, curvature = period.gradient_and_curvature(centre + root @ mode)
            spread = np.linalg.inv(eye + root.mT @ curvature @ root)
            gradient = root.mT @ likelihood_gradient - mode
            step = spread @ gradient
            mode += step / np.abs(root @ step).max(axis=1, keepdims=True).clip(1)
            if (gradient * step).sum(axis=1).max() < _SETTLED:
                break
        axes = np.linalg.cholesky(spread)
        u = mode + axes @ self._nodes
        logs = period.log_probability(centre + root @ u) - (u**2).sum(axis=1) / 2
        logs += self._log_weights
        top = logs.max(axis=1, keepdims=True)
        weights = np.exp(logs - top)[:, None]
        total = weights.sum(axis=2, keepdims=True)
        mean = (u * weights / total).sum(axis=2, keepdims=True)
        variance = (u - mean) * weights / total @ (u - mean).mT
        gain = np.linalg.solve(root, self._covariance[:, ::2]).mT
        self._mean = self._mean + gain @ mean
        self._covariance = self._covariance + gain @ (variance - eye) @ gain.mT
        return top[:, 0] + np.log(total[:, 0, 0] * axes.diagonal(0, 1, 2).prod(axis=1))


def _in_period(process: BatchedProcess, t: int) -> BatchedProcess:
    def column(table: np.ndarray) -> np.ndarray:
        return with_axes(table[..., min(t, table.shape[-1] - 1), None], table.ndim)

    return process._replace(
        baseline=column(process.baseline),
        nu=column(process.nu),
        dispersion=column(process.dispersion),
        pool=column(process.pool),
    )


def _earlier_levels(process: BatchedProcess, series: int) -> np.ndarray:
    """Return each series' count and its inflow before the first period, on (draw, 2, series)."""
    targets, sources = process.edges
    levels = np.zeros((max(len(process.past), len(process.strengths)), 2, series))
    levels[:, OWN] = process.past[..., 0]
    np.add.at(levels[:, CROSS].T, targets, (process.strengths * levels[:, OWN, sources]).T)
    return levels


class _Period:
    """The likelihood of one period's counts, as a function of levels on (draw, path, point)."""

    def __init__(
        self,
        now: BatchedProcess,
        states: np.ndarray,
        counts: np.ndarray,
        scored: np.ndarray,
        moved: list[int],
    ) -> None:
        self._now, self._counts, self._scored = now, counts, scored
        remembered = (now.weights[:, None] * states).sum(axis=-1, keepdims=True)
        remembered = np.maximum(remembered + _earlier_levels(now, len(counts))[..., None], 0)
        parts = np.broadcast_arrays(now.baseline, now.nu * remembered[:, OWN])
        self._moved = np.stack([parts[k] for k in moved], axis=1)
        self._rest = remembered[:, CROSS] + sum(p for k, p in enumerate(parts) if k not in moved)

    def _parts_and_mean(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = self._moved * np.exp(levels[:, :, None])
        return parts, np.maximum(self._rest + parts.sum(axis=1), 1e-100)

    def _score(self, means: np.ndarray) -> np.ndarray:
        now, points = self._now, means.shape[-1]
        # Just short of a full pool, where any count is still possible.
        means = np.minimum(means, now.family.max_mean * (1 - 1e-9)) * now.pool
        return now.log_likelihood(
            means, self._counts.repeat(points, 1), self._scored.repeat(points, 1)
        )

    def log_probability(self, levels: np.ndarray) -> np.ndarray:
        """Return the log-probability of all the series' counts, on (draw, point)."""
        return self._score(self._parts_and_mean(levels)[1]).sum(axis=1)

    def gradient_and_curvature(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient at one point, and the downward part of the curvature."""
        parts, mean = self._parts_and_mean(levels)
        around = self._score(mean * np.exp([-_DIFFERENCE, 0, _DIFFERENCE]))
        gradient = around @ [[-0.5], [0], [0.5]] / _DIFFERENCE
        bend = (around @ [-1.0, 2.0, -1.0] / _DIFFERENCE**2).clip(0)
        shares = (parts / mean[:, None])[..., 0]
        own = (shares * (1 - shares) @ -gradient).clip(0) * np.eye(shares.shape[1])
        return shares @ gradient, shares * bend[:, None] @ shares.mT + own
