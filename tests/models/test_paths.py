"""A baseline and a nu that follow a path: the law, the sampler's coordinates, and what follows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numba.core import event
from oracles import SIGMAS, count_law, moving_means
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import senbd_bayes as sb
from calibration import paths as studies
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.distributions.graphs import PYTHON
from senbd_bayes.distributions.paths import Decay, Path

COUNTS = [4, 9, 3, 7, np.nan, 12, 20, 11, 15, 9]
QUICK = {"draws": 500, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
pytestmark = [
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning"),
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning"),
]


@pytest.mark.parametrize("kind", ["walk", "smooth", "reverting"])
def test_a_path_is_made_of_its_shocks_and_goes_on_by_the_same_law(kind):
    rng, keeps = np.random.default_rng(1), 0.7 if kind == "reverting" else 1.0
    noise = {
        "walk": lambda b: np.diff(b)[..., 1:],
        "smooth": lambda b: np.diff(b, 2),
        "reverting": lambda b: b[..., 2:] - keeps * b[..., 1:-1],
    }[kind]
    shocks, law = rng.normal(size=12), LatentProcess(kind, 0.2, keeps)
    path = Path(law, 12).levels(pt.as_tensor(shocks)).eval(mode=PYTHON)
    np.testing.assert_allclose(noise(path), 0.2 * shocks[2:])
    if kind == "reverting":
        assert path[0] == pytest.approx(shocks[0] * 0.2 / np.sqrt(1 - keeps**2))
    else:
        assert path.mean() == pytest.approx(0)
    past = np.tile(path, (4000, 1))
    later = noise(np.hstack([past, law.ahead(past, 3, rng)]))[:, -3:] / 0.2
    assert abs(later.mean(axis=0)).max() < SIGMAS / np.sqrt(4000)
    assert abs(np.cov(later.T) - np.eye(3)).max() < SIGMAS * np.sqrt(2 / 4000)


def test_the_decay_is_its_scan():
    (rate, steps), (scanned,) = Decay.define()
    given = {rate: 0.6, steps: np.array([1.0, -2.0, 0.5])}
    for levels in (scanned, Decay.operation()(rate, steps)):
        np.testing.assert_allclose(levels.eval(given, mode=PYTHON), [1, -1.4, -0.34])


def test_the_likelihood_takes_both_paths():
    b, r = np.random.default_rng(1).normal(0, 0.3, (2, 10))
    model = sb.SENBD(COUNTS, kernel=[0.7, 0.3], drift=True, nu_drift=True, presample=1)
    scales = {"drift_sd": 1, "nu_drift_sd": 1}
    terms = model.log_likelihood(M0=4, nu=0.5, omega=2, drift=b, nu_drift=r, **scales)
    means = moving_means(COUNTS, 4 * np.exp(b), 0.5 * np.exp(r), [0.7, 0.3])
    np.testing.assert_allclose(terms, count_law(means, 2).logpmf(COUNTS)[terms.index])
    assert model.spec.paths == {"drift": "smooth", "nu_drift": "walk"}
    assert "M0 exp(drift_t)" in repr(model)


@pytest.mark.parametrize("kind", ["walk", "smooth"])
def test_the_coordinates_have_the_jacobian_and_the_gradient_of_finite_differences(kind):
    counts = np.array(COUNTS)
    spec = sb.Hawkes(counts, kernel=[0.7, 0.3], drift="reverting", nu_drift=kind).spec
    graph = spec.build_graph(spec.parameters)
    free = {rv.name: rv for rv in graph.model.free_RVs}
    graph.sampled |= free
    route = graph.posterior("sample", spec.guesses(), spec.reparameterize)
    with remove_value_transforms(graph.model) as plain:
        priors = plain.compile_logp(plain.free_RVs, mode=PYTHON)
    start, gaps = route.starts()[0], []
    steps = 1e-6 * np.vstack([np.eye(start.size), -np.eye(start.size)])
    for point in start + np.random.default_rng(1).uniform(-1, 1, (4, start.size)):
        density, gradient = route.log_density(point)
        up, down = np.split(np.array([route.log_density(point + step)[0] for step in steps]), 2)
        np.testing.assert_allclose(gradient, (up - down) / 2e-6, rtol=1e-4, atol=1e-4)
        moved = route.sampled(point + steps)
        up, down = np.split(np.column_stack([moved[name] for name in free]), 2)
        at = {name: rows[0] for name, rows in route.sampled(point[None]).items()}
        baseline, nu = at["M0"] * np.exp(at["drift"]), at["nu"] * np.exp(at["nu_drift"])
        terms = stats.poisson.logpmf(counts, moving_means(counts, baseline, nu, [0.7, 0.3]))
        joint = np.nansum(terms) + priors({name: at[name] for name in free})
        gaps.append(density - joint - np.linalg.slogdet((up - down) / 2e-6)[1])
    assert np.ptp(gaps) < 1e-4


@pytest.fixture(scope="module")
def growing():
    counts = studies.simulate(("growing", 0.0, 0.3), 200, 1000, "moving", np.random.default_rng(1))
    return sb.SENBD(counts, drift=True).sample(**QUICK)


def test_growth_is_not_taken_for_excitation(growing):
    posterior = growing.idata.posterior
    assert posterior["nu"].median() < 0.4
    assert growing.diagnostics.r_hat < 1.05
    assert growing.idata.sample_stats["n_steps"].mean() < 64
    assert posterior["drift"].dims == ("chain", "draw", "time")
    truth = np.log(4) * (np.arange(200) - 99.5) / 200
    assert abs(posterior["drift"].median(["chain", "draw"]) - truth).max() < 0.1


def test_checks_forecasts_and_saving_follow_the_path(growing, tmp_path):
    spec, sampled = growing.draws.count_spec, growing.draws.sampled
    assert np.ptp(spec.background(sampled, paths=False).exposure) == 0
    table = sb.check(growing, 1, replicates=40, progressbar=False).table
    assert table.loc["nu", "observed"] < 0.4
    ahead = sb.forecast(growing, 20, random_seed=1).paths
    expected = 1000 * np.log(4) / 3 * 4**1.1
    assert ahead[..., -1].median() == pytest.approx(expected, rel=0.1)
    growing.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(growing.model)
    assert sb.forecast(loaded, 20, random_seed=1).paths.equals(ahead)


def test_pymc_draws_the_prior_of_a_path():
    model = sb.NBD(COUNTS, drift="walk", priors={"drift_sd": 0.3})
    drawn = pm.draw(model.pymc_model["drift"], 200, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(np.diff(drawn).ravel() / 0.3, "norm").pvalue > 1e-4


def test_later_counts_change_no_earlier_forecast_and_refits_compile_nothing(growing):
    counts = growing.model.counts[:30]
    changed = counts.where(counts.index < 26, counts * 2)
    options = QUICK | {"draws": 50, "tune": 100, "min_observations": 20, "step": 3}
    first = sb.backtest(sb.SENBD(counts, drift="walk", presample=5), **options).scores
    model = sb.SENBD(changed[:29], drift="walk", presample=5)
    with event.install_recorder("numba:compile") as compiled:
        second = sb.backtest(model, **options).scores
    assert not compiled.buffer
    assert first.iloc[0].equals(second.iloc[0])
    assert first["mean"].iloc[1] != second["mean"].iloc[1]


def test_the_mode_of_a_path_has_no_aic(growing):
    estimate = growing.model.find_map()
    assert np.isnan(estimate.aic)
    assert "a path" in estimate.notes[-1]
    assert estimate.params["nu"] < 0.4


@pytest.mark.parametrize("ends", [(1.3, 0.7), (1.0, 1.0)])
def test_a_falling_nu_is_recovered_and_a_constant_one_stays_flat(ends):
    counts, truth = studies.outbreak(*ends, np.random.default_rng(1))
    fit = studies.renewal(counts, "walk").sample(**QUICK)
    found = fit.idata.posterior["nu_t"].median(["chain", "draw"])
    assert abs(found - truth)[studies.PRESAMPLE :].mean() < 0.07
    assert fit.prob_steady == (fit.idata.posterior["nu_t"][..., -1] < 1).mean()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sb.SENBD, {"drift": "spline"}, 'drift must be "walk", "smooth", "reverting"'),
        (sb.SENBD, {"nu_drift": 0.3}, "nu_drift must be"),
        (sb.NBD, {"nu_drift": True}, "NBD has no nu"),
        (sb.SENBD, {"drift": True, "priors": "uniform"}, "a path"),
        (sb.SENBD, {"drift": True, "priors": {"M0": 0}}, "would have no effect"),
        (sb.SENBD, {"drift": True, "priors": {"reversion": 0.5}}, "no parameter 'reversion'"),
        (sb.SENBD, {"drift": "reverting", "priors": {"reversion": 1}}, "reversion must lie in"),
    ],
)
def test_bad_arguments_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        model(COUNTS, **options)
