"""Open a file of any format, compressed or not. Its content decides, since extensions mislead."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data import limits
from senbd_bayes.data.advice import argument
from senbd_bayes.data.notices import listing
from senbd_bayes.errors import DataError
from senbd_bayes.files.grid import SAMPLE_ROWS, STORED, Grid, is_value, to_columns, to_text
from senbd_bayes.files.names import name_key, unit_named
from senbd_bayes.files.text_files import split_text, to_utf8

type Sheet = str | int | None

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
}
_MOST_LAYERS = 4
_NOT_TABLES = re.compile(
    r"(^|/)(\.[^./]|__MACOSX|read_?me|licen[cs]e)|\.(pdf|md|html?|docx?|png|jpe?g)$", re.IGNORECASE
)


def load_grid(path: str | os.PathLike[str], encoding: str | None, sheet: Sheet) -> Grid:
    """Return every cell of a file."""
    data = _read(path)
    for _ in range(_MOST_LAYERS):
        if stream := next((s for start, s in _STREAMS.items() if re.match(start, data)), None):
            with _damage("compressed file"):
                data = _expand(stream(io.BytesIO(data)))
        elif data.startswith(b"PK\3\4") or data[257:263] in (b"ustar\0", b"ustar "):
            with _damage("xlsx workbook or archive"), warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about styles
                members = _members(data)
                if "[Content_Types].xml" in members:
                    return _choose_sheet(_xlsx_sheets(data), sheet)
                tables = [name for name in members if not _NOT_TABLES.search(name)]
                data = _expand(members[_choose("archive", "table", list(members), tables, sheet)]())
                sheet = sheet if len(members) == 1 and data.startswith((b"PK", b"\xd0")) else None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        with _damage("xls workbook, or is encrypted"):
            return _choose_sheet(_xls_sheets(data), sheet)
    if sheet is not None:
        raise DataError("Only workbooks and archives have sheets. Leave out sheet= (--sheet).")
    if data.startswith(b"PAR1\x15"):
        with _damage("Parquet file"):
            return _frame_grid(_parquet_frame(data))
    if re.match(rb"<stata_dta>|[f-s][\x01\x02]\x01", data):
        with _damage("Stata file"):
            return _frame_grid(pd.read_stata(io.BytesIO(data)))
    if data.startswith(b"%PDF"):
        raise DataError("The file is a PDF. Save its table as xlsx or CSV.")
    data = to_utf8(data, encoding)
    if re.match(rb'\s*(\{\s*"|\[\s*[\[{]|\[[-\d\s.,nul]*\]\s*$)', data):
        limits.check_size(len(data), limits.MAX_JSON_BYTES, "bytes of JSON")
        with _damage("JSON table"):
            return _json_grid(data)
    return split_text(data)


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            limits.check_size(os.fstat(file.fileno()).st_size, limits.MAX_FILE_BYTES, "bytes")
            return _within(file, limits.MAX_FILE_BYTES, "bytes")  # a pipe states no size
    except OSError as error:
        raise DataError(f"Cannot read {str(path)!r}: {error.strerror}. Check the path.") from None


def _expand(stream: Any) -> bytes:
    with stream:
        return _within(stream, limits.MAX_UNPACKED_BYTES, "bytes unpacked")


def _within(stream: Any, limit: int, unit: str) -> bytes:
    data = io.BytesIO()
    while piece := stream.read(2**22):
        limits.check_size(data.tell() + len(piece), limit, unit)
        data.write(piece)
    return data.getvalue()


@contextmanager
def _damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # these libraries raise many kinds of error on a damaged file
        raise DataError(
            f"The file is not a readable {kind} ({error}). Save it again as xlsx or CSV."
        ) from error


def _members(data: bytes) -> dict[str, Callable[[], Any]]:
    """Return how to open each file of an archive. None is ever written to the disk."""
    if data.startswith(b"PK\3\4"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        files = [member for member in archive.infolist() if not member.is_dir()]
        if "[Content_Types].xml" in archive.namelist():
            size = sum(member.file_size for member in files)
            limits.check_size(size, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        return {member.filename: partial(archive.open, member) for member in files}
    tar = tarfile.TarFile(fileobj=io.BytesIO(data))
    return {member.name: partial(tar.extractfile, member) for member in tar if member.isfile()}


def _choose(holder: str, kind: str, names: list[str], tables: list[str], sheet: Sheet) -> str:
    """Return the name that `sheet` gives, or else the only one that holds a table."""
    if sheet is None:
        chosen = tables or names[:1]
    elif isinstance(sheet, int):
        chosen = names[sheet:][:1]
    else:
        chosen = [name for name in names if name == sheet] or [
            name
            for name in names
            if name_key(sheet) in map(name_key, (name, PurePosixPath(name).name))
        ]
    if len(chosen) != 1:
        problem = f"several {kind}s with data:" if chosen else f"no {kind} {sheet!r}. It has"
        raise DataError(
            f"The {holder} has {problem} {listing(chosen or names, 50)}. Choose one, as in "
            f"{argument('sheet', (chosen or tables or names or [''])[0])}."
        )
    return chosen[0]


type _Sheets = dict[str, tuple[bool, Callable[[], Iterable[Iterable[Any]]]]]


def _choose_sheet(sheets: _Sheets, sheet: Sheet) -> Grid:
    """Read one of `sheets`, each of which is given as whether it is visible, and its rows."""

    def has_table(rows: Iterable[Iterable[Any]]) -> bool:
        top = ([to_text(c).strip(f" {STORED}") for c in row] for row in islice(rows, SAMPLE_ROWS))
        values = [sum(map(is_value, row)) for row in top]
        return sum(map(bool, values)) > 2 or sum(n > 2 for n in values) > 1

    tables = [name for name, (visible, rows) in sheets.items() if visible and has_table(rows())]
    return Grid(to_columns(sheets[_choose("workbook", "sheet", list(sheets), tables, sheet)][1]()))


def _xlsx_sheets(data: bytes) -> _Sheets:
    import openpyxl

    def rows(page: Any) -> Iterator[Any]:
        page.reset_dimensions()  # some writers state them wrongly, which would cut rows off
        yield from page.values

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return {p.title: (p.sheet_state == "visible", partial(rows, p)) for p in book.worksheets}


def _xls_sheets(data: bytes) -> _Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:  # its value is a code, which would pass for a count
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(page: Any) -> Iterator[Any]:
        return (map(value, row) for row in page.get_rows())

    return {page.name: (not page.visibility, partial(rows, page)) for page in book.sheets()}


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
        lists = [k for k, v in table.items() if isinstance(v, list) and v]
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
    if "index" in frame and frame["index"].tolist() == list(range(len(frame))):
        frame = frame.drop(columns="index")
    if [str(label) for label in frame.index[:3]] == ["0", "1", "2"]:
        frame = frame.reset_index(drop=True)
    elif not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(names="time" if is_value(str(frame.index[0])) else "name")
    for name in frame:  # JSON has no dates, and many writers use milliseconds since 1970
        if unit_named(str(name)) or "date" in str(name).lower():
            values = pd.to_numeric(frame[name].head(SAMPLE_ROWS), errors="coerce")
            if values.abs().max() > 1e11 and values.abs().max() < 1e13:
                frame[name] = pd.to_datetime(pd.to_numeric(frame[name]), unit="ms")
    return _frame_grid(frame)


def _frame_grid(frame: pd.DataFrame) -> Grid:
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
        chunks = getattr(cells, "chunks", [cells])
        columns.append(pa.chunked_array([pa.array([to_text(name)]), *chunks]))
    return Grid(columns)
