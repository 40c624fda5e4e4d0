"""Read years, quarters, months, ISO weeks and dates as people write them."""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.number_text import to_number

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
#: Month numbers by lower-case name, whole or shortened.
MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
} | {"mrz": 3}

_PARTS = {
    "Y": r"(?P<year>\d{4})",
    "U": r"(?P<year>\d{4}|\d\d)",
    "M": r"(?P<month>\d\d?)",
    "N": r"(?P<name>[^\W\d_]{3,10})\.?",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "K": r"(?P<part>\d\d?)",
    "_": r"[-/., ]{0,2}",
    "~": r"[-/., ] ?",
    "A": r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?",
    "T": r"(?:(?:t|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?)?",
}
# Capitals, _ and ~ stand for the parts above; cells are matched in lower case.
_FORMS = [
    (kind, re.compile("".join(_PARTS.get(letter, letter) for letter in form)))
    for kind, forms in [
        ("date", ["AY~M~DT", "AD_N_UT", "AN_D~UT", "Y~N~DT", "Y年M月D日T"]),
        ("either", [r"A(?P<day>\d\d?)~M~UT"]),
        ("month", ["Y(?:[-/ ]|_m)M", "M[-/ ]Y", "N_Y", "Y_N", "Y年M月"]),
        ("short month", [r"N_'?(?P<year>\d\d)"]),
        ("quarter", ["Y_qK", "qK_Y", "qK~U", "Kq_U"]),
        ("week", ["Y_(?:k?w|wk|week) ?K", "(?:k?w|wk|week) ?K~Y"]),
        ("span", [r"Y-M-D/\d{4}-\d\d-\d\d"]),
    ]
    for form in forms
]
# Spellings that only a whole column gives away, since one such cell is also a number.
_COMPACT = [
    (re.compile(form), spelling)
    for form, spelling in [
        (r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)", r"\1-\2-\3"),
        (r"((?:1[6-9]|2[01])\d\d)\.?(0[1-9]|1[0-2])", r"\1-\2"),
        (r"(0[1-9]|1[0-2])\.((?:1[6-9]|2[01])\d\d)", r"\2-\1"),
        (r"((?:19|20)\d\d)(0[1-9]|[1-4]\d|5[0-3])", r"\1-W\2"),
    ]
]
_PERIOD_FREQ = {"month": "M", "quarter": "Q", "week": "W"}
_UNREADABLE = "is not a time. Write it like 2020, 2020Q1, 2020-03, 2020-W05 or 2020-03-31"


def looks_like_time(text: str) -> bool:
    """Tell whether a cell has the shape of a date or a calendar period."""
    return _match(text) is not None


def parse_times(
    texts: list[str], dayfirst: bool | None = None, decimal: str = "."
) -> tuple[pd.Index, dict[int, str]]:
    """Return the times of the readable cells, and what is wrong at each other position.

    The whole column decides what kind of time it holds, and whether days or months come first.
    """
    texts = _respell(texts)
    matches = [None if text.isdecimal() else _match(text) for text in texts]
    numbers = [None if m else to_number(t, decimal) for t, m in zip(texts, matches, strict=True)]
    numbers = [None if n is None or abs(n) >= 2**53 else n for n in numbers]
    if len(numbers) - numbers.count(None) >= len(matches) - matches.count(None):
        values = np.array([number for number in numbers if number is not None])
        return pd.Index(values if (values % 1).any() else values.astype(np.int64)), {
            position: _mismatch("number") if matches[position] else _UNREADABLE
            for position, number in enumerate(numbers)
            if number is None
        }

    either = {i: m[1] for i, m in enumerate(matches) if m and m[0] == "either"}
    doubtful = set()
    if dayfirst is None:
        pairs = {i: (int(parts["day"]), int(parts["month"])) for i, parts in either.items()}
        lead = sum((first > 12) - (second > 12) for first, second in pairs.values())
        dayfirst = lead >= 0
        if lead == 0:
            doubtful = {i for i, (a, b) in pairs.items() if a != b and max(a, b) <= 12}
    # Mar-20 is how spreadsheets show months; Mar-20, Mar-21, Mar-22 may be days with no year.
    short = [m[1]["name"] for m in matches if m and m[0] == "short month"]
    yearless = len(set(short)) < min(len(short) / 2, 4)

    read: dict[int, tuple[str, Any]] = {}
    problems = {}
    for position, match in enumerate(matches):
        if match is None:
            problems[position] = _UNREADABLE
        elif yearless and match[0] == "short month":
            problems[position] = "could be a month or a day. Write the year with four digits"
        elif position in doubtful:
            problems[position] = (
                "is ambiguous: the day or the month could come first. Pass dayfirst=True "
                "(--dayfirst) or dayfirst=False (--monthfirst)"
            )
        else:
            try:
                read[position] = _build(*match, dayfirst)
            except ValueError as error:
                order = f", read {'day' if dayfirst else 'month'} first" * (position in either)
                problems[position] = f"is not in the calendar ({error}{order}). Correct it"
    kind = Counter(kind for kind, _ in read.values()).most_common(1)[0][0] if read else "date"
    problems |= {i: _mismatch(kind) for i, (other, _) in read.items() if other != kind}
    return _to_index(kind, [value for other, value in read.values() if other == kind]), problems


