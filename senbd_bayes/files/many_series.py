"""Read the series of a wide or long table, so that a bad one stops no other."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.notices import notify
from senbd_bayes.data.time_index import check_absent, complete_index
from senbd_bayes.errors import DataError
from senbd_bayes.files.assembly import (
    Timeline,
    arrange,
    choose_count,
    choose_time,
    count_series,
    data_columns,
    read_timeline,
    report_order,
)
from senbd_bayes.files.table import Table
from senbd_bayes.files.time_column import Time, read_times

Results = dict[str, pd.Series | DataError]


def read_many(
    path: str | os.PathLike[str],
    time: Time = None,
    count: str | Sequence[str] | None = None,
    series: str | None = None,
    *,
    absent: str = "error",
    **options: Any,
) -> Results:
    """Read every series of a wide table, or of a long one whose column `series` names them.

    The other arguments are those of `read_counts`. Each series of a long table runs from its own
    first row to its own last.

    Returns
    -------
    dict
        By name as written, in the file's order: the counts, or the `DataError` that only this
        series has. What concerns the whole file is raised.
    """
    check_absent(absent)
    names = [count] if isinstance(count, str) else list(count or ())
    table = Table(path, [time, series, *names], **options)
    counted = [table.find(name, "count= (--count)") for name in names]
    if series is None:
        results = _read_wide(table, time, list(dict.fromkeys(counted)), absent)
    else:
        results = _read_long(table, time, counted, table.find(series, "series= (--series)"), absent)
    missing = [np.isnan(s.to_numpy()).sum() for s in results.values() if isinstance(s, pd.Series)]
    if any(missing):
        notify(
            f"Counts are missing in {np.count_nonzero(missing):,} of {len(results):,} series, "
            f"{sum(missing):,} in all. Empty counts are treated as unknown, not as zero."
        )
    return results


def _read_wide(table: Table, time: Time, counted: list[int], absent: str) -> Results:
    timed = choose_time(table, time, counted)
    timeline = read_timeline(table, timed, time, absent)
    results: Results = {}
    columns = counted or data_columns(table, timed) or [choose_count(table, timed)]
    if not counted and (skipped := sorted(set(table.columns).difference(timed, columns))):
        notify(
            f"Left out as times or row numbers: {table.describe(skipped)}. To read them as "
            "series, name them with count= (--count)."
        )
    for column in columns:
        name = table.names[column]
        try:
            if name in results:
                raise DataError(f"Column {column + 1} is not the first named {name!r}. Rename it.")
            numbers = table.numbers(column, counts=True)
            results[name] = count_series(table, column, numbers, timeline, absent)
        except DataError as error:
            results[name] = error.with_traceback(None)
    return results


def _read_long(table: Table, time: Time, counted: list[int], key: int, absent: str) -> Results:
    if len(counted) > 1:
        raise DataError("A long table has one count column. Name just one with count= (--count).")
    timed = choose_time(table, time, [key, *counted])
    column = counted[0] if counted else choose_count(table, [key, *timed])
    numbers = table.numbers(column, counts=True)
    groups: dict[str, list[int]] = {}
    for row, name in enumerate(table.cells(key)):
        groups.setdefault(str(name), []).append(row)
    times, codes, errors = read_times(table, timed, time is not None) if timed else (None, None, {})
    shared = _shared_periods(times) if absent != "error" else None

    def timeline_of(rows: np.ndarray) -> Timeline:
        if times is None or codes is None:
            return Timeline(pd.RangeIndex(len(rows)), rows, np.arange(len(rows)))
        own = times[codes[rows]]
        if shared is None or not own.is_unique:
            return arrange(table, timed, rows, own, absent)
        # A series with few rows cannot show its own step, but the table as a whole does.
        at = shared.get_indexer(own)
        return Timeline(shared[at.min() : at.max() + 1], rows[at.argsort()], np.sort(at) - at.min())

    results: Results = {}
    unsorted = None
    for name, rows in groups.items():
        try:
            if not name:
                raise table.error(rows[0], key, "names no series. Fill it in")
            if errors and (bad := [row for row in rows if row in errors]):
                raise errors[bad[0]]
            timeline = timeline_of(np.array(rows))
            results[name] = count_series(table, column, numbers, timeline, absent).rename(name)
        except DataError as error:
            results[name] = error.with_traceback(None)
        else:
            if unsorted is None and timeline.rows.tolist() != rows:
                unsorted = timeline.rows
    if unsorted is not None:
        report_order(table, unsorted)
    return results


def _shared_periods(times: pd.Index | None) -> pd.Index | None:
    """Return the periods of the whole table, if together its series leave no gap."""
    if times is None or times.inferred_type == "string":
        return None
    try:
        return complete_index(times.unique().sort_values())[0]
    except DataError:
        return None
