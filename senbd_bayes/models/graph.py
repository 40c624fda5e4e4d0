"""A recipe as a PyMC model, and that model as a density."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from senbd_bayes.distributions.graphs import as_data, prior_draws
from senbd_bayes.distributions.priors import add_custom, add_standard
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.graph import Goal, GraphPosterior
from senbd_bayes.inference.parameters import Parameter

# isort: split
# After `blocks`, which makes sure that PyTensor can be imported.
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace

CUSTOM_PRIORS = "custom_priors"


class Buildable(Protocol):
    """The steps of a recipe; `recipe.Recipe` describes each."""

    @property
    def known_values(self) -> dict[str, np.ndarray]: ...  # noqa: D102
    @property
    def graph_coords(self) -> dict[str, pd.Index]: ...  # noqa: D102
    def public_name(self, name: str) -> str: ...  # noqa: D102
    def add_latents(self, values: dict[str, Any]) -> dict[str, Any]: ...  # noqa: D102
    def add_likelihood(self, values: dict[str, Any], xp: Any) -> None: ...  # noqa: D102
    def guesses(self) -> list[dict[str, Any]]: ...  # noqa: D102
    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None: ...  # noqa: D102
    def condition_latents(self, coordinates: Coordinates, values: dict[str, Any]) -> None: ...  # noqa: D102


class Graph(NamedTuple):
    """A PyMC model, with its `stated` values and its data as tensors.

    `custom` are the variables whose priors have no closed form, and `own` the names that the
    recipe gave; any other is the user's addition.
    """

    model: Any
    sampled: dict[str, Any]
    known: dict[str, Any]
    custom: list[Any]
    own: set[str]

    @classmethod
    def of(cls, spec: Buildable, parameters: list[Parameter]) -> "Graph":
        """Add the priors, the latent variables and the likelihood to a new model."""
        coords = {
            # nutpie takes only text, numbers and dates as labels.
            dim: labels.astype(str) if labels.dtype == object else labels
            for dim, labels in spec.graph_coords.items()
        }
        known = {name: as_data(value) for name, value in spec.known_values.items()}
        sampled, custom = {}, []
        with pm.Model(coords=coords, model=None) as model:
            for parameter in parameters:
                before = len(model.free_RVs)
                sampled[parameter.name] = _add(parameter, spec.public_name(parameter.name))
                if parameter.fixed is not None:
                    known[parameter.name] = sampled[parameter.name]
                elif parameter.standard is None:
                    custom += model.free_RVs[before:]
            sampled |= spec.add_latents(known | sampled)
            spec.add_likelihood(known | sampled, pt)
        return cls(model, sampled, known, custom, set(model.named_vars))

    def add_deterministics(self, derive: Any, dims: dict[str, tuple[str, ...]]) -> None:
        """Name the derived values that are in `dims`, for PyMC's own samplers to record."""
        with self.model:
            for name, value in derive(self.known | self.sampled, pt).items():
                if name in dims and name not in self.model.named_vars:
                    # `time` holds the scored periods alone.
                    axes = tuple("period" if dim == "time" else dim for dim in dims[name])
                    self.own.add(pm.Deterministic(name, value, dims=axes or None).name)

    @property
    def additions(self) -> tuple[str, ...]:
        """The names of what the user added."""
        return tuple(name for name in self.model.named_vars if name not in self.own)

    @property
    def added_variables(self) -> dict[str, Any]:
        """The added variables that a posterior records."""
        recorded = [*self.model.free_RVs, *self.model.deterministics]
        return {variable.name: variable for variable in recorded if variable.name not in self.own}

    def space(self, spec: Buildable, goal: Goal) -> GraphPosterior:
        """Return the density in the recipe's coordinates."""
        priors = [*self.model.free_RVs, *self.model.potentials]
        custom = [*self.custom, *(variable for variable in priors if variable.name not in self.own)]
        guesses = [
            {
                spec.public_name(name) + suffix: value
                for name, value in guess.items()
                for suffix in ("", "_unmasked")
            }
            for guess in spec.guesses()
        ]
        return GraphPosterior(
            self.model,
            goal,
            self.sampled | self.added_variables,
            {CUSTOM_PRIORS: custom} if custom else {},
            guesses,
            lambda coordinates: self._choose(spec, coordinates),
            # A recipe's own priors are checked once, when they are given.
            check_bounds=bool(self.additions),
        )

    def _choose(self, spec: Buildable, coordinates: Coordinates) -> None:
        spec.choose_coordinates(coordinates, self.known)
        actual = {
            rv: rv.type.filter_variable(coordinates.values[rv.name].astype(rv.dtype))
            for rv in self.model.free_RVs
        }
        sampled = graph_replace(list(self.sampled.values()), actual, strict=False)
        spec.condition_latents(
            coordinates, self.known | dict(zip(self.sampled, sampled, strict=True))
        )

    def draw_prior(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return the stated values, with a row for each draw from the prior."""
        return dict(
            zip(self.sampled, prior_draws(list(self.sampled.values()), count, rng), strict=True)
        )


def _add(parameter: Parameter, name: str) -> Any:
    """Add a parameter to the model in context; entries that are ruled out are zero."""
    if parameter.prior is None:
        return as_data(parameter.fixed * parameter.allowed)
    masked, standard = not parameter.allowed.all(), parameter.standard
    arguments = parameter.prior, f"{name}_unmasked" if masked else name, parameter.dims
    if standard is None:
        variable = add_custom(*arguments)
    else:
        ends = {"lower": standard.lower, "upper": standard.upper}
        variable = add_standard(*arguments, ends if parameter.is_truncated else {})
    return variable * as_data(parameter.allowed) if masked else variable
