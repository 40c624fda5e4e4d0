"""Exposure, as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.data.exposure import checked_exposure

QUICK = {"draws": 400, "tune": 300, "random_seed": 1, "progressbar": False}
X = np.random.default_rng(0).poisson(10, 60)
pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")


@pytest.mark.parametrize("model", [sb.Hawkes, sb.SENBD, sb.NBD])
def test_a_period_with_nobody_at_risk_is_not_scored(model):
    exposure = np.where(np.isin(np.arange(60), [0, 20, 21]), 0, 1.0)
    counts = np.where(exposure, X, 0)
    fit = model(counts, exposure=exposure).sample(**QUICK)
    assert sb.waic(fit).elpd_i["time"].values.tolist() == np.flatnonzero(exposure).tolist()
    assert np.isfinite([sb.waic(fit).elpd, fit.model.find_map().aic]).all()
    if model is sb.Hawkes:
        terms = fit.model.log_likelihood(M0=10 * exposure.mean(), nu=0, decay=0)
        np.testing.assert_allclose(terms, stats.poisson.logpmf(X[exposure > 0], 10))


def test_a_population_by_name_of_series():
    counts = pd.DataFrame({"a": X, "b": X[::-1]})
    expected = sb.MultiHawkes(counts).find_map().aic
    people = pd.Series({"b": 5.0, "elsewhere": np.nan, "a": 2.0})
    for exposure in (people, people.to_dict()):
        assert sb.MultiHawkes(counts, exposure=exposure).find_map().aic == pytest.approx(expected)
    with pytest.raises(sb.DataError, match="no value for 'a'"):
        sb.MultiHawkes(counts, exposure=people.drop("a"))


@pytest.mark.parametrize("series", [["a", "b"], [0, 1]])
def test_exposure_goes_to_the_series_that_it_names(series):
    index, people = pd.RangeIndex(3), pd.Series([5, 2], index=series[::-1])
    found = checked_exposure(people, index, pd.Index(series), strict=True)
    np.testing.assert_array_equal(found, [[2, 2, 2], [5, 5, 5]])
    with pytest.raises(sb.DataError, match="names 'c', but"):
        checked_exposure({**people, "c": 1}, index, pd.Index(series), strict=True)
