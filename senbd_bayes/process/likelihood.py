"""A kernel, a baseline and a count distribution put together into a likelihood."""

from typing import Any, NamedTuple

import numba
import numpy as np

from senbd_bayes.process.distributions import fill_log_probabilities, log_normaliser
from senbd_bayes.process.jit import POINTER_FUNCTION, c_callable, compiled, inner
from senbd_bayes.process.kernels import count_states, fill_kernels
from senbd_bayes.process.layout import Structure, parameter_blocks, split_table, table_blocks
from senbd_bayes.process.recursion import fill_baseline, run_backward, run_forward
from senbd_bayes.process.vector_math import dot

BASELINE, MEAN, TERM, _EVENTS, _BY_MEAN, _BY_DISPERSION = range(6)
_HEADER = 5


@inner
def score_periods(
    structure: Structure, vector: np.ndarray, table: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run forwards from `state`; return the per-period arrays named above, and the kernels."""
    series = structure.series
    M0, branching, shape, dispersion, coef = parameter_blocks(vector, series)
    counts, _, exposure, design = table_blocks(table, series)
    kernels = fill_kernels(structure.kernel, shape, state.shape[1])
    work = np.empty((6, series, table.shape[1]))
    fill_baseline(M0, coef, exposure, design, work[BASELINE])
    run_forward(kernels, branching, counts, work[BASELINE], state, work[MEAN], work[_EVENTS])
    for i in range(series):
        fill_log_probabilities(
            structure.family,
            counts[i],
            work[MEAN, i],
            dispersion[i],
            work[TERM, i],
            work[_BY_MEAN, i],
            work[_BY_DISPERSION, i],
        )
    return work, kernels


@inner
def total_and_gradient(
    structure: Structure, vector: np.ndarray, table: np.ndarray, gradient: np.ndarray
) -> float:
    """Return the weighted sum of the terms, without their normalisers, and write its gradient."""
    series, periods = structure.series, table.shape[1]
    state = np.zeros((series, count_states(structure.kernel, periods)))
    work, kernels = score_periods(structure, vector, table, state)
    counts, weights, _, design = table_blocks(table, series)
    M0, branching, _, _, _ = parameter_blocks(vector, series)
    for index in range(gradient.size):
        gradient[index] = 0.0
    by_M0, by_branching, by_shape, by_dispersion, by_coef = parameter_blocks(gradient, series)
    by_mean = work[_BY_MEAN]
    total = 0.0
    for i in range(series):
        total += dot(weights[i], work[TERM, i])
        by_dispersion[i] = dot(weights[i], work[_BY_DISPERSION, i])
        for t in range(periods):
            by_mean[i, t] *= weights[i, t]
    run_backward(kernels, branching, counts, work[_EVENTS], by_mean, by_branching, by_shape)
    for i in range(series):
        by_M0[i] = dot(by_mean[i], work[BASELINE, i]) / M0[i]
        if structure.terms:
            for t in range(periods):
                by_mean[i, t] *= work[BASELINE, i, t]
            for p in range(structure.terms):
                by_coef[i * structure.terms + p] = dot(by_mean[i], design[p])
    return total


def pack(structure: Structure, table: np.ndarray) -> np.ndarray:
    """Return the data that the function at `likelihood_address` reads."""
    return np.concatenate([[_HEADER + table.size, *structure], table.ravel()])


@inner
def unpack(data: np.ndarray) -> tuple[Structure, np.ndarray]:
    """Undo `pack`."""
    structure = Structure(int(data[1]), int(data[2]), int(data[3]), int(data[4]))
    rows = 3 * structure.series + structure.terms
    return structure, data[_HEADER:].reshape((rows, (data.size - _HEADER) // rows))


@c_callable(POINTER_FUNCTION)
def likelihood_address(vector: Any, gradient: Any, data: Any) -> float:
    """Expose `total_and_gradient` by address, so that its callers need not compile it again."""
    structure, table = unpack(numba.carray(data, int(data[0])))
    size = structure.series * (3 + structure.series + structure.terms)
    return total_and_gradient(
        structure, numba.carray(vector, size), table, numba.carray(gradient, size)
    )


def total_normaliser(structure: Structure, table: np.ndarray) -> float:
    """Return what must be subtracted from `total_and_gradient` to give the log-likelihood."""
    counts, weights, _, _ = split_table(table, structure.series)
    return float((weights * log_normaliser(counts)).sum())


@compiled
def _filter_draws(
    structure: Structure,
    vectors: np.ndarray,
    table: np.ndarray,
    states: np.ndarray,
    row: int,
    out: np.ndarray,
) -> None:
    for draw in range(vectors.shape[0]):
        work, _ = score_periods(structure, vectors[draw], table, states[draw])
        for i in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[draw, i, t] = work[row, i, t]


class Filter(NamedTuple):
    """The recursion for many parameter vectors at once, fed one stretch of periods after another.

    Each call moves `states` on, so a long series never has to be held for all draws at once.
    """

    structure: Structure
    vectors: np.ndarray
    states: np.ndarray

    @classmethod
    def start(cls, structure: Structure, vectors: np.ndarray, length: int) -> "Filter":
        """Start with an empty history that can run for `length` periods."""
        vectors = np.array(vectors, dtype=float, order="C", ndmin=2)
        states = np.zeros((len(vectors), structure.series, count_states(structure.kernel, length)))
        return cls(structure, vectors, states)

    def run(self, table: np.ndarray, row: int) -> np.ndarray:
        """Return `BASELINE`, `MEAN` or `TERM` on (draw, series, period)."""
        out = np.empty((len(self.vectors), self.structure.series, table.shape[1]))
        _filter_draws(self.structure, self.vectors, table.copy(), self.states, row, out)
        return out

    def skip(self, table: np.ndarray) -> None:
        """Move the states past some periods."""
        nothing = np.empty((len(self.vectors), 0, 0))
        _filter_draws(self.structure, self.vectors, table.copy(), self.states, MEAN, nothing)

    def log_likelihood(self, table: np.ndarray) -> np.ndarray:
        """Return each period's log-likelihood, summed over the series, on (draw, period)."""
        counts, weights, _, _ = split_table(table, self.structure.series)
        terms = self.run(table, TERM)
        terms -= log_normaliser(counts)
        terms *= weights
        return terms[:, 0] if self.structure.series == 1 else terms.sum(axis=1)
