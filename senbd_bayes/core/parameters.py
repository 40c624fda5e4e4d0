"""A model's parameters: their names and ranges, their priors, and the paper's own forms of them.

The *natural* parameters are M0, nu, decay (or gamma) and omega (or inverse_size). The paper writes
``K0 = M0 / omega``, ``L0 = W M0 / nu`` and ``beta = -log(decay)``, and R's packages write
``size = 1 / inverse_size``. Those four are the *alternative* parameters.

A prior is held as the plain dictionary of ``pymc_extras.prior.Prior.to_dict``, which can be stored
and needs no import of PyMC. The precompiled density has formulas for those that `standard_prior`
knows. A model with any other is compiled from its PyMC graph.
"""

import inspect
from collections.abc import Callable, Collection, Mapping, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from senbd_bayes.aliases import ArrayModule, Json, Tensor, Tensors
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
# The name, among sampled values, of the total log density of the priors that have no closed form.
CUSTOM_PRIORS = "custom_priors"

type PriorData = Json
# An argument of a prior: one number, or one for each entry of its parameter.
type Numbers = float | np.ndarray


@dataclass(frozen=True, eq=False)
class Parameter:
    """One named parameter of a model: a number or an array, with its range and its prior.

    Entries outside `allowed` are zero. With neither `prior` nor `fixed` it is flat over its whole
    range, as for maximum likelihood. An estimate below `negligible` is zero, if it may be.
    """

    name: str
    dims: tuple[str, ...]
    allowed: np.ndarray
    domain: Domain
    prior: PriorData | None = None
    fixed: np.ndarray | None = None
    negligible: float = 1e-8

    @classmethod
    def of(
        cls,
        name: str,
        dims: tuple[str, ...] = (),
        coords: Mapping[str, Sized] = {},
        domain: Domain | None = None,
    ) -> Self:
        """Return a parameter that may use all its entries, by default on its name's range."""
        allowed = np.full([len(coords[dim]) for dim in dims], True)
        return cls(name, dims, allowed, domain or known_domains()[name])

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of its dimensions."""
        return self.allowed.shape

    @property
    def fixed_value(self) -> np.ndarray:
        """The fixed value in the parameter's shape, with zeros where entries are not allowed."""
        assert self.fixed is not None
        return np.asarray(self.fixed * self.allowed)

    @property
    def natural_name(self) -> str:
        """The parameter whose place this one takes, if it is one of the paper's."""
        return NATURAL_NAME.get(self.name, self.name)

    @cached_property
    def standard(self) -> "StandardPrior | None":
        """The prior's closed form, cut to the parameter's range; None if it has no such form."""
        found = standard_prior(self.prior or {"dist": "Uniform"})
        if found is None:
            return None
        lower, upper = self.domain.lower, self.domain.upper
        if not self.prior:
            return found._replace(lower=lower, upper=upper)
        return found._replace(
            lower=np.maximum(lower, found.lower), upper=np.minimum(upper, found.upper)
        )

    @property
    def is_truncated(self) -> bool:
        """Whether the prior as given reaches outside the parameter's range."""
        whole = None if self.prior is None else standard_prior(self.prior)
        lower, upper = self.domain.lower, self.domain.upper
        return whole is not None and bool(np.any((whole.lower < lower) | (whole.upper > upper)))

    @property
    def power_at_zero(self) -> float:
        """The a with which the prior's density starts as ``x ** (a - 1)``; else 1."""
        prior = self.standard
        if prior is None or prior.scipy_name not in ("gamma", "beta"):
            return 1.0
        return float(np.min(prior.terms.log_x)) + 1

    @property
    def has_pole(self) -> bool:
        """Whether the prior's density is infinite at zero.

        The posterior's mode would then be zero whatever the data. That of `past`, whose default
        prior can be such a one, is then taken in its logarithm instead.
        """
        return self.power_at_zero < 1

    def entries(self, value: Numbers) -> list[float]:
        """Return a number, or an array of the parameter's shape, for each allowed entry."""
        if not self.dims:
            return [float(value)]
        return np.broadcast_to(value, self.shape)[self.allowed].tolist()


# ---- Names and ranges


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


# ---- Priors in closed form


class PriorTerms(NamedTuple):
    """The coefficients of a log prior density, up to its constant.

    With x the value less `origin` and ``z = precision x``, it is ``linear x + inverse / x
    + log_x log(x) + log_squared log(x)^2 + log_complement log(1 - x) + square z^2
    + student log(1 + z^2)``.
    """

    linear: Numbers = 0.0
    inverse: Numbers = 0.0
    log_x: Numbers = 0.0
    log_squared: Numbers = 0.0
    log_complement: Numbers = 0.0
    origin: Numbers = 0.0
    precision: Numbers = 0.0
    square: Numbers = 0.0
    student: Numbers = 0.0

    @property
    def is_finite_at_zero(self) -> bool:
        """Whether the log density of a single entry has a value at `origin`."""
        return not (self.inverse or self.log_x or self.log_squared)


def prior_data(distribution: str, **parameters: ArrayLike) -> PriorData:
    """Write a prior as ``Prior(distribution, **parameters).to_dict()`` would."""
    plain = {name: np.asarray(value).tolist() for name, value in parameters.items()}
    return {"dist": distribution, "kwargs": plain}


