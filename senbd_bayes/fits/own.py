"""An analyst's own PyMC model, known by its draws and the block's inputs that they imply."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Json, Options, TableLike, Values
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FAMILIES, Family
from senbd_bayes.core.kernels import KERNELS, Kernel
from senbd_bayes.core.parameters import Parameter
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.core.steady_state import dense_ratio
from senbd_bayes.data.containers import aligned, check_future
from senbd_bayes.data.counts import CountData
from senbd_bayes.errors import DataError, Message
from senbd_bayes.fits.draws import as_rows
from senbd_bayes.fits.saving import restored_counts, saved_counts
from senbd_bayes.fits.spec import EMPTY_HISTORY, Background, ModelSpec, count_log_likelihood

if TYPE_CHECKING:
    import pymc as pm

# The group of a fit that holds the inputs, and what precedes their names among the sampled values.
INPUTS = "block_inputs"
_NO_REFIT = Message(
    "own_model_no_refit",
    "A fit of your own PyMC model holds its draws, but no recipe to fit it to other counts.",
)
# The fields that a saved fit holds as they are, under its names for them.
_PLAIN = {
    "observed_name": "counts_name",
    "moving": "moving",
    "free_variables": "sampled",
    "variables": "variables",
    "labels": "labels",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnSpec:
    """The `CountSpec` of an analyst's PyMC model, which holds its `ProcessParams` at every draw.

    Attributes
    ----------
    moving : dict
        The fields of `ProcessParams` that vary in time, with their names in `SelfExciting`.
    free_variables : list of str
        The names of what PyMC sampled.
    variables, labels : dict
        The dimensions of the variables that are small enough to list, and their labels.
    prior : callable, optional
        Draws sampled values from the PyMC model. A saved fit has none.
    """

    data: CountData
    family: Family
    kernel: Kernel
    observed_name: str
    edges: np.ndarray
    moving: dict[str, str]
    free_variables: list[str]
    variables: dict[str, list[str]]
    labels: dict[str, list[str]]
    has_past: bool = False
    prior: Callable[[int, np.random.Generator], Values] | None = field(default=None, repr=False)

    no_refit = _NO_REFIT
    nu_name = "nu"
    interpretation_title = ""
    exposure = None

    # ---- What is PyMC's, and so unknown here

    @property
    def parameters(self) -> list[Parameter]:
        """None: the priors are PyMC's."""
        return []

    @property
    def free(self) -> list[Parameter]:
        """None: the priors are PyMC's."""
        return []

    @property
    def paths(self) -> dict[str, str]:
        """No latent paths, since an analyst's own cannot be filtered or drawn onward."""
        return {}

    def latent_processes(self, sampled: Values) -> dict[str, LatentProcess]:
        """Return none, as there are no `paths`."""
        return {}

    def interpret(self, derived: Values) -> list[str]:
        """Return no sentences, since only the analyst knows what the variables mean."""
        return []

    # ---- The draws

    @property
    def estimated(self) -> list[str]:
        """The model's free variables."""
        return self.free_variables

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the listed variables, and of the counts."""
        own = {dim: pd.Index(labels, name=dim) for dim, labels in self.labels.items()}
        return {"series": self.data.series} | own | {"time": self.data.index}

    @property
    def history_name(self) -> str:
        """The history before the first count: ongoing if `SelfExciting` had a past, or empty."""
        return "ongoing" if self.has_past else "empty"

    def dims(self, name: str) -> tuple[str, ...]:
        """Return a listed variable's dimensions."""
        return ("time",) if name == "nu_t" else tuple(self.variables.get(name, ()))

    def read_sampled(self, idata: xr.DataTree) -> Values:
        """Return the inputs, the listed variables, and each row's chain and draw."""
        posterior = idata["posterior"].to_dataset()
        inputs = idata[INPUTS].to_dataset().sel(chain=posterior["chain"], draw=posterior["draw"])
        labels = xr.broadcast(posterior["chain"], posterior["draw"])
        return (
            {f"{INPUTS}.{name}": as_rows(array) for name, array in inputs.items()}
            | {name: as_rows(posterior[name]) for name in self.variables}
            | {f"{INPUTS}.{array.name}": as_rows(array) for array in labels}
        )

    def derive(self, sampled: Values) -> Values:
        """Return the listed variables, after the block's nu in the last period."""
        params, size = self.process_params(sampled, slice(None)), len(self.data.series)
        nu = np.asarray(params.nu)
        last = np.broadcast_to(nu[..., -1], (len(nu), size))
        derived = {"nu": last.max(axis=1)}
        if self.edges.size:
            derived["nu"] = dense_ratio(last, self.edges, np.asarray(params.strengths))
        if "nu" in self.moving:
            derived["nu_t"] = np.median(nu, axis=1)
        return derived | {name: sampled[name] for name in self.variables}

    def nu_now(self, derived: Values) -> np.ndarray:
        """Return nu in the last period."""
        return derived["nu"]

    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield the scored periods' terms."""
        return count_log_likelihood(self, sampled)

    # ---- The process

    def _input(self, sampled: Values, name: str, periods: slice) -> np.ndarray:
        values = sampled[f"{INPUTS}.{name}"]
        return values[..., periods] if name in self.moving else values

    def process_params(self, sampled: Values, periods: slice) -> ProcessParams:
        """Return the stored inputs."""
        names = ("baseline", "nu", "shape", "dispersion", "pool")
        found = {name: self._input(sampled, name, periods) for name in names}
        found["pool"] = found["pool"][0]
        strengths = sampled.get(f"{INPUTS}.strengths", np.zeros(0))
        past = sampled.get(f"{INPUTS}.past", 0.0)  # Fits saved in version 2 have none.
        return ProcessParams(**found, edges=self.edges, strengths=strengths, past=past)

    @property
    def future_needs(self) -> tuple[str, ...]:
        """`future`, if an input varies in time."""
        return ("future",) if self.moving else ()

    def future_values(self, index: pd.Index, given: Mapping[str, TableLike | None]) -> Options:
        """Check that `future` has a value for each input that varies in time, and for no other."""
        others = [name for name, value in given.items() if name != "future" and value is not None]
        if others:
            raise DataError(
                Message(
                    "own_model_has_no_argument",
                    "A fit of your own model has no {name}.",
                    "Give what it does to the block's inputs instead, as in "
                    'future={{"M0": next_baselines}}.',
                    name=others[0],
                )
            )
        future = {} if given.get("future") is None else given["future"]
        if not isinstance(future, Mapping):
            raise DataError(
                Message(
                    "future_not_dictionary",
                    'future must be a dictionary, such as {{"M0": next_baselines}}.',
                )
            )
        constant = [name for name in future if name not in self.moving.values()]
        if constant:
            raise DataError(
                Message(
                    "future_of_constant",
                    "{name} does not vary in time in this model.",
                    "Leave it out of future.",
                    name=constant[0],
                )
            )
        for name in self.moving.values():
            check_future(f"future[{name!r}]", future.get(name), index, needed=True)
        return {
            key: _checked_future(f"future[{name!r}]", future[name], index, self.data.series)
            for key, name in self.moving.items()
        }

    def process_params_ahead(
        self, sampled: Values, future: Options, horizon: int, rng: np.random.Generator
    ) -> ProcessParams:
        """Put the future values, each draw's own if it has one, in the place of the past ones."""
        changes = {}
        for name, value in future.items():
            dims = [dim for dim in ("chain", "draw") if dim in value.dims]
            try:
                value = value.sel(
                    {dim: xr.Variable("row", sampled[f"{INPUTS}.{dim}"]) for dim in dims}
                )
            except (KeyError, IndexError):
                raise DataError(
                    Message(
                        "future_lacks_draws",
                        "future[{name!r}] lacks some of the fit's chains or draws.",
                        "Compute it from fit.idata.posterior.",
                        name=self.moving[name],
                    )
                ) from None
            changes[name] = value.transpose(..., "series", "time").to_numpy()
        return self.process_params(sampled, slice(0, 1))._replace(**changes)

    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Take the median baseline as exposure."""
        params, shape = self.process_params(sampled, slice(None)), self.data.values.shape
        baseline = np.broadcast_to(np.median(params.baseline, axis=0) * params.pool, shape)
        typical = baseline.mean(axis=1, keepdims=True)
        exposure = np.divide(baseline, typical, out=np.ones(shape), where=typical > 0)
        return Background(exposure.clip(1e-9), np.empty((0, shape[1])), np.empty(0), self.has_past)

    def draw_prior(self, count: int, rng: np.random.Generator) -> Values | None:
        """Draw from the PyMC model, which a saved fit does not hold."""
        return None if self.prior is None else self.prior(min(count, 2000), rng)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"prior": None}

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return all but the inputs, which are a group of the fit."""
        fields, arrays = saved_counts(self.data)
        fields |= {"family": self.family.name, "kernel": self.kernel.name}
        fields |= {key: getattr(self, name) for name, key in _PLAIN.items()}
        return fields | {"history": self.history_name, "edges": self.edges.tolist()}, arrays


