"""Forecasts from rolling origins, and their scores."""

import numpy as np
import pandas as pd
import pytest
from oracles import LEVEL, SIGMAS, count_law, simulated
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.evaluation import backtests

MONTHS = pd.period_range("2020-01", periods=33, freq="M")
COUNTS = pd.Series(simulated(30, M0=5, nu=0.6, decay=0.4, omega=2), MONTHS[:30])


def test_scores_match_their_definitions():
    means, omegas, support = np.array([3.0, 8.0]), np.array([1.0, 2.0]), np.arange(300)
    pmf = count_law(means, omegas).pmf(support[:, None]).mean(axis=1)
    params = ProcessParams(0, 0, 0, omegas[:, None, None])
    mixture = (
        BatchedProcess.of(FAMILIES["moving_shape"], KERNELS["exponential"], params, 1),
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
