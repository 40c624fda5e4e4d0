"""Checks of the arguments of the urn and the continuous process."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from senbd_bayes.errors import DataError


def check_number(name: str, value: Any, positive: bool = False) -> float:
    """Return one finite number that is not negative, or raise."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a single number, not {value!r}.")
    number = float(array)
    if not 0 <= number < math.inf or (positive and number == 0):
        rule = "above 0" if positive else "at least 0"
        raise ValueError(f"{name} must be finite and {rule}, not {number:g}.")
    return number


def check_array(name: str, values: ArrayLike, nonnegative: bool = False) -> NDArray[np.float64]:
    """Return finite numbers of any shape as floats, or raise and name the first bad one."""
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iuf":
        raise DataError(
            f"{name} must hold numbers, got dtype {array.dtype}. Convert it first; dates become "
            "numbers with (dates - start) / pd.Timedelta(days=1)."
        )
    array = array.astype(np.float64, copy=False)
    bad = ~np.isfinite(array) | (nonnegative & (array < 0))
    if bad.any():
        rule = "finite and not negative" if nonnegative else "finite"
        raise DataError(
            f"{name} must be {rule}, got {array[bad][0]:g} at position {bad.argmax()}. "
            "Drop or correct that value."
        )
    return array
