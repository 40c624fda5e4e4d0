"""One named parameter of a model: its shape, its range, and its prior or fixed value."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from senbd_bayes.inference.prior_families import PriorData, StandardPrior, standard_prior
from senbd_bayes.process.domains import Domain
from senbd_bayes.process.parameters import DOMAINS, NATURAL_NAME


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number or an array of them.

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
        """Return a parameter that may use all its entries; `DOMAINS` has the usual ranges."""
        return cls(
            name, dims, np.full([len(coords[d]) for d in dims], True), domain or DOMAINS[name]
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of its dimensions."""
        return self.allowed.shape

    @property
    def natural_name(self) -> str:
        """The parameter whose place this one takes, if it is one of the paper's."""
        return NATURAL_NAME.get(self.name, self.name)

    @cached_property
    def standard(self) -> StandardPrior | None:
        """The prior's closed form, cut to the parameter's range; None if it has no such form."""
        found = standard_prior(self.prior or {"dist": "Uniform"})
        if found is None:
            return None
        _, lower, upper, _ = self.domain
        if self.prior:
            lower, upper = np.maximum(lower, found.lower), np.minimum(upper, found.upper)
        return found._replace(lower=lower, upper=upper)

    @property
    def is_truncated(self) -> bool:
        """Whether the prior as given reaches outside the parameter's range."""
        whole = None if self.prior is None else standard_prior(self.prior)
        _, lower, upper, _ = self.domain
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

    def entries(self, value: Any) -> list[float]:
        """Return a number, or an array of the parameter's shape, for each allowed entry."""
        if not self.dims:
            return [float(value)]
        return np.broadcast_to(value, self.shape)[self.allowed].tolist()
