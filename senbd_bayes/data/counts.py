"""Checked counts, the periods that a likelihood scores, and measures of how a series starts."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from senbd_bayes.data.containers import series_names, squeezed, to_pandas
from senbd_bayes.data.limits import MAX_COUNT, MIN_PERIODS, check_length
from senbd_bayes.data.time_index import complete_index, format_period
from senbd_bayes.errors import DataError, Message

if TYPE_CHECKING:
    import xarray as xr

# From this first count on, a series is taken to have been under way before it.
UNDER_WAY = 10
# From about this one on, the lack of a past lowers nu by enough to warn of.
_LARGE_START = 30
# The first periods that give a series' early level, and those that give its noise.
_EARLY_PERIODS = 5
_NOISE_PERIODS = 40


@dataclass(frozen=True, eq=False)
class CountData:
    """The checked counts of one or several series. Its arrays are on (series, period).

    One series is a panel of one: code works on all series, and hands its result to `presented`.
    A count is *scored* if it is a term of the likelihood.

    Attributes
    ----------
    counts : pandas.DataFrame
        Floats, with a row for each period and a column for each series; NaN where missing.
    presample : int
        The number of first periods whose counts excite later ones, but are not scored.
    series_dims : tuple of str
        The dimension that results have for the series. It is empty if users gave one series, and
        so expect none.
    idle : numpy.ndarray or None
        Marks the periods that can hold no events, such as those with no exposure. They are not
        scored, and excite nothing.
    """

    counts: pd.DataFrame
    presample: int = 0
    series_dims: tuple[str, ...] = ()
    idle: np.ndarray | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of the periods."""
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
        """The counts that excite later periods: `values`, but 0 in idle periods."""
        return self.values if self.idle is None else np.where(self.idle, 0.0, self.values)

    @cached_property
    def is_scored(self) -> np.ndarray:
        """Whether each count is a term of the likelihood."""
        scored = ~np.isnan(self.values) & (np.arange(len(self.counts)) >= self.presample)
        return scored if self.idle is None else scored & ~self.idle

    @cached_property
    def scored(self) -> np.ndarray:
        """The positions of the periods in which any series is scored."""
        return np.flatnonzero(self.is_scored.any(axis=0))

    @property
    def terms_index(self) -> pd.Index:
        """A label for each term of the likelihood: the periods in which any series is scored."""
        return self.index[self.scored]

    @property
    def given(self) -> np.ndarray:
        """The counts that simulated replicates hold fixed; NaN for those that they draw."""
        return np.where(self.is_scored, np.nan, self.fed)

    @property
    def missing(self) -> np.ndarray:
        """Whether each count is unknown, so that its expected value excites in its place."""
        return np.isnan(self.fed)

    @cached_property
    def means(self) -> np.ndarray:
        """Each series' mean count, kept above zero."""
        known = ~np.isnan(self.values)
        return np.nansum(self.values, axis=1).clip(0.5) / known.sum(axis=1).clip(1)

    def window(self, stop: int) -> "CountData":
        """Return the data of the periods before position `stop`."""
        idle = None if self.idle is None else self.idle[:, :stop]
        return replace(self, counts=self.counts.iloc[:stop], idle=idle)

    def presented[T: "xr.DataArray | xr.Dataset | pd.DataFrame"](self, result: T) -> T | pd.Series:
        """Return a result without its axis `series`, unless users gave several series.

        That axis is a dimension of an xarray object, a level of a table's index, or its columns.
        """
        if self.series_dims:
            return result
        if not isinstance(result, pd.DataFrame | pd.Series):
            return result.isel(series=0, drop=True)
        nested = result.index.nlevels > 1 and "series" in result.index.names
        return result.droplevel("series") if nested else result.iloc[:, 0]

    def labelled(
        self, values: np.ndarray, leading: Mapping[str, Any], index: pd.Index
    ) -> "xr.DataArray":
        """Return an array on (row, series, period) as users see it, with `index` as its time.

        Its rows run over the dimensions of `leading`, such as chain and draw, which gives their
        labels.
        """
        import xarray as xr  # It is slow to import, and reading a file does without it.

        coords = {**leading, **time_coordinate(index), "series": self.series}
        values = values.swapaxes(-1, -2).reshape([len(labels) for labels in coords.values()])
        return self.presented(xr.DataArray(values, coords, list(coords), name="counts"))

    def observed_data(self) -> "xr.Dataset":
        """Return the counts as ArviZ's group of that name; as floats only if some are missing."""
        values = self.values if np.isnan(self.values).any() else self.values.astype(np.int64)
        return self.labelled(values.copy(), {}, self.index).to_dataset()

    def of_series(self, name: Hashable) -> str:
        """Return " of <name>" for a message, or nothing if users gave only one series."""
        return f" of {name}" if self.series_dims else ""

    @property
    def subject(self) -> str:
        """The name of the one series, or the number of several."""
        return f"{len(self.series)} series" if self.series_dims else str(self.series[0])

    def __str__(self) -> str:
        first, last = map(format_period, self.index[[0, -1]])
        parts = [f"{len(self.index):,} periods from {first} to {last}"]
        missing = int(np.isnan(self.values).sum())
        if missing:
            parts.append(f"{missing:,} missing")
        if self.presample:
            parts.append(f"the first {self.presample} not scored")
        return f"{self.subject}: {', '.join(parts)}"


