"""The compiled density against the likelihood, SciPy's priors and a numerical Jacobian."""

import numpy as np
import pymc as pm
import pytest
from pymc_extras.prior import Prior

import senbd_bayes as sb
from senbd_bayes.core.parameters import _FORMS, standard_prior
from senbd_bayes.models.fitting import choose_route
from senbd_bayes.precompiled.posterior import PrecompiledPosterior

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
STANDARD = [
    Prior("Normal", mu=0.4, sigma=2),
    Prior("Normal", mu=-1, tau=100),
    Prior("HalfNormal", sigma=2),
    Prior("TruncatedNormal", mu=1, sigma=2, lower=0.1, upper=3),
    Prior("StudentT", nu=4, mu=1, sigma=2),
    Prior("HalfStudentT", nu=3, sigma=2),
    Prior("Cauchy", alpha=1, beta=2),
    Prior("HalfCauchy", beta=2),
    Prior("LogNormal", mu=-1, sigma=2),
    Prior("Gamma", alpha=2, beta=3),
    Prior("Gamma", mu=2, sigma=3),
    Prior("Exponential", lam=3),
    Prior("Exponential", scale=3),
    Prior("InverseGamma", alpha=3, beta=2),
    Prior("Wald", mu=1.5, lam=2, alpha=0.1),
    Prior("Beta", alpha=2, beta=3),
    Prior("Uniform", lower=0.1, upper=2),
]
BASELINE = {"season": 6, "covariates": np.linspace(5, 9, 30), "exposure": np.arange(1, 31)}
ONGOING = {"history": "ongoing"}
CASES = {
    "default": (sb.SENBD, {}),
    "baseline": (sb.SENBD, BASELINE | {"presample": 3}),
    "power": (sb.Hawkes, BASELINE | {"kernel": "power"}),
    "nbd": (sb.NBD, BASELINE),
    "fixed shape": (sb.NBINGARCH, {}),
    "uniform": (sb.SENBD, {"priors": "uniform"}),
    "uniform, power": (sb.NBINGARCH, {"priors": "uniform", "kernel": "power"}),
    "K0 fixed": (sb.SENBD, {"priors": {"K0": 2}}),
    "network": (sb.MultiSENBD, BASELINE | {"edges": [[1, 1, 0], [0, 0, 1], [1, 1, 1]]}),
    "network, power": (sb.MultiHawkes, {"kernel": "power"}),
    "past": (sb.SENBD, BASELINE | ONGOING),
    "past, power": (sb.Hawkes, ONGOING | {"kernel": "power"}),
    "past, uniform": (sb.SENBD, ONGOING | {"priors": "uniform"}),
    "past, beta": (sb.SENBD, ONGOING | {"priors": {"beta": Prior("Gamma", alpha=2, beta=1)}}),
    "past with a pole": (sb.SENBD, {"priors": {"past": Prior("Gamma", alpha=0.1, beta=0.01)}}),
    "past of a presample": (sb.NBINGARCH, ONGOING | {"presample": 2}),
    "past of a network": (sb.MultiSENBD, ONGOING),
    "past of a network, power": (sb.MultiHawkes, ONGOING | {"kernel": "power"}),
} | {str(prior): (sb.SENBD, {"priors": {"nu": prior}}) for prior in STANDARD}


def differences(function, point, step=1e-5):
    shifts = step * np.eye(point.size)
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in shifts])


@pytest.mark.parametrize("sampling", [True, False])
@pytest.mark.parametrize("gaps", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_value_and_gradient(case, gaps, sampling):
    model, options = CASES[case]
    rng = np.random.default_rng(1)
    counts = rng.negative_binomial(2, 0.2, (30, 3 if "network" in case else 1)).astype(float)
    if gaps:
        counts[[4, 17], 0] = np.nan
    spec = model(counts, **options).spec
    route = choose_route(spec, spec.parameters, "sample" if sampling else "mode")
    assert isinstance(route, PrecompiledPosterior)

    def free_entries(point):
        sampled = route.sampled(point[None])
        return np.concatenate([sampled[p.name][0][p.allowed].ravel() for p in spec.free])

    def by_definition(point):
        sampled = route.sampled(point[None])
        total = next(spec.log_likelihood_blocks(sampled)).sum()
        total += sum(p.standard.log_density(sampled[p.name][0])[p.allowed].sum() for p in spec.free)
        if not sampling and any(p.name == "past" and p.has_pole for p in spec.free):
            total += np.log(sampled["past"][0])  # Such a mode is taken in the logarithm.
        return total + sampling * np.linalg.slogdet(differences(free_entries, point))[1]

    centre = route.starts()[0]
    points = np.clip(
        centre + rng.uniform(-0.5, 0.5, (3, centre.size)), route.lower + 0.1, route.upper - 0.1
    )
    assert np.ptp([route.log_density(point)[0] - by_definition(point) for point in points]) < 1e-6
    numerical = differences(lambda point: route.log_density(point)[0], points[0])
    np.testing.assert_allclose(route.log_density(points[0])[1], numerical, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("prior", STANDARD, ids=str)
def test_standard_priors_mean_what_they_do_in_pymc(prior):
    x = np.array([0.2, 0.5, 0.9])
    law = getattr(pm, prior.distribution).dist(**{k: float(v) for k, v in prior.parameters.items()})
    expected = pm.logp(law, x).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(standard_prior(prior.to_dict()).log_density(x), expected, rtol=1e-6)


@pytest.mark.parametrize("periods", [5, 6, 7, 8, 3001])
@pytest.mark.parametrize("gamma", [1.001, 1.5, 3, 8, 29])
def test_the_coarser_power_law_keeps_the_likelihood(gamma, periods):
    counts = np.random.default_rng(1).negative_binomial(2, 0.2, periods) + 1
    priors = {"gamma": gamma, "nu": 0.8, "omega": 3}
    model = sb.SENBD(counts, kernel="power", priors=priors, history="empty")
    best = model.spec.most_likely
    exact = model.log_likelihood(M0=best.values["M0"]).sum()
    assert best.log_density == pytest.approx(exact, rel=1e-8)


def test_every_standard_prior_is_tested():
    assert len(STANDARD) == sum(len(forms) for forms in _FORMS.values())
