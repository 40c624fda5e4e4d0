"""Memory kernels: how an event's offspring are spread over the time that follows it.

Every kernel is run as a sum of exponentials, each of which is one state that decays. That makes the
cost linear in the length of the data, for counts (`KernelStates`) and for event times
(`ExponentialSum`) alike. A new kernel of counts is one `Kernel`, and its place in `KERNELS`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from senbd_bayes.aliases import ArrayModule, Json, KernelLike, Tensor, TensorLike
from senbd_bayes.core.arguments import FRACTION, NOT_NEGATIVE, Domain
from senbd_bayes.errors import Message, notify

# Below this, an excitation, an overdispersion or the second lag's weight counts as none.
NEGLIGIBLE = 1e-6
# Past this the second lag weighs under 1e-9 of the first, and gamma is treated as equal to it.
MAX_GAMMA = 30.0
# The power law's grid of rates. Its step and top are set by MAX_GAMMA, and its bottom by the length
# of the series.
GRID_STEP = 0.18
GRID_TOP = 90.0
GRID_BOTTOM_TIMES_LENGTH = 1e-3


class ExponentialSum(NamedTuple):
    """A function of the time s since an event: the sum of ``weights * exp(-rates * s)``."""

    weights: Tensor
    rates: Tensor

    @classmethod
    def single(cls, tau: float) -> "ExponentialSum":
        """Return ``exp(-s / tau) / tau``, whose integral is 1."""
        return cls(np.array([1 / tau]), np.array([1 / tau]))

    @classmethod
    def power_law(
        cls, gamma: Tensor, top: float, step: float, size: TensorLike, xp: ArrayModule
    ) -> "ExponentialSum":
        """Return a multiple of ``(1 + s) ** -gamma``, on `size` rates that fall from `top`.

        That is the integral of ``u ** gamma * exp(-u (1 + s))`` over log(u), taken in equal steps.
        """
        places = xp.arange(size)
        log_u = math.log(top) - step * places
        weights = xp.exp(gamma * log_u - xp.exp(log_u))
        # The last rate stands for the geometric series of all slower ones.
        weights = weights / xp.where(places < size - 1, 1.0, -xp.expm1(-gamma * step))
        return cls(weights, xp.exp(log_u))

    def remaining(self) -> "ExponentialSum":
        """Return the integral from s onward: the share of the offspring that are still to come."""
        return ExponentialSum(self.weights / self.rates, self.rates)


class KernelStates(NamedTuple):
    """A kernel of counts as the recursion runs it: some explicit lags, then some decaying states.

    The last axis of `weights` holds the explicit lags' weights, and then one for each of `decays`.
    Lag ``j + 1`` gets its explicit weight, if it has one, plus the sum of ``weights * decays ** j``
    over the states. Over all lags that adds up to 1.
    """

    weights: Tensor
    decays: Tensor


class FittedShape(NamedTuple):
    """How a kernel's parameter is estimated.

    Attributes
    ----------
    prior : dict
        The default prior, as ``pymc_extras.prior.Prior.to_dict`` writes it. It should vanish at
        `endless_memory`, where the data cannot bound nu.
    box : tuple of float
        The range of the prior under ``priors="uniform"``.
    no_memory, endless_memory : float
        The values at which only the last period counts, and at which all periods count alike.
    starts, edges : tuple of float
        Searches for the maximum begin from each of `starts`, and with weak excitation from `edges`.
    total_weight : callable
        From the parameter and NumPy or ``pytensor.tensor`` to W, the sum of the paper's d(j), which
        is 1 at the first lag. It serves the paper's L0, and the sampler's coordinates.
    prior_beside_drift : dict, optional
        A prior of shorter memory, for a model whose baseline drifts. A long memory with nu above 1
        would imitate that baseline's growth.
    """

    prior: Json
    box: tuple[float, float]
    no_memory: float
    endless_memory: float
    starts: tuple[float, ...]
    edges: tuple[float, ...]
    total_weight: Callable[[Tensor, ArrayModule], Tensor]
    prior_beside_drift: Json | None = None

    def prior_for(self, drifts: bool) -> Json:
        """Return the default prior in a model whose baseline `drifts`, or does not."""
        return self.prior_beside_drift if drifts and self.prior_beside_drift else self.prior


@dataclass(frozen=True)
class Kernel:
    """The share of an event's offspring that arrives in each later period.

    Attributes
    ----------
    name : str
        What users give as `kernel=`, and what saved fits hold.
    parameter : str
        The name of its one parameter, which is called the kernel's *shape*.
    formula : str
        One line of the model's description.
    domain : Domain
        The range of the shape.
    states : callable
        From the shape, the number of periods to remember, and NumPy or ``pytensor.tensor``, to
        `KernelStates`. Leading axes of the shape, for draws and series, are kept.
    ndim : int
        The axes of one series' shape: 0 for a number, and 1 for a list.
    fitted : FittedShape, optional
        How the shape is estimated. Without this, users give it, and it is held in `known`.
    """

    name: str
    parameter: str
    formula: str
    domain: Domain
    states: Callable[[Tensor, TensorLike, ArrayModule], KernelStates]
    ndim: int = 0
    fitted: FittedShape | None = None
    known: tuple[float, ...] | None = None

    @property
    def argument(self) -> str | list[float]:
        """What selects this kernel as `kernel=`."""
        return self.name if self.known is None else list(self.known)

    def lag_shares(self, shape: ArrayLike, lags: int) -> np.ndarray:
        """Return the shares of lags 1 to `lags`, along a new last axis."""
        weights, decays = self.states(np.asarray(shape, dtype=float), lags, np)
        explicit = weights.shape[-1] - decays.shape[-1]
        decayed = [(weights[..., explicit:] * decays**j).sum(axis=-1) for j in range(lags)]
        shares = np.stack(decayed, axis=-1)
        shares[..., :explicit] += weights[..., : min(explicit, lags)]
        return shares

    def has_no_memory(self, shape: ArrayLike) -> np.ndarray:
        """Return whether no period but the last has any weight."""
        shares = self.lag_shares(shape, 2)
        return np.asarray(shares[..., 1] < NEGLIGIBLE * shares[..., 0])


# ---- The exponential kernel


def _exponential_states(decay: Tensor, length: TensorLike, xp: ArrayModule) -> KernelStates:
    return KernelStates(1 - decay[..., None], decay[..., None])


def _exponential_total(decay: Tensor, xp: ArrayModule) -> Tensor:
    return 1 / (1 - decay)


EXPONENTIAL = Kernel(
    name="exponential",
    parameter="decay",
    formula="d(j) = decay^j, W = 1/(1 - decay)",
    domain=FRACTION,
    states=_exponential_states,
    fitted=FittedShape(
        prior={"dist": "Beta", "kwargs": {"alpha": 1.0, "beta": 2.0}},
        prior_beside_drift={"dist": "Beta", "kwargs": {"alpha": 1.0, "beta": 6.0}},
        box=(0.0, 1.0),
        no_memory=0.0,
        endless_memory=1.0,
        starts=(0.3, 0.02, 0.7, 0.9, 0.98, 0.999),
        edges=(1e-3, 0.99999),
        total_weight=_exponential_total,
    ),
)


# ---- The power law


def zeta(s: Tensor) -> Tensor:
    """Riemann's zeta for ``s > 1`` by Euler–Maclaurin, on numbers, arrays or symbolic tensors."""
    tail = 1 / 12 - (s + 1) * (s + 2) / 64 * (
        1 / 720 - (s + 3) * (s + 4) / 64 * (1 / 30240 - (s + 5) * (s + 6) / 64 / 1209600)
    )
    half, third = 2.0**-s, 3.0**-s
    head = 1 + half + third + half * (half + third) + 5.0**-s + 7.0**-s
    return head + half * half * half * (8 / (s - 1) + 0.5 + s / 8 * tail)


