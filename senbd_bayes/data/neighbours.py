"""Which series are next to which, as a list of weighted edges."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.notices import listing
from senbd_bayes.data.series_names import as_names
from senbd_bayes.errors import DataError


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
