"""Forecasts that carry each posterior draw on from its own last state."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.exposure import future_exposure
from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.models.fit import Fit, median_and_interval, require_fit
from senbd_bayes.models.sampling import Seed, time_coordinate
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.arguments import check_count, check_probability
from senbd_bayes.process.layout import make_table
from senbd_bayes.process.simulation import EXPLOSION_LIMIT, Paths, check_size, simulate_paths


@dataclass(frozen=True, repr=False)
class Forecast:
    """The result of `forecast`.

    Attributes
    ----------
    paths : xarray.DataArray
        Future counts on (chain, draw, time), or (chain, draw, time, series).
    observed : pandas.Series or pandas.DataFrame
        The counts that the paths continue.
    share_unsteady : float
        The share of paths whose draw has ``nu >= 1``.
    exploded : int
        The paths that reached 1e15 events in a period, where they are held.
    """

    paths: xr.DataArray
    observed: pd.Series | pd.DataFrame
    share_unsteady: float
    exploded: int

    @property
    def notes(self) -> list[str]:
        """Sentences on the paths that are not steady or that exploded."""
        notes = []
        if self.share_unsteady:
            share = f"{self.share_unsteady:.1%}" if self.share_unsteady >= 0.001 else "Under 0.1%"
            notes.append(
                f"{share} of the paths have nu ≥ 1 and tend to grow without limit. They stay in."
            )
        if self.exploded:
            notes.append(
                f"{self.exploded} paths exploded and are held at {EXPLOSION_LIMIT:g} events a "
                "period, so means and expected shortfalls are only lower limits. Go by the "
                "quantiles, or shorten the horizon."
            )
        return notes

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(float_format="{:.1f}".format), *self.notes])

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Summarise each future period.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the equal-tailed interval.

        Returns
        -------
        pandas.DataFrame
            `mean`, `median`, `lower` and `upper`, with a row for each period (and series).
        """
        labels = [self.paths.get_index(dim) for dim in self.paths.dims[2:]]
        index = labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels)
        counts = self.paths.to_numpy().reshape(-1, len(index))
        median, lower, upper = median_and_interval(counts, prob)
        columns = {"mean": counts.mean(axis=0), "median": median, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=index)

    def prob_exceed(self, level: float) -> pd.Series | pd.DataFrame:
        """Return the chance that a period's count is above a level.

        Parameters
        ----------
        level : float
            A count equal to it does not exceed it.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A row for each period, and a column for each of several series.
        """
        if np.ndim(level) or np.isnan(level):
            raise ValueError(f"level must be one number, not {level!r}.")
        return (self.paths > level).mean(("chain", "draw")).rename("prob_exceed").to_pandas()

    def across_series(self) -> "Forecast":
        """Return the forecast of the sum of all series in each period."""
        if "series" not in self.paths.dims:
            return self
        observed = self.observed.sum(axis=1, skipna=False).rename("total")
        return replace(self, paths=_sum(self.paths, ["series"]), observed=observed)

    def total(self) -> xr.DataArray:
        """Return each path's total over the horizon, and over all series, on (chain, draw)."""
        return _sum(self.paths, self.paths.dims[2:]).rename("total")

    def risk(self, levels: float | Sequence[float] = (0.9, 0.95, 0.99)) -> pd.DataFrame:
        """Measure the upper tail of `total`.

        Parameters
        ----------
        levels : float or sequence of float
            Probabilities, such as 0.99 for the worst 1% of outcomes.

        Returns
        -------
        pandas.DataFrame
            For each level, `value_at_risk`, the smallest total that is not exceeded with that
            probability, and `expected_shortfall`, the mean of the worst ``1 - level`` of totals.
        """
        totals = self.total().to_numpy().ravel()
        chosen = np.array([check_probability(level, "A level") for level in np.ravel(levels)])
        at_risk = np.quantile(totals, chosen, method="inverted_cdf")
        # This form splits the outcomes that tie with the value at risk correctly.
        excess = np.maximum(totals[:, None] - at_risk, 0).mean(axis=0)
        columns = {"value_at_risk": at_risk, "expected_shortfall": at_risk + excess / (1 - chosen)}
        return pd.DataFrame(columns, index=pd.Index(chosen, name="level"))


def _sum(counts: xr.DataArray, dims: Sequence[Any]) -> xr.DataArray:
    """Add up as floats, since exploded paths could overflow an integer."""
    total = counts.astype(float).sum(dims)
    return total.astype(np.int64) if total.max() < 2**62 else total


def continue_paths(
    spec: Specification, vectors: np.ndarray, future: np.ndarray, rng: np.random.Generator
) -> Paths:
    """Simulate the periods of the table `future` after the counts; its own counts are not read."""
    running = spec.filter(vectors, future.shape[1])
    running.skip(spec.table)
    return simulate_paths(running, future, rng, keep_means=True)


def forecast(
    fit: Fit, horizon: int, exposure: Any = None, covariates: Any = None, random_seed: Seed = None
) -> Forecast:
    """Simulate the next periods once from every posterior draw.

    The paths hold the uncertainty of both the parameters and the process. Draws with ``nu >= 1``
    stay in.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`.
    horizon : int
        The number of periods.
    exposure, covariates : optional
        Their future values, required if the model has them: on the future periods' index, or as
        arrays with a row for each period. One number is held throughout.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same paths.

    Returns
    -------
    Forecast
        The paths, labelled with the future periods, and their summaries.

    Warns
    -----
    ReliabilityWarning
        If some paths exploded.
    """
    spec, vectors = require_fit(fit)._spec, fit._vectors
    series = spec.structure.series
    check_size(len(vectors), check_count("horizon", horizon) * series)
    index = future_index(spec.counts.index, horizon)
    later = future_exposure(exposure, index, spec.counts.columns, needed=spec.exposure is not None)
    design = spec.baseline.future(index, covariates)
    table = make_table(np.zeros((series, horizon)), 0, spec.relative(later), design)
    paths = continue_paths(spec, vectors, table, np.random.default_rng(random_seed))
    coords = fit._labels | time_coordinate(index)
    counts = paths.counts.swapaxes(1, 2).astype(np.int64)
    if spec.several:
        coords["series"] = spec.coords["series"]
    counts = counts.reshape([len(labels) for labels in coords.values()])
    result = Forecast(
        xr.DataArray(counts, coords, list(coords), name="counts"),
        fit.model.counts,
        float(np.mean(fit._draws["nu"] >= 1)),
        int(paths.exploded.sum()),
    )
    if result.exploded:
        warnings.warn(result.notes[-1], ReliabilityWarning, stacklevel=2)
    return result
