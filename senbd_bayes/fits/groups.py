"""Labelling arrays of draws as the groups that ArviZ reads."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from senbd_bayes.data.record import time_coordinate
from senbd_bayes.fits.protocol import Definition, Values, rows_in

# The pointwise log-likelihood is stored if either limit holds; it takes 8 bytes a value.
_STORED_PERIODS = 10_000
_STORED_VALUES = 40_000_000


def numbered(chains: int, draws: int) -> dict[str, Any]:
    """Return the labels of new chains and draws."""
    return {"chain": range(chains), "draw": range(draws)}


def per_draw(definition: Definition, values: Values, labels: Mapping[str, Any]) -> xr.Dataset:
    """Label values that have a row for each draw."""
    shape = [len(axis) for axis in labels.values()]
    variables = {
        name: ((*labels, *definition.dims(name)), rows.reshape(*shape, *rows.shape[1:]))
        for name, rows in values.items()
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: index for dim, index in definition.coords.items() if dim in used}
    if "time" in coords:
        coords |= time_coordinate(coords["time"], boxed=True)
    return xr.Dataset(variables, {**labels, **coords})


def can_hold_terms(definition: Definition, draws: int) -> bool:
    """Return whether the pointwise log-likelihood fits in memory."""
    terms = len(definition.terms_index)
    return terms <= _STORED_PERIODS or terms * draws <= _STORED_VALUES


def log_likelihood_group(
    definition: Definition, stated: Values, labels: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """Return the group `log_likelihood`, or nothing if it would fill memory."""
    if not can_hold_terms(definition, rows_in(stated)):
        return {}
    index, done = definition.terms_index, 0
    terms = np.empty((rows_in(stated), len(index)))
    for block in definition.log_likelihood_blocks(stated):
        if block.shape == terms.shape:
            terms = block
        else:
            terms[:, done : (done := done + block.shape[1])] = block
    coords = {**labels, **time_coordinate(index, boxed=True)}
    array = xr.DataArray(
        terms.reshape([len(axis) for axis in coords.values()]), coords, list(coords)
    )
    return {"log_likelihood": array.to_dataset(name=definition.counts_name)}


def with_sample_dims(idata: xr.DataTree) -> xr.DataTree:
    """Give back the dimension that selecting one chain, or one draw, took away."""
    dims = ("chain", "draw")
    if all(dim in idata["posterior"].dims for dim in dims):
        return idata

    def restored(group: xr.Dataset) -> xr.Dataset:
        lost = [dim for dim in dims if dim in group.coords and dim not in group.dims]
        return group.expand_dims(lost).transpose(*dims, ...) if lost else group

    return idata.map_over_datasets(restored)
