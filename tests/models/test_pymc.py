import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles import SIGMAS
from pymc_extras.prior import Prior
from pytensor.compile.mode import Mode
from pytensor.scan.op import Scan
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.models.lowering import PeriodTerms, PeriodTermsGradient, period_terms
from senbd_bayes.models.prior_draws import draw_stated

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
# In Python an operation runs its inner graph, which is the scan.
PLAIN = Mode(linker="py", optimizer=None)
BASELINE = {"season": 5, "exposure": np.arange(1, 13), "presample": 1}
CASES = {
    "senbd": (sb.SENBD, {}),
    "paper": (sb.SENBD, {"priors": "uniform"}),
    "nbd": (sb.NBD, {"covariates": np.arange(12)}),
    "power": (sb.NBINGARCH, BASELINE | {"kernel": "power"}),
    "network": (sb.MultiHawkes, BASELINE),
}


def small_model(case):
    model, options = CASES[case]
    counts = np.random.default_rng(1).poisson(6, (12, 2 if case == "network" else 1)).astype(float)
    counts[4, 0] = np.nan
    return model(counts, **options)


def terms_and_gradient(spec, mode):
    vector, table, weights = pt.vector(shape=(spec.structure.size,)), pt.matrix(), pt.vector()
    terms = period_terms(spec.structure, len(spec.counts))(
        vector, pt.specify_shape(table, (len(spec.table), None))
    )
    outputs = [terms, pt.grad((weights * terms).sum(), vector)]
    return pytensor.function([vector, table, weights], outputs, mode=mode)


@pytest.mark.parametrize("case", ["senbd", "power", "network"])
def test_the_loop_and_the_scan_agree_and_numba_runs_the_loop(case, monkeypatch):
    spec, rng = small_model(case)._spec, np.random.default_rng(1)
    arguments = spec.vectors(draw_stated(spec, 1, rng))[0], spec.table, rng.normal(size=12)
    with pytensor.config.change_flags(mode=PLAIN):
        plain = terms_and_gradient(spec, PLAIN)(*arguments)

    from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key as lower

    def refuse(*_, **__):
        raise AssertionError("Numba was asked to compile the scan")

    dispatch = lower.dispatch
    monkeypatch.setattr(
        "pytensor.link.numba.dispatch.basic.numba_funcify_and_cache_key",
        lambda op, **k: (refuse if isinstance(op, Scan) else dispatch(type(op)))(op, **k),
    )
    fast = terms_and_gradient(spec, "NUMBA")
    for found, expected in zip(fast(*arguments), plain, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)
    for kind in (PeriodTerms, PeriodTermsGradient):
        (op,) = (node.op for node in fast.maker.fgraph.apply_nodes if isinstance(node.op, kind))
        assert any(isinstance(node.op, Scan) for node in op.fgraph.apply_nodes)
    with pytest.raises(AssertionError, match="compile the scan"):  # The trap above does spring.
        x = pt.vector()
        sums = pytensor.scan(lambda a, b: a + b, [x], [pt.zeros(())], return_updates=False)
        pytensor.function([x], sums, mode="NUMBA")([1.0])


@pytest.mark.parametrize("case", CASES)
def test_pymc_scores_the_density_that_we_sample(case):
    model = small_model(case)
    spec, graph = (
        model._spec,
        pm.model.transform.conditioning.remove_value_transforms(model.pymc_model),
    )
    stated = draw_stated(spec, 1, np.random.default_rng(1))
    ours = spec.filter(spec.vectors(stated)).log_likelihood(spec.table).sum()
    ours += sum(p.standard.log_density(stated[p.name]).sum() for p in spec.free)
    point = {spec.public_name(name): rows[0] for name, rows in stated.items()}
    with pytensor.config.change_flags(mode=PLAIN):
        assert graph.compile_logp(mode=PLAIN)(point) == pytest.approx(ours, rel=1e-7)
    assert {v.name for v in graph.free_RVs + graph.deterministics} == spec.varying_names()


