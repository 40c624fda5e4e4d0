"""Read a list of events, one a row."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from senbd_bayes.data.counts import check_values
from senbd_bayes.data.text import AMBIGUOUS, is_number, matches
from senbd_bayes.errors import DataError, argument_and_flag, check_choice, listing, notify
from senbd_bayes.readers.cells import MARK, SAMPLE_COLUMNS, is_value, name_key
from senbd_bayes.readers.series import data_columns, is_fractional
from senbd_bayes.readers.table import Table, as_list
from senbd_bayes.readers.times import (
    Time,
    Window,
    is_calendar,
    named_time,
    read_times,
    runs_on,
    year_and_parts,
)

_NO_SIZE = re.compile(r"(^|[\W_])(id|code|zip|fips|age|lat|lon)$", re.IGNORECASE)


def read_events(
    path: str | os.PathLike[str],
    time: str | Sequence[str] | None = None,
    size: str | Literal[False] | None = None,
    series: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    undated: str = "error",
    *,
    missing: Any = None,
    weeks: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a file that has a row for each event, such as a line list or a catalogue.

    Parameters
    ----------
    path : str or path
        The file, in any format that `read_counts` takes.
    time : str or list of str, optional
        The column of dates or numeric times. Columns of year, month and day, or of date and time
        of day, are combined; a list names them in that order.
    size : str or False, optional
        The column that says how many each row counts for. By default each counts for one, with a
        warning if a column could be the size; False says that none is.
    series : str or list of str, optional
        The column or columns that name each event's series.
    where : dict, optional
        Keep the rows that have these values, such as ``{"ward": "East"}``.
    undated : {"error", "drop"}
        Whether to refuse or to leave out rows whose time is empty or unreadable.
    missing : str or list, optional
        Marks that stand for an unknown size.
    weeks, dayfirst, decimal, encoding, sheet : optional
        As for `read_counts`.

    Returns
    -------
    pandas.DataFrame
        The columns ``time``, ``size`` (NaN where unknown) and, if asked for, ``series``, in the
        file's order. Months, quarters and weeks are read as their first days.

    Raises
    ------
    DataError
        If the file is ambiguous, too large, or has a bad cell, whose row and column are named.

    Warns
    -----
    DataWarning
        If rows were left out, or were counted although a column could be their size.

    See Also
    --------
    bin_events : Count the events in each period.
    """
    return read_event_table(**locals())


