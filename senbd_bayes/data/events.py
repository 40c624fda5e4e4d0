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

from senbd_bayes.data.binning import as_events, as_sizes, read_edge
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.storage import decode_index, encode_index
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, check_choice, listing, notify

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
_PERIODS = 20, 5000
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


@dataclass(frozen=True, eq=False)
class EventData:
    """Checked clusters: distinct `times` in order, and the number of events at each.

    `window` holds the start and the end, as the same kind of label. `unit` is None for numbers.
    """

    times: pd.Index
    sizes: np.ndarray
    window: pd.Index
    unit: str | None

    def _lengths(self, earlier: pd.Index, later: pd.Index) -> np.ndarray:
        if self.unit is None:
            return later.to_numpy(float) - earlier.to_numpy(float)
        # Signed nanoseconds span 292 years, and unsigned ones any two dates in order.
        ticks = later.asi8.view(np.uint64) - earlier.asi8.view(np.uint64)
        return ticks / (np.timedelta64(UNITS[self.unit], "s") / np.timedelta64(1, later.unit))

    @cached_property
    def elapsed(self) -> np.ndarray:
        """The time from the start to each cluster."""
        return self._lengths(self.window[:1], self.times)

    @cached_property
    def waits(self) -> np.ndarray:
        """The wait for each cluster, the first from the start."""
        return np.append(self.elapsed[0], self._lengths(self.times[:-1], self.times[1:]))

    @cached_property
    def duration(self) -> float:
        """The length of the window."""
        return float(self._lengths(self.window[:1], self.window[1:])[0])

    @property
    def tail(self) -> float:
        """The time from the last cluster to the end."""
        return float(self.duration - self.elapsed[-1])

    @cached_property
    def total(self) -> int:
        """The number of events."""
        return int(self.sizes.sum())

    @property
    def rate(self) -> float:
        """The mean number of events in a unit of time."""
        return self.total / self.duration

    def length_of(self, window: Any) -> float:
        """Return a positive number, or a duration if the times are dates, in the record's unit."""
        length = math.nan
        worded = isinstance(window, str) and not _MISREAD.search(window)
        if worded or isinstance(window, timedelta | np.timedelta64):
            with suppress(ValueError, KeyError):
                length = pd.Timedelta(window) / pd.Timedelta(seconds=UNITS[self.unit or ""])
        elif isinstance(window, Real) and not isinstance(window, bool):
            length = float(window)
        if not 0 < length < math.inf:
            kinds, advice = "in their unit", ""
            if self.unit:
                kinds = f'of {self.unit}, or a duration such as "30D" or "1.5h"'
                advice = " Months, quarters and years vary in length, so give those in days."
            raise ValueError(
                f"For event times, the horizon is the length of a window: a positive number "
                f"{kinds}, not {window!r}.{advice}"
            )
        return length

    def steps(self, origin: Any, width: float, multiples: np.ndarray) -> pd.Index:
        """Return the labels of the times that lie so many widths after a label."""
        if self.unit is None:
            return pd.Index(origin + width * multiples, name="time")
        step = np.timedelta64(max(round(width * UNITS[self.unit] * 1e6), 1), "us")
        # In nanoseconds, steps of centuries would overflow.
        return (origin.as_unit("us") + pd.TimedeltaIndex(step * multiples)).rename("time")

    def events_before(self, elapsed: np.ndarray) -> np.ndarray:
        """Return the number of events strictly before each of some times since the start."""
        return np.append(0.0, np.cumsum(self.sizes))[np.searchsorted(self.elapsed, elapsed)]

    def counts_between(self, edges: np.ndarray) -> np.ndarray:
        """Count from each edge up to the next; an event at the window's end is in the last."""
        # An event on an edge belongs after it, whichever way either was rounded.
        slack = 1e-7 * (edges[-1] - edges[0]) / max(len(edges) - 1, 1)
        moved = np.where(edges > self.duration - slack, np.inf, edges - slack)
        return np.diff(self.events_before(moved)).astype(np.int64)

    def binned(self) -> pd.Series:
        """Return the counts of 20 to 5,000 equal periods, of about two clusters each.

        Times that lie on a grid, such as whole days, get whole steps of it, lest some periods hold
        more steps than others. That may give fewer periods, and leaves out a last, partial one.
        """
        width = self.duration / int(np.clip(len(self.times) // 2, *_PERIODS))
        steps = self.waits[1:] / (grain := self.waits[1:].min())
        if steps.max() < 1e6 and np.allclose(steps, steps.round(), rtol=0, atol=1e-4):
            width = math.ceil(width / grain - 1e-6) * grain
        places = np.arange(int(self.duration / width + 1e-7) + 1)
        index = self.steps(self.window[0], width, places[:-1])
        return pd.Series(self.counts_between(width * places), index, name="events")

    def __str__(self) -> str:
        start, end = map(format_period, self.window)
        distinct = f" at {len(self.times):,} times" * (self.total > len(self.times))
        unit = f", with time in {self.unit}" * bool(self.unit)
        return f"{self.total:,} events{distinct} from {start} to {end}{unit}"

    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Return JSON data and arrays; dates are whole ticks of the window's resolution."""
        times = pd.DatetimeIndex(self.times).asi8 if self.unit else self.times.to_numpy()
        arrays = xr.Dataset({"times": ("cluster", times), "sizes": ("cluster", self.sizes)})
        return {"window": encode_index(self.window), "unit": self.unit}, arrays

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Undo `to_saved`."""
        window, unit = decode_index(fields["window"]), fields["unit"]
        times = (pd.DatetimeIndex if unit else pd.Index)(
            arrays["times"].to_numpy(), dtype=window.dtype, name="time"
        )
        return cls(times, arrays["sizes"].to_numpy(), window, unit)


MIN_CLUSTERS = 5
# With a larger share of rows at the time of another, the times may well be rounded.
_MANY_TIES = 0.1


def as_event_data(events: Any, start: Any, end: Any, unit: str | None) -> EventData:
    """Check events and their window, and gather those at equal times into clusters."""
    check_choice("unit", unit, None, *UNITS)
    times, sizes = _columns(events)
    if (distinct := times[sizes > 0].nunique()) < MIN_CLUSTERS:
        raise DataError(
            f"There are events at {distinct} distinct times, and a fit needs {MIN_CLUSTERS}. "
            "Give a longer record."
        )
    if isinstance(times, pd.DatetimeIndex):
        unit = unit or "days"
    elif unit is not None:
        raise ValueError("unit is for dates. Numbers keep their own unit, so leave it out.")
    elif times.dtype.kind in "iu" and max(-int(times.min()), int(times.max())) > 2**53:
        raise DataError(
            "The times are whole numbers too large to hold exactly. Subtract the start from them, "
            "or convert them with pandas.to_datetime."
        )
    else:
        times = times.astype(float)
    window = _window(times, start, end)
    if not (sizes > 0).all():
        notify(
            f"Left out {np.sum(sizes == 0):,} rows of size 0, which hold no event; the first is at "
            f"position {sizes.argmin()}."
        )
    if not times.is_monotonic_increasing:
        row = int(np.argmax(times[1:] < times[:-1])) + 1
        notify(
            f"Sorted the events by time: {format_period(times[row])}, at position {row}, came "
            f"after {format_period(times[row - 1])}. If that is a mistyped time, correct it."
        )
    clusters = pd.Series(sizes, times)[sizes > 0].groupby(level=0).sum()
    if (tied := np.sum(sizes > 0) - len(clusters)) > _MANY_TIES * len(times):
        notify(
            f"{tied:,} of {len(times):,} rows repeat the time of another, and events at one time "
            "do not excite each other. If the times are rounded, that hides fast offspring and "
            "lowers nu: give finer times, or fit the counts from bin_events. If the events are "
            "simultaneous, give one row for each time, with its size."
        )
    labels = _in_one_resolution(window, clusters.index).rename("time")
    return EventData(labels[2:], np.array(clusters, dtype=float), labels[:2], unit)


def _in_one_resolution(window: list[Any], times: pd.Index) -> pd.Index:
    """Return the window's ends and then the times, as finely as the window allows."""
    if not isinstance(times, pd.DatetimeIndex):
        return pd.Index(window).append(times)
    parts = [*(pd.DatetimeIndex([end]) for end in window), times]
    beyond = window[0].year <= pd.Timestamp.min.year or window[1].year >= pd.Timestamp.max.year
    if beyond and not any(part.nanosecond.any() for part in parts):
        parts = [part.as_unit("us") for part in parts]
    try:
        return parts[0].append(parts[1:])
    except pd.errors.OutOfBoundsDatetime:
        raise DataError(
            "The times have nanoseconds, which reach only from 1678 to 2261, and start or end "
            'lies beyond. Round the times to microseconds, as with dt.floor("us").'
        ) from None


def _columns(events: Any) -> tuple[pd.Index, np.ndarray]:
    events = to_pandas(events, name="events", dated=False)
    if isinstance(events, Mapping):
        try:
            events = pd.DataFrame(events)
        except ValueError as error:
            raise DataError("The columns of events must be lists of one length.") from error
    if not isinstance(events, pd.DataFrame) or events.shape[1] == 1:
        times, index = as_events(events), getattr(events, "index", None)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and times.dtype.kind != "M":
            raise DataError(
                "These are numbers indexed by date, which look like counts. Fit counts with SENBD, "
                "or give a table with the columns 'time' and 'size'."
            )
        return times, np.ones(len(times))
    if "time" not in events:
        raise DataError(
            f"The table of events has the columns {listing(list(map(str, events.columns)))}. Name "
            "that of the times 'time' and any of sizes 'size', or give the times alone."
        )
    if "series" in events and (count := events["series"].nunique(dropna=False)) > 1:
        raise DataError(
            f"The events belong to {count:,} series, and this model takes one. Select its rows, "
            "or drop the column 'series' to fit them as one."
        )
    times = as_events(events["time"])
    if "size" not in events:
        if others := [str(name) for name in events if name not in ("time", "series")]:
            notify(
                f"Each row was taken as one event. If one of {listing(others)} is its size, name "
                "that column 'size'; if none is, give the times alone."
            )
        return times, np.ones(len(times))
    sizes = as_sizes(events["size"], len(times))
    if (unknown := np.isnan(sizes)).any():
        raise DataError(
            f"The event at position {unknown.argmax()} has no size. Give it one, or count the "
            "events with bin_events, which marks its period as missing."
        )
    return times, sizes


def _number(name: str, edge: Any) -> float:
    if isinstance(edge, bool) or not isinstance(edge, Real) or not np.isfinite(float(edge)):
        raise ValueError(f"The times are numbers, so {name} must be a finite one, not {edge!r}.")
    return float(edge)


def _window(times: pd.Index, start: Any, end: Any) -> list[Any]:
    dated = isinstance(times, pd.DatetimeIndex)
    first, last = times.min(), times.max()
    if start is not None:
        first = read_edge("start", start, times).first if dated else _number("start", start)
    if end is not None and dated:
        ending = read_edge("end", end, times)
        last, late = ending.stop or ending.first, ~ending.includes(times)
        shown = format_period(end if isinstance(end, str | pd.Period) else ending.first)
    else:
        last = last if end is None else _number("end", end)
        late, shown = times > last, format_period(last)
    outside = (times < first) | late
    if start is not None and end is not None and not first < last:
        raise ValueError(f"start, {format_period(first)}, must come before end, {shown}.")
    if outside.any():
        row = int(outside.argmax())
        raise DataError(
            f"The event at {format_period(times[row])}, position {row}, is outside the window from "
            f"{format_period(first)} to {shown} ({outside.sum():,} in all). Widen start and end, "
            "or leave such events out."
        )
    assumed = [f"began with the first event, at {format_period(first)}"] * (start is None)
    assumed += [f"ended with the last event, at {shown}"] * (end is None)
    if assumed:
        names = " and ".join(["start"] * (start is None) + ["end"] * (end is None))
        notify(
            f"Assumed that observation {', and '.join(assumed)}. Give {names}, since time without "
            "events is data too."
        )
    return [first, last]
