"""Free-running paths of the discrete processes: the one simulator behind checks and forecasts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from senbd_bayes.backend.jit import compiled
from senbd_bayes.core.batched import BatchedProcess, row_of, with_axes
from senbd_bayes.core.families.family import call_draw, call_feed, entry
from senbd_bayes.core.recursion import advance, lay_out, mean_at
from senbd_bayes.errors import Message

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


def simulate_paths(
    process: BatchedProcess,
    states: np.ndarray,
    known: np.ndarray,
    rng: np.random.Generator,
    *,
    keep_means: bool = False,
    ceiling: ArrayLike = np.inf,
) -> Paths:
    """Carry each draw on from its own `states`, drawing the counts that are NaN in `known`.

    `known` and `ceiling` are on (series, period). Without `keep_means`, only the last path's means
    are kept.
    """
    number, family = len(states), process.family
    check_size(number, known.size)
    paths = Paths(
        counts=np.empty((number, *known.shape)),
        means=np.empty((number if keep_means else 1, *known.shape)),
        survived=np.full(number, known.shape[1]),
        capped=np.zeros(number, dtype=bool),
    )
    draw, feed = family.draw_period().load(), family.feed_period().load()
    known, ceiling = with_axes(known, 2), with_axes(ceiling, 2)
    _simulate(draw, feed, family.max_mean, process.arrays, states, known, ceiling, rng, paths)
    return paths


def draw_given_means(
    process: BatchedProcess, means: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw a count for each of the means on (draw, series, period), independently."""
    frozen, unknown = process.frozen_at(means), np.full(means.shape[1:], np.nan)
    return simulate_paths(frozen, frozen.initial_states(*means.shape[:2]), unknown, rng).counts


def check_size(paths: int, periods: int) -> None:
    """Refuse a simulation that would fill memory, before anything is allocated."""
    if paths * periods > MAX_SIMULATED_VALUES:
        raise ValueError(
            Message(
                "simulation_too_large",
                "{paths:,} paths of {periods:,} values exceed the limit of {limit:,} in one "
                "simulation.",
                "Simulate fewer or shorter paths.",
                paths=paths,
                periods=periods,
                limit=MAX_SIMULATED_VALUES,
            )
        )


@compiled
def _simulate(
    draw: int,
    feed: int,
    max_mean: float,
    arrays: tuple[np.ndarray, ...],
    states: np.ndarray,
    known: np.ndarray,
    ceiling: np.ndarray,
    rng: np.random.Generator,
    paths: Paths,
) -> None:
    """Fill in `paths`. `draw` and `feed` are the addresses of the family's functions."""
    series, periods = known.shape
    baseline, nu, weights, decays, edges, strengths, past, dispersion, pool = arrays
    fed, inflow = np.empty(series), np.empty(series)
    for path in range(len(states)):
        inputs = lay_out(
            series,
            baseline[row_of(baseline, path)],
            nu[row_of(nu, path)],
            weights[row_of(weights, path)],
            decays[row_of(decays, path)],
            edges,
            strengths[row_of(strengths, path)],
            past[row_of(past, path)],
            max_mean,
        )
        state, spreads = states[path], dispersion[row_of(dispersion, path)]
        counts, means = paths.counts[path], paths.means[row_of(paths.means, path)]
        for t in range(periods):
            for i in range(series):
                size, spread, count = entry(pool, i, t), entry(spreads, i, t), known[i, t]
                mean = mean_at(inputs, state, i, t)
                # An empty pool gives no share to observe, so a missing one stays missing.
                unseen = size == 0 and math.isnan(count)
                if math.isnan(count):
                    exploded = not mean < EXPLOSION_LIMIT
                    count = mean if exploded else call_draw(draw, mean, spread, size, rng)
                if count > entry(ceiling, i, t):
                    count, paths.capped[path] = entry(ceiling, i, t), True
                if not count < EXPLOSION_LIMIT:
                    count = EXPLOSION_LIMIT
                    paths.survived[path] = min(paths.survived[path], t)
                counts[i, t], means[i, t] = count, min(size * mean, EXPLOSION_LIMIT)
                fed[i] = call_feed(feed, math.nan if unseen else count, mean, spread, size)[0]
            advance(inputs, state, fed, inflow)
