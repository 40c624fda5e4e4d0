"""The time of each row: choosing its columns, reading them, and placing rows among periods."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data.binning import named_period
from senbd_bayes.data.limits import check_length
from senbd_bayes.data.text import (
    AMBIGUOUS,
    MONTHS,
    WEEKS,
    is_missing,
    looks_like_time,
    matches,
    parse_numbers,
    parse_times,
    weeks_in,
)
from senbd_bayes.data.time_index import SpacingError, complete_index, find_grid, format_period
from senbd_bayes.errors import DataError, argument_and_flag, notify
from senbd_bayes.readers.cells import SAMPLE_COLUMNS, calendar_named, is_value, name_key
from senbd_bayes.readers.table import Column, Table

type Time = str | Sequence[str] | Literal[False] | None

_PARTS = {"week": 53, "month": 12, "quarter": 4, "period": 366}
_UNIT_IN_NAME = re.compile(r"(.*?)(year|quarter|month|week|day)(.*)")


class Times(NamedTuple):
    """The times that occur, each row's position in them or -1, and why a row has none."""

    index: pd.Index
    codes: np.ndarray
    problem: Callable[[int], str]


def named_time(table: Table, time: Time) -> list[int]:
    """Return the columns that `time` names; a year alone brings the columns that divide it."""
    if isinstance(time, str) and "," in time and name_key(time) not in map(name_key, table.names):
        time = [name.strip() for name in time.split(",")]
    if isinstance(time, list | tuple):
        return [table.find(name, "time= (--time)") for name in time]
    column = table.find(time, "time= (--time)")
    parts = year_and_parts(table, [column, *table.columns])
    return parts if column in parts else [column]


def find_time(table: Table, time: Time, taken: Sequence[int] = ()) -> list[int]:
    """Return the time column of a table of counts, or a year column and its parts, or none."""
    if time is False:
        return []
    free = [column for column in table.columns if column not in taken]
    if table.across:
        whole = table.unit(table.across[0]) == "time"
        return [table.across[0]] if whole else year_and_parts(table, [table.across[0], *free])
    if time is not None:
        found = named_time(table, time)
        years = isinstance(time, str) and "," not in time and _is_unique(table, found[0])
        return [table.find(time, "time= (--time)")] if years else found

    # In a very wide table the time is at one end, or is named.
    free = sorted({*free[:SAMPLE_COLUMNS], *free[-1:], *filter(table.unit, free)})
    found = [column for column in free if is_calendar(table, column)]
    if not any(variety(table, c) > 1 for c in found):  # such as the date of the export
        if (parts := year_and_parts(table, free)) and not _is_unique(table, parts[0]):
            return parts
        named = [column for column in free if table.unit(column) and table.sample(column)]
        found += named or [c for c in free[:1] if len(table.columns) > 1 and runs_on(table, c)]
        found += [c for c in free[1:] if not named and runs_on(table, c, years=True)]
    most = max((variety(table, column) for column in found), default=0)
    found = [column for column in found if variety(table, column) == most]
    if len(found) > 1:
        found = [column for column in found if column not in table.unnamed] or found
    if len(found) > 1:
        raise DataError(
            f"Several columns could be the time: {table.describe(found)}. Choose one, as in "
            f"{argument_and_flag('time', table.names[found[0]])}."
        )
    return found


def is_calendar(table: Table, column: int) -> bool:
    """Tell whether a column mostly holds dates or calendar periods."""
    cells = table.sample(column)
    return 2 * sum(not c.isdecimal() and looks_like_time(c) for c in cells) > len(cells)


def variety(table: Table, column: int) -> int:
    """Return the number of distinct cells in a column."""
    return len(table.column(column).texts)


def runs_on(table: Table, column: int, years: bool = False) -> bool:
    """Tell whether a column of unknown name goes up or down by one a row, as counts do not."""
    values = parse_numbers(table.sample(column), ".")[0]
    steps = np.diff(values)
    if len(steps) < 2 or (years and not ((values > 1500) & (values < 2200)).all()):
        return False
    return max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.75


