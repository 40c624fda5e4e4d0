"""A fit's draws: as plain arrays for the package, and as the labelled groups that ArviZ reads."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import check_probability
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.errors import Message
from senbd_bayes.fits.spec import CountSpec, ModelSpec, rows_in
from senbd_bayes.inference.sampling import Diagnostics, diagnose

# The labels of the dimensions chain and draw.
type Labels = Mapping[str, Sized]

NEEDS_COUNTS = Message(
    "needs_counts",
    "This needs a model of counts.",
    "Count the events in periods with bin_events, and fit SENBD or Hawkes to those. A model of "
    "event times has check, compare by LOO, and forecast.",
)
_OPTIMISTIC = Message(
    "short_series",
    "A series this short tends to understate nu, so P(nu < 1) is somewhat optimistic.",
)
# Up to this many periods, the likelihood's own bias makes intervals of a large nu too low.
_SHORT = 200
# The pointwise log-likelihood is stored if either limit holds; it takes 8 bytes a value.
_STORED_PERIODS = 10_000
_STORED_VALUES = 40_000_000


@dataclass(frozen=True, eq=False)
class Draws:
    """A model's specification and its `sampled` values, with a row for each chain and draw."""

    spec: ModelSpec
    idata: xr.DataTree
    sampled: Values

    @cached_property
    def count_spec(self) -> CountSpec:
        """The specification, or an error if it is not one of counts."""
        if not isinstance(self.spec, CountSpec):
            raise ValueError(NEEDS_COUNTS)
        return self.spec

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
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
    def derived(self) -> Values:
        """Every value that users see, fixed or not; nu is 0 without excitation."""
        return {"nu": np.zeros(rows_in(self.sampled))} | self.spec.derive(self.sampled)

    @cached_property
    def nu(self) -> np.ndarray:
        """The branching ratio that decides whether the process is steady."""
        return self.spec.nu_now(self.derived)

    @property
    def nu_moves(self) -> bool:
        """Whether nu differs from period to period."""
        return "nu_t" in self.derived

    @property
    def nu_by_series(self) -> np.ndarray | None:
        """Each series' own nu on (draw, series), if they are pooled about a typical one."""
        return self.derived["nu"] if self.spec.dims("nu") == ("series",) else None

    @property
    def steadiness_caveat(self) -> str:
        """What to say beside P(nu < 1), if the series is short enough for it to be optimistic."""
        low, high = np.quantile(self.nu, [0.05, 0.95])
        in_doubt = low < min(high, 1) and high > 0.5
        return _OPTIMISTIC if in_doubt and len(self.spec.data.terms_index) <= _SHORT else ""

    def spread(self, count: int) -> Values:
        """Return the sampled values of so many draws, spread evenly, repeating if they are few."""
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


def as_rows(draws: xr.DataArray | xr.Variable) -> np.ndarray:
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


def with_interval(draws: np.ndarray, unit: str = "") -> str:
    """Write the median of some draws, and their 90% interval."""
    median, lower, upper = (f"{end:.3g}{unit}" for end in median_and_interval(draws, 0.9))
    return f"{median} (90% interval {lower} to {upper})"


# ---- ArviZ's groups


def numbered(chains: int, draws: int) -> Labels:
    """Return the labels of new chains and draws."""
    return {"chain": range(chains), "draw": range(draws)}


def per_draw(spec: ModelSpec, values: Values, labels: Labels) -> xr.Dataset:
    """Return values that have a row for each draw as a group, on (chain, draw, ...)."""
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


def observed_group(spec: ModelSpec) -> xr.Dataset:
    """Return the group `observed_data`."""
    return spec.data.observed_data().rename(counts=spec.observed_name)


def can_hold_terms(spec: ModelSpec, draws: int) -> bool:
    """Return whether the pointwise log-likelihood fits in memory."""
    terms = len(spec.data.terms_index)
    return terms <= _STORED_PERIODS or terms * draws <= _STORED_VALUES


def log_likelihood_group(spec: ModelSpec, sampled: Values, labels: Labels) -> dict[str, xr.Dataset]:
    """Return the group `log_likelihood` under its name, or nothing if it would fill memory."""
    if not can_hold_terms(spec, rows_in(sampled)):
        return {}
    index, done = spec.data.terms_index, 0
    terms = np.empty((rows_in(sampled), len(index)))
    for block in spec.log_likelihood_blocks(sampled):
        if block.shape == terms.shape:
            terms = block
        else:
            terms[:, done : done + block.shape[1]] = block
            done += block.shape[1]
    coords = {**labels, **time_coordinate(index, boxed=True)}
    shape = [len(axis) for axis in coords.values()]
    array = xr.DataArray(terms.reshape(shape), coords, list(coords))
    return {"log_likelihood": array.to_dataset(name=spec.observed_name)}


def with_sample_dims(idata: xr.DataTree) -> xr.DataTree:
    """Give back the dimension that selecting one chain, or one draw, took away."""
    dims = ("chain", "draw")
    if all(dim in idata["posterior"].dims for dim in dims):
        return idata

    def restored(group: xr.Dataset) -> xr.Dataset:
        lost = [dim for dim in dims if dim in group.coords and dim not in group.dims]
        return group.expand_dims(lost).transpose(*dims, ...) if lost else group

    return idata.map_over_datasets(restored)
