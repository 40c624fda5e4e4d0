"""WAIC and LOO against R, ArviZ and SciPy; with paths, against a particle filter."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from oracles import count_law, fit_with_draws, simulated
from scipy import special
from scipy.special import logsumexp

import senbd_bayes as sb
from senbd_bayes.core import threads
from senbd_bayes.evaluation.criteria import later_terms, smoothed_loo, term_moments, waic_and_loo

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")
WEIGHTS = [0.7, 0.3]
COUNTS = np.array([6, 9, 4, 12, 15, 11, 22, 17, 25, 14, 9, 13, 6, 8], dtype=float)
VALUES = {"M0": 6.0, "nu": 0.5, "omega": 1.0, "reversion": 0.8, "nu_reversion": 0.8}
VALUES |= {"drift_sd": 0.1, "nu_drift_sd": 0.15}


def test_waic_matches_r(sp_counts):
    s = np.arange(1, 401)
    fit = fit_with_draws(
        sb.SENBD(sp_counts),
        M0=20 + 5 * np.sin(s),
        nu=0.7 + 0.1 * np.cos(2 * s),
        decay=0.1 + 0.08 * np.sin(3 * s),
        omega=20 + 4 * np.cos(5 * s),
    )
    result = sb.waic(fit)
    # From R's loo::waic 2.5.1, on dnbinom at the same draws.
    expected = (-194.8894155334, 7.516381145603, 2.1905528073)
    assert (result.elpd, result.se, result.p) == pytest.approx(expected, rel=1e-10)


@pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")  # Any draws will do.
def test_loo_of_a_series_too_long_to_hold_matches_arviz(monkeypatch):
    model = sb.SENBD(simulated(2100, M0=5, nu=0.5, omega=2))
    fit = model.sample(random_seed=1, chains=2, progressbar=False)
    monkeypatch.setattr("senbd_bayes.evaluation.criteria.can_hold_terms", lambda *_: False)
    ours, theirs = waic_and_loo(fit.draws).loo, az.loo(fit.idata, pointwise=True)
    assert ours.pareto_k.isnull().mean() > 0.9
    assert ours.elpd == pytest.approx(theirs.elpd, abs=0.01)


@pytest.mark.parametrize(("draws", "efficiency"), [(100, 1.0), (4000, 0.4)])
def test_smoothing_matches_arviz_from_light_tails_to_heavy(draws, efficiency):
    spreads = np.geomspace(0.01, 30, 40)[:, None]
    terms = -spreads * np.random.default_rng(1).normal(1, size=(40, draws)) ** 2
    log_weights, expected_k = array_stats.psislw(terms, r_eff=efficiency)
    elpd, k = smoothed_loo(terms, efficiency)
    np.testing.assert_allclose(elpd, special.logsumexp(log_weights + terms, axis=1), rtol=1e-9)
    np.testing.assert_allclose(k, expected_k, rtol=1e-7)


def test_the_moments_are_scipys_with_the_same_digits_on_any_cores(monkeypatch):
    terms = -700 + np.geomspace(1e-6, 300, 601) * np.random.default_rng(1).normal(size=(50, 601))
    found = term_moments(terms)
    np.testing.assert_allclose(found.lpd, logsumexp(terms, 0, 1 / 50), rtol=0, atol=1e-11)
    np.testing.assert_allclose(found.variance, terms.var(axis=0, ddof=1), rtol=1e-9)
    np.testing.assert_array_equal(found.spread, np.ptp(terms, axis=0))
    plain = np.where(found.spread < 200, -logsumexp(-terms, 0, 1 / 50), np.nan)
    np.testing.assert_allclose(found.plain_elpd, plain, rtol=0, atol=1e-11)
    monkeypatch.setattr(threads, "_WORTH_THREADS", 0)
    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    np.testing.assert_array_equal(term_moments(terms), found)


def test_an_impossible_draw_has_no_likelihood_and_an_unknown_one_is_not_hidden():
    found = term_moments(np.array([[0.0, 0.0], [-np.inf, np.nan]]))
    assert found.lpd[0] == pytest.approx(np.log(0.5)) and found.spread[0] == np.inf
    assert np.isnan(np.array(found)[:, 1]).all()


def sampled_with(model, seed=1):
    """Equal draws of the parameters, and paths that start alike but are then noise."""
    spec, rng = model.spec, np.random.default_rng(seed)
    sampled = {p.name: np.full(8, VALUES[p.name]) for p in spec.free}
    noise = rng.normal(size=(8, len(model.counts) - 2))
    return sampled | dict.fromkeys(spec.paths, np.hstack([np.tile([0.1, 0.15], (8, 1)), noise]))


def particle_terms(counts, kinds, start=2, known=None, size=50_000):
    """Counts are on (period, series); `known` has each path's last level and slope."""
    rng, state, terms = np.random.default_rng(1), {}, []
    for name, kind in kinds.items():
        first = {"walk": [[0.1], [0]], "smooth": [[0.05], [0.05]], "reverting": 0}[kind]
        spread = [[VALUES[f"{name}_sd"] / 0.6 * (kind == "reverting")], [0]]
        state[name] = rng.normal(first, spread, (2, size))
        if known:
            state[name][:] = np.reshape(known[name], (2, 1))
    for t in range(start if known else 0, len(counts)):
        for name, (level, slope) in state.items():
            shock = rng.normal(0, VALUES[f"{name}_sd"], size)
            level[:] = (0.8 if kinds[name] == "reverting" else 1) * level + slope + shock
            slope += shock * (kinds[name] == "smooth")
        if t >= start:
            b, r = (
                np.exp(state[k][0][:, None]) if k in state else 1 for k in ("drift", "nu_drift")
            )
            means = 6 * b + 0.5 * r * (0.7 * counts[t - 1] + 0.3 * counts[t - 2])
            chances = count_law(means, 1.0).pmf(counts[t]).prod(axis=1)
            terms.append(np.log(chances.mean()))
            kept = rng.choice(size, size, p=chances / chances.sum())
            state = {name: both[:, kept] for name, both in state.items()}
    return terms


