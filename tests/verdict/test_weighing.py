"""Excitation weighed against null models, whose baselines move."""

import numpy as np
import pytest
from scipy import optimize, stats

from calibration.moving_baselines import simulate
from senbd_bayes.verdict.null_models import Baseline
from senbd_bayes.verdict.weighing import weigh_excitation

TIME = np.arange(200)
EXCITED = ("flat", 0.6, 0.3)


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def test_the_steady_gain_is_a_ratio_of_maximum_likelihoods(rng):
    counts, known = simulate(EXCITED, 120, 10, "moving", rng), rng.uniform(0, 1, 120)

    def loss(point):
        level, omega, nu, decay = point
        history, means = counts[:5].mean(), []
        for count in counts:
            means.append(level + nu * history)
            history = decay * history + (1 - decay) * count
        return -stats.nbinom.logpmf(counts, (means + known) / omega, 1 / (1 + omega))[5:].sum()

    positive = [(1e-3, None)] * 2
    free = optimize.minimize(loss, [4, 2, 0.5, 0.3], bounds=[*positive, (0, 2), (0, 0.99)])
    held = optimize.minimize(loss, [9, 2, 0, 0], bounds=[*positive, (0, 0), (0, 0)])
    gain = weigh_excitation(counts, known=known).steady_gain
    assert gain == pytest.approx(held.fun - free.fun, abs=0.05)


def test_the_figures_agree_with_the_rows(rng):
    weighing = weigh_excitation(simulate(EXCITED, 1000, 10, "Poisson", rng))
    best = max(weighing.null_models, key=lambda null: null.with_excitation)
    without = max(weighing.null_models, key=lambda null: null.without_excitation)
    assert weighing.gain == best.with_excitation - without.without_excitation
    assert weighing.best_null == without.baseline
    assert {"steady", "trend", "walk", "curve"} <= {
        null.baseline.name for null in weighing.null_models
    }
    assert weighing.found
    assert weighing.nu == pytest.approx(0.6, abs=0.2)


def test_it_repeats_itself_and_leaves_its_arguments_alone(rng):
    counts, exposure = simulate(EXCITED, 80, 10, "moving", rng), rng.uniform(1, 2, 80)
    design, known = rng.normal(size=(1, 80)), rng.random(80)
    for array in (counts, exposure, design, known):
        array.flags.writeable = False
    options = {"exposure": exposure, "design": design, "known": known, "presample": 7}
    assert weigh_excitation(counts, **options) == weigh_excitation(counts, **options)


def test_units_do_not_matter(rng):
    counts, exposure = simulate(EXCITED, 100, 10, "moving", rng), rng.uniform(1, 1.2, 100)
    design = rng.normal(size=(2, 100))
    plain = weigh_excitation(counts, exposure=exposure, design=design)
    scaled = weigh_excitation(counts, exposure=1e6 * exposure, design=2000 - 50 * design)
    assert scaled.gain == pytest.approx(plain.gain, abs=0.05)


def test_gaps_at_the_ends_only_move_the_positions(rng):
    counts = rng.poisson(np.where(TIME < 70, 500, 900)).astype(float)
    plain = weigh_excitation(counts)
    padded = weigh_excitation(np.pad(counts, (30, 9), constant_values=np.nan))
    assert padded.gain == plain.gain
    assert padded.best_null.jumps == tuple(jump + 30 for jump in plain.best_null.jumps) != ()


def test_a_presample_is_like_no_exposure(rng):
    counts = simulate(EXCITED, 200, 10, "moving", rng)
    early = weigh_excitation(counts, presample=40)
    assert early == weigh_excitation(counts, exposure=1.0 * (TIME >= 40))
    assert (
        early.null_models[0].without_excitation
        > weigh_excitation(counts).null_models[0].with_excitation
    )


@pytest.mark.parametrize("argument", ["exposure", "design", "known"])
def test_a_common_cause_that_is_given_is_not_taken_for_excitation(argument, rng):
    cause = simulate(EXCITED, 600, 50, "moving", rng) + 1
    counts = rng.poisson(10 * cause + 20).astype(float)
    given = {"exposure": cause + 2, "design": np.log(cause + 2)[None], "known": 10 * cause}
    assert weigh_excitation(counts).gain > 10
    assert weigh_excitation(counts, **{argument: given[argument]}).gain < 7


@pytest.mark.parametrize("mean", [1e3, 1e9])
@pytest.mark.parametrize("jumps", [(77,), (12, 140), (90, 96), (199,)])
def test_steps_in_large_counts_are_located_exactly(mean, jumps, rng):
    raised = np.searchsorted(jumps, TIME, side="right") % 2
    found = weigh_excitation(rng.poisson(mean * (1 + raised)).astype(float)).best_null.jumps
    assert set(jumps) <= set(found)
    assert len(found) <= len(jumps) + 1


@pytest.mark.parametrize("period", [7, 26, 52.18])
def test_a_missing_season_is_named(period, rng):
    counts = rng.poisson(1000 * np.exp(0.4 * np.sin(2 * np.pi * TIME / period))).astype(float)
    season = weigh_excitation(counts).best_null.seasons[0]
    assert season.period == pytest.approx(period, rel=0.01)


def count_found(truth, rng):
    settings = [(mean, noise) for mean in (10, 1000) for noise in ("Poisson", "moving", "fixed")]
    return sum(weigh_excitation(simulate(truth, 200, *each, rng)).found for each in settings)


def test_a_moving_baseline_is_rarely_taken_for_excitation(rng):
    shapes = ["growing", "step", "slow wave", "walk", "season of 26", "smooth dip"]
    assert sum(count_found((shape, 0.0, 0.0), rng) for shape in shapes) <= 5  # of 36


def test_excitation_is_mostly_found(rng):
    assert count_found(EXCITED, rng) + count_found(("growing", 0.6, 0.3), rng) >= 8  # of 12


@pytest.mark.parametrize("counts", [[], [3, 1, 4], [0] * 50, [np.nan] * 9, [5] + [0] * 30])
def test_too_little_to_score_is_no_evidence(counts):
    assert weigh_excitation(np.array(counts, float)) == (0, False, (), Baseline(), 0, 0)


AWKWARD = {
    "five periods": lambda rng: [3, 0, 4, 1, 5],
    "constant": lambda rng: np.full(60, 7),
    "one event": lambda rng: TIME == 100,
    "zeros first": lambda rng: rng.poisson(1000 * (TIME >= 120)),
    "zeros last": lambda rng: rng.poisson(20 * (TIME < 120)),
    "exploding": lambda rng: rng.poisson(1.12**TIME),
    "huge and growing": lambda rng: rng.poisson(1e9 * 4 ** (TIME / 200)),
    "long gap": lambda rng: np.where(abs(TIME - 100) < 60, np.nan, rng.poisson(5 + TIME)),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_series_without_excitation_gain_little(case, rng):
    weighing = weigh_excitation(np.array(AWKWARD[case](rng), float))
    assert 0 <= weighing.gain < 7
    assert 0 <= weighing.steady_gain < 1e4
    assert -1e4 < weighing.null_models[0].without_excitation < 10
