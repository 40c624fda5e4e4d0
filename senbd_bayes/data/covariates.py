"""Covariates as numbers: a category becomes a column of 0 and 1 for each level but the first."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.alignment import aligned, as_numbers, refuse, select
from senbd_bayes.data.containers import to_pandas
from senbd_bayes.data.notices import listing
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError

# The user's columns, each with its levels if it is a category and with none if it is a number.
type Columns = Mapping[str, Sequence[str]]


def coefficient_names(columns: Columns) -> tuple[str, ...]:
    """Name the coefficients as ``pandas.get_dummies`` names its columns."""
    return tuple(name for key, levels in columns.items() for name in _names(key, levels))


def coefficient_names_of(covariates: Any) -> list[str]:
    """Name the coefficients that covariates will have, before their periods are known."""
    covariates = to_pandas(covariates, name="covariates")
    keyed = isinstance(covariates, dict)
    names: list[str] = []
    for key, part in covariates.items() if keyed else [(None, covariates)]:
        labelled = isinstance(part, pd.Series | pd.DataFrame)
        index = part.index if labelled else pd.RangeIndex(len(np.atleast_1d(part)))
        for name, column in aligned("covariates", {key: part} if keyed else part, index).items():
            names += _names(name, _levels("covariates", column))
    return names


def past_covariates(
    name: str, covariates: Any, index: pd.Index, scored: np.ndarray
) -> tuple[Columns, np.ndarray]:
    """Return the columns, and their values on (covariate, period); NaN only where not scored."""
    frame = aligned(name, {} if covariates is None else covariates, index)
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"Two columns of {name} are named {twice!r}. Rename one.")
    columns = {key: _levels(name, column) for key, column in frame.items()}
    values = _encode(name, frame, columns, scored)
    for key, row in zip(coefficient_names(columns), values, strict=True):
        if not np.fmax.reduce(row) > np.fmin.reduce(row):
            raise DataError(
                f"The covariate {key!r} never changes, so its effect cannot be told from the "
                f"level. Leave it out of {name}."
            )
    return columns, values


def future_covariates(name: str, covariates: Any, index: pd.Index, columns: Columns) -> np.ndarray:
    """Return the fitted columns' values on (covariate, period). Other columns are not read."""
    covariates = to_pandas(covariates, index, name=name)
    frame = aligned(name, covariates, index)
    # A fit on an unnamed column has no name to hold a Series to.
    named = isinstance(covariates, pd.DataFrame | dict) or (
        isinstance(covariates, pd.Series) and covariates.name is not None and "x1" not in columns
    )
    if not named:
        if frame.shape[1] != len(columns):
            raise DataError(f"{name} needs the columns {', '.join(columns)}.")
        frame = frame.set_axis(list(columns), axis=1)
    given: dict[str, Sequence[str]] = {}
    for key, levels in columns.items():
        dummies = dict.fromkeys(_names(key, levels), ())
        given |= dummies if key not in frame and dummies.keys() <= set(frame) else {key: levels}
    return _encode(name, select(name, frame, given), given, np.ones(len(index), dtype=bool))


def _names(key: str, levels: Sequence[str]) -> list[str]:
    return [f"{key}_{level}" for level in levels[1:]] or [key]


def _levels(name: str, column: pd.Series) -> list[str]:
    """Return the levels that occur in a category, or in words; none for anything else."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        # Text such as "1,5" or "12%" is more likely a number in need of repair.
        words = (isinstance(cell, str) and cell[:1].isalpha() for cell in column.dropna())
        if column.isna().all() or not all(words):
            return []
    used = pd.Categorical(column).remove_unused_categories().categories
    levels, place = [format_period(level) for level in used], f"{name}, column {column.name!r},"
    if len(levels) == 1:
        refuse(
            place,
            column,
            column.notna().to_numpy(),
            "It never changes, so its effect cannot be told from the level. Leave it out",
        )
    if len(set(levels)) < len(levels):
        raise DataError(f"{place} has levels that are written alike: {listing(levels)}.")
    if 2 * len(levels) > len(column):
        raise DataError(
            f"{place} has {len(levels):,} levels in {len(column):,} periods, too many to estimate: "
            f"{listing(levels, 3)}. Merge them, or leave the column out."
        )
    return levels


def _encode(name: str, frame: pd.DataFrame, columns: Columns, scored: np.ndarray) -> np.ndarray:
    rows = [np.empty((0, len(frame)))]
    for key, levels in columns.items():
        column, place = frame[key], f"{name}, column {key!r},"
        unknown = column.isna().to_numpy()
        refuse(place, column, unknown & scored, "Every period that is scored needs a value")
        if levels:
            codes, cells = pd.factorize(column)
            found = pd.Index(levels).get_indexer([format_period(cell) for cell in cells])[codes]
            remedy = f"The levels that were fitted are {listing(list(levels))}"
            refuse(place, column, (found < 0) & ~unknown, remedy)
            rows.append(np.where(unknown, np.nan, found == np.arange(1, len(levels))[:, None]))
        else:
            numbers = as_numbers(column)
            remedy = 'Give finite numbers; if the column holds categories, use astype("category")'
            refuse(place, column, ~np.isfinite(numbers) & ~unknown, remedy)
            rows.append(numbers[None])
    return np.vstack(rows)
