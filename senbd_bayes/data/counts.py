"""Checked counts: made from users' containers, with their scored periods and their start."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.containers import series_names, to_pandas
from senbd_bayes.data.limits import MAX_COUNT, MIN_PERIODS, check_length
from senbd_bayes.data.time_index import complete_index, format_period
from senbd_bayes.errors import DataError


def as_count_table(
    counts: Any, *, several: bool = False, absent: str = "error", each_alone: bool = True
) -> pd.DataFrame:
    """Check counts and their index, and return a copy with a column for each series.

    Parameters
    ----------
    counts : Series, DataFrame, array, list, or anything else that `to_pandas` takes
        Whole numbers from 0 up. NaN, None, NA and masked entries are missing.
    several : bool
        Allow more than one series. Time runs down the rows, or along a dimension called ``time``.
    absent : {"error", "zero", "missing"}
        What a period that the index skips stands for.
    each_alone : bool
        Refuse a series that is too short to be fitted alone, or all zero.

    Returns
    -------
    pandas.DataFrame
        Floats, NaN where missing, on the index of `counts` or else a ``RangeIndex``.

    Raises
    ------
    DataError
        If the counts cannot be modelled; the message names the first offending period.
    """
    values, index, columns = _checked(counts, several)
    full, positions = complete_index(index, absent)
    values = spread(values, positions, 0.0 if absent == "zero" else np.nan)
    known, largest = (values >= 0).sum(axis=0), np.fmax.reduce(values, axis=0)
    for column, n, top in zip(columns, known, largest, strict=True) if each_alone else ():
        where = f" in column {column!r}" if several else ""
        if n < MIN_PERIODS:
            raise DataError(
                f"The series{where} is too short: a fit needs at least {MIN_PERIODS} known counts, "
                f"and it has {n}."
            )
        if top == 0:
            raise DataError(
                f"The counts{where} are all zero, from {format_period(full[0])} to "
                f"{format_period(full[-1])}, so there is nothing to fit. Use a series with events."
            )
    return pd.DataFrame(values, index=full.copy(), columns=columns, copy=False)


def as_count_values(counts: Any) -> np.ndarray:
    """Return one series as floats, NaN where missing, checking its values but not its index."""
    return _checked(counts, several=False)[0][:, 0]


def check_values(values: np.ndarray, place: Callable[..., str]) -> None:
    """Refuse the first value that is neither a count nor NaN; `place` words its position."""
    bad = (values < 0) | (values > MAX_COUNT) | (np.floor(values) < values)
    if not bad.any():
        return
    position = tuple(np.argwhere(bad)[0])
    value = values[position]
    if np.isinf(value):
        problem = "is infinite. Correct it, or mark it as missing"
    elif value < 0:
        problem = "is negative. Correct it, or if it stands for unknown, mark it as missing"
    elif value > MAX_COUNT:
        problem = f"is above the limit of {MAX_COUNT:g}. Check that these are counts of events"
    else:
        problem = "is not a whole number. Give counts of events, not rates or averages"
    shown = repr(float(value)).removesuffix(".0")
    raise DataError(f"The count {shown} {place(*position)} {problem}.")


def spread(values: np.ndarray, positions: np.ndarray, fill: float) -> np.ndarray:
    """Put the rows of `values` at increasing `positions`, and `fill` in the rows between."""
    full = np.full((positions[-1] + 1, *values.shape[1:]), fill)
    full[positions] = values
    return full


def _checked(counts: Any, several: bool) -> tuple[np.ndarray, pd.Index, pd.Index]:
    cells, index, columns = _unpack(counts, several)
    if cells.size == 0:
        raise DataError("The counts are empty. Give one count for each period.")
    check_length(len(cells), "Use longer periods or a shorter span.")
    if len(columns) > 1 and not several:
        raise DataError(
            f"Expected one series, but got {len(columns)} columns, starting with {columns[0]!r} "
            f"and {columns[1]!r}. Select one, or use Panel, MultiSENBD or fit_many for several."
        )
    if not columns.is_unique:
        name = columns[columns.duplicated()][0]
        raise DataError(f"The column name {name!r} is duplicated. Give each series its own name.")

    def place(row: int, column: int) -> str:
        where = f" in column {columns.tolist()[column]!r}" if several else ""
        return f"at period {format_period(index[row])}{where}"

    values = cells.astype(float) if cells.dtype.kind in "biuf" else _from_objects(cells, place)
    check_values(values, place)
    return values, index, columns


def _unpack(counts: Any, several: bool) -> tuple[np.ndarray, pd.Index, pd.Index]:
    """Return the cells as (period, series), the periods, and the names of the series."""
    if not several and hasattr(counts, "dims"):  # Such as one path of a simulation.
        counts = counts.squeeze(
            [dim for dim, n in counts.sizes.items() if n == 1 and dim != "time"]
        )
    counts = to_pandas(counts)
    if isinstance(counts, pd.DataFrame):
        return counts.to_numpy(), counts.index, series_names(counts.columns)
    if isinstance(counts, dict):
        return _unpack(pd.DataFrame(counts) if several else pd.Series(counts), several)
    cells = _as_array(counts)
    if cells.ndim not in (1, 2):
        got = f"an array of shape {cells.shape}" if cells.ndim else f"a {type(counts).__name__}"
        raise DataError(
            f"Expected a Series, array or list with one count for each period, but got {got}. "
            "For a file, use read_counts; for a bundled data set, load_dataset."
        )
    if cells.ndim == 1:
        cells = cells[:, None]
    elif len(cells) == 1 and not several:
        cells = cells.T
    index = counts.index if isinstance(counts, pd.Series) else pd.RangeIndex(len(cells))
    if cells.shape[1] != 1:
        return cells, index, pd.RangeIndex(cells.shape[1])
    name = getattr(counts, "name", None)
    return cells, index, pd.Index(["counts" if name is None else name], tupleize_cols=False)


def _as_array(counts: Any) -> np.ndarray:
    if hasattr(counts, "__array__"):
        return np.asarray(counts)
    # As objects, so that one piece of text does not turn the numbers around it into text.
    return np.array(list(counts) if isinstance(counts, Iterator) else counts, dtype=object)


def _from_objects(cells: np.ndarray, place: Callable[[int, int], str]) -> np.ndarray:
    values = np.full(cells.shape, np.nan)
    for (row, column), cell in np.ndenumerate(cells):
        if cell is None or cell is pd.NA or cell is np.ma.masked:
            continue
        if not isinstance(cell, int | float | Real | Decimal | np.bool_) or cells.dtype.kind == "m":
            shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
            raise DataError(
                f"The count {shown} {place(row, column)} is not a number. Convert the counts to "
                "numbers, with NaN for missing ones."
            )
        try:
            values[row, column] = cell
        except OverflowError:
            values[row, column] = np.inf
    return values


def time_coordinate(index: pd.Index, boxed: bool = False) -> dict[str, pd.Index]:
    """Return the user's index as the coordinate `time`.

    `boxed` holds periods and zoned times as objects, without which ArviZ cannot stack them.
    """
    if boxed and isinstance(index.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        index = index.astype(object)
    return {"time": index.rename("time")}


@dataclass(frozen=True, eq=False)
class CountData:
    """Checked counts, with a column for each series. Arrays are on (series, period).

    One series is a panel of one: code works on all of them, and hands its result to `presented`.
    `series_dims` is empty if users gave one series and expect no such axis. `idle` marks periods
    that can hold no events, such as those with no exposure; they are not scored and excite nobody.
    """

    counts: pd.DataFrame
    presample: int = 0
    series_dims: tuple[str, ...] = ()
    idle: np.ndarray | None = None

    @property
    def index(self) -> pd.Index:
        """The periods."""
        return self.counts.index

    @property
    def series(self) -> pd.Index:
        """The names of the series."""
        return self.counts.columns.rename("series")

    @cached_property
    def values(self) -> np.ndarray:
        """The counts, NaN where missing."""
        return self.counts.to_numpy().T

    @cached_property
    def fed(self) -> np.ndarray:
        """The counts as the recursion reads them."""
        return self.values if self.idle is None else np.where(self.idle, 0.0, self.values)

    @cached_property
    def is_scored(self) -> np.ndarray:
        """Whether each count is a term of the likelihood."""
        scored = ~np.isnan(self.values) & (np.arange(len(self.counts)) >= self.presample)
        return scored if self.idle is None else scored & ~self.idle

    @cached_property
    def scored(self) -> np.ndarray:
        """The positions of the periods that have a term in the likelihood."""
        return np.flatnonzero(self.is_scored.any(axis=0))

    @property
    def given(self) -> np.ndarray:
        """The counts that replicates keep, and NaN for those that they draw."""
        return np.where(self.is_scored, np.nan, self.fed)

    @property
    def missing(self) -> np.ndarray:
        """Whether each count is unknown, so that its mean stands in for it."""
        return np.isnan(self.fed)

    @cached_property
    def means(self) -> np.ndarray:
        """Each series' mean count, kept above zero."""
        known = ~np.isnan(self.values)
        return np.nansum(self.values, axis=1).clip(0.5) / known.sum(axis=1).clip(1)

    def window(self, stop: int) -> "CountData":
        """Return the record of the first periods."""
        idle = None if self.idle is None else self.idle[:, :stop]
        return replace(self, counts=self.counts.iloc[:stop], idle=idle)

    def presented(self, result: Any) -> Any:
        """Return a result without its axis `series`, unless users gave several series.

        That axis is a dimension of an xarray object, a level of a table's index, or its columns.
        """
        if self.series_dims:
            return result
        if isinstance(result, xr.DataArray | xr.Dataset):
            return result.isel(series=0, drop=True)
        nested = result.index.nlevels > 1 and "series" in result.index.names
        return result.droplevel("series") if nested else result.iloc[:, 0]

    def labelled(
        self, values: np.ndarray, leading: dict[str, Any], index: pd.Index
    ) -> xr.DataArray:
        """Label an array on (row, series, period), whose rows run over the `leading` dimensions."""
        coords = leading | time_coordinate(index) | {"series": self.series}
        values = values.swapaxes(-1, -2).reshape([len(labels) for labels in coords.values()])
        return self.presented(xr.DataArray(values, coords, list(coords), name="counts"))

    def observed_data(self) -> xr.Dataset:
        """Label the counts; they are floats only if some are missing."""
        values = self.values if np.isnan(self.values).any() else self.values.astype(np.int64)
        return self.labelled(values.copy(), {}, self.index).to_dataset()

    def of_series(self, name: Hashable) -> str:
        """Return the words that say which series is meant, if there could be a doubt."""
        return f" of {name}" if self.series_dims else ""

    @property
    def subject(self) -> str:
        """The name of the one series, or the number of several."""
        return f"{len(self.series)} series" if self.series_dims else str(self.series[0])

    def __str__(self) -> str:
        first, last = map(format_period, self.index[[0, -1]])
        parts = [f"{len(self.index):,} periods from {first} to {last}"]
        if missing := int(np.isnan(self.values).sum()):
            parts.append(f"{missing:,} missing")
        if self.presample:
            parts.append(f"the first {self.presample} not scored")
        return f"{self.subject}: {', '.join(parts)}"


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
    def of(cls, data: CountData, pool: np.ndarray | None = None) -> Self:
        """Measure the start of a record; with a pool on (series, period), as a share of that."""
        first, present = _first_period(data)
        # Several series are judged by their total.
        counts = data.values[present, first:].sum(axis=0)
        known = np.flatnonzero(~np.isnan(counts))[:_NOISE_PERIODS]
        in_presample = data.presample > first
        early = slice(first, data.presample if in_presample else first + _EARLY_PERIODS)
        levels = np.zeros(len(data.series))
        levels[present] = np.nanmean(data.values[present, early], axis=1)
        total = max(levels.sum(), 0.5)
        variance_ratio, departure = _noise_and_departure(counts[known])
        noise = np.sqrt(variance_ratio * total)
        if data.series_dims:
            return cls(levels, 1.0, noise / total, departure, 1.0 if in_presample else None)
        size, mean = 1.0, levels[0]
        if pool is not None:
            pools = np.maximum(pool[0, early], 1)
            shares = data.values[0, early] / pools
            size, mean = pools[~np.isnan(shares)].mean(), np.nanmean(shares)
        presample_mean = float(mean) if in_presample else None
        return cls(np.ones(1), total / size, noise / size, departure, presample_mean)


def seems_under_way(data: CountData) -> bool:
    """Return whether the first known count, or that of any of several series, is `UNDER_WAY`."""
    first, present = _first_period(data)
    return bool((data.values[present, first] >= UNDER_WAY).any())


def large_late_starts(data: CountData, has_past: np.ndarray) -> dict[str, str]:
    """Return the first period of each series that begins late, with a large count and no past.

    `has_past` is on (series,).
    """
    active = ~np.isnan(data.values)
    if data.idle is not None:
        active &= ~data.idle
    rows, first = np.arange(len(active)), active.argmax(axis=1)
    large = data.is_scored[rows, first] & (data.values[rows, first] >= _LARGE_START)
    late = np.flatnonzero(large & (first > 0) & ~has_past)
    return {str(data.series[row]): format_period(data.index[first[row]]) for row in late}


def _first_period(data: CountData) -> tuple[int, np.ndarray]:
    """Return the first period with a known count, and the series that do not start late."""
    known = ~np.isnan(data.values)
    first = int(known.any(axis=0).argmax())
    present = known[:, first]
    if data.series_dims and data.idle is not None:
        present = present & ~data.idle[:, first]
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
