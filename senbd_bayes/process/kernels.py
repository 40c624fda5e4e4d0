"""Memory kernels, each written as a weighted sum of decaying states.

A kernel gives the share of an event's offspring that arrives ``j + 1`` periods later,
``d(j) / W = sum over k of weights[k] * rates[k] ** j``, so one recursion serves them all.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from senbd_bayes.process.jit import compiled, inner

EXPONENTIAL, POWER = 0, 1

# Past this the second lag weighs under 1e-9 of the first, and gamma is treated as equal to it.
MAX_GAMMA = 30.0

# The grid in log(u) for (1 + j)^-gamma = integral of u^(gamma-1) exp(-u (1 + j)) du / Γ(gamma).
# Step and top are set by MAX_GAMMA, the bottom by the length of the series.
GRID_STEP = 0.18
GRID_TOP = 90.0
GRID_BOTTOM_TIMES_LENGTH = 1e-3


@dataclass(frozen=True)
class Kernel:
    """What the rest of the package needs to know of a kernel.

    `no_memory` and `endless_memory` are the ends of its parameter's range. Searches begin from each
    of `starts`, and with weak excitation from each of `edges`.
    """

    name: str
    code: int
    parameter: str
    formula: str
    total_weight: str
    no_memory: float
    endless_memory: float
    starts: tuple[float, ...]
    edges: tuple[float, ...]


KERNELS = {
    "exponential": Kernel(
        name="exponential",
        code=EXPONENTIAL,
        parameter="decay",
        formula="decay^j",
        total_weight="1/(1 - decay)",
        no_memory=0.0,
        endless_memory=1.0,
        starts=(0.3, 0.02, 0.7, 0.9, 0.98, 0.999),
        edges=(1e-3, 0.99999),
    ),
    "power": Kernel(
        name="power",
        code=POWER,
        parameter="gamma",
        formula="(1 + j)^-gamma",
        total_weight="zeta(gamma)",
        no_memory=math.inf,
        endless_memory=1.0,
        starts=(2.2, 6.0, 1.1),
        edges=(15.0, 1.001),
    ),
}


def kernel_named(name: str) -> Kernel:
    """Look a kernel up by the name that users give."""
    if name not in KERNELS:
        raise ValueError(f"Unknown kernel {name!r}; choose one of {', '.join(KERNELS)}.")
    return KERNELS[name]


def zeta(s: Any) -> Any:
    """Riemann's zeta for ``s > 1`` by Euler–Maclaurin, on numbers, arrays or symbolic tensors."""
    tail = 1 / 12 - (s + 1) * (s + 2) / 64 * (
        1 / 720 - (s + 3) * (s + 4) / 64 * (1 / 30240 - (s + 5) * (s + 6) / 64 / 1209600)
    )
    half, third = 2.0**-s, 3.0**-s
    head = 1 + half + third + half * (half + third) + 5.0**-s + 7.0**-s
    return head + half * half * half * (8 / (s - 1) + 0.5 + s / 8 * tail)


_zeta = inner(zeta)


def total_weight(kind: int, shape: Any, xp: Any = np) -> Any:
    """Return W, the sum of the kernel over all lags; `xp` is NumPy or ``pytensor.tensor``."""
    return 1 / (1 - shape) if kind == EXPONENTIAL else zeta(xp.minimum(shape, MAX_GAMMA))


def lag_shares(kind: int, shape: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return the exact ``d(j) / W``."""
    weights = shape**lags if kind == EXPONENTIAL else (1.0 + lags) ** -shape
    return weights / total_weight(kind, shape)


@compiled
def count_states(kind: int, length: int) -> int:
    """Return how many states the kernel needs for a series of this length."""
    if kind == EXPONENTIAL:
        return 1
    needed = int(math.log(GRID_TOP * length / GRID_BOTTOM_TIMES_LENGTH) / GRID_STEP) + 3
    return (needed + 31) // 32 * 32  # Vector instructions take whole blocks faster than a part.


RATE, WEIGHT, RATE_SLOPE, WEIGHT_SLOPE = range(4)


@inner
def _fill_states(kind: int, shape: float, out: np.ndarray) -> None:
    """Write the states' rates and weights, and their derivatives in `shape`, into rows of `out`."""
    if kind == EXPONENTIAL:
        out[RATE, 0], out[WEIGHT, 0] = shape, 1 - shape
        out[RATE_SLOPE, 0], out[WEIGHT_SLOPE, 0] = 1.0, -1.0
        return
    gamma = min(shape, MAX_GAMMA)
    last = out.shape[1] - 1
    total = mean_slope = 0.0
    for k in range(last + 1):
        log_u = math.log(GRID_TOP) - k * GRID_STEP
        u = math.exp(log_u)
        weight, log_slope = math.exp(gamma * log_u - u), log_u
        if k == last:
            # The last state stands for the geometric series of all slower ones.
            weight /= -math.expm1(-gamma * GRID_STEP)
            log_slope -= GRID_STEP / math.expm1(gamma * GRID_STEP)
        out[RATE, k], out[WEIGHT, k] = math.exp(-u), weight
        out[RATE_SLOPE, k], out[WEIGHT_SLOPE, k] = 0.0, log_slope
        total += weight
        mean_slope += weight * log_slope
    # A complex step gives zeta and its derivative in one call, free of cancellation.
    stepped = _zeta(complex(gamma, 1e-20))
    norm_slope = mean_slope / total + stepped.imag / 1e-20 / stepped.real
    for k in range(last + 1):
        out[WEIGHT, k] /= total * stepped.real
        slope = out[WEIGHT, k] * (out[WEIGHT_SLOPE, k] - norm_slope)
        out[WEIGHT_SLOPE, k] = slope if shape <= MAX_GAMMA else 0.0


@inner
def fill_kernels(kind: int, shapes: np.ndarray, states: int) -> np.ndarray:
    """Return the rows of `_fill_states` for each series."""
    kernels = np.empty((shapes.size, 4, states))
    for i in range(shapes.size):
        _fill_states(kind, shapes[i], kernels[i])
    return kernels


@compiled
def kernel_states(kind: int, shape: float, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates and weights whose sum gives ``d(j) / W`` for every ``j < length``."""
    out = np.empty((4, count_states(kind, length)))
    _fill_states(kind, shape, out)
    return out[RATE], out[WEIGHT]
