"""A panel against slow, dense versions of its formulas, and all that follows its fit."""

import numpy as np
import pandas as pd
import pytest
from oracles import SIGMAS, conditional_means, count_law, fit_with_draws, simulate_network
from pymc_extras.prior import Prior
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.core.steady_state import network_ratio, steady_means
from senbd_bayes.models.fitting import choose_route

pytestmark = [
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning"),
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning"),
]

NAMES = pd.Index(["01", "02", "b", "a", "<e>", "f"])
PEOPLE = pd.Series([1.0, 2, 4, 8, 3, 6], NAMES)
# Each series hears the one before it in a ring, and less from the one after.
RING = np.roll(np.eye(6), 1, axis=0)
WEIGHTS = pd.DataFrame(RING + 0.25 * RING.T, NAMES, NAMES)
TRUTH = {
    "M0": np.array([2.0, 3, 1.5, 2, 4, 2.5]),
    "nu": np.array([0.3, 0.5, 0.4, 0.6, 0.35, 0.45]),
    "omega": np.array([1.0, 2, 1, 1.5, 0.7, 1]),
    "spread": 0.1,
    "decay": 0.3,
}
QUICK = {"draws": 150, "tune": 150, "chains": 2, "progressbar": False}


def branching(nu, spread):
    return np.diag(np.broadcast_to(nu, 6)) + spread * WEIGHTS.to_numpy()


@pytest.fixture(scope="module")
def counts():
    baseline = TRUTH["M0"] * (PEOPLE / PEOPLE.mean()).to_numpy()
    matrix = branching(TRUTH["nu"], TRUTH["spread"])
    values = simulate_network(120, baseline, matrix, TRUTH["decay"], TRUTH["omega"], seed=1)
    return pd.DataFrame(values, pd.date_range("2020-01-04", periods=120, freq="W-SAT"), NAMES)


@pytest.fixture(scope="module")
def ragged(counts):
    table = counts.iloc[:30].copy()
    table.iloc[:7, 0] = table.iloc[12:14, 1] = np.nan
    return table.assign(f=0.0)


@pytest.fixture(scope="module")
def fit(counts):
    model = sb.Panel(counts, exposure=PEOPLE, neighbours=WEIGHTS, history="ongoing")
    return model.sample(500, tune=300, chains=2, random_seed=1)


def slow_terms(ragged, baseline, nu, spread, decay, past=0.0, **dispersion):
    fed = ragged.to_numpy().copy()
    fed[:7, 0] = 0
    means = conditional_means(fed, baseline, branching(nu, spread), decay, past=past)
    return np.nansum(count_law(means, **dispersion).logpmf(ragged.to_numpy()), axis=1)


@pytest.mark.parametrize("pooling", ["partial", "complete"])
@pytest.mark.parametrize(
    ("model", "name"), [(sb.SENBD, "omega"), (sb.Hawkes, None), (sb.NBINGARCH, "inverse_size")]
)
def test_the_likelihood_is_the_formula(ragged, model, name, pooling):
    rng = np.random.default_rng(1)
    M0, nu, noise = rng.uniform(0.2, 0.9, (3, 6) if pooling == "partial" else 3)
    exposure = pd.DataFrame(rng.uniform(1, 9, ragged.shape), ragged.index, NAMES)
    shuffled = {
        "exposure": exposure.iloc[:, ::-1],
        "neighbours": WEIGHTS.iloc[::-1, [2, 0, 1, 5, 4, 3]],
    }
    panel = sb.Panel(ragged, model, pooling, season=13, presample=2, **shuffled, history="empty")
    angle, dispersion = 2 * np.pi * np.arange(30)[:, None] / 13, {name: noise} if name else {}
    baseline = M0 * exposure.to_numpy() / exposure.to_numpy().mean()
    baseline = baseline * np.exp(0.4 * np.sin(angle) - 0.2 * np.cos(angle))
    terms = panel.log_likelihood(
        M0=M0, nu=nu, spread=0.2, decay=0.4, coef=[0.4, -0.2], **dispersion
    )
    assert terms.index.equals(ragged.index[2:])
    np.testing.assert_allclose(terms, slow_terms(ragged, baseline, nu, 0.2, 0.4, **dispersion)[2:])