def test_pymcs_own_functions_work(sp_counts, sp_fits):
    model = sb.SENBD(sp_counts.set_axis(pd.period_range("1981", periods=40, freq="Y")))
    with model.pymc_model:
        idata = pm.sample(chains=2, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False)
        with pytest.warns(sb.ReliabilityWarning, match="exploded"):
            prior = pm.sample_prior_predictive(random_seed=1)
        replicates = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)

    ours = sp_fits["senbd"].summary()
    for name in ("M0", "nu", "decay", "omega"):
        error = np.hypot(ours.loc[name, "mcse_mean"], idata.posterior[name].azstats.mcse())
        assert abs(idata.posterior[name].mean() - ours.loc[name, "mean"]) < SIGMAS * error

    draw = {name: idata.posterior[name][0, 0].item() for name in ("M0", "nu", "decay", "omega")}
    terms = idata.log_likelihood["counts"][0, 0].to_pandas()
    assert terms.to_dict() == pytest.approx(model.log_likelihood(**draw).to_timestamp().to_dict())
    assert prior.prior_predictive["counts"].shape == (1, 500, 40)
    assert prior.prior_predictive["counts"].min() >= 0

    # Running free, the second count follows the replicate's first and not the observed 2.
    paths, p = replicates.posterior_predictive["counts"], idata.posterior
    errors = (paths.isel(time=1) - p["M0"] - p["nu"] * (1 - p["decay"]) * paths.isel(time=0)).values
    assert abs(errors.mean()) < SIGMAS * stats.sem(errors.ravel())


def test_an_altered_pymc_model_is_not_ignored(sp_counts):
    model = sb.Hawkes(sp_counts)
    with model.pymc_model as graph:
        pm.Potential("steady", -100 * graph["nu"])
    with pytest.raises(ValueError, match="'steady' was added"):
        model.sample()


def test_a_custom_prior_gives_the_posterior_of_its_standard_twin(sp_counts):
    # A Weibull of shape 1 is exponential, and only the exponential has a compiled form.
    custom = sb.SENBD(sp_counts, priors={"nu": Prior("Weibull", alpha=1, beta=0.05)})
    twin = sb.SENBD(sp_counts, priors={"nu": Prior("Exponential", lam=20)})
    assert [p.name for p in custom._spec.free if p.standard is None] == ["nu"]
    assert custom.find_map().params["nu"] == pytest.approx(twin.find_map().params["nu"], rel=1e-4)
    fits = [model.sample(random_seed=1, progressbar=False) for model in (custom, twin)]
    first, second = (fit.summary().loc["nu"] for fit in fits)
    assert abs(first["mean"] - second["mean"]) < SIGMAS * np.hypot(
        first.mcse_mean, second.mcse_mean
    )
    nu = fits[0].idata.posterior["nu"]
    np.testing.assert_allclose(
        fits[0].idata.log_prior["custom_priors"], np.log(20) - 20 * nu, atol=1e-6
    )
    other = sb.SENBD(sp_counts.iloc[5:], priors=custom.priors)._spec
    assert (
        other.space(other.parameters, True).custom
        is custom._spec.space(custom._spec.parameters, True).custom
    )


def test_a_hierarchical_prior_shrinks_a_network():
    table = sb.load_dataset("sp_defaults")[["investment_grade", "speculative_grade"]]
    prior = Prior("HalfNormal", sigma=Prior("LogNormal", mu=-1, sigma=0.2))
    model = sb.MultiSENBD(table, priors={"branching": prior}, edges=[[1, 0], [1, 1]])
    best = model.find_map().params
    assert best["branching[investment_grade, speculative_grade]"] == 0
    name = "branching[speculative_grade, investment_grade]"
    assert best[name] < 1 < sb.MultiSENBD(table).find_map().params[name]


def test_a_custom_prior_outside_the_range_is_refused(sp_counts):
    with pytest.raises(ValueError, match="outside the range of decay"):
        sb.SENBD(sp_counts, priors={"decay": Prior("Weibull", alpha=1, beta=1)}).find_map()
