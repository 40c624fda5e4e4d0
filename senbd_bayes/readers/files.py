"""Opening a file of any format, encoding and compression. Its content decides which."""

import bz2
import codecs
import csv
import gzip
import io
import json
import lzma
import os
import re
import tarfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from senbd_bayes.data import limits
from senbd_bayes.data.text import is_number
from senbd_bayes.errors import DataError, Message, argument_and_flag, listing, name_and_flag, notify
from senbd_bayes.readers.cells import (
    LOOKALIKES,
    SAMPLE_COLUMNS,
    SAMPLE_ROWS,
    STORED,
    Grid,
    chunks_of,
    is_value,
    name_key,
    to_columns,
    to_plain_text,
    to_text,
    unit_named,
)

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# The argument `sheet`: a name, a position from 0, or None for the only one with a table.
type Sheet = str | int | None
type _Rows = Iterable[Iterable[object]]

# How a compressed file starts, and how to open it.
_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], io.IOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
}
_MOST_LAYERS = 4  # of compression and archives, one inside another
_ZIP_START = b"PK\3\4"
_XLSX_MEMBER = "[Content_Types].xml"  # makes a zip archive a workbook
_NOT_TABLES = re.compile(
    r"(^|/)(\.[^./]|__MACOSX|read_?me|licen[cs]e)|\.(pdf|md|html?|docx?|png|jpe?g)$", re.IGNORECASE
)
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = re.compile("[,;\t|]")


def load_grid(path: str | os.PathLike[str], encoding: str | None, sheet: Sheet) -> Grid:
    """Return every cell of a file. `sheet` chooses in a workbook or an archive."""
    data = _read(path)
    for _ in range(_MOST_LAYERS):
        decompress = _decompressor(data)
        if decompress:
            with _damage("compressed file"):
                data = _expand(decompress(io.BytesIO(data)))
        elif data.startswith(_ZIP_START) or data[257:263] in (b"ustar\0", b"ustar "):
            with _damage("xlsx workbook or archive"), warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about styles
                members = _members(data)
                if _XLSX_MEMBER in members:
                    return _sheet_grid(_xlsx_sheets(data), sheet)
                tables = [name for name in members if not _NOT_TABLES.search(name)]
                chosen = _choose("archive", "table", list(members), tables, sheet)
                data = _expand(members[chosen]())
                # `sheet` has served, unless the archive holds only a workbook or another archive.
                if len(members) != 1 or not data.startswith((b"PK", b"\xd0")):
                    sheet = None
    return _unpacked_grid(data, encoding, sheet)


