"""Find the regular grid, of numbers or of the calendar, that increasing times lie on."""

from collections.abc import Callable, Iterator
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

_DAY = np.timedelta64(1, "D")
_MONTH_END = 31
# Decimal years are usually rounded: 1990.08, 1990.17, 1990.25 are consecutive months.
_ROUNDING = 0.13


class Grid(NamedTuple):
    """Where each time lies on a grid, counting from 0, and the time at any position.

    `uneven` is the row of the first time that breaks the pattern of the others, if one does.
    """

    positions: np.ndarray
    times_at: Callable[[np.ndarray], pd.Index]
    uneven: int | None = None


def find_grid(times: pd.Index) -> Grid:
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
        return Grid(np.arange(len(times)), lambda at: pd.Index(times.start + at * times.step))
    values = times.to_numpy()
    if values.dtype.kind != "f":
        return _whole_grid(values.astype(np.int64), pd.Index)
    if np.abs(values).max() < 2**53 and (values % 1 == 0).all():
        return _whole_grid(values.astype(np.int64), lambda whole: pd.Index(whole, dtype=float))
    return _float_grid(values.astype(float))


def _whole_grid(
    ticks: np.ndarray, to_times: Callable[[np.ndarray], pd.Index], step: int | None = None
) -> Grid:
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
    return Grid((ticks - ticks[0]) // size, lambda at: to_times(ticks[0] + at * size), uneven)


def _float_grid(values: np.ndarray) -> Grid:
    steps = np.diff(values) if len(values) > 1 else np.ones(1)
    size = steps[steps < 1.5 * steps.min()].mean()
    multiples = np.minimum(steps / size, 1e11)
    off = np.abs(multiples - np.round(multiples)) > _ROUNDING
    positions = np.append(0, np.round(multiples).cumsum()).astype(np.int64)[: len(values)]
    if positions[-1]:
        size = (values[-1] - values[0]) / positions[-1]
    # Twelve digits of the step turn 0.30000000000000004 back into 0.3.
    digits = 12 - int(np.ceil(np.log10(size)))
    return Grid(
        positions,
        lambda at: pd.Index(np.round(values[0] + at * size, digits)),
        int(off.argmax()) + 1 if off.any() else None,
    )


def _declared_grid(times: pd.Index) -> Grid:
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

    return Grid(np.arange(len(times)), times_at)


def _on_the_wall(naive: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Return the first moment at which the zone's clocks reach each time."""
    first = np.ones(len(naive), dtype=bool)
    return naive.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def _date_grid(times: pd.DatetimeIndex) -> Grid:
    grids = []
    for grid in _date_grids(times):
        if grid.positions[-1] == len(times) - 1:
            return grid
        grids.append(grid)
    return min(grids, key=lambda grid: grid.positions[-1])


def _date_grids(times: pd.DatetimeIndex) -> Iterator[Grid]:
    """Yield each calendar that holds the dates, the most exact first."""
    clock = times.tz_localize(None).to_numpy()
    days, months = clock.astype("M8[D]"), clock.astype("M8[M]")
    time_of_day = np.sort(clock - days)[len(clock) // 2]
    day = (days - months).astype(np.int64) + 1
    left = (_day_of(months, _MONTH_END) - days).astype(np.int64)

    def local(values: np.ndarray) -> pd.Index:
        return _on_the_wall(pd.DatetimeIndex(values.astype(clock.dtype)), times.tz)

    def on_days(ticks: np.ndarray, to_days: Callable[[np.ndarray], np.ndarray]) -> Iterator[Grid]:
        ticks = ticks.astype(np.int64)
        if (np.diff(ticks) > 0).all():
            yield _whole_grid(ticks, lambda new: local(to_days(new) + time_of_day))

    # The same one to three days of every month: month starts or ends, half months, thirds.
    marks = np.where(left == 0, _MONTH_END, day)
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
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - _DAY
    return np.minimum(months.astype("M8[D]") + (day - 1) * _DAY, last)


def _first_workday(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_day_of(months, 1), 0, roll="forward")


def _last_workday(months: np.ndarray) -> np.ndarray:
    return np.busday_offset(_day_of(months, _MONTH_END), 0, roll="backward")
