"""Tell the user what was done to their data."""

import os
import warnings

from senbd_bayes.errors import DataWarning


def notify(message: str) -> None:
    """Issue a `DataWarning` that points at the caller's own line."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    warnings.warn(message, DataWarning, skip_file_prefixes=(package,))


def listing(names: list[str], most: int = 12) -> str:
    """Quote the first few names for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more
