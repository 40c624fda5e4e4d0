"""Reading a saved fit of any model and any version of the format."""

import json
import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from senbd_bayes import __version__
from senbd_bayes.data.design import DesignMatrix
from senbd_bayes.data.storage import damaged, decode_index, not_a_fit, read_tree
from senbd_bayes.errors import DataError, Message
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.own import OwnModel
from senbd_bayes.fits.saving import (
    ARRAYS,
    FORMAT_VERSION,
    MODEL_KEY,
    VERSION_KEY,
    restore,
    saved_name,
)
from senbd_bayes.fits.spec import FittedModel
from senbd_bayes.models.events import ContinuousHawkes, ContinuousSENBD
from senbd_bayes.models.model import Model
from senbd_bayes.models.network import MultiHawkes, MultiSENBD
from senbd_bayes.models.panel import Panel
from senbd_bayes.models.series import NBD, NBINGARCH, SENBD, Hawkes
from senbd_bayes.models.urn import Urn

_NO_TERMS = {"columns": [], "seasons": [], "harmonics": [], "centred": False, "prefix": "nu_"}
_FAMILY_OF = {"hawkes": "poisson", "multihawkes": "poisson", "nbingarch": "fixed_shape"}
_BUILT_IN: list[type[Model[Any]]] = [
    SENBD,
    Hawkes,
    NBD,
    NBINGARCH,
    Urn,
    MultiSENBD,
    MultiHawkes,
    Panel,
    ContinuousSENBD,
    ContinuousHawkes,
]
# The model classes, by the names that saved fits and the command use.
MODELS: dict[str, Any] = {saved_name(kind): kind for kind in _BUILT_IN}


def load(path: str | os.PathLike[str]) -> Fit[Any]:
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

    def check(attrs: Mapping[Hashable, object]) -> None:
        if VERSION_KEY not in attrs:
            raise not_a_fit(path)
        if attrs[VERSION_KEY] not in range(1, FORMAT_VERSION + 1):
            raise newer(f"format version {attrs[VERSION_KEY]}")

    def newer(what: str) -> DataError:
        return DataError(
            Message(
                "saved_by_newer_version",
                "{path} has {what}, from a newer senbd_bayes; this one ({version}) reads up to "
                "version {newest}.",
                "Upgrade senbd-bayes.",
                path=path,
                what=what,
                version=__version__,
                newest=FORMAT_VERSION,
            )
        )

    def class_named(name: str) -> type[FittedModel]:
        if name == saved_name(OwnModel):
            return OwnModel
        if name not in MODELS:
            raise newer(f"a model {name!r}")
        return MODELS[name]

    tree = read_tree(path, check)
    try:
        for version in range(tree.attrs[VERSION_KEY], FORMAT_VERSION):
            tree = MIGRATIONS[version](tree)
        return Fit(*restore(tree, class_named))
    except DataError:
        raise
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise damaged(path) from error


# ---- Migrations: each turns a saved fit of one format version into one of the next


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
        "courses": {
            "": DesignMatrix.from_saved(fields, covariates).to_saved()[0],
            "nu_": _NO_TERMS,
        },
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
