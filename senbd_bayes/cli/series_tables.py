"""Reading the small files that say something of each series, or of each pair of them."""

from pathlib import Path

import pandas as pd

from senbd_bayes.errors import DataError, listing
from senbd_bayes.readers.cells import name_key
from senbd_bayes.readers.files import load_grid

_TRUTH = {"1": True, "true": True, "0": False, "false": False}


def _cells(path: Path, series: pd.Index) -> pd.DataFrame:
    """Return the text under the first row and right of the first column, which label it."""
    grid = load_grid(path, None, None)
    header, *rows = grid.rows(grid.filled(), grid.width) or [[]]
    for row in rows:
        if len(row) != len(header):
            raise DataError(f"The row {row[0]!r} of {path} must have a cell under each heading.")
    exact, loose = set(series), {name_key(str(name)): name for name in series}
    columns, index = (
        [name if name in exact else loose.get(name_key(name), name) for name in names]
        for names in (header[1:], [row[0] for row in rows])
    )
    return pd.DataFrame([row[1:] for row in rows], index, columns, dtype=object)


def read_edges(path: Path, series: pd.Index) -> pd.DataFrame:
    """Read a square table of 0 and 1, with the series' names along its top and down its side."""
    cells = _cells(path, series)
    if not sorted(cells.columns) == sorted(cells.index) == sorted(series):
        raise DataError(
            f"{path} needs a row for each target and a column for each source, named "
            f"{', '.join(series)} in its first column and, after one corner cell, its first row."
        )
    for name, row in cells.iterrows():
        if any(cell.lower() not in _TRUTH for cell in row):
            raise DataError(f"The row {name!r} of {path} must hold a 0 or a 1 for each source.")
    return cells.map(lambda cell: _TRUTH[cell.lower()])


def read_neighbours(path: Path, series: pd.Index) -> pd.DataFrame:
    """Read a square table of weights, which `Panel` checks."""
    return _cells(path, series)


def read_sizes(path: Path, series: pd.Index) -> pd.Series:
    """Read a column of names and one of numbers."""
    cells = _cells(path, series)
    if cells.shape[1] != 1:
        raise DataError(f"{path} must have two columns: the series' names, and their exposure.")
    sizes = pd.to_numeric(cells.iloc[:, 0], errors="coerce")
    if unread := sizes.index[sizes.isna()].tolist():
        raise DataError(f"In {path}, the exposure of {listing(unread)} is no number. Correct it.")
    return sizes