def _unpacked_grid(data: bytes, encoding: str | None, sheet: Sheet) -> Grid:
    """Return the cells of a file that is neither compressed nor an archive."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        with _damage("xls workbook, or is encrypted"):
            return _sheet_grid(_xls_sheets(data), sheet)
    if sheet is not None:
        raise DataError(
            Message(
                "file_has_no_sheets",
                "Only workbooks and archives have sheets.",
                "Leave out {sheet}.",
                sheet=name_and_flag("sheet="),
            )
        )
    if data.startswith(b"PAR1\x15"):
        with _damage("Parquet file"):
            return _frame_grid(_parquet_frame(data))
    if re.match(rb"<stata_dta>|[f-s][\x01\x02]\x01", data):
        with _damage("Stata file"):
            return _frame_grid(pd.read_stata(io.BytesIO(data)))
    if data.startswith(b"%PDF"):
        raise DataError(
            Message("file_is_pdf", "The file is a PDF.", "Save its table as xlsx or CSV.")
        )
    data = _to_utf8(data, encoding)
    if re.match(rb'\s*(\{\s*"|\[\s*[\[{]|\[[-\d\s.,nul]*\]\s*$)', data):
        limits.check_size(len(data), limits.MAX_JSON_BYTES, "bytes of JSON")
        with _damage("JSON table"):
            return _json_grid(data)
    return _text_grid(data)


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            limits.check_size(os.fstat(file.fileno()).st_size, limits.MAX_FILE_BYTES, "bytes")
            return _read_at_most(file, limits.MAX_FILE_BYTES, "bytes")  # a pipe states no size
    except OSError as error:
        raise DataError(
            Message(
                "file_not_readable",
                "Cannot read {path!r}: {reason}.",
                "Check the path.",
                path=str(path),
                reason=error.strerror,
            )
        ) from None


def _decompressor(data: bytes) -> Callable[[io.BytesIO], io.IOBase] | None:
    for start, decompress in _COMPRESSIONS.items():
        if re.match(start, data):
            return decompress
    return None


def _expand(stream: IO[bytes] | io.IOBase) -> bytes:
    with stream:
        return _read_at_most(stream, limits.MAX_UNPACKED_BYTES, "bytes unpacked")


def _read_at_most(stream: IO[bytes] | io.IOBase, limit: int, unit: str) -> bytes:
    """Read a stream to its end, and refuse it as soon as it passes the limit."""
    data = io.BytesIO()
    while piece := stream.read(2**22):
        limits.check_size(data.tell() + len(piece), limit, unit)
        data.write(piece)
    return data.getvalue()


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    """Report any failure of a library as a file that is not a readable one of this kind."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # these libraries raise many kinds of error on a damaged file
        raise DataError(
            Message(
                "file_damaged",
                "The file is not a readable {kind} ({reason}).",
                "Save it again as xlsx or CSV.",
                kind=kind,
                reason=str(error),
            )
        ) from error


