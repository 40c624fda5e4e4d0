"""The names of series whose labels have several levels."""

from collections.abc import Hashable, Iterable

import pandas as pd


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
