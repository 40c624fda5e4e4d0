"""Numbers that spell dates, such as 201912 for a month, and the dates that they spell."""

import datetime
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from epiweeks import Week


class Code(NamedTuple):
    """A way to write a date as a number: the year, then `digits` more."""

    digits: int
    read: Callable[[int, int], datetime.date]
    write: Callable[[datetime.date], int]


def _weeks(system: str) -> Code:
    return Code(
        2,
        lambda year, week: Week(year, week, system).startdate(),
        lambda date: int(Week.fromdate(date, system).cdcformat()),
    )


_MONTHS = Code(2, lambda y, m: datetime.date(y, m, 1), lambda d: 100 * d.year + d.month)
_CODES = (
    Code(1, lambda y, q: datetime.date(y, 3 * q - 2, 1), lambda d: 10 * d.year + d.month // 3 + 1),
    _MONTHS,
    _weeks("iso"),
    _weeks("cdc"),
    Code(4, lambda y, md: datetime.date(y, *divmod(md, 100)), lambda d: int(f"{d:%Y%m%d}")),
)


class Reading(NamedTuple):
    """The first day of each period, and the code, after multiplying the numbers by `scale`."""

    dates: pd.DatetimeIndex
    code: Code
    scale: int

    def numbers(self, dates: pd.Index) -> pd.Index:
        """Write other dates in the same way."""
        written = pd.Index([self.code.write(date) for date in dates.date], dtype="int64")
        return written if self.scale == 1 else written / self.scale


def read_codes(index: pd.Index) -> Reading | None:
    """Read numbers as quarters (20194), months (201912, 2019.12), weeks (201952) or days.

    All of them must fit one of these, in the years 1600 to 2199.
    """
    if index.dtype.kind not in "iuf" or index.empty or index.min() < 1600:
        return None
    values = index.to_numpy(dtype=float)
    scale = 100 if values.max() < 2200 else 1
    whole = np.round(values * scale)
    if whole.max() >= 2200e4 or np.abs(whole - values * scale).max() > 1e-6:
        return None
    return _read(tuple(whole.astype(int).tolist()), scale)


@lru_cache(maxsize=8)
def _read(numbers: tuple[int, ...], scale: int) -> Reading | None:
    readings = []
    for code in _CODES if scale == 1 else [_MONTHS]:
        unit = 10**code.digits
        if min(numbers) >= 1600 * unit and max(numbers) < 2200 * unit:
            with suppress(ValueError):
                dates = [code.read(*divmod(number, unit)) for number in numbers]
                readings.append(Reading(pd.DatetimeIndex(dates), code, scale))
                if code is _MONTHS:
                    break
    # The two calendars of weeks differ in which years have a week 53.
    return min(readings, key=lambda reading: np.ptp(reading.dates.asi8), default=None)
