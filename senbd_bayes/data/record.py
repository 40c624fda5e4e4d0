"""The counts that a model describes, and which of them it scores."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.time_index import format_period


def time_coordinate(index: pd.Index, boxed: bool = False) -> dict[str, pd.Index]:
    """Return the user's index as the coordinate `time`.

    `boxed` holds periods and zoned times as objects, without which ArviZ cannot stack them.
    """
    if boxed and isinstance(index.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        index = index.astype(object)
    return {"time": index.rename("time")}


@dataclass(frozen=True, eq=False)
class Record:
    """Checked counts, with a column for each series. Arrays are on (series, period).

    One series is a panel of one: code works on all of them, and hands its result to `presented`.
    `series_dims` is empty if users gave one series and expect no such axis. `idle` marks periods
    that can hold no events, such as those with no exposure; they are not scored and excite nobody.
    """

    counts: pd.DataFrame
    presample: int = 0
    series_dims: tuple[str, ...] = ()
    idle: np.ndarray | None = None

    @property
    def index(self) -> pd.Index:
        """The periods."""
        return self.counts.index

    @property
    def series(self) -> pd.Index:
        """The names of the series."""
        return self.counts.columns.rename("series")

    @cached_property
    def values(self) -> np.ndarray:
        """The counts, NaN where missing."""
        return self.counts.to_numpy().T

    @cached_property
    def fed(self) -> np.ndarray:
        """The counts as the recursion reads them."""
        return self.values if self.idle is None else np.where(self.idle, 0.0, self.values)

    @cached_property
    def is_scored(self) -> np.ndarray:
        """Whether each count is a term of the likelihood."""
        scored = ~np.isnan(self.values) & (np.arange(len(self.counts)) >= self.presample)
        return scored if self.idle is None else scored & ~self.idle

    @cached_property
    def scored(self) -> np.ndarray:
        """The positions of the periods that have a term in the likelihood."""
        return np.flatnonzero(self.is_scored.any(axis=0))

    @property
    def given(self) -> np.ndarray:
        """The counts that replicates keep, and NaN for those that they draw."""
        return np.where(self.is_scored, np.nan, self.fed)

    @property
    def missing(self) -> np.ndarray:
        """Whether each count is unknown, so that its mean stands in for it."""
        return np.isnan(self.fed)

    @cached_property
    def means(self) -> np.ndarray:
        """Each series' mean count, kept above zero."""
        known = ~np.isnan(self.values)
        return np.nansum(self.values, axis=1).clip(0.5) / known.sum(axis=1).clip(1)

    def window(self, stop: int) -> "Record":
        """Return the record of the first periods."""
        idle = None if self.idle is None else self.idle[:, :stop]
        return replace(self, counts=self.counts.iloc[:stop], idle=idle)

    def presented(self, result: Any) -> Any:
        """Return a result without its axis `series`, unless users gave several series.

        That axis is a dimension of an xarray object, a level of a table's index, or its columns.
        """
        if self.series_dims:
            return result
        if isinstance(result, xr.DataArray | xr.Dataset):
            return result.isel(series=0, drop=True)
        nested = result.index.nlevels > 1 and "series" in result.index.names
        return result.droplevel("series") if nested else result.iloc[:, 0]

    def labelled(
        self, values: np.ndarray, leading: dict[str, Any], index: pd.Index
    ) -> xr.DataArray:
        """Label an array on (row, series, period), whose rows run over the `leading` dimensions."""
        coords = leading | time_coordinate(index) | {"series": self.series}
        values = values.swapaxes(-1, -2).reshape([len(labels) for labels in coords.values()])
        return self.presented(xr.DataArray(values, coords, list(coords), name="counts"))

    def observed_data(self) -> xr.Dataset:
        """Label the counts; they are floats only if some are missing."""
        values = self.values if np.isnan(self.values).any() else self.values.astype(np.int64)
        return self.labelled(values.copy(), {}, self.index).to_dataset()

    def of_series(self, name: Hashable) -> str:
        """Return the words that say which series is meant, if there could be a doubt."""
        return f" of {name}" if self.series_dims else ""

    @property
    def subject(self) -> str:
        """The name of the one series, or the number of several."""
        return f"{len(self.series)} series" if self.series_dims else str(self.series[0])

    def __str__(self) -> str:
        first, last = map(format_period, self.index[[0, -1]])
        parts = [f"{len(self.index):,} periods from {first} to {last}"]
        if missing := int(np.isnan(self.values).sum()):
            parts.append(f"{missing:,} missing")
        if self.presample:
            parts.append(f"the first {self.presample} not scored")
        return f"{self.subject}: {', '.join(parts)}"
