"""What is known beside the counts: exposure, the pool at risk, and each series' neighbours.

All are matched to the counts by label.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.containers import (
    aligned,
    as_names,
    as_numbers,
    bad_cell,
    check_future,
    joined_name,
    positions_among,
    refuse_cells,
    select_columns,
    to_pandas,
)
from senbd_bayes.data.limits import MAX_COUNT
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, Message, listing, notify


def checked_exposure(
    exposure: object,
    index: pd.Index,
    series: pd.Index,
    *,
    counts: np.ndarray | None = None,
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
    counts : array on (series, period), optional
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
    shared = frame.shape[1] == 1
    values = np.empty((len(series), len(index)))
    guessed = np.zeros(len(index), dtype=bool)
    for i in range(len(series)):
        column = frame.iloc[:, 0 if shared else i]
        place = name if shared else f"{name} of {str(series[i])!r}"
        own_counts = None if counts is None else counts[i]
        values[i] = _checked_column(place, column, own_counts, presample)
        if own_counts is not None:
            guessed |= column.isna().to_numpy() & np.isnan(own_counts)
    if guessed.any():
        notify(
            Message(
                "exposure_carried_forward",
                "{name} and the count are both missing in {missing:,} of {periods:,} periods, the "
                "first at {first}. The expected count there uses the last known {name}.",
                name=name,
                missing=guessed.sum(),
                periods=len(index),
                first=format_period(index[guessed.argmax()]),
            )
        )
    return values


def future_exposure(
    exposure: object, index: pd.Index, series: pd.Index, *, needed: bool
) -> np.ndarray | None:
    """Return the exposure of future periods, which is given if and only if it is `needed`."""
    check_future("exposure", exposure, index, needed)
    return checked_exposure(exposure, index, series) if needed else None


def exposure_of(series: Hashable, exposure: object) -> object:
    """Return one series' own part of an exposure that may hold many, still unchecked."""
    table = exposure if isinstance(exposure, dict) else to_pandas(exposure, name="exposure")
    if not isinstance(table, pd.DataFrame | dict):
        return exposure
    if isinstance(series, tuple) and series not in table:
        series = joined_name(series)
    if series not in table:
        if len(table.keys()) == 1:  # One column serves every series.
            return exposure
        raise DataError(
            Message(
                "exposure_lacks_column",
                "exposure has no column {series!r}.",
                "Give it one for each series.",
                series=series,
            )
        )
    if isinstance(table, dict) or table is exposure or not isinstance(table.index, pd.RangeIndex):
        return table[series]
    return table[series].to_numpy()  # These rows had no labels.


def _checked_column(
    place: str, column: pd.Series, counts: np.ndarray | None, presample: int
) -> np.ndarray:
    """Check the exposure of one series, and fill it in where it may be unknown."""
    numbers = as_numbers(column)
    if counts is None:
        unknown = empty = np.zeros(len(column), dtype=bool)
        finite = "Every period needs a finite number."
        positive = "It must be above zero."
    else:
        unscored = np.isnan(counts) | (np.arange(len(counts)) < presample)
        unknown = column.isna().to_numpy() & unscored
        empty = (numbers == 0) & ~(counts > 0)
        finite = "Every period needs a finite number, unless its count is missing too."
        positive = "It must be above zero, or zero where the count is zero or missing."
    refuse_cells(place, column, ~np.isfinite(numbers) & ~unknown, finite)
    refuse_cells(place, column, (numbers <= 0) & ~empty, positive)
    if not (numbers > 0).any():
        raise bad_cell(place, column, 0, "It must be above zero somewhere.")
    if not unknown.any():
        return numbers
    known = pd.Series(numbers).where(numbers > 0)
    return np.where(unknown, known.ffill().bfill(), numbers)


def _column_for_each(
    name: str, given: object, index: pd.Index, series: pd.Index, strict: bool
) -> pd.DataFrame:
    """Return one column of exposure for all the series, or one for each in their order."""
    exposure = to_pandas(given, index, name=name)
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
        return _columns_by_name(name, frame, series, one_value_each=by_name, strict=strict)
    if frame.shape[1] not in (1, len(series)):
        raise DataError(
            Message(
                "exposure_columns_mismatch",
                "{name} has {columns} columns for {series} series.",
                name=name,
                columns=frame.shape[1],
                series=len(series),
            )
        )
    return frame


def _columns_by_name(
    name: str, frame: pd.DataFrame, series: pd.Index, *, one_value_each: bool, strict: bool
) -> pd.DataFrame:
    """Return the column of each series; `strict` refuses a column that names none of them."""
    names = list(map(str, series))
    lacking = [each for each in names if each not in frame.columns]
    if lacking and one_value_each:
        raise DataError(
            Message(
                "exposure_lacks_series",
                "{name} has no value for {series}.",
                "Give each series one.",
                name=name,
                series=listing(lacking),
            )
        )
    chosen = select_columns(name, frame, names)
    extra = frame.columns.difference(names).tolist()
    if strict and extra:
        raise DataError(
            Message(
                "exposure_of_unknown_series",
                "{name} names {series}, but the counts have no such series.",
                "Correct the name, or leave it out.",
                name=name,
                series=listing(extra),
            )
        )
    return chosen


