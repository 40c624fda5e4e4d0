"""Counting events in equal periods, between a start and an end."""

import re
from contextlib import suppress
from datetime import time, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from senbd_bayes.data.counts import check_values
from senbd_bayes.data.limits import check_length, check_table
from senbd_bayes.data.text import parse_times
from senbd_bayes.data.time_index import list_periods
from senbd_bayes.errors import DataError, argument_and_flag, check_choice, notify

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


_PERIOD_ALIASES = {"M": "MS", "Q": "QS", "Y": "YS"}
_NEAR_EVENTS = 30  # the rate at an end is that of this many events, or of two periods
_RARE_WAIT = 0.005
_SLIVER = 0.001  # of a period: an end at 23:59 cuts nothing


class _Bins(NamedTuple):
    """The periods, and the position of each event among them or -1.

    On one numeric scale: the events' `times`, the `span` of the periods, and the span `observed`.
    """

    periods: pd.Index
    positions: np.ndarray
    times: np.ndarray
    span: tuple[float, float]
    observed: tuple[float, float]


def bin_events(
    times: Any,
    freq: str | pd.DateOffset | None = None,
    *,
    width: float | None = None,
    start: Any = None,
    end: Any = None,
    sizes: Any = None,
    series: Any = None,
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
            'Give either freq (--freq), such as "MS", for dates, or width (--width) for numbers.'
        )
    check_choice("partial", partial, None, "keep", "drop")
    events = as_events(times)
    weights = np.ones(len(events)) if sizes is None else as_sizes(sizes, len(events))
    groups, names = _as_groups(series, len(events))
    if events.empty and (start is None or end is None):
        raise DataError("There are no events. To get zeros, give both start and end.")
    if not events.empty and isinstance(events, pd.DatetimeIndex) != (width is None):
        raise DataError(
            "The times are numbers, so give the length of a period with width= (--width)."
            if width is None
            else 'The times are dates, so give a frequency such as "MS" with freq= (--freq).'
        )
    if width is None:
        bins = _bin_dates(pd.DatetimeIndex(events), freq, start, end)
    else:
        bins = _bin_numbers(events.to_numpy(float), width, start, end)
    periods, inside = bins.periods.rename("time"), bins.positions >= 0
    if outside := np.sum(~inside):
        notify(f"Left out {outside:,} of {len(events):,} events, which are outside start and end.")
    check_table(len(periods), len(names))
    cells = (bins.positions * len(names) + groups)[inside]
    values = np.bincount(cells, weights[inside], len(periods) * len(names))
    counts = pd.DataFrame(values.reshape(len(periods), len(names)), periods, names)
    if partial != "keep":
        counts = _without_partial(counts, _find_partial(bins, start, end), partial == "drop")
    if (unknown := counts.isna().any(axis=1).to_numpy()).any():
        notify(
            "An event of unknown size makes the count unknown at "
            f"{list_periods(counts.index, unknown)}."
        )
    else:
        counts = counts.astype(np.int64)
    return counts["counts"] if series is None else counts


def _without_partial(counts: pd.DataFrame, cut: np.ndarray, drop: bool) -> pd.DataFrame:
    if not cut.any():
        return counts
    which = list_periods(counts.index, cut)
    if not drop:
        notify(
            f"Only part of {which} seems to have been observed, so the count looks too low. Pass "
            f"{argument_and_flag('partial', 'drop')} or {argument_and_flag('partial', 'keep')}, or say when "
            "observation began and ended with start (--start) and end (--end)."
        )
        return counts
    if cut.all():
        raise DataError(
            f"Every period is partial. Use shorter ones, or pass {argument_and_flag('partial', 'keep')}."
        )
    notify(f"Left out {which}, of which only a part was observed.")
    return counts.iloc[int(cut[0]) : len(cut) - int(cut[-1])]


