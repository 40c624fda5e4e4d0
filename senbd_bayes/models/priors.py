"""Matching a labelled value to a parameter's dimensions by its labels."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.core.arguments import NOT_NEGATIVE
from senbd_bayes.core.parameters import DOMAINS, NATURAL_NAME, check_value
from senbd_bayes.data.containers import as_names
from senbd_bayes.errors import DataError, listing
from senbd_bayes.inference.parameters import Parameter, PriorData

LABELLED = pd.Series | pd.DataFrame | xr.DataArray | dict


def ordered(name: str, value: Any, axes: Mapping[str, pd.Index]) -> np.ndarray:
    """Return a value that broadcasts against `axes`, going by its labels if it has any."""
    if isinstance(value, LABELLED):
        value = _by_labels(name, _as_array(value), axes)
    try:
        np.broadcast_to(value, [len(axis) for axis in axes.values()])
    except ValueError:
        wanted = " by ".join(str(axis.tolist()) for axis in axes.values())
        raise ValueError(
            f"{name} must be given by single numbers"
            + f", or one for each of {wanted}" * bool(axes)
        ) from None
    return np.asarray(value)


def _as_array(value: Any) -> xr.DataArray:
    if isinstance(value, dict):
        nested = any(isinstance(part, LABELLED) for part in value.values())
        value = pd.DataFrame.from_dict(value, orient="index") if nested else pd.Series(value)
    if isinstance(value, xr.DataArray):
        return value
    dims = [axis.name or f"dim_{k}" for k, axis in enumerate(value.axes)]
    dims = dims if len(set(dims)) == len(dims) else ["dim_0", "dim_1"]
    coords = [
        pd.Index(axis.to_flat_index(), name=dim, tupleize_cols=False)
        for dim, axis in zip(dims, value.axes, strict=True)
    ]
    return xr.DataArray(value.to_numpy(), coords)


def _rows(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    texts = as_names(labels, wanted)
    return texts.get_indexer(wanted.map(str)) if texts.is_unique else np.full(len(wanted), -1)


def _by_labels(name: str, value: xr.DataArray, axes: Mapping[str, pd.Index]) -> np.ndarray:
    if value.ndim > len(axes):
        return value.to_numpy()
    # A dimension of another name takes the last free axis that its labels fit, as in broadcasting.
    free = [dim for dim in axes if dim not in value.dims]
    for dim in [dim for dim in value.dims if dim not in axes][::-1]:
        labels = value.indexes.get(dim)
        fitting = [d for d in free if labels is None or _rows(labels, axes[d]).min() >= 0]
        free.remove(chosen := (fitting or free)[-1])
        value = value.rename({dim: chosen})
    for dim, labels in value.indexes.items():
        wanted = axes[str(dim)]
        if (rows := _rows(labels, wanted)).min() < 0:
            raise DataError(
                f"{name} must be named after the {'terms' if 'term' in str(dim) else 'series'}, "
                f"{listing(list(map(str, wanted)))}, once each. Its labels along {dim} are "
                f"{listing(list(map(str, labels)))}."
            )
        value = value.isel({dim: rows})
    return value.expand_dims(free).transpose(*axes).to_numpy()


# A prior as plain data, or a fixed number or nested list of numbers.
type Choice = PriorData | float | list[Any]


def named_in(priors: Any) -> list[str]:
    """Check the form of the `priors` argument, and return the parameters that it names."""
    if priors is None or (isinstance(priors, str) and priors in ("default", "uniform")):
        return []
    if not isinstance(priors, Mapping):
        raise ValueError(
            f'priors must be None, "uniform" or a dictionary of priors and numbers, not {priors!r}.'
        )
    return list(priors)


def plain_choice(
    name: str, choice: Any, dims: tuple[str, ...], coords: Mapping[str, pd.Index]
) -> Choice:
    """Copy a prior or a fixed value into plain data, in the order of the model's own labels."""
    axes = {dim: coords[dim] for dim in dims}
    if hasattr(choice, "pymc_distribution"):
        if tuple(choice.dims or dims) != dims:
            raise ValueError(f"The prior of {name} must have dims={dims}, or none.")
        return _plain_prior(name, choice, axes)
    if hasattr(choice, "create_variable") and hasattr(choice, "to_dict"):
        return json.loads(json.dumps(choice.to_dict()))
    if not isinstance(choice, LABELLED) and np.asarray(choice).dtype.kind not in "iuf":
        raise ValueError(
            f"The prior of {name} must be a pymc_extras.prior.Prior, or a number or array that "
            f"fixes it, not a {type(choice).__name__}."
        )
    return ordered(f"The value of {name}", choice, axes).tolist()