def test_the_samplers_density_is_the_posterior_times_the_jacobian(ragged):
    spec = sb.Panel(ragged, exposure=PEOPLE, neighbours=WEIGHTS, history="ongoing").spec
    early = ragged.iloc[:5].mean().fillna(0).to_numpy()
    route, rng, gaps = choose_route(spec, spec.parameters, "sample"), np.random.default_rng(1), []
    names = [*(p.name for p in spec.free), *spec.latents]
    for point in route.starts()[0] + rng.normal(0, 0.7, (4, route.starts()[0].size)):
        # Differences of fourth order, as a short step loses its digits where a spread is small.
        steps = 1e-3 * np.eye(point.size)
        sampled = route.sampled(np.vstack([point, *(point + k * steps for k in (1, -1, 2, -2))]))
        moved = np.split(np.column_stack([sampled[name][1:] for name in names]), 4)
        jacobian = np.tensordot([8, -8, -1, 1], moved, 1) / 12e-3
        v = {name: rows[0] for name, rows in sampled.items()}
        baseline = np.tile(v["M0"] * (PEOPLE / PEOPLE.mean()).to_numpy(), (30, 1))
        excitation = v["nu"], v["spread"], v["decay"], v["past"] * early
        total = slow_terms(ragged, baseline, *excitation, omega=v["omega"]).sum()
        total += sum(p.standard.log_density(v[p.name]) for p in spec.free)
        for name in ("M0", "nu", "omega"):
            total += stats.lognorm(v[f"{name}_sd"], 0, v[f"{name}_typical"]).logpdf(v[name]).sum()
        gaps.append(route.log_density(point)[0] - total - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5


def test_partial_pooling_recovers_the_truth(fit):
    posterior = fit.idata["posterior"]
    assert posterior["nu"].dims == ("chain", "draw", "series")
    assert posterior["series"].to_numpy().tolist() == NAMES.tolist()
    for name, truth in TRUTH.items():
        draws = posterior[name]
        mean, sd = draws.mean(("chain", "draw")), draws.std(("chain", "draw"))
        assert (abs(mean - truth) < SIGMAS * sd).all(), name
    assert posterior["nu"].std(("chain", "draw")).max() < 0.15
    assert fit.diagnostics.r_hat < 1.1


@pytest.mark.parametrize("earlier", [0, 50], ids=["empty", "under way"])
def test_a_few_series_of_large_counts_sample_well(earlier):
    matrix = branching(0.5, 0.02)
    table = simulate_network(100 + earlier, np.full(6, 1e4), matrix, 0.3, 2.0, seed=1)[earlier:]
    model = sb.Panel(pd.DataFrame(table, columns=NAMES), exposure=1.0, neighbours=WEIGHTS)
    fit = model.sample(500, chains=2, random_seed=1, progressbar=False)
    assert fit.diagnostics.r_hat < 1.05 and fit.idata.sample_stats["n_steps"].mean() < 64
    nu = fit.idata.posterior["nu_typical"]
    assert abs(nu.mean() - 0.5) < SIGMAS * nu.std()


def test_the_network_ratio_decides_steadiness(fit):
    nu, spread, found = (fit.draws.derived[name][:20] for name in ("nu", "spread", "nu_network"))
    dense = [
        abs(np.linalg.eigvals(branching(*pair))).max() for pair in zip(nu, spread, strict=True)
    ]
    np.testing.assert_allclose(found, dense, rtol=1e-5)
    assert fit.prob_steady == (fit.idata["posterior"]["nu_network"] < 1).mean()
    assert "SE-NBD panel fit of 6 series" in repr(fit) and "P(nu_network < 1)" in repr(fit)
    assert fit.draws.nu_by_series.shape == (1000, 6)


def test_a_moving_nu_is_that_of_the_typical_series_and_ends_in_the_last_period(counts):
    push = pd.DataFrame({"push": np.linspace(-1, 1, 120)}, counts.index)
    model = sb.Panel(
        counts,
        sb.Hawkes,
        neighbours=WEIGHTS,
        nu_covariates=push,
        priors={"decay": 0},
        history="empty",
    )
    one = {name: TRUTH[name] for name in ("M0", "nu", "spread")} | {"nu_coef": [0.7]}
    one |= {"M0_typical": 2.0, "M0_sd": 0.3, "nu_typical": 0.4, "nu_sd": 0.2}
    fit = fit_with_draws(model, **{name: np.array([value] * 8) for name, value in one.items()})
    path = fit.idata["posterior"]["nu_t"]
    assert path.dims == ("chain", "draw", "time")
    np.testing.assert_allclose(path[0, 0], 0.4 * np.exp(0.7 * push["push"]))
    last = abs(np.linalg.eigvals(branching(TRUTH["nu"] * np.exp(0.7), 0.1))).max()
    np.testing.assert_allclose(fit.draws.nu, last, rtol=1e-5)
    assert fit.prob_steady == 0 and (fit.idata["posterior"]["nu_network"] < 1).all()


@pytest.mark.parametrize("shape", ["random", "one way", "chain", "islands"])
def test_sparse_iteration_agrees_with_dense_algebra(shape):
    rng, size = np.random.default_rng(1), 12
    matrix = rng.random((size, size)) * (rng.random((size, size)) < 0.25) * (1 - np.eye(size))
    chain = np.eye(size, k=1) + np.eye(size, k=-1)
    islands = np.kron(np.diag([1.0, 2, 0]), np.roll(np.eye(4), 1, axis=0)) + np.eye(size, k=5)
    matrix = {"random": matrix, "one way": np.triu(matrix), "chain": chain, "islands": islands}[
        shape
    ]
    edges = np.array(np.nonzero(matrix))
    weights, spread = matrix[*edges], np.append(rng.uniform(0, 0.4, 29), 0)
    for own in (rng.uniform(0, 0.9, (30, size)), np.tile(rng.random((30, 1)), size)):
        dense = own[:, None] * np.eye(size) + spread[:, None, None] * matrix
        radius = abs(np.linalg.eigvals(dense)).max(axis=1)
        np.testing.assert_allclose(network_ratio(own, spread, edges, weights), radius, rtol=1e-3)
        for k, baseline in enumerate(rng.random((30, size))):
            means = np.linalg.solve(np.eye(size) - dense[k], baseline) if radius[k] < 1 else np.inf
            np.testing.assert_allclose(
                steady_means(baseline, own[k], edges, spread[k] * weights), means
            )


def test_a_forecast_is_joint_and_carries_a_constant_exposure_on(counts):
    model = sb.Panel(
        counts, pooling="complete", exposure=PEOPLE, neighbours=WEIGHTS, history="empty"
    )
    values = {"M0": 2.0, "nu": 0.2, "spread": 0.6, "decay": 0.0, "omega": 2.0}
    fit = fit_with_draws(model, **{name: np.full(4000, value) for name, value in values.items()})
    paths = sb.forecast(fit, 2, random_seed=1).paths
    assert paths.equals(sb.forecast(fit, 2, PEOPLE[::-1], random_seed=1).paths)
    baseline, matrix = 2 * (PEOPLE / PEOPLE.mean()).to_numpy(), branching(0.2, 0.6)
    first = baseline + matrix @ counts.iloc[-1].to_numpy()
    second = baseline + matrix @ first
    variance = 3 * second.sum() + 3 * matrix.sum(axis=0) ** 2 @ first
    totals = paths.sum("series").isel(time=1)
    assert abs(totals.mean() - second.sum()) < SIGMAS * np.sqrt(variance / 4000)
    assert totals.var() == pytest.approx(variance, rel=SIGMAS * np.sqrt(2.5 / 4000))
    with pytest.raises(sb.DataError, match="'z'"):
        sb.forecast(fit, 2, pd.concat([PEOPLE, pd.Series({"z": 1.0})]))


def test_a_saved_panel_is_the_same_panel(fit, tmp_path):
    fit.save(tmp_path / "panel.nc")
    loaded = sb.load(tmp_path / "panel.nc")
    assert isinstance(loaded.model, sb.Panel) and repr(loaded.model) == repr(fit.model)
    assert repr(loaded) == repr(fit)
    assert sb.forecast(loaded, 2, random_seed=1).paths.equals(
        sb.forecast(fit, 2, random_seed=1).paths
    )


def test_a_prior_of_nu_is_one_of_its_typical_value(counts):
    priors = sb.Panel(counts, priors={"nu": Prior("Beta", alpha=2, beta=2), "omega_sd": 0}).priors
    assert priors["nu_typical"].distribution == "Beta"
    assert set(priors) == {"M0_typical", "M0_sd", "nu_typical", "nu_sd", "decay", "omega"}
    assert sb.Panel(counts, priors={"nu": 0}).priors["nu"] == 0


def changed(row, column, value):
    table = WEIGHTS.astype(object)
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"neighbours": WEIGHTS.drop("b")}, "no row for 'b'"),
        ({"neighbours": WEIGHTS.assign(z=0)}, "a column for 'z'"),
        ({"neighbours": pd.concat([WEIGHTS, WEIGHTS.loc[["a"]]])}, "more than one row for 'a'"),
        ({"neighbours": changed("a", "f", -1)}, "-1 in row 'a' and column 'f' is negative"),
        ({"neighbours": changed("a", "a", 1)}, "row 'a' and column 'a' lies on the diagonal"),
        ({"neighbours": changed("f", "b", "x")}, "x in row 'f' and column 'b' is not a finite"),
        ({"neighbours": WEIGHTS * 0}, "Every weight"),
        ({"neighbours": WEIGHTS.to_numpy()}, "must be a DataFrame"),
        ({"exposure": PEOPLE.drop("02")}, "no value for '02'"),
        ({"exposure": pd.concat([PEOPLE, pd.Series({"z": 1.0})])}, "names 'z'"),
        ({"model": sb.NBD}, "SENBD, Hawkes or NBINGARCH"),
        ({"pooling": "none"}, "fit_many"),
        ({"presample": 118}, "too short or all zero"),
        ({"priors": "uniform"}, "partial pooling"),
        ({"priors": {"nu": 0.5, "nu_typical": 0.5}}, "only one"),
        ({"priors": {"spread": 0.1}}, "no parameter 'spread'"),
    ],
)
def test_bad_arguments_are_named(counts, arguments, message):
    with pytest.raises(ValueError, match=message):
        sb.Panel(counts, **arguments)


