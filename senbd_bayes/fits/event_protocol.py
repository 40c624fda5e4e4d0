"""All that code after a fit may know of a model of event times."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.event_record import EventRecord
from senbd_bayes.data.record import time_coordinate
from senbd_bayes.data.time_index import format_period
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.protocol import Definition, Values, rows_in
from senbd_bayes.process.clusters import excess_at
from senbd_bayes.process.event_terms import score_draws

NAMES = ("theta0", "nu", "tau", "omega")
_VALUES_A_STRETCH = 4_000_000
# After so many time constants, under 1e-26 of a cluster is remembered.
_FORGOTTEN = 60


class EventDefinition(Definition):
    """A model whose intensity is ``theta0 + nu / tau * (sum of the faded sizes)``.

    If `clustered`, the events at one time arrive together; if not, separately.
    """

    counts_name = "events"
    record: EventRecord
    clustered: bool
    interpreted = "How soon events follow"

    @property
    def subject(self) -> str:
        """The number of events."""
        return f"{self.record.total:,} events"

    def horizon_words(self, horizon: Any) -> str:
        """Give the window's length with its unit."""
        length, unit = self.record.length_of(horizon), self.record.unit
        if length == 1:
            return f"the next {unit[:-1] if unit else 'unit of time'}"
        return f"the next {length:,g} {unit or 'units of time'}"

    def interpret(self, named: Mapping[str, np.ndarray]) -> list[str]:
        """Give tau with its unit."""
        median, lower, upper = (f"{end:.3g}" for end in median_and_interval(named["tau"], 0.9))
        return [
            f"The mean delay from an event to one that follows it, tau, is {median} "
            f"{self.record.unit or 'units of time'} (90% interval {lower} to {upper})."
        ]

    @property
    def data_line(self) -> str:
        """Which events the model describes."""
        return str(self.record)

    @property
    def terms_index(self) -> pd.Index:
        """The times of the clusters."""
        return self.record.times

    def observed_data(self) -> xr.Dataset:
        """Return the number of events at each time."""
        sizes = "time", self.record.sizes.astype(np.int64)
        return xr.Dataset({self.counts_name: sizes}, time_coordinate(self.record.times))

    def binned(self) -> pd.Series:
        """Return the events as counts of equal periods, for what judges counts alone."""
        return self.record.binned()

    def table(self, stated: Values) -> np.ndarray:
        """Return a row of theta0, nu, tau and omega for each draw."""
        absent = np.zeros(rows_in(stated))
        return np.stack([stated.get(name, absent) for name in NAMES], axis=1, dtype=float)

    def log_likelihood_blocks(self, stated: Values) -> Iterator[np.ndarray]:
        """Yield a term for each cluster; the last also covers the time after it."""
        record, table = self.record, self.table(stated)
        memories, step = np.zeros(len(table)), max(_VALUES_A_STRETCH // len(table), 8)
        for start in range(0, len(record.times), step):
            part = slice(start, start + step)
            tail = record.tail if part.stop >= len(record.times) else 0.0
            waits, sizes = record.waits[part], record.sizes[part]
            yield score_draws(waits, sizes, tail, self.clustered, table, memories)

    def expected_by(self, parameters: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Integrate the intensity up to increasing times since the start, at a row of `table`."""
        (theta0, nu, tau, _), record = parameters, self.record
        to_come = tau * excess_at(record.elapsed, record.sizes, elapsed, nu, tau)
        return theta0 * elapsed + nu * record.events_before(elapsed) - to_come

    def remembered(self, stated: Values) -> np.ndarray:
        """Return each draw's sum of the sizes, as faded at the end."""
        ages, sizes = self.record.duration - self.record.elapsed[::-1], self.record.sizes[::-1]
        recent = zip(stated["tau"], np.searchsorted(ages, _FORGOTTEN * stated["tau"]), strict=True)
        return np.array([np.sum(sizes[:n] * np.exp(-ages[:n] / tau)) for tau, n in recent])

    def difference_from(self, other: Definition) -> str | None:
        """Require the same events, window and unit."""
        if not isinstance(other, EventDefinition):
            return "only one is a model of event times. Compare each with models of its own kind"
        mine, theirs = self.record, other.record
        if not (mine.times.equals(theirs.times) and np.array_equal(mine.sizes, theirs.sizes)):
            return "their events differ. Fit both to the same times and sizes"
        if not mine.window.equals(theirs.window):
            return "their windows differ. Give both the same start and end"
        if mine.unit != theirs.unit:
            return f"one has time in {mine.unit} and one in {theirs.unit}. Give both the same unit"
        return None

    def mismatch_with(self, other: Definition) -> str | None:
        """Require one reading of simultaneous events."""
        mine, differs = self.record, getattr(other, "clustered", None) != self.clustered
        if differs and (shared := mine.sizes > 1).any():
            return (
                f"several events fall at {format_period(mine.times[shared.argmax()])} "
                f"({shared.sum():,} such time{'s' * int(shared.sum() > 1)} in all), through ties "
                "or sizes. SE-NBD scores them as one cluster and Hawkes as separate events, so "
                "their densities are in different units. Judge each with check, or compare models "
                "of the counts from bin_events"
            )
        return None
