"""The power-law kernel, d(j) = (1 + j)^-gamma, as a mixture of exponentials."""

import math
from typing import Any

from senbd_bayes.process.domains import Domain
from senbd_bayes.process.kernels.kernel import FittedShape, Kernel, Memory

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


def _total_weight(gamma: Any, xp: Any) -> Any:
    return zeta(xp.minimum(gamma, MAX_GAMMA))


def _memory(gamma: Any, length: Any, xp: Any) -> Memory:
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
    memory=_memory,
    fitted=FittedShape(
        # It vanishes at endless memory, where the data cannot bound nu.
        prior={"dist": "Wald", "kwargs": {"mu": 1.5, "lam": 1.0, "alpha": 1.0}},
        box=(1.0, MAX_GAMMA),
        no_memory=math.inf,
        endless_memory=1.0,
        starts=(2.2, 6.0, 1.1),
        edges=(15.0, 1.001),
        total_weight=_total_weight,
    ),
)
