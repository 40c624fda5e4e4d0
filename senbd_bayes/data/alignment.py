"""Line exposure and covariates up with the periods: by label if they have any, else by position."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError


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
