"""Numbers in a graph that are read at run time, so that other numbers compile nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from pytensor.graph.traversal import graph_inputs


def as_data(value: Any) -> Any:
    """Return an array as a variable of any size. Its axes of length 1 do not broadcast."""
    value = np.array(value, order="C")
    return pytensor.shared(value, shape=(None,) * value.ndim)


def as_setting(value: Any) -> Any:
    """Return a prior's argument as a constant that `settings_as_data` knows.

    PyMC's predictive sampler would take a prior that rests on unnamed data to have changed.
    """
    constant = pt.constant(np.array(value, dtype=pytensor.config.floatX))
    constant.tag.is_setting = True
    return constant


def settings_as_data(graphs: Sequence[Any]) -> list[Any]:
    """Return copies of some graphs, in which the settings are data."""
    settings = [v for v in graph_inputs(graphs) if getattr(v.tag, "is_setting", False)]
    data = {v: pytensor.shared(np.array(v.data), shape=v.type.shape) for v in settings}
    return clone_replace(list(graphs), data)
