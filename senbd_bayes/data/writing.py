"""Writing a file so that a failure leaves the old one whole, and locks on files."""

import os
import shutil
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from senbd_bayes.errors import DataError


def replace_file(path: str | os.PathLike[str], write: Callable[[Path], object]) -> None:
    """Call `write` on a file beside `path`, then move it into place, so a failure loses nothing."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise DataError(f"Cannot write {path}: give the name of a file in a folder that exists.")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.touch()
    except OSError as error:  # Name the user's file, not the partial one.
        advice = f"{error.strerror} in this folder. Write to another"
        raise OSError(error.errno, advice, str(path)) from None
    try:
        write(partial)
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def is_held(file: BinaryIO, *, exclusive: bool) -> bool:
    """Lock an open file until it is closed, or return True if another's lock is in the way.

    Where the file system has no locks, nothing is locked and nothing is in the way.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
