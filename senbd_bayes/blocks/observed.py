"""Checking the counts that an analyst gives to `SelfExciting`, and their mask."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.errors import DataError

_TIME_NAMES = {"time", "date", "period", "year", "quarter", "month", "week", "day", "hour"}
_TIME_TYPES = {"datetime64", "datetime", "date", "period", "timedelta64", "timedelta"}
_BEGINS_AS_A_DATE = re.compile(r"(1[5-9]|2[01])\d\d($|\D)|\d\d?[./-]\d\d?[./-]\d\d")


def without_gaps(observed: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return whole numbers with zero where a count is unknown, which PyMC would impute."""
    if isinstance(observed, pd.Series | pd.DataFrame):
        observed = observed.to_numpy(dtype=float, na_value=np.nan)
    values = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    unknown = np.isnan(values)
    values = np.where(unknown, 0, values)
    if (bad := (values != np.floor(values)) | np.isinf(values)).any():
        raise ValueError(
            f"observed must hold whole numbers, but has {values[bad][0]:g} at position "
            f"{', '.join(map(str, np.argwhere(bad)[0]))}. Give counts, not rates."
        )
    return values.astype(np.int64), unknown


def check_time_is_last(observed: Any, dims: Any) -> None:
    """Refuse a table with a row for each period, which the recursion would run across."""
    names = list(dims) if isinstance(dims, tuple | list) else []
    fault = _sign_of_periods_in_rows(observed)
    if any(map(_names_time, names[:-1])) and not _names_time(names[-1]):
        fault = f"its dims are {tuple(names)}"
    if fault:
        raise DataError(
            f"SelfExciting takes time as the last axis of observed, but {fault}. Give one series "
            "as a single column, such as frame[name], and several as frame.T, with a row for each "
            "series and the periods as columns."
        )


def _sign_of_periods_in_rows(observed: Any) -> str | None:
    shape = observed.type.shape if isinstance(observed, pt.TensorVariable) else np.shape(observed)
    if len(shape) != 2:
        return None
    if shape[1] == 1 and shape[0] != 1:
        return "it has only one column"
    if not hasattr(observed, "columns"):
        return None
    rows, columns = to_pandas(observed, name="observed").axes
    if _holds_times(columns):
        return None
    # Whole numbers such as 2011 could also be the codes of a few series.
    if _holds_times(rows) and (len(rows) >= MIN_PERIODS or rows.dtype.kind not in "iu"):
        return "its rows are labelled with times"
    if rows.dtype.kind in "iuf" and columns.dtype.kind not in "iuf":
        numbered = all(re.search(r"\d", str(label)) for label in columns)
        if not numbered or len(rows) > len(columns):
            return f"its columns, such as {columns[0]!r}, look like the names of series"
    return None


def _names_time(name: Any) -> bool:
    return str(name).lower().removesuffix("s") in _TIME_NAMES


def _holds_times(labels: pd.Index) -> bool:
    if labels.inferred_type in _TIME_TYPES or any(map(_names_time, labels.names)):
        return True
    return all(_BEGINS_AS_A_DATE.match(str(label)) for label in labels)


def check_mask(missing: Any, periods: int | None) -> None:
    """Refuse a `missing` that lists positions, or has another length than the counts."""
    if isinstance(missing, SharedVariable):
        missing = missing.get_value()
    if missing is None or isinstance(missing, pt.TensorVariable):
        return
    mask = np.atleast_1d(missing)
    if not np.isin(mask, [0, 1]).all():
        fault = f"it holds {mask[~np.isin(mask, [0, 1])][0]}"
    elif periods is not None and mask.shape[-1] not in (1, periods):
        fault = f"it has {mask.shape[-1]} entries for {periods} periods"
    else:
        return
    raise DataError(
        f"missing takes a mask, with True or False for each count, but {fault}. For some "
        "positions, give np.isin(np.arange(periods), positions), or put NaN in observed."
    )
