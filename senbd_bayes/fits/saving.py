"""A fit as one netCDF file that ArviZ opens alone; `docs/formats.md` describes it."""

import json
import os
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes import __version__
from senbd_bayes.aliases import Json
from senbd_bayes.data.counts import CountData, time_coordinate
from senbd_bayes.data.storage import decode_index, encode_index, read_tree, write_tree
from senbd_bayes.fits.spec import FittedModel, ModelSpec

FORMAT_VERSION = 3
VERSION_KEY, MODEL_KEY, ARRAYS = "senbd_bayes_format", "senbd_bayes_model", "model_data"
_SERIES_DIMS = ("series", "target", "source")


def saved_name(kind: type) -> str:
    """Return the name under which a model's class is saved; a user's subclass has its parent's."""
    ours = (cls for cls in kind.__mro__ if cls.__module__.startswith("senbd_bayes."))
    return next(ours).__name__.lower()


def save(
    model: FittedModel, spec: ModelSpec, idata: xr.DataTree, path: str | os.PathLike[str]
) -> None:
    """Write a fit, unless it would not load again."""
    fields, arrays = spec.to_saved()
    groups, boxed, named = {ARRAYS: arrays}, [], []
    for name, node in idata.children.items():
        group = node.to_dataset()
        # Periods and zoned times are *boxed* as objects for ArviZ, which netCDF cannot hold.
        if "time" in group.indexes and group.indexes["time"].dtype == object:
            typed = pd.Index(group.indexes["time"].tolist(), name="time")
            if isinstance(typed.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
                group = group.assign_coords(time=typed)
                boxed.append(name)
        # netCDF cannot hold names of mixed kinds, such as 7 and "x".
        for dim in [dim for dim in _SERIES_DIMS if dim in group.indexes]:
            if dim in spec.coords and group.indexes[dim].isin(spec.coords[dim]).all():
                group = group.assign_coords({dim: [str(label) for label in group.indexes[dim]]})
                named.append([name, dim])
        groups[name] = group
    description = {"model": saved_name(type(model)), "boxed": boxed, "named": named, **fields}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = idata.attrs | {
        VERSION_KEY: FORMAT_VERSION,
        MODEL_KEY: json.dumps(description),
        "senbd_bayes_version": __version__,
    }
    write_tree(tree, path, lambda file: restore(read_tree(file), lambda _: type(model)))


def restore(
    tree: xr.DataTree, class_named: Callable[[str], type[FittedModel]]
) -> tuple[FittedModel, xr.DataTree]:
    """Return the model and the draws of a tree in the present format."""
    fields = json.loads(tree.attrs[MODEL_KEY])
    model = class_named(fields["model"]).restored(fields, tree[ARRAYS].to_dataset())
    groups = {name: node.to_dataset() for name, node in tree.children.items() if name != ARRAYS}
    for name in fields["boxed"]:
        groups[name] = groups[name].assign_coords(
            time_coordinate(groups[name].indexes["time"], True)
        )
    for name, dim in fields["named"]:
        labels = model.spec.coords[dim]
        rows = pd.Index([str(label) for label in labels]).get_indexer(groups[name].indexes[dim])
        groups[name] = groups[name].assign_coords({dim: labels[rows]})
    idata = xr.DataTree.from_dict(groups)
    ours = (VERSION_KEY, MODEL_KEY, "senbd_bayes_version")
    idata.attrs = {key: value for key, value in tree.attrs.items() if key not in ours}
    model.spec.read_sampled(idata)  # Fails now, not later, if the draws do not match the model.
    return model, idata


def _plain_label(label: object) -> int | float | str:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else str(label)


def saved_counts(data: CountData) -> tuple[Json, xr.Dataset]:
    """Return counts as the description and the arrays of a saved fit."""
    fields = {
        "index": encode_index(data.index),
        "series": [_plain_label(name) for name in data.series],
        "series_dims": data.series_dims,
        "presample": data.presample,
    }
    arrays = {"counts": data.values} | ({} if data.idle is None else {"idle": data.idle})
    return fields, xr.Dataset({name: (("series", "period"), v) for name, v in arrays.items()})


def restored_counts(fields: Json, arrays: xr.Dataset) -> CountData:
    """Return the counts that `saved_counts` described."""
    index = decode_index(fields["index"])
    counts = pd.DataFrame(arrays["counts"].to_numpy().T, index=index, columns=fields["series"])
    idle = arrays["idle"].to_numpy().astype(bool) if "idle" in arrays else None
    return CountData(counts, fields["presample"], tuple(fields["series_dims"]), idle)
