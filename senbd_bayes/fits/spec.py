"""The results of maximising, as users see them.

Values are arrays by name, with a row for each draw. The *stated* ones are those that the sampler
gives, fixed ones included; everything else follows from them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import Family
from senbd_bayes.core.kernels import KERNELS, Kernel
from senbd_bayes.core.paths import LatentProcess
from senbd_bayes.data.counts import CountData
from senbd_bayes.data.time_index import format_period
from senbd_bayes.inference.parameters import Parameter
from senbd_bayes.inference.sampling import Sample


class Criteria(NamedTuple):
    """AIC and BIC; `note` says why they are NaN, or doubtful."""

    aic: float
    bic: float
    note: str = ""


@dataclass(frozen=True, repr=False)
class MapEstimate:
    """The mode of the posterior, in the parameters that the priors are stated on.

    Attributes
    ----------
    params : pandas.Series
        The estimates in both parametrisations, with `nu` and `steady_mean`.
    log_likelihood : float
        The log-likelihood at `params`.
    max_log_likelihood : float
        The maximum of the log-likelihood; the same under ``priors="uniform"``.
    aic, bic : float
        From `max_log_likelihood`, whatever the priors. An estimate on a bound counts as a
        parameter; a fixed one does not.
    at_bound : tuple of str
        The estimates that lie on an edge of their range or of their prior's.
    notes : tuple of str
        What each such edge means.
    """

    params: pd.Series
    log_likelihood: float
    max_log_likelihood: float
    aic: float
    bic: float
    at_bound: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        criteria = (
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        )
        table = self.params.to_string(float_format="{:.5g}".format)
        return "\n".join([f"MAP estimate: {criteria}", table, *self.notes])


EMPTY_HISTORY = "history: empty; nothing came before the first count"
_VALUES_A_STRETCH = 3_000_000


def rows_in(values: Mapping[str, np.ndarray]) -> int:
    """Return the number of draws."""
    return len(next(iter(values.values())))


class ModelSpec(ABC):
    """A model of any kind of data: its parameters, and the terms of its likelihood."""

    counts_name = "counts"
    # What readers call the result of `nu_now`.
    nu_name = "nu"
    # A heading for the sentences of `interpret`.
    interpreted = ""

    @property
    @abstractmethod
    def subject(self) -> str:
        """A short name for the data."""

    @property
    @abstractmethod
    def data_line(self) -> str:
        """Which data the model describes, in words."""

    @property
    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """The parameters whose priors or fixed values are known, under their stated names."""

    @property
    def free(self) -> list[Parameter]:
        """Those that are not fixed."""
        return [parameter for parameter in self.parameters if parameter.fixed is None]

    @property
    @abstractmethod
    def estimated(self) -> list[str]:
        """The names in the posterior of what was sampled."""

    @property
    @abstractmethod
    def coords(self) -> dict[str, pd.Index]:
        """The labels of each dimension that a named value may have."""

    @abstractmethod
    def dims(self, name: str) -> tuple[str, ...]:
        """Return the dimensions of anything that `derive` returns."""

    @abstractmethod
    def sampled(self, idata: xr.DataTree) -> Values:
        """Read the stated values from a fit's groups."""

    @abstractmethod
    def derive(self, sampled: Mapping[str, Any]) -> Values:
        """Return every value that users see, by name."""

    @property
    def paths(self) -> dict[str, str]:
        """The kind of each path among the stated values: `drift`, `nu_drift`, both or neither."""
        return {}

    def latent_processes(self, sampled: Mapping[str, Any]) -> dict[str, LatentProcess]:
        """Return how each of those moves."""
        return {}

    def horizon_words(self, horizon: Any) -> str:
        """Name the span that a forecast covers, or refuse it."""
        horizon = check_count("horizon", horizon)
        return "the next period" if horizon == 1 else f"the next {horizon:,} periods"

    @property
    def future_needs(self) -> tuple[str, ...]:
        """The arguments of `forecast` that the model cannot do without."""
        return ()

    def unfiltered_path(self, idata: xr.DataTree) -> str | None:
        """Name a variable that follows the counts as a path does, but that no filter knows."""
        return None

    def nu_now(self, named: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the branching ratio that decides whether the process is steady at the end."""
        return named["nu"]

    def nu_by_series(self, named: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """Return each series' own nu on (draw, series), if they are pooled about a typical one."""
        return None

    def interpret(self, named: Mapping[str, np.ndarray]) -> list[str]:
        """Return sentences on what the draws mean, in the words of the model's own field."""
        return []

    @property
    @abstractmethod
    def terms_index(self) -> pd.Index:
        """A label for each term of the likelihood."""

    @abstractmethod
    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield the terms on (draw, term), a bounded stretch at a time."""

    @abstractmethod
    def observed_data(self) -> xr.Dataset:
        """Return the data as ArviZ's group."""

    @abstractmethod
    def difference_from(self, other: "ModelSpec") -> str | None:
        """Say how the two models' data differ, and what to do; None if they are the same."""

    def mismatch_with(self, other: "ModelSpec") -> str | None:
        """Say why two likelihoods of the same data cannot be compared; None if they can."""
        return None

    @property
    @abstractmethod
    def no_refit(self) -> str | None:
        """Why the model cannot be fitted again; None if it can."""

    @abstractmethod
    def criteria(self) -> Criteria:
        """Return AIC and BIC."""

    @abstractmethod
    def find_map(self) -> MapEstimate | None:
        """Return the mode of the posterior; None if it cannot be searched for."""

    @abstractmethod
    def draw_prior(self, count: int, rng: np.random.Generator) -> Values | None:
        """Return stated values from the prior, perhaps fewer if that is slow; None if unknown."""

    @abstractmethod
    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Return JSON data and arrays, from which the model's class restores it."""

    def entries(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Return each entry of some values, under ArviZ's name; none of those that vary in time."""
        entries = {}
        for name, value in values.items():
            if "time" not in (dims := self.dims(name)):
                labels = product(*(map(str, self.coords[dim]) for dim in dims))
                for label, entry in zip(labels, np.ravel(value), strict=True):
                    entries[f"{name}[{', '.join(label)}]" if dims else name] = float(entry)
        return entries


class Background(NamedTuple):
    """What a model takes as given in each series' baseline, for models that stand in for it.

    `exposure` is on (series, period), and `design` on (term, period), with `scales` for its terms.
    `ongoing` says whether the series were under way before their first counts.
    """

    exposure: np.ndarray
    design: np.ndarray
    scales: np.ndarray
    ongoing: bool


class CountSpec(ModelSpec):
    """A model of counts: for given draws, its drivers over past or future periods.

    `kernel` is None if there is no excitation.
    """

    data: CountData
    family: Family
    kernel: Kernel | None
    exposure: np.ndarray | None = None

    @property
    @abstractmethod
    def history_name(self) -> str:
        """Whether the history before the first count is "empty" or "ongoing"."""

    @abstractmethod
    def process_params(self, sampled: Values, periods: slice) -> ProcessParams:
        """Return the baseline, nu, kernel and dispersion of some of the fitted periods."""

    @abstractmethod
    def future_values(self, index: pd.Index, given: Mapping[str, Any]) -> dict[str, Any]:
        """Check what users give for the periods that follow, by the name of its argument."""

    @abstractmethod
    def process_params_ahead(
        self, sampled: Values, future: Mapping[str, Any], horizon: int, rng: np.random.Generator
    ) -> ProcessParams:
        """Return the drivers of the periods that follow, given `future_values`.

        Each path is drawn onward from its last fitted period, unless `future` holds its values.
        """

    @abstractmethod
    def background(self, sampled: Values, paths: bool = True) -> Background:
        """Return what a simple model of one series needs in order to have the same baseline.

        With `paths`, the exposure includes the median of the baseline's path, if it has one.
        """

    def window(self, stop: int) -> Self:
        """Return the same model of the first periods, which knows nothing of later ones."""
        raise ValueError(self.no_refit)

    def future_values_of(self, longer: Any, horizon: int) -> dict[str, Any]:
        """Return `future_values` from the model that this one is a window of."""
        raise ValueError(self.no_refit)

    def sample(self, seed: int, options: Mapping[str, Any], progress: str | None = None) -> Sample:
        """Draw from the posterior."""
        raise ValueError(self.no_refit)

    @property
    def subject(self) -> str:
        """The name of the one series, or the number of several."""
        return self.data.subject

    @property
    def data_line(self) -> str:
        """Which counts the model describes."""
        return str(self.data)

    @property
    def terms_index(self) -> pd.Index:
        """The scored periods."""
        return self.data.index[self.data.scored]

    def observed_data(self) -> xr.Dataset:
        """Return the counts of every period."""
        return self.data.observed_data().rename(counts=self.counts_name)

    def dynamics(self, drivers: ProcessParams, horizon: int = 0) -> BatchedProcess:
        """Lay out drivers for a run through the fitted periods and `horizon` more."""
        kernel = self.kernel or KERNELS["exponential"]
        return BatchedProcess.of(self.family, kernel, drivers, len(self.data.index) + horizon)

    def stretches(
        self, sampled: Values, horizon: int = 0
    ) -> Iterator[tuple[slice, BatchedProcess, np.ndarray, np.ndarray]]:
        """Yield each stretch of periods with its dynamics, its means, and the history after it."""
        rows, (series, length) = rows_in(sampled), self.data.fed.shape
        step, history = max(_VALUES_A_STRETCH // (rows * series), 8), None
        for start in range(0, length, step):
            periods = slice(start, min(start + step, length))
            dynamics = self.dynamics(self.process_params(sampled, periods), horizon)
            history = dynamics.empty_history(rows, series) if history is None else history
            yield periods, dynamics, dynamics.means(history, self.data.fed[:, periods]), history

    def history(self, sampled: Values, horizon: int) -> np.ndarray:
        """Return what each draw remembers after the last period."""
        for *_, history in self.stretches(sampled, horizon):
            last = history
        return last

    def log_likelihood_blocks(self, sampled: Values) -> Iterator[np.ndarray]:
        """Yield the scored periods' terms, each summed over the series."""
        for periods, dynamics, means, _ in self.stretches(sampled):
            scored = self.data.is_scored[:, periods]
            terms = dynamics.score(means, self.data.fed[:, periods], scored)
            terms = terms[:, 0] if len(scored) == 1 else terms.sum(axis=1)
            if (keep := scored.any(axis=0)).any():
                yield terms if keep.all() else terms[:, keep]

    def difference_from(self, other: ModelSpec) -> str | None:
        """Require the same counts, scored in the same periods; the series may be in any order."""
        if not isinstance(other, CountSpec):
            return "only one is a model of counts. Compare each with models of its own kind"
        mine, theirs = self.data, other.data
        rows: Any = slice(None)
        if len(mine.series) > 1 and set(mine.series) == set(theirs.series):
            rows = theirs.series.get_indexer(mine.series)
        values = theirs.values[rows]
        if values.shape != mine.values.shape or not theirs.index.equals(mine.index):
            return "their periods or series differ. Fit both to the same counts"
        if (differs := np.nan_to_num(values, nan=-1) != np.nan_to_num(mine.values, nan=-1)).any():
            period = format_period(mine.index[differs.any(axis=0).argmax()])
            return f"their counts first differ at {period}. Fit both to the same counts"
        if not np.array_equal(theirs.is_scored[rows], mine.is_scored):
            return (
                "they score different periods. Give both the same presample, and mark periods "
                "with no exposure as missing"
            )
        return None


class FittedModel(Protocol):
    """The model of a fit."""

    @property
    def title(self) -> str:
        """What readers call it."""

    @property
    def spec(self) -> ModelSpec:
        """What it is."""

    @classmethod
    def restored(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Rebuild the model from its definition's `to_saved`."""