def read_event_table(
    path: str | os.PathLike[str],
    time: Time = None,
    size: str | Literal[False] | None = None,
    series: Any = None,
    undated: str = "error",
    window: Window | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read events as `read_events` does. Outside `window`, a bad size is NaN and no error."""
    check_choice("undated", undated, "error", "drop")
    table = Table(path, [*as_list(time), *as_list(size)], series, **options)
    sized = [table.find(name, "size= (--count)") for name in as_list(size)]
    timed = _find_time(table, time, [*sized, *table.keys])
    index, codes, problem = read_times(table, timed)
    if unread := np.flatnonzero(codes < 0).tolist():
        doubtful = [row for row in unread if problem(row) == AMBIGUOUS]
        if doubtful or not len(index):
            raise table.error((doubtful or unread)[0], timed[-1], problem((doubtful or unread)[0]))
        if undated == "error":
            advice = f"To leave out undated rows ({len(unread):,} in all), pass"
            remedy = f"{problem(unread[0])}. {advice} {argument_and_flag('undated', 'drop')}"
            raise table.error(unread[0], timed[-1], remedy)
        cells = dict.fromkeys(table.cell(row, timed[-1]) for row in unread[:50])
        notify(
            f"Left out {len(unread):,} of {len(table):,} rows as undated, the first in row "
            f"{table.row_number(unread[0])}. Their times read {listing(list(cells))}."
        )
    if len(table.columns) == 1 and len(empty := table.empty_rows(to_the_ends=True)):
        notify(
            f"Left out {len(empty):,} empty row{'s' * (len(empty) > 1)}, the first in row "
            f"{empty[0] + 1}. In a list of one column, an empty row may be an undated event."
        )
    rows = np.flatnonzero(codes >= 0)
    times = (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)[codes[rows]]
    events = pd.DataFrame({"time": times, "size": 1})
    if sized:
        used = window.holds(times) if window else np.ones(len(rows), dtype=bool)
        events["size"] = _read_sizes(table, sized[0], rows, used)
    elif size is None:
        _doubt_sizes(table, [*timed, *table.keys, *table.picked])
    if table.keys:
        groups, names = table.groups(table.keys)
        if "" in names and len(unnamed := rows[groups[rows] == names.index("")]):
            raise table.unnamed_series(unnamed[0])
        events["series"] = pd.Index(names).take(groups[rows])
    return events


def _find_time(table: Table, time: Time, taken: Sequence[int]) -> list[int]:
    if isinstance(time, list | tuple):
        return named_time(table, time)
    free = [column for column in table.columns if column not in taken]
    if time is not None:
        return _with_clock(table, named_time(table, time), free)
    valued = [c for c in free if any(map(is_value, table.sample(c)))]
    found = [c for c in valued if is_calendar(table, c)]
    if not found and (parts := year_and_parts(table, free)):
        return _with_clock(table, parts, free)
    found = found or [c for c in valued if table.unit(c)] or valued
    if len(found) != 1:
        example = table.names[min(found or table.columns, key=partial(runs_on, table))]
        raise DataError(
            f"Several columns could be the times of the events: "
            f"{table.describe(found or table.columns)}. Choose one, as in "
            f"{argument_and_flag('time', example)}."
        )
    return _with_clock(table, found, free)


def _with_clock(table: Table, dated: list[int], free: list[int]) -> list[int]:
    """Add to the columns of a date those of its time of day, if every row has one."""
    if len(dated) == 2 or (len(dated) == 1 and not is_calendar(table, dated[0])):
        return dated
    if any(":" in cell for cell in table.sample(dated[0])) or len(dated) > 3:
        return dated
    named = {name_key(table.names[column]): column for column in free if column not in dated}

    def holds(name: str, pattern: str) -> bool:
        return name in named and bool(matches(table.column(named[name]).texts, pattern).all())

    if holds("time", r"([01]?\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?"):
        return [*dated, named["time"]]
    for name, pattern in (
        ("hour", r"[01]?\d|2[0-3]"),
        ("minute", r"[0-5]?\d"),
        ("second", r"[0-5]?\d"),
    ):
        if not holds(name, pattern):
            break
        dated = [*dated, named[name]]
    return dated


def _read_sizes(table: Table, column: int, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
    numbers = table.numbers(column, counts=True)
    negative = numbers.values < 0
    table.refuse_marks(
        {
            column: numbers._replace(
                bad=numbers.bad | negative,
                problem=lambda row: "is negative" if negative[row] else numbers.problem(row),
            )
        },
        rows[used],
    )
    sizes = numbers.values[rows]
    sizes[~used & ((sizes < 0) | (sizes % 1 > 0))] = np.nan
    check_values(sizes, lambda position: table.place(rows[position], column))
    return sizes if np.isnan(sizes).any() else sizes.astype(np.int64)


def _doubt_sizes(table: Table, taken: Sequence[int]) -> None:
    def could_be(column: int) -> bool:
        cells = table.sample(column)
        numbers = [cell for cell in cells if is_number(cell)]
        counts = bool(2 * len(numbers) > sum(not MARK.fullmatch(cell) for cell in cells))
        label = bool(_NO_SIZE.search(table.names[column])) or runs_on(table, column)
        return counts and set(numbers) != {"1"} and not (label or is_fractional(table, column))

    if found := list(filter(could_be, data_columns(table, taken)[:SAMPLE_COLUMNS])):
        advice = argument_and_flag("size", table.names[found[0]], flag="count")
        notify(
            f"Each row was counted as one event. If {table.describe(found)} gives its size, name "
            f"that column, as in {advice}."
        )
