"""Saved files: netCDF trees, writes in which a failure loses nothing, and indexes as JSON."""

import datetime
import hashlib
import json
import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from dateutil import relativedelta, tz
from pandas.tseries.frequencies import to_offset

from senbd_bayes.aliases import Json
from senbd_bayes.data.time_index import plain_times
from senbd_bayes.errors import DataError, Message

# The first bytes of HDF5, and so of netCDF-4.
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The attribute of a coordinate that describes labels which netCDF cannot hold as they are.
_LABELS = "senbd_bayes_index"
# The kinds of label, as pandas infers them, that need such a description.
_TIMES = ("period", "datetime", "datetime64", "date", "timedelta", "timedelta64", "categorical")


def write_tree(
    tree: xr.DataTree, path: str | os.PathLike[str], verify: Callable[[Path], object]
) -> None:
    """Write a tree, and put it at `path` only if `verify` raises nothing on the new file.

    Coordinates may hold periods, zoned dates or dates of any century. Other programs see them as
    plain dates, numbers or text, and `read_tree` restores them.
    """
    groups = {
        node.path: _with_plain_labels(node.to_dataset(inherit=False)) for node in tree.subtree
    }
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
                Message(
                    "fit_would_not_load",
                    "Nothing was written to {path}, since the fit would not have loaded again: "
                    "{cause!r}.",
                    "Undo any changes to fit.idata, or keep the draws alone with "
                    "fit.idata.to_netcdf.",
                    path=path,
                    cause=error.__cause__ or error,
                )
            ) from error

    replace_file(path, write)


def read_tree(
    path: str | os.PathLike[str], check: Callable[[Mapping[Hashable, object]], object] = len
) -> xr.DataTree:
    """Return a file's tree in memory. `check` sees its attributes first, and may refuse them."""
    path = Path(path).expanduser()
    # Given an open file, HDF5 takes no lock, and xarray cannot answer with one that it opened at
    # this path before.
    with _opened(path) as file:
        if is_held(file, exclusive=False):
            raise DataError(
                Message(
                    "saved_fit_locked",
                    "{path} is locked: another process, or this one, holds it open for writing.",
                    "Close it there, and try again.",
                    path=path,
                )
            )
        start = file.read(len(_SIGNATURE))
        if start != _SIGNATURE:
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
            return xr.DataTree.from_dict(
                {name: _with_own_labels(group) for name, group in groups.items()}
            )
        except DataError:
            raise
        except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
            if isinstance(error, OSError) and error.errno:  # The system's, not HDF5's.
                raise OSError(error.errno, error.strerror, str(path)) from error
            raise damaged(path) from error


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Return whether a file starts as a netCDF-4 file does."""
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def not_a_fit(path: str | os.PathLike[str]) -> DataError:
    """Return the error for a file that something else wrote."""
    return DataError(
        Message(
            "not_a_saved_fit",
            "{path} is not a fit saved by senbd_bayes.",
            "Give a file from fit.save().",
            path=path,
        )
    )


def damaged(path: str | os.PathLike[str]) -> DataError:
    """Return the error for a file whose content is not what was written."""
    return DataError(
        Message(
            "damaged_saved_fit",
            "{path} is truncated or damaged, and cannot be read.",
            "Copy it again, or fit and save anew.",
            path=path,
        )
    )


def _opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except PermissionError as error:
        message = Message(
            "no_permission_to_read",
            "No permission to read the file.",
            "Ask its owner for it, or for a copy",
        )
        raise PermissionError(error.errno, message, str(path)) from None


def _with_plain_labels(group: xr.Dataset) -> xr.Dataset:
    """Replace labels that netCDF cannot hold, and describe the real ones in an attribute."""
    for dim, index in group.indexes.items():
        unusual = not isinstance(index.dtype, np.dtype) or index.dtype == object
        if (index.inferred_type in _TIMES or (dim == "time" and unusual)) and not index.hasnans:
            attrs = group[dim].attrs | {_LABELS: json.dumps(encode_index(index))}
            group = group.assign_coords({dim: (group[dim].dims, plain_times(index), attrs)})
    return group.drop_encoding()


def _with_own_labels(group: xr.Dataset) -> xr.Dataset:
    """Restore the labels of each coordinate whose attribute describes them."""
    group = group.drop_encoding()
    for dim in [dim for dim in group.indexes if _LABELS in group[dim].attrs]:
        attrs = dict(group[dim].attrs)
        index: pd.Index = decode_index(json.loads(attrs.pop(_LABELS)))
        group = group.assign_coords({dim: (group[dim].dims, index, attrs)})
    return group


def replace_file(path: str | os.PathLike[str], write: Callable[[Path], object]) -> None:
    """Call `write` on a file beside `path`, then move it into place, so a failure loses nothing.

    What a killed writer left beside the same path is cleared first.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise DataError(
            Message(
                "not_a_writable_path",
                "Cannot write {path}: give the name of a file in a folder that exists.",
                path=path,
            )
        )
    # The name itself may be too long to add to.
    prefix = f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"
    _clear_abandoned(target.parent, prefix)
    partial = target.with_name(f"{prefix}{uuid.uuid4().hex}.partial")
    with ExitStack() as stack:
        try:
            stack.enter_context(_claimed(partial))
        except OSError as error:  # Name the user's file, not the partial one.
            message = Message(
                "folder_not_writable",
                "{reason} in this folder.",
                "Write to another",
                reason=error.strerror,
            )
            raise OSError(error.errno, message, str(path)) from None
        write(partial)
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)


