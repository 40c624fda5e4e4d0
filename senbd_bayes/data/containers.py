"""The one door for users' tables: pandas, NumPy, xarray, polars and Arrow, and their labels."""

import sys
from collections.abc import Hashable, Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, Message

if TYPE_CHECKING:
    import xarray as xr


def to_pandas(
    values: object, periods: pd.Index | None = None, *, name: str = "counts", dated: bool = True
) -> Any:
    """Return a Series or DataFrame for whatever has names or labels, with time down the rows.

    Parameters
    ----------
    values : object
        A masked array gives an array with NaN, and a mapping a dict with each value converted.
        Plain arrays, lists and numbers come back as they are.
    periods : pandas.Index, optional
        The labels for rows that have none of their own, as in polars; they must be as many.
    name : str
        What an error calls the values.
    dated : bool
        In a table that has no index, take a lone column of dates for one.
    """
    if isinstance(values, pd.Series | pd.DataFrame):
        return values
    if isinstance(values, np.ndarray) and values.dtype.names:
        frame = pd.DataFrame({key: to_pandas(values[key]) for key in values.dtype.names})
        return _by_position(frame, periods, name)
    if isinstance(values, np.ma.MaskedArray):
        cells = values.data.astype(float if values.dtype.kind in "biuf" else object)
        return np.where(np.ma.getmaskarray(values), np.nan, cells)
    xarray = _xarray_if_imported()
    if xarray and isinstance(values, xarray.Dataset):
        return _from_dataset(values, periods, name)
    if xarray and isinstance(values, xarray.DataArray):
        return _from_data_array(values, periods, name)
    if isinstance(values, Mapping):
        return {key: to_pandas(value, periods, name=name) for key, value in values.items()}
    if isinstance(values, pa.Array):
        values = pa.chunked_array([values])
    elif isinstance(values, pa.RecordBatch):
        values = pa.Table.from_batches([values])
    table = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(table, nw.Series):
        column = _from_table(table.to_frame()).iloc[:, 0].rename(table.name or None)
        return _by_position(column, periods, name)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        return values
    frame = _from_table(table.collect() if isinstance(table, nw.LazyFrame) else table)
    if not frame.index.equals(pd.RangeIndex(len(frame))):  # Arrow keeps the index of pandas.
        return frame
    dates = [key for key, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if dated and len(dates) == 1 and (periods is None or periods.dtype.kind not in "iuf"):
        frame = frame.set_index(dates[0])
        return frame.to_period(periods.freq) if isinstance(periods, pd.PeriodIndex) else frame
    return _by_position(frame, periods, name)


def squeezed(values: object) -> object:
    """Drop the dimensions of length 1 of an xarray object, but never ``time``."""
    xarray = _xarray_if_imported()
    if xarray and isinstance(values, xarray.DataArray | xarray.Dataset | xarray.Variable):
        single = [dim for dim, size in values.sizes.items() if size == 1 and dim != "time"]
        return values.squeeze(single)
    return values


def _xarray_if_imported() -> ModuleType | None:
    # It is slow to import, and nothing of its types can exist until it has been.
    return sys.modules.get("xarray")


def _from_table(table: nw.DataFrame) -> pd.DataFrame:
    """Convert a table of polars or Arrow, with its dates as timestamps."""
    for key, dtype in table.schema.items():
        if dtype == nw.Date:
            table = table.with_columns(table[key].cast(nw.Datetime("us")))
    frame = table.to_pandas()
    if table.implementation.is_polars():
        # Unlike an Enum's, the order of these levels depends on what else the process has seen.
        for key in [key for key, dtype in table.schema.items() if dtype == nw.Categorical]:
            frame[key] = frame[key].astype("str").astype("category")
    return frame


def _from_dataset(dataset: "xr.Dataset", periods: pd.Index | None, name: str) -> pd.DataFrame:
    """Convert variables that all lie on the time, or a single one on time and series."""
    arrays = list(dataset.values())
    if len(arrays) == 1 and arrays[0].ndim == 2:
        return _from_data_array(arrays[0], periods, name)
    if len({array.dims for array in arrays}) != 1 or arrays[0].ndim != 1:
        raise DataError(
            Message(
                "variables_not_on_time",
                "The variables of {name} must all lie on one dimension, the time, but they are "
                "{dims}.",
                "Select those that do.",
                name=name,
                dims={key: array.dims for key, array in dataset.items()},
            )
        )
    frame = pd.DataFrame({array.name: array.to_pandas() for array in arrays})
    return frame if _has_row_labels(arrays[0]) else _by_position(frame, periods, name)


def _from_data_array(
    array: "xr.DataArray", periods: pd.Index | None, name: str
) -> pd.Series | pd.DataFrame | np.ndarray:
    if array.ndim not in (1, 2):
        return array.to_numpy()
    if "time" in array.dims:
        array = array.transpose("time", ...)
    table = array.to_pandas()
    return table if _has_row_labels(array) else _by_position(table, periods, name)


def _has_row_labels(array: "xr.DataArray") -> bool:
    return array.dims[0] in array.indexes


def _by_position(
    table: pd.Series | pd.DataFrame, periods: pd.Index | None, name: str
) -> pd.Series | pd.DataFrame:
    """Label the rows with the periods, if any are given, in order."""
    if periods is None:
        return table
    if len(table) != len(periods):
        raise DataError(
            Message(
                "unlabelled_rows_mismatch",
                "{name} must have a row for each of the {periods} periods, but it has {rows}, "
                "with no labels to choose them by.",
                "Give just those rows.",
                name=name,
                periods=len(periods),
                rows=len(table),
            )
        )
    return table.set_axis(periods)


def joined_name(label: tuple[Hashable, ...]) -> str:
    """Join the levels of a label, as the columns that name a series in a file are joined."""
    parts = (str(part) for part in label if pd.isna(part) is not True)
    return " / ".join(filter(None, parts))


def series_names(columns: pd.Index) -> pd.Index:
    """Return the names of a frame's series: a copy of its columns, with any levels joined."""
    if isinstance(columns, pd.MultiIndex):
        return pd.Index([joined_name(label) for label in columns])
    return columns.copy()


def as_names(labels: Iterable[Hashable], series: Iterable[Hashable]) -> pd.Index:
    """Return labels as text, to be matched with the names of the series.

    A label of several levels is joined, as in ``"North / flu"``, unless a series has it as it is.
    """
    known = set(map(str, series))

    def name(label: Hashable) -> str:
        if isinstance(label, tuple) and str(label) not in known:
            return joined_name(label)
        return str(label)

    return pd.Index([name(label) for label in labels])


# ---- Values beside the counts, such as exposure and covariates, matched to their periods


def aligned(name: str, values: object, index: pd.Index) -> pd.DataFrame:
    """Return the values of the argument `name` as a frame on `index`, still unchecked.

    Its columns are named by text: x1, x2, ... if they had no names.
    """
    table = to_pandas(values, index, name=name)
    if isinstance(table, dict):
        parts = [_named_after(str(key), aligned(name, part, index)) for key, part in table.items()]
        return pd.concat(parts, axis=1) if parts else pd.DataFrame(index=index)
    if isinstance(table, pd.Series):
        table = table.to_frame("x1" if table.name is None else str(table.name))
    if isinstance(table, pd.DataFrame):
        return _by_label(name, table, index).set_axis(list(map(str, table.columns)), axis=1)
    # NumPy would forget that these are categories.
    categorical = isinstance(table, pd.Categorical | pd.CategoricalIndex)
    array = pd.Categorical(table) if categorical else np.asarray(table)
    if array.ndim == 0 and array.dtype.kind in "biufU":
        array = np.full(len(index), array)
    if array.ndim not in (1, 2) or len(array) != len(index):
        raise DataError(
            Message(
                "not_a_row_for_each_period",
                "{name} must have a row for each of the {periods} periods, but its shape is "
                "{shape}.",
                "Give a Series or DataFrame on the same index.",
                name=name,
                periods=len(index),
                shape=array.shape,
            )
        )
    return pd.DataFrame(array, index=index).rename(columns=lambda k: f"x{k + 1}")


def select_columns(name: str, frame: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Return some columns of an aligned frame, each of which must be there once."""
    columns = list(map(str, wanted))
    occurrences = frame.columns.value_counts()
    for column in columns:
        if occurrences.get(column) != 1:
            raise DataError(
                Message(
                    "column_not_there_once",
                    "{name} has {found} column {column!r}.",
                    "It needs {needed}.",
                    name=name,
                    found="more than one" if column in occurrences else "no",
                    column=column,
                    needed=columns,
                )
            )
    return frame[columns]


def as_numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with NaN for whatever is not a real number."""
    if column.dtype.kind in "mMc":
        return np.full(len(column), np.nan)
    if column.dtype.kind not in "biuf":
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def refuse_cells(place: str, column: pd.Series, bad: np.ndarray, remedy: str) -> None:
    """Raise an error that names the first `bad` cell, if any; `place` names the column."""
    if bad.any():
        raise bad_cell(place, column, int(bad.argmax()), remedy)


def check_future(name: str, values: object, index: pd.Index, needed: bool) -> None:
    """Refuse a forecast that lacks future values which the model needs, or has needless ones."""
    if needed and values is None:
        raise DataError(
            Message(
                "future_values_needed",
                "The model has {name}, so a forecast needs {name} for {first} to {last}.",
                name=name,
                first=format_period(index[0]),
                last=format_period(index[-1]),
            )
        )
    if values is not None and not needed:
        raise DataError(
            Message(
                "future_values_needless",
                "The model was fitted without {name}.",
                "Leave it out here too.",
                name=name,
            )
        )


def bad_cell(place: str, column: pd.Series, row: int, remedy: str) -> DataError:
    """Return the error for one cell of a column, which names its value and its period."""
    return DataError(
        Message(
            "bad_value_at_period",
            "{place} is {value} at period {period}.",
            "{remedy}",
            place=place,
            value=column.iloc[row],
            period=format_period(column.index[row]),
            remedy=remedy,
        )
    )


def _named_after(key: str, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis([key], axis=1) if frame.shape[1] == 1 else frame.add_prefix(f"{key}_")


def _by_label(name: str, frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Return the frame's row for each period of `index`; it may have others too."""
    if frame.index.equals(index):
        return frame.set_axis(index)
    if not frame.index.is_unique:
        raise DataError(
            Message(
                "input_repeats_period",
                "{name} has the period {period} twice.",
                "Keep one row for each period.",
                name=name,
                period=format_period(frame.index[frame.index.duplicated()][0]),
            )
        )
    rows = positions_among(frame.index, index)
    if (rows < 0).any():
        raise DataError(
            Message(
                "input_lacks_period",
                "The index of {name} does not match: it lacks the period {period}.",
                "Give it a row for each period from {first} to {last}, labelled the same way.",
                name=name,
                period=format_period(index[np.argmax(rows < 0)]),
                first=format_period(index[0]),
                last=format_period(index[-1]),
            )
        )
    return frame.iloc[rows].set_axis(index)


def positions_among(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position among unique `labels` of each wanted one, or -1."""
    labels, wanted = (
        pd.DatetimeIndex(each) if each.inferred_type == "date" else each
        for each in (labels, wanted)
    )
    try:
        return labels.get_indexer(wanted)
    except (TypeError, ValueError):  # Labels of kinds that cannot be compared.
        return np.full(len(wanted), -1)
