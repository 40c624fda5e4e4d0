"""Free-running paths of the discrete processes: the one simulator behind checks and forecasts."""

import math
from typing import NamedTuple

import numpy as np

from senbd_bayes.process.distributions import draw_count
from senbd_bayes.process.jit import compiled
from senbd_bayes.process.kernels import fill_kernels
from senbd_bayes.process.layout import Structure, parameter_blocks, table_blocks
from senbd_bayes.process.likelihood import Filter
from senbd_bayes.process.recursion import advance, excitation, fill_baseline

# Whole numbers are exact in double precision up to 9e15.
EXPLOSION_LIMIT = 1e15
MAX_SIMULATED_VALUES = 250_000_000


class Paths(NamedTuple):
    """Simulated counts and their conditional means, on (path, series, period).

    `survived` is the number of periods before a path reached `EXPLOSION_LIMIT`. A series that
    reaches the limit is held at or below it, so nothing overflows.
    """

    counts: np.ndarray
    means: np.ndarray
    survived: np.ndarray

    @property
    def exploded(self) -> np.ndarray:
        """Whether each path reached the limit."""
        return self.survived < self.counts.shape[-1]


@compiled
def _simulate(
    structure: Structure,
    vectors: np.ndarray,
    states: np.ndarray,
    table: np.ndarray,
    given: int,
    rng: np.random.Generator,
    paths: Paths,
) -> None:
    series, periods = structure.series, table.shape[1]
    known, _, exposure, design = table_blocks(table, series)
    for path in range(vectors.shape[0]):
        M0, branching, shape, dispersion, coef = parameter_blocks(vectors[path], series)
        state, counts = states[path], paths.counts[path]
        means = paths.means[path % paths.means.shape[0]]
        kernels = fill_kernels(structure.kernel, shape, state.shape[1])
        fill_baseline(M0, coef, exposure, design, means)
        for t in range(periods):
            for i in range(series):
                count = mean = means[i, t] + excitation(kernels, state, i)
                if t < given and not math.isnan(known[i, t]):
                    count = known[i, t]
                elif mean < EXPLOSION_LIMIT:
                    count = draw_count(structure.family, mean, dispersion[i], rng)
                if not count < EXPLOSION_LIMIT:
                    count = EXPLOSION_LIMIT
                    paths.survived[path] = min(paths.survived[path], t)
                counts[i, t], means[i, t] = count, min(mean, EXPLOSION_LIMIT)
            advance(kernels, branching, counts, t, state)


def check_size(paths: int, periods: int) -> None:
    """Refuse a simulation that would fill memory, before anything is allocated."""
    if paths * periods > MAX_SIMULATED_VALUES:
        raise ValueError(
            f"{paths:,} paths of {periods:,} values exceed the limit of "
            f"{MAX_SIMULATED_VALUES:,} in one simulation. Simulate fewer or shorter paths."
        )


def simulate_paths(
    start: Filter,
    table: np.ndarray,
    rng: np.random.Generator,
    given: int = 0,
    keep_means: bool = False,
) -> Paths:
    """Carry each parameter vector of `start` on from its own state, over the table's periods.

    The table's counts are used for the first `given` periods. Without `keep_means`, only the last
    path's means are kept.
    """
    number, shape = len(start.vectors), (start.structure.series, table.shape[1])
    check_size(number, math.prod(shape))
    paths = Paths(
        np.empty((number, *shape)),
        np.empty((number if keep_means else 1, *shape)),
        np.full(number, table.shape[1]),
    )
    _simulate(start.structure, start.vectors, start.states, table.copy(), given, rng, paths)
    return paths
