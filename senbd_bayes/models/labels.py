"""Matching a labelled value to a parameter's dimensions by its labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.notices import listing
from senbd_bayes.data.series_names import as_names
from senbd_bayes.errors import DataError

LABELLED = pd.Series | pd.DataFrame | xr.DataArray | dict


def ordered(name: str, value: Any, axes: Mapping[str, pd.Index]) -> np.ndarray:
    """Return a value that broadcasts against `axes`, going by its labels if it has any."""
    if isinstance(value, LABELLED):
        value = _by_labels(name, _as_array(value), axes)
    try:
        np.broadcast_to(value, [len(axis) for axis in axes.values()])
    except ValueError:
        wanted = " by ".join(str(axis.tolist()) for axis in axes.values())
        raise ValueError(
            f"{name} must be given by single numbers"
            + f", or one for each of {wanted}" * bool(axes)
        ) from None
    return np.asarray(value)


def _as_array(value: Any) -> xr.DataArray:
    if isinstance(value, dict):
        nested = any(isinstance(part, LABELLED) for part in value.values())
        value = pd.DataFrame.from_dict(value, orient="index") if nested else pd.Series(value)
    if isinstance(value, xr.DataArray):
        return value
    dims = [axis.name or f"dim_{k}" for k, axis in enumerate(value.axes)]
    dims = dims if len(set(dims)) == len(dims) else ["dim_0", "dim_1"]
    coords = [
        pd.Index(axis.to_flat_index(), name=dim, tupleize_cols=False)
        for dim, axis in zip(dims, value.axes, strict=True)
    ]
    return xr.DataArray(value.to_numpy(), coords)


def _rows(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    texts = as_names(labels, wanted)
    return texts.get_indexer(wanted.map(str)) if texts.is_unique else np.full(len(wanted), -1)


def _by_labels(name: str, value: xr.DataArray, axes: Mapping[str, pd.Index]) -> np.ndarray:
    if value.ndim > len(axes):
        return value.to_numpy()
    # A dimension of another name takes the last free axis that its labels fit, as in broadcasting.
    free = [dim for dim in axes if dim not in value.dims]
    for dim in [dim for dim in value.dims if dim not in axes][::-1]:
        labels = value.indexes.get(dim)
        fitting = [d for d in free if labels is None or _rows(labels, axes[d]).min() >= 0]
        free.remove(chosen := (fitting or free)[-1])
        value = value.rename({dim: chosen})
    for dim, labels in value.indexes.items():
        wanted = axes[str(dim)]
        if (rows := _rows(labels, wanted)).min() < 0:
            raise DataError(
                f"{name} must be named after the {'terms' if 'term' in str(dim) else 'series'}, "
                f"{listing(list(map(str, wanted)))}, once each. Its labels along {dim} are "
                f"{listing(list(map(str, labels)))}."
            )
        value = value.isel({dim: rows})
    return value.expand_dims(free).transpose(*axes).to_numpy()
