"""A kernel, a baseline and a count distribution put together into a likelihood."""

from typing import Any

import numba
import numpy as np

from senbd_bayes.process.distributions import fill_log_probabilities, log_normaliser
from senbd_bayes.process.jit import POINTER_FUNCTION, c_callable, inner
from senbd_bayes.process.vector_math import dot, total_of
from senbd_bayes.shortcut.layout import (
    Structure,
    parameter_blocks,
    size_of_vector,
    slot_of_past,
    split_table,
    table_blocks,
)
from senbd_bayes.shortcut.recursion import fill_baseline, run_backward, run_forward
from senbd_bayes.shortcut.states import count_states, fill_kernels

_BASELINE, _MEAN, _TERM, _EXCESS, _BY_MEAN, _BY_DISPERSION = range(6)
_HEADER = 5


@inner
def total_and_gradient(
    structure: Structure, vector: np.ndarray, table: np.ndarray, gradient: np.ndarray
) -> float:
    """Return the weighted sum of the terms, without their normalisers, and write its gradient."""
    series, periods = structure.series, table.shape[1]
    M0, branching, shape, dispersion, coef = parameter_blocks(vector, series)
    counts, weights, exposure, design = table_blocks(table, series)
    kernels = fill_kernels(structure.kernel, shape, count_states(structure.kernel, periods))
    work = np.empty((6, series, periods))
    fill_baseline(M0, coef, exposure, design, work[_BASELINE])
    slot, past, by_offspring = slot_of_past(series), np.empty(series), np.empty(series)
    units = vector[slot + 1 : slot + 1 + series]
    for i in range(series):
        past[i] = vector[slot] * units[i]
    run_forward(kernels, branching, counts, past, work[_BASELINE], work[_MEAN], work[_EXCESS])
    for index in range(gradient.size):
        gradient[index] = 0.0
    by_M0, by_branching, by_shape, by_dispersion, by_coef = parameter_blocks(gradient, series)
    by_mean = work[_BY_MEAN]
    total = 0.0
    for i in range(series):
        rows = work[_TERM, i], by_mean[i], work[_BY_DISPERSION, i]
        fill_log_probabilities(structure.family, counts[i], work[_MEAN, i], dispersion[i], *rows)
        total += dot(weights[i], work[_TERM, i])
        by_dispersion[i] = dot(weights[i], work[_BY_DISPERSION, i])
        for t in range(periods):
            by_mean[i, t] *= weights[i, t]
    run_backward(
        kernels, branching, counts, work[_EXCESS], by_mean, by_branching, by_shape, by_offspring
    )
    for i in range(series):
        by_level = total_of(by_mean[i])
        for j in range(series):
            by_branching[i * series + j] += by_level * past[j]
            gradient[slot] += (by_level - by_offspring[i]) * branching[i * series + j] * units[j]
        by_M0[i] = dot(by_mean[i], work[_BASELINE, i]) / M0[i]
        if structure.terms:
            for t in range(periods):
                by_mean[i, t] *= work[_BASELINE, i, t]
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
    size = size_of_vector(structure.series, structure.terms)
    return total_and_gradient(
        structure, numba.carray(vector, size), table, numba.carray(gradient, size)
    )


def total_normaliser(structure: Structure, table: np.ndarray) -> float:
    """Return what must be subtracted from `total_and_gradient` to give the log-likelihood."""
    counts, weights, _, _ = split_table(table, structure.series)
    return float((weights * log_normaliser(counts)).sum())
