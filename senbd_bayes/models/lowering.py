"""Operations that hold the scan as their inner graph, and that Numba runs as compiled loops."""

from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_type
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from senbd_bayes.models.scan import scan_terms
from senbd_bayes.process.distributions import count_normaliser
from senbd_bayes.process.jit import compiled, source_digest
from senbd_bayes.process.kernels import count_states
from senbd_bayes.process.layout import Structure, table_blocks
from senbd_bayes.process.likelihood import TERM, score_periods, total_and_gradient


class PeriodTerms(OpFromGraph):
    """From a parameter vector and a table to each period's log-likelihood."""

    structure: Structure

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Run the recursion backwards; the table is data."""
        operation = _gradient_operation(self.structure, self.states)
        return [operation(*inputs, *cotangents), disconnected_type()]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Say that only the vector has a gradient."""
        return [[True], [False]]


class PeriodTermsGradient(OpFromGraph):
    """The gradient in the vector of a weighted sum of `PeriodTerms`."""

    structure: Structure


def period_terms(structure: Structure, periods: int) -> PeriodTerms:
    """Return the operation for a kind of model and a length of series."""
    return _terms_operation(structure, count_states(structure.kernel, periods))


def _inputs(structure: Structure) -> list[Any]:
    rows = 3 * structure.series + structure.terms
    return [pt.vector("vector", shape=(structure.size,)), pt.matrix("table", shape=(rows, None))]


@cache
def _terms_operation(structure: Structure, states: int) -> PeriodTerms:
    inputs = _inputs(structure)
    operation = PeriodTerms(inputs, [scan_terms(structure, states, *inputs)])
    operation.structure, operation.states = structure, states
    return operation


@cache
def _gradient_operation(structure: Structure, states: int) -> PeriodTermsGradient:
    inputs, cotangent = _inputs(structure), pt.vector("cotangent")
    gradient = pt.grad((cotangent * scan_terms(structure, states, *inputs)).sum(), inputs[0])
    operation = PeriodTermsGradient([*inputs, cotangent], [gradient])
    operation.structure = structure
    return operation


@compiled
def _terms_loop(structure: Structure, vector: np.ndarray, table: np.ndarray) -> np.ndarray:
    series, periods = structure.series, table.shape[1]
    state = np.zeros((series, count_states(structure.kernel, periods)))
    work, _ = score_periods(structure, vector, table, state)
    counts, weights, _, _ = table_blocks(table, series)
    terms = np.zeros(periods)
    for i in range(series):
        for t in range(periods):
            terms[t] += weights[i, t] * (work[TERM, i, t] - count_normaliser(counts[i, t]))
    return terms


@compiled
def _gradient_loop(
    structure: Structure, vector: np.ndarray, table: np.ndarray, cotangent: np.ndarray
) -> np.ndarray:
    """Return the gradient, scaling the weights of `table` in place."""
    _, weights, _, _ = table_blocks(table, structure.series)
    for i in range(structure.series):
        for t in range(cotangent.size):
            weights[i, t] *= cotangent[t]
    gradient = np.empty(vector.size)
    total_and_gradient(structure, vector, table, gradient)
    return gradient


def _cache_key(op: Any) -> str:
    return f"{type(op).__name__}{tuple(op.structure)}{source_digest(_gradient_loop.sources)}"


# PyTensor's other ways to register would be passed over for OpFromGraph's own. The copies give the
# loops one memory layout, so that they are compiled once.
@register_funcify_and_cache_key(PeriodTerms)
def _lower_terms(op: PeriodTerms, **_: Any) -> tuple[Any, str]:
    structure = op.structure

    def terms(vector: np.ndarray, table: np.ndarray) -> np.ndarray:
        return _terms_loop(structure, vector.copy(), table.copy())

    return numba_njit(terms), _cache_key(op)


@register_funcify_and_cache_key(PeriodTermsGradient)
def _lower_gradient(op: PeriodTermsGradient, **_: Any) -> tuple[Any, str]:
    structure = op.structure

    def gradient(vector: np.ndarray, table: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        return _gradient_loop(structure, vector.copy(), table.copy(), cotangent.copy())

    return numba_njit(gradient), _cache_key(op)
