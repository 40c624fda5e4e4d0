"""The one door for users' tables: pandas, NumPy, xarray, polars and Arrow, and their labels."""

import sys
from collections.abc import Hashable, Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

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