def _mismatch(kind: str) -> str:
    return f"is not a {kind}, as the other times are. Write them all in the same way"


def _respell(texts: list[str]) -> list[str]:
    """Rewrite a column whose meaning no single cell shows: 202003, 2019/20, 2020-53."""
    for pattern, spelling in _COMPACT:
        if all(pattern.fullmatch(text) for text in texts):
            return [pattern.sub(spelling, text) for text in texts]
    if all(re.fullmatch(r"\d{4}[-/–](\d\d){1,2}", text) for text in texts):
        pairs = {(int(text[:4]), int(text[-2:])) for text in texts}
        if len(pairs) > 1 and all((year + 1) % 100 == tail for year, tail in pairs):
            return [text[:4] for text in texts]
        if len({tail for _, tail in pairs if tail > 13}) > 1:
            return [f"{text[:4]}-W{text[5:]}" for text in texts]
    return texts


def _match(text: str) -> tuple[str, dict[str, Any]] | None:
    text = text.lower()
    for kind, pattern in _FORMS:
        if found := pattern.fullmatch(text):
            parts = found.groupdict()
            if "name" not in parts or parts["name"] in MONTHS:
                return kind, parts
    return None


def _build(kind: str, parts: dict[str, Any], dayfirst: bool) -> tuple[str, Any]:
    """Return the kind of time, and a datetime or the ordinal of a period."""
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 50 else 2000
    if kind == "quarter":
        if not 1 <= int(parts["part"]) <= 4:
            raise ValueError("quarter must be in 1..4")
        return kind, (year - 1970) * 4 + int(parts["part"]) - 1
    if kind == "week":
        return kind, _week(datetime.date.fromisocalendar(year, int(parts["part"]), 1))
    month = MONTHS[parts["name"]] if "name" in parts else int(parts["month"])
    day = int(parts.get("day", 1))
    if kind == "either" and not dayfirst:
        day, month = month, day
    date = datetime.datetime(year, month, day)
    if kind.endswith("month"):
        return "month", (year - 1970) * 12 + month - 1
    if kind == "span" and date.weekday() == 0:  # how pandas writes its weeks
        return "week", _week(date)
    if parts.get("hour"):
        hour = int(parts["hour"])
        if parts["half"]:
            hour = hour % 12 + 12 * (parts["half"] == "pm")
        zone = parts["zone"] and (parts["zone"].lstrip("zutcgm") or "Z")
        clock = f"{hour:02}:{parts['minute']}:{parts['second'] or '00'}{zone or ''}"
        date = datetime.datetime.combine(date, datetime.time.fromisoformat(clock))
    return "date with a time zone" if date.tzinfo else "date", date


def _week(monday: datetime.date) -> int:
    # pandas numbers as week 1 the one that holds 1 January 1970.
    return (monday.toordinal() - datetime.date(1969, 12, 29).toordinal()) // 7 + 1


def _to_index(kind: str, values: list[Any]) -> pd.Index:
    if kind in _PERIOD_FREQ:
        return pd.PeriodIndex.from_ordinals(values, freq=_PERIOD_FREQ[kind])
    if len({value.tzinfo for value in values}) > 1:
        # Offsets do not name their zone. Days keep their local dates, and finer times go to UTC.
        if len({value.time() for value in values}) == 1:
            values = [value.replace(tzinfo=None) for value in values]
        else:
            values = [value.astimezone(datetime.UTC) for value in values]
    return pd.DatetimeIndex(values).as_unit("us")
