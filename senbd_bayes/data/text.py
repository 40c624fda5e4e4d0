"""Numbers and times as people write them."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import epiweeks
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from epiweeks import Week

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
    "N": r"(?P<name>[a-zà-ÿ]{3,10})\.?",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "K": r"(?P<part>\d\d?)",
    "_": r"[-/., ]{0,2}",
    "~": r"[-/., ] ?",
    "A": r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?",
}
# Capitals, _ and ~ stand for the parts above; cells are matched in lower case.
_FORMS = [
    (kind, "".join(_PARTS.get(letter, letter) for letter in form))
    for kind, forms in [
        ("date", ["AY~M~D", "AD_N_U", "AN_D~U", "Y~N~D", "Y年M月D日"]),
        ("either", [r"A(?P<day>\d\d?)~M~U"]),
        ("month", ["Y(?:[-/ ]|_m)M", "M[-/ ]Y", "N_Y", "Y_N", "Y年M月"]),
        ("short month", [r"N_'?(?P<year>\d\d)"]),
        ("quarter", ["Y_qK", "qK_Y", "qK~U", "Kq_U"]),
        ("week", ["Y_(?:[ek]?w|wk|week) ?K", "(?:[ek]?w|wk|week) ?K~Y"]),
        ("span", [r"Y-M-D/\d{4}-\d\d-\d\d"]),
    ]
    for form in forms
]
_SHAPES = [re.compile(pattern) for _, pattern in _FORMS]
_CLOCK = (
    r"(?:t|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?$"
)
# Spellings that only a whole column gives away, since one such cell is also a number.
_WEEK = r"((?:19|20)\d\d)(0[1-9]|[1-4]\d|5[0-3])", r"\1-w\2"
_COMPACT = [
    (r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)", r"\1-\2-\3"),
    (r"((?:1[6-9]|2[01])\d\d)\.?(0[1-9]|1[0-2])", r"\1-\2"),
    (r"(0[1-9]|1[0-2])\.((?:1[6-9]|2[01])\d\d)", r"\2-\1"),
    _WEEK,
]
#: The frequency of each calendar of weeks, and its name in `epiweeks`.
WEEKS = {"iso": ("W-SUN", "iso"), "mmwr": ("W-SAT", "cdc")}
AMBIGUOUS = (
    "is ambiguous: the day or the month could come first. Pass dayfirst=True (--dayfirst) or "
    "dayfirst=False (--monthfirst)"
)
_UNREADABLE = "is not a time. Write it like 2020, 2020Q1, 2020-03, 2020-W05 or 2020-03-31"
_NO_SUCH = "is not in the calendar{}. Correct it"
_ZONED = "date with a time zone"


def looks_like_time(text: str) -> bool:
    """Tell whether a cell has the shape of a date or a calendar period."""
    text = re.sub(_CLOCK, "", text.lower()) if ":" in text else text.lower()
    found = (shape.fullmatch(text) for shape in _SHAPES)
    return any(match and match.groupdict().get("name", "jan") in MONTHS for match in found)


def parse_times(
    texts: Texts,
    dayfirst: bool | None = None,
    decimal: str = ".",
    weeks: str | None = None,
    weekly: bool = False,
) -> tuple[pd.Index, dict[int, str]]:
    """Return the times of the readable cells, and what is wrong at each other position.

    The whole column decides what kind of time it holds, whether days or months come first, and,
    unless `weeks` does, the calendar of its weeks. `weekly` says that 202003 is a week.
    """
    cells = as_texts(texts)
    if len(cells) and (
        first := re.fullmatch(r"[1-9][-\d]{9}[T ]\d\d:[\d:.]+(Z?)", cells[0].as_py())
    ):
        with suppress(pa.ArrowInvalid):  # Arrow is much quicker, but reads only ISO's spelling
            index = pd.DatetimeIndex(
                cells.cast(pa.timestamp("us", "UTC" if first[1] else None)).to_pandas()
            )
            if index.min().year > 0 and (not first[1] or pc.all(pc.ends_with(cells, "Z")).as_py()):
                return index.tz_convert(datetime.UTC) if first[1] else index, {}
    cells = _respell(pc.utf8_lower(cells), weekly)
    numbers = to_numbers(cells, decimal)
    numeric = np.abs(numbers) < 2**53
    if numeric.all():
        return _number_index(numbers), {}
    # However many moments a column holds, they fall on few days.
    dates, clocks = _split_clocks(cells)
    days = dates.dictionary_encode()
    parts = _find_parts(days.dictionary)
    codes = np.asarray(days.indices)
    shaped = (parts["kind"] != "").to_numpy()[codes]
    if numeric.sum() >= shaped.sum():
        return _number_index(numbers[numeric]), {
            position: _mismatch("number") if shaped[position] else _UNREADABLE
            for position in np.flatnonzero(~numeric).tolist()
        }

    weeks = weeks or _calendar_of(parts[parts["kind"] == "week"])
    kinds, starts, why = (values[codes] for values in _read_days(parts, dayfirst, weeks))
    why[clocks.index[kinds[clocks.index] != "date"]] = _UNREADABLE
    why[clocks.index[clocks["time"].isna()]] = _NO_SUCH.format("")
    kinds[clocks.index[clocks["offset"].notna()]] = _ZONED
    read = why == ""
    kind = pd.Series(kinds[read], dtype=object).value_counts().idxmax() if read.any() else "date"
    why[read & (kinds != kind)] = _mismatch(kind)
    read &= kinds == kind
    problems = dict(zip(np.flatnonzero(~read).tolist(), why[~read], strict=True))
    index = pd.DatetimeIndex(starts[read].astype("M8[us]"))
    if freq := {"month": "M", "quarter": "Q", "week": WEEKS[weeks][0]}.get(kind):
        return index.to_period(freq), problems
    clocks = clocks.reindex(np.flatnonzero(read))
    time = clocks["time"].fillna(0).to_numpy(np.int64).astype("m8[us]")
    return _localise(index + time, clocks["offset"]) if kind == _ZONED else index + time, problems


def weeks_in(year: int, weeks: str) -> int:
    """Return the number of weeks that a year has in the calendar ``"iso"`` or ``"mmwr"``."""
    return _year(year, weeks).totalweeks()


def _year(year: int, weeks: str) -> epiweeks.Year:
    return epiweeks.Year(min(max(int(year), 2), 9998), WEEKS[weeks][1])


def _number_index(values: np.ndarray) -> pd.Index:
    return pd.Index(values if (values % 1).any() else values.astype(np.int64))


def _mismatch(kind: str) -> str:
    return f"is not a {kind}, as the other times are. Write them all in the same way"


def _respell(cells: pa.Array, weekly: bool) -> pa.Array:
    """Rewrite a column whose meaning no single cell shows: 202003, 2019/20, 2020-53."""
    digits = cells.filter(pc.ascii_is_decimal(pc.utf8_slice_codeunits(cells, 0, 1)))

    def all_are(pattern: str) -> bool:
        # Cells such as "unknown" have no say. Most columns fail on their first cell.
        return len(digits) > 0 and all(
            matches(part, pattern).all() for part in (digits[:1], digits)
        )

    for pattern, spelling in [_WEEK] * weekly + _COMPACT:
        if all_are(pattern):
            return pc.replace_substring_regex(cells, f"^{pattern}$", spelling)
    if all_are(pair := r"(\d{4})[-/–]((?:\d\d){1,2})"):
        pairs = {(int(text[:4]), int(text[-2:])) for text in digits.to_pylist()}
        if len(pairs) > 1 and all((year + 1) % 100 == tail for year, tail in pairs):
            return pc.replace_substring_regex(cells, f"^{pair}$", r"\1")
        if weekly or len({tail for _, tail in pairs if tail > 13}) > 1:
            return pc.replace_substring_regex(cells, f"^{pair}$", r"\1-w\2")
    return cells


def _numbers(cells: pa.Array) -> np.ndarray:
    """Return the numbers in a regular expression's group, 0 where it is empty."""
    cells = pc.replace_substring(pc.utf8_lpad(cells, 1, "0"), ",", ".")
    return np.array(cells.cast(pa.float64()))


