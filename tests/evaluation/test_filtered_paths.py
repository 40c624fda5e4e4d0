"""Scores of fits with paths, against a particle filter written from the formulas."""

import numpy as np
import pandas as pd
import pytest
from oracles import count_law, fit_with_draws

import senbd_bayes as sb
from senbd_bayes.evaluation.criteria import later_terms

WEIGHTS = [0.7, 0.3]
COUNTS = np.array([6, 9, 4, 12, 15, 11, 22, 17, 25, 14, 9, 13, 6, 8], dtype=float)
VALUES = {"M0": 6.0, "nu": 0.5, "omega": 1.0, "reversion": 0.8, "nu_reversion": 0.8}
VALUES |= {"drift_sd": 0.1, "nu_drift_sd": 0.15}


def stated_with(model, seed=1):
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
    return sb.waic(fit_with_draws(model, **stated_with(model, seed))).elpd_i.to_numpy()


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
    sampled = stated_with(whole) | {"drift": np.tile(np.linspace(-0.35, 0.35, 8), (8, 1))}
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
        sampled = {k: v.repeat(25, axis=0) for k, v in stated_with(model).items()}
        sampled = {k: v * rng.uniform(0.9, 1.1, v.shape) for k, v in sampled.items()}
        fits[name] = fit_with_draws(model, **sampled)
    table = sb.compare(fits)
    assert table.attrs["filtered"] == ["walk"]
    assert "paths filtered" in repr(table)
    assert "earlier counts alone" in table.loc["walk", "warnings"]
    assert table.loc["walk", "elpd_loo"] == pytest.approx(sb.waic(fits["walk"]).elpd, abs=0.05)
