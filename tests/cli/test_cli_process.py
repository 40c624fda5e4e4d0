import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import senbd_bayes as sb

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["fit", "--help"], {"pandas", "numba", "numpy"}),
        (["simulate", "--M0", "2"], {"pymc", "pytensor", "arviz", "arviz_stats", "nutpie"}),
    ],
)
def test_light_commands_import_little(arguments, unwanted):
    code = f"import sys, senbd_bayes.cli as c; assert not c.main({arguments}); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not unwanted & set(done.stdout.splitlines()[-1].split())


def test_version(senbd):
    assert senbd("--version") == f"senbd {sb.__version__}\n"


@pytest.mark.parametrize(
    "parameters", [{"M0": 20, "K0": 1, "L0": 30, "beta": 2}, {"M0": 2, "nu": 0.5, "gamma": 2}]
)
def test_simulate_gives_what_python_gives(senbd, parameters):
    line = " ".join(f"--{name} {value}" for name, value in parameters.items())
    line = f"simulate {line} --periods 30 --seed 4"
    expected = sb.DiscreteProcess(**parameters).simulate(30, random_seed=4).to_numpy()[0].tolist()
    assert pd.read_csv(io.StringIO(senbd(line)))["counts"].tolist() == expected
    assert senbd.json(line)["paths"] == {"counts": expected}
    for verb in ("Wrote", "Replaced"):
        assert senbd(f"{line} -o out.csv") == ""
        assert f"{verb} out.csv" in senbd.err
    assert sb.read_counts("out.csv").tolist() == expected


def test_ctrl_c_is_quiet(senbd, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(sb.DiscreteProcess, "simulate", interrupt)
    assert senbd("simulate --M0 1", status=130) + senbd.err.strip() == ""


def test_a_closed_pipe_is_quiet():
    line = [sys.executable, "-m", "senbd_bayes", "simulate", "--M0", "1", "--seed", "1"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        run.stdout.close()
        assert run.stderr.read().splitlines()[-1].startswith("Simulated")
    assert run.returncode == 1


def test_every_flag_is_documented_and_every_named_flag_exists(senbd, monkeypatch):
    def flags(text):
        # What runs into a brace is the start of a template, and not yet a flag.
        return set(re.findall(r"(?<![\w-])--[a-zA-Z][\w-]*(?![\w{-])", text))

    monkeypatch.setenv("COLUMNS", "200")
    commands = ("fit", "compare", "forecast", "report", "simulate", "batch")
    real = flags(re.sub(r"\x1b\[[\d;]*m", "", " ".join(senbd(f"{c} --help") for c in commands)))
    assert real - {"--check", "--excitation", "--output"} == flags(MANUAL)
    for path in (ROOT / "senbd_bayes").rglob("*.py"):
        assert flags(path.read_text(encoding="utf-8")) <= real | {"--version"}, path


def test_the_manual_runs(senbd, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    script = "".join(re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL))
    for step in re.findall(r"[^\n]*<<'?END.*?\nEND\n|[^\n]+", script, re.DOTALL):
        # Starting Python for each command would take most of the time.
        if step.startswith("senbd ") and not set(step) & set("|>"):
            senbd(step.removeprefix("senbd "))
        else:
            shell = ["bash", "-e", "-o", "pipefail", "-c", step]
            done = subprocess.run(shell, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
    assert "path_3" in done.stdout
    assert "Speculative-grade defaults" in Path("plain.html").read_text(encoding="utf-8")
