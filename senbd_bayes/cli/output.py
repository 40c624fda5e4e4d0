"""Where the command writes: results to standard output, all else to standard error, and files.

Everything is printed as plain text. The help imports this module, so it imports no NumPy.
"""

import io
import json
import math
import os
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from rich import box
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from senbd_bayes.errors import (
    DataError,
    DataWarning,
    Message,
    ReliabilityWarning,
    for_command,
    text_of,
)

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


# Standard error.


def prepare() -> None:
    """Show each distinct warning once, as a line, and let no character break the output."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        text = message if isinstance(message, str) else text_of(message)
        if text not in seen:
            seen.add(text)
            complain("Warning", text)

    warnings.showwarning = show
    for category in (DataWarning, ReliabilityWarning):
        warnings.simplefilter("always", category)


def shows_bars() -> bool:
    """Return whether progress bars can be drawn; a log gets only lines."""
    return sys.stderr.isatty()


def note(text: str) -> None:
    """Write a line of progress."""
    print(_CONTROL.sub(" ", text), file=sys.stderr, flush=True)


def complain(kind: str, message: str) -> None:
    """Write a warning or an error, with flags in place of Python's arguments."""
    note(f"{kind}: {for_command(message)}")


# Standard output.


def say(text: str, indent: int = 0) -> None:
    """Print a paragraph."""
    _print(Padding(_text(text), (0, 0, 0, indent), expand=False))


def heading(text: str) -> None:
    """Print a section's title, after an empty line."""
    print()
    _print(_text(text, "bold"))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """Print a table whose first `labels` columns are text and whose others are numbers."""
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for position, name in enumerate(header):
        # Folding keeps every character in a narrow terminal, where Rich would cut some off.
        grid.add_column(
            _text(name), justify="left" if position < labels else "right", overflow="fold"
        )
    for row in rows:
        grid.add_row(*map(_text, row))
    _print(grid)


def print_json(result: Mapping[str, object]) -> None:
    """Print strict JSON, in which null stands for NaN and for infinity."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def _plain(value: object) -> object:
    """Turn NumPy's types into Python's, and what is not finite into None."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _text(text: str, style: str = "") -> Text:
    """Wrap text so that Rich reads no markup in it, nor the terminal any escape."""
    return Text(_CONTROL.sub(" ", text), style)


def _print(item: RenderableType) -> None:
    console = Console(width=min(shutil.get_terminal_size().columns, 100), force_jupyter=False)
    with console.capture() as captured:
        console.print(item)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


# Files.


def check_output(output: Path, inputs: Iterable[Path | None] = ()) -> Path:
    """Return the path to write, or raise if it cannot be written or is one of the inputs.

    Commands call this before any long work.
    """
    output = Path(os.path.expanduser(output))
    if output.exists():
        if not output.is_file():
            raise DataError(
                Message(
                    "output_not_plain_file",
                    "Cannot write {path}: it is not a plain file.",
                    "Give a file's name.",
                    path=output,
                )
            )
        if any(path and path.exists() and output.samefile(path) for path in inputs):
            raise DataError(
                Message(
                    "output_is_input",
                    "{path} is an input, and would be lost.",
                    "Write to another file.",
                    path=output,
                )
            )
        if not os.access(output, os.W_OK):
            raise DataError(
                Message(
                    "output_read_only",
                    "Cannot write {path}: it is read-only.",
                    "Write to another file.",
                    path=output,
                )
            )
    try:
        tempfile.TemporaryFile(dir=Path(os.path.realpath(output)).parent).close()
    except OSError as error:
        raise DataError(
            Message(
                "output_folder_unwritable",
                "Cannot write {path}: {reason}.",
                "Choose a folder that exists and that you may write to.",
                path=output,
                reason=error.strerror,
            )
        ) from None
    return output


def write_file(output: Path, writer: Callable[[Path], object]) -> None:
    """Call `writer` on the path, and say whether a file was replaced."""
    verb = "Replaced" if output.exists() else "Wrote"
    writer(output)
    note(f"{verb} {output}")
