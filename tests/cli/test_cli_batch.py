import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.cli import batch
from senbd_bayes.cli.batch import guard, open_ledger

QUICK = "--draws 50 --tune 50 --chains 1"
BATCH = f"batch in.csv -o out.csv --workers 1 {QUICK}"
SAMPLER = {"draws": 50, "tune": 50, "chains": 1, "workers": 1, "progressbar": False}
NAMES = ["=SUM(A1)", "007", "1E5", "MAR-1", "NA", "'tis", 'two\n"lines"', "Zürich"]
OUT = Path("out.csv")


@pytest.fixture
def table(senbd):
    senbd("simulate --M0 4 --nu 0.5 --omega 2 --periods 30 --paths 3 --seed 1 -o in.csv")
    return pd.read_csv("in.csv", index_col="time")


def results(**options):
    rows = pd.read_csv(OUT, **options)
    return rows.set_index(rows["series"].str.removeprefix("'"))


def test_rows_are_those_of_fit_many(senbd, table):
    table.assign(bad=-1).to_csv("in.csv")
    summary = senbd.json(f"{BATCH} --seed 3")
    expected = sb.fit_many(table, random_seed=3, **SAMPLER).select_dtypes(float)
    written = results(dtype=str)  # Some versions of pandas misread a number's last digit.
    found = written.loc[expected.index, expected.columns].map(float)
    np.testing.assert_array_equal(found, expected)
    assert "in row 2, column 'bad' is negative" in results().loc["bad", "error"]
    assert results()["excitation"].isna().tolist() == [False, False, False, True]
    assert (summary["series"], list(summary["errors"])) == (4, ["bad"])
    assert set(results()["format"]) == {"senbd-batch-2"}


def test_exposure_in_wide_and_long_tables(senbd, table):
    size = pd.Series(1 + np.arange(30) / 16)
    expected = sb.fit_many(table.loc[2:], random_seed=1, exposure=size, **SAMPLER)["nu"].to_dict()
    table.assign(size=size).to_csv("in.csv")
    senbd(f"{BATCH} --seed 1 --start 2 --exposure size")
    assert results(dtype=str)["nu"].map(float).to_dict() == expected
    OUT.unlink()
    long = pd.read_csv("in.csv").melt(["time", "size"], var_name="who")
    long[::-1].to_csv("in.csv", index=False)
    senbd(f"{BATCH} --seed 1 --start 2 --exposure size --series who --count value")
    assert results(dtype=str)["nu"].map(float).to_dict() == expected


def test_names_stay_text_and_come_back_exactly(senbd, table):
    pd.concat(dict.fromkeys(NAMES, table["path_0"])).rename_axis(["who", "time"]).to_csv("in.csv")
    senbd(f"{BATCH} --series who")
    assert list(results().index) == NAMES
    assert list(results()["series"]) == [f"'{name}" for name in NAMES[:6]] + NAMES[6:]
    whole = OUT.read_bytes()
    OUT.write_bytes(whole[: whole.index(b"two\n") + 4])
    assert senbd.json(f"{BATCH} --series who")["fitted"] == 2
    assert OUT.read_bytes() == whole


@pytest.mark.parametrize("name", ["+1", "-x", "@a", "\t=1", "true", "Sept2", "1/2", "", "#N/A"])
def test_guarded_names(name):
    assert guard(name) == f"'{name}"


@pytest.mark.parametrize(("keep", "left"), [(0, 3), (10, 3), (-1, 1), (-2, 1), (-60, 1), (None, 0)])
def test_resuming_does_only_what_is_left(senbd, table, keep, left):
    senbd(f"{BATCH} --seed 1")
    whole = OUT.read_bytes()
    OUT.write_bytes(whole[:keep])
    assert senbd.json(f"{BATCH} --seed 1")["fitted"] == left
    assert OUT.read_bytes() == whole


def test_other_results_are_refused_and_left_alone(senbd, table):
    senbd(f"{BATCH} --seed 1")
    OUT.write_bytes(before := OUT.read_bytes()[:-9])
    for flags in ("--seed 2", "--model nbd", "--draws 60", "--no-excitation", "--fix decay=0"):
        assert "other settings" in senbd.refuses(f"{BATCH} {flags}")
    for flags in ("--end 20", "--count path_1"):
        assert "other data" in senbd.refuses(f"{BATCH} {flags}")
    with open_ledger(OUT):
        assert "Another senbd batch" in senbd.refuses(BATCH)
    table.loc[5, "path_1"] += 1
    table.to_csv("in.csv")
    assert "'path_1' has changed" in senbd.refuses(BATCH)
    assert OUT.read_bytes() == before
    OUT.write_bytes(before.replace(b"batch-2", b"batch-3"))
    assert "Upgrade" in senbd.refuses(BATCH)


