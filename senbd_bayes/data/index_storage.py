"""Write a time index as plain JSON data, and read it back."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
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
            The index's name; as text unless it is a number or None.
        ``dtype``
            The pandas dtype, without any time zone.
        ``values``, or ``start``, ``step`` and ``length``
            The labels; the second form is for evenly spaced integers. Periods are pandas'
            ordinals, dates are days since 0001-01-01 (day 1), and datetimes (since 1970, UTC)
            and timedeltas are in the unit of ``dtype``.
        ``tz``, ``freq``
            Datetimes, and for ``freq`` timedeltas; None where unset. ``freq`` is a pandas alias,
            or ``{"offset": class name, "arguments": {...}}`` for an offset that has none.
        ``labels``, ``categories``, ``ordered``
            Boxed indexes only: the labels and any categories, each encoded as an index.
    """
    name = index.name.item() if isinstance(index.name, np.number) else index.name
    fields: dict[str, Any] = {
        "name": name if isinstance(name, int | float | None) else str(name),
        "dtype": str(index.dtype),
    }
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
    if index.dtype.kind == "f":
        return {"kind": "number", **fields, "values": index.tolist()}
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
    kind, name, dtype = fields["kind"], fields["name"], fields["dtype"]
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
        index = index.tz_localize("UTC").tz_convert(fields["tz"])
    return type(index)(index, freq=_decode_freq(fields["freq"]))


def _integers(values: np.ndarray) -> dict[str, Any]:
    steps = np.unique(np.diff(values))
    if len(steps) == 1 and steps[0]:
        return {"start": int(values[0]), "step": int(steps[0]), "length": len(values)}
    return {"values": values.tolist()}


def _encode_zone(zone: datetime.tzinfo | None) -> str | None:
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None and not hasattr(zone, "key"):
        return str(datetime.timezone(offset))
    # dateutil's zones print as tzfile('/usr/share/zoneinfo/Europe/Paris').
    path = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", str(zone))
    return f"dateutil/{path[1]}" if path else str(zone)


def _encode_freq(freq: Any) -> str | dict[str, Any] | None:
    if freq is None:
        return None
    if type(freq) is pd.DateOffset:
        arguments = freq.kwds
        if not all(isinstance(value, int) for value in arguments.values()):
            return None  # such as weekday=MO(2), which JSON cannot hold
    elif hasattr(freq, "weekmask") and to_offset(freq.freqstr) != freq:
        arguments = {"weekmask": freq.weekmask, "holidays": [str(day) for day in freq.holidays]}
    else:
        return freq.freqstr
    return {"offset": type(freq).__name__, "arguments": {"n": freq.n, **arguments}}


def _decode_freq(freq: str | dict[str, Any] | None) -> Any:
    if not isinstance(freq, dict):
        return freq
    offsets = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}
    return offsets[freq["offset"]](**freq["arguments"])
