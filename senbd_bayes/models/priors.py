"""Users' choices of priors and fixed values: reading, checking and describing them."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Json, PriorsLike, TableLike
from senbd_bayes.core.arguments import NOT_NEGATIVE
from senbd_bayes.core.parameters import (
    NATURAL_NAME,
    Parameter,
    PriorData,
    check_value,
    known_domains,
)
from senbd_bayes.data.containers import as_names
from senbd_bayes.errors import DataError, Message, listing

if TYPE_CHECKING:
    from pymc_extras.prior import Prior

# A prior as plain data, or a fixed number or nested list of numbers.
type Choice = PriorData | float | list[Choice]

LABELLED = pd.Series | pd.DataFrame | xr.DataArray | dict


class PriorChoices(NamedTuple):
    """A model's argument `priors`, as plain data.

    `requested` is "uniform", or the user's choice for each name. `stored` has the priors that a
    saved fit was sampled under, which a later change of the defaults must not alter.
    """

    requested: str | dict[str, Choice] = {}  # noqa: RUF012
    stored: dict[str, Choice] | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether users asked for the paper's flat priors."""
        return self.requested == "uniform"

    @property
    def given(self) -> dict[str, Choice]:
        """The user's own choices, under the names that they used."""
        return {} if isinstance(self.requested, str) else self.requested

    @classmethod
    def from_saved(cls, fields: Json) -> Self:
        """Return the choices of a saved fit."""
        return cls(fields["requested_priors"], fields["priors"])


def choices_of(parameters: list[Parameter]) -> dict[str, Choice]:
    """Return the prior or the fixed value of each parameter, by its name."""
    return {p.name: (p.prior or {}) if p.fixed is None else p.fixed.tolist() for p in parameters}


def named_in(priors: PriorsLike) -> list[str]:
    """Check the form of the `priors` argument, and return the parameters that it names."""
    if priors is None or (isinstance(priors, str) and priors in ("default", "uniform")):
        return []
    if not isinstance(priors, Mapping):
        raise ValueError(
            Message(
                "priors_not_dictionary",
                'priors must be None, "uniform" or a dictionary of priors and numbers, not '
                "{priors!r}.",
                priors=priors,
            )
        )
    return list(priors)


def plain_choice(
    name: str, choice: "Prior", dims: tuple[str, ...], coords: Mapping[str, pd.Index]
) -> Choice:
    """Copy a prior or a fixed value into plain data, in the order of the model's own labels."""
    axes = {dim: coords[dim] for dim in dims}
    if hasattr(choice, "pymc_distribution"):
        if tuple(choice.dims or dims) != dims:
            raise ValueError(
                Message(
                    "prior_wrong_dims",
                    "The prior of {name} must have dims={dims}, or none.",
                    name=name,
                    dims=dims,
                )
            )
        return _plain_prior(name, choice, axes)
    if hasattr(choice, "create_variable") and hasattr(choice, "to_dict"):
        return json.loads(json.dumps(choice.to_dict()))
    if not isinstance(choice, LABELLED) and np.asarray(choice).dtype.kind not in "iuf":
        raise ValueError(
            Message(
                "prior_wrong_type",
                "The prior of {name} must be a pymc_extras.prior.Prior, or a number or array that "
                "fixes it, not a {kind}.",
                name=name,
                kind=type(choice).__name__,
            )
        )
    return ordered(f"The value of {name}", choice, axes).tolist()


def _plain_prior(name: str, prior: "Prior", axes: Mapping[str, pd.Index]) -> PriorData:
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
            parameter = replace(parameter, name=name, domain=known_domains()[name])
        if isinstance(choice, dict):
            chosen.append(replace(parameter, prior=choice))
        else:
            # A baseline may be switched off, though no prior may rest there.
            domain = (
                NOT_NEGATIVE if name == "M0" and not np.asarray(choice).any() else parameter.domain
            )
            chosen.append(replace(parameter, fixed=check_value(name, choice, domain)))
    return chosen


def check_prior(parameter: Parameter, coords: Mapping[str, pd.Index]) -> None:
    """Refuse a prior of the wrong shape, with invalid arguments, or out of range."""
    if parameter.prior is None:
        return
    name, standard = parameter.name, parameter.standard
    axes = {dim: coords[dim] for dim in parameter.dims}
    if standard is None:
        from senbd_bayes.distributions.priors import fault_of

        fault = fault_of(parameter.prior, name, axes, parameter.domain)
        if fault:
            raise ValueError(
                Message(
                    "custom_prior_unusable",
                    "The prior {prior} of {name} {fault}.",
                    prior=describe(parameter.prior),
                    name=name,
                    fault=fault,
                )
            )
        return
    for value in standard.arguments:
        ordered(f"The prior of {name}", value, axes)
    with np.errstate(all="ignore"):
        finite = all(np.isfinite(term).all() for term in standard.terms)
        if not (finite and np.all(standard.mass() > 0)):
            raise ValueError(
                Message(
                    "prior_invalid",
                    "The prior {prior} of {name} has invalid arguments, or no probability within "
                    "the range of {name}.",
                    "Correct its arguments; each must be finite.",
                    prior=describe(parameter.prior),
                    name=name,
                )
            )


def describe(choice: Choice | np.ndarray | None) -> str:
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


# ---- Matching a labelled value to a parameter's dimensions


def ordered(name: str, value: TableLike | Json, axes: Mapping[str, pd.Index]) -> np.ndarray:
    """Return a value that broadcasts against `axes`, going by its labels if it has any."""
    if isinstance(value, LABELLED):
        value = _by_labels(name, _as_array(value), axes)
    try:
        array = np.asarray(value)
        np.broadcast_to(array, [len(axis) for axis in axes.values()])
    except ValueError:
        wanted = " by ".join(str(axis.tolist()) for axis in axes.values())
        raise ValueError(
            Message(
                "value_wrong_shape",
                "{name} must be given by single numbers{or_each}",
                name=name,
                or_each=f", or one for each of {wanted}" if axes else "",
            )
        ) from None
    return array


def _as_array(value: pd.Series | pd.DataFrame | xr.DataArray | Json) -> xr.DataArray:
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
    """Return the position among `labels` of each wanted one, or -1."""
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
        chosen = (fitting or free)[-1]
        free.remove(chosen)
        value = value.rename({dim: chosen})
    for dim, labels in value.indexes.items():
        wanted = axes[str(dim)]
        rows = _rows(labels, wanted)
        if rows.min() < 0:
            raise DataError(
                Message(
                    "value_wrong_labels",
                    "{name} must be named after the {things}, {wanted}, once each. Its labels "
                    "along {dim} are {found}.",
                    name=name,
                    things="terms" if "term" in str(dim) else "series",
                    wanted=listing(list(map(str, wanted))),
                    dim=dim,
                    found=listing(list(map(str, labels))),
                )
            )
        value = value.isel({dim: rows})
    return value.expand_dims(free).transpose(*axes).to_numpy()
