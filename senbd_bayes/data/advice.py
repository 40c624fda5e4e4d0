"""Word an argument beside its flag, and the periods that a message is about."""

import json
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.data.time_index import format_period

_MOST_STRETCHES = 12


def argument(name: str, value: Any, flag: str | None = None) -> str:
    """Write an argument so that it can be pasted: ``series="ward" (--series ward)``."""
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{name})"
    if isinstance(value, Mapping):
        words = [f"{key}={item}" for key, items in value.items() for item in np.ravel(items)]
    else:
        words = value if isinstance(value, list) else [value]
    flags = " ".join(f"--{flag or name} {shlex.quote(word)}" for word in words)
    return f"{name}={json.dumps(value, ensure_ascii=False)} ({flags})"


def check_choice(name: str, value: Any, *choices: Any) -> None:
    """Refuse a value of an argument that is not among its choices."""
    if value not in choices:
        *most, last = (json.dumps(c) if isinstance(c, str) else str(c) for c in choices)
        raise ValueError(f"{name} (--{name}) must be {', '.join(most)} or {last}, not {value!r}.")


def list_periods(periods: pd.Index, chosen: np.ndarray) -> str:
    """Name the chosen periods, a long stretch by its ends: ``2001, 2002, 2005 to 2009``."""
    edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2)
    words = [
        " to ".join(map(format_period, periods[[first, stop - 1]]))
        if stop - first > 3
        else ", ".join(map(format_period, periods[first:stop]))
        for first, stop in edges[:_MOST_STRETCHES]
    ]
    more = np.diff(edges[_MOST_STRETCHES:]).sum()
    return ", ".join(words) + (f" and {more:,} more" if more else "")
