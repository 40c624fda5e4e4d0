"""The compiled loops against the scan that defines them, and both against SciPy."""

from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from oracles import count_law, moving_means
from partial_views import HALF_REPORTED, IN_BANDS
from pytensor.link.numba.dispatch import basic
from pytensor.scan.op import Scan
from scipy import special, stats

from senbd_bayes.core.batched import NO_EDGES, BatchedProcess, ProcessParams
from senbd_bayes.core.families import BETA_BINOMIAL, FIXED_SHAPE, MOVING_SHAPE, POISSON
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.distributions.graphs import PYTHON
from senbd_bayes.distributions.scan import (
    CountTerms,
    Means,
    MeansGradient,
    ScanInputs,
    period_terms,
)

SERIES, PERIODS = 3, 9
VARIED = ["baseline", "nu", "weights", "decays", "strengths", "past", "dispersion"]


@cache
def both_ways(family):
    """One graph of the bare operations, for inputs of every size, by Numba and in Python."""
    inputs, scored, weights = ScanInputs.symbolic(), pt.matrix(dtype="bool"), pt.dmatrix()
    if family is HALF_REPORTED:  # Its dispersion has two gradients, which must have one shape.
        inputs = inputs._replace(dispersion=pt.tensor(dtype="float64", shape=(None, 1)))
    means = Means.operation(family)(*inputs)[0]
    given = inputs.counts, scored, means, inputs.dispersion, inputs.pool
    terms = CountTerms.operation(family)(*given)[0]
    varied = [getattr(inputs, name) for name in VARIED]
    outputs = [terms, *pt.grad((weights * terms).sum(), varied)]
    return [
        pytensor.function([*inputs, scored, weights], outputs, mode=mode)
        for mode in ("NUMBA", PYTHON)
    ]


