"""Numbers, names and lists as the report writes them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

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


def number(value: float, form: str = "") -> str:
    """Write three significant digits, or a large number whole, or in this `form`; NaN as a dash."""
    if np.isnan(value):
        return "–"
    if np.isinf(value):
        return "∞" if value > 0 else "−∞"
    return format(value, form or (",.0f" if 100 <= abs(value) < 1e9 else ".3g")).replace("e+", "e")


def in_greek(sentence: str) -> str:
    """Write the library's "nu" as the page does, leaving quoted names alone."""
    return re.sub(r"""((?<!\w)'[^']*')|\bnu\b""", lambda found: found[1] or "ν", sentence)


def chance(share: float) -> str:
    """Write a share of draws with its relation, never as a certainty: ``= 0.93``, ``> 0.99``."""
    return "> 0.99" if share > 0.99 else "< 0.01" if share < 0.01 else f"= {share:.2f}"


def quoted(name: Any) -> str:
    """Set a user's name apart from the sentence around it."""
    return f"“{name}”"


def listing(items: Iterable[str], most: int = 5) -> str:
    """Join words as a sentence does, counting those that are too many to name."""
    words = list(items)
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def parameters(labels: Iterable[str]) -> str:
    """List parameters, counting the entries of one that has several among them."""
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(label.partition("[")[0], []).append(label)
    words = [
        f"{len(found)} entries of {name}" if found[1:] else found[0]
        for name, found in groups.items()
    ]
    return listing(words, most=8)


def plural(count: int, noun: str) -> str:
    """Write a count with its noun."""
    return f"{count:,} {noun}" + "s" * (count != 1)


def criterion_name(comparison: pd.DataFrame) -> str:
    """Name the criterion that ranks a comparison."""
    return f"leave-{'future' if 'elpd_lfo' in comparison else 'one'}-out"
