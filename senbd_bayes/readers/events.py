"""Read a list of events, one a row."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, Unpack

import numpy as np
import pandas as pd

from senbd_bayes.data.counts import check_values
from senbd_bayes.data.text import is_ambiguous_date, is_number, matches
from senbd_bayes.errors import (
    DataError,
    Message,
    Phrase,
    argument_and_flag,
    check_choice,
    listing,
    notify,
    phrase,
)
from senbd_bayes.readers.cells import MARK, SAMPLE_COLUMNS, is_value, name_key
from senbd_bayes.readers.columns import (
    Choice,
    data_columns,
    is_calendar,
    is_fractional,
    named_time,
    runs_on,
    year_and_parts,
)
from senbd_bayes.readers.table import FileOptions, Marks, Names, Table, as_list
from senbd_bayes.readers.times import Times, Window, read_times, time_error

# Names of columns whose numbers are no event's size.
_NO_SIZE = re.compile(r"(^|[\W_])(id|code|zip|fips|age|lat|lon)$", re.IGNORECASE)
# A time of day in one column, and in several by their names.
_CLOCK = r"([01]?\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?"
_CLOCK_PARTS = {"hour": r"[01]?\d|2[0-3]", "minute": r"[0-5]?\d", "second": r"[0-5]?\d"}


def read_events(
    path: str | os.PathLike[str],
    time: Names = None,
    size: str | Literal[False] | None = None,
    series: Names = None,
    where: Mapping[str, object] | None = None,
    undated: str = "error",
    *,
    missing: Marks = None,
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
    return read_event_table(
        path,
        time,
        size,
        series,
        undated,
        where=where,
        missing=missing,
        weeks=weeks,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )


def read_event_table(
    path: str | os.PathLike[str],
    time: Choice = None,
    size: str | Literal[False] | None = None,
    series: Names = None,
    undated: str = "error",
    window: Window | None = None,
    **options: Unpack[FileOptions],
) -> pd.DataFrame:
    """Read events as `read_events` does. Outside `window`, a bad size is NaN and no error."""
    check_choice("undated", undated, "error", "drop")
    table = Table(path, [*as_list(time), *as_list(size)], series, **options)
    sized = [table.find(name, Phrase("size= (--count)", "--count")) for name in as_list(size)]
    timed = _find_time(table, time, [*sized, *table.keys])
    read = read_times(table, timed)
    _check_undated(table, timed, read, drop=undated == "drop")
    if len(table.columns) == 1:
        _report_empty_rows(table)
    rows = np.flatnonzero(read.codes >= 0)
    index = read.index.to_timestamp() if isinstance(read.index, pd.PeriodIndex) else read.index
    times = index[read.codes[rows]]
    events = pd.DataFrame({"time": times, "size": 1})
    if sized:
        used = window.holds(times) if window else np.ones(len(rows), dtype=bool)
        events["size"] = _read_sizes(table, sized[0], rows, used)
    elif size is None:
        _doubt_sizes(table, [*timed, *table.keys, *table.picked])
    if table.keys:
        events["series"] = _read_series(table, rows)
    return events


def _find_time(table: Table, time: Choice, taken: Sequence[int]) -> list[int]:
    """Return the columns that together give the time of an event."""
    if isinstance(time, list | tuple):
        return named_time(table, time)
    free = [column for column in table.columns if column not in taken]
    if time is not None:
        return _with_clock(table, named_time(table, time), free)
    valued = [column for column in free if any(map(is_value, table.sample(column)))]
    found = [column for column in valued if is_calendar(table, column)]
    if not found:
        parts = year_and_parts(table, free)
        if parts:
            return _with_clock(table, parts, free)
        found = [column for column in valued if table.unit(column)] or valued
    if len(found) != 1:
        candidates = found or table.columns
        # A column that counts the rows makes the worst example.
        example = min(candidates, key=partial(runs_on, table))
        raise DataError(
            Message(
                "several_event_time_columns",
                "Several columns could be the times of the events: {columns}.",
                "Choose one, as in {example}.",
                columns=table.describe(candidates),
                example=argument_and_flag("time", table.names[example]),
            )
        )
    return _with_clock(table, found, free)


def _with_clock(table: Table, dated: list[int], free: list[int]) -> list[int]:
    """Add to the columns of a date those of its time of day, if every row has one."""
    names_a_day = len(dated) == 3 or (len(dated) == 1 and is_calendar(table, dated[0]))
    if not names_a_day or any(":" in cell for cell in table.sample(dated[0])):
        return dated
    named = {name_key(table.names[column]): column for column in free if column not in dated}

    def holds(name: str, pattern: str) -> bool:
        return name in named and bool(matches(table.column(named[name]).texts, pattern).all())

    if holds("time", _CLOCK):
        return [*dated, named["time"]]
    for name, pattern in _CLOCK_PARTS.items():
        if not holds(name, pattern):
            break
        dated = [*dated, named[name]]
    return dated


def _check_undated(table: Table, timed: list[int], times: Times, drop: bool) -> None:
    """Refuse rows whose time is unreadable, or with `drop` say that they are left out."""
    unread = np.flatnonzero(times.codes < 0).tolist()
    if not unread:
        return
    # Dropping rows is no remedy where `dayfirst` would read them, or where none would be left.
    ambiguous = [row for row in unread if is_ambiguous_date(times.faults[row])]
    row = (ambiguous or unread)[0]
    fault = times.faults[row]
    if ambiguous or not len(times.index):
        raise time_error(table, timed, row, fault)
    if not drop:
        remedy = phrase(
            "{remedy}. To leave out undated rows ({rows:,} in all), pass {drop}",
            remedy=fault.remedy,
            rows=len(unread),
            drop=argument_and_flag("undated", "drop"),
        )
        raise time_error(table, timed, row, fault, remedy)
    cells = dict.fromkeys(table.cell(each, timed[-1]) for each in unread[:50])
    notify(
        Message(
            "undated_rows_dropped",
            "Left out {undated:,} of {rows:,} rows as undated, the first in row {first}. Their "
            "times read {cells}.",
            undated=len(unread),
            rows=len(table),
            first=table.row_number(row),
            cells=listing(list(cells)),
        )
    )


def _report_empty_rows(table: Table) -> None:
    empty = table.empty_rows(to_the_ends=True)
    if len(empty):
        notify(
            Message(
                "empty_rows_among_events",
                "Left out {number:,} empty {rows}, the first in row {first}. In a list of one "
                "column, an empty row may be an undated event.",
                number=len(empty),
                rows="rows" if len(empty) > 1 else "row",
                first=empty[0] + 1,
            )
        )


def _read_sizes(table: Table, column: int, rows: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the sizes in some rows. A bad one is an error if it is `used`, and otherwise NaN."""
    numbers = table.numbers(column, counts=True)
    negative = numbers.values < 0

    def fault(row: int) -> Message:
        return Message("negative_size", "is negative.") if negative[row] else numbers.fault(row)

    # A negative size is most likely a mark for unknown, such as -99.
    strict = numbers._replace(bad=numbers.bad | negative, fault=fault)
    table.refuse_marks({column: strict}, rows[used])
    sizes = numbers.values[rows]
    sizes[~used & ((sizes < 0) | (sizes % 1 > 0))] = np.nan
    check_values(sizes, lambda position: table.place(rows[position], column))
    return sizes if np.isnan(sizes).any() else sizes.astype(np.int64)