def _split_clocks(cells: pa.Array) -> tuple[pa.Array, pd.DataFrame]:
    """Return the cells without their times of day, and those as microseconds and UTC offsets."""
    timed = np.array(pc.match_substring(cells, ":"))
    found = pc.extract_regex(cells.filter(timed), f"^(?P<date>[^:]*?){_CLOCK}")
    timed[timed] = np.asarray(found.is_valid())
    date, *clock, half, zone = found.drop_null().flatten()
    hour, minute, second = map(_numbers, clock)
    hour = np.where(pc.equal(half, ""), hour, hour % 12 + 12 * np.asarray(pc.equal(half, "pm")))
    zone = zone.dictionary_encode()
    offsets = np.array([_offset(text) for text in zone.dictionary.to_pylist()])[zone.indices]
    valid = (hour < 24) & (minute < 60) & (second < 60) & ~(np.abs(offsets) >= 24 * 60)
    time = np.where(valid, np.floor((hour * 3600 + minute * 60 + second) * 1e6 + 1e-4), np.nan)
    clocks = pd.DataFrame({"time": time, "offset": offsets}, index=np.flatnonzero(timed))
    return pc.replace_with_mask(cells, pa.array(timed), date), clocks


def _offset(zone: str) -> float:
    """Return the minutes by which a zone is ahead of UTC, or NaN if none is given."""
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (-1 if "-" in zone else 1) * (int(digits[:2]) * 60 + int(digits[2:])) if zone else np.nan


