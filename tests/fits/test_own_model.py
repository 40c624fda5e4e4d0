"""An analyst's own PyMC model through the whole package, and any fit through ArviZ's plots."""

from dataclasses import replace

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from oracles import SIGMAS, count_law, moving_means, simulated
from scipy import stats

import senbd_bayes as sb

pytestmark = [
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning"),
]
MONTHS = pd.period_range("2001-01", periods=62, freq="M")
COUNTS = pd.Series(simulated(60, M0=5, nu=0.5, decay=0.3, omega=1), MONTHS[:60], float, "cases")
COUNTS.iloc[20] = np.nan
SPREAD = np.linspace(-1, 1.1, 62)


@pytest.fixture(scope="module")
def sampled():
    with pm.Model(coords={"time": MONTHS[:60].to_timestamp()}) as model:
        level, slope = pm.Normal("level", 1.5, 0.5), pm.Normal("slope", 0, 0.3)
        baseline = pm.Deterministic(
            "baseline", pm.math.exp(level + slope * SPREAD[:60]), dims="time"
        )
        nu, decay, omega = pm.HalfNormal("nu", 1), pm.Beta("decay", 2, 4), pm.Gamma("omega", 3, 3)
        sb.SelfExciting(
            "x", baseline, nu, decay=decay, omega=omega, presample=1, observed=COUNTS, dims="time"
        )
        return model, pm.sample(
            chains=2, draws=2000, random_seed=1, progressbar=False, target_accept=0.95
        )


@pytest.fixture(scope="module")
def mine(sampled):
    return sb.Fit.from_pymc(*sampled)


def means_at(posterior, counts, baseline):
    nu, decay = posterior["nu"].item(), posterior["decay"].item()
    return moving_means(counts, baseline, nu, (1 - decay) * decay ** np.arange(62))


def test_it_has_the_labels_and_the_scored_terms(sampled, mine):
    assert "log_likelihood" not in sampled[1].children
    pd.testing.assert_series_equal(mine.model.counts, COUNTS)
    assert mine.idata.posterior.indexes["time"].equals(MONTHS[:60])
    draw = mine.idata.posterior.to_dataset().isel(chain=1, draw=7)
    means = means_at(draw, COUNTS, draw["baseline"].values)
    expected = pd.Series(count_law(means, draw["omega"].item()).logpmf(COUNTS), COUNTS.index)[
        1:
    ].dropna()
    terms = mine.idata.log_likelihood["x"][1, 7].to_series()
    assert terms.to_dict() == pytest.approx(expected.to_dict())
    parts = mine.components().isel(chain=1, draw=7)
    np.testing.assert_allclose(parts["mean"], means)
    np.testing.assert_allclose(parts["excitation"], means - draw["baseline"].values, atol=1e-12)
    assert mine.prob_steady == (mine.idata.posterior["nu"] < 1).mean()


def test_a_path_of_its_own_is_neither_ranked_nor_weighted(mine, tmp_path):
    walked = mine.idata.copy()
    walked["posterior"]["steps"] = walked["posterior"]["baseline"]
    own = mine.model.spec
    model = replace(mine.model, spec=replace(own, free_variables=[*own.free_variables, "steps"]))
    fits = {"walk": sb.Fit(model, walked), "mine": mine}
    table = sb.compare(fits)
    assert table.index.tolist() == ["mine", "walk"] and table["weight"].tolist() == [1, 0]
    assert np.isnan(table.loc["walk", "elpd_loo"]) and "'steps'" in table.loc["walk", "warnings"]
    assert table.columns.equals(sb.compare({"mine": mine}).columns)
    assert sb.compare({"walk": fits["walk"]})["elpd_diff"].isna().all()
    page = sb.report(fits, tmp_path / "page.html", horizon=2, future={"M0": [5, 5]})
    assert "cannot be ranked" in page.read_text(encoding="utf-8")


