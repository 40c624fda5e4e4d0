"""The smoother and Laplace's approximation, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from senbd_bayes.core.families import FIXED_SHAPE, MOVING_SHAPE
from senbd_bayes.verdict import laplace
from senbd_bayes.verdict.laplace import Noise, Periods, find_mode


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def path_basis(order, variances):
    """The path as a matrix times independent standard normals."""
    basis = np.diag(np.sqrt(variances)) * (order > 0)
    for _ in range(order):
        basis = np.tri(variances.size, k=-1) @ basis
    return basis


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_smoother_matches_dense_algebra(order, rng):
    weights = rng.exponential(5, 30) * (rng.random(30) > 0.2)
    response, columns = rng.normal(size=30), rng.normal(size=(3, 30))
    precisions, variances = rng.uniform(0.5, 2, 3), rng.uniform(0.01, 0.1, 30)
    state = np.empty(33)
    determinant = laplace.solve(weights, response, columns, precisions, order, variances, state)

    path = path_basis(order, variances)
    basis = np.hstack([columns.T / np.sqrt(precisions), path])
    hessian = basis.T * weights @ basis + np.eye(33)
    mean = linalg.solve(hessian, basis.T @ (weights * response))
    assert_allclose(determinant, np.linalg.slogdet(hessian)[1])
    assert_allclose(state, np.append(mean[:3] / np.sqrt(precisions), path @ mean[3:]), atol=1e-9)

    gains, _ = laplace.filter_gains(weights, order, variances)
    inverse = linalg.solve(np.eye(30) + weights[:, None] * (path @ path.T), np.diag(weights))
    steps = np.tri(30)
    assert_allclose(laplace.shock_information(gains), np.diag(steps.T @ inverse @ steps), atol=1e-9)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(("family", "dispersion"), [(MOVING_SHAPE, 1.5), (FIXED_SHAPE, 0.05)])
def test_the_marginal_matches_a_dense_laplace_approximation(order, family, dispersion, rng):
    size, nu, decay = 16, 0.3, 0.4
    counts = rng.poisson(40, size).astype(float)
    counts[6] = np.nan
    seen = ~np.isnan(counts)
    exposure, known = rng.uniform(20, 30, size), rng.uniform(0, 4, size)
    columns, precisions = np.array([np.ones(size), rng.normal(size=size)]), np.array([1.0, 4.0])
    variances = np.full(size, 0.01**order)
    periods = Periods(counts, exposure, known, counts, np.append(35.0, np.full(size - 1, np.nan)))
    model = (
        periods,
        columns,
        precisions,
        order,
        variances,
        Noise.of(family),
        dispersion,
        nu,
        decay,
    )
    value, determinant = find_mode(*model, np.full(2 + size, np.nan), np.empty((2, size)))

    history = [35.0]
    for count in counts[:-1]:
        history.append(
            history[-1] if np.isnan(count) else decay * history[-1] + (1 - decay) * count
        )
    added = (known + nu * np.array(history))[seen]
    basis = np.hstack([columns.T / np.sqrt(precisions), path_basis(order, variances)])[seen]

    def log_probability(count, logs):
        mean = exposure[seen] * np.exp(logs) + added
        shape = mean / dispersion if family == MOVING_SHAPE else 1 / dispersion
        return stats.nbinom.logpmf(count, shape, shape / (shape + mean))

    def score(count, logs):
        return (log_probability(count, logs + 1e-5) - log_probability(count, logs - 1e-5)) / 2e-5

    mode = optimize.minimize(
        lambda z: z @ z / 2 - log_probability(counts[seen], basis @ z).sum(),
        np.zeros(2 + size),
        jac=lambda z: z - score(counts[seen], basis @ z) @ basis,
    )
    support, logs = np.arange(400)[:, None], basis @ mode.x
    information = np.sum(np.exp(log_probability(support, logs)) * score(support, logs) ** 2, axis=0)
    hessian = basis.T * information @ basis + np.eye(2 + size)
    assert_allclose(value - family.normalisers(counts).sum(), -mode.fun, atol=1e-4)
    # The moving shape's information has no closed form, and is approximated.
    assert_allclose(determinant, np.linalg.slogdet(hessian)[1], atol=0.005)
