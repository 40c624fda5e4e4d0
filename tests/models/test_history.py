"""The past before the first count: its formula, its rule, and all that follows a fit with one."""

import numpy as np
import pandas as pd
import pytest
from oracles import SIGMAS, conditional_means, count_law, fit_with_draws, moving_means, simulated
from pymc_extras.prior import Prior
from scipy import optimize, stats

import senbd_bayes as sb
from senbd_bayes.evaluation.criteria import term_blocks
from senbd_bayes.precompiled.posterior import has_formulas_for
from senbd_bayes.reporting.analysis import SENSITIVE, power_scaling

pytestmark = [
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning"),
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
]
QUAKES = sb.load_dataset("earthquakes")["earthquakes"]
EIGHT = [4, 9, 7, 1, 12, 6, 3, 2]
GIVEN = {"M0": 3, "nu": 0.6, "decay": 0.4}
TRUTH = {"M0": 400.0, "nu": 0.6, "decay": 0.3, "omega": 2.0}
QUICK = {"draws": 100, "tune": 200, "chains": 2, "progressbar": False}
short_runs = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")


def under_way(periods=200, seed=1, **changed):
    return simulated(100 + periods, seed, **TRUTH | changed)[100:]


def constant_fit(model, rows=400, **values):
    return fit_with_draws(model, **{k: np.stack([v] * rows) * 1.0 for k, v in values.items()})


@pytest.fixture(scope="module")
def fit():
    return sb.SENBD(under_way(1000)).sample(random_seed=1, progressbar=False)


@pytest.mark.parametrize(
    ("model", "noise", "without", "with_past"),
    [
        (sb.SENBD, {"omega": 1.5}, -22.527144, -22.193833),
        (sb.Hawkes, {}, -26.469447, -26.278006),
        (sb.NBINGARCH, {"size": 4}, -22.362557, -22.185311),
    ],
)
@pytest.mark.parametrize("history", ["auto", "ongoing"])
def test_the_reference_values(model, noise, without, with_past, history):
    built = model(EIGHT, history=history)
    assert built.log_likelihood(**GIVEN, **noise).sum() == pytest.approx(without, abs=1e-6)
    found = built.log_likelihood(**GIVEN, **noise, past=8).sum()
    assert found == pytest.approx(with_past, abs=1e-6)


