"""Memory kernels. Each has a file of its own, and a place in `KERNELS`."""

from dataclasses import replace
from typing import Any

from senbd_bayes.process.kernels import exponential, power, weights
from senbd_bayes.process.kernels.kernel import Kernel

KERNELS = {k.name: k for k in (exponential.EXPONENTIAL, power.POWER, weights.WEIGHTS)}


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
