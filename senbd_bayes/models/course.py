"""What moves a baseline, or nu, over time. One piece of code serves both."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.terms import Terms
from senbd_bayes.fits.protocol import Values
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.parameter import Parameter
from senbd_bayes.inference.prior_families import prior_data
from senbd_bayes.models.priors import Choice


@dataclass(frozen=True, eq=False)
class Course:
    """The factor ``exp(coef · terms_t)``. Its members are its share of those of a `Recipe`.

    The names of nu's course begin with ``nu_``. `series_dims` lead those of the coefficients, if
    each series has its own.
    """

    terms: Terms
    series_dims: tuple[str, ...] = ()

    def named(self, name: str) -> str:
        """Return the name that something has in this course."""
        return self.terms.prefix + name

    @property
    def moves(self) -> bool:
        """Whether the factor is anything but 1."""
        return bool(self.terms.names)

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the coefficients."""
        dim = self.named("term")
        return {dim: pd.Index(self.terms.names, name=dim)} if self.terms.names else {}

    def natural(self, coords: Mapping[str, pd.Index]) -> list[Parameter]:
        """Return the parameters."""
        dims = (*self.series_dims, self.named("term"))
        return [Parameter.of(self.named("coef"), dims, coords)] if self.terms.names else []

    def default_priors(self) -> dict[str, Choice]:
        """Return priors that are free of the covariates' units."""
        return {self.named("coef"): prior_data("Normal", mu=0.0, sigma=1 / self.terms.scales)}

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

    def future_values_of(self, longer: "Course", horizon: int, given: Mapping[str, Any]) -> Values:
        """Do the same from the course that this is a window of; `given` has the user's priors."""
        design = self.terms.design_of(longer.terms, informed=self.named("coef") in given)
        return self._calendar(design[:, self.terms.periods :][:, :horizon])

    def formula(self, level: str) -> str:
        """Write a level times the factor."""
        return level + f" exp({self.named('coef')} · {self.named('terms')}_t)" * bool(
            self.terms.names
        )

    def equations(self) -> list[str]:
        """Say what the factor holds."""
        terms = self.terms
        centred = " (covariates less their means)" * terms.centred
        season = "".join(f"; season of {length:g} periods" for length in terms.seasons)
        return [f"{self.named('terms')}: {', '.join(terms.names)}{centred}{season}"] * bool(
            terms.names
        )

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return JSON data and arrays."""
        fields, covariates = self.terms.to_saved()
        arrays = {self.named("covariates"): ((self.named("covariate"), "period"), covariates)}
        return fields, arrays if len(covariates) else {}

    @classmethod
    def from_saved(
        cls, fields: Mapping[str, Any], arrays: xr.Dataset, series_dims: tuple[str, ...]
    ) -> Self:
        """Undo `to_saved`."""
        none = np.empty((0, arrays.sizes["period"]))
        covariates = np.asarray(arrays.get(fields["prefix"] + "covariates", none))
        return cls(Terms.from_saved(fields, covariates), series_dims)
