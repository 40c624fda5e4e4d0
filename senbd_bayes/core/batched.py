"""The log-probability of each count given its mean, for tables of series and periods.

Two negative binomial counts with one omega are beta-binomial given their sum; at omega = 0, Poisson
counts are binomial. So each term is made of three of SE-NBD's.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import types

from senbd_bayes.backend.jit import array_type, compiled, inlined, linked
from senbd_bayes.core.families import (
    FIXED_SHAPE,
    MOVING_SHAPE,
    Family,
    conditional_variance,
    count_normaliser,
    fill_log_probabilities,
    log_normaliser,
    share_log_probability,
)
from senbd_bayes.core.kernels import Kernel
from senbd_bayes.core.recursion import (
    CROSS,
    OWN,
    RESULT,
    TABLE,
    entry,
    fill_row,
    fits_counts,
    run_forward,
)
from senbd_bayes.core.threads import available_cores


@inlined
def is_impossible(count: float, mean: float) -> bool:
    """Return whether a count has no probability, which the formulas do not see."""
    return (count < 0) | ((mean <= 0) & (count > 0))


@inlined
def _take_row(
    counts: np.ndarray, scored: np.ndarray, means: np.ndarray, count: np.ndarray, mean: np.ndarray
) -> int:
    """Copy one series, with NaN for the counts that are not scored; return its number of zeros."""
    for t in range(counts.size):
        value = counts[t]
        count[t], mean[t] = value if scored[t] else math.nan, means[t]
    zeros = 0
    for t in range(counts.size):
        zeros += count[t] == 0
    return zeros


@inlined
def _complete(count: np.ndarray, mean: np.ndarray, out: tuple[np.ndarray, ...]) -> None:
    """Take the normalisers from the terms, and rule out the impossible counts."""
    terms, by_mean, by_dispersion = out
    impossible = 0
    for t in range(count.size):
        impossible += is_impossible(count[t], mean[t])
    for t in range(count.size):
        terms[t] -= count_normaliser(count[t])
    for t in range(count.size if impossible else 0):
        if is_impossible(count[t], mean[t]):
            terms[t], by_mean[t], by_dispersion[t] = -math.inf, 0.0, 0.0


@inlined
def _gather(count: np.ndarray, mean: np.ndarray, places: np.ndarray) -> int:
    """Move the counts but the zeros to the front, then one zero of mean 1; return their number."""
    size = 0
    for t in range(places.size):
        count[size], mean[size], places[size] = count[t], mean[t], t
        size += count[size] != 0
    count[size], mean[size] = 0.0, 1.0
    return size


@linked(types.UniTuple(RESULT, 3)(types.int64, TABLE, array_type(2, types.boolean), TABLE, TABLE))
def score_counts(
    family: int, counts: np.ndarray, scored: np.ndarray, means: np.ndarray, dispersion: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the terms, and their slopes in the mean and the dispersion; zero where not scored."""
    series, periods = counts.shape
    if not (
        fits_counts(dispersion, series, periods) and scored.shape == means.shape == counts.shape
    ):
        raise ValueError("The dispersion and the mask must broadcast against the counts.")
    terms, by_mean = np.empty(counts.shape), np.empty(counts.shape)
    by_dispersion = np.empty(counts.shape)
    rows, places = np.empty((6, periods + 1)), np.empty(periods, np.int64)
    count, mean, spread = rows[0], rows[1], rows[2]
    # A zero's term is then in proportion to its mean, so one zero of mean 1 serves them all.
    proportional = family != FIXED_SHAPE and dispersion.shape[1] == 1
    for i in range(series):
        zeros = _take_row(counts[i], scored[i], means[i], count, mean)
        fill_row(dispersion, i, spread if proportional else spread[:periods])
        sparse, size = proportional and 2 * zeros > periods, periods
        out = terms[i], by_mean[i], by_dispersion[i]
        if sparse:
            size, out = _gather(count, mean, places), (rows[3], rows[4], rows[5])
        given = count[: size + sparse]
        if proportional and family == MOVING_SHAPE:
            fill_log_probabilities(family, given, mean, spread[0], out[0], out[1], out[2])
        else:
            fill_log_probabilities(family, given, mean, spread, out[0], out[1], out[2])
        _complete(count[:size], mean, out)
        if sparse:
            term, slope, by_spread = out[0][size], out[1][size], out[2][size]
            for t in range(periods):
                own = means[i, t] if scored[i, t] else 0.0
                terms[i, t], by_dispersion[i, t] = own * term, own * by_spread
                by_mean[i, t] = slope if scored[i, t] else 0.0
            for k in range(size):
                t = places[k]
                terms[i, t], by_mean[i, t], by_dispersion[i, t] = out[0][k], out[1][k], out[2][k]
    return terms, by_mean, by_dispersion