def _names_series(labels: pd.Index, index: pd.Index, series: pd.Index) -> bool:
    """Tell whether these labels name series, not periods; small whole numbers could do either."""
    if labels.equals(index):
        return False
    if isinstance(labels, pd.MultiIndex):
        labels = as_names(labels, series)
    if len(labels) == len(series) and series.isin(labels).all():
        return True
    periods = (positions_among(labels.unique(), index) >= 0).any()
    return not periods and not set(map(str, series)).isdisjoint(as_names(labels, series))


def check_pool(pool: np.ndarray, index: pd.Index, counts: np.ndarray | None = None) -> None:
    """Refuse a pool at risk on (series, period) that is not whole, or is below its count."""
    counts = np.zeros(pool.shape) if counts is None else counts

    def first(bad: np.ndarray) -> dict[str, object]:
        period, row = np.argwhere(bad.T)[0]
        label = format_period(index[period])
        return {"pool": pool[row, period], "count": counts[row, period], "period": label}

    fractional, too_large, exceeded = pool % 1 != 0, pool >= MAX_COUNT, counts > pool
    if fractional.any():
        raise DataError(
            Message(
                "fractional_pool",
                "at_risk is {pool:.16g} at period {period}.",
                "It must be a whole number. Round it yourself if it is an estimate.",
                **first(fractional),
            )
        )
    if too_large.any():
        raise DataError(
            Message(
                "pool_above_limit",
                "at_risk is {pool:.16g} at period {period}.",
                "It must be below {limit:g}.",
                limit=MAX_COUNT,
                **first(too_large),
            )
        )
    if exceeded.any():
        raise DataError(
            Message(
                "pool_below_count",
                "at_risk is {pool:.16g} at period {period}. The count there is {count:.0f}, and "
                "cannot be above its pool.",
                "Correct either.",
                **first(exceeded),
            )
        )


def future_pool(at_risk: object, index: pd.Index, series: pd.Index) -> np.ndarray:
    """Return the checked pool at risk of future periods, on (series, period)."""
    pool = checked_exposure(at_risk, index, series, name="at_risk")
    check_pool(pool, index)
    return pool


class Neighbours(NamedTuple):
    """The pairs of series in which one, the source, excites the other, the target.

    Attributes
    ----------
    edges : numpy.ndarray
        On (2, pair): the position of each pair's target, and below it that of its source.
    weights : numpy.ndarray
        On (pair,), all above zero.
    """

    edges: np.ndarray
    weights: np.ndarray


def checked_neighbours(table: object, series: pd.Index) -> Neighbours:
    """Return the entries above zero of a table on (target, source), matched by label."""
    names = pd.Index([str(name) for name in series])
    frame = _neighbours_frame(table)
    rows = _positions(frame.index, names, "row")
    columns = _positions(frame.columns, names, "column")
    frame = frame.iloc[rows, columns]
    cells = frame.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    targets, sources = np.nonzero(cells)
    weights = cells[targets, sources]

    def first(bad: np.ndarray) -> dict[str, object]:
        target, source = targets[bad][0], sources[bad][0]
        return {"weight": frame.iloc[target, source], "row": names[target], "column": names[source]}

    if not np.isfinite(weights).all():
        raise DataError(
            Message(
                "neighbour_weight_not_finite",
                "In neighbours, the weight {weight} in row {row!r} and column {column!r} is not a "
                "finite number.",
                "Write 0 where two are not neighbours.",
                **first(~np.isfinite(weights)),
            )
        )
    if (weights < 0).any():
        raise DataError(
            Message(
                "neighbour_weight_negative",
                "In neighbours, the weight {weight} in row {row!r} and column {column!r} is "
                "negative.",
                "Weights must be 0 or more.",
                **first(weights < 0),
            )
        )
    if (targets == sources).any():
        raise DataError(
            Message(
                "neighbour_weight_on_diagonal",
                "In neighbours, the weight {weight} in row {row!r} and column {column!r} lies on "
                "the diagonal, which must be 0: nu is a series' own effect.",
                **first(targets == sources),
            )
        )
    if not weights.size:
        raise DataError(
            Message(
                "neighbour_weights_all_zero",
                "Every weight in neighbours is 0.",
                "Give some pair one, or leave it out.",
            )
        )
    return Neighbours(np.array([targets, sources]), weights)


def _neighbours_frame(table: object) -> pd.DataFrame:
    if isinstance(table, xr.DataArray) and table.ndim == 2:
        if set(table.dims) == {"target", "source"}:
            table = table.transpose("target", "source")
        return table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            Message(
                "neighbours_not_a_frame",
                "neighbours must be a DataFrame, not a {kind}: a row for each target and a column "
                "for each source, labelled with the names of the series.",
                kind=type(table).__name__,
            )
        )
    return table


def _positions(labels: pd.Index, names: pd.Index, axis: str) -> np.ndarray:
    """Return the position of each series among the rows or the columns of `neighbours`."""
    texts = as_names(labels, names)
    lacking = names.difference(texts, sort=False).tolist()
    extra = texts.difference(names, sort=False).tolist()
    faults = []
    if lacking:
        faults.append(f"has no {axis} for {listing(lacking)}")
    if extra:
        faults.append(f"has a {axis} for {listing(extra)}, which the counts lack")
    if not texts.is_unique:
        faults.append(f"has more than one {axis} for {texts[texts.duplicated()][0]!r}")
    if faults:
        raise DataError(
            Message(
                "neighbour_labels_mismatch",
                "neighbours {faults}.",
                "Give each series one row and one column, under its name.",
                faults=", and ".join(faults),
            )
        )
    return texts.get_indexer(names)
