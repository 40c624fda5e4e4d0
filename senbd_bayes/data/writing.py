"""Writing a file so that a failure leaves the old one whole, and locks on files."""

import hashlib
import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from senbd_bayes.errors import DataError


def replace_file(path: str | os.PathLike[str], write: Callable[[Path], object]) -> None:
    """Call `write` on a file beside `path`, then move it into place, so a failure loses nothing.

    What a killed writer left beside the same path is cleared first.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise DataError(f"Cannot write {path}: give the name of a file in a folder that exists.")
    # The name itself may be too long to add to.
    prefix = f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"
    _clear_abandoned(target.parent, prefix)
    partial = target.with_name(f"{prefix}{uuid.uuid4().hex}.partial")
    with ExitStack() as stack:
        try:
            stack.enter_context(_claimed(partial))
        except OSError as error:  # Name the user's file, not the partial one.
            advice = f"{error.strerror} in this folder. Write to another"
            raise OSError(error.errno, advice, str(path)) from None
        write(partial)
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)


@contextmanager
def _claimed(partial: Path) -> Iterator[None]:
    """Create a partial file, and beside it a lock that lasts as long as its writer does.

    The lock is a file of its own, since HDF5 locks the one that it writes.
    """
    lock = partial.with_suffix(".lock")
    with ExitStack() as stack:
        file = lock.open("xb")
        stack.callback(lock.unlink, missing_ok=True)
        stack.enter_context(file)
        # Another writer may take a lock so new for abandoned. Let it finish before we write.
        with suppress(OSError):
            _lock(file, exclusive=True, wait=True)
        partial.touch()
        stack.callback(partial.unlink, missing_ok=True)
        yield


def _clear_abandoned(folder: Path, prefix: str) -> None:
    """Remove the files of writers that are known to be dead, which takes a file system's locks."""
    ours = re.compile(re.escape(prefix) + r"[0-9a-f]{32}\.lock")
    try:
        locks = [folder / name for name in os.listdir(folder) if ours.fullmatch(name)]
    except OSError:  # A folder may be written to and yet not be listed.
        return
    for lock in locks:
        with suppress(OSError), ExitStack() as stack:
            if sys.platform == "win32":
                lock.unlink()  # Windows refuses while its writer holds it open.
            else:
                _lock(stack.enter_context(lock.open("rb+")), exclusive=True)
            lock.with_suffix(".partial").unlink(missing_ok=True)
            lock.unlink(missing_ok=True)


def _lock(file: BinaryIO, *, exclusive: bool, wait: bool = False) -> None:
    if sys.platform != "win32":
        import fcntl

        kind = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
        fcntl.flock(file, kind if wait else kind | fcntl.LOCK_NB)


def is_held(file: BinaryIO, *, exclusive: bool) -> bool:
    """Lock an open file until it is closed, or return True if another's lock is in the way.

    Where the file system has no locks, nothing is locked and nothing is in the way.
    """
    try:
        _lock(file, exclusive=exclusive)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
