"""Any PyMC model as a density to sample or to maximise: the PyMC route."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.logprob.transforms import LogTransform
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import graph_replace

from senbd_bayes.backend.graph_compiler import CompiledDensity
from senbd_bayes.core.threads import keep_freed_memory
from senbd_bayes.distributions.graphs import (
    as_data,
    function_of_variables,
    settings_as_data,
    typical_values,
)
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.inference.optimiser import Maximum, maximise

type Goal = Literal["sample", "mode", "likelihood"]

# How far a search goes along a logarithm, or a log odds; beyond, a fraction would round to 1.
_FAR = 33.0


def _total(terms: Sequence[Any]) -> Any:
    return pt.add(pt.constant(np.float64(0)), *(pt.sum(term) for term in terms))


class GraphPosterior:
    """A model's density in unbounded coordinates.

    One compiled function serves every `goal`: the posterior with its Jacobian, its mode without,
    and the likelihood alone. `stated` gives the `outputs`, and for each name in `log_priors` the
    total log density of those variables and potentials. `choose` may change the coordinates, and
    `guesses` are rough values of some variables.
    """

    def __init__(
        self,
        model: pm.Model,
        goal: Goal,
        outputs: Mapping[str, Any],
        log_priors: Mapping[str, Sequence[Any]],
        guesses: list[dict[str, Any]],
        choose: Callable[[Coordinates], None],
        check_bounds: bool,
    ) -> None:
        if model.discrete_value_vars:
            raise ValueError(
                f"{model.discrete_value_vars[0].name} is discrete, which NUTS cannot sample. Use "
                "pm.sample on model.pymc_model, and then Fit.from_pymc."
            )
        named = [*model.basic_RVs, *model.potentials, *outputs.values()]
        copies = dict(zip(named, settings_as_data(named), strict=True))
        pieces = {copies[rv]: model.rvs_to_values[rv] for rv in model.free_RVs}
        transforms = {copies[rv]: model.rvs_to_transforms[rv] for rv in model.free_RVs}
        observed = {copies[rv]: model.rvs_to_values[rv] for rv in model.observed_RVs}
        names = [rv.name for rv in model.free_RVs]
        coordinates = _usual_coordinates(names, pieces, transforms, guesses, goal == "sample")
        choose(coordinates)

        values = {rv: rv.type() for rv in pieces} | observed
        terms = dict(zip(values, conditional_logp(values).values(), strict=True))
        others = [copies[variable] for variable in (*model.potentials, *outputs.values())]
        given = dict(zip(others, replace_rvs_by_values(others, rvs_to_values=values), strict=True))
        terms |= {copies[potential]: given[copies[potential]] for potential in model.potentials}

        def total(members: Sequence[Any]) -> Any:
            return _total([terms[copies[member]] for member in members])

        prior = total([*model.free_RVs, *model.potentials]) + _total(coordinates.log_volumes)
        density = total(model.observed_RVs) + as_data(float(goal != "likelihood")) * prior
        density += as_data(float(goal == "sample")) * _total(coordinates.log_jacobians)
        graphs = [density, *(given[copies[v]] for v in outputs.values())]
        graphs += map(total, log_priors.values())
        actual = {
            values[rv]: _like(rv, coordinates.values[n])
            for n, rv in zip(names, pieces, strict=True)
        }
        # The point is always in double precision, whatever PyTensor is set to.
        doubles = {piece: piece.type.clone(dtype="float64")() for piece in pieces.values()}
        cast = {piece: double.astype(piece.dtype) for piece, double in doubles.items()}
        density, *results = graph_replace(
            graph_replace(graphs, actual, strict=False), cast, strict=False
        )

        self._starts, shapes, found = _locate(model, coordinates.starts, list(outputs.values()))
        self._shapes = dict(zip(outputs, found, strict=True)) | dict.fromkeys(log_priors, ())
        reach = [np.inf if transform is None else _FAR for transform in transforms.values()]
        self._reach = np.repeat(reach, [np.prod(shape, dtype=int) for shape in shapes])
        self._compiled = CompiledDensity(
            list(doubles.values()), shapes, density, results, check_bounds
        )
        self.target = self._compiled.target
        keep_freed_memory()

    def starts(self) -> list[np.ndarray]:
        """Return the points of the guesses."""
        return self._starts

    def sampled(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the outputs and the log priors, with a row for each point."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = np.split(self._compiled.outputs(points, ends[-1]), ends[:-1], axis=1)
        return {
            name: part.reshape(len(points), *shape).copy()
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def maximum(self) -> Maximum:
        """Climb from each guess."""
        peak = maximise(self.target, self._starts, -self._reach, self._reach)
        values = {name: rows[0] for name, rows in self.sampled(peak.point[None]).items()}
        return Maximum(values, peak.value, peak.converged)


def _usual_coordinates(
    names: list[str],
    pieces: dict[Any, Any],
    transforms: dict[Any, Any],
    guesses: list[Any],
    sampling: bool,
) -> Coordinates:
    """Return PyMC's own: each variable is its transform of a piece of the point."""
    jacobians = [
        transform.log_jac_det(pieces[rv], *rv.owner.inputs)
        for rv, transform in transforms.items()
        if transform is not None
    ]
    mapped = replace_rvs_by_values(
        [*pieces, *jacobians], rvs_to_values=pieces, rvs_to_transforms=transforms
    )
    kinds = dict(zip(names, transforms.values(), strict=True))
    return Coordinates(
        values=dict(zip(names, mapped, strict=False)),
        real={name for name, transform in kinds.items() if transform is None},
        positive={name for name, transform in kinds.items() if isinstance(transform, LogTransform)},
        starts=[dict(guess) for guess in guesses],
        xp=pt,
        data=as_data,
        sampling=sampling,
        log_jacobians=mapped[len(names) :],
    )


def _like(variable: Any, value: Any) -> Any:
    return variable.type.filter_variable(value.astype(variable.dtype))


def _locate(
    model: pm.Model, guesses: list[dict[str, Any]], outputs: list[Any]
) -> tuple[list[np.ndarray], list[tuple[int, ...]], list[tuple[int, ...]]]:
    """Return the guesses as points, the shapes of a point's pieces, and those of the outputs."""
    transforms, typical = model.rvs_to_transforms, typical_values(model)
    pieces = [
        rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
        for rv in model.free_RVs
    ]
    forward = function_of_variables(model, [*pieces, *outputs])

    def locate(guess: Mapping[str, Any]) -> np.ndarray:
        values = [np.broadcast_to(guess.get(name, v), v.shape) for name, v in typical.items()]
        return np.concatenate(
            [piece.ravel() for piece in forward(*values)[: len(pieces)]], dtype=float
        )

    with np.errstate(all="ignore"):
        shapes, usual = [result.shape for result in forward(*typical.values())], locate({})
        # A guess may lie outside the range of a prior.
        points = [np.where(np.isfinite(point), point, usual) for point in map(locate, guesses)]
    distinct = list({point.tobytes(): point for point in points or [usual]}.values())
    return distinct, shapes[: len(pieces)], shapes[len(pieces) :]
