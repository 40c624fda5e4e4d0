"""A specification's PyMC model, with its values as tensors by name."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from senbd_bayes.aliases import ArrayModule, TensorLike, Tensors, Values
from senbd_bayes.core.parameters import CUSTOM_PRIORS, Parameter
from senbd_bayes.distributions.graphs import as_data, prior_draws
from senbd_bayes.distributions.priors import add_custom, add_standard
from senbd_bayes.inference.graph import GraphPosterior, typed_like
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.inference.sampling import Goal

# isort: split
# After `distributions`, which makes sure that PyTensor can be imported.
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable


class Graph:
    """A PyMC model that a specification's `define` fills in, and that users may then add to.

    Attributes
    ----------
    model : pymc.Model
    sampled : dict
        The parameters, fixed or not, and the latent variables.
    known : dict
        The data and the fixed parameters. They are read at run time, so others compile nothing.
    """

    def __init__(
        self,
        coords: Mapping[str, pd.Index],
        known: Values,
        parameters: list[Parameter],
        public_name: Callable[[str], str],
    ) -> None:
        # nutpie takes only text, numbers and dates as labels.
        labels = {dim: x.astype(str) if x.dtype == object else x for dim, x in coords.items()}
        self.model = pm.Model(coords=labels, model=None)
        self.known = {name: as_data(value) for name, value in known.items()}
        self.sampled: dict[str, TensorVariable] = {}
        self._parameters, self._public_name = parameters, public_name
        # The variables whose priors have no closed form, and the names that are not additions.
        self._custom: list[TensorVariable] = []
        self._own: set[str] = set()

    @property
    def values(self) -> dict[str, TensorVariable]:
        """All that a model's formulas can read."""
        return self.known | self.sampled

    def add_priors(self) -> None:
        """Add a variable for each free parameter, and take each fixed one as data."""
        for parameter in self._parameters:
            name, before = parameter.name, len(self.model.free_RVs)
            if parameter.fixed is not None:
                self.sampled[name] = self.known[name] = as_data(parameter.fixed_value)
                continue
            self.sampled[name] = _add_prior(parameter, self._public_name(name))
            if parameter.standard is None:
                self._custom += self.model.free_RVs[before:]

    def close(self) -> None:
        """Take whatever the model gains from now on for the user's addition."""
        self._own = set(self.model.named_vars)

    def add_deterministics(
        self, derive: Callable[[Tensors, ArrayModule], Tensors], dims: Mapping[str, tuple[str, ...]]
    ) -> None:
        """Name the derived values that are in `dims`, for PyMC's own samplers to record."""
        with self.model:
            for name, value in derive(self.values, pt).items():
                if name in dims and name not in self.model.named_vars:
                    # `time` holds the scored periods alone.
                    axes = tuple("period" if dim == "time" else dim for dim in dims[name])
                    self._own.add(pm.Deterministic(name, value, dims=axes or None).name)

    @property
    def additions(self) -> tuple[str, ...]:
        """The names of what the user added."""
        return tuple(name for name in self.model.named_vars if name not in self._own)

    def posterior(
        self,
        goal: Goal,
        guesses: list[dict[str, TensorLike]],
        reparameterize: Callable[[Reparameterization, "Graph"], None],
    ) -> GraphPosterior:
        """Compile the density, or load it. It also gives the variables that the user added."""
        recorded = [*self.model.free_RVs, *self.model.deterministics]
        added = {variable.name: variable for variable in recorded if variable.name not in self._own}
        priors = [*self.model.free_RVs, *self.model.potentials]
        custom = [*self._custom, *(prior for prior in priors if prior.name not in self._own)]
        return GraphPosterior(
            self.model,
            goal,
            outputs=self.sampled | added,
            log_priors={CUSTOM_PRIORS: custom} if custom else {},
            guesses=[self._by_variable(guess) for guess in guesses],
            reparameterize=lambda coordinates: reparameterize(coordinates, self),
            # A specification's own priors are checked once, when they are given.
            check_bounds=bool(self.additions),
        )

    def values_at(self, coordinates: Reparameterization) -> dict[str, TensorVariable]:
        """Return `values` as functions of the sampler's coordinates, as those now stand."""
        current = {rv: typed_like(rv, coordinates.values[rv.name]) for rv in self.model.free_RVs}
        sampled = graph_replace(list(self.sampled.values()), current, strict=False)
        return self.known | dict(zip(self.sampled, sampled, strict=True))

    def draw_prior(self, count: int, rng: np.random.Generator) -> Values:
        """Return the sampled values, with a row for each draw from the prior."""
        draws = prior_draws(list(self.sampled.values()), count, rng)
        return dict(zip(self.sampled, draws, strict=True))

    def _by_variable(self, guess: Mapping[str, TensorLike]) -> dict[str, TensorLike]:
        """Return a guess under each name that its variables may have in the PyMC model."""
        return {
            self._public_name(name) + suffix: value
            for name, value in guess.items()
            for suffix in ("", "_unmasked")
        }


def _add_prior(parameter: Parameter, name: str) -> TensorVariable:
    """Add a free parameter to the model in context; entries that are ruled out are zero."""
    assert parameter.prior is not None
    masked, standard = not parameter.allowed.all(), parameter.standard
    name = f"{name}_unmasked" if masked else name
    if standard is None:
        variable = add_custom(parameter.prior, name, parameter.dims)
    else:
        ends = {"lower": standard.lower, "upper": standard.upper} if parameter.is_truncated else {}
        variable = add_standard(parameter.prior, name, parameter.dims, ends)
    return variable * as_data(parameter.allowed) if masked else variable
