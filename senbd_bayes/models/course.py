"""What moves a baseline, or nu, over time. One piece of code serves both."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import FRACTION, POSITIVE
from senbd_bayes.core.paths import KINDS, LatentProcess
from senbd_bayes.data.design import DesignMatrix
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameters import Parameter, prior_data
from senbd_bayes.models.priors import Choice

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


def chosen_path(name: str, given: Any, usual: str) -> str | None:
    """Return the kind of path that the argument `name` asks for."""
    if given is None or isinstance(given, bool | np.bool_):
        return usual if given else None
    if not (isinstance(given, str) and given in KINDS):
        raise ValueError(
            f'{name} must be "walk", "smooth", "reverting", True (which is "{usual}") or False, '
            f"not {given!r}."
        )
    return given


@dataclass(frozen=True, eq=False)
class LinearPredictor:
    """The factor ``exp(coef · terms_t + drift_t)``. Its members are its share of a `BuiltInSpec`'s.

    The names of nu's course begin with ``nu_``. `series_dims` lead those of the coefficients, if
    each series has its own. `path` is the kind of the drift, which all series share.
    """

    terms: DesignMatrix
    series_dims: tuple[str, ...] = ()
    path: str | None = None

    def named(self, name: str) -> str:
        """Return the name that something has in this course."""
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

    def natural(self, coords: Mapping[str, pd.Index]) -> list[Parameter]:
        """Return the parameters."""
        dims = (*self.series_dims, self.named("term"))
        found = [Parameter.of(self.named("coef"), dims, coords)] if self.terms.names else []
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

    def laws(self, values: Mapping[str, Any]) -> dict[str, LatentProcess]:
        """Return how the path moves, under its name; nothing if there is none."""
        if not self.path:
            return {}
        sd, reversion = values[self.named("drift_sd")], values.get(self.named("reversion"), 1.0)
        return {self.named("drift"): LatentProcess(self.path, sd, reversion)}

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return a box around zero."""
        if (name := self.named("coef")) not in best:
            return {}
        end = np.maximum(10 / self.terms.scales, 2 * np.abs(best[name]))
        return {name: prior_data("Uniform", lower=-end, upper=end)}

    @property
    def calendar(self) -> Values:
        """What is known of each fitted period."""
        return self._calendar(self.terms.design)

    def _calendar(self, design: np.ndarray) -> Values:
        return {self.named("design"): design} if self.terms.names else {}

    def applied(self, level: Any, values: Mapping[str, Any], xp: Any) -> Any:
        """Return a level that broadcasts against (series, period), times the factor."""
        if self.path:
            level = level * xp.exp(values[self.named("drift")][..., None, :])
        if not self.terms.names:
            return level
        linear = values[self.named("coef")] @ values[self.named("design")]
        return level * xp.exp(linear if self.series_dims else linear[..., None, :])

    def choose_coordinates(self, coordinates: Coordinates) -> None:
        """Measure each coefficient against a typical change in its term."""
        if (name := self.named("coef")) in coordinates.real:
            coordinates.change(
                {name: coordinates.values[name] / coordinates.data(self.terms.scales)}
            )

    def window(self, stop: int) -> Self:
        """Return the course of the first periods."""
        return replace(self, terms=self.terms.window(stop))

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The argument of `forecast` that holds the covariates, if there are any."""
        return (self.named("covariates"),) if self.terms.covariate_names else ()

    def future_values(self, index: pd.Index, given: Mapping[str, Any]) -> Values:
        """Return the calendar of the periods that follow."""
        return self._calendar(self.terms.future(index, given.get(self.named("covariates"))))

    def future_values_of(
        self, longer: "LinearPredictor", horizon: int, given: Mapping[str, Any]
    ) -> Values:
        """Do the same from the course that this is a window of; `given` has the user's priors."""
        design = self.terms.design_of(longer.terms, informed=self.named("coef") in given)
        return self._calendar(design[:, self.terms.periods :][:, :horizon])

    def formula(self, level: str) -> str:
        """Write a level times the factor."""
        parts = [f"{self.named('coef')} · {self.named('terms')}_t"] * bool(self.terms.names)
        parts += [f"{self.named('drift')}_t"] * bool(self.path)
        return f"{level} exp({' + '.join(parts)})" if parts else level

    def equations(self) -> list[str]:
        """Say what the factor holds."""
        terms = self.terms
        centred = " (covariates less their means)" * terms.centred
        season = "".join(f"; season of {length:g} periods" for length in terms.seasons)
        listed = f"{self.named('terms')}: {', '.join(terms.names)}{centred}{season}"
        names = {"path": self.named("drift"), "reversion": self.named("reversion")}
        steps = [_STEPS[self.path].format(**names)] if self.path else []
        return [listed] * bool(terms.names) + steps

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return JSON data and arrays."""
        fields, covariates = self.terms.to_saved()
        arrays = {self.named("covariates"): ((self.named("covariate"), "period"), covariates)}
        return fields | {"path": self.path}, arrays if len(covariates) else {}

    @classmethod
    def from_saved(
        cls, fields: Mapping[str, Any], arrays: xr.Dataset, series_dims: tuple[str, ...]
    ) -> Self:
        """Undo `to_saved`."""
        none = np.empty((0, arrays.sizes["period"]))
        covariates = np.asarray(arrays.get(fields["prefix"] + "covariates", none))
        return cls(DesignMatrix.from_saved(fields, covariates), series_dims, fields.get("path"))
