import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numba.core import event
from oracles import SIGMAS, simulated
from pymc_extras.prior import Prior

import senbd_bayes as sb

SP = sb.load_dataset("sp_defaults")
SERIES = {
    **{name: SP[name] for name in SP.columns[:3]},
    "earthquakes": sb.load_dataset("earthquakes"),
    "flu": sb.load_dataset("flu_1918"),
    "coal": sb.bin_events(sb.load_dataset("coal_disasters")["date"], width=1.0),
    "no excitation": simulated(200, M0=10, omega=3),
    "no overdispersion": simulated(200, M0=5, nu=0.6, decay=0.5),
    "neither": simulated(200, M0=10),
    "mostly zeros": simulated(300, M0=0.08, nu=0.5, decay=0.4, omega=2.5),
    "exploding": simulated(120, M0=5, nu=1.2, decay=0.5, omega=3),
    "short": simulated(15, M0=5, nu=0.7, decay=0.5, omega=6),
}


@pytest.mark.parametrize("name", SERIES)
def test_default_settings_sample_cleanly(name):
    idata = sb.SENBD(SERIES[name]).sample(random_seed=1).idata
    summary = az.summary(idata, round_to="none")
    assert summary["r_hat"].max() <= 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    assert idata.sample_stats["diverging"].mean() <= 0.001


def test_the_posterior_found_without_mcmc(sp_counts):
    box = {"K0": (0.05, 5), "M0": (1, 80), "L0": (1, 200), "beta": (0.05, 20)}
    priors = {name: Prior("Uniform", lower=a, upper=b) for name, (a, b) in box.items()}
    nu = sb.SENBD(sp_counts, priors=priors).sample(3000, random_seed=1).idata.posterior["nu"]
    # From two million weighted Halton points.
    for level, expected in {0.05: 0.393, 0.5: 0.622, 0.95: 0.843}.items():
        error = nu.azstats.mcse(method="quantile", prob=level)
        assert error < 0.01
        assert abs(nu.quantile(level) - expected) < SIGMAS * error


def test_power_law_parameters_are_recovered():
    truth = {"M0": 2, "nu": 0.7, "gamma": 1.8, "omega": 2}
    fit = sb.SENBD(simulated(4000, **truth), kernel="power").sample(random_seed=1)
    summary = fit.summary().loc[list(truth)]
    assert (abs(summary["mean"] - pd.Series(truth)) < SIGMAS * summary["sd"]).all()
    assert summary.loc["gamma", "sd"] < 0.2 and summary.loc["nu", "sd"] < 0.06


def test_idata_has_both_parametrisations_and_the_users_index(sp_counts, sp_fits):
    idata = sp_fits["senbd"].idata
    p = idata.posterior
    xr.testing.assert_allclose(p["K0"], p["M0"] / p["omega"])
    xr.testing.assert_allclose(p["nu"], p["M0"] / p["L0"] / (1 - np.exp(-p["beta"])))
    assert set(sp_fits["hawkes"].idata.posterior) == {"M0", "nu", "decay", "L0", "beta"}
    assert set(sp_fits["nbd"].idata.posterior) == {"M0", "omega", "K0"}
    assert idata.observed_data["counts"].to_series().to_dict() == sp_counts.to_dict()
    draw = {name: p[name][2, 7].item() for name in ("M0", "nu", "decay", "omega")}
    terms = idata.log_likelihood["counts"][2, 7].to_series().to_dict()
    assert terms == pytest.approx(sp_fits["senbd"].model.log_likelihood(**draw).to_dict())
    assert sp_fits["senbd"].prob_steady == (p["nu"] < 1).mean()
    assert sp_fits["nbd"].prob_steady == 1


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_reads_it_unaided(sp_fits):
    table = az.compare({name: fit.idata for name, fit in sp_fits.items()})
    assert table.index.tolist() == ["senbd", "nbd", "hawkes"]
    idata = sp_fits["senbd"].idata
    assert az.psense(idata)["nu"] > 0
    for plot in (az.plot_trace, az.plot_dist, az.plot_energy, az.plot_forest):
        assert plot(idata).viz["figure"].item().axes
    plt.close("all")


def test_fixed_parameters_stay_out_of_arvizs_way(sp_counts):
    fit = sb.SENBD(sp_counts, priors={"decay": 0}).sample(random_seed=1)
    assert set(fit.idata.posterior) == {"M0", "nu", "omega", "K0", "L0"}
    assert np.isfinite(az.summary(fit.idata, round_to="none")).all(axis=None)
    with pytest.raises(ValueError, match="nothing to sample"):
        sb.NBD(sp_counts, priors={"M0": 1, "omega": 1}).sample()


def test_the_seed_alone_fixes_the_draws(sp_counts, sp_fits):
    model = sb.SENBD(sp_counts)
    assert model.sample(random_seed=1, cores=1).idata.identical(sp_fits["senbd"].idata)
    unseeded = model.sample(random_seed=np.random.default_rng(1)).idata
    assert not unseeded.posterior.equals(sp_fits["senbd"].idata.posterior)
    assert model.sample(random_seed=unseeded.posterior.attrs["random_seed"]).idata.identical(
        unseeded
    )


