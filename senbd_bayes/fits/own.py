"""An analyst's own PyMC model, known by its draws and the block's inputs that they imply."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FAMILIES, Family
from senbd_bayes.core.kernels import KERNELS, Kernel
from senbd_bayes.core.parameters import spectral_radius
from senbd_bayes.data.counts import CountData
from senbd_bayes.data.exposure import aligned, check_future
from senbd_bayes.errors import DataError
from senbd_bayes.fits.draws import as_rows
from senbd_bayes.fits.saving import restored_record, saved_record
from senbd_bayes.fits.spec import EMPTY_HISTORY, Background, CountSpec, Criteria
from senbd_bayes.inference.parameters import Parameter

# The group of a fit that holds the inputs, and what precedes their names among the stated values.
INPUTS = "block_inputs"
_NO_REFIT = "A fit of your own PyMC model holds its draws, but no recipe to fit it to other counts."


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnSpec(CountSpec):
    """`variables` has the dimensions of those of the model's own that are small enough to list.

    `moving` names the fields of `Drivers` that vary in time, as the block's arguments.
    """

    data: CountData
    family: Family
    kernel: Kernel
    counts_name: str
    edges: np.ndarray
    moving: dict[str, str]
    free_variables: list[str]
    variables: dict[str, list[str]]
    labels: dict[str, list[str]]
    has_past: bool = False
    prior: Callable[[int, np.random.Generator], Values] | None = field(default=None, repr=False)

    no_refit = _NO_REFIT

    @property
    def parameters(self) -> list[Parameter]:
        """None: the priors are PyMC's."""
        return []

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
        """It is ongoing if the block was given a past."""
        return "ongoing" if self.has_past else "empty"

    def dims(self, name: str) -> tuple[str, ...]:
        """Return a listed variable's dimensions."""
        return ("time",) if name == "nu_t" else tuple(self.variables.get(name, ()))

    def sampled(self, idata: xr.DataTree) -> Values:
        """Return the inputs, the listed variables, and each row's chain and draw."""
        posterior = idata["posterior"].to_dataset()
        inputs = idata[INPUTS].to_dataset().sel(chain=posterior["chain"], draw=posterior["draw"])
        labels = xr.broadcast(posterior["chain"], posterior["draw"])
        return (
            {f"{INPUTS}.{name}": as_rows(array) for name, array in inputs.items()}
            | {name: as_rows(posterior[name]) for name in self.variables}
            | {f"{INPUTS}.{array.name}": as_rows(array) for array in labels}
        )

    def derive(self, sampled: Mapping[str, Any]) -> Values:
        """Return the listed variables, after the block's nu in the last period."""
        drivers, size = self.process_params(dict(sampled), slice(None)), len(self.data.series)
        last = np.broadcast_to(drivers.nu[..., -1], (len(drivers.nu), size))
        named = {"nu": last.max(axis=1)}
        if self.edges.size:
            matrices = last[..., None] * np.eye(size)
            matrices[:, self.edges[0], self.edges[1]] += drivers.strengths
            named["nu"] = spectral_radius(matrices)
        if "nu" in self.moving:
            named["nu_t"] = np.median(drivers.nu, axis=1)
        return named | {name: sampled[name] for name in self.variables}

    def unfiltered_path(self, idata: xr.DataTree) -> str | None:
        """Take for a path any free variable with a value for at least every second period."""
        series, periods = self.data.values.shape
        for name in self.free_variables if self.moving else ():
            lengths = idata["posterior"][name].shape[2:] if name in idata["posterior"] else ()
            if any(periods <= 2 * length and length != series for length in lengths):
                return name
        return None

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

    def future_values(self, index: pd.Index, given: Mapping[str, Any]) -> dict[str, Any]:
        """Check that `future` has a value for each input that varies in time, and for no other."""
        for name in given.keys() - {"future"}:
            if given[name] is not None:
                raise DataError(
                    f"A fit of your own model has no {name}. Give what it does to the block's "
                    'inputs instead, as in future={"M0": next_baselines}.'
                )
        future, wanted = given.get("future"), list(self.moving.values())
        future = {} if future is None else future
        if not isinstance(future, Mapping):
            raise DataError('future must be a dictionary, such as {"M0": next_baselines}.')
        for name in future.keys() - wanted:
            raise DataError(f"{name} does not vary in time in this model. Leave it out of future.")
        for name in wanted:
            check_future(f"future[{name!r}]", future.get(name), index, needed=True)
        return {key: self._checked(name, future[name], index) for key, name in self.moving.items()}

    def _checked(self, name: str, value: Any, index: pd.Index) -> xr.DataArray:
        """Return one input on (series, time), and perhaps on chain and draw too."""
        place, series = f"future[{name!r}]", self.data.series
        if isinstance(value, np.ndarray) and value.shape == (len(series), len(index)):
            value = xr.DataArray(value, dims=("series", "time"))
        if not isinstance(value, xr.DataArray):
            frame = aligned(place, value, index)
            value = xr.DataArray(frame.to_numpy(float), dims=("time", "series"))
            value = value if frame.shape[1] == 1 else value.assign_coords(series=frame.columns)
        if "time" in value.indexes:
            times = value.indexes["time"]
            # PyMC cannot hold periods, so a model's own coordinate has their first instants.
            if isinstance(index, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
                times = times.tz_localize(None).to_period(index.freq)
            positions = pd.Series(np.arange(len(times)), times)
            value = value.isel(time=aligned(place, positions, index).iloc[:, 0].to_numpy())
        if set(value.dims) - {"chain", "draw", "series", "time"} or (
            value.sizes.get("time", len(index)) != len(index)
        ):
            raise DataError(
                f"{place} must be on (chain, draw, time) or have shape ({len(index)},), but its "
                f"sizes are {dict(value.sizes)}."
            )
        if "series" in value.indexes:
            rows = value.indexes["series"].astype(str).get_indexer(series.astype(str))
            if rows.min() < 0:
                raise DataError(f"{place} lacks the series {series[rows.argmin()]!r}. Add it.")
            value = value.isel(series=rows)
        if value.sizes.get("series", 1) not in (1, len(series)):
            raise DataError(f"{place} needs one value for all series, or one for each.")
        if not (np.isfinite(value) & (value >= 0)).all():
            raise DataError(f"{place} must be finite and not negative in every period.")
        return value.expand_dims([dim for dim in ("series", "time") if dim not in value.dims])

    def process_params_ahead(
        self, sampled: Values, future: Mapping[str, Any], horizon: int, rng: np.random.Generator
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
                    f"future[{self.moving[name]!r}] lacks some of the fit's chains or draws. "
                    "Compute it from fit.idata.posterior."
                ) from None
            changes[name] = value.transpose(..., "series", "time").to_numpy()
        return self.process_params(sampled, slice(0, 1))._replace(**changes)

    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Take the median baseline as exposure."""
        drivers, shape = self.process_params(sampled, slice(None)), self.data.values.shape
        baseline = np.broadcast_to(np.median(drivers.baseline, axis=0) * drivers.pool, shape)
        typical = baseline.mean(axis=1, keepdims=True)
        exposure = np.divide(baseline, typical, out=np.ones(shape), where=typical > 0)
        return Background(exposure.clip(1e-9), np.empty((0, shape[1])), np.empty(0), self.has_past)

    def criteria(self) -> Criteria:
        """Say that there are none."""
        return Criteria(np.nan, np.nan, f"AIC and BIC need the likelihood's maximum. {_NO_REFIT}")

    def find_map(self) -> None:
        """Return nothing."""

    def draw_prior(self, count: int, rng: np.random.Generator) -> Values | None:
        """Draw from the PyMC model, which a saved fit does not hold."""
        return None if self.prior is None else self.prior(min(count, 2000), rng)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"prior": None}

    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Return all but the inputs, which are a group of the fit."""
        fields, arrays = saved_record(self.data)
        fields |= {"family": self.family.name, "kernel": self.kernel.name}
        fields |= {name: getattr(self, name) for name in _PLAIN}
        fields |= {"history": self.history_name, "sampled": self.free_variables}
        return fields | {"edges": self.edges.tolist()}, arrays


_PLAIN = ("counts_name", "moving", "variables", "labels")


@dataclass(frozen=True, eq=False, repr=False)
class OwnModel:
    """The model of a fit from `Fit.from_pymc`. `pymc_model` is None once it has been saved."""

    spec: OwnSpec
    pymc_model: Any = None

    title = "PyMC model"

    @classmethod
    def restored(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Rebuild the model from its definition's `to_saved`."""
        spec = OwnSpec(
            data=restored_record(fields, arrays),
            family=FAMILIES[fields["family"]],
            kernel=KERNELS[fields["kernel"]],
            edges=np.array(fields["edges"], dtype=np.int64),
            has_past=fields["history"] == "ongoing",
            free_variables=fields["sampled"],
            **{name: fields[name] for name in _PLAIN},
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
        lines += [f"varying in time: {', '.join(own.moving.values())}"] * bool(own.moving)
        lines.append(f"free variables: {', '.join(own.free_variables)}")
        return "\n    ".join([f"{self.title} of {own.data_line}", *lines])
