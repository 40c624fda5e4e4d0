import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import simulated
from pymc_extras.prior import Prior

import senbd_bayes as sb

pytestmark = [
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning"),
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning"),
]
VERSION_1 = Path(__file__).parent / "version_1.nc"
COUNTS = simulated(24, M0=5, nu=0.5, omega=2).astype(float)
COUNTS[7] = np.nan
BASELINE = {"exposure": np.arange(1, 25), "covariates": {"rate": np.sin(range(24))}, "season": 6}
FUTURE = {"exposure": [25, 26], "covariates": {"rate": [0, 1]}}
NETWORK = {"edges": [[1, 0], [1, 1]], "priors": {"omega": np.array([1, 2])}}
CASES = {
    "plain": (sb.SENBD, pd.RangeIndex(24), {}),
    "years": (sb.Hawkes, pd.Index(range(1990, 2014), name="year") + 0, {"priors": "uniform"}),
    "floats": (sb.NBD, pd.Index(np.arange(24) / 4), BASELINE),
    "quarters": (
        sb.NBINGARCH,
        pd.period_range("2001Q1", periods=24, freq="Q"),
        {"kernel": "power"},
    ),
    "month ends": (
        sb.SENBD,
        pd.date_range("2020-01-31", periods=24, freq="ME"),
        BASELINE | {"presample": 2},
    ),
    "clock change": (
        sb.SENBD,
        pd.date_range("2020-10-25", periods=24, freq="h", tz="Europe/Paris"),
        {},
    ),
    "business days": (
        sb.SENBD,
        pd.bdate_range("2020-01-01", periods=24),
        {"priors": {"beta": np.inf, "K0": Prior("Gamma", alpha=2, beta=1)}},
    ),
    "durations": (sb.MultiHawkes, pd.timedelta_range(0, periods=24, freq="D"), BASELINE),
    "text": (sb.MultiSENBD, pd.Index([f"lot {chr(945 + k)}" for k in range(24)]), NETWORK),
}


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_behaves_as_the_original(case, tmp_path):
    model, index, options = CASES[case]
    counts = pd.Series(COUNTS, index, name="a/b")
    if model in (sb.MultiSENBD, sb.MultiHawkes):
        counts = pd.DataFrame({7: COUNTS, "=x": COUNTS[::-1]}, index)
    fit = model(counts, **options).sample(100, chains=2, random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")

    assert type(loaded.model) is model and repr(loaded.model) == repr(fit.model)
    assert loaded.idata.identical(fit.idata)
    pd.testing.assert_index_equal(loaded.model.counts.index, index, exact=True)
    future = FUTURE if "exposure" in options else {}
    for use in (
        lambda f: sb.compare({"fit": f}, lfo=True, min_observations=19, progressbar=False),
        lambda f: sb.check(f, 1, replicates=40).table,
        lambda f: sb.forecast(f, 2, random_seed=1, **future).summary(),
    ):
        pd.testing.assert_frame_equal(use(loaded), use(fit), check_exact=True)
    assert az.loo(az.from_netcdf(tmp_path / "fit.nc")).elpd == az.loo(fit.idata).elpd


def test_a_fresh_process_writes_the_same_report(sp_fits, tmp_path):
    sp_fits["senbd"].save(tmp_path / "fit.nc")
    code = "import senbd_bayes as sb; sb.report(sb.load('fit.nc'), 'loaded.html')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    sb.report(sp_fits["senbd"], tmp_path / "original.html")
    assert (tmp_path / "loaded.html").read_bytes() == (tmp_path / "original.html").read_bytes()


def test_groups_that_the_user_added_are_kept(sp_fits, tmp_path):
    fit = sb.Fit(sp_fits["nbd"].model, sp_fits["nbd"].idata.copy())
    fit.idata["predictions"] = sb.forecast(fit, 2, random_seed=1).paths.to_dataset()
    fit.save(tmp_path / "fit.nc")
    assert sb.load(tmp_path / "fit.nc").idata.identical(fit.idata)


def test_an_interrupted_save_leaves_the_old_file(sp_fits, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    sp_fits["nbd"].save(path)
    before = path.read_bytes()

    def interrupted(tree, file, **_):
        Path(file).write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sp_fits["senbd"].save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_bad_files_get_clear_errors(sp_fits, tmp_path):
    path = tmp_path / "fit.nc"
    sp_fits["nbd"].save(path)
    whole = path.read_bytes()
    draw = sp_fits["nbd"].idata.posterior["M0"][0, 0].to_numpy().tobytes()
    for content in (
        b"",
        whole[:100],
        whole[: len(whole) // 2],
        whole[:-10],
        whole.replace(draw, bytes(8)),
    ):
        path.write_bytes(content)
        with pytest.raises(sb.DataError, match="truncated or damaged"):
            sb.load(path)

    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["senbd_bayes_format"] = 99
    with pytest.raises(sb.DataError, match=r"version 99.*Upgrade"):
        sb.load(path)

    sp_fits["nbd"].idata.to_netcdf(tmp_path / "arviz.nc")
    path.write_text("year,count\n2020,3\n")
    for foreign in (path, tmp_path / "arviz.nc"):
        with pytest.raises(sb.DataError, match="not a fit saved by"):
            sb.load(foreign)


@pytest.mark.parametrize(
    ("name", "history"),
    [
        ("version_2/under_way.nc", "empty"),
        ("version_3/past.nc", "ongoing"),
        ("version_3/network_past.nc", "ongoing"),
    ],
)
def test_a_saved_fit_opens_with_the_history_that_it_had(name, history):
    fit = sb.load(VERSION_1.parent / name)
    assert f"history: {history}" in repr(fit.model) and fit.model.counts.to_numpy().min() >= 10
    draw = {k: fit.idata.posterior[k][1, 3].to_numpy() for k in fit.model.spec.estimated}
    stored = fit.idata.log_likelihood["counts"][1, 3]
    np.testing.assert_allclose(fit.model.log_likelihood(**draw), stored, rtol=1e-9)
    assert fit.model.spec.window(10).past.ongoing == (history == "ongoing")


@pytest.mark.parametrize("kind", ["drift", "panel", "urn", "events"])
def test_a_version_2_file_opens(kind):
    fit = sb.load(VERSION_1.with_name("version_2") / f"{kind}.nc")
    (stored,) = fit.idata.log_likelihood.data_vars.values()
    draw = {name: fit.idata.posterior[name][1, 3].to_numpy() for name in fit.model.spec.estimated}
    np.testing.assert_allclose(fit.model.log_likelihood(**draw), stored[1, 3], rtol=1e-9)
    ahead = sb.forecast(fit, 2, at_risk=120 if kind == "urn" else None, random_seed=1)
    first = "2024-01-01 20:00:00" if kind == "events" else "2006Q1"
    assert str(ahead.paths.get_index("time")[0]) == first


def test_a_version_1_file_opens():
    fit = sb.load(VERSION_1)
    index = pd.period_range("2001Q1", periods=24, freq="Q")
    pd.testing.assert_index_equal(fit.model.counts.index, index)
    assert fit.model.priors["nu"] == Prior("Gamma", alpha=2, beta=3)
    posterior = fit.idata.posterior
    draw = {
        name: posterior[name][1, 3].to_numpy() for name in ("M0", "nu", "gamma", "omega", "coef")
    }
    stored = fit.idata.log_likelihood["counts"][1, 3]
    np.testing.assert_allclose(fit.model.log_likelihood(**draw), stored, rtol=1e-9)
    assert sb.forecast(fit, 2, **FUTURE).summary().index.astype(str).tolist() == [
        "2007Q1",
        "2007Q2",
    ]
