"""The definition of the block, in PyTensor: a scan for the means, and each count's log-probability.

Compiled loops are held to these graphs. The inputs are those of `process.recursion`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Apply
from pytensor.tensor.special import betaln

from senbd_bayes.backend.ops import NumbaOp
from senbd_bayes.core.batched import ProcessParams, score_counts, score_shares
from senbd_bayes.core.families import FIXED_SHAPE, POISSON, Family
from senbd_bayes.core.kernels import Kernel
from senbd_bayes.core.recursion import run_backward, run_forward


def _spread(table: Any, rows: Any, columns: Any) -> Any:
    """Broadcast the axes of length 1, which PyTensor does only if it knows them in advance."""
    return table[pt.arange(rows) % table.shape[0]][:, pt.arange(columns) % table.shape[1]]


def _remember(state: Any, rates: Any, values: Any) -> Any:
    lags = state.shape[1] - rates.shape[1]
    shifted = pt.concatenate([values[:, None], state], axis=1)[:, :lags]
    return pt.concatenate([shifted, rates * state[:, lags:] + values[:, None]], axis=1)


def _step(count: Any, baseline: Any, nu: Any, own: Any, cross: Any, *fixed: Any) -> list[Any]:
    shares, rates, edges, strengths, past, cap = fixed

    def inflow(counts: Any) -> Any:
        return pt.zeros_like(counts)[edges[0]].inc(strengths * counts[edges[1]])

    remembered = past + (shares * own).sum(axis=1)
    from_others = inflow(past) + (shares * cross).sum(axis=1)
    mean = pt.minimum(baseline + nu * remembered + from_others, cap)
    fed = pt.switch(pt.isnan(count), mean, pt.maximum(count, 0))
    states = _remember(own, rates, fed - past), _remember(cross, rates, inflow(fed - past))
    return [*states, mean, remembered, fed]


def scan_means(
    counts: Any, baseline: Any, nu: Any, shares: Any, rates: Any, *others: Any
) -> list[Any]:
    """Return the means, each series' remembered own counts, and the counts that were fed back.

    The states hold the counts' excess over `past`, which every count before the first equals.
    """
    edges, strengths, past, cap = others
    series, periods = counts.shape
    empty = pt.zeros((series, shares.shape[1]))
    memory = [_spread(table, series, table.shape[1]) for table in (shares, rates)]
    outputs = pytensor.scan(
        _step,
        sequences=[counts.T, *(_spread(table, series, periods).T for table in (baseline, nu))],
        outputs_info=[empty, empty, None, None, None],
        non_sequences=[*memory, edges, strengths, _spread(past, series, 1)[:, 0], cap],
        strict=True,
        return_updates=False,
    )
    return [output.T for output in outputs[2:]]


def count_terms(family: Any, counts: Any, scored: Any, means: Any, dispersion: Any) -> list[Any]:
    """Return each term, and its slopes in the mean and in the dispersion; zero where not scored."""
    dispersion = _spread(dispersion, *counts.shape)
    x, mean = pt.switch(scored, pt.maximum(counts, 0), 0.0), pt.maximum(means, 1e-100)
    omega = dispersion * pt.switch(pt.eq(family, FIXED_SHAPE), mean, 1.0)
    is_poisson = pt.eq(family, POISSON) | (omega <= 0)
    omega = pt.switch(is_poisson, 1.0, omega)
    shape = mean / omega
    negative_binomial = (
        pt.gammaln(x + shape)
        - pt.gammaln(shape)
        + x * pt.log(omega)
        - (x + shape) * pt.log1p(omega)
    )
    terms = pt.switch(is_poisson, x * pt.log(mean) - mean, negative_binomial) - pt.gammaln(x + 1)
    terms = pt.switch((counts < 0) | ((means <= 0) & (counts > 0)), -float("inf"), terms)
    terms = pt.switch(scored, terms, 0.0)
    return [terms, *pt.grad(terms.sum(), [means, dispersion])]


def share_terms(counts: Any, scored: Any, pool: Any, shares: Any, rho: Any) -> list[Any]:
    """Return the beta-binomial's terms, and their slopes in the share and in `rho`."""
    pool, rho = (_spread(table, *counts.shape) for table in (pool, rho))
    x, full = pt.switch(scored, counts, 0.0), shares >= 1
    p, rest = pt.switch(full, 0.5, shares), pool - x
    total = 1 / pt.switch(rho > 0, rho, 0.5) - 1
    mixed = betaln(x + p * total, rest + (1 - p) * total) - betaln(p * total, (1 - p) * total)
    terms = pt.switch(rho > 0, mixed, x * pt.log(p) + rest * pt.log1p(-p))
    terms += pt.gammaln(pool + 1) - pt.gammaln(x + 1) - pt.gammaln(rest + 1)
    terms = pt.switch(full, 0.0, terms)
    impossible = (x < 0) | (rest < 0) | (full & (rest > 0))
    terms = pt.switch(scored, pt.switch(impossible, -float("inf"), terms), 0.0)
    return [terms, *pt.grad(terms.sum(), [shares, rho])]


# Of the recursion's inputs: baseline, nu, shares, rates, strengths and past.
_DIFFERENTIABLE = (1, 2, 3, 4, 6, 7)


def _recursion_inputs() -> list[Any]:
    tables = pt.dmatrices("counts", "baseline", "nu", "shares", "rates")
    coupling = pt.lmatrix("edges"), pt.dvector("strengths")
    return [*tables, *coupling, pt.dmatrix("past"), pt.dscalar("cap")]


