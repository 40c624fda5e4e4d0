"""What the rest of the package needs to know of a memory kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from senbd_bayes.process.domains import Domain

# Below this, an excitation, an overdispersion or the second lag's weight counts as none.
NEGLIGIBLE = 1e-6


class Memory(NamedTuple):
    """A kernel as the recursion runs it: some explicit lags, then some decaying states.

    The last axis of `shares` holds the lags' shares, and then a weight for each of `rates`. Lag
    ``j + 1`` gets its explicit share, if it has one, plus the sum of ``weights * rates ** j``.
    """

    shares: Any
    rates: Any


class FittedShape(NamedTuple):
    """How a kernel's parameter is estimated.

    `box` is the range of its uniform prior. Searches begin from each of `starts`, and with weak
    excitation from each of `edges`. `total_weight` gives W, the sum of d(j) with d(0) = 1.
    """

    prior: dict[str, Any]
    box: tuple[float, float]
    no_memory: float
    endless_memory: float
    starts: tuple[float, ...]
    edges: tuple[float, ...]
    total_weight: Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Kernel:
    """The share of an event's offspring that arrives in each later period.

    `memory` takes the parameter, the number of periods that must be remembered, and NumPy or
    ``pytensor.tensor``. One kernel's parameter has `ndim` axes. A kernel is either `fitted`, or
    takes a value that users know, which `check_known` turns into `known`.
    """

    name: str
    parameter: str
    formula: str
    domain: Domain
    memory: Callable[[Any, Any, Any], Memory]
    ndim: int = 0
    fitted: FittedShape | None = None
    check_known: Callable[[Any], tuple[float, ...]] | None = None
    known: tuple[float, ...] | None = None

    @property
    def argument(self) -> Any:
        """What selects this kernel as `kernel=`."""
        return self.name if self.known is None else list(self.known)

    def lag_shares(self, shape: Any, lags: int) -> np.ndarray:
        """Return the shares of lags 1 to `lags`, along a new last axis."""
        shares, rates = self.memory(np.asarray(shape, dtype=float), lags, np)
        explicit = shares.shape[-1] - rates.shape[-1]
        decayed = [(shares[..., explicit:] * rates**j).sum(axis=-1) for j in range(lags)]
        found = np.stack(decayed, axis=-1)
        found[..., :explicit] += shares[..., : min(explicit, lags)]
        return found

    def has_no_memory(self, shape: Any) -> np.ndarray:
        """Return whether no period but the last has any weight."""
        shares = self.lag_shares(shape, 2)
        return np.asarray(shares[..., 1] < NEGLIGIBLE * shares[..., 0])