def _members(data: bytes) -> dict[str, Callable[[], IO[bytes]]]:
    """Return how to open each file of an archive. None is ever written to the disk."""
    if data.startswith(_ZIP_START):
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = [member for member in archive.infolist() if not member.is_dir()]
        if _XLSX_MEMBER in archive.namelist():
            size = sum(member.file_size for member in files)
            limits.check_size(size, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        return {member.filename: partial(archive.open, member) for member in files}
    tar = tarfile.TarFile(fileobj=io.BytesIO(data))

    def extract(member: tarfile.TarInfo) -> IO[bytes]:
        stream = tar.extractfile(member)
        assert stream is not None  # as for every regular file
        return stream

    return {member.name: partial(extract, member) for member in tar if member.isfile()}


def _choose(holder: str, kind: str, names: list[str], tables: list[str], sheet: Sheet) -> str:
    """Return the name that `sheet` gives, or else the only one that holds a table.

    An error speaks of the `holder`, such as "workbook", and of its parts as a `kind`.
    """
    if sheet is None:
        chosen = tables or names[:1]
    elif isinstance(sheet, int):
        chosen = names[sheet:][:1]
    elif sheet in names:
        chosen = [sheet]
    else:
        key = name_key(sheet)
        chosen = [n for n in names if key in (name_key(n), name_key(PurePosixPath(n).name))]
    if len(chosen) == 1:
        return chosen[0]
    facts = {
        "holder": holder,
        "kind": kind,
        "names": listing(chosen or names, 50),
        "example": argument_and_flag("sheet", (chosen or tables or names or [""])[0]),
    }
    if chosen:
        raise DataError(
            Message(
                "several_sheets",
                "The {holder} has several {kind}s with data: {names}.",
                "Choose one, as in {example}.",
                **facts,
            )
        )
    raise DataError(
        Message(
            "no_such_sheet",
            "The {holder} has no {kind} {sheet!r}. It has {names}.",
            "Choose one, as in {example}.",
            sheet=sheet,
            **facts,
        )
    )


class _Page(NamedTuple):
    """A sheet of a workbook, whose rows are read only when asked for."""

    visible: bool
    rows: Callable[[], _Rows]

    def has_table(self) -> bool:
        """Tell whether its first rows hold enough numbers or times to be more than a note."""
        top = islice(self.rows(), SAMPLE_ROWS)
        values = [sum(is_value(to_plain_text(cell)) for cell in row) for row in top]
        return sum(n > 0 for n in values) > 2 or sum(n > 2 for n in values) > 1


def _sheet_grid(pages: dict[str, _Page], sheet: Sheet) -> Grid:
    tables = [name for name, page in pages.items() if page.visible and page.has_table()]
    chosen = _choose("workbook", "sheet", list(pages), tables, sheet)
    return Grid(to_columns(pages[chosen].rows()))


def _xlsx_sheets(data: bytes) -> dict[str, _Page]:
    import openpyxl

    def rows(page: "Worksheet") -> _Rows:
        page.reset_dimensions()  # some writers state them wrongly, which would cut rows off
        yield from page.values

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return {
        page.title: _Page(page.sheet_state == "visible", partial(rows, page))
        for page in book.worksheets
    }


def _xls_sheets(data: bytes) -> dict[str, _Page]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:  # its value is a code, which would pass for a count
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(page: xlrd.sheet.Sheet) -> _Rows:
        return (map(value, row) for row in page.get_rows())

    return {page.name: _Page(not page.visibility, partial(rows, page)) for page in book.sheets()}


def _parquet_frame(data: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(data))
    about = file.metadata
    limits.check_size(about.num_rows * about.num_columns, limits.MAX_CELLS, "cells")
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    limits.check_size(size, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
    return file.read().to_pandas()


def _json_grid(data: bytes) -> Grid:
    """Read records, columns or rows, perhaps under a key; or a record on each line."""
    try:
        table = json.loads(data)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        table = [json.loads(line) for line in data.splitlines() if line.strip()]
    while isinstance(table, dict):
        if {"columns", "data"} <= table.keys():
            return _json_frame(pd.DataFrame(table["data"], table.get("index"), table["columns"]))
        lists = [key for key, value in table.items() if isinstance(value, list) and value]
        tables = [key for key in lists if isinstance(table[key][0], dict | list)]
        if "data" not in table and len(tables) != 1:
            break
        table = table["data" if "data" in table else tables[0]]
    if isinstance(table, list) and table and isinstance(table[0], list):
        return Grid(to_columns(table))
    if isinstance(table, dict) and not isinstance(next(iter(table.values())), dict | list):
        return _json_frame(pd.Series(table, name="counts").to_frame())
    frame = pd.DataFrame(table)
    return _json_frame(frame.rename(columns={0: "counts"}))


def _json_frame(frame: pd.DataFrame) -> Grid:
    """Return the cells of a frame from JSON, without row numbers and with its dates as dates."""
    if "index" in frame and frame["index"].tolist() == list(range(len(frame))):
        frame = frame.drop(columns="index")
    if [str(label) for label in frame.index[:3]] == ["0", "1", "2"]:
        frame = frame.reset_index(drop=True)
    elif not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(names="time" if is_value(str(frame.index[0])) else "name")
    for name in frame:  # JSON has no dates, and many writers use milliseconds since 1970
        if unit_named(str(name)) or "date" in str(name).lower():
            values = pd.to_numeric(frame[name].head(SAMPLE_ROWS), errors="coerce")
            if 1e11 < values.abs().max() < 1e13:
                frame[name] = pd.to_datetime(pd.to_numeric(frame[name]), unit="ms")
    return _frame_grid(frame)


def _frame_grid(frame: pd.DataFrame) -> Grid:
    """Return the cells of a frame under its header; an index that says anything is a column."""
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index(allow_duplicates=True)
    limits.check_size(frame.size, limits.MAX_CELLS, "cells")
    columns = []
    for name, values in frame.items():
        if values.dtype.kind in "iufM":
            cells = pa.array(values).cast(pa.string()).fill_null("")
            cells = pc.replace_substring_regex(cells, r" 00:00:00(\.0+)?$", "")
            if values.dtype.kind == "f":
                cells = pc.replace_substring_regex(cells, r"\..*", rf"\0{STORED}")
        else:
            cells = pa.array(map(to_text, values.tolist()), pa.string())
        columns.append(pa.chunked_array([pa.array([to_text(name)]), *chunks_of(cells)]))
    return Grid(columns)


def _to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Return text as UTF-8, with plain line ends and without invisible or lookalike characters."""
    if encoding or not data.isascii() or 0 in data[:4096]:
        data = _decode(data, encoding).encode(errors="replace")
    for code, plain in LOOKALIKES.items():
        if code < 128 or not data.isascii():
            data = data.replace(chr(code).encode(), chr(plain).encode() if plain else b"")
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _decode(data: bytes, encoding: str | None) -> str:
    """Decode text as `encoding`, or else as its start shows; say so if that takes a guess."""
    head = data[:4096]
    encoding = encoding or next((name for bom, name in _BOMS if head.startswith(bom)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(
                Message(
                    "wrong_encoding",
                    "The file cannot be read as {encoding} ({reason}).",
                    "Name its encoding with {argument}, or save it as UTF-8.",
                    encoding=encoding,
                    reason=str(error),
                    argument=name_and_flag("encoding="),
                )
            ) from None
    encoding = "cp1252"
    # Detection is unreliable on a few accents, which nearly always mean Western European.
    if re.search(rb"[\x80-\xff]{3}", data):
        from charset_normalizer import from_bytes

        best = from_bytes(data[:1_000_000]).best()
        encoding = best.encoding if best else encoding
    notify(
        Message(
            "encoding_guessed",
            "The file is not UTF-8 and was read as {encoding}.",
            "If names look wrong, pass {argument}.",
            encoding=encoding,
            argument=name_and_flag("encoding="),
        )
    )
    return data.removeprefix(codecs.BOM_UTF8).decode(encoding, errors="replace")


def _text_grid(data: bytes) -> Grid:
    """Return the cells of a table in clean UTF-8, whatever separates them."""
    lines = _first_lines(data)
    separator = _find_separator(lines)
    gap = _find_gap(lines, separator)
    if gap:
        separator = "\t" if gap == "  " else " "
        data = re.sub(rb"(?m)^[# ]+| +$", b"", data.replace(b"\t", b"  "))
        data = re.sub(rb"  +", separator.encode(), data)
    elif any(
        _cells(line, separator) != _cells(line, separator, skip_spaces=False) for line in lines
    ):
        # Arrow takes a quotation mark for one only at the very start of a cell.
        data = re.sub(rf'(?m)(^|{re.escape(separator)}) +"'.encode(), rb'\1"', data)
    limits.check_size(data.count(b"\n") + data.count(separator.encode()), limits.MAX_CELLS, "cells")
    widths = Counter(len(_cells(line, separator)) for line in _first_lines(data) if line)
    # A quotation mark that is never closed swallows the rest of the file, and so this last line.
    data += b"end" if data.endswith(b"\n") else b"\nend"
    usual_width = widths.most_common(1)[0][0] if widths else 1
    with suppress(pa.ArrowInvalid, csv.Error):
        columns, order = _parse(data, separator, usual_width)
        if columns[0][order[-1]].as_py() == "end":
            return Grid(columns, separator, order[:-1])
    raise DataError(
        Message(
            "unclosed_quote",
            "Row {row} has a quotation mark that is never closed, or a cell far too long.",
            "Correct it, and check that the file is a CSV or TSV table.",
            row=_last_row_reached(data, separator),
        )
    )


def _last_row_reached(data: bytes, separator: str) -> int:
    """Return the number of the row at which a CSV reader fails or runs out."""
    row = 0
    try:
        for _ in csv.reader(io.StringIO(data.decode()), delimiter=separator):
            row += 1
    except csv.Error:
        row += 1
    return row


def _parse(data: bytes, separator: str, width: int) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Return the columns and each row's place in them. Arrow splits rows of the usual width."""
    others: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        others[row.number - 1] = row.text
        return "skip"

    names = list(map(str, range(width)))
    usual = arrow_csv.read_csv(
        pa.py_buffer(data),
        arrow_csv.ReadOptions(
            use_threads=False, column_names=names, block_size=2**22 + 999 * width
        ),
        arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    rest = to_columns(next(csv.reader([text], delimiter=separator)) for text in others.values())
    length = len(usual) + len(others)
    limits.check_size(length * len(rest), 2 * limits.MAX_CELLS, "cells")
    # Each column holds the usual rows and then the others, with nulls where those are too short.
    columns = []
    for above, below in zip_longest(usual.columns, rest):
        top = [pa.nulls(len(usual), pa.string())] if above is None else above.chunks
        bottom = pa.nulls(len(others), pa.string()) if below is None else below
        columns.append(pa.chunked_array([*top, bottom]))
    aside = np.zeros(length, dtype=bool)
    aside[list(others)] = True
    return columns, np.where(aside, len(usual) + aside.cumsum(), (~aside).cumsum()) - 1


def _first_lines(data: bytes) -> list[str]:
    return data[:1_000_000].decode(errors="ignore").split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]


def _cells(line: str, separator: str, skip_spaces: bool = True) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=skip_spaces))
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def _count_values(lines: list[str], separator: str) -> int:
    """Count the numbers and times that a separator would cut out of some lines."""
    rows = (_cells(line[:2000], separator)[:SAMPLE_COLUMNS] for line in lines)
    return sum(is_value(cell) for row in rows for cell in row)