def scores(model, seed=1):
    return sb.waic(fit_with_draws(model, **sampled_with(model, seed))).elpd_i.to_numpy()


@pytest.mark.parametrize(
    "kinds",
    [
        {"drift": "walk"},
        {"drift": "smooth"},
        {"nu_drift": "reverting"},
        {"drift": "reverting", "nu_drift": "walk"},
    ],
    ids=str,
)
def test_waic_integrates_the_paths_out(kinds):
    model = sb.SENBD(COUNTS, kernel=WEIGHTS, presample=2, **kinds)
    # A Gaussian stands in for the state, which is a little skewed.
    errors = scores(model) - particle_terms(COUNTS[:, None], kinds)
    assert abs(errors.sum()) < 0.5
    assert abs(errors[-3:]).max() < 0.1


def test_a_panels_series_inform_their_shared_path_together():
    counts, kinds = np.column_stack([COUNTS, COUNTS[::-1]]), {"nu_drift": "reverting"}
    frame = pd.DataFrame(counts, columns=["a", "b"])
    model = sb.Panel(frame, pooling="complete", kernel=WEIGHTS, presample=2, **kinds)
    np.testing.assert_allclose(scores(model), particle_terms(counts, kinds), atol=0.05)


def test_held_out_terms_go_on_from_the_end_of_the_window():
    whole = sb.SENBD(COUNTS, kernel=WEIGHTS, presample=2, drift="smooth")
    sampled = sampled_with(whole) | {"drift": np.tile(np.linspace(-0.35, 0.35, 8), (8, 1))}
    terms = later_terms(whole.spec.window(8), sampled, whole.spec, None)
    expected = particle_terms(COUNTS[:, None], {"drift": "smooth"}, 8, {"drift": (0.35, 0.1)})
    np.testing.assert_allclose(terms[0], expected, atol=0.05)


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
def test_no_term_has_seen_a_later_count_or_the_smoothed_path():
    counts = np.where(np.arange(14) == 5, np.nan, COUNTS)
    changed = np.where(np.arange(14) < 10, counts, 500)
    first, second = (
        scores(sb.SENBD(x, kernel=WEIGHTS, drift="walk", nu_drift=True), seed)
        for seed, x in enumerate([counts, changed])
    )
    np.testing.assert_array_equal(first[:9], second[:9])
    assert (second[9:] < first[9:]).all()


def test_the_comparison_says_which_fits_were_filtered():
    rng, fits = np.random.default_rng(1), {}
    for name, drift in {"walk": "walk", "flat": False}.items():
        model = sb.NBD(COUNTS, drift=drift)
        sampled = {k: v.repeat(25, axis=0) for k, v in sampled_with(model).items()}
        sampled = {k: v * rng.uniform(0.9, 1.1, v.shape) for k, v in sampled.items()}
        fits[name] = fit_with_draws(model, **sampled)
    table = sb.compare(fits)
    assert table.attrs["filtered"] == ["walk"]
    assert "paths filtered" in repr(table)
    assert "earlier counts alone" in table.loc["walk", "warnings"]
    assert table.loc["walk", "elpd_loo"] == pytest.approx(sb.waic(fits["walk"]).elpd, abs=0.05)
