"""What a built-in model is: checked data, parameters with their priors, and a PyMC graph.

A specification only describes. The functions of `fitting.py` and `estimate.py` fit one, and all
that follows a fit reads it as a `ModelSpec`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import ArrayModule, Json, TensorLike, Tensors, Values
from senbd_bayes.core.arguments import Domain
from senbd_bayes.core.parameters import NATURAL_NAME, Parameter
from senbd_bayes.data.counts import CountData
from senbd_bayes.data.events import EventData
from senbd_bayes.errors import Message
from senbd_bayes.fits.draws import as_rows
from senbd_bayes.inference.optimiser import Maximum
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.models.priors import Choice, PriorChoices, apply_choices, choices_of
from senbd_bayes.precompiled.posterior import ConstantModel

if TYPE_CHECKING:
    from senbd_bayes.models.graph import Graph

# Draws from a graph's prior run in Python.
_MOST_SLOW_DRAWS = 2000


class Names:
    """The names under which users know the sampled values: here, the same."""

    # Names that users may give beside those of the parameters.
    extra: tuple[str, ...] = ()

    def public(self, name: str) -> str:
        """Return the name under which users know a sampled value."""
        return name

    def sampled(self, name: str) -> str:
        """Return the name of the sampled value that users know under this one."""
        return name

    def to_sampled(self, given: Values) -> Values:
        """Return the sampled values that correspond to those that users gave."""
        return given


class Bound(NamedTuple):
    """The entries of a free parameter that lie on an edge at the mode, and what that means."""

    parameter: Parameter
    where: np.ndarray | bool
    meaning: str


class Mode(NamedTuple):
    """What users see of one set of values, the bounds that it may lie on, and other notes."""

    values: Values
    bounds: list[Bound]
    notes: list[Message]


@dataclass(frozen=True, eq=False, kw_only=True)
class BuiltInSpec(ABC):
    """The frozen specification of one of the package's models. It implements `ModelSpec`.

    Members that take `xp` are written once: for ``pytensor.tensor``, where they build the graph,
    and for NumPy, where each value has a leading axis of draws.

    Attributes
    ----------
    data : CountData or EventData
    priors : PriorChoices
    additions : tuple of str
        The names of what the user added to `pymc_model`.
    altered_graph : Graph, optional
        That PyMC model. It is lost in saving, and the model can then not be fitted again.
    """

    data: CountData | EventData
    priors: PriorChoices = field(default_factory=PriorChoices)
    additions: tuple[str, ...] = ()
    altered_graph: "Graph | None" = None

    observed_name: ClassVar[str] = "counts"
    nu_name: ClassVar[str] = "nu"
    interpretation_title: ClassVar[str] = ""

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"altered_graph": None}

    # ---- What every kind of model must give

    @property
    @abstractmethod
    def natural(self) -> list[Parameter]:
        """The parameters that take a prior or a fixed value, under their natural names."""

    @abstractmethod
    def default_priors(self) -> dict[str, Choice]:
        """Return a prior for each parameter, which spans its whole range."""

    @abstractmethod
    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Return flat priors on a box that holds `best`, the maximum of the likelihood."""

    @property
    @abstractmethod
    def known_values(self) -> Values:
        """The data that the model's formulas read by name, beside the sampled values."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, pd.Index]:
        """The labels of each dimension that a value may have."""

    @property
    @abstractmethod
    def graph_coords(self) -> dict[str, pd.Index]:
        """The coordinates of the PyMC model."""

    @abstractmethod
    def define(self, graph: "Graph") -> None:
        """Add the priors, any latent variables and the likelihood to the PyMC model in context."""

    @abstractmethod
    def derive(self, sampled: Tensors, xp: ArrayModule = np) -> Values:
        """Return every value that users see."""

    @abstractmethod
    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield the terms on (draw, term), a bounded stretch at a time."""

    @property
    @abstractmethod
    def most_likely(self) -> Maximum:
        """The result of `fitting.maximise_likelihood`, which is found once."""

    @property
    @abstractmethod
    def observations(self) -> int:
        """The number of values that BIC counts."""

    @abstractmethod
    def equations(self) -> list[str]:
        """Write the model's equations."""

    @abstractmethod
    def read_mode(self, sampled: Values) -> Mode:
        """Describe one row of sampled values, which is a maximum."""

    @abstractmethod
    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return the description and the arrays of a saved fit, with `saved_priors`."""

    @classmethod
    @abstractmethod
    def from_saved(cls, fields: Json, arrays: xr.Dataset) -> Self:
        """Return the specification that `to_saved` described."""

    # ---- What a kind may add

    @property
    def latents(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each sampled value whose prior follows from the parameters."""
        return {}

    @property
    def paths(self) -> dict[str, str]:
        """The kind of each latent path."""
        return {}

    @property
    def names(self) -> Names:
        """The names under which users know the sampled values."""
        return Names()

    @property
    def known_names(self) -> list[str]:
        """The names under which priors and values can be given."""
        return [parameter.name for parameter in self.natural]

    @property
    def optional_values(self) -> dict[str, Domain]:
        """The ranges of the values that a call of `log_likelihood` may leave out."""
        return {}

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The arguments of `forecast` that the model cannot do without."""
        return ()

    def check(self) -> None:  # noqa: B027
        """Refuse data or choices that leave nothing to fit."""

    def doubts(self) -> list[Message]:
        """Return each reason, known before any draw, to doubt the posterior."""
        return []

    def nu_now(self, derived: Values) -> np.ndarray:
        """Return the branching ratio in the last period."""
        return derived["nu_t"][:, -1] if "nu_t" in derived else derived["nu"]

    def interpret(self, derived: Values) -> list[str]:
        """Return any sentences on what the draws mean, in the words of the model's own field."""
        return []

    # ---- What makes it fast. None of this changes the posterior.

    def constant_model(self) -> ConstantModel | None:
        """Return the model as the precompiled density reads it, unless that cannot hold it."""
        return None

    def guesses(self) -> list[dict[str, TensorLike]]:
        """Return rough values of some parameters; searches of the graph start from each."""
        return []

    def reparameterize(self, coordinates: Reparameterization, graph: "Graph") -> None:  # noqa: B027
        """Move the sampler to better coordinates than PyMC's own."""

    # ---- What follows from the above

    @cached_property
    def given(self) -> dict[str, Choice]:
        """The user's own priors and fixed values, by sampled name."""
        return {self.names.sampled(name): choice for name, choice in self.priors.given.items()}

    @cached_property
    def parameters(self) -> list[Parameter]:
        """The parameters with their priors or fixed values, under the names that those are on."""
        if self.priors.stored is not None:
            return apply_choices(self.natural, self.priors.stored)
        if self.priors.is_uniform:
            return apply_choices(self.natural, self.uniform_priors(self.most_likely.values))
        return apply_choices(self.natural, self.default_priors() | self.given)

    @property
    def free(self) -> list[Parameter]:
        """The parameters that are not fixed."""
        return [parameter for parameter in self.parameters if parameter.fixed is None]

    @property
    def estimated(self) -> list[str]:
        """The names in the posterior of the free parameters and the latent variables."""
        return [self.names.public(name) for name in (*(p.name for p in self.free), *self.latents)]

    @property
    def no_refit(self) -> Message | None:
        """Why the model cannot be fitted to other counts; None if it can."""
        if not self.additions:
            return None
        return Message(
            "additions_no_refit",
            "{name!r} was added to pymc_model, and a fit holds no recipe to repeat that on other "
            "counts.",
            name=self.additions[0],
        )

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of a sampled value, under any of its names."""
        name = self.names.sampled(name)
        natural = {parameter.name: parameter.dims for parameter in self.natural} | self.latents
        return natural.get(NATURAL_NAME.get(name, name), ())

    def build_graph(self, parameters: list[Parameter]) -> "Graph":
        """Return a new PyMC model of the data, with these priors and fixed values."""
        from senbd_bayes.models.graph import Graph

        graph = Graph(self.graph_coords, self.known_values, parameters, self.names.public)
        with graph.model:
            self.define(graph)
        graph.close()
        return graph

    def read_sampled(self, idata: xr.DataTree) -> Values:
        """Return the sampled values from a fit's posterior."""
        posterior = idata["posterior"].variables
        free = {self.names.sampled(name): as_rows(posterior[name]) for name in self.estimated}
        return with_fixed(self, free, posterior["chain"].size * posterior["draw"].size)

    def draw_prior(self, count: int, rng: np.random.Generator) -> Values:
        """Draw the sampled values from closed forms if all have one, and else from the graph."""
        standard = {p: p.standard for p in self.free if p.standard is not None}
        if self.latents or len(standard) < len(self.free):
            return self.build_graph(self.parameters).draw_prior(min(count, _MOST_SLOW_DRAWS), rng)
        free = {
            parameter.name: prior.quantile(rng.random((count, *parameter.shape)))
            * parameter.allowed
            for parameter, prior in standard.items()
        }
        return with_fixed(self, free, count)

    def varying_names(self) -> set[str]:
        """Return the derived values' names that change with the free parameters and are finite.

        ArviZ's diagnostics fail on the others, such as beta when decay is fixed at 0.
        """
        with np.errstate(all="ignore"):
            values = self.derive(trial_values(self))
        varying = {name for name, (a, b) in values.items() if np.any(a != b) and np.all(a < np.inf)}
        return varying | set(self.estimated)


def with_fixed(spec: BuiltInSpec, free: Values, rows: int) -> Values:
    """Add the fixed parameters to some rows of the other sampled values."""
    fixed = [parameter for parameter in spec.parameters if parameter.fixed is not None]
    return free | {p.name: np.broadcast_to(p.fixed_value, (rows, *p.shape)) for p in fixed}


def trial_values(spec: BuiltInSpec) -> Values:
    """Return two rows of sampled values that differ in all that is not fixed."""
    trial, free = {}, {parameter.name: parameter for parameter in spec.free}
    for k, name in enumerate(map(spec.names.sampled, spec.estimated)):
        ones = np.ones([len(spec.coords[dim]) for dim in spec.dims(name)])
        trial[name] = np.stack([ones * (0.1 + 0.01 * k), ones * (0.3 + 0.02 * k)])
        if name in free:
            trial[name] = trial[name] * free[name].allowed + max(free[name].domain.lower, 0)
    return with_fixed(spec, trial, 2)


def saved_priors(spec: BuiltInSpec) -> Json:
    """Return what a saved fit holds of the priors and the additions."""
    return {
        "requested_priors": spec.priors.requested,
        "priors": choices_of(spec.parameters),
        "additions": spec.additions,
    }
