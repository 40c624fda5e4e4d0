import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import LEVEL, SIGMAS, conditional_means, count_law, fit_with_draws, simulated
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.evaluation import backtests
from senbd_bayes.evaluation.forecasts import Forecast

MONTHS = pd.period_range("2020-01", periods=33, freq="M")
COUNTS = pd.Series(simulated(30, M0=5, nu=0.6, decay=0.4, omega=2), MONTHS[:30])


def test_the_mean_has_its_closed_form(sp_counts, sp_fits):
    fit = sp_fits["senbd"]
    M0, nu, decay = (fit.idata.posterior[name].values.ravel() for name in ("M0", "nu", "decay"))
    first = M0 + nu * (1 - decay) * np.polyval(sp_counts.to_numpy(float), decay)
    steady, rate = M0 / (1 - nu), decay + nu * (1 - decay)
    result = sb.forecast(fit, 5, random_seed=1)
    for ahead in range(5):
        errors = result.paths[..., ahead].values.ravel() - steady - rate**ahead * (first - steady)
        assert abs(errors.mean()) < SIGMAS * stats.sem(errors)
    assert result.summary().index.tolist() == list(range(2021, 2026))
    assert result.share_unsteady == np.mean(nu >= 1) > 0
    assert result.paths.identical(sb.forecast(fit, 5, random_seed=1).paths)


@pytest.mark.parametrize("shape", [{"decay": 0.4}, {"gamma": 1.7}], ids=str)
@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (sb.SENBD, {"omega": 2.0}),
        (sb.Hawkes, {}),
        (sb.NBD, {"omega": 2.0}),
        (sb.NBINGARCH, {"inverse_size": 0.3}),
    ],
)
def test_each_step_has_its_exact_distribution(model, noise, shape):
    rng = np.random.default_rng(1)
    exposure, rate = (
        pd.Series(np.linspace(1, 4, 33), MONTHS),
        pd.Series(rng.normal(2, 1, 33), MONTHS),
    )
    kernel = "power" if "gamma" in shape else "exponential"
    built = model(
        COUNTS, kernel=kernel, exposure=exposure, covariates=rate, season=12, history="empty"
    )
    nu, coef, angle = (
        0 if model is sb.NBD else 0.6,
        np.array([0.3, 0.5, -0.2]),
        np.arange(33) * np.pi / 6,
    )
    terms = np.column_stack([rate - rate.iloc[:30].mean(), np.sin(angle), np.cos(angle)])
    baseline = 5 * exposure.to_numpy() / exposure.iloc[:30].mean() * np.exp(terms @ coef)
    values = {"M0": 5.0, "coef": coef, **noise} | ({"nu": nu, **shape} if nu else {})
    fit = fit_with_draws(built, **{k: np.repeat([v], 4000, axis=0) for k, v in values.items()})
    paths = sb.forecast(fit, 3, exposure, rate, random_seed=1).paths
    assert paths.get_index("time").equals(MONTHS[30:])

    counts, means = (
        paths.values.reshape(-1, 3),
        conditional_means([*COUNTS, *[np.nan] * 3], baseline, nu, **shape)[30:],
    )
    law = count_law(means[0], **noise)
    pit = law.cdf(counts[:, 0]) - rng.random(4000) * law.pmf(counts[:, 0])
    assert stats.kstest(pit, "uniform").pvalue > LEVEL
    assert (abs(counts.mean(axis=0) - means) < SIGMAS * stats.sem(counts)).all()


def test_summaries_of_known_paths():
    paths = xr.DataArray(
        np.arange(1, 101).reshape(1, 100, 1), {"time": [7]}, ("chain", "draw", "time")
    )
    result = Forecast(paths, COUNTS, 0.0, 0)
    assert result.summary(0.5).loc[7].tolist() == [50.5, 50, 25, 75]
    assert result.prob_exceed(90).tolist() == [0.1]
    assert result.risk(0.95).iloc[0].tolist() == pytest.approx([95, 98])


