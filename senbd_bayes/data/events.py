"""Checked event times, and the window in which they were observed."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Json
from senbd_bayes.data.binning import as_events, as_sizes, read_edge
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.data.storage import decode_index, encode_index
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, Message, check_choice, listing, notify

_DAY = 86_400
# The seconds in each unit that dates can be measured in.
UNITS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "years": 31_557_600,
}
MIN_CLUSTERS = 5
# With a larger share of rows at the time of another, the times may well be rounded.
_MANY_TIES = 0.1
# The periods into which a fit's events are binned, for checks that need counts.
_FEWEST_BINS = 20
_MOST_BINS = 5000
# Text that pandas takes for another duration than it means.
_MISREAD = re.compile(
    r"""
    ^[^T]*M([Ss]?(?![A-Za-z])|T)  # months: 3MS would be milliseconds, and P1M a minute
    | ^\W*P.*[.,](?!\d+S)     # a fraction in ISO's form: P1.5D would be 5 days and a second
    | \d,(?!\d{3}(?!\d))\d    # a decimal comma: 1,5D would be 15 days
    | ^[^A-Za-z]*$            # no unit: nanoseconds
    """,
    re.VERBOSE,
)

# A time as users label it: a number, or a date.
type Label = float | pd.Timestamp


@dataclass(frozen=True, eq=False)
class EventData:
    """Checked events. Those at one time form a *cluster*, and do not excite each other.

    Attributes
    ----------
    times : pandas.Index
        The distinct times, in order: floats or dates.
    sizes : numpy.ndarray
        The number of events at each time.
    window : pandas.Index
        The start and the end of observation, as the same kind of label.
    unit : str or None
        The unit of every length of time, such as ``"days"``. Numbers keep their own, and have None.
    """

    times: pd.Index
    sizes: np.ndarray
    window: pd.Index
    unit: str | None

    @property
    def subject(self) -> str:
        """The number of events, in words."""
        return f"{self.total:,} events"

    @property
    def terms_index(self) -> pd.Index:
        """A label for each term of the likelihood: the times of the clusters."""
        return self.times

    def observed_data(self) -> xr.Dataset:
        """Return the number of events at each time, as ArviZ's group of that name."""
        sizes = "time", self.sizes.astype(np.int64)
        return xr.Dataset({"counts": sizes}, time_coordinate(self.times))

    @cached_property
    def elapsed(self) -> np.ndarray:
        """The time from the start of the window to each cluster."""
        return self._lengths(self.window[:1], self.times)

    @cached_property
    def waits(self) -> np.ndarray:
        """The time to each cluster from the one before; to the first, from the start."""
        return np.append(self.elapsed[0], self._lengths(self.times[:-1], self.times[1:]))

    @cached_property
    def duration(self) -> float:
        """The length of the window."""
        return float(self._lengths(self.window[:1], self.window[1:])[0])

    @property
    def tail(self) -> float:
        """The time from the last cluster to the end of the window."""
        return float(self.duration - self.elapsed[-1])

    @cached_property
    def total(self) -> int:
        """The number of events."""
        return int(self.sizes.sum())

    @property
    def rate(self) -> float:
        """The mean number of events in a unit of time."""
        return self.total / self.duration

    def length_of(self, window: object) -> float:
        """Return a forecast's horizon in the data's unit of time.

        It is given as a positive number or, if the times are dates, as a duration such as "30D".
        """
        length = math.nan
        worded = isinstance(window, str) and not _MISREAD.search(window)
        if worded or isinstance(window, timedelta | np.timedelta64):
            if self.unit:
                with suppress(ValueError):
                    length = pd.Timedelta(window) / pd.Timedelta(seconds=UNITS[self.unit])
        elif isinstance(window, Real) and not isinstance(window, bool):
            length = float(window)
        if 0 < length < math.inf:
            return length
        if self.unit:
            raise ValueError(
                Message(
                    "horizon_not_a_duration",
                    "For event times, the horizon is the length of a window: a positive number of "
                    '{unit}, or a duration such as "30D" or "1.5h", not {horizon!r}.',
                    "Months, quarters and years vary in length, so give those in days.",
                    unit=self.unit,
                    horizon=window,
                )
            )
        raise ValueError(
            Message(
                "horizon_not_a_length",
                "For event times, the horizon is the length of a window: a positive number in "
                "their unit, not {horizon!r}.",
                horizon=window,
            )
        )

    def steps(self, origin: Label, width: float, multiples: np.ndarray) -> pd.Index:
        """Return the times ``origin + width * multiples``, as numbers or dates like `origin`."""
        if self.unit is None:
            return pd.Index(origin + width * multiples, name="time")
        step = np.timedelta64(max(round(width * UNITS[self.unit] * 1e6), 1), "us")
        # In nanoseconds, steps of centuries would overflow.
        return (pd.Timestamp(origin).as_unit("us") + pd.TimedeltaIndex(step * multiples)).rename(
            "time"
        )

    def events_before(self, elapsed: np.ndarray) -> np.ndarray:
        """Return the number of events strictly before each of some times since the start."""
        return np.append(0.0, np.cumsum(self.sizes))[np.searchsorted(self.elapsed, elapsed)]

    def counts_between(self, edges: np.ndarray) -> np.ndarray:
        """Count the events from each edge up to the next; edges are times since the start.

        An event at the very end of the window is in the last count.
        """
        # An event on an edge belongs after it, whichever way either was rounded.
        slack = 1e-7 * (edges[-1] - edges[0]) / max(len(edges) - 1, 1)
        moved = np.where(edges > self.duration - slack, np.inf, edges - slack)
        return np.diff(self.events_before(moved)).astype(np.int64)

    def binned(self) -> pd.Series:
        """Return the counts of 20 to 5,000 equal periods, of about two clusters each.

        Times that lie on a grid, such as whole days, get whole steps of it, lest some periods hold
        more steps than others. That may give fewer periods, and leaves out a last, partial one.
        """
        width = self.duration / int(np.clip(len(self.times) // 2, _FEWEST_BINS, _MOST_BINS))
        grain = self.waits[1:].min()
        steps = self.waits[1:] / grain
        if steps.max() < 1e6 and np.allclose(steps, steps.round(), rtol=0, atol=1e-4):
            width = math.ceil(width / grain - 1e-6) * grain
        places = np.arange(int(self.duration / width + 1e-7) + 1)
        index = self.steps(self.window[0], width, places[:-1])
        return pd.Series(self.counts_between(width * places), index, name="events")

    def __str__(self) -> str:
        start, end = map(format_period, self.window)
        distinct = f" at {len(self.times):,} times" if self.total > len(self.times) else ""
        unit = f", with time in {self.unit}" if self.unit else ""
        return f"{self.total:,} events{distinct} from {start} to {end}{unit}"

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return what a saved fit holds of the events; dates are whole ticks of their unit."""
        times = pd.DatetimeIndex(self.times).asi8 if self.unit else self.times.to_numpy()
        arrays = xr.Dataset({"times": ("cluster", times), "sizes": ("cluster", self.sizes)})
        return {"window": encode_index(self.window), "unit": self.unit}, arrays

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Rebuild the events from the JSON fields and the arrays of a saved fit."""
        window, unit = decode_index(fields["window"]), fields["unit"]
        index_type = pd.DatetimeIndex if unit else pd.Index
        times = index_type(arrays["times"].to_numpy(), dtype=window.dtype, name="time")
        return cls(times, arrays["sizes"].to_numpy(), window, unit)

    def _lengths(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        """Return the time from each earlier label to each later one."""
        if self.unit is None:
            return later.to_numpy(float) - earlier.to_numpy(float)
        # Signed nanoseconds span 292 years, and unsigned ones any two dates in order.
        ticks = later.asi8.view(np.uint64) - earlier.asi8.view(np.uint64)
        return ticks / (np.timedelta64(UNITS[self.unit], "s") / np.timedelta64(1, later.unit))


def as_event_data(events: object, start: object, end: object, unit: str | None) -> EventData:
    """Check events and their window, and gather those at equal times into clusters."""
    check_choice("unit", unit, None, *UNITS)
    times, sizes = _times_and_sizes(events)
    distinct = times[sizes > 0].nunique()
    if distinct < MIN_CLUSTERS:
        raise DataError(
            Message(
                "too_few_event_times",
                "There are events at {distinct} distinct times, and a fit needs {minimum}.",
                "Give a longer record.",
                distinct=distinct,
                minimum=MIN_CLUSTERS,
            )
        )
    if isinstance(times, pd.DatetimeIndex):
        unit = unit or "days"
    elif unit is not None:
        raise ValueError(
            Message(
                "unit_for_numbers",
                "unit is for dates.",
                "Numbers keep their own unit, so leave it out.",
            )
        )
    else:
        times = _as_floats(times)
    first, last = _window(times, start, end)
    clusters = _clusters(times, sizes)
    labels = _in_one_resolution([first, last], clusters.index).rename("time")
    return EventData(
        times=labels[2:], sizes=np.array(clusters, dtype=float), window=labels[:2], unit=unit
    )


def _times_and_sizes(given: object) -> tuple[pd.Index, np.ndarray]:
    """Read events that are given as times alone, or as a table."""
    events = to_pandas(given, name="events", dated=False)
    if isinstance(events, Mapping):
        try:
            events = pd.DataFrame(events)
        except ValueError as error:
            raise DataError(
                Message("ragged_events", "The columns of events must be lists of one length.")
            ) from error
    if isinstance(events, pd.DataFrame) and events.shape[1] != 1:
        return _from_table(events)
    times, index = as_events(events), getattr(events, "index", None)
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and times.dtype.kind != "M":
        raise DataError(
            Message(
                "counts_as_events",
                "These are numbers indexed by date, which look like counts.",
                "Fit counts with SENBD, or give a table with the columns 'time' and 'size'.",
            )
        )
    return times, np.ones(len(times))


def _from_table(events: pd.DataFrame) -> tuple[pd.Index, np.ndarray]:
    if "time" not in events:
        raise DataError(
            Message(
                "events_without_time_column",
                "The table of events has the columns {columns}.",
                "Name that of the times 'time' and any of sizes 'size', or give the times alone.",
                columns=listing([str(name) for name in events.columns]),
            )
        )
    series = events["series"].nunique(dropna=False) if "series" in events else 1
    if series > 1:
        raise DataError(
            Message(
                "events_of_several_series",
                "The events belong to {series:,} series, and this model takes one.",
                "Select its rows, or drop the column 'series' to fit them as one.",
                series=series,
            )
        )
    times = as_events(events["time"])
    if "size" not in events:
        others = [str(name) for name in events if name not in ("time", "series")]
        if others:
            notify(
                Message(
                    "unused_event_columns",
                    "Each row was taken as one event.",
                    "If one of {columns} is its size, name that column 'size'; if none is, give "
                    "the times alone.",
                    columns=listing(others),
                )
            )
        return times, np.ones(len(times))
    sizes = as_sizes(events["size"], len(times))
    unknown = np.isnan(sizes)
    if unknown.any():
        raise DataError(
            Message(
                "event_without_size",
                "The event at position {position} has no size.",
                "Give it one, or count the events with bin_events, which marks its period as "
                "missing.",
                position=unknown.argmax(),
            )
        )
    return times, sizes


def _as_floats(times: pd.Index) -> pd.Index:
    if times.dtype.kind in "iu" and max(-int(times.min()), int(times.max())) > 2**53:
        raise DataError(
            Message(
                "event_times_too_large",
                "The times are whole numbers too large to hold exactly.",
                "Subtract the start from them, or convert them with pandas.to_datetime.",
            )
        )
    return times.astype(float)


def _window(times: pd.Index, start: object, end: object) -> tuple[Label, Label]:
    """Return when observation began and ended, and refuse events outside that."""
    dated = isinstance(times, pd.DatetimeIndex)
    first, last = times.min(), times.max()
    if start is not None:
        first = read_edge("start", start, times).first if dated else _as_number("start", start)
    if end is not None and dated:
        ending = read_edge("end", end, times)
        last = ending.stop or ending.first
        late = ~ending.includes(times)
        shown_end = format_period(end if isinstance(end, str | pd.Period) else ending.first)
    else:
        if end is not None:
            last = _as_number("end", end)
        late = times > last
        shown_end = format_period(last)
    shown = {"start": format_period(first), "end": shown_end}
    outside = (times < first) | late
    if start is not None and end is not None and not first < last:
        raise ValueError(
            Message(
                "event_window_reversed", "start, {start}, must come before end, {end}.", **shown
            )
        )
    if outside.any():
        row = int(outside.argmax())
        raise DataError(
            Message(
                "event_outside_window",
                "The event at {time}, position {position}, is outside the window from {start} to "
                "{end} ({outside:,} in all).",
                "Widen start and end, or leave such events out.",
                time=format_period(times[row]),
                position=row,
                outside=outside.sum(),
                **shown,
            )
        )
    assumed = {}
    if start is None:
        assumed["start"] = f"began with the first event, at {shown['start']}"
    if end is None:
        assumed["end"] = f"ended with the last event, at {shown['end']}"
    if assumed:
        notify(
            Message(
                "event_window_assumed",
                "Assumed that observation {assumed}.",
                "Give {names}, since time without events is data too.",
                assumed=", and ".join(assumed.values()),
                names=" and ".join(assumed),
            )
        )
    return first, last


def _as_number(name: str, edge: object) -> float:
    if isinstance(edge, bool) or not isinstance(edge, Real) or not np.isfinite(float(edge)):
        raise ValueError(
            Message(
                "edge_not_a_number",
                "The times are numbers, so {name} must be a finite one, not {edge!r}.",
                name=name,
                edge=edge,
            )
        )
    return float(edge)


def _clusters(times: pd.Index, sizes: np.ndarray) -> pd.Series:
    """Return the number of events at each distinct time, and say what that changed."""
    if not (sizes > 0).all():
        notify(
            Message(
                "events_of_size_zero",
                "Left out {rows:,} rows of size 0, which hold no event; the first is at position "
                "{position}.",
                rows=np.sum(sizes == 0),
                position=sizes.argmin(),
            )
        )
    if not times.is_monotonic_increasing:
        row = int(np.argmax(times[1:] < times[:-1])) + 1
        notify(
            Message(
                "events_sorted",
                "Sorted the events by time: {time}, at position {position}, came after {previous}.",
                "If that is a mistyped time, correct it.",
                time=format_period(times[row]),
                position=row,
                previous=format_period(times[row - 1]),
            )
        )
    clusters = pd.Series(sizes, times)[sizes > 0].groupby(level=0).sum()
    tied = np.sum(sizes > 0) - len(clusters)
    if tied > _MANY_TIES * len(times):
        notify(
            Message(
                "tied_event_times",
                "{tied:,} of {rows:,} rows repeat the time of another, and events at one time do "
                "not excite each other.",
                "If the times are rounded, that hides fast offspring and lowers nu: give finer "
                "times, or fit the counts from bin_events. If the events are simultaneous, give "
                "one row for each time, with its size.",
                tied=tied,
                rows=len(times),
            )
        )
    return clusters


def _in_one_resolution(window: list[Label], times: pd.Index) -> pd.Index:
    """Return the window's ends and then the times, as finely as the window allows."""
    if not isinstance(times, pd.DatetimeIndex):
        return pd.Index(window).append(times)
    start, end = (pd.DatetimeIndex([label]) for label in window)
    parts = [start, end, times]
    beyond = start[0].year <= pd.Timestamp.min.year or end[0].year >= pd.Timestamp.max.year
    if beyond and not any(part.nanosecond.any() for part in parts):
        parts = [part.as_unit("us") for part in parts]
    try:
        return parts[0].append(parts[1:])
    except pd.errors.OutOfBoundsDatetime:
        raise DataError(
            Message(
                "window_beyond_nanoseconds",
                "The times have nanoseconds, which reach only from 1678 to 2261, and start or end "
                "lies beyond.",
                'Round the times to microseconds, as with dt.floor("us").',
            )
        ) from None
