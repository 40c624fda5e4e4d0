"""Load a CSV, TSV, xlsx or Parquet file as rows of trimmed text."""

import codecs
import csv
import datetime
import io
import os
import re
import warnings
import zipfile
from collections.abc import Iterable
from decimal import Decimal
from functools import cache
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.data import limits
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.number_text import Exact, is_number
from senbd_bayes.data.time_text import MONTHS, looks_like_time
from senbd_bayes.errors import DataError

Rows = list[list[str]]

SAMPLE_ROWS = 200
SAMPLE_COLUMNS = 50
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = re.compile("[,;\t|]")
_LOOKALIKES = str.maketrans("\xa0\u202f\u2009−．", "   -.", "\0\x1a\ufeff\u200b\u200e\u200f")


def is_value(text: str) -> bool:
    """Tell whether a cell holds a number or a time, rather than a name or a note."""
    return is_number(text) or text.lower() in MONTHS or looks_like_time(text)


def load_rows(
    path: str | os.PathLike[str], encoding: str | None, sheet: str | int | None
) -> tuple[Rows, str | None]:
    """Return every row, empty ones too so that row numbers hold, and a text file's separator."""
    try:
        with Path(path).expanduser().open("rb") as file:
            limits.check_size(os.fstat(file.fileno()).st_size, limits.MAX_FILE_BYTES, "bytes")
            data = file.read(limits.MAX_FILE_BYTES + 1)  # a pipe states no size
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None
    limits.check_size(len(data), limits.MAX_FILE_BYTES, "bytes")
    # The content decides, since exports often carry the wrong extension.
    workbook = data.startswith(b"PK\3\4")
    if sheet is not None and not workbook:
        raise DataError("Only xlsx workbooks have sheets. Leave out sheet= (--sheet).")
    if not workbook and not data.startswith(b"PAR1\x15"):
        return _split(_decode(data, encoding))
    try:
        return _workbook_rows(data, sheet) if workbook else _parquet_rows(data), None
    except DataError:
        raise
    except Exception as error:  # these libraries raise many kinds of error on a damaged file
        raise DataError(
            f"The file is not a readable {'xlsx workbook' if workbook else 'Parquet file'} "
            f"({error}). Save it again as xlsx or CSV."
        ) from error


def _decode(data: bytes, encoding: str | None) -> str:
    head = data[:4096]
    encoding = encoding or next((name for bom, name in _BOMS if head.startswith(bom)), None)
    if encoding is None and head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise DataError(
            "The file is an old or encrypted Excel workbook, a PDF, or compressed. Save it as "
            "plain xlsx or CSV."
        )
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(
                f"The file cannot be read as {encoding} ({error}). Name its encoding with "
                "encoding= (--encoding), or save it as UTF-8."
            ) from None
    encoding = "cp1252"
    # Detection is unreliable on a few accents, which nearly always mean Western European.
    if re.search(rb"[\x80-\xff]{3}", data):
        from charset_normalizer import from_bytes

        best = from_bytes(data[:1_000_000]).best()
        encoding = best.encoding if best else encoding
    notify(
        f"The file is not UTF-8 and was read as {encoding}. If names look wrong, pass encoding= "
        "(--encoding)."
    )
    return data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")


def _split(text: str) -> tuple[Rows, str]:
    text = text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    separator = _find_separator(text[:1_000_000].split("\n")[:SAMPLE_ROWS])
    limits.check_size(text.count("\n") + text.count(separator), limits.MAX_CELLS, "cells")
    clean = cache(_clean)  # equal cells then share one string
    rows: Rows = []
    # An open quote swallows the rest of the file, and with it this last line.
    lines = io.StringIO(f"{text}\nend")
    try:
        for row in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            rows.append(list(map(clean, row)))
    except csv.Error:
        rows.append([])
    if rows.pop() != ["end"]:
        raise DataError(
            f"Row {len(rows) + 1} has a quotation mark that is never closed, or a cell far too "
            "long. Correct it, and check that the file is a CSV or TSV table."
        )
    return rows, separator


def _find_separator(lines: list[str]) -> str:
    if stated := re.fullmatch(r'"?sep=([^"\s]|\t)"?', lines[0]):
        return stated[1]
    lines = [line[:2000] for line in lines if line.strip()]
    words = [line for line in lines if not is_value(_clean(line))]
    heading = bool(words) and words[0] == lines[0] and 2 * len(words) <= len(lines)
    if heading and not any(map(_SEPARATORS.search, words)):
        return ";"  # one column under a heading: its commas belong to its numbers or dates

    def values(separator: str) -> int:
        rows = (next(csv.reader([line], delimiter=separator)) for line in lines)
        return sum(is_value(_clean(cell)) for row in rows for cell in row[:SAMPLE_COLUMNS])

    return max([*(mark for mark in "\t;|" if any(mark in line for line in lines)), ","], key=values)


def _clean(text: str) -> str:
    return text.translate(_LOOKALIKES).strip()


def _to_text(cell: Any) -> str:
    if isinstance(cell, str):
        return _clean(cell)
    if (
        cell is None
        or cell is pd.NA
        or cell is pd.NaT
        or (isinstance(cell, float) and cell != cell)
    ):
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return Exact(str(cell).removesuffix(".0"))
    return str(cell)


def _to_rows(source: Iterable[Iterable[Any]]) -> Rows:
    rows, cells = [], 0
    for row in source:
        rows.append(list(map(_to_text, row)))
        cells += len(rows[-1]) or 1
        limits.check_size(cells, limits.MAX_CELLS, "cells")
    return rows


def _workbook_rows(data: bytes, sheet: str | int | None) -> Rows:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check_size(size, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which we do not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some writers state them wrongly, which would cut rows off
        return _to_rows(_choose_sheet(book.worksheets, sheet).values)


def _choose_sheet(pages: list[Any], sheet: str | int | None) -> Any:
    def has_table(page: Any) -> bool:
        rows = _to_rows(islice(page.values, SAMPLE_ROWS))
        return page.sheet_state == "visible" and sum(any(map(is_value, row)) for row in rows) > 2

    if sheet is None:
        chosen = [page for page in pages if has_table(page)] or pages[:1]
    elif isinstance(sheet, int):
        chosen = pages[sheet:][:1]
    else:
        chosen = [page for page in pages if page.title.strip().lower() == sheet.strip().lower()]
    if len(chosen) != 1:
        problem = "several sheets with data" if chosen else f"no sheet {sheet!r}"
        raise DataError(
            f"The workbook has {problem}. Choose one with sheet= (--sheet): "
            f"{listing([page.title for page in chosen or pages])}."
        )
    return chosen[0]


def _parquet_rows(data: bytes) -> Rows:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError("Reading Parquet needs pyarrow: pip install pyarrow.") from None
    file = parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    limits.check_size(about.num_rows * about.num_columns, limits.MAX_CELLS, "cells")
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check_size(size, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
    frame = file.read().to_pandas()
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index(allow_duplicates=True)
    return [[str(name) for name in frame], *_to_rows(frame.itertuples(index=False, name=None))]
