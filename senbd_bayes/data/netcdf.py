"""Write a tree of arrays to one netCDF file that is safe to rely on, and read it back whole."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.time_index import decode_index, encode_index, plain_times
from senbd_bayes.data.writing import is_held, replace_file
from senbd_bayes.errors import DataError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The attribute of a coordinate that describes labels which netCDF cannot hold as they are.
_LABELS = "senbd_bayes_index"
_TIMES = ("period", "datetime", "datetime64", "date", "timedelta", "timedelta64", "categorical")


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Return whether a file starts as a netCDF-4 file does."""
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def not_a_fit(path: str | os.PathLike[str]) -> DataError:
    """Return the error for a file that something else wrote."""
    return DataError(f"{path} is not a fit saved by senbd_bayes. Give a file from fit.save().")


def damaged(path: str | os.PathLike[str]) -> DataError:
    """Return the error for a file whose content is not what was written."""
    return DataError(
        f"{path} is truncated or damaged, and cannot be read. Copy it again, or fit and save anew."
    )


def write_tree(
    tree: xr.DataTree, path: str | os.PathLike[str], verify: Callable[[Path], object]
) -> None:
    """Write a tree, and put it at `path` only if `verify` raises nothing on the new file.

    Coordinates may hold periods, zoned dates or dates of any century. Other programs see them as
    `plain_times`, and `read_tree` restores them.
    """
    groups = {node.path: _plain(node.to_dataset(inherit=False)) for node in tree.subtree}
    # Checksums turn a damaged value into an error.
    encoding = {
        name: {
            key: {"fletcher32": True}
            for key, array in group.variables.items()
            if array.ndim and array.size and array.dtype.kind in "biufmM"
        }
        for name, group in groups.items()
    }
    plain = xr.DataTree.from_dict(groups)

    def write(partial: Path) -> None:
        try:
            plain.to_netcdf(partial, engine="h5netcdf", encoding=encoding)
        except OSError as error:
            if "unable to lock" not in str(error).lower():
                raise
            # HDF5 insists on a lock that the file system lacks. In memory it needs none.
            partial.write_bytes(plain.to_netcdf(engine="h5netcdf", encoding=encoding))
        try:
            verify(partial)
        except Exception as error:
            raise DataError(
                f"Nothing was written to {path}, since the fit would not have loaded again: "
                f"{error.__cause__ or error!r}. Undo any changes to fit.idata, or keep the draws "
                "alone with fit.idata.to_netcdf."
            ) from error

    replace_file(path, write)


def read_tree(
    path: str | os.PathLike[str], check: Callable[[Mapping[Any, Any]], object] = len
) -> xr.DataTree:
    """Return a file's tree in memory. `check` sees its attributes first, and may refuse them."""
    path = Path(path).expanduser()
    # Given an open file, HDF5 takes no lock, and xarray cannot answer with one that it opened at
    # this path before.
    with _opened(path) as file:
        if is_held(file, exclusive=False):
            raise DataError(
                f"{path} is locked: another process, or this one, holds it open for writing. "
                "Close it there, and try again."
            )
        if (start := file.read(len(_SIGNATURE))) != _SIGNATURE:
            raise damaged(path) if _SIGNATURE.startswith(start) else not_a_fit(path)
        file.seek(0)
        # Nanoseconds, the default, reach only from 1678 to 2262.
        times = xr.coders.CFDatetimeCoder(time_unit="us")
        try:
            with xr.open_datatree(
                file, engine="h5netcdf", phony_dims="access", decode_times=times
            ) as tree:
                check(tree.attrs)
                groups = {node.path: node.to_dataset(inherit=False) for node in tree.load().subtree}
            return xr.DataTree.from_dict({name: _labelled(group) for name, group in groups.items()})
        except DataError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            if isinstance(error, OSError) and error.errno:  # The system's, not HDF5's.
                raise OSError(error.errno, error.strerror, str(path)) from error
            raise damaged(path) from error


def _opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except PermissionError as error:
        advice = "No permission to read the file. Ask its owner for it, or for a copy"
        raise PermissionError(error.errno, advice, str(path)) from None


def _plain(group: xr.Dataset) -> xr.Dataset:
    for dim, index in group.indexes.items():
        unusual = not isinstance(index.dtype, np.dtype) or index.dtype == object
        if (index.inferred_type in _TIMES or (dim == "time" and unusual)) and not index.hasnans:
            attrs = group[dim].attrs | {_LABELS: json.dumps(encode_index(index))}
            group = group.assign_coords({dim: (group[dim].dims, plain_times(index), attrs)})
    return group.drop_encoding()


def _labelled(group: xr.Dataset) -> xr.Dataset:
    group = group.drop_encoding()
    for dim in [dim for dim in group.indexes if _LABELS in group[dim].attrs]:
        attrs = dict(group[dim].attrs)
        index: pd.Index = decode_index(json.loads(attrs.pop(_LABELS)))
        group = group.assign_coords({dim: (group[dim].dims, index, attrs)})
    return group
