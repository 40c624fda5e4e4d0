"""Checks of plain arguments, ranges and seeds, whose errors name the argument."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from senbd_bayes.aliases import Seed, Tensor
from senbd_bayes.errors import DataError, Message


class Domain(NamedTuple):
    """The range of a parameter: an interval, whose square brackets mark the ends that it holds."""

    opening: str
    lower: float
    upper: float
    closing: str

    def __str__(self) -> str:
        return f"{self.opening}{self.lower:g}, {self.upper:g}{self.closing}"

    def holds(self, value: Tensor) -> Tensor:
        """Return whether each entry of an array or a symbolic tensor lies within."""
        above = value >= self.lower if self.opening == "[" else value > self.lower
        below = value <= self.upper if self.closing == "]" else value < self.upper
        return above & below


REAL = Domain("(", -math.inf, math.inf, ")")
POSITIVE = Domain("(", 0.0, math.inf, ")")
NOT_NEGATIVE = Domain("[", 0.0, math.inf, ")")
FRACTION = Domain("[", 0.0, 1.0, ")")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return a whole-number argument, or raise if it is something else or too small."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise ValueError(
            Message(
                "argument_not_whole",
                "{name} must be a whole number of at least {minimum}, not {value!r}.",
                name=name,
                minimum=minimum,
                value=value,
            )
        )
    return int(value)


def check_probability(prob: float, name: str = "prob") -> float:
    """Return a probability, or raise unless it lies strictly between 0 and 1."""
    if not 0 < prob < 1:
        raise ValueError(
            Message(
                "argument_not_probability",
                "{name} must lie between 0 and 1, such as 0.9, not {value}.",
                name=name,
                value=prob,
            )
        )
    return prob


def check_number(name: str, value: object, positive: bool = False) -> float:
    """Return one finite number that is not negative, or raise."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf":
        raise ValueError(
            Message(
                "argument_not_number",
                "{name} must be a single number, not {value!r}.",
                name=name,
                value=value,
            )
        )
    number = float(array)
    if not 0 <= number < math.inf or (positive and number == 0):
        raise ValueError(
            Message(
                "argument_out_of_range",
                "{name} must be finite and {rule}, not {value:g}.",
                name=name,
                rule="above 0" if positive else "at least 0",
                value=number,
            )
        )
    return number


def check_array(name: str, values: ArrayLike, nonnegative: bool = False) -> np.ndarray:
    """Return finite numbers of any shape as floats, or raise and name the first bad one."""
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iuf":
        raise DataError(
            Message(
                "array_not_numeric",
                "{name} must hold numbers, got dtype {dtype}.",
                "Convert it first; dates become numbers with "
                "(dates - start) / pd.Timedelta(days=1).",
                name=name,
                dtype=array.dtype,
            )
        )
    array = array.astype(np.float64, copy=False)
    bad = ~np.isfinite(array) | (nonnegative & (array < 0))
    if bad.any():
        raise DataError(
            Message(
                "array_out_of_range",
                "{name} must be {rule}, got {value:g} at position {position}.",
                "Drop or correct that value.",
                name=name,
                rule="finite and not negative" if nonnegative else "finite",
                value=array[bad][0],
                position=bad.argmax(),
            )
        )
    return array


def integer_seed(random_seed: Seed) -> int:
    """Return a seed that can be stored with a result, drawing one if none is given."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if check_count("random_seed", random_seed, minimum=0) >= 2**63:
        raise ValueError(
            Message(
                "seed_too_large", "random_seed must be below 2**63, not {seed}.", seed=random_seed
            )
        )
    return int(random_seed)


def child_seed(seed: int, key: int) -> int:
    """Return a seed for one part of a job, which does not depend on the other parts."""
    return int(np.random.SeedSequence([seed, key]).generate_state(1)[0])
