"""The weights of a mixture of forecasts, and the paths that each model gives to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.notices import listing
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError
from senbd_bayes.evaluation.comparison import compare
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.fit import Fit

# Stacking leaves a model that it has no use for at about this weight, and not at exactly zero.
_NO_WEIGHT = 1e-6


def mixture_weights(fits: Mapping[str, Fit], given: Any) -> pd.Series:
    """Return weights that add up to 1, heaviest first; `compare`'s, unless some are given."""
    given = compare(fits) if given is None else given
    if isinstance(given, pd.DataFrame) and "weight" in given:
        given = given["weight"]
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(
            "weights must be the table from compare, or a number for each fit by name."
        )
    weights = pd.to_numeric(pd.Series(dict(given)), errors="coerce").astype(float)
    if lacking := [name for name in fits if name not in weights.index]:
        raise ValueError(f"weights has none for {listing(lacking)}. Give each fit one.")
    if not ((np.isfinite(weights) & (weights >= 0)).all() and weights.sum() > 0):
        raise ValueError("weights must be finite numbers, none negative and not all zero.")
    used = weights.index[weights > _NO_WEIGHT * weights.sum()]
    if others := [name for name in used if name not in fits]:
        raise ValueError(
            f"weights gives a share to {listing(others)}, but there is no such fit here. Leave "
            "weights out, to compare these fits alone."
        )
    weights = weights.loc[list(fits)].sort_values(ascending=False, kind="stable")
    return (weights / weights.sum()).rename("weight").rename_axis("model")


def matching_series(names: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position among `names` of each wanted series, as `compare` pairs them.

    That is by name if both have the same names, and otherwise in order.
    """
    return names.get_indexer(wanted) if set(names) == set(wanted) else np.arange(len(wanted))


def _labelled_alike(models: Mapping[str, Forecast]) -> dict[str, xr.Dataset]:
    """Return each model's paths and flags, with the series of the first."""
    first_name, first = next(iter(models.items()))
    periods, series = first.paths.get_index("time"), pd.DataFrame(first.observed).columns
    parts = {}
    for name, own in models.items():
        # Equal indexes can go on differently, such as weekdays with and without a `freq`.
        if not (ahead := own.paths.get_index("time")).equals(periods):
            step = int(np.argmax(ahead != periods))
            raise DataError(
                f"{first_name!r} forecasts {format_period(periods[step])} where {name!r} "
                f"forecasts {format_period(ahead[step])}. Fit both to counts with the same "
                "index, including its freq."
            )
        counts = own.paths.to_numpy().reshape(*own.paths.shape[:3], len(series))
        counts = counts[..., matching_series(pd.DataFrame(own.observed).columns, series)]
        counts = counts.reshape(*counts.shape[:2], *first.paths.shape[2:])
        coords = {dim: own.paths[dim] for dim in ("chain", "draw")}
        coords |= {str(dim): first.paths[dim] for dim in first.paths.dims[2:]}
        parts[name] = xr.Dataset({"counts": (first.paths.dims, counts)}, coords).assign(own.flags)
    return parts


def mix_paths(
    models: Mapping[str, Forecast], weights: pd.Series, rng: np.random.Generator
) -> xr.Dataset:
    """Take each model's share of paths, whole and none twice, and shuffle them.

    The result has the `counts` and the flags, on (chain, draw, ...). It has the first model's
    series and the smallest one's size, and says in `model` where each path came from.
    """
    parts = _labelled_alike(models)
    like = min(parts.values(), key=_paths_in)
    # Rounding the running total keeps each share within one path of its weight.
    numbers = np.diff(np.rint(weights.cumsum().to_numpy() * _paths_in(like)), prepend=0).astype(int)
    taken: dict[Any, list[np.ndarray]] = {key: [] for key in like}
    for name, number in zip(weights.index, numbers, strict=True):
        part = parts[name]
        rows = rng.choice(_paths_in(part), number, replace=False)
        for key, array in part.items():
            taken[key].append(array.to_numpy().reshape(-1, *array.shape[2:])[rows])
    order = rng.permutation(_paths_in(like))
    mixed = like.copy(
        data={key: np.concatenate(taken[key])[order].reshape(like[key].shape) for key in like}
    )
    sources = np.repeat(weights.index.to_numpy(object), numbers)[order]
    return mixed.assign(model=(("chain", "draw"), sources.reshape(like.sizes["chain"], -1)))


def _paths_in(part: xr.Dataset) -> int:
    return part.sizes["chain"] * part.sizes["draw"]
