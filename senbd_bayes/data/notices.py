"""Tell the user what was done to their data."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from senbd_bayes.errors import DataWarning

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def notify(message: str) -> None:
    """Issue a `DataWarning` that points at the caller's own line."""
    if (notices := _collected.get()) is not None:
        notices.append(message)
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    warnings.warn(message, DataWarning, skip_file_prefixes=(package,))


@contextmanager
def collect_notices() -> Iterator[list[str]]:
    """Gather this thread's notices in a list instead; catching warnings is not safe in threads."""
    notices: list[str] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)


def listing(names: list[str], most: int = 12) -> str:
    """Quote the first few names for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more
