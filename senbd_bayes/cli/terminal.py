"""Results on standard output, and all else on standard error; always as plain text."""

import io
import json
import math
import re
import shutil
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from senbd_bayes.errors import DataWarning, ReliabilityWarning

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
# The library's messages name Python's arguments; here the flags are the remedy.
_AS_FLAGS = {
    r'absent="\w+" \((--absent \w+)( on the command line)?\)': r"\1",
    r"""\b\w+=(?:".*?"|\[.*?\]|\{.*?\}|True|False) \((--(?:'[^']*'|"'"|[^)'])*)\)""": r"\1",
    r"\b\w+=? \((--[a-z]+)\)": r"\1",
    r"\btime=False": "--no-time",
    r"\btarget_accept=": "--target-accept ",
    r"\b(season|presample)=(?=\d)": r"--\1 ",
    r"\bseason=\[([\d.]+), ([\d.]+)\]": r"--season \1 --season \2",
    r"\bharmonics=(?=\d)": "--harmonics ",
    r"\bdrift=True": "--drift smooth",
    r'\b(drift|history|priors)="(\w+)"': r"--\1 \2",
    r"\b(Lower|Raise) min_observations": r"\1 --min-observations",
}


def prepare() -> None:
    """Show each distinct warning once, as a line, and let no character break the output."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            complain("Warning", str(message))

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
    """Write a warning or an error."""
    note(f"{kind}: {with_flags(message)}")


def with_flags(message: str) -> str:
    """Reword a message of the library for the command line."""
    for pattern, flag in _AS_FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def say(text: str, indent: int = 0) -> None:
    """Print a paragraph."""
    _print(Padding(_text(text), (0, 0, 0, indent), expand=False))


def heading(text: str) -> None:
    """Print a section's title, after an empty line."""
    print()
    _print(_text(text, "bold"))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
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


def print_json(result: Mapping[str, Any]) -> None:
    """Print strict JSON, in which null stands for NaN and for infinity."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def _plain(value: Any) -> Any:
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


def _print(item: Any) -> None:
    console = Console(width=min(shutil.get_terminal_size().columns, 100), force_jupyter=False)
    with console.capture() as captured:
        console.print(item)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
