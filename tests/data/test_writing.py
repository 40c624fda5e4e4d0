"""What a killed writer leaves behind."""

import errno
import subprocess
import sys
from pathlib import Path

import pytest

from senbd_bayes.data.storage import replace_file

WRITER = """
import sys
from senbd_bayes.data.storage import replace_file
replace_file(sys.argv[1], lambda partial: (partial.write_text("theirs"), print(), input()))
"""


def start_writing(path):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    root = Path(__file__).parents[2]
    writer = subprocess.Popen([sys.executable, "-uc", WRITER, path], cwd=root, **options)
    writer.stdout.readline()
    return writer


def write(path):
    replace_file(path, lambda partial: partial.write_text("ours"))


def test_a_write_clears_what_a_killed_writer_of_that_path_left(tmp_path):
    path, other = tmp_path / ("long" * 60), tmp_path / "other"
    strangers = {tmp_path / name for name in (".mine.partial", f".{'0' * 32}.partial", ".a.lock")}
    for stranger in strangers:
        stranger.touch()
    with start_writing(path) as writer:
        writer.terminate()
        writer.wait()
    left = set(tmp_path.iterdir())
    assert left > strangers
    write(other)
    assert set(tmp_path.iterdir()) == left | {other}
    write(path)
    assert set(tmp_path.iterdir()) == strangers | {path, other}


def test_a_living_writer_is_left_to_finish(tmp_path):
    with start_writing(path := tmp_path / "file") as writer:
        write(path)
        assert path.read_text() == "ours"
        writer.communicate(b"\n")
    assert (writer.returncode, path.read_text(), list(tmp_path.iterdir())) == (0, "theirs", [path])


def test_without_locks_no_writer_is_taken_for_dead(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    path = tmp_path / "file"
    replace_file(path, lambda partial: (partial.write_text("first"), write(path)))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("first", [path])
