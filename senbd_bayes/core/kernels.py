"""Memory kernels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.core.arguments import Domain
from senbd_bayes.errors import notify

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


def _memory(decay: Any, length: Any, xp: Any) -> Memory:
    return Memory(1 - decay[..., None], decay[..., None])


def _total_weight(decay: Any, xp: Any) -> Any:
    return 1 / (1 - decay)


EXPONENTIAL = Kernel(
    name="exponential",
    parameter="decay",
    formula="d(j) = decay^j, W = 1/(1 - decay)",
    domain=Domain("[", 0.0, 1.0, ")"),
    memory=_memory,
    fitted=FittedShape(
        # It vanishes at endless memory, where the data cannot bound nu.
        prior={"dist": "Beta", "kwargs": {"alpha": 1.0, "beta": 2.0}},
        box=(0.0, 1.0),
        no_memory=0.0,
        endless_memory=1.0,
        starts=(0.3, 0.02, 0.7, 0.9, 0.98, 0.999),
        edges=(1e-3, 0.99999),
        total_weight=_total_weight,
    ),
)


# Past this the second lag weighs under 1e-9 of the first, and gamma is treated as equal to it.
MAX_GAMMA = 30.0

# The grid in log(u) for (1 + j)^-gamma = integral of u^(gamma-1) exp(-u (1 + j)) du / Γ(gamma).
# Step and top are set by MAX_GAMMA, the bottom by the length of the series.
GRID_STEP = 0.18
GRID_TOP = 90.0
GRID_BOTTOM_TIMES_LENGTH = 1e-3


def zeta(s: Any) -> Any:
    """Riemann's zeta for ``s > 1`` by Euler–Maclaurin, on numbers, arrays or symbolic tensors."""
    tail = 1 / 12 - (s + 1) * (s + 2) / 64 * (
        1 / 720 - (s + 3) * (s + 4) / 64 * (1 / 30240 - (s + 5) * (s + 6) / 64 / 1209600)
    )
    half, third = 2.0**-s, 3.0**-s
    head = 1 + half + third + half * (half + third) + 5.0**-s + 7.0**-s
    return head + half * half * half * (8 / (s - 1) + 0.5 + s / 8 * tail)


def _total_weight_power(gamma: Any, xp: Any) -> Any:
    return zeta(xp.minimum(gamma, MAX_GAMMA))


def _memory_power(gamma: Any, length: Any, xp: Any) -> Memory:
    needed = xp.floor(xp.log(GRID_TOP * length / GRID_BOTTOM_TIMES_LENGTH) / GRID_STEP) + 3
    # Vector instructions take whole blocks faster than a part.
    states = (needed.astype("int64") + 31) // 32 * 32
    steps, gamma = xp.arange(states), xp.minimum(gamma, MAX_GAMMA)[..., None]
    log_u = math.log(GRID_TOP) - GRID_STEP * steps
    weights = xp.exp(gamma * log_u - xp.exp(log_u))
    # The last state stands for the geometric series of all slower ones.
    weights = weights / xp.where(steps < states - 1, 1.0, -xp.expm1(-gamma * GRID_STEP))
    shares = weights / (weights.sum(axis=-1, keepdims=True) * zeta(gamma))
    return Memory(shares, xp.exp(-xp.exp(log_u)))


POWER = Kernel(
    name="power",
    parameter="gamma",
    formula="d(j) = (1 + j)^-gamma, W = zeta(gamma)",
    domain=Domain("(", 1.0, math.inf, "]"),
    memory=_memory_power,
    fitted=FittedShape(
        # It vanishes at endless memory, where the data cannot bound nu.
        prior={"dist": "Wald", "kwargs": {"mu": 1.5, "lam": 1.0, "alpha": 1.0}},
        box=(1.0, MAX_GAMMA),
        no_memory=math.inf,
        endless_memory=1.0,
        starts=(2.2, 6.0, 1.1),
        edges=(15.0, 1.001),
        total_weight=_total_weight_power,
    ),
)


def _memory_weights(weights: Any, length: Any, xp: Any) -> Memory:
    return Memory(weights / weights.sum(axis=-1, keepdims=True), xp.zeros(0))


def _check_known(given: Any) -> tuple[float, ...]:
    labelled = given.to_pandas() if hasattr(given, "dims") else given
    weights = np.ma.filled(given, np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
    if weights.ndim != 1 or weights.dtype.kind not in "iuf" or not weights.size:
        raise ValueError(
            f"kernel must be a name, or a list of weights for lags 1, 2, ..., not {given!r}."
        )
    if isinstance(labelled, pd.Series) and not labelled.index.is_monotonic_increasing:
        raise ValueError("The kernel's labels are out of order. Sort them, so that lag 1 is first.")
    if (bad := ~(weights >= 0) | np.isinf(weights)).any():
        raise ValueError(
            f"The kernel's weight for lag {bad.argmax() + 1} is {weights[bad][0]:g}. Each must be "
            "finite and not negative."
        )
    if not weights.any():
        raise ValueError("The kernel's weights are all zero. Give some lag a weight above zero.")
    if weights[0] == 0:
        notify(
            "The kernel's first weight is zero, and the first weight is for lag 1: the next "
            "period. If that zero stands for lag 0, as in EpiEstim's intervals, leave it out."
        )
    return tuple(weights.astype(float).tolist())


WEIGHTS = Kernel(
    name="weights",
    parameter="weights",
    formula="d(j) = the given weight of lag j + 1, W = their sum",
    domain=Domain("[", 0.0, math.inf, ")"),
    memory=_memory_weights,
    ndim=1,
    check_known=_check_known,
)


KERNELS = {k.name: k for k in (EXPONENTIAL, POWER, WEIGHTS)}


def chosen_kernel(argument: Any) -> Kernel:
    """Return the kernel that users ask for by its name, or by its known values."""
    if not isinstance(argument, str):
        kernel, check = next((k, k.check_known) for k in KERNELS.values() if k.check_known)
        return replace(kernel, known=check(argument))
    if argument not in (names := [name for name, kernel in KERNELS.items() if kernel.fitted]):
        raise ValueError(
            f"Unknown kernel {argument!r}; choose one of {', '.join(names)}, or give a list of "
            "weights for lags 1, 2, ..."
        )
    return KERNELS[argument]
