"""The recipe of a panel: many series that share a kernel, their courses, and what is typical."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import NOT_NEGATIVE, POSITIVE
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import chosen_kernel
from senbd_bayes.core.steady_state import network_ratio
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.data.exposure import Neighbours, checked_exposure, checked_neighbours
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.errors import DataError, listing, notify
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.optimiser import approach
from senbd_bayes.inference.parameters import Parameter, prior_data
from senbd_bayes.models import count_priors
from senbd_bayes.models.count_model import CountModel, checked_parts
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.models.past import check_history, is_ongoing
from senbd_bayes.models.pooling import Pilot, add_pooled, scale, typical
from senbd_bayes.models.priors import Choice, named_in
from senbd_bayes.models.series import NBINGARCH, SENBD, Hawkes

# The scales of the half-normal priors on how far the series differ.
_DIFFERENCES = {"M0": 2.0, "nu": 0.5, "omega": 1.0, "inverse_size": 1.0}
_PILOT_STEPS, _PILOT_REACH = 150, 10.0


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelSpec(BuiltInCountSpec):
    """Series with a value of their own for each name in `varied`, and one of all else.

    `pilot` is where the coordinates of those values are measured from.
    """

    varied: tuple[str, ...]
    neighbours: Neighbours | None
    pilot: Pilot | None = None

    nu_name = "nu_network"
    interpreted = "What the series share"

    # ---- Parameters and priors

    def excitation_parameters(self) -> list[Parameter]:
        """Add `spread`, if there are neighbours."""
        spread = [Parameter.of("spread", domain=NOT_NEGATIVE)] if self.neighbours else []
        return super().excitation_parameters() + spread

    @cached_property
    def natural(self) -> list[Parameter]:
        """A typical value and a scale take the place of each parameter that varies."""
        parameters = []
        for p in super().natural:
            pair = [Parameter.of(name(p.name), domain=POSITIVE) for name in (typical, scale)]
            parameters += pair if p.name in self.varied else [p]
        return parameters

    @property
    def known_names(self) -> list[str]:
        """Also those that stand for their typical values."""
        return [*super().known_names, *self.varied]

    @property
    def latents(self) -> dict[str, tuple[str, ...]]:
        """Also each series' own values."""
        return dict.fromkeys(self.varied, ("series",)) | super().latents

    def add_latents(self, values: dict[str, Any]) -> dict[str, Any]:
        """Add those."""
        own = {name: add_pooled(name, values) for name in self.varied}
        return own | super().add_latents(values)

    def with_priors(self, priors: Any, title: str) -> Self:
        """Read a prior of nu as one of its typical value, and a scale of 0 as no variation."""
        if not named_in(priors):
            return super().with_priors(priors, title)
        chosen, varied = dict(priors), list(self.varied)
        for name in self.varied:
            if name in chosen and typical(name) in chosen:
                raise ValueError(f"In priors, {name} means {typical(name)}. Give only one.")
            sampled = chosen.pop(name, chosen.pop(typical(name), None))
            if _is_zero(sampled) or _is_zero(chosen.get(scale(name))):
                varied.remove(name)
                chosen.pop(scale(name), None)
            if sampled is not None:
                chosen[typical(name) if name in varied else name] = sampled
        return super(PanelSpec, replace(self, varied=tuple(varied))).with_priors(chosen, title)

    @cached_property
    def _stacked(self) -> CountData:
        """All the counts as one series, each as it would be at the mean exposure."""
        exposure = self.calendar.get("exposure", np.ones(1))
        return CountData(pd.DataFrame((self.data.values / np.where(exposure, exposure, 1)).ravel()))

    @cached_property
    def _reach(self) -> float:
        """The total weight of a typical series' neighbours, which is the unit of `spread`."""
        return self.neighbours.weights.sum() / len(self.data.series) if self.neighbours else 1.0

    def default_priors(self) -> dict[str, Choice]:
        """Give the typical series the priors that one series would have."""
        priors = super().default_priors()
        scaled = count_priors.defaults(self._stacked, self.kernel, False)
        priors |= {name: scaled[name] for name in ("M0", "omega")}
        for name in self.varied:
            priors[typical(name)] = priors[name]
            priors[scale(name)] = prior_data("HalfNormal", sigma=_DIFFERENCES[name])
        return priors | {"spread": prior_data("HalfNormal", sigma=0.5 / self._reach)}

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Also hold `spread`."""
        upper = 2 * max(1 / self._reach, float(best.get("spread", 0)))
        spread = prior_data("Uniform", lower=0.0, upper=upper)
        return super().uniform_priors(best) | {"spread": spread}

    def check(self) -> None:
        """Refuse a panel that is too short, or all zero, as a whole."""
        data = self.data
        if data.scored.size < MIN_PERIODS or not data.values[data.is_scored].any():
            after = f"After presample={data.presample}, the" if data.presample else "The"
            raise DataError(
                f"{after} panel is too short or all zero: a fit needs {MIN_PERIODS} scored "
                "periods, and events in some series."
            )

    # ---- The block's inputs

    def relative(self, exposure: np.ndarray | None) -> Values:
        """Measure every exposure against one mean, over all series and fitted periods."""
        if exposure is None or self.exposure is None:
            return {}
        return {"exposure": exposure / self.exposure.mean()}

    @property
    def constants(self) -> Values:
        """Also the edges and their weights."""
        if self.neighbours is None:
            return super().constants
        edges, weights = self.neighbours
        return super().constants | {"edges": edges, "edge_weights": weights}

    def block_inputs(self, values: Mapping[str, Any], xp: Any) -> ProcessParams:
        """Add what comes from the neighbours."""
        drivers = super().block_inputs(values, xp)
        if self.neighbours is None:
            return drivers
        strengths = values["spread"][..., None] * values["edge_weights"]
        return drivers._replace(edges=values["edges"], strengths=strengths)

    @cached_property
    def _lasting_exposure(self) -> np.ndarray | None:
        """Each series' exposure, if none has ever changed."""
        if self.exposure is None or np.ptp(self.exposure, axis=1).any():
            return None
        return self.exposure[:, :1]

    @property
    def future_needs(self) -> tuple[str, ...]:
        """An exposure that has never changed need not be given again."""
        lasting = self._lasting_exposure is not None
        return tuple(name for name in super().future_needs if not (lasting and name == "exposure"))

    def future_values(self, index: pd.Index, given: Mapping[str, Any]) -> Values:
        """Carry such an exposure on, and refuse a name that is no series."""
        exposure, lasting = given.get("exposure"), self._lasting_exposure
        if exposure is None and lasting is not None:
            exposure = np.tile(lasting.T, (len(index), 1))
        future = super().future_values(index, {**given, "exposure": exposure})
        if exposure is not None:
            checked_exposure(exposure, index, self.data.series, strict=True)
        return future

    # ---- What users see

    def derive(self, sampled: Mapping[str, Any], xp: Any = np) -> Values:
        """Return the parameters, the typical series' path of nu, and the network's ratio."""
        values = self.known_values | {**sampled}
        if self.nu_course.moves:
            with np.errstate(over="ignore"):
                level = self.per_series(values, self._shared("nu"))
                values["nu_t"] = self.nu_course.applied(level, values, xp)[..., 0, :]
        if xp is np:
            values["nu_network"] = self._network_ratio(values, np.ones(1))
        return self.in_order(values)

    def _shared(self, name: str) -> str:
        return typical(name) if name in self.varied else name

    def _network_ratio(self, values: Mapping[str, np.ndarray], factor: np.ndarray) -> np.ndarray:
        own = self.per_series(values, "nu")[..., 0] * factor[:, None]
        if self.neighbours is None:
            return own.max(axis=1)
        own = np.broadcast_to(own, (len(own), len(self.data.series)))
        return network_ratio(own, values["spread"], *self.neighbours)

    def nu_now(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the network's ratio with the last period's nu."""
        if "nu_t" not in named:
            return named["nu_network"]
        level = named[self._shared("nu")]
        return self._network_ratio(named, named["nu_t"][:, -1] / np.where(level, level, 1))

    def nu_by_series(self, named: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """Return nu, unless all series share it."""
        return named["nu"] if "nu" in self.varied else None

    def interpret(self, named: Mapping[str, np.ndarray]) -> list[str]:
        """Give the typical nu, how far the series differ, and what passes between them."""

        def figure(draws: np.ndarray) -> str:
            return "{:.3g} (90% interval {:.3g} to {:.3g})".format(*median_and_interval(draws, 0.9))

        which = "a typical" if "nu" in self.varied else "any"
        sentences = [f"In {which} series, nu is {figure(named[self._shared('nu')])}."]
        if "nu" in self.varied:
            medians = np.median(named["nu"], axis=0)
            sentences.append(
                f"The series' own run from {medians.min():.3g} to {medians.max():.3g}."
            )
        if self.neighbours:
            sentences.append(
                f"An event is also directly followed by {figure(named['spread'] * self._reach)} in "
                "the other series together, on average over the sources."
            )
        return sentences

    def equations(self) -> list[str]:
        """Also say how the series differ."""
        count, mean, *others = super().equations()
        if self.neighbours:
            mean += " + spread sum over k of neighbours[·, k] (the same sum for series k) / W"
        pooled = [f"{n} of a series ~ LogNormal(log {typical(n)}, {scale(n)})" for n in self.varied]
        return [count, mean, *others, *(pooled or ["all series share every parameter"])]

    # ---- Fitting

    def guesses(self) -> list[dict[str, Any]]:
        """Start from the pilot, or else with half of each series' events excited."""
        if self.pilot is not None:
            found = self.pilot.values
            return [{p.name: found[p.name] for p in self.free if p.domain.lower == 0}]
        shared = {"M0": self._stacked.means[0] / 2, "nu": 0.5, "spread": 0.05 / self._reach}
        shared |= {"omega": 1.0, "inverse_size": 0.3}
        shared |= {typical(name): shared[name] for name in self.varied}
        shared |= {scale(name): _DIFFERENCES[name] / 2 for name in self.varied}
        # So many counts leave one peak, or else one with short memory and one with long.
        return [guess | shared for guess in super().guesses()[:3:2]]

    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None:
        """Also standardise each series' own values, or else straighten the ridge of all."""
        super().choose_coordinates(coordinates, known)
        if self.pilot is not None:
            self.pilot.standardise(coordinates, known, self.varied)
        if {"M0", "nu"} <= coordinates.positive and not {"M0", "nu"} & {*self.varied}:
            mean = float(self.data.means.mean())
            per_unit = {"nu": mean, "spread": mean * self._reach}
            per_unit = {name: per_unit[name] for name in per_unit if name in coordinates.positive}
            coordinates.use_level_and_ratios("M0", per_unit)
            for start in coordinates.starts:
                start |= {"M0": mean, "nu": 1.0, "spread": 0.1}

    def space(self, goal: Literal["sample", "mode"]) -> Any:
        """Climb towards the mode first, and take the coordinates from there."""
        if self.pilot is not None or not self.varied:
            return super().space(goal)
        guess = {p.name: np.ones(p.shape) for p in self.free} | self.guesses()[0]
        if "M0" in self.varied:
            exposure = self.calendar.get("exposure", np.ones((1, 1))).mean(axis=1)
            guess["M0"] = self.data.means / 2 / np.where(exposure, exposure, 1)
        space = replace(self, pilot=Pilot.rough(self, guess, self.varied)).space("mode")
        start = space.starts()[0]
        box = start - _PILOT_REACH, start + _PILOT_REACH
        point = approach(space.target, start, *box, steps=_PILOT_STEPS).point
        values = {name: rows[0] for name, rows in space.sampled(point[None]).items()}
        return replace(self, pilot=Pilot.at(self, values, self.varied)).space(goal)

    # ---- Saving

    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Also save what varies, and the neighbours."""
        fields, arrays = super().to_saved()
        if self.neighbours:
            arrays["edges"] = ("end", "edge"), self.neighbours.edges
            arrays["edge_weights"] = "edge", self.neighbours.weights
        return fields | {"varied": self.varied}, arrays

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Undo `to_saved`."""
        neighbours = None
        if "edges" in arrays:
            edges = arrays["edges"].to_numpy().astype(np.int64)
            neighbours = Neighbours(edges, arrays["edge_weights"].to_numpy())
        parts = cls.restored_parts(fields, arrays)
        return cls(varied=tuple(fields["varied"]), neighbours=neighbours, **parts)


def _is_zero(choice: Any) -> bool:
    return isinstance(choice, int | float | np.number) and choice == 0


_MODELS: dict[str, Any] = {"moving_shape": SENBD, "poisson": Hawkes, "fixed_shape": NBINGARCH}


class Panel(CountModel[PanelSpec]):
    r"""Many related series, such as districts, that lend one another strength.

    .. math::
        M_{it} = M_{0i} \frac{e_{it}}{\bar e} + \nu_i E_{it} + \text{spread} \sum_k A_{ik} E_{kt}

    :math:`E_{it}` is the kernel's weighted sum of the earlier counts of series i. All series share
    the kernel, the seasons, the paths, and the covariates with their coefficients. `nu_network` is
    the spectral radius of ``diag(nu) + spread A``, which decides whether the panel is steady.

    Parameters
    ----------
    counts : DataFrame
        A column for each series. One may have gaps or be all zeros. One that starts late, with
        NaN, excites nobody before its first count.
    model : {SENBD, Hawkes, NBINGARCH}
        The distribution of a count given its mean.
    pooling : {"partial", "complete"}
        Under partial pooling each series has its own M0, nu and dispersion. They are log-normal:
        those of `nu` about `nu_typical`, with the scale `nu_sd`. Under complete pooling they are
        equal.
    exposure : Series or DataFrame, optional
        A number for each series by name, or a table like the counts. It multiplies M0, relative to
        its mean over all series and periods.
    neighbours : DataFrame, optional
        The weights A, used as given, with a row for each target and a column for each source.
    priors : None, "uniform" or dict
        As for `SENBD`, on the natural parameters. Under partial pooling ``"nu"`` means
        `nu_typical`, and ``{"nu_sd": 0}`` gives all series one nu; likewise for the others.
    covariates, nu_covariates : optional
        As for `SENBD`. M0 and nu are their values at the covariates' means.
    history : {"auto", "empty", "ongoing"}
        As for `SENBD`; ``"auto"`` goes by the largest count of the first period. All series share
        `past`, as a multiple of each one's own early level. One that starts late has none.
    season, harmonics, drift, nu_season, nu_drift, kernel, presample, absent
        As for `SENBD`.

    Raises
    ------
    DataError
        If the counts, exposure or neighbours cannot be used; it names the series.
    """

    _recipe_class = PanelSpec

    def __init__(
        self,
        counts: Any,
        model: Any = SENBD,
        pooling: str = "partial",
        *,
        exposure: Any = None,
        neighbours: Any = None,
        covariates: Any = None,
        season: Any = None,
        harmonics: Any = 1,
        drift: bool | str = False,
        nu_season: Any = None,
        nu_covariates: Any = None,
        nu_drift: bool | str = False,
        kernel: Any = "exponential",
        priors: Any = None,
        history: str = "auto",
        presample: int = 0,
        absent: str = "error",
    ) -> None:
        family = next((FAMILIES[name] for name, kind in _MODELS.items() if kind is model), None)
        if family is None:
            raise ValueError(f"model must be the class SENBD, Hawkes or NBINGARCH, not {model!r}.")
        if pooling not in ("partial", "complete"):
            raise ValueError(
                f'pooling must be "partial" or "complete", not {pooling!r}. For none, use fit_many.'
            )
        table = as_count_table(counts, several=True, absent=absent, each_alone=False)
        chosen = "uniform" if isinstance(priors, str) and priors == "uniform" else named_in(priors)
        ongoing = is_ongoing(check_history(history), CountData(table), chosen)
        data = CountData(table, presample, ("series",), _before_first_count(table, ongoing))
        moving = nu_covariates, nu_season, drift, nu_drift
        parts = checked_parts(
            data, history, exposure, covariates, season, harmonics, *moving, strict=True
        )
        names = ("M0", "nu", family.parameter) if pooling == "partial" else ()
        spec = PanelSpec(
            family=family,
            kernel=chosen_kernel(kernel),
            varied=tuple(filter(None, names)),
            neighbours=None if neighbours is None else checked_neighbours(neighbours, data.series),
            **parts,
        )
        super().__init__(spec.with_priors(priors, "Panel"))

    @property
    def title(self) -> str:  # type: ignore[override]
        """A name such as ``"SE-NBD panel"``."""
        return f"{_MODELS[self._spec.family.name].title} panel"

    def log_likelihood(self, **parameters: Any) -> pd.Series:
        """Return ``log p(x_t | past)`` for each scored period, added up over the series.

        Parameters
        ----------
        **parameters : float or array_like
            A value for each parameter that is not fixed. Under partial pooling, M0, nu and the
            dispersion may have one for each series, in order or by name; their typical values and
            scales do not enter the likelihood.
        """
        idle = [of(name) for name in self._spec.varied for of in (typical, scale)]
        return super().log_likelihood(**dict.fromkeys(idle, 1.0) | parameters)


def _before_first_count(table: pd.DataFrame, ongoing: bool) -> np.ndarray | None:
    """Mark the periods before each series that starts late has begun."""
    waiting = np.logical_and.accumulate(table.isna().to_numpy().T, axis=1)
    if empty := [str(name) for name in table.columns[waiting[:, -1]]]:
        notify(f"There is no count at all for {listing(empty)}, which only the others describe.")
    if ongoing:  # Blank rows at the top make no series late, but are missing counts like any other.
        waiting[~waiting[:, waiting.all(axis=0).argmin()]] = False
    return waiting if waiting.any() else None
