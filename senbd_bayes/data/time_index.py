"""The index that labels a series' periods: finding its spacing, completing it, continuing it."""

import datetime
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.data.limits import check_length
from senbd_bayes.data.text import parse_times, read_coded_dates
from senbd_bayes.errors import DataError, Message, Phrase, argument_and_flag

_DAY = np.timedelta64(1, "D")
_MONTH_END = 31  # stands for the last day of any month
# Decimal years are usually rounded: 1990.08, 1990.17, 1990.25 are consecutive months.
_ROUNDING = 0.13
_MOST_STRETCHES = 12  # of periods that a message names


class SpacingError(DataError):
    """A gap or an uneven step in an index, just before the label at `position`."""

    # Unpickling passes the message alone, and sets the position afterwards.
    def __init__(self, message: Message, position: int = 0) -> None:
        super().__init__(message)
        self.message = message
        self.position = position


def complete_index(index: pd.Index, absent: str = "error") -> tuple[pd.Index, np.ndarray]:
    """Check that an index runs forward in even steps, adding absent periods if asked to.

    Parameters
    ----------
    index : pandas.Index
        Numbers, periods, dates, durations or text.
    absent : {"error", "zero", "missing"}
        Whether a gap is an error; the other two both add the absent periods.

    Returns
    -------
    full : pandas.Index
        `index` itself if it has no gaps.
    positions : numpy.ndarray
        The position in `full` of each period of `index`.
    """
    check_absent(absent)
    times = _as_dates(index)
    _check_order(index, times)
    if times is None or len(index) < 2:
        return index, np.arange(len(index))
    grid = find_grid(times)
    if grid.uneven is not None:
        raise _uneven_step(index, grid.uneven)
    positions = grid.positions
    length = int(positions[-1]) + 1
    if length == len(index):
        return index, positions
    row = int(np.argmax(np.diff(positions) > 1))
    before, after = format_period(index[row]), format_period(index[row + 1])
    if absent == "error":
        first_absent = _labelled_like(index, grid.times_at(positions[row : row + 1] + 1))[0]
        message = Message(
            "gap_in_periods",
            "The periods have a gap: {period} is absent, between {before} and {after} ({absent:,} "
            "absent in all).",
            "If nothing happened in absent periods, pass {zero}; if their counts are unknown, "
            "{missing}.",
            period=format_period(first_absent),
            before=before,
            after=after,
            absent=length - len(index),
            zero=Phrase('absent="zero" (--absent zero on the command line)', "--absent zero"),
            missing=argument_and_flag("absent", "missing"),
        )
        raise SpacingError(message, row + 1)
    check_length(length, f"Check the times; the first gap is between {before} and {after}.")
    added = np.setdiff1d(np.arange(length), positions, assume_unique=True)
    full = index.append(_labelled_like(index, grid.times_at(added)))
    return full[np.argsort(np.append(positions, added))].rename(index.name), positions


def check_absent(absent: str) -> None:
    """Refuse an unknown value of the `absent` argument."""
    if absent not in ("error", "zero", "missing"):
        raise ValueError(
            Message(
                "unknown_absent",
                'absent must be "error", "zero" or "missing", not {absent!r}.',
                absent=absent,
            )
        )


def future_index(index: pd.Index, horizon: int) -> pd.Index:
    """Return the `horizon` periods after a valid index, as labels of the same kind.

    Labels that do not read as times continue as ``"+1"``, ``"+2"``, and so on. Dates without a
    ``freq`` continue their own pattern, so a lone Monday to Friday is followed by Saturday.
    """
    ahead = np.arange(1, horizon + 1)
    times = _as_dates(index)
    if isinstance(times, pd.RangeIndex):
        start = index[-1] + index.step
        return pd.RangeIndex(start, start + horizon * index.step, index.step, name=index.name)
    if times is None:
        return pd.Index([f"+{step}" for step in ahead], name=index.name)
    grid = find_grid(times)
    return _labelled_like(index, grid.times_at(grid.positions[-1] + ahead)).rename(index.name)


def format_period(label: object) -> str:
    """Write a period as a person would: ``2020``, ``2020-W05``, ``2020-03-01``."""
    if label is pd.NaT:
        return "NaT"
    if isinstance(label, np.datetime64):
        return format_period(pd.Timestamp(label))
    if isinstance(label, datetime.datetime):
        if label.time() == datetime.time():
            return label.date().isoformat()
        whole_minute = not (label.second or label.microsecond)
        return label.isoformat(" ", "minutes" if whole_minute else "auto")
    if isinstance(label, pd.Period) and label.freqstr == "W-SUN":
        year, week, _ = label.start_time.isocalendar()
        return f"{year}-W{week:02d}"
    if isinstance(label, float | np.floating):
        return f"{label:.12g}"
    return str(label).removesuffix(" 00:00:00")


