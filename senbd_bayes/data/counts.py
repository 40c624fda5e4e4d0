"""Turn whatever holds the user's counts into checked floats."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.limits import MAX_COUNT, MIN_PERIODS, check_length
from senbd_bayes.data.series_names import series_names
from senbd_bayes.data.time_index import complete_index, format_period
from senbd_bayes.errors import DataError


def as_count_table(
    counts: Any, *, several: bool = False, absent: str = "error", each_alone: bool = True
) -> pd.DataFrame:
    """Check counts and their index, and return a copy with a column for each series.

    Parameters
    ----------
    counts : Series, DataFrame, array, list, or anything else that `to_pandas` takes
        Whole numbers from 0 up. NaN, None, NA and masked entries are missing.
    several : bool
        Allow more than one series. Time runs down the rows, or along a dimension called ``time``.
    absent : {"error", "zero", "missing"}
        What a period that the index skips stands for.
    each_alone : bool
        Refuse a series that is too short to be fitted alone, or all zero.

    Returns
    -------
    pandas.DataFrame
        Floats, NaN where missing, on the index of `counts` or else a ``RangeIndex``.

    Raises
    ------
    DataError
        If the counts cannot be modelled; the message names the first offending period.
    """
    values, index, columns = _checked(counts, several)
    full, positions = complete_index(index, absent)
    values = spread(values, positions, 0.0 if absent == "zero" else np.nan)
    known, largest = (values >= 0).sum(axis=0), np.fmax.reduce(values, axis=0)
    for column, n, top in zip(columns, known, largest, strict=True) if each_alone else ():
        where = f" in column {column!r}" if several else ""
        if n < MIN_PERIODS:
            raise DataError(
                f"The series{where} is too short: a fit needs at least {MIN_PERIODS} known counts, "
                f"and it has {n}."
            )
        if top == 0:
            raise DataError(
                f"The counts{where} are all zero, from {format_period(full[0])} to "
                f"{format_period(full[-1])}, so there is nothing to fit. Use a series with events."
            )
    return pd.DataFrame(values, index=full.copy(), columns=columns, copy=False)


def as_count_values(counts: Any) -> np.ndarray:
    """Return one series as floats, NaN where missing, checking its values but not its index."""
    return _checked(counts, several=False)[0][:, 0]


def check_values(values: np.ndarray, place: Callable[..., str]) -> None:
    """Refuse the first value that is neither a count nor NaN; `place` words its position."""
    bad = (values < 0) | (values > MAX_COUNT) | (np.floor(values) < values)
    if not bad.any():
        return
    position = tuple(np.argwhere(bad)[0])
    value = values[position]
    if np.isinf(value):
        problem = "is infinite. Correct it, or mark it as missing"
    elif value < 0:
        problem = "is negative. Correct it, or if it stands for unknown, mark it as missing"
    elif value > MAX_COUNT:
        problem = f"is above the limit of {MAX_COUNT:g}. Check that these are counts of events"
    else:
        problem = "is not a whole number. Give counts of events, not rates or averages"
    shown = repr(float(value)).removesuffix(".0")
    raise DataError(f"The count {shown} {place(*position)} {problem}.")


def spread(values: np.ndarray, positions: np.ndarray, fill: float) -> np.ndarray:
    """Put the rows of `values` at increasing `positions`, and `fill` in the rows between."""
    full = np.full((positions[-1] + 1, *values.shape[1:]), fill)
    full[positions] = values
    return full


def _checked(counts: Any, several: bool) -> tuple[np.ndarray, pd.Index, pd.Index]:
    cells, index, columns = _unpack(counts, several)
    if cells.size == 0:
        raise DataError("The counts are empty. Give one count for each period.")
    check_length(len(cells), "Use longer periods or a shorter span.")
    if len(columns) > 1 and not several:
        raise DataError(
            f"Expected one series, but got {len(columns)} columns, starting with {columns[0]!r} "
            f"and {columns[1]!r}. Select one, or use Panel, MultiSENBD or fit_many for several."
        )
    if not columns.is_unique:
        name = columns[columns.duplicated()][0]
        raise DataError(f"The column name {name!r} is duplicated. Give each series its own name.")

    def place(row: int, column: int) -> str:
        where = f" in column {columns.tolist()[column]!r}" if several else ""
        return f"at period {format_period(index[row])}{where}"

    values = cells.astype(float) if cells.dtype.kind in "biuf" else _from_objects(cells, place)
    check_values(values, place)
    return values, index, columns


def _unpack(counts: Any, several: bool) -> tuple[np.ndarray, pd.Index, pd.Index]:
    """Return the cells as (period, series), the periods, and the names of the series."""
    if not several and hasattr(counts, "dims"):  # Such as one path of a simulation.
        counts = counts.squeeze(
            [dim for dim, n in counts.sizes.items() if n == 1 and dim != "time"]
        )
    counts = to_pandas(counts)
    if isinstance(counts, pd.DataFrame):
        return counts.to_numpy(), counts.index, series_names(counts.columns)
    if isinstance(counts, dict):
        return _unpack(pd.DataFrame(counts) if several else pd.Series(counts), several)
    cells = _as_array(counts)
    if cells.ndim not in (1, 2):
        got = f"an array of shape {cells.shape}" if cells.ndim else f"a {type(counts).__name__}"
        raise DataError(
            f"Expected a Series, array or list with one count for each period, but got {got}. "
            "For a file, use read_counts; for a bundled data set, load_dataset."
        )
    if cells.ndim == 1:
        cells = cells[:, None]
    elif len(cells) == 1 and not several:
        cells = cells.T
    index = counts.index if isinstance(counts, pd.Series) else pd.RangeIndex(len(cells))
    if cells.shape[1] != 1:
        return cells, index, pd.RangeIndex(cells.shape[1])
    name = getattr(counts, "name", None)
    return cells, index, pd.Index(["counts" if name is None else name], tupleize_cols=False)


def _as_array(counts: Any) -> np.ndarray:
    if hasattr(counts, "__array__"):
        return np.asarray(counts)
    # As objects, so that one piece of text does not turn the numbers around it into text.
    return np.array(list(counts) if isinstance(counts, Iterator) else counts, dtype=object)


def _from_objects(cells: np.ndarray, place: Callable[[int, int], str]) -> np.ndarray:
    values = np.full(cells.shape, np.nan)
    for (row, column), cell in np.ndenumerate(cells):
        if cell is None or cell is pd.NA or cell is np.ma.masked:
            continue
        if not isinstance(cell, int | float | Real | Decimal | np.bool_) or cells.dtype.kind == "m":
            shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
            raise DataError(
                f"The count {shown} {place(row, column)} is not a number. Convert the counts to "
                "numbers, with NaN for missing ones."
            )
        try:
            values[row, column] = cell
        except OverflowError:
            values[row, column] = np.inf
    return values
