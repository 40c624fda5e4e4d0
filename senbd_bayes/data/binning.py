"""Count events in equal periods."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from senbd_bayes.data.limits import check_length
from senbd_bayes.data.notices import notify
from senbd_bayes.data.time_text import parse_times
from senbd_bayes.errors import DataError

_PERIOD_ALIASES = {"M": "MS", "Q": "QS", "Y": "YS"}


def bin_events(
    times: Any,
    freq: str | pd.DateOffset | None = None,
    *,
    width: float | None = None,
    start: Any = None,
    end: Any = None,
) -> pd.Series:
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
        A numeric `end` is excluded, and a date includes its whole day.

    Returns
    -------
    pandas.Series
        Integer counts, indexed by period.

    Warns
    -----
    DataWarning
        If events fall outside `start` and `end`, and so are left out.

    Examples
    --------
    >>> bin_events([0.2, 0.7, 2.5], width=1).tolist()
    [2, 0, 1]
    """
    if (freq is None) == (width is None):
        raise ValueError(
            'Give either freq (--freq), such as "MS", for dates, or width (--width) for numbers.'
        )
    events = _as_events(times)
    if events.empty and (start is None or end is None):
        raise DataError("There are no events. To get zeros, give both start and end.")
    if not events.empty and isinstance(events, pd.DatetimeIndex) != (width is None):
        raise DataError(
            "The times are numbers, so give the length of a period with width= (--width)."
            if width is None
            else 'The times are dates, so give a frequency such as "MS" with freq= (--freq).'
        )
    if width is None:
        counts = _bin_dates(pd.DatetimeIndex(events), freq, start, end)
    else:
        counts = _bin_numbers(events.to_numpy(float), width, start, end)
    if outside := len(events) - counts.sum():
        notify(f"Left out {outside:,} of {len(events):,} events, which are outside start and end.")
    return counts.astype(np.int64).rename("counts").rename_axis("time")


def _as_events(times: Any) -> pd.Index:
    if isinstance(times, pd.DataFrame) and times.shape[1] == 1:
        times = times.iloc[:, 0]
    if not pd.api.types.is_list_like(times) or getattr(times, "ndim", 1) != 1:
        raise DataError("Give the times as one column or list, with an entry for each event.")
    events = pd.Series(times if hasattr(times, "dtype") else list(times))
    if events.dtype.kind == "O":
        events = pd.Series(events.tolist())
    unknown = events.isna() | (events.dtype.kind == "f" and np.isinf(events))
    if unknown.any():
        raise DataError(
            f"The event at position {unknown.argmax()} has no finite time. Correct or remove it."
        )
    if events.dtype.kind in "iufM":
        return pd.Index(events)
    # Text, date objects and periods all print as times.
    texts = [str(event).strip() for event in events]
    parsed, problems = parse_times(texts)
    if problems:
        position = min(problems)
        problem = problems[position].split(" Pass dayfirst")[0].rstrip(".")
        raise DataError(
            f"The time {texts[position]!r} at position {position} {problem}. Convert the times "
            "with pandas.to_datetime, or to numbers."
        )
    return parsed.to_timestamp() if isinstance(parsed, pd.PeriodIndex) else parsed


def _bin_numbers(times: np.ndarray, width: float, start: Any, end: Any) -> pd.Series:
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
    return pd.Series(np.bincount(bins[inside].astype(np.int64), minlength=len(edges)), edges)


def _bin_dates(times: pd.DatetimeIndex, freq: Any, start: Any, end: Any) -> pd.Series:
    try:
        offset = to_offset(_PERIOD_ALIASES.get(freq, freq))
    except (ValueError, TypeError):
        offset = None
    if offset is None or offset.n < 1:
        raise ValueError(
            f'freq (--freq) must be a pandas frequency such as "h", "D", "W", "MS", "QS" or "YS", '
            f"not {freq!r}."
        )
    first = times.min() if start is None else _as_date(start, times)
    last = times.max() if end is None else _as_date(end, times)
    if (
        end is not None
        and last == last.normalize()
        and ":" not in (end if isinstance(end, str) else "")
    ):
        last += pd.DateOffset(days=1, microseconds=-1)
    if first > last:
        raise ValueError("start must come before end, and the events must not all be outside them.")
    # Calendar periods vary in length, so measure a few; NumPy's seconds span any two dates.
    anchor = pd.Timestamp("2000-01-03") + offset
    step = (anchor + 12 * offset - anchor) / pd.Timedelta(seconds=12)
    span = (last.asm8.astype("M8[us]") - first.asm8.astype("M8[us]")) / np.timedelta64(1, "s")
    check_length(span / step, "Use a coarser freq (--freq), and check for a mistyped date.")

    # Two weightless events stretch the periods over the whole span.
    inside = times[(times >= first) & (times <= last)]
    weights = pd.Series(1, inside.append(pd.DatetimeIndex([first, last])))
    weights.iloc[-2:] = 0
    fixed = isinstance(offset, pd.offsets.Tick) and start is not None
    counts = weights.resample(offset, origin=first if fixed else "start_day").sum()
    return counts.tz_localize(None).to_period(freq) if freq in _PERIOD_ALIASES else counts


def _as_date(edge: Any, times: pd.DatetimeIndex) -> pd.Timestamp:
    if isinstance(edge, int | float | np.number):
        raise ValueError(f'start and end must be dates such as "2020-01-31", not {edge!r}.')
    date = pd.Timestamp(edge)
    if date.tz is None:
        return date.tz_localize(times.tz)
    if times.tz is None and not times.empty:
        raise ValueError("start and end cannot have a time zone, since the events have none.")
    return date if times.tz is None else date.tz_convert(times.tz)
