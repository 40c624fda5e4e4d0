"""How series begin: what their first counts say of the periods before them."""

from typing import NamedTuple, Self

import numpy as np

from senbd_bayes.data.record import Record
from senbd_bayes.data.time_index import format_period

# From this first count on, a series is taken to have been under way before it.
UNDER_WAY = 10
# From about this one on, the lack of a past lowers nu by enough to warn of.
_LARGE_START = 30
_EARLY_PERIODS, _NOISE_PERIODS = 5, 40


class Start(NamedTuple):
    """The first counts, measured in the unit of the parameter `past`.

    Attributes
    ----------
    units : numpy.ndarray
        On (series,), the count that a `past` of 1 stands for. That is 1 for a single series. Of
        several it is each one's own early level, and 0 for one that starts late.
    level : float
        The mean of the first few counts, kept above zero.
    noise : float
        About the standard deviation of one of them, given its mean.
    departure : float
        By how many such deviations the first count differs from the next few.
    presample_mean : float or None
        The mean of the presample, if any count of it is known.
    """

    units: np.ndarray
    level: float
    noise: float
    departure: float
    presample_mean: float | None

    @classmethod
    def of(cls, record: Record, pool: np.ndarray | None = None) -> Self:
        """Measure the start of a record; with a pool on (series, period), as a share of that."""
        first, present = _first_period(record)
        # Several series are judged by their total.
        counts = record.values[present, first:].sum(axis=0)
        known = np.flatnonzero(~np.isnan(counts))[:_NOISE_PERIODS]
        in_presample = record.presample > first
        early = slice(first, record.presample if in_presample else first + _EARLY_PERIODS)
        levels = np.zeros(len(record.series))
        levels[present] = np.nanmean(record.values[present, early], axis=1)
        total = max(levels.sum(), 0.5)
        variance_ratio, departure = _noise_and_departure(counts[known])
        noise = np.sqrt(variance_ratio * total)
        if record.series_dims:
            return cls(levels, 1.0, noise / total, departure, 1.0 if in_presample else None)
        size, mean = 1.0, levels[0]
        if pool is not None:
            pools = np.maximum(pool[0, early], 1)
            shares = record.values[0, early] / pools
            size, mean = pools[~np.isnan(shares)].mean(), np.nanmean(shares)
        presample_mean = float(mean) if in_presample else None
        return cls(np.ones(1), total / size, noise / size, departure, presample_mean)


def seems_under_way(record: Record) -> bool:
    """Return whether the first known count, or that of any of several series, is `UNDER_WAY`."""
    first, present = _first_period(record)
    return bool((record.values[present, first] >= UNDER_WAY).any())


def large_late_starts(record: Record, has_past: np.ndarray) -> dict[str, str]:
    """Return the first period of each series that begins late, with a large count and no past.

    `has_past` is on (series,).
    """
    active = ~np.isnan(record.values)
    if record.idle is not None:
        active &= ~record.idle
    rows, first = np.arange(len(active)), active.argmax(axis=1)
    large = record.is_scored[rows, first] & (record.values[rows, first] >= _LARGE_START)
    late = np.flatnonzero(large & (first > 0) & ~has_past)
    return {str(record.series[row]): format_period(record.index[first[row]]) for row in late}


def _first_period(record: Record) -> tuple[int, np.ndarray]:
    """Return the first period with a known count, and the series that do not start late."""
    known = ~np.isnan(record.values)
    first = int(known.any(axis=0).argmax())
    present = known[:, first]
    if record.series_dims and record.idle is not None:
        present = present & ~record.idle[:, first]
    return first, present


def _noise_and_departure(counts: np.ndarray) -> tuple[float, float]:
    """Return about a count's variance over its mean, and `Start.departure`."""
    # A count's square root has a quarter of that ratio as its variance. Second differences pass by
    # a trend, and have four to six times the variance, by how much one count excites the next.
    roots = np.sqrt(counts)
    if roots.size < 4:
        return 1.0, 0.0
    ratio = max(float(np.mean(np.diff(roots[1:], 2) ** 2)), 1.0)
    gap = abs(roots[1 : 1 + _EARLY_PERIODS].mean() - roots[0])
    return ratio, float(gap / np.sqrt(ratio / 4))