def _power_states(gamma: Tensor, length: TensorLike, xp: ArrayModule) -> KernelStates:
    needed = xp.floor(xp.log(GRID_TOP * length / GRID_BOTTOM_TIMES_LENGTH) / GRID_STEP) + 3
    # Vector instructions take whole blocks faster than a part.
    size = (needed.astype("int64") + 31) // 32 * 32
    gamma = xp.minimum(gamma, MAX_GAMMA)[..., None]
    weights, rates = ExponentialSum.power_law(gamma, GRID_TOP, GRID_STEP, size, xp)
    weights = weights / (weights.sum(axis=-1, keepdims=True) * zeta(gamma))
    return KernelStates(weights, xp.exp(-rates))


def _power_total(gamma: Tensor, xp: ArrayModule) -> Tensor:
    return zeta(xp.minimum(gamma, MAX_GAMMA))


POWER = Kernel(
    name="power",
    parameter="gamma",
    formula="d(j) = (1 + j)^-gamma, W = zeta(gamma)",
    domain=Domain("(", 1.0, math.inf, "]"),
    states=_power_states,
    fitted=FittedShape(
        prior={"dist": "Wald", "kwargs": {"mu": 1.5, "lam": 1.0, "alpha": 1.0}},
        prior_beside_drift={"dist": "Wald", "kwargs": {"mu": 3.0, "lam": 15.0, "alpha": 1.0}},
        box=(1.0, MAX_GAMMA),
        no_memory=math.inf,
        endless_memory=1.0,
        starts=(2.2, 6.0, 1.1),
        edges=(15.0, 1.001),
        total_weight=_power_total,
    ),
)


