"""Forecasts that mix several fits, with pools and the flags of each path."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import SIGMAS, fit_with_draws
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.core.batched import NO_EDGES
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.data.counts import CountData
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.own import INPUTS, OwnModel, OwnSpec

COUNTS = pd.Series([3, 1, 4, 1, 5, 9, 2, 6, 5, 3], range(2001, 2011))
EVEN = {"a": 1, "b": 1}


def fit_at(model, draws=2000, **values):
    rows = {k: np.broadcast_to(v, (draws, *np.shape(v)[1:])) * 1.0 for k, v in values.items()}
    return fit_with_draws(model, **rows)


def poisson(mean, draws=2000, **options):
    model = sb.Hawkes(COUNTS, priors={"nu": 0, "decay": 0}, **options)
    return fit_at(model, draws, M0=mean, **({"coef": [[0]]} if "covariates" in options else {}))


def own_fit(moving, series=1, edges=NO_EDGES, **inputs):
    """What `Fit.from_pymc` gives for a Poisson model with 400 draws, without its compiling."""
    table = pd.DataFrame(dict.fromkeys(range(series), COUNTS), dtype=float)
    spec = OwnSpec(
        data=CountData(table, series_dims=("series",) if series > 1 else ()),
        family=FAMILIES["poisson"],
        kernel=KERNELS["exponential"],
        observed_name="x",
        edges=np.array(edges),
        moving=moving,
        free_variables=[],
        variables={},
        labels={},
    )
    plain = {"baseline": 3.0, "nu": 0.0, "dispersion": 0.0, "pool": 1.0}
    rows = {k: np.full((400, series, 10 if k in moving else 1), v) for k, v in plain.items()}
    rows |= {"shape": np.zeros((400, 1))} | inputs
    labels = {"chain": [0], "draw": range(400)}
    arrays = {
        k: ((*labels, *(f"{k}_{axis}" for axis in range(1, v.ndim))), v[None])
        for k, v in rows.items()
    }
    groups = {"posterior": xr.Dataset(coords=labels), INPUTS: xr.Dataset(arrays, labels)}
    return sb.Fit(OwnModel(spec), xr.DataTree.from_dict(groups))


def test_each_model_gives_its_share_of_whole_paths():
    fits, weights = {"low": poisson(2), "high": poisson(500, 4000)}, {"low": 1, "high": 3}
    mixed = sb.forecast(fits, 3, weights=weights, random_seed=1)
    assert mixed.weights.to_dict() == {"high": 0.75, "low": 0.25}
    assert mixed.paths.shape == (4, 500, 3)
    high = mixed.flags["model"] == "high"
    assert high.sum() == 1500
    assert ((mixed.paths > 100) == high).all()
    own = {tuple(path) for path in mixed.models["high"].paths.values.reshape(-1, 3)}
    assert {tuple(path) for path in mixed.paths.values[high]} <= own
    assert "high 75%, low 25%" in repr(mixed)
    assert mixed.paths.identical(sb.forecast(fits, 3, weights=weights, random_seed=1).paths)
    tails = mixed.risk_by_model(0.9)["value_at_risk"]
    np.testing.assert_allclose(tails, stats.poisson.ppf(0.9, [1500, 6]), rtol=0.005, atol=1)
    assert mixed.disagreement(0.9) == tails["high"] / tails["low"]
    assert mixed.disagreement(0.9, min_weight=0.5) == 1


def test_the_weights_are_those_of_compare(sp_fits):
    table = sb.compare(sp_fits)
    mixed, again = (sb.forecast(sp_fits, 1, weights=w, random_seed=1) for w in (None, table))
    np.testing.assert_allclose(mixed.weights[table.index], table["weight"], atol=1e-6)
    assert mixed.paths.identical(again.paths)


def test_the_pool_is_the_exposure_and_the_cap():
    exposed = poisson(8, exposure=np.full(10, 10))
    ahead = sb.forecast(exposed, 2, at_risk=[5, 20], random_seed=1)
    chance = 1 - stats.poisson.cdf([5, 20], [4, 16]).prod()
    assert abs(ahead.capped - 2000 * chance) < SIGMAS * stats.binom.std(2000, chance)
    assert ahead.paths.max(("chain", "draw")).values.tolist() == [5, 20]
    assert ahead.at_risk.to_dict() == {2011: 5, 2012: 20}
    assert f"{ahead.capped} of 2,000 paths" in ahead.notes[-1]
    assert sb.forecast(exposed, 1, exposure=0.1, at_risk=20, random_seed=1).capped == 0
    with pytest.raises(sb.DataError, match=r"at_risk is 2\.5 at period 2012"):
        sb.forecast(exposed, 2, at_risk=[5, 2.5])


def test_the_tail_says_how_much_of_it_is_unsteady():
    fit = fit_at(sb.Hawkes(COUNTS), M0=1, decay=0, nu=np.where(np.arange(2000) < 20, 50, 0.1))
    mixed = sb.forecast({"a": fit}, 20, at_risk=100, weights={"a": 1}, random_seed=1)
    assert (mixed.share_unsteady, mixed.capped, mixed.exploded) == (0.01, 20, 0)
    assert [mixed.unsteady_in_tail(p) for p in (0.995, 0.95)] == pytest.approx([1, 0.2])
    assert np.isnan(Forecast(mixed.paths, COUNTS, 0.01, 0).unsteady_in_tail())


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
@pytest.mark.parametrize("later", [[-9, -9], [-9, 9], [6, 0]])
@pytest.mark.parametrize("kind", ["one", "urn", "panel", "linked"])
def test_paths_are_flagged_by_the_nu_that_they_run_with(kind, later):
    nu, options = np.linspace(0.1, 1.2, 400), {"nu_covariates": np.arange(10) - 4.5}
    values, table = {"M0": 2}, pd.DataFrame({"x": COUNTS, "y": COUNTS + 1})
    if kind == "one":
        model = sb.Hawkes(COUNTS, **options)
    elif kind == "urn":
        model, values = sb.Urn(COUNTS, 50, **options), {"p0": 0.05, "rho": 0.01}
    else:
        if kind == "linked":
            options["neighbours"] = pd.DataFrame([[0, 4], [1, 0]], ["x", "y"], ["x", "y"])
            values["spread"] = nu[::-1] / 5
        model = sb.Panel(table, model=sb.Hawkes, pooling="complete", **options)
    fit = fit_at(model, 400, nu=nu, decay=0, nu_coef=[[0.1]], **values)
    # The neighbours' matrix has the eigenvalues 2 and -2.
    expected = nu * np.exp(0.1 * max(later)) + 2 * values.get("spread", 0) >= 1
    ahead = sb.forecast(fit, 2, nu_covariates=later, at_risk=50, random_seed=1)
    np.testing.assert_array_equal(ahead.flags["unsteady"].values.ravel(), expected)
    assert ahead.share_unsteady == expected.mean()
    assert ("in some period ahead" in repr(ahead)) == expected.any()


def test_a_season_of_nu_flags_only_the_horizons_that_reach_its_peak():
    model = sb.Hawkes(COUNTS, nu_season=4)
    fit = fit_at(model, 4, M0=2, nu=0.5, decay=0, nu_coef=[[0, 1]])
    # nu is 0.5 exp(cos(2 pi t / 4)), and the forecast starts at t = 10.
    assert [sb.forecast(fit, h).share_unsteady for h in (1, 2, 3, 4)] == [0, 0, 1, 1]


def test_a_drifting_nu_is_flagged_by_its_own_path_ahead():
    model = sb.Hawkes(COUNTS, nu_drift="walk")
    values = {"nu_drift": np.zeros((1, 10)), "nu_drift_sd": 0.5}
    ahead = sb.forecast(fit_at(model, M0=2, nu=0.7, decay=0, **values), 1, random_seed=1)
    chance = stats.norm.sf(-np.log(0.7), scale=0.5)
    assert abs(ahead.share_unsteady - chance) < SIGMAS * stats.bernoulli.std(chance) / 2000**0.5
    assert ahead.unsteady_in_tail(0.95) > 2 * chance


def test_an_own_network_is_flagged_by_the_ratio_of_each_period():
    strengths = np.random.default_rng(1).uniform(0, 0.6, (400, 2))
    fit = own_fit({"nu": "nu"}, 2, [[0, 1], [1, 0]], strengths=strengths)
    # The series peak in turn. The eigenvalues are 0.5 ± sqrt(0.4² + the strengths' product).
    future = {"nu": np.array([[0.9, 0.1, 0.1], [0.1, 0.9, 0.1]])}
    flags = sb.forecast(fit, 3, future=future).flags
    np.testing.assert_array_equal(flags["unsteady"][0], strengths.prod(axis=1) >= 0.09)


def test_a_mixture_keeps_each_paths_own_flag():
    fits = {"a": own_fit({"nu": "nu"}), "b": poisson(3)}
    mixed = sb.forecast(fits, 2, future={"nu": [0, 50]}, weights=EVEN, random_seed=1)
    assert (mixed.flags["unsteady"] == (mixed.flags["model"] == "a")).all()
    assert mixed.unsteady_in_tail(0.9) == 1
    assert "50.0% of the paths have nu ≥ 1 in some period ahead" in mixed.notes[-1]


def test_each_model_takes_only_what_it_needs():
    fits = {
        "a": poisson(3, covariates=np.arange(10)),
        "b": fit_at(sb.Urn(COUNTS, 50), p0=0.05, nu=0.2, decay=0, rho=0.01),
    }
    assert sb.forecast(fits, 1, covariates=4, at_risk=2, weights=EVEN).paths.max() == 2
    for given, message in [
        ({"covariates": 4}, r"'b'.*needs at_risk"),
        ({"at_risk": 50}, r"'a'.*needs covariates"),
        ({"covariates": 4, "at_risk": 50, "exposure": 1}, "without exposure"),
    ]:
        with pytest.raises(sb.DataError, match=message):
            sb.forecast(fits, 1, weights=EVEN, **given)


def test_each_own_model_takes_its_keys_of_future():
    fits = {"a": own_fit({"nu": "nu"}), "b": own_fit({"baseline": "M0"}), "c": own_fit({})}
    weights, future = dict.fromkeys(fits, 1), {"nu": [10], "M0": [500]}
    mixed = sb.forecast(fits, 1, future=future, weights=weights, random_seed=1)
    for name, mean in {"a": 3 + 10 * COUNTS.iloc[-1], "b": 500, "c": 3}.items():
        assert abs(mixed.models[name].paths.mean() - mean) < SIGMAS * np.sqrt(mean / 400)
    with pytest.raises(sb.DataError, match="omega does not vary"):
        sb.forecast(fits, 1, future=future | {"omega": [1]}, weights=weights)
    with pytest.raises(sb.DataError, match=r"'b'.*needs future\['M0'\]"):
        sb.forecast(fits, 1, future={"nu": [1]}, weights=weights)


@pytest.mark.parametrize("other", [None, np.arange(1, 11)])
def test_a_panel_takes_a_new_exposure_that_it_could_do_without(other):
    table = pd.DataFrame({"x": COUNTS, "y": COUNTS + 1})
    fits = {
        name: fit_at(
            sb.Panel(table, model=sb.Hawkes, pooling="complete", exposure=exposure),
            M0=2,
            nu=0,
            decay=0,
        )
        for name, exposure in {"a": 1, "b": other}.items()
    }
    paths = sb.forecast(fits, 1, exposure=100, weights=EVEN, random_seed=1).models["a"].paths
    assert abs(paths.mean() - 200) < SIGMAS * np.sqrt(200 / paths.size)


def test_series_are_matched_by_name():
    table = pd.DataFrame({"x": COUNTS, "y": COUNTS + 1})
    fixed = {"branching": 0, "decay": 0}
    fits = {
        "a": fit_at(sb.MultiHawkes(table, priors=fixed), M0=[[1, 900]]),
        "b": fit_at(sb.MultiHawkes(table[["y", "x"]], priors=fixed), M0=[[900, 1]]),
    }
    mixed = sb.forecast(fits, 1, at_risk={"x": 50, "y": 60}, weights=EVEN, random_seed=1)
    assert mixed.paths.sel(series="x").max() < 20
    assert (mixed.paths.sel(series="y") == 60).all()
    total = mixed.across_series()
    assert total.at_risk.tolist() == [110]
    assert "series" not in total.models["b"].paths.dims


def unlinked(names, means):
    table = pd.DataFrame({name: COUNTS + k for k, name in enumerate(names)})
    return fit_at(sb.MultiHawkes(table, priors={"branching": 0, "decay": 0}), M0=[means])


@pytest.mark.parametrize("names", [["1", "2"], ["y", "x"], [2, 3]])
def test_series_with_other_names_are_matched_in_order(names):
    fits = {"a": unlinked([1, 2], [1, 900]), "b": unlinked(names, [1, 900])}
    mixed = sb.forecast(fits, 1, at_risk={1: 50, 2: 60}, weights=EVEN, random_seed=1)
    assert mixed.paths.dtype == np.int64 and list(mixed.observed) == list(mixed.at_risk) == [1, 2]
    assert mixed.paths.sel(series=1).max() < 20
    assert (mixed.paths.sel(series=2) == 60).all()


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_one_series_mixes_with_a_table_of_one(order):
    fits = {"a": poisson(2), "b": unlinked(["x"], [500])}
    mixed = sb.forecast({k: fits[k] for k in order}, 2, at_risk=100, weights=EVEN, random_seed=1)
    assert mixed.paths.dims == mixed.models[order[0]].paths.dims
    assert ((mixed.total() == 200) == (mixed.flags["model"] == "b")).all()


def test_fits_whose_periods_go_on_differently_are_refused():
    days = pd.bdate_range("2024-01-01", periods=5)
    fits = {
        name: fit_at(sb.NBD(COUNTS.iloc[:5].set_axis(index)), 4, M0=2, omega=1)
        for name, index in {"a": days, "b": pd.DatetimeIndex(days.to_numpy())}.items()
    }
    with pytest.raises(sb.DataError, match="2024-01-08 where 'b' forecasts 2024-01-06"):
        sb.forecast(fits, 1, weights=EVEN)


@pytest.mark.parametrize(
    ("weights", "message"),
    [({"a": 1}, "none for"), (EVEN | {"c": 1}, "no such fit"), ({"a": 2, "b": -1}, "negative")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        sb.forecast({"a": poisson(2, 4), "b": poisson(3, 4)}, 1, weights=weights)


def test_fits_of_other_counts_are_refused():
    other = fit_at(sb.NBD(COUNTS + 1), 4, M0=2, omega=1)
    with pytest.raises(sb.DataError, match="different data"):
        sb.forecast({"a": poisson(2, 4), "b": other}, 1, weights=EVEN)


@pytest.mark.parametrize("at_risk", [None, 50])
def test_a_horizon_that_would_fill_memory_is_refused(at_risk):
    fits = {"a": poisson(2, 4), "b": poisson(3, 4)}
    for chosen in (fits, fits["a"]):
        with pytest.raises(ValueError, match="exceed the limit"):
            sb.forecast(chosen, 10**12, at_risk=at_risk)
