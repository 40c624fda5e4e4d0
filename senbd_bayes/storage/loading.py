"""Reading a saved fit of any model and any version."""

import os
from collections.abc import Mapping
from typing import Any

from senbd_bayes import __version__
from senbd_bayes.data.netcdf import damaged, not_a_fit, read_tree
from senbd_bayes.errors import DataError
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.own import OwnModel
from senbd_bayes.fits.protocol import FittedModel
from senbd_bayes.fits.saving import FORMAT_VERSION, VERSION_KEY, restore, saved_name
from senbd_bayes.models.catalogue import MODELS
from senbd_bayes.storage.migrations import MIGRATIONS

_CLASSES: dict[str, type[FittedModel]] = MODELS | {saved_name(OwnModel): OwnModel}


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

    def check(attrs: Mapping[Any, Any]) -> None:
        if VERSION_KEY not in attrs:
            raise not_a_fit(path)
        if attrs[VERSION_KEY] not in range(1, FORMAT_VERSION + 1):
            raise newer(f"format version {attrs[VERSION_KEY]}")

    def newer(what: str) -> DataError:
        return DataError(
            f"{path} has {what}, from a newer senbd_bayes; this one ({__version__}) reads up to "
            f"version {FORMAT_VERSION}. Upgrade senbd-bayes."
        )

    def class_named(name: str) -> type[FittedModel]:
        if name not in _CLASSES:
            raise newer(f"a model {name!r}")
        return _CLASSES[name]

    tree = read_tree(path, check)
    try:
        for version in range(tree.attrs[VERSION_KEY], FORMAT_VERSION):
            tree = MIGRATIONS[version](tree)
        return Fit(*restore(tree, class_named))
    except DataError:
        raise
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise damaged(path) from error
