import math

import mpmath
import numpy as np
import pandas as pd
import pytest
from oracles import LEVEL, SIGMAS
from scipy import integrate, optimize, special, stats

import senbd_bayes as sb


def assert_mean(series, expected, batches=50):
    """Hold a time average against its expectation, with the error taken from batch means."""
    means = np.array([batch.mean() for batch in np.array_split(np.asarray(series), batches)])
    error = stats.sem(means)
    assert error < 0.05 * abs(expected), "too noisy to show anything"
    assert abs(means.mean() - expected) < SIGMAS * error


@pytest.fixture(scope="module", params=[0, 0.5, 6], ids="omega={}".format)
def run(request):
    process = sb.ContinuousProcess(theta0=0.8, nu=0.7, tau=1.7, omega=request.param)
    events = process.simulate(2e5, random_seed=1)
    return process, events, process.excess_intensity(events, np.arange(200.0, 2e5))


def test_simulate_returns_ordered_clusters(run):
    _, events, _ = run
    assert events.dtypes.to_dict() == {"time": np.float64, "size": np.int64}
    assert events["time"].is_monotonic_increasing
    assert events["time"].between(0, 2e5).all()


def test_a_seed_fixes_the_path_and_a_longer_path_extends_it(run):
    process, events, _ = run
    shorter = process.simulate(1000, random_seed=1)
    pd.testing.assert_frame_equal(shorter, events[events["time"] <= 1000])
    assert shorter.equals(process.simulate(1000, random_seed=np.random.default_rng(1)))
    assert not shorter.equals(process.simulate(1000, random_seed=2))


def test_blocks_leave_no_seams(run, monkeypatch):
    process, events, _ = run
    monkeypatch.setattr("senbd_bayes.core.events._BLOCK", 7)
    assert process.simulate(100, random_seed=1).equals(events[events["time"] <= 100])


def test_sizes_are_logarithmic(run):
    process, events, _ = run
    if process.omega == 0:
        assert (events["size"] == 1).all()
        return
    law = stats.logser(process.omega / (1 + process.omega))
    expected = np.append(law.pmf(np.arange(1, 8)), law.sf(7)) * len(events)
    observed = np.bincount(events["size"].clip(upper=8))[1:]
    assert stats.chisquare(observed, expected).pvalue > LEVEL


def test_rescaled_waits_are_unit_exponential(run):
    # The time-rescaling theorem: true only if every cluster came at the stated rate.
    process, events, _ = run
    time, size = events["time"].to_numpy(), events["size"].to_numpy()
    spent = process.nu * (size.cumsum() - size) - process.tau * process.excess_intensity(
        events, time
    )
    rate = math.log1p(process.omega) / process.omega if process.omega else 1
    waits = np.diff(rate * (process.theta0 * time + spent))
    assert stats.kstest(waits, "expon").pvalue > LEVEL


def test_without_excitation_counts_are_negative_binomial():
    events = sb.ContinuousProcess(theta0=3, nu=0, tau=1, omega=2).simulate(50_000, random_seed=1)
    counts = np.bincount(events["time"].astype(int), events["size"], 50_000).astype(int)
    law = stats.nbinom(3 / 2, 1 / (1 + 2))
    expected = np.append(law.pmf(np.arange(15)), law.sf(14)) * counts.size
    assert stats.chisquare(np.bincount(counts.clip(max=15)), expected).pvalue > LEVEL


def test_steady_moments_match_simulation(run):
    process, events, z = run
    assert_mean(np.bincount(events["time"].astype(int), events["size"])[200:], process.mean)
    assert_mean(z, process.excess_mean)
    assert_mean((z - process.excess_mean) ** 2, process.excess_variance)


@pytest.mark.parametrize("s", [0.1, 1, 3])
def test_laplace_transform_matches_simulation(run, s):
    process, _, z = run
    assert_mean(np.exp(-s * z), process.laplace_transform(s))


@pytest.mark.parametrize(("nu", "omega"), [(0.5, 0), (0.9, 1), (0.99999, 9), (0.3, 1e4)])
def test_laplace_transform_matches_the_papers_integral(nu, omega):
    theta0, tau, points = 0.2, 1.5, [1e-6, 0.3, 1e3]

    def integrand(u):
        fade = -mpmath.expm1(-nu * u / tau)
        A = -mpmath.log1p(omega * fade) / omega if omega else -fade
        return theta0 * (u / tau) / (A + u / tau)

    def exact(s):
        decades = [0, *(10.0**k for k in range(-6, 3) if 10.0**k < s), s]
        with mpmath.workdps(25):
            area = mpmath.quad(integrand, decades, method="gauss-legendre")
            return float(mpmath.exp(mpmath.mpf(theta0) * s - area))

    process = sb.ContinuousProcess(theta0=theta0, nu=nu, tau=tau, omega=omega)
    np.testing.assert_allclose(process.laplace_transform(points), [*map(exact, points)], rtol=1e-10)


