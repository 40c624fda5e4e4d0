"""Many related series, fitted as one: they share a kernel, their predictors and what is typical."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import (
    ArrayModule,
    Harmonics,
    Json,
    KernelLike,
    Options,
    PriorsLike,
    Seasons,
    TableLike,
    TensorLike,
    Tensors,
    Values,
)
from senbd_bayes.core.arguments import NOT_NEGATIVE, POSITIVE
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FIXED_SHAPE, MOVING_SHAPE, POISSON, Family
from senbd_bayes.core.kernels import chosen_kernel
from senbd_bayes.core.parameters import Parameter, prior_data
from senbd_bayes.core.steady_state import network_ratio
from senbd_bayes.core.threads import one_blas_thread
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.data.exposure import (
    Neighbours,
    checked_exposure,
    checked_neighbours,
)
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.errors import DataError, Message, argument, listing, notify, phrase
from senbd_bayes.fits.draws import with_interval
from senbd_bayes.inference.optimiser import approach
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.models.counts import (
    BuiltInCountSpec,
    baseline_formula,
    checked_predictors,
    count_equations,
    count_parameters,
    excitation_formula,
    notify_of_gaps,
    nu_in_time,
    per_series,
    public_values,
    with_exposure,
)
from senbd_bayes.models.fitting import choose_route, with_priors
from senbd_bayes.models.model import Model
from senbd_bayes.models.pooling import Pilot, add_pooled, scale, typical
from senbd_bayes.models.predictors import check_history, is_ongoing
from senbd_bayes.models.priors import Choice, named_in
from senbd_bayes.models.series import (
    NBINGARCH,
    SENBD,
    Hawkes,
    add_likelihood,
    mean_prior,
    paper_mean,
    uniform_box,
    weak_priors,
)

if TYPE_CHECKING:
    from senbd_bayes.models.graph import Graph

_PILOT_STEPS, _PILOT_REACH = 150, 10.0
# The model of one series for each family that a panel takes.
_MODELS = {MOVING_SHAPE: SENBD, POISSON: Hawkes, FIXED_SHAPE: NBINGARCH}


@dataclass(frozen=True, eq=False, kw_only=True)
class PanelSpec(BuiltInCountSpec):
    """Series with a value of their own for each name in `varied`, and one of all else.

    The sampler measures those values from a `Pilot`. `rough_pilot` is given only for the short
    climb that finds it.
    """

    varied: tuple[str, ...]
    neighbours: Neighbours | None
    rough_pilot: Pilot | None = None

    nu_name = "nu_network"
    interpretation_title = "What the series share"

    def default_priors(self) -> dict[str, Choice]:
        """Give the typical series the priors that one series would have."""
        priors, dispersion = weak_priors(self), self.family.dispersion
        mu, sigma = mean_prior(self._stacked)
        priors["M0"] = prior_data("LogNormal", mu=mu[0], sigma=sigma[0])
        if dispersion:
            priors[dispersion.name] = dispersion.prior(self._stacked.means[0], 1.0)
        for name in self.varied:
            priors[typical(name)] = priors[name]
            priors[scale(name)] = prior_data("HalfNormal", sigma=_usual_difference(name))
        return priors | {"spread": prior_data("HalfNormal", sigma=0.5 / self._reach)}

    def params_from(self, values: Tensors, xp: ArrayModule) -> ProcessParams:
        """Add what comes from the neighbours to the mean of a single series."""
        params = paper_mean(self, values, xp)
        if self.neighbours is None:
            return params
        strengths = values["spread"][..., None] * values["edge_weights"]
        return params._replace(edges=values["edges"], strengths=strengths)

    def define(self, graph: "Graph") -> None:
        """Write the PyMC model, in which each series' own values scatter about typical ones."""
        graph.add_priors()
        for name in self.varied:
            graph.sampled[name] = add_pooled(name, graph.values)
        add_likelihood(self, graph)

    # ---- Its parameters

    @cached_property
    def natural(self) -> list[Parameter]:
        """A typical value and a scale take the place of each parameter that varies."""
        excitation = [Parameter.of("nu")]
        if self.neighbours:
            excitation.append(Parameter.of("spread", domain=NOT_NEGATIVE))
        parameters = []
        for parameter in count_parameters(self, excitation):
            if parameter.name in self.varied:
                parameters.append(Parameter.of(typical(parameter.name), domain=POSITIVE))
                parameters.append(Parameter.of(scale(parameter.name), domain=POSITIVE))
            else:
                parameters.append(parameter)
        return parameters

    @property
    def known_names(self) -> list[str]:
        """The names that take a prior or a value; one that varies stands for its typical value."""
        return [*super().known_names, *self.varied]

    @property
    def latents(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each series' own values, and of the latent paths."""
        return dict.fromkeys(self.varied, ("series",)) | super().latents

    @cached_property
    def _stacked(self) -> CountData:
        """All the counts as one series, each as it would be at the mean exposure."""
        exposure = self.known_by_period.get("exposure", np.ones(1))
        return CountData(pd.DataFrame((self.data.values / np.where(exposure, exposure, 1)).ravel()))

    @cached_property
    def _reach(self) -> float:
        """The total weight of a typical series' neighbours, which is the unit of `spread`."""
        return self.neighbours.weights.sum() / len(self.data.series) if self.neighbours else 1.0

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return flat priors on a box that holds the maximum, `spread` included."""
        upper = 2 * max(1 / self._reach, float(best.get("spread", 0)))
        spread = prior_data("Uniform", lower=0.0, upper=upper)
        return uniform_box(self, best) | {"spread": spread}

    def check(self) -> None:
        """Refuse a panel that is too short, or all zero, as a whole."""
        data = self.data
        if data.scored.size < MIN_PERIODS or not data.values[data.is_scored].any():
            after = phrase(
                "After {presample}, the", presample=argument("presample", data.presample)
            )
            raise DataError(
                Message(
                    "panel_too_short",
                    "{the} panel is too short or all zero: a fit needs {least} scored periods, and "
                    "events in some series.",
                    the=after if data.presample else "The",
                    least=MIN_PERIODS,
                )
            )

    # ---- What is known

    def exposure_values(self, exposure: np.ndarray | None) -> Values:
        """Measure every exposure against one mean, over all series and fitted periods."""
        if exposure is None or self.exposure is None:
            return {}
        return {"exposure": exposure / self.exposure.mean()}

    @property
    def known_constants(self) -> Values:
        """The data that no period changes, with the neighbours' edges and weights."""
        if self.neighbours is None:
            return super().known_constants
        edges, weights = self.neighbours
        return super().known_constants | {"edges": edges, "edge_weights": weights}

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

    def future_values(self, index: pd.Index, given: Mapping[str, TableLike | None]) -> Options:
        """Carry on an exposure that has never changed, and refuse a name that is no series."""
        exposure, lasting = given.get("exposure"), self._lasting_exposure
        if exposure is None and lasting is not None:
            exposure = np.tile(lasting.T, (len(index), 1))
        future = super().future_values(index, {**given, "exposure": exposure})
        if exposure is not None:
            checked_exposure(exposure, index, self.data.series, strict=True)
        return future

    # ---- What users see

    def derive(self, sampled: Tensors, xp: ArrayModule = np) -> Values:
        """Return the parameters, the typical series' nu in time, and the network's ratio."""
        values = {**self.known_values, **sampled}
        with np.errstate(over="ignore"):
            values |= nu_in_time(self, values, xp, self._shared("nu"))
        if xp is np:
            values["nu_network"] = self._network_ratio(values, np.ones(1))
        return public_values(self, values)

    def _shared(self, name: str) -> str:
        """Return the name of the one value that stands for all series."""
        return typical(name) if name in self.varied else name

    def _network_ratio(self, values: Values, factor: np.ndarray) -> np.ndarray:
        """Return the spectral radius of each draw, with its nu multiplied by `factor`."""
        own = np.asarray(per_series(self, values, "nu"))[..., 0] * factor[:, None]
        if self.neighbours is None:
            return own.max(axis=1)
        own = np.broadcast_to(own, (len(own), len(self.data.series)))
        return network_ratio(own, values["spread"], *self.neighbours)

    def nu_now(self, derived: Values) -> np.ndarray:
        """Return the network's ratio with the last period's nu."""
        if "nu_t" not in derived:
            return derived["nu_network"]
        level = derived[self._shared("nu")]
        return self._network_ratio(derived, derived["nu_t"][:, -1] / np.where(level, level, 1))

    def interpret(self, derived: Values) -> list[str]:
        """Give the typical nu, how far the series differ, and what passes between them."""
        which = "a typical" if "nu" in self.varied else "any"
        sentences = [f"In {which} series, nu is {with_interval(derived[self._shared('nu')])}."]
        if "nu" in self.varied:
            medians = np.median(derived["nu"], axis=0)
            sentences.append(
                f"The series' own run from {medians.min():.3g} to {medians.max():.3g}."
            )
        if self.neighbours:
            spread = with_interval(derived["spread"] * self._reach)
            sentences.append(
                f"An event is also directly followed by {spread} in the other series together, on "
                "average over the sources."
            )
        return sentences

    def equations(self) -> list[str]:
        """Write a count's distribution, its mean, and how the series differ."""
        mean = f"M_t = {baseline_formula(self)} + {excitation_formula(self)}"
        if self.neighbours:
            mean += " + spread sum over k of neighbours[·, k] (the same sum for series k) / W"
        pooled = [f"{n} of a series ~ LogNormal(log {typical(n)}, {scale(n)})" for n in self.varied]
        return count_equations(self, mean) + (pooled or ["all series share every parameter"])

    # ---- Fitting

    @cached_property
    def _pilot(self) -> Pilot | None:
        """The place near the mode from which each series' own values are measured, if any vary."""
        if self.rough_pilot is not None or not self.varied:
            return self.rough_pilot
        guess = {parameter.name: np.ones(parameter.shape) for parameter in self.free}
        guess |= {name: np.asarray(value) for name, value in self._plain_guesses()[0].items()}
        if "M0" in self.varied:
            exposure = self.known_by_period.get("exposure", np.ones((1, 1))).mean(axis=1)
            guess["M0"] = self.data.means / 2 / np.where(exposure, exposure, 1)
        rough = replace(self, rough_pilot=Pilot.rough(self, guess, self.varied))
        with one_blas_thread():
            route = choose_route(rough, self.parameters, "mode")
            start = route.starts()[0]
            lower, upper = start - _PILOT_REACH, start + _PILOT_REACH
            point = approach(route.log_density, start, lower, upper, steps=_PILOT_STEPS).point
            values = {name: rows[0] for name, rows in route.sampled(point[None]).items()}
            return Pilot.at(self, values, self.varied)

    def guesses(self) -> list[dict[str, TensorLike]]:
        """Start from the pilot, if there is one."""
        if self._pilot is None:
            return self._plain_guesses()
        return [{p.name: self._pilot.values[p.name] for p in self.free if p.domain.lower == 0}]

    def _plain_guesses(self) -> list[dict[str, TensorLike]]:
        """Return guesses in which half of each series' events are excited."""
        shared = {"M0": self._stacked.means[0] / 2, "nu": 0.5, "spread": 0.05 / self._reach}
        if self.family.dispersion:
            shared[self.family.dispersion.name] = self.family.dispersion.guess
        shared |= {typical(name): shared[name] for name in self.varied}
        shared |= {scale(name): _usual_difference(name) / 2 for name in self.varied}
        # So many counts leave one peak, or else one with short memory and one with long.
        return [guess | shared for k, guess in enumerate(super().guesses()) if k in (0, 2)]

    def straighten(self, coordinates: Reparameterization, known: Tensors) -> None:
        """Standardise each series' own values, or else straighten the ridge of all."""
        if self._pilot is not None:
            self._pilot.standardise(coordinates, known, self.varied)
        if {"M0", "nu"} <= coordinates.positive and not {"M0", "nu"} & {*self.varied}:
            mean = float(self.data.means.mean())
            per_unit = {"nu": mean, "spread": mean * self._reach}
            per_unit = {name: per_unit[name] for name in per_unit if name in coordinates.positive}
            coordinates.use_level_and_ratios("M0", per_unit)
            for start in coordinates.starts:
                start |= {"M0": mean, "nu": 1.0, "spread": 0.1}

    # ---- Saving

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return a saved fit's description and arrays, with what varies and the neighbours."""
        fields, arrays = super().to_saved()
        if self.neighbours:
            arrays["edges"] = ("end", "edge"), self.neighbours.edges
            arrays["edge_weights"] = "edge", self.neighbours.weights
        return fields | {"varied": self.varied}, arrays

    @classmethod
    def from_saved(cls, fields: Json, arrays: xr.Dataset, **own_fields: object) -> Self:
        """Return the panel that a saved fit describes."""
        neighbours = None
        if "edges" in arrays:
            edges = arrays["edges"].to_numpy().astype(np.int64)
            neighbours = Neighbours(edges, arrays["edge_weights"].to_numpy())
        return super().from_saved(
            fields, arrays, varied=tuple(fields["varied"]), neighbours=neighbours
        )


class Panel(Model[PanelSpec]):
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

    _spec_class = PanelSpec

    def __init__(
        self,
        counts: TableLike,
        model: type = SENBD,
        pooling: str = "partial",
        *,
        exposure: TableLike | None = None,
        neighbours: pd.DataFrame | None = None,
        covariates: TableLike | None = None,
        season: Seasons = None,
        harmonics: Harmonics = 1,
        drift: bool | str = False,
        nu_season: Seasons = None,
        nu_covariates: TableLike | None = None,
        nu_drift: bool | str = False,
        kernel: KernelLike = "exponential",
        priors: PriorsLike = None,
        history: str = "auto",
        presample: int = 0,
        absent: str = "error",
    ) -> None:
        family = next((family for family, kind in _MODELS.items() if kind is model), None)
        if family is None:
            *most, last = (kind.__name__ for kind in _MODELS.values())
            raise ValueError(
                Message(
                    "panel_unknown_model",
                    "model must be the class {most} or {last}, not {model!r}.",
                    most=", ".join(most),
                    last=last,
                    model=model,
                )
            )
        if pooling not in ("partial", "complete"):
            raise ValueError(
                Message(
                    "unknown_pooling",
                    'pooling must be "partial" or "complete", not {pooling!r}.',
                    "For none, use fit_many.",
                    pooling=pooling,
                )
            )
        table = as_count_table(counts, several=True, absent=absent, each_alone=False)
        named = named_in(priors) or ("uniform" if priors == "uniform" else [])
        ongoing = is_ongoing(check_history(history), CountData(table), named)
        data = CountData(table, presample, ("series",), _before_first_count(table, ongoing))
        data, exposure = with_exposure(data, exposure, strict=True)
        baseline, nu_predictor = checked_predictors(
            data,
            harmonics,
            covariates=covariates,
            season=season,
            drift=drift,
            nu_covariates=nu_covariates,
            nu_season=nu_season,
            nu_drift=nu_drift,
        )
        pooled = _poolable(family) if pooling == "partial" else []
        priors, varied = _priors_of_pooled(priors, pooled)
        spec = PanelSpec(
            data=data,
            family=family,
            kernel=chosen_kernel(kernel),
            exposure=exposure,
            baseline=baseline,
            nu_predictor=nu_predictor,
            requested_history=history,
            varied=tuple(varied),
            neighbours=None if neighbours is None else checked_neighbours(neighbours, data.series),
        )
        super().__init__(with_priors(spec, priors, "Panel"))
        notify_of_gaps(self._spec)

    @property
    def counts(self) -> pd.DataFrame:
        """A copy of the counts, as floats with NaN where missing."""
        return self._spec.data.presented(self._spec.data.counts.copy())

    @property
    def title(self) -> str:  # type: ignore[override]
        """A name such as ``"SE-NBD panel"``."""
        return f"{_MODELS[self._spec.family].title} panel"

    def log_likelihood(self, **parameters: TableLike) -> pd.Series:
        """Return ``log p(x_t | past)`` for each scored period, added up over the series.

        Parameters
        ----------
        **parameters : float or array_like
            A value for each parameter that is not fixed. Under partial pooling, M0, nu and the
            dispersion may have one for each series, in order or by name; their typical values and
            scales do not enter the likelihood.
        """
        varied = self._spec.varied
        unused = dict.fromkeys([*map(typical, varied), *map(scale, varied)], 1.0)
        return super().log_likelihood(**unused | parameters)


def _before_first_count(table: pd.DataFrame, ongoing: bool) -> np.ndarray | None:
    """Mark the periods before each series that starts late has begun."""
    waiting = np.logical_and.accumulate(table.isna().to_numpy().T, axis=1)
    empty = [str(name) for name in table.columns[waiting[:, -1]]]
    if empty:
        notify(
            Message(
                "panel_series_empty",
                "There is no count at all for {series}, which only the others describe.",
                series=listing(empty),
            )
        )
    if ongoing:  # Blank rows at the top make no series late, but are missing counts like any other.
        waiting[~waiting[:, waiting.all(axis=0).argmin()]] = False
    return waiting if waiting.any() else None


def _poolable(family: Family) -> list[str]:
    """Return the parameters that may differ between series.

    They are log-normal, so a dispersion with an upper bound is shared instead.
    """
    if family.dispersion and family.dispersion.domain.upper == np.inf:
        return ["M0", "nu", family.dispersion.name]
    return ["M0", "nu"]


def _usual_difference(name: str) -> float:
    """Return the scale of the half-normal prior on how far a parameter differs between series."""
    return {"M0": 2.0, "nu": 0.5}.get(name, 1.0)


def _priors_of_pooled(priors: PriorsLike, pooled: list[str]) -> tuple[PriorsLike, list[str]]:
    """Read a prior of nu as one of its typical value, and a scale of 0 as no variation.

    Return the priors under the panel's own names, and those of `pooled` that still vary.
    """
    if not isinstance(priors, Mapping):
        return priors, pooled
    chosen, varied = dict(priors), []
    for name in pooled:
        if name in chosen and typical(name) in chosen:
            raise ValueError(
                Message(
                    "typical_value_twice",
                    "In priors, {name} means {typical}.",
                    "Give only one.",
                    name=name,
                    typical=typical(name),
                )
            )
        choice = chosen.pop(name, chosen.pop(typical(name), None))
        if _is_zero(choice) or _is_zero(chosen.get(scale(name))):
            chosen.pop(scale(name), None)
        else:
            varied.append(name)
        if choice is not None:
            chosen[typical(name) if name in varied else name] = choice
    return chosen, varied


def _is_zero(choice: object) -> bool:
    return isinstance(choice, int | float | np.number) and bool(choice == 0)
