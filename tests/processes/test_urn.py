import itertools
import math
import subprocess
import sys

import mpmath
import numpy as np
import pandas as pd
import pytest
from oracles import LEVEL, SIGMAS
from scipy import special, stats

import senbd_bayes as sb

COUNTS = np.array([3, 0, 12, 7, 25, 9, 0, 1, 4, 16])
KERNELS = pytest.mark.parametrize("kernel", [{"beta": 0.7}, {"gamma": 1.8}, {}], ids=str)


def red_balls(urn, past):
    """The next term's red balls, straight from the definition; time is the last axis."""
    lags = np.arange(np.shape(past)[-1])[::-1]
    if urn.gamma:
        weights = (1.0 + lags) ** -urn.gamma
    else:
        weights = np.exp(-urn.beta * lags) if urn.beta else lags == 0
    return np.minimum(urn.theta0 + urn.omega_tilde * (past @ weights), urn.n0)


def draw_ball_by_ball(urn, periods, paths, rng):
    counts = np.zeros((paths, periods), dtype=int)
    for t in range(periods):
        red, balls = red_balls(urn, counts[:, :t]), urn.n0
        for _ in range(urn.N):
            is_red = rng.random(paths) * balls < red
            counts[:, t] += is_red
            red, balls = red + urn.omega * is_red, balls + urn.omega
    return counts


def frequencies(counts, N):
    """How often each whole path occurs, in the order of itertools.product."""
    shape = (N + 1,) * counts.shape[1]
    return np.bincount(np.ravel_multi_index(counts.T, shape), minlength=math.prod(shape))


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
@KERNELS
@pytest.mark.parametrize(("omega", "omega_tilde"), [(3, 0.8), (0, 0.8), (3, 0), (3, 2.9)])
def test_simulation_and_likelihood_match_drawing_ball_by_ball(kernel, omega, omega_tilde):
    urn = sb.UrnProcess(theta0=4, n0=10, N=3, omega=omega, omega_tilde=omega_tilde, **kernel)
    paths = 50_000
    exact = np.exp([urn.log_likelihood(x).sum() for x in itertools.product(range(4), repeat=3)])
    assert exact.sum() == pytest.approx(1, abs=1e-12)
    possible = exact > 0
    assert possible.all() == (omega_tilde < 2)  # The last urn can fill.
    for counts in (
        draw_ball_by_ball(urn, 3, paths, np.random.default_rng(1)),
        urn.simulate(3, paths, random_seed=2).values,
    ):
        observed = frequencies(counts, urn.N)
        assert not observed[~possible].any()
        assert stats.chisquare(observed[possible], paths * exact[possible]).pvalue > LEVEL


@KERNELS
@pytest.mark.parametrize("omega", [0, 2])
def test_log_likelihood_matches_scipy(kernel, omega):
    urn = sb.UrnProcess(theta0=5, n0=80, N=60, omega=omega, omega_tilde=0.6, **kernel)
    red = np.array([red_balls(urn, COUNTS[:t]) for t in range(COUNTS.size)])
    law = stats.betabinom(60, red / 2, (80 - red) / 2) if omega else stats.binom(60, red / 80)
    # The power-law kernel's weights are promised to 1e-6.
    tolerance = 1e-6 if urn.gamma else 1e-12
    np.testing.assert_allclose(urn.log_likelihood(COUNTS), law.logpmf(COUNTS), rtol=tolerance)


@pytest.mark.parametrize("size", [1e9, 1e12])
@pytest.mark.parametrize("share", [5e-9, 0.3, 1 - 5e-9])
@pytest.mark.parametrize("omega", [0, 1e-12, 2, 1e10, 1e30])
def test_log_likelihood_keeps_its_digits_in_a_huge_urn(size, share, omega):
    urn = sb.UrnProcess(theta0=share * size, n0=size, N=size, omega=omega)
    typical = round(share * size + math.sqrt(share * (1 - share) * size))
    for count in (0, typical, urn.N):
        with mpmath.workdps(60):
            red, white, rest = mpmath.mpf(urn.theta0), size - mpmath.mpf(urn.theta0), urn.N - count
            if omega:
                alpha, beta = red / omega, white / omega
                order = mpmath.beta(alpha + count, beta + rest) / mpmath.beta(alpha, beta)
            else:
                order = (red / size) ** count * (white / size) ** rest
            exact = float(mpmath.log(mpmath.binomial(urn.N, count) * order))
        assert urn.log_likelihood([count]) == pytest.approx([exact], rel=1e-10, abs=1e-10)


@KERNELS
@pytest.mark.parametrize(("omega", "omega_tilde"), [(2, 0.1), (0, 0.1), (2, 0)])
def test_likelihood_converges_on_senbd_hawkes_and_nbd(kernel, omega, omega_tilde):
    def gap(n0):
        urn = sb.UrnProcess(
            theta0=3, n0=n0, N=2 * n0, omega=omega, omega_tilde=omega_tilde, **kernel
        )
        means = 2 * np.array([red_balls(urn, COUNTS[:t]) for t in range(COUNTS.size)])
        law = stats.nbinom(means / 4, 1 / (1 + 4)) if omega else stats.poisson(means)
        return np.abs(urn.log_likelihood(COUNTS) - law.logpmf(COUNTS)).max()

    # The gap falls as 1 / n0, until it meets the error of the power-law kernel's weights.
    sizes = 10.0 ** np.arange(3, 6 if "gamma" in kernel else 10)
    gaps = np.array([gap(n0) for n0 in sizes])
    np.testing.assert_allclose(gaps[:-1] / gaps[1:], 10, rtol=0.05)


