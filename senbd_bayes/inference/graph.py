"""Any PyMC model as a compiled density, to sample or to maximise: the graph route."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.logprob.transforms import LogTransform, Transform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import graph_replace
from pytensor.tensor import TensorVariable

from senbd_bayes.aliases import TensorLike, Values
from senbd_bayes.backend.graph_compiler import CompiledDensity
from senbd_bayes.core.threads import keep_freed_memory
from senbd_bayes.distributions.graphs import (
    as_data,
    function_of_variables,
    settings_as_data,
    typical_values,
)
from senbd_bayes.errors import Message
from senbd_bayes.inference.optimiser import Maximum, maximise
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.inference.sampling import Goal

# How far a search goes along a logarithm, or a log odds; beyond, a fraction would round to 1.
_FAR = 33.0


class GraphPosterior:
    """A PyMC model's density in unbounded coordinates; a `Parameterization`.

    Parameters
    ----------
    model : pymc.Model
        With continuous free variables.
    goal : {"sample", "mode", "likelihood"}
        One compiled function serves all three, since their difference is data.
    outputs : mapping
        The tensors that `sampled` gives at each point, by name.
    log_priors : mapping
        For each name, some variables and potentials whose total log density `sampled` also gives.
    guesses : list of dict
        Rough values of some variables, from which searches start.
    reparameterize : callable
        It may change PyMC's own coordinates.
    check_bounds : bool
        Whether to keep PyMC's checks of the distributions' arguments.
    """

    def __init__(
        self,
        model: pm.Model,
        goal: Goal,
        outputs: Mapping[str, TensorVariable],
        log_priors: Mapping[str, Sequence[TensorVariable]],
        guesses: list[dict[str, TensorLike]],
        reparameterize: Callable[[Reparameterization], None],
        check_bounds: bool,
    ) -> None:
        if model.discrete_value_vars:
            raise ValueError(
                Message(
                    "discrete_variable",
                    "{name} is discrete, which NUTS cannot sample.",
                    "Use pm.sample on model.pymc_model, and then Fit.from_pymc.",
                    name=model.discrete_value_vars[0].name,
                )
            )
        # Work on copies, in which the priors' arguments are data. Each free variable has a *piece*
        # of the sampler's point, which is PyMC's value variable.
        originals = [*model.basic_RVs, *model.potentials, *outputs.values()]
        copies = dict(zip(originals, settings_as_data(originals), strict=True))
        pieces = {copies[rv]: model.rvs_to_values[rv] for rv in model.free_RVs}
        transforms = {copies[rv]: model.rvs_to_transforms[rv] for rv in model.free_RVs}
        observed = {copies[rv]: model.rvs_to_values[rv] for rv in model.observed_RVs}
        names = [rv.name for rv in model.free_RVs]
        coordinates = _usual_coordinates(names, pieces, transforms, guesses, goal == "sample")
        reparameterize(coordinates)

        # The density and the outputs, as functions of the variables' own values.
        values = {rv: rv.type() for rv in pieces} | observed
        terms = dict(zip(values, conditional_logp(values).values(), strict=True))
        others = [copies[variable] for variable in (*model.potentials, *outputs.values())]
        given = dict(zip(others, replace_rvs_by_values(others, rvs_to_values=values), strict=True))
        terms |= {copies[potential]: given[copies[potential]] for potential in model.potentials}

        def total(members: Sequence[TensorVariable]) -> TensorVariable:
            return _total([terms[copies[member]] for member in members])

        prior = total([*model.free_RVs, *model.potentials])
        prior += _total(coordinates.latent_log_jacobians)
        density = total(model.observed_RVs) + as_data(float(goal != "likelihood")) * prior
        density += as_data(float(goal == "sample")) * _total(coordinates.log_jacobians)
        graphs = [density, *(given[copies[output]] for output in outputs.values())]
        graphs += map(total, log_priors.values())

        # The same as functions of the point, which is in double precision whatever PyTensor's is.
        from_pieces = {
            values[rv]: typed_like(rv, coordinates.values[name])
            for name, rv in zip(names, pieces, strict=True)
        }
        doubles = {piece: piece.type.clone(dtype="float64")() for piece in pieces.values()}
        cast = {piece: double.astype(piece.dtype) for piece, double in doubles.items()}
        graphs = graph_replace(graphs, from_pieces, strict=False)
        density, *results = graph_replace(graphs, cast, strict=False)

        layout = _lay_out(model, coordinates.starts, list(outputs.values()))
        self._starts = layout.starts
        self._shapes = dict(zip(outputs, layout.output_shapes, strict=True))
        self._shapes |= dict.fromkeys(log_priors, ())
        reach = [np.inf if transform is None else _FAR for transform in transforms.values()]
        self._reach = np.repeat(reach, [np.prod(shape, dtype=int) for shape in layout.piece_shapes])
        self._compiled = CompiledDensity(
            list(doubles.values()), layout.piece_shapes, density, results, check_bounds
        )
        self.log_density = self._compiled.log_density
        keep_freed_memory()

    def starts(self) -> list[np.ndarray]:
        """Return the guesses as points."""
        return self._starts

    def sampled(self, points: np.ndarray) -> Values:
        """Return the outputs and the log priors, with a row for each point."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = np.split(self._compiled.outputs(points, ends[-1]), ends[:-1], axis=1)
        return {
            name: part.reshape(len(points), *shape).copy()
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def maximum(self) -> Maximum:
        """Climb from each guess, and return the highest peak."""
        peak = maximise(self.log_density, self._starts, -self._reach, self._reach)
        values = {name: rows[0] for name, rows in self.sampled(peak.point[None]).items()}
        return Maximum(values, peak.value, peak.converged)


def typed_like(variable: TensorVariable, value: TensorVariable) -> TensorVariable:
    """Return a value in the type of the variable that it is to replace."""
    return variable.type.filter_variable(value.astype(variable.dtype))


def _total(terms: Sequence[TensorVariable]) -> TensorVariable:
    return pt.add(pt.constant(np.float64(0)), *(pt.sum(term) for term in terms))


def _usual_coordinates(
    names: list[str],
    pieces: dict[TensorVariable, TensorVariable],
    transforms: dict[TensorVariable, Transform | None],
    guesses: list[dict[str, TensorLike]],
    sampling: bool,
) -> Reparameterization:
    """Return PyMC's own coordinates: each variable is its transform of a piece of the point."""
    jacobians = [
        transform.log_jac_det(pieces[rv], *rv.owner.inputs)
        for rv, transform in transforms.items()
        if transform is not None
    ]
    mapped = replace_rvs_by_values(
        [*pieces, *jacobians], rvs_to_values=pieces, rvs_to_transforms=transforms
    )
    kinds = dict(zip(names, transforms.values(), strict=True))
    return Reparameterization(
        values=dict(zip(names, mapped[: len(names)], strict=True)),
        real={name for name, transform in kinds.items() if transform is None},
        positive={name for name, transform in kinds.items() if isinstance(transform, LogTransform)},
        starts=[dict(guess) for guess in guesses],
        xp=pt,
        data=as_data,
        sampling=sampling,
        log_jacobians=mapped[len(names) :],
    )


class _Layout(NamedTuple):
    """The distinct guesses as points, and the shapes of a point's pieces and of the outputs."""

    starts: list[np.ndarray]
    piece_shapes: list[tuple[int, ...]]
    output_shapes: list[tuple[int, ...]]


def _lay_out(
    model: pm.Model, guesses: list[dict[str, TensorLike]], outputs: list[TensorVariable]
) -> _Layout:
    transforms, typical = model.rvs_to_transforms, typical_values(model)
    pieces = [
        rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    forward = function_of_variables(model, [*pieces, *outputs])

    def locate(guess: Mapping[str, TensorLike]) -> np.ndarray:
        values = [np.broadcast_to(guess.get(name, v), v.shape) for name, v in typical.items()]
        parts = forward(*values)[: len(pieces)]
        return np.concatenate([part.ravel() for part in parts], dtype=float)

    with np.errstate(all="ignore"):
        shapes, usual = [result.shape for result in forward(*typical.values())], locate({})
        # A guess may lie outside the range of a prior.
        points = [np.where(np.isfinite(point), point, usual) for point in map(locate, guesses)]
    distinct = {point.tobytes(): point for point in points or [usual]}
    return _Layout(list(distinct.values()), shapes[: len(pieces)], shapes[len(pieces) :])