def unfiltered_path(spec: ModelSpec, idata: xr.DataTree) -> str | None:
    """Name a variable of an analyst's model that follows the counts as a latent path does.

    That is any free one with a value for at least every second period. No filter knows how it
    moves, so its terms of the likelihood have seen the counts that they predict.
    """
    if not (isinstance(spec, OwnSpec) and spec.moving):
        return None
    series, periods = spec.data.values.shape
    for name in spec.free_variables:
        lengths = idata["posterior"][name].shape[2:] if name in idata["posterior"] else ()
        if any(periods <= 2 * length and length != series for length in lengths):
            return name
    return None


def _checked_future(
    place: str, value: TableLike, index: pd.Index, series: pd.Index
) -> xr.DataArray:
    """Return the future of one input on (series, time), and perhaps on chain and draw too."""
    if isinstance(value, xr.DataArray):
        array = value
    elif isinstance(value, np.ndarray) and value.shape == (len(series), len(index)):
        array = xr.DataArray(value, dims=("series", "time"))
    else:
        frame = aligned(place, value, index)
        array = xr.DataArray(frame.to_numpy(float), dims=("time", "series"))
        if frame.shape[1] > 1:
            array = array.assign_coords(series=frame.columns)
    if "time" in array.indexes:
        times = array.indexes["time"]
        # PyMC cannot hold periods, so a model's own coordinate has their first instants.
        if isinstance(index, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).to_period(index.freq)
        positions = pd.Series(np.arange(len(times)), times)
        array = array.isel(time=aligned(place, positions, index).iloc[:, 0].to_numpy())
    other_dims = set(array.dims) - {"chain", "draw", "series", "time"}
    if other_dims or array.sizes.get("time", len(index)) != len(index):
        raise DataError(
            Message(
                "future_wrong_shape",
                "{place} must be on (chain, draw, time) or have shape ({periods},), but its "
                "sizes are {sizes}.",
                place=place,
                periods=len(index),
                sizes=dict(array.sizes),
            )
        )
    if "series" in array.indexes:
        rows = array.indexes["series"].astype(str).get_indexer(series.astype(str))
        if rows.min() < 0:
            raise DataError(
                Message(
                    "future_lacks_series",
                    "{place} lacks the series {series!r}.",
                    "Add it.",
                    place=place,
                    series=series[rows.argmin()],
                )
            )
        array = array.isel(series=rows)
    if array.sizes.get("series", 1) not in (1, len(series)):
        raise DataError(
            Message(
                "future_wrong_series",
                "{place} needs one value for all series, or one for each.",
                place=place,
            )
        )
    if not (np.isfinite(array) & (array >= 0)).all():
        raise DataError(
            Message(
                "future_out_of_range",
                "{place} must be finite and not negative in every period.",
                place=place,
            )
        )
    return array.expand_dims([dim for dim in ("series", "time") if dim not in array.dims])


