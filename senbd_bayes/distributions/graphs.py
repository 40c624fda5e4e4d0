"""Small tools for PyTensor graphs: data that is read at run time, and evaluation in Python."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.compile.mode import Mode
from pytensor.gradient import DisconnectedType
from pytensor.graph import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable

type Variables = list[TensorVariable]
type Shapes = list[tuple[TensorVariable, ...]]

# For pieces of a model whose compiling would take longer than their work.
PYTHON = Mode(linker="py", optimizer=None)


def is_disconnected(cotangent: TensorVariable) -> bool:
    """Return whether what is being differentiated does not depend on an operation's output."""
    return isinstance(cotangent.type, DisconnectedType)


def as_data(value: ArrayLike) -> TensorVariable:
    """Return an array as a variable of any size, so that other data compile nothing.

    Its axes of length 1 do not broadcast.
    """
    value = np.array(value, order="C")
    return pytensor.shared(value, shape=(None,) * value.ndim)


def as_setting(value: ArrayLike) -> TensorVariable:
    """Return a prior's argument as a constant that `settings_as_data` can later turn into data.

    PyMC's predictive sampler would take a prior that rests on unnamed data to have changed.
    """
    constant = pt.constant(np.array(value, dtype=pytensor.config.floatX))
    constant.tag.is_setting = True
    return constant


def settings_as_data(graphs: Sequence[TensorVariable]) -> Variables:
    """Return copies of some graphs, in which each `as_setting` is data read at run time."""
    settings = [v for v in graph_inputs(graphs) if getattr(v.tag, "is_setting", False)]
    data = {v: pytensor.shared(np.array(v.data), shape=v.type.shape) for v in settings}
    return clone_replace(list(graphs), data)


def function_of_variables(
    model: pm.Model, tensors: Sequence[TensorVariable]
) -> Callable[..., list[np.ndarray]]:
    """Return some tensors as a function of the free variables, in the model's order."""
    values = {rv: rv.type() for rv in model.free_RVs}
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = replace_rvs_by_values(list(tensors), rvs_to_values=values | observed)
    options = {"on_unused_input": "ignore", "allow_input_downcast": True}
    return pytensor.function(list(values.values()), outputs, mode=PYTHON, **options)


def at_draws(
    model: pm.Model, tensors: Sequence[TensorVariable], draws: Mapping[str, np.ndarray]
) -> list[np.ndarray]:
    """Return each tensor at each row of the free variables' draws."""
    function = function_of_variables(model, tensors)
    rows = [function(*row) for row in zip(*(draws[rv.name] for rv in model.free_RVs), strict=True)]
    return [np.array(column) for column in zip(*rows, strict=True)]


def typical_values(model: pm.Model) -> dict[str, np.ndarray]:
    """Return PyMC's initial value of each free variable."""
    values = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
    )
    found = pm.compile([], values, mode="FAST_COMPILE", random_seed=0)()
    return {rv.name: value for rv, value in zip(model.free_RVs, found, strict=True)}


def prior_draws(
    tensors: Sequence[TensorVariable], count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return each tensor with a row for each draw from the prior."""
    with np.errstate(all="ignore"):
        draws = pm.draw(list(tensors), max(count, 2), random_seed=rng, mode="FAST_COMPILE")
    return [rows[:count] for rows in draws]
