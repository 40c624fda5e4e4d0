import numpy as np
import pandas as pd
import pytest
from oracles import LEVEL, SIGMAS, fit_with_draws, moving_means, simulated
from scipy import special, stats

import senbd_bayes as sb

TABLE = sb.load_dataset("sp_defaults")
DEFAULTS, ISSUERS = TABLE["speculative_grade"], TABLE["speculative_issuers"]
BEST = {"p0": 0.020639, "nu": 0.4778, "decay": 0.0, "rho": 0.009699}
pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")


def law(pool, p, rho):
    return stats.betabinom(np.asarray(pool, int), p * (1 / rho - 1), (1 - p) * (1 / rho - 1))


def fit_at(model, draws=4, **values):
    return fit_with_draws(model, **{k: np.repeat([v], draws, axis=0) for k, v in values.items()})


@pytest.fixture(scope="module")
def fit():
    return sb.Urn(DEFAULTS, at_risk=ISSUERS).sample(random_seed=1, progressbar=False)


@pytest.mark.parametrize(
    ("fixed", "peak", "estimates"),
    [
        ({}, -204.1225, BEST),
        ({"nu": 0}, -210.7968, {"p0": 0.038767, "rho": 0.013452}),
        ({"rho": 0}, -537.8995, {"p0": 0.018511, "nu": 0.4891}),
    ],
    ids=["free", "no excitation", "binomial"],
)
def test_the_reference_maxima(fixed, peak, estimates):
    model = sb.Urn(DEFAULTS, at_risk=ISSUERS, priors=fixed)
    assert model.find_map().max_log_likelihood == pytest.approx(peak, abs=1e-3)
    found = model.spec.most_likely.values
    assert {name: found[name] for name in estimates} == pytest.approx(estimates, rel=1e-3)


@pytest.mark.parametrize("pool", [10**7, 10**9, 10**12])
def test_a_large_pool_is_senbd(pool):
    counts = simulated(200, M0=5, nu=0.6, decay=0.4, omega=2)
    urn, limit = (
        sb.Urn(counts, pool, history="empty").find_map(),
        sb.SENBD(counts, history="empty").find_map(),
    )
    assert urn.max_log_likelihood == pytest.approx(limit.max_log_likelihood, abs=1e-3)
    assert urn.log_likelihood == pytest.approx(limit.log_likelihood, abs=1e-3)
    scaled = urn.params[["p0", "rho", "nu"]] * [pool, pool, 1]
    np.testing.assert_allclose(scaled, limit.params[["M0", "omega", "nu"]], rtol=1e-3)
    assert "rho" not in urn.at_bound


def test_uniform_priors_find_the_maximum_of_a_series_that_was_under_way():
    counts, pool = DEFAULTS.loc[1990:], ISSUERS.loc[1990:]
    estimate = sb.Urn(counts, pool, priors="uniform").find_map()
    assert counts.iloc[0] >= 10 and "past" not in estimate.params
    best = sb.Urn(counts, pool, history="empty").find_map().max_log_likelihood
    assert estimate.log_likelihood == pytest.approx(best)


def test_counts_that_vary_too_little_put_rho_on_its_bound():
    estimate = sb.Urn([50, 51, 49, 50] * 5, 1000).find_map()
    assert estimate.params["rho"] == 0
    assert "binomial" in repr(estimate)


def test_the_likelihood_with_gaps_a_covariate_and_an_empty_pool():
    counts, pool = DEFAULTS.to_numpy(float, copy=True), ISSUERS.to_numpy(float, copy=True)
    counts[[5, 9]], pool[9], rate = (np.nan, 0), 0, np.sin(np.arange(44.0))
    with pytest.warns(sb.DataWarning, match="missing"):
        model = sb.Urn(counts, pool, kernel=[3, 1], covariates=rate, presample=2)
    baseline = 0.02 * np.exp(0.3 * (rate - model.spec.baseline.terms.centres))
    p = moving_means(counts / pool.clip(1), baseline, 0.5, [0.75, 0.25])
    expected = np.delete(law(pool, p, 0.01).logpmf(counts), [0, 1, 5, 9])
    np.testing.assert_allclose(model.log_likelihood(p0=0.02, nu=0.5, rho=0.01, coef=0.3), expected)


