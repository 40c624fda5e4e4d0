"""All that code after a fit may know of a model of event times."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import NOT_NEGATIVE, POSITIVE
from senbd_bayes.core.events import excess_at, score_draws
from senbd_bayes.core.kernels import NEGLIGIBLE
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.data.events import EventData, as_event_data
from senbd_bayes.data.time_index import format_period, plain_times
from senbd_bayes.errors import DataError
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.spec import ModelSpec, rows_in
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameters import Parameter, prior_data
from senbd_bayes.models.estimate import Bound
from senbd_bayes.models.model import Model
from senbd_bayes.models.priors import Choice
from senbd_bayes.models.spec import BuiltInSpec

NAMES = ("theta0", "nu", "tau", "omega")
_VALUES_A_STRETCH = 4_000_000
# After so many time constants, under 1e-26 of a cluster is remembered.
_FORGOTTEN = 60


class EventDefinition(ModelSpec):
    """A model whose intensity is ``theta0 + nu / tau * (sum of the faded sizes)``.

    If `clustered`, the events at one time arrive together; if not, separately.
    """

    counts_name = "events"
    data: EventData
    clustered: bool
    interpreted = "How soon events follow"

    @property
    def subject(self) -> str:
        """The number of events."""
        return f"{self.data.total:,} events"

    def horizon_words(self, horizon: Any) -> str:
        """Give the window's length with its unit."""
        length, unit = self.data.length_of(horizon), self.data.unit
        if length == 1:
            return f"the next {unit[:-1] if unit else 'unit of time'}"
        return f"the next {length:,g} {unit or 'units of time'}"

    def interpret(self, named: Mapping[str, np.ndarray]) -> list[str]:
        """Give tau with its unit."""
        median, lower, upper = (f"{end:.3g}" for end in median_and_interval(named["tau"], 0.9))
        return [
            f"The mean delay from an event to one that follows it, tau, is {median} "
            f"{self.data.unit or 'units of time'} (90% interval {lower} to {upper})."
        ]

    @property
    def data_line(self) -> str:
        """Which events the model describes."""
        return str(self.data)

    @property
    def terms_index(self) -> pd.Index:
        """The times of the clusters."""
        return self.data.times

    def observed_data(self) -> xr.Dataset:
        """Return the number of events at each time."""
        sizes = "time", self.data.sizes.astype(np.int64)
        return xr.Dataset({self.counts_name: sizes}, time_coordinate(self.data.times))

    def binned(self) -> pd.Series:
        """Return the events as counts of equal periods, for what judges counts alone."""
        return self.data.binned()

    def table(self, sampled: Values) -> np.ndarray:
        """Return a row of theta0, nu, tau and omega for each draw."""
        absent = np.zeros(rows_in(sampled))
        return np.stack([sampled.get(name, absent) for name in NAMES], axis=1, dtype=float)

    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield a term for each cluster; the last also covers the time after it."""
        data, table = self.data, self.table(sampled)
        memories, step = np.zeros(len(table)), max(_VALUES_A_STRETCH // len(table), 8)
        for start in range(0, len(data.times), step):
            part = slice(start, start + step)
            tail = data.tail if part.stop >= len(data.times) else 0.0
            waits, sizes = data.waits[part], data.sizes[part]
            yield score_draws(waits, sizes, tail, self.clustered, table, memories)

    def expected_by(self, parameters: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Integrate the intensity up to increasing times since the start, at a row of `table`."""
        (theta0, nu, tau, _), data = parameters, self.data
        to_come = tau * excess_at(data.elapsed, data.sizes, elapsed, nu, tau)
        return theta0 * elapsed + nu * data.events_before(elapsed) - to_come

    def remembered(self, sampled: Values) -> np.ndarray:
        """Return each draw's sum of the sizes, as faded at the end."""
        ages, sizes = self.data.duration - self.data.elapsed[::-1], self.data.sizes[::-1]
        recent = zip(
            sampled["tau"], np.searchsorted(ages, _FORGOTTEN * sampled["tau"]), strict=True
        )
        return np.array([np.sum(sizes[:n] * np.exp(-ages[:n] / tau)) for tau, n in recent])

    def difference_from(self, other: ModelSpec) -> str | None:
        """Require the same events, window and unit."""
        if not isinstance(other, EventDefinition):
            return "only one is a model of event times. Compare each with models of its own kind"
        mine, theirs = self.data, other.data
        if not (mine.times.equals(theirs.times) and np.array_equal(mine.sizes, theirs.sizes)):
            return "their events differ. Fit both to the same times and sizes"
        if not mine.window.equals(theirs.window):
            return "their windows differ. Give both the same start and end"
        if mine.unit != theirs.unit:
            return f"one has time in {mine.unit} and one in {theirs.unit}. Give both the same unit"
        return None

    def mismatch_with(self, other: ModelSpec) -> str | None:
        """Require one reading of simultaneous events."""
        mine, differs = self.data, getattr(other, "clustered", None) != self.clustered
        if differs and (shared := mine.sizes > 1).any():
            return (
                f"several events fall at {format_period(mine.times[shared.argmax()])} "
                f"({shared.sum():,} such time{'s' * int(shared.sum() > 1)} in all), through ties "
                "or sizes. SE-NBD scores them as one cluster and Hawkes as separate events, so "
                "their densities are in different units. Judge each with check, or compare models "
                "of the counts from bin_events"
            )
        return None