def list_periods(periods: pd.Index, chosen: np.ndarray) -> str:
    """Name the chosen periods, a long stretch by its ends: ``2001, 2002, 2005 to 2009``."""
    stretches = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    words = []
    for first, stop in stretches[:_MOST_STRETCHES]:
        if stop - first > 3:
            words.append(" to ".join(map(format_period, periods[[first, stop - 1]])))
        else:
            words.extend(map(format_period, periods[first:stop]))
    more = np.diff(stretches[_MOST_STRETCHES:]).sum()
    return ", ".join(words) + (f" and {more:,} more" if more else "")


def plot_times(index: pd.Index) -> np.ndarray:
    """Return values for a Matplotlib axis.

    Periods (their starts), dates (local time) and numbers that spell dates give naive
    ``datetime64``, other numbers stay as they are, durations give days, and labels that do not
    read as times give positions. Pass a whole index, since a part of it may read otherwise.
    """
    # The last positions of a very long series, such as 200001 to 200040, are not weeks.
    times = index if isinstance(index, pd.RangeIndex) else _as_dates(index)
    if times is None:
        return np.arange(len(index))
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize(None)
    if isinstance(times, pd.TimedeltaIndex):
        times = times / pd.Timedelta(days=1)
    return times.to_numpy(copy=True)


def plain_times(index: pd.Index) -> np.ndarray:
    """Return distinct labels that netCDF and nutpie can hold: text, numbers or naive dates.

    If any date is before 1679 or after 2261, or if they are in nanoseconds and span over 290 years,
    all are ISO text.
    """
    if index.inferred_type == "string":
        return index.to_numpy(dtype=object)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert("UTC")  # Local times repeat when the clocks go back.
    if index.dtype.kind in "iuf":
        return index.to_numpy(copy=True)
    times = plot_times(index)
    if times.dtype.kind != "M" or not times.size:
        return times
    # xarray reads dates as nanoseconds, which reach no further than this, and writes differences.
    years = times.astype("M8[Y]").astype(int)
    if np.abs(years).max() > 291 or (times.dtype == "M8[ns]" and np.ptp(years) > 290):
        return np.datetime_as_string(times, unit="auto").astype(object)
    return times


def _as_dates(index: pd.Index) -> pd.Index | None:
    """Return the index as times, with dates for numbers such as 202003; None for opaque labels."""
    times = _as_times(index)
    if times is None:
        return None
    coded = read_coded_dates(times)
    return coded.dates if coded else times


def _as_times(index: pd.Index) -> pd.Index | None:
    """Return the index as numbers, periods, dates or durations; None for opaque labels."""
    if isinstance(index, pd.MultiIndex):
        raise DataError(
            Message(
                "index_has_levels",
                "The index has several levels (a MultiIndex), but each period needs one label.",
                "Combine the levels into dates or periods, unstack the level that names the "
                "series, or call reset_index(drop=True).",
            )
        )
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        raise DataError(
            Message(
                "index_lacks_label",
                "The index has no label at position {position}{after}.",
                "Give it its time.",
                position=row,
                after=f", after {format_period(index[row - 1])}" if row else "",
            )
        )
    times = index
    if not _is_timelike(times):
        times = pd.Index(index.tolist(), tupleize_cols=False)
        if times.inferred_type == "string":
            return _read_labels(tuple(times.tolist()))
        if times.inferred_type == "date":
            times = pd.DatetimeIndex(times)
    if not _is_timelike(times) or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError(
            Message(
                "index_not_times",
                "The index holds {kind} values that cannot label periods.",
                "Use finite numbers, dates, periods or text, all of one kind, or call "
                "reset_index(drop=True).",
                kind=times.inferred_type,
            )
        )
    return times


def _is_timelike(index: pd.Index) -> bool:
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex):
        return True
    return index.dtype.kind in "iuf"


@lru_cache(maxsize=8)
def _read_labels(labels: tuple[str, ...]) -> pd.Index | None:
    """Read text as times if all of it can be; day or month first, whichever is more regular."""
    texts = [label.strip() for label in labels]
    times, faults = parse_times(texts)
    if not faults:
        return times
    readings = (parse_times(texts, dayfirst) for dayfirst in (True, False))
    valid = [times for times, faults in readings if not faults]
    return min(valid, key=_irregularity, default=None)


def _irregularity(times: pd.Index) -> float:
    """Return the number of steps that the times span, which is least if they have no gaps."""
    if not (times.is_unique and times.is_monotonic_increasing):
        return np.inf
    return find_grid(times).positions[-1]


def _labelled_like(index: pd.Index, times: pd.Index) -> pd.Index:
    """Turn times back into the kind of label that the index uses."""
    own = _as_times(index)
    if own is not None:
        coded = read_coded_dates(own)
        if coded:
            times = coded.numbers(times).astype(own.dtype)
    if isinstance(index[0], str):
        return pd.Index([format_period(time) for time in times], dtype="str")
    if type(index[0]) is datetime.date:
        return pd.Index(times.date)
    return times


