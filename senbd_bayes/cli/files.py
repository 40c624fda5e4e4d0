"""Finding inputs, and making sure of outputs before any long work."""

import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from senbd_bayes.cli.terminal import note
from senbd_bayes.data.datasets import DATASETS, dataset_path
from senbd_bayes.errors import DataError


def is_bundled(source: str) -> bool:
    """Return whether a name stands for a bundled data set; a file of that name comes first."""
    return source in DATASETS and not os.path.isfile(source)


def locate(source: str) -> Path:
    """Return the file that a command's argument stands for."""
    if is_bundled(source):
        return dataset_path(source)
    path = Path("/dev/stdin" if source == "-" else os.path.expanduser(source))
    if not path.exists():
        raise DataError(
            f"There is no file {source!r}. Check the path, or name a bundled data set: "
            f"{', '.join(DATASETS)}."
        )
    return path


def check_output(output: Path, inputs: Iterable[Path | None] = ()) -> Path:
    """Return the path to write, or raise if it cannot be written or is one of the inputs."""
    output = Path(os.path.expanduser(output))
    if output.exists():
        if not output.is_file():
            raise DataError(f"Cannot write {output}: it is not a plain file. Give a file's name.")
        if any(path and path.exists() and output.samefile(path) for path in inputs):
            raise DataError(f"{output} is an input, and would be lost. Write to another file.")
        if not os.access(output, os.W_OK):
            raise DataError(f"Cannot write {output}: it is read-only. Write to another file.")
    try:
        tempfile.TemporaryFile(dir=Path(os.path.realpath(output)).parent).close()
    except OSError as error:
        raise DataError(
            f"Cannot write {output}: {error.strerror}. Choose a folder that exists and that you "
            "may write to."
        ) from None
    return output


def write(output: Path, writer: Callable[[Path], object]) -> None:
    """Call `writer` on the path, and say whether a file was replaced."""
    verb = "Replaced" if output.exists() else "Wrote"
    writer(output)
    note(f"{verb} {output}")
