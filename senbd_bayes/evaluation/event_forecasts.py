"""The number of events in a coming window, simulated exactly from each draw's last state."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.record import time_coordinate
from senbd_bayes.errors import DataError
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.event_protocol import EventDefinition
from senbd_bayes.process.clusters import count_ahead

# A path is followed cluster by cluster, so it is held far sooner than one of counts: at this many
# events, or at this multiple of what is usual if that is more.
_LEAST_LIMIT, _TIMES_USUAL = 100_000, 100
_MOST_CLUSTERS = 2e9
_PAST_WINDOWS = 1000


class WindowCounts(NamedTuple):
    """The paths, the counts of as long windows before them, each path's marks, and their limit."""

    paths: xr.DataArray
    observed: pd.Series
    flags: xr.Dataset
    limit: int


def count_window(
    definition: EventDefinition,
    draws: Draws,
    window: Any,
    given: Mapping[str, Any],
    rng: np.random.Generator,
) -> WindowCounts:
    """Simulate the window after the end once for each draw. Windows are labelled by their start."""
    for name in [name for name, value in given.items() if value is not None]:
        raise DataError(f"A model of event times takes no {name}. Leave it out.")
    record, table = definition.record, definition.table(draws.stated)
    length = record.length_of(window)
    if (work := len(table) * len(record.times) * length / record.duration) > _MOST_CLUSTERS:
        raise ValueError(
            f"The forecast would simulate about {work:.1g} clusters, above the limit of "
            f"{_MOST_CLUSTERS:g}. Shorten the window, or thin the draws."
        )
    remembered = definition.remembered(draws.stated)
    offspring = np.median(draws.nu * remembered * -np.expm1(-length / table[:, 2]))
    usual = max(record.rate * length, record.sizes.max(), offspring)
    limit = _LEAST_LIMIT * math.ceil(_TIMES_USUAL * usual / _LEAST_LIMIT)
    counts = count_ahead(table, remembered, length, limit, rng).reshape(draws.shape)

    back = np.arange(-int(min(record.duration / length + 1e-9, _PAST_WINDOWS)), 1)
    starts = record.steps(record.window[1], length, back)
    past = record.counts_between(record.duration + length * back)
    coords = draws.labels | time_coordinate(starts[-1:])
    marks = {"unsteady": draws.nu >= 1, "exploded": counts >= limit, "capped": counts < 0}
    flags = {name: (("chain", "draw"), rows.reshape(draws.shape)) for name, rows in marks.items()}
    return WindowCounts(
        xr.DataArray(counts[..., None], coords, list(coords), name="counts"),
        pd.Series(past.astype(float), starts[:-1], name="events"),
        xr.Dataset(flags, draws.labels),
        limit,
    )