def test_it_is_compared_checked_plotted_and_reported(mine, tmp_path):
    theirs = sb.SENBD(COUNTS, presample=1).sample(random_seed=1)
    table = sb.compare({"mine": mine, "senbd": theirs})
    assert table.loc["mine", "elpd_loo"] == pytest.approx(az.loo(mine.idata).elpd, abs=0.01)
    assert np.isnan(table.loc["mine", "aic"]) and "no recipe" in table.loc["mine", "warnings"]
    assert 0.001 < sb.check(mine, 1, replicates=200).table.loc["nu", "p_value"] < 0.999
    for plot in (sb.plot_fit, sb.plot_nu, sb.plot_kernel, sb.plot_pit):
        assert plot(mine).axes
    plt.close("all")
    assert "slope" in sb.report({"mine": mine}, tmp_path / "page.html").read_text(encoding="utf-8")
    for refit in (sb.lfo, sb.backtest):
        with pytest.raises(ValueError, match="refits, which cannot be done"):
            refit(mine)


def test_a_forecast_takes_each_draws_own_future(mine):
    p = mine.idata.posterior.to_dataset()
    later = np.exp(p["level"] + p["slope"] * xr.DataArray(SPREAD[60:], dims="time")) * (
        1 + p["draw"] % 2
    )
    ahead = sb.forecast(
        mine, 2, future={"M0": later.isel(draw=slice(None, None, -1))}, random_seed=1
    )
    assert ahead.paths.get_index("time").equals(MONTHS[60:])
    errors = []
    for k in range(0, 2000, 5):
        draw = p.isel(chain=0, draw=k)
        baseline = np.append(draw["baseline"], later[0, k, 0])
        mean = means_at(draw, np.append(COUNTS, np.nan), baseline)[-1]
        errors.append((ahead.paths[0, k, 0].item() - mean) * (-1) ** k)
    assert abs(np.mean(errors)) < SIGMAS * stats.sem(errors)
    assert sb.forecast(mine, 2, future={"M0": [500, 500]}, random_seed=1).paths.min() > 300
    for future, message in [
        (None, r"needs future\['M0'\]"),
        ({"M0": [1, 2, 3]}, "a row for each of the 2 periods"),
        ({"M0": [1, -2]}, "not negative"),
        ({"M0": [1, 2], "nu": [1, 2]}, "nu does not vary in time"),
        ({"M0": later.isel(draw=slice(5))}, "lacks some of the fit's chains or draws"),
    ]:
        with pytest.raises(sb.DataError, match=message):
            sb.forecast(mine, 2, future=future)


def test_it_is_saved_whole_and_may_be_thinned(mine, tmp_path):
    mine.save(tmp_path / "mine.nc")
    loaded = sb.load(tmp_path / "mine.nc")
    assert repr(loaded) == repr(mine) and repr(loaded.model) == repr(mine.model)
    assert loaded.idata.posterior.to_dataset().equals(mine.idata.posterior.to_dataset())
    assert sb.compare({"a": loaded}).equals(sb.compare({"a": mine}))
    loaded.idata = loaded.idata.sel(draw=slice(None, None, 10))
    xr.testing.assert_allclose(
        loaded.components(), mine.components().isel(draw=slice(None, None, 10))
    )
    with pytest.warns(UserWarning, match="no prior draws"):
        assert "posterior_predictive" in loaded.with_predictive(1).idata.children


def test_several_series_with_a_moving_nu():
    counts = np.random.default_rng(1).poisson(5, (2, 15))
    with pm.Model(coords={"region": ["north", "south"], "week": range(15)}) as model:
        M0, nu = pm.Gamma("M0", 6, 2, dims="region"), pm.Beta("ratio", 2, 2) * np.linspace(0, 2, 15)
        sb.SelfExciting(
            "counts", M0[:, None], nu, weights=[2, 1], observed=counts, dims=("region", "week")
        )
    draws = {
        "M0": np.full((2, 20, 2), [2.0, 4.0]),
        "ratio": np.linspace(0.1, 0.9, 40).reshape(2, 20),
    }
    fit = sb.Fit.from_pymc(model, az.from_dict({"posterior": draws}, dims={"M0": ["region"]}))
    assert fit.prob_steady == 0.5
    expected = moving_means(counts[1], 4, 0.1 * np.linspace(0, 2, 15), [2 / 3, 1 / 3])
    np.testing.assert_allclose(fit.components()["mean"].sel(series="south")[0, 0], expected)
    assert sb.forecast(fit, 3, future={"nu": np.ones(3)}).paths.dims == (
        "chain",
        "draw",
        "time",
        "series",
    )


