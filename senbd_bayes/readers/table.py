"""Finding the table among a file's titles, totals and footnotes, and reading its columns."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data.text import (
    MONTHS,
    WEEKS,
    as_texts,
    find_decimal,
    is_missing,
    is_number,
    looks_like_time,
    matches,
    parse_numbers,
    to_numbers,
)
from senbd_bayes.errors import DataError, argument_and_flag, check_choice, listing, notify
from senbd_bayes.readers.cells import (
    MARK,
    SAMPLE_COLUMNS,
    SAMPLE_ROWS,
    STARTS_TOTAL,
    STORED,
    TOTAL,
    Grid,
    is_value,
    name_key,
    to_text,
    unit_named,
)
from senbd_bayes.readers.files import load_grid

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


_EDGE_ROWS = 1000  # titles and footnotes lie within this many rows of the ends
_NOTE = re.compile(r"[*#†©(\[`]|(sources?|notes?)\b|[^\d:]+:", re.IGNORECASE)


class Layout:
    """Where a grid's table lies: its `header`, its data rows, and any periods `across` it.

    `wanted` names of columns help to find the header. `keys` name columns in which "Total" is a
    group like any other, and `marks` are words that stand for a value. Periods across the columns
    must have one of the `units`.
    """

    def __init__(
        self,
        grid: Grid,
        wanted: Collection[str],
        keys: Collection[str],
        marks: Collection[str],
        units: Collection[str],
    ) -> None:
        self._grid, self._marks = grid, {mark.casefold() for mark in marks}
        self._wanted = set(map(name_key, [*wanted, *keys]))
        filled = grid.filled()
        edges = np.union1d(filled[:_EDGE_ROWS], filled[-_EDGE_ROWS:])
        self._rows = dict(zip(edges.tolist(), grid.rows(edges), strict=True))
        first = self._find_values()
        found = find_across(grid, self._rows, wanted) if units else None
        self.across = found if found and found.unit in units else None
        self.top = self.across.row if self.across else self._find_header(first)
        self.header = [] if self.top is None else grid.rows([self.top], grid.width)[0]
        body = filled if self.top is None else filled[filled > self.top]
        named = [c for c, name in enumerate(self.header) if name_key(name) in map(name_key, keys)]
        self.body = self._without_totals(self._without_notes(body), named)
        if not len(self.body):
            raise DataError(
                "The file has no data rows below its header. Check that it is complete."
            )
        report_ignored(grid, np.setdiff1d(body, self.body, assume_unique=True))
        if self.top is None:
            notify("The file has no header, so its columns are named '1', '2', and so on.")
            self.header = [str(n + 1) for n in range(self._last_filled_column() + 1)]
        elif grid.separator is None:  # a sheet's rows end at their last filled cell
            self.header += [""] * (grid.width - len(self.header))
        else:
            self._check_widths(self.top)

    def _find_values(self) -> int:
        """Find the columns that hold values, and return the first row that has most of them."""
        found = ((i, _values(row)) for i, row in self._rows.items())
        valued = list(islice(((i, values) for i, values in found if values), SAMPLE_ROWS))
        if not valued:
            raise DataError(
                "The file has no rows with numbers or times. It needs a row for each period, with "
                "cells separated by commas, semicolons, tabs or spaces."
            )
        later = valued[len(valued) // 2 :]  # titles come early
        seen = Counter(column for _, values in later for column in values)
        self._columns = sorted(c for c, n in seen.items() if n >= 0.3 * max(seen.values()))
        self._typical = [self._rows[i] for i, _ in later]
        most = (
            i for i, values in valued if 2 * len(values & {*self._columns}) > len(self._columns)
        )
        return next(most, later[0][0])

    def _pick(self, row: int) -> list[str]:
        cells = self._rows[row]
        return [cells[column] if column < len(cells) else "" for column in self._columns]

    def _is_word(self, cell: str) -> bool:
        marked = cell.casefold() in self._marks or (MARK.fullmatch(cell) and cell.strip("-"))
        return not (is_missing(cell) or is_value(cell) or marked)

    def _is_record(self, row: int) -> bool:
        """Tell whether a row without values has a label, such as a ward, that data rows have."""
        return any(
            cell == other and self._is_word(cell)
            for typical in self._typical
            for cell, other in zip(self._rows[row], typical, strict=False)
        )

    def _find_header(self, first: int) -> int | None:
        top = [i for i in self._rows if i <= first]
        width = max(map(len, self._typical))

        def is_named(i: int) -> bool:
            words = (cell for cell in self._pick(i) if not is_missing(cell) and not is_value(cell))
            return any(unit_named(cell) or name_key(cell) in self._wanted for cell in words)

        def rank(i: int) -> tuple[bool, bool, int, bool, int]:
            # In a single column, "about 5" is a bad count to refuse, not a header under a title.
            mistyped = re.search(r"^\d|\W\d{1,3}$", self._rows[i][0]) is not None
            heads = any(map(self._is_word, self._pick(i))) and not mistyped
            filled = sum(bool(cell.strip("-")) for cell in self._rows[i][:width])
            return is_named(i), not self._is_record(i), filled, heads, i

        candidates = [
            i
            for i in top
            if not any(map(is_value, self._pick(i))) and not all(map(is_missing, self._rows[i]))
        ]
        # Series may be named by numbers, as in "date,1001,1002"; the time column still is not.
        candidates += [i for i in top if i > max(candidates, default=-1) and is_named(i)]
        if not candidates and len(self._columns) > 1 and not is_value(self._pick(top[0])[0]):
            return top[0]
        return max(candidates, key=rank, default=None)

    def _without_notes(self, body: np.ndarray) -> np.ndarray:
        first, stop = 0, len(body)
        while first < stop and body[first] in self._rows and self._is_units(body[first]):
            first += 1
        while first < stop and body[stop - 1] in self._rows and self._is_footnote(body[stop - 1]):
            stop -= 1
        return body[first:stop]

    def _is_units(self, row: int) -> bool:
        cells = self._pick(row)
        valued = any(re.match(r"\d", cell) or is_value(cell) for cell in cells)
        worded = any(map(self._is_word, cells)) and not self._is_record(row)
        return len(cells) > 1 and worded and not valued

    def _is_footnote(self, row: int) -> bool:
        cells, picked = self._rows[row], self._pick(row)
        start = next(filter(None, cells), "")
        # "12x" or "2020-1x" is a mistyped value, to be refused rather than skipped.
        if not self._is_word(start) or not re.search(r"[^\W\d]{2}|`|--|==", start):
            return False
        if not any(map(is_value, picked)):
            worded = any(map(self._is_word, picked)) and not self._is_record(row)
            return worded or sum(map(bool, cells)) == 1
        # Separators can cut a year out of a note, as in "Source: S&P, 2024".
        apart = bool(_NOTE.match(start)) or row - 1 not in self._rows
        return self._columns[0] == 0 and bool(cells[0]) and apart

    def _without_totals(self, body: np.ndarray, keys: list[int]) -> np.ndarray:
        def says_total(columns: Collection[int], rows: np.ndarray) -> np.ndarray:
            found = np.zeros(len(rows), dtype=bool)
            for column in columns if len(rows) else ():
                found |= self._grid.match(column, rows, STARTS_TOTAL)
            return found

        # Beside a valid time, "Total" names a series or a category instead.
        columns = [column for column in self._columns if column not in keys] or self._columns
        totals = says_total(columns, body)
        timeless = self._grid.match(columns[0], body, "") & (self.across is None)
        totals[timeless] = says_total(range(min(self._grid.width, SAMPLE_COLUMNS)), body[timeless])
        return body[~totals]

    def _last_filled_column(self) -> int:
        columns = reversed(range(self._grid.width))
        return next(c for c in columns if not self._grid.match(c, self.body, "").all())

    def _check_widths(self, top: int) -> None:
        grid, width = self._grid, len(self.header)
        odd = np.zeros(len(self.body), dtype=bool)
        for column in range(width, grid.width):
            cells = grid.cells(column, self.body)
            filled = np.flatnonzero(~matches(cells, ""))
            odd[filled] |= np.array([*map(is_value, cells.take(filled).to_pylist())], dtype=bool)
        remedy = "Name every column, and put quotes around numbers that hold a comma"
        if grid.separator == " ":  # a cell too few or too many shifts the others
            if width > 2:
                odd |= grid.match(width - 1, self.body, "")
            if width < grid.width:
                odd |= ~grid.match(width, self.body, "")
            remedy = "Write NA in empty cells, and put quotes around cells that hold a space"
        if odd.any():
            row = self.body[odd.argmax()]
            raise DataError(
                f"Row {row + 1} has {len(grid.rows([row], grid.width)[0])} cells, but the header "
                f"in row {top + 1} has {width}. {remedy}."
            )


def report_ignored(grid: Grid, rows: np.ndarray) -> None:
    """Tell the user which rows were not read as data."""
    if len(rows):
        starts = (next(filter(None, cells), "")[:40] for cells in grid.rows(rows[:5]))
        shown = [f"row {row + 1} ({start!r})" for row, start in zip(rows, starts, strict=False)]
        more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
        notify(f"Left out as totals or notes: {', '.join(shown)}{more}.")


def _values(row: list[str]) -> set[int]:
    return {column for column, cell in enumerate(row) if cell and is_value(cell)}


_MOST_LISTED = 50


class Column(NamedTuple):
    """A column's distinct texts, and each row's position in them. Each text is read just once."""

    codes: np.ndarray
    texts: pa.Array
    stored: np.ndarray

    @classmethod
    def of(cls, cells: pa.Array) -> "Column":
        """Encode trimmed cells."""
        encoded = cells.dictionary_encode()
        stored = np.asarray(pc.ends_with(encoded.dictionary, STORED))
        return cls(np.asarray(encoded.indices), pc.utf8_rtrim(encoded.dictionary, STORED), stored)


class Numbers(NamedTuple):
    """Each row's number or NaN, whether it is a mark for unknown, and whether it is unreadable."""

    values: np.ndarray
    marked: np.ndarray
    bad: np.ndarray
    problem: Callable[[int], str]


