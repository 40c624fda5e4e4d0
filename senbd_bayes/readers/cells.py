"""The cells of a file as text, and what the names of its columns say."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import zip_longest
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data import limits
from senbd_bayes.data.text import MONTHS, is_number, looks_like_time, matches

#: What a file holds is judged from so many of its first rows and columns.
SAMPLE_ROWS = 200
SAMPLE_COLUMNS = 50
#: Ends a fraction that the file stores as a number, so that no decimal mark is in doubt.
STORED = "\x01"
#: Makes odd spaces, minus signs and points plain, and drops invisible characters.
LOOKALIKES = str.maketrans("\xa0\u202f\u2009−．", "   -.", "\0\x01\x1a\ufeff\u200b\u200e\u200f")
_UNIT_OF_NAME = {
    name: unit
    for unit, names in {
        "year": "year years yr isoyear mmwryear epiyear jahr annee ano anno jaar",
        "quarter": "quarter qtr quartal trimestre",
        "month": "month monat mois mes mese maand",
        "week": "week wk isoweek mmwrweek epiweek cdcweek weeknumber weeknum weekno weekofyear "
        "yearweek kw woche semaine semana",
        "day": "day dayofmonth tag jour dia",
        "period": "period periode periodo",
        "date": "date dates datetime timestamp datum fecha ds",
        "time": "time t zeit",
    }.items()
    for name in names.split()
}
#: Words for a total. Both Python and Arrow match this, and Arrow's \b knows only ASCII.
TOTAL = (
    r"(?i:((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|average|mean"
    r"|all years|итого|合计|合計))"
)
STARTS_TOTAL = rf"{TOTAL}([^0-9A-Za-z_À-ÿА-я].*)?"
#: How files hide or round off a value: a sign, a bound, a range or a word.
MARK = re.compile(
    r"[*x?–—-]+|[<>≤≥]=? ?\d+|\d+ ?(-|–|to) ?\d+|unk(nown)?|suppressed|pending|not \w+",
    re.IGNORECASE,
)


class Grid:
    """A file's cells, addressed by row and column from 0. Empty rows count, so row numbers hold.

    `separator` is that of a text file. `order` gives the place of each row in `columns`, in which
    a null is a cell beyond the end of its row.
    """

    def __init__(
        self,
        columns: Sequence[pa.Array | pa.ChunkedArray],
        separator: str | None = None,
        order: np.ndarray | None = None,
    ) -> None:
        self._columns = [pa.chunked_array(chunks_of(column), pa.string()) for column in columns]
        self._order = np.arange(len(columns[0]) if columns else 0) if order is None else order
        self.separator = separator
        self.width = len(columns)

    def __len__(self) -> int:
        return len(self._order)

    def cells(self, column: int, rows: np.ndarray) -> pa.Array:
        """Return some of a column's cells, trimmed."""
        return pc.utf8_trim_whitespace(self._take(column, rows)).fill_null("")

    def rows(
        self, rows: Sequence[int] | np.ndarray, width: int = SAMPLE_COLUMNS
    ) -> list[list[str]]:
        """Return the first `width` cells of a few rows."""
        at = np.asarray(rows, dtype=int)
        columns = [self._take(column, at).to_pylist() for column in range(min(width, self.width))]
        return [
            [cell.strip().removesuffix(STORED) for cell in row if cell is not None]
            for row in zip(*columns, strict=True)
        ]

    def match(self, column: int, rows: np.ndarray, pattern: str) -> np.ndarray:
        """Return whether each of some cells matches a pattern for words or for nothing."""
        cells = self._columns[column]
        # Comparing is quicker than matching, and rules out all that starts with a digit or a sign.
        maybe = pc.or_(pc.less(cells, "!"), pc.greater(cells, "9~")).fill_null(True)
        found = np.asarray(maybe)[self._order[rows]]
        found[found] = matches(self.cells(column, rows[found]), pattern)
        return found

    def filled(self) -> np.ndarray:
        """Return the rows that are not empty."""
        empty = np.arange(len(self))
        for column in range(self.width):
            if len(empty):
                empty = empty[self.match(column, empty, "")]
        return np.delete(np.arange(len(self)), empty)

    def _take(self, column: int, rows: np.ndarray) -> pa.Array:
        at = self._order[rows]
        first, last = (at.min(), at.max()) if len(at) else (0, 0)
        return self._columns[column][first : last + 1].take(at - first).combine_chunks()


def chunks_of(cells: pa.Array | pa.ChunkedArray) -> list[pa.Array]:
    """Return the arrays that make up a column."""
    return cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]


@lru_cache(maxsize=10_000)
def is_value(text: str) -> bool:
    """Tell whether a cell holds a number or a time, rather than a name or a note."""
    return is_number(text) or text.lower() in MONTHS or looks_like_time(text)


def to_text(cell: object) -> str:
    """Write a cell of any type as a text file would hold it."""
    if isinstance(cell, str):
        return cell.translate(LOOKALIKES)
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        text = str(cell).removesuffix(".0")
        return text + STORED if "." in text else text
    return str(cell)


def to_plain_text(cell: object) -> str:
    """Write a value as a table's cell reads: trimmed, with no sign of how it is stored."""
    return to_text(cell).strip(f" {STORED}")


def to_columns(source: Iterable[Iterable[object]]) -> list[pa.Array]:
    """Return the columns of rows of any type and length."""
    rows, width = [], 1
    for row in source:
        rows.append(list(map(to_text, row)))
        width = max(width, len(rows[-1]))
        limits.check_size(len(rows) * width, limits.MAX_CELLS, "cells")
    return [pa.array(column, pa.string()) for column in zip_longest(*rows)]


def name_key(name: str) -> str:
    """Reduce a column name to what survives letter case, accents, spaces and underscores."""
    return re.sub(r"[\s_\-\u0300-\u036f]", "", unicodedata.normalize("NFKD", name).casefold())


def unit_named(name: str) -> str | None:
    """Return the unit of time that a column is named after, if it is."""
    return _UNIT_OF_NAME.get(name_key(name).replace(".", ""))


def calendar_named(name: str) -> str | None:
    """Return the calendar of weeks that a column is named after, if it is."""
    if re.search(r"mmwr|(epi(demiological)?|cdc)\.?(week|wk|year)", name_key(name)):
        return "mmwr"
    return "iso" if re.search(r"iso\.?(week|year)", name_key(name)) else None
