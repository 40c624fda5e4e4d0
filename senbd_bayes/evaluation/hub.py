"""Forecasts as the forecast hubs take and score them: 23 quantiles, and their interval score."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.notices import notify
from senbd_bayes.data.time_index import format_period, plot_times
from senbd_bayes.data.time_text import parse_times
from senbd_bayes.errors import DataError

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# 20250104 is a day, but 202501 may be a month or a week of either calendar, and 2025 a position.
_EIGHT_DIGITS = 10**7
# These say what a column holds, and no hub has a place of such a name.
_NOT_PLACES = {"value", "observation", "count", "counts", "cases", "events", "deaths", "admissions"}


def hub_quantiles(counts: np.ndarray) -> np.ndarray:
    """Return the quantiles of simulated counts along their first axis, with the levels last."""
    return np.moveaxis(np.quantile(counts, LEVELS, axis=0, method="inverted_cdf"), 0, -1)


def weighted_interval_score(observed: Any, quantiles: np.ndarray) -> np.ndarray:
    """Return twice the mean pinball loss of quantiles that have the levels last."""
    errors = np.asarray(observed, dtype=float)[..., None] - quantiles
    return 2 * (errors * (LEVELS - (errors < 0))).mean(axis=-1)


def hub_table(
    paths: xr.DataArray, observed: pd.Series | pd.DataFrame, target: str, reference_date: Any
) -> pd.DataFrame:
    """See `Forecast.to_hub`."""
    if not isinstance(target, str) or not target:
        raise ValueError(
            f'target must be the name that the hub uses, such as "wk inc flu hosp", not {target!r}.'
        )
    ahead, locations = paths.get_index("time"), pd.DataFrame(observed).columns
    ends = last_days(observed.index, ahead)
    if len(locations) == 1 and str(locations[0]).lower() in _NOT_PLACES:
        notify(
            f"The hub's location is written as {locations[0]!r}, which is the name of the series. "
            'Name it after its place before the fit: counts.rename("06"), or --series COLUMN.'
        )
    first = origin = len(observed)
    if reference_date is not None:
        origin = _position(reference_date, ends, first)
    quantiles = hub_quantiles(paths.to_numpy().reshape(-1, len(ahead), len(locations)))
    location, step, level = np.indices((len(locations), len(ahead), len(LEVELS))).reshape(3, -1)
    columns = {
        "reference_date": ends[origin],
        "location": np.array([str(name) for name in locations])[location],
        "horizon": first + step - origin,
        "target": target,
        "target_end_date": np.array(ends[first:])[step],
        "output_type": "quantile",
        "output_type_id": LEVELS[level],
        "value": quantiles[step, location, level],
    }
    return pd.DataFrame(columns)


def last_days(past: pd.Index, ahead: pd.Index) -> list[str]:
    """Write the last day of each period in ISO form, or refuse labels that do not give one."""
    index = past.append(ahead)
    days = _days(index, len(past))
    if days is None or not days.is_unique:
        raise DataError(
            "A hub's table needs each period's last day, which the label "
            f"{format_period(ahead[0])} does not give. Count in periods of a day or longer, label "
            "each by its last day, such as 2025-01-04, and fit again."
        )
    return [day.isoformat() for day in days]


def _days(index: pd.Index, first: int) -> pd.Index | None:
    if index.inferred_type == "string":
        # Forecast periods are written in one way, so those show what kind of time the text is.
        kind, _ = parse_times(texts := index[first:].tolist())
        dated = isinstance(kind, pd.PeriodIndex | pd.DatetimeIndex)
        if not dated or list(map(format_period, kind)) != texts:
            return None
        index = pd.DatetimeIndex(plot_times(index))
        if isinstance(kind, pd.PeriodIndex):
            index = index.to_period(kind.freq)
    elif index.dtype.kind in "iu" and index.min() >= _EIGHT_DIGITS:
        index = pd.Index(plot_times(index))
    if isinstance(index, pd.PeriodIndex):
        index = index.end_time
    if index.inferred_type == "date":
        return index
    return pd.Index(index.date) if isinstance(index, pd.DatetimeIndex) else None


def _position(date: Any, ends: list[str], first: int) -> int:
    if (text := format_period(date)) not in ends:
        raise ValueError(
            f"reference_date must be the label of a period, such as {ends[first]}, the first that "
            f"is forecast; {text} is not. The hubs count horizons from it in whole periods."
        )
    return ends.index(text)
