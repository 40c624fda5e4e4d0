"""The start and the end of observation, which may be moments or whole days, months or years."""

import re
from contextlib import suppress
from datetime import time, tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.data.time_text import parse_times

# The last moment of a period is taken to lie so long before the next one.
_TICK = np.timedelta64(1, "us")


class Edge(NamedTuple):
    """A moment, or a period from `first` up to but without `stop`."""

    first: pd.Timestamp
    stop: pd.Timestamp | None = None

    @property
    def last(self) -> pd.Timestamp:
        """The moment, or the period's last microsecond."""
        return self.first if self.stop is None else self.stop - _TICK

    def includes(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Return whether each time is at or before this end."""
        return times <= self.first if self.stop is None else times < self.stop


def read_edge(name: str, edge: object, times: pd.DatetimeIndex) -> Edge:
    """Read the argument `name`, a start or an end, in the time zone of the events."""
    advice = 'Give a date such as "2020-01-31", or a period such as "2020", "2020Q1" or "2020-01"'
    try:
        if isinstance(edge, int | float | np.number):
            raise TypeError("it is a number")
        if (period := named_period(edge)) is not None:
            return _on_the_clock(period, times.tz)
        date = pd.Timestamp(edge)
        if date is pd.NaT:
            raise ValueError("it is empty")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name}={edge!r} cannot be used with these dates: {error}. {advice}."
        ) from error
    if date.tz is None:
        date = date.tz_localize(times.tz)
    elif times.tz is not None:
        date = date.tz_convert(times.tz)
    elif not times.empty:
        raise ValueError(f"{name} cannot have a time zone, since the events have none.")
    # Unlike text, an object cannot show whether its midnight was meant.
    if isinstance(edge, str) or date.time() != time.min or date.nanosecond:
        return Edge(date)
    return _on_the_clock(date.tz_localize(None).to_period("D"), date.tz)


def named_period(edge: object) -> pd.Period | None:
    """Return the period that an edge names, such as a year or a day; None for anything else."""
    if isinstance(edge, pd.Period):
        return edge
    if isinstance(edge, np.datetime64) and np.datetime_data(edge.dtype)[0] in ("Y", "M"):
        edge = str(edge)
    if not isinstance(edge, str) or ":" in edge:
        return None
    times, problems = parse_times([edge.strip()])
    # With two digits for the year, "Dec 31" would pass for a month.
    if not problems and isinstance(times, pd.PeriodIndex) and re.search(r"\d{4}", edge):
        return times[0]
    with suppress(ValueError):
        period = pd.Period(edge.strip())
        if period is not pd.NaT and period.freqstr[0] in "YQMWD":
            return period
    return None


def _on_the_clock(period: pd.Period, zone: tzinfo | None) -> Edge:
    # A change of the clocks can skip or repeat a midnight.
    first, stop = (
        each.start_time.as_unit("us").tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        for each in (period, period + 1)
    )
    return Edge(first, stop)
