"""Checks of plain arguments, ranges and seeds, whose errors name the argument."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from senbd_bayes.aliases import Seed
from senbd_bayes.errors import DataError


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole-number argument, or raise if it is something else or too small."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_probability(prob: float, name: str = "prob") -> float:
    """Return a probability, or raise unless it lies strictly between 0 and 1."""
    if not 0 < prob < 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.9, not {prob}.")
    return prob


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


class Domain(NamedTuple):
    """An interval, whose square brackets mark the ends that are allowed."""

    opening: str
    lower: float
    upper: float
    closing: str

    def __str__(self) -> str:
        return f"{self.opening}{self.lower:g}, {self.upper:g}{self.closing}"

    def holds(self, value: Any) -> Any:
        """Return whether each entry of an array or a symbolic tensor lies within."""
        above = value >= self.lower if self.opening == "[" else value > self.lower
        return above & (value <= self.upper if self.closing == "]" else value < self.upper)


REAL = Domain("(", -math.inf, math.inf, ")")
POSITIVE = Domain("(", 0.0, math.inf, ")")
NOT_NEGATIVE = Domain("[", 0.0, math.inf, ")")
FRACTION = Domain("[", 0.0, 1.0, ")")


def integer_seed(random_seed: Seed) -> int:
    """Return a seed that can be recorded, drawing one if none is given."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if check_count("random_seed", random_seed, minimum=0) >= 2**63:
        raise ValueError(f"random_seed must be below 2**63, not {random_seed}.")
    return int(random_seed)


def child_seed(seed: int, key: int) -> int:
    """Return a seed for one part of a job, which does not depend on the other parts."""
    return int(np.random.SeedSequence([seed, key]).generate_state(1)[0])
