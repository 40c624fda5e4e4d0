"""Priors, held as plain data, as PyMC variables."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from numpy.typing import ArrayLike
from pymc.distributions.transforms import Interval
from pymc.logprob.utils import ParameterValueError
from pytensor.tensor import TensorVariable

from senbd_bayes.aliases import Json
from senbd_bayes.core.arguments import Domain
from senbd_bayes.distributions.graphs import PYTHON, as_setting, typical_values

if TYPE_CHECKING:
    from pymc_extras.prior import VariableFactory


def as_prior(prior: Json) -> "VariableFactory":
    """Return the object that pymc-extras wrote as this dictionary."""
    # It takes seconds to import, and the default priors do without it.
    from pymc_extras.deserialize import deserialize
    from pymc_extras.prior import Prior

    return Prior.from_dict(prior) if "dist" in prior else deserialize(prior)


def add_custom(prior: Json, name: str, dims: tuple[str, ...]) -> TensorVariable:
    """Add any prior that pymc-extras can build to the model in context."""
    built = as_prior(prior | {"dims": dims or None} if "dist" in prior else prior)
    return built.create_variable(name)


def add_standard(
    prior: Json, name: str, dims: tuple[str, ...], ends: Mapping[str, ArrayLike]
) -> TensorVariable:
    """Add one of PyMC's distributions to the model in context, truncated to any of `ends`.

    That may have a `lower` and an `upper`.
    """
    distribution, given = getattr(pm, prior["dist"]), dict(prior.get("kwargs", {}))
    ends = {key: end for key, end in ends.items() if np.all(np.isfinite(end))}
    if prior["dist"] in ("Uniform", "TruncatedNormal"):
        given = {k: v for k, v in (given | ends).items() if np.all(np.isfinite(v))}
        ends = {}
    arguments = {key: as_setting(value) for key, value in given.items()}
    if ends:
        return pm.Truncated(name, distribution.dist(**arguments), **ends, dims=dims or None)
    if prior["dist"] == "Wald":  # PyMC's own transform overlooks its shift.
        arguments["default_transform"] = Interval(lower=np.min(given.get("alpha", 0.0)))
    return distribution(name, **arguments, dims=dims or None)


def fault_of(prior: Json, name: str, axes: Mapping[str, pd.Index], domain: Domain) -> str | None:
    """Say what keeps a custom prior from serving a parameter; None if nothing does."""
    try:
        with pm.Model(coords=axes, model=None) as model, np.errstate(all="ignore"):
            variable = add_custom(prior, name, tuple(axes))
            if model.discrete_value_vars:
                return "is discrete. Choose a continuous one"
            reached = _extreme_values(model, variable)
            if reached is None:
                return "has invalid arguments. Correct them"
    except ParameterValueError as error:
        return f"has invalid arguments. It needs {str(error).splitlines()[0]}"
    except (TypeError, ValueError, KeyError, NotImplementedError) as error:
        return f"cannot be built by PyMC: {str(error).splitlines()[0]}"
    if reached.min() < domain.lower or reached.max() > domain.upper:
        return (
            f"reaches outside the range of {name}, {domain.lower:g} to {domain.upper:g}. Choose "
            "one that stays within it"
        )
    return None


def _extreme_values(model: pm.Model, variable: TensorVariable) -> np.ndarray | None:
    """Return values far out in the tails of a model's one prior; None if it has no density."""
    (value,) = model.replace_rvs_by_values([variable])
    centre = []
    for rv, typical in zip(model.free_RVs, typical_values(model).values(), strict=True):
        if model.rvs_to_transforms[rv] is None:
            centre.append(np.asarray(typical, dtype=model.rvs_to_values[rv].dtype))
        else:
            centre.append(np.zeros_like(typical))
    with_density = pytensor.function(model.value_vars, [value, model.logp()], mode=PYTHON)
    if not np.isfinite(with_density(*centre)[1]):
        return None
    value_at = pytensor.function(model.value_vars, value, mode=PYTHON, on_unused_input="ignore")
    rng, reached = np.random.default_rng(0), []
    for _ in range(20):
        corner = [part + rng.choice([-10, 10], part.shape).astype(part.dtype) for part in centre]
        reached.append(value_at(*corner))
    return np.array(reached)
