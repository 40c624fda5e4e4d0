"""Choose the column or columns of a table that give the time, and read them."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_missing, parse_numbers
from senbd_bayes.data.time_text import MONTHS, looks_like_time, parse_times
from senbd_bayes.errors import DataError
from senbd_bayes.files.layout import TIME_NAMES, name_key
from senbd_bayes.files.loading import SAMPLE_COLUMNS, is_value
from senbd_bayes.files.table import Table

Time = str | Literal[False] | None

_PARTS = {"week": 53, "month": 12, "quarter": 4, "period": 366}
_SPELLINGS = {"week": "{}-W{}", "month": "{}M{}", "quarter": "{}Q{}", "day": "{}-{}-{}"}


def unit_of(table: Table, column: int) -> str | None:
    """Return the unit of time that a column is named after, if it is."""
    return TIME_NAMES.get(name_key(table.names[column]))


def find_time(table: Table, time: Time, taken: Sequence[int] = ()) -> list[int]:
    """Return the time column, or a year column and those that divide it, or none."""
    if time is False:
        return []
    free = [column for column in table.columns if column not in taken]
    units = {unit_of(table, column): column for column in reversed(free)}
    if time is not None:
        column = table.find(time, "time= (--time)")
        parts = _year_and_parts(table, units | {unit_of(table, column): column})
        return parts if column in parts else [column]

    # In a very wide table the time is at one end, or is named.
    free = sorted({*free[:SAMPLE_COLUMNS], *free[-1:], *units.values()})
    found = [column for column in free if is_calendar(table, column)]
    if not any(_variety(table, c) > 1 for c in found):  # such as the date of the export
        if parts := _year_and_parts(table, units):
            return parts
        named = [column for column in free if unit_of(table, column) and table.sample(column)]
        found += named or [c for c in free[:1] if len(table.columns) > 1 and _runs_on(table, c)]
        found += [c for c in free[1:] if not named and _runs_on(table, c, years=True)]
    most = max((_variety(table, column) for column in found), default=0)
    found = [column for column in found if _variety(table, column) == most]
    if len(found) > 1:
        found = [column for column in found if column not in table.unnamed] or found
    if len(found) > 1:
        raise DataError(
            f"Several columns could be the time: {table.describe(found)}. Choose one with time= "
            "(--time)."
        )
    return found


def is_calendar(table: Table, column: int) -> bool:
    """Tell whether a column mostly holds dates or calendar periods."""
    cells = table.sample(column)
    return 2 * sum(not c.isdecimal() and looks_like_time(c) for c in cells) > len(cells)


def read_times(
    table: Table, columns: list[int], labels: bool = False
) -> tuple[pd.Index, np.ndarray, dict[int, DataError]]:
    """Read the time of every row; `labels` allows a column of text that holds no times at all.

    Returns
    -------
    times : pandas.Index
        Times, not in order and not always distinct.
    codes : numpy.ndarray
        The position of each row's time in `times`, or -1.
    errors : dict
        For each row without a time, why.
    """
    column = columns[-1]
    cells = table.cells(column) if len(columns) == 1 else _join(table, columns)
    codes, distinct = pd.factorize(np.array(cells, dtype=object))
    texts = distinct.tolist()
    decimal = (len(columns) == 1 and table.decimal(texts)) or "."
    times, problems = parse_times(texts, table.dayfirst, decimal)
    if labels and all(texts) and not any(map(_is_time, texts)):
        notify(
            f"Column {table.names[column]!r} does not read as times, so its rows are taken in "
            "the file's order and cannot be checked for gaps."
        )
        times, problems = pd.Index(texts), {}
    if unit_of(table, column) == "date" and _are_serials(times):
        times = pd.to_datetime(times, unit="D", origin="1899-12-30").round("s").as_unit("us")
        notify(
            f"Column {table.names[column]!r} was read as spreadsheet day numbers, with "
            f"{texts[0]} as {times[0].date()}. Rename the column if they are plain numbers."
        )
    good = np.ones(len(texts), dtype=bool)
    good[list(problems)] = False
    errors = {}
    for row in np.flatnonzero(~good[codes]).tolist():
        problem = problems[codes[row]]
        if len(columns) > 1:
            problem = f"with the year {table.cell(row, columns[0])!r} {problem}"
        remedy = ", or pass time=False to number the rows" * (len(columns) > 1 or not len(times))
        errors[row] = table.error(row, column, problem + remedy)
    name = table.names[column] if len(columns) == 1 and column not in table.unnamed else "time"
    return times.rename(name), np.where(good, good.cumsum() - 1, -1)[codes], errors


def _is_time(text: str) -> bool:
    return is_value(text) and text.lower() not in MONTHS


def _are_serials(times: pd.Index) -> bool:
    numeric = len(times) > 0 and times.dtype.kind in "if"
    return numeric and times.min() > 10_000 and times.max() < 80_000  # 1927 to 2119


def _variety(table: Table, column: int) -> int:
    return len(set(table.cells(column)))


def _runs_on(table: Table, column: int, years: bool = False) -> bool:
    """Tell whether a column of unknown name goes up or down by one a row, as counts do not."""
    values = parse_numbers(table.sample(column), ".")[0]
    steps = np.diff(values)
    if len(steps) < 2 or (years and not ((values > 1500) & (values < 2200)).all()):
        return False
    return max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.75


def _year_and_parts(table: Table, units: dict[str | None, int]) -> list[int]:
    if "year" not in units or _variety(table, units["year"]) == len(table):
        return []
    if "month" in units and "day" in units and _fits(table, units["day"], 31):
        return [units["year"], units["month"], units["day"]]
    for unit, most in _PARTS.items():
        if unit in units and _fits(table, units[unit], most):
            return [units["year"], units[unit]]
    return []


def _part(cell: str) -> str:
    """Return the number in 3, 3.0, Mar, Q3 or W03; other text as it is."""
    if cell.lower().rstrip(".") in MONTHS:
        return str(MONTHS[cell.lower().rstrip(".")])
    found = re.fullmatch(r"(?:[qmpw]|kw|week )?(\d{1,4})(?:[.,]0+)?", cell.lower())
    return found[1] if found else cell


def _fits(table: Table, column: int, most: int) -> bool:
    """Tell whether a column counts within the year, rather than on from the first row."""
    parts = [_part(cell) for cell in set(table.cells(column)) if not is_missing(cell)]
    within = sum(len(part) < 5 and part.isdecimal() and int(part) <= most for part in parts)
    runs_on = len(parts) == len(table) and within < len(parts)
    return 2 * within > len(parts) and not (runs_on and _runs_on(table, column))


def _join(table: Table, columns: list[int]) -> list[str]:
    rows = list(zip(*(map(_part, table.cells(column)) for column in columns), strict=True))
    unit = unit_of(table, columns[-1])
    if unit in _SPELLINGS:
        return [_SPELLINGS[unit].format(*row) for row in rows]
    # Periods that the calendar has no name for, such as 13 a year, become decimal years.
    valid = {row for row in rows if all(len(part) < 5 and part.isdecimal() for part in row)}
    periods = [int(period) for _, period in valid]
    first = min([1, *periods])
    n = max(periods, default=1) - first + 1
    return [repr(int(y) + (int(p) - first) / n) if (y, p) in valid else "" for y, p in rows]
