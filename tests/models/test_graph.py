"""The PyMC graph as the definition: the precompiled density is held to it, and additions count."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numba.core import event
from oracles import SIGMAS, conditional_means, count_law
from pymc.model.transform.conditioning import remove_value_transforms
from pymc_extras.prior import Prior
from scipy import optimize, stats

import senbd_bayes as sb
from senbd_bayes.distributions.graphs import PYTHON
from senbd_bayes.models.fitting import choose_route
from senbd_bayes.precompiled.posterior import PrecompiledPosterior, has_formulas_for

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
BASELINE = {"season": 5, "exposure": np.arange(1, 13), "presample": 1}
CASES = {
    "senbd": (sb.SENBD, {}),
    "paper": (sb.SENBD, {"priors": "uniform"}),
    "nbd": (sb.NBD, {"covariates": np.arange(12)}),
    "power": (sb.NBINGARCH, BASELINE | {"kernel": "power"}),
    "truncated": (sb.Hawkes, {"priors": {"nu": Prior("Normal", mu=0.3, sigma=1), "decay": 0.2}}),
    "network": (sb.MultiHawkes, BASELINE),
    "past": (sb.SENBD, {"history": "ongoing", "kernel": "power"}),
    "past with a pole": (
        sb.SENBD,
        {"history": "ongoing", "priors": {"past": Prior("Gamma", alpha=0.5, beta=0.1)}},
    ),
    "past of a presample": (sb.SENBD, BASELINE | {"history": "ongoing"}),
    "past of a network": (sb.MultiSENBD, {"history": "ongoing"}),
}
# A Weibull of shape 1 is exponential, and only the exponential has a closed form here.
WEIBULL = {"nu": Prior("Weibull", alpha=1, beta=0.5)}


def small_model(case):
    model, options = CASES[case]
    counts = np.random.default_rng(1).poisson(6, (12, 2 if "network" in case else 1)).astype(float)
    counts[4, 0] = np.nan
    return model(counts, **{"history": "empty"} | options)


def assert_same_means(first, second):
    first, second = (fit.summary().loc[["nu", "M0", "decay", "omega"]] for fit in (first, second))
    assert (
        abs(first["mean"] - second["mean"]) < SIGMAS * np.hypot(first.mcse_mean, second.mcse_mean)
    ).all()


@pytest.mark.parametrize("case", CASES)
def test_the_precompiled_density_is_that_of_the_graph(case):
    model = small_model(case)
    spec, graph = model.spec, remove_value_transforms(model.pymc_model)
    route, logp = choose_route(spec, spec.parameters, "mode"), graph.compile_logp(mode=PYTHON)
    assert isinstance(route, PrecompiledPosterior)
    shifts = np.random.default_rng(1).uniform(-0.3, 0.3, (3, route.lower.size))
    # A past whose prior has a pole is sought in its logarithm. The counts set the default prior.
    in_logarithm = any(p.name == "past" and p.has_pole for p in spec.free)
    gaps = []
    for point in np.clip(route.starts()[0] + shifts, route.lower + 0.1, route.upper - 0.1):
        sampled = route.sampled(point[None])
        values = {spec.names.public(p.name): sampled[p.name][0] for p in spec.free}
        log_jacobian = np.log(values["past"]) if in_logarithm else 0.0
        gaps.append(logp(values) + log_jacobian - route.log_density(point)[0])
    assert np.ptp(gaps) < 1e-6
    assert {v.name for v in graph.free_RVs + graph.deterministics} == spec.varying_names()


def test_pymc_model_keeps_its_shape():
    model = small_model("network")
    graph = model.pymc_model
    assert graph.named_vars_to_dims["counts"] == ("time", "series")
    assert set(graph.coords) == {"time", "series", "target", "source", "term"}
    assert graph.coords["time"] == tuple(range(1, 12))
    assert set(graph.named_vars) == {"M0", "branching", "decay", "coef", "nu", "counts"}
    values = {
        "M0": [3, 4],
        "branching": [[0.3, 0.1], [0.2, 0.4]],
        "decay": [0.2, 0.6],
        "coef": np.eye(2),
    }
    fixed = pm.do(graph, values)
    other = np.arange(22).reshape(11, 2) % 7 + 1
    counts = model.counts.copy()
    counts.iloc[1:] = np.where(counts.iloc[1:].isna(), np.nan, other)
    expected = sb.MultiHawkes(counts, **BASELINE).log_likelihood(**values)
    np.testing.assert_allclose(pm.logp(fixed["counts"], other).eval(mode=PYTHON), expected)


def test_pymcs_own_functions_work(sp_counts, sp_fits):
    model = sb.SENBD(sp_counts.set_axis(pd.period_range("1981", periods=40, freq="Y")))
    python = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "random_seed": 1}
    with model.pymc_model:
        idata = pm.sample(chains=2, random_seed=1, progressbar=False, target_accept=0.9)
        pm.compute_log_likelihood(idata, progressbar=False)
        with pytest.warns(sb.ReliabilityWarning, match="exploded"):
            prior = pm.sample_prior_predictive(1000, **python)
        replicates = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    assert_same_means(sb.Fit.from_pymc(model.pymc_model, idata), sp_fits["senbd"])

    draw = {name: idata.posterior[name][0, 0].item() for name in ("M0", "nu", "decay", "omega")}
    terms = idata.log_likelihood["counts"][0, 0].to_pandas()
    assert terms.to_dict() == pytest.approx(model.log_likelihood(**draw).to_timestamp().to_dict())
    assert idata.observed_data["counts"].values.tolist() == sp_counts.tolist()
    assert prior.prior_predictive["counts"].shape == (1, 1000, 40)

    # Running free, the second count follows the replicate's first and not the observed 2.
    paths, p = replicates.posterior_predictive["counts"], idata.posterior
    errors = (paths.isel(time=1) - p["M0"] - p["nu"] * (1 - p["decay"]) * paths.isel(time=0)).values
    assert abs(errors.mean()) < SIGMAS * stats.sem(errors.ravel())


def test_a_custom_prior_gives_the_posterior_of_its_standard_twin(sp_counts):
    custom = sb.SENBD(sp_counts, priors=WEIBULL)
    twin = sb.SENBD(sp_counts, priors={"nu": Prior("Exponential", lam=2)})
    assert not has_formulas_for(custom.spec.constant_model(), custom.spec.parameters)
    modes = custom.find_map(), twin.find_map()
    pd.testing.assert_series_equal(modes[0].params, modes[1].params, rtol=1e-4)
    assert modes[0].at_bound == modes[1].at_bound and modes[0].aic == modes[1].aic
    fits = [model.sample(random_seed=1, progressbar=False) for model in (custom, twin)]
    assert_same_means(*fits)
    assert set(fits[0].idata.log_prior) == {"M0", "decay", "omega", "custom_priors"}
    nu = fits[0].idata.posterior["nu"]
    np.testing.assert_allclose(fits[0].idata.log_prior["custom_priors"], np.log(2) - 2 * nu)
    assert custom.sample(random_seed=1, cores=1, progressbar=False).idata.identical(fits[0].idata)


def test_another_series_or_window_compiles_nothing(sp_counts):
    def work(counts):
        model = sb.SENBD(counts, priors=WEIBULL, history="empty")
        model.find_map()
        sb.lfo(model.sample(random_seed=1, progressbar=False), len(counts) - 2, progressbar=False)

    work(sp_counts)
    with event.install_recorder("numba:compile") as recorder:
        work(sb.load_dataset("earthquakes")["earthquakes"])
    assert not recorder.buffer


def test_a_hierarchical_prior_shrinks_a_network():
    table = sb.load_dataset("sp_defaults")[["investment_grade", "speculative_grade"]]
    prior = Prior("HalfNormal", sigma=Prior("LogNormal", mu=-1, sigma=0.2))
    model = sb.MultiSENBD(table, priors={"branching": prior}, edges=[[1, 0], [1, 1]])
    best = model.find_map().params
    assert best["branching[investment_grade, speculative_grade]"] == 0
    name = "branching[speculative_grade, investment_grade]"
    assert best[name] < 1 < sb.MultiSENBD(table).find_map().params[name]


def test_additions_are_honoured_saved_and_never_refitted(sp_counts, tmp_path):
    priors = {"M0": 20, "decay": 0.1, "omega": 20}
    model = sb.SENBD(sp_counts, priors=priors)
    before = model.sample(random_seed=1)
    with model.pymc_model as graph:
        pm.Potential("steady", -10 * graph["nu"])
        bias = pm.Normal("bias", 0, 0.1)
        pm.Normal("survey", graph["nu"] + bias, 0.1, observed=0.3)
        pm.Deterministic("both", graph["nu"] + bias)

    def log_posterior(nu):
        terms = count_law(conditional_means(sp_counts, 20, nu, 0.1), 20).logpmf(sp_counts)
        return terms.sum() - nu**2 / 2 - 10 * nu + stats.norm.logpdf(0.3, nu, 0.1 * 2**0.5)

    mode, exact = (
        model.find_map(),
        optimize.minimize_scalar(lambda nu: -log_posterior(nu), bounds=(0, 2)),
    )
    assert mode.params["nu"] == pytest.approx(exact.x, abs=1e-4)
    assert mode.params["bias"] == pytest.approx((0.3 - exact.x) / 2, abs=1e-4)
    assert np.isnan(mode.aic) and "'steady' was added" in mode.notes[-1]

    fit, grid = model.sample(random_seed=1, progressbar=False), np.linspace(0, 1.2, 200)
    weights = np.exp([log_posterior(nu) + exact.fun for nu in grid])
    nu = fit.summary().loc["nu"]
    assert abs(nu["mean"] - np.average(grid, weights=weights)) < SIGMAS * nu["mcse_mean"]
    posterior = fit.idata.posterior
    xr.testing.assert_allclose(posterior["both"], posterior["nu"] + posterior["bias"])

    fit.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert loaded.idata.identical(fit.idata) and "added to pymc_model: steady" in repr(loaded.model)
    table = sb.compare({"before": before, "after": loaded})
    assert table["aic"].isna().to_dict() == {"before": False, "after": True}
    for refit in (
        sb.lfo,
        sb.backtest,
        lambda fit: fit.model.sample(),
        lambda fit: fit.model.find_map(),
    ):
        with pytest.raises(ValueError, match="'steady' was added"):
            refit(loaded)
    assert "Findings" in sb.report(loaded, tmp_path / "page.html").read_text(encoding="utf-8")