def _find_separator(lines: list[str]) -> str:
    declared = re.fullmatch(r'"?sep=([!#-~\t])"?', lines[0])  # as Excel may write
    if declared:
        return declared[1]
    lines = [line[:2000] for line in lines if line.strip()]
    words = [line for line in lines if not is_value(line.strip())]
    heading = bool(words) and words[0] == lines[0] and 2 * len(words) <= len(lines)
    if heading and not any(map(_SEPARATORS.search, words)):
        return ";"  # one column under a heading: its commas belong to its numbers or dates
    marks = [*(mark for mark in "\t;|" if any(mark in line for line in lines)), ","]
    return max(marks, key=lambda mark: _count_values(lines, mark))


def _find_gap(lines: list[str], separator: str) -> str | None:
    """Return one space or two, if that parts the cells better than the best `separator` does."""
    lines = [line.replace("\t", "  ").strip("# ") for line in lines if line.strip()]
    rows = [_cells(line, " ") for line in lines]
    data = [row for row in rows[len(rows) // 4 :] if any(map(is_value, row[:SAMPLE_COLUMNS]))]
    if separator == "\t" or not data:
        return None
    width, n = Counter(map(len, data)).most_common(1)[0]
    if width < 2 or n < 0.6 * len(data):
        return None
    if 2 * sum(map(is_value, lines)) >= len(lines):
        # "2020 5" is also a month and "1 204" a number, so only a header or years tell.
        named = any(len(row) == width and unit_named(row[0]) for row in rows)
        years = len({row[0] for row in data}) == len(data) > 2 and len(data[0][0]) == 4
        numbers = all(is_number(cell) for row in data if len(row) > 1 for cell in row)
        return " " if numbers and (named or years) else None
    separated = sum(separator in line for line in lines)
    ahead = _count_values(lines, " ") > (2 if separated else 1) * _count_values(lines, separator)
    if not ahead or separated == len(lines):
        return None
    # In aligned columns, single spaces may lie within names and dates.
    aligned = [re.split("  +", line) for line in lines]
    usual, n = Counter(map(len, aligned)).most_common(1)[0]
    whole = [row for row in aligned if len(row) == usual]
    last_cells = [cell for row in aligned[-n:] for cell in row]
    run_together = any(re.search(r"\d -?\d", cell) and not is_value(cell) for cell in last_cells)
    headed = not is_value(whole[0][0]) or all(map(is_value, rows[0]))
    return "  " if usual > 1 and n >= 0.6 * len(lines) and headed and not run_together else " "
