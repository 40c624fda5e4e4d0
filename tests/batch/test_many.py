"""A row for each of many series, wherever the fits run."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.batch.many import Job, fit_rows, series_seed
from senbd_bayes.errors import Message, argument

QUICK = {"draws": 100, "tune": 100, "chains": 2, "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def table():
    process = sb.DiscreteProcess(M0=5, nu=0.6, decay=0.3, omega=3)
    paths = process.simulate(60, paths=6, random_seed=1).to_pandas().T
    return paths.set_axis(list("fedcba"), axis=1)


@pytest.fixture(scope="module")
def rows(table):
    return sb.fit_many(table, workers=1, **QUICK)


def test_a_row_holds_what_a_single_fit_gives(table):
    row = sb.fit_many(table[["a"]], random_seed=1, progressbar=False).loc["a"]
    fit = sb.SENBD(table["a"]).sample(random_seed=int(row["series_seed"]), progressbar=False)
    nu, compared = fit.idata["posterior"]["nu"], sb.compare({"a": fit}).loc["a"]
    assert (
        row[["nu_lower", "nu", "nu_upper"]].tolist() == np.quantile(nu, [0.05, 0.5, 0.95]).tolist()
    )
    assert row["omega"] == fit.summary().loc["omega", "median"]
    assert (row["periods"], row["prob_steady"], row["error"]) == (60, fit.prob_steady, "")
    evidence = sb.excitation(fit)
    assert (row["excitation"], row["excitation_sentence"]) == (evidence.verdict, evidence.sentence)
    assert row["excitation_gain"] == evidence.table["gain"].item()
    assert row["r_hat"] == fit.diagnostics.r_hat
    for column in ("aic", "bic", "elpd_waic", "elpd_loo", "warnings"):
        # A batch smooths its own weights, and `compare` leaves that to ArviZ.
        expected = compared[column]
        assert row[column] == (pytest.approx(expected, rel=1e-12) if "loo" in column else expected)


def test_rows_depend_on_seed_and_name_alone(table, rows):
    assert list(rows.index) == list("fedcba")
    others = sb.fit_many({"a": table["a"], "new": table["a"], "f": table["f"]}, workers=1, **QUICK)
    pd.testing.assert_frame_equal(others.loc[["a", "f"]], rows.loc[["a", "f"]])
    assert others.loc["new", "nu"] != rows.loc["a", "nu"]
    assert series_seed(1, "a") != series_seed(2, "a")
    assert series_seed(1, ("a", np.int64(2))) == series_seed(1, ("a", 2))


def test_a_shuffled_long_table_gives_the_same_rows(table, rows):
    long = table.reset_index().melt("time", var_name="who", value_name="n")
    long = long.sample(frac=1, random_state=0)
    before = long.copy()
    result = sb.fit_many(long, series="who", time="time", count="n", workers=1, **QUICK)
    assert list(result.index) == list(long["who"].unique())
    pd.testing.assert_frame_equal(result.loc[rows.index], rows)
    pd.testing.assert_frame_equal(long, before)


def test_each_series_gets_its_own_exposure(table):
    exposure = pd.DataFrame({"a": np.linspace(1, 2, 60), "b": np.linspace(3, 1, 60)})
    trend = pd.Series(np.arange(60.0), name="trend")
    options = {"model": sb.NBD, "workers": 1, **QUICK}
    wide = sb.fit_many(table[["a", "b", "c"]], exposure=exposure, covariates=trend, **options)
    alone = sb.NBD(table["b"], exposure=exposure["b"], covariates=trend)
    assert wide.loc["b", "aic"] == alone.find_map().aic
    assert "exposure has no column 'c'" in wide.loc["c", "error"]
    long = table[["a", "b"]].reset_index().melt("time", var_name="who", value_name="n")
    long = long.assign(size=exposure.melt()["value"], trend=long["time"])
    columns = {"series": "who", "time": "time", "count": "n"}
    result = sb.fit_many(long, exposure="size", covariates=["trend"], **columns, **options)
    pd.testing.assert_frame_equal(result, wide.loc[["a", "b"]])
    assert np.isfinite(result["coef[trend]"]).all()


def test_a_long_table_holds_the_covariates_of_nu(table):
    long = table[["a", "b"]].reset_index().melt("time", var_name="who", value_name="n")
    long["rain"] = np.cos(long["time"])
    options = {"series": "who", "time": "time", "count": "n", "nu_covariates": ["rain"]}
    options |= {"nu_season": 12, "priors": {"decay": 0}, **QUICK}
    here = sb.fit_many(long, sb.NBINGARCH, workers=1, **options)
    assert np.isfinite(here["nu_coef[rain]"]).all()


def test_a_bad_series_stops_no_other(table, rows):
    series = {"zero": [0] * 9, "a": table["a"], "negative": [3, -1, 2, 2, 2], "text": "no"}
    result = sb.fit_many(series, workers=1, **QUICK)
    assert "all zero" in result.loc["zero", "error"]
    assert "-1 at period 1 is negative" in result.loc["negative", "error"]
    assert result["nu"].isna().tolist() == [True, False, True, True]
    pd.testing.assert_frame_equal(result.loc[["a"]], rows.loc[["a"]])
    assert list(sb.fit_many({"zero": [0] * 9}, **QUICK).columns) == list(rows.columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "flat"}, "kernel"),
        ({"draws": 0}, "draws must be"),
        ({"workers": 0}, "workers must be"),
        ({"model": sb.MultiSENBD}, "model must be"),
        ({"executor": "dask"}, "executor must be"),
        ({"priors": {"mu": 1}}, "no parameter 'mu'"),
        ({"series": "a"}, "needs all of series, time and count"),
        ({"time": "year"}, "exactly one column 'year'"),
    ],
)
def test_a_bad_setting_is_raised(table, options, message):
    with pytest.raises(ValueError, match=message):
        sb.fit_many(table, **QUICK | options)


def test_names_must_differ(table):
    with pytest.raises(sb.DataError, match="Two series are named 'a'"):
        sb.fit_many(table[["a", "a"]], **QUICK)


def test_threads_keep_warnings_in_their_rows(table, rows):
    gappy = table.astype(float)
    gappy.loc[3, "c"] = np.nan
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        result = sb.fit_many(gappy, executor=pool, **QUICK)
        assert pool.submit(int).result() == 0
    assert warnings.filters == filters
    assert result.loc["c", "warnings"].startswith("1 of 60 counts are missing")
    assert "effective sample size" in result.loc["a", "warnings"]
    pd.testing.assert_frame_equal(result.drop("c"), rows.drop("c"))
    with pytest.warns(sb.DataWarning):
        assert result.loc["c", "aic"] == sb.SENBD(gappy["c"]).find_map().aic


def test_a_script_needs_no_main_guard(table, rows, tmp_path):
    table.to_pickle(tmp_path / "in.pkl")
    (tmp_path / "script.py").write_text(
        "import pandas as pd, senbd_bayes as sb\nprint('once')\n"
        f"sb.fit_many(pd.read_pickle('in.pkl'), workers=2, **{QUICK}).to_pickle('out.pkl')\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stdout) == (0, b"once\n"), done.stderr
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "out.pkl"), rows, check_exact=True)


def test_a_dask_worker_killed_mid_run_loses_no_series(table, rows):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids, killed, finished = client.run(os.getpid), [], threading.Event()
        executor = client.get_executor()

        def kill_a_busy_worker():
            while not (killed or finished.wait(0.01)):
                for address in [address for address, keys in client.processing().items() if keys][
                    :1
                ]:
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(pids[address])

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            result = sb.fit_many(table, executor=executor, **QUICK)
        finally:
            finished.set()
            killer.join()
        client.wait_for_workers(2)
        assert killed[0] not in client.run(os.getpid).values()
    pd.testing.assert_frame_equal(result, rows, check_exact=True)


def test_a_rows_error_is_one_line_in_both_wordings_after_a_workers_process():
    fix = argument("presample", 3)
    jobs = [
        Job(name, sb.DataError(Message("test", problem, fix=fix)), sb.NBD, {}, {}, 1, False)
        for name, problem in {"plain": "Give {fix}.", "broken": "Give\n  {fix}."}.items()
    ]
    errors = {name: row["error"] for name, row in fit_rows(jobs, 2, None, 2)}
    assert set(errors.values()) == {"Give presample=3."}
    assert {error.for_command for error in errors.values()} == {"Give --presample 3."}
    assert errors["plain"].code == "test"
