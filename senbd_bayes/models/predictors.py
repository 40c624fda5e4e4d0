"""The parts of a model of counts: what moves its baseline and its nu, its level, and its past.

Each part gives its own share of a specification's parameters, priors, formulas and coordinates.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import (
    ArrayModule,
    Json,
    PriorsLike,
    TableLike,
    Tensor,
    TensorLike,
    Tensors,
    Values,
)
from senbd_bayes.core.arguments import FRACTION, NOT_NEGATIVE, POSITIVE, Domain
from senbd_bayes.core.kernels import NEGLIGIBLE
from senbd_bayes.core.parameters import Parameter, prior_data, to_natural
from senbd_bayes.core.paths import KINDS, LatentProcess
from senbd_bayes.data.counts import CountData, Start, seems_under_way
from senbd_bayes.data.design import DesignMatrix
from senbd_bayes.errors import Message, argument
from senbd_bayes.fits.spec import EMPTY_HISTORY
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.models.priors import Choice, named_in
from senbd_bayes.models.spec import Bound, Names
from senbd_bayes.precompiled.density import HIGHEST_PAST, PastAxis

CENTRED_M0 = "M0_at_mean"
# These describe the baseline where every covariate is zero.
AT_ORIGIN = ("M0", "K0", "L0")
HISTORIES = ("auto", "empty", "ongoing")

_STEPS = {
    "walk": "{path}_t ~ Normal({path}_(t-1), {path}_sd), less its mean",
    "smooth": "{path}_t ~ Normal(2 {path}_(t-1) - {path}_(t-2), {path}_sd), less its mean",
    "reverting": "{path}_t ~ Normal({reversion} {path}_(t-1), {path}_sd)",
}
# The prior mean of a shock's standard deviation is size * periods ** -power: (size, power). A
# baseline may wander by about a factor of e in all, and nu by far more.
_SHOCKS = {
    "drift": {"walk": (1.0, 0.5), "smooth": (10.0, 1.5), "reverting": (0.2, 0.0)},
    "nu_drift": {"walk": (0.2, 0.0), "smooth": (30.0, 1.5), "reverting": (0.3, 0.0)},
}
# The shape of the past's gamma prior for a level start, and for the steepest.
_LEVEL_SHAPE, _LEAST_SHAPE = 4.0, 0.02
_NO_PAST = "no past. The series fits best as one that began from nothing."
_IDLE_PAST = "without excitation the past has no effect, so this is not an estimate."
_HUGE_PAST = "a past so far above the first counts only fits those, and is not an estimate."


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The factor ``exp(coef · terms_t + drift_t)``, which moves a baseline or nu over time.

    Attributes
    ----------
    terms : DesignMatrix
        The covariates and seasons. Their prefix begins every name: it is ``nu_`` for nu's.
    series_dims : tuple of str
        The dimensions that lead those of the coefficients, if each series has its own.
    path : str, optional
        The kind of the latent path `drift`, which all series share.
    """

    terms: DesignMatrix
    series_dims: tuple[str, ...] = ()
    path: str | None = None

    def named(self, name: str) -> str:
        """Return a name with this predictor's prefix."""
        return self.terms.prefix + name

    @property
    def moves(self) -> bool:
        """Whether the factor is anything but 1."""
        return bool(self.terms.names or self.path)

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the coefficients."""
        dim = self.named("term")
        return {dim: pd.Index(self.terms.names, name=dim)} if self.terms.names else {}

    def parameters(self, coords: Mapping[str, pd.Index]) -> list[Parameter]:
        """Return the coefficients, and the parameters of the path."""
        found = []
        if self.terms.names:
            dims = (*self.series_dims, self.named("term"))
            found.append(Parameter.of(self.named("coef"), dims, coords))
        if self.path:
            found.append(Parameter.of(self.named("drift_sd"), domain=POSITIVE))
        if self.path == "reverting":
            found.append(Parameter.of(self.named("reversion"), domain=FRACTION))
        return found

    def default_priors(self) -> dict[str, Choice]:
        """Return priors that are free of the covariates' units."""
        priors: dict[str, Choice] = {
            self.named("coef"): prior_data("Normal", mu=0.0, sigma=1 / self.terms.scales)
        }
        if self.path:
            size, power = _SHOCKS[self.named("drift")][self.path]
            rate = self.terms.periods**power / size
            priors[self.named("drift_sd")] = prior_data("Exponential", lam=rate)
            priors[self.named("reversion")] = prior_data("Beta", alpha=3.0, beta=1.5)
        return priors

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return a box around zero that holds the coefficients in `best`."""
        name = self.named("coef")
        if name not in best:
            return {}
        end = np.maximum(10 / self.terms.scales, 2 * np.abs(best[name]))
        return {name: prior_data("Uniform", lower=-end, upper=end)}

    def latent_processes(self, values: Tensors) -> dict[str, LatentProcess]:
        """Return how the path moves, under its name; nothing if there is none."""
        if not self.path:
            return {}
        sd, reversion = values[self.named("drift_sd")], values.get(self.named("reversion"), 1.0)
        return {self.named("drift"): LatentProcess(self.path, sd, reversion)}

    def known_values(self, design: np.ndarray) -> Values:
        """Return the design matrix of some periods, under the name that `applied` reads."""
        return {self.named("design"): design} if self.terms.names else {}

    def applied(self, level: Tensor, values: Tensors, xp: ArrayModule) -> Tensor:
        """Return a level that broadcasts against (series, period), times the factor."""
        if self.path:
            level = level * xp.exp(values[self.named("drift")][..., None, :])
        if not self.terms.names:
            return level
        linear = values[self.named("coef")] @ values[self.named("design")]
        return level * xp.exp(linear if self.series_dims else linear[..., None, :])

    def reparameterize(self, coordinates: Reparameterization) -> None:
        """Measure each coefficient against a typical change in its term."""
        name = self.named("coef")
        if name in coordinates.real:
            scales = coordinates.data(self.terms.scales)
            coordinates.change({name: coordinates.values[name] / scales})

    def window(self, stop: int) -> Self:
        """Return the predictor of the periods before `stop`."""
        return replace(self, terms=self.terms.window(stop))

    def at_origin(self) -> Self:
        """Return the predictor whose level is that at covariates of zero, not at their means."""
        return replace(self, terms=replace(self.terms, centred=False))

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The argument of `forecast` that holds the covariates, if there are any."""
        return (self.named("covariates"),) if self.terms.covariate_names else ()

    def future_values(self, index: pd.Index, given: Mapping[str, TableLike | None]) -> Values:
        """Return the known values of the periods that follow, from the arguments of `forecast`."""
        return self.known_values(self.terms.future(index, given.get(self.named("covariates"))))

    def future_values_of(
        self, longer: "LinearPredictor", horizon: int, has_prior: Collection[str]
    ) -> Values:
        """Return the known values of the periods that follow, from a predictor that covers them.

        `has_prior` names the parameters for which users gave a prior.
        """
        design = self.terms.design_of(longer.terms, informed=self.named("coef") in has_prior)
        return self.known_values(design[:, self.terms.periods :][:, :horizon])

    def formula(self, level: str) -> str:
        """Write a level times the factor."""
        parts = []
        if self.terms.names:
            parts.append(f"{self.named('coef')} · {self.named('terms')}_t")
        if self.path:
            parts.append(f"{self.named('drift')}_t")
        return f"{level} exp({' + '.join(parts)})" if parts else level

    def equations(self) -> list[str]:
        """Write which terms the factor holds, and how its path moves."""
        terms, lines = self.terms, []
        if terms.names:
            centred = " (covariates less their means)" if terms.centred else ""
            seasons = "".join(f"; season of {length:g} periods" for length in terms.seasons)
            lines.append(f"{self.named('terms')}: {', '.join(terms.names)}{centred}{seasons}")
        if self.path:
            step = _STEPS[self.path]
            lines.append(step.format(path=self.named("drift"), reversion=self.named("reversion")))
        return lines

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return the predictor's share of the description and the arrays of a saved fit."""
        fields, covariates = self.terms.to_saved()
        arrays = xr.Dataset()
        if len(covariates):
            arrays[self.named("covariates")] = (self.named("covariate"), "period"), covariates
        return fields | {"path": self.path}, arrays

    @classmethod
    def from_saved(cls, fields: Json, arrays: xr.Dataset, series_dims: tuple[str, ...]) -> Self:
        """Return the predictor that `to_saved` described."""
        none = np.empty((0, arrays.sizes["period"]))
        covariates = np.asarray(arrays.get(fields["prefix"] + "covariates", none))
        return cls(DesignMatrix.from_saved(fields, covariates), series_dims, fields.get("path"))