class Means(NumbaOp):
    """`scan_means`."""

    loop = run_forward

    @staticmethod
    def define() -> tuple[list[Any], list[Any]]:
        """Return the scan's inputs and outputs."""
        inputs = _recursion_inputs()
        return inputs, scan_means(*inputs)

    def caller(self) -> Callable[..., Any]:
        """Start with every state at zero."""

        def means(
            counts: Any, baseline: Any, nu: Any, shares: Any, rates: Any, *others: Any
        ) -> Any:
            edges, strengths, past, cap = others
            empty = np.zeros((2, counts.shape[0], shares.shape[1]))
            return run_forward(
                counts, baseline, nu, shares, rates, edges, strengths, past, cap.item(), empty
            )

        return means

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        """Give each output the shape of the counts."""
        return [shapes[0]] * 3

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Say that only the means have a gradient; the other outputs serve to compute it."""
        return [[k in _DIFFERENTIABLE, False, False] for k in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Run the recursion backwards."""
        slopes = iter(MeansGradient.operation()(*inputs, *outputs, cotangents[0]))
        positions = range(len(inputs))
        return [next(slopes) if k in _DIFFERENTIABLE else disconnected_type() for k in positions]


class MeansGradient(NumbaOp):
    """The gradient of a weighted sum of `Means`, from its inputs, its outputs and the weights."""

    loop = run_backward

    @staticmethod
    def define() -> tuple[list[Any], list[Any]]:
        """Differentiate the scan."""
        inputs, others = _recursion_inputs(), pt.dmatrices("means", "own", "fed", "weights")
        total = (others[-1] * scan_means(*inputs)[0]).sum()
        return [*inputs, *others], pt.grad(total, [inputs[k] for k in _DIFFERENTIABLE])

    def caller(self) -> Callable[..., Any]:
        """Pass the cap as a number."""

        def gradient(*inputs: Any) -> Any:
            return run_backward(*inputs[:8], inputs[8].item(), *inputs[9:])

        return gradient

    def make_node(self, *inputs: Any) -> Apply:
        """Give each slope the type of its input, so that broadcast axes stay known."""
        inputs = super().make_node(*inputs).inputs
        return Apply(self, inputs, [inputs[k].type() for k in _DIFFERENTIABLE])

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        """Give each slope the shape of its input."""
        return [shapes[k] for k in _DIFFERENTIABLE]


class CountTerms(NumbaOp):
    """`count_terms`."""

    loop = score_counts

    @staticmethod
    def define() -> tuple[list[Any], list[Any]]:
        """Return the log-probability's inputs and outputs."""
        counts, means, dispersion = pt.dmatrices("counts", "means", "dispersion")
        inputs = [pt.lscalar("family"), counts, pt.matrix(dtype="bool"), means, dispersion]
        return inputs, count_terms(*inputs)

    def caller(self) -> Callable[..., Any]:
        """Pass the family as a number."""

        def terms(family: Any, counts: Any, scored: Any, means: Any, dispersion: Any) -> Any:
            return score_counts(family.item(), counts, scored, means, dispersion)

        return terms

    def infer_shape(self, node: Any, shapes: Any) -> list[Any]:
        """Give each output the shape of the counts."""
        return [shapes[1]] * 3

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Say that only the means and the dispersion have a gradient."""
        return [[k >= 3] * 3 for k in range(5)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Use the slopes that came with the terms, unless those are being differentiated."""
        weights, *of_slopes = cotangents
        if all(isinstance(cotangent.type, DisconnectedType) for cotangent in of_slopes):
            shared = [axis for axis, one in enumerate(inputs[4].type.broadcastable) if one]
            slopes = weights * outputs[1], (weights * outputs[2]).sum(shared, keepdims=True)
        else:
            slopes = super().pullback(inputs, outputs, cotangents)[3:]
        return [*(disconnected_type() for _ in range(3)), *slopes]


class ShareTerms(CountTerms):
    """`share_terms`, whose log-gammas lose digits in a large pool; the loop does not."""

    loop = score_shares
    caller = NumbaOp.caller

    @staticmethod
    def define() -> tuple[list[Any], list[Any]]:
        """Return the log-probability's inputs and outputs."""
        inputs = [pt.dmatrix("counts"), pt.matrix(dtype="bool"), *pt.dmatrices(3)]
        return inputs, share_terms(*inputs)


def _table(value: Any) -> Any:
    return pt.atleast_2d(pt.as_tensor(value).astype("float64"))


def conditional_means(family: Family, kernel: Kernel, drivers: ProcessParams, counts: Any) -> Any:
    """Return the means of counts on (series, period); of their shares, if they have a pool."""
    counts = _table(counts)
    if family.cap < math.inf:
        counts = counts / pt.maximum(drivers.pool, 1)
    shape = pt.as_tensor(drivers.shape).astype("float64")
    memory = kernel.memory(shape, counts.shape[1].astype("float64"), pt)
    tables = map(_table, (counts, drivers.baseline, drivers.nu, *memory))
    edges, strengths = pt.as_tensor(drivers.edges), pt.as_tensor(drivers.strengths)
    past, cap = _table(drivers.past), pt.constant(np.float64(family.cap))
    return Means.operation()(*tables, edges, strengths.astype("float64"), past, cap)[0]


def period_terms(
    family: Family, kernel: Kernel, drivers: ProcessParams, counts: Any, scored: Any
) -> Any:
    """Return log p(count | past) on (series, period), and zero where `scored` is false."""
    means = conditional_means(family, kernel, drivers, counts)
    counts, dispersion = _table(counts), _table(drivers.dispersion)
    if family.cap < math.inf:
        return ShareTerms.operation()(counts, scored, _table(drivers.pool), means, dispersion)[0]
    code = pt.constant(np.int64(family.code))
    return CountTerms.operation()(code, counts, scored, means, dispersion)[0]
