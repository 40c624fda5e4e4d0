"""Saved fits: one netCDF file that ArviZ opens alone and that `load` restores whole."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes import __version__
from senbd_bayes.data.netcdf import damaged, not_a_fit, read_tree, write_tree
from senbd_bayes.data.terms import Terms
from senbd_bayes.data.time_index import decode_index, encode_index, plain_times
from senbd_bayes.errors import DataError
from senbd_bayes.models.base import Model
from senbd_bayes.models.fit import Fit
from senbd_bayes.models.multi import MultiHawkes, MultiSENBD
from senbd_bayes.models.sampling import time_coordinate
from senbd_bayes.models.single import NBD, NBINGARCH, SENBD, Hawkes
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.distributions import FAMILIES
from senbd_bayes.process.kernels import KERNELS

FORMAT_VERSION = 1
MODELS: dict[str, type[Model]] = {
    "senbd": SENBD,
    "hawkes": Hawkes,
    "nbd": NBD,
    "nbingarch": NBINGARCH,
    "multisenbd": MultiSENBD,
    "multihawkes": MultiHawkes,
}
_VERSION_KEY, _MODEL_KEY, _INPUTS = "senbd_bayes_format", "senbd_bayes_model", "model_data"
_SERIES_DIMS = ("series", "target", "source")


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit; see `Fit.save`."""
    spec, (terms, covariates) = fit._spec, fit._spec.baseline.to_saved()
    inputs = {"counts": (("series", "period"), spec.values)}
    if spec.exposure is not None:
        inputs["exposure"] = (("series", "period"), spec.exposure)
    if len(covariates):
        inputs["covariates"] = (("covariate", "period"), covariates)
    index, times = spec.counts.index, plain_times(spec.counts.index)
    groups, positions = {_INPUTS: xr.Dataset(inputs)}, {}
    for name, node in fit.idata.children.items():
        group = node.to_dataset()
        if (
            "time" in group.indexes
            and ((rows := index.get_indexer(group.indexes["time"])) >= 0).all()
        ):
            positions[name] = encode_index(pd.Index(rows))
            group = group.assign_coords(time=times[rows])
        names = {
            dim: [str(x) for x in group.indexes[dim]]
            for dim in _SERIES_DIMS
            if dim in group.indexes
        }
        groups[name] = group.assign_coords(names)
    description = {
        "model": next(name for name, kind in MODELS.items() if isinstance(fit.model, kind)),
        "kernel": spec.kernel.name if spec.kernel else None,
        "presample": spec.presample,
        "series": [_plain_label(name) for name in spec.counts.columns],
        "index": encode_index(index),
        "positions": positions,
        **terms,
        "edges": None if spec.edges is None else spec.edges.tolist(),
        "requested_priors": spec.requested,
        "priors": {
            p.name: p.prior if p.fixed is None else p.fixed.tolist() for p in spec.parameters
        },
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = fit.idata.attrs | {
        _VERSION_KEY: FORMAT_VERSION,
        _MODEL_KEY: json.dumps(description),
        "senbd_bayes_version": __version__,
    }
    write_tree(tree, path, verify=load)


def _plain_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, int | float) else str(label)


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path
        The netCDF file.

    Returns
    -------
    Fit
        It checks, compares, forecasts and reports as the original does.

    Raises
    ------
    DataError
        If the file is damaged, is not a saved fit, or comes from a newer version.
    """

    def check(attrs: Mapping[Any, Any]) -> None:
        if _VERSION_KEY not in attrs:
            raise not_a_fit(path)
        if attrs[_VERSION_KEY] != FORMAT_VERSION:
            raise DataError(
                f"{path} has format version {attrs[_VERSION_KEY]}, from a newer senbd_bayes; this "
                f"one ({__version__}) reads version {FORMAT_VERSION}. Upgrade senbd-bayes."
            )

    tree = read_tree(path, check)
    try:
        return _restore(tree)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise damaged(path) from error


def _restore(tree: xr.DataTree) -> Fit:
    saved, inputs = json.loads(tree.attrs[_MODEL_KEY]), tree[_INPUTS].to_dataset()
    kind, index = MODELS[saved["model"]], decode_index(saved["index"])
    counts = pd.DataFrame(inputs["counts"].to_numpy().T, index=index, columns=saved["series"])
    covariates = inputs.get("covariates", np.empty((0, len(index))))
    spec = Specification(
        family=FAMILIES[kind._family],
        kernel=KERNELS[saved["kernel"]] if saved["kernel"] else None,
        counts=counts,
        presample=saved["presample"],
        baseline=Terms.from_saved(saved, np.asarray(covariates)),
        exposure=inputs["exposure"].to_numpy() if "exposure" in inputs else None,
        edges=None if saved["edges"] is None else np.array(saved["edges"], dtype=bool),
        requested=saved["requested_priors"],
        stored=saved["priors"],
    )
    groups = {}
    for name in [name for name in tree.children if name != _INPUTS]:
        group = tree[name].to_dataset().drop_encoding()
        labels = {dim: index for dim, index in spec.coords.items() if dim in group.indexes}
        if name in saved["positions"]:
            rows = decode_index(saved["positions"][name]).to_numpy()
            own = index if len(rows) == len(index) else index[rows]
            labels |= time_coordinate(own, boxed=name == "log_likelihood")
        groups[name] = group.assign_coords(labels)
    idata = xr.DataTree.from_dict(groups)
    ours = (_VERSION_KEY, _MODEL_KEY, "senbd_bayes_version")
    idata.attrs = {key: value for key, value in tree.attrs.items() if key not in ours}
    fit = Fit(kind._from_specification(spec), idata)
    fit._vectors  # noqa: B018  Fails now, not later, if the draws do not match the model.
    return fit
