"""What a section is made of. The template knows these kinds, and nothing of any model."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.pictures import Picture
from senbd_bayes.reporting.tables import Table

MOST_ROWS = 24


class Text(NamedTuple):
    """Words, which are never read as markup. A note explains what follows it."""

    words: str
    style: Literal["heading", "subheading", "plain", "note", "small", "code"] = "plain"


class Group(NamedTuple):
    """Parts in a row, beside each other, on one sheet of paper, or folded under a `summary`."""

    parts: Sequence["Part"]
    style: Literal["findings", "pictures", "beside", "whole", "folded"]
    summary: str = ""


type Part = Text | Group | Table | Picture | Finding
type Parts = Iterator[Part]


def row(*pictures: Picture) -> Group:
    """Set pictures side by side, as far as they fit."""
    return Group(pictures, "pictures")


def folded_if_long(table: Table, summary: str) -> Part:
    """Fold a table that would push the rest out of sight."""
    return Group([table], "folded", summary) if len(table.rows) > MOST_ROWS else table
