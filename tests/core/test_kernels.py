"""Event times and counts share their sums of exponentials."""

import numpy as np
import pytest
from scipy import integrate

from senbd_bayes.core.events import sum_over_events
from senbd_bayes.core.kernels import ExponentialSum


@pytest.mark.parametrize("gamma", [0.8, 1.1, 2.0])
def test_a_tapered_power_law_over_events_is_the_sum_over_all_pairs(gamma):
    rng, c, tau = np.random.default_rng(1), 0.01, 100.0
    events, sizes = np.sort(rng.uniform(0, 300, 200)), rng.integers(1, 4, 200) * 1.0
    times = np.sort(np.append(events, rng.uniform(0, 300, 50)))
    weights, rates = ExponentialSum.power_law(np.array(gamma), np.exp(4), 0.5, 45, np)
    kernel = ExponentialSum(weights / weights.sum(), rates / c + 1 / tau)

    def omori(lag):
        return (1 + lag / c) ** -gamma * np.exp(-lag / tau)

    lags = times[:, None] - events
    pairs = np.where(lags > 0, omori(np.abs(lags)), 0) @ sizes
    np.testing.assert_allclose(sum_over_events(kernel, events, sizes, times), pairs, rtol=1e-4)
    to_come = sum_over_events(kernel.remaining(), np.zeros(1), np.ones(1), np.array([2.0]))
    assert to_come[0] == pytest.approx(integrate.quad(omori, 2, np.inf)[0], rel=1e-4)
