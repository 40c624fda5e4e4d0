"""Read numbers as people write them, with either decimal mark."""

import re
from collections.abc import Iterable

import numpy as np

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", ".", ".."}


class Exact(str):
    """The text of a cell that the file stores as a number, so no decimal mark is in doubt."""

    __slots__ = ()


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last group of three are the Indian style.
    grouped = rf"(?!0)\d{{1,3}}(?:(?:[{thousands} '’]\d{{3}})+|(?:,\d\d)+[{thousands}]\d{{3}})"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}(?:[{decimal}]\d*)?)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(text: str) -> bool:
    """Tell whether a cell is empty or says that its value is unknown."""
    return text.lower() in _MISSING


def to_number(text: str, decimal: str) -> float | None:
    """Return the number that a cell holds under this decimal mark, or None."""
    if text.isdecimal() or isinstance(text, Exact):
        return float(text)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    digits = re.sub("[, '’]" if decimal == "." else "[. '’]", "", text)
    try:
        return float(digits.replace(",", "."))
    except ValueError:
        return None


def is_number(text: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return to_number(text, ".") is not None or to_number(text, ",") is not None


def find_decimal(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that cells such as ``0.5`` or ``1.234,5`` give away, if any do."""
    lead = sum(
        (to_number(text, ".") is not None) - (to_number(text, ",") is not None)
        for text in texts
        if not text.isdecimal()
    )
    return None if lead == 0 else "." if lead > 0 else ","


def parse_numbers(texts: list[str], decimal: str | None) -> tuple[np.ndarray, dict[int, str]]:
    """Return the numbers, NaN where missing or unreadable, and what is wrong at each position."""
    values = np.full(len(texts), np.nan)
    problems = {}
    for position, text in enumerate(texts):
        value = to_number(text, decimal or ".")
        if value is None and decimal is None:
            value = to_number(text, ",")
        elif decimal is None and to_number(text, ",") not in (value, None):
            problems[position] = (
                f"is ambiguous: it is {value:g} with a decimal point and {to_number(text, ','):g} "
                'with a decimal comma. Pass decimal="." or decimal="," (--decimal)'
            )
            continue
        if value is not None and abs(value) != np.inf:
            values[position] = value
        elif not is_missing(text):
            problems[position] = _explain(text, decimal)
    return values, problems


def _explain(text: str, decimal: str | None) -> str:
    if not text.strip("-–—"):
        return "could mean zero or unknown. Write 0, or leave the cell empty if it is unknown"
    if decimal and is_number(text) and to_number(text, decimal) is None:
        other = "," if decimal == "." else "."
        return (
            f'is not a number when the decimal mark is "{decimal}". Correct it, or pass '
            f'decimal="{other}" (--decimal)'
        )
    return "is not a finite number. Correct it, or leave the cell empty if it is unknown"