def as_count_table(
    counts: object, *, several: bool = False, absent: str = "error", each_alone: bool = True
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
    table = _checked_table(counts, several)
    index, positions = complete_index(table.periods, absent)
    values = np.full((len(index), len(table.columns)), 0.0 if absent == "zero" else np.nan)
    values[positions] = table.cells
    if each_alone:
        for name, column in zip(table.columns, values.T, strict=True):
            _check_fittable(column, index, _in_column(name, several))
    return pd.DataFrame(values, index=index.copy(), columns=table.columns, copy=False)


def as_count_values(counts: object) -> np.ndarray:
    """Return one series as floats, NaN where missing, checking its values but not its index."""
    return _checked_table(counts, several=False).cells[:, 0]


def check_values(values: np.ndarray, place: Callable[..., str]) -> None:
    """Refuse the first value that is neither a count nor NaN.

    `place` takes that value's position on each axis, and returns words such as "at period 2020".
    """
    bad = (values < 0) | (values > MAX_COUNT) | (np.floor(values) < values)
    if bad.any():
        position = tuple(np.argwhere(bad)[0])
        raise DataError(_not_a_count(float(values[position]), place(*position)))


def time_coordinate(index: pd.Index, boxed: bool = False) -> dict[str, pd.Index]:
    """Return the user's index as the coordinate `time`.

    `boxed` holds periods and zoned times as objects, without which ArviZ cannot stack them.
    """
    if boxed and isinstance(index.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        index = index.astype(object)
    return {"time": index.rename("time")}


class _Table(NamedTuple):
    """Cells on (period, series), with the periods and the names of the series."""

    cells: np.ndarray
    periods: pd.Index
    columns: pd.Index


def _checked_table(counts: object, several: bool) -> _Table:
    """Check the shape, the names and the values of counts, which come back as floats."""
    cells, index, columns = _unpack(counts, several)
    if cells.size == 0:
        raise DataError(
            Message("no_counts", "The counts are empty.", "Give one count for each period.")
        )
    check_length(len(cells), "Use longer periods or a shorter span.")
    if len(columns) > 1 and not several:
        raise DataError(
            Message(
                "expected_one_series",
                "Expected one series, but got {columns} columns, starting with {first!r} and "
                "{second!r}.",
                "Select one, or use Panel, MultiSENBD or fit_many for several.",
                columns=len(columns),
                first=columns[0],
                second=columns[1],
            )
        )
    if not columns.is_unique:
        raise DataError(
            Message(
                "duplicate_series_name",
                "The column name {name!r} is duplicated.",
                "Give each series its own name.",
                name=columns[columns.duplicated()][0],
            )
        )

    def place(row: int, column: int) -> str:
        where = _in_column(columns.tolist()[column], several)
        return f"at period {format_period(index[row])}{where}"

    values = cells.astype(float) if cells.dtype.kind in "biuf" else _from_objects(cells, place)
    check_values(values, place)
    return _Table(values, index, columns)


def _in_column(name: Hashable, several: bool) -> str:
    return f" in column {name!r}" if several else ""


def _check_fittable(counts: np.ndarray, index: pd.Index, where: str) -> None:
    """Refuse a series that is too short or all zero; `where` names its column."""
    known = counts[~np.isnan(counts)]
    if len(known) < MIN_PERIODS:
        raise DataError(
            Message(
                "too_few_known_counts",
                "The series{where} is too short: a fit needs at least {minimum} known counts, and "
                "it has {known}.",
                where=where,
                minimum=MIN_PERIODS,
                known=len(known),
            )
        )
    if not known.any():
        raise DataError(
            Message(
                "series_all_zero",
                "The counts{where} are all zero, from {first} to {last}, so there is nothing to "
                "fit.",
                "Use a series with events.",
                where=where,
                first=format_period(index[0]),
                last=format_period(index[-1]),
            )
        )


def _not_a_count(value: float, place: str) -> Message:
    """Say why a number is not a count."""
    facts = {"count": repr(value).removesuffix(".0"), "place": place}
    if np.isinf(value):
        return Message(
            "infinite_count",
            "The count {count} {place} is infinite.",
            "Correct it, or mark it as missing.",
            **facts,
        )
    if value < 0:
        return Message(
            "negative_count",
            "The count {count} {place} is negative.",
            "Correct it, or if it stands for unknown, mark it as missing.",
            **facts,
        )
    if value > MAX_COUNT:
        return Message(
            "count_above_limit",
            "The count {count} {place} is above the limit of {limit:g}.",
            "Check that these are counts of events.",
            limit=MAX_COUNT,
            **facts,
        )
    return Message(
        "fractional_count",
        "The count {count} {place} is not a whole number.",
        "Give counts of events, not rates or averages.",
        **facts,
    )


def _unpack(counts: object, several: bool) -> _Table:
    """Take the cells and their labels out of any container, unchecked."""
    # One path of a simulation keeps its dimensions of length 1.
    table = to_pandas(counts if several else squeezed(counts))
    if isinstance(table, pd.DataFrame):
        return _Table(table.to_numpy(), table.index, series_names(table.columns))
    if isinstance(table, dict):
        return _unpack(pd.DataFrame(table) if several else pd.Series(table), several)
    cells = _as_array(table)
    if cells.ndim not in (1, 2):
        got = f"an array of shape {cells.shape}" if cells.ndim else f"a {type(table).__name__}"
        raise DataError(
            Message(
                "counts_not_a_sequence",
                "Expected a Series, array or list with one count for each period, but got {got}.",
                "For a file, use read_counts; for a bundled data set, load_dataset.",
                got=got,
            )
        )
    if cells.ndim == 1:
        cells = cells[:, None]
    elif len(cells) == 1 and not several:
        cells = cells.T
    index = table.index if isinstance(table, pd.Series) else pd.RangeIndex(len(cells))
    if cells.shape[1] != 1:
        return _Table(cells, index, pd.RangeIndex(cells.shape[1]))
    name = getattr(table, "name", None)
    return _Table(cells, index, pd.Index(["counts" if name is None else name], tupleize_cols=False))


def _as_array(counts: object) -> np.ndarray:
    if hasattr(counts, "__array__"):
        return np.asarray(counts)
    # As objects, so that one piece of text does not turn the numbers around it into text.
    return np.array(list(counts) if isinstance(counts, Iterator) else counts, dtype=object)


def _from_objects(cells: np.ndarray, place: Callable[[int, int], str]) -> np.ndarray:
    """Convert cells of any type to floats, and refuse one that is neither a number nor missing."""
    values = np.full(cells.shape, np.nan)
    for (row, column), cell in np.ndenumerate(cells):
        if cell is None or cell is pd.NA or cell is np.ma.masked:
            continue
        if not isinstance(cell, int | float | Real | Decimal | np.bool_) or cells.dtype.kind == "m":
            raise DataError(
                Message(
                    "count_not_a_number",
                    "The count {count} {place} is not a number.",
                    "Convert the counts to numbers, with NaN for missing ones.",
                    count=repr(str(cell)) if isinstance(cell, str) else str(cell),
                    place=place(row, column),
                )
            )
        try:
            values[row, column] = cell
        except OverflowError:
            values[row, column] = np.inf
    return values


class Start(NamedTuple):
    """How a series starts, from which the prior of the parameter `past` is set.

    `past` is the level of the counts before the first period, and all is measured in its unit.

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
        """Measure the first counts; with a pool at risk on (series, period), as shares of it."""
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
            return cls(
                units=levels,
                level=1.0,
                noise=noise / total,
                departure=departure,
                presample_mean=1.0 if in_presample else None,
            )
        size, mean = 1.0, levels[0]
        if pool is not None:
            pools = np.maximum(pool[0, early], 1)
            shares = data.values[0, early] / pools
            size, mean = pools[~np.isnan(shares)].mean(), np.nanmean(shares)
        return cls(
            units=np.ones(1),
            level=total / size,
            noise=noise / size,
            departure=departure,
            presample_mean=float(mean) if in_presample else None,
        )


def seems_under_way(data: CountData) -> bool:
    """Tell whether any first count is so large that events must have come before the data."""
    first, present = _first_period(data)
    return bool((data.values[present, first] >= UNDER_WAY).any())


def large_late_starts(data: CountData, has_past: np.ndarray) -> dict[str, str]:
    """Return the first period of each series that begins late, with a large count and no past.

    `has_past` tells for each series whether the model gives it events before the data.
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
    """Return roughly a count's variance over its mean, and the first count's departure.

    That is its distance from the next few counts, in standard deviations.
    """
    # A count's square root has a quarter of that ratio as its variance. Second differences pass by
    # a trend, and have four to six times the variance, by how much one count excites the next.
    roots = np.sqrt(counts)
    if roots.size < 4:
        return 1.0, 0.0
    ratio = max(float(np.mean(np.diff(roots[1:], 2) ** 2)), 1.0)
    gap = abs(roots[1 : 1 + _EARLY_PERIODS].mean() - roots[0])
    return ratio, float(gap / np.sqrt(ratio / 4))
