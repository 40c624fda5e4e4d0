"""Forecasts of one fit, against their exact distributions."""

import numpy as np
import pandas as pd
import pytest
from oracles import LEVEL, SIGMAS, conditional_means, count_law, fit_with_draws, simulated
from scipy import stats

import senbd_bayes as sb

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
