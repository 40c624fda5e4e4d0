"""Finding the table among a file's titles, totals and footnotes, and which way its time runs."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

import numpy as np

from senbd_bayes.data.text import MONTHS, is_missing, looks_like_time, matches
from senbd_bayes.errors import DataError, Message, notify
from senbd_bayes.readers.cells import (
    MARK,
    SAMPLE_COLUMNS,
    SAMPLE_ROWS,
    STARTS_TOTAL,
    Grid,
    is_value,
    name_key,
    unit_named,
)

_EDGE_ROWS = 1000  # titles and footnotes lie within this many rows of the ends
_MOST_SHOWN = 5  # of the rows that were left out
# How a footnote starts.
_NOTE = re.compile(r"[*#†©(\[`]|(sources?|notes?)\b|[^\d:]+:", re.IGNORECASE)
_TOP_ROWS = 30  # a header of periods lies within this many rows of the top
# R writes X2020, the World Bank 2020 [YR2020], and many mark a provisional year.
_DECORATED = re.compile(r"(?:x|y|fy|yr)?[ _]?(\d.*?) ?(?:\*+|\(.*\)|\[.*\])?", re.IGNORECASE)
# How a header that names a period looks, by its unit.
_SHAPES = {
    "year": r"(1[5-9]|2[01])\d\d([-/–]\d\d(\d\d)?)?",
    "time": r"(1[6-9]|2[01])\d\d([0-5]\d|[01]\d[0-3]\d|\.[01]\d)",
    "quarter": r"q[1-4]",
    "week": r"(k?w|wk|week) ?\d\d?",
    "day": r"\d\d?",
}
#: The units that periods across the columns may have: whole times, or parts of a year.
UNITS = ("time", "quarter", "month", "week", "day")


class Layout:
    """Where the table lies in a file's grid of cells.

    Parameters
    ----------
    grid : Grid
        Every cell of the file.
    wanted : collection of str
        Names of columns that the user gave, which help to find the header.
    keys : collection of str
        Names of the columns that group the rows, in which "Total" is a group like any other.
    marks : collection of str
        Words that stand for an unknown value.
    units : collection of str
        The units that periods across the columns may have; with none, time must run down.

    Attributes
    ----------
    top : int or None
        The row of the header, if there is one.
    header : list of str
        The names of the columns.
    body : numpy.ndarray
        The rows of data.
    across : Across or None
        The periods in the header, if time runs across the columns.
    """

    def __init__(
        self,
        grid: Grid,
        wanted: Collection[str],
        keys: Collection[str],
        marks: Collection[str],
        units: Collection[str],
    ) -> None:
        self._grid = grid
        self._marks = {mark.casefold() for mark in marks}
        self._wanted = set(map(name_key, [*wanted, *keys]))
        filled = grid.filled()
        edges = np.union1d(filled[:_EDGE_ROWS], filled[-_EDGE_ROWS:])
        self._rows = dict(zip(edges.tolist(), grid.rows(edges), strict=True))
        first_of_values = self._find_values()
        found = _find_across(grid, self._rows, wanted) if units else None
        self.across = found if found and found.unit in units else None
        self.top = self.across.row if self.across else self._find_header(first_of_values)
        self.header = [] if self.top is None else grid.rows([self.top], grid.width)[0]
        body = filled if self.top is None else filled[filled > self.top]
        key_names = set(map(name_key, keys))
        key_columns = [c for c, name in enumerate(self.header) if name_key(name) in key_names]
        self.body = self._without_totals(self._without_notes(body), key_columns)
        if not len(self.body):
            raise DataError(
                Message(
                    "no_data_rows",
                    "The file has no data rows below its header.",
                    "Check that it is complete.",
                )
            )
        report_ignored(grid, np.setdiff1d(body, self.body, assume_unique=True))
        if self.top is None:
            notify(
                Message(
                    "no_header",
                    "The file has no header, so its columns are named '1', '2', and so on.",
                )
            )
            self.header = [str(n + 1) for n in range(self._last_filled_column() + 1)]
        elif grid.separator is None:  # a sheet's rows end at their last filled cell
            self.header += [""] * (grid.width - len(self.header))
        else:
            self._check_widths(self.top)

    def _find_values(self) -> int:
        """Find the columns that hold values, and return the first row that has most of them."""
        found = ((i, _columns_of_values(row)) for i, row in self._rows.items())
        valued = dict(islice(((i, columns) for i, columns in found if columns), SAMPLE_ROWS))
        if not valued:
            raise DataError(
                Message(
                    "no_values_in_file",
                    "The file has no rows with numbers or times.",
                    "It needs a row for each period, with cells separated by commas, semicolons, "
                    "tabs or spaces.",
                )
            )
        later = list(valued)[len(valued) // 2 :]  # titles come early
        seen = Counter(column for i in later for column in valued[i])
        self._columns = sorted(c for c, n in seen.items() if n >= 0.3 * max(seen.values()))
        self._typical = [self._rows[i] for i in later]
        for i, columns in valued.items():
            if 2 * len(columns.intersection(self._columns)) > len(self._columns):
                return i
        return later[0]

    def _value_cells(self, row: int) -> list[str]:
        """Return a row's cells in the columns that hold values."""
        cells = self._rows[row]
        return [cells[column] if column < len(cells) else "" for column in self._columns]

    def _is_word(self, cell: str) -> bool:
        """Tell whether a cell is a name or a note: no value, nor anything that stands for one."""
        marked = cell.casefold() in self._marks or (MARK.fullmatch(cell) and cell.strip("-"))
        return not (is_missing(cell) or is_value(cell) or marked)

    def _has_data_label(self, row: int) -> bool:
        """Tell whether a row without values has a label, such as a ward, that data rows have."""
        return any(
            cell == other and self._is_word(cell)
            for typical in self._typical
            for cell, other in zip(self._rows[row], typical, strict=False)
        )

    def _find_header(self, first: int) -> int | None:
        """Return the likeliest header at or above the `first` row of values, if any is."""
        top = [i for i in self._rows if i <= first]
        width = max(map(len, self._typical))

        def is_named(i: int) -> bool:
            words = (
                cell for cell in self._value_cells(i) if not is_missing(cell) and not is_value(cell)
            )
            return any(unit_named(cell) or name_key(cell) in self._wanted for cell in words)

        def rank(i: int) -> tuple[bool, bool, int, bool, int]:
            # In a single column, "about 5" is a bad count to refuse, not a header under a title.
            mistyped = re.search(r"^\d|\W\d{1,3}$", self._rows[i][0]) is not None
            heads = any(map(self._is_word, self._value_cells(i))) and not mistyped
            filled = sum(bool(cell.strip("-")) for cell in self._rows[i][:width])
            return is_named(i), not self._has_data_label(i), filled, heads, i

        candidates = [
            i
            for i in top
            if not any(map(is_value, self._value_cells(i)))
            and not all(map(is_missing, self._rows[i]))
        ]
        # Series may be named by numbers, as in "date,1001,1002"; the time column still is not.
        candidates += [i for i in top if i > max(candidates, default=-1) and is_named(i)]
        if not candidates and len(self._columns) > 1 and not is_value(self._value_cells(top[0])[0]):
            return top[0]
        return max(candidates, key=rank, default=None)

    def _without_notes(self, body: np.ndarray) -> np.ndarray:
        """Drop rows of units from the top of the body, and footnotes from its bottom."""
        first, stop = 0, len(body)
        while first < stop and body[first] in self._rows and self._is_units(body[first]):
            first += 1
        while first < stop and body[stop - 1] in self._rows and self._is_footnote(body[stop - 1]):
            stop -= 1
        return body[first:stop]

    def _is_units(self, row: int) -> bool:
        """Tell whether a row holds only words where values belong, such as "persons"."""
        cells = self._value_cells(row)
        valued = any(re.match(r"\d", cell) or is_value(cell) for cell in cells)
        worded = any(map(self._is_word, cells)) and not self._has_data_label(row)
        return len(cells) > 1 and worded and not valued

    def _is_footnote(self, row: int) -> bool:
        cells, picked = self._rows[row], self._value_cells(row)
        start = next(filter(None, cells), "")
        # "12x" or "2020-1x" is a mistyped value, to be refused rather than skipped.
        if not self._is_word(start) or not re.search(r"[^\W\d]{2}|`|--|==", start):
            return False
        if not any(map(is_value, picked)):
            worded = any(map(self._is_word, picked)) and not self._has_data_label(row)
            return worded or sum(map(bool, cells)) == 1
        # Separators can cut a year out of a note, as in "Source: S&P, 2024".
        apart = bool(_NOTE.match(start)) or row - 1 not in self._rows
        return self._columns[0] == 0 and bool(cells[0]) and apart

    def _without_totals(self, body: np.ndarray, keys: list[int]) -> np.ndarray:
        def says_total(columns: Collection[int], rows: np.ndarray) -> np.ndarray:
            found = np.zeros(len(rows), dtype=bool)
            if len(rows):
                for column in columns:
                    found |= self._grid.match(column, rows, STARTS_TOTAL)
            return found

        # Beside a valid time, "Total" names a series or a category instead.
        columns = [column for column in self._columns if column not in keys] or self._columns
        totals = says_total(columns, body)
        if self.across is None:
            timeless = self._grid.match(columns[0], body, "")
            every_column = range(min(self._grid.width, SAMPLE_COLUMNS))
            totals[timeless] = says_total(every_column, body[timeless])
        return body[~totals]

    def _last_filled_column(self) -> int:
        columns = reversed(range(self._grid.width))
        return next(c for c in columns if not self._grid.match(c, self.body, "").all())

    def _check_widths(self, top: int) -> None:
        """Refuse a row of a text file whose cells do not line up with the header in row `top`."""
        grid, width = self._grid, len(self.header)
        odd = np.zeros(len(self.body), dtype=bool)
        for column in range(width, grid.width):
            cells = grid.cells(column, self.body)
            filled = np.flatnonzero(~matches(cells, ""))
            odd[filled] |= np.array([*map(is_value, cells.take(filled).to_pylist())], dtype=bool)
        remedy = "Name every column, and put quotes around numbers that hold a comma."
        if grid.separator == " ":  # a cell too few or too many shifts the others
            if width > 2:
                odd |= grid.match(width - 1, self.body, "")
            if width < grid.width:
                odd |= ~grid.match(width, self.body, "")
            remedy = "Write NA in empty cells, and put quotes around cells that hold a space."
        if odd.any():
            row = self.body[odd.argmax()]
            raise DataError(
                Message(
                    "row_width_mismatch",
                    "Row {row} has {cells} cells, but the header in row {header} has {width}.",
                    "{remedy}",
                    row=row + 1,
                    cells=len(grid.rows([row], grid.width)[0]),
                    header=top + 1,
                    width=width,
                    remedy=remedy,
                )
            )


