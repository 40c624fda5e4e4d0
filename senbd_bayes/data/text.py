"""Numbers and times as people write them.

What is wrong with a cell is a *fault*: a `Message` whose problem goes on from words that name the
cell, such as "is not a time." Its remedy has no full stop, so that whoever reports it can add
another way on.
"""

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

from senbd_bayes.errors import Message, Phrase, argument_and_flag, phrase

type Texts = Sequence[str] | pa.Array

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", ".", ".."}

# A number under each decimal mark. Groups of two before the last of three are the Indian style.
_NUMBER_PATTERN = (
    r"[+-]?(?:(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    r"|[1-9]\d{{0,2}}(?:(?:[{thousands} '’]\d{{3}})+{indian})(?:[{decimal}]\d*)?)"
)
_NUMBERS = {
    ".": _NUMBER_PATTERN.format(decimal=".", thousands=",", indian=r"|(?:,\d\d)+,\d{3}"),
    ",": _NUMBER_PATTERN.format(decimal=",", thousands=".", indian=""),
}
_ANY_NUMBER = re.compile("|".join(_NUMBERS.values()))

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
_COMPACT_WEEK = (r"((?:19|20)\d\d)(0[1-9]|[1-4]\d|5[0-3])", r"\1-w\2")
_COMPACT = [
    (r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)", r"\1-\2-\3"),
    (r"((?:1[6-9]|2[01])\d\d)\.?(0[1-9]|1[0-2])", r"\1-\2"),
    (r"(0[1-9]|1[0-2])\.((?:1[6-9]|2[01])\d\d)", r"\2-\1"),
    _COMPACT_WEEK,
]
# The timestamps that Arrow may be able to read; a final Z means UTC.
_ISO_MOMENT = re.compile(r"[1-9][-\d]{9}[T ]\d\d:[\d:.]+Z?")
#: The pandas frequency of each calendar of weeks.
WEEKS = {"iso": "W-SUN", "mmwr": "W-SAT"}
_EPIWEEKS_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
_ZONED = "date with a time zone"

# Faults that need no facts are made once, since a column may have a million of them.
_DASH = Message("dash_for_number", "could mean zero or unknown.", "Write 0 if it is zero")
_NOT_A_NUMBER = Message(
    "cell_not_a_number", "is not a finite number.", "Correct it if it is mistyped"
)
_NOT_A_TIME = Message(
    "cell_not_a_time",
    "is not a time.",
    "Write it like 2020, 2020Q1, 2020-03, 2020-W05 or 2020-03-31",
)
_AMBIGUOUS_DATE = Message(
    "ambiguous_date",
    "is ambiguous: the day or the month could come first.",
    "Pass {dayfirst} or {monthfirst}",
    dayfirst=argument_and_flag("dayfirst", True),
    monthfirst=Phrase("dayfirst=False (--monthfirst)", "--monthfirst"),
)
_MONTH_OR_DAY = Message(
    "month_or_day", "could be a month or a day.", "Write the year with four digits"
)


def is_missing(text: str) -> bool:
    """Tell whether a cell is empty or says that its value is unknown."""
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return _ANY_NUMBER.fullmatch(text) is not None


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
        valid = matches(cells, _NUMBERS[decimal])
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
    lead = matches(cells, _NUMBERS["."]).sum() - matches(cells, _NUMBERS[","]).sum()
    if lead == 0:
        return None
    return "." if lead > 0 else ","


def parse_numbers(texts: Texts, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers, NaN where missing or unreadable, and whether each cell is unreadable.

    With no `decimal` mark either is taken, and a cell that they read differently is unreadable.
    """
    cells = as_texts(texts)
    values = to_numbers(cells, decimal or ".")
    unreadable = np.zeros(len(values), dtype=bool)
    if decimal is None:
        with_commas = to_numbers(cells, ",")
        unreadable = (values < with_commas) | (values > with_commas)
        values = np.where(np.isnan(values), with_commas, values)
    unread = np.flatnonzero(~np.isfinite(values))
    unreadable[unread] = [not is_missing(text) for text in cells.take(unread).to_pylist()]
    values[unreadable] = np.nan
    return values, unreadable


def number_fault(text: str, decimal: str | None) -> Message:
    """Say why `parse_numbers` found a cell unreadable under this decimal mark."""
    if not text.strip("-–—"):
        return _DASH
    cell = as_texts([text])
    readings = {mark: to_numbers(cell, mark)[0] for mark in ".,"}
    if decimal is None:
        if np.isfinite(list(readings.values())).all():
            return Message(
                "ambiguous_number",
                "is ambiguous: it is {point:g} with a decimal point and {comma:g} with a decimal "
                "comma.",
                "Pass {decimal}",
                point=readings["."],
                comma=readings[","],
                decimal=Phrase('decimal="." or decimal="," (--decimal)', "--decimal"),
            )
    elif is_number(text) and np.isnan(readings[decimal]):
        other = "," if decimal == "." else "."
        return Message(
            "other_decimal_mark",
            'is not a number when the decimal mark is "{mark}".',
            "Correct it, or pass {other}",
            mark=decimal,
            other=Phrase(f'decimal="{other}" (--decimal)', "--decimal"),
        )
    return _NOT_A_NUMBER


def is_about_decimal_mark(fault: Message) -> bool:
    """Tell whether the right `decimal` argument would make a cell readable."""
    return fault.code in ("ambiguous_number", "other_decimal_mark")


def is_ambiguous_date(fault: Message) -> bool:
    """Tell whether the right `dayfirst` argument would make a cell readable."""
    return fault.code == _AMBIGUOUS_DATE.code


def looks_like_time(text: str) -> bool:
    """Tell whether a cell has the shape of a date or a calendar period."""
    text = text.lower()
    if ":" in text:
        text = re.sub(_CLOCK, "", text)
    found = (shape.fullmatch(text) for shape in _SHAPES)
    return any(match and match.groupdict().get("name", "jan") in MONTHS for match in found)


def parse_times(
    texts: Texts,
    dayfirst: bool | None = None,
    decimal: str = ".",
    weeks: str | None = None,
    weekly: bool = False,
) -> tuple[pd.Index, dict[int, Message]]:
    """Return the times of the readable cells, and the fault at each other position.

    The whole column decides what kind of time it holds, whether days or months come first, and,
    unless `weeks` does, the calendar of its weeks. `weekly` says that 202003 is a week.
    """
    cells = as_texts(texts)
    moments = _read_iso_moments(cells)
    if moments is not None:
        return moments, {}
    cells = _respell(pc.utf8_lower(cells), weekly)
    numbers = to_numbers(cells, decimal)
    numeric = np.abs(numbers) < 2**53
    if numeric.all():
        return _number_index(numbers), {}
    # However many moments a column holds, they fall on few days.
    dates, clocks = _split_clocks(cells)
    distinct = dates.dictionary_encode()
    parts = _find_parts(distinct.dictionary)
    codes = np.asarray(distinct.indices)
    shaped = (parts["kind"] != "").to_numpy()[codes]
    if numeric.sum() >= shaped.sum():
        not_a_number = _other_kind("number")
        return _number_index(numbers[numeric]), {
            position: not_a_number if shaped[position] else _NOT_A_TIME
            for position in np.flatnonzero(~numeric).tolist()
        }
    weeks = weeks or _calendar_of(parts[parts["kind"] == "week"])
    days = _read_days(parts, dayfirst, weeks)
    return _as_one_kind(_Days(*(values[codes] for values in days)), clocks, weeks)


def weeks_in(year: int, weeks: str) -> int:
    """Return the number of weeks that a year has in the calendar ``"iso"`` or ``"mmwr"``."""
    return _year_of_weeks(year, weeks).totalweeks()


def _year_of_weeks(year: int, weeks: str) -> epiweeks.Year:
    return epiweeks.Year(min(max(int(year), 2), 9998), _EPIWEEKS_SYSTEMS[weeks])


def _number_index(values: np.ndarray) -> pd.Index:
    return pd.Index(values if (values % 1).any() else values.astype(np.int64))


def _other_kind(kind: str) -> Message:
    return Message(
        "time_of_other_kind",
        "is not a {kind}, as the other times are.",
        "Write them all in the same way",
        kind=kind,
    )


def _not_in_calendar(calendar: str = "", other_way: str = "") -> Message:
    return Message(
        "not_in_calendar",
        "is not in the calendar{calendar}.",
        "Correct it{other_way}",
        calendar=calendar,
        other_way=other_way,
    )


def _read_iso_moments(cells: pa.Array) -> pd.DatetimeIndex | None:
    """Read a column that is all in ISO's spelling, as Arrow does much quicker; else return None."""
    if not len(cells) or not _ISO_MOMENT.fullmatch(cells[0].as_py()):
        return None
    in_utc = cells[0].as_py().endswith("Z")
    try:
        moments = cells.cast(pa.timestamp("us", "UTC" if in_utc else None))
        index = pd.DatetimeIndex(moments.to_pandas())
    except pa.ArrowInvalid:
        return None
    if not index.min().year > 0:
        return None
    if not in_utc:
        return index
    return index.tz_convert(datetime.UTC) if pc.all(pc.ends_with(cells, "Z")).as_py() else None


def _respell(cells: pa.Array, weekly: bool) -> pa.Array:
    """Rewrite a column whose meaning no single cell shows: 202003, 2019/20, 2020-53."""
    digits = cells.filter(pc.ascii_is_decimal(pc.utf8_slice_codeunits(cells, 0, 1)))

    def all_are(pattern: str) -> bool:
        # Cells such as "unknown" have no say. Most columns fail on their first cell.
        return len(digits) > 0 and all(
            matches(part, pattern).all() for part in (digits[:1], digits)
        )

    for pattern, spelling in [_COMPACT_WEEK, *_COMPACT] if weekly else _COMPACT:
        if all_are(pattern):
            return pc.replace_substring_regex(cells, f"^{pattern}$", spelling)
    pair = r"(\d{4})[-/–]((?:\d\d){1,2})"
    if all_are(pair):
        pairs = {(int(text[:4]), int(text[-2:])) for text in digits.to_pylist()}
        if len(pairs) > 1 and all((year + 1) % 100 == tail for year, tail in pairs):
            return pc.replace_substring_regex(cells, f"^{pair}$", r"\1")
        if weekly or len({tail for _, tail in pairs if tail > 13}) > 1:
            return pc.replace_substring_regex(cells, f"^{pair}$", r"\1-w\2")
    return cells


def _group_numbers(cells: pa.Array) -> np.ndarray:
    """Return the numbers in a regular expression's group, 0 where it is empty."""
    cells = pc.replace_substring(pc.utf8_lpad(cells, 1, "0"), ",", ".")
    return np.array(cells.cast(pa.float64()))


def _split_clocks(cells: pa.Array) -> tuple[pa.Array, pd.DataFrame]:
    """Return the cells without their times of day, and those times by the cell's position.

    Their ``time`` is in microseconds, NaN if impossible; their ``offset`` from UTC is in minutes.
    """
    timed = np.array(pc.match_substring(cells, ":"))
    found = pc.extract_regex(cells.filter(timed), f"^(?P<date>[^:]*?){_CLOCK}")
    timed[timed] = np.asarray(found.is_valid())
    date, *clock, half, zone = found.drop_null().flatten()
    hour, minute, second = map(_group_numbers, clock)
    hour = np.where(pc.equal(half, ""), hour, hour % 12 + 12 * np.asarray(pc.equal(half, "pm")))
    zone = zone.dictionary_encode()
    offsets = np.array([_offset(text) for text in zone.dictionary.to_pylist()])[zone.indices]
    valid = (hour < 24) & (minute < 60) & (second < 60) & ~(np.abs(offsets) >= 24 * 60)
    time = np.where(valid, np.floor((hour * 3600 + minute * 60 + second) * 1e6 + 1e-4), np.nan)
    clocks = pd.DataFrame({"time": time, "offset": offsets}, index=np.flatnonzero(timed))
    return pc.replace_with_mask(cells, pa.array(timed), date), clocks


def _offset(zone: str) -> float:
    """Return the minutes by which a zone is ahead of UTC, or NaN if none is given."""
    if not zone:
        return np.nan
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    minutes = int(digits[:2]) * 60 + int(digits[2:])
    return -minutes if "-" in zone else minutes


def _localise(local: pd.DatetimeIndex, offsets: pd.Series) -> pd.DatetimeIndex:
    """Combine local times with their offsets from UTC, in minutes."""
    if offsets.nunique() == 1:
        return local.tz_localize(
            datetime.timezone(datetime.timedelta(minutes=int(offsets.iloc[0])))
        )
    # Offsets do not name their zone. Days keep their local dates, and finer times go to UTC.
    if (local - local.normalize()).nunique() == 1:
        return local
    return (local - offsets.to_numpy(np.int64).astype("m8[m]")).tz_localize(datetime.UTC)


def _find_parts(cells: pa.Array) -> pd.DataFrame:
    """Return each cell's ``kind``, empty if it has no known form, and the numbers in it.

    Those are ``year``, ``month``, ``day`` and ``part``, a quarter or a week; 1 where it has none.
    """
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
                parts[name][at] = _group_numbers(group)
        short = at[np.asarray(pc.utf8_length(found.field("year"))) == 2]
        parts["year"][short] += np.where(parts["year"][short] >= 50, 1900, 2000)
    return pd.DataFrame({"kind": pd.Series(kinds, dtype=object), **parts})


def _calendar_of(weeks: pd.DataFrame) -> str:
    """Return the calendar that the weeks 53 point to, and ISO's if none does."""
    years = set(weeks["year"][weeks["part"] == 53])
    leads = {weeks_in(year, "mmwr") - weeks_in(year, "iso") for year in years}
    return "mmwr" if leads - {0} == {1} else "iso"


class _Days(NamedTuple):
    """Each time's kind, such as "month", its first day, and its fault or else an empty string."""

    kinds: np.ndarray
    starts: np.ndarray
    faults: np.ndarray


def _read_days(parts: pd.DataFrame, dayfirst: bool | None, weeks: str) -> _Days:
    """Look up in the calendar the numbers that `_find_parts` found."""
    kind, year, month, day, part = (
        parts[name].to_numpy(copy=True) for name in ("kind", "year", "month", "day", "part")
    )
    either, short, quarter, week = (kind == k for k in ("either", "short month", "quarter", "week"))
    faults = np.full(len(kind), "", dtype=object)
    faults[kind == ""] = _NOT_A_TIME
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
    faults[wrong] = _not_in_calendar()
    faults[wrong & either] = _not_in_calendar(f", read {'day' if dayfirst else 'month'} first")
    faults[doubtful] = _AMBIGUOUS_DATE
    # Mar-20 is how spreadsheets show months; Mar-20, Mar-21, Mar-22 may be days with no year.
    if len(set(month[short])) < min(short.sum() / 2, 4):
        faults[short] = _MONTH_OR_DAY
    for number in set(year[week]):
        at, calendar = week & (year == number), _year_of_weeks(number, weeks)
        starts[at] = np.datetime64(calendar.startdate()) + (7 * (part[at] - 1)).astype("m8[D]")
        outside = (part < 1) | (part > calendar.totalweeks()) | (calendar.year != number)
        faults[at & outside] = _no_such_week(number, weeks)
    # This is how pandas writes its weeks.
    kind[(kind == "span") & np.is_busday(starts, "Mon" if weeks == "iso" else "Sun")] = "week"
    kind[either | (kind == "span")] = "date"
    kind[short] = "month"
    return _Days(kind, starts, faults)


def _no_such_week(year: int, weeks: str) -> Message:
    """Return the fault of a week that a year lacks, naming the other calendar if that has 53."""
    other = "iso" if weeks == "mmwr" else "mmwr"
    other_way = ""
    if weeks_in(year, other) == 53:
        other_way = phrase(", or pass {weeks}", weeks=argument_and_flag("weeks", other))
    return _not_in_calendar(f" of {weeks.upper()} weeks", other_way)


def _as_one_kind(
    days: _Days, clocks: pd.DataFrame, weeks: str
) -> tuple[pd.Index, dict[int, Message]]:
    """Return the times of the commonest kind, with any times of day, and the others' faults."""
    kinds, starts, faults = days
    faults[clocks.index[kinds[clocks.index] != "date"]] = _NOT_A_TIME
    faults[clocks.index[clocks["time"].isna()]] = _not_in_calendar()
    kinds[clocks.index[clocks["offset"].notna()]] = _ZONED
    read = faults == ""
    kind = pd.Series(kinds[read], dtype=object).value_counts().idxmax() if read.any() else "date"
    faults[read & (kinds != kind)] = _other_kind(kind)
    read &= kinds == kind
    unread = dict(zip(np.flatnonzero(~read).tolist(), faults[~read], strict=True))
    index = pd.DatetimeIndex(starts[read].astype("M8[us]"))
    frequencies = {"month": "M", "quarter": "Q", "week": WEEKS[weeks]}
    if kind in frequencies:
        return index.to_period(frequencies[kind]), unread
    clocks = clocks.reindex(np.flatnonzero(read))
    index = index + clocks["time"].fillna(0).to_numpy(np.int64).astype("m8[us]")
    if kind == _ZONED:
        index = _localise(index, clocks["offset"])
    return index, unread


class DateCode(NamedTuple):
    """A way to write a date as a number: the year, then `digits` more.

    `read` takes the year and those digits, and returns the first day of their period.
    """

    digits: int
    read: Callable[[int, int], datetime.date]
    write: Callable[[datetime.date], int]


class CodedDates(NamedTuple):
    """The dates that numbers spell in a `code`, once they are multiplied by `scale`."""

    dates: pd.DatetimeIndex
    code: DateCode
    scale: int

    def numbers(self, dates: pd.Index) -> pd.Index:
        """Write other dates as numbers, in the same way."""
        written = pd.Index([self.code.write(date) for date in dates.date], dtype="int64")
        return written if self.scale == 1 else written / self.scale


def read_coded_dates(index: pd.Index) -> CodedDates | None:
    """Read numbers as quarters (20194), months (201912, 2019.12), weeks (201952) or days.

    All of them must fit one of these, in the years 1600 to 2199. If they do not, return None.
    """
    if index.dtype.kind not in "iuf" or index.empty or index.min() < 1600:
        return None
    values = index.to_numpy(dtype=float)
    scale = 100 if values.max() < 2200 else 1
    whole = np.round(values * scale)
    if whole.max() >= 2200e4 or np.abs(whole - values * scale).max() > 1e-6:
        return None
    return _decode_dates(tuple(whole.astype(int).tolist()), scale)


@lru_cache(maxsize=8)
def _decode_dates(numbers: tuple[int, ...], scale: int) -> CodedDates | None:
    quarters = DateCode(
        digits=1,
        read=lambda year, quarter: datetime.date(year, 3 * quarter - 2, 1),
        write=lambda date: 10 * date.year + date.month // 3 + 1,
    )
    months = DateCode(
        digits=2,
        read=lambda year, month: datetime.date(year, month, 1),
        write=lambda date: 100 * date.year + date.month,
    )
    days = DateCode(
        digits=4,
        read=lambda year, month_and_day: datetime.date(year, *divmod(month_and_day, 100)),
        write=lambda date: int(f"{date:%Y%m%d}"),
    )
    codes = [quarters, months, _week_code("iso"), _week_code("cdc"), days]
    readings = []
    for code in codes if scale == 1 else [months]:
        unit = 10**code.digits
        if min(numbers) >= 1600 * unit and max(numbers) < 2200 * unit:
            with suppress(ValueError):
                dates = [code.read(*divmod(number, unit)) for number in numbers]
                readings.append(CodedDates(pd.DatetimeIndex(dates), code, scale))
                if code is months:  # They would pass for weeks too.
                    break
    # The two calendars of weeks differ in which years have a week 53.
    return min(readings, key=lambda reading: np.ptp(reading.dates.asi8), default=None)


def _week_code(system: str) -> DateCode:
    return DateCode(
        digits=2,
        read=lambda year, week: epiweeks.Week(year, week, system).startdate(),
        write=lambda date: int(epiweeks.Week.fromdate(date, system).cdcformat()),
    )