def test_a_panel_is_scored_and_split_into_parts(fit, counts):
    row = sb.compare({"panel": fit}, progressbar=False).iloc[0]
    assert np.isnan(row["aic"]) and 5 < row["p_loo"] < 25
    parts, draw = (
        fit.components().isel(chain=0, draw=0),
        fit.idata["posterior"].isel(chain=0, draw=0),
    )
    baseline = np.tile(draw["M0"].to_numpy() * (PEOPLE / PEOPLE.mean()).to_numpy(), (120, 1))
    matrix = branching(draw["nu"].to_numpy(), draw["spread"].item())
    np.testing.assert_allclose(parts["baseline"], baseline)
    past = draw["past"].item() * counts.iloc[:5].mean().to_numpy()
    means = conditional_means(counts, baseline, matrix, draw["decay"].item(), past=past)
    np.testing.assert_allclose(parts["mean"], means)


def test_a_panel_has_predictive_groups(fit):
    idata = fit.with_predictive(random_seed=1).idata
    assert idata["posterior_predictive"]["counts"].shape == (2, 500, 120, 6)
    prior = idata["prior"]
    scores = np.log(prior["nu"] / prior["nu_typical"]) / prior["nu_sd"]
    assert scores.std() == pytest.approx(1, abs=SIGMAS / np.sqrt(2 * scores.size))


