"""The number at risk in each series and period."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.alignment import aligned, as_numbers, check_future, refuse, rows_of, select
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.notices import listing, notify
from senbd_bayes.data.series_names import as_names, joined_name
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError


def checked_exposure(
    exposure: Any,
    index: pd.Index,
    series: pd.Index,
    *,
    counts: pd.DataFrame | np.ndarray | None = None,
    name: str = "exposure",
    strict: bool = False,
    presample: int = 0,
) -> np.ndarray:
    """Return finite exposures on (series, period), matched by label.

    Parameters
    ----------
    exposure : object
        One number, one column for all series, a column for each, or a number for each by name.
    index, series : pandas.Index
        The periods, and the names of the series.
    counts : DataFrame, or array on (series, period), optional
        Without them, every exposure must be above zero. With them, it may be zero where the count
        is zero or missing. It may be unknown where the count is missing or in the presample, and
        then takes the last value above zero, or before any the first.
    name : str
        What messages call it.
    strict : bool
        Refuse a name that is not one of the series.
    presample : int
        The number of first periods that are not scored.
    """
    frame = _column_for_each(name, exposure, index, series, strict)
    past = counts.to_numpy().T if isinstance(counts, pd.DataFrame) else counts
    values = np.empty((len(series), len(index)))
    guessed = np.zeros(len(index), dtype=bool)
    for i in range(len(series)):
        column = frame.iloc[:, i % frame.shape[1]]
        place = f"{name} of {str(series[i])!r}" if frame.shape[1] > 1 else name
        own = None if past is None else past[i]
        values[i] = _checked_column(place, column, own, presample)
        if own is not None:
            guessed |= column.isna().to_numpy() & np.isnan(own)
    if guessed.any():
        notify(
            f"{name} and the count are both missing in {guessed.sum():,} of {len(index):,} "
            f"periods, the first at {format_period(index[guessed.argmax()])}. The expected count "
            f"there uses the last known {name}."
        )
    return values


def future_exposure(
    exposure: Any, index: pd.Index, series: pd.Index, *, needed: bool, name: str = "exposure"
) -> np.ndarray | None:
    """Return the exposure of future periods, which is given if and only if it is `needed`."""
    check_future(name, exposure, index, needed)
    return checked_exposure(exposure, index, series, name=name) if needed else None


def exposure_of(series: Hashable, exposure: Any) -> Any:
    """Return one series' own part of an exposure that may hold many, still unchecked."""
    table = exposure if isinstance(exposure, dict) else to_pandas(exposure, name="exposure")
    if isinstance(table, pd.DataFrame | dict) and isinstance(series, tuple) and series not in table:
        series = joined_name(series)
    if not isinstance(table, pd.DataFrame | dict) or (
        len(table.keys()) == 1 and series not in table
    ):
        return exposure
    if series not in table:
        raise DataError(f"exposure has no column {series!r}. Give it one for each series.")
    if isinstance(table, dict) or table is exposure or not isinstance(table.index, pd.RangeIndex):
        return table[series]
    return table[series].to_numpy()  # These rows had no labels.


def _checked_column(
    place: str, column: pd.Series, counts: np.ndarray | None, presample: int
) -> np.ndarray:
    numbers = as_numbers(column)
    unknown = empty = np.zeros(len(column), dtype=bool)
    finite, positive = "Every period needs a finite number", "It must be above zero"
    if counts is not None:
        unknown = column.isna().to_numpy() & (
            np.isnan(counts) | (np.arange(len(counts)) < presample)
        )
        empty = (numbers == 0) & ~(counts > 0)
        finite += ", unless its count is missing too"
        positive += ", or zero where the count is zero or missing"
    refuse(place, column, ~np.isfinite(numbers) & ~unknown, finite)
    refuse(place, column, (numbers <= 0) & ~empty, positive)
    refuse(place, column, np.array([not (numbers > 0).any()]), "It must be above zero somewhere")
    known = pd.Series(numbers).where(numbers > 0)
    return np.where(unknown, known.ffill().bfill(), numbers)


def _column_for_each(
    name: str, exposure: Any, index: pd.Index, series: pd.Index, strict: bool
) -> pd.DataFrame:
    """Return one column for all the series, or one for each in their order."""
    exposure = to_pandas(exposure, index, name=name)
    by_name = isinstance(exposure, pd.Series) and _names_series(exposure.index, index, series)
    if by_name:
        cells = np.broadcast_to(exposure.to_numpy(), (len(index), len(exposure)))
        exposure = pd.DataFrame(cells, index, exposure.index)
    if isinstance(exposure, pd.DataFrame):
        exposure = exposure.set_axis(as_names(exposure.columns, series), axis=1)
    elif isinstance(exposure, dict):
        exposure = dict(zip(as_names(exposure, series), exposure.values(), strict=True))
    frame = aligned(name, exposure, index)
    if isinstance(exposure, pd.DataFrame | dict) and max(len(series), frame.shape[1]) > 1:
        names = list(map(str, series))
        lacking = [each for each in names if each not in frame.columns]
        if lacking and by_name:
            raise DataError(f"{name} has no value for {listing(lacking)}. Give each series one.")
        chosen = select(name, frame, names)
        if strict and (extra := frame.columns.difference(names).tolist()):
            raise DataError(
                f"{name} names {listing(extra)}, but the counts have no such series. Correct the "
                "name, or leave it out."
            )
        return chosen
    if frame.shape[1] not in (1, len(series)):
        raise DataError(f"{name} has {frame.shape[1]} columns for {len(series)} series.")
    return frame


def _names_series(labels: pd.Index, index: pd.Index, series: pd.Index) -> bool:
    """Whether these labels name series, not periods; small whole numbers could do either."""
    if labels.equals(index):
        return False
    if isinstance(labels, pd.MultiIndex):
        labels = as_names(labels, series)
    if len(labels) == len(series) and series.isin(labels).all():
        return True
    periods = (rows_of(labels.unique(), index) >= 0).any()
    return not periods and not set(map(str, series)).isdisjoint(as_names(labels, series))
