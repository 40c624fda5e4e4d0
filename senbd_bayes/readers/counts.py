"""Read counts and real-valued columns from files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, notify
from senbd_bayes.readers.series import Assembly, Cells
from senbd_bayes.readers.times import Placed, Time

_NOT_ZERO = "Empty counts are treated as unknown, not as zero."


class Reading(NamedTuple):
    """Counts, and real-valued columns on the same index."""

    counts: pd.Series | pd.DataFrame
    numbers: pd.DataFrame


def read_counts(
    path: str | os.PathLike[str],
    time: Time = None,
    count: str | Sequence[str] | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    series: str | Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    repeated: str = "error",
    cumulative: bool | None = None,
    negative: str = "error",
    missing: Any = None,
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
    return read_columns(**locals()).counts


def read_columns(
    path: str | os.PathLike[str],
    time: Time = None,
    count: str | Sequence[str] | None = None,
    numbers: Sequence[str] = (),
    **options: Any,
) -> Reading:
    """Read counts as `read_counts` does, and the real-valued columns that `numbers` names.

    These are NaN in absent periods, and may be empty only where every count is. With `series`,
    each name heads a column for each series.
    """
    source = Assembly(path, time, count, numbers, **options)
    table = source.table
    placed = source.timeline.place(np.arange(len(table)))
    cells = source.arrange(placed, source.names)
    source.check_marks(source.counted, placed.rows)
    found = [source.counts(column, placed, cells) for column in source.counted]
    reals = source.reals(cells, needed=~np.isnan(found).all(axis=0))
    names = source.names if table.keys else [table.names[column] for column in source.counted]
    values = np.hstack(found)
    counts = pd.DataFrame(values, placed.periods, names, copy=False)
    whole = ~np.isnan(values).any(axis=0)
    if whole.any():
        counts = counts.astype(
            np.int64 if whole.all() else dict.fromkeys(counts.columns[whole], np.int64)
        )
    source.report()
    if source.empty:
        n, first = (
            sum(n for n, _ in source.empty.values()),
            min(p for _, p in source.empty.values()),
        )
        notify(
            f"{n:,} of {values.size:,} counts {'is' if n == 1 else 'are'} missing, the first at "
            f"{format_period(first)}. {_NOT_ZERO}"
        )
    several = table.keys or pd.api.types.is_list_like(count) or len(names) > 1
    return Reading(counts if several else counts.iloc[:, 0], _frame(reals, cells, table.keys))


def read_numbers(
    path: str | os.PathLike[str], numbers: Sequence[str], time: Time = None, **options: Any
) -> pd.DataFrame:
    """Read real-valued columns alone, such as future exposure; no period or cell may be empty."""
    source = Assembly(path, time, False, numbers, absent="missing", **options)
    cells = source.arrange(source.timeline.place(np.arange(len(source.table))), source.names)
    if not cells.number.all():
        first = format_period(cells.periods[cells.number.all(axis=1).argmin()])
        raise DataError(f"The periods have a gap: {first} is absent. Add its row.")
    reals = source.reals(cells, needed=cells.number > 0)
    source.report()
    return _frame(reals, cells, source.table.keys)


def read_many(
    path: str | os.PathLike[str],
    time: Time = None,
    count: str | Sequence[str] | None = None,
    numbers: Sequence[str] = (),
    **options: Any,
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
    table = source.table
    results: dict[str, Reading | DataError] = {}

    def arrange(rows: np.ndarray, name: str) -> tuple[Placed, Cells]:
        placed = source.timeline.place(rows)
        return placed, source.arrange(placed, [name])

    rows = np.argsort(source.groups, kind="stable")
    if table.keys:
        own = np.split(rows, np.bincount(source.groups).cumsum()[:-1])
        parts = [(name, source.counted[0], own[n]) for n, name in enumerate(source.names)]
    else:
        shared = arrange(rows, "")
        parts = [(table.names[column], column, rows) for column in source.counted]
    for name, column, rows in parts:
        try:
            if name in results:
                raise DataError(f"Column {column + 1} is not the first named {name!r}. Rename it.")
            placed, cells = arrange(rows, name) if table.keys else shared
            values = source.counts(column, placed, cells)
            known = ~np.isnan(values)
            counts = pd.Series(
                values[:, 0], cells.periods, np.int64 if known.all() else float, name
            )
            results[name] = Reading(counts, _frame(source.reals(cells, known), cells))
        except DataError as error:
            results[name] = error.with_traceback(None)
    source.report()
    if source.empty:
        notify(
            f"Counts are missing in {len(source.empty):,} of {len(results):,} series, "
            f"{sum(n for n, _ in source.empty.values()):,} in all. {_NOT_ZERO}"
        )
    return results


def _frame(reals: dict[str, np.ndarray], cells: Cells, keys: Sequence[int] = ()) -> pd.DataFrame:
    if keys and reals:
        frames = {
            name: pd.DataFrame(real, cells.periods, cells.names) for name, real in reals.items()
        }
        return pd.concat(frames, axis=1)
    return pd.DataFrame({name: real[:, 0] for name, real in reals.items()}, index=cells.periods)