def year_and_parts(table: Table, columns: Sequence[int]) -> list[int]:
    """Return a year column and those that divide it, preferring the earlier of `columns`."""
    families: dict[tuple[str, str], dict[str, int]] = {("", ""): {}}
    for column in columns:
        if unit := table.unit(column):
            families["", ""].setdefault(unit, column)
        elif found := _UNIT_IN_NAME.fullmatch(name_key(table.names[column])):
            families.setdefault((found[1], found[3]), {}).setdefault(found[2], column)
    for units in (units for units in families.values() if "year" in units):
        if not all(re.match(r"\d{4}", cell) for cell in table.sample(units["year"])[-1:]):
            continue
        if "month" in units and "day" in units and _fits(table, units["day"], 31):
            return [units["year"], units["month"], units["day"]]
        for unit, most in _PARTS.items():
            if unit in units and _fits(table, units[unit], most):
                return [units["year"], units[unit]]
    return []


def read_times(table: Table, columns: list[int], labels: bool = False) -> Times:
    """Read the time of every row; `labels` allows a column of text that holds no times at all."""
    column, title = columns[-1], table.names[columns[-1]]
    codes, texts, stored = table.column(column) if len(columns) == 1 else _join(table, columns)
    decimal = (len(columns) == 1 and not stored.any() and table.decimal(column)) or "."
    weeks = table.weeks or calendar_named(" ".join(table.names[c] for c in columns))
    weekly = table.unit(column) == "week" or calendar_named(title) is not None
    times, problems = parse_times(texts, table.dayfirst, decimal, weeks, weekly)
    if labels and not len(times) and all(map(_is_label, texts.to_pylist())):
        notify(
            f"Column {title!r} does not read as times, so its rows are taken in the file's order "
            "and cannot be checked for gaps."
        )
        times, problems = pd.Index(texts.to_pylist()), {}
    if table.unit(column) == "date" and _are_serials(times):
        times = pd.to_datetime(times, unit="D", origin="1899-12-30").round("s").as_unit("us")
        notify(
            f"Column {title!r} was read as spreadsheet day numbers, with {texts[0]} as "
            f"{times[0].date()}. Rename the column if they are plain numbers."
        )
    if weeks is None and getattr(times, "freqstr", None) == "W-SUN":
        _doubt_iso(times)
    lookup = np.full(len(texts), -1)
    lookup[np.delete(np.arange(len(texts)), list(problems))] = np.arange(len(times))

    def problem(row: int) -> str:
        found = problems[codes[row]]
        if len(columns) > 1 and found != AMBIGUOUS:
            return f"with the {table.names[columns[0]]} {table.cell(row, columns[0])!r} {found}"
        return found

    name = title if len(columns) == 1 and column not in table.unnamed else "time"
    return Times(times.rename(name), lookup[codes], problem)


def _doubt_iso(weeks: pd.PeriodIndex) -> None:
    """Warn if the weeks pass the end of a year that has 53 only under ISO, without a week 53."""
    known = set(weeks.start_time.isocalendar()[["year", "week"]].itertuples(index=False, name=None))
    for year in sorted(year for year, week in known if week == 52 and (year + 1, 1) in known):
        if (year, 53) not in known and weeks_in(year, "iso") > weeks_in(year, "mmwr"):
            notify(
                f"The weeks were read as ISO weeks, but {year} lacks its week 53. If they are US "
                f"epidemiological weeks, pass {argument_and_flag('weeks', 'mmwr')}; if not, "
                f"{argument_and_flag('weeks', 'iso')}."
            )
            return


def _is_label(text: str) -> bool:
    return bool(text) and (not is_value(text) or text.lower() in MONTHS)


def _is_unique(table: Table, column: int) -> bool:
    return variety(table, column) == len(table)