def test_bad_sampling_says_what_to_try(sp_counts):
    model = sb.SENBD(sp_counts)
    with pytest.warns(sb.ReliabilityWarning, match="effective sample size.*more draws"):
        model.sample(20, random_seed=1)
    with pytest.warns(sb.ReliabilityWarning, match="diverged.*target_accept"):
        fit = model.sample(random_seed=1, target_accept=0.05)
    assert "diverged" in repr(fit)


@pytest.mark.parametrize(
    "option",
    [
        *(
            {"draws": 0},
            {"chains": 1.5},
            {"target_accept": 2},
            {"random_seed": -1},
            {"nonsense": 1},
        ),
        *({"cores": 0}, {"cores": -1}, {"seed": 3}, {"maxdepth": "deep"}, {"adaptation": "none"}),
        *({"sampler": "mclmc"}, {"return_raw_trace": True}, {"max_energy_error": "high"}),
    ],
)
def test_bad_options_are_named(sp_counts, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        sb.SENBD(sp_counts).sample(**option)


@pytest.mark.parametrize("option", ["store_gradient", "store_unconstrained", "progress_rate"])
def test_an_option_without_effect_says_so(sp_counts, sp_fits, option):
    with pytest.warns(UserWarning, match=f"{option} has no effect"):
        fit = sb.NBD(sp_counts).sample(random_seed=1, **{option: True})
    assert fit.idata.identical(sp_fits["nbd"].idata)


def test_one_chain_is_selected_as_a_list_of_one_is(sp_fits):
    whole = sp_fits["senbd"]
    bare, listed = (sb.Fit(whole.model, whole.idata.sel(chain=chain)) for chain in (1, [1]))
    assert bare.idata.identical(listed.idata) and repr(bare) == repr(listed)
    assert sb.compare({"a": bare}).equals(sb.compare({"a": listed}))


def test_other_data_and_refits_compile_nothing(sp_fits):
    def work(model):
        fit = model.sample(random_seed=1, progressbar=False)
        model.find_map()
        sb.lfo(fit, len(model.counts) - 3, method="exact", progressbar=False)
        sb.backtest(model, len(model.counts) - 2, progressbar=False, random_seed=1)

    work(sp_fits["senbd"].model)
    with event.install_recorder("numba:compile") as recorder:
        work(sb.SENBD(SERIES["earthquakes"]))
        work(sb.NBINGARCH(SERIES["flu"], kernel="power", season=7))
    assert not recorder.buffer


def test_a_very_long_series_stores_no_terms_and_still_compares(sp_fits, monkeypatch):
    expected = sb.compare({"a": sp_fits["senbd"]})["elpd_loo"].item()
    monkeypatch.setattr("senbd_bayes.fits.draws._STORED_PERIODS", 10)
    monkeypatch.setattr("senbd_bayes.fits.draws._STORED_VALUES", 10)
    fit = sp_fits["senbd"].model.sample(random_seed=1)
    assert "log_likelihood" not in fit.idata.children
    assert sb.compare({"a": fit})["elpd_loo"].item() == pytest.approx(expected, abs=0.01)
    with pytest.raises(ValueError, match="backtest"):
        sb.lfo(fit)


def test_a_short_series_says_that_its_chance_of_steadiness_is_optimistic(sp_fits):
    assert "optimistic" in repr(sp_fits["senbd"]) and "optimistic" not in repr(sp_fits["nbd"])
    assert "optimistic" not in repr(sb.SENBD(SERIES["mostly zeros"]).sample(random_seed=1))


def test_the_diagnostics_are_the_worst_figures_of_the_summary(sp_fits):
    fit = sp_fits["senbd"]
    table = fit.summary(var_names=["M0", "nu", "decay", "omega"])
    expected = table["r_hat"].max(), table["ess_bulk"].min(), table["ess_tail"].min()
    assert fit.diagnostics[:3] == pytest.approx(expected, rel=1e-10)


def test_a_fit_follows_its_idata(sp_counts):
    fit = sb.SENBD(sp_counts).sample(random_seed=1)
    assert fit.prob_steady < 1 and not fit.diagnostics.problems
    fit.idata = fit.idata.sel(draw=slice(990, None))
    fit.idata["posterior"]["nu"] = fit.idata["posterior"]["nu"] / 10
    fit.idata["posterior"]["half"] = fit.idata["posterior"]["M0"] / 2
    assert fit.prob_steady == 1 and fit.diagnostics.draws == 40
    medians = fit.summary()["median"]
    assert medians["half"] == pytest.approx(fit.summary(kind="all_median").loc["M0", "median"] / 2)
    assert sb.forecast(fit, 1, random_seed=1).paths["draw"][0] == 990


@pytest.mark.parametrize(
    "index",
    [pd.period_range("2000-01", periods=40, freq="M"), pd.date_range("2000", periods=40, tz="CET")],
)
def test_arviz_takes_periods_and_time_zones(sp_counts, sp_fits, index):
    idata = sb.SENBD(sp_counts.set_axis(index)).sample(random_seed=1).idata
    assert idata.log_likelihood.indexes["time"].tolist() == index.tolist()
    assert az.psense_summary(idata).equals(az.psense_summary(sp_fits["senbd"].idata))


def test_a_posterior_that_is_all_box_says_so():
    with pytest.warns(sb.ReliabilityWarning, match="infinite L0"):
        sb.Hawkes([6, 4] * 20, priors="uniform").sample(random_seed=1)
