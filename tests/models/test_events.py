"""Models of event times: their likelihood, fits, checks, forecasts and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.distributions.events import event_terms
from senbd_bayes.distributions.graphs import PYTHON
from senbd_bayes.evaluation.comparison import difference_between
from senbd_bayes.models import events as event_models
from senbd_bayes.models.fitting import choose_route

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")

COAL = {"events": sb.load_dataset("coal_disasters"), "start": 1851, "end": 1963}
TRUTH = {"theta0": 0.8, "nu": 0.6, "tau": 1.5, "omega": 2.0}
QUICK = {"draws": 400, "tune": 300, "chains": 2, "cores": 1, "progressbar": False}


def slow_terms(events, end, theta0, nu, tau, omega=None):
    """Return the terms on the window from 0, by sums over all pairs."""
    times, sizes = events["time"].to_numpy(), events["size"].to_numpy()
    ages = np.maximum(np.append(times, end)[:, None] - times, 0)
    intensity = theta0 + nu / tau * ((ages > 0) * np.exp(-ages / tau))[:-1] @ sizes
    integral = theta0 * np.append(times, end) - nu * np.expm1(-ages / tau) @ sizes
    between = np.diff(np.delete(integral, -2), prepend=0)
    if omega is None:
        return sizes * np.log(intensity) - between
    rate = np.log1p(omega) / omega
    return (
        np.log(rate * intensity) + stats.logser.logpmf(sizes, omega / (1 + omega)) - rate * between
    )


def at_values(fit, **values):
    """Return a fit whose draws all have these values."""
    idata = fit.idata.copy(deep=True)
    for name, value in values.items():
        idata["posterior"][name].values[:] = value
    return sb.Fit(fit.model, idata)


@pytest.fixture(scope="module")
def simulated():
    events = sb.ContinuousProcess(**TRUTH).simulate(3000, random_seed=1)
    return sb.ContinuousSENBD(events, start=0, end=3000).sample(random_seed=1, **QUICK)


@pytest.fixture(scope="module")
def coal():
    models = {"senbd": sb.ContinuousSENBD, "hawkes": sb.ContinuousHawkes}
    return {name: model(**COAL).sample(random_seed=1, **QUICK) for name, model in models.items()}


@pytest.fixture(scope="module")
def dated():
    hours = sb.ContinuousProcess(theta0=0.2, nu=0.6, tau=3).simulate(720, random_seed=2)["time"]
    start = pd.Timestamp("2021-03-10", tz="Europe/Paris")  # The clocks change in the window.
    dates = start + pd.to_timedelta(hours, unit="h")
    models = {"senbd": sb.ContinuousSENBD, "hawkes": sb.ContinuousHawkes}
    options = {"start": start, "end": "2021-04-09", "unit": "hours"}
    return {
        k: model(dates, **options).sample(random_seed=1, **QUICK) for k, model in models.items()
    }


@pytest.mark.parametrize("tau", [1e-4, 0.3, 20, 1e9])
def test_the_terms_are_the_sums_over_all_pairs_in_any_stretches(tau, monkeypatch):
    events = sb.ContinuousProcess(**TRUTH).simulate(500, random_seed=3)
    values = {"theta0": 0.7, "nu": 0.5 * max(tau / 500, 1), "tau": tau}
    for stretch in (10**6, 37):
        monkeypatch.setattr(event_models, "_VALUES_A_STRETCH", stretch)
        for model, more in ((sb.ContinuousHawkes, {}), (sb.ContinuousSENBD, {"omega": 1.3})):
            terms = model(events, start=0, end=503).log_likelihood(**values, **more)
            assert terms.index.tolist() == events["time"].tolist()
            expected = slow_terms(events, 503, **values, **more)
            np.testing.assert_allclose(terms, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("omega", [None, 1e-7, 1.3])
def test_the_scan_gives_the_same_terms_and_their_slopes(omega):
    events = sb.ContinuousProcess(**TRUTH).simulate(30, random_seed=4)
    point = np.array([0.7, 0.5, 2.0, omega or 0.0])
    data = np.diff(events["time"], prepend=0), events["size"].to_numpy(float)
    inputs = *data, np.float64(31 - events["time"].iloc[-1]), np.bool_(omega is not None), *point
    graphs = event_terms(*map(pt.as_tensor, inputs))
    terms, *slopes = pytensor.function([], graphs, mode=PYTHON)()
    point = point[: 3 + (omega is not None)]
    np.testing.assert_allclose(terms, slow_terms(events, 31, *point), atol=1e-8)
    for k, step in enumerate(1e-5 * np.diag(point)[: 4 if omega == 1.3 else 3]):
        change = slow_terms(events, 31, *point + step) - slow_terms(events, 31, *point - step)
        np.testing.assert_allclose(slopes[k], change / (2 * step[k]), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("model", [sb.ContinuousSENBD, sb.ContinuousHawkes])
def test_the_compiled_density_is_the_posterior_in_its_coordinates(model):
    events = sb.ContinuousProcess(**TRUTH).simulate(600, random_seed=5)
    spec = model(events, start=0, end=601).spec
    route, rng = choose_route(spec, spec.parameters, "sample"), np.random.default_rng(5)

    def values(point):
        sampled = route.sampled(point[None])
        return np.array([sampled[parameter.name][0] for parameter in spec.parameters])

    def slopes(function, point):
        steps = 1e-5 * np.eye(point.size)
        return np.array([function(point + step) - function(point - step) for step in steps]) / 2e-5

    gaps = []
    for point in rng.normal(size=(3, len(spec.parameters))):
        density, gradient = route.log_density(point)
        assert gradient == pytest.approx(slopes(lambda x: route.log_density(x)[0], point), abs=1e-3)
        pairs = zip(spec.parameters, values(point), strict=True)
        prior = sum(parameter.standard.log_density(value) for parameter, value in pairs)
        jacobian = np.linalg.slogdet(slopes(values, point))[1]
        gaps.append(density - slow_terms(events, 601, *values(point)).sum() - prior - jacobian)
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize(
    ("model", "peak", "estimates"),
    [
        (sb.ContinuousHawkes, -64.6626, [0.749997, 0.435179, 2.68146]),
        (sb.ContinuousSENBD, -71.9017, [0.744956, 0.443636, 2.649969, 0.010545]),
    ],
)
def test_the_reference_maxima_on_the_coal_disasters(model, peak, estimates):
    mode = model(**COAL, priors="uniform").find_map()
    assert mode.log_likelihood == pytest.approx(peak, abs=1e-4)
    assert mode.params.iloc[:-1].tolist() == pytest.approx(estimates, rel=1e-4)
    assert mode.aic == pytest.approx(2 * len(estimates) - 2 * peak, abs=1e-3)
    assert not mode.at_bound


def test_the_mode_names_its_bounds():
    mode = sb.ContinuousSENBD(np.arange(1.0, 60), start=0, end=59.5, priors="uniform").find_map()
    assert set(mode.at_bound) == {"nu", "tau", "omega"}
    assert mode.params["theta0"] == pytest.approx(59 / 59.5, rel=1e-3)
    with pytest.raises(sb.DataError, match="use ContinuousHawkes"):
        sb.ContinuousSENBD(**COAL, priors={"omega": 0})


def test_a_simulations_parameters_are_recovered(simulated):
    summary = simulated.summary()
    for name, truth in TRUTH.items():
        assert abs(summary.loc[name, "mean"] - truth) < 4.5 * summary.loc[name, "sd"] < truth / 1.5


def test_the_pymc_model_has_a_term_for_each_cluster():
    events = sb.ContinuousProcess(**TRUTH).simulate(30, random_seed=4)
    model = sb.ContinuousSENBD(events, start=0, end=31).pymc_model
    terms = model.compile_logp(model["events"], sum=False, mode=PYTHON)
    point = {f"{name}_log__": np.log(value) for name, value in TRUTH.items()}
    np.testing.assert_allclose(terms(point)[0], slow_terms(events, 31, **TRUTH), atol=1e-9)


def test_only_like_likelihoods_are_compared(coal, dated, sp_fits):
    table = sb.compare(dated)
    assert table.loc["senbd", "aic"] == pytest.approx(table.loc["hawkes", "aic"] + 2, abs=1e-3)
    for fits, reason in [
        (coal, r"cannot be compared.* several events fall at 1875.* one cluster"),
        ({"a": coal["senbd"], "b": dated["senbd"]}, "events differ"),
        ({"a": coal["senbd"], "b": sp_fits["senbd"]}, "only one is a model of event times"),
        ({"a": sp_fits["senbd"], "b": coal["senbd"]}, "only one is a model of counts"),
    ]:
        with pytest.raises(sb.DataError, match=reason):
            sb.compare(fits)
    mine, events = dated["hawkes"].model.spec, dated["hawkes"].model.events
    for end, unit, reason in (("2021-04-10", "hours", "windows"), ("2021-04-09", "days", "unit")):
        other = sb.ContinuousHawkes(events, start="2021-03-10", end=end, unit=unit)
        assert reason in difference_between(mine.data, other.spec.data)


@pytest.mark.parametrize("function", [sb.lfo, sb.backtest, sb.plot_pit])
def test_what_needs_counts_says_how_to_get_them(coal, function):
    with pytest.raises(ValueError, match="bin_events"):
        function(coal["hawkes"])


def test_a_saved_fit_keeps_its_events_window_and_unit(coal, dated, tmp_path):
    for fit in (coal["hawkes"], dated["senbd"]):
        fit.save(tmp_path / "fit.nc")
        loaded = sb.load(tmp_path / "fit.nc")
        assert type(loaded.model) is type(fit.model) and repr(loaded.model) == repr(fit.model)
        pd.testing.assert_frame_equal(loaded.model.events, fit.model.events)
        assert sb.compare({"a": fit, "b": loaded})["elpd_diff"].abs().max() == 0
        assert sb.forecast(loaded, 3, random_seed=1).paths.equals(
            sb.forecast(fit, 3, random_seed=1).paths
        )


@pytest.mark.parametrize(("start", "zone"), [("1690", None), ("1690", "UTC"), ("1600", None)])
def test_nanoseconds_over_centuries_give_what_seconds_give(start, zone, tmp_path):
    seconds = np.sort(np.random.default_rng(1).integers(0, 334 * 365 * 86_400, 60))
    coarse = pd.DatetimeIndex(np.datetime64("1690", "s") + seconds.astype("m8[s]"), tz=zone)
    fine, window = coarse.as_unit("ns"), {"start": start, "end": "2024"}
    sb.ContinuousHawkes(fine, **window).sample(random_seed=1, **QUICK).save(tmp_path / "fit.nc")
    fit = sb.load(tmp_path / "fit.nc")
    assert fit.model.events["time"].tolist() == coarse.tolist()
    days = (np.datetime64("2025") - np.datetime64(start, "D")).astype(int)
    assert fit.model.spec.data.duration == days
    expected = sb.Fit(sb.ContinuousHawkes(coarse, **window), fit.idata)
    np.testing.assert_allclose(sb.check(fit, 1).rescaled, sb.check(expected, 1).rescaled, atol=1e-9)
    ahead = sb.forecast(fit, "3650D", random_seed=1)
    assert ahead.observed.to_dict() == sb.forecast(expected, 3650).observed.to_dict()
    assert sb.compare({"a": fit, "b": expected})["elpd_diff"].abs().max() < 1e-9
    assert sb.excitation(fit).verdict == sb.excitation(expected).verdict
    assert sb.plot_fit(fit).axes and sb.plot_forecast(ahead).axes
    plt.close("all")
    for freq in ("YS", "10000h"):
        counts = sb.bin_events(fine, freq, partial="keep", **window)
        assert counts.to_dict() == sb.bin_events(coarse, freq, partial="keep", **window).to_dict()


def test_the_rescaling_is_the_integral_of_the_rate_and_passes_the_truth(simulated):
    result, events = sb.check(at_values(simulated, **TRUTH), 1), simulated.model.events
    process, rate = sb.ContinuousProcess(**TRUTH), np.log(3) / 2
    grid = np.linspace(*events["time"].iloc[20:22], 2001)[1::2]
    wait = rate * np.mean(0.8 + process.excess_intensity(events, grid)) * np.ptp(grid) * 1000 / 999
    assert result.rescaled["wait"].iloc[21] == pytest.approx(wait, rel=1e-4)
    reference = stats.kstest(result.rescaled["wait"], "expon")
    assert result.table.loc["waits", "observed"] == pytest.approx(reference.statistic)
    assert result.table.loc["waits", "p_value"] == pytest.approx(reference.pvalue, abs=0.07)
    rows = result.table
    assert ((rows["observed"] - rows["upper"]) < (rows["upper"] - rows["lower"]) / 2).all()
    assert ((rows["lower"] - rows["observed"]) < (rows["upper"] - rows["lower"]) / 2).all()


def test_the_check_catches_each_fault(simulated):
    poisson = sb.check(at_values(simulated, nu=1e-9, theta0=2.0), 1)
    assert not poisson.table.loc[["waits", "acf1"], "passed"].any()
    assert "too little persistence" in poisson.table.loc["acf1", "sentence"]
    assert not sb.check(at_values(simulated, omega=20.0), 1).table.loc["singles", "passed"]
    longer = sb.ContinuousSENBD(simulated.model.events, start=0, end=4000)
    assert not sb.check(sb.Fit(longer, simulated.idata), 1).table.loc["drift", "passed"]


def test_hawkes_takes_ties_as_waits_of_zero(simulated):
    events = simulated.model.events
    result = sb.check(sb.Fit(sb.ContinuousHawkes(events, start=0, end=3000), simulated.idata), 1)
    waits = np.append(result.rescaled["wait"], np.zeros(events["size"].sum() - len(events)))
    assert result.table.loc["waits", "observed"] == pytest.approx(stats.kstest(waits, "expon")[0])
    assert not result.passed


def test_the_forecast_has_the_exact_mean_from_the_last_state(simulated):
    events = simulated.model.events
    burst = pd.concat([events, pd.DataFrame({"time": [3000.0], "size": [40]})])
    fit = sb.Fit(sb.ContinuousSENBD(burst, start=0, end=3000), at_values(simulated, **TRUTH).idata)
    excess = sb.ContinuousProcess(**TRUTH).excess_intensity(burst, 3000 + 1e-9)
    # The intensity relaxes to its steady mean, 2, at the rate (1 - nu) / tau.
    mean = 2 * 4 + (0.8 + excess - 2) * -np.expm1(-4 * 0.4 / 1.5) * 1.5 / 0.4
    result = sb.forecast(fit, 4, random_seed=1)
    counts = result.total().to_numpy()
    assert abs(counts.mean() - mean) < 4.5 * counts.std() / np.sqrt(counts.size)
    assert result.summary().index.tolist() == [3000] and not result.notes
    expected = np.histogram(burst["time"], 750, (0, 3000), weights=burst["size"])[0]
    assert result.observed.tolist() == expected.tolist()


def test_a_window_is_a_number_or_a_duration(coal, dated):
    fit = dated["hawkes"]
    paths = [sb.forecast(fit, w, random_seed=1).paths for w in (48, "2D", pd.Timedelta(days=2))]
    assert paths[0].equals(paths[1]) and paths[0].equals(paths[2])
    assert paths[0].get_index("time")[0] == pd.Timestamp("2021-04-10", tz="Europe/Paris")
    for one, window in ((fit, 0), (fit, "2"), (fit, "soon"), (fit, np.inf), (coal["hawkes"], "2D")):
        with pytest.raises(ValueError, match="length of a window"):
            sb.forecast(one, window)
    with pytest.raises(ValueError, match="Shorten the window"):
        sb.forecast(fit, 1e12)
    with pytest.raises(sb.DataError, match="takes no exposure"):
        sb.forecast(fit, 1, exposure=3)


def test_explosions_are_held_and_reported(coal):
    few = sb.Fit(coal["hawkes"].model, coal["hawkes"].idata.isel(draw=slice(5)))
    with pytest.warns(sb.ReliabilityWarning, match="10 paths exploded and are held at 100000"):
        result = sb.forecast(at_values(few, nu=3.0, tau=1.0, theta0=1.0), 50, random_seed=1)
    assert (result.paths == 100_000).all() and result.share_unsteady == 1


def test_the_plots_show_the_fit(simulated, dated):
    lines = {line.get_label(): line.get_ydata() for line in sb.plot_fit(simulated).axes[0].lines}
    assert lines["Intensity"].mean() == pytest.approx(lines["Observed"].mean(), rel=0.03)
    result = sb.check(simulated, 1)
    for ax, name in zip(sb.plot_check(result).axes, ("waits", "drift"), strict=True):
        distance = np.abs(ax.lines[0].get_ydata()).max()
        assert distance == pytest.approx(result.table.loc[name, "observed"])
    fit = dated["hawkes"]
    assert sb.plot_fit(fit).axes[0].get_ylabel() == "Events per hour"
    assert sb.plot_kernel(fit).axes[0].get_xlabel() == "Hours after the event"
    assert "P(ν < 1)" in sb.plot_nu(fit).axes[0].get_title("left")
    assert len(sb.plot_check(fit, ax=plt.subplots()[1]).axes) == 1
    for window in ("2D", "100D"):
        figure = sb.plot_forecast(sb.forecast(fit, window, random_seed=1))
        assert "forecast" in figure.axes[0].get_title("left")
    plt.close("all")