def test_refits_take_series_that_have_not_begun(counts):
    table = counts.iloc[:24].copy()
    table.iloc[:22, 0] = np.nan
    model = sb.Panel(table, exposure=PEOPLE, neighbours=WEIGHTS)
    scores = sb.backtest(model, 21, step=2, random_seed=1, **QUICK).scores
    assert len(scores) == 5 + 6 and np.isfinite(scores[["log_score", "wis"]]).all(axis=None)
    fit = model.sample(random_seed=1, **QUICK)
    ahead = sb.lfo(fit, 23, method="exact", progressbar=False).elpd
    # The joint log probability of the last period is near the sum of the series' own.
    assert ahead == pytest.approx(-scores["log_score"].iloc[5:].sum(), abs=3)


def test_many_series_are_checked_against_the_failures_that_chance_gives():
    table = pd.DataFrame(simulate_network(60, 3.0, 0.4 * np.eye(16), 0.0, 3.0, seed=1))
    model = sb.Panel(
        table, pooling="complete", priors={"M0": 3, "nu": 0.4, "decay": 0}, history="empty"
    )
    right, wrong = (
        sb.check(
            fit_with_draws(model, omega=np.full(4, omega)), 1, replicates=80, progressbar=False
        )
        for omega in (3.0, 0.3)
    )
    assert len(right.table) == 5 * 16 and len(right.sentences) == 5
    failed = (~right.table["passed"]).groupby("statistic", sort=False).sum()
    assert right.tally["failed"].equals(failed) and failed.max() <= 6
    # About 5% of 16 independent series fail, and seldom more than 4.
    assert 2 <= right.tally.loc["acf1", "allowed"] <= 7
    assert not wrong.passed and wrong.tally.loc["omega", "failed"] > 12
    assert "too little noise in a period in" in repr(wrong)