# One family for each way of feeding the recursion.
@pytest.mark.parametrize(
    ("family", "seed"),
    [(MOVING_SHAPE, seed) for seed in range(16)]
    + [
        (family, seed)
        for family in (BETA_BINOMIAL, HALF_REPORTED, IN_BANDS)
        for seed in range(8, 16)
    ],
    ids=str,
)
def test_the_loops_and_the_scan_agree_in_value_and_gradient(family, seed):
    rng = np.random.default_rng(seed)

    def table(columns=PERIODS, shared=True):
        narrow = shared and rng.random() < 0.5
        return rng.uniform(0.1, 0.8, (rng.choice([1, SERIES]), 1 if narrow else columns))

    # A series of mostly zeros takes a shorter way, if its dispersion is constant.
    counts = rng.poisson([[3], [0.3], [3]], (SERIES, PERIODS)).astype(float)
    counts[rng.random(counts.shape) < 0.2 * (seed % 2)] = np.nan
    lags, states = [(0, 1), (0, 3), (4, 0), (2, 2)][seed // 2 % 4]
    in_time = seed % 4 == 3 and family is not HALF_REPORTED
    edges = np.array([[0, 2, 2], [1, 0, 1]])[:, : 3 * (seed >= 8)]
    inputs = ScanInputs(
        counts=counts,
        dispersion=rng.uniform(0.1, 2, (SERIES, PERIODS if in_time else 1)),
        pool=np.ones((1, 1)),
        baseline=table(),
        nu=4 * table(),
        # With a past, a kernel's weights must not sum to more than 1.
        weights=table(lags + states, False) / (lags + 5 * states),
        decays=table(states, False),
        edges=edges,
        strengths=rng.random(edges.shape[1]),
        past=table(1) * 5 * (seed % 3 > 0),
    )
    scored = ~np.isnan(counts) & (np.arange(PERIODS) >= 2)
    if family is BETA_BINOMIAL:  # One period fills the urn, and is not scored.
        baseline = np.where(np.arange(PERIODS) == 1, 2.0, inputs.baseline / 4)
        inputs = inputs._replace(
            dispersion=inputs.dispersion / 4,
            pool=np.floor(table() * 50 + 30),
            baseline=baseline,
            nu=inputs.nu / 8,
            strengths=inputs.strengths / 4,
            past=inputs.past / 10,
        )
    arguments = *inputs, scored, rng.normal(size=counts.shape)
    fast, plain = both_ways(family)
    for found, expected in zip(fast(*arguments), plain(*arguments), strict=True):
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("family", [POISSON, FIXED_SHAPE, BETA_BINOMIAL], ids=str)
def test_a_familys_term_is_its_graph(family):
    inputs, outputs = CountTerms.define(family)
    loop = pytensor.function(inputs, CountTerms.operation(family)(*inputs), mode="NUMBA")
    graph = pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")
    rng = np.random.default_rng(1)
    pool, means = rng.integers(1, 500, (1, 30)) * 1.0, rng.uniform(0.01, 0.99, (2, 30))
    counts, scored = np.floor(pool * rng.random((2, 30))), rng.random((2, 30)) < 0.8
    counts[:, 0], means[:, :2], scored[:, :2] = pool[0, 0], 1.0, True
    counts[1, 5:] = 0
    for width in (30, 1):
        dispersion = rng.uniform(0.01, 0.9, (2, width))
        pools = pool if family is BETA_BINOMIAL else np.ones((1, 1))
        values = np.where(scored, counts, np.nan), scored, means, dispersion, pools
        for found, expected in zip(loop(*values), graph(*values), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("family", [POISSON, MOVING_SHAPE], ids=str)
def test_the_terms_have_a_second_derivative(family):
    mean, counts, ones = pt.dscalar(), np.array([[3.0, 0.0, 7.0]]), np.ones((1, 3))
    terms = CountTerms.operation(family)(counts, counts >= 0, mean * ones, ones * mean / 4, ones)[0]
    gradient = pt.grad(terms.sum(), mean)
    at = pytensor.function([mean], [gradient, pt.grad(gradient, mean)], mode=PYTHON)
    assert at(4.0)[1] == pytest.approx((at(4.0001)[0] - at(3.9999)[0]) / 0.0002, rel=1e-6)


def test_each_operation_holds_a_scan_that_numba_never_sees(monkeypatch):
    graph = both_ways(MOVING_SHAPE)[0].maker.fgraph
    for kind in (Means, MeansGradient):
        (op,) = (node.op for node in graph.apply_nodes if isinstance(node.op, kind))
        assert any(isinstance(node.op, Scan) for node in op.fgraph.apply_nodes)
    lower = basic.numba_funcify_and_cache_key

    def refuse_scans(op, **options):
        assert not isinstance(op, Scan), "Numba was asked to compile the scan"
        return lower(op, **options)

    monkeypatch.setattr(basic, "numba_funcify_and_cache_key", refuse_scans)
    basic.numba_funcify_ensure_cache(graph)
    with pytest.raises(AssertionError, match="compile the scan"):  # The trap does spring.
        x = pt.vector()
        sums = pytensor.scan(lambda a, b: a + b, [x], [pt.zeros(())], return_updates=False)
        pytensor.function([x], sums, mode="NUMBA")


@pytest.mark.parametrize("name", ["baseline", "dispersion"])
def test_inputs_of_the_wrong_length_are_refused(name):
    counts, given = np.ones((1, 5)), dict.fromkeys(ScanInputs._fields, np.ones((1, 1)))
    given |= {"counts": counts, "edges": NO_EDGES, "strengths": np.zeros(0), name: np.ones((1, 4))}
    with pytest.raises(ValueError, match="must broadcast against the counts"):
        both_ways(MOVING_SHAPE)[0](*given.values(), counts > 0, counts)


@pytest.mark.parametrize("family", [POISSON, MOVING_SHAPE, FIXED_SHAPE, BETA_BINOMIAL], ids=str)
@pytest.mark.parametrize(
    ("kernel", "shape", "shares"),
    [
        ("exponential", 0.6, 0.4 * 0.6 ** np.arange(20)),
        ("power", 1.7, np.arange(1.0, 21) ** -1.7 / special.zeta(1.7)),
        ("weights", [1.0, 3.0, 0.0, 4.0], [0.125, 0.375, 0, 0.5]),
    ],
)
def test_the_graph_and_the_arrays_match_scipy_with_gaps_and_a_presample(
    family, kernel, shape, shares
):
    rng = np.random.default_rng(1)
    counts = rng.poisson(6, 20).astype(float)
    counts[[1, 7, 8]] = np.nan
    scored = ~np.isnan(counts) & (np.arange(20) >= 3)
    baseline, nu, spread = rng.uniform(0.2, 0.9, (3, 20))
    pool, past = rng.integers(30, 60, 20) * 1.0, 0.2
    if family is BETA_BINOMIAL:
        baseline = baseline / 10
        p, total = moving_means(counts / pool, baseline, nu, shares, past), 1 / spread - 1
        law = stats.betabinom(pool.astype(int), p * total, (1 - p) * total)
    else:
        pool, parameter = 1.0, family.parameter
        given = {parameter: spread} if parameter else {}
        law = count_law(moving_means(counts, baseline, nu, shares, past), **given)
    expected = np.where(scored, law.logpmf(counts), 0)

    model = (
        family,
        KERNELS[kernel],
        ProcessParams(baseline, nu, np.array([shape]), spread, pool=pool, past=past),
    )
    graph = period_terms(*model, counts[None], scored[None]).eval(mode=PYTHON)
    np.testing.assert_allclose(graph[0], expected, rtol=1e-6)
    process = BatchedProcess.of(*model, 20)
    means = process.means(process.initial_states(1, 1), counts[None])
    np.testing.assert_allclose(
        process.log_likelihood(means, counts[None], scored[None])[0, 0], expected, rtol=1e-6
    )
