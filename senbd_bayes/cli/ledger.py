"""The results file of `senbd batch`: written a row at a time, and read back to resume."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from senbd_bayes.data.storage import is_held, replace_file
from senbd_bayes.data.text import MONTHS
from senbd_bayes.errors import DataError

_VERSION = 2
FORMAT = f"senbd-batch-{_VERSION}"
# The format comes last, so a row that has it is whole.
STAMPS = ["seed", "settings", "data", "format"]
_OLDER = (
    "Its rows have no verdict on excitation, and new ones would not match them, so it is left as "
    "it is. Write to another file, or finish it with the version that began it."
)
_NEWER = "Upgrade senbd-bayes, or write to another file."
_BOM = "\ufeff"
# Words that a spreadsheet or pandas reads as a truth value, a number or nothing.
_VALUES = re.compile(
    r"true|false|wahr|falsch|vrai|faux|vero|verdadero|falso|na|n/a|nan|none|null|inf|infinity",
    re.IGNORECASE,
)


def guard(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet might not keep as text."""
    word = re.match(r"[^\W\d_]*", name.lower())[0]  # type: ignore[index]
    # The months of other scripts are not listed.
    dated = (word in MONTHS or not word.isascii()) and any(map(str.isdigit, name))
    return f"'{name}" if not word or dated or _VALUES.fullmatch(name) else name


class Ledger:
    """An open results file, and the rows that it holds by series, as text."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path, self._file = path, file
        self.header: list[str] = []
        self.rows: dict[str, dict[str, str]] = {}
        self._content = file.read()
        self._whole = _whole_records(self._content)
        self._foreign = DataError(
            f"{path} exists and is not a results file of senbd batch, or has been edited. Write to "
            "another file, or remove it."
        )
        try:
            text = self._content[: self._whole].decode("utf-8-sig")
            records = [row for row in csv.reader(io.StringIO(text, newline="")) if row]
        except (UnicodeError, csv.Error):
            raise self._foreign from None
        if records:
            self._read(records[0], records[1:])

    def _read(self, header: list[str], records: list[list[str]]) -> None:
        for stamp in {data[-1] for data in records} - {FORMAT}:
            if found := re.fullmatch(r"senbd-batch-(\d+)", stamp):
                raise DataError(
                    f"{self.path} has the format {stamp}, and this version writes {FORMAT}. "
                    + (_OLDER if int(found[1]) < _VERSION else _NEWER)
                )
        if header[0] != "series" or header[-len(STAMPS) :] != STAMPS:
            raise self._foreign
        self.header = header
        for data in records:
            name = data[0].removeprefix("'")
            whole = len(data) == len(header) and data[-1] == FORMAT
            if not whole or name in self.rows or not data[-len(STAMPS)].isdecimal():
                raise self._foreign
            self.rows[name] = dict(zip(header, data, strict=True))

    def begin(self, columns: list[str], names: Iterable[str]) -> None:
        """Drop a half-written last line, and write the header if there is none."""
        header = ["series", *columns, *STAMPS]
        # Without the mark, Excel reads UTF-8 as the local code page.
        mark = "" if all(name.isascii() for name in (*names, *header)) else _BOM
        self._first_line = mark.encode() + _line(header)
        if not self.header and not self._first_line.startswith(self._content):
            raise self._foreign
        if self.rows and header != self.header:
            raise self._foreign
        self.header, self._content = header, b""
        self._file.truncate(self._whole if self.rows else 0)
        self._file.seek(0, os.SEEK_END)
        if not self.rows:
            self._write(self._first_line)

    def add(self, name: str, row: Mapping[str, Any]) -> None:
        """Write a series' row at once."""
        values = {**row, "series": guard(name), "format": FORMAT}
        cells = {column: values.get(column, "") for column in self.header}
        self.rows[name] = {key: "" if cell != cell else str(cell) for key, cell in cells.items()}
        self._write(_line(self.rows[name].values()))

    def put_in_order(self, names: Iterable[str]) -> None:
        """Close the file and sort it, so that it does not show which worker finished first."""
        lines = [self._first_line, *(_line(self.rows[name].values()) for name in names)]
        self._file.close()
        replace_file(self.path, lambda partial: partial.write_bytes(b"".join(lines)))

    def _write(self, line: bytes) -> None:
        self._file.write(line)
        self._file.flush()


@contextmanager
def open_ledger(path: Path) -> Iterator[Ledger]:
    """Open or create a results file, which no other run may be writing."""
    created = not path.exists()
    with path.open("a+b") as file:
        if is_held(file, exclusive=True):
            raise DataError(
                f"Another senbd batch is writing {path}. Wait for it, or write to another file."
            )
        file.seek(0)
        try:
            yield Ledger(path, file)
        finally:
            if created and path.is_file() and not path.stat().st_size:
                file.close()
                path.unlink()


def _line(cells: Iterable[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode()


def _whole_records(content: bytes) -> int:
    """Return the length up to the last line end that is not within quotes."""
    whole = position = quotes = 0
    for line in io.BytesIO(content):
        position, quotes = position + len(line), quotes + line.count(b'"')
        if line.endswith(b"\n") and quotes % 2 == 0:
            whole = position
    # Only one row can be half written. More than that is damage, and must not be dropped unseen.
    return len(content) if re.search(rb"senbd-batch-\d+\r\n", content[whole:]) else whole