@contextmanager
def _claimed(partial: Path) -> Iterator[None]:
    """Create a partial file, and beside it a lock that lasts as long as its writer does.

    The lock is a file of its own, since HDF5 locks the one that it writes.
    """
    lock = partial.with_suffix(".lock")
    with ExitStack() as stack:
        file = lock.open("xb")
        stack.callback(lock.unlink, missing_ok=True)
        stack.enter_context(file)
        # Another writer may take a lock so new for abandoned. Let it finish before we write.
        with suppress(OSError):
            _lock(file, exclusive=True, wait=True)
        partial.touch()
        stack.callback(partial.unlink, missing_ok=True)
        yield


def _clear_abandoned(folder: Path, prefix: str) -> None:
    """Remove the files of writers that are known to be dead, which takes a file system's locks."""
    ours = re.compile(re.escape(prefix) + r"[0-9a-f]{32}\.lock")
    try:
        locks = [folder / name for name in os.listdir(folder) if ours.fullmatch(name)]
    except OSError:  # A folder may be written to and yet not be listed.
        return
    for lock in locks:
        with suppress(OSError), ExitStack() as stack:
            if sys.platform == "win32":
                lock.unlink()  # Windows refuses while its writer holds it open.
            else:
                _lock(stack.enter_context(lock.open("rb+")), exclusive=True)
            lock.with_suffix(".partial").unlink(missing_ok=True)
            lock.unlink(missing_ok=True)


def _lock(file: BinaryIO, *, exclusive: bool, wait: bool = False) -> None:
    """Lock a file until it is closed, or raise an OSError. On Windows, do nothing."""
    if sys.platform != "win32":
        import fcntl

        kind = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
        fcntl.flock(file, kind if wait else kind | fcntl.LOCK_NB)


