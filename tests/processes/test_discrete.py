import numpy as np
import pytest
from oracles import LEVEL, SIGMAS, conditional_means, count_law
from scipy import signal, special, stats

import senbd_bayes as sb
from senbd_bayes.core.kernels import POWER, zeta

# The paper's Table I: K0, L0, M0/K0, beta and the steady mean of its SE-NBD rows 2-5, 7-10, 12-15.
TABLE_I = [
    (1.06, 27.80, 18.95, 16.08, 71.22),
    (1.03, 32.12, 22.55, 15.97, 82.79),
    (1.51, 62.52, 23.04, 16.23, 78.64),
    (1.58, 86.55, 27.92, 14.40, 90.00),
    (1.05, 25.66, 17.90, 16.22, 69.90),
    (1.02, 30.57, 21.65, 15.99, 80.65),
    (1.54, 60.05, 21.82, 16.02, 76.39),
    (1.62, 86.79, 26.76, 15.44, 87.05),
    (0.39, 2.87, 3.06, 15.32, 2.05),
    (0.28, 6.07, 5.37, 1.26, 2.36),
    (0.33, 2.73, 3.75, 16.80, 2.32),
    (0.28, 4.13, 5.80, 13.27, 2.69),
]


@pytest.mark.parametrize(("K0", "L0", "omega", "beta", "mean"), TABLE_I)
def test_the_papers_steady_means(K0, L0, omega, beta, mean):
    process = sb.DiscreteProcess(K0=K0, M0=K0 * omega, L0=L0, beta=beta)
    assert process.mean == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize(
    ("K0", "L0", "omega", "beta", "mean"),
    [
        (0.28, 6.17, 18.89, 2.94, 58.35),
        (0.29, 5.91, 17.81, 3.03, 56.04),
        (0.13, 1.10, 4.06, 0.99, 2.13),
    ],
)
def test_rows_1_6_and_11_lie_within_the_rounding_of_K0(K0, L0, omega, beta, mean):
    low, high = (
        sb.DiscreteProcess(K0=k, M0=k * omega, L0=L0, beta=beta).mean
        for k in (K0 - 0.005, K0 + 0.005)
    )
    assert low < mean < high


def test_the_parametrisations_convert_both_ways():
    natural = sb.DiscreteProcess(M0=6, nu=0.5, decay=0.25, omega=3)
    assert (natural.K0, natural.L0, natural.beta) == pytest.approx((2, 16, np.log(4)))
    paper = sb.DiscreteProcess(K0=2, M0=6, L0=16, beta=np.log(4))
    assert (paper.nu, paper.decay, paper.omega) == pytest.approx((0.5, 0.25, 3))
    assert sb.DiscreteProcess(M0=6, L0=16, gamma=2).nu == pytest.approx(np.pi**2 / 16)


@pytest.mark.parametrize("kernel", [{"decay": 0.0}, {"decay": 0.6}, {"gamma": 2.5}], ids=str)
def test_second_moments_follow_from_the_impulse_response(kernel):
    process = sb.DiscreteProcess(M0=3, nu=0.6, omega=2, **kernel)
    lags = np.arange(6000)
    weights = (1.0 + lags) ** -2.5 if "gamma" in kernel else kernel["decay"] ** lags
    total = special.zeta(2.5) if "gamma" in kernel else weights.sum()
    response = signal.lfilter([1], np.append(1, -0.6 * weights / total), (lags == 0) * 1.0)
    covariance = np.array([response[h:] @ response[: response.size - h] for h in range(11)])
    assert process.variance == pytest.approx(3 * 7.5 * covariance[0], rel=1e-6)
    np.testing.assert_allclose(process.acf(10), covariance / covariance[0], atol=1e-6)


@pytest.mark.parametrize("kernel", [{"decay": 0.5}, {"gamma": 1.6}], ids=str)
@pytest.mark.parametrize("omega", [None, 4])
def test_each_simulated_count_has_its_conditional_law(kernel, omega):
    process = sb.DiscreteProcess(M0=2, nu=0.8, omega=omega, **kernel)
    counts = process.simulate(2500, random_seed=1)[0].to_numpy()
    law = count_law(conditional_means(counts, 2, 0.8, **kernel), omega)
    pit = law.cdf(counts) - np.random.default_rng(1).random(counts.size) * law.pmf(counts)
    assert stats.kstest(pit, "uniform").pvalue > LEVEL


def test_many_paths_have_the_steady_moments():
    process = sb.DiscreteProcess(M0=5, nu=0.7, decay=0.5, omega=6)
    last = process.simulate(100, paths=20_000, random_seed=1).isel(time=-1).to_numpy()
    for values, expected in (last, process.mean), ((last - process.mean) ** 2, process.variance):
        assert abs(values.mean() - expected) < SIGMAS * stats.sem(values)


def test_paths_are_labelled_and_seeded():
    process = sb.DiscreteProcess(M0=5, nu=0.5)
    paths = process.simulate(30, paths=2, random_seed=1)
    assert (paths.dims, paths.dtype) == (("path", "time"), np.int64)
    assert paths.identical(process.simulate(30, paths=2, random_seed=1))
    assert not paths.equals(process.simulate(30, paths=2, random_seed=2))


def test_an_unsteady_process_runs_until_its_limit():
    process = sb.DiscreteProcess(M0=5, nu=1.5, omega=1)
    assert (process.is_steady, process.mean, process.variance) == (False, np.inf, np.inf)
    assert process.simulate(40, random_seed=1).max() > 1e6
    with pytest.raises(sb.ExplosionError, match=r"limit of 1e\+15"):
        process.simulate(1000, random_seed=1)
    with pytest.raises(ValueError, match="no steady state"):
        process.acf(3)
    with pytest.raises(ValueError, match="exceed the limit"):
        process.simulate(10**6, paths=10**6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nu": 0.5, "K0": 1}, "cannot be mixed"),
        ({"decay": 0.5, "gamma": 2}, "one kernel"),
        ({"decay": 1}, "decay must lie"),
        ({"gamma": 1}, "gamma must lie"),
        ({"nu": -1}, "nu must lie"),
    ],
)
def test_bad_parameters_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sb.DiscreteProcess(M0=1, **arguments)


@pytest.mark.parametrize("length", [5, 100, 10_000, 1_000_000])
@pytest.mark.parametrize("gamma", [1.0001, 1.1, 1.5, 2, 4, 10, 30])
def test_power_law_weights_are_within_a_millionth(gamma, length):
    weights, rates = POWER.states(np.array(float(gamma)), length, np)
    lags = np.unique(np.geomspace(1, length, 300).astype(int)) - 1
    exact = (1.0 + lags) ** -gamma / special.zeta(gamma)
    np.testing.assert_allclose(rates ** lags[:, None] @ weights, exact, rtol=1e-6)


def test_zeta():
    s = 1 + np.geomspace(1e-6, 40, 100)
    np.testing.assert_allclose(zeta(s), special.zeta(s), rtol=1e-9)
