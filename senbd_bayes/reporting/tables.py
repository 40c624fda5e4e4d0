"""A table of the report, as text that is ready to print."""

from typing import NamedTuple

from senbd_bayes.reporting.wording import number


class Table(NamedTuple):
    """Headings and rows; the first cell of a row names it."""

    head: list[str]
    rows: list[list[str]]
    ends_in_words: bool = False


def span(lower: float, upper: float) -> str:
    """Write an interval."""
    return f"{number(lower)} to {number(upper)}"
