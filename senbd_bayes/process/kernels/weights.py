"""A kernel of given weights for lags 1, 2, ..., such as a serial interval."""

import math
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.notices import notify
from senbd_bayes.process.domains import Domain
from senbd_bayes.process.kernels.kernel import Kernel, Memory


def _memory(weights: Any, length: Any, xp: Any) -> Memory:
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
    memory=_memory,
    ndim=1,
    check_known=_check_known,
)
