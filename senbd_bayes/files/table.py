"""The cells of a file's table, found by column name and read with their place in the file."""

import os
import re
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np

from senbd_bayes.data.notices import listing
from senbd_bayes.data.number_text import Exact, find_decimal, is_missing, parse_numbers
from senbd_bayes.errors import DataError
from senbd_bayes.files.layout import TOTAL, find_table, name_key, report_ignored
from senbd_bayes.files.loading import SAMPLE_COLUMNS, SAMPLE_ROWS, load_rows

_MONTH = r"\d{4}\.\d\d|\d\d\.\d{4}"


class Table:
    """A file's data rows, as text. Rows and columns are addressed by position from 0."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        wanted: Iterable[object] = (),
        *,
        dayfirst: bool | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f'decimal (--decimal) must be "." or ",", not {decimal!r}.')
        self.dayfirst, self._decimal = dayfirst, decimal
        self._rows, self._separator = load_rows(path, encoding, sheet)
        header, self._body = find_table(self._rows, [n for n in wanted if isinstance(n, str)])
        if self._separator is None:  # a sheet's rows end at their last filled cell
            header = header + [""] * (max(map(len, self._rows)) - len(header))
        self.unnamed = {column for column, name in enumerate(header) if not name}
        self.names = [str(name) or f"column {n}" for n, name in enumerate(header, 1)]
        self.columns = [c for c, name in enumerate(header) if name or any(self.cells(c))]

    def __len__(self) -> int:
        return len(self._body)

    def cell(self, row: int, column: int) -> str:
        """Return one cell."""
        return "".join(self._rows[self._body[row]][column : column + 1])

    def cells(self, column: int) -> list[str]:
        """Return a column's cells."""
        rows = map(self._rows.__getitem__, self._body)
        return [row[column] if column < len(row) else "" for row in rows]

    def sample(self, column: int) -> list[str]:
        """Return the first cells of a column that are not missing."""
        rows = map(self._rows.__getitem__, self._body)
        cells = (row[column] for row in rows if column < len(row) and not is_missing(row[column]))
        return list(islice(cells, SAMPLE_ROWS))

    def find(self, name: object, argument: str) -> int:
        """Return the column of this name, ignoring letter case and spaces unless they matter."""
        found = self._by_name.get(str(name)) or self._by_name.get(" " + name_key(str(name)), [])
        if len(found) > 1:
            raise DataError(
                f"Columns {found[0] + 1} and {found[1] + 1} are both named {name!r}. Rename one."
            )
        if not found:
            raise DataError(
                f"There is no column {name!r} for {argument}. The file has "
                f"{self.describe(self.columns)}."
            )
        return found[0]

    def describe(self, columns: list[int]) -> str:
        """List the names of columns for a message."""
        return listing([self.names[column] for column in columns])

    def row_number(self, row: int) -> int:
        """Return the number that a spreadsheet shows beside a data row."""
        return self._body[row] + 1

    def place(self, row: int, column: int) -> str:
        """Word the place of a cell."""
        return f"in row {self.row_number(row)}, column {self.names[column]!r}"

    def error(self, row: int, column: int, problem: str) -> DataError:
        """Return the error for a cell; `problem` continues a sentence that starts with it."""
        cell = self.cell(row, column)
        subject = f"The value {cell[:60]!r}" if cell else "The empty cell"
        return DataError(f"{subject} {self.place(row, column)} {problem}.")

    def numbers(self, column: int, counts: bool = False) -> tuple[np.ndarray, dict[int, str]]:
        """Return a column's numbers, and what is wrong with each row that has none."""
        cells = self.cells(column)
        return parse_numbers(cells, self.decimal(cells, counts))

    def decimal(self, cells: list[str], counts: bool = False) -> str | None:
        """Return the decimal mark of these cells, or None if nothing in the file settles it."""
        marked = [c for c in cells if ("." in c or "," in c) and not isinstance(c, Exact)]
        if self._decimal or not marked:
            return self._decimal or "."
        # Commas between cells suggest decimal points, but 1.000 is a strange way to write 1.
        implied = self._separator == "," and not (counts and any("." in cell for cell in marked))
        return find_decimal(marked) or self._file_decimal or ("." if implied else None)

    def drop_totals(self, time_columns: list[int]) -> None:
        """Drop totals that could pass for periods, where times are free text or there are none."""
        totals: set[int] = set()
        for column in time_columns or self.columns[:SAMPLE_COLUMNS]:
            cells = self.cells(column)
            # Further right, "total revised" is more likely a remark on a period.
            is_total = TOTAL.match if time_columns or column == 0 else TOTAL.fullmatch
            words = set(filter(is_total, set(cells)))
            found = [i for i, cell in zip(self._body, cells, strict=True) if cell in words]
            if 2 * len(found) < len(self):  # otherwise it is a category, such as both sexes
                totals.update(found)
        report_ignored(self._rows, list(totals))
        self._body = [i for i in self._body if i not in totals]

    def keep_empty_rows(self) -> None:
        """Read empty rows between data rows as periods, as is needed without a time column."""
        if len(self) > 1 and np.diff(self._body).min() == 1:  # otherwise it is double-spaced
            empty = [i for i in range(self._body[0], self._body[-1]) if not any(self._rows[i])]
            self._body = sorted(self._body + empty)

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
        # 2020.03 and 03.2020 are months in any country, so they say nothing.
        cells = {c for i in self._body for c in self._rows[i] if not isinstance(c, Exact)}
        return find_decimal(cell for cell in cells if not re.fullmatch(_MONTH, cell))