def chosen_path(name: str, given: object, usual: str) -> str | None:
    """Return the kind of path that the argument `name` asks for; True asks for the `usual`."""
    if given is None or isinstance(given, bool | np.bool_):
        return usual if given else None
    if not (isinstance(given, str) and given in KINDS):
        raise ValueError(
            Message(
                "unknown_path",
                '{name} must be "walk", "smooth", "reverting", True (which is "{usual}") or False, '
                "not {given!r}.",
                name=name,
                usual=usual,
                given=given,
            )
        )
    return given


# ---- The level


class CentredLevel(Names):
    """The level of a single series or a network, which users may state at either of two places.

    `M0` is the baseline at covariates of zero, and `M0_at_mean` that at the covariates' means.
    The sampled value ``"M0"`` is the second if the terms are centred, and otherwise the first.
    """

    def __init__(self, terms: DesignMatrix) -> None:
        self._terms = terms
        self.extra = (CENTRED_M0,) if terms.covariate_names else ()

    def public(self, name: str) -> str:
        """Return the name under which users know a sampled value."""
        return CENTRED_M0 if name == "M0" and self._terms.centred else name

    def sampled(self, name: str) -> str:
        """Return the name of the sampled value that users know under this one."""
        return "M0" if name == CENTRED_M0 else name

    def to_sampled(self, given: Values) -> Values:
        """Move a level that was given at the other place."""
        _refuse_both_levels(given)
        sampled = {self.sampled(name): value for name, value in given.items()}
        if self._terms.covariate_names:
            effects = (sampled["coef"] * self._terms.means).sum(axis=-1)
            for name in sampled.keys() & AT_ORIGIN:
                given_at_means = name == "M0" and CENTRED_M0 in given
                if self._terms.centred and not given_at_means:
                    sampled[name] = sampled[name] * np.exp(effects)
                elif given_at_means and not self._terms.centred:
                    sampled[name] = sampled[name] * np.exp(-effects)
        return sampled

    def natural_values(self, sampled: Tensors, xp: ArrayModule) -> dict[str, Tensor]:
        """Return the natural parameters, with the level at both places."""
        values = to_natural(sampled, xp)
        if self._terms.centred:
            shift = (values["coef"] * self._terms.centres).sum(axis=-1)
            values |= {CENTRED_M0: values["M0"], "M0": values["M0"] * xp.exp(-shift)}
        return values


