"""What every model class is made of: priors, a PyMC graph, and the two routes to its posterior."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import Domain
from senbd_bayes.core.parameters import NATURAL_NAME, check_names
from senbd_bayes.fits.draws import as_rows
from senbd_bayes.fits.spec import Criteria, MapEstimate, ModelSpec
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.optimiser import Maximum
from senbd_bayes.inference.parameters import Parameter
from senbd_bayes.inference.sampling import Sample, draw_posterior
from senbd_bayes.models.estimate import Bound, describe_mode
from senbd_bayes.models.priors import Choice, apply_choices, check_prior, named_in, plain_choice
from senbd_bayes.precompiled.posterior import PrecompiledPosterior, find_maximum

# Draws from a graph's prior run in Python.
_MOST_SLOW_DRAWS = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInSpec(ModelSpec):
    """A model as checked data. A subclass gives the members of the first part.

    Members that take `values` and `xp` are written once, for ``pytensor.tensor``, where they build
    the graph, and for NumPy, where each value has a leading axis of draws.

    `requested` holds the priors that the user asked for, and `stored` those that a saved fit was
    sampled under, which a later change of the defaults must not alter. `additions` names what the
    user added to the PyMC model, which is then `altered`.
    """

    requested: str | dict[str, Choice] = field(default_factory=dict)
    stored: dict[str, Choice] | None = None
    additions: tuple[str, ...] = ()
    altered: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"altered": None}

    # ---- What a model is

    @property
    @abstractmethod
    def natural(self) -> list[Parameter]:
        """The parameters that take a prior or a fixed value, under their natural names."""

    @abstractmethod
    def default_priors(self) -> dict[str, Choice]:
        """Return a prior for each, which spans its whole range."""

    @abstractmethod
    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return flat priors on a box that holds `best`, the maximum of the likelihood."""

    @property
    @abstractmethod
    def known_values(self) -> Values:
        """The data that `values` holds beside the stated ones."""

    @property
    def latents(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each stated value whose prior follows from the parameters."""
        return {}

    def add_latents(self, values: dict[str, Any]) -> dict[str, Any]:
        """Add those to the PyMC model in context, and return them."""
        return {}

    @abstractmethod
    def add_likelihood(self, values: dict[str, Any], xp: Any) -> None:
        """Add the observed variable to the PyMC model in context."""

    @abstractmethod
    def derive(self, sampled: Mapping[str, Any], xp: Any = np) -> Values:
        """Return every value that users see."""

    @property
    def graph_coords(self) -> dict[str, pd.Index]:
        """The coordinates of the PyMC model."""
        return self.coords

    @property
    @abstractmethod
    def observations(self) -> int:
        """The number of values that BIC counts."""

    @abstractmethod
    def equations(self) -> list[str]:
        """Write the model's equations."""

    @abstractmethod
    def read_mode(self, sampled: Values) -> tuple[Values, list[Bound], list[str]]:
        """Return what users see of one row of values, the bounds that it may lie on, and notes."""

    @classmethod
    @abstractmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Undo `to_saved`; `saved_priors` and `restored_priors` do this class's part."""

    @property
    def known_names(self) -> list[str]:
        """The names under which priors and values can be given."""
        return [parameter.name for parameter in self.natural]

    @property
    def optional_values(self) -> dict[str, Domain]:
        """The ranges of those among them that the likelihood can do without."""
        return {}

    def public_name(self, name: str) -> str:
        """Return the name under which users know a stated value."""
        return name

    def stated_name(self, name: str) -> str:
        """Undo `public_name`."""
        return name

    def stated_from(self, given: Values) -> Values:
        """Return the stated values that correspond to those given under any known names."""
        return given

    def check(self) -> None:
        """Refuse data or choices that leave nothing to fit."""

    def doubts(self) -> list[str]:
        """Return a sentence for each reason, known before any draw, to doubt the posterior."""
        return []

    # ---- How it is fitted fast

    def guesses(self) -> list[dict[str, Any]]:
        """Return rough values of some parameters; searches start from each."""
        return []

    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None:
        """Move the PyMC route to better coordinates; `known` has the data and the fixed values."""

    def condition_latents(self, coordinates: Coordinates, values: dict[str, Any]) -> None:
        """Then move latent variables, given the data and the stated values as they have become."""

    def shortcut(self, parameters: list[Parameter], sampling: bool) -> PrecompiledPosterior | None:
        """Return the precompiled density, if it serves this model."""
        return None

    # ---- Priors

    def with_priors(self, priors: Any, title: str) -> Self:
        """Check the user's `priors` argument, and return the model under them."""
        check_names(names := named_in(priors), self.known_names, title)
        choices = {n: plain_choice(n, priors[n], self.dims(n), self.coords) for n in names}
        uniform = isinstance(priors, str) and priors == "uniform"
        if uniform and self.latents:
            raise ValueError(
                'priors="uniform" is built around the maximum of the likelihood, and a model with '
                "a path or partial pooling has none. Use the default priors."
            )
        chosen = replace(self, requested="uniform" if uniform else choices)
        for parameter in chosen.parameters if names else []:
            check_prior(parameter, self.coords)
        chosen.check()
        return chosen

    @cached_property
    def given(self) -> dict[str, Choice]:
        """The user's own choices, by stated name."""
        given = {} if isinstance(self.requested, str) else self.requested
        return {self.stated_name(name): choice for name, choice in given.items()}

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters under the names that their priors are stated on."""
        if self.stored is not None:
            return apply_choices(self.natural, self.stored)
        if self.requested == "uniform":
            return apply_choices(self.natural, self.uniform_priors(self.most_likely.values))
        return apply_choices(self.natural, self.default_priors() | self.given)

    def saved_priors(self) -> dict[str, Any]:
        """Return this class's fields as JSON data."""
        used = {p.name: p.prior if p.fixed is None else p.fixed.tolist() for p in self.parameters}
        return {"requested_priors": self.requested, "priors": used, "additions": self.additions}

    @staticmethod
    def restored_priors(fields: Mapping[str, Any]) -> dict[str, Any]:
        """Undo `saved_priors`."""
        choices = {"requested": fields["requested_priors"], "stored": fields["priors"]}
        return choices | {"additions": tuple(fields["additions"])}

    def draw_prior(self, count: int, rng: np.random.Generator) -> Values:
        """Draw from closed forms where there are any, and else from the graph."""
        standard = {p: p.standard for p in self.free if p.standard is not None}
        if self.latents or len(standard) < len(self.free):
            return self.graph(self.parameters).draw_prior(min(count, _MOST_SLOW_DRAWS), rng)
        free = {
            p.name: s.quantile(rng.random((count, *p.shape))) * p.allowed
            for p, s in standard.items()
        }
        return self.with_fixed(free, count)

    # ---- Values

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of a stated value, under any of its names."""
        name = self.stated_name(name)
        natural = {parameter.name: parameter.dims for parameter in self.natural} | self.latents
        return natural.get(NATURAL_NAME.get(name, name), ())

    @property
    def estimated(self) -> list[str]:
        """The free parameters and the latent variables."""
        return [self.public_name(name) for name in (*(p.name for p in self.free), *self.latents)]

    def with_fixed(self, free: Mapping[str, np.ndarray], rows: int) -> Values:
        """Add the fixed parameters to some rows of the other stated values."""
        fixed = {p: p.fixed * p.allowed for p in self.parameters if p.fixed is not None}
        return {**free} | {p.name: np.broadcast_to(v, (rows, *p.shape)) for p, v in fixed.items()}

    def sampled(self, idata: xr.DataTree) -> Values:
        """Read the posterior."""
        posterior = idata["posterior"].variables
        free = {self.stated_name(name): as_rows(posterior[name]) for name in self.estimated}
        return self.with_fixed(free, posterior["chain"].size * posterior["draw"].size)

    def trial_values(self) -> Values:
        """Return two rows of stated values that differ in all that is not fixed."""
        trial, free = {}, {parameter.name: parameter for parameter in self.free}
        for k, name in enumerate(map(self.stated_name, self.estimated)):
            ones = np.ones([len(self.coords[dim]) for dim in self.dims(name)])
            trial[name] = np.stack([ones * (0.1 + 0.01 * k), ones * (0.3 + 0.02 * k)])
            if name in free:
                trial[name] = trial[name] * free[name].allowed + max(free[name].domain.lower, 0)
        return self.with_fixed(trial, 2)

    def varying_names(self) -> set[str]:
        """Return those of `derive`'s names that change with the free parameters and are finite.

        ArviZ's diagnostics fail on the others, such as beta when decay is fixed at 0.
        """
        with np.errstate(all="ignore"):
            values = self.derive(self.trial_values())
        varying = {name for name, (a, b) in values.items() if np.any(a != b) and np.all(a < np.inf)}
        return varying | set(self.estimated)

    # ---- Fitting

    def graph(self, parameters: list[Parameter]) -> Any:
        """Build the PyMC model."""
        from senbd_bayes.models.graph import Graph

        return Graph.of(self, parameters)

    def space(self, goal: Literal["sample", "mode"]) -> Any:
        """Return the posterior, by the shortcut if that applies and else by the PyMC route."""
        if not self.additions:
            quick = self.shortcut(self.parameters, goal == "sample")
            return quick or self.graph(self.parameters).space(self, goal)
        if self.altered is None:
            raise ValueError(self.no_refit)
        return self.altered.space(self, goal)

    def sample(self, seed: int, options: Mapping[str, Any], progress: str | None = None) -> Sample:
        """Draw from the posterior."""
        if not self.estimated and not self.additions:
            raise ValueError("Every parameter is fixed, so there is nothing to sample. Free one.")
        return draw_posterior(lambda: self.space("sample"), seed, options, progress)

    @property
    def no_refit(self) -> str | None:
        """Why additions cannot be repeated."""
        if not self.additions:
            return None
        return (
            f"{self.additions[0]!r} was added to pymc_model, and a fit holds no recipe to repeat "
            "that on other counts."
        )

    @cached_property
    def most_likely(self) -> Maximum:
        """The maximum of the likelihood, with only the fixed parameters held."""
        return self.maximise_likelihood({})

    def maximise_likelihood(self, held: Mapping[str, Choice]) -> Maximum:
        """Return the maximum of the likelihood, with some more parameters held."""
        fixed = {k: v for k, v in self.given.items() if not isinstance(v, dict)} | {**held}
        flat: dict[str, Choice] = {parameter.name: {} for parameter in self.natural}
        if quick := self.shortcut(apply_choices(self.natural, flat | fixed), False):
            return find_maximum(quick)
        # The priors get no weight, and only set the ranges.
        parameters = apply_choices(self.natural, self.default_priors() | fixed)
        if not (self.latents or any(parameter.fixed is None for parameter in parameters)):
            row = {p.name: np.asarray(p.allowed * p.fixed)[None] for p in parameters}
            total = sum(float(block.sum()) for block in self.log_likelihood_blocks(row))
            return Maximum({name: value[0] for name, value in row.items()}, total, True)
        return _on_edges(self.graph(parameters).space(self, "likelihood").maximum(), parameters)

    def criteria(self) -> Criteria:
        """Return AIC and BIC, from the maximum of the likelihood."""
        if self.additions:
            return Criteria(np.nan, np.nan, f"AIC and BIC are not defined. {self.no_refit}")
        if self.latents:
            return Criteria(
                np.nan,
                np.nan,
                "AIC and BIC are not defined: a path or partial pooling has no fixed number of "
                "parameters.",
            )
        best, count = self.most_likely, sum(int(p.allowed.sum()) for p in self.free)
        doubt = "AIC and BIC are unreliable: the search for the maximum did not converge."
        aic, bic = (
            -2 * best.log_density + count * cost for cost in (2, math.log(self.observations))
        )
        return Criteria(aic, bic, "" if best.converged else doubt)

    def find_map(self) -> MapEstimate | None:
        """Find the mode and describe it."""
        if self.additions and self.altered is None:
            return None
        best = None if self.additions or self.latents else self.most_likely
        # The uniform box is built around the maximum, which may lie at infinity.
        if best and (self.requested == "uniform" or not self.free):
            mode = best
        elif isinstance(space := self.space("mode"), PrecompiledPosterior):
            mode = find_maximum(space)
        else:
            mode = _on_edges(space.maximum(), self.parameters)
        row = {
            name: value[None] for name, value in mode.values.items() if name not in self.additions
        }
        values, bounds, notes = self.read_mode(row)
        if self.requested != "uniform":
            bounds += self._prior_edges(
                values, {bound.parameter.name for bound in bounds if np.any(bound.where)}
            )
        log_likelihood = sum(float(block.sum()) for block in self.log_likelihood_blocks(row))
        added = {name: mode.values[name] for name in self.additions if name in mode.values}
        return describe_mode(self, values, added, bounds, notes, log_likelihood, mode, best)

    def _prior_edges(self, values: Values, explained: set[str]) -> Iterator[Bound]:
        for parameter in self.free:
            if parameter.name not in explained and (prior := parameter.standard) is not None:
                value = values[self.public_name(parameter.name)]
                ends = zip((prior.lower, prior.upper), parameter.domain[1:3], strict=True)
                low, high = (
                    np.isclose(value, end, 1e-5, 0) & (end != limit) for end, limit in ends
                )
                yield Bound(
                    parameter, low | high, "the prior's range holds the estimate back. Widen it."
                )


def _on_edges(maximum: Maximum, parameters: list[Parameter]) -> Maximum:
    """Report as zero what the PyMC route, which moves in logarithms, can only approach."""
    values = dict(maximum.values)
    for parameter in parameters:
        if parameter.fixed is None and parameter.domain[:2] == ("[", 0.0):
            values[parameter.name] = np.where(
                values[parameter.name] < parameter.negligible, 0.0, values[parameter.name]
            )
    return maximum._replace(values=values)
