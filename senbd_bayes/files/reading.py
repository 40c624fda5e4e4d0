"""Read counts, real-valued columns and lists of events from files."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.counts import spread
from senbd_bayes.data.notices import notify
from senbd_bayes.data.time_index import check_absent, format_period
from senbd_bayes.errors import DataError
from senbd_bayes.files.assembly import (
    Timeline,
    choose_count,
    choose_time,
    count_series,
    read_timeline,
)
from senbd_bayes.files.loading import is_value
from senbd_bayes.files.many_series import read_many
from senbd_bayes.files.table import Table
from senbd_bayes.files.time_column import Time, is_calendar, read_times, unit_of

__all__ = ["read_columns", "read_counts", "read_events", "read_many", "read_numbers"]


def read_counts(
    path: str | os.PathLike[str],
    time: Time = None,
    count: str | Sequence[str] | None = None,
    *,
    absent: str = "error",
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.Series | pd.DataFrame:
    """Read counts per period from a CSV, TSV, xlsx or Parquet file.

    The separator, the encoding, the header row and the spelling of numbers and times are found
    from the file. Where it could be read in two ways, the error names the option that decides.

    Parameters
    ----------
    path : str or path
        The file.
    time : str or False, optional
        The time column; False numbers the rows from 0. A year column is combined with a month,
        quarter, week or period column beside it. Names match in any letter case.
    count : str or list of str, optional
        The count column or columns. Needed when several could be meant.
    absent : {"error", "zero", "missing"}
        What a period with no row stands for. An empty cell is always missing.
    dayfirst : bool, optional
        Whether 03/04/2020 is 3 April. Needed when no date in the file shows it.
    decimal : {".", ","}, optional
        The decimal mark. Needed when no number in the file shows what 1.234 is.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. Needed when several hold data.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        A DataFrame if `count` is a list. Integers, or floats with NaN where counts are missing.
        Years give an integer index; quarters, months and ISO weeks a ``PeriodIndex``; and dates
        a ``DatetimeIndex``.

    Raises
    ------
    DataError
        If the file is ambiguous, too large, or has a bad cell, whose row and column are named.

    Warns
    -----
    DataWarning
        If counts are missing, rows were sorted, or totals and notes were left out.
    """
    options: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    return read_columns(path, time, count, absent=absent, dayfirst=dayfirst, **options)[0]


def read_columns(
    path: str | os.PathLike[str],
    time: Time = None,
    count: str | Sequence[str] | None = None,
    numbers: Sequence[str] = (),
    *,
    absent: str = "error",
    **options: Any,
) -> tuple[pd.Series | pd.DataFrame, pd.DataFrame]:
    """Read counts as `read_counts` does, and real-valued columns on the same index.

    The real-valued columns are named as in `numbers`. They are NaN in absent periods, and may be
    empty only where every count is.
    """
    check_absent(absent)
    several = pd.api.types.is_list_like(count)
    names = list(count or ()) if several else [] if count is None else [count]
    table = Table(path, [time, *names, *numbers], **options)
    counted = [table.find(name, "count= (--count)") for name in names]
    if len(set(counted)) < len(counted):
        raise ValueError("count (--count) names a column twice.")
    real = {name: table.find(name, "the exposure or a covariate") for name in numbers}
    timed = choose_time(table, time, [*counted, *real.values()])
    counted = counted or [choose_count(table, [*timed, *real.values()])]
    timeline = read_timeline(table, timed, time, absent)
    series = [count_series(table, c, table.numbers(c, True), timeline, absent) for c in counted]
    counts = pd.concat(series, axis=1)
    missing = counts.isna().to_numpy()
    frame = _real_frame(table, real, timeline, needed=~missing.all(axis=1)[timeline.positions])
    if missing.any():
        notify(
            f"{missing.sum():,} of {missing.size:,} counts {'is' if missing.sum() == 1 else 'are'} "
            f"missing, the first at {format_period(counts.index[missing.any(axis=1).argmax()])}. "
            "Empty counts are treated as unknown, not as zero."
        )
    return counts if several else series[0], frame


def read_numbers(
    path: str | os.PathLike[str], numbers: Sequence[str], time: Time = None, **options: Any
) -> pd.DataFrame:
    """Read real-valued columns alone, such as future exposure; no period or cell may be empty.

    `options` are those of `read_counts`, of which `absent` has no effect.
    """
    options.pop("absent", None)
    table = Table(path, [time, *numbers], **options)
    real = {name: table.find(name, "the exposure or a covariate") for name in numbers}
    timed = choose_time(table, time, list(real.values()))
    timeline = read_timeline(table, timed, time, "missing")
    if len(timeline.periods) > len(timeline.rows):
        first = timeline.periods.delete(timeline.positions)[0]
        raise DataError(f"The periods have a gap: {format_period(first)} is absent. Add its row.")
    return _real_frame(table, real, timeline, needed=np.True_)


def read_events(
    path: str | os.PathLike[str], column: str | None = None, **options: Any
) -> pd.Index:
    """Read a list of events, one a row, as dates or numbers in the file's order.

    `options` are those of `read_counts`, of which `absent` has no effect. Months, quarters and
    weeks are read as their first days.
    """
    options.pop("absent", None)
    table = Table(path, [column], **options)
    if column is not None:
        found = [table.find(column, "the times of the events (--time)")]
    else:
        valued = [c for c in table.columns if any(map(is_value, table.sample(c)))]
        found = [c for c in valued if is_calendar(table, c)]
        found = found or [c for c in valued if unit_of(table, c)] or valued
    if len(found) != 1:
        raise DataError(
            f"Several columns could be the times of the events: {table.describe(found)}. Choose "
            "one with column= (--time)."
        )
    times, codes, errors = read_times(table, found)
    if errors:
        raise errors[min(errors)]
    return (times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times)[codes]


def _real_frame(
    table: Table, columns: dict[str, int], timeline: Timeline, needed: np.ndarray | np.bool_
) -> pd.DataFrame:
    data = {}
    for name, column in columns.items():
        values, problems = table.numbers(column)
        empty = timeline.rows[np.isnan(values[timeline.rows]) & needed].tolist()
        problems = dict.fromkeys(empty, "must hold a number. Fill it in") | problems
        if problems:
            raise table.error(min(problems), column, problems[min(problems)])
        data[name] = spread(values[timeline.rows], timeline.positions, np.nan)
    return pd.DataFrame(data, index=timeline.periods)
