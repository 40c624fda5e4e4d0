"""The interface that follows a fit: all that comparisons, checks and forecasts know of a model.

The package's own models implement it in `models/spec.py`, and an analyst's in `own.py`. *Values*
are arrays by name, with a row for each draw. The *sampled* values are those that the sampler gives,
together with the fixed parameters. All else is derived from them.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from senbd_bayes.aliases import Json, Options, TableLike, Values
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import Family
from senbd_bayes.core.kernels import EXPONENTIAL, Kernel
from senbd_bayes.core.parameters import Parameter
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.data.counts import CountData
from senbd_bayes.data.events import EventData
from senbd_bayes.errors import Message

EMPTY_HISTORY = "history: empty; nothing came before the first count"
_VALUES_A_STRETCH = 3_000_000


class ModelSpec(Protocol):
    """A model of any kind of data, frozen: its parameters, and the terms of its likelihood."""

    @property
    def data(self) -> CountData | EventData:
        """The counts or the events that the model describes."""

    @property
    def observed_name(self) -> str:
        """The name of the data in the groups that ArviZ reads."""

    @property
    def parameters(self) -> list[Parameter]:
        """The parameters whose priors or fixed values are known, under their sampled names."""

    @property
    def free(self) -> list[Parameter]:
        """The parameters that are not fixed."""

    @property
    def estimated(self) -> list[str]:
        """The names in the posterior of all that was sampled."""

    @property
    def paths(self) -> dict[str, str]:
        """The kind of each latent path among the sampled values, `drift` and `nu_drift`."""

    @property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of each dimension that a value may have."""

    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of one draw of a sampled or a derived value."""

    def read_sampled(self, idata: xr.DataTree) -> Values:
        """Return the sampled values from a fit's groups."""

    def derive(self, sampled: Values) -> Values:
        """Return every value that users see, by name."""

    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield the terms on (draw, term), a bounded stretch at a time."""

    def draw_prior(self, count: int, rng: np.random.Generator) -> Values | None:
        """Return sampled values from the prior, perhaps fewer if that is slow; None if unknown."""

    @property
    def nu_name(self) -> str:
        """What readers call the result of `nu_now`."""

    def nu_now(self, derived: Values) -> np.ndarray:
        """Return the branching ratio that decides whether the process is steady at the end."""

    @property
    def interpretation_title(self) -> str:
        """A heading for the sentences of `interpret`."""

    def interpret(self, derived: Values) -> list[str]:
        """Return any sentences on what the draws mean, in the words of the model's own field."""

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The arguments of `forecast` that the model cannot do without."""

    @property
    def no_refit(self) -> Message | None:
        """Why the model cannot be fitted again; None if it can."""

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return the description and the arrays from which the model's class restores it."""


class Background(NamedTuple):
    """What a model takes as given in each series' baseline, for simpler models to share.

    `exposure` is on (series, period), and `design` on (term, period), with `scales` for its terms.
    `ongoing` says whether the series were under way before their first counts.
    """

    exposure: np.ndarray
    design: np.ndarray
    scales: np.ndarray
    ongoing: bool


@runtime_checkable
class CountSpec(ModelSpec, Protocol):
    """A model of counts: it gives its process's parameters in past or future periods."""

    @property
    def data(self) -> CountData:
        """The counts."""

    @property
    def family(self) -> Family:
        """The distribution of a count given its mean."""

    @property
    def kernel(self) -> Kernel | None:
        """The memory kernel; None if there is no excitation."""

    @property
    def exposure(self) -> np.ndarray | None:
        """The exposure or the pool on (series, period), if users gave one."""

    @property
    def history_name(self) -> str:
        """Whether the history before the first count is "empty" or "ongoing"."""

    def latent_processes(self, sampled: Values) -> dict[str, LatentProcess]:
        """Return how each of `paths` moves."""

    def process_params(self, sampled: Values, periods: slice) -> ProcessParams:
        """Return the process's parameters in some of the fitted periods."""

    def future_values(self, index: pd.Index, given: Mapping[str, TableLike | None]) -> Options:
        """Check what users give for the periods that follow, by the name of its argument."""

    def process_params_ahead(
        self, sampled: Values, future: Options, horizon: int, rng: np.random.Generator
    ) -> ProcessParams:
        """Return the process's parameters in the periods that follow, given `future_values`.

        Each path is drawn onward from its last fitted period, unless `future` holds its values.
        """

    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Return what a simple model of one series needs in order to have the same baseline.

        With `paths`, the exposure includes the median of the baseline's path, if it has one.
        """


class FittedModel(Protocol):
    """The model of a fit, as users hold it."""

    @property
    def title(self) -> str:
        """The model's name in tables and sentences, such as SE-NBD."""

    @property
    def spec(self) -> ModelSpec:
        """The model's frozen specification."""

    @classmethod
    def restored(cls, fields: Json, arrays: xr.Dataset) -> Self:
        """Rebuild the model from what its specification's `to_saved` returned."""


def rows_in(values: Values) -> int:
    """Return the number of draws."""
    return len(next(iter(values.values())))


def entries(spec: ModelSpec, values: Mapping[str, ArrayLike]) -> dict[str, float]:
    """Return each entry of one draw's values under ArviZ's name, unless it varies in time."""
    found = {}
    for name, value in values.items():
        dims = spec.dims(name)
        if "time" not in dims:
            labels = product(*(map(str, spec.coords[dim]) for dim in dims))
            for label, entry in zip(labels, np.ravel(value), strict=True):
                found[f"{name}[{', '.join(label)}]" if dims else name] = float(entry)
    return found


# ---- The forward pass: running a model of counts through its data, for many draws


class Stretch(NamedTuple):
    """Some periods, their process, their conditional means, and the kernel's states after them."""

    periods: slice
    process: BatchedProcess
    means: np.ndarray
    states: np.ndarray


def batched_process(spec: CountSpec, params: ProcessParams, horizon: int = 0) -> BatchedProcess:
    """Lay out a process's parameters for a run through the fitted periods and `horizon` more."""
    length = len(spec.data.index) + horizon
    return BatchedProcess.of(spec.family, spec.kernel or EXPONENTIAL, params, length)


def stretches(spec: CountSpec, sampled: Values, horizon: int = 0) -> Iterator[Stretch]:
    """Yield the fitted periods in order, as many at a time as fit in memory."""
    rows, (series, length) = rows_in(sampled), spec.data.fed.shape
    step, states = max(_VALUES_A_STRETCH // (rows * series), 8), None
    for start in range(0, length, step):
        periods = slice(start, min(start + step, length))
        process = batched_process(spec, spec.process_params(sampled, periods), horizon)
        if states is None:
            states = process.initial_states(rows, series)
        yield Stretch(periods, process, process.means(states, spec.data.fed[:, periods]), states)


def final_states(spec: CountSpec, sampled: Values, horizon: int) -> np.ndarray:
    """Return what each draw remembers after the last period, for a run of `horizon` more."""
    for stretch in stretches(spec, sampled, horizon):
        states = stretch.states
    return states


def count_log_likelihood(spec: CountSpec, sampled: Values) -> Iterator[np.ndarray]:
    """Yield the scored periods' terms on (draw, period), each summed over the series."""
    for periods, process, means, _ in stretches(spec, sampled):
        scored = spec.data.is_scored[:, periods]
        terms = process.log_likelihood(means, spec.data.fed[:, periods], scored)
        terms = terms[:, 0] if len(scored) == 1 else terms.sum(axis=1)
        has_term = scored.any(axis=0)
        if has_term.all():
            yield terms
        elif has_term.any():
            yield terms[:, has_term]
