"""Choosing a model's priors: the user's, the defaults, or the paper's uniform box."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.models.parameter import Parameter
from senbd_bayes.models.prior_families import PriorData, prior_data
from senbd_bayes.process.kernels import MAX_GAMMA
from senbd_bayes.process.parameters import NATURAL_NAME, check_value

# A prior as plain data, or a fixed number or nested list of numbers.
type Choice = PriorData | float | list[Any]

MAX_BETA = 20.0
_STEADY_SHARE = 0.75


def plain_choices(priors: Any) -> str | dict[str, Choice]:
    """Copy the `priors` argument into plain data."""
    if priors is None or (isinstance(priors, str) and priors == "default"):
        return {}
    if isinstance(priors, str) and priors == "uniform":
        return priors
    if not isinstance(priors, Mapping):
        raise ValueError(
            f'priors must be None, "uniform" or a dictionary of priors and numbers, not {priors!r}.'
        )
    return {name: _plain_choice(name, choice) for name, choice in priors.items()}


def _plain_choice(name: str, choice: Any) -> Choice:
    if hasattr(choice, "pymc_distribution"):
        data = choice.to_dict()
        for key, value in data.get("kwargs", {}).items():
            data["kwargs"][key] = value.item() if isinstance(value, np.generic) else value
        return data
    if isinstance(choice, pd.Series | pd.DataFrame) or np.asarray(choice).dtype.kind not in "iuf":
        raise ValueError(
            f"The prior of {name} must be a pymc_extras.prior.Prior, or a number or array that "
            f"fixes it, not a {type(choice).__name__}."
        )
    return np.asarray(choice, dtype=float).tolist()


def apply_choices(natural: list[Parameter], choices: Mapping[str, Choice]) -> list[Parameter]:
    """Give each parameter the last choice that names it, under whichever of its names."""
    by_slot = {NATURAL_NAME.get(name, name): (name, choice) for name, choice in choices.items()}
    chosen = []
    for parameter in natural:
        name, choice = by_slot[parameter.name]
        if isinstance(choice, dict):
            chosen.append(replace(parameter, name=name, prior=choice))
        else:
            chosen.append(replace(parameter, name=name, fixed=check_value(name, choice)))
    return chosen


def check_choice(parameter: Parameter) -> None:
    """Refuse a prior or value of the wrong shape, with invalid arguments, or out of range."""
    name, shape, standard = parameter.name, parameter.slots.shape, parameter.standard
    given = [parameter.fixed] if parameter.prior is None else standard.arguments if standard else []
    try:
        for value in given:
            np.broadcast_to(np.asarray(value), shape)
    except ValueError:
        wanted = f"one number or an array of shape {shape}" if shape else "single numbers"
        raise ValueError(f"The prior or value of {name} must be given by {wanted}.") from None
    if parameter.prior is None:
        return
    if tuple(parameter.prior.get("dims") or parameter.dims) != parameter.dims:
        raise ValueError(f"The prior of {name} must have dims={parameter.dims}, or none.")
    with np.errstate(all="ignore"):
        if standard is not None and not np.all(standard.mass() > 0):
            raise ValueError(
                f"The prior {describe(parameter.prior)} has invalid arguments, or no probability "
                f"within the range of {name}. Correct its arguments."
            )


def default_priors(
    counts: np.ndarray, edges: np.ndarray | None, term_scales: np.ndarray
) -> dict[str, PriorData]:
    """Return weak priors that follow the scale of counts on (series, period).

    `edges` is None for a single series, whose priors then have plain numbers as arguments.
    """
    known = [row[~np.isnan(row)] for row in counts]
    means = np.array([max(row.sum(), 0.5) / max(row.size, 1) for row in known])
    # An exploding series has a mean far above M0, so the prior also reaches down to quiet periods.
    quiet = [np.partition(row, row.size // 10)[row.size // 10] if row.size else 0 for row in known]
    half_range = np.log(means / np.minimum(means, np.add(quiet, 0.5))) / 2
    mu, sigma = np.log(means / 2) - half_range, np.hypot(1.5, half_range)
    each = slice(None) if edges is not None else 0
    priors = {
        "M0": prior_data("LogNormal", mu=mu[each], sigma=sigma[each]),
        "nu": prior_data("HalfNormal", sigma=1.0),
        # Both vanish at endless memory, where the data cannot bound nu.
        "decay": prior_data("Beta", alpha=1.0, beta=2.0),
        "gamma": prior_data("Wald", mu=1.5, lam=1.0, alpha=1.0),
        # Half-Cauchy spans any scale, and its density at zero lets the MAP say "none".
        "omega": prior_data("HalfCauchy", beta=np.sqrt(np.maximum(means, 1))[each]),
        "inverse_size": prior_data("HalfCauchy", beta=0.5),
        "coef": prior_data("Normal", mu=0.0, sigma=1 / term_scales),
    }
    if edges is not None:
        priors["branching"] = _branching_prior(means, edges)
    return priors


def _branching_prior(means: np.ndarray, edges: np.ndarray) -> PriorData:
    """Keep the prior chance of a steady network about the same however many series it has."""
    from scipy.special import ndtri

    own = np.eye(len(means), dtype=bool)
    # nu is at least the largest own ratio, so each must be tighter when there are more of them.
    own_scale = 1 / ndtri((1 + _STEADY_SHARE ** (1 / len(means))) / 2)
    # The Cauchy tail lets a few sources be large. The scale falls faster than their number, or many
    # small positive entries would add up to a nu that is too high. The means leave nu unchanged.
    sources = np.maximum((edges & ~own).sum(axis=1, keepdims=True), 1)
    cross_scale = 0.15 / sources**1.75 * means[:, None] / means
    return prior_data(
        "HalfStudentT", nu=np.where(own, 100.0, 1.0), sigma=np.where(own, own_scale, cross_scale)
    )


def uniform_box(
    best: Mapping[str, np.ndarray], counts: np.ndarray, term_scales: np.ndarray, several: bool
) -> dict[str, PriorData]:
    """Return flat priors on a box that holds `best`, the maximum of the likelihood."""
    means = np.nan_to_num(counts).sum(axis=1).clip(0.5) / (~np.isnan(counts)).sum(axis=1).clip(1)
    mean = means if several else means[0]
    upper = {"M0": 2 * np.maximum(mean, best["M0"]), "gamma": MAX_GAMMA, "decay": 1.0}
    for name, least in {"nu": 1.0, "branching": means[:, None] / means}.items():
        upper[name] = 2 * np.maximum(least, best.get(name, 0))
    for name in ("omega", "inverse_size"):
        upper[name] = 10 * np.maximum(1, best.get(name, 0))
    # Where `best` has the paper's parameters, they come last and so take the others' places.
    upper["beta"] = MAX_BETA
    # A maximum at infinity is held as far out as the likelihood still changes.
    far = 1e4 * counts.size * max(means[0], 1)
    for name in best.keys() & {"K0", "L0", "size"}:
        upper[name] = 10 * best[name] if np.isfinite(best[name]) else far
    box = {
        name: prior_data("Uniform", lower=1.0 if name == "gamma" else 0.0, upper=end)
        for name, end in upper.items()
        if name in best
    }
    if "coef" in best:
        end = np.maximum(10 / term_scales, 2 * np.abs(best["coef"]))
        box["coef"] = prior_data("Uniform", lower=-end, upper=end)
    return box


def describe(choice: Any) -> str:
    """Write a prior, a number or an array briefly."""
    if isinstance(choice, dict) and "dist" in choice:
        parts = [f"{name}={describe(value)}" for name, value in choice.get("kwargs", {}).items()]
        text = f"{choice['dist']}({', '.join(parts)})"
        return f"{choice['transform']}({text})" if "transform" in choice else text
    values = np.asarray(choice["data"] if isinstance(choice, dict) else choice, dtype=float)
    if values.min() == values.max():
        return f"{values.flat[0]:.4g}"
    if values.size > 9:
        return f"[{values.size} values from {values.min():.3g} to {values.max():.3g}]"
    return "[" + ", ".join(describe(row) for row in values) + "]"
