"""What the optimiser and the sampler know of a model: the address of its log density."""

from typing import NamedTuple

import numpy as np

from senbd_bayes.backend.jit import call_address, compiled

# Python sees Ctrl-C only between calls of compiled code.
_ROWS_A_CALL = 100


class LogDensity(NamedTuple):
    """A compiled function that returns a log density and writes its gradient, with its data.

    Attributes
    ----------
    address : int
        That of the function, which has the signature `POINTER_FUNCTION`.
    data : numpy.ndarray
        Its last argument, which only the function itself need understand.
    cells : int
        The number of values that it scores, as a measure of how long a call takes.
    owner : object
        Whatever must stay alive for the address and the data to be valid.
    """

    address: int
    data: np.ndarray
    cells: int
    owner: object = None

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        gradient = np.empty(len(point))
        return _evaluate(self.address, np.array(point, dtype=float), gradient, self.data), gradient


def call_rows(density: LogDensity, points: np.ndarray, size: int) -> np.ndarray:
    """Return the `size` numbers that the density writes at each point."""
    points, out = np.array(points, dtype=float, order="C"), np.full((len(points), size), np.nan)
    for start in range(0, len(points), _ROWS_A_CALL):
        rows = slice(start, start + _ROWS_A_CALL)
        _evaluate_rows(density.address, points[rows], out[rows], density.data)
    return out


@compiled
def _evaluate(address: int, point: np.ndarray, gradient: np.ndarray, data: np.ndarray) -> float:
    return call_address(address, point, gradient, data)


@compiled
def _evaluate_rows(address: int, points: np.ndarray, out: np.ndarray, data: np.ndarray) -> None:
    for row in range(points.shape[0]):
        call_address(address, points[row], out[row], data)
