"""One named parameter of a model: where it sits in the vector, and its prior or fixed value."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from senbd_bayes.models.prior_families import PriorData, StandardPrior, standard_prior
from senbd_bayes.process.parameters import NATURAL_NAME, domain


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number or an array of them.

    `slots` are its positions in the parameter vector, and entries outside `allowed` are zero. With
    neither `prior` nor `fixed` it is flat over its whole range, as for maximum likelihood.
    """

    name: str
    dims: tuple[str, ...]
    slots: np.ndarray
    allowed: np.ndarray
    prior: PriorData | None = None
    fixed: np.ndarray | None = None

    @property
    def natural_name(self) -> str:
        """The parameter whose place this one takes, if it is one of the paper's."""
        return NATURAL_NAME.get(self.name, self.name)

    @cached_property
    def standard(self) -> StandardPrior | None:
        """The prior's compiled form, cut to the parameter's range; None if it has no such form."""
        found = standard_prior(self.prior or {"dist": "Uniform"})
        if found is None:
            return None
        lower, upper = domain(self.name)
        if self.prior:
            lower, upper = np.maximum(lower, found.lower), np.minimum(upper, found.upper)
        return found._replace(lower=lower, upper=upper)

    @property
    def is_truncated(self) -> bool:
        """Whether the prior as given reaches outside the parameter's range."""
        whole = None if self.prior is None else standard_prior(self.prior)
        lower, upper = domain(self.name)
        return whole is not None and bool(np.any((whole.lower < lower) | (whole.upper > upper)))

    def entries(self, value: Any) -> list[float]:
        """Return a number, or an array of the parameter's shape, for each allowed entry."""
        if not self.dims:
            return [float(value)]
        return np.broadcast_to(value, self.slots.shape)[self.allowed].tolist()
