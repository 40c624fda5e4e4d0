"""Free-running paths of the discrete processes: the one simulator behind checks and forecasts."""

import math
from typing import Any, NamedTuple

import numpy as np

from senbd_bayes.backend.jit import compiled, inner
from senbd_bayes.core.batched import BatchedProcess, row_of, with_axes
from senbd_bayes.core.families import BETA_BINOMIAL, draw_count, draw_term
from senbd_bayes.core.recursion import Inputs, advance, entry, mean_at, past_levels, per_series

# Whole numbers are exact in double precision up to 9e15.
EXPLOSION_LIMIT = 1e15
MAX_SIMULATED_VALUES = 250_000_000


class Paths(NamedTuple):
    """Simulated counts and their conditional means, on (path, series, period).

    `survived` is the number of periods before a path reached `EXPLOSION_LIMIT`. A series that
    reaches the limit is held at or below it, so nothing overflows. `capped` marks the paths that
    were held to a ceiling.
    """

    counts: np.ndarray
    means: np.ndarray
    survived: np.ndarray
    capped: np.ndarray

    @property
    def exploded(self) -> np.ndarray:
        """Whether each path reached the limit."""
        return self.survived < self.counts.shape[-1]


@inner
def _draw(family: int, mean: float, spread: float, pool: float, rng: np.random.Generator) -> float:
    if family != BETA_BINOMIAL:
        return draw_count(family, mean, spread, rng) if mean < EXPLOSION_LIMIT else mean
    if not 0 < mean < pool:
        return mean
    return float(draw_term(mean / pool, 1.0, int(pool), spread / (1 - spread), rng))


@compiled
def _simulate(
    family: int,
    cap: float,
    arrays: Any,
    dispersion: np.ndarray,
    pool: np.ndarray,
    states: np.ndarray,
    known: np.ndarray,
    ceiling: np.ndarray,
    rng: np.random.Generator,
    paths: Paths,
) -> None:
    series, periods = known.shape
    baseline, nu, shares, rates, edges, strengths, past = arrays
    fed, inflow = np.empty(series), np.empty(series)
    for path in range(len(states)):
        coupling = strengths[row_of(strengths, path)]
        inputs = Inputs(
            baseline[row_of(baseline, path)],
            nu[row_of(nu, path)],
            per_series(shares[row_of(shares, path)], series),
            per_series(rates[row_of(rates, path)], series),
            edges,
            coupling,
            past_levels(past[row_of(past, path)], edges, coupling, series),
            cap,
        )
        state, spread = states[path], dispersion[row_of(dispersion, path)]
        counts, means = paths.counts[path], paths.means[row_of(paths.means, path)]
        for t in range(periods):
            for i in range(series):
                size, count = entry(pool, i, t), known[i, t]
                share = mean_at(inputs, state, i, t)
                mean = size * share
                if math.isnan(count):
                    count = _draw(family, mean, entry(spread, i, t), size, rng)
                if count > entry(ceiling, i, t):
                    count, paths.capped[path] = entry(ceiling, i, t), True
                if not count < EXPLOSION_LIMIT:
                    count = EXPLOSION_LIMIT
                    paths.survived[path] = min(paths.survived[path], t)
                counts[i, t], means[i, t] = count, min(mean, EXPLOSION_LIMIT)
                # An empty pool gives no share to observe, so a missing one keeps its mean.
                unseen = size == 0 and math.isnan(known[i, t])
                fed[i] = share if unseen else count / max(size, 1.0)
            advance(inputs, state, fed, inflow)


def check_size(paths: int, periods: int) -> None:
    """Refuse a simulation that would fill memory, before anything is allocated."""
    if paths * periods > MAX_SIMULATED_VALUES:
        raise ValueError(
            f"{paths:,} paths of {periods:,} values exceed the limit of "
            f"{MAX_SIMULATED_VALUES:,} in one simulation. Simulate fewer or shorter paths."
        )


def simulate_paths(
    dynamics: BatchedProcess,
    history: np.ndarray,
    known: np.ndarray,
    rng: np.random.Generator,
    *,
    keep_means: bool = False,
    ceiling: Any = np.inf,
) -> Paths:
    """Carry each draw on from its own history, drawing the counts that are NaN in `known`.

    `known` and `ceiling` are on (series, period). Without `keep_means`, only the last path's means
    are kept.
    """
    number = len(history)
    check_size(number, known.size)
    paths = Paths(
        np.empty((number, *known.shape)),
        np.empty((number if keep_means else 1, *known.shape)),
        np.full(number, known.shape[1]),
        np.zeros(number, dtype=bool),
    )
    family, arrays = dynamics.family, dynamics.recursion_arrays
    given = history, with_axes(known, 2), with_axes(ceiling, 2)
    _simulate(
        family.code, family.cap, arrays, dynamics.dispersion, dynamics.pool, *given, rng, paths
    )
    return paths


def draw_given_means(
    dynamics: BatchedProcess, means: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a count for each of the means on (draw, series, period), independently."""
    frozen, unknown = dynamics.frozen_at(means), np.full(means.shape[1:], np.nan)
    return simulate_paths(frozen, frozen.empty_history(*means.shape[:2]), unknown, rng).counts
