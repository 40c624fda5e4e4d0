"""A process's inputs for many draws at once, and the means and likelihood that they imply."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from senbd_bayes.process.cores import available_cores
from senbd_bayes.process.distributions import (
    MOVING_SHAPE,
    Family,
    conditional_variance,
    fill_log_probabilities,
    log_normaliser,
)
from senbd_bayes.process.jit import compiled, inlined
from senbd_bayes.process.kernels.kernel import Kernel
from senbd_bayes.process.polya import share_log_probability
from senbd_bayes.process.recursion import CROSS, OWN, fill_row, run_forward
from senbd_bayes.process.scoring import is_impossible

NO_EDGES = np.zeros((2, 0), dtype=np.int64)
# Less work than this is done before a second thread has started.
_WORTH_THREADS = 200_000


class Drivers(NamedTuple):
    """The inputs of the self-exciting block, as arrays or as symbolic tensors.

    `baseline`, `nu`, `dispersion` and `pool` broadcast against (series, period), and the kernel's
    `shape` against (series,). `edges` has a row of targets and one of sources, each with one of
    `strengths`. `past`, on (series, 1), is every count before the first; with a pool, its share.
    Arrays may have a leading axis for draws.
    """

    baseline: Any
    nu: Any
    shape: Any
    dispersion: Any = 0.0
    edges: Any = NO_EDGES
    strengths: Any = np.zeros(0)
    pool: Any = 1.0
    past: Any = 0.0


def with_axes(value: Any, ndim: int) -> np.ndarray:
    """Return floats with leading axes added, in the one layout that the loops are compiled for."""
    value = np.require(value, float, ["C_CONTIGUOUS", "WRITEABLE"])
    return value.reshape((1,) * (ndim - value.ndim) + value.shape)


@inlined
def row_of(draws: np.ndarray, draw: int) -> int:
    """Return the position of a draw in an array that may have one for all."""
    return min(draw, len(draws) - 1)


@compiled
def _fill_means(
    counts: np.ndarray, arrays: Any, cap: float, states: np.ndarray, out: np.ndarray, rows: Any
) -> None:
    baseline, nu, shares, rates, edges, strengths, past = arrays
    for d in range(*rows):
        means, _, _ = run_forward(
            counts,
            baseline[row_of(baseline, d)],
            nu[row_of(nu, d)],
            shares[row_of(shares, d)],
            rates[row_of(rates, d)],
            edges,
            strengths[row_of(strengths, d)],
            past[row_of(past, d)],
            cap,
            states[d],
        )
        for i in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[d, i, t] = means[i, t]


@compiled
def _score_means(
    family: int, counts: np.ndarray, normalisers: np.ndarray, spread: Any, out: Any, rows: Any
) -> None:
    """Replace each mean by its count's term, without the slopes."""
    dispersion, terms = np.empty(counts.shape[1]), np.empty(counts.shape[1])
    for d in range(*rows):
        for i in range(len(counts)):
            count, mean = counts[i], out[d, i]
            fill_row(spread[row_of(spread, d)], i, dispersion)
            if family == MOVING_SHAPE and spread.shape[2] == 1:
                fill_log_probabilities(family, count, mean, dispersion[0], terms, None, None)
            else:
                fill_log_probabilities(family, count, mean, dispersion, terms, None, None)
            for t in range(terms.size):
                impossible = is_impossible(count[t], mean[t])
                mean[t] = -math.inf if impossible else terms[t] - normalisers[i, t]


def _over_draws(loop: Callable[..., None], *arguments: Any, draws: int, cells: int) -> None:
    """Run a loop on each core's share of the draws."""
    threads = min(available_cores(), draws) if draws * cells > _WORTH_THREADS else 1
    ends = [draws * k // threads for k in range(threads + 1)]
    if threads == 1:
        return loop(*arguments, (0, draws))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda rows: loop(*arguments, rows), pairwise(ends)))


