"""Find the table among a file's titles, units, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import islice

import numpy as np

from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_missing, matches
from senbd_bayes.errors import DataError
from senbd_bayes.files.across import find_across
from senbd_bayes.files.grid import SAMPLE_COLUMNS, SAMPLE_ROWS, Grid, is_value
from senbd_bayes.files.names import MARK, STARTS_TOTAL, name_key, unit_named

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
