"""The time of each row: reading it, holding it to a start and an end, and finding its period."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from senbd_bayes.data.binning import named_period
from senbd_bayes.data.limits import check_length
from senbd_bayes.data.text import (
    MONTHS,
    WEEKS,
    is_ambiguous_date,
    is_missing,
    matches,
    parse_times,
    weeks_in,
)
from senbd_bayes.data.time_index import SpacingError, complete_index, find_grid, format_period
from senbd_bayes.errors import (
    DataError,
    Message,
    argument,
    argument_and_flag,
    name_and_flag,
    notify,
    phrase,
)
from senbd_bayes.readers.cells import calendar_named, is_value, name_key
from senbd_bayes.readers.columns import YEAR_PARTS, is_calendar, part_number
from senbd_bayes.readers.table import Column, Table


class Times(NamedTuple):
    """The times of a table's rows.

    Attributes
    ----------
    index : pandas.Index
        The times that occur.
    codes : numpy.ndarray
        Each row's position among them, or -1 if its time is unreadable.
    faults : numpy.ndarray
        For each row of that kind, a `Message` that says why.
    """

    index: pd.Index
    codes: np.ndarray
    faults: np.ndarray


def read_times(table: Table, columns: list[int], labels: bool = False) -> Times:
    """Read the time of every row; `labels` allows a column of text that holds no times at all."""
    column, alone = columns[-1], len(columns) == 1
    title = table.names[column]
    codes, texts, stored = table.column(column) if alone else _join(table, columns)
    decimal = table.decimal(column) if alone and not stored.any() else None
    weeks = table.weeks or calendar_named(" ".join(table.names[c] for c in columns))
    weekly = table.unit(column) == "week" or calendar_named(title) is not None
    times, faults = parse_times(texts, table.dayfirst, decimal or ".", weeks, weekly)
    if labels and not len(times) and all(map(_is_label, texts.to_pylist())):
        notify(
            Message(
                "times_are_labels",
                "Column {column!r} does not read as times, so its rows are taken in the file's "
                "order and cannot be checked for gaps.",
                column=title,
            )
        )
        times, faults = pd.Index(texts.to_pylist()), {}
    if table.unit(column) == "date" and _are_serials(times):
        times = pd.to_datetime(times, unit="D", origin="1899-12-30").round("s").as_unit("us")
        notify(
            Message(
                "spreadsheet_day_numbers",
                "Column {column!r} was read as spreadsheet day numbers, with {number} as {date}.",
                "Rename the column if they are plain numbers.",
                column=title,
                number=texts[0],
                date=times[0].date(),
            )
        )
    if weeks is None and getattr(times, "freqstr", None) == WEEKS["iso"]:
        _doubt_iso(times)
    position_of_text = np.full(len(texts), -1)
    position_of_text[np.delete(np.arange(len(texts)), list(faults))] = np.arange(len(times))
    fault_of_text = np.empty(len(texts), dtype=object)
    fault_of_text[list(faults)] = list(faults.values())
    name = title if alone and column not in table.unnamed else "time"
    return Times(times.rename(name), position_of_text[codes], fault_of_text[codes])


def time_error(
    table: Table, columns: Sequence[int], row: int, fault: Message, remedy: str | None = None
) -> DataError:
    """Return the error for a row's unreadable time; a `remedy` takes the place of the fault's."""
    if len(columns) > 1 and not is_ambiguous_date(fault):
        fault = Message(
            "bad_time_in_parts",
            "with the {column} {cell!r} {problem}",
            "{remedy}",
            column=table.names[columns[0]],
            cell=table.cell(row, columns[0]),
            problem=fault.problem,
            remedy=fault.remedy,
        )
    return table.error(row, columns[-1], fault, remedy)


def _doubt_iso(weeks: pd.PeriodIndex) -> None:
    """Warn if the weeks pass the end of a year that has 53 only under ISO, without a week 53."""
    known = set(weeks.start_time.isocalendar()[["year", "week"]].itertuples(index=False, name=None))
    for year in sorted(year for year, week in known if week == 52 and (year + 1, 1) in known):
        if (year, 53) not in known and weeks_in(year, "iso") > weeks_in(year, "mmwr"):
            notify(
                Message(
                    "weeks_may_be_mmwr",
                    "The weeks were read as ISO weeks, but {year} lacks its week 53.",
                    "If they are US epidemiological weeks, pass {mmwr}; if not, {iso}.",
                    year=year,
                    mmwr=argument_and_flag("weeks", "mmwr"),
                    iso=argument_and_flag("weeks", "iso"),
                )
            )
            return


def _is_label(text: str) -> bool:
    return bool(text) and (not is_value(text) or text.lower() in MONTHS)


def _are_serials(times: pd.Index) -> bool:
    """Tell whether numbers could be days since 1899, as spreadsheets store dates."""
    numeric = len(times) > 0 and times.dtype.kind in "if"
    return numeric and times.min() > 10_000 and times.max() < 80_000  # 1927 to 2119


def _join(table: Table, columns: list[int]) -> Column:
    """Spell as one time a year and its parts, or a date, and then perhaps a time of day."""

    def part(column: int, width: int = 1) -> pa.Array:
        codes, texts, _ = table.column(column)
        cells = [part_number(text).zfill(width) if text else "" for text in texts.to_pylist()]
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
        unit_in_name = next((unit for unit in YEAR_PARTS if unit in name), "month")
        unit = table.unit(columns[1]) or unit_in_name
        if unit == "period":
            return _decimal_years(part(columns[0]), part(columns[1]))
        letter = {"week": "-W", "quarter": "Q"}.get(unit, "M")
        date, clock = join(part(columns[0]), letter, part(columns[1])), []
    for column, mark in zip(clock, " ::", strict=False):
        date = join(date, mark, part(column, 2))
    if clock:  # An hour alone needs its minutes.
        date = pc.replace_substring_regex(date, r"( \d\d)$", r"\1:00")
    return Column.of(date)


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
    """The arguments `start` and `end`, both included; false if neither is given.

    They are kept as text, and read as whatever kind of time they are held against.
    """

    def __init__(self, start: object, end: object, dayfirst: bool | None) -> None:
        self.start = None if start is None else format_period(start)
        self.end = None if end is None else format_period(end)
        self._dayfirst = dayfirst
        # The text of a period does not show its calendar, such as that of a fiscal year.
        self._periods = {
            name: named_period(edge)
            for name, edge in (("start", start), ("end", end))
            if not isinstance(edge, str)
        }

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
            """Return the times past the position `edge`, in steps that double until too many."""
            steps = 0
            while text is not None and steps != most:
                steps = 2 * steps or 1
                farthest = grid.times_at(np.array([edge + sign * steps]))
                if not self._reaches(name, text, farthest)[0]:
                    break
                check_length(steps, phrase("Check {edge}.", edge=name_and_flag(f"{name}=")))
            return grid.times_at(np.sort(edge + sign * np.arange(1, steps + 1)))

        before = beyond("start", self.start, 0, -1)
        after = beyond("end", self.end, len(periods) - 1, 1)
        wide = before.append([periods, after]).rename(periods.name)
        return wide[self.holds(wide)]

    def for_events(self, times: pd.Index, width: float | None, weeks: str | None) -> dict[str, Any]:
        """Return the ends that were given, as arguments of `bin_events` or a model of events."""
        given = {"start": self.start, "end": self.end}
        texts = {name: text for name, text in given.items() if text is not None}
        if isinstance(times, pd.DatetimeIndex):
            dates = {name: self._date(name, text, weeks) for name, text in texts.items()}
            # As text, a moment at midnight is not taken for its whole day.
            return {
                name: date if isinstance(date, pd.Period) else date.isoformat()
                for name, date in dates.items()
            }
        ends = {name: _read_number(name, text) for name, text in texts.items()}
        if "end" in ends and width and 0 < width < math.inf:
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
            weeks = "mmwr" if index.freqstr == WEEKS["mmwr"] else None
            low = high = self._date(name, text, weeks)
            if isinstance(low, pd.Period):
                low, high = low.start_time, low.end_time
            first, last = _extent(index, low, high)
        elif index.dtype.kind in "iuf":
            low = high = _read_number(name, text)
            first = last = index
        elif text in index:
            low = high = index.get_loc(text)
            first = last = np.arange(len(index))
        else:
            raise DataError(
                Message(
                    "edge_not_a_label",
                    "{name} {text} is not a period of the data.",
                    "Give one as it is written.",
                    name=name_and_flag(name),
                    text=text,
                )
            )
        return last >= low if name == "start" else first <= high


@lru_cache(maxsize=8)
def _read_date(
    name: str, text: str, dayfirst: bool | None, weeks: str | None
) -> pd.Period | pd.Timestamp:
    """Read a year, a period, a day or a moment."""
    times, faults = parse_times([text.strip()], dayfirst, weeks=weeks)
    time = None if faults else times[0]
    if len(text) == 4 and text.isdecimal():
        time = pd.Period(year=int(text), freq="Y")
    elif isinstance(time, pd.Timestamp) and ":" not in text:
        time = time.to_period("D")
    if isinstance(time, pd.Period | pd.Timestamp):
        return time
    raise DataError(
        Message(
            "edge_not_one_date",
            "{name} {text} does not read as one date.",
            "Write it as 2020, 2020Q1, 2020-03, 2020-W05 or 2020-03-31.",
            name=name_and_flag(name),
            text=text,
        )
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


def _read_number(name: str, text: str) -> float:
    with suppress(ValueError):
        number = float(text)
        if math.isfinite(number):
            return number
    raise DataError(
        Message(
            "edge_not_numeric_like_times",
            "The data's times are numbers, so {name} must be one too, not {text!r}.",
            name=name_and_flag(name),
            text=text,
        )
    )


class Placed(NamedTuple):
    """Rows of a table, placed among consecutive periods.

    Attributes
    ----------
    periods : pandas.Index
        The periods, with no gaps.
    rows, positions : numpy.ndarray
        The rows within the window, and the position of each among the periods.
    before : numpy.ndarray
        The rows of the period just before the window.
    short : bool
        Whether the window reaches beyond the periods.
    uneven : DataError or None
        Why the periods could not be completed, if so. Repeated or misordered rows explain that
        better, so it is left to the caller to raise.
    """

    periods: pd.Index
    rows: np.ndarray
    positions: np.ndarray
    before: np.ndarray
    short: bool
    uneven: DataError | None


class Timeline:
    """The times of a table's rows, in order, against which rows are placed among periods.

    The time is in `columns`; with none, each series' rows count from 0. `labels` allows text that
    holds no times, and `absent` says whether a period with no row is an error.
    """

    def __init__(
        self, table: Table, columns: list[int], labels: bool, window: Window, absent: str
    ) -> None:
        self._table = table
        self._columns = columns
        self._window = window
        self._absent = absent
        self._times = _in_order(read_times(table, columns, labels)) if columns else _numbered(table)
        self._inside = window.holds(self._times.index)
        if len(self._inside) and not self._inside.any():
            raise _outside_window(self._times.index)
        self._skipped = self._find_skipped()
        self._shared = None  # the periods of the whole table, with its gaps filled
        if absent != "error":
            with suppress(DataError):
                self._shared, _ = complete_index(self._times.index, "missing")

    def place(self, rows: np.ndarray) -> Placed:
        """Place some of the rows, such as those of one series, among their periods."""
        index, codes, _ = self._times
        rows = rows[~self._skipped[rows]]
        unread = rows[codes[rows] < 0]
        if unread.size:
            raise self._unreadable(unread[0])
        inside = self._inside[codes[rows]]
        if not inside.any():
            raise _outside_window(index[np.unique(codes[rows])] if len(rows) else index)
        outside, rows = rows[~inside], rows[inside]
        # With labels for times, each series has them in its own order.
        at, used = pd.factorize(codes[rows], sort=index.inferred_type != "string")
        times = index[used] if self._columns else pd.RangeIndex(used[0], used[-1] + 1)
        try:
            periods = self._complete(times)
        except SpacingError as error:
            uneven = self._uneven(error, rows[np.argmax(at == error.position)])
            return Placed(times, rows, at, before=rows[:0], short=False, uneven=uneven)
        short = bool(self._window) and len(self._window.widen(periods, most=1)) > len(periods)
        earlier = outside[codes[outside] < used[0]]
        before = earlier[codes[earlier] == codes[earlier].max(initial=0)]
        if len(before) and not self._adjoins(index[codes[before[:1]]], periods):
            before = before[:0]
        return Placed(periods, rows, periods.get_indexer(times)[at], before, short, uneven=None)

    def _unreadable(self, row: int) -> DataError:
        fault = self._times.faults[row]
        remedy = fault.remedy
        may_be_no_time = len(self._columns) > 1 or not len(self._times.index)
        if may_be_no_time and not is_ambiguous_date(fault):
            remedy = phrase(
                "{remedy}, or pass {no_time} to number the rows",
                remedy=remedy,
                no_time=argument("time", False),
            )
        return time_error(self._table, self._columns, row, fault, remedy)

    def _uneven(self, error: SpacingError, row: int) -> DataError:
        """Add to the error of a gap or an uneven step the row at which it shows."""
        return DataError(
            Message(
                "bad_spacing_in_file",
                "{problem}",
                "{remedy} See the time {place}.",
                problem=error.message.problem,
                remedy=error.message.remedy,
                place=self._table.place(row, self._columns[-1]),
                cause=error.message,
            )
        )

    def _complete(self, times: pd.Index) -> pd.Index:
        """Return the periods that hold these times; absent ones reach to the window's ends."""
        if self._absent == "error" or times.inferred_type == "string":
            return complete_index(times)[0]
        # A few rows cannot show their own step, but the table as a whole does.
        if self._shared is not None and (
            len(self._shared) == len(self._times.index)
            or not self._table.keys
            or len(times) == self._inside.sum()
        ):
            first, last = self._shared.get_indexer(times[[0, -1]])
            start = first if self._window.start is None else None
            stop = last + 1 if self._window.end is None else None
            periods = self._shared[start:stop]
        else:
            periods, _ = complete_index(times, self._absent)
        if self._window and self._absent == "zero" and periods.dtype.kind == "i":
            periods = self._through_the_ends(periods)
        return self._window.widen(periods) if self._window else periods

    def _through_the_ends(self, periods: pd.Index) -> pd.Index:
        """Refine a whole step to meet the window's ends, as when all rows are 4 years apart."""
        ends = [float(end) for end in (self._window.start, self._window.end) if end is not None]
        marks = [int(end) for end in ends if end % 1 == 0 and not periods[0] <= end <= periods[-1]]
        distances = [*np.diff(periods[:2]), *(mark - periods[0] for mark in marks)]
        step = math.gcd(*distances) or 1
        remedy = phrase(
            "Check {start} and {end}.", start=name_and_flag("start="), end=name_and_flag("end=")
        )
        check_length((periods[-1] - periods[0]) / step, remedy)
        return pd.Index(np.arange(periods[0], periods[-1] + 1, step), name=periods.name)

    def _adjoins(self, time: pd.Index, periods: pd.Index) -> bool:
        """Tell whether no unknown count lies between an earlier time and the periods."""
        with suppress(DataError):
            complete_index(time.append(periods), "zero" if self._absent == "zero" else "error")
            return True
        return False

    def _find_skipped(self) -> np.ndarray:
        """Return which rows have no readable time, and need none."""
        table, unread = self._table, self._times.codes < 0
        skipped = np.zeros(len(unread), dtype=bool)
        if not unread.any() or unread.all():
            return skipped
        if table.across and len(self._columns) > 1:  # such as the cell of 30 February
            codes, texts, _ = table.column(table.across.values)
            blank = np.array([is_missing(t) or not t.strip("-–—") for t in texts.to_pylist()])
            skipped = unread & blank[codes]
        if not self._window:
            return skipped
        beyond = np.flatnonzero(self._seem_outside(unread) & ~skipped).tolist()
        rows = [row for row in beyond if not is_ambiguous_date(self._times.faults[row])]
        if rows:
            notify(
                Message(
                    "unreadable_times_outside",
                    "Left out {rows:,} of the rows, whose times are unreadable and seem to be "
                    "outside the window, the first {place}.",
                    rows=len(rows),
                    place=table.place(rows[0], self._columns[-1]),
                )
            )
        skipped[rows] = True
        return skipped

    def _seem_outside(self, unread: np.ndarray) -> np.ndarray:
        """Return which rows of unreadable time lie outside the window, by their neighbours."""
        outside = pd.Series(np.where(unread, np.nan, ~self._inside[self._times.codes]))
        above = outside.ffill().fillna(float(self._window.start is not None)).to_numpy(bool)
        below = outside.bfill().fillna(float(self._window.end is not None)).to_numpy(bool)
        # One neighbour is enough if gaps are refused, since a row within the window leaves one.
        return unread & (above | below if self._absent == "error" else above & below)


def _in_order(times: Times) -> Times:
    """Merge equal times and sort them; labels keep the file's order."""
    ranks, index = times.index.factorize(sort=times.index.inferred_type != "string")
    codes = np.append(ranks, -1)[times.codes]  # so -1 stays -1
    return Times(index.rename(times.index.name), codes, times.faults)


def _numbered(table: Table) -> Times:
    """Number the rows of each series from 0, for a table with no time column."""
    if not table.keys and not table.picked:
        table.keep_empty_rows()
    groups, _ = table.groups(table.keys)
    numbers = pd.Series(groups).groupby(groups).cumcount().to_numpy()
    return Times(pd.RangeIndex(numbers.max() + 1), numbers, np.empty(len(numbers), dtype=object))


def _outside_window(times: pd.Index) -> DataError:
    return DataError(
        Message(
            "no_period_in_window",
            "No period lies between {start} and {end}.",
            "The data runs from {first} to {last}.",
            start=name_and_flag("start"),
            end=name_and_flag("end"),
            first=format_period(times[0]),
            last=format_period(times[-1]),
        )
    )
