"""Priors that the compiled density has no formula for, scored by PyTensor beside it.

They are compiled apart from the data, so refits and other series reuse them. Each gradient passes
through Python, which makes short series several times slower.
"""

import ctypes
import json
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs

from senbd_bayes.inference.target import Target
from senbd_bayes.models.graph import create_variable
from senbd_bayes.models.parameter import Parameter
from senbd_bayes.models.priors import describe
from senbd_bayes.process.parameters import domain

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES, _DOUBLES, _DOUBLES)
_COMPILED: dict[str, "CustomPriors"] = {}


def _prior_model(parameters: list[Parameter], coords: Mapping[str, pd.Index]) -> tuple[Any, Any]:
    with pm.Model(coords=coords, model=None) as model:
        variables = []
        for parameter in parameters:
            try:
                variables.append(create_variable(parameter, parameter.name))
            except (TypeError, ValueError, KeyError) as error:
                raise ValueError(
                    f"PyMC cannot build the prior of {parameter.name}: {error}"
                ) from error
    if model.discrete_value_vars:
        raise ValueError(f"The prior of {model.discrete_value_vars[0].name} must be continuous.")
    return model, variables


class CustomPriors:
    """Some parameters and their log prior, as functions of PyMC's unconstrained point."""

    def __init__(self, parameters: list[Parameter], coords: Mapping[str, pd.Index]) -> None:
        model, variables = _prior_model(parameters, coords)
        entries = [v.ravel()[p.allowed.ravel()] for p, v in zip(parameters, variables, strict=True)]
        outputs = model.replace_rvs_by_values([pt.concatenate(entries)])
        outputs += [model.logp(jacobian=False), model.logp(jacobian=True)]
        initial = model.initial_point(random_seed=0)
        (values, plain, adjusted), point = join_nonshared_inputs(initial, outputs, model.value_vars)
        slopes, jacobian = pt.vector("slopes"), pt.scalar("jacobian")
        log_prior = plain + jacobian * (adjusted - plain)
        gradient = pt.grad(log_prior + (slopes * values).sum(), point)
        self.start = np.concatenate([np.ravel(initial[value.name]) for value in model.value_vars])
        self.size = self.start.size
        self._forward = pytensor.function([point], [values, plain], trust_input=True)
        self._backward = pm.compile(
            [point, slopes, jacobian], [log_prior, gradient], trust_input=True
        )
        self._lock = threading.Lock()  # A PyTensor function has one set of buffers.
        self._check_ranges(parameters)

    def _check_ranges(self, parameters: list[Parameter]) -> None:
        extremes = self.start + np.random.default_rng(0).choice([-10.0, 10.0], (20, self.size))
        ends = np.cumsum([parameter.allowed.sum() for parameter in parameters])
        reached = np.split(self.expand(extremes, 0), ends[:-1], axis=1)
        for parameter, values in zip(parameters, reached, strict=True):
            lower, upper = domain(parameter.name)
            if values.min() < lower or values.max() > upper:
                raise ValueError(
                    f"The prior {describe(parameter.prior)} reaches outside the range of "
                    f"{parameter.name}, {lower:g} to {upper:g}. Choose one that stays within it."
                )

    def _rows(self, points: np.ndarray) -> list[Any]:
        with self._lock:
            return [self._forward(point[-self.size :].copy()) for point in points]

    def expand(self, points: np.ndarray, standard: int) -> np.ndarray:
        """Replace all but the first `standard` coordinates by the parameters' values."""
        return np.hstack([points[:, :standard], [values for values, _ in self._rows(points)]])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the joint log prior at each point."""
        return np.array([log_prior for _, log_prior in self._rows(points)])

    def around(self, inner: Target, standard: int, jacobian: bool) -> Target:
        """Add these priors to a density whose last coordinates are the parameters' values."""
        size, weight = standard + self.size, np.array(float(jacobian))

        def evaluate(point: Any, out: Any, _: Any) -> float:
            point = np.array(point[:size])
            own = point[standard:]
            with self._lock:
                value, slopes = inner(np.concatenate([point[:standard], self._forward(own)[0]]))
                log_prior, own_slopes = self._backward(own, slopes[standard:], weight)
            for k, slope in enumerate([*slopes[:standard], *own_slopes]):
                out[k] = slope
            return value + float(log_prior)

        callback = _CALLBACK(evaluate)
        return Target(ctypes.cast(callback, ctypes.c_void_p).value or 0, np.zeros(1), callback)


def compile_priors(parameters: list[Parameter], coords: Mapping[str, pd.Index]) -> CustomPriors:
    """Return the compiled priors, from this process's cache if they were compiled before."""
    key = json.dumps([(p.name, p.prior, p.allowed.tolist()) for p in parameters])
    if key not in _COMPILED:
        _COMPILED[key] = CustomPriors(parameters, coords)
    return _COMPILED[key]


def draw_custom(
    parameters: list[Parameter],
    coords: Mapping[str, pd.Index],
    count: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Draw the parameters from their priors, a row for each draw."""
    draws = pm.draw(_prior_model(parameters, coords)[1], draws=max(count, 2), random_seed=rng)
    return {p.name: rows[:count] for p, rows in zip(parameters, draws, strict=True)}
