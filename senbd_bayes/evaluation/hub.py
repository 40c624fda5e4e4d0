"""Forecasts as the forecast hubs take and score them: 23 quantiles, and their interval score."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.time_index import format_period

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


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
    ends = _last_days(observed.index.append(ahead))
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


def _last_days(index: pd.Index) -> list[str]:
    """Write each label; one that is a span of days stands for the last of them."""
    if isinstance(index, pd.PeriodIndex) and (days := index.asfreq("D", "end")).is_unique:
        index = days
    return [format_period(label) for label in index]


def _position(date: Any, ends: list[str], first: int) -> int:
    if (text := format_period(date)) not in ends:
        raise ValueError(
            f"reference_date must be the label of a period, such as {ends[first]}, the first that "
            f"is forecast; {text} is not. The hubs count horizons from it in whole periods."
        )
    return ends.index(text)
