"""Check, complete and continue the index that labels a series' periods."""

import datetime
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.date_codes import read_codes
from senbd_bayes.data.index_storage import decode_index, encode_index
from senbd_bayes.data.limits import check_length
from senbd_bayes.data.spacing import find_grid
from senbd_bayes.data.time_text import parse_times
from senbd_bayes.errors import DataError

__all__ = [
    "SpacingError",
    "check_absent",
    "complete_index",
    "decode_index",
    "encode_index",
    "format_period",
    "future_index",
    "plain_times",
    "plot_times",
]


class SpacingError(DataError):
    """A gap or an uneven step, just before the label at `position`."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


def format_period(label: Any) -> str:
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


def check_absent(absent: str) -> None:
    """Refuse an unknown value of the `absent` argument."""
    if absent not in ("error", "zero", "missing"):
        raise ValueError(f'absent must be "error", "zero" or "missing", not {absent!r}.')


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
    positions, times_at, uneven = find_grid(times)
    if uneven is not None:
        raise SpacingError(
            f"The periods are unevenly spaced: {format_period(index[uneven])} follows "
            f"{format_period(index[uneven - 1])}, out of step with the others. Correct it, count "
            "events per period with bin_events (--events), or leave the times out.",
            uneven,
        )
    length = int(positions[-1]) + 1
    if length == len(index):
        return index, positions
    row = int(np.argmax(np.diff(positions) > 1))
    between = f"between {format_period(index[row])} and {format_period(index[row + 1])}"
    if absent == "error":
        first = format_period(_like(index, times_at(positions[row : row + 1] + 1))[0])
        raise SpacingError(
            f"The periods have a gap: {first} is absent, {between} ({length - len(index):,} absent "
            'in all). If nothing happened in absent periods, pass absent="zero" (--absent zero on '
            'the command line); if their counts are unknown, absent="missing" (--absent missing).',
            row + 1,
        )
    check_length(length, f"Check the times; the first gap is {between}.")
    added = np.setdiff1d(np.arange(length), positions, assume_unique=True)
    full = index.append(_like(index, times_at(added)))
    return full[np.argsort(np.append(positions, added))].rename(index.name), positions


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
    return _like(index, grid.times_at(grid.positions[-1] + ahead)).rename(index.name)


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
    """Return `_as_times`, with dates for numbers that spell them. Only a whole index shows that."""
    times = _as_times(index)
    reading = None if times is None else read_codes(times)
    return reading.dates if reading else times


def _as_times(index: pd.Index) -> pd.Index | None:
    """Return the index as numbers, periods, dates or durations; None for opaque labels."""
    if isinstance(index, pd.MultiIndex):
        raise DataError(
            "The index has several levels (a MultiIndex), but each period needs one label. Combine "
            "the levels into dates or periods, unstack the level that names the series, or call "
            "reset_index(drop=True)."
        )
    if index.hasnans:
        row = int(np.argmax(index.isna()))
        after = f", after {format_period(index[row - 1])}" if row else ""
        raise DataError(f"The index has no label at position {row}{after}. Give it its time.")
    times = index
    if not _is_timelike(times):
        times = pd.Index(index.tolist(), tupleize_cols=False)
        if times.inferred_type == "string":
            return _read_labels(tuple(times.tolist()))
        if times.inferred_type == "date":
            times = pd.DatetimeIndex(times)
    if not _is_timelike(times) or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise DataError(
            f"The index holds {times.inferred_type} values that cannot label periods. Use finite "
            "numbers, dates, periods or text, all of one kind, or call reset_index(drop=True)."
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
    times, problems = parse_times(texts)
    if not problems:
        return times
    readings = (parse_times(texts, dayfirst) for dayfirst in (True, False))
    valid = [times for times, problems in readings if not problems]
    return min(valid, key=_irregularity, default=None)


def _irregularity(times: pd.Index) -> float:
    if not (times.is_unique and times.is_monotonic_increasing):
        return np.inf
    return find_grid(times).positions[-1]


def _like(index: pd.Index, times: pd.Index) -> pd.Index:
    """Turn times back into the kind of label that the index uses."""
    own = _as_times(index)
    if own is not None and (reading := read_codes(own)):
        times = reading.numbers(times).astype(own.dtype)
    if isinstance(index[0], str):
        return pd.Index([format_period(time) for time in times], dtype="str")
    if type(index[0]) is datetime.date:
        return pd.Index(times.date)
    return times


def _check_order(index: pd.Index, times: pd.Index | None) -> None:
    keys = index if times is None else times
    if not keys.is_unique:
        label = format_period(index[np.argmax(keys.duplicated())])
        raise DataError(
            f"The period {label} is duplicated. Keep one row for each period, or add up its "
            "counts with groupby(level=0).sum()."
        )
    if times is not None and not times.is_monotonic_increasing:
        row = int(np.argmax(times[1:] < times[:-1]))
        raise DataError(
            f"The periods are out of order: {format_period(index[row + 1])} comes after "
            f"{format_period(index[row])}. Sort them oldest first, for example with sort_index()."
        )