def test_the_posterior_agrees_with_importance_sampling(fit):
    assert fit.diagnostics.divergences <= 4
    assert fit.diagnostics.ess_bulk > 1000
    names, posterior = ["p0", "nu", "decay", "rho"], fit.idata.posterior
    logs = np.log([posterior[name].values.ravel() for name in names])
    proposal = stats.multivariate_t(logs.mean(axis=1), 1.5 * np.cov(logs), df=4)
    points = proposal.rvs(30_000, random_state=np.random.default_rng(1))
    points = points[(points[:, [0, 2, 3]] < 0).all(axis=1) & (abs(points) < 25).all(axis=1)]
    p0, nu, decay, rho = values = np.exp(points.T)
    level, spread = (fit.model.priors[name].parameters for name in ("p0", "rho"))
    total = stats.lognorm.logpdf(p0, level["sigma"], scale=np.exp(level["mu"]))
    total += stats.halfnorm.logpdf(nu) + stats.beta.logpdf(decay, 1, 2)
    total += stats.halfcauchy.logpdf(rho, scale=spread["beta"])
    state = 0.0
    for count, pool in zip(DEFAULTS, ISSUERS, strict=True):
        total += law(pool, np.minimum(p0 + nu * state, 1 - 1e-9), rho).logpmf(count)
        state = decay * state + (1 - decay) * count / pool
    weights = special.softmax(total + points.sum(axis=1) - proposal.logpdf(points))
    table = fit.summary().loc[names]
    error = np.sqrt(table["mcse_mean"] ** 2 + table["sd"] ** 2 * (weights**2).sum())
    assert (abs(table["mean"] - values @ weights) < SIGMAS * error).all()


def test_the_credit_figures():
    fit = fit_at(sb.Urn(DEFAULTS, ISSUERS), **BEST)
    posterior = fit.idata.posterior.isel(chain=0, draw=0)
    assert posterior["long_run_probability"].item() == pytest.approx(0.0395, abs=5e-5)
    assert posterior["long_run_correlation"].item() == pytest.approx(0.0126, abs=5e-5)
    following = BEST["p0"] + BEST["nu"] * DEFAULTS.iloc[-1] / ISSUERS.iloc[-1]
    assert posterior["next_probability"].item() == pytest.approx(following)
    for words in ("3.95%", "2.06%", "0.0126", "0.0097", "asset correlation"):
        assert words in repr(fit)
    assert "100.0% of the draws p0 + nu ≥ 1" in repr(fit_at(fit.model, **BEST | {"nu": 0.99}))


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [("exponential", {"decay": 0.6}), ("power", {"gamma": 3.0}), ([1, 0, 2], {})],
)
def test_the_long_run_figures_are_those_of_far_forecasts(kernel, shape):
    model = sb.Urn([3, 1, 4, 1, 5, 2, 6, 3], 20, kernel=kernel)
    fit = fit_at(model, 4, p0=0.06, nu=0.7, rho=0.1, **shape)
    p, rho = (fit.draws.derived[f"long_run_{name}"][0] for name in ("probability", "correlation"))
    paths = sb.forecast(fit, 50_200, at_risk=20, random_seed=1).paths.values[..., 200:]
    counts = paths.reshape(100, -1)
    pairs = counts * (counts - 1) / (20 * 19)
    for errors in (counts / 20 - p, pairs - p * p - rho * p * (1 - p)):
        assert abs(errors.mean()) < SIGMAS * stats.sem(errors.mean(axis=1))