def test_laplace_transform_keeps_shape_and_edges():
    process = sb.ContinuousProcess(theta0=1, nu=0.9, tau=1, omega=1)
    values = process.laplace_transform([[2, 0], [1e-320, 2]])
    assert values.tolist() == [[pytest.approx(process.laplace_transform(2)), 1], [1, values[0, 0]]]
    assert isinstance(process.laplace_transform(0), float)
    assert process.laplace_transform([]).shape == (0,)
    assert sb.ContinuousProcess(theta0=1, nu=0, tau=1).laplace_transform(5) == 1


def test_excess_intensity_is_the_sum_over_earlier_events():
    process = sb.ContinuousProcess(theta0=1, nu=0.8, tau=2.5, omega=2)
    events = process.simulate(50, random_seed=1).sample(frac=1, random_state=1)
    times = np.array([[60, -1e6, 3.3], [*events["time"].iloc[:3]]])
    ages = times[..., None] - events["time"].to_numpy()
    terms = events["size"].to_numpy() * np.exp(-np.abs(ages) / 2.5) * (ages > 0)
    np.testing.assert_allclose(process.excess_intensity(events, times), 0.8 / 2.5 * terms.sum(-1))
    assert isinstance(process.excess_intensity(events, 3), float)


def test_a_path_may_be_empty():
    process = sb.ContinuousProcess(theta0=1e-12, nu=0.5, tau=1)
    events = process.simulate(1, random_seed=1)
    assert events.shape == (0, 2)
    assert process.excess_intensity(events, [0, 1]).tolist() == [0, 0]


def fit_exponent(z, floor):
    """Fit z^-exponent exp(-z / cutoff) to the values above a floor, by maximum likelihood."""
    tail = z[z > floor] / floor
    mean, mean_log = tail.mean(), np.log(tail).mean()
    log_z = np.linspace(0, math.log(50 * tail.max()), 2001)

    def cost(parameters):
        exponent, rate = parameters[0], math.exp(parameters[1])
        log_terms = (1 - exponent) * log_z - rate * np.exp(log_z)
        log_terms[0] -= math.log(2)  # The trapezoid rule.
        return exponent * mean_log + rate * mean + special.logsumexp(log_terms)

    return optimize.minimize(cost, [0, -math.log(mean)]).x[0]


@pytest.mark.parametrize(
    ("theta0", "omega", "exponent", "duration"),
    [(0.2, 0.001, 0.6, 8e5), (0.2, 1, 0.8, 1.2e6), (1, 9, 0.8, 8e5), (2, 1, -1.0, 1.2e5)],
)
def test_the_exponent_near_the_critical_point(theta0, omega, exponent, duration):
    process = sb.ContinuousProcess(theta0=theta0, nu=0.99, tau=1, omega=omega)
    assert process.exponent == pytest.approx(exponent, abs=1e-3)
    assert process.cutoff == pytest.approx(50 * (1 + omega))

    rng, paths = np.random.default_rng(1), 20
    times = np.arange(500, duration / paths, 2)
    z = np.array(
        [
            process.excess_intensity(process.simulate(times[-1], random_seed=rng), times)
            for _ in range(paths)
        ]
    )
    floor = 2 * (1 + omega)
    jackknife = [fit_exponent(np.delete(z, path, axis=0), floor) for path in range(paths)]
    error = math.sqrt(paths - 1) * np.std(jackknife)
    assert error < 0.1 * max(1, 1 - exponent), "too noisy to show anything"
    assert abs(fit_exponent(z, floor) - exponent) < SIGMAS * error


@pytest.mark.parametrize("omega", [0, 4])
def test_critical_density_approaches_the_exact_law(omega):
    def gap(nu):
        process = sb.ContinuousProcess(theta0=1.5, nu=nu, tau=0.7, omega=omega)
        z = process.cutoff * np.exp(log_z := np.linspace(-90, 5, 4001))
        weighted = z * process.critical_density(z)
        assert integrate.trapezoid(weighted, log_z) == pytest.approx(1)
        s = 1 / process.cutoff
        transform = integrate.trapezoid(weighted * np.exp(-s * z), log_z)
        return abs(transform / process.laplace_transform(s) - 1)

    assert all(gap(1 - distance) < 2 * distance for distance in (1e-2, 1e-3, 1e-4))


