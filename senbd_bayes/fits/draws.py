"""A fit's draws as plain arrays, which is how the rest of the package reads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import check_probability
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.fits.spec import CountSpec, ModelSpec, rows_in
from senbd_bayes.inference.diagnostics import Diagnostics, diagnose

# Up to this many periods, the likelihood's own bias makes intervals of a large nu too low.
_SHORT = 200
NEEDS_COUNTS = (
    "This needs a model of counts. Count the events in periods with bin_events, and fit SENBD or "
    "Hawkes to those. A model of event times has check, compare by LOO, and forecast."
)


@dataclass(frozen=True, eq=False)
class Draws:
    """The stated values of `idata`, with a row for each chain and draw."""

    spec: ModelSpec
    idata: xr.DataTree
    sampled: Values

    @property
    def count_spec(self) -> CountSpec:
        """The definition, which must be one of counts."""
        if not isinstance(self.spec, CountSpec):
            raise ValueError(NEEDS_COUNTS)
        return self.spec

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
        return {"nu": np.zeros(rows_in(self.sampled))} | self.spec.derive(self.sampled)

    @cached_property
    def nu(self) -> np.ndarray:
        """The branching ratio that decides whether the process is steady."""
        return self.spec.nu_now(self.named)

    @property
    def steadiness_caveat(self) -> str:
        """What to say beside P(nu < 1), if the series is short enough for it to be optimistic."""
        low, high = np.quantile(self.nu, [0.05, 0.95])
        if len(self.spec.terms_index) > _SHORT or not (low < min(high, 1) and high > 0.5):
            return ""
        return "A series this short tends to understate nu, so P(nu < 1) is somewhat optimistic."

    def spread(self, count: int) -> Values:
        """Return the stated values of draws spread evenly, repeating if they are few."""
        rows = np.arange(count) * rows_in(self.sampled) // count
        return {name: values[rows] for name, values in self.sampled.items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """The worst convergence figures over nu and all that was sampled."""
        posterior, statistics = self.idata["posterior"], self.idata.children.get("sample_stats")
        names = [name for name in {"nu", *self.spec.estimated} if name in posterior]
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


# The pointwise log-likelihood is stored if either limit holds; it takes 8 bytes a value.
_STORED_PERIODS = 10_000
_STORED_VALUES = 40_000_000


def numbered(chains: int, draws: int) -> dict[str, Any]:
    """Return the labels of new chains and draws."""
    return {"chain": range(chains), "draw": range(draws)}


def per_draw(spec: ModelSpec, values: Values, labels: Mapping[str, Any]) -> xr.Dataset:
    """Label values that have a row for each draw."""
    shape = [len(axis) for axis in labels.values()]
    variables = {
        name: ((*labels, *spec.dims(name)), rows.reshape(*shape, *rows.shape[1:]))
        for name, rows in values.items()
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: index for dim, index in spec.coords.items() if dim in used}
    if "time" in coords:
        coords |= time_coordinate(coords["time"], boxed=True)
    return xr.Dataset(variables, {**labels, **coords})


def can_hold_terms(spec: ModelSpec, draws: int) -> bool:
    """Return whether the pointwise log-likelihood fits in memory."""
    terms = len(spec.terms_index)
    return terms <= _STORED_PERIODS or terms * draws <= _STORED_VALUES


def log_likelihood_group(
    spec: ModelSpec, sampled: Values, labels: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """Return the group `log_likelihood`, or nothing if it would fill memory."""
    if not can_hold_terms(spec, rows_in(sampled)):
        return {}
    index, done = spec.terms_index, 0
    terms = np.empty((rows_in(sampled), len(index)))
    for block in spec.log_likelihood_blocks(sampled):
        if block.shape == terms.shape:
            terms = block
        else:
            terms[:, done : (done := done + block.shape[1])] = block
    coords = {**labels, **time_coordinate(index, boxed=True)}
    array = xr.DataArray(
        terms.reshape([len(axis) for axis in coords.values()]), coords, list(coords)
    )
    return {"log_likelihood": array.to_dataset(name=spec.counts_name)}


def with_sample_dims(idata: xr.DataTree) -> xr.DataTree:
    """Give back the dimension that selecting one chain, or one draw, took away."""
    dims = ("chain", "draw")
    if all(dim in idata["posterior"].dims for dim in dims):
        return idata

    def restored(group: xr.Dataset) -> xr.Dataset:
        lost = [dim for dim in dims if dim in group.coords and dim not in group.dims]
        return group.expand_dims(lost).transpose(*dims, ...) if lost else group

    return idata.map_over_datasets(restored)


def total_impact(draws: Draws) -> xr.DataArray:
    """See `Fit.total_impact`."""
    if draws.spec.dims("branching") != ("target", "source"):
        raise ValueError(
            "This needs a fit of MultiSENBD or MultiHawkes. For one series the total impact of an "
            "event is 1 / (1 - nu)."
        )
    branching, steady = draws.named["branching"], draws.nu < 1
    impact = np.full(branching.shape, np.inf)
    impact[steady] = np.linalg.inv(np.eye(branching.shape[-1]) - branching[steady])
    coords = draws.labels | {dim: draws.spec.coords[dim] for dim in ("target", "source")}
    impact = impact.reshape(*draws.shape, *branching.shape[1:])
    return xr.DataArray(impact, coords, list(coords), name="total_impact")


def rank_sources(draws: Draws, prob: float) -> pd.DataFrame:
    """See `Fit.drivers`."""
    impact = total_impact(draws).to_numpy().reshape(draws.named["branching"].shape)
    others = np.eye(len(impact[0])) == 0
    columns: dict[str, np.ndarray] = {}
    for names, matrix in (
        (("impact", "lower", "upper"), impact),
        (("direct", "direct_lower", "direct_upper"), draws.named["branching"]),
    ):
        caused = np.where(others, matrix, 0).sum(axis=1)
        columns |= dict(zip(names, median_and_interval(caused, prob), strict=True))
    table = pd.DataFrame(columns, index=draws.spec.coords["source"])
    return table.sort_values(["impact", "direct"], ascending=False)