def _localise(local: pd.DatetimeIndex, offsets: pd.Series) -> pd.DatetimeIndex:
    if offsets.nunique() == 1:
        return local.tz_localize(
            datetime.timezone(datetime.timedelta(minutes=int(offsets.iloc[0])))
        )
    # Offsets do not name their zone. Days keep their local dates, and finer times go to UTC.
    if (local - local.normalize()).nunique() == 1:
        return local
    return (local - offsets.to_numpy(np.int64).astype("m8[m]")).tz_localize(datetime.UTC)


def _find_parts(cells: pa.Array) -> pd.DataFrame:
    """Return the kind of each cell, empty if it has no known form, and its numbers."""
    kinds = np.full(len(cells), "", dtype=object)
    parts = {name: np.ones(len(cells), np.int64) for name in ("year", "month", "day", "part")}
    left = np.arange(len(cells))
    for kind, pattern in _FORMS:
        if not len(left):
            break
        found = pc.extract_regex(cells.take(left), f"^{pattern}$")
        valid = np.array(found.is_valid())
        if "<name>" in pattern:
            valid &= np.asarray(pc.is_in(found.field("name"), pa.array(MONTHS)))
        at, left, found = left[valid], left[~valid], found.filter(valid)
        kinds[at] = kind
        for name, group in zip((field.name for field in found.type), found.flatten(), strict=True):
            if name == "name":
                parts["month"][at] = [MONTHS[text] for text in group.to_pylist()]
            else:
                parts[name][at] = _numbers(group)
        short = at[np.asarray(pc.utf8_length(found.field("year"))) == 2]
        parts["year"][short] += np.where(parts["year"][short] >= 50, 1900, 2000)
    return pd.DataFrame({"kind": pd.Series(kinds, dtype=object), **parts})


def _calendar_of(weeks: pd.DataFrame) -> str:
    """Return the calendar that the weeks 53 point to, and ISO's if none does."""
    years = set(weeks["year"][weeks["part"] == 53])
    leads = {weeks_in(year, "mmwr") - weeks_in(year, "iso") for year in years}
    return "mmwr" if leads - {0} == {1} else "iso"


