"""The two flat arrays that the shortcut reads: a parameter vector and a table of data.

For S series and P baseline terms the vector holds, in order, M0 (S), the branching matrix (S × S,
a row per target), the kernel's shape (S), the dispersion (S), the past (1), the count that a unit
of it stands for in each series (S), and the coefficients (S × P). The table has a column per
period, and rows for the counts (S, NaN where missing), the weight of each term in the likelihood
(S), the relative exposure (S) and the baseline terms (P).

A single series is the case S = 1, whose branching matrix is nu.
"""

from typing import Any, NamedTuple

import numpy as np

from senbd_bayes.process.jit import inlined, inner


class Structure(NamedTuple):
    """Which model the arrays belong to: a count distribution, a kernel and the sizes."""

    family: int
    kernel: int
    series: int = 1
    terms: int = 0

    @property
    def size(self) -> int:
        """The length of the parameter vector."""
        return vector_size(self.series, self.terms)


def vector_size(series: int, terms: int) -> int:
    """Return the length of the parameter vector."""
    return series * (4 + series + terms) + 1


def past_slot(series: int) -> int:
    """Return the place of the past in the vector; its units follow it."""
    return series * (3 + series)


def split_parameters(vector: Any, series: int) -> tuple[Any, Any, Any, Any, Any]:
    """Return M0, branching, shape, dispersion and coefficients, each flat along the first axis."""
    shapes = series * (1 + series)
    return (
        vector[:series],
        vector[series:shapes],
        vector[shapes : shapes + series],
        vector[shapes + series : shapes + 2 * series],
        vector[shapes + 3 * series + 1 :],
    )


def split_table(table: Any, series: int) -> tuple[Any, Any, Any, Any]:
    """Return the rows of the counts, the weights, the exposure and the baseline terms."""
    return (
        table[:series],
        table[series : 2 * series],
        table[2 * series : 3 * series],
        table[3 * series :],
    )


parameter_blocks = inner(split_parameters)
table_blocks = inner(split_table)
size_of_vector = inlined(vector_size)
slot_of_past = inlined(past_slot)


def make_table(
    counts: np.ndarray, scored: np.ndarray, exposure: Any, design: np.ndarray
) -> np.ndarray:
    """Stack arrays with a row per series or term into a table."""
    rows = [counts, scored, np.broadcast_to(exposure, counts.shape), design]
    return np.ascontiguousarray(np.vstack(rows), dtype=float)
