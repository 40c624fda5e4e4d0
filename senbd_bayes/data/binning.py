"""Counting events in equal periods, and reading their times, their sizes, a start and an end."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date, time, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.tseries.frequencies import to_offset

from senbd_bayes.aliases import TableLike
from senbd_bayes.data.counts import check_values
from senbd_bayes.data.limits import check_length, check_table
from senbd_bayes.data.text import is_ambiguous_date, parse_times
from senbd_bayes.data.time_index import list_periods
from senbd_bayes.errors import (
    DataError,
    Message,
    argument_and_flag,
    check_choice,
    name_and_flag,
    notify,
    phrase,
    text_of,
)

# The argument `start` or `end`: a number, a date or a period, or text that names one.
type TimeLike = float | str | date | np.datetime64 | pd.Period

# The last moment of a period is taken to lie so long before the next one.
_TICK = np.timedelta64(1, "us")
# Frequencies that give a PeriodIndex, and the offset at which each one's periods begin.
_PERIOD_ALIASES = {"M": "MS", "Q": "QS", "Y": "YS"}
_NEAR_EVENTS = 30  # the rate at an end is that of this many events, or of two periods
_RARE_WAIT = 0.005  # a wait less likely than this means that nobody was observing
_SLIVER = 0.001  # of a period: an end at 23:59 cuts nothing


def bin_events(
    times: TableLike,
    freq: str | pd.DateOffset | None = None,
    *,
    width: float | None = None,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    sizes: TableLike | None = None,
    series: TableLike | None = None,
    partial: str | None = None,
) -> pd.Series | pd.DataFrame:
    """Count events in each period, empty periods included.

    Parameters
    ----------
    times : array-like
        The date or numeric time of each event, in any order.
    freq : str or pandas.DateOffset, optional
        For dates: a pandas frequency, such as ``"h"``, ``"D"``, ``"W"``, ``"MS"`` or ``"YS"``.
        Periods are labelled as by ``resample``; ``"M"``, ``"Q"`` and ``"Y"`` give a
        ``PeriodIndex``.
    width : float, optional
        For numbers: the length of a period, which includes its start and is labelled by it.
    start, end : optional
        When observation began and ended; by default, the periods of the first and last events.
        A numeric `end` is excluded. A date includes its whole day, and a period such as
        ``"2020"``, ``"2020Q4"`` or ``"2020-12"`` all of itself.
    sizes : array-like, optional
        How many each event counts for, in the order of `times`; by default 1. NaN makes its
        period's count missing.
    series : array-like, optional
        The name of each event's series, in the order of `times`.
    partial : {"keep", "drop"}, optional
        What to do with a first or last period that was only partly observed; by default it is
        kept, with a warning. A period is partial when `start` or `end` cuts it or, without them,
        when the wait before the first event or after the last is too long for the events' rate.

    Returns
    -------
    pandas.Series or pandas.DataFrame
        Integer counts, indexed by period; floats if any is missing. With `series`, a column for
        each name, in the order of their first events in the list.

    Warns
    -----
    DataWarning
        If events fall outside `start` and `end`, and so are left out, or a period is partial or
        has an event of unknown size.

    Examples
    --------
    >>> bin_events([0.2, 0.7, 2.5], width=1).tolist()
    [2, 0, 1]
    """
    if (freq is None) == (width is None):
        raise ValueError(
            Message(
                "freq_or_width",
                'Give either {freq}, such as "MS", for dates, or {width} for numbers.',
                freq=name_and_flag("freq"),
                width=name_and_flag("width"),
            )
        )
    check_choice("partial", partial, None, "keep", "drop")
    events = as_events(times)
    weights = np.ones(len(events)) if sizes is None else as_sizes(sizes, len(events))
    groups, names = _as_groups(series, len(events))
    bins = _bin(events, freq, width, start, end)
    periods, inside = bins.periods.rename("time"), bins.positions >= 0
    if not inside.all():
        notify(
            Message(
                "events_left_outside",
                "Left out {outside:,} of {events:,} events, which are outside start and end.",
                outside=np.sum(~inside),
                events=len(events),
            )
        )
    check_table(len(periods), len(names))
    cells = (bins.positions * len(names) + groups)[inside]
    values = np.bincount(cells, weights[inside], len(periods) * len(names))
    counts = pd.DataFrame(values.reshape(len(periods), len(names)), periods, names)
    if partial != "keep":
        cut = _find_partial(bins, start_known=start is not None, end_known=end is not None)
        counts = _without_partial(counts, cut, drop=partial == "drop")
    unknown = counts.isna().any(axis=1).to_numpy()
    if unknown.any():
        notify(
            Message(
                "count_of_unknown_size",
                "An event of unknown size makes the count unknown at {periods}.",
                periods=list_periods(counts.index, unknown),
            )
        )
    else:
        counts = counts.astype(np.int64)
    return counts["counts"] if series is None else counts


def as_events(times: TableLike) -> pd.Index:
    """Return the times of events as finite numbers or dates, in the order given."""
    if isinstance(times, pd.DataFrame) and times.shape[1] == 1:
        times = times.iloc[:, 0]
    if not pd.api.types.is_list_like(times) or getattr(times, "ndim", 1) != 1:
        raise DataError(
            Message(
                "times_not_a_column",
                "Give the times as one column or list, with an entry for each event.",
            )
        )
    if isinstance(times, Iterable) and not hasattr(times, "dtype"):
        times = list(times)
    events = pd.Series(times)
    if events.dtype.kind == "O" and events.dtype != "str":
        events = pd.Series(events.tolist())
    unknown = events.isna()
    if events.dtype.kind == "f":
        unknown |= np.isinf(events)
    if unknown.any():
        raise DataError(
            Message(
                "event_without_time",
                "The event at position {position} has no finite time.",
                "Correct or remove it.",
                position=unknown.argmax(),
            )
        )
    if events.dtype.kind in "iufM":
        return pd.Index(events)
    # Text, date objects and periods all print as times.
    texts = [str(event).strip() for event in events.tolist()]
    parsed, faults = parse_times(texts)
    if faults:
        position = min(faults)
        fault = faults[position]
        raise DataError(
            Message(
                "unreadable_event_time",
                "The time {text!r} at position {position} {problem}",
                "{advice}Convert the times with pandas.to_datetime, or to numbers.",
                text=texts[position],
                position=position,
                problem=fault.problem,
                # Only the readers of files take `dayfirst`.
                advice="" if is_ambiguous_date(fault) else phrase("{own}. ", own=fault.remedy),
            )
        )
    return parsed.to_timestamp() if isinstance(parsed, pd.PeriodIndex) else parsed


def as_sizes(sizes: TableLike, length: int) -> np.ndarray:
    """Return how many each of `length` events counts for: a whole number, or NaN if unknown."""
    column = _one_for_each_event(sizes, "sizes", length)
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    bad = np.isnan(values) & column.notna().to_numpy()
    if bad.any():
        raise DataError(
            Message(
                "size_not_a_number",
                "The size {size!r} at position {position} is not a number.",
                "Use NaN for an unknown size.",
                size=column.iloc[bad.argmax()],
                position=bad.argmax(),
            )
        )
    check_values(values, lambda position: f"at position {position} of sizes")
    return values


def _as_groups(series: TableLike | None, length: int) -> tuple[np.ndarray, list[object]]:
    """Return the position of each event's series among their names, and those names."""
    if series is None:
        return np.zeros(length, dtype=int), ["counts"]
    groups, names = _one_for_each_event(series, "series", length).factorize()
    if (groups < 0).any():
        raise DataError(
            Message(
                "event_without_series",
                "The event at position {position} has no series.",
                "Name it, or remove it.",
                position=groups.argmin(),
            )
        )
    return groups, names.tolist()


