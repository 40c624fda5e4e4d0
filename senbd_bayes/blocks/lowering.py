"""The scan and the log-probabilities as operations, and the likelihood that they make together."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_type
from pytensor.graph.basic import Apply

from senbd_bayes.blocks.looped import Looped
from senbd_bayes.blocks.scan import count_terms, scan_means, share_terms
from senbd_bayes.process.distributions import Family
from senbd_bayes.process.dynamics import Drivers
from senbd_bayes.process.kernels.kernel import Kernel
from senbd_bayes.process.pooled_scoring import score_shares
from senbd_bayes.process.recursion import run_backward, run_forward
from senbd_bayes.process.scoring import score_counts

# Of the recursion's inputs: baseline, nu, shares, rates, strengths and past.
_DIFFERENTIABLE = (1, 2, 3, 4, 6, 7)


def _recursion_inputs() -> list[Any]:
    tables = pt.dmatrices("counts", "baseline", "nu", "shares", "rates")
    coupling = pt.lmatrix("edges"), pt.dvector("strengths")
    return [*tables, *coupling, pt.dmatrix("past"), pt.dscalar("cap")]


class Means(Looped):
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


class MeansGradient(Looped):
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


class Terms(Looped):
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


class ShareTerms(Terms):
    """`share_terms`, whose log-gammas lose digits in a large pool; the loop does not."""

    loop = score_shares
    caller = Looped.caller

    @staticmethod
    def define() -> tuple[list[Any], list[Any]]:
        """Return the log-probability's inputs and outputs."""
        inputs = [pt.dmatrix("counts"), pt.matrix(dtype="bool"), *pt.dmatrices(3)]
        return inputs, share_terms(*inputs)


def _table(value: Any) -> Any:
    return pt.atleast_2d(pt.as_tensor(value).astype("float64"))


def conditional_means(family: Family, kernel: Kernel, drivers: Drivers, counts: Any) -> Any:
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


def period_terms(family: Family, kernel: Kernel, drivers: Drivers, counts: Any, scored: Any) -> Any:
    """Return log p(count | past) on (series, period), and zero where `scored` is false."""
    means = conditional_means(family, kernel, drivers, counts)
    counts, dispersion = _table(counts), _table(drivers.dispersion)
    if family.cap < math.inf:
        return ShareTerms.operation()(counts, scored, _table(drivers.pool), means, dispersion)[0]
    code = pt.constant(np.int64(family.code))
    return Terms.operation()(code, counts, scored, means, dispersion)[0]
