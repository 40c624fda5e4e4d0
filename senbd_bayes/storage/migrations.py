"""Steps that turn a saved fit of one format version into one of the next."""

import json

import numpy as np
import xarray as xr

from senbd_bayes.data.terms import Terms
from senbd_bayes.data.time_index import decode_index
from senbd_bayes.fits.saving import ARRAYS, MODEL_KEY

_NO_TERMS = {"columns": [], "seasons": [], "harmonics": [], "centred": False, "prefix": "nu_"}
_FAMILY_OF = {"hawkes": "poisson", "multihawkes": "poisson", "nbingarch": "fixed_shape"}


def _from_version_1(tree: xr.DataTree) -> xr.DataTree:
    """Version 1 had only the baseline's terms, and kept each group's periods as positions."""
    fields = json.loads(tree.attrs[MODEL_KEY])
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    index = decode_index(fields["index"])
    for name, positions in fields.pop("positions").items():
        rows = decode_index(positions).to_numpy()
        own = index if len(rows) == len(index) else index[rows]
        groups[name] = groups[name].assign_coords(time=own.rename("time"))
    covariates = np.asarray(groups[ARRAYS].get("covariates", np.empty((0, len(index)))))
    fields |= {
        "family": _FAMILY_OF.get(fields["model"], "moving_shape"),
        "series_dims": [] if fields["edges"] is None else ["series"],
        "courses": {"": Terms.from_saved(fields, covariates).to_saved()[0], "nu_": _NO_TERMS},
        "additions": [],
        "boxed": ["log_likelihood"] if "log_likelihood" in groups else [],
        "named": [
            [name, dim]
            for name, group in groups.items()
            for dim in ("series", "target", "source")
            if dim in group.indexes and fields["edges"] is not None
        ],
    }
    migrated = xr.DataTree.from_dict(groups)
    migrated.attrs = tree.attrs | {MODEL_KEY: json.dumps(fields)}
    return migrated


def _from_version_2(tree: xr.DataTree) -> xr.DataTree:
    """Version 2 had no past: every history was empty."""
    migrated = tree.copy()
    fields = json.loads(tree.attrs[MODEL_KEY]) | {"history": "empty", "requested_history": "empty"}
    migrated.attrs = tree.attrs | {MODEL_KEY: json.dumps(fields)}
    return migrated


# The step from each version.
MIGRATIONS = {1: _from_version_1, 2: _from_version_2}