def test_the_reference_maximum_and_its_aic():
    mode = sb.SENBD(QUAKES, history="ongoing", priors="uniform").find_map()
    found = mode.params[["M0", "nu", "decay", "omega", "past"]].tolist()
    assert found == pytest.approx([4.913, 0.7476, 0.4839, 0.5843, 10.12], rel=1e-3)
    assert mode.log_likelihood == pytest.approx(-331.3431, abs=1e-3)
    assert sb.SENBD(QUAKES).find_map().aic == pytest.approx(2 * 5 + 2 * 331.3431, abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kernel", ["exponential", "power"])
def test_a_network_shares_one_multiple_of_each_early_level(kernel, seed):
    rng = np.random.default_rng(seed)
    counts = rng.negative_binomial(3, 0.1, (30, 3)).astype(float)
    counts[[2, 9], 1] = counts[:4, 2] = np.nan
    shape = {"gamma": rng.uniform(1.02, 4, 3)} if kernel == "power" else {"decay": rng.random(3)}
    M0, branching = rng.uniform(1, 9, 3), rng.uniform(0, 0.4, (3, 3))
    early = [*np.nanmean(counts[:5, :2], axis=0), 0]  # The third starts late.
    means = conditional_means(counts, M0[None], branching, **shape, past=0.7 * np.array(early))
    model = sb.MultiHawkes(counts, kernel=kernel, history="ongoing")
    found = model.log_likelihood(M0=M0, branching=branching, past=0.7, **shape)
    np.testing.assert_allclose(found, np.nansum(count_law(means).logpmf(counts), 1), rtol=1e-6)


@pytest.mark.parametrize("kernel", ["exponential", [0.2, 0.5, 0.3]])
def test_it_is_the_same_as_putting_such_counts_in_front(kernel):
    values = {"M0": 3, "nu": 0.6, "nu_coef": [0.3]} | ({} if kernel[0] == 0.2 else {"decay": 0.4})
    terms = np.sin(np.arange(8))
    terms -= terms.mean()
    found = sb.Hawkes(EIGHT, kernel=kernel, nu_covariates=terms).log_likelihood(**values, past=8)
    longer = {"nu_covariates": np.pad(terms, (50, 0)), "presample": 50, "history": "empty"}
    expected = sb.Hawkes([8] * 50 + EIGHT, kernel=kernel, **longer).log_likelihood(**values)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_presample_settles_the_past_unless_it_is_given():
    counts = [12, np.nan, 20, *EIGHT]
    model = sb.Hawkes(counts, presample=3)
    expected = count_law(conditional_means(counts, 3, 0.6, 0.4, past=16)).logpmf(counts)[3:]
    np.testing.assert_allclose(model.log_likelihood(**GIVEN), expected)
    mode = model.find_map()
    assert "past" not in model.priors and mode.aic == pytest.approx(6 - 2 * mode.max_log_likelihood)
    fixed = sb.Hawkes(counts, presample=3, priors={"past": 16}).find_map()
    assert fixed.max_log_likelihood == pytest.approx(mode.max_log_likelihood)
    assert "past" in sb.Hawkes([np.nan, 20, *EIGHT], presample=1).priors


def test_a_panels_past_reaches_the_neighbours_but_not_from_a_late_series():
    counts = pd.DataFrame({"a": [30, 20, 25, 28, 22, 19], "b": [np.nan, np.nan, 40, 31, 35, 38]})
    weights = pd.DataFrame([[0, 1], [1, 0]], counts.columns, counts.columns)
    found = sb.Panel(counts, sb.Hawkes, "complete", neighbours=weights).log_likelihood(
        **GIVEN, spread=0.2, past=1.2
    )
    branching = [[0.6, 0.2], [0.2, 0.6]]
    means = conditional_means(counts.fillna(0), 3, branching, 0.4, past=[1.2 * 25, 0])
    np.testing.assert_allclose(found, np.nansum(count_law(means).logpmf(counts), axis=1))


def test_a_blank_first_row_leaves_a_panel_its_past():
    counts = pd.DataFrame({"a": [np.nan, 30, 20, 25, 28, 22], "b": [np.nan, 40, 31, 35, 38, 36]})
    found = sb.Panel(counts, sb.Hawkes, "complete").log_likelihood(**GIVEN, past=1)
    means = conditional_means(counts, 3, 0.6 * np.eye(2), 0.4, past=[25, 36])
    np.testing.assert_allclose(found, count_law(means).logpmf(counts).sum(axis=1)[1:])


@pytest.mark.parametrize("model", [sb.Panel, sb.MultiSENBD])
def test_a_large_series_that_starts_late_is_named(model):
    counts = pd.DataFrame({"a": under_way(12), "b": [np.nan, np.nan, *under_way(10)]})
    with pytest.warns(sb.DataWarning) as caught:
        model(counts)
        model(counts, history="empty")
        model(counts, presample=3)
    (late,) = (str(each.message) for each in caught if "starts late" in str(each.message))
    assert "for 'b', the first from 2." in late
    with pytest.warns(sb.DataWarning, match="starts late.*from 1"):
        sb.SENBD([0, *counts["a"]], exposure=[0] + [1] * 12)


def test_the_urns_past_is_a_share_of_the_pool():
    counts, pool = np.array([14, 9, 20, 11, 25, 16]), np.arange(200, 500, 50)
    model = sb.Urn(counts, pool, priors={"rho": 0})
    chances = moving_means(counts / pool, 0.02, 0.6, 0.6 * 0.4 ** np.arange(6), past=0.08)
    found = model.log_likelihood(p0=0.02, nu=0.6, decay=0.4, past=0.08)
    np.testing.assert_allclose(found, stats.binom.logpmf(counts, pool, chances))
    prior = model.priors["past"].parameters
    assert prior["alpha"] / (prior["alpha"] + prior["beta"]) == pytest.approx(79 / 1500)
    with pytest.raises(ValueError, match="past must lie in"):
        model.log_likelihood(p0=0.02, nu=0.6, decay=0.4, past=8)


@pytest.mark.parametrize(
    ("first", "options", "history"),
    [
        ([10], {}, "ongoing"),
        ([9], {}, "empty"),
        ([np.nan, 10], {}, "ongoing"),
        ([0], {"history": "ongoing"}, "ongoing"),
        ([10], {"history": "empty"}, "empty"),
        ([10], {"priors": "uniform"}, "empty"),
        ([2], {"priors": {"past": Prior("Exponential", lam=1)}}, "ongoing"),
    ],
)
def test_the_first_known_count_decides_for_a_model_and_its_windows(first, options, history):
    model = sb.SENBD([*first, 40, 50, 3, 45, 60, 52, 38], **options)
    assert f"history: {history}" in repr(model)
    assert ("past" in model.priors) == (history == "ongoing")
    assert model.spec.window(6).past.ongoing == (history == "ongoing")


def test_bad_choices_are_named():
    with pytest.raises(ValueError, match=r'history must be "auto", "empty".* not \'steady\''):
        sb.SENBD(EIGHT, history="steady")
    with pytest.raises(ValueError, match="no past to fix or to fit"):
        sb.SENBD(EIGHT, history="empty", priors={"past": 3})
    assert "past" not in sb.NBD(QUAKES, history="ongoing").priors
    with pytest.raises(ValueError, match="NBD has no parameter 'past'"):
        sb.NBD(QUAKES).log_likelihood(M0=3, omega=1, past=8)


def test_the_papers_priors_say_when_an_empty_history_misleads():
    counts = under_way(M0=4000)
    assert "under way" in sb.SENBD(counts, priors="uniform").find_map().notes[-1]
    with pytest.warns(sb.ReliabilityWarning, match=r"under way .* as here: \W?large\W?\. "):
        tables = sb.paper_tables({"large": counts, "quakes": QUAKES})
    assert tables["I"].loc["quakes", ("SE-NBD", "nu")] == pytest.approx(0.646, abs=1e-3)
    for quiet in (sb.SENBD(counts, priors="uniform", history="empty"), sb.SENBD(counts)):
        assert not quiet.spec.doubts()


def test_the_plain_call_recovers_nu_where_an_empty_history_does_not(fit):
    posterior = fit.idata.posterior
    assert abs(posterior["nu"].mean() - 0.6) < SIGMAS * posterior["nu"].std() < 0.2
    assert abs(posterior["past"].mean() - 1000) < SIGMAS * posterior["past"].std()
    assert has_formulas_for(fit.model.spec.constant_model(), fit.model.spec.parameters)
    assert sb.SENBD(under_way(M0=4000), history="empty").find_map().params["nu"] < 0.15


@short_runs
def test_a_series_that_begins_from_nothing_keeps_its_nu():
    model = sb.SENBD(simulated(200, **TRUTH | {"M0": 4000.0}))
    fitted = model.sample(random_seed=1, progressbar=False)
    assert fitted.idata.posterior["past"].median() < 400
    assert fitted.idata.posterior["nu"].median() == pytest.approx(0.6, abs=0.05)
    assert power_scaling(fitted).loc["omega", "prior"] < SENSITIVE


def test_the_maximum_of_the_likelihood_is_no_lower_than_the_modes():
    mode = sb.SENBD([1000, *under_way(M0=4)]).find_map()
    assert mode.max_log_likelihood >= mode.log_likelihood


def test_under_a_prior_with_a_pole_the_mode_is_taken_in_the_logarithm():
    priors = TRUTH | {"past": Prior("Gamma", alpha=0.1, beta=1e-4)}
    counts = under_way(20)

    def cost(past):
        law = count_law(conditional_means(counts, 400, 0.6, 0.3, past=past), 2)
        return -law.logpmf(counts).sum() - stats.gamma.logpdf(past, 0.1, scale=1e4) - np.log(past)

    expected = optimize.minimize_scalar(cost, bounds=(100, 3000)).x
    assert sb.SENBD(counts, priors=priors).find_map().params["past"] == pytest.approx(expected)


def test_a_past_on_a_bound_says_so():
    fixed = {"M0": 50, "nu": 0.5, "decay": 0.5, "past": Prior("HalfNormal", sigma=50)}
    mode = sb.Hawkes([20, 60, 70, 80, 90, 95], priors=fixed).find_map()
    assert mode.at_bound == ("past",) and "began from nothing" in mode.notes[0]


def test_zeros_push_out_all_of_the_past():
    counts, options = [30, 0, 0, 0, 0, 2], {"kernel": [0.1, 0.7, 0.2], "priors": {"M0": 0}}
    with pytest.raises(sb.DataError, match="count at 5 is impossible"):
        sb.Hawkes(counts, **options)
    assert np.isfinite(sb.Hawkes(counts[:5], **options).log_likelihood(nu=1, past=25)).all()


def test_replicates_and_forecasts_start_from_the_past():
    values = {"M0": 5, "nu": 0.8, "gamma": 1.3, "past": 900}
    counts = [700, 650, 640, 600, 610]
    fitted = constant_fit(sb.Hawkes(counts, kernel="power"), **values)
    means = conditional_means([*counts, np.nan], 5, 0.8, gamma=1.3, past=900)
    np.testing.assert_allclose(fitted.components()["mean"][0, 0], means[:5], rtol=1e-6)
    replicated = fitted.with_predictive(1, free=True).idata.posterior_predictive["counts"]
    ahead = sb.forecast(fitted, 1, random_seed=1).paths
    for drawn, mean in ((replicated[..., 0], means[0]), (ahead, means[5])):
        assert abs(drawn.mean() - mean) < SIGMAS * np.sqrt(mean / 400)


def test_the_check_allows_for_the_past_even_without_excitation(fit):
    mode = sb.SENBD(fit.model.counts, history="ongoing", priors="uniform").find_map()
    table = sb.check(fit, 1, replicates=40, progressbar=False).table
    assert table.loc["nu", "observed"] == pytest.approx(mode.params["nu"], abs=1e-3)
    assert table.loc["nu", "lower"] < mode.params["nu"] < table.loc["nu", "upper"]
    independent = constant_fit(sb.NBD(fit.model.counts), M0=1000, omega=3)
    row = sb.check(independent, 1, replicates=40, progressbar=False).table.loc["nu"]
    assert row["observed"] == table.loc["nu", "observed"] and not row["passed"]


@short_runs
def test_the_first_term_alone_puts_no_doubt_on_the_criteria(fit):
    assert "unreliable" not in sb.compare({"plain": fit}).loc["plain", "warnings"]
    spiked = fit.model.counts.mask(lambda counts: counts.index == 30, 2000)[:60]
    doubtful = sb.SENBD(spiked).sample(random_seed=1, progressbar=False, target_accept=0.95)
    assert "WAIC is unreliable" in sb.compare({"spiked": doubtful}).loc["spiked", "warnings"]


def test_the_filter_of_a_still_path_gives_the_plain_terms():
    counts = pd.DataFrame({"a": under_way(12), "b": under_way(12, seed=2)})
    weights = pd.DataFrame([[0, 1], [0.5, 0]], counts.columns, counts.columns)
    values = TRUTH | {"spread": 0.1, "past": 0.8}
    moving = sb.Panel(counts, pooling="complete", neighbours=weights, nu_drift="walk")
    fitted = constant_fit(moving, 4, **values, nu_drift_sd=1e-7, nu_drift=np.zeros(12))
    expected = sb.Panel(counts, pooling="complete", neighbours=weights).log_likelihood(**values)
    np.testing.assert_allclose(next(term_blocks(fitted.draws))[0], expected, rtol=1e-5)


@short_runs
def test_refits_scores_and_the_report_keep_the_past(tmp_path):
    counts = under_way(60, M0=4000)
    fits = {
        h: sb.SENBD(counts, history=h).sample(random_seed=1, **QUICK) for h in ("auto", "empty")
    }
    table = sb.compare(fits, lfo=True, min_observations=58, progressbar=False)
    assert table["elpd_lfo"].notna().all()
    scores = sb.backtest(fits["auto"], 59, random_seed=1, **QUICK).scores
    refit = sb.SENBD(counts[:59]).sample(random_seed=1, progressbar=False)
    ahead = sb.forecast(refit, 1, random_seed=1).paths
    assert abs(scores["mean"].item() - ahead.mean()) < 0.15 * ahead.std()
    page = sb.report(fits["auto"], tmp_path / "page.html").read_text(encoding="utf-8")
    assert "history: ongoing" in page and "level before the first count" in page


@short_runs
@pytest.mark.parametrize("options", [{}, {"presample": 2}, {"priors": "uniform"}], ids=str)
def test_a_saved_fit_keeps_its_history(options, tmp_path):
    fitted = sb.SENBD(under_way(40, M0=4000), **options).sample(random_seed=1, **QUICK)
    fitted.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fitted.model)
    assert loaded.model.find_map().notes == fitted.model.find_map().notes
    assert loaded.components().identical(fitted.components())


@short_runs
def test_each_of_many_series_has_its_own_history():
    table = pd.DataFrame({"large": under_way(40), "small": [1, *EIGHT[1:]] + EIGHT * 4})
    options = {"random_seed": 1, "workers": 1, "excitation": False, **QUICK}
    rows = sb.fit_many(table, **options)
    assert 500 < rows.loc["large", "past"] < 1500 and rows.loc["small", "past"] == 0
    empty = sb.fit_many(table, history="empty", **options)
    assert "past" not in empty and empty.loc["small", "nu"] == rows.loc["small", "nu"]
