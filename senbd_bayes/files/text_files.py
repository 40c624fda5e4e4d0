"""Decode a text file, find its separator, and split it into cells."""

import codecs
import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import zip_longest

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from senbd_bayes.data import limits
from senbd_bayes.data.notices import notify
from senbd_bayes.data.number_text import is_number
from senbd_bayes.errors import DataError
from senbd_bayes.files.grid import (
    LOOKALIKES,
    SAMPLE_COLUMNS,
    SAMPLE_ROWS,
    Grid,
    is_value,
    to_columns,
)
from senbd_bayes.files.names import unit_named

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = re.compile("[,;\t|]")


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """Return text as UTF-8, with plain line ends and without invisible or lookalike characters."""
    if encoding or not data.isascii() or 0 in data[:4096]:
        data = _decode(data, encoding).encode(errors="replace")
    for code, plain in LOOKALIKES.items():
        if code < 128 or not data.isascii():
            data = data.replace(chr(code).encode(), chr(plain).encode() if plain else b"")
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def split_text(data: bytes) -> Grid:
    """Return the cells of a text that `to_utf8` has prepared."""
    lines = _first_lines(data)
    separator = _find_separator(lines)
    if gap := _find_gap(lines, separator):
        separator = "\t" if gap == "  " else " "
        data = re.sub(rb"(?m)^[# ]+| +$", b"", data.replace(b"\t", b"  "))
        data = re.sub(rb"  +", separator.encode(), data)
    elif any(_cells(line, separator) != _cells(line, separator, False) for line in lines):
        data = re.sub(rf'(?m)(^|{re.escape(separator)}) +"'.encode(), rb'\1"', data)
    limits.check_size(data.count(b"\n") + data.count(separator.encode()), limits.MAX_CELLS, "cells")
    widths = Counter(len(_cells(line, separator)) for line in _first_lines(data) if line)
    # A quotation mark that is never closed swallows the rest of the file, and so this last line.
    data += b"end" if data.endswith(b"\n") else b"\nend"
    with suppress(pa.ArrowInvalid, csv.Error):
        columns, order = _parse(data, separator, max(widths, key=widths.__getitem__, default=1))
        if columns[0][order[-1]].as_py() == "end":
            return Grid(columns, separator, order[:-1])
    row = 0
    try:
        for _ in csv.reader(io.StringIO(data.decode()), delimiter=separator):
            row += 1
    except csv.Error:
        row += 1
    raise DataError(
        f"Row {row} has a quotation mark that is never closed, or a cell far too long. Correct "
        "it, and check that the file is a CSV or TSV table."
    )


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
    above, below = pa.nulls(len(usual), pa.string()), pa.nulls(len(others), pa.string())
    columns = [
        pa.chunked_array([*([above] if a is None else a.chunks), below if b is None else b])
        for a, b in zip_longest(usual.columns, rest)
    ]
    aside = np.zeros(length, dtype=bool)
    aside[list(others)] = True
    return columns, np.where(aside, len(usual) + aside.cumsum(), (~aside).cumsum()) - 1


def _decode(data: bytes, encoding: str | None) -> str:
    head = data[:4096]
    encoding = encoding or next((name for bom, name in _BOMS if head.startswith(bom)), None)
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


def _first_lines(data: bytes) -> list[str]:
    return data[:1_000_000].decode(errors="ignore").split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]


def _cells(line: str, separator: str, skip_spaces: bool = True) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=skip_spaces))
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


def _count_values(lines: list[str], separator: str) -> int:
    rows = (_cells(line[:2000], separator)[:SAMPLE_COLUMNS] for line in lines)
    return sum(is_value(cell) for row in rows for cell in row)


def _find_separator(lines: list[str]) -> str:
    if stated := re.fullmatch(r'"?sep=([!#-~\t])"?', lines[0]):
        return stated[1]
    lines = [line[:2000] for line in lines if line.strip()]
    words = [line for line in lines if not is_value(line.strip())]
    heading = bool(words) and words[0] == lines[0] and 2 * len(words) <= len(lines)
    if heading and not any(map(_SEPARATORS.search, words)):
        return ";"  # one column under a heading: its commas belong to its numbers or dates
    marks = [*(mark for mark in "\t;|" if any(mark in line for line in lines)), ","]
    return max(marks, key=lambda mark: _count_values(lines, mark))


def _find_gap(lines: list[str], rival: str) -> str | None:
    """Return one space or two, if that separates the cells better than `rival` does."""
    lines = [line.replace("\t", "  ").strip("# ") for line in lines if line.strip()]
    rows = [_cells(line, " ") for line in lines]
    data = [row for row in rows[len(rows) // 4 :] if any(map(is_value, row[:SAMPLE_COLUMNS]))]
    if rival == "\t" or not data:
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
    separated = sum(rival in line for line in lines)
    ahead = _count_values(lines, " ") > (2 if separated else 1) * _count_values(lines, rival)
    if not ahead or separated == len(lines):
        return None
    # In aligned columns, single spaces may lie within names and dates.
    aligned = [re.split("  +", line) for line in lines]
    usual, n = Counter(map(len, aligned)).most_common(1)[0]
    whole = [row for row in aligned if len(row) == usual]
    joined = any(re.search(r"\d -?\d", c) and not is_value(c) for row in aligned[-n:] for c in row)
    headed = not is_value(whole[0][0]) or all(map(is_value, rows[0]))
    return "  " if usual > 1 and n >= 0.6 * len(lines) and headed and not joined else " "