_DOMAINS = {"theta0": POSITIVE, "nu": NOT_NEGATIVE, "tau": POSITIVE, "omega": NOT_NEGATIVE}
_NO_EXCITATION = "no excitation. Past events do not raise the rate of later ones."
_NO_KERNEL = "without excitation tau has no effect, so this is not an estimate."
_ENDLESS_MEMORY = (
    "the memory is longer than the window, so nu is not determined. A trend looks like this; try "
    "the counts from bin_events, with a covariate."
)
_NO_CLUSTERS = "no overdispersion. Events come one at a time, as in the Hawkes process."


@dataclass(frozen=True, eq=False, kw_only=True)
class EventSpec(BuiltInSpec, EventDefinition):
    """Continuous-time SE-NBD if `clustered`, and else the Hawkes process."""

    data: EventData
    clustered: bool

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The times of the clusters."""
        return {"time": self.data.times}

    @property
    def graph_coords(self) -> dict[str, pd.Index]:
        """The same as labels that nutpie can hold."""
        return {"time": pd.Index(plain_times(self.data.times))}

    @cached_property
    def natural(self) -> list[Parameter]:
        """The baseline, the branching ratio, the time constant and perhaps the overdispersion."""
        return [Parameter.of(name, domain=_DOMAINS[name]) for name in NAMES[: 3 + self.clustered]]

    def default_priors(self) -> dict[str, Choice]:
        """Return weak priors that are free of the unit of time."""
        data = self.data
        short, long = np.log([np.quantile(data.waits[1:], 0.1), data.duration / 4])
        return {
            "theta0": prior_data("LogNormal", mu=np.log(data.rate / 2), sigma=2.0),
            "nu": prior_data("HalfNormal", sigma=1.0),
            "tau": prior_data("LogNormal", mu=(short + long) / 2, sigma=max((long - short) / 4, 1)),
            "omega": prior_data("HalfCauchy", beta=data.sizes.mean()),
        }

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return a box from zero to twice the larger of `best` and a natural scale."""
        scales = {"theta0": self.data.rate, "nu": 1, "tau": self.data.duration / 2, "omega": 5}
        return {
            name: prior_data("Uniform", lower=0.0, upper=2.0 * max(scales[name], float(value)))
            for name, value in best.items()
        }

    def check(self) -> None:
        """Refuse clusters that the fixed values rule out."""
        if self.given.get("omega") == 0 and (shared := self.data.sizes > 1).any():
            raise DataError(
                "With omega fixed at 0 events come one at a time, but several fall at "
                f"{format_period(self.data.times[shared.argmax()])}. Free omega, or use "
                "ContinuousHawkes, which takes them as separate events."
            )

    @property
    def known_values(self) -> Values:
        """Hawkes's omega."""
        return {} if self.clustered else {"omega": np.array(0.0)}

    def add_likelihood(self, values: dict[str, Any], xp: Any) -> None:
        """Add the events."""
        from senbd_bayes.distributions.events import add_events

        add_events(self.data, self.clustered, [values[name] for name in NAMES])

    def derive(self, sampled: Mapping[str, Any], xp: Any = np) -> Values:
        """Return the parameters, nu first."""
        return {"nu": sampled["nu"]} | {p.name: sampled[p.name] for p in self.natural}

    @property
    def observations(self) -> int:
        """The number of arrivals."""
        return len(self.data.times) if self.clustered else self.data.total

    def equations(self) -> list[str]:
        """Write the intensity, how events arrive, and the units."""
        lines = ["lambda(t) = theta0 + (nu / tau) sum over t_i < t of k_i exp(-(t - t_i) / tau)"]
        if self.clustered:
            lines.append("clusters come at rate lambda(t) ln(1 + omega) / omega")
            lines.append("their sizes k_i ~ Logarithmic(omega / (1 + omega))")
        else:
            lines.append("events come at rate lambda(t)")
            lines.append("the k_i at one time are separate, and do not excite each other")
        if unit := self.data.unit:
            lines.append(f"tau is in {unit}, and theta0 in events per {unit[:-1]}")
        return lines

    def read_mode(self, sampled: Values) -> tuple[Values, list[Bound], list[str]]:
        """Add the steady rate, and name the bounds and the unit."""
        values = {name: rows[0] for name, rows in self.derive(sampled).items()}
        nu, tau, duration = values["nu"], values["tau"], self.data.duration
        values["steady_mean"] = values["theta0"] / (1 - nu) if nu < 1 else np.array(np.inf)
        # With a long memory, only this part of nu acts within the window.
        idle = nu * min(duration / tau, 1) < NEGLIGIBLE
        edges = [
            ("nu", idle, _NO_EXCITATION),
            ("tau", idle, _NO_KERNEL),
            ("tau", not idle and tau > duration, _ENDLESS_MEMORY),
            ("omega", values.get("omega", 1) < NEGLIGIBLE, _NO_CLUSTERS),
        ]
        free = {parameter.name: parameter for parameter in self.free}
        bounds = [Bound(free[name], where, text) for name, where, text in edges if name in free]
        return values, bounds, [f"Time is in {self.data.unit}."] * bool(self.data.unit)

    def guesses(self) -> list[dict[str, Any]]:
        """Return guesses that differ in tau, along which there may be many peaks."""
        data = self.data
        guess = {"theta0": data.rate / 2, "nu": 0.5, "omega": 2 * data.sizes.mean() - 1.9}
        short = np.quantile(data.waits[1:], 0.02)
        return [guess | {"tau": tau} for tau in np.geomspace(short, data.duration / 4, 7)]

    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None:
        """Move in the mean intensity and the odds of its excited part, which are near independent.

        The events fix ``theta0 + nu * rate`` closely, and that ridge is curved in the logarithms.
        """
        if not {"theta0", "nu"} <= coordinates.positive:
            return
        mean, odds, log = coordinates.values["theta0"], coordinates.values["nu"], coordinates.xp.log
        theta0 = mean / (1 + odds)
        coordinates.change(
            {"theta0": theta0 * coordinates.data(self.data.rate), "nu": theta0 * odds},
            log(mean) - 2 * log(1 + odds),
        )
        for start in coordinates.starts:
            start |= {"theta0": 1.0, "nu": 1.0}

    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Return the events, the window, the unit and the priors."""
        fields, arrays = self.data.to_saved()
        return fields | {"clustered": self.clustered} | self.saved_priors(), arrays

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Undo `to_saved`."""
        data = EventData.from_saved(fields, arrays)
        return cls(data=data, clustered=fields["clustered"], **cls.restored_priors(fields))


