"""The cells of a file's table, found by column name and read with their place in the file."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data.advice import argument, check_choice
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.number_text import (
    as_texts,
    find_decimal,
    is_missing,
    is_number,
    matches,
    parse_numbers,
    to_numbers,
)
from senbd_bayes.data.time_text import WEEKS
from senbd_bayes.errors import DataError
from senbd_bayes.files.grid import SAMPLE_COLUMNS, SAMPLE_ROWS, STORED, to_text
from senbd_bayes.files.layout import Layout, report_ignored
from senbd_bayes.files.loading import load_grid
from senbd_bayes.files.names import STARTS_TOTAL, TOTAL, name_key, unit_named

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
            advice = argument("missing", list(marks)[:_MOST_LISTED])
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
        advice = f", or pass {argument('where', {self.names[key]: others})}" * bool(others)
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
                    f"{argument('where', {self.names[column]: texts[0].as_py()})}."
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