def level_placed_for(baseline: LinearPredictor, priors: PriorsLike) -> LinearPredictor:
    """Return a baseline whose sampled level is where the user's priors put it."""
    names = named_in(priors)
    if baseline.terms.covariate_names:
        _refuse_both_levels(names)
    return baseline if set(names).isdisjoint(AT_ORIGIN) else baseline.at_origin()


def _refuse_both_levels(names: Collection[str]) -> None:
    at_origin = [name for name in names if name in AT_ORIGIN]
    if CENTRED_M0 in names and at_origin:
        raise ValueError(
            Message(
                "both_levels",
                "{name} is about covariates of zero, and {centred} about their means.",
                "Use M0, or else {centred} with nu and omega.",
                name=at_origin[0],
                centred=CENTRED_M0,
            )
        )


# ---- The counts before the first


def check_history(history: object) -> str:
    """Return the argument `history`, or refuse it."""
    if not (isinstance(history, str) and history in HISTORIES):
        raise ValueError(
            Message(
                "unknown_history",
                'history must be "auto", "empty" (nothing came before the first count, as in the '
                'paper) or "ongoing" (the series was under way), not {history!r}.',
                history=history,
            )
        )
    return history


def is_ongoing(history: str, data: CountData, priors: str | Collection[str]) -> bool:
    """Settle the argument `history`; `priors` is "uniform", or the names that the user gave."""
    if priors == "uniform":
        return history == "ongoing"
    if "past" in priors:
        if history == "empty":
            raise ValueError(
                Message(
                    "past_of_empty_history",
                    "With {empty} there is no past to fix or to fit.",
                    "Leave one out.",
                    empty=argument("history", "empty"),
                )
            )
        return True
    return history == "ongoing" or (history == "auto" and seems_under_way(data))


