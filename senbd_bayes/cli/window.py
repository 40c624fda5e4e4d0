"""The periods from --start to --end, both included."""

import math
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.time_index import format_period
from senbd_bayes.data.time_text import parse_times
from senbd_bayes.errors import DataError


class Window:
    """The ends as typed, read as whatever kind of time they are held against."""

    def __init__(self, start: str | None, end: str | None, dayfirst: bool | None) -> None:
        self._start, self._end, self._dayfirst = start, end, dayfirst

    def cut[T: (pd.Series, pd.DataFrame)](self, counts: T) -> T:
        """Return the rows within the window."""
        index, keep = counts.index, np.ones(len(counts), dtype=bool)
        if self._start is not None:
            keep &= self._reaches("--start", self._start, index)
        if self._end is not None:
            keep &= self._reaches("--end", self._end, index)
        if not keep.any():
            raise DataError(
                f"No period lies between --start and --end. The data runs from "
                f"{format_period(index[0])} to {format_period(index[-1])}."
            )
        rows = np.flatnonzero(keep)
        return counts.iloc[rows[0] : rows[-1] + 1]

    def for_events(self, times: pd.Index, width: float | None) -> dict[str, Any]:
        """Return the `start` and `end` of `bin_events`."""
        ends: dict[str, Any] = {}
        dated = isinstance(times, pd.DatetimeIndex)
        if (text := self._start) is not None:
            ends["start"] = self._span("--start", text)[0] if dated else _number("--start", text)
        if (text := self._end) is not None:
            ends["end"] = (
                self._span("--end", text)[1].floor("us") if dated else _number("--end", text)
            )
            if not dated and width and 0 < width < math.inf:
                # A numeric end is excluded there, so go on to the end of the period that holds it.
                origin = ends.get("start", 0)
                whole = np.floor((ends["end"] - origin) / width + 1e-9) + 1
                ends["end"] = origin + whole * width
        return ends

    def _reaches(self, flag: str, text: str, index: pd.Index) -> np.ndarray:
        """Return whether each period is on the kept side of one end."""
        if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
            low, high = self._span(flag, text)
            first, last = _extent(index, low, high)
        elif index.dtype.kind in "iuf":
            low = high = _number(flag, text)
            first = last = index
        elif text in index:
            low = high = index.get_loc(text)
            first = last = np.arange(len(index))
        else:
            raise DataError(
                f"{flag} {text} is not a period of the data. Give one as it is written."
            )
        return last >= low if flag == "--start" else first <= high

    def _span(self, flag: str, text: str) -> tuple[pd.Timestamp, pd.Timestamp]:
        """Return the first and last instants of a year, a period, a day or a moment."""
        times, problems = parse_times([text.strip()], self._dayfirst)
        time = None if problems else times[0]
        if len(text) == 4 and text.isdecimal():
            time = pd.Period(year=int(text), freq="Y")
        elif isinstance(time, pd.Timestamp) and ":" not in text:
            time = time.to_period("D")
        if isinstance(time, pd.Period):
            return time.start_time, time.end_time
        if isinstance(time, pd.Timestamp):
            return time, time
        raise DataError(
            f"{flag} {text} does not read as one date. Write it as 2020, 2020Q1, 2020-03, "
            "2020-W05 or 2020-03-31."
        )


def _extent(index: pd.Index, low: pd.Timestamp, high: pd.Timestamp) -> tuple[pd.Index, pd.Index]:
    """Return the first and last instants of each period, in a form that compares with an end."""
    if isinstance(index, pd.DatetimeIndex):
        both_zoned = index.tz is not None and low.tz is not None
        times = index if both_zoned else index.tz_localize(None).tz_localize(low.tz)
        return times, times
    first, last = index.start_time.tz_localize(low.tz), index.end_time.tz_localize(low.tz)
    if index.freqstr == "W-SUN" and high - low > pd.Timedelta(weeks=1):
        # An ISO week belongs to the year, or month, that holds its Thursday.
        first = last = first + pd.Timedelta(days=3)
    return first, last


def _number(flag: str, text: str) -> float:
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise DataError(f"The data's times are numbers, so {flag} must be one too, not {text!r}.")
