import json
import shlex

import pytest

from senbd_bayes.cli import main


class Command:
    """Runs `senbd` in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, line, status=0):
        found = main(shlex.split(line))
        self.out, self.err = self._capsys.readouterr()
        assert found == status, self.err
        return self.out

    def json(self, line):
        return json.loads(self(f"{line} --json"), parse_constant=pytest.fail)

    def refuses(self, line):
        """Return the error, which must come before any result or long work."""
        assert self(line, status=2) == ""
        assert not any(word in self.err for word in ("Sampling", "Fitting", "Traceback"))
        return self.err


@pytest.fixture
def senbd(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    return Command(capsys)