def is_held(file: BinaryIO, *, exclusive: bool) -> bool:
    """Lock an open file until it is closed, or return True if another's lock is in the way.

    Where the file system has no locks, nothing is locked and nothing is in the way.
    """
    try:
        _lock(file, exclusive=exclusive)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def encode_index(index: pd.Index) -> Json:
    """Describe an index in JSON types, so that `decode_index` restores it exactly.

    Saved fits hold this description, so its fields are part of their format.

    Returns
    -------
    dict
        ``kind``
            ``"range"``, ``"number"``, ``"text"``, ``"period"``, ``"datetime"``, ``"timedelta"``,
            ``"date"`` (`datetime.date` objects), or ``"boxed"`` (a categorical index, or other
            times held as objects).
        ``name``
            The index's name; as text unless it is a number or None, or a list for a tuple.
        ``dtype``
            The pandas dtype, without any time zone.
        ``values``, or ``start``, ``step`` and ``length``
            The labels; the second form is for evenly spaced integers. Periods are pandas'
            ordinals, dates are days since 0001-01-01 (day 1), and datetimes (since 1970, UTC)
            and timedeltas are in the unit of ``dtype``.
        ``tz``, ``freq``
            Datetimes, and for ``freq`` timedeltas; None where unset. ``freq`` is a pandas alias,
            or ``{"offset": class name, "arguments": {...}}`` for an offset that has none.
            ``tz`` is a name, or ``{"seconds": ...}`` for a fixed offset that has none.
        ``labels``, ``categories``, ``ordered``
            Boxed indexes only: the labels and any categories, each encoded as an index.
    """
    fields: Json = {"name": _encode_name(index.name), "dtype": _encode_dtype(index.dtype)}
    if isinstance(index, pd.RangeIndex):
        steps = {"start": index.start, "step": index.step, "length": len(index)}
        return {"kind": "range", **fields, **steps}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", **fields, **_encode_integers(index.asi8)}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        fields |= {"freq": _encode_freq(index.freq), **_encode_integers(index.asi8)}
        if isinstance(index, pd.TimedeltaIndex):
            return {"kind": "timedelta", **fields}
        fields |= {"dtype": f"datetime64[{index.unit}]", "tz": _encode_zone(index.tz)}
        return {"kind": "datetime", **fields}
    if index.dtype.kind in "iu":
        return {"kind": "number", **fields, **_encode_integers(index.to_numpy(np.int64))}
    if index.dtype.kind == "f" or index.inferred_type == "mixed-integer-float":
        return {"kind": "number", **fields, "values": [_encode_name(label) for label in index]}
    if index.inferred_type in ("string", "empty"):
        return {"kind": "text", **fields, "values": index.tolist()}
    if index.inferred_type == "date":
        return {
            "kind": "date",
            **fields,
            **_encode_integers(np.array([d.toordinal() for d in index])),
        }
    labels = pd.Index(index.tolist(), tupleize_cols=False)
    if labels.dtype == index.dtype:
        raise ValueError(
            Message(
                "index_not_storable",
                "An index of {kind} values cannot be stored.",
                kind=index.inferred_type,
            )
        )
    if isinstance(index, pd.CategoricalIndex):
        fields |= {"categories": encode_index(index.categories), "ordered": bool(index.ordered)}
    return {"kind": "boxed", **fields, "labels": encode_index(labels)}


def decode_index(fields: Json) -> pd.Index:
    """Rebuild an index from its description in JSON, as `encode_index` writes it."""
    kind, name, dtype = fields["kind"], _decode_name(fields["name"]), fields["dtype"]
    dtype = pd.ArrowDtype(pa.string()) if dtype == "utf8[pyarrow]" else dtype
    if kind == "boxed":
        if "categories" in fields:
            dtype = pd.CategoricalDtype(decode_index(fields["categories"]), fields["ordered"])
        return decode_index(fields["labels"]).astype(dtype).rename(name)
    if "values" in fields:
        values = fields["values"]
    else:
        start, step = fields["start"], fields["step"]
        values = range(start, start + step * fields["length"], step)
    if kind == "range":
        return pd.RangeIndex.from_range(values, name=name)
    if kind in ("number", "text"):
        return pd.Index(list(values), dtype=dtype, name=name)
    if kind == "date":
        return pd.Index([datetime.date.fromordinal(day) for day in values], dtype=dtype, name=name)
    ticks = np.array(values, dtype=np.int64)
    if kind == "period":
        freq = pd.api.types.pandas_dtype(dtype).freq
        return pd.PeriodIndex.from_ordinals(ticks, freq=freq, name=name)
    if kind not in ("datetime", "timedelta"):
        raise ValueError(
            Message(
                "unknown_stored_index",
                "Unknown kind of index {kind!r}; a newer version may have written it.",
                kind=kind,
            )
        )
    index = pd.Index(ticks.astype(dtype), name=name)
    if fields.get("tz"):
        index = index.tz_localize("UTC").tz_convert(_decode_zone(fields["tz"]))
    freq = _decode_freq(fields["freq"])
    # pandas makes some ranges that it then finds not to follow their own frequency.
    with suppress(ValueError):
        return type(index)(index, freq=freq)
    return index


