"""The compiled loops against the scan that defines them, and both against SciPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from oracles import count_law, moving_means
from pytensor.link.numba.dispatch import basic
from pytensor.scan.op import Scan
from scipy import special, stats

from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.distributions.graphs import PYTHON
from senbd_bayes.distributions.scan import CountTerms, Means, MeansGradient, period_terms

SERIES, PERIODS = 3, 9


@pytest.fixture(scope="module")
def functions():
    """One graph of the bare operations, which takes inputs of every size, run both ways."""
    counts, baseline, nu, shares, rates, past, dispersion, weights = pt.dmatrices(8)
    edges, strengths, cap, family = pt.lmatrix(), pt.dvector(), pt.dscalar(), pt.lscalar()
    scored = pt.matrix(dtype="bool")
    recursion = [counts, baseline, nu, shares, rates, edges, strengths, past, cap]
    means = Means.operation()(*recursion)[0]
    terms = CountTerms.operation()(family, counts, scored, means, dispersion)[0]
    slopes = pt.grad(
        (weights * terms).sum(), [baseline, nu, shares, rates, strengths, past, dispersion]
    )
    inputs = [*recursion, family, scored, dispersion, weights]
    return [pytensor.function(inputs, [terms, *slopes], mode=mode) for mode in ("NUMBA", PYTHON)]


@pytest.mark.parametrize("seed", range(24))
def test_the_loops_and_the_scan_agree_in_value_and_gradient(functions, seed):
    rng = np.random.default_rng(seed)

    def table(columns=PERIODS, shared=True):
        narrow = shared and rng.random() < 0.5
        return rng.uniform(0.1, 0.8, (rng.choice([1, SERIES]), 1 if narrow else columns))

    # A series of mostly zeros takes a shorter way, if its dispersion is constant.
    counts = rng.poisson([[3], [0.3], [3]], (SERIES, PERIODS)).astype(float)
    counts[rng.random(counts.shape) < 0.2 * (seed % 2)] = np.nan
    lags, states = [(0, 1), (0, 3), (4, 0), (2, 2)][seed // 2 % 4]
    edges = np.array([[0, 2, 2], [1, 0, 1]])[:, : 3 * (seed // 8 > 0)]
    rates, past = table(states, False), table(1) * 5 * (seed % 3 > 0)
    # With a past, a kernel's weights must not sum to more than 1.
    shares = table(lags + states, False) / (lags + 5 * states)
    arguments = (
        *(counts, table(), 4 * table(), shares, rates),
        *(edges, rng.random(edges.shape[1]), past, 4.0 if seed >= 16 else np.inf, seed % 3),
        ~np.isnan(counts) & (np.arange(PERIODS) >= 2),
        rng.uniform(0.1, 2, (SERIES, PERIODS if seed % 4 == 3 else 1)),
        rng.normal(size=counts.shape),
    )
    fast, plain = functions
    for found, expected in zip(fast(*arguments), plain(*arguments), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_each_operation_holds_a_scan_that_numba_never_sees(functions, monkeypatch):
    nodes = functions[0].maker.fgraph.apply_nodes
    for kind in (Means, MeansGradient):
        (op,) = (node.op for node in nodes if isinstance(node.op, kind))
        assert any(isinstance(node.op, Scan) for node in op.fgraph.apply_nodes)
    lower = basic.numba_funcify_and_cache_key

    def refuse_scans(op, **options):
        assert not isinstance(op, Scan), "Numba was asked to compile the scan"
        return lower(op, **options)

    monkeypatch.setattr(basic, "numba_funcify_and_cache_key", refuse_scans)
    graph = functions[0].maker.fgraph
    basic.numba_funcify_ensure_cache(graph)
    with pytest.raises(AssertionError, match="compile the scan"):  # The trap does spring.
        x = pt.vector()
        sums = pytensor.scan(lambda a, b: a + b, [x], [pt.zeros(())], return_updates=False)
        pytensor.function([x], sums, mode="NUMBA")


def test_inputs_of_the_wrong_length_are_refused(functions):
    one, wrong = np.ones((1, 1)), np.ones((1, 4))
    coupling = np.zeros((2, 0), dtype=np.int64), np.zeros(0), one, np.inf
    counts = np.ones((1, 5))
    with pytest.raises(ValueError, match="must broadcast against the counts"):
        functions[0](counts, wrong, one, one, one, *coupling, 0, counts > 0, counts, counts)


@pytest.mark.parametrize("family", FAMILIES)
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
    if family == "beta_binomial":
        baseline = baseline / 10
        p, total = moving_means(counts / pool, baseline, nu, shares, past), 1 / spread - 1
        law = stats.betabinom(pool.astype(int), p * total, (1 - p) * total)
    else:
        pool, parameter = 1.0, FAMILIES[family].parameter
        given = {parameter: spread} if parameter else {}
        law = count_law(moving_means(counts, baseline, nu, shares, past), **given)
    expected = np.where(scored, law.logpmf(counts), 0)

    model = (
        FAMILIES[family],
        KERNELS[kernel],
        ProcessParams(baseline, nu, np.array([shape]), spread, pool=pool, past=past),
    )
    graph = period_terms(*model, counts[None], scored[None]).eval(mode=PYTHON)
    np.testing.assert_allclose(graph[0], expected, rtol=1e-6)
    dynamics = BatchedProcess.of(*model, 20)
    means = dynamics.means(dynamics.initial_states(1, 1), counts[None])
    np.testing.assert_allclose(
        dynamics.log_likelihood(means, counts[None], scored[None])[0, 0], expected, rtol=1e-6
    )