class Dynamics(NamedTuple):
    """`Drivers` over a stretch of periods, on (draw, series, period), with the kernel as `Memory`.

    An axis of length 1 stands for all. A history, on (draw, 2, series, state), carries the
    recursion's states from one stretch to the next, so that a long series is never held for all
    draws at once.
    """

    family: Family
    baseline: np.ndarray
    nu: np.ndarray
    shares: np.ndarray
    rates: np.ndarray
    edges: np.ndarray
    strengths: np.ndarray
    past: np.ndarray
    dispersion: np.ndarray
    pool: np.ndarray

    @classmethod
    def of(cls, family: Family, kernel: Kernel, drivers: Drivers, length: int) -> "Dynamics":
        """Lay out the drivers of a process that will run for at most `length` periods."""
        shares, rates = kernel.memory(np.asarray(drivers.shape, dtype=float), length, np)
        return cls(
            family,
            with_axes(drivers.baseline, 3),
            with_axes(drivers.nu, 3),
            with_axes(shares, 3),
            with_axes(rates, 3),
            np.array(drivers.edges, dtype=np.int64, order="C"),
            with_axes(drivers.strengths, 2),
            with_axes(drivers.past, 3),
            with_axes(drivers.dispersion, 3),
            with_axes(drivers.pool, 2),
        )

    @property
    def recursion_arrays(self) -> tuple[np.ndarray, ...]:
        """The arrays of `recursion.Inputs`, in its order."""
        kernel = self.shares, self.rates
        return self.baseline, self.nu, *kernel, self.edges, self.strengths, self.past

    def empty_history(self, draws: int, series: int) -> np.ndarray:
        """Return the history before the first period, which is empty whatever `past` is."""
        return np.zeros((draws, 2, series, self.shares.shape[-1]))

    def past_levels(self, series: int) -> np.ndarray:
        """Return each series' earlier count and its earlier inflow, on (draw, 2, series)."""
        targets, sources = self.edges
        levels = np.zeros((max(len(self.past), len(self.strengths)), 2, series))
        levels[:, OWN] = self.past[..., 0]
        np.add.at(levels[:, CROSS].T, targets, (self.strengths * levels[:, OWN, sources]).T)
        return levels

    def means(self, history: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the conditional means of counts on (series, period), and move `history` on."""
        run_forward.load()
        out, fed = np.empty((len(history), *counts.shape)), counts / np.maximum(self.pool, 1)
        arguments = with_axes(fed, 2), self.recursion_arrays, self.family.cap, history, out
        _over_draws(_fill_means, *arguments, draws=len(out), cells=counts.size)
        return out * self.pool if self.family.cap < math.inf else out

    def score(self, means: np.ndarray, counts: np.ndarray, scored: np.ndarray) -> np.ndarray:
        """Return each count's log-probability, or zero if it is not scored; `means` is used up."""
        if self.family.cap < math.inf:
            shares = means / np.maximum(self.pool, 1)
            known = np.where(scored, counts, 0.0)
            terms = share_log_probability(known, self.pool, shares, self.dispersion)
            return np.where(scored, terms, 0.0)
        out, known = with_axes(means, 3), with_axes(np.where(scored, counts, np.nan), 2)
        arguments = self.family.code, known, log_normaliser(known), self.dispersion, out
        _over_draws(_score_means, *arguments, draws=len(out), cells=counts.size)
        return out

    def variances(self, means: np.ndarray) -> np.ndarray:
        """Return the variance of each count given its mean."""
        return conditional_variance(self.family.code, means, self.dispersion, self.pool)

    def frozen_at(self, means: np.ndarray) -> "Dynamics":
        """Return a process with these means, whatever its own counts are."""
        nothing = np.zeros((1, 1, 1))
        baseline = with_axes(means / np.maximum(self.pool, 1), 3)
        arrays = baseline, nothing, nothing, nothing, NO_EDGES, np.zeros((1, 0)), nothing
        return Dynamics(self.family, *arrays, self.dispersion, self.pool)