def _encode_integers(values: np.ndarray) -> Json:
    """Describe integers by their start, step and length if they are evenly spaced."""
    steps = np.unique(np.diff(values))
    # A step of over 292 years wraps around in nanoseconds.
    if len(steps) == 1 and steps[0] and int(values[1]) - int(values[0]) == int(steps[0]):
        return {"start": int(values[0]), "step": int(steps[0]), "length": len(values)}
    return {"values": values.tolist()}


def _encode_name(name: object) -> object:
    name = name.item() if isinstance(name, np.number) else name
    if isinstance(name, tuple):
        return [_encode_name(part) for part in name]
    return name if isinstance(name, int | float | None) else str(name)


def _decode_name(name: object) -> object:
    return tuple(map(_decode_name, name)) if isinstance(name, list) else name


def _encode_dtype(dtype: object) -> str:
    # Several kinds of text go by the name "string".
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return f"string[{dtype.storage}]"
    return "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def _encode_zone(zone: datetime.tzinfo | None) -> str | Json | None:
    if zone is None:
        return None
    if isinstance(zone, tz.tzlocal):
        return "tzlocal()"
    offset = zone.utcoffset(None)  # Only a fixed offset needs no date.
    if offset is not None and not hasattr(zone, "key"):
        if isinstance(zone, tz.tzoffset):
            return {"seconds": offset.total_seconds(), "dateutil": zone.tzname(None)}
        whole = offset.total_seconds() % 60 == 0
        return str(datetime.timezone(offset)) if whole else {"seconds": offset.total_seconds()}
    # dateutil's zones print as tzfile('/usr/share/zoneinfo/Europe/Paris').
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    return f"dateutil/{path[1]}" if path else str(zone)


def _decode_zone(zone: str | Json) -> str | datetime.tzinfo:
    if isinstance(zone, str):
        return zone
    offset = datetime.timedelta(seconds=zone["seconds"])
    if "dateutil" in zone:
        return tz.tzoffset(zone["dateutil"], offset)
    return datetime.timezone(offset)


def _encode_freq(freq: pd.DateOffset | None) -> str | Json | None:
    """Describe a frequency by its alias, or else by its class and arguments."""
    if freq is None:
        return None
    with suppress(ValueError):
        if to_offset(freq.freqstr) == freq:
            return freq.freqstr
    if type(freq).__name__ not in pd.offsets.__all__:
        return None  # A class of the user's own.
    arguments = {"n": freq.n, "normalize": freq.normalize, **freq.kwds}
    arguments.pop("calendar", None)  # Its days are also in weekmask and holidays.
    plain = {key: _encode_argument(value) for key, value in arguments.items()}
    return {"offset": type(freq).__name__, "arguments": plain}


def _encode_argument(value: object) -> object:
    """Write an argument of a pandas offset, such as its holidays, in JSON types."""
    if isinstance(value, tuple | list | np.ndarray):
        return [_encode_argument(part) for part in value]
    if isinstance(value, datetime.time):
        return f"{value:%H:%M}"
    if isinstance(value, datetime.timedelta):
        return {"seconds": value.total_seconds()}
    if isinstance(value, relativedelta.weekday):
        return {"weekday": value.weekday, "n": value.n}
    if isinstance(value, np.datetime64):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def _decode_freq(freq: str | Json | None) -> str | pd.DateOffset | None:
    if not isinstance(freq, dict):
        return freq
    arguments = dict(freq["arguments"])
    for key, value in arguments.items():
        if isinstance(value, dict):
            kind = relativedelta.weekday if "weekday" in value else datetime.timedelta
            arguments[key] = kind(**value)
    offsets = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}
    return offsets[freq["offset"]](**arguments)