def _check_order(index: pd.Index, times: pd.Index | None) -> None:
    """Refuse a repeated label, and `times` that do not increase; opaque labels have none."""
    keys = index if times is None else times
    if not keys.is_unique:
        raise DataError(
            Message(
                "duplicate_period",
                "The period {period} is duplicated.",
                "Keep one row for each period, or add up its counts with groupby(level=0).sum().",
                period=format_period(index[np.argmax(keys.duplicated())]),
            )
        )
    if times is not None and not times.is_monotonic_increasing:
        row = int(np.argmax(times[1:] < times[:-1]))
        raise DataError(
            Message(
                "periods_out_of_order",
                "The periods are out of order: {period} comes after {previous}.",
                "Sort them oldest first, for example with sort_index().",
                period=format_period(index[row + 1]),
                previous=format_period(index[row]),
            )
        )


def _uneven_step(index: pd.Index, row: int) -> SpacingError:
    message = Message(
        "uneven_periods",
        "The periods are unevenly spaced: {period} follows {previous}, out of step with the "
        "others.",
        "Correct it, count events per period with {bin_events}, or leave the times out.",
        period=format_period(index[row]),
        previous=format_period(index[row - 1]),
        bin_events=Phrase("bin_events (--events)", "--events"),
    )
    return SpacingError(message, row)


class TimeGrid(NamedTuple):
    """A regular sequence of times, such as month ends, that holds some given times.

    Attributes
    ----------
    positions : numpy.ndarray
        Where each given time lies in the sequence, counting from 0. A jump is a gap.
    times_at : callable
        Returns the times at any positions, past either end too.
    uneven : int or None
        The row of the first time that breaks the pattern of the others, if one does.
    """

    positions: np.ndarray
    times_at: Callable[[np.ndarray], pd.Index]
    uneven: int | None = None


def find_grid(times: pd.Index) -> TimeGrid:
    """Return the coarsest grid that holds these strictly increasing times."""
    if isinstance(times, pd.PeriodIndex):
        return _whole_grid(
            times.asi8,
            lambda ordinals: pd.PeriodIndex.from_ordinals(ordinals, freq=times.freq),
            step=times.freq.n,
        )
    if getattr(times, "freq", None) is not None:
        return _declared_grid(times)
    if isinstance(times, pd.DatetimeIndex):
        return _date_grid(times)
    if isinstance(times, pd.TimedeltaIndex):
        return _whole_grid(times.asi8, lambda ticks: pd.Index(ticks.astype(times.dtype)))
    if isinstance(times, pd.RangeIndex):
        return TimeGrid(np.arange(len(times)), lambda at: pd.Index(times.start + at * times.step))
    values = times.to_numpy()
    if values.dtype.kind != "f":
        return _whole_grid(values.astype(np.int64), pd.Index)
    if np.abs(values).max() < 2**53 and (values % 1 == 0).all():
        return _whole_grid(values.astype(np.int64), lambda whole: pd.Index(whole, dtype=float))
    return _float_grid(values.astype(float))


