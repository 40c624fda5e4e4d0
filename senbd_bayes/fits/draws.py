"""A fit's draws as plain arrays, which is how the rest of the package reads them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from senbd_bayes.fits.protocol import CountDefinition, Definition, Values, rows_in
from senbd_bayes.inference.diagnostics import Diagnostics, diagnose
from senbd_bayes.process.arguments import check_probability

# Up to this many periods, the likelihood's own bias makes intervals of a large nu too low.
_SHORT = 200
NEEDS_COUNTS = (
    "This needs a model of counts. Count the events in periods with bin_events, and fit SENBD or "
    "Hawkes to those. A model of event times has check, compare by LOO, and forecast."
)


@dataclass(frozen=True, eq=False)
class Draws:
    """The stated values of `idata`, with a row for each chain and draw."""

    definition: Definition
    idata: xr.DataTree
    stated: Values

    @property
    def process(self) -> CountDefinition:
        """The definition, which must be one of counts."""
        if not isinstance(self.definition, CountDefinition):
            raise ValueError(NEEDS_COUNTS)
        return self.definition

    @cached_property
    def labels(self) -> dict[str, Any]:
        """The labels of the chains and the draws."""
        return {dim: self.idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")}

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of chains and of draws."""
        return len(self.labels["chain"]), len(self.labels["draw"])

    @property
    def seed(self) -> int:
        """The seed of the sampling, which later steps reuse so that they repeat."""
        return int(self.idata["posterior"].attrs.get("random_seed", 0))

    @cached_property
    def named(self) -> Values:
        """Every value that users see, fixed or not; nu is 0 without excitation."""
        return {"nu": np.zeros(rows_in(self.stated))} | self.definition.derive(self.stated)

    @cached_property
    def nu(self) -> np.ndarray:
        """The branching ratio that decides whether the process is steady."""
        return self.definition.nu_now(self.named)

    @property
    def steadiness_caveat(self) -> str:
        """What to say beside P(nu < 1), if the series is short enough for it to be optimistic."""
        low, high = np.quantile(self.nu, [0.05, 0.95])
        if len(self.definition.terms_index) > _SHORT or not (low < min(high, 1) and high > 0.5):
            return ""
        return "A series this short tends to understate nu, so P(nu < 1) is somewhat optimistic."

    def spread(self, count: int) -> Values:
        """Return the stated values of draws spread evenly, repeating if they are few."""
        rows = np.arange(count) * rows_in(self.stated) // count
        return {name: values[rows] for name, values in self.stated.items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The worst convergence figures over nu and all that was sampled."""
        posterior, statistics = self.idata["posterior"], self.idata.children.get("sample_stats")
        names = [name for name in {"nu", *self.definition.estimated} if name in posterior]
        diverging = np.zeros(self.shape, dtype=bool)
        if statistics is not None and "diverging" in statistics:
            diverging = statistics["diverging"].sel(self.labels).to_numpy()
        return diagnose((posterior[name].to_numpy() for name in names), diverging)


def as_rows(draws: Any) -> np.ndarray:
    """Return a variable on (chain, draw, ...) with a row for each draw."""
    values = draws.transpose("chain", "draw", ...).to_numpy()
    # One layout for sampled and loaded draws, so that their sums agree to the last digit.
    return np.ascontiguousarray(values).reshape(-1, *values.shape[2:])


def median_and_interval(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the median and the ends of the equal-tailed interval along the first axis.

    Each is one of the draws, so counts stay whole and infinities do no harm.
    """
    tail = (1 - check_probability(prob)) / 2
    return np.quantile(draws, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
