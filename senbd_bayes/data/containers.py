"""The one door for users' tables: pandas, NumPy, xarray, polars and Arrow, and their labels."""

import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from senbd_bayes.errors import DataError


def to_pandas(
    values: Any, periods: pd.Index | None = None, *, name: str = "counts", dated: bool = True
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
        values = pd.DataFrame({key: to_pandas(values[key]) for key in values.dtype.names})
        return _by_position(values, periods, name)
    if isinstance(values, np.ma.MaskedArray):
        cells = values.data.astype(float if values.dtype.kind in "biuf" else object)
        return np.where(np.ma.getmaskarray(values), np.nan, cells)
    # It is slow to import, and nothing of its types can exist until it has been.
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(values, xarray.DataArray | xarray.Dataset):
        return _from_xarray(values, periods, name)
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


def _from_table(table: nw.DataFrame) -> pd.DataFrame:
    for key, dtype in table.schema.items():
        if dtype == nw.Date:
            table = table.with_columns(table[key].cast(nw.Datetime("us")))
    frame = table.to_pandas()
    if table.implementation.is_polars():
        # Unlike an Enum's, the order of these levels depends on what else the process has seen.
        for key in [key for key, dtype in table.schema.items() if dtype == nw.Categorical]:
            frame[key] = frame[key].astype("str").astype("category")
    return frame


def _from_xarray(values: Any, periods: pd.Index | None, name: str) -> Any:
    if isinstance(values, Mapping):  # A Dataset.
        arrays = list(values.values())
        if len(arrays) == 1 and arrays[0].ndim == 2:
            return _from_xarray(arrays[0], periods, name)
        if len({array.dims for array in arrays}) != 1 or arrays[0].ndim != 1:
            shapes = {key: array.dims for key, array in values.items()}
            raise DataError(
                f"The variables of {name} must all lie on one dimension, the time, but they are "
                f"{shapes}. Select those that do."
            )
        result = pd.DataFrame({array.name: array.to_pandas() for array in arrays})
        values = arrays[0]
    elif values.ndim in (1, 2):
        values = values.transpose("time", ...) if "time" in values.dims else values
        result = values.to_pandas()
    else:
        return values.to_numpy()
    return result if values.dims[0] in values.indexes else _by_position(result, periods, name)


def _by_position(values: Any, periods: pd.Index | None, name: str) -> Any:
    if periods is None:
        return values
    if len(values) != len(periods):
        raise DataError(
            f"{name} must have a row for each of the {len(periods)} periods, but it has "
            f"{len(values)}, with no labels to choose them by. Give just those rows."
        )
    return values.set_axis(periods)


def joined_name(label: tuple[Hashable, ...]) -> str:
    """Join the levels of a label, as the columns that name a series in a file are joined."""
    parts = (str(part) for part in label if pd.isna(part) is not True)
    return " / ".join(filter(None, parts))


def series_names(columns: pd.Index) -> pd.Index:
    """Return a copy of a frame's columns with one level."""
    if isinstance(columns, pd.MultiIndex):
        return pd.Index([joined_name(label) for label in columns])
    return columns.copy()


def as_names(labels: Iterable[Hashable], series: Iterable[Hashable]) -> pd.Index:
    """Return labels as text to match with that of the series, joining levels if those were."""
    known = set(map(str, series))

    def name(label: Hashable) -> str:
        if isinstance(label, tuple) and str(label) not in known:
            return joined_name(label)
        return str(label)

    return pd.Index([name(label) for label in labels])
