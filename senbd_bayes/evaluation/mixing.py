"""The weights of a mixture of forecasts, and the paths that each model gives to it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.notices import listing
from senbd_bayes.evaluation.comparison import compare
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


def mix_paths(
    parts: Mapping[str, xr.Dataset], weights: pd.Series, rng: np.random.Generator
) -> xr.Dataset:
    """Take each model's share of paths, whole and none twice, and shuffle them.

    Every variable is on (chain, draw, ...). The result has the size of the smallest part, and says
    in `model` where each path came from.
    """
    like = min(parts.values(), key=_paths_in)
    # Rounding the running total keeps each share within one path of its weight.
    numbers = np.diff(np.rint(weights.cumsum().to_numpy() * _paths_in(like)), prepend=0).astype(int)
    labels = {dim: like.get_index(dim) for dim in like.dims if dim not in ("chain", "draw")}
    taken: dict[Any, list[np.ndarray]] = {key: [] for key in like}
    for name, number in zip(weights.index, numbers, strict=True):
        part = parts[name].reindex(labels)  # The series may be in another order.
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
