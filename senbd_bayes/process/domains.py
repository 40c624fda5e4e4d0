"""The range of a parameter."""

import math
from typing import Any, NamedTuple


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