def report_ignored(grid: Grid, rows: np.ndarray) -> None:
    """Tell the user which rows, if any, were not read as data."""
    if not len(rows):
        return
    shown = []
    for row, cells in zip(rows, grid.rows(rows[:_MOST_SHOWN]), strict=False):
        start = next(filter(None, cells), "")[:40]
        shown.append(f"row {row + 1} ({start!r})")
    notify(
        Message(
            "totals_or_notes_left_out",
            "Left out as totals or notes: {rows}{more}.",
            rows=", ".join(shown),
            more=f" and {len(rows) - len(shown)} more" if len(rows) > len(shown) else "",
        )
    )


def _columns_of_values(row: list[str]) -> set[int]:
    return {column for column, cell in enumerate(row) if cell and is_value(cell)}


class Across(NamedTuple):
    """A header's row, the columns that are periods, their labels, and the labels' unit.

    The unit is "time" for whole times, or a part of the year such as "month".
    """

    row: int
    columns: list[int]
    labels: list[str]
    unit: str


def _find_across(grid: Grid, rows: dict[int, list[str]], wanted: Collection[str]) -> Across | None:
    """Return the periods in a header among the first `rows`, unless time runs down the table."""
    top = list(islice(rows, _TOP_ROWS))
    for n, position in enumerate(top[:-1]):
        row = rows[position]
        _, periods = _periods(row)
        if len(periods) >= 3:
            above = rows[top[n - 1]] if n and grid.separator != " " else []
            return _as_header_of_periods(grid, position, above, rows[top[n + 1]], wanted)
        if sum(map(is_value, row)) > 2 and len(row) >= len(rows[top[-1]]):
            return None  # the data has begun
    return None