def _one_for_each_event(values: TableLike, name: str, length: int) -> pd.Series:
    if not pd.api.types.is_list_like(values) or np.shape(values) != (length,):
        raise DataError(
            Message(
                "not_one_for_each_event",
                "{name} must be one column or list, with an entry for each of the {events:,} "
                "events.",
                name=name,
                events=length,
            )
        )
    return pd.Series(values)


class Edge(NamedTuple):
    """A start or an end: the moment `first`, or the period from it up to but without `stop`."""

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
    if isinstance(edge, int | float | np.number):
        raise _not_a_date(name, edge, "it is a number")
    try:
        period = named_period(edge)
        if period is not None:
            return _on_the_clock(period, times.tz)
        moment = pd.Timestamp(edge)
    except (TypeError, ValueError) as error:
        raise _not_a_date(name, edge, text_of(error)) from error
    if moment is pd.NaT:
        raise _not_a_date(name, edge, "it is empty")
    if moment.tz is None:
        moment = moment.tz_localize(times.tz)
    elif times.tz is not None:
        moment = moment.tz_convert(times.tz)
    elif not times.empty:
        raise ValueError(
            Message(
                "edge_has_time_zone",
                "{name} cannot have a time zone, since the events have none.",
                name=name,
            )
        )
    # Unlike text, an object cannot show whether its midnight was meant.
    if isinstance(edge, str) or moment.time() != time.min or moment.nanosecond:
        return Edge(moment)
    return _on_the_clock(moment.tz_localize(None).to_period("D"), moment.tz)


