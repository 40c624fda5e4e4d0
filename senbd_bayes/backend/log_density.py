"""What the optimiser and the sampler know of a model: the address of its log density."""

from typing import Any, NamedTuple

import numpy as np

from senbd_bayes.backend.jit import call_address, compiled


@compiled
def _evaluate(address: int, point: np.ndarray, gradient: np.ndarray, data: np.ndarray) -> float:
    return call_address(address, point, gradient, data)


class LogDensity(NamedTuple):
    """A `POINTER_FUNCTION` that returns a log density and writes its gradient, with its data.

    `cells` is the number of values that it scores, and `owner` whatever must stay alive for the
    address and the data to be valid.
    """

    address: int
    data: np.ndarray
    cells: int
    owner: Any = None

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        gradient = np.empty(len(point))
        return _evaluate(self.address, np.array(point, dtype=float), gradient, self.data), gradient


@compiled
def _call_rows(address: int, points: np.ndarray, out: np.ndarray, data: np.ndarray) -> None:
    for row in range(points.shape[0]):
        call_address(address, points[row], out[row], data)


def call_rows(density: LogDensity, points: np.ndarray, size: int) -> np.ndarray:
    """Return the `size` numbers that the density writes at each point."""
    points, out = np.array(points, dtype=float, order="C"), np.full((len(points), size), np.nan)
    for start in range(0, len(points), 100):  # Python sees Ctrl-C only between calls.
        _call_rows(
            density.address, points[start : start + 100], out[start : start + 100], density.data
        )
    return out
