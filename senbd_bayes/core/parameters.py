"""The parameters' names and ranges, and the conversions between the two parametrisations.

The *natural* parameters are M0, nu, decay (or gamma) and omega (or inverse_size). The paper writes
``K0 = M0 / omega``, ``L0 = W M0 / nu`` and ``beta = -log(decay)``, and R's packages write
``size = 1 / inverse_size``. Those four are the *alternative* parameters.
"""

from collections.abc import Collection

import numpy as np

from senbd_bayes.aliases import ArrayModule, Tensor, Tensors
from senbd_bayes.core.arguments import NOT_NEGATIVE, POSITIVE, REAL, Domain
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.errors import Message

# Each alternative name and the natural parameter whose place it takes.
NATURAL_NAME = {"K0": "omega", "L0": "nu", "beta": "decay", "size": "inverse_size"}

_PAPER_ONLY = ("K0", "L0", "beta")
_NATURAL_ONLY = ("omega", "nu", "decay")
_DOMAINS = {
    "M0": POSITIVE,
    "p0": Domain("(", 0.0, 1.0, ")"),
    **dict.fromkeys(["nu", "branching", "past"], NOT_NEGATIVE),
    **dict.fromkeys(["coef", "nu_coef"], REAL),
    **dict.fromkeys(NATURAL_NAME, Domain("(", 0.0, np.inf, "]")),
}


def known_domains() -> dict[str, Domain]:
    """Return the range of each parameter that means the same in every model, by its name."""
    shapes = {kernel.parameter: kernel.domain for kernel in KERNELS.values()}
    dispersions = [family.dispersion for family in FAMILIES.values() if family.dispersion]
    return _DOMAINS | shapes | {each.name: each.domain for each in dispersions}


def check_value(name: str, value: object, domain: Domain | None = None) -> np.ndarray:
    """Return a parameter's value as floats, or raise if it lies outside its range."""
    domain, array = domain or known_domains()[name], np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise ValueError(
            Message(
                "parameter_not_number",
                "{name} must be a number, not {value!r}.",
                name=name,
                value=value,
            )
        )
    if not np.all(domain.holds(array)):
        raise ValueError(
            Message(
                "parameter_out_of_range",
                "{name} must lie in {domain}, not {value}.",
                name=name,
                domain=str(domain),
                value=value,
            )
        )
    return array.astype(float)


def check_names(given: Collection[str], known: Collection[str], owner: str) -> None:
    """Refuse unknown names, a mix of the two parametrisations, and a parameter given twice."""
    unknown = [name for name in given if name not in known]
    if unknown:
        raise ValueError(
            Message(
                "unknown_parameter",
                "{owner} has no parameter {name!r};",
                "its parameters are {known}.",
                owner=owner,
                name=unknown[0],
                known=", ".join(known),
            )
        )
    paper = [name for name in _PAPER_ONLY if name in given]
    natural = [name for name in _NATURAL_ONLY if name in given]
    if paper and natural:
        raise ValueError(
            Message(
                "mixed_parametrisations",
                "{paper} and {natural} belong to different parametrisations, which cannot be "
                "mixed.",
                "Use either M0, nu, decay and omega, or the paper's K0, M0, L0 and beta.",
                paper=paper[0],
                natural=natural[0],
            )
        )
    if "size" in given and "inverse_size" in given:
        raise ValueError(Message("size_twice", "Give either size or inverse_size, not both."))


def to_natural(values: Tensors, xp: ArrayModule = np) -> dict[str, Tensor]:
    """Replace any alternative parameters among the values by the natural ones."""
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


def alternatives(natural: Tensors, xp: ArrayModule = np) -> dict[str, Tensor]:
    """Return K0, L0, beta and size, as far as the natural parameters define them."""
    # An array divides by zero to give infinity, where a Python number would raise.
    M0 = np.asarray(natural["M0"]) if xp is np else natural["M0"]
    values = {}
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        total_weight = _total_weight(natural, xp)
        if "omega" in natural:
            values["K0"] = M0 / natural["omega"]
        if "nu" in natural and total_weight is not None:
            values["L0"] = total_weight * M0 / natural["nu"]
        if "decay" in natural:
            values["beta"] = -xp.log(natural["decay"])
        if "inverse_size" in natural:
            values["size"] = xp.reciprocal(natural["inverse_size"])
    return values


def _total_weight(values: Tensors, xp: ArrayModule) -> Tensor | None:
    """Return the kernel's W, or None if no kernel's shape is among the values."""
    for kernel in KERNELS.values():
        if kernel.fitted and kernel.parameter in values:
            return kernel.fitted.total_weight(values[kernel.parameter], xp)
    return None
