"""The recipe that every model of counts shares: a baseline, a nu, and one self-exciting block."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import Domain
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FAMILIES, Family
from senbd_bayes.core.kernels import KERNELS, NEGLIGIBLE, Kernel, chosen_kernel
from senbd_bayes.core.parameters import NATURAL_NAME, to_natural
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.data.counts import CountData, Start, seems_under_way
from senbd_bayes.data.exposure import future_exposure
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.data.time_index import plain_times
from senbd_bayes.errors import DataError, collect_notices
from senbd_bayes.fits.saving import restored_record, saved_record
from senbd_bayes.fits.spec import Background, CountSpec
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameters import Parameter
from senbd_bayes.models import count_priors
from senbd_bayes.models.count_modes import read_count_mode
from senbd_bayes.models.course import LinearPredictor
from senbd_bayes.models.estimate import Bound
from senbd_bayes.models.past import OVERLOOKED, TELLING_GAIN, Past, is_ongoing
from senbd_bayes.models.priors import Choice
from senbd_bayes.models.spec import BuiltInSpec
from senbd_bayes.precompiled.density import USUAL_EFFECT


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInCountSpec(BuiltInSpec, CountSpec):
    """``M_t = level * exposure_t * baseline course + nu * nu's course * remembered counts``.

    `exposure` is on (series, period), in the user's units. `requested_history` is the argument
    `history`, which may be "auto", and `stored_history` what that came to in a saved fit.
    """

    data: CountData
    family: Family
    kernel: Kernel | None
    exposure: np.ndarray | None
    baseline: LinearPredictor
    nu_course: LinearPredictor
    requested_history: str
    stored_history: str | None = None

    # The stated values that scale the baseline and the excitation.
    level: ClassVar[str] = "M0"
    strength: ClassVar[str] = "nu"

    @property
    def courses(self) -> tuple[LinearPredictor, LinearPredictor]:
        """What moves the baseline, and what moves nu."""
        return self.baseline, self.nu_course

    @property
    def each_series(self) -> tuple[str, ...]:
        """The dimensions of the level, the kernel's shape and the dispersion."""
        return ()

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the series, the terms and the periods."""
        coords = dict.fromkeys(self.data.series_dims, self.data.series)
        return coords | self.baseline.coords | self.nu_course.coords | {"time": self.data.index}

    @property
    def graph_coords(self) -> dict[str, pd.Index]:
        """There `time` holds the scored periods, and `period` all of them if anything needs it."""
        times = plain_times(self.data.index)
        every = any("time" in self.dims(name) for name in self.varying_names())
        return (
            self.coords | {"time": times[self.data.scored]} | ({"period": times} if every else {})
        )

    def excitation_parameters(self) -> list[Parameter]:
        """Return what sets the strength of excitation."""
        return [Parameter.of("nu")]

    @cached_property
    def natural(self) -> list[Parameter]:
        """The level, the excitation, the kernel's shape, the dispersion, any past, the courses'."""
        shape = self.kernel.parameter if self.kernel and self.kernel.fitted else None
        level, *others = (
            Parameter.of(name, self.each_series, self.coords)
            for name in (self.level, shape, self.family.parameter)
            if name
        )
        excitation = self.excitation_parameters() if self.kernel else []
        courses = [p for course in self.courses for p in course.natural(self.coords)]
        return [level, *excitation, *others, *self.past.natural, *courses]

    @property
    def known_names(self) -> list[str]:
        """Also `past`, which any model with excitation can be given."""
        names = super().known_names
        return [*names, "past"] if self.kernel and "past" not in names else names

    @property
    def optional_values(self) -> dict[str, Domain]:
        """`past`, which is otherwise zero or the presample's mean."""
        return {"past": self.past.domain}

    def default_priors(self) -> dict[str, Choice]:
        """Return weak priors that follow the scale of the counts."""
        width = count_priors.USUAL_WIDTH
        if self.past.is_parameter and not (self.data.series_dims or self.baseline.path):
            width = count_priors.WIDTH_BESIDE_PAST
        priors = count_priors.defaults(self.data, self.kernel, bool(self.each_series), width)
        if self.baseline.path:
            priors |= count_priors.SHORT_MEMORY
        priors |= self.past.default_priors()
        return priors | self.baseline.default_priors() | self.nu_course.default_priors()

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return the box, in whichever parametrisation `best` ends with."""
        box = count_priors.uniform_box(best, self.data, self.kernel, bool(self.each_series))
        box |= self.past.uniform_priors(best)
        return box | self.baseline.uniform_priors(best) | self.nu_course.uniform_priors(best)

    def check(self) -> None:
        """Refuse a series that the presample leaves too short."""
        data = self.data
        for name, counts, scored in zip(data.series, data.values, data.is_scored, strict=True):
            if scored.sum() < MIN_PERIODS or not counts[scored].any():
                raise DataError(
                    f"After presample={data.presample}, {name} is too short or all zero: a fit "
                    f"needs {MIN_PERIODS} scored counts with some events. Lower presample."
                )

    def doubts(self) -> list[str]:
        """Name the coefficients that the counts cannot settle, and a start that misleads."""
        data = self.data.values, self.data.presample
        notes = [note for course in self.courses for note in course.terms.notes(*data)]
        return [*notes, OVERLOOKED] if self.overlooks_past else notes

    # ---- The counts before the first

    @cached_property
    def past(self) -> Past:
        """What those are taken to be."""
        history = self.stored_history or self.requested_history
        ongoing = is_ongoing(history, self.data, self.requested)
        pooled = self.family.cap < np.inf
        start = Start.of(self.data, self.exposure if pooled else None)
        unsettled = "past" in self.given or start.presample_mean is None
        is_parameter = ongoing and unsettled and self.kernel is not None
        return Past(ongoing=ongoing, is_parameter=is_parameter, is_share=pooled, start=start)

    @property
    def history_name(self) -> str:
        """What the argument `history` came to."""
        return "ongoing" if self.past.ongoing else "empty"

    @cached_property
    def overlooks_past(self) -> bool:
        """Whether the uniform priors chose an empty history, and the counts speak against it."""
        if self.past.ongoing or self.requested_history != "auto" or self.kernel is None:
            return False
        if not seems_under_way(self.data):
            return False
        with_past = replace(self, requested_history="ongoing", stored_history=None, stored=None)
        return with_past.most_likely.log_density - self.most_likely.log_density > TELLING_GAIN

    @property
    def _free_past(self) -> Parameter | None:
        return next((parameter for parameter in self.free if parameter.name == "past"), None)

    # ---- Paths

    @property
    def paths(self) -> dict[str, str]:
        """The kind of each course's path."""
        return {course.named("drift"): course.path for course in self.courses if course.path}

    def latent_processes(self, sampled: Mapping[str, Any]) -> dict[str, LatentProcess]:
        """Return how each moves."""
        return self.baseline.laws(sampled) | self.nu_course.laws(sampled)

    @property
    def latents(self) -> dict[str, tuple[str, ...]]:
        """The paths."""
        return dict.fromkeys(self.paths, ("time",))

    def add_latents(self, values: dict[str, Any]) -> dict[str, Any]:
        """Add each path's shocks, and return the paths."""
        from senbd_bayes.distributions.paths import add_path

        laws, periods = self.latent_processes(values), len(self.data.index)
        return {name: add_path(name, law, periods) for name, law in laws.items()}

    def condition_latents(self, coordinates: Coordinates, values: dict[str, Any]) -> None:
        """Measure the past, and then each path, against what the counts say of it."""
        from senbd_bayes.models.path_coordinates import choose_path_coordinates

        if (past := self._free_past) and self.kernel and not self.data.series_dims:
            natural, fitted = to_natural(values, coordinates.xp), self.kernel.fitted
            shape = natural[self.kernel.parameter]
            weight = fitted.total_weight(shape, coordinates.xp) if fitted else 1.0
            self.past.choose_coordinates(coordinates, past, natural["nu"] * weight**0.5)
            values = values | {"past": coordinates.values.get("past", values["past"])}

        def drivers_with(paths: dict[str, Any]) -> ProcessParams:
            return self.block_inputs(values | paths, coordinates.xp)

        levels = {"drift": self.public_name(self.level), "nu_drift": "nu"}
        choose_path_coordinates(
            self, coordinates, self.latent_processes(values), levels, drivers_with
        )

    # ---- The block's inputs

    def relative(self, exposure: np.ndarray | None) -> Values:
        """Return an exposure's entry in the calendar: a multiple of its fitted mean."""
        if exposure is None or self.exposure is None:
            return {}
        typical = self.exposure.mean(axis=1, keepdims=True)
        return {"exposure": exposure / np.where(typical > 0, typical, 1.0)}

    @cached_property
    def calendar(self) -> Values:
        """What is known of each fitted period, with time last."""
        return self.relative(self.exposure) | self.baseline.calendar | self.nu_course.calendar

    @property
    def constants(self) -> Values:
        """What is known, and does not depend on the period."""
        if self.kernel is None:
            return {}
        known = {self.kernel.parameter: np.array(self.kernel.known)} if self.kernel.known else {}
        return known | self.past.constants

    @property
    def known_values(self) -> Values:
        """The calendar and the constants."""
        return self.calendar | self.constants

    def per_series(self, values: Mapping[str, Any], name: str | None) -> Any:
        """Return a value so that it broadcasts against (series, period); 0 if there is none."""
        if name is None or name not in values:
            return 0.0
        return values[name][..., None] if self.dims(name) else values[name][..., None, None]

    def block_inputs(self, values: Mapping[str, Any], xp: Any) -> ProcessParams:
        """Return the drivers from the stated and known values: the definition of the model."""
        values = to_natural(values, xp)
        baseline = self.per_series(values, self.level)
        if "exposure" in values:
            baseline = baseline * values["exposure"]
        shape = 0.0
        if self.kernel:
            shape = values[self.kernel.parameter]
            if self.kernel.fitted and not self.dims(self.kernel.parameter):
                shape = shape[..., None]
        return ProcessParams(
            self.baseline.applied(baseline, values, xp),
            self.nu_course.applied(self.per_series(values, "nu"), values, xp),
            shape,
            self.per_series(values, self.family.parameter),
            past=self.past.levels(values) if self.kernel else 0.0,
        )

    def add_likelihood(self, values: dict[str, Any], xp: Any) -> None:
        """Add the counts."""
        from senbd_bayes.distributions.counts import add_counts

        kernel = self.kernel or KERNELS["exponential"]
        add_counts(self.family, kernel, self.block_inputs(values, xp), self.data)

    def process_params(self, sampled: Values, periods: slice) -> ProcessParams:
        """Return `block_inputs` over some periods."""
        in_time = self.calendar | {
            k: v for k, v in sampled.items() if "time" in self.latents.get(k, ())
        }
        return self._drivers(sampled | {name: v[..., periods] for name, v in in_time.items()})

    def process_params_ahead(
        self, sampled: Values, future: Mapping[str, Any], horizon: int, rng: np.random.Generator
    ) -> ProcessParams:
        """Return `block_inputs` under the future's calendar, with the paths drawn onward."""
        laws = self.latent_processes(sampled)
        drawn = {
            k: law.ahead(sampled[k], horizon, rng) for k, law in laws.items() if k not in future
        }
        return self._drivers({**sampled, **drawn, **future})

    def _drivers(self, values: Values) -> ProcessParams:
        with np.errstate(divide="ignore", over="ignore"):
            return self.block_inputs(self.constants | values, np)

    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Return the exposure and the baseline's terms."""
        terms = replace(self.baseline.terms, centred=True)
        exposure = np.broadcast_to(self.calendar.get("exposure", 1.0), self.data.values.shape)
        if paths and self.baseline.path:
            exposure = exposure * np.exp(np.median(sampled["drift"], axis=0))
        return Background(exposure, terms.design, terms.scales, self.past.ongoing)

    # ---- Other periods

    def window(self, stop: int) -> Self:
        """Return the model of the first periods, with priors scaled to those alone."""
        if self.additions:
            raise ValueError(self.no_refit)
        return replace(
            self,
            data=self.data.window(stop),
            exposure=None if self.exposure is None else self.exposure[:, :stop],
            baseline=self.baseline.window(stop),
            nu_course=self.nu_course.window(stop),
            stored=None,
        )

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The exposure and the covariates, as far as the model has them."""
        exposure = () if self.exposure is None else ("exposure",)
        return (*exposure, *self.baseline.future_needs, *self.nu_course.future_needs)

    def future_values(self, index: pd.Index, given: Mapping[str, Any]) -> Values:
        """Return the calendar of the periods that follow."""
        if given.get("future") is not None:
            raise DataError(
                "future is for a fit of your own PyMC model. Give this one its exposure and "
                "covariates instead."
            )
        needed, series = self.exposure is not None, self.data.series
        future = self.relative(future_exposure(given.get("exposure"), index, series, needed=needed))
        for course in self.courses:
            future |= course.future_values(index, given)
        return future

    def future_values_of(self, longer: Self, horizon: int) -> Values:
        """Take the later exposure and covariates as known."""
        later = slice(len(self.data.index), len(self.data.index) + horizon)
        future = self.relative(None if longer.exposure is None else longer.exposure[:, later])
        for course, whole in zip(self.courses, longer.courses, strict=True):
            future |= course.future_values_of(whole, horizon, self.given)
        return future

    # ---- What users see

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of a stated or a derived value."""
        derived = {"nu_t": ("time",), "steady_mean": self.data.series_dims}
        return derived.get(name) or super().dims(name)

    def nu_now(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return nu in the last period."""
        return named["nu_t"][:, -1] if "nu_t" in named else named["nu"]

    def in_order(self, values: Mapping[str, Any]) -> Values:
        """Return the values that users see: nu first, and the paper's parameters last."""
        natural = [parameter.name for parameter in self.natural]
        first = ["nu", self.strength, self.level, self.public_name(self.level), *natural]
        hidden = {*self.known_values, "custom_priors"}
        names = dict.fromkeys(
            [*first, *(k for k in values if k not in NATURAL_NAME), *NATURAL_NAME]
        )
        return {name: values[name] for name in names if name in values and name not in hidden}

    @property
    def observations(self) -> int:
        """The number of scored counts."""
        return int(self.data.is_scored.sum())

    def read_mode(self, sampled: Values) -> tuple[Values, list[Bound], list[str]]:
        """Add the steady mean, and name the usual bounds."""
        values, bounds = read_count_mode(self, sampled, self.public_name(self.level), self.strength)
        if past := self._free_past:
            excited = bool(np.any(values[self.strength] >= NEGLIGIBLE))
            bounds += self.past.bounds(past, values["past"], excited)
        return values, bounds, BuiltInCountSpec.doubts(self)

    def excitation_formula(self) -> str:
        """Write what the past adds to the mean."""
        return f"({'nu_t' if self.nu_course.moves else 'nu'} / W) sum over s < t of x_s d(t-1-s)"

    def equations(self) -> list[str]:
        """Write the count's distribution and its mean."""
        exposure = " (exposure_t / mean exposure)" * (self.exposure is not None)
        mean = "M_t = " + self.baseline.formula(self.public_name(self.level) + exposure)
        lines = [f"x_t ~ {self.family.formula}", mean]
        if self.kernel:
            lines[1] += f" + {self.excitation_formula()}"
            lines += [f"nu_t = {self.nu_course.formula('nu')}"] * self.nu_course.moves
            lines.append(self.kernel.formula)
            if self.kernel.known:
                lines.append(f"weights: {', '.join(f'{w:.3g}' for w in self.kernel.known)}")
            lines.append(self.past.equation(bool(self.data.series_dims)))
        return [*lines, *self.baseline.equations(), *self.nu_course.equations()]

    def guesses(self) -> list[dict[str, Any]]:
        """Return guesses that differ in the kernel's shape, along which there may be many peaks."""
        means = self.data.means if self.dims(self.level) else self.data.means.mean()
        guess = {self.level: means / 2, "nu": 0.5} if self.kernel else {self.level: means}
        if self.past.is_parameter:
            guess["past"] = self.past.start.level
        if not (self.kernel and self.kernel.fitted):
            return [guess]
        return [guess | {self.kernel.parameter: shape} for shape in self.kernel.fitted.starts]

    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None:
        """Let each course choose its own. The past of several series waits for no one nu."""
        for course in self.courses:
            course.choose_coordinates(coordinates)
        if (past := self._free_past) and self.data.series_dims:
            self.past.choose_coordinates(coordinates, past, USUAL_EFFECT)

    # ---- Saving

    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Return the data, the options and the priors."""
        fields, arrays = saved_record(self.data)
        fields |= {"family": self.family.name, "kernel": self.kernel and self.kernel.argument}
        fields["history"] = self.history_name
        fields["requested_history"] = self.requested_history
        fields["courses"] = {}
        for course in self.courses:
            fields["courses"][course.named("")], covariates = course.to_saved()
            arrays.update(covariates)
        if self.exposure is not None:
            arrays["exposure"] = ("series", "period"), self.exposure
        return fields | self.saved_priors(), arrays

    @classmethod
    def restored_parts(
        cls, fields: Mapping[str, Any], arrays: xr.Dataset, series_dims: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """Return this class's fields from what `to_saved` returned."""
        with collect_notices():  # They were given when the model was built.
            kernel = fields["kernel"] and chosen_kernel(fields["kernel"])
        return cls.restored_priors(fields) | {
            "data": restored_record(fields, arrays),
            "family": FAMILIES[fields["family"]],
            "kernel": kernel,
            "requested_history": fields["requested_history"],
            "stored_history": fields["history"],
            "exposure": arrays["exposure"].to_numpy() if "exposure" in arrays else None,
            "baseline": LinearPredictor.from_saved(fields["courses"][""], arrays, series_dims),
            "nu_course": LinearPredictor.from_saved(fields["courses"]["nu_"], arrays, ()),
        }

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Undo `to_saved`."""
        return cls(**cls.restored_parts(fields, arrays))
