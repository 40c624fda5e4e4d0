"""What a report is made of, and how it writes numbers, names and lists.

The page's template knows these kinds of part, and nothing of any model.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.errors import Phrase, for_command, joined

# A table with more rows than this is folded.
MOST_ROWS = 24
STATISTIC_NAMES = {
    "nu": "Branching ratio",
    "omega": "Overdispersion",
    "acf1": "Autocorrelation",
    "max": "Largest count",
    "zeros": "Number of zeros",
    "waits": "Shape of the waits",
    "drift": "Evenness over time",
    "singles": "Number of single events",
}
_QUOTED_NAME_OR_NU = re.compile(r"(?P<name>(?<!\w)'[^']*')|(?<!--)\bnu\b")

type Part = Finding | Text | Table | Picture | Group
type Parts = Iterator[Part]


class Finding(NamedTuple):
    """A conclusion, the sentences that support it, and whether it calls for caution.

    The command prints findings too, so a `detail` that quotes the library's advice is put together
    with `paragraph`, which keeps the command's wording of it.
    """

    headline: str
    detail: str
    caution: bool = False

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}"


class Text(NamedTuple):
    """Words, which are never read as markup. A note explains what follows it."""

    words: str
    style: Literal["heading", "subheading", "plain", "note", "small", "code"] = "plain"


class Table(NamedTuple):
    """Headings and rows, as text that is ready to print; the first cell of a row names it."""

    head: list[str]
    rows: list[list[str]]
    ends_in_words: bool = False


class Picture(NamedTuple):
    """An image as a data URI, what it shows, its width, and perhaps a form for narrow screens."""

    source: str
    alt: str
    inches: float
    narrow: str | None


class Group(NamedTuple):
    """Parts in a row, beside each other, on one sheet of paper, or folded under a `summary`."""

    parts: Sequence[Part]
    style: Literal["findings", "pictures", "beside", "whole", "folded"]
    summary: str = ""


def side_by_side(*pictures: Picture) -> Group:
    """Set pictures in a row, as far as they fit."""
    return Group(pictures, "pictures")


def folded_if_long(table: Table, summary: str) -> Part:
    """Fold a table that would push the rest out of sight."""
    return Group([table], "folded", summary) if len(table.rows) > MOST_ROWS else table


def number(value: float, form: str = "") -> str:
    """Write three significant digits, or a large number whole, or in this `form`; NaN as a dash."""
    if np.isnan(value):
        return "–"
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    if not form:
        form = ",.0f" if 100 <= abs(value) < 1e9 else ".3g"
    return format(value, form).replace("e+", "e")


def span(lower: float, upper: float) -> str:
    """Write an interval."""
    return f"{number(lower)} to {number(upper)}"


def chance(share: float) -> str:
    """Write a share of draws with its relation, never as a certainty: ``= 0.93``, ``> 0.99``."""
    if share > 0.99:
        return "> 0.99"
    if share < 0.01:
        return "< 0.01"
    return f"= {share:.2f}"


def plural(count: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def quoted(name: object) -> str:
    """Set a user's name apart from the sentence around it."""
    return f"“{name}”"


def listing(items: Iterable[str], most: int = 5) -> str:
    """Join words as a sentence does, counting those that are too many to name."""
    words = list(items)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def paragraph(sentences: Iterable[str]) -> Phrase:
    """Join sentences, in Python's wording and in the command's."""
    return joined(" ", sentences)


def in_greek(sentence: str) -> Phrase:
    """Print the word "nu" as the letter, leaving quoted names and flags alone."""

    def spelled(text: str) -> str:
        return _QUOTED_NAME_OR_NU.sub(lambda found: found["name"] or "ν", text)

    return Phrase(spelled(sentence), spelled(for_command(sentence)))


def criterion_name(comparison: pd.DataFrame) -> str:
    """Name the cross-validation that ranks a table from `compare`."""
    return "leave-future-out" if "elpd_lfo" in comparison else "leave-one-out"