@pytest.mark.parametrize("tail", [b"", b"path_1,30,0.4"])
def test_a_released_file_is_left_intact_with_the_reason(senbd, table, tail):
    content = Path(__file__).with_name("batch_version_1.csv").read_bytes() + tail
    OUT.write_bytes(content)
    assert "senbd-batch-1" in (error := senbd.refuses(BATCH)) and "no verdict" in error
    assert OUT.read_bytes() == content


def test_an_outbreaks_flags_and_no_verdict(senbd, table):
    (table + 1).to_csv("in.csv")
    flags = "--model hawkes --kernel 0.2,0.5,0.3 --fix M0=0 --presample 1 --no-excitation --seed 1"
    senbd(f"{BATCH} {flags}")
    options = {"kernel": [0.2, 0.5, 0.3], "priors": {"M0": 0}, "presample": 1, "excitation": False}
    expected = sb.fit_many(table + 1, sb.Hawkes, random_seed=1, **options, **SAMPLER)
    assert results()["nu"].tolist() == pytest.approx(expected["nu"].tolist())
    assert "excitation" not in {*results(), *expected}


@pytest.mark.parametrize("content", [b"notes", b"a,b\n1,2\n", b"\xff\x00\n", b'"a\nb\n', b"\n"])
def test_a_foreign_file_is_left_alone(senbd, table, content):
    OUT.write_bytes(content)
    assert "not a results file" in senbd.refuses(BATCH)
    assert OUT.read_bytes() == content


def test_a_refusal_leaves_no_file(senbd, table, monkeypatch):
    assert "kernel" in senbd.refuses(f"{BATCH} --kernel flat")
    assert "is an input" in senbd.refuses("batch in.csv -o in.csv")
    pytest.importorskip("distributed")
    monkeypatch.setattr(batch, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "Cannot reach" in senbd.refuses(f"batch in.csv -o out.csv --scheduler {address}")
    assert not OUT.exists()


def test_a_scheduler_gives_the_same_file(senbd, table):
    distributed = pytest.importorskip("distributed")
    senbd(f"{BATCH} --seed 1")
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, **settings
    ) as cluster:
        senbd(f"batch in.csv -o far.csv --seed 1 {QUICK} --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks == 3
    assert Path("far.csv").read_bytes() == OUT.read_bytes()


def test_a_killed_run_resumes(senbd):
    senbd("simulate --M0 4 --nu 0.5 --omega 2 --periods 30 --paths 60 --seed 1 -o in.csv")
    line = [sys.executable, "-m", "senbd_bayes", *BATCH.replace("workers 1", "workers 2").split()]
    with subprocess.Popen(line, stderr=subprocess.PIPE) as run:
        while run.poll() is None and not (OUT.exists() and OUT.read_bytes().count(b"\n") > 2):
            time.sleep(0.01)
        run.kill()
        run.communicate()  # The pipe closes only once the workers have gone too.
    kept = OUT.read_bytes().splitlines()[1:3]
    summary = senbd.json(BATCH)
    assert 2 <= summary["resumed"] < summary["series"] == 60
    assert set(kept) < set(OUT.read_bytes().splitlines())
    assert list(results().index) == [f"path_{k}" for k in range(60)]


def test_a_file_from_before_there_was_a_past_goes_on_with_empty_histories(senbd):
    counts = {
        name: [base + (7 * t) % 11 for t in range(20)] for name, base in (("a", 50), ("b", 90))
    }
    pd.DataFrame(counts).to_csv("in.csv", index_label="time")
    begun = Path(__file__).with_name("batch_version_2.csv").read_bytes()
    OUT.write_bytes(begun)
    assert "other settings" in senbd.refuses(f"{BATCH} --history ongoing")
    senbd(BATCH)
    assert "begun with empty histories" in senbd.err and OUT.read_bytes().startswith(begun)
    empty = sb.fit_many(pd.DataFrame(counts), random_seed=1, history="empty", **SAMPLER)
    assert results().loc["b", "aic"] == pytest.approx(empty.loc["b", "aic"])
    OUT.unlink()
    senbd(BATCH)
    assert (results()["past"] > 0).all()
