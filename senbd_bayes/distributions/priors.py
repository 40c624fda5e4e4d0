"""Priors, held as plain data, as PyMC variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pymc.distributions.transforms import Interval
from pymc.logprob.utils import ParameterValueError

from senbd_bayes.core.arguments import Domain
from senbd_bayes.distributions.graphs import PYTHON, as_setting, typical_values


def as_prior(prior: dict[str, Any]) -> Any:
    """Return the object that pymc-extras wrote as this dictionary."""
    # It takes seconds to import, and the default priors do without it.
    from pymc_extras.deserialize import deserialize
    from pymc_extras.prior import Prior

    return Prior.from_dict(prior) if "dist" in prior else deserialize(prior)


def add_custom(prior: dict[str, Any], name: str, dims: tuple[str, ...]) -> Any:
    """Add any prior that pymc-extras can build to the model in context."""
    built = as_prior(prior | {"dims": dims or None} if "dist" in prior else prior)
    return built.create_variable(name)


def add_standard(
    prior: dict[str, Any], name: str, dims: tuple[str, ...], ends: Mapping[str, Any]
) -> Any:
    """Add a prior cut to the `lower` and `upper` of `ends`."""
    family, given = getattr(pm, prior["dist"]), dict(prior.get("kwargs", {}))
    ends = {key: end for key, end in ends.items() if np.all(np.isfinite(end))}
    if prior["dist"] in ("Uniform", "TruncatedNormal"):
        given = {k: v for k, v in (given | ends).items() if np.all(np.isfinite(v))}
        ends = {}
    arguments = {key: as_setting(value) for key, value in given.items()}
    if ends:
        return pm.Truncated(name, family.dist(**arguments), **ends, dims=dims or None)
    if prior["dist"] == "Wald":  # PyMC's own transform overlooks its shift.
        arguments["default_transform"] = Interval(lower=np.min(given.get("alpha", 0.0)))
    return family(name, **arguments, dims=dims or None)


def fault_of(
    prior: dict[str, Any], name: str, axes: Mapping[str, pd.Index], domain: Domain
) -> str | None:
    """Say what keeps a custom prior from serving a parameter; None if nothing does."""
    try:
        with pm.Model(coords=axes, model=None) as model, np.errstate(all="ignore"):
            variable = add_custom(prior, name, tuple(axes))
            if model.discrete_value_vars:
                return "is discrete. Choose a continuous one"
            typical = typical_values(model)
            outputs = [*model.replace_rvs_by_values([variable]), model.logp()]
            function = pytensor.function(model.value_vars, outputs, mode=PYTHON)
            transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
            centre = [
                np.asarray(value, dtype=point.dtype) if transform is None else np.zeros_like(value)
                for value, transform, point in zip(
                    typical.values(), transforms, model.value_vars, strict=True
                )
            ]
            if not np.isfinite(function(*centre)[1]):
                return "has invalid arguments. Correct them"
            extreme = pytensor.function(
                model.value_vars, outputs[0], mode=PYTHON, on_unused_input="ignore"
            )
            rng = np.random.default_rng(0)
            reached = np.array(
                [
                    extreme(*(c + rng.choice([-10, 10], c.shape).astype(c.dtype) for c in centre))
                    for _ in range(20)
                ]
            )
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
