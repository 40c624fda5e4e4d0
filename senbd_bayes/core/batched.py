"""A process's parameters, and its means and log-likelihood for many draws at once."""

import math
from typing import NamedTuple

import numpy as np
from numba import types
from numpy.typing import ArrayLike

from senbd_bayes.aliases import Tensor, TensorLike
from senbd_bayes.backend.jit import array_type, compiled, inlined, linked
from senbd_bayes.core.families.family import Family, call_normalise_row, call_score_row
from senbd_bayes.core.kernels import Kernel
from senbd_bayes.core.recursion import (
    RESULT,
    TABLE,
    broadcasts,
    fill_row,
    run_forward,
)
from senbd_bayes.core.threads import in_parts

NO_EDGES = np.zeros((2, 0), dtype=np.int64)


class ProcessParams(NamedTuple):
    """The parameters of a self-exciting process, as arrays or as symbolic tensors.

    Arrays may have a leading axis for draws. Saved fits of users' own models hold these names.

    Attributes
    ----------
    baseline, nu, dispersion, pool
        Each broadcasts against (series, period).
    shape
        The kernel's parameter, which broadcasts against (series,).
    edges, strengths
        A row of target series and a row of source series, and a branching ratio for each pair.
    past
        On (series, 1), every count before the first; with a pool, its share of that.
    """

    baseline: TensorLike
    nu: TensorLike
    shape: TensorLike
    dispersion: TensorLike = 0.0
    edges: Tensor = NO_EDGES
    strengths: Tensor = np.zeros(0)
    pool: TensorLike = 1.0
    past: TensorLike = 0.0


