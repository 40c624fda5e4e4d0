"""Excitation weighed against moving baselines."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from calibration.moving_baselines import simulate
from senbd_bayes.core.families import FIXED_SHAPE, MOVING_SHAPE, log_normaliser
from senbd_bayes.verdict import laplace
from senbd_bayes.verdict.laplace import Periods, find_mode
from senbd_bayes.verdict.weighing import Baseline, weigh_excitation

TIME = np.arange(200)
EXCITED = ("flat", 0.6, 0.3)


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def path_basis(order, variances):
    """The path as a matrix times independent standard normals."""
    basis = np.diag(np.sqrt(variances)) * (order > 0)
    for _ in range(order):
        basis = np.tri(variances.size, k=-1) @ basis
    return basis


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_smoother_matches_dense_algebra(order, rng):
    weights = rng.exponential(5, 30) * (rng.random(30) > 0.2)
    response, columns = rng.normal(size=30), rng.normal(size=(3, 30))
    precisions, variances = rng.uniform(0.5, 2, 3), rng.uniform(0.01, 0.1, 30)
    state = np.empty(33)
    determinant = laplace.solve(weights, response, columns, precisions, order, variances, state)

    path = path_basis(order, variances)
    basis = np.hstack([columns.T / np.sqrt(precisions), path])
    hessian = basis.T * weights @ basis + np.eye(33)
    mean = linalg.solve(hessian, basis.T @ (weights * response))
    assert_allclose(determinant, np.linalg.slogdet(hessian)[1])
    assert_allclose(state, np.append(mean[:3] / np.sqrt(precisions), path @ mean[3:]), atol=1e-9)

    gains, _ = laplace.filter_gains(weights, order, variances)
    inverse = linalg.solve(np.eye(30) + weights[:, None] * (path @ path.T), np.diag(weights))
    steps = np.tri(30)
    assert_allclose(laplace.shock_information(gains), np.diag(steps.T @ inverse @ steps), atol=1e-9)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(("family", "dispersion"), [(MOVING_SHAPE, 1.5), (FIXED_SHAPE, 0.05)])
def test_the_marginal_matches_a_dense_laplace_approximation(order, family, dispersion, rng):
    size, nu, decay = 16, 0.3, 0.4
    counts = rng.poisson(40, size).astype(float)
    counts[6] = np.nan
    seen = ~np.isnan(counts)
    exposure, known = rng.uniform(20, 30, size), rng.uniform(0, 4, size)
    columns, precisions = np.array([np.ones(size), rng.normal(size=size)]), np.array([1.0, 4.0])
    variances = np.full(size, 0.01**order)
    periods = Periods(counts, exposure, known, counts, np.append(35.0, np.full(size - 1, np.nan)))
    model = (periods, columns, precisions, order, variances, family, dispersion, nu, decay)
    value, determinant = find_mode(*model, np.full(2 + size, np.nan), np.empty((2, size)))

    history = [35.0]
    for count in counts[:-1]:
        history.append(
            history[-1] if np.isnan(count) else decay * history[-1] + (1 - decay) * count
        )
    added = (known + nu * np.array(history))[seen]
    basis = np.hstack([columns.T / np.sqrt(precisions), path_basis(order, variances)])[seen]

    def log_probability(count, logs):
        mean = exposure[seen] * np.exp(logs) + added
        shape = mean / dispersion if family == MOVING_SHAPE else 1 / dispersion
        return stats.nbinom.logpmf(count, shape, shape / (shape + mean))

    def score(count, logs):
        return (log_probability(count, logs + 1e-5) - log_probability(count, logs - 1e-5)) / 2e-5

    mode = optimize.minimize(
        lambda z: z @ z / 2 - log_probability(counts[seen], basis @ z).sum(),
        np.zeros(2 + size),
        jac=lambda z: z - score(counts[seen], basis @ z) @ basis,
    )
    support, logs = np.arange(400)[:, None], basis @ mode.x
    information = np.sum(np.exp(log_probability(support, logs)) * score(support, logs) ** 2, axis=0)
    hessian = basis.T * information @ basis + np.eye(2 + size)
    assert_allclose(value - log_normaliser(counts).sum(), -mode.fun, atol=1e-4)
    # The moving shape's information has no closed form, and is approximated.
    assert_allclose(determinant, np.linalg.slogdet(hessian)[1], atol=0.005)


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
    best = max(weighing.rivals, key=lambda rival: rival.with_excitation)
    without = max(weighing.rivals, key=lambda rival: rival.without_excitation)
    assert weighing.gain == best.with_excitation - without.without_excitation
    assert weighing.best_rival == without.baseline
    assert {"steady", "trend", "walk", "curve"} <= {rival.name for rival in weighing.rivals}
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
    assert padded.best_rival.jumps == tuple(jump + 30 for jump in plain.best_rival.jumps) != ()


def test_a_presample_is_like_no_exposure(rng):
    counts = simulate(EXCITED, 200, 10, "moving", rng)
    early = weigh_excitation(counts, presample=40)
    assert early == weigh_excitation(counts, exposure=1.0 * (TIME >= 40))
    assert early.rivals[0].without_excitation > weigh_excitation(counts).rivals[0].with_excitation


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
    found = weigh_excitation(rng.poisson(mean * (1 + raised)).astype(float)).best_rival.jumps
    assert set(jumps) <= set(found)
    assert len(found) <= len(jumps) + 1


@pytest.mark.parametrize("period", [7, 26, 52.18])
def test_a_missing_season_is_named(period, rng):
    counts = rng.poisson(1000 * np.exp(0.4 * np.sin(2 * np.pi * TIME / period))).astype(float)
    season = weigh_excitation(counts).best_rival.seasons[0]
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
    assert -1e4 < weighing.rivals[0].without_excitation < 10
