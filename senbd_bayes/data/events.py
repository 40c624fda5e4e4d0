"""Turn whatever holds the user's events into a checked record."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.advice import check_choice
from senbd_bayes.data.binning import as_events, as_sizes
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.edges import read_edge
from senbd_bayes.data.event_record import UNITS, EventRecord
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError

MIN_CLUSTERS = 5
# With a larger share of rows at the time of another, the times may well be rounded.
_MANY_TIES = 0.1


def as_event_record(events: Any, start: Any, end: Any, unit: str | None) -> EventRecord:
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
    return EventRecord(labels[2:], np.array(clusters, dtype=float), labels[:2], unit)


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
