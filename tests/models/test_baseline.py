import numpy as np
import pandas as pd
import pytest
from oracles import SIGMAS, count_law, simulate_network

import senbd_bayes as sb

SP = sb.load_dataset("sp_defaults")
COUNTS, ISSUERS = SP["speculative_grade"], SP["speculative_issuers"]


def test_a_season_passes_for_excitation_until_it_is_modelled():
    means = 10 * np.exp(np.sin(2 * np.pi * np.arange(520) / 52))
    counts = count_law(means, omega=1).rvs(random_state=1)
    plain, seasonal = (
        sb.SENBD(counts, season=season).sample(random_seed=1).summary() for season in (None, 52)
    )
    assert plain.loc["nu", "median"] > 0.7
    assert seasonal.loc["nu", "median"] < 0.1
    assert seasonal.loc["coef[sin1]", "median"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("scale", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_covariates_in_any_units(scale, origin):
    rate = np.random.default_rng(1).normal(size=200)
    counts = simulate_network(200, 5 * np.exp(0.5 * rate)[:, None], np.eye(1) / 2, 0.3, 2, seed=2)
    plain, odd = (
        sb.SENBD(counts, covariates=pd.DataFrame({"rate": values}))
        for values in (rate, origin + scale * rate)
    )
    expected, found = plain.find_map().params, odd.find_map().params
    assert found["coef[rate]"] * scale == pytest.approx(expected["coef[rate]"], rel=1e-5)
    assert found["nu"] == pytest.approx(expected["nu"], rel=1e-5)
    usual, row = (model.sample(random_seed=1).summary().loc["coef[rate]"] for model in (plain, odd))
    error = np.hypot(usual["mcse_mean"], row["mcse_mean"] * scale)
    assert abs(row["mean"] * scale - usual["mean"]) < SIGMAS * error
    assert abs(usual["mean"] - 0.5) < SIGMAS * usual["sd"]


def test_a_prior_on_M0_is_about_covariates_of_zero():
    model = sb.Hawkes(COUNTS, covariates=np.log(ISSUERS), priors={"M0": 0.1})
    mode = model.find_map()
    values = {"nu": mode.params["nu"], "decay": mode.params["decay"]}
    values["coef"] = {"speculative_issuers": mode.params["coef[speculative_issuers]"]}
    free = sb.Hawkes(COUNTS, covariates=np.log(ISSUERS))
    assert free.log_likelihood(M0=0.1, **values).sum() == pytest.approx(mode.log_likelihood)


def test_exposure_aligns_on_the_index():
    expected = sb.SENBD(COUNTS.loc[:2020], exposure=ISSUERS.loc[:2020].to_numpy()).find_map().params
    for exposure in (ISSUERS.sample(frac=1, random_state=1), ISSUERS.to_xarray()):
        found = sb.SENBD(COUNTS.loc[:2020], exposure=exposure).find_map().params
        pd.testing.assert_series_equal(found, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": ISSUERS.loc[1982:]}, "lacks the period 1981"),
        ({"exposure": ISSUERS.reset_index(drop=True)}, "does not match"),
        ({"exposure": np.ones(5)}, "each of the 44 periods"),
        ({"exposure": ISSUERS.where(SP.index != 1990, 0)}, "at period 1990. It must be above zero"),
        (
            {"covariates": SP[["defaults"]].where(SP.defaults != 67)},
            "'defaults', is nan at period 1991",
        ),
        ({"covariates": {"rating": ["A"] * 44}}, "is A at period 1981"),
        ({"covariates": np.ones(44)}, "never changes"),
        ({"covariates": {"sin1": ISSUERS}, "season": 4}, "named 'sin1'"),
        ({"season": 1}, "2 or more"),
        ({"season": 4, "harmonics": 3}, "at most 2 harmonics"),
        ({"harmonics": 2}, "needs a season"),
        ({"presample": 42}, "Lower presample"),
        ({"kernel": "gaussian"}, "Unknown kernel"),
    ],
)
def test_a_bad_baseline_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sb.SENBD(COUNTS, **options)


def test_missing_counts_are_announced_and_left_out_of_every_criterion():
    with pytest.warns(sb.DataWarning, match="2 of 44 counts are missing, the first at 1990"):
        model = sb.SENBD(COUNTS.drop([1990, 2000]), absent="missing", presample=1)
    fit, mode = model.sample(random_seed=1), model.find_map()
    scored = COUNTS.index.drop([1981, 1990, 2000]).tolist()
    for terms in (fit.idata.log_likelihood, sb.waic(fit).elpd_i):
        assert terms["time"].values.tolist() == scored
    assert sb.lfo(fit, 38, progressbar=False).elpd_i["time"].values.tolist() == scored[38:]
    assert mode.bic == pytest.approx(4 * np.log(41) - 2 * mode.max_log_likelihood)
    assert fit.idata.observed_data["counts"].sel(time=1990).isnull()


@pytest.mark.parametrize("kernel", ["exponential", "power"])
@pytest.mark.parametrize("model", [sb.SENBD, sb.Hawkes, sb.NBD, sb.NBINGARCH])
def test_every_model_takes_the_whole_baseline(model, kernel):
    rng, periods = np.random.default_rng(1), np.arange(120)
    exposure, rate = rng.uniform(1, 3, 120), rng.normal(size=120)
    means = 10 * exposure * np.exp(0.4 * rate + 0.5 * np.cos(2 * np.pi * periods / 12))
    counts = rng.poisson(means)
    options = {"exposure": exposure, "covariates": {"rate": rate}, "season": 12, "harmonics": 2}
    fits = {
        name: model(counts, kernel=kernel, presample=2, **given).sample(
            random_seed=1, progressbar=False
        )
        for name, given in {"bare": {}, "full": options}.items()
    }
    assert sb.compare(fits).index[0] == "full"
    assert fits["full"].model.find_map().params["coef[rate]"] == pytest.approx(0.4, abs=0.1)
    assert sb.check(fits["full"], 1, replicates=100).table.loc["nu", "observed"] < 0.1


def test_the_papers_parameters_go_with_M0_whatever_the_priors():
    covariates = {"u": np.log(ISSUERS)}
    mode = sb.SENBD(COUNTS, covariates=covariates, priors="uniform").find_map()
    assert mode.params["K0"] == pytest.approx(mode.params["M0"] / mode.params["omega"])
    values = {"coef": mode.params["coef[u]"], **mode.params[["K0", "M0", "L0", "beta"]]}
    natural = {"coef": values["coef"], **mode.params[["M0_at_mean", "nu", "decay", "omega"]]}
    for priors in (None, values, natural):
        model = sb.SENBD(COUNTS, covariates=covariates, priors=priors)
        for given in (values, natural, *[{}] * bool(priors)):
            assert model.log_likelihood(**given).sum() == pytest.approx(mode.log_likelihood)