def _are_serials(times: pd.Index) -> bool:
    numeric = len(times) > 0 and times.dtype.kind in "if"
    return numeric and times.min() > 10_000 and times.max() < 80_000  # 1927 to 2119


def _part(cell: str) -> str:
    """Return the number in 3, 3.0, Mar, Q3 or W03; other text as it is."""
    if cell.lower().rstrip(".") in MONTHS:
        return str(MONTHS[cell.lower().rstrip(".")])
    found = re.fullmatch(r"(?:[qmpw]|kw|wk ?|week ?)?(\d{1,4})(?:[.,]0+)?", cell.lower())
    if not found and re.fullmatch(r"\d(\.\d+)?[eE]\+?0*\d", cell):
        return f"{float(cell):g}"
    return found[1] if found else cell


def _fits(table: Table, column: int, most: int) -> bool:
    """Tell whether a column counts within the year, rather than on from the first row."""
    cells = table.column(column).texts[:1000].to_pylist()
    parts = [_part(cell) for cell in cells if not is_missing(cell)]
    within = sum(len(part) < 5 and part.isdecimal() and int(part) <= most for part in parts)
    counts_on = _is_unique(table, column) and within < len(parts) and runs_on(table, column)
    return 2 * within > len(parts) and not counts_on


def _join(table: Table, columns: list[int]) -> Column:
    """Spell as one time a year and its parts, or a date, and then perhaps a time of day."""

    def part(column: int, width: int = 1) -> pa.Array:
        codes, texts, _ = table.column(column)
        cells = [text and _part(text).zfill(width) for text in texts.to_pylist()]
        return pa.array(cells, pa.string()).take(codes)

    def join(*pieces: pa.Array | str) -> pa.Array:
        return pc.binary_join_element_wise(*pieces, "")

    if is_calendar(table, columns[0]):
        date, clock = part(columns[0]), columns[1:]
    elif len(columns) > 2:
        date = join(part(columns[0]), "-", part(columns[1]), "-", part(columns[2]))
        clock = columns[3:]
    else:
        name = name_key(table.names[columns[1]])
        unit = table.unit(columns[1]) or next((unit for unit in _PARTS if unit in name), "month")
        if unit == "period":
            return _decimal_years(part(columns[0]), part(columns[1]))
        letter = {"week": "-W", "quarter": "Q"}.get(unit, "M")
        date, clock = join(part(columns[0]), letter, part(columns[1])), []
    for column, mark in zip(clock, " ::", strict=False):
        date = join(date, mark, part(column, 2))
    return Column.of(pc.replace_substring_regex(date, r"( \d\d)$", r"\1:00") if clock else date)


def _decimal_years(years: pa.Array, periods: pa.Array) -> Column:
    """Spell periods that the calendar has no name for, such as 13 a year."""
    valid = matches(years, r"\d{1,4}") & matches(periods, r"\d{1,4}")
    year, period = (
        np.asarray(pc.if_else(valid, x, "1").cast(pa.int64())) for x in (years, periods)
    )
    first = min(1, period.min())
    times = pa.array(year + (period - first) / (period.max() - first + 1), mask=~valid)
    return Column.of(times.cast(pa.string()).fill_null(""))


