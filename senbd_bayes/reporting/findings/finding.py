"""One conclusion of an analysis."""

from typing import NamedTuple


class Finding(NamedTuple):
    """A conclusion, the sentences that support it, and whether it calls for caution."""

    headline: str
    detail: str
    caution: bool = False

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}"
