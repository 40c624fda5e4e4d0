"""The models of event times."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.event_record import EventRecord
from senbd_bayes.data.events import as_event_record
from senbd_bayes.data.time_index import format_period, plain_times
from senbd_bayes.errors import DataError
from senbd_bayes.fits.event_protocol import NAMES, EventDefinition
from senbd_bayes.fits.protocol import Values
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameter import Parameter
from senbd_bayes.inference.prior_families import prior_data
from senbd_bayes.models.base import Model
from senbd_bayes.models.estimate import Bound
from senbd_bayes.models.priors import Choice
from senbd_bayes.models.recipe import Recipe
from senbd_bayes.process.domains import NOT_NEGATIVE, POSITIVE
from senbd_bayes.process.kernels.kernel import NEGLIGIBLE

_DOMAINS = {"theta0": POSITIVE, "nu": NOT_NEGATIVE, "tau": POSITIVE, "omega": NOT_NEGATIVE}
_NO_EXCITATION = "no excitation. Past events do not raise the rate of later ones."
_NO_KERNEL = "without excitation tau has no effect, so this is not an estimate."
_ENDLESS_MEMORY = (
    "the memory is longer than the window, so nu is not determined. A trend looks like this; try "
    "the counts from bin_events, with a covariate."
)
_NO_CLUSTERS = "no overdispersion. Events come one at a time, as in the Hawkes process."


@dataclass(frozen=True, eq=False, kw_only=True)
class EventRecipe(Recipe, EventDefinition):
    """Continuous-time SE-NBD if `clustered`, and else the Hawkes process."""

    record: EventRecord
    clustered: bool

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The times of the clusters."""
        return {"time": self.record.times}

    @property
    def graph_coords(self) -> dict[str, pd.Index]:
        """The same as labels that nutpie can hold."""
        return {"time": pd.Index(plain_times(self.record.times))}

    @cached_property
    def natural(self) -> list[Parameter]:
        """The baseline, the branching ratio, the time constant and perhaps the overdispersion."""
        return [Parameter.of(name, domain=_DOMAINS[name]) for name in NAMES[: 3 + self.clustered]]

    def default_priors(self) -> dict[str, Choice]:
        """Return weak priors that are free of the unit of time."""
        record = self.record
        short, long = np.log([np.quantile(record.waits[1:], 0.1), record.duration / 4])
        return {
            "theta0": prior_data("LogNormal", mu=np.log(record.rate / 2), sigma=2.0),
            "nu": prior_data("HalfNormal", sigma=1.0),
            "tau": prior_data("LogNormal", mu=(short + long) / 2, sigma=max((long - short) / 4, 1)),
            "omega": prior_data("HalfCauchy", beta=record.sizes.mean()),
        }

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return a box from zero to twice the larger of `best` and a natural scale."""
        scales = {"theta0": self.record.rate, "nu": 1, "tau": self.record.duration / 2, "omega": 5}
        return {
            name: prior_data("Uniform", lower=0.0, upper=2.0 * max(scales[name], float(value)))
            for name, value in best.items()
        }

    def check(self) -> None:
        """Refuse clusters that the fixed values rule out."""
        if self.given.get("omega") == 0 and (shared := self.record.sizes > 1).any():
            raise DataError(
                "With omega fixed at 0 events come one at a time, but several fall at "
                f"{format_period(self.record.times[shared.argmax()])}. Free omega, or use "
                "ContinuousHawkes, which takes them as separate events."
            )

    @property
    def known_values(self) -> Values:
        """Hawkes's omega."""
        return {} if self.clustered else {"omega": np.array(0.0)}

    def add_likelihood(self, values: dict[str, Any], xp: Any) -> None:
        """Add the events."""
        from senbd_bayes.blocks.events import add_events

        add_events(self.record, self.clustered, [values[name] for name in NAMES])

    def derive(self, stated: Mapping[str, Any], xp: Any = np) -> Values:
        """Return the parameters, nu first."""
        return {"nu": stated["nu"]} | {p.name: stated[p.name] for p in self.natural}

    @property
    def observations(self) -> int:
        """The number of arrivals."""
        return len(self.record.times) if self.clustered else self.record.total

    def equations(self) -> list[str]:
        """Write the intensity, how events arrive, and the units."""
        lines = ["lambda(t) = theta0 + (nu / tau) sum over t_i < t of k_i exp(-(t - t_i) / tau)"]
        if self.clustered:
            lines.append("clusters come at rate lambda(t) ln(1 + omega) / omega")
            lines.append("their sizes k_i ~ Logarithmic(omega / (1 + omega))")
        else:
            lines.append("events come at rate lambda(t)")
            lines.append("the k_i at one time are separate, and do not excite each other")
        if unit := self.record.unit:
            lines.append(f"tau is in {unit}, and theta0 in events per {unit[:-1]}")
        return lines

    def read_mode(self, stated: Values) -> tuple[Values, list[Bound], list[str]]:
        """Add the steady rate, and name the bounds and the unit."""
        values = {name: rows[0] for name, rows in self.derive(stated).items()}
        nu, tau, duration = values["nu"], values["tau"], self.record.duration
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
        return values, bounds, [f"Time is in {self.record.unit}."] * bool(self.record.unit)

    def guesses(self) -> list[dict[str, Any]]:
        """Return guesses that differ in tau, along which there may be many peaks."""
        record = self.record
        guess = {"theta0": record.rate / 2, "nu": 0.5, "omega": 2 * record.sizes.mean() - 1.9}
        short = np.quantile(record.waits[1:], 0.02)
        return [guess | {"tau": tau} for tau in np.geomspace(short, record.duration / 4, 7)]

    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None:
        """Move in the mean intensity and the odds of its excited part, which are near independent.

        The events fix ``theta0 + nu * rate`` closely, and that ridge is curved in the logarithms.
        """
        if not {"theta0", "nu"} <= coordinates.positive:
            return
        mean, odds, log = coordinates.values["theta0"], coordinates.values["nu"], coordinates.xp.log
        theta0 = mean / (1 + odds)
        coordinates.change(
            {"theta0": theta0 * coordinates.data(self.record.rate), "nu": theta0 * odds},
            log(mean) - 2 * log(1 + odds),
        )
        for start in coordinates.starts:
            start |= {"theta0": 1.0, "nu": 1.0}

    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Return the events, the window, the unit and the priors."""
        fields, arrays = self.record.to_saved()
        return fields | {"clustered": self.clustered} | self.saved_priors(), arrays

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Undo `to_saved`."""
        record = EventRecord.from_saved(fields, arrays)
        return cls(record=record, clustered=fields["clustered"], **cls.restored_priors(fields))


class EventModel(Model[EventRecipe]):
    """A model of the times of events."""

    _recipe_class = EventRecipe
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
        record = as_event_record(events, start, end, unit)
        recipe = EventRecipe(record=record, clustered=self._clustered)
        super().__init__(recipe.with_priors(priors, self.title))

    @property
    def events(self) -> pd.DataFrame:
        """A copy of the events, with a row of `time` and `size` for each distinct time."""
        record = self._recipe.record
        return pd.DataFrame({"time": record.times, "size": record.sizes.astype(np.int64)})

    @property
    def unit(self) -> str | None:
        """The unit of `tau`, and of the time in `theta0`; None if the times are numbers."""
        return self._recipe.record.unit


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
