import numpy as np
import pandas as pd
import pytest
from pymc_extras.prior import Prior

import senbd_bayes as sb


def draw_prior(spec, count, rng):
    return spec.derive(spec.draw_prior(count, rng))


def test_a_model_prints_its_equation_and_priors(sp_counts):
    priors = {"nu": Prior("Normal", mu=0.5, sigma=0.2), "decay": 0}
    model = sb.SENBD(sp_counts.rename("<b>x</b>"), priors=priors)
    for line in (
        "M_t = M0 + (nu / W) sum",
        "decay = 0 (fixed)",
        "sigma=0.2), truncated to (0, inf)",
    ):
        assert line in repr(model)
        assert line in model._repr_html_()
    assert "<b>" not in model._repr_html_()


def test_default_priors_follow_the_scale_and_leave_room_above_one(sp_counts):
    small, large = (
        draw_prior(sb.SENBD(sp_counts * scale).spec, 4000, np.random.default_rng(1))
        for scale in (1, 1000)
    )
    assert np.median(large["M0"]) / np.median(small["M0"]) == pytest.approx(1000, rel=0.1)
    assert 0.25 < np.mean(small["nu"] >= 1) < 0.4


@pytest.mark.parametrize("name", ["earthquakes", "flu_1918"])
@pytest.mark.parametrize("model", [sb.SENBD, sb.Hawkes, sb.NBD, sb.NBINGARCH])
@pytest.mark.parametrize("scale", [1, 1000])
def test_the_uniform_box_holds_the_maximum(name, model, scale):
    counts = sb.load_dataset(name).iloc[:, 0] * scale
    uniform = model(counts, priors="uniform")
    boxed = model(counts, priors=uniform.priors, history="empty").find_map()
    assert boxed.log_likelihood == pytest.approx(uniform.find_map().log_likelihood, abs=1e-3)


def test_the_box_reaches_a_maximum_at_infinity():
    uniform = sb.SENBD([6, 4] * 20, priors="uniform")
    boxed = sb.SENBD([6, 4] * 20, priors=uniform.priors).find_map()
    assert boxed.log_likelihood == pytest.approx(uniform.find_map().log_likelihood, abs=1e-3)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rho": 1}, "no parameter 'rho'; its parameters are M0, nu"),
        ({"nu": 0.5, "K0": 1}, "cannot be mixed"),
        ({"gamma": 2}, "no parameter 'gamma'"),
        ({"decay": 1.5}, "decay must lie"),
        ({"nu": "wide"}, "must be a pymc_extras.prior.Prior"),
        ({"nu": [0.1, 0.2]}, "single numbers"),
        ({"nu": Prior("Gamma", alpha=-1, beta=1)}, "invalid arguments"),
        ({"decay": Prior("Uniform", lower=2, upper=3)}, "no probability within"),
        ({"nu": Prior("HalfStudentT", nu=np.inf)}, r"HalfStudentT\(nu=inf\) of nu has invalid"),
        ({"nu": Prior("Weibull", alpha=-1, beta=1)}, "Weibull.* of nu has invalid arguments"),
        ({"omega": Prior("Poisson", mu=1)}, "Poisson.* of omega is discrete"),
        ({"decay": Prior("Weibull", alpha=1, beta=1)}, "outside the range of decay"),
        ("flat", '"uniform"'),
    ],
)
def test_bad_priors_are_refused_at_once(sp_counts, priors, message):
    with pytest.raises(ValueError, match=message):
        sb.SENBD(sp_counts, priors=priors)


def test_a_model_lacks_the_parameters_that_it_leaves_out(sp_counts):
    for model, name in (sb.Hawkes, "omega"), (sb.NBD, "nu"), (sb.NBINGARCH, "K0"):
        with pytest.raises(ValueError, match=f"no parameter '{name}'"):
            model(sp_counts, priors={name: 1})


def test_the_callers_objects_are_neither_changed_nor_shared(sp_counts):
    counts, prior = sp_counts.astype(float), Prior("Gamma", alpha=2, beta=3)
    model = sb.SENBD(counts, priors={"nu": prior})
    before = model.find_map().params
    pd.testing.assert_series_equal(counts, sp_counts.astype(float))
    counts.iloc[:], prior.parameters["alpha"] = 1, 50
    pd.testing.assert_series_equal(model.find_map().params, before)


@pytest.mark.parametrize("size", [1, 2, 5, 13, 40])
def test_more_series_do_not_push_nu_past_one(size):
    counts = np.random.default_rng(1).poisson(np.geomspace(1, 500, size), (30, size))
    nu = draw_prior(sb.MultiSENBD(counts).spec, 1000, np.random.default_rng(1))["nu"]
    assert 0.15 < np.mean(nu >= 1) < 0.45