def named_period(edge: object) -> pd.Period | None:
    """Return the period, such as a year or a day, that a start or an end names; else None."""
    if isinstance(edge, pd.Period):
        return edge
    if isinstance(edge, np.datetime64) and np.datetime_data(edge.dtype)[0] in ("Y", "M"):
        edge = str(edge)
    if not isinstance(edge, str) or ":" in edge:
        return None
    times, faults = parse_times([edge.strip()])
    # With two digits for the year, "Dec 31" would pass for a month.
    if not faults and isinstance(times, pd.PeriodIndex) and re.search(r"\d{4}", edge):
        return times[0]
    with suppress(ValueError):
        period = pd.Period(edge.strip())
        if period is not pd.NaT and period.freqstr[0] in "YQMWD":
            return period
    return None


def _on_the_clock(period: pd.Period, zone: tzinfo | None) -> Edge:
    """Return the moments at which a period begins and ends in a time zone."""
    # A change of the clocks can skip or repeat a midnight.
    first, stop = (
        each.start_time.as_unit("us").tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        for each in (period, period + 1)
    )
    return Edge(first, stop)


def _not_a_date(name: str, edge: object, reason: str) -> ValueError:
    return ValueError(
        Message(
            "edge_not_a_date",
            "{name}={edge!r} cannot be used with these dates: {reason}.",
            'Give a date such as "2020-01-31", or a period such as "2020", "2020Q1" or "2020-01".',
            name=name,
            edge=edge,
            reason=reason,
        )
    )


class _Bins(NamedTuple):
    """The periods, and the position of each event among them or -1.

    On one numeric scale: the events' `times`, the `span` of the periods, and the span `observed`.
    """

    periods: pd.Index
    positions: np.ndarray
    times: np.ndarray
    span: tuple[float, float]
    observed: tuple[float, float]


def _bin(
    events: pd.Index,
    freq: str | pd.DateOffset | None,
    width: float | None,
    start: Any,
    end: Any,
) -> _Bins:
    """Bin dates by `freq` or numbers by `width`, whichever is given."""
    if events.empty and (start is None or end is None):
        raise DataError(
            Message("no_events", "There are no events.", "To get zeros, give both start and end.")
        )
    dated = isinstance(events, pd.DatetimeIndex)
    if width is None:
        if not dated and not events.empty:
            raise DataError(
                Message(
                    "numbers_need_width",
                    "The times are numbers, so give the length of a period with {width}.",
                    width=name_and_flag("width="),
                )
            )
        return _bin_dates(pd.DatetimeIndex(events), freq, start, end)
    if dated and not events.empty:
        raise DataError(
            Message(
                "dates_need_freq",
                'The times are dates, so give a frequency such as "MS" with {freq}.',
                freq=name_and_flag("freq="),
            )
        )
    return _bin_numbers(events.to_numpy(float), width, start, end)


