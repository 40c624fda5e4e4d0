"""The PyMC pieces: the scan that defines the likelihood, and the distributions built on it."""

import os
import sys
import tempfile
from importlib import import_module

from senbd_bayes.backend.jit import announce


def _import_pytensor() -> None:
    """Import PyTensor, which fails unless it can write to a folder, even where there is no home."""
    flags, home = os.environ.get("PYTENSOR_FLAGS"), os.path.expanduser("~")
    configured = "compiledir" in (flags or "") or "PYTENSORRC" in os.environ
    usual = (os.path.join(home, ".pytensor"), home)
    if "pytensor" in sys.modules or configured or any(os.access(path, os.W_OK) for path in usual):
        return
    folder = tempfile.TemporaryDirectory(prefix="pytensor-")
    os.environ["PYTENSOR_FLAGS"] = f"{flags or ''},base_compiledir={folder.name}"
    try:
        vars(import_module("pytensor"))["temporary_folder"] = folder  # It lasts as long as that.
    finally:
        os.environ.pop("PYTENSOR_FLAGS")
        os.environ.update({} if flags is None else {"PYTENSOR_FLAGS": flags})
    announce(
        "The home folder cannot be written, so compiled PyMC models are not kept. To keep them, "
        "set PYTENSOR_FLAGS=base_compiledir= followed by a writable folder."
    )


_import_pytensor()
