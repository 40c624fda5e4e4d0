"""The pool: a whole number at risk, which no count can pass."""

from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.exposure import checked_exposure
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError

# Whole numbers are exact in double precision up to 9e15.
_LARGEST = 1e15


def check_pool(pool: np.ndarray, index: pd.Index, counts: np.ndarray | None = None) -> None:
    """Refuse a pool on (series, period) that is not whole, or is smaller than its count."""
    counts = np.zeros(pool.shape) if counts is None else counts
    for bad, remedy in (
        (pool % 1 != 0, "It must be a whole number. Round it yourself if it is an estimate"),
        (pool >= _LARGEST, f"It must be below {_LARGEST:g}"),
        (counts > pool, "The count there is {:.0f}, and cannot be above its pool. Correct either"),
    ):
        for period, row in np.argwhere(bad.T)[:1]:
            raise DataError(
                f"at_risk is {pool[row, period]:.16g} at period {format_period(index[period])}. "
                f"{remedy.format(counts[row, period])}."
            )


def future_pool(at_risk: Any, index: pd.Index, series: pd.Index) -> np.ndarray:
    """Return the checked pool of future periods, on (series, period)."""
    pool = checked_exposure(at_risk, index, series, name="at_risk")
    check_pool(pool, index)
    return pool