def test_limit_has_the_papers_parameters():
    urn = {"theta0": 6, "n0": 1000, "N": 500}
    limit = sb.UrnProcess(**urn, omega=2, omega_tilde=0.3, beta=1).limit()
    assert (limit.M0, limit.K0, limit.L0, limit.beta) == pytest.approx((3, 3, 20, 1))
    assert (limit.omega, limit.nu) == pytest.approx((1, 0.15 / (1 - math.exp(-1))))
    hawkes = sb.UrnProcess(**urn, omega_tilde=0.3, gamma=2.5).limit()
    assert (hawkes.omega, hawkes.nu) == pytest.approx((0, 0.15 * special.zeta(2.5)))
    assert sb.UrnProcess(**urn, omega=2).limit().nu == 0


@pytest.mark.parametrize("kernel", [{"beta": 0.7}, {"gamma": 3}], ids=str)
@pytest.mark.parametrize("omega", [0, 2])
def test_a_huge_urn_has_the_moments_of_its_limit(kernel, omega):
    urn = sb.UrnProcess(theta0=5, n0=1e9, N=5e8, omega=omega, omega_tilde=0.6, **kernel)
    limit = urn.limit()
    centred = urn.simulate(2200, paths=50, random_seed=1).values[:, 200:] - limit.mean
    for values, expected in [
        (centred, 0),
        (centred**2, limit.variance),
        (centred[:, 1:] * centred[:, :-1], limit.variance * limit.acf(1)[1]),
    ]:
        assert abs(values.mean() - expected) < SIGMAS * stats.sem(values.mean(axis=1))


def test_with_a_huge_omega_the_first_ball_decides_the_term():
    counts = sb.UrnProcess(theta0=2, n0=10, N=5, omega=1e12).simulate(20_000, random_seed=1).values
    assert set(counts.ravel()) == {0, 5}
    assert stats.binomtest(np.count_nonzero(counts), counts.size, 0.2).pvalue > LEVEL


def test_simulate_is_labelled_and_seeded():
    urn = sb.UrnProcess(theta0=5, n0=10_000, N=10_000, omega=2, omega_tilde=0.3, beta=1)
    counts = urn.simulate(100, paths=3, random_seed=1)
    assert (counts.dims, counts.shape, counts.dtype) == (("path", "time"), (3, 100), np.int64)
    assert counts.identical(urn.simulate(100, paths=3, random_seed=np.random.default_rng(1)))
    assert not counts.equals(urn.simulate(100, paths=3, random_seed=2))
    np.testing.assert_array_equal(
        urn.log_likelihood(counts.sel(path=0)), urn.log_likelihood(list(counts.values[0]))
    )


def test_a_supercritical_urn_fills_and_says_so():
    urn = sb.UrnProcess(theta0=5, n0=200, N=200, omega=1, omega_tilde=1, beta=1)
    with pytest.warns(sb.ReliabilityWarning, match="filled with red in 4 of 4 paths") as caught:
        counts = urn.simulate(100, paths=4, random_seed=1).values
    first = min(t for t in range(100) if (red_balls(urn, counts[:, :t]) == 200).any())
    assert f"first at time {first}." in str(caught[0].message)
    assert (counts[:, -20:] == 200).all()


@pytest.mark.parametrize("kernel", [{"beta": 0.3}, {"beta": 2}, {"gamma": 1.8}, {}], ids=str)
def test_an_urn_that_is_exactly_full_allows_only_red(kernel):
    urn = sb.UrnProcess(theta0=4, n0=10, N=3, omega=1, omega_tilde=2, **kernel)
    with pytest.warns(sb.ReliabilityWarning, match="first at position 1"):
        assert urn.log_likelihood([3, 3, 2])[1:].tolist() == [0, -np.inf]


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
def test_a_missing_count_is_not_scored_and_feeds_its_mean():
    urn = sb.UrnProcess(theta0=4, n0=20, N=10, omega=1, omega_tilde=0.5, beta=1)
    counts = pd.Series([np.nan, 3, 5])
    np.testing.assert_allclose(urn.log_likelihood(counts), urn.log_likelihood([2, 3, 5])[1:])
    assert np.isnan(counts[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"theta0": 0}, "theta0 must be finite and above 0"),
        ({"theta0": 10}, "theta0 below n0"),
        ({"n0": np.inf}, "n0 must be finite"),
        ({"N": 2.5}, "whole number"),
        ({"N": 1e13}, "at most 1e\\+12"),
        ({"omega": -1}, "omega must be"),
        ({"omega_tilde": [1, 2]}, "omega_tilde must be a single number"),
        ({"beta": 0}, "beta"),
        ({"gamma": 1}, "gamma"),
        ({"beta": 1, "gamma": 2}, "one kernel"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        sb.UrnProcess(**{"theta0": 4, "n0": 10, "N": 3} | change)


def test_bad_arguments_are_named():
    urn = sb.UrnProcess(theta0=4, n0=10, N=3)
    with pytest.raises(sb.DataError, match="position 1 exceeds the N = 3 draws"):
        urn.log_likelihood([1, 4])
    with pytest.raises(sb.DataError):
        urn.log_likelihood([1, -1])
    with pytest.raises(ValueError, match="periods"):
        urn.simulate(0)
    with pytest.raises(ValueError, match="limit"):
        urn.simulate(10**6, paths=10**6)


def test_the_simulators_do_not_import_pymc():
    code = (
        "import sys, senbd_bayes as sb; sb.UrnProcess, sb.ContinuousProcess;"
        "assert not {'pymc', 'pytensor', 'arviz', 'scipy.stats'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
