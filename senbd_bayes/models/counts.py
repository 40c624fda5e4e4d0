"""What every built-in model of counts shares: its parts, its periods, and its saved form.

Its priors, its mean and its likelihood are in `series.py`, and the other kinds extend those.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import (
    ArrayModule,
    Harmonics,
    Json,
    Options,
    Seasons,
    TableLike,
    Tensor,
    TensorLike,
    Tensors,
    Values,
)
from senbd_bayes.core.arguments import Domain, check_count
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FAMILIES, Family
from senbd_bayes.core.kernels import NEGLIGIBLE, Kernel, chosen_kernel
from senbd_bayes.core.parameters import CUSTOM_PRIORS, NATURAL_NAME, Parameter, to_natural
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.data.counts import CountData, Start, large_late_starts, seems_under_way
from senbd_bayes.data.design import DesignMatrix
from senbd_bayes.data.exposure import checked_exposure, future_exposure
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.data.time_index import format_period, plain_times
from senbd_bayes.errors import DataError, Message, argument, collect_notices, listing, notify
from senbd_bayes.fits.saving import restored_counts, saved_counts
from senbd_bayes.fits.spec import Background, count_log_likelihood
from senbd_bayes.inference.optimiser import Maximum
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.models.estimate import read_count_mode
from senbd_bayes.models.fitting import maximise_likelihood
from senbd_bayes.models.predictors import (
    LinearPredictor,
    Past,
    chosen_path,
    is_ongoing,
)
from senbd_bayes.models.priors import PriorChoices
from senbd_bayes.models.spec import BuiltInSpec, Mode, saved_priors
from senbd_bayes.precompiled.density import USUAL_EFFECT

if TYPE_CHECKING:
    from senbd_bayes.models.graph import Graph

# A past that raises the maximum of the log-likelihood by more than this is significant at 5%.
_TELLING_GAIN = 1.92
OVERLOOKED_PAST = Message(
    "overlooked_past",
    "{uniform} keeps the paper's empty history, but this series seems to have been under way "
    "before its first count, which puts nu too low.",
    "Give {ongoing}, or else {empty} to keep the paper's model without this note.",
    uniform=argument("priors", "uniform"),
    ongoing=argument("history", "ongoing"),
    empty=argument("history", "empty"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInCountSpec(BuiltInSpec):
    """A built-in model of counts. It implements `CountSpec`.

    Attributes
    ----------
    data : CountData
    family : Family
    kernel : Kernel or None
        None if there is no excitation.
    exposure : numpy.ndarray or None
        On (series, period), in the user's units.
    baseline, nu_predictor : LinearPredictor
        What moves the baseline, and what moves nu.
    requested_history, stored_history : str
        The argument `history`, which may be "auto"; and in a saved fit, what that came to.
    """

    data: CountData
    family: Family
    kernel: Kernel | None
    exposure: np.ndarray | None
    baseline: LinearPredictor
    nu_predictor: LinearPredictor
    requested_history: str
    stored_history: str | None = None

    # The sampled values that scale the baseline and the excitation.
    level: ClassVar[str] = "M0"
    strength: ClassVar[str] = "nu"
    # The dimensions of the level, the kernel's shape, the dispersion and the coefficients.
    each_series: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def params_from(self, values: Tensors, xp: ArrayModule) -> ProcessParams:
        """Return the process's parameters from the sampled and the known values."""

    def straighten(self, coordinates: Reparameterization, known: Tensors) -> None:
        """Straighten the ridge along which the level and the excitation trade for each other."""

    # ---- Its parts

    @property
    def predictors(self) -> tuple[LinearPredictor, LinearPredictor]:
        """What moves the baseline, and what moves nu."""
        return self.baseline, self.nu_predictor

    @cached_property
    def past(self) -> Past:
        """What the counts before the first are taken to be."""
        history = self.stored_history or self.requested_history
        ongoing = is_ongoing(history, self.data, self.priors.requested)
        is_share = self.family.max_mean < np.inf
        start = Start.of(self.data, self.exposure if is_share else None)
        unsettled = "past" in self.given or start.presample_mean is None
        is_parameter = ongoing and unsettled and self.kernel is not None
        return Past(ongoing=ongoing, is_parameter=is_parameter, is_share=is_share, start=start)

    @property
    def history_name(self) -> str:
        """What the argument `history` came to."""
        return "ongoing" if self.past.ongoing else "empty"

    @property
    def paths(self) -> dict[str, str]:
        """The kind of each predictor's path."""
        return {each.named("drift"): each.path for each in self.predictors if each.path}

    def latent_processes(self, sampled: Tensors) -> dict[str, LatentProcess]:
        """Return how each path moves."""
        return self.baseline.latent_processes(sampled) | self.nu_predictor.latent_processes(sampled)

    # ---- Its values

    @property
    def latents(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of the latent paths, `drift` and `nu_drift`, as far as there are any."""
        return dict.fromkeys(self.paths, ("time",))

    @property
    def known_names(self) -> list[str]:
        """The names that take a prior or a value; with excitation, `past` is always one."""
        names = super().known_names
        if self.kernel and "past" not in names:
            names.append("past")
        return [*names, *self.names.extra]

    @property
    def optional_values(self) -> dict[str, Domain]:
        """The range of `past`, which is zero or the presample's mean unless it is given."""
        return {"past": self.past.domain}

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the series, the terms and the periods."""
        coords = dict.fromkeys(self.data.series_dims, self.data.series)
        return coords | self.baseline.coords | self.nu_predictor.coords | {"time": self.data.index}

    @property
    def graph_coords(self) -> dict[str, pd.Index]:
        """The PyMC model's coordinates: `time` has the scored periods, and any `period` all."""
        times = plain_times(self.data.index)
        coords = self.coords | {"time": times[self.data.scored]}
        if any("time" in self.dims(name) for name in self.varying_names()):
            coords["period"] = times
        return coords

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of a sampled or a derived value."""
        derived = {"nu_t": ("time",), "steady_mean": self.data.series_dims}
        return derived.get(name) or super().dims(name)

    def exposure_values(self, exposure: np.ndarray | None) -> Values:
        """Return the exposure of some periods as a known value: a multiple of its fitted mean."""
        if exposure is None or self.exposure is None:
            return {}
        typical = self.exposure.mean(axis=1, keepdims=True)
        return {"exposure": exposure / np.where(typical > 0, typical, 1.0)}

    @cached_property
    def known_by_period(self) -> Values:
        """The exposure and the design matrices of the fitted periods, with time last."""
        values = self.exposure_values(self.exposure)
        for predictor in self.predictors:
            values |= predictor.known_values(predictor.terms.design)
        return values

    @property
    def known_constants(self) -> Values:
        """The data that no period changes: a known kernel's weights, and a known past."""
        if self.kernel is None:
            return {}
        shape = {self.kernel.parameter: np.array(self.kernel.known)} if self.kernel.known else {}
        return shape | self.past.known_values()

    @property
    def known_values(self) -> Values:
        """The data that the model's formulas read by name, beside the sampled values."""
        return self.known_by_period | self.known_constants

    # ---- The fitted periods

    def process_params(self, sampled: Values, periods: slice) -> ProcessParams:
        """Return the process's parameters in some of the fitted periods."""
        in_time = self.known_by_period | {k: v for k, v in sampled.items() if k in self.paths}
        return self._params(sampled | {name: v[..., periods] for name, v in in_time.items()})

    def _params(self, values: Values) -> ProcessParams:
        with np.errstate(divide="ignore", over="ignore"):
            return self.params_from(self.known_constants | values, np)

    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield the scored periods' terms, each summed over the series."""
        return count_log_likelihood(self, sampled)

    @property
    def observations(self) -> int:
        """The number of scored counts."""
        return int(self.data.is_scored.sum())

    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Return the exposure and the baseline's terms."""
        terms = replace(self.baseline.terms, centred=True)
        exposure = np.broadcast_to(
            self.known_by_period.get("exposure", 1.0), self.data.values.shape
        )
        if paths and self.baseline.path:
            exposure = exposure * np.exp(np.median(sampled["drift"], axis=0))
        return Background(exposure, terms.design, terms.scales, self.past.ongoing)

    # ---- Other periods

    def window(self, stop: int) -> Self:
        """Return the model of the periods before `stop`, with priors scaled to those alone."""
        if self.additions:
            raise ValueError(self.no_refit)
        return replace(
            self,
            data=self.data.window(stop),
            exposure=None if self.exposure is None else self.exposure[:, :stop],
            baseline=self.baseline.window(stop),
            nu_predictor=self.nu_predictor.window(stop),
            priors=PriorChoices(self.priors.requested),
        )

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The exposure and the covariates, as far as the model has them."""
        exposure = () if self.exposure is None else ("exposure",)
        return (*exposure, *self.baseline.future_needs, *self.nu_predictor.future_needs)

    def future_values(self, index: pd.Index, given: Mapping[str, TableLike | None]) -> Options:
        """Return what is known of the periods that follow, from the arguments of `forecast`."""
        if given.get("future") is not None:
            raise DataError(
                Message(
                    "future_of_built_in_model",
                    "future is for a fit of your own PyMC model.",
                    "Give this one its exposure and covariates instead.",
                )
            )
        needed = self.exposure is not None
        exposure = future_exposure(given.get("exposure"), index, self.data.series, needed=needed)
        future = self.exposure_values(exposure)
        for predictor in self.predictors:
            future |= predictor.future_values(index, given)
        return future

    def future_values_of(self, longer: "BuiltInCountSpec", horizon: int) -> Options:
        """Return what is known of the periods that follow, from a model that covers them."""
        later = slice(len(self.data.index), len(self.data.index) + horizon)
        future = self.exposure_values(
            None if longer.exposure is None else longer.exposure[:, later]
        )
        for predictor, whole in zip(self.predictors, longer.predictors, strict=True):
            future |= predictor.future_values_of(whole, horizon, self.given)
        return future

    def process_params_ahead(
        self, sampled: Values, future: Options, horizon: int, rng: np.random.Generator
    ) -> ProcessParams:
        """Return the process's parameters in the periods that follow, with the paths drawn on."""
        paths = {
            name: latent.ahead(sampled[name], horizon, rng)
            for name, latent in self.latent_processes(sampled).items()
            if name not in future
        }
        return self._params(sampled | paths | future)

    # ---- Fitting

    @cached_property
    def most_likely(self) -> Maximum:
        """The maximum of the likelihood."""
        return maximise_likelihood(self)

    def check(self) -> None:
        """Refuse a series that the presample leaves too short."""
        data = self.data
        for name, counts, scored in zip(data.series, data.values, data.is_scored, strict=True):
            if scored.sum() < MIN_PERIODS or not counts[scored].any():
                raise DataError(
                    Message(
                        "too_short_after_presample",
                        "After {presample}, {name} is too short or all zero: a fit needs {least} "
                        "scored counts with some events.",
                        "Lower presample.",
                        presample=argument("presample", data.presample),
                        name=name,
                        least=MIN_PERIODS,
                    )
                )

    def doubts(self) -> list[Message]:
        """Name the coefficients that the counts cannot settle, and a start that misleads."""
        return _doubts(self)

    @cached_property
    def overlooks_past(self) -> bool:
        """Whether the uniform priors chose an empty history, and the counts speak against it."""
        if self.past.ongoing or self.requested_history != "auto" or self.kernel is None:
            return False
        if not seems_under_way(self.data):
            return False
        with_past = replace(
            self,
            requested_history="ongoing",
            stored_history=None,
            priors=PriorChoices(self.priors.requested),
        )
        return with_past.most_likely.log_density - self.most_likely.log_density > _TELLING_GAIN

    def read_mode(self, sampled: Values) -> Mode:
        """Describe a maximum: its values and steady mean, and the bounds that it lies on."""
        level = self.names.public(self.level)
        values, bounds = read_count_mode(self, sampled, level, self.strength)
        if self._free_past:
            excited = bool(np.any(values[self.strength] >= NEGLIGIBLE))
            bounds += self.past.bounds(self._free_past, values["past"], excited)
        return Mode(values, bounds, _doubts(self))

    @property
    def _free_past(self) -> Parameter | None:
        return next((parameter for parameter in self.free if parameter.name == "past"), None)

    def guesses(self) -> list[dict[str, TensorLike]]:
        """Return guesses that differ in the kernel's shape, along which there may be many peaks."""
        means = self.data.means if self.dims(self.level) else self.data.means.mean()
        guess = {self.level: means / 2, "nu": 0.5} if self.kernel else {self.level: means}
        if self.past.is_parameter:
            guess["past"] = self.past.start.level
        if not (self.kernel and self.kernel.fitted):
            return [guess]
        return [guess | {self.kernel.parameter: shape} for shape in self.kernel.fitted.starts]

    def reparameterize(self, coordinates: Reparameterization, graph: "Graph") -> None:
        """Change the coefficients, the level, the past and the paths, each given those before."""
        from senbd_bayes.models.path_coordinates import choose_path_coordinates

        past, xp = self._free_past, coordinates.xp
        for predictor in self.predictors:
            predictor.reparameterize(coordinates)
        if past and self.data.series_dims:  # The past of several series waits for no one nu.
            self.past.reparameterize(coordinates, past, USUAL_EFFECT)
        self.straighten(coordinates, graph.known)
        values = graph.values_at(coordinates)
        if past and self.kernel and not self.data.series_dims:
            natural, fitted = to_natural(values, xp), self.kernel.fitted
            weight = fitted.total_weight(natural[self.kernel.parameter], xp) if fitted else 1.0
            self.past.reparameterize(coordinates, past, natural["nu"] * weight**0.5)
            values["past"] = coordinates.values.get("past", values["past"])
        choose_path_coordinates(
            self,
            coordinates,
            self.latent_processes(values),
            levels={"drift": self.names.public(self.level), "nu_drift": "nu"},
            params_with=lambda paths: self.params_from(values | paths, xp),
        )

    # ---- Saving

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return the counts, the options and the priors as a saved fit holds them."""
        fields, arrays = saved_counts(self.data)
        fields["family"] = self.family.name
        fields["kernel"] = self.kernel.argument if self.kernel else None
        fields["history"] = self.history_name
        fields["requested_history"] = self.requested_history
        fields["courses"] = {}
        for predictor in self.predictors:
            fields["courses"][predictor.terms.prefix], covariates = predictor.to_saved()
            arrays.update(covariates)
        if self.exposure is not None:
            arrays["exposure"] = ("series", "period"), self.exposure
        return fields | saved_priors(self), arrays

    @classmethod
    def from_saved(cls, fields: Json, arrays: xr.Dataset, **own_fields: Any) -> Self:
        """Return the specification that `to_saved` described; a kind adds its `own_fields`."""
        with collect_notices():  # They were given when the model was built.
            kernel = chosen_kernel(fields["kernel"]) if fields["kernel"] else None
        return cls(
            data=restored_counts(fields, arrays),
            priors=PriorChoices.from_saved(fields),
            additions=tuple(fields["additions"]),
            family=FAMILIES[fields["family"]],
            kernel=kernel,
            exposure=arrays["exposure"].to_numpy() if "exposure" in arrays else None,
            baseline=LinearPredictor.from_saved(fields["courses"][""], arrays, cls.each_series),
            nu_predictor=LinearPredictor.from_saved(fields["courses"]["nu_"], arrays, ()),
            requested_history=fields["requested_history"],
            stored_history=fields["history"],
            **own_fields,
        )


def _doubts(spec: BuiltInCountSpec) -> list[Message]:
    doubts = []
    for predictor in spec.predictors:
        doubts += predictor.terms.notes(spec.data.values, spec.data.presample)
    return [*doubts, OVERLOOKED_PAST] if spec.overlooks_past else doubts


# ---- Pieces from which each kind writes its own members


def count_parameters(spec: BuiltInCountSpec, excitation: list[Parameter]) -> list[Parameter]:
    """Return the level, the `excitation`, the shape, the dispersion, any past, the predictors'."""

    def for_each_series(name: str) -> Parameter:
        return Parameter.of(name, spec.each_series, spec.coords)

    parameters = [for_each_series(spec.level)]
    if spec.kernel:
        parameters += excitation
    if spec.kernel and spec.kernel.fitted:
        parameters.append(for_each_series(spec.kernel.parameter))
    if spec.family.dispersion:
        parameters.append(for_each_series(spec.family.dispersion.name))
    parameters += spec.past.parameters()
    for predictor in spec.predictors:
        parameters += predictor.parameters(spec.coords)
    return parameters


def per_series(spec: BuiltInCountSpec, values: Tensors, name: str | None) -> TensorLike:
    """Return a value so that it broadcasts against (series, period); 0 if there is none."""
    if name is None or name not in values:
        return 0.0
    return values[name][..., None] if spec.dims(name) else values[name][..., None, None]


def nu_in_time(
    spec: BuiltInCountSpec, values: Tensors, xp: ArrayModule, name: str = "nu"
) -> dict[str, Tensor]:
    """Return `nu_t`, which is the value `name` in each period; nothing unless nu moves."""
    if not spec.nu_predictor.moves:
        return {}
    return {
        "nu_t": spec.nu_predictor.applied(per_series(spec, values, name), values, xp)[..., 0, :]
    }


def public_values(spec: BuiltInCountSpec, values: Tensors) -> Values:
    """Return the values that users see, with nu first and the paper's parameters last."""
    names = ["nu", spec.strength, spec.level, spec.names.public(spec.level)]
    names += [parameter.name for parameter in spec.natural]
    names += [name for name in values if name not in NATURAL_NAME]
    names += NATURAL_NAME
    hidden = {*spec.known_values, CUSTOM_PRIORS}
    return {name: values[name] for name in names if name in values and name not in hidden}


def count_equations(spec: BuiltInCountSpec, mean: str) -> list[str]:
    """Write the count's distribution, the given equation of its mean, and all that this names."""
    lines = [f"x_t ~ {spec.family.formula}", mean]
    if spec.nu_predictor.moves:
        lines.append(f"nu_t = {spec.nu_predictor.formula('nu')}")
    if spec.kernel:
        lines.append(spec.kernel.formula)
        if spec.kernel.known:
            lines.append(f"weights: {', '.join(f'{weight:.3g}' for weight in spec.kernel.known)}")
        lines.append(spec.past.equation(several=bool(spec.data.series_dims)))
    return [*lines, *spec.baseline.equations(), *spec.nu_predictor.equations()]


def baseline_formula(spec: BuiltInCountSpec) -> str:
    """Write the baseline's part of the mean."""
    exposure = "" if spec.exposure is None else " (exposure_t / mean exposure)"
    return spec.baseline.formula(spec.names.public(spec.level) + exposure)


def excitation_formula(spec: BuiltInCountSpec, count: str = "x_s") -> str:
    """Write what a series' own past adds to its mean."""
    nu = "nu_t" if spec.nu_predictor.moves else "nu"
    return f"({nu} / W) sum over s < t of {count} d(t-1-s)"


# ---- From users' arguments to a specification


def with_exposure(
    data: CountData, exposure: TableLike | None, **options: Any
) -> tuple[CountData, np.ndarray | None]:
    """Check the presample and the exposure, and mark the periods without exposure as idle.

    `options` are for `checked_exposure`.
    """
    data = replace(data, presample=check_count("presample", data.presample, minimum=0))
    if exposure is None:
        return data, None
    options.setdefault("presample", data.presample)
    checked = checked_exposure(exposure, data.index, data.series, counts=data.values, **options)
    idle = checked == 0
    if idle.any():
        data = replace(data, idle=idle if data.idle is None else idle | data.idle)
    return data, checked


def checked_predictors(
    data: CountData,
    harmonics: Harmonics,
    *,
    covariates: TableLike | None,
    season: Seasons,
    drift: bool | str = False,
    nu_covariates: TableLike | None = None,
    nu_season: Seasons = None,
    nu_drift: bool | str = False,
) -> tuple[LinearPredictor, LinearPredictor]:
    """Return the predictors of the baseline and of nu that the arguments ask for."""

    def design(prefix: str, columns: TableLike | None, seasons: Seasons) -> DesignMatrix:
        pairs, scored = 1 if seasons is None else harmonics, data.is_scored.any(axis=0)
        return DesignMatrix.checked(
            data.index, columns, seasons, pairs, prefix=prefix, centred=True, scored=scored
        )

    of_baseline, of_nu = design("", covariates, season), design("nu_", nu_covariates, nu_season)
    if not (of_baseline.seasons or of_nu.seasons) and not np.array_equal(harmonics, 1):
        raise ValueError(
            Message(
                "harmonics_need_season",
                "harmonics needs a season:",
                "its length in periods, such as {example}.",
                example=argument("season", 12),
            )
        )
    return (
        LinearPredictor(of_baseline, path=chosen_path("drift", drift, "smooth")),
        LinearPredictor(of_nu, path=chosen_path("nu_drift", nu_drift, "walk")),
    )


def notify_of_gaps(spec: BuiltInCountSpec) -> None:
    """Say how a new model treats missing counts, and series that start late."""
    data, missing = spec.data, spec.data.missing
    if missing.any():
        notify(
            Message(
                "model_has_missing_counts",
                "{missing} of {total} counts are missing, the first at {first}. They are left out "
                "of the likelihood, and excite later periods by their expected value.",
                missing=missing.sum(),
                total=missing.size,
                first=format_period(data.index[missing.any(axis=0).argmax()]),
            )
        )
    if spec.kernel and spec.requested_history != "empty":
        late = large_late_starts(data, has_past=spec.past.ongoing & (spec.past.start.units > 0))
        if late:
            notify(
                Message(
                    "late_start_has_no_past",
                    "A series that starts late has no past, and a large first count then lowers "
                    "its nu. That is so for {series}, the first from {first}.",
                    "If it was under way, leave out the periods before that, or fit it on its own.",
                    series=listing(list(late)),
                    first=next(iter(late.values())),
                )
            )