def _read_days(
    parts: pd.DataFrame, dayfirst: bool | None, weeks: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each time's kind and first day, and what is wrong with it, if anything."""
    kind, year, month, day, part = (parts[name].to_numpy(copy=True) for name in parts)
    either, short, quarter, week = (kind == k for k in ("either", "short month", "quarter", "week"))
    why = np.array(["", _UNREADABLE], dtype=object)[(kind == "").astype(int)]
    doubtful = np.zeros(len(kind), dtype=bool)
    if dayfirst is None:
        lead = np.sum(day[either] > 12) - np.sum(month[either] > 12)
        dayfirst = bool(lead >= 0)
        doubtful = either & (lead == 0) & (day != month) & (np.maximum(day, month) <= 12)
    if not dayfirst:
        day[either], month[either] = month[either], day[either]
    month[quarter] = 3 * part[quarter] - 2
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    starts = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    wrong = (year < 1) | (month < 1) | (month > 12) | (starts.astype("M8[M]") != months)
    why[wrong] = _NO_SUCH.format("")
    why[wrong & either] = _NO_SUCH.format(f", read {'day' if dayfirst else 'month'} first")
    why[doubtful] = AMBIGUOUS
    # Mar-20 is how spreadsheets show months; Mar-20, Mar-21, Mar-22 may be days with no year.
    if len(set(month[short])) < min(short.sum() / 2, 4):
        why[short] = "could be a month or a day. Write the year with four digits"
    other = "iso" if weeks == "mmwr" else "mmwr"
    for number in set(year[week]):
        at, calendar = week & (year == number), _year(number, weeks)
        starts[at] = np.datetime64(calendar.startdate()) + (7 * (part[at] - 1)).astype("m8[D]")
        advice = f', or pass weeks="{other}" (--weeks {other})' * (weeks_in(number, other) == 53)
        outside = (part < 1) | (part > calendar.totalweeks()) | (calendar.year != number)
        why[at & outside] = _NO_SUCH.format(f" of {weeks.upper()} weeks") + advice
    # This is how pandas writes its weeks.
    kind[(kind == "span") & np.is_busday(starts, "Mon" if weeks == "iso" else "Sun")] = "week"
    kind[either | (kind == "span")], kind[short] = "date", "month"
    return kind, starts, why


class Code(NamedTuple):
    """A way to write a date as a number: the year, then `digits` more."""

    digits: int
    read: Callable[[int, int], datetime.date]
    write: Callable[[datetime.date], int]


def _weeks(system: str) -> Code:
    return Code(
        2,
        lambda year, week: Week(year, week, system).startdate(),
        lambda date: int(Week.fromdate(date, system).cdcformat()),
    )


_MONTHS = Code(2, lambda y, m: datetime.date(y, m, 1), lambda d: 100 * d.year + d.month)
_CODES = (
    Code(1, lambda y, q: datetime.date(y, 3 * q - 2, 1), lambda d: 10 * d.year + d.month // 3 + 1),
    _MONTHS,
    _weeks("iso"),
    _weeks("cdc"),
    Code(4, lambda y, md: datetime.date(y, *divmod(md, 100)), lambda d: int(f"{d:%Y%m%d}")),
)


class Reading(NamedTuple):
    """The first day of each period, and the code, after multiplying the numbers by `scale`."""

    dates: pd.DatetimeIndex
    code: Code
    scale: int

    def numbers(self, dates: pd.Index) -> pd.Index:
        """Write other dates in the same way."""
        written = pd.Index([self.code.write(date) for date in dates.date], dtype="int64")
        return written if self.scale == 1 else written / self.scale


def read_codes(index: pd.Index) -> Reading | None:
    """Read numbers as quarters (20194), months (201912, 2019.12), weeks (201952) or days.

    All of them must fit one of these, in the years 1600 to 2199.
    """
    if index.dtype.kind not in "iuf" or index.empty or index.min() < 1600:
        return None
    values = index.to_numpy(dtype=float)
    scale = 100 if values.max() < 2200 else 1
    whole = np.round(values * scale)
    if whole.max() >= 2200e4 or np.abs(whole - values * scale).max() > 1e-6:
        return None
    return _read(tuple(whole.astype(int).tolist()), scale)


@lru_cache(maxsize=8)
def _read(numbers: tuple[int, ...], scale: int) -> Reading | None:
    readings = []
    for code in _CODES if scale == 1 else [_MONTHS]:
        unit = 10**code.digits
        if min(numbers) >= 1600 * unit and max(numbers) < 2200 * unit:
            with suppress(ValueError):
                dates = [code.read(*divmod(number, unit)) for number in numbers]
                readings.append(Reading(pd.DatetimeIndex(dates), code, scale))
                if code is _MONTHS:
                    break
    # The two calendars of weeks differ in which years have a week 53.
    return min(readings, key=lambda reading: np.ptp(reading.dates.asi8), default=None)
