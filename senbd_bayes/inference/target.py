"""What the optimiser and the sampler know of a model: the address of its log density."""

from typing import Any, NamedTuple

import numpy as np

from senbd_bayes.process.jit import call_address, compiled


@compiled
def _evaluate(address: int, point: np.ndarray, gradient: np.ndarray, data: np.ndarray) -> float:
    return call_address(address, point, gradient, data)


class Target(NamedTuple):
    """A `POINTER_FUNCTION` that returns a log density and writes its gradient, with its data.

    `owner` is whatever must stay alive for the address to be valid.
    """

    address: int
    data: np.ndarray
    owner: Any = None

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        gradient = np.empty(len(point))
        return _evaluate(self.address, np.array(point, dtype=float), gradient, self.data), gradient