def _plain_prior(name: str, prior: Any, axes: Mapping[str, pd.Index]) -> PriorData:
    data = prior.to_dict()
    for key, value in prior.parameters.items():
        if hasattr(value, "pymc_distribution"):
            own = {dim: axes[dim] for dim in value.dims or () if dim in axes}
            data["kwargs"][key] = _plain_prior(name, value, own)
        elif isinstance(value, LABELLED):
            data["kwargs"][key] = ordered(f"{key} in the prior of {name}", value, axes).tolist()
        elif isinstance(value, np.generic):
            data["kwargs"][key] = value.item()
    return data


def apply_choices(natural: list[Parameter], choices: Mapping[str, Choice]) -> list[Parameter]:
    """Give each parameter the last choice that names it, under whichever of its names."""
    by_natural = {NATURAL_NAME.get(name, name): (name, choice) for name, choice in choices.items()}
    chosen = []
    for parameter in natural:
        name, choice = by_natural[parameter.name]
        if name != parameter.name:
            parameter = replace(parameter, name=name, domain=DOMAINS[name])
        if isinstance(choice, dict):
            chosen.append(replace(parameter, prior=choice))
        else:
            # A baseline may be switched off, though no prior may rest there.
            domain = NOT_NEGATIVE if name == "M0" and not np.any(choice) else parameter.domain
            chosen.append(replace(parameter, fixed=check_value(name, choice, domain)))
    return chosen


def check_prior(parameter: Parameter, coords: Mapping[str, pd.Index]) -> None:
    """Refuse a prior of the wrong shape, with invalid arguments, or out of range."""
    if parameter.prior is None:
        return
    name, standard = parameter.name, parameter.standard
    subject = f"The prior {describe(parameter.prior)} of {name}"
    if standard is None:
        from senbd_bayes.distributions.priors import fault_of

        if fault := fault_of(
            parameter.prior, name, {d: coords[d] for d in parameter.dims}, parameter.domain
        ):
            raise ValueError(f"{subject} {fault}.")
        return
    for value in standard.arguments:
        ordered(f"The prior of {name}", value, {dim: coords[dim] for dim in parameter.dims})
    with np.errstate(all="ignore"):
        finite = all(np.isfinite(term).all() for term in standard.terms)
        if not (finite and np.all(standard.mass() > 0)):
            raise ValueError(
                f"{subject} has invalid arguments, or no probability within the range of {name}. "
                "Correct its arguments; each must be finite."
            )


def describe(choice: Any) -> str:
    """Write a prior, a number or an array briefly."""
    if isinstance(choice, dict) and "dist" in choice:
        parts = [f"{name}={describe(value)}" for name, value in choice.get("kwargs", {}).items()]
        text = f"{choice['dist']}({', '.join(parts)})"
        return f"{choice['transform']}({text})" if "transform" in choice else text
    if isinstance(choice, dict) and choice.get("class", "DataArray") != "DataArray":
        return f"{choice['class']}(...)"
    values = np.asarray(choice["data"] if isinstance(choice, dict) else choice, dtype=float)
    if values.min() == values.max():
        return f"{values.flat[0]:.4g}"
    if values.size > 9:
        return f"[{values.size} values from {values.min():.3g} to {values.max():.3g}]"
    return "[" + ", ".join(describe(row) for row in values) + "]"