@dataclass(frozen=True, eq=False, kw_only=True)
class Past:
    """What every count before the first is taken to be.

    It is zero unless the history is `ongoing`. Then it is the parameter `past` if `is_parameter`,
    or else the presample's mean. In the urn it `is_share` of the pool.
    """

    ongoing: bool
    is_parameter: bool
    is_share: bool
    start: Start

    @property
    def domain(self) -> Domain:
        """The range of `past`."""
        return Domain("[", 0.0, 1.0, "]") if self.is_share else NOT_NEGATIVE

    def parameters(self) -> list[Parameter]:
        """Return the parameter `past`, if there is one."""
        return [Parameter.of("past", domain=self.domain)] if self.is_parameter else []

    @property
    def settled(self) -> float:
        """The value of `past` where it is no parameter."""
        return (self.start.presample_mean or 0.0) if self.ongoing else 0.0

    def known_values(self) -> Values:
        """Return what `levels` reads beside the sampled values."""
        return {"past_units": self.start.units, "settled_past": np.array(self.settled)}

    @staticmethod
    def levels(values: Tensors) -> Tensor:
        """Return each series' earlier count, on (series, 1)."""
        past = values.get("past", values["settled_past"])
        return (past[..., None] * values["past_units"])[..., None]

    def default_priors(self) -> dict[str, Choice]:
        """Return a prior about the early level, which is wider the less steady the start is.

        A series that does begin from nothing rises at first. Its past of 0 is on the edge of the
        range, where a prior with little weight would push nu up. A small shape puts much there.
        """
        shape = max(_LEVEL_SHAPE / (1 + self.start.departure**2 / 2), _LEAST_SHAPE)
        rate = shape / self.start.level
        if self.is_share:
            return {"past": prior_data("Beta", alpha=shape, beta=max(rate - shape, 1.0))}
        return {"past": prior_data("Gamma", alpha=shape, beta=rate)}

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return a box that holds the past in `best`, and the early level too."""
        if "past" not in best:
            return {}
        upper = min(2 * max(self.start.level, float(best["past"])), self.domain.upper)
        return {"past": prior_data("Uniform", lower=0.0, upper=upper)}

    def bounds(self, past: Parameter, value: np.ndarray, excited: bool) -> list[Bound]:
        """Return the edges on which the past of a mode may lie."""
        if not excited:
            return [Bound(past, True, _IDLE_PAST)]
        return [
            Bound(past, value < NEGLIGIBLE * self.start.level, _NO_PAST),
            Bound(past, value > 0.99 * HIGHEST_PAST * self.start.level, _HUGE_PAST),
        ]

    def equation(self, several: bool) -> str:
        """Write which history the model has."""
        if not self.ongoing:
            return EMPTY_HISTORY
        level = "past times its series' early level" if several else "past"
        if not self.is_parameter:
            level = "the presample's mean"
        count = "x_s / N_s" if self.is_share else "x_s"
        return f"history: ongoing; before the first count, {count} is {level}"

    def reparameterize(
        self, coordinates: Reparameterization, past: Parameter, effect: TensorLike
    ) -> None:
        """Put the coordinate of `PastAxis` into the graph, if the prior spans the whole range."""
        is_beta = self.is_share and past.standard and past.standard.scipy_name == "beta"
        if not (is_beta or "past" in coordinates.positive):
            return
        xp, working = coordinates.xp, coordinates.values["past"]
        # A search stays near zero in every coordinate, and must reach a past of nothing from there.
        axis = PastAxis(self.start.level, 0.0, 0.0)
        if coordinates.sampling:
            axis = PastAxis.of(past, self.start)
        level, sharpness, squeeze = map(coordinates.data, axis)
        centre = 1 + effect * sharpness
        z = centre + xp.log(working / (1 - working) if is_beta else working)
        soft, log_gate = xp.softplus(z), -xp.softplus(-z - xp.log1p(squeeze))
        scale = level / centre * xp.exp(squeeze * log_gate)
        value, growth = scale * soft, xp.sigmoid(z) - soft * squeeze * xp.expm1(log_gate)
        log_jacobian = xp.log(scale * growth / working)
        if is_beta:  # The axis then holds the odds.
            log_jacobian -= xp.log1p(-working) + 2 * xp.log1p(value)
            value = value / (1 + value)
        coordinates.change({"past": value}, log_jacobian)
        # A prior with a pole at 0 has its mode there, so the mode of log(past) is sought instead.
        coordinates.add_in_search(coordinates.data(float(past.has_pole)) * xp.log(value))
        for guess in coordinates.starts:
            guess["past"] = 0.5 if is_beta else 1.0
