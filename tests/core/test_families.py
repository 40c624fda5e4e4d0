"""Each family's draws against its terms, and a new family through all that follows a fit."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import LEVEL, SIGMAS
from partial_views import BAND, HALF_REPORTED, SHARE, HalfReported, InBands
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.core.arguments import FRACTION, NOT_NEGATIVE
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import EXPONENTIAL
from senbd_bayes.core.simulation import draw_given_means
from senbd_bayes.models import panel

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
TRUTH = {"M0": 8.0, "nu": 0.6, "decay": 0.3}


def by_hand(seen, term_and_fed):
    """Run the recursion a period at a time, with a missing count as its mean."""
    terms, remembered = [], 0.0
    for count in seen:
        fed = mean = TRUTH["M0"] + TRUTH["nu"] * (1 - TRUTH["decay"]) * remembered
        if not np.isnan(count):
            term, fed = term_and_fed(count, mean)
            terms.append(term)
        remembered = TRUTH["decay"] * remembered + fed
    return terms


def whole_counts(periods, clumping, rng):
    counts, remembered = np.empty(periods), 0.0
    for t in range(periods):
        mean = TRUTH["M0"] + TRUTH["nu"] * (1 - TRUTH["decay"]) * remembered
        counts[t] = rng.poisson(mean * rng.gamma(1 / clumping, clumping))
        remembered = TRUTH["decay"] * remembered + counts[t]
    return counts


@pytest.mark.parametrize("name", FAMILIES)
def test_a_familys_draws_follow_its_terms(name):
    family, draws, support = FAMILIES[name], 20_000, np.arange(200.0)[None]
    pool = 40.0 if family.max_mean == 1 else 1.0
    params = ProcessParams(baseline=0.0, nu=0.0, shape=0.0, dispersion=0.1, pool=pool)
    process = BatchedProcess.of(family, EXPONENTIAL, params, 1)
    counts = draw_given_means(process, np.full((1, 1, draws), 12.0), np.random.default_rng(1))
    seen, times = np.unique(counts, return_counts=True)
    terms = process.log_likelihood(np.full((1, 1, 200), 12.0), support, support >= 0)[0, 0]
    expected = draws * np.exp(terms[seen.astype(int)])
    common = expected > 20
    assert times[common].sum() > 0.98 * draws
    statistic = ((times - expected) ** 2 / expected)[common].sum()
    assert stats.chi2.sf(statistic, common.sum()) > LEVEL
    assert counts.var() == pytest.approx(
        process.variances(np.full((1, 1, 1), 12.0)).item(), rel=0.1
    )


def test_a_reported_share_is_a_sum_over_the_whole_counts():
    seen, whole = np.array([3, 9, np.nan, 0, 14, 6, 8]), np.arange(600)

    def term_and_fed(count, mean):
        joint = stats.nbinom.pmf(whole, 5, 5 / (5 + mean)) * stats.binom.pmf(count, whole, SHARE)
        return np.log(joint.sum()), joint @ whole / joint.sum()

    found = HalfReported(seen).log_likelihood(**TRUTH, clumping=0.2)
    np.testing.assert_allclose(found, by_hand(seen, term_and_fed), rtol=1e-9)


def test_a_range_is_a_sum_over_its_counts():
    seen = np.array([5, 10, np.nan, 0, 25, 15, 20])

    def term_and_fed(count, mean):
        within = count + np.arange(BAND)
        chances = stats.poisson.pmf(within, mean)
        return np.log(chances.sum()), chances @ within / chances.sum()

    found = InBands(seen).log_likelihood(**TRUTH)
    np.testing.assert_allclose(found, by_hand(seen, term_and_fed), rtol=1e-9)


# Any run can miss a threshold of the diagnostics by chance; other tests judge the sampling.
@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
def test_a_new_family_is_fitted_compared_forecast_and_saved(tmp_path):
    rng = np.random.default_rng(1)
    seen = rng.binomial(whole_counts(1500, 0.1, rng).astype(int), SHARE)
    model = HalfReported(seen, history="empty")
    assert "clumping ~ HalfNormal(sigma=0.5)" in repr(model)
    fit = model.sample(400, tune=300, chains=2, random_seed=1, progressbar=False)
    table = fit.summary()
    for name, truth in (TRUTH | {"clumping": 0.1}).items():
        assert abs(table.loc[name, "mean"] - truth) < SIGMAS * table.loc[name, "sd"], name
    poisson = sb.Hawkes(seen, history="empty").sample(400, random_seed=1, progressbar=False)
    assert sb.compare({"half": fit, "poisson": poisson}).index[0] == "half"
    ahead = sb.forecast(fit, 40, random_seed=1).paths
    assert ahead[..., -10:].mean() == pytest.approx(seen.mean(), rel=0.1)
    fit.save(tmp_path / "fit.nc")
    assert sb.forecast(sb.load(tmp_path / "fit.nc"), 40, random_seed=1).paths.equals(ahead)
    assert pickle.loads(pickle.dumps(model)).spec.family is HALF_REPORTED


@pytest.mark.parametrize(("domain", "dims"), [(NOT_NEGATIVE, ("series",)), (FRACTION, None)])
def test_a_panel_pools_a_new_dispersion_only_if_it_has_no_upper_bound(domain, dims, monkeypatch):
    dispersion = HALF_REPORTED.dispersion._replace(domain=domain)
    family = replace(HALF_REPORTED, name=f"in {domain}", dispersion=dispersion)
    try:
        monkeypatch.setitem(panel._MODELS, family, HalfReported)
        counts = pd.DataFrame(np.random.default_rng(1).poisson(5, (20, 3)))
        model = sb.Panel(counts, HalfReported).pymc_model
        assert model.named_vars_to_dims.get("clumping") == dims
        assert model.named_vars_to_dims["nu"] == ("series",)
    finally:
        del FAMILIES[family.name]
