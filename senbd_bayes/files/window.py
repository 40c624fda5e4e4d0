"""The periods from `start` to `end`, both included."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.edges import named_period
from senbd_bayes.data.limits import check_length
from senbd_bayes.data.spacing import find_grid
from senbd_bayes.data.time_index import format_period
from senbd_bayes.data.time_text import WEEKS, parse_times
from senbd_bayes.errors import DataError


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