def test_a_forecast_is_beta_binomial_in_each_periods_own_pool():
    fit = fit_at(sb.Urn(DEFAULTS, ISSUERS), 4000, **BEST)
    ahead = sb.forecast(fit, 2, at_risk=pd.Series({2026: 50, 2025: 4000}), random_seed=1)
    counts = ahead.paths.values.reshape(-1, 2)
    before = np.column_stack(
        [np.full(4000, DEFAULTS.iloc[-1] / ISSUERS.iloc[-1]), counts[:, 0] / 4000]
    )
    exact = law([4000, 50], BEST["p0"] + BEST["nu"] * before, BEST["rho"])
    pit = exact.cdf(counts) - np.random.default_rng(2).random((4000, 2)) * exact.pmf(counts)
    assert (stats.kstest(pit, "uniform").pvalue > LEVEL).all()
    assert ahead.capped == 0
    with pytest.raises(sb.DataError, match="needs at_risk for 2025 to 2026"):
        sb.forecast(fit, 2)
    with pytest.raises(sb.DataError, match="as at_risk instead"):
        sb.forecast(fit, 2, exposure=3000)


@pytest.mark.parametrize(
    ("pool", "message"),
    [(222, "222 at period 2009. The count there is 223"), (2000.5, "2009. It must be a whole")],
)
def test_a_bad_pool_names_its_period(pool, message):
    with pytest.raises(sb.DataError, match=message):
        sb.Urn(DEFAULTS, ISSUERS.astype(float).mask(ISSUERS.index == 2009, pool))


def test_a_presample_needs_its_pool_too():
    with pytest.raises(sb.DataError, match="at_risk is nan at period 1981"):
        sb.Urn(DEFAULTS, ISSUERS.astype(float).mask(ISSUERS.index == 1981), presample=1)


def test_it_is_compared_and_checked_as_the_others_are(fit):
    senbd = sb.SENBD(DEFAULTS, exposure=ISSUERS).sample(random_seed=1, progressbar=False)
    table = sb.compare({"senbd": senbd, "urn": fit})
    assert table.index.tolist() == ["urn", "senbd"]
    assert table.loc["urn", "aic"] == pytest.approx(2 * 204.1225 + 8, abs=2e-3)
    assert sb.check(fit, random_seed=1, replicates=40).replicates.sizes["replicate"] == 40
    exposure = fit.draws.count_spec.background(fit.draws.sampled).exposure[0]
    np.testing.assert_allclose(exposure, ISSUERS / ISSUERS.mean())


def test_a_backtest_and_lfo_score_the_same_predictions(fit):
    options = {"random_seed": 1, "progressbar": False}
    scores = sb.backtest(fit, 42, **options, draws=500, chains=2).scores
    np.testing.assert_allclose(-sb.lfo(fit, 42, **options).elpd_i, scores["log_score"], atol=0.1)
    assert scores["observed"].tolist() == DEFAULTS.iloc[42:].tolist()


def test_a_saved_fit_is_the_same(fit, tmp_path):
    fit.save(tmp_path / "urn.nc")
    loaded = sb.load(tmp_path / "urn.nc")
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(fit.model))
    first, second = (sb.forecast(f, 2, at_risk=3000, random_seed=1) for f in (fit, loaded))
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    groups = loaded.with_predictive(1).idata
    assert (groups.prior_predictive["counts"].values <= ISSUERS.to_numpy()).all()


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
def test_a_missing_count_in_an_empty_pool_excites_by_its_expected_share():
    counts, pool = np.array([5, 9, np.nan, 7, 4, 6]), np.array([1e5, 1e5, 0, 1e5, 1e5, 1e5])
    values = {"p0": 0.01, "nu": 0.8, "decay": 0.0, "rho": 0.0}
    model = sb.Urn(counts, pool)
    chances = moving_means(counts / 1e5, 0.01, 0.8, [1.0])
    expected = stats.binom.logpmf(counts, pool, chances)[pool > 0]
    np.testing.assert_allclose(model.log_likelihood(**values), expected)
    fit = fit_with_draws(model, **{name: np.full(400, value) for name, value in values.items()})
    replicated = fit.with_predictive(1, free=True).idata.posterior_predictive["counts"]
    free = moving_means(np.full(6, np.nan), 0.01, 0.8, [1.0])
    assert replicated.sel(time=3).mean() == pytest.approx(1e5 * free[3], rel=0.01)