def _find_partial(bins: _Bins, start: Any, end: Any) -> np.ndarray:
    """Return whether each period was only partly observed, as the first and last may be."""
    (low, high), cut = bins.span, np.zeros(len(bins.periods), dtype=bool)
    length = (high - low) / len(cut)
    times = np.sort(bins.times[bins.positions >= 0])
    # A time stands for all of its day, or whatever the finest step between events is.
    steps = np.diff(times)
    grain = steps[steps > 0].min(initial=length)
    if start is None:
        cut[0] = _is_long_wait(times - low, grain, length)
    else:
        cut[0] = bins.observed[0] - low > _SLIVER * length
    if end is None:
        cut[-1] |= _is_long_wait(high - grain - times[::-1], grain, length)
    else:
        cut[-1] |= high - bins.observed[1] > _SLIVER * length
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


def _beside_events(values: Any, name: str, length: int) -> pd.Series:
    if not pd.api.types.is_list_like(values) or np.shape(values) != (length,):
        raise DataError(
            f"{name} must be one column or list, with an entry for each of the {length:,} events."
        )
    return pd.Series(values)


def as_sizes(sizes: Any, length: int) -> np.ndarray:
    """Return a whole number, or NaN, for each of so many events."""
    column = _beside_events(sizes, "sizes", length)
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := np.isnan(values) & column.notna().to_numpy()).any():
        raise DataError(
            f"The size {column.iloc[bad.argmax()]!r} at position {bad.argmax()} is not a number. "
            "Use NaN for an unknown size."
        )
    check_values(values, lambda position: f"at position {position} of sizes")
    return values


def _as_groups(series: Any, length: int) -> tuple[np.ndarray, list[Any]]:
    if series is None:
        return np.zeros(length, dtype=int), ["counts"]
    groups, names = _beside_events(series, "series", length).factorize()
    if (groups < 0).any():
        raise DataError(
            f"The event at position {groups.argmin()} has no series. Name it, or remove it."
        )
    return groups, names.tolist()


def as_events(times: Any) -> pd.Index:
    """Return finite numbers or dates, in the order given."""
    if isinstance(times, pd.DataFrame) and times.shape[1] == 1:
        times = times.iloc[:, 0]
    if not pd.api.types.is_list_like(times) or getattr(times, "ndim", 1) != 1:
        raise DataError("Give the times as one column or list, with an entry for each event.")
    events = pd.Series(times if hasattr(times, "dtype") else list(times))
    if events.dtype.kind == "O" and events.dtype != "str":
        events = pd.Series(events.tolist())
    unknown = events.isna() | (events.dtype.kind == "f" and np.isinf(events))
    if unknown.any():
        raise DataError(
            f"The event at position {unknown.argmax()} has no finite time. Correct or remove it."
        )
    if events.dtype.kind in "iufM":
        return pd.Index(events)
    # Text, date objects and periods all print as times.
    texts = [str(event).strip() for event in events.tolist()]
    parsed, problems = parse_times(texts)
    if problems:
        position = min(problems)
        problem = problems[position].split(" Pass dayfirst")[0].rstrip(".")
        raise DataError(
            f"The time {texts[position]!r} at position {position} {problem}. Convert the times "
            "with pandas.to_datetime, or to numbers."
        )
    return parsed.to_timestamp() if isinstance(parsed, pd.PeriodIndex) else parsed