def _whole_grid(
    ticks: np.ndarray, to_times: Callable[[np.ndarray], pd.Index], step: int | None = None
) -> TimeGrid:
    """Return the grid of whole numbers, which `to_times` turns back into times."""
    steps = np.diff(ticks)
    common = int(np.gcd.reduce(steps)) or 1
    # A PeriodIndex states its step, so every other month has gaps; plain numbers state none.
    size = common if step is None or common % step else step
    uneven = None
    if step is None and (steps != size).any():
        # Weekly dates with one slip share a daily grid, but they are not days with gaps.
        usual = np.sort(steps)[len(steps) // 2]
        if usual > 3 * size and np.mean(steps == usual) >= 0.6 and (steps % usual).any():
            uneven = int(np.argmax(steps % usual != 0)) + 1
    return TimeGrid((ticks - ticks[0]) // size, lambda at: to_times(ticks[0] + at * size), uneven)


def _float_grid(values: np.ndarray) -> TimeGrid:
    """Return the grid of fractions that may have been rounded, such as decimal years."""
    steps = np.diff(values) if len(values) > 1 else np.ones(1)
    size = steps[steps < 1.5 * steps.min()].mean()
    multiples = np.minimum(steps / size, 1e11)
    off = np.abs(multiples - np.round(multiples)) > _ROUNDING
    positions = np.append(0, np.round(multiples).cumsum()).astype(np.int64)[: len(values)]
    if positions[-1]:
        size = (values[-1] - values[0]) / positions[-1]
    # Twelve digits of the step turn 0.30000000000000004 back into 0.3.
    digits = 12 - int(np.ceil(np.log10(size)))
    return TimeGrid(
        positions,
        lambda at: pd.Index(np.round(values[0] + at * size, digits)),
        int(off.argmax()) + 1 if off.any() else None,
    )


def _declared_grid(times: pd.Index) -> TimeGrid:
    """Return the grid of dates or durations whose index has a ``freq``."""
    make = pd.date_range if isinstance(times, pd.DatetimeIndex) else pd.timedelta_range

    def times_at(at: np.ndarray) -> pd.Index:
        periods = int(at.max(initial=0)) + 1
        span = {"periods": periods, "freq": times.freq, "unit": times.unit}
        try:
            return make(times[0], **span)[at]
        except ValueError:
            if getattr(times, "tz", None) is None:
                raise
            # A change of the clocks skips or repeats this time of day.
            return _on_the_wall(make(times[0].tz_localize(None), **span)[at], times.tz)

    return TimeGrid(np.arange(len(times)), times_at)


def _on_the_wall(naive: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Return the first moment at which the zone's clocks reach each time."""
    first = np.ones(len(naive), dtype=bool)
    return naive.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def _date_grid(times: pd.DatetimeIndex) -> TimeGrid:
    """Return the first calendar in which the dates have no gap, or else that with the fewest."""
    grids = []
    for grid in _date_grids(times):
        if grid.positions[-1] == len(times) - 1:
            return grid
        grids.append(grid)
    return min(grids, key=lambda grid: grid.positions[-1])


def _date_grids(times: pd.DatetimeIndex) -> Iterator[TimeGrid]:
    """Yield each calendar that holds the dates, the most exact first."""
    clock = times.tz_localize(None).to_numpy()
    days, months = clock.astype("M8[D]"), clock.astype("M8[M]")
    time_of_day = np.sort(clock - days)[len(clock) // 2]
    day = (days - months).astype(np.int64) + 1
    days_left = (_day_of(months, _MONTH_END) - days).astype(np.int64)

    def local(values: np.ndarray) -> pd.Index:
        return _on_the_wall(pd.DatetimeIndex(values.astype(clock.dtype)), times.tz)

    def on_days(
        ticks: np.ndarray, to_days: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[TimeGrid]:
        ticks = ticks.astype(np.int64)
        if (np.diff(ticks) > 0).all():
            yield _whole_grid(ticks, lambda new: local(to_days(new) + time_of_day))

    # The same one to three days of every month: month starts or ends, half months, thirds.
    marks = np.where(days_left == 0, _MONTH_END, day)
    anchors = np.unique(marks)
    n = len(anchors)
    if n == 1 or (n <= 3 and len(times) > n + 1 and np.diff(anchors).min() >= 9):
        yield from on_days(
            months.astype(np.int64) * n + np.searchsorted(anchors, marks),
            lambda new: _day_of((new // n).astype("M8[M]"), anchors[new % n]),
        )

    # A day whose midnight the clocks skip starts at one o'clock, and the next at midnight again.
    if times.tz is not None and local(days + time_of_day).equals(times):
        yield from on_days(days, lambda new: new.astype("M8[D]"))

    # Where clocks change, days follow the clock on the wall and hours follow elapsed time.
    elapsed = _whole_grid(
        times.asi8,
        lambda new: pd.DatetimeIndex(new.astype(clock.dtype), tz="UTC").tz_convert(times.tz),
    )
    steps = np.diff(clock)
    if (steps < _DAY).any():
        yield elapsed
    if (steps > np.timedelta64(1, "h")).all():
        yield _whole_grid(clock.astype(np.int64), local)
    yield elapsed

    if np.is_busday(days).all():
        if (days == _first_workday(months)).all():
            yield from on_days(months, lambda new: _first_workday(new.astype("M8[M]")))
        if (days == _last_workday(months)).all():
            yield from on_days(months, lambda new: _last_workday(new.astype("M8[M]")))
        # After the months, since several of those in a row can have 22 workdays each.
        yield from on_days(
            np.busday_count(days[0], days), lambda new: np.busday_offset(days[0], new)
        )

    # About the same day of each month or the same time of each day: mid-months, report times.
    if np.ptp(day) <= 6:
        yield from on_days(months, lambda new: _day_of(new.astype("M8[M]"), int(np.median(day))))
    if np.ptp(clock - days) <= np.timedelta64(6, "h"):
        yield from on_days(days, lambda new: new.astype("M8[D]"))


def _day_of(months: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """Return that day of each month, or the month's last if it is shorter."""
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - _DAY
    return np.minimum(months.astype("M8[D]") + (day - 1) * _DAY, last)


def _first_workday(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_day_of(months, 1), 0, roll="forward")


def _last_workday(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_day_of(months, _MONTH_END), 0, roll="backward")
