"""The models of event times: SE-NBD and the Hawkes process in continuous time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import (
    ArrayModule,
    Json,
    PriorsLike,
    TableLike,
    TensorLike,
    Tensors,
    Values,
)
from senbd_bayes.core.arguments import NOT_NEGATIVE, POSITIVE
from senbd_bayes.core.events import score_draws, sum_over_events
from senbd_bayes.core.kernels import NEGLIGIBLE, ExponentialSum
from senbd_bayes.core.parameters import Parameter, prior_data
from senbd_bayes.data.events import EventData, as_event_data
from senbd_bayes.data.time_index import format_period, plain_times
from senbd_bayes.errors import DataError, Message
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.spec import rows_in
from senbd_bayes.inference.optimiser import Maximum
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.models.fitting import maximise_likelihood, with_priors
from senbd_bayes.models.model import Model
from senbd_bayes.models.priors import Choice, PriorChoices
from senbd_bayes.models.spec import Bound, BuiltInSpec, Mode, saved_priors

if TYPE_CHECKING:
    from senbd_bayes.models.graph import Graph

_DOMAINS = {"theta0": POSITIVE, "nu": NOT_NEGATIVE, "tau": POSITIVE, "omega": NOT_NEGATIVE}
_NO_EXCITATION = "no excitation. Past events do not raise the rate of later ones."
_NO_KERNEL = "without excitation tau has no effect, so this is not an estimate."
_ENDLESS_MEMORY = (
    "the memory is longer than the window, so nu is not determined. A trend looks like this; try "
    "the counts from bin_events, with a covariate."
)
_NO_CLUSTERS = "no overdispersion. Events come one at a time, as in the Hawkes process."
_VALUES_A_STRETCH = 4_000_000
# After so many time constants, under 1e-26 of a cluster is remembered.
_FORGOTTEN = 60


@dataclass(frozen=True, eq=False, kw_only=True)
class EventSpec(BuiltInSpec):
    """Events whose intensity is ``theta0 + nu * (the kernel's sum over the earlier events)``.

    If `clustered`, the events at one time arrive together, as in SE-NBD. If not, they arrive
    separately, as in the Hawkes process.
    """

    data: EventData
    clustered: bool

    observed_name = "events"
    interpretation_title = "How soon events follow"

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

    def define(self, graph: "Graph") -> None:
        """Write the PyMC model. Its scan is in `distributions/events.py`."""
        from senbd_bayes.distributions.events import add_events

        graph.add_priors()
        add_events(self.data, self.clustered, [graph.values[name] for name in _DOMAINS])

    # ---- Its values

    @cached_property
    def natural(self) -> list[Parameter]:
        """The baseline, the branching ratio, the time constant and perhaps the overdispersion."""
        names = [name for name in _DOMAINS if name not in self.known_values]
        return [Parameter.of(name, domain=_DOMAINS[name]) for name in names]

    @property
    def known_values(self) -> Values:
        """The Hawkes process's omega, which is 0."""
        return {} if self.clustered else {"omega": np.array(0.0)}

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The times of the clusters."""
        return {"time": self.data.times}

    @property
    def graph_coords(self) -> dict[str, pd.Index]:
        """The times of the clusters, as labels that nutpie can hold."""
        return {"time": pd.Index(plain_times(self.data.times))}

    def derive(self, sampled: Tensors, xp: ArrayModule = np) -> Values:
        """Return the parameters, nu first."""
        return {"nu": sampled["nu"]} | {p.name: sampled[p.name] for p in self.natural}

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return a box from zero to twice the larger of `best` and a natural scale."""
        scales = {"theta0": self.data.rate, "nu": 1, "tau": self.data.duration / 2, "omega": 5}
        return {
            name: prior_data("Uniform", lower=0.0, upper=2.0 * max(scales[name], float(value)))
            for name, value in best.items()
        }

    def equations(self) -> list[str]:
        """Write the intensity, how events arrive, and the units."""
        lines = ["lambda(t) = theta0 + (nu / tau) sum over t_i < t of k_i exp(-(t - t_i) / tau)"]
        if self.clustered:
            lines.append("clusters come at rate lambda(t) ln(1 + omega) / omega")
            lines.append("their sizes k_i ~ Logarithmic(omega / (1 + omega))")
        else:
            lines.append("events come at rate lambda(t)")
            lines.append("the k_i at one time are separate, and do not excite each other")
        unit = self.data.unit
        if unit:
            lines.append(f"tau is in {unit}, and theta0 in events per {unit[:-1]}")
        return lines

    def interpret(self, derived: Values) -> list[str]:
        """Give tau with its unit."""
        median, lower, upper = (f"{end:.3g}" for end in median_and_interval(derived["tau"], 0.9))
        return [
            f"The mean delay from an event to one that follows it, tau, is {median} "
            f"{self.data.unit or 'units of time'} (90% interval {lower} to {upper})."
        ]

    # ---- The process, at given draws

    def table(self, sampled: Values) -> np.ndarray:
        """Return a row of theta0, nu, tau and omega for each draw."""
        absent = np.zeros(rows_in(sampled))
        return np.stack([sampled.get(name, absent) for name in _DOMAINS], axis=1, dtype=float)

    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield a term for each cluster; the last also covers the time after it."""
        data, table = self.data, self.table(sampled)
        memories, step = np.zeros(len(table)), max(_VALUES_A_STRETCH // len(table), 8)
        for start in range(0, len(data.times), step):
            part = slice(start, start + step)
            tail = data.tail if part.stop >= len(data.times) else 0.0
            waits, sizes = data.waits[part], data.sizes[part]
            yield score_draws(waits, sizes, tail, self.clustered, table, memories)

    @property
    def observations(self) -> int:
        """The number of arrivals."""
        return len(self.data.times) if self.clustered else self.data.total

    def expected_by(self, parameters: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Integrate the intensity up to increasing times since the start, at a row of `table`."""
        (theta0, nu, tau, _), data = parameters, self.data
        remaining = ExponentialSum.single(tau).remaining()
        to_come = sum_over_events(remaining, data.elapsed, data.sizes, elapsed)
        return theta0 * elapsed + nu * (data.events_before(elapsed) - to_come)

    def remembered(self, sampled: Values) -> np.ndarray:
        """Return each draw's sum of the sizes, as faded at the end."""
        ages, sizes = self.data.duration - self.data.elapsed[::-1], self.data.sizes[::-1]
        recent = zip(
            sampled["tau"], np.searchsorted(ages, _FORGOTTEN * sampled["tau"]), strict=True
        )
        return np.array([np.sum(sizes[:n] * np.exp(-ages[:n] / tau)) for tau, n in recent])

    # ---- Fitting and saving

    @cached_property
    def most_likely(self) -> Maximum:
        """The maximum of the likelihood."""
        return maximise_likelihood(self)

    def check(self) -> None:
        """Refuse clusters that the fixed values rule out."""
        shared = self.data.sizes > 1
        if self.given.get("omega") == 0 and shared.any():
            raise DataError(
                Message(
                    "clusters_without_omega",
                    "With omega fixed at 0 events come one at a time, but several fall at {time}.",
                    "Free omega, or use ContinuousHawkes, which takes them as separate events.",
                    time=format_period(self.data.times[shared.argmax()]),
                )
            )

    def read_mode(self, sampled: Values) -> Mode:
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
        unit = Message("unit_of_time", "Time is in {unit}.", unit=self.data.unit)
        return Mode(values, bounds, [unit] if self.data.unit else [])

    def guesses(self) -> list[dict[str, TensorLike]]:
        """Return guesses that differ in tau, along which there may be many peaks."""
        data = self.data
        guess = {"theta0": data.rate / 2, "nu": 0.5, "omega": 2 * data.sizes.mean() - 1.9}
        short = np.quantile(data.waits[1:], 0.02)
        return [guess | {"tau": tau} for tau in np.geomspace(short, data.duration / 4, 7)]

    def reparameterize(self, coordinates: Reparameterization, graph: "Graph") -> None:
        """Have the sampler move in the mean intensity, and in the odds of its excited part.

        Those are nearly independent. The events fix ``theta0 + nu * rate`` closely, and that ridge
        is curved in the logarithms.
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

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return the events, the window, the unit and the priors as a saved fit holds them."""
        fields, arrays = self.data.to_saved()
        return fields | {"clustered": self.clustered} | saved_priors(self), arrays

    @classmethod
    def from_saved(cls, fields: Json, arrays: xr.Dataset) -> Self:
        """Return the specification that `to_saved` described."""
        return cls(
            data=EventData.from_saved(fields, arrays),
            clustered=fields["clustered"],
            priors=PriorChoices.from_saved(fields),
            additions=tuple(fields["additions"]),
        )


class EventModel(Model[EventSpec]):
    """A model of the times of events."""

    _spec_class = EventSpec
    _clustered: ClassVar[bool]

    def __init__(
        self,
        events: TableLike,
        *,
        start: object = None,
        end: object = None,
        unit: str | None = None,
        priors: PriorsLike = None,
    ) -> None:
        data = as_event_data(events, start, end, unit)
        spec = EventSpec(data=data, clustered=self._clustered)
        super().__init__(with_priors(spec, priors, self.title))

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
