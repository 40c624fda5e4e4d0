"""Read counts and real-valued columns from files."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from senbd_bayes.data.binning import TimeLike
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, Message, notify
from senbd_bayes.readers.columns import Choice
from senbd_bayes.readers.series import Assembly, Cells, SeriesOptions
from senbd_bayes.readers.table import FileOptions, Marks, Names
from senbd_bayes.readers.times import Placed


class Reading(NamedTuple):
    """Counts, and real-valued columns on the same index."""

    counts: pd.Series | pd.DataFrame
    numbers: pd.DataFrame


def read_counts(
    path: str | os.PathLike[str],
    time: Choice = None,
    count: Names = None,
    *,
    where: Mapping[str, object] | None = None,
    series: Names = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    repeated: str = "error",
    cumulative: bool | None = None,
    negative: str = "error",
    missing: Marks = None,
    weeks: str | None = None,
    absent: str = "error",
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.Series | pd.DataFrame:
    """Read counts from a text, Excel, Parquet, Stata or JSON file, compressed or not.

    The separator, the encoding, the header row, the spelling of numbers and times, and whether
    periods run down or across are found from the file. Where it could be read in two ways, the
    error names the option that decides.

    Parameters
    ----------
    path : str or path
        The file.
    time : str, list of str or False, optional
        The time column; False numbers the rows from 0. A year column is combined with a month,
        quarter, week or period column beside it, and a list names such parts, the year first.
        Names match in any letter case.
    count : str or list of str, optional
        The count column or columns. Needed when several could be meant.
    where : dict, optional
        Keep the rows that have these values, such as ``{"region": "North"}``. A list allows any
        of several values.
    series : str or list of str, optional
        The column or columns of a long table that name its series. Several names are joined by
        ``" / "``.
    start, end : optional
        The first and last periods, both included; for dates, ``end=2020`` takes all of 2020. Rows
        outside them are not checked, and `absent` applies right up to them.
    repeated : {"error", "sum"}
        Whether to refuse or to add up several rows of one period and series.
    cumulative : bool, optional
        True takes the differences of a running total. The first is missing unless its total is 0
        or the period before `start` has one. By default what looks like a total gets a warning.
    negative : {"error", "absorb", "missing"}
        ``"absorb"`` sets a negative count to 0 and takes it from the latest earlier counts.
    missing : str or list, optional
        Marks that stand for an unknown count, such as ``["X", "<5", "1-4", -99]``.
    weeks : {"iso", "mmwr"}, optional
        The calendar of numbered weeks. By default a header such as ``MMWR week`` or a week 53
        that only one calendar has decides, and otherwise they are ISO weeks.
    absent : {"error", "zero", "missing"}
        What a period with no row stands for. An empty cell is always missing.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April. Needed when no date in the file shows it.
    decimal : {".", ","}, optional
        The decimal mark. Needed when no number in the file shows what 1.234 is.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``.
    sheet : str or int, optional
        A workbook's sheet or an archive's file, by name or by position from 0. Needed when
        several hold data.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        A DataFrame if `count` is a list or `series` is given. Integers, or floats with NaN where
        counts are missing. Years give an integer index; quarters, months and weeks a
        ``PeriodIndex``; and dates a ``DatetimeIndex``.

    Raises
    ------
    DataError
        If the file is ambiguous, too large, or has a bad cell, whose row and column are named.

    Warns
    -----
    DataWarning
        If counts are missing, were changed or look like a running total, rows were sorted, or
        totals and notes were left out.
    """
    return read_columns(
        path,
        time,
        count,
        where=where,
        series=series,
        start=start,
        end=end,
        repeated=repeated,
        cumulative=cumulative,
        negative=negative,
        missing=missing,
        weeks=weeks,
        absent=absent,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    ).counts


def read_columns(
    path: str | os.PathLike[str],
    time: Choice = None,
    count: Names = None,
    numbers: Sequence[str] = (),
    *,
    every: bool = False,
    **options: Unpack[SeriesOptions],
) -> Reading:
    """Read counts as `read_counts` does, and the real-valued columns that `numbers` names.

    These are NaN in absent periods, and may be empty only where every count is. With `series`,
    each name heads a column for each series. With `every`, all other columns hold counts, unless
    `series` or `count` says otherwise.
    """
    source = Assembly(path, time, count, numbers, every=every, **options)
    table = source.table
    placed = source.timeline.place(np.arange(len(table)))
    cells = source.arrange(placed, source.names)
    source.check_marks(source.counted, placed.rows)
    found = [source.counts(column, placed, cells) for column in source.counted]
    reals = source.reals(cells, needed=~np.isnan(found).all(axis=0))
    names = source.names if table.keys else [table.names[column] for column in source.counted]
    counts = _counts_frame(np.hstack(found), placed.periods, names)
    source.report()
    if source.empty:
        missing = sum(empties.number for empties in source.empty.values())
        notify(
            Message(
                "empty_counts_in_file",
                "{missing:,} of {counts:,} counts {verb} missing, the first at {first}. Empty "
                "counts are treated as unknown, not as zero.",
                missing=missing,
                counts=counts.size,
                verb="is" if missing == 1 else "are",
                first=format_period(min(empties.first for empties in source.empty.values())),
            )
        )
    several = table.keys or pd.api.types.is_list_like(count) or len(names) > 1
    return Reading(
        counts=counts if several else counts.iloc[:, 0],
        numbers=_numbers_frame(reals, cells, by_series=bool(table.keys)),
    )


def read_numbers(
    path: str | os.PathLike[str],
    numbers: Sequence[str],
    time: Choice = None,
    *,
    series: Names = None,
    **options: Unpack[FileOptions],
) -> pd.DataFrame:
    """Read real-valued columns alone, such as future exposure; no period or cell may be empty."""
    source = Assembly(path, time, False, numbers, series=series, absent="missing", **options)
    placed = source.timeline.place(np.arange(len(source.table)))
    cells = source.arrange(placed, source.names)
    complete = cells.number.all(axis=1)
    if not complete.all():
        raise DataError(
            Message(
                "gap_in_numbers",
                "The periods have a gap: {period} is absent.",
                "Add its row.",
                period=format_period(cells.periods[complete.argmin()]),
            )
        )
    reals = source.reals(cells, needed=cells.number > 0)
    source.report()
    return _numbers_frame(reals, cells, by_series=bool(source.table.keys))


def read_many(
    path: str | os.PathLike[str],
    time: Choice = None,
    count: Names = None,
    numbers: Sequence[str] = (),
    **options: Unpack[SeriesOptions],
) -> dict[str, Reading | DataError]:
    """Read every series of a wide table or a long one, so that a bad one stops no other.

    The arguments are those of `read_columns`. Each series of a long table runs from its own first
    row to its own last.

    Returns
    -------
    dict
        By name as written, in the file's order: the series, or the `DataError` that only it has.
        What concerns the whole file is raised.
    """
    source = Assembly(path, time, count, numbers, every=True, **options)
    results = _read_long(source) if source.table.keys else _read_wide(source)
    source.report()
    if source.empty:
        notify(
            Message(
                "empty_counts_in_batch",
                "Counts are missing in {affected:,} of {series:,} series, {missing:,} in all. "
                "Empty counts are treated as unknown, not as zero.",
                affected=len(source.empty),
                series=len(results),
                missing=sum(empties.number for empties in source.empty.values()),
            )
        )
    return results


def _read_long(source: Assembly) -> dict[str, Reading | DataError]:
    """Read each group of rows as a series, with periods of its own."""
    results: dict[str, Reading | DataError] = {}
    by_series = np.argsort(source.groups, kind="stable")
    own_rows = np.split(by_series, np.bincount(source.groups).cumsum()[:-1])
    for name, rows in zip(source.names, own_rows, strict=True):
        try:
            placed = source.timeline.place(rows)
            cells = source.arrange(placed, [name])
            results[name] = _read_one(source, name, source.counted[0], placed, cells)
        except DataError as error:
            results[name] = error.with_traceback(None)
    return results


def _read_wide(source: Assembly) -> dict[str, Reading | DataError]:
    """Read each column of counts as a series, all on the same periods."""
    results: dict[str, Reading | DataError] = {}
    placed = source.timeline.place(np.arange(len(source.groups)))
    cells = source.arrange(placed, [""])
    for column in source.counted:
        name = source.table.names[column]
        if name in results:
            results[name] = DataError(
                Message(
                    "series_column_named_twice",
                    "Column {column} is not the first named {name!r}.",
                    "Rename it.",
                    column=column + 1,
                    name=name,
                )
            )
            continue
        try:
            results[name] = _read_one(source, name, column, placed, cells)
        except DataError as error:
            results[name] = error.with_traceback(None)
    return results


def _read_one(source: Assembly, name: str, column: int, placed: Placed, cells: Cells) -> Reading:
    values = source.counts(column, placed, cells)
    known = ~np.isnan(values)
    dtype = np.int64 if known.all() else float
    counts = pd.Series(values[:, 0], cells.periods, dtype=dtype, name=name)
    return Reading(counts, _numbers_frame(source.reals(cells, known), cells, by_series=False))


def _counts_frame(values: np.ndarray, periods: pd.Index, names: Sequence[str]) -> pd.DataFrame:
    """Label counts on (period, series); a series with none missing becomes integers."""
    counts = pd.DataFrame(values, periods, names, copy=False)
    whole = ~np.isnan(values).any(axis=0)
    if whole.all():
        return counts.astype(np.int64)
    if whole.any():
        return counts.astype(dict.fromkeys(counts.columns[whole], np.int64))
    return counts


def _numbers_frame(reals: dict[str, np.ndarray], cells: Cells, by_series: bool) -> pd.DataFrame:
    """Label real-valued columns; `by_series` puts a column for each series under each name."""
    if by_series and reals:
        frames = {
            name: pd.DataFrame(real, cells.periods, cells.names) for name, real in reals.items()
        }
        return pd.concat(frames, axis=1)
    return pd.DataFrame({name: real[:, 0] for name, real in reals.items()}, index=cells.periods)
