"""Recognise a header whose cells are periods."""

import re
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

import numpy as np

from senbd_bayes.data.time_text import MONTHS, looks_like_time
from senbd_bayes.files.grid import Grid, is_value
from senbd_bayes.files.names import name_key, unit_named

_TOP_ROWS = 30
# R writes X2020, the World Bank 2020 [YR2020], and many mark a provisional year.
_DECORATED = re.compile(r"(?:x|y|fy|yr)?[ _]?(\d.*?) ?(?:\*+|\(.*\)|\[.*\])?", re.IGNORECASE)
_SHAPES = {
    "year": r"(1[5-9]|2[01])\d\d([-/–]\d\d(\d\d)?)?",
    "time": r"(1[6-9]|2[01])\d\d([0-5]\d|[01]\d[0-3]\d|\.[01]\d)",
    "quarter": r"q[1-4]",
    "week": r"(k?w|wk|week) ?\d\d?",
    "day": r"\d\d?",
}
UNITS = ("time", "quarter", "month", "week", "day")


class Across(NamedTuple):
    """A header's row, the columns that are periods, their labels, and the labels' unit.

    The unit is "time" for whole times, or a part of the year such as "month".
    """

    row: int
    columns: list[int]
    labels: list[str]
    unit: str


def find_across(grid: Grid, rows: dict[int, list[str]], wanted: Collection[str]) -> Across | None:
    """Return the periods in a header among the first `rows`, unless time runs down the table."""
    top = list(islice(rows.items(), _TOP_ROWS))
    for n, (position, row) in enumerate(top[:-1]):
        if len(_periods(row)[1]) < 3:
            if sum(map(is_value, row)) > 2 and len(row) >= len(top[-1][1]):
                return None  # the data has begun
            continue
        row = grid.rows([position], grid.width)[0]
        unit, found = _periods(row)
        columns = list(range(found[0], found[-1] + 1))
        labels = [_plain(row[column]) for column in columns]
        below = top[n + 1][1]
        beside = {unit_named(name) for name in row[: found[0]]}
        # A row of dates or of years may also be data, under a header of its own.
        above = top[n - 1][1][found[0] : found[-1] + 1] if n and grid.separator != " " else []
        headed = len(set(above)) > 2 and all(cell and not is_value(cell) for cell in above)
        dated = any(map(looks_like_time, [below[0], *below[found[0] : found[-1] + 1]]))
        named = {name_key(row[column]) for column in columns} & set(map(name_key, wanted))
        if unit in ("time", "year"):
            timed = any(unit_named(a) and is_value(b) for a, b in zip(row, below, strict=False))
            fits = not timed and (unit == "time" or _is_regular(labels))
        else:
            days = "month" in beside and len(found) >= 28
            fits = "year" in beside and (unit != "day" or days)
        if not fits or headed or dated or named:
            return None
        return Across(position, columns, labels, "time" if unit == "year" else unit)
    return None


def _plain(cell: str) -> str:
    found = _DECORATED.fullmatch(cell)
    return found[1] if found else cell


def _unit(cell: str) -> str | None:
    text = _plain(cell).lower()
    if text.rstrip(".") in MONTHS:
        return "month"
    if looks_like_time(text) and not re.fullmatch(r"\d{4}[-/]\d{4}", text):
        return "time"
    return next((unit for unit, shape in _SHAPES.items() if re.fullmatch(shape, text)), None)


def _periods(row: list[str]) -> tuple[str, list[int]]:
    """Return the commonest unit among a row's cells, and the columns that have it."""
    units = [_unit(cell) for cell in row]
    if "time" in units:  # 2011/12 is a month to look at, and 2012/13 a year
        units = [
            unit if unit != "year" or row[c].isdecimal() else "time" for c, unit in enumerate(units)
        ]
    unit = max(sorted(filter(None, set(units))), key=units.count, default="")
    return unit, [column for column, own in enumerate(units) if own == unit]


def _is_regular(labels: list[str]) -> bool:
    """Tell years from counts that happen to be near 2000."""
    steps = np.diff([int(label[:4]) for label in labels if label[:4].isdecimal()])
    return bool((steps > 0).all() or (steps < 0).all()) and 2 * len(set(steps)) <= len(steps) + 1