class Window:
    """The ends as given, read as whatever kind of time they are held against."""

    def __init__(self, start: Any, end: Any, dayfirst: bool | None) -> None:
        self.start, self.end = (None if e is None else format_period(e) for e in (start, end))
        self._dayfirst = dayfirst
        # The text of a period does not show its calendar, such as that of a fiscal year.
        given = {"start": start, "end": end}
        self._periods = {k: named_period(e) for k, e in given.items() if not isinstance(e, str)}

    def __bool__(self) -> bool:
        return self.start is not None or self.end is not None

    def holds(self, index: pd.Index) -> np.ndarray:
        """Return whether each period is within the window."""
        keep = np.ones(len(index), dtype=bool)
        for name, text in ("start", self.start), ("end", self.end):
            if text is not None and len(index):
                keep &= self._reaches(name, text, index)
        return keep

    def widen(self, periods: pd.Index, most: int | None = None) -> pd.Index:
        """Continue evenly spaced periods out to the window's ends, by `most` steps if given."""
        dated = isinstance(periods, pd.DatetimeIndex)
        if periods.inferred_type == "string" or (dated and len(periods) < 2):
            return periods
        grid = find_grid(periods)

        def beyond(name: str, text: str | None, edge: int, sign: int) -> pd.Index:
            steps = 0
            while text is not None and steps != most:
                steps = 2 * steps or 1
                if not self._reaches(name, text, grid.times_at(np.array([edge + sign * steps])))[0]:
                    break
                check_length(steps, f"Check {name}= (--{name}).")
            return grid.times_at(np.sort(edge + sign * np.arange(1, steps + 1)))

        before = beyond("start", self.start, 0, -1)
        after = beyond("end", self.end, len(periods) - 1, 1)
        wide = before.append([periods, after]).rename(periods.name)
        return wide[self.holds(wide)]

    def for_events(self, times: pd.Index, width: float | None, weeks: str | None) -> dict[str, Any]:
        """Return the `start` and `end` of `bin_events`."""
        ends: dict[str, Any] = {}
        dated = isinstance(times, pd.DatetimeIndex)

        def date(name: str, text: str) -> pd.Period | str:
            time = self._date(name, text, weeks)
            # As text, a moment at midnight is not taken for its whole day.
            return time if isinstance(time, pd.Period) else time.isoformat()

        if (text := self.start) is not None:
            ends["start"] = date("start", text) if dated else _number("start", text)
        if (text := self.end) is not None:
            ends["end"] = date("end", text) if dated else _number("end", text)
            if not dated and width and 0 < width < math.inf:
                # A numeric end is excluded there, so go on to the end of a period that it names.
                origin = ends.get("start", 0)
                periods = (ends["end"] - origin) / width
                if ends["end"] % 1 == 0 or abs(periods - np.round(periods)) < 1e-9:
                    ends["end"] = origin + (np.floor(periods + 1e-9) + 1) * width
        return ends

    def _date(self, name: str, text: str, weeks: str | None) -> pd.Period | pd.Timestamp:
        return self._periods.get(name) or _read_date(name, text, self._dayfirst, weeks)

    def _reaches(self, name: str, text: str, index: pd.Index) -> np.ndarray:
        """Return whether each period is on the kept side of one end."""
        if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
            weeks = "mmwr" if index.freqstr == WEEKS["mmwr"][0] else None
            low = high = self._date(name, text, weeks)
            if isinstance(low, pd.Period):
                low, high = low.start_time, low.end_time
            first, last = _extent(index, low, high)
        elif index.dtype.kind in "iuf":
            low = high = _number(name, text)
            first = last = index
        elif text in index:
            low = high = index.get_loc(text)
            first = last = np.arange(len(index))
        else:
            raise DataError(
                f"{name} (--{name}) {text} is not a period of the data. Give one as it is written."
            )
        return last >= low if name == "start" else first <= high


@lru_cache(maxsize=8)
def _read_date(
    name: str, text: str, dayfirst: bool | None, weeks: str | None
) -> pd.Period | pd.Timestamp:
    """Read a year, a period, a day or a moment."""
    times, problems = parse_times([text.strip()], dayfirst, weeks=weeks)
    time = None if problems else times[0]
    if len(text) == 4 and text.isdecimal():
        time = pd.Period(year=int(text), freq="Y")
    elif isinstance(time, pd.Timestamp) and ":" not in text:
        time = time.to_period("D")
    if isinstance(time, pd.Period | pd.Timestamp):
        return time
    raise DataError(
        f"{name} (--{name}) {text} does not read as one date. Write it as 2020, 2020Q1, "
        "2020-03, 2020-W05 or 2020-03-31."
    )