class EventModel(Model[EventSpec]):
    """A model of the times of events."""

    _recipe_class = EventSpec
    _clustered: ClassVar[bool]

    def __init__(
        self,
        events: Any,
        *,
        start: Any = None,
        end: Any = None,
        unit: str | None = None,
        priors: Any = None,
    ) -> None:
        data = as_event_data(events, start, end, unit)
        spec = EventSpec(data=data, clustered=self._clustered)
        super().__init__(spec.with_priors(priors, self.title))

    @property
    def events(self) -> pd.DataFrame:
        """A copy of the events, with a row of `time` and `size` for each distinct time."""
        data = self._spec.data
        return pd.DataFrame({"time": data.times, "size": data.sizes.astype(np.int64)})

    @property
    def unit(self) -> str | None:
        """The unit of `tau`, and of the time in `theta0`; None if the times are numbers."""
        return self._spec.data.unit


class ContinuousSENBD(EventModel):
    r"""SE-NBD in continuous time, fitted to the times of events; see `ContinuousProcess`.

    Events at one time form a cluster. Clusters come at rate
    :math:`\lambda(t) \ln(1 + \omega) / \omega`, their sizes :math:`k_i` are logarithmic, and

    .. math:: \lambda(t) = \theta_0 + \frac{\nu}{\tau} \sum_{t_i < t} k_i e^{-(t - t_i) / \tau}.

    `log_likelihood` has a term for each cluster.

    Parameters
    ----------
    events : list, array, Series or table
        Numeric times or dates, or a table of `time` and `size`, as from `read_events`.
    start, end : number or date, optional
        When observation began and ended; nothing before `start` excites. A date as `end` includes
        its whole day, and a period such as ``"2020"``, ``"2020Q4"`` or ``"2020-12"`` all of itself.
        By default they are the first and the last event, with a warning.
    unit : {"seconds", "minutes", "hours", "days", "weeks", "years"}, optional
        For dates, the unit of `tau` and of the time in `theta0`; by default days. A year has
        365.25 days. Numbers keep their own unit.
    priors : None, "uniform" or dict
        None for weak priors that follow the scale of the times; ``"uniform"`` for flat ones; or a
        ``pymc_extras.prior.Prior``, or a number that fixes it, for any of `theta0`, `nu`, `tau`
        and `omega`.

    Raises
    ------
    DataError
        If an event lies outside the window, or its time or size cannot be used.

    Warns
    -----
    DataWarning
        If the window was assumed, the events had to be sorted, or many rows share their times.
    """

    title = "Continuous SE-NBD"
    _clustered = True


class ContinuousHawkes(EventModel):
    """The Hawkes process with an exponential kernel: `ContinuousSENBD` without `omega`.

    It takes the same arguments. Events at one time are separate, and do not excite each other.
    """

    title = "Continuous Hawkes"
    _clustered = False
