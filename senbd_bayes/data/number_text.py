"""Read numbers as people write them, with either decimal mark."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

type Texts = Sequence[str] | pa.Array

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", ".", ".."}


def _pattern(decimal: str, thousands: str) -> str:
    # Groups of two before the last group of three are the Indian style.
    indian = r"|(?:,\d\d)+,\d{3}" * (thousands == ",")
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{thousands} '’]\d{{3}})+{indian})"
    plain = rf"(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return rf"[+-]?(?:{plain}|{grouped}(?:[{decimal}]\d*)?)"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_NUMBER = re.compile("|".join(_PATTERNS.values()))


def is_missing(text: str) -> bool:
    """Tell whether a cell is empty or says that its value is unknown."""
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return _NUMBER.fullmatch(text) is not None


def as_texts(texts: Texts) -> pa.Array:
    """Return an Arrow array in which the digits of every script are 0 to 9."""
    cells = texts if isinstance(texts, pa.Array) else pa.array(texts, pa.string())
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    foreign = pc.match_substring_regex(cells, r"[^\P{Nd}0-9]")
    plain = [re.sub(r"\d", lambda d: str(int(d[0])), t) for t in cells.filter(foreign).to_pylist()]
    return pc.replace_with_mask(cells, foreign, pa.array(plain, cells.type))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return whether each cell, as a whole, matches a regular expression."""
    return np.array(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def to_numbers(cells: pa.Array, decimal: str) -> np.ndarray:
    """Return the number that each cell holds under this decimal mark, or NaN."""
    valid = np.array(pc.ascii_is_decimal(cells))
    if not valid.all():
        valid = matches(cells, _PATTERNS[decimal])
        cells = cells.filter(valid)
        for mark in "+ '’" + ("," if decimal == "." else "."):
            cells = pc.replace_substring(cells, mark, "")
        cells = pc.replace_substring(cells, ",", ".")
    values = np.full(len(valid), np.nan)
    values[valid] = cells.cast(pa.float64())
    return values


def find_decimal(texts: Texts) -> str | None:
    """Return the decimal mark that cells such as ``0.5`` or ``1.234,5`` give away, if any do."""
    cells = as_texts(texts)
    lead = matches(cells, _PATTERNS["."]).sum() - matches(cells, _PATTERNS[","]).sum()
    return None if lead == 0 else "." if lead > 0 else ","


def parse_numbers(texts: Texts, decimal: str | None) -> tuple[np.ndarray, dict[int, str]]:
    """Return the numbers, NaN where missing or unreadable, and what is wrong at each position."""
    cells = as_texts(texts)
    values, problems = to_numbers(cells, decimal or "."), {}
    if decimal is None:
        commas = to_numbers(cells, ",")
        for position in np.flatnonzero((values < commas) | (values > commas)).tolist():
            problems[position] = (
                f"is ambiguous: it is {values[position]:g} with a decimal point and "
                f'{commas[position]:g} with a decimal comma. Pass decimal="." or decimal="," '
                "(--decimal)"
            )
        values = np.where(np.isnan(values), commas, values)
    unread = np.flatnonzero(~np.isfinite(values))
    for position, text in zip(unread.tolist(), cells.take(unread).to_pylist(), strict=True):
        if not is_missing(text):
            problems[position] = _explain(text, decimal)
    values[list(problems)] = np.nan
    return values, problems


def _explain(text: str, decimal: str | None) -> str:
    if not text.strip("-–—"):
        return "could mean zero or unknown. Write 0 if it is zero"
    if decimal and is_number(text) and not re.fullmatch(_PATTERNS[decimal], text):
        other = "," if decimal == "." else "."
        return (
            f'is not a number when the decimal mark is "{decimal}". Correct it, or pass '
            f'decimal="{other}" (--decimal)'
        )
    return "is not a finite number. Correct it if it is mistyped"