def _extent(index: pd.Index, low: pd.Timestamp, high: pd.Timestamp) -> tuple[pd.Index, pd.Index]:
    """Return the first and last instants of each period, in a form that compares with an end."""
    if isinstance(index, pd.DatetimeIndex):
        both_zoned = index.tz is not None and low.tz is not None
        times = index if both_zoned else index.tz_localize(None).tz_localize(low.tz)
        return times, times
    first, last = index.start_time.tz_localize(low.tz), index.end_time.tz_localize(low.tz)
    if index.freqstr.startswith("W-") and high - low > pd.Timedelta(weeks=1):
        # A week belongs to the year, or month, that holds its fourth day.
        first = last = first + pd.Timedelta(days=3)
    return first, last


def _number(name: str, text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise DataError(
        f"The data's times are numbers, so {name} (--{name}) must be one too, not {text!r}."
    )


class Placed(NamedTuple):
    """Complete periods, the rows within the window, and the position of each in the periods.

    `before` are the rows of the period just before the window, and `short` says that the window
    reaches beyond the periods. `uneven` is why they could not be completed, if so: repeated or
    misordered rows explain that better, so it is left to the caller to raise.
    """

    periods: pd.Index
    rows: np.ndarray
    positions: np.ndarray
    before: np.ndarray
    short: bool
    uneven: DataError | None


class Timeline:
    """The times of a table's rows. Without a time column, each series' rows count from 0."""

    def __init__(
        self, table: Table, columns: list[int], labels: bool, window: Window, absent: str
    ) -> None:
        self._table, self._columns, self._window, self._absent = table, columns, window, absent
        if columns:
            times, codes, problem = read_times(table, columns, labels)
            ranks, index = times.factorize(sort=times.inferred_type != "string")
            self._times = Times(index.rename(times.name), np.append(ranks, -1)[codes], problem)
        else:
            if not table.keys and not table.picked:
                table.keep_empty_rows()
            nth = pd.Series(groups := table.groups(table.keys)[0]).groupby(groups).cumcount()
            self._times = Times(pd.RangeIndex(nth.max() + 1), nth.to_numpy(), str)
        self._inside = window.holds(self._times.index)
        if len(self._inside) and not self._inside.any():
            raise self._outside(self._times.index)
        self._skipped = self._find_skipped()
        self._shared = None
        if absent != "error":
            with suppress(DataError):
                self._shared = complete_index(self._times.index, "missing")[0]

    def place(self, rows: np.ndarray) -> Placed:
        """Place some of the rows, or all."""
        index, codes, _ = self._times
        rows = rows[~self._skipped[rows]]
        if (unread := rows[codes[rows] < 0]).size:
            way_on = len(self._columns) > 1 or not len(index)
            problem = self._times.problem(unread[0])
            problem += ", or pass time=False to number the rows" * (way_on and problem != AMBIGUOUS)
            raise self._table.error(unread[0], self._columns[-1], problem)
        inside = self._inside[codes[rows]]
        if not inside.any():
            raise self._outside(index[np.unique(codes[rows])] if len(rows) else index)
        outside, rows = rows[~inside], rows[inside]
        at, used = pd.factorize(codes[rows], sort=True)
        times = index[used]
        if not self._columns:
            times = pd.RangeIndex(used[0], used[-1] + 1)
        elif times.inferred_type == "string":  # each series has its labels in its own order
            at, used = pd.factorize(codes[rows])
            times = index[used]
        try:
            periods = self._complete(times)
        except SpacingError as error:
            place = self._table.place(rows[np.argmax(at == error.position)], self._columns[-1])
            return Placed(
                times, rows, at, rows[:0], False, DataError(f"{error} See the time {place}.")
            )
        short = bool(self._window) and len(self._window.widen(periods, most=1)) > len(periods)
        earlier = outside[codes[outside] < used[0]]
        before = earlier[codes[earlier] == codes[earlier].max(initial=0)]
        if len(before) and not self._adjoins(index[codes[before[:1]]], periods):
            before = before[:0]
        return Placed(periods, rows, periods.get_indexer(times)[at], before, short, None)

    def _outside(self, times: pd.Index) -> DataError:
        return DataError(
            "No period lies between start (--start) and end (--end). The data runs from "
            f"{format_period(times[0])} to {format_period(times[-1])}."
        )

    def _complete(self, times: pd.Index) -> pd.Index:
        if self._absent == "error" or times.inferred_type == "string":
            return complete_index(times)[0]
        # A few rows cannot show their own step, but the table as a whole does.
        whole = self._shared is not None and len(self._shared) == len(self._times.index)
        if self._shared is not None and (whole or not self._table.keys or self._is_all(times)):
            first, last = self._shared.get_indexer(times[[0, -1]])
            first = first if self._window.start is None else None
            periods = self._shared[first : last + 1 if self._window.end is None else None]
        else:
            periods = complete_index(times, self._absent)[0]
        if self._window and self._absent == "zero" and periods.dtype.kind == "i":
            periods = self._through_the_ends(periods)
        return self._window.widen(periods) if self._window else periods

    def _is_all(self, times: pd.Index) -> bool:
        return len(times) == self._inside.sum()

    def _through_the_ends(self, periods: pd.Index) -> pd.Index:
        """Refine a whole step to meet the window's ends, as when all rows are 4 years apart."""
        ends = [float(end) for end in (self._window.start, self._window.end) if end is not None]
        marks = [int(end) for end in ends if end % 1 == 0 and not periods[0] <= end <= periods[-1]]
        step = int(
            np.gcd.reduce([*np.diff(periods[:2]), *(mark - periods[0] for mark in marks), 0])
        )
        check_length(
            (periods[-1] - periods[0]) / (step or 1), "Check start= (--start) and end= (--end)."
        )
        return pd.Index(np.arange(periods[0], periods[-1] + 1, step or 1), name=periods.name)

    def _adjoins(self, time: pd.Index, periods: pd.Index) -> bool:
        """Tell whether no unknown count lies between an earlier time and the periods."""
        with suppress(DataError):
            complete_index(time.append(periods), "zero" if self._absent == "zero" else "error")
            return True
        return False

    def _find_skipped(self) -> np.ndarray:
        """Return which rows have no readable time, and need none."""
        table, codes = self._table, self._times.codes
        unread = codes < 0
        skipped = np.zeros(len(codes), dtype=bool)
        if not unread.any() or unread.all():
            return skipped
        if table.across and len(self._columns) > 1:  # such as the cell of 30 February
            cells, texts, _ = table.column(table.across[1])
            blank = np.array([is_missing(t) or not t.strip("-–—") for t in texts.to_pylist()])
            skipped = unread & blank[cells]
        if self._window:
            # Only its neighbours tell where such a row lies. If one of them is within the window
            # and the row is too, the gap that it leaves is refused.
            outside = pd.Series(np.where(unread, np.nan, ~self._inside[codes]))
            above = outside.ffill().fillna(float(self._window.start is not None)).to_numpy(bool)
            below = outside.bfill().fillna(float(self._window.end is not None)).to_numpy(bool)
            beyond = (
                (above | below if self._absent == "error" else above & below) & unread & ~skipped
            )
            rows = [
                row
                for row in np.flatnonzero(beyond).tolist()
                if self._times.problem(row) != AMBIGUOUS
            ]
            if rows:
                notify(
                    f"Left out {len(rows):,} of the rows, whose times are unreadable and seem to "
                    "be outside the window, the first "
                    f"{table.place(rows[0], self._columns[-1])}."
                )
            skipped[rows] = True
        return skipped
