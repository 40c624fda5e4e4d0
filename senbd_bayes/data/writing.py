"""Writing a file so that a failure leaves the old one whole."""

import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

from senbd_bayes.errors import DataError


def replace_file(path: str | os.PathLike[str], write: Callable[[Path], object]) -> None:
    """Call `write` on a file beside `path`, then move it into place, so a failure loses nothing."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise DataError(f"Cannot write {path}: give the name of a file in a folder that exists.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        write(partial)
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