def test_future_exposure_is_required_and_checked(sp_fits):
    fit = sb.NBD(COUNTS, exposure=np.arange(1, 31)).sample(random_seed=1)
    with pytest.raises(sb.DataError, match="needs exposure for 2022-07 to 2022-08"):
        sb.forecast(fit, 2)
    with pytest.raises(sb.DataError, match="lacks the period 2022-07"):
        sb.forecast(fit, 2, exposure=pd.Series([1, 2]))
    with pytest.raises(sb.DataError, match="fitted without covariates"):
        sb.forecast(sp_fits["nbd"], 2, covariates=[1, 2])


def test_exploding_paths_stay_in_and_say_so(sp_fits):
    with pytest.warns(sb.ReliabilityWarning, match="paths exploded"):
        result = sb.forecast(sp_fits["senbd"], 1000, random_seed=1)
    assert result.exploded > 0 and result.paths.max() == 1e15 and result.total().min() > 0


def test_scores_match_their_definitions():
    means, omegas, support = np.array([3.0, 8.0]), np.array([1.0, 2.0]), np.arange(300)
    pmf = count_law(means, omegas).pmf(support[:, None]).mean(axis=1)
    drivers = ProcessParams(0, 0, 0, omegas[:, None, None])
    mixture = (
        BatchedProcess.of(FAMILIES["moving_shape"], KERNELS["exponential"], drivers, 1),
        means[:, None, None],
    )
    assert backtests.log_scores(*mixture, np.array([[5.0]])) == pytest.approx(-np.log(pmf[5]))
    variance = pmf @ (support - 5.5) ** 2
    expected = (9 - 5.5) ** 2 / variance + np.log(variance)
    assert backtests.dawid_sebastiani(*mixture, np.array([[9.0]])) == pytest.approx(expected)
    counts = np.random.default_rng(1).poisson(6, 500)
    cdf = (counts <= support[:, None]).mean(axis=1)
    for observed in (0, 6, 40):
        expected = ((cdf - (observed <= support)) ** 2).sum()
        assert backtests.ranked_probability_score(observed, counts) == pytest.approx(expected)
    density = backtests.pit_histogram(np.array([0, 0.25, 1, 0]), np.array([0.5, 0.5, 1, 0]), bins=4)
    np.testing.assert_allclose(density, [1.5, 1.5, 0, 1])


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
@pytest.mark.parametrize("priors", [None, "uniform"])
def test_later_counts_cannot_change_an_earlier_forecast(priors):
    def run(counts, exposure):
        model = sb.SENBD(
            counts, priors=priors, exposure=exposure, covariates=exposure**2, kernel="power"
        )
        return sb.backtest(model, 24, 2, step=2, random_seed=1, draws=200, progressbar=False).scores

    exposure, later = np.linspace(1, 2, 30), np.arange(30)
    before = run(COUNTS, exposure)
    after = run(COUNTS.where(later < 26, 5000), np.where(later < 28, exposure, 9))
    forecasts = ["mean", "lower", "upper"]
    assert before[forecasts].iloc[:4].equals(after[forecasts].iloc[:4])
    assert before.iloc[:2].equals(after.iloc[:2])
    assert (before["mean"].iloc[4:] != after["mean"].iloc[4:]).all()


def test_a_backtest_of_the_true_model_is_calibrated_and_beats_a_wrong_one():
    counts = simulated(260, M0=5, nu=0.7, decay=0.3, omega=3)
    right, wrong = (
        sb.backtest(
            model(counts), 100, 2, step=2, random_seed=1, draws=300, chains=2, progressbar=False
        )
        for model in (sb.SENBD, sb.NBD)
    )
    first = right.scores.xs(1, level="horizon")
    assert first["observed"].tolist() == counts[100::2].tolist()
    assert stats.kstest(first["pit"], "uniform").pvalue > LEVEL
    assert right.summary()["forecasts"].tolist() == [80, 80]
    assert abs(right.summary().loc[1, "coverage"] - 0.9) < SIGMAS * np.sqrt(0.09 / 80)
    names = ["log_score", "rps", "dss"]
    assert (right.summary().loc[1, names] < wrong.summary().loc[1, names]).all()