def as_list(value: Any) -> list[Any]:
    """Return an argument that takes none, one or several as a list."""
    if value is None or value is False:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


class Table:
    """A file's data rows, as text, addressed by position from 0.

    A table with periods across its columns is stood upright: it gets a row for each of those
    cells, and the two columns of `across`, which hold their periods and their values. The argument
    `across` gives the units that such periods may have.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        wanted: Iterable[object] = (),
        series: Any = None,
        across: Collection[str] = (),
        *,
        where: Mapping[str, Any] | None = None,
        missing: Any = None,
        weeks: str | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> None:
        check_choice("decimal", decimal, None, ".", ",")
        check_choice("weeks", weeks and weeks.lower(), None, *WEEKS)
        if not isinstance(where, Mapping | None):
            raise ValueError(f'where must be a dict such as {{"region": "North"}}, not {where!r}.')
        self.dayfirst, self.weeks, self._decimal = dayfirst, weeks and weeks.lower(), decimal
        self.marks = [to_text(mark).strip(f" {STORED}") for mark in as_list(missing)]
        self._grid = load_grid(path, encoding, sheet)
        keys = [str(name) for name in [*as_list(series), *(where or ())]]
        layout = Layout(self._grid, list(map(str, wanted)), keys, self.marks, across)
        self._top, self._rows, self._periods = layout.top, layout.body, layout.across
        self._at: np.ndarray | None = None  # each row's position among the periods across
        self._read: dict[int, Column] = {}
        self.unnamed = {column for column, name in enumerate(layout.header) if not name}
        self.names = [name or f"column {n}" for n, name in enumerate(layout.header, 1)]
        self.across: tuple[int, ...] = ()
        self.columns = [
            c for c in range(len(self.names)) if c not in self.unnamed or self.sample(c)
        ]
        self.picked = [self._pick(name, values) for name, values in (where or {}).items()]
        if self._periods:
            self._stand_upright(self._periods.columns, self._periods.unit)
        self.keys = [self.find(name, "series= (--series)") for name in as_list(series)]

    def __len__(self) -> int:
        return len(self._rows)

    def column(self, column: int) -> Column:
        """Return a column's cells."""
        if column not in self._read:
            self._read[column] = Column.of(self._cells(column, slice(None)))
        return self._read[column]

    def cell(self, row: int, column: int) -> str:
        """Return one cell."""
        return self._cells(column, slice(row, row + 1))[0].as_py().removesuffix(STORED)

    def sample(self, column: int) -> list[str]:
        """Return the first cells of a column that are neither missing nor marks."""
        marks = {mark.casefold() for mark in self.marks}

        def known(texts: pa.Array) -> list[str]:
            cells = (text.removesuffix(STORED) for text in texts[:SAMPLE_ROWS].to_pylist())
            return [c for c in cells if not is_missing(c) and c.casefold() not in marks]

        return known(self._cells(column, slice(SAMPLE_ROWS))) or known(self.column(column).texts)

    def unit(self, column: int) -> str | None:
        """Return the unit of time that a column is named after, if it is."""
        return unit_named(self.names[column])

    def find(self, name: object, purpose: str) -> int:
        """Return the column of this name, ignoring letter case and spaces unless they matter."""
        by_name = self._by_name
        found = by_name.get(str(name)) or by_name.get(" " + name_key(str(name)), [])
        if len(found) > 1:
            raise DataError(
                f"Columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Rename one."
            )
        if not found:
            raise DataError(
                f"There is no column {name!r} for {purpose}. The file has "
                f"{self.describe(self.columns)}."
            )
        return found[0]

    def describe(self, columns: list[int]) -> str:
        """List the names of columns for a message."""
        return listing([self.names[column] for column in columns])

    def row_number(self, row: int) -> int:
        """Return the number that a spreadsheet shows beside a data row."""
        return int(self._rows[row]) + 1

    def place(self, row: int, column: int) -> str:
        """Word the place of a cell."""
        if self._periods and self._at is not None and column in self.across:
            source = self._periods.columns[self._at[row]]
            if column == self.across[0]:
                return f"in row {self._periods.row + 1}, column {source + 1}"
            column = source
        return f"in row {self.row_number(row)}, column {self.names[column]!r}"

    def error(self, row: int, column: int, problem: str) -> DataError:
        """Return the error for a cell; `problem` continues a sentence that starts with it."""
        cell = self.cell(row, column)
        subject = f"The value {cell[:60]!r}" if cell else "The empty cell"
        return DataError(f"{subject} {self.place(row, column)} {problem}.")

    def numbers(self, column: int, counts: bool = False) -> Numbers:
        """Read a column as numbers."""
        codes, texts, stored = self.column(column)
        values, problems = parse_numbers(texts, self.decimal(column, counts))
        if stored.any():
            values[stored] = to_numbers(texts.filter(stored), ".")
        marked = _among(texts, self.marks, values)
        values[marked] = np.nan
        bad = np.zeros(len(texts), dtype=bool)
        bad[list(problems)] = True
        bad &= ~marked & ~stored
        return Numbers(values[codes], marked[codes], bad[codes], lambda row: problems[codes[row]])

    def refuse_marks(self, numbers: Mapping[int, Numbers], rows: np.ndarray) -> None:
        """Raise if any of these rows holds no number, with every mark that `missing` needs."""
        bad = {c: found for c, n in numbers.items() if len(found := rows[n.bad[rows]])}
        if not bad:
            return
        marks = dict.fromkeys(self.marks)
        for column, found in bad.items():
            codes, texts, _ = self.column(column)
            marks |= dict.fromkeys(texts.take(pd.unique(codes[found])[:_MOST_LISTED]).to_pylist())
        column = min(bad, key=lambda column: bad[column][0])
        problem = numbers[column].problem(bad[column][0])
        if "--decimal" not in problem:
            advice = argument_and_flag("missing", list(marks)[:_MOST_LISTED])
            problem += f". If such marks stand for unknown counts, pass {advice}"
        raise self.error(bad[column][0], column, problem)

    def decimal(self, column: int, counts: bool = False) -> str | None:
        """Return a column's decimal mark, or None if nothing in the file settles it."""
        _, texts, stored = self.column(column)
        points, commas = (np.asarray(pc.match_substring(texts, mark)) & ~stored for mark in ".,")
        if self._decimal or not (points | commas).any():
            return self._decimal or "."
        # Commas between cells suggest decimal points, but 1.000 is a strange way to write 1.
        implied = self._grid.separator == "," and not (counts and points.any())
        shown = find_decimal(texts.filter(points | commas)) or self._file_decimal
        return shown or ("." if implied else None)

    def groups(self, columns: Sequence[int]) -> tuple[np.ndarray, list[str]]:
        """Return the group of each row by these columns, and their names, in the file's order."""
        codes = np.zeros(len(self), dtype=np.int64)
        for column in map(self.column, columns):
            codes = pd.factorize(codes * len(column.texts) + column.codes)[0]
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        parts = [c.texts.take(c.codes[first]).to_pylist() for c in map(self.column, columns)]
        names = [" / ".join(filter(None, row)) for row in zip(*parts, strict=True)] or [""]
        merged, distinct = pd.factorize(np.array(names, dtype=object))
        return merged[codes], distinct.tolist()

    def unnamed_series(self, row: int) -> DataError:
        """Return the error for a row whose series has no name."""
        key = self.keys[0]
        others = [text for text in self.column(key).texts[:_MOST_LISTED].to_pylist() if text]
        advice = f", or pass {argument_and_flag('where', {self.names[key]: others})}" * bool(others)
        few = len(self.column(key).texts) <= _MOST_LISTED
        advice = advice if few else ", or pick other rows with where= (--where)"
        return self.error(row, key, f"names no series. Fill it in{advice}")

    def keep(self, chosen: np.ndarray) -> None:
        """Keep only the rows where `chosen` is true."""
        if not chosen.all():
            self._rows, self._read = self._rows[chosen], {}
            self._at = None if self._at is None else self._at[chosen]

    def drop_totals(self, time_columns: list[int]) -> None:
        """Drop totals that could pass for periods, where times are free text or there are none."""
        totals = np.zeros(len(self), dtype=bool)
        for column in time_columns or self.columns[:SAMPLE_COLUMNS]:
            codes, texts, _ = self.column(column)
            # Further right, "total revised" is more likely a remark on a period.
            found = matches(texts, STARTS_TOTAL if time_columns or column == 0 else TOTAL)[codes]
            if 2 * found.sum() < len(self):  # otherwise it is a category, such as both sexes
                totals |= found
        if self.across and totals.any():
            notify("The columns of totals among the periods were left out.")
        elif totals.any():
            report_ignored(self._grid, self._rows[totals])
        self.keep(~totals)

    def empty_rows(self, to_the_ends: bool = False) -> np.ndarray:
        """Return the file's empty rows between the data rows, or anywhere below the header."""
        first, stop = self._rows[0], self._rows[-1]
        if to_the_ends:
            first, stop = first if self._top is None else self._top, len(self._grid)
        return np.setdiff1d(np.arange(first, stop), self._grid.filled(), assume_unique=True)

    def keep_empty_rows(self) -> None:
        """Read empty rows between data rows as periods, as is needed without a time column."""
        if len(self) > 1 and np.diff(self._rows).min() == 1:  # otherwise it is double-spaced
            self._rows, self._read = np.sort(np.append(self._rows, self.empty_rows())), {}

    def _cells(self, column: int, part: slice) -> pa.Array:
        rows = self._rows[part]
        if not self._periods or self._at is None or column not in self.across:
            return self._grid.cells(column, rows)
        if column == self.across[0]:
            return pa.array(self._periods.labels).take(self._at[part])
        rows, positions = np.unique(rows, return_inverse=True)
        cells = pa.concat_arrays([self._grid.cells(c, rows) for c in self._periods.columns])
        return cells.take(self._at[part] * len(rows) + positions)

    def _pick(self, name: str, values: Any) -> int:
        column = self.find(name, "where= (--where)")
        codes, texts, _ = self.column(column)
        chosen = np.zeros(len(texts), dtype=bool)
        for value in as_list(values) or [values]:
            text = to_text(value).strip(f" {STORED}")
            found = np.asarray(pc.equal(texts, text))
            if not found.any():
                found = _among(texts, [text], to_numbers(as_texts(texts), "."))
            if not found.any():
                raise DataError(
                    f"No row has {text!r} in column {self.names[column]!r}, which has "
                    f"{listing(texts.to_pylist())}. Choose among them, as in "
                    f"{argument_and_flag('where', {self.names[column]: texts[0].as_py()})}."
                )
            chosen |= found
        self.keep(chosen[codes])
        return column

    def _stand_upright(self, periods: list[int], unit: str) -> None:
        after = [column for column in self.columns if column > periods[-1]]
        if after := [c for c in after if any(map(is_number, self.sample(c)))]:
            notify(f"Not read as periods: {self.describe(after)}.")
        for column in set(self.columns[: periods[0]]).difference(self.picked):
            codes, texts, _ = self.column(column)
            if 0 < 2 * np.sum(totals := matches(texts, TOTAL)[codes]) < len(self):
                report_ignored(self._grid, self._rows[totals])
                self.keep(~totals)
        self.across = len(self.names), len(self.names) + 1
        self.names += [unit, "counts"]
        self.columns = [*sorted(set(self.columns).difference(periods)), *self.across]
        self._at = np.tile(np.arange(len(periods)), len(self))
        self._rows, self._read = np.repeat(self._rows, len(periods)), {}
        vars(self).pop("_by_name", None)

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        # Loose keys start with a space, which no trimmed name does.
        columns: dict[str, list[int]] = {}
        for column in self.columns:
            for key in self.names[column], " " + name_key(self.names[column]):
                columns.setdefault(key, []).append(column)
        return columns

    @cached_property
    def _file_decimal(self) -> str | None:
        cells = pa.concat_arrays([self._cells(c, slice(10_000)) for c in self.columns]).unique()
        # 2020.03 and 03.2020 are months in any country, so they say nothing.
        return find_decimal(cells.filter(~matches(cells, r"\d{4}\.\d\d|\d\d\.\d{4}")))


def _among(texts: pa.Array, words: Collection[str], values: np.ndarray) -> np.ndarray:
    """Return whether each text is one of `words`, in any letter case or as the same number."""
    if not words:
        return np.zeros(len(texts), dtype=bool)
    wanted = pc.utf8_lower(pa.array(words))
    found = np.asarray(pc.is_in(pc.utf8_lower(texts), wanted))
    return found | np.isin(values, to_numbers(wanted, "."))