def test_a_model_needs_exactly_one_block(sampled):
    with pm.Model() as model:
        pm.Poisson("plain", 3, observed=[1, 2])
        with pytest.raises(ValueError, match=r"no observed SelfExciting\. Write"):
            sb.Fit.from_pymc(model, sampled[1])
        for name in "ab":
            sb.SelfExciting(name, 1, 0.5, decay=0, observed=[1, 2])
        with pytest.raises(ValueError, match=r"several SelfExciting: a, b\. Stack"):
            sb.Fit.from_pymc(model, sampled[1])


@pytest.mark.filterwarnings("ignore:Variables .* look discrete")
@pytest.mark.parametrize("own", [False, True])
def test_arvizs_predictive_plots(mine, own):
    fit = mine if own else sb.SENBD(COUNTS, presample=1).sample(random_seed=1)
    idata = fit.with_predictive(random_seed=1).idata
    assert "posterior_predictive" not in fit.idata.children
    (predicted,), (observed,) = (
        idata[g].data_vars.values() for g in ("posterior_predictive", "observed_data")
    )
    assert predicted.dtype == observed.dtype == np.int64 and observed.size == 58
    errors = (
        predicted.values - fit.components()["mean"].values[..., 1:][..., COUNTS[1:].notna()]
    ).mean(axis=-1)
    assert abs(errors.mean()) < SIGMAS * stats.sem(errors.ravel())
    (pit,) = az.loo_pit(idata).data_vars.values()
    assert stats.kstest(pit, "uniform").pvalue > 1e-4
    for plot in (az.plot_ppc_dist, az.plot_ppc_rootogram, az.plot_ppc_pit, az.plot_loo_pit):
        assert plot(idata).viz["figure"].item().axes
    # ArviZ draws at most 40 panels, and that baseline has one for each period.
    chosen = {"var_names": "~baseline"} if own else {}
    assert az.plot_prior_posterior(idata, **chosen).viz["figure"].item().axes
    plt.close("all")


def test_free_replicates_forget_the_observed_counts(sp_counts, sp_fits):
    step, free = (
        sp_fits["hawkes"]
        .with_predictive(1, free=free)
        .idata.posterior_predictive["counts"]
        .mean(("chain", "draw"))
        for free in (False, True)
    )
    assert np.corrcoef(step[1:], sp_counts[:-1])[0, 1] > 0.95 and (np.diff(free[:5]) > 0).all()
    assert free[20:].std() < 0.1 * step[20:].std()


def test_future_values_go_by_their_dates(mine):
    def ahead(values, periods):
        future = {"M0": xr.DataArray(values, {"time": periods})}
        return sb.forecast(mine, 2, future=future, random_seed=1).paths

    expected = sb.forecast(mine, 2, future={"M0": [5.0, 500.0]}, random_seed=1).paths
    assert ahead([500.0, 5.0], MONTHS[60:][::-1]).equals(expected)
    assert ahead([1.0, 5.0, 500.0], MONTHS[59:]).equals(expected)
    assert ahead([5.0, 500.0], MONTHS[60:].to_timestamp()).equals(expected)
    with pytest.raises(sb.DataError, match="lacks the period 2006-01"):
        ahead([5.0, 500.0], MONTHS[:2])


def test_the_blocks_past_goes_through_the_fit_and_its_file(tmp_path):
    with pm.Model() as model:
        past = pm.Exponential("past", 0.01)
        sb.SelfExciting("x", 5.0, 0.5, decay=0.9, past=past, observed=COUNTS)
    draws = xr.Dataset(
        {"past": (("chain", "draw"), [[40.0, 90.0]])}, {"chain": [0], "draw": [0, 1]}
    )
    sb.Fit.from_pymc(model, xr.DataTree.from_dict({"posterior": draws})).save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    expected = moving_means(COUNTS, 5, 0.5, 0.1 * 0.9 ** np.arange(60), past=90)
    np.testing.assert_allclose(loaded.components()["mean"][0, 1], expected)
    assert "history: ongoing" in repr(loaded.model)
