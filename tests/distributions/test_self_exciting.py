"""`SelfExciting` as a PyMC distribution. Most graphs run in Python, which needs no compiling."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from oracles import SIGMAS, count_law, moving_means, simulated
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import vectorize_graph
from scipy import optimize, stats

import senbd_bayes as sb
from senbd_bayes.distributions.graphs import PYTHON

GIVEN = {"M0": 3.0, "nu": 0.5, "decay": 0.4, "omega": 2.0}
COUNTS = simulated(12, **GIVEN)


def by_scipy(counts, M0, nu, decay, omega):
    shares = (1 - decay) * decay ** np.arange(len(counts))
    return count_law(moving_means(counts, M0, nu, shares), omega).logpmf(counts)


def logp(value, **parameters):
    return pm.logp(sb.SelfExciting.dist(**parameters), value).eval(mode=PYTHON)


def draw(tensor, draws=1):
    return pm.draw(tensor, draws, random_seed=1, mode="FAST_COMPILE")


def test_it_has_a_term_for_each_period():
    np.testing.assert_allclose(logp(COUNTS, **GIVEN), by_scipy(COUNTS, **GIVEN))


@pytest.mark.parametrize(
    "bad",
    [
        *({"M0": -1.0}, {"nu": -0.1}, {"omega": -1.0}, {"decay": 1.0}, {"decay": -0.1}),
        *({"decay": None, "gamma": 1.0}, {"omega": None, "inverse_size": -1.0}),
        *({"decay": None, "weights": [2, -1]}, {"decay": None, "weights": [0, 0]}),
    ],
    ids=str,
)
def test_a_parameter_out_of_range_fails_pymcs_check(bad):
    with pytest.raises(ParameterValueError), np.errstate(all="ignore"):
        logp(COUNTS, **GIVEN | bad)
    with pytest.raises(ValueError, match="cannot draw counts unless"):
        draw(sb.SelfExciting.dist(**GIVEN | bad, shape=5))


def test_impossible_counts_have_no_probability():
    terms = logp([2, -1, 3], **GIVEN)
    assert terms[1] == -np.inf and np.isfinite(terms[[0, 2]]).all()
    assert logp([0, 1], **GIVEN | {"M0": 0}).tolist() == [pytest.approx(0), -np.inf]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": None}, "exactly one kernel"),
        ({"gamma": 2}, "exactly one kernel"),
        ({"omgea": 2}, "no argument 'omgea'"),
        ({"inverse_size": 1}, "not both"),
        ({"decay": np.full(12, 0.5), "shape": 12}, "cannot vary in time"),
    ],
)
def test_muddled_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sb.SelfExciting.dist(**GIVEN | options)


def test_leading_axes_are_independent_series():
    rng = np.random.default_rng(1)
    counts, M0 = rng.poisson(5, (2, 3, 12)), rng.uniform(1, 4, (3, 12))
    nu, decay = np.array([0.2, 0.7])[:, None, None], np.array([0.1, 0.5, 0.8])
    found = logp(counts, M0=M0, nu=nu, decay=decay, omega=2.0)
    for i, k in np.ndindex(2, 3):
        np.testing.assert_allclose(
            found[i, k], by_scipy(counts[i, k], M0[k], nu[i, 0, 0], decay[k], 2)
        )
    # One value under a batch of parameters, and a batch of values under one set.
    np.testing.assert_allclose(
        logp(counts[0, 0], M0=M0, nu=0.2, decay=decay[:, None], omega=2.0)[0], found[0, 0]
    )
    np.testing.assert_allclose(logp(counts[0], **GIVEN)[2], by_scipy(counts[0, 2], **GIVEN))
    assert draw(sb.SelfExciting.dist(M0, nu, decay=decay)).shape == (2, 3, 12)
    assert draw(sb.SelfExciting.dist(**GIVEN, shape=(4, 7))).shape == (4, 7)


def test_a_vectorised_graph_and_its_gradient_under_numba():
    nu, many = pt.dscalar(), pt.dvector()
    total = pm.logp(sb.SelfExciting.dist(**GIVEN | {"nu": nu}), COUNTS).sum()
    totals = vectorize_graph(total, {nu: many})
    values, slopes = pytensor.function([many], [totals, pt.grad(totals.sum(), many)])([0.2, 0.9])

    def exact(nu):
        return by_scipy(COUNTS, **GIVEN | {"nu": nu}).sum()

    np.testing.assert_allclose(values, [exact(0.2), exact(0.9)])
    expected = [(exact(nu + 1e-6) - exact(nu - 1e-6)) / 2e-6 for nu in (0.2, 0.9)]
    np.testing.assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6)


def test_single_precision_and_counts_too_large_for_it():
    counts = COUNTS * 10**9
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        nu = pm.HalfNormal("nu", 1, default_transform=None)
        sb.SelfExciting("counts", M0=3e9, nu=nu, decay=0.4, omega=1e9, observed=counts)
        total = model.observedlogp
        value, slope = pytensor.function(
            model.value_vars, [total, pt.grad(total, model.value_vars[0])], mode=PYTHON
        )(0.5)
    assert value.dtype == slope.dtype == np.float32
    assert value == pytest.approx(by_scipy(counts, 3e9, 0.5, 0.4, 1e9).sum(), rel=1e-4)


def test_gaps_and_a_presample_with_plain_data_or_pm_data():
    gappy = pd.Series(COUNTS, dtype="Float64").mask(np.arange(12) == 5)
    expected = np.nan_to_num(by_scipy(gappy.to_numpy(float, na_value=np.nan), **GIVEN))
    expected[:2] = 0
    with pm.Model() as model:
        sb.SelfExciting("plain", **GIVEN, presample=2, observed=gappy)
        data, mask = pm.Data("x", COUNTS), pm.Data("mask", gappy.isna().to_numpy())
        sb.SelfExciting("shared", **GIVEN, presample=2, missing=mask, observed=data)
    assert not model.free_RVs
    terms = pytensor.function([], model.logp(sum=False), mode=PYTHON)
    np.testing.assert_allclose(terms(), [expected, expected])
    assert (draw(model["shared"], 5)[:, :2] == COUNTS[:2]).all()
    pm.set_data({"x": COUNTS[:7], "mask": np.zeros(7, dtype=bool)}, model)
    np.testing.assert_allclose(terms()[1][2:], by_scipy(COUNTS[:7], **GIVEN)[2:])
    with pm.Model(), pytest.raises(ValueError, match=r"whole numbers, but has 2\.5 at position 1"):
        sb.SelfExciting("rates", **GIVEN, observed=[1, 2.5])


def test_draws_run_free_with_the_right_moments():
    process = sb.DiscreteProcess(**GIVEN)
    last = draw(sb.SelfExciting.dist(**GIVEN, shape=(4000, 40)))[:, -2:]
    assert abs(last[:, 1].mean() - process.mean) < SIGMAS * stats.sem(last[:, 1])
    products = (last - process.mean).prod(axis=1)
    covariance = process.acf(1)[1] * process.variance
    assert abs(products.mean() - covariance) < SIGMAS * stats.sem(products)


def test_pymcs_optimiser_and_variational_fit():
    counts = simulated(150, **GIVEN)
    with pm.Model():
        nu = pm.Uniform("nu", 0, 2)
        sb.SelfExciting("counts", **GIVEN | {"nu": nu}, observed=counts)
        mode = (
            pm.find_MAP(progressbar=False, return_inferencedata=True, jitter=False)
            .posterior["nu"]
            .item()
        )
        optimiser = pm.adam(learning_rate=0.01)
        fitted = pm.fit(2000, obj_optimizer=optimiser, random_seed=1, progressbar=False)
    exact = optimize.minimize_scalar(
        lambda nu: -by_scipy(counts, **GIVEN | {"nu": nu}).sum(), bounds=(0, 2)
    )
    assert mode == pytest.approx(exact.x, abs=1e-3)
    # The posterior's standard deviation is about 0.06.
    assert 2 / (1 + np.exp(-fitted.mean.eval(mode=PYTHON)[0])) == pytest.approx(exact.x, abs=0.05)


@pytest.mark.parametrize("shape", [(2,), (2, 1)])
def test_each_series_has_its_past(shape):
    counts, past = np.stack([COUNTS, COUNTS[::-1]]), np.array([8.0, 400.0])
    shares = 0.6 * 0.4 ** np.arange(12)
    means = np.array(
        [moving_means(x, 3, 0.5, shares, p) for x, p in zip(counts, past, strict=True)]
    )
    found = logp(counts, **GIVEN, past=past.reshape(shape))
    np.testing.assert_allclose(found, count_law(means, 2).logpmf(counts))
    first = draw(sb.SelfExciting.dist(**GIVEN, past=past.reshape(shape), shape=(2, 3)), 100)[..., 0]
    assert (abs(first.mean(axis=0) - means[:, 0]) < SIGMAS * np.sqrt(3 * means[:, 0] / 100)).all()
    with pytest.raises(ParameterValueError):
        logp(COUNTS, **GIVEN, past=-1.0)
    with pytest.raises(ValueError, match="past has too many axes"):
        sb.SelfExciting.dist(**GIVEN, past=np.ones(12), shape=12)


DAYS = pd.date_range("2030-01-01", periods=12)
TWO = pd.DataFrame({"north": COUNTS, "south": COUNTS[::-1]})


@pytest.mark.parametrize(
    ("observed", "dims"),
    [
        (TWO.set_axis(DAYS), None),
        (TWO.set_axis(DAYS.astype(str)).set_axis([1, 2], axis=1), None),
        (TWO.set_axis(range(1990, 2002)).set_axis([1, 2], axis=1), None),
        (TWO, None),
        (TWO.set_axis(["s1", "s2"], axis=1), None),
        (TWO[["north"]], None),
        (COUNTS[:, None], None),
        (xr.DataArray(TWO.to_numpy(), dims=("time", "series")), None),
        (pl.from_pandas(TWO), None),
        (TWO.to_numpy(), ("time", "series")),
    ],
)
def test_periods_down_the_rows_are_refused(observed, dims):
    with pm.Model(), pytest.raises(sb.DataError, match=r"time as the last axis.*frame\.T"):
        sb.SelfExciting("x", **GIVEN, observed=observed, dims=dims)


@pytest.mark.parametrize(
    "observed",
    [
        TWO.T,
        TWO.set_axis(DAYS).T,
        TWO.set_axis(DAYS.astype(str)).T.reset_index(drop=True),
        TWO.T.set_axis([2011, 2012]),
        pd.DataFrame(TWO.T.to_numpy()).add_prefix("week "),
    ],
)
def test_periods_across_the_columns_are_scored(observed):
    with pm.Model() as model:
        sb.SelfExciting("x", **GIVEN, observed=observed)
    expected = sum(by_scipy(TWO[name], **GIVEN).sum() for name in TWO)
    assert model.logp().eval(mode=PYTHON) == pytest.approx(expected)


@pytest.mark.parametrize("missing", [[7, 8], [0, 1], 7, np.zeros(5, dtype=bool)], ids=str)
def test_missing_takes_a_mask(missing):
    with pm.Model(), pytest.raises(sb.DataError, match="missing takes a mask"):
        sb.SelfExciting("x", **GIVEN, missing=missing, observed=COUNTS)


def test_a_presample_that_pm_observe_cannot_pass_on_is_kept_or_announced():
    def observed_later(**start):
        with pm.Model() as model:
            sb.SelfExciting("x", **GIVEN, presample=1, shape=3, **start)
        return pm.observe(model, {"x": [500, 200, 90]})["x"]

    with pytest.warns(sb.ReliabilityWarning, match="cannot keep its presample.*start=counts"):
        assert draw(observed_later())[0] < 500
    assert draw(observed_later(start=[500, 200, 90]))[0] == 500