NO_EDGES = np.zeros((2, 0), dtype=np.int64)
# Less work than this is done before a second thread has started.
_WORTH_THREADS = 200_000


class ProcessParams(NamedTuple):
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


class BatchedProcess(NamedTuple):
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
    def of(
        cls, family: Family, kernel: Kernel, drivers: ProcessParams, length: int
    ) -> "BatchedProcess":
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

    def frozen_at(self, means: np.ndarray) -> "BatchedProcess":
        """Return a process with these means, whatever its own counts are."""
        nothing = np.zeros((1, 1, 1))
        baseline = with_axes(means / np.maximum(self.pool, 1), 3)
        arrays = baseline, nothing, nothing, nothing, NO_EDGES, np.zeros((1, 0)), nothing
        return BatchedProcess(self.family, *arrays, self.dispersion, self.pool)


@linked(types.UniTuple(RESULT, 3)(TABLE, array_type(2, types.boolean), TABLE, TABLE, TABLE))
def score_shares(
    counts: np.ndarray, scored: np.ndarray, pool: np.ndarray, shares: np.ndarray, rho: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the terms, and their slopes in the share and in rho; zero where not scored."""
    series, periods = counts.shape
    if not (
        fits_counts(pool, series, periods)
        and fits_counts(rho, series, periods)
        and scored.shape == shares.shape == counts.shape
    ):
        raise ValueError("The pool, rho and the mask must broadcast against the counts.")
    terms, by_share, by_rho = np.empty(counts.shape), np.empty(counts.shape), np.empty(counts.shape)
    # Each period has three places: for the count, for the rest of the pool, and for the whole.
    count, mean, omega = np.empty(3 * periods), np.empty(3 * periods), np.empty(3 * periods)
    part, by_mean, by_omega = np.empty(3 * periods), np.empty(3 * periods), np.empty(3 * periods)
    for i in range(series):
        for t in range(periods):
            k, size, r = 3 * t, entry(pool, i, t), entry(rho, i, t)
            x, p = counts[i, t] if scored[i, t] else math.nan, shares[i, t]
            count[k], count[k + 1], count[k + 2] = x, size - x, size
            mean[k], mean[k + 1], mean[k + 2] = size * p, size * (1 - p), size
            omega[k] = omega[k + 1] = omega[k + 2] = size * r / (1 - r)
        fill_log_probabilities(MOVING_SHAPE, count, mean, omega, part, by_mean, by_omega)
        for t in range(periods):
            k, size = 3 * t, entry(pool, i, t)
            x, rest = count[k], count[k + 1]
            terms[i, t] = by_share[i, t] = by_rho[i, t] = 0.0
            if x < 0 or rest < 0 or (x > 0 >= mean[k]) or (rest > 0 >= mean[k + 1]):
                terms[i, t] = -math.inf
            elif scored[i, t] and shares[i, t] < 1:
                choices = count_normaliser(size) - count_normaliser(x) - count_normaliser(rest)
                terms[i, t] = part[k] + part[k + 1] - part[k + 2] + choices
                by_share[i, t] = size * (by_mean[k] - by_mean[k + 1])
                spare = 1 - entry(rho, i, t)
                slope = by_omega[k] + by_omega[k + 1] - by_omega[k + 2]
                by_rho[i, t] = slope * size / (spare * spare)
    return terms, by_share, by_rho
