"""What is known beside the counts: exposure, the pool at risk, and each series' neighbours."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.containers import as_names, joined_name, to_pandas
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, listing, notify


def aligned(name: str, values: Any, index: pd.Index) -> pd.DataFrame:
    """Return the values unchecked, on `index`, under text names: x1, x2, ... if they have none."""
    values = to_pandas(values, index, name=name)
    if isinstance(values, dict):
        parts = [_under(str(key), aligned(name, part, index)) for key, part in values.items()]
        return pd.concat(parts, axis=1) if parts else pd.DataFrame(index=index)
    if isinstance(values, pd.Series):
        values = values.to_frame("x1" if values.name is None else str(values.name))
    if isinstance(values, pd.DataFrame):
        return _by_label(name, values, index).set_axis(list(map(str, values.columns)), axis=1)
    # NumPy would forget that these are categories.
    kept = isinstance(values, pd.Categorical | pd.CategoricalIndex)
    array = pd.Categorical(values) if kept else np.asarray(values)
    if array.ndim == 0 and array.dtype.kind in "biufU":
        array = np.full(len(index), array)
    if array.ndim not in (1, 2) or len(array) != len(index):
        raise DataError(
            f"{name} must have a row for each of the {len(index)} periods, but its shape is "
            f"{array.shape}. Give a Series or DataFrame on the same index."
        )
    return pd.DataFrame(array, index=index).rename(columns=lambda k: f"x{k + 1}")


def select(name: str, frame: pd.DataFrame, wanted: Iterable[Any]) -> pd.DataFrame:
    """Return some columns of an aligned frame, each of which must be there once."""
    columns = list(map(str, wanted))
    times = frame.columns.value_counts()
    for column in columns:
        if times.get(column) != 1:
            problem = "more than one" if column in times else "no"
            raise DataError(f"{name} has {problem} column {column!r}. It needs {columns}.")
    return frame[columns]


def as_numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with NaN for whatever is not a real number."""
    if column.dtype.kind in "mMc":
        return np.full(len(column), np.nan)
    if column.dtype.kind not in "biuf":
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def refuse(name: str, column: pd.Series, bad: np.ndarray, remedy: str) -> None:
    """Raise an error that names the first bad cell of a column, if there is one."""
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"{name} is {column.iloc[row]} at period {format_period(column.index[row])}. {remedy}."
        )


def check_future(name: str, values: Any, index: pd.Index, needed: bool) -> None:
    """Refuse future values that the model lacks, or that it has no use for."""
    if needed and values is None:
        span = f"{format_period(index[0])} to {format_period(index[-1])}"
        raise DataError(f"The model has {name}, so a forecast needs {name} for {span}.")
    if values is not None and not needed:
        raise DataError(f"The model was fitted without {name}. Leave it out here too.")


def rows_of(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position among unique `labels` of each wanted one, or -1."""
    labels, wanted = (
        pd.DatetimeIndex(each) if each.inferred_type == "date" else each
        for each in (labels, wanted)
    )
    try:
        return labels.get_indexer(wanted)
    except (TypeError, ValueError):  # Labels of kinds that cannot be compared.
        return np.full(len(wanted), -1)


def _under(key: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis([key], axis=1) if frame.shape[1] == 1 else frame.add_prefix(f"{key}_")


def _by_label(name: str, frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    if frame.index.equals(index):
        return frame.set_axis(index)
    if not frame.index.is_unique:
        label = format_period(frame.index[frame.index.duplicated()][0])
        raise DataError(f"{name} has the period {label} twice. Keep one row for each period.")
    rows = rows_of(frame.index, index)
    if (rows < 0).any():
        raise DataError(
            f"The index of {name} does not match: it lacks the period "
            f"{format_period(index[np.argmax(rows < 0)])}. Give it a row for each period from "
            f"{format_period(index[0])} to {format_period(index[-1])}, labelled the same way."
        )
    return frame.iloc[rows].set_axis(index)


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


# Whole numbers are exact in double precision up to 9e15.
_LARGEST = 1e15


def check_pool(pool: np.ndarray, index: pd.Index, counts: np.ndarray | None = None) -> None:
    """Refuse a pool on (series, period) that is not whole, or is smaller than its count."""
    counts = np.zeros(pool.shape) if counts is None else counts
    for bad, remedy in (
        (pool % 1 != 0, "It must be a whole number. Round it yourself if it is an estimate"),
        (pool >= _LARGEST, f"It must be below {_LARGEST:g}"),
        (counts > pool, "The count there is {:.0f}, and cannot be above its pool. Correct either"),
    ):
        for period, row in np.argwhere(bad.T)[:1]:
            raise DataError(
                f"at_risk is {pool[row, period]:.16g} at period {format_period(index[period])}. "
                f"{remedy.format(counts[row, period])}."
            )


def future_pool(at_risk: Any, index: pd.Index, series: pd.Index) -> np.ndarray:
    """Return the checked pool of future periods, on (series, period)."""
    pool = checked_exposure(at_risk, index, series, name="at_risk")
    check_pool(pool, index)
    return pool


class Neighbours(NamedTuple):
    """`edges` has a row of targets and one of sources, each with one of `weights`."""

    edges: np.ndarray
    weights: np.ndarray


def checked_neighbours(table: Any, series: pd.Index) -> Neighbours:
    """Return the entries above zero of a table on (target, source), matched by label."""
    names = pd.Index([str(name) for name in series])
    if isinstance(table, xr.DataArray) and table.ndim == 2:
        named = set(table.dims) == {"target", "source"}
        table = (table.transpose("target", "source") if named else table).to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"neighbours must be a DataFrame, not a {type(table).__name__}: a row for each target "
            "and a column for each source, labelled with the names of the series."
        )
    rows, columns = (
        _positions(labels, names, axis)
        for labels, axis in ((table.index, "row"), (table.columns, "column"))
    )
    table = table.iloc[rows, columns]
    cells = table.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    targets, sources = np.nonzero(cells)
    weights = cells[targets, sources]
    for wrong, remedy in (
        (~np.isfinite(weights), "is not a finite number. Write 0 where two are not neighbours"),
        (weights < 0, "is negative. Weights must be 0 or more"),
        (targets == sources, "lies on the diagonal, which must be 0: nu is a series' own effect"),
    ):
        if wrong.any():
            target, source = targets[wrong][0], sources[wrong][0]
            raise DataError(
                f"In neighbours, the weight {table.iloc[target, source]} in row {names[target]!r} "
                f"and column {names[source]!r} {remedy}."
            )
    if not weights.size:
        raise DataError("Every weight in neighbours is 0. Give some pair one, or leave it out.")
    return Neighbours(np.array([targets, sources]), weights)


def _positions(labels: pd.Index, names: pd.Index, axis: str) -> np.ndarray:
    texts = as_names(labels, names)
    lacking, extra = (
        a.difference(b, sort=False).tolist() for a, b in ((names, texts), (texts, names))
    )
    faults = [f"has no {axis} for {listing(lacking)}"] * bool(lacking)
    faults += [f"has a {axis} for {listing(extra)}, which the counts lack"] * bool(extra)
    if not texts.is_unique:
        faults.append(f"has more than one {axis} for {texts[texts.duplicated()][0]!r}")
    if faults:
        raise DataError(
            f"neighbours {', and '.join(faults)}. Give each series one row and one column, under "
            "its name."
        )
    return texts.get_indexer(names)
