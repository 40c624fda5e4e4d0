"""Covariates, categories and seasons, as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import senbd_bayes as sb

QUICK = {"draws": 400, "tune": 300, "random_seed": 1, "progressbar": False}
Q = np.arange(120) % 4
WORDS = np.array(["autumn", "spring", "summer", "winter"])[Q]
Y = np.random.default_rng(0).poisson(np.array([5, 5, 30, 5])[Q])
X = np.random.default_rng(0).poisson(10, 60)
U = pd.Series(np.random.default_rng(1).normal(size=60), name="temp")

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")


def coefficients(estimate):
    return [name[5:-1] for name in estimate.params.index if name.startswith("coef")]


def paths(fit, horizon, **future):
    return sb.forecast(fit, horizon, random_seed=1, **future).paths.to_numpy()


@pytest.mark.parametrize(
    ("covariates", "names"),
    [
        ({"q": pd.get_dummies(Q, drop_first=True)}, ["q_1", "q_2", "q_3"]),
        (pd.Series(Q, dtype="category"), ["x1_1", "x1_2", "x1_3"]),
        ({"q": pd.Categorical(Q, categories=[9, 3, 2, 1, 0])}, ["q_2", "q_1", "q_0"]),
        (pd.DataFrame({"q": WORDS}), ["q_spring", "q_summer", "q_winter"]),
    ],
)
def test_a_category_has_a_coefficient_for_each_level_but_the_first(covariates, names):
    estimate = sb.Hawkes(Y, covariates=covariates).find_map()
    assert coefficients(estimate) == names
    by_hand = sb.Hawkes(Y, covariates={f"is {k}": 1.0 * (k == Q) for k in (1, 2, 3)}).find_map()
    assert estimate.aic == pytest.approx(by_hand.aic, abs=1e-3)
    level_means = np.array([Y[k == Q].mean() for k in range(4)])
    assert estimate.max_log_likelihood > stats.poisson.logpmf(Y, level_means[Q]).sum() - 1e-3
    assert not any("collinear" in note for note in estimate.notes)


def test_a_forecast_takes_the_fitted_levels_even_after_saving(tmp_path):
    model = sb.Hawkes(Y, covariates={"q": WORDS}, priors={"nu": 0, "decay": 0})
    model.sample(**QUICK).save(tmp_path / "fit.nc")
    fit, ahead = sb.load(tmp_path / "fit.nc"), ["summer", "autumn"]
    expected = paths(fit, 2, covariates={"q": ahead})
    np.testing.assert_allclose(expected.mean(axis=(0, 1)), [30, 5], rtol=0.2)
    dummies = {"q_winter": 0, "q_summer": [1, 0], "q_spring": 0}
    for same in (ahead, {"q": pd.Categorical(ahead, categories=ahead)}, dummies):
        np.testing.assert_array_equal(paths(fit, 2, covariates=same), expected)
    with pytest.raises(sb.DataError, match=r"is monsoon at period 121.*'autumn', 'spring'"):
        sb.forecast(fit, 2, covariates=["summer", "monsoon"])


def test_a_forecast_reads_its_covariates_by_name():
    fit = sb.Hawkes(X, covariates=U).sample(**QUICK)
    ahead = pd.Series([1.0, -2.0], index=[60, 61])
    expected = paths(fit, 2, covariates=ahead)
    further = pd.DataFrame({"remark": None, "temp": ahead})
    np.testing.assert_array_equal(paths(fit, 2, covariates=further), expected)
    with pytest.raises(sb.DataError, match="no column 'temp'"):
        sb.forecast(fit, 2, covariates=ahead.rename("rain"))
    with pytest.raises(sb.DataError, match="is nan at period 61"):
        sb.forecast(fit, 2, covariates=np.ma.masked_less(ahead.to_numpy(), 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": np.ma.masked_array(U, np.arange(60) == 7)}, "is nan at period 7"),
        ({"exposure": np.ma.masked_array(X + 1, np.arange(60) == 7)}, "is nan at period 7"),
        ({"covariates": U.shift()}, "is nan at period 0"),
        ({"covariates": ["1,5", "2,5"] * 30}, "is 1,5 at period 0.*category"),
        ({"covariates": [*U[:59], "unknown"]}, "is unknown at period 59"),
        ({"covariates": [f"id{k}" for k in range(60)]}, "60 levels in 60 periods"),
        ({"covariates": pd.concat([U, -U], axis=1)}, "named 'temp'"),
        ({"covariates": U * np.nan}, "is nan at period 0"),
        ({"exposure": np.arange(60)}, "is 0 at period 0.*where the count is zero"),
        ({"season": [7, 7.0]}, "same length twice"),
        ({"season": [4, 12], "harmonics": 3}, "at most 2 harmonics.*list"),
        ({"season": [4, 12], "harmonics": [1, 2, 3]}, "one for each"),
        ({"season": "year"}, "number of periods"),
    ],
)
def test_what_cannot_be_used_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sb.Hawkes(X, **options)


def test_a_period_that_is_not_scored_needs_no_covariate_or_exposure():
    exposure = pd.Series(np.linspace(1, 2, 60)).shift()
    start = {"presample": 1, "history": "empty"}
    lagged = sb.Hawkes(X, covariates=U.shift(), exposure=exposure, **start).find_map()
    filled = sb.Hawkes(X, covariates=U.shift().fillna(3), exposure=exposure.fillna(9), **start)
    assert lagged.aic == pytest.approx(filled.find_map().aic, abs=1e-4)


def test_what_stands_in_beside_a_missing_count_is_stated():
    gap = np.arange(60) == 20
    counts, exposure = np.where(gap, np.nan, X), np.linspace(1, 2, 60)
    with pytest.warns(sb.DataWarning) as caught:
        model = sb.Hawkes(counts, exposure=np.where(gap, np.nan, exposure), covariates=U.mask(gap))
        exposure[20] = exposure[19]
        filled = sb.Hawkes(counts, exposure=exposure, covariates=U.mask(gap, U[~gap].mean()))
    assert "first at 20. The expected count there uses the last known" in str(caught[0].message)
    assert "'temp' is missing where the count is" in str(model.find_map())
    values = {"M0": 5, "nu": 0.5, "decay": 0.3, "coef": 0.2}
    pd.testing.assert_series_equal(model.log_likelihood(**values), filled.log_likelihood(**values))


def test_several_seasons():
    t = np.arange(730)
    effect = 0.5 * np.sin(2 * np.pi * t / 7) - 0.3 * np.cos(2 * np.pi * t / 365.25)
    counts = np.random.default_rng(0).poisson(200 * np.exp(effect))
    model = sb.Hawkes(counts, season=[7, 365.25], harmonics=[2, 1], priors={"nu": 0, "decay": 0})
    found = model.find_map().params.filter(like="coef")
    expected = {"sin1_7": 0.5, "cos1_7": 0, "sin2_7": 0, "cos2_7": 0}
    expected |= {"sin1_365.25": 0, "cos1_365.25": -0.3}
    assert dict(found) == pytest.approx({f"coef[{k}]": v for k, v in expected.items()}, abs=0.02)
    ahead = 200 * np.exp(0.5 * np.sin(2 * np.pi * np.arange(730, 737) / 7) - 0.3)
    np.testing.assert_allclose(paths(model.sample(**QUICK), 7).mean((0, 1)), ahead, rtol=0.04)


def test_a_wave_that_two_seasons_share_is_fitted_once():
    estimate = sb.Hawkes(X, season=[12, 6], harmonics=2).find_map()
    assert coefficients(estimate) == [
        w + k for k in ("1_12", "2_12", "2_6") for w in ("sin", "cos")
    ]


@pytest.mark.parametrize(
    ("index", "wrong", "right"),
    [
        (pd.date_range("2000", periods=1040, freq="W"), 52, 52.18),
        (pd.period_range("2000", periods=1040, freq="W"), [13, 52], 52.18),
        (pd.date_range("2000", periods=3650), 364, 365.24),
        (pd.bdate_range("2000", periods=2600), 260, 261),
    ],
)
def test_a_year_that_slips_against_the_calendar_is_pointed_out(index, wrong, right):
    counts = pd.Series(np.resize(X, len(index)), index)
    with pytest.warns(sb.DataWarning, match=f"Use season={str(right)[:5]}"):
        sb.Hawkes(counts, season=wrong)
    # Warnings are errors here: the remedy, a short series and undated counts give none.
    sb.Hawkes(counts, season=right)
    sb.Hawkes(counts.iloc[:150], season=wrong)
    sb.Hawkes(counts.to_numpy(), season=wrong)


@pytest.mark.parametrize(
    ("covariates", "note"),
    [
        (
            pd.get_dummies(Q[:60], prefix="q").assign(u=U),
            "'q_0', 'q_1', 'q_2', 'q_3' are collinear",
        ),
        ({"C": U, "t": np.arange(60), "F": 32 + 1.8 * U}, "terms 'C', 'F' are collinear"),
        ({"u": U, "shut": Q[:60] == 0}, "covariates, 'shut' marks only"),
        ({"open": Q[:60] != 0}, "'open' marks only"),
        ({"q": WORDS[:60]}, "'q_autumn' marks only"),
    ],
)
def test_coefficients_that_the_data_cannot_settle_are_named(covariates, note):
    counts = np.where(Q[:60] == 0, 0, X)
    assert note in " ".join(sb.Hawkes(counts, covariates=covariates).find_map().notes)


@pytest.mark.parametrize("priors", [None, {"M0": 10}])
def test_scores_do_not_depend_on_the_unit_of_a_covariate_that_has_yet_to_change(priors):
    step = np.where(np.arange(34) < 30, 1.0, 2.0) if priors else 1.0 * (np.arange(34) >= 30)
    scores = []
    for unit in (1, 100):
        fit = sb.Hawkes(X[:34], covariates=step * unit, priors=priors).sample(**QUICK)
        rps = sb.backtest(fit, 30, step=2, **QUICK).scores["rps"]
        scores.append([sb.lfo(fit, 30, progressbar=False).elpd, *rps])
    np.testing.assert_allclose(*scores, rtol=0.15)


def test_a_fixed_coefficient_acts_as_soon_as_its_covariate_changes():
    priors = {"coef": np.log(3), "nu": 0, "decay": 0}
    model = sb.Hawkes(X[:31], covariates=np.arange(31) >= 30, priors=priors)
    mean = sb.backtest(model, 30, **QUICK).scores["mean"].item()
    assert mean == pytest.approx(3 * X[:30].mean(), rel=0.05)