class BatchedProcess(NamedTuple):
    """`ProcessParams` for a stretch of periods, as arrays on (draw, series, period).

    An axis of length 1 stands for all. The kernel is held as the `weights` and `decays` of its
    states. The values of those states, on (draw, 2, series, state), are carried from one stretch
    to the next, so that a long series is never held for all draws at once.
    """

    family: Family
    baseline: np.ndarray
    nu: np.ndarray
    weights: np.ndarray
    decays: np.ndarray
    edges: np.ndarray
    strengths: np.ndarray
    past: np.ndarray
    dispersion: np.ndarray
    pool: np.ndarray

    @classmethod
    def of(
        cls, family: Family, kernel: Kernel, params: ProcessParams, length: int
    ) -> "BatchedProcess":
        """Lay out the parameters of a process that will run for at most `length` periods."""
        states = kernel.states(np.asarray(params.shape, dtype=float), length, np)
        return cls(
            family=family,
            baseline=with_axes(params.baseline, 3),
            nu=with_axes(params.nu, 3),
            weights=with_axes(states.weights, 3),
            decays=with_axes(states.decays, 3),
            edges=np.array(params.edges, dtype=np.int64, order="C"),
            strengths=with_axes(params.strengths, 2),
            past=with_axes(params.past, 3),
            dispersion=with_axes(params.dispersion, 3),
            pool=with_axes(params.pool, 2),
        )

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """Every field but the family, in order, as compiled loops take them."""
        return self[1:]

    def initial_states(self, draws: int, series: int) -> np.ndarray:
        """Return the states before the first period, which are zero whatever `past` is."""
        return np.zeros((draws, 2, series, self.weights.shape[-1]))

    def means(self, states: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the conditional means of counts on (series, period), and move `states` on."""
        run_forward.load()
        feeds = self.family.feed_table().load(), self.family.feed_period().load()
        counts, out = with_axes(counts, 2), np.empty((len(states), *counts.shape))

        def fill(start: int, stop: int) -> None:
            _fill_means(feeds, counts, self.arrays, self.family.max_mean, states, out, start, stop)

        in_parts(fill, len(out), out.size)
        return out * self.pool if self._has_pool else out

    def log_likelihood(
        self, means: np.ndarray, counts: np.ndarray, scored: np.ndarray
    ) -> np.ndarray:
        """Return each count's log-probability, or zero if it is not scored; `means` is used up."""
        out, known = self._per_pool(means), with_axes(np.where(scored, counts, np.nan), 2)
        score_row = self.family.score_row(with_gradient=False).load()
        normalisers = self.family.normalisers(known, self.pool)

        def fill(start: int, stop: int) -> None:
            _score_draws(
                score_row, known, normalisers, self.dispersion, self.pool, out, start, stop
            )

        in_parts(fill, len(out), out.size)
        return out

    def variances(self, means: np.ndarray) -> np.ndarray:
        """Return the variance of each count given its mean."""
        return self.family.variance(means, self.dispersion, self.pool)

    def frozen_at(self, means: np.ndarray) -> "BatchedProcess":
        """Return a process with these means, whatever its own counts are."""
        nothing = np.zeros((1, 1, 1))
        return self._replace(
            baseline=self._per_pool(means),
            nu=nothing,
            weights=nothing,
            decays=nothing,
            edges=NO_EDGES,
            strengths=np.zeros((1, 0)),
            past=nothing,
        )

    @property
    def _has_pool(self) -> bool:
        return bool((self.pool != 1).any())

    def _per_pool(self, means: np.ndarray) -> np.ndarray:
        """Return mean counts as the recursion and the family hold them."""
        return with_axes(means / np.maximum(self.pool, 1) if self._has_pool else means, 3)


def with_axes(value: ArrayLike, ndim: int) -> np.ndarray:
    """Return floats with leading axes added, in the one layout that the loops are compiled for."""
    array = np.require(value, float, ["C_CONTIGUOUS", "WRITEABLE"])
    return array.reshape((1,) * (ndim - array.ndim) + array.shape)


@inlined
def row_of(draws: np.ndarray, draw: int) -> int:
    """Return the position of a draw in an array that may have one row for all."""
    return min(draw, len(draws) - 1)


@compiled
def _fill_means(
    feeds: tuple[int, int],
    counts: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    max_mean: float,
    states: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    baseline, nu, weights, decays, edges, strengths, past, dispersion, pool = arrays
    for d in range(start, stop):
        means, _, _ = run_forward(
            feeds[0],
            feeds[1],
            counts,
            dispersion[row_of(dispersion, d)],
            pool,
            baseline[row_of(baseline, d)],
            nu[row_of(nu, d)],
            weights[row_of(weights, d)],
            decays[row_of(decays, d)],
            edges,
            strengths[row_of(strengths, d)],
            past[row_of(past, d)],
            max_mean,
            states[d],
        )
        for i in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[d, i, t] = means[i, t]


@inlined
def _is_impossible(count: float, mean: float) -> bool:
    """Return whether a count has no probability in any family, which their terms need not see."""
    return (count < 0) | ((mean <= 0) & (count > 0))


@inlined
def _width(dispersion: np.ndarray, pool: np.ndarray) -> int:
    """Return the length of the rows of these two that a family's `score_row` takes."""
    return max(dispersion.shape[-1], pool.shape[-1])


@compiled
def _score_draws(
    score_row: int,
    counts: np.ndarray,
    normalisers: np.ndarray,
    dispersion: np.ndarray,
    pool: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Replace each mean in `out` by its count's log-probability."""
    spread, size = np.empty(_width(dispersion, pool)), np.empty(_width(dispersion, pool))
    terms = np.empty(counts.shape[1])
    for d in range(start, stop):
        for i in range(len(counts)):
            count, mean = counts[i], out[d, i]
            fill_row(dispersion[row_of(dispersion, d)], i, spread)
            fill_row(pool, i, size)
            call_score_row(score_row, count, mean, spread, size, terms, terms, terms)
            for t in range(terms.size):
                impossible = _is_impossible(count[t], mean[t])
                mean[t] = -math.inf if impossible else terms[t] - normalisers[i, t]


# ---- One draw with its gradients, for PyTensor. Short, separate loops are each vectorised.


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
def _gather(count: np.ndarray, mean: np.ndarray, places: np.ndarray) -> int:
    """Move the counts but the zeros to the front, then one zero of mean 1; return their number."""
    size = 0
    for t in range(places.size):
        count[size], mean[size], places[size] = count[t], mean[t], t
        size += count[size] != 0
    count[size], mean[size] = 0.0, 1.0
    return size


@inlined
def _rule_out(count: np.ndarray, mean: np.ndarray, out: tuple[np.ndarray, ...]) -> None:
    """Give each impossible count a term of minus infinity, and no gradient."""
    terms, grad_mean, grad_dispersion = out
    impossible = 0
    for t in range(count.size):
        impossible += _is_impossible(count[t], mean[t])
    if impossible:
        for t in range(count.size):
            if _is_impossible(count[t], mean[t]):
                terms[t], grad_mean[t], grad_dispersion[t] = -math.inf, 0.0, 0.0


@inlined
def _scatter(
    found: tuple[np.ndarray, ...],
    places: np.ndarray,
    means: np.ndarray,
    scored: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> None:
    """Put the results for what `_gather` kept in their `places`; the last serves all zeros."""
    terms, grad_mean, grad_dispersion = out
    zero = places.size
    zero_term, zero_grad_mean, zero_grad_dispersion = found[0][zero], found[1][zero], found[2][zero]
    for t in range(terms.size):
        mean = means[t] if scored[t] else 0.0
        terms[t], grad_dispersion[t] = mean * zero_term, mean * zero_grad_dispersion
        grad_mean[t] = zero_grad_mean if scored[t] else 0.0
    for k in range(places.size):
        t = places[k]
        terms[t], grad_mean[t], grad_dispersion[t] = found[0][k], found[1][k], found[2][k]


@inlined
def _score_each_series(
    family: tuple[int, int, bool],
    counts: np.ndarray,
    scored: np.ndarray,
    means: np.ndarray,
    dispersion: np.ndarray,
    pool: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Fill in the `results` of `score_counts`; `rows` and `places` are scratch space.

    It is `inlined` so that its many views count no references, which a short series would feel.
    """
    score_row, normalise_row, zero_is_linear = family
    terms, grad_mean, grad_dispersion = results
    series, periods = counts.shape
    width = _width(dispersion, pool)
    count, mean, spread, size = rows[0], rows[1], rows[2][:width], rows[3][:width]
    gathered = rows[4], rows[5], rows[6]
    for i in range(series):
        zeros = _take_row(counts[i], scored[i], means[i], count, mean)
        fill_row(dispersion, i, spread)
        fill_row(pool, i, size)
        out = terms[i], grad_mean[i], grad_dispersion[i]
        # In a sparse series, one more zero, of mean 1, is scored in the place of all the zeros.
        sparse = zero_is_linear and width == 1 and 2 * zeros > periods
        kept = _gather(count, mean, places) if sparse else periods
        found, length = (gathered, kept + 1) if sparse else (out, kept)
        call_score_row(score_row, count[:length], mean, spread, size, *found)
        call_normalise_row(normalise_row, count[:kept], size, found[0])
        _rule_out(count[:kept], mean, found)
        if sparse:
            _scatter(found, places[:kept], means[i], scored[i], out)


_FAMILY = types.int64, types.int64, types.boolean


@linked(types.UniTuple(RESULT, 3)(*_FAMILY, TABLE, array_type(2, types.boolean), *[TABLE] * 3))
def score_counts(
    score_row: int,
    normalise_row: int,
    zero_is_linear: bool,
    counts: np.ndarray,
    scored: np.ndarray,
    means: np.ndarray,
    dispersion: np.ndarray,
    pool: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the log-probabilities, and their gradients in the mean and in the dispersion.

    All are zero where a count is not scored. The first three arguments come from the family:
    the addresses of its two loops, and its attribute.
    """
    series, periods = counts.shape
    if not (
        broadcasts(dispersion, series, periods)
        and broadcasts(pool, series, periods)
        and scored.shape == means.shape == counts.shape
    ):
        raise ValueError("The dispersion and the mask must broadcast against the counts.")
    results = np.empty(counts.shape), np.empty(counts.shape), np.empty(counts.shape)
    rows, places = np.empty((7, periods + 1)), np.empty(periods, np.int64)
    family = score_row, normalise_row, zero_is_linear
    _score_each_series(family, counts, scored, means, dispersion, pool, rows, places, results)
    return results
