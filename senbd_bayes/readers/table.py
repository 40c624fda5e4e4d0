"""A file's table: its rows of data and its named columns, as text or as numbers."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self, TypedDict

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data.text import (
    WEEKS,
    as_texts,
    find_decimal,
    is_about_decimal_mark,
    is_missing,
    is_number,
    matches,
    number_fault,
    parse_numbers,
    to_numbers,
)
from senbd_bayes.errors import (
    DataError,
    Message,
    argument_and_flag,
    check_choice,
    joined,
    listing,
    name_and_flag,
    notify,
    phrase,
)
from senbd_bayes.readers.cells import (
    SAMPLE_COLUMNS,
    SAMPLE_ROWS,
    STARTS_TOTAL,
    STORED,
    TOTAL,
    name_key,
    to_plain_text,
    unit_named,
)
from senbd_bayes.readers.files import Sheet, load_grid
from senbd_bayes.readers.layout import Across, Layout, report_ignored

# An argument that names one column, several or none.
type Names = str | Sequence[str] | None
# The argument `missing`: a mark that stands for an unknown count, or several.
type Marks = str | float | Sequence[str | float] | None

_MOST_LISTED = 50  # of the values in an argument that a message suggests


class FileOptions(TypedDict, total=False):
    """The arguments that say how a file is written, and which rows to keep; see `read_counts`."""

    where: Mapping[str, object] | None
    missing: Marks
    weeks: str | None
    dayfirst: bool | None
    decimal: str | None
    encoding: str | None
    sheet: Sheet


class Column(NamedTuple):
    """A column's distinct `texts`, and in `codes` each row's position among them.

    So each text is read just once. `stored` marks those that the file holds as numbers.
    """

    codes: np.ndarray
    texts: pa.Array
    stored: np.ndarray

    @classmethod
    def of(cls, cells: pa.Array) -> Self:
        """Encode trimmed cells."""
        encoded = cells.dictionary_encode()
        stored = np.asarray(pc.ends_with(encoded.dictionary, STORED))
        return cls(np.asarray(encoded.indices), pc.utf8_rtrim(encoded.dictionary, STORED), stored)


class Numbers(NamedTuple):
    """A column read as numbers.

    Attributes
    ----------
    values : numpy.ndarray
        Each row's number, or NaN.
    marked, bad : numpy.ndarray
        Whether each row holds one of the user's marks for unknown, and whether it is unreadable.
    fault : callable
        Says what is wrong with a bad row.
    """

    values: np.ndarray
    marked: np.ndarray
    bad: np.ndarray
    fault: Callable[[int], Message]


class Upright(NamedTuple):
    """The two columns that a table gains when periods run across it: their labels and values."""

    periods: int
    values: int


def as_list(value: object) -> list[object]:
    """Return an argument that takes none, one or several as a list."""
    if value is None or value is False:
        return []
    if isinstance(value, Iterable) and pd.api.types.is_list_like(value):
        return list(value)
    return [value]


class Table:
    """A file's data rows, as text. Rows and columns are addressed by position from 0.

    A table with periods across its columns is stood upright: it gets a row for each of those
    cells, and two new columns for their periods and their values.

    Parameters
    ----------
    path : str or path
        The file.
    wanted : iterable
        Names of columns that the user gave, which help to find the header.
    series : str or list of str, optional
        The columns that name the series of a long table.
    across : collection of str
        The units that periods across the columns may have; with none, time must run down.
    where, missing, weeks, dayfirst, decimal, encoding, sheet : optional
        As for `read_counts`.

    Attributes
    ----------
    names : list of str
        The name of every column; ``"column 3"`` for one that is among the `unnamed`.
    columns : list of int
        The columns in use: those with a name or a value, less any of periods across.
    keys, picked : list of int
        The columns that `series` names, and those that `where` does.
    across : Upright or None
        The two new columns, if the table was stood upright.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        wanted: Iterable[object] = (),
        series: Names = None,
        across: Collection[str] = (),
        *,
        where: Mapping[str, object] | None = None,
        missing: Marks = None,
        weeks: str | None = None,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: Sheet = None,
    ) -> None:
        check_choice("decimal", decimal, None, ".", ",")
        self.weeks = weeks and weeks.lower()
        check_choice("weeks", self.weeks, None, *WEEKS)
        if not isinstance(where, Mapping | None):
            raise ValueError(
                Message(
                    "where_not_a_dict",
                    'where must be a dict such as {{"region": "North"}}, not {where!r}.',
                    where=where,
                )
            )
        where = where or {}
        self.dayfirst = dayfirst
        self.marks = [to_plain_text(mark) for mark in as_list(missing)]
        self._decimal = decimal
        self._grid = load_grid(path, encoding, sheet)
        keys = [str(name) for name in [*as_list(series), *where]]
        layout = Layout(self._grid, list(map(str, wanted)), keys, self.marks, across)
        self._top = layout.top
        self._rows = layout.body  # each row's position in the grid
        self._periods = layout.across
        self._at = np.empty(0, dtype=int)  # once upright, each row's position among the periods
        self._read: dict[int, Column] = {}
        self.across: Upright | None = None
        self.unnamed = {column for column, name in enumerate(layout.header) if not name}
        self.names = [name or f"column {n}" for n, name in enumerate(layout.header, 1)]
        self._use_columns(
            [c for c in range(len(self.names)) if c not in self.unnamed or self.sample(c)]
        )
        self.picked = [self._pick_rows(name, values) for name, values in where.items()]
        if self._periods:
            self._stand_upright(self._periods)
        self.keys = [self.find(name, name_and_flag("series=")) for name in as_list(series)]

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
        """Return the column of this name, ignoring letter case and spaces unless they matter.

        `purpose` tells an error what the column is wanted for, such as the argument that named it.
        """
        found = self._by_name.get(str(name)) or self._by_loose_name.get(name_key(str(name)), [])
        if len(found) > 1:
            raise DataError(
                Message(
                    "two_columns_of_one_name",
                    "Columns {first} and {second} are both named {name!r}.",
                    "Rename one.",
                    first=found[0] + 1,
                    second=found[1] + 1,
                    name=name,
                )
            )
        if not found:
            raise DataError(
                Message(
                    "no_such_column",
                    "There is no column {name!r} for {purpose}.",
                    "The file has {columns}.",
                    name=name,
                    purpose=purpose,
                    columns=self.describe(self.columns),
                )
            )
        return found[0]

    def describe(self, columns: list[int]) -> str:
        """List the names of columns for a message."""
        return listing([self.names[column] for column in columns])

    def row_number(self, row: int) -> int:
        """Return the number that a spreadsheet shows beside a data row."""
        return int(self._rows[row]) + 1

    def place(self, row: int, column: int) -> str:
        """Say where a cell is in the file, as in "in row 3, column 'cases'"."""
        if self._periods and self.across and column in self.across:
            source = self._periods.columns[self._at[row]]
            if column == self.across.periods:
                return f"in row {self._periods.row + 1}, column {source + 1}"
            column = source
        return f"in row {self.row_number(row)}, column {self.names[column]!r}"

    def error(self, row: int, column: int, fault: Message, remedy: str | None = None) -> DataError:
        """Return the error for a cell.

        The `fault`'s problem goes on from words that name the cell, such as "is not a time." Its
        remedy, or the `remedy` that takes its place, has no full stop.
        """
        cell = self.cell(row, column)
        return DataError(
            Message(
                "bad_cell",
                "{cell} {place} {problem}",
                "{remedy}.",
                cell=f"The value {cell[:60]!r}" if cell else "The empty cell",
                place=self.place(row, column),
                problem=fault.problem,
                remedy=remedy or fault.remedy,
                fault=fault,
            )
        )

    def numbers(self, column: int, counts: bool = False) -> Numbers:
        """Read a column as numbers. That they are `counts` helps to tell the decimal mark."""
        codes, texts, stored = self.column(column)
        decimal = self.decimal(column, counts)
        values, unreadable = parse_numbers(texts, decimal)
        if stored.any():
            values[stored] = to_numbers(texts.filter(stored), ".")
        marked = _among(texts, self.marks, values)
        values[marked] = np.nan
        bad = unreadable & ~marked & ~stored

        def fault(row: int) -> Message:
            return number_fault(texts[codes[row]].as_py(), decimal)

        return Numbers(values[codes], marked[codes], bad[codes], fault)

    def refuse_marks(self, numbers: Mapping[int, Numbers], rows: np.ndarray) -> None:
        """Raise if any of these rows is unreadable, naming every mark that `missing` would need."""
        bad_rows = {column: rows[read.bad[rows]] for column, read in numbers.items()}
        bad_rows = {column: found for column, found in bad_rows.items() if len(found)}
        if not bad_rows:
            return
        column = min(bad_rows, key=lambda column: bad_rows[column][0])
        row = bad_rows[column][0]
        fault = numbers[column].fault(row)
        if is_about_decimal_mark(fault):
            raise self.error(row, column, fault)
        marks = dict.fromkeys(self.marks)
        for each, found in bad_rows.items():
            codes, texts, _ = self.column(each)
            marks |= dict.fromkeys(texts.take(pd.unique(codes[found])[:_MOST_LISTED]).to_pylist())
        advice = phrase(
            "If such marks stand for unknown counts, pass {missing}",
            missing=argument_and_flag("missing", list(marks)[:_MOST_LISTED]),
        )
        raise self.error(row, column, fault, joined(". ", filter(None, [fault.remedy, advice])))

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
        # The codes count up as groups first appear.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        parts = [c.texts.take(c.codes[first]).to_pylist() for c in map(self.column, columns)]
        names = [" / ".join(filter(None, row)) for row in zip(*parts, strict=True)] or [""]
        merged, distinct = pd.factorize(np.array(names, dtype=object))
        return merged[codes], distinct.tolist()

    def unnamed_series(self, row: int) -> DataError:
        """Return the error for a row whose series has no name."""
        key = self.keys[0]
        texts = self.column(key).texts
        others = [text for text in texts[:_MOST_LISTED].to_pylist() if text]
        other_way = ""
        if len(texts) > _MOST_LISTED:
            other_way = phrase(", or pick other rows with {where}", where=name_and_flag("where="))
        elif others:
            where = argument_and_flag("where", {self.names[key]: others})
            other_way = phrase(", or pass {where}", where=where)
        fault = Message(
            "row_names_no_series", "names no series.", "Fill it in{other_way}", other_way=other_way
        )
        return self.error(row, key, fault)

    def keep(self, chosen: np.ndarray) -> None:
        """Keep only the rows where `chosen` is true."""
        if not chosen.all():
            self._use_rows(self._rows[chosen])
            if self.across:
                self._at = self._at[chosen]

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
            notify(
                Message(
                    "total_columns_left_out",
                    "The columns of totals among the periods were left out.",
                )
            )
        elif totals.any():
            report_ignored(self._grid, self._rows[totals])
        self.keep(~totals)

    def empty_rows(self, to_the_ends: bool = False) -> np.ndarray:
        """Return the file's empty rows between the data rows, or anywhere below the header."""
        first, stop = self._rows[0], self._rows[-1]
        if to_the_ends:
            first = first if self._top is None else self._top
            stop = len(self._grid)
        return np.setdiff1d(np.arange(first, stop), self._grid.filled(), assume_unique=True)

    def keep_empty_rows(self) -> None:
        """Read empty rows between data rows as periods, as is needed without a time column."""
        if len(self) > 1 and np.diff(self._rows).min() == 1:  # otherwise it is double-spaced
            self._use_rows(np.sort(np.append(self._rows, self.empty_rows())))

    def _use_rows(self, rows: np.ndarray) -> None:
        self._rows = rows
        self._read = {}

    def _use_columns(self, columns: list[int]) -> None:
        self.columns = columns
        self._by_name: dict[str, list[int]] = {}
        self._by_loose_name: dict[str, list[int]] = {}
        for column in columns:
            self._by_name.setdefault(self.names[column], []).append(column)
            self._by_loose_name.setdefault(name_key(self.names[column]), []).append(column)

    def _cells(self, column: int, part: slice) -> pa.Array:
        rows = self._rows[part]
        if not self._periods or not self.across or column not in self.across:
            return self._grid.cells(column, rows)
        if column == self.across.periods:
            return pa.array(self._periods.labels).take(self._at[part])
        rows, positions = np.unique(rows, return_inverse=True)
        cells = pa.concat_arrays([self._grid.cells(c, rows) for c in self._periods.columns])
        return cells.take(self._at[part] * len(rows) + positions)

    def _pick_rows(self, name: str, values: object) -> int:
        """Keep the rows that have one of the values in the named column, and return that column."""
        column = self.find(name, name_and_flag("where="))
        codes, texts, _ = self.column(column)
        chosen = np.zeros(len(texts), dtype=bool)
        for value in as_list(values) or [values]:
            text = to_plain_text(value)
            found = np.asarray(pc.equal(texts, text))
            if not found.any():
                found = _among(texts, [text], to_numbers(as_texts(texts), "."))
            if not found.any():
                example = {self.names[column]: texts[0].as_py()}
                raise DataError(
                    Message(
                        "no_row_has_value",
                        "No row has {value!r} in column {column!r}, which has {values}.",
                        "Choose among them, as in {example}.",
                        value=text,
                        column=self.names[column],
                        values=listing(texts.to_pylist()),
                        example=argument_and_flag("where", example),
                    )
                )
            chosen |= found
        self.keep(chosen[codes])
        return column

    def _stand_upright(self, across: Across) -> None:
        """Give each cell under a period a row of its own."""
        periods = across.columns
        after = [column for column in self.columns if column > periods[-1]]
        numeric = [column for column in after if any(map(is_number, self.sample(column)))]
        if numeric:
            notify(
                Message(
                    "columns_not_periods",
                    "Not read as periods: {columns}.",
                    columns=self.describe(numeric),
                )
            )
        for column in set(self.columns[: periods[0]]).difference(self.picked):
            codes, texts, _ = self.column(column)
            totals = matches(texts, TOTAL)[codes]
            if 0 < 2 * totals.sum() < len(self):
                report_ignored(self._grid, self._rows[totals])
                self.keep(~totals)
        self.across = Upright(periods=len(self.names), values=len(self.names) + 1)
        self.names += [across.unit, "counts"]
        self._use_columns([*sorted(set(self.columns).difference(periods)), *self.across])
        self._at = np.tile(np.arange(len(periods)), len(self))
        self._use_rows(np.repeat(self._rows, len(periods)))

    @cached_property
    def _file_decimal(self) -> str | None:
        """The decimal mark that the first rows of all the columns give away, if they do."""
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