@pytest.mark.parametrize("omega", [0, 2])
def test_the_discrete_process_approaches_it(omega):
    process = sb.ContinuousProcess(theta0=0.8, nu=0.6, tau=1.5, omega=omega)

    def discrete(period):
        decay = math.exp(-period / process.tau)
        return sb.DiscreteProcess(M0=process.theta0 * period, nu=0.6, decay=decay, omega=omega)

    def gap(period):
        # Less its conditional part, the variance of a count is that of its mean, z * period.
        counts = discrete(period)
        assert counts.mean / period == pytest.approx(process.mean)
        variance = (counts.variance - (1 + omega) * counts.mean) / period**2
        return abs(variance / process.excess_variance - 1)

    assert all(gap(period) < period for period in (1, 0.1, 0.01, 0.001))

    # The whole law of the total up to time 4: told apart at a long period, not at a short one.
    rng = np.random.default_rng(1)
    totals = [process.simulate(4, random_seed=rng)["size"].sum() for _ in range(3000)]

    def p_value(periods):
        paths = discrete(4 / periods).simulate(periods, paths=3000, random_seed=2)
        return stats.ks_2samp(paths.sum("time"), totals, method="asymp").pvalue

    assert p_value(1) < LEVEL < p_value(400)


@pytest.mark.parametrize("nu", [1, 1.3])
def test_an_unsteady_process_grows_as_its_mean_equation_says(nu):
    process = sb.ContinuousProcess(theta0=2, nu=nu, tau=1.5, omega=1)
    rng = np.random.default_rng(1)
    totals = [process.simulate(8, random_seed=rng)["size"].sum() for _ in range(1000)]

    def slopes(_, state):
        return [(nu * (2 + state[0]) - state[0]) / 1.5, 2 + state[0]]

    assert_mean(totals, integrate.solve_ivp(slopes, (0, 8), [0, 0], rtol=1e-8).y[1, -1])


@pytest.mark.parametrize("nu", [1, 1.3])
def test_an_unsteady_process_has_no_steady_quantities(nu):
    process = sb.ContinuousProcess(theta0=2, nu=nu, tau=1, omega=1)
    assert not process.is_steady
    assert {process.mean, process.excess_mean, process.excess_variance, process.cutoff} == {np.inf}
    for method in (process.laplace_transform, process.critical_density):
        with pytest.raises(ValueError, match="no steady state"):
            method(1)


def test_an_explosion_stops_at_the_limit():
    with pytest.raises(sb.ExplosionError, match=r"20,000,000 events.*without bound.*max_events"):
        sb.ContinuousProcess(theta0=1, nu=2, tau=1).simulate(1e6, random_seed=1)


def test_the_limit_is_exact():
    process = sb.ContinuousProcess(theta0=1, nu=0.5, tau=1)
    events = process.simulate(100, random_seed=1)
    assert process.simulate(100, random_seed=1, max_events=len(events)).equals(events)
    with pytest.raises(sb.ExplosionError, match="steady, at about 2 rows"):
        process.simulate(100, random_seed=1, max_events=len(events) - 1)


@pytest.mark.parametrize(
    ("name", "value"),
    [("theta0", 0), ("nu", -0.1), ("nu", np.nan), ("tau", np.inf), ("tau", "1"), ("omega", 1e13)],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        sb.ContinuousProcess(**{"theta0": 1, "nu": 0.5, "tau": 1, name: value})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.simulate(-1), "duration"),
        (lambda p: p.simulate(np.inf), "duration"),
        (lambda p: p.simulate(1, max_events=0), "max_events"),
        (lambda p: p.laplace_transform([1, -1]), "not negative, got -1 at position 1"),
        (lambda p: p.critical_density(np.nan), "z must be finite"),
        (lambda p: p.excess_intensity([1, 2], 3), "columns 'time' and 'size'"),
        (lambda p: p.excess_intensity(pd.DataFrame({"time": [1], "size": -1}), 3), "negative"),
        (lambda p: p.excess_intensity(p.simulate(1), pd.date_range("2020", periods=2)), "dates"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(sb.ContinuousProcess(theta0=1, nu=0.5, tau=1))
