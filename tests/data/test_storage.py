"""A saved fit comes back whatever its index, a bad file says why, and no write loses a file."""

import datetime
import errno
import fcntl
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import tz
from dateutil.relativedelta import MO

import senbd_bayes as sb
from senbd_bayes.cli.batch import open_ledger
from senbd_bayes.data.storage import decode_index, encode_index, read_tree, replace_file, write_tree

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
N = 12
COUNTS = np.random.default_rng(0).poisson(10, N)
OFFSETS = pd.offsets


def fitted(index=None, seed=1):
    model = sb.NBD(pd.Series(COUNTS, index))
    return model.sample(10, tune=20, chains=1, random_seed=seed, progressbar=False)


def dates(start="2020-01-01", freq="D", **options):
    return pd.date_range(start, periods=N, freq=freq, **options)


def random_index(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    year, freq = pick(800, 1665, 1677, 1969, 2024, 2262, 9000), pick("Y", "Q", "M", "W", "D", "h")
    start = datetime.datetime(year, rng.integers(1, 13), rng.integers(1, 29))
    if pick(True, False, False):
        index = pd.period_range(start, periods=N, freq=freq)
    else:
        freq = freq + pick("S", "E") if freq in "YQM" else freq
        zone = pick(None, None, "UTC", "Asia/Kolkata", "Europe/London", "-03:30")
        index = dates(start, freq, tz=zone, unit=pick("s", "ms", "us"))
        index = pick(index, pd.DatetimeIndex(index, freq=None))
    index = pick(index, index, index.astype(object), index.astype("category"))
    return index.rename(pick(None, "when", 3, ("a", 1)))


RARE = {
    "dateutil": dates(tz=tz.gettz("Europe/Paris")),
    "dateutil offset": dates(tz=tz.tzoffset("here", 3600)),
    "local zone": dates(tz=tz.tzlocal()),
    "offset with seconds": dates(tz=datetime.timezone(datetime.timedelta(seconds=1172))),
    "own hours": dates(freq=OFFSETS.CustomBusinessHour(start="07:00", weekmask="Sat Sun")),
    "own months": dates(freq=OFFSETS.CustomBusinessMonthEnd(holidays=["2020-01-31"])),
    "normalised": dates(freq=OFFSETS.MonthEnd(normalize=True)),
    "retail quarters": dates(freq=OFFSETS.FY5253Quarter()),
    "easters": dates(freq=OFFSETS.Easter()),
    "second Mondays": dates("2020-01-13", pd.DateOffset(months=1, day=1, weekday=MO(2))),
    "plain offset": dates(freq=pd.DateOffset(2)),
    "bytes": pd.Index(np.arange(N, dtype=np.uint8)),
    "boxed numbers": pd.Index(range(N), dtype=object),
    "nullable": pd.Index(range(N), dtype="Int32"),
    "Arrow text": pd.Index(list("abcdefghijkl"), dtype=pd.ArrowDtype(pa.string())),
    "Python text": pd.Index(list("abcdefghijkl"), dtype="string[python]"),
    "fortnights": pd.period_range("2020", periods=N, freq="2W-SAT"),
    "dateutil UTC": dates(tz=tz.UTC),
}
INDEXES = {
    "plague": dates("1665-05-02", "W-TUE"),
    "plague as dates": pd.Index(dates("1665-05-02", "W-TUE").date),
    "plague as text": dates("1665-05-02", "W-TUE").astype(str),
    "year 12000": pd.Index(np.datetime64("12000-01-01", "s") + np.arange(N) * 86400),
    "nanoseconds": dates(freq="ns", unit="ns"),
    "periods of nanoseconds": pd.period_range("2020", periods=N, freq="ns"),
    "clock change at midnight": dates("2024-08-27", tz="America/Santiago"),
    "opening hours": dates(freq=OFFSETS.BusinessHour(start="08:00", end="12:00")),
    "durations": pd.timedelta_range("-1D", periods=N, freq="6h", unit="s"),
    "boxed durations": pd.timedelta_range(0, periods=N, freq="D").astype(object),
    "coded months": pd.Index([*range(201907, 201913), *range(202001, 202007)]),
    "single precision": pd.Index(np.arange(N, dtype=np.float32) / 4),
    "mixed numbers": pd.Index([k / 2 if k % 2 else k // 2 for k in range(N)], dtype=object),
    "Arrow numbers": pd.Index(range(N), dtype="int64[pyarrow]"),
    "Arrow times": dates(tz="Europe/Paris").astype(
        pd.ArrowDtype(pa.timestamp("s", "Europe/Paris"))
    ),
    "Arrow dates": pd.Index(dates().date, dtype="date32[pyarrow]"),
    "categories": pd.CategoricalIndex(list("abcdefghijkl"), list("mlkjihgfedcba"), ordered=True),
    **{f"random {seed}": random_index(seed) for seed in range(10)},
}


def test_many_more_indexes_come_back_from_their_descriptions():
    for index in [*RARE.values(), *map(random_index, range(300))]:
        back = decode_index(json.loads(json.dumps(encode_index(index))))
        pd.testing.assert_index_equal(back, index, exact=True)
        assert getattr(back, "freq", None) == getattr(index, "freq", None)


@pytest.mark.parametrize("name", INDEXES)
def test_every_index_that_a_model_accepts_comes_back_equal(name, tmp_path):
    index, path = INDEXES[name], tmp_path / "fit.nc"
    fit = fitted(index)
    fit.idata["predictions"] = sb.forecast(fit, 2, random_seed=1).paths.to_dataset()
    fit.save(path)
    loaded = sb.load(path)
    pd.testing.assert_index_equal(loaded.model.counts.index, index, exact=True)
    assert getattr(loaded.model.counts.index, "freq", None) == getattr(index, "freq", None)
    assert loaded.idata.equals(fit.idata)
    assert sb.forecast(loaded, 2, random_seed=1).paths.equals(fit.idata["predictions"]["counts"])
    with az.from_netcdf(path) as alone:
        assert alone["log_likelihood"].indexes["time"].nunique() == N


def test_an_index_that_strays_from_its_own_frequency_keeps_its_labels():
    index = dates(freq=OFFSETS.BusinessDay(offset=datetime.timedelta(hours=1)))
    assert decode_index(json.loads(json.dumps(encode_index(index)))).equals(index)


@pytest.mark.parametrize(
    "name", ["plague", "periods of nanoseconds", "clock change at midnight", "categories"]
)
def test_a_tree_keeps_its_own_labels(name, tmp_path):
    tree = fitted(INDEXES[name]).idata
    write_tree(tree, tmp_path / "tree.nc", read_tree)
    back = read_tree(tmp_path / "tree.nc")
    assert back.identical(tree)
    for group in ("log_likelihood", "observed_data"):
        pd.testing.assert_index_equal(back[group].indexes["time"], tree[group].indexes["time"])


def test_old_dates_that_were_stored_as_dates_are_read(tmp_path):
    index = INDEXES["plague"]
    xr.Dataset(coords={"time": index}).to_netcdf(tmp_path / "old.nc", engine="h5netcdf")
    assert read_tree(tmp_path / "old.nc").indexes["time"].equals(index)


def test_the_newest_fit_is_loaded_while_arviz_holds_an_older_one(tmp_path):
    path, first, second = tmp_path / "fit.nc", fitted(seed=1), fitted(seed=2)
    first.save(path)
    with az.from_netcdf(path):
        assert sb.load(path).idata.identical(first.idata)
        second.save(path)
        assert sb.load(path).idata.identical(second.idata)


def test_a_save_that_would_not_load_leaves_the_old_file(tmp_path):
    path, fit = tmp_path / "fit.nc", fitted()
    fit.save(path)
    before = path.read_bytes()
    del fit.idata["posterior"]["M0"]
    with pytest.raises(sb.DataError, match=r"Nothing was written to .*fit\.nc.*M0"):
        fit.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_a_file_held_open_for_writing_is_not_called_damaged(tmp_path):
    fitted().save(path := tmp_path / "fit.nc")
    code = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+', locking=True); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", code, path], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(sb.DataError, match="holds it open for writing"):
            sb.load(path)
        writer.communicate(b"\n")
    assert sb.load(path).model.counts.tolist() == COUNTS.tolist()


def failing(number, message):
    def fail(*_, **__):
        raise OSError(number, message)

    return fail


def test_a_lack_of_permission_is_named(tmp_path, monkeypatch):
    fit = fitted()
    fit.save(path := tmp_path / "fit.nc")
    # Modes do not stop a superuser, who may be running these tests.
    for method in ("open", "touch"):
        monkeypatch.setattr(Path, method, failing(errno.EACCES, "Permission denied"))
    with pytest.raises(PermissionError, match=r"No permission to read.*fit\.nc"):
        sb.load(path)
    with pytest.raises(PermissionError, match=r"Permission denied in this folder.*fit\.nc"):
        fit.save(path)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOTSUP])
def test_a_file_system_without_locks(number, tmp_path, monkeypatch):
    opened = h5py.h5f.create

    def create(name, *arguments, **options):
        if Path(name.decode()).parent == tmp_path:
            raise OSError(number, "Unable to synchronously create file (unable to lock file)")
        return opened(name, *arguments, **options)

    monkeypatch.setattr(h5py.h5f, "create", create)
    monkeypatch.setattr(fcntl, "flock", failing(number, "No locks available"))
    fit = fitted()
    fit.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").idata.identical(fit.idata)
    with open_ledger(tmp_path / "results.csv") as ledger:
        ledger.begin(["nu"], ["a"])
        ledger.add("a", {"nu": 0.5})
    assert pd.read_csv(tmp_path / "results.csv")["nu"].tolist() == [0.5]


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