@dataclass(frozen=True, eq=False, repr=False)
class OwnModel:
    """The model of a fit from `Fit.from_pymc`. `pymc_model` is None once it has been saved."""

    spec: OwnSpec
    pymc_model: "pm.Model | None" = None

    title = "PyMC model"

    @classmethod
    def restored(cls, fields: Json, arrays: xr.Dataset) -> Self:
        """Rebuild the model from what its specification's `to_saved` returned."""
        spec = OwnSpec(
            data=restored_counts(fields, arrays),
            family=FAMILIES[fields["family"]],
            kernel=KERNELS[fields["kernel"]],
            edges=np.array(fields["edges"], dtype=np.int64),
            has_past=fields["history"] == "ongoing",
            **{name: fields[key] for name, key in _PLAIN.items()},
        )
        return cls(spec)

    @property
    def counts(self) -> pd.Series | pd.DataFrame:
        """A copy of the counts, as floats with NaN where missing."""
        return self.spec.data.presented(self.spec.data.counts.copy())

    def __repr__(self) -> str:
        own = self.spec
        lines = [f"x_t ~ {own.family.formula}", own.kernel.formula]
        if own.has_past:
            lines.append("history: ongoing; before the first count, x_s is the block's past")
        else:
            lines.append(EMPTY_HISTORY)
        if own.moving:
            lines.append(f"varying in time: {', '.join(own.moving.values())}")
        lines.append(f"free variables: {', '.join(own.free_variables)}")
        return "\n    ".join([f"{self.title} of {own.data}", *lines])
