"""The definition of the likelihood of counts, in PyTensor: a scan, and each count's term.

`period_terms` puts the two together. Each is the inner graph of an operation that Numba runs as a
compiled loop of `core`, and the tests hold those loops to these graphs.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from senbd_bayes.aliases import Tensor, TensorLike
from senbd_bayes.backend.jit import Linked
from senbd_bayes.backend.ops import NumbaOp
from senbd_bayes.core.batched import ProcessParams, score_counts
from senbd_bayes.core.families import Family
from senbd_bayes.core.kernels import Kernel
from senbd_bayes.core.recursion import run_backward, run_forward
from senbd_bayes.distributions.graphs import Shapes, Variables, is_disconnected


class ScanInputs(NamedTuple):
    """The counts (NaN where missing) and the `ProcessParams`, with the kernel as its states.

    All but `edges` and `strengths` have a row for each series, or one for all.
    """

    counts: TensorVariable
    dispersion: TensorVariable
    pool: TensorVariable
    baseline: TensorVariable
    nu: TensorVariable
    weights: TensorVariable
    decays: TensorVariable
    edges: TensorVariable
    strengths: TensorVariable
    past: TensorVariable

    @classmethod
    def symbolic(cls) -> "ScanInputs":
        """Return a new variable for each."""
        others = {"edges": pt.lmatrix, "strengths": pt.dvector}
        return cls(*(others.get(name, pt.dmatrix)(name) for name in cls._fields))


# The inputs in which `run_backward` returns a gradient, in its order.
_DIFFERENTIABLE = [
    ScanInputs._fields.index(name)
    for name in ("dispersion", "baseline", "nu", "weights", "decays", "strengths", "past")
]


def scan_means(family: Family, inputs: ScanInputs) -> Variables:
    """Return the means, the kernel's sum over each series' own counts, and what was fed back.

    Every count before the first equals `past`. The states hold the counts' excess over that, and
    so start at zero.
    """

    def step(
        count: TensorVariable,
        dispersion: TensorVariable,
        pool: TensorVariable,
        baseline: TensorVariable,
        nu: TensorVariable,
        own_states: TensorVariable,
        cross_states: TensorVariable,
        *constants: TensorVariable,
    ) -> Variables:
        weights, decays, edges, strengths, past = constants

        def inflow(counts: TensorVariable) -> TensorVariable:
            return pt.zeros_like(counts)[edges[0]].inc(strengths * counts[edges[1]])

        remembered = past + (weights * own_states).sum(axis=1)
        from_others = inflow(past) + (weights * cross_states).sum(axis=1)
        mean = pt.minimum(baseline + nu * remembered + from_others, family.max_mean)
        fed = family.feed.graph(pt, count, mean, dispersion, pool)
        own_states = _remember(own_states, decays, fed - past)
        cross_states = _remember(cross_states, decays, inflow(fed - past))
        return [own_states, cross_states, mean, remembered, fed]

    series, periods = inputs.counts.shape
    in_time = inputs.counts, inputs.dispersion, inputs.pool, inputs.baseline, inputs.nu
    weights = _broadcast(inputs.weights, series, inputs.weights.shape[1])
    decays = _broadcast(inputs.decays, series, inputs.decays.shape[1])
    past, zeros = _broadcast(inputs.past, series, 1)[:, 0], pt.zeros(weights.shape)
    _, _, *outputs = pytensor.scan(
        step,
        sequences=[_broadcast(table, series, periods).T for table in in_time],
        outputs_info=[zeros, zeros, None, None, None],
        non_sequences=[weights, decays, inputs.edges, inputs.strengths, past],
        strict=True,
        return_updates=False,
    )
    return [output.T for output in outputs]


def _remember(
    states: TensorVariable, decays: TensorVariable, values: TensorVariable
) -> TensorVariable:
    """Move the states on by one period: the explicit lags shift, and the others decay."""
    lags = states.shape[1] - decays.shape[1]
    shifted = pt.concatenate([values[:, None], states], axis=1)[:, :lags]
    return pt.concatenate([shifted, decays * states[:, lags:] + values[:, None]], axis=1)


def _broadcast(table: TensorVariable, rows: TensorLike, columns: TensorLike) -> TensorVariable:
    """Repeat the axes of length 1, which PyTensor does only if it knows them in advance."""
    return table[pt.arange(rows) % table.shape[0]][:, pt.arange(columns) % table.shape[1]]


def count_terms(
    family: Family,
    counts: TensorVariable,
    scored: TensorVariable,
    means: TensorVariable,
    dispersion: TensorVariable,
    pool: TensorVariable,
) -> Variables:
    """Return the log-probabilities, and their gradients in the mean and in the dispersion.

    All are zero where a count is not scored.
    """
    dispersion, pool = _broadcast(dispersion, *counts.shape), _broadcast(pool, *counts.shape)
    known = pt.switch(scored, pt.maximum(counts, 0), 0.0)
    terms = family.graph(pt, known, means, dispersion, pool)
    impossible = (counts < 0) | ((means <= 0) & (counts > 0))
    terms = pt.switch(scored, pt.switch(impossible, -np.inf, terms), 0.0)
    return [terms, *pt.grad(terms.sum(), [means, dispersion], disconnected_inputs="ignore")]


def conditional_means(
    family: Family, kernel: Kernel, params: ProcessParams, counts: Tensor
) -> TensorVariable:
    """Return the means of counts on (series, period); of their shares, if they have a pool."""
    counts = _table(counts)
    shape = pt.as_tensor(params.shape).astype("float64")
    states = kernel.states(shape, counts.shape[1].astype("float64"), pt)
    inputs = ScanInputs(
        counts=counts,
        dispersion=_table(params.dispersion),
        pool=_table(params.pool),
        baseline=_table(params.baseline),
        nu=_table(params.nu),
        weights=_table(states.weights),
        decays=_table(states.decays),
        edges=pt.as_tensor(params.edges),
        strengths=pt.as_tensor(params.strengths).astype("float64"),
        past=_table(params.past),
    )
    return Means.operation(family)(*inputs)[0]


def period_terms(
    family: Family, kernel: Kernel, params: ProcessParams, counts: Tensor, scored: Tensor
) -> TensorVariable:
    """Return log p(count | earlier counts) on (series, period), and zero where not `scored`."""
    means = conditional_means(family, kernel, params, counts)
    dispersion, pool = _table(params.dispersion), _table(params.pool)
    return CountTerms.operation(family)(_table(counts), scored, means, dispersion, pool)[0]


def _table(value: TensorLike) -> TensorVariable:
    return pt.atleast_2d(pt.as_tensor(value).astype("float64"))


# ---- The same as operations, which Numba runs as compiled loops


class Means(NumbaOp):
    """`scan_means` for one family."""

    @staticmethod
    def define(family: Family) -> tuple[Variables, Variables]:
        """Return the scan's inputs and outputs."""
        inputs = ScanInputs.symbolic()
        return list(inputs), scan_means(family, inputs)

    def loops(self) -> list[Linked]:
        """Return the recursion, and the family's loops that it calls."""
        (family,) = self.settings
        return [run_forward, family.feed_table(), family.feed_period()]

    def caller(self) -> Callable[..., tuple[np.ndarray, ...]]:
        """Start with every state at zero."""
        (family,) = self.settings
        feed_table, feed_period = family.feed_table().pointer, family.feed_period().pointer
        max_mean, of_weights = family.max_mean, ScanInputs._fields.index("weights")

        def means(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
            states = np.zeros((2, inputs[0].shape[0], inputs[of_weights].shape[1]))
            return run_forward(feed_table(), feed_period(), *inputs, max_mean, states)

        return means

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        """Give each output the shape of the counts."""
        return [shapes[0]] * 3

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only the means have a gradient; the other outputs serve to compute it."""
        connected = _inputs_of_means(*self.settings)
        return [[k in connected, False, False] for k in range(len(node.inputs))]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Run the recursion backwards."""
        found = MeansGradient.operation(*self.settings)(*inputs, *outputs, cotangents[0])
        gradients = dict(zip(_DIFFERENTIABLE, found, strict=True))
        connected = _inputs_of_means(*self.settings)
        return [gradients[k] if k in connected else disconnected_type() for k in range(len(inputs))]


@cache
def _inputs_of_means(family: Family) -> list[int]:
    """Return the inputs in which the means have a gradient; the dispersion, only by the feed."""
    count, mean, dispersion, pool = pt.dvectors(4)
    if dispersion in ancestors([family.feed.graph(pt, count, mean, dispersion, pool)]):
        return _DIFFERENTIABLE
    return [k for k in _DIFFERENTIABLE if ScanInputs._fields[k] != "dispersion"]


class MeansGradient(NumbaOp):
    """The gradient of a weighted sum of `Means`, from its inputs, its outputs and the weights."""

    @staticmethod
    def define(family: Family) -> tuple[Variables, Variables]:
        """Differentiate the scan."""
        inputs, outputs = ScanInputs.symbolic(), pt.dmatrices("means", "own", "fed")
        cotangent = pt.dmatrix("cotangent")
        total = (cotangent * scan_means(family, inputs)[0]).sum()
        varied = [inputs[k] for k in _DIFFERENTIABLE]
        return [*inputs, *outputs, cotangent], pt.grad(total, varied, disconnected_inputs="ignore")

    def loops(self) -> list[Linked]:
        """Return the backward recursion, and the family's loops that it calls."""
        (family,) = self.settings
        return [run_backward, family.feed_table(), family.feed_period()]

    def caller(self) -> Callable[..., tuple[np.ndarray, ...]]:
        """Put the family's part among the inputs."""
        (family,) = self.settings
        feed_table, feed_period = family.feed_table().pointer, family.feed_period().pointer
        max_mean, size = family.max_mean, len(ScanInputs._fields)

        def gradient(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
            scan_inputs, outputs_and_cotangent = inputs[:size], inputs[size:]
            return run_backward(
                feed_table(), feed_period(), *scan_inputs, max_mean, *outputs_and_cotangent
            )

        return gradient

    def make_node(self, *inputs: TensorVariable) -> Apply:
        """Give each gradient the type of its input, so that broadcast axes stay known."""
        inputs = super().make_node(*inputs).inputs
        return Apply(self, inputs, [inputs[k].type() for k in _DIFFERENTIABLE])

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        """Give each gradient the shape of its input."""
        return [shapes[k] for k in _DIFFERENTIABLE]


class CountTerms(NumbaOp):
    """`count_terms` for one family."""

    @staticmethod
    def define(family: Family) -> tuple[Variables, Variables]:
        """Return the log-probability's inputs and outputs."""
        counts, means, dispersion, pool = pt.dmatrices("counts", "means", "dispersion", "pool")
        inputs = [counts, pt.matrix("scored", dtype="bool"), means, dispersion, pool]
        return inputs, count_terms(family, *inputs)

    def loops(self) -> list[Linked]:
        """Return the loop over the series, and the family's loops that it calls."""
        (family,) = self.settings
        return [score_counts, family.score_row(), family.normalise_row()]

    def caller(self) -> Callable[..., tuple[np.ndarray, ...]]:
        """Put the family's part before the inputs."""
        (family,) = self.settings
        score_row, normalise_row = family.score_row().pointer, family.normalise_row().pointer
        zero_is_linear = family.zero_is_linear

        def terms(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
            return score_counts(score_row(), normalise_row(), zero_is_linear, *inputs)

        return terms

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        """Give each output the shape of the counts."""
        return [shapes[0]] * 3

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only the means and the dispersion have a gradient."""
        return [[connected] * 3 for connected in (False, False, True, True, False)]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Use the gradients that came with the terms, unless those are being differentiated."""
        _, _, _, dispersion, _ = inputs
        of_terms, *of_gradients = cotangents
        gradients: Sequence[TensorVariable]
        if all(map(is_disconnected, of_gradients)):
            _, grad_mean, grad_dispersion = outputs
            shared = [axis for axis, one in enumerate(dispersion.type.broadcastable) if one]
            gradients = (
                of_terms * grad_mean,
                (of_terms * grad_dispersion).sum(shared, keepdims=True),
            )
        else:
            _, _, in_means, in_dispersion, _ = super().pullback(inputs, outputs, cotangents)
            # A family such as Poisson's does not read the dispersion.
            unused = is_disconnected(in_dispersion)
            gradients = in_means, dispersion.zeros_like() if unused else in_dispersion
        return [disconnected_type(), disconnected_type(), *gradients, disconnected_type()]
