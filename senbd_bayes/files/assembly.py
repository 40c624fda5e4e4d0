"""Put a table's rows in time order, and make series of its columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.data.counts import check_values, spread
from senbd_bayes.data.limits import check_length
from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_number, parse_numbers
from senbd_bayes.data.time_index import SpacingError, complete_index, format_period
from senbd_bayes.errors import DataError
from senbd_bayes.files.table import Table
from senbd_bayes.files.time_column import Time, find_time, read_times, unit_of


class Timeline(NamedTuple):
    """A complete index, the table's rows in time order, and the position of each in the index."""

    periods: pd.Index
    rows: np.ndarray
    positions: np.ndarray


def choose_time(table: Table, time: Time, taken: Sequence[int]) -> list[int]:
    """Return the time columns, with a notice if one may have been overlooked."""
    columns = find_time(table, time, taken)
    table.drop_totals(columns)
    if not columns and time is None and len(table.columns) > max(len(taken), 1):
        notify(
            "No time column was found, so the rows are taken as consecutive periods, oldest "
            "first. Name one with time= (--time), or confirm this with time=False."
        )
    return columns


def choose_count(table: Table, taken: Sequence[int]) -> int:
    """Return the only column that could hold the counts."""
    found = [c for c in data_columns(table, taken) if _is_numeric(table.sample(c))]
    if len(found) > 1:
        found = [c for c in found if not _is_fractional(table.sample(c))] or found
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            f"Several columns could be the counts: {table.describe(found)}. Choose with count= "
            "(--count)."
        )
    raise DataError(
        f"No column of counts was found among {table.describe(table.columns)}. Name it with "
        "count= (--count), or if each row is one event, use bin_events (--events)."
    )


def data_columns(table: Table, taken: Sequence[int]) -> list[int]:
    """Return the columns not yet taken, less those that restate the time or number the rows."""
    free = [column for column in table.columns if column not in taken]
    spare = {c for c in free if unit_of(table, c) and len(table.names[c]) > 2}
    if 0 in table.unnamed and (cells := table.cells(0))[0] in ("0", "1"):
        numbering = [str(n + int(cells[0])) for n in range(len(cells))]
        spare |= {0} if cells == numbering else set()
    return [column for column in free if column not in spare]


def read_timeline(table: Table, columns: list[int], time: Time, absent: str) -> Timeline:
    """Return the timeline of a table that has one row for each period."""
    check_length(len(table), "Use longer periods or a shorter span.")
    if not columns:
        table.keep_empty_rows()
        return Timeline(pd.RangeIndex(len(table)), np.arange(len(table)), np.arange(len(table)))
    times, codes, errors = read_times(table, columns, labels=time is not None)
    if errors:
        raise errors[min(errors)]
    timeline = arrange(table, columns, np.arange(len(table)), times[codes], absent)
    report_order(table, timeline.rows)
    return timeline


def arrange(
    table: Table, columns: list[int], rows: np.ndarray, times: pd.Index, absent: str
) -> Timeline:
    """Sort rows by their times, which must not repeat or, unless `absent` allows it, skip."""
    column = columns[-1]
    if not times.is_unique:
        again = int(times.duplicated().argmax())
        first = rows[np.argmax(times == times[again])]
        raise DataError(
            f"The period {format_period(times[again])} {table.place(rows[again], column)} is "
            f"duplicated: it is also in row {table.row_number(first)}. Keep one row for each "
            "period. For a list of events use bin_events (--events); for a long table of several "
            "series, pivot it or use senbd batch --series."
        )
    if times.inferred_type != "string" and not times.is_monotonic_increasing:
        # Weeks 27 to 52 and then 1 to 26 are in order, and sorting would scramble them.
        cyclic = len(columns) == 1 and unit_of(table, column) in ("week", "month", "quarter", "day")
        falls = np.flatnonzero(times[1:] < times[:-1])
        if cyclic and times.dtype.kind == "i" and len(falls) == 1 and times[-1] < times[0]:
            problem = "starts again from a lower number. Add a year column, or pass time=False"
            raise table.error(rows[falls[0] + 1], column, problem)
        order = times.argsort()
        rows, times = rows[order], times[order]
    try:
        periods, positions = complete_index(times, absent)
    except SpacingError as error:
        raise DataError(
            f"{error} See the time {table.place(rows[error.position], column)}."
        ) from None
    return Timeline(periods, rows, positions)


def report_order(table: Table, rows: np.ndarray) -> None:
    """Tell the user if rows had to be sorted."""
    backwards = np.diff(rows) < 0
    if backwards.all() and len(rows) > 1:
        notify("The file lists the newest period first; the rows were sorted oldest first.")
    elif backwards.any():
        row = table.row_number(rows[backwards.argmax()])
        notify(f"The periods are out of order, as in row {row}; the rows were sorted oldest first.")


def count_series(
    table: Table,
    column: int,
    numbers: tuple[np.ndarray, dict[int, str]],
    timeline: Timeline,
    absent: str,
) -> pd.Series:
    """Check a column's `numbers` on these rows; return integers, or floats if any is missing."""
    values, problems = numbers
    periods, rows, positions = timeline
    if problems and (bad := [row for row in rows.tolist() if row in problems]):
        raise table.error(min(bad), column, problems[min(bad)])
    check_values(values[rows], lambda position: table.place(rows[position], column))
    full = spread(values[rows], positions, 0.0 if absent == "zero" else np.nan)
    if not np.isnan(full).any():
        full = full.astype(np.int64)
    return pd.Series(full, index=periods, name=table.names[column])


def _is_numeric(cells: list[str]) -> bool:
    # A low bar: a count column full of typing errors must not lose to another column unseen.
    return 4 * sum(map(is_number, cells)) > len(cells)


def _is_fractional(cells: list[str]) -> bool:
    values = parse_numbers(cells, None)[0]
    return 2 * int(np.sum(np.floor(values) < values)) > len(cells)