def _bin_numbers(times: np.ndarray, width: float, start: float | None, end: float | None) -> _Bins:
    width_argument = name_and_flag("width")
    if not 0 < width < np.inf:
        raise ValueError(
            Message(
                "width_not_positive",
                "{name} must be a positive number, not {width!r}.",
                name=width_argument,
                width=width,
            )
        )
    if not all(edge is None or np.isfinite(edge) for edge in (start, end)):
        raise ValueError(Message("edges_not_finite", "start and end must be finite numbers."))

    def periods_since(origin: float, moments: ArrayLike) -> np.ndarray:
        # In floating point 0.3 / 0.1 is just under 3, which would put 0.3 in the wrong period.
        with np.errstate(over="ignore", invalid="ignore"):
            exact = (np.asarray(moments, dtype=float) - origin) / width
            error = 4 * np.spacing(np.abs(moments) + float(abs(origin))) / width
            return np.where(np.abs(exact - np.round(exact)) <= error, np.round(exact), exact)

    origin = float(np.floor(periods_since(0, times.min())) * width) if start is None else start
    bins = np.floor(periods_since(origin, times))
    length = float(bins.max() + 1 if end is None else np.ceil(periods_since(origin, end)))
    check_length(
        length if np.isfinite(origin) else np.inf,
        phrase("Use a larger {width}.", width=width_argument),
    )
    if length < 1:
        raise ValueError(
            Message("start_after_numbers", "start must come before end and before the last event.")
        )
    inside = (bins >= 0) & (bins < length)
    if end is not None:
        inside &= times < end
    edges = origin + np.arange(int(length)) * float(width)
    if width % 1 == 0 and origin % 1 == 0 and np.abs(edges).max() < 2**53:
        edges = edges.astype(np.int64)
    else:
        edges = edges.round(10 - int(np.log10(width)))
    stop = origin + length * width
    return _Bins(
        periods=pd.Index(edges),
        positions=np.where(inside, bins, -1).astype(np.int64),
        times=times,
        span=(origin, stop),
        observed=(origin, stop if end is None else end),
    )


def _bin_dates(
    times: pd.DatetimeIndex, freq: str | pd.DateOffset, start: object, end: object
) -> _Bins:
    offset = _as_offset(freq)
    first = times.min() if start is None else read_edge("start", start, times).first
    ending = Edge(times.max()) if end is None else read_edge("end", end, times)
    last = ending.last
    _check_span(first, last, offset)
    inside = (times >= first) & ending.includes(times)
    # Nanoseconds overflow over 292 years, or near their limits, and decide no period of such spans.
    if last.year - first.year > 250 or first.year < 1700 or last.year > 2240:
        times, first, last = (_without_nanoseconds(each) for each in (times, first, last))

    # Two more events, at the ends, stretch the periods over the whole span.
    ends = pd.DatetimeIndex([first, last])
    moments = times[inside].append(ends)
    ordered = pd.DatetimeIndex(np.sort(moments.asi8), dtype=moments.dtype)
    fixed = isinstance(offset, pd.offsets.Tick) and start is not None
    grouper = pd.Grouper(freq=offset, origin=first if fixed else "start_day")
    counts = pd.Series(0, ordered).groupby(grouper).size()
    counts = counts.iloc[: np.flatnonzero(counts)[-1] + 1]  # pandas may add an empty period
    last_of_each = ordered.asi8[counts.cumsum() - 1]
    positions = np.full(len(times), -1)
    positions[inside] = np.searchsorted(last_of_each, moments.asi8[: -len(ends)])

    periods = counts.index
    low, high = periods[[0, -1]].tz_localize(None)
    day = pd.Timedelta(days=1)
    if grouper.closed == "right":  # such periods are labelled by their last day
        low, high = low - offset + day, high + day
    else:
        high += day * offset.n if isinstance(offset, pd.offsets.BusinessDay) else offset
    if freq in _PERIOD_ALIASES:
        periods = periods.tz_localize(None).to_period(freq)
    return _Bins(
        periods=periods,
        positions=positions,
        times=_local_seconds(times),
        span=tuple(_local_seconds(pd.DatetimeIndex([low, high]))),
        observed=tuple(_local_seconds(ends)),
    )


def _as_offset(freq: str | pd.DateOffset) -> pd.DateOffset:
    try:
        offset = to_offset(_PERIOD_ALIASES.get(freq, freq))
    except (ValueError, TypeError):
        offset = None
    if offset is None or offset.n < 1:
        raise ValueError(
            Message(
                "unknown_freq",
                '{name} must be a pandas frequency such as "h", "D", "W", "MS", "QS" or "YS", '
                "not {freq!r}.",
                name=name_and_flag("freq"),
                freq=freq,
            )
        )
    return offset


