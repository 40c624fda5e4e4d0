"""The parameters' names and ranges, and the conversions between the two parametrisations.

The natural parameters are M0, nu, decay (or gamma) and omega (or inverse_size). The paper writes
``K0 = M0 / omega``, ``L0 = W M0 / nu`` and ``beta = -log(decay)``.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from senbd_bayes.core.arguments import FRACTION, NOT_NEGATIVE, POSITIVE, REAL, Domain
from senbd_bayes.core.kernels import KERNELS

# Each alternative name and the natural parameter whose place it takes.
NATURAL_NAME = {"K0": "omega", "L0": "nu", "beta": "decay", "size": "inverse_size"}
PAPER_ONLY = ("K0", "L0", "beta")
NATURAL_ONLY = ("omega", "nu", "decay")

DOMAINS = {
    "M0": POSITIVE,
    **dict.fromkeys(["nu", "branching", "omega", "inverse_size", "past"], NOT_NEGATIVE),
    **dict.fromkeys(["coef", "nu_coef"], REAL),
    "p0": Domain("(", 0.0, 1.0, ")"),
    "rho": FRACTION,
    **{kernel.parameter: kernel.domain for kernel in KERNELS.values()},
    **dict.fromkeys(NATURAL_NAME, Domain("(", 0.0, np.inf, "]")),
}


def check_value(name: str, value: Any, domain: Domain | None = None) -> np.ndarray:
    """Return a parameter's value as floats, or raise if it lies outside its range."""
    domain, array = domain or DOMAINS[name], np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a number, not {value!r}.")
    if not np.all(domain.holds(array)):
        raise ValueError(f"{name} must lie in {domain}, not {value}.")
    return array.astype(float)


def check_names(given: Collection[str], known: Collection[str], owner: str) -> None:
    """Refuse unknown names, a mix of the two parametrisations, and a parameter given twice."""
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"{owner} has no parameter {unknown[0]!r}; its parameters are {', '.join(known)}."
        )
    paper = [name for name in PAPER_ONLY if name in given]
    natural = [name for name in NATURAL_ONLY if name in given]
    if paper and natural:
        raise ValueError(
            f"{paper[0]} and {natural[0]} belong to different parametrisations, which cannot be "
            "mixed. Use either M0, nu, decay and omega, or the paper's K0, M0, L0 and beta."
        )
    if "size" in given and "inverse_size" in given:
        raise ValueError("Give either size or inverse_size, not both.")


def _total_weight(values: Mapping[str, Any], xp: Any) -> Any:
    """Return W, or None if no kernel's parameter is among the values."""
    for kernel in KERNELS.values():
        if kernel.fitted and kernel.parameter in values:
            return kernel.fitted.total_weight(values[kernel.parameter], xp)
    return None


def to_natural(values: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
    """Replace alternative parameters by natural ones; `xp` is NumPy or ``pytensor.tensor``."""
    natural = {name: value for name, value in values.items() if name not in NATURAL_NAME}
    if "beta" in values:
        natural["decay"] = xp.exp(-values["beta"])
    if "K0" in values:
        natural["omega"] = values["M0"] / values["K0"]
    if "size" in values:
        natural["inverse_size"] = 1 / values["size"]
    if "L0" in values:
        natural["nu"] = _total_weight(natural, xp) * values["M0"] / values["L0"]
    return natural


def alternatives(natural: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
    """Return K0, L0, beta and size, as far as the natural parameters define them."""
    # An array divides by zero to give infinity, where a Python number would raise.
    values, M0 = {}, np.asarray(natural["M0"]) if xp is np else natural["M0"]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if "omega" in natural:
            values["K0"] = M0 / natural["omega"]
        if "nu" in natural and (weight := _total_weight(natural, xp)) is not None:
            values["L0"] = weight * M0 / natural["nu"]
        if "decay" in natural:
            values["beta"] = -xp.log(natural["decay"])
        if "inverse_size" in natural:
            values["size"] = xp.reciprocal(natural["inverse_size"])
    return values


def spectral_radius(branching: Any, xp: Any = np) -> Any:
    """Return nu for each of a stack of branching matrices."""
    eigenvalues = np.linalg.eigvals(branching) if xp is np else xp.linalg.eig(branching)[0]
    return abs(eigenvalues).max(axis=-1)
