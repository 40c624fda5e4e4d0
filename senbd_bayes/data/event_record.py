"""The events that a model of event times describes, and the window in which they were observed."""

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

from senbd_bayes.data.time_index import decode_index, encode_index, format_period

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
class EventRecord:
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