def _check_span(first: pd.Timestamp, last: pd.Timestamp, offset: pd.DateOffset) -> None:
    """Refuse a span that runs backwards, or that holds too many periods."""
    if first > last:
        raise ValueError(
            Message(
                "start_after_dates",
                "start must come before end, and the events must not all be outside them.",
            )
        )
    # Calendar periods vary in length, so measure a few; NumPy's seconds span any two dates.
    anchor = pd.Timestamp("2000-01-03") + offset
    step = (anchor + 12 * offset - anchor) / pd.Timedelta(seconds=12)
    span = (last.asm8.astype("M8[us]") - first.asm8.astype("M8[us]")) / np.timedelta64(1, "s")
    check_length(
        span / step,
        phrase("Use a coarser {freq}, and check for a mistyped date.", freq=name_and_flag("freq")),
    )


def _without_nanoseconds[T: (pd.Timestamp, pd.DatetimeIndex)](times: T) -> T:
    return times.as_unit("us") if times.unit == "ns" else times


def _local_seconds(moments: pd.DatetimeIndex) -> np.ndarray:
    return moments.tz_localize(None).as_unit("us").asi8 / 1e6


def _find_partial(bins: _Bins, *, start_known: bool, end_known: bool) -> np.ndarray:
    """Return whether each period was only partly observed, as the first and last may be."""
    low, high = bins.span
    began, ended = bins.observed
    cut = np.zeros(len(bins.periods), dtype=bool)
    length = (high - low) / len(cut)
    times = np.sort(bins.times[bins.positions >= 0])
    # A time stands for all of its day, or whatever the finest step between events is.
    steps = np.diff(times)
    grain = steps[steps > 0].min(initial=length)
    if start_known:
        cut[0] = began - low > _SLIVER * length
    else:
        cut[0] = _is_long_wait(times - low, grain, length)
    if end_known:
        cut[-1] |= high - ended > _SLIVER * length
    else:
        cut[-1] |= _is_long_wait(high - grain - times[::-1], grain, length)
    return cut


def _is_long_wait(distances: np.ndarray, grain: float, length: float) -> bool:
    """Tell whether the first of these increasing distances from an end is too long for chance."""
    if len(distances) < 2 or distances[0] <= _SLIVER * length:
        return False
    near = distances[: max(np.searchsorted(distances, distances[0] + 2 * length), _NEAR_EVENTS)]
    wait, stretch = near[0], near[-1] - near[0] + grain
    # Weekends, nights and the lulls between clusters are long waits too, but they recur.
    if wait + grain <= 1.001 * np.diff(near).max():
        return False
    # Clustered events leave gaps as long as those of fewer, independent ones.
    gaps = np.diff(distances[: max(len(near), 5 * _NEAR_EVENTS)])
    lulls = np.mean(np.maximum(gaps - grain, 0) ** 2)
    cluster = max(lulls / (2 * gaps.mean() ** 2), 1) if lulls else 1
    return (stretch / (stretch + wait)) ** ((len(near) - 1) / cluster) < _RARE_WAIT


def _without_partial(counts: pd.DataFrame, cut: np.ndarray, drop: bool) -> pd.DataFrame:
    """Drop the partly observed periods that `cut` marks, or else warn of them."""
    if not cut.any():
        return counts
    periods = list_periods(counts.index, cut)
    keep = argument_and_flag("partial", "keep")
    if not drop:
        notify(
            Message(
                "partial_period",
                "Only part of {periods} seems to have been observed, so the count looks too low.",
                "Pass {drop} or {keep}, or say when observation began and ended with {start} and "
                "{end}.",
                periods=periods,
                drop=argument_and_flag("partial", "drop"),
                keep=keep,
                start=name_and_flag("start"),
                end=name_and_flag("end"),
            )
        )
        return counts
    if cut.all():
        raise DataError(
            Message(
                "every_period_partial",
                "Every period is partial.",
                "Use shorter ones, or pass {keep}.",
                keep=keep,
            )
        )
    notify(
        Message(
            "partial_period_dropped",
            "Left out {periods}, of which only a part was observed.",
            periods=periods,
        )
    )
    # A slice, unlike a mask, keeps the frequency of the index.
    return counts.iloc[int(cut[0]) : len(cut) - int(cut[-1])]