def _as_header_of_periods(
    grid: Grid, position: int, above: list[str], below: list[str], wanted: Collection[str]
) -> Across | None:
    """Return the periods in a row, unless it or the rows beside it show that it is no header."""
    row = grid.rows([position], grid.width)[0]
    unit, found = _periods(row)
    first, stop = found[0], found[-1] + 1
    labels = [_undecorated(cell) for cell in row[first:stop]]
    if unit in ("time", "year"):
        pairs = zip(row, below, strict=False)
        has_time_column = any(unit_named(name) and is_value(cell) for name, cell in pairs)
        fits = not has_time_column and (unit == "time" or _is_regular(labels))
    else:
        beside = {unit_named(name) for name in row[:first]}
        days_of_month = "month" in beside and len(found) >= 28
        fits = "year" in beside and (unit != "day" or days_of_month)
    # A row of dates or of years may also be data, under a header of its own.
    titles = above[first:stop]
    headed = len(set(titles)) > 2 and all(cell and not is_value(cell) for cell in titles)
    dated = any(map(looks_like_time, [below[0], *below[first:stop]]))
    named = set(map(name_key, row[first:stop])) & set(map(name_key, wanted))
    if not fits or headed or dated or named:
        return None
    return Across(position, list(range(first, stop)), labels, "time" if unit == "year" else unit)


def _undecorated(cell: str) -> str:
    found = _DECORATED.fullmatch(cell)
    return found[1] if found else cell


def _unit(cell: str) -> str | None:
    """Return the unit of the period that a header's cell names, if it names one."""
    text = _undecorated(cell).lower()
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
