"""Write a time index as plain JSON data, and read it back."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil import relativedelta, tz
from pandas.tseries.frequencies import to_offset


def encode_index(index: pd.Index) -> dict[str, Any]:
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
    fields: dict[str, Any] = {"name": _encode_name(index.name), "dtype": _encode_dtype(index.dtype)}
    if isinstance(index, pd.RangeIndex):
        steps = {"start": index.start, "step": index.step, "length": len(index)}
        return {"kind": "range", **fields, **steps}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", **fields, **_integers(index.asi8)}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        fields |= {"freq": _encode_freq(index.freq), **_integers(index.asi8)}
        if isinstance(index, pd.TimedeltaIndex):
            return {"kind": "timedelta", **fields}
        fields |= {"dtype": f"datetime64[{index.unit}]", "tz": _encode_zone(index.tz)}
        return {"kind": "datetime", **fields}
    if index.dtype.kind in "iu":
        return {"kind": "number", **fields, **_integers(index.to_numpy(np.int64))}
    if index.dtype.kind == "f" or index.inferred_type == "mixed-integer-float":
        return {"kind": "number", **fields, "values": [_encode_name(label) for label in index]}
    if index.inferred_type in ("string", "empty"):
        return {"kind": "text", **fields, "values": index.tolist()}
    if index.inferred_type == "date":
        return {"kind": "date", **fields, **_integers(np.array([d.toordinal() for d in index]))}
    labels = pd.Index(index.tolist(), tupleize_cols=False)
    if labels.dtype == index.dtype:
        raise ValueError(f"An index of {index.inferred_type} values cannot be stored.")
    if isinstance(index, pd.CategoricalIndex):
        fields |= {"categories": encode_index(index.categories), "ordered": bool(index.ordered)}
    return {"kind": "boxed", **fields, "labels": encode_index(labels)}


def decode_index(fields: dict[str, Any]) -> pd.Index:
    """Rebuild the index that `encode_index` described."""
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
        raise ValueError(f"Unknown kind of index {kind!r}; a newer version may have written it.")
    index = pd.Index(ticks.astype(dtype), name=name)
    if fields.get("tz"):
        index = index.tz_localize("UTC").tz_convert(_decode_zone(fields["tz"]))
    freq = _decode_freq(fields["freq"])
    # pandas makes some ranges that it then finds not to follow their own frequency.
    with suppress(ValueError):
        return type(index)(index, freq=freq)
    return index


def _integers(values: np.ndarray) -> dict[str, Any]:
    steps = np.unique(np.diff(values))
    # A step of over 292 years wraps around in nanoseconds.
    if len(steps) == 1 and steps[0] and int(values[1]) - int(values[0]) == int(steps[0]):
        return {"start": int(values[0]), "step": int(steps[0]), "length": len(values)}
    return {"values": values.tolist()}


def _encode_name(name: Any) -> Any:
    name = name.item() if isinstance(name, np.number) else name
    if isinstance(name, tuple):
        return [_encode_name(part) for part in name]
    return name if isinstance(name, int | float | None) else str(name)


def _decode_name(name: Any) -> Any:
    return tuple(map(_decode_name, name)) if isinstance(name, list) else name


def _encode_dtype(dtype: Any) -> str:
    # Several kinds of text go by the name "string".
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return f"string[{dtype.storage}]"
    return "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)


def _encode_zone(zone: datetime.tzinfo | None) -> str | dict[str, Any] | None:
    if zone is None or isinstance(zone, tz.tzlocal):
        return zone and "tzlocal()"
    if (offset := zone.utcoffset(None)) is not None and not hasattr(zone, "key"):
        if isinstance(zone, tz.tzoffset):
            return {"seconds": offset.total_seconds(), "dateutil": zone.tzname(None)}
        whole = offset.total_seconds() % 60 == 0
        return str(datetime.timezone(offset)) if whole else {"seconds": offset.total_seconds()}
    # dateutil's zones print as tzfile('/usr/share/zoneinfo/Europe/Paris').
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    return f"dateutil/{path[1]}" if path else str(zone)


def _decode_zone(zone: str | dict[str, Any]) -> Any:
    if isinstance(zone, str):
        return zone
    offset = datetime.timedelta(seconds=zone["seconds"])
    return (
        tz.tzoffset(zone["dateutil"], offset) if "dateutil" in zone else datetime.timezone(offset)
    )


def _encode_freq(freq: Any) -> str | dict[str, Any] | None:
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


def _encode_argument(value: Any) -> Any:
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


def _decode_freq(freq: str | dict[str, Any] | None) -> Any:
    if not isinstance(freq, dict):
        return freq
    arguments = dict(freq["arguments"])
    for key, value in arguments.items():
        if isinstance(value, dict):
            kind = relativedelta.weekday if "weekday" in value else datetime.timedelta
            arguments[key] = kind(**value)
    offsets = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}
    return offsets[freq["offset"]](**arguments)