class StandardPrior(NamedTuple):
    """A SciPy distribution's name and arguments, the terms of its density, and its range."""

    scipy_name: str
    arguments: tuple[Numbers, ...]
    terms: PriorTerms
    lower: Numbers = 0.0
    upper: Numbers = np.inf

    def _call(self, method: str, x: Numbers) -> np.ndarray:
        from scipy import stats

        return getattr(getattr(stats, self.scipy_name), method)(x, *self.arguments)

    def mass(self) -> np.ndarray:
        """Return the probability within the range; NaN if the arguments are not valid."""
        below = self._call("cdf", self.upper) - self._call("cdf", self.lower)
        # Far in the upper tail that difference rounds to zero.
        return np.maximum(below, self._call("sf", self.lower) - self._call("sf", self.upper))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Return the log density, truncated to the range."""
        return self._call("logpdf", x) - np.log(self.mass())

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return quantiles, truncated to the range."""
        mass, start = self.mass(), self._call("cdf", self.lower)
        from_above = self._call("isf", self._call("sf", self.upper) + (1 - level) * mass)
        return np.where(start > 0.5, from_above, self._call("ppf", start + level * mass))


def _normal(
    mu: Numbers = 0.0, sigma: Numbers = 1.0, lower: Numbers = -np.inf, upper: Numbers = np.inf
) -> StandardPrior:
    terms = PriorTerms(origin=mu, precision=1 / sigma, square=-0.5)
    return StandardPrior("norm", (mu, sigma), terms, lower, upper)


def _plain_normal(mu: Numbers = 0.0, sigma: Numbers = 1.0) -> StandardPrior:
    return _normal(mu, sigma)


def _normal_of_precision(tau: Numbers, mu: Numbers = 0.0) -> StandardPrior:
    return _normal(mu, tau**-0.5)


def _student(
    nu: Numbers, mu: Numbers = 0.0, sigma: Numbers = 1.0, lower: Numbers = -np.inf
) -> StandardPrior:
    terms = PriorTerms(origin=mu, precision=1 / (sigma * np.sqrt(nu)), student=-(nu + 1) / 2)
    return StandardPrior("t", (nu, mu, sigma), terms, lower)


def _log_normal(mu: Numbers = 0.0, sigma: Numbers = 1.0) -> StandardPrior:
    terms = PriorTerms(log_x=mu / sigma**2 - 1, log_squared=-0.5 / sigma**2)
    return StandardPrior("lognorm", (sigma, 0, np.exp(mu)), terms)


def _gamma(alpha: Numbers, beta: Numbers) -> StandardPrior:
    return StandardPrior("gamma", (alpha, 0, 1 / beta), PriorTerms(linear=-beta, log_x=alpha - 1))


def _inverse_gamma(alpha: Numbers, beta: Numbers) -> StandardPrior:
    return StandardPrior("invgamma", (alpha, 0, beta), PriorTerms(inverse=-beta, log_x=-alpha - 1))


def _wald(mu: Numbers, lam: Numbers, alpha: Numbers = 0.0) -> StandardPrior:
    terms = PriorTerms(origin=alpha, linear=-lam / (2 * mu**2), inverse=-lam / 2, log_x=-1.5)
    return StandardPrior("invgauss", (mu / lam, alpha, lam), terms, lower=alpha)


def _beta(alpha: Numbers, beta: Numbers) -> StandardPrior:
    terms = PriorTerms(log_x=alpha - 1, log_complement=beta - 1)
    return StandardPrior("beta", (alpha, beta), terms, upper=1.0)


def _uniform(lower: Numbers = 0.0, upper: Numbers = 1.0) -> StandardPrior:
    return StandardPrior("uniform", (lower, upper - lower), PriorTerms(), lower, upper)


# Each distribution, with a function for each way in which PyMC takes its parameters.
_FORMS: dict[str, list[Callable[..., StandardPrior]]] = {
    "Normal": [_plain_normal, _normal_of_precision],
    "HalfNormal": [lambda sigma=1.0: _normal(0.0, sigma, lower=0.0)],
    "TruncatedNormal": [_normal],
    "StudentT": [lambda nu, mu=0.0, sigma=1.0: _student(nu, mu, sigma)],
    "HalfStudentT": [lambda nu, sigma=1.0: _student(nu, 0.0, sigma, lower=0.0)],
    "Cauchy": [lambda alpha, beta: _student(1.0, alpha, beta)],
    "HalfCauchy": [lambda beta: _student(1.0, 0.0, beta, lower=0.0)],
    "LogNormal": [_log_normal],
    "Gamma": [_gamma, lambda mu, sigma: _gamma((mu / sigma) ** 2, mu / sigma**2)],
    "Exponential": [lambda lam: _gamma(1.0, lam), lambda scale: _gamma(1.0, 1 / scale)],
    "InverseGamma": [_inverse_gamma],
    "Wald": [_wald],
    "Beta": [_beta],
    "Uniform": [_uniform],
}
_SIGNATURES = {form: inspect.signature(form) for forms in _FORMS.values() for form in forms}


def standard_prior(prior: PriorData) -> StandardPrior | None:
    """Return the prior's closed form, or None if it has none."""
    given = prior.get("kwargs", {})
    if (
        "transform" in prior
        or "dist" not in prior
        or any(isinstance(value, dict) for value in given.values())
    ):
        return None
    for form in _FORMS.get(prior["dist"], []):
        try:
            _SIGNATURES[form].bind(**given)
        except TypeError:
            continue
        with np.errstate(all="ignore"):
            return form(**{name: np.asarray(value, float) for name, value in given.items()})
    return None