def _doubt_sizes(table: Table, taken: Sequence[int]) -> None:
    """Warn if a column that was not named could hold the size of each event."""
    columns = data_columns(table, taken)[:SAMPLE_COLUMNS]
    found = [column for column in columns if _could_be_sizes(table, column)]
    if found:
        notify(
            Message(
                "column_may_be_size",
                "Each row was counted as one event.",
                "If {columns} gives its size, name that column, as in {example}.",
                columns=table.describe(found),
                example=argument_and_flag("size", table.names[found[0]], flag="count"),
            )
        )


def _could_be_sizes(table: Table, column: int) -> bool:
    cells = table.sample(column)
    numbers = [cell for cell in cells if is_number(cell)]
    mostly_numbers = 2 * len(numbers) > sum(not MARK.fullmatch(cell) for cell in cells)
    if not mostly_numbers or set(numbers) == {"1"}:
        return False
    is_label = _NO_SIZE.search(table.names[column]) or runs_on(table, column)
    return not is_label and not is_fractional(table, column)


def _read_series(table: Table, rows: np.ndarray) -> pd.Index:
    """Return the name of the series in each of some rows, and refuse a row that has none."""
    groups, names = table.groups(table.keys)
    if "" in names:
        unnamed = rows[groups[rows] == names.index("")]
        if len(unnamed):
            raise table.unnamed_series(unnamed[0])
    return pd.Index(names).take(groups[rows])