# ---- Given weights for lags 1, 2, ..., such as a serial interval


def _given_states(weights: Tensor, length: TensorLike, xp: ArrayModule) -> KernelStates:
    return KernelStates(weights / weights.sum(axis=-1, keepdims=True), xp.zeros(0))


WEIGHTS = Kernel(
    name="weights",
    parameter="weights",
    formula="d(j) = the given weight of lag j + 1, W = their sum",
    domain=NOT_NEGATIVE,
    states=_given_states,
    ndim=1,
)

KERNELS = {kernel.name: kernel for kernel in (EXPONENTIAL, POWER, WEIGHTS)}


def chosen_kernel(argument: KernelLike) -> Kernel:
    """Return the kernel that users ask for by its name, or by its weights."""
    if not isinstance(argument, str):
        return replace(WEIGHTS, known=_checked_weights(argument))
    names = [name for name, kernel in KERNELS.items() if kernel.fitted]
    if argument not in names:
        raise ValueError(
            Message(
                "unknown_kernel",
                "Unknown kernel {kernel!r};",
                "choose one of {names}, or give a list of weights for lags 1, 2, ...",
                kernel=argument,
                names=", ".join(names),
            )
        )
    return KERNELS[argument]


def _checked_weights(given: ArrayLike) -> tuple[float, ...]:
    weights = np.ma.filled(given, np.nan) if np.ma.isMaskedArray(given) else np.asarray(given)
    if weights.ndim != 1 or weights.dtype.kind not in "iuf" or not weights.size:
        raise ValueError(
            Message(
                "kernel_not_weights",
                "kernel must be a name, or a list of weights for lags 1, 2, ..., not {given!r}.",
                given=given,
            )
        )
    # This is a DataArray, known without the cost of importing xarray.
    labelled = (
        given.to_pandas() if hasattr(given, "dims") and hasattr(given, "to_pandas") else given
    )
    if isinstance(labelled, pd.Series) and not labelled.index.is_monotonic_increasing:
        raise ValueError(
            Message(
                "kernel_unsorted",
                "The kernel's labels are out of order.",
                "Sort them, so that lag 1 is first.",
            )
        )
    bad = ~(weights >= 0) | np.isinf(weights)
    if bad.any():
        raise ValueError(
            Message(
                "kernel_weight_out_of_range",
                "The kernel's weight for lag {lag} is {weight:g}.",
                "Each must be finite and not negative.",
                lag=bad.argmax() + 1,
                weight=weights[bad][0],
            )
        )
    if not weights.any():
        raise ValueError(
            Message(
                "kernel_all_zero",
                "The kernel's weights are all zero.",
                "Give some lag a weight above zero.",
            )
        )
    if weights[0] == 0:
        notify(
            Message(
                "kernel_starts_with_zero",
                "The kernel's first weight is zero, and the first weight is for lag 1: the next "
                "period.",
                "If that zero stands for lag 0, as in EpiEstim's intervals, leave it out.",
            )
        )
    return tuple(weights.astype(float).tolist())