def _bin_numbers(times: np.ndarray, width: float, start: Any, end: Any) -> _Bins:
    if not 0 < width < np.inf:
        raise ValueError(f"width (--width) must be a positive number, not {width!r}.")
    if not all(edge is None or np.isfinite(edge) for edge in (start, end)):
        raise ValueError("start and end must be finite numbers.")

    def periods(time: Any, origin: float) -> Any:
        # In floating point 0.3 / 0.1 is just under 3, which would put 0.3 in the wrong period.
        with np.errstate(over="ignore", invalid="ignore"):
            exact = (np.asarray(time, dtype=float) - origin) / width
            error = 4 * np.spacing(np.abs(time) + float(abs(origin))) / width
            return np.where(np.abs(exact - np.round(exact)) <= error, np.round(exact), exact)

    if start is None:
        start = np.floor(periods(times.min(), 0)) * width
    bins = np.floor(periods(times, start))
    length = bins.max() + 1 if end is None else np.ceil(periods(end, start))
    check_length(length if np.isfinite(start) else np.inf, "Use a larger width (--width).")
    if length < 1:
        raise ValueError("start must come before end and before the last event.")
    inside = (bins >= 0) & (bins < length) & (end is None or times < end)
    edges = start + np.arange(int(length)) * float(width)
    if width % 1 == 0 and start % 1 == 0 and np.abs(edges).max() < 2**53:
        edges = edges.astype(np.int64)
    else:
        edges = edges.round(10 - int(np.log10(width)))
    span = start, start + length * width
    positions = np.where(inside, bins, -1).astype(np.int64)
    return _Bins(pd.Index(edges), positions, times, span, (start, span[1] if end is None else end))


def _without_nanoseconds[T: (pd.Timestamp, pd.DatetimeIndex)](times: T) -> T:
    return times.as_unit("us") if times.unit == "ns" else times


def _bin_dates(times: pd.DatetimeIndex, freq: Any, start: Any, end: Any) -> _Bins:
    try:
        offset = to_offset(_PERIOD_ALIASES.get(freq, freq))
    except (ValueError, TypeError):
        offset = None
    if offset is None or offset.n < 1:
        raise ValueError(
            f'freq (--freq) must be a pandas frequency such as "h", "D", "W", "MS", "QS" or "YS", '
            f"not {freq!r}."
        )
    first = times.min() if start is None else read_edge("start", start, times).first
    ending = Edge(times.max()) if end is None else read_edge("end", end, times)
    last = ending.last
    if first > last:
        raise ValueError("start must come before end, and the events must not all be outside them.")
    # Calendar periods vary in length, so measure a few; NumPy's seconds span any two dates.
    anchor = pd.Timestamp("2000-01-03") + offset
    step = (anchor + 12 * offset - anchor) / pd.Timedelta(seconds=12)
    span = (last.asm8.astype("M8[us]") - first.asm8.astype("M8[us]")) / np.timedelta64(1, "s")
    check_length(span / step, "Use a coarser freq (--freq), and check for a mistyped date.")

    # Two more events, at the ends, stretch the periods over the whole span.
    inside = (times >= first) & ending.includes(times)
    # Nanoseconds overflow over 292 years, or near their limits, and decide no period of such spans.
    if last.year - first.year > 250 or first.year < 1700 or last.year > 2240:
        times, first, last = (_without_nanoseconds(each) for each in (times, first, last))
    ends = pd.DatetimeIndex([first, last])
    moments = times[inside].append(ends)
    ordered = pd.DatetimeIndex(np.sort(moments.asi8), dtype=moments.dtype)
    fixed = isinstance(offset, pd.offsets.Tick) and start is not None
    grouper = pd.Grouper(freq=offset, origin=first if fixed else "start_day")
    counts = pd.Series(0, ordered).groupby(grouper).size()
    counts = counts.iloc[: np.flatnonzero(counts)[-1] + 1]  # pandas may add an empty period
    positions = np.full(len(times), -1)
    positions[inside] = np.searchsorted(ordered.asi8[counts.cumsum() - 1], moments.asi8[:-2])

    def seconds(moments: pd.DatetimeIndex) -> Any:
        return moments.tz_localize(None).as_unit("us").asi8 / 1e6

    periods = counts.index
    low, high = periods[[0, -1]].tz_localize(None)
    day = pd.Timedelta(days=1)
    if grouper.closed == "right":  # such periods are labelled by their last day
        low, high = low - offset + day, high + day
    else:
        high += day * offset.n if isinstance(offset, pd.offsets.BusinessDay) else offset
    if freq in _PERIOD_ALIASES:
        periods = periods.tz_localize(None).to_period(freq)
    covered = seconds(pd.DatetimeIndex([low, high]))
    return _Bins(periods, positions, seconds(times), covered, seconds(ends))
