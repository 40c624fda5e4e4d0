"""Forecasts that carry each posterior draw on from its own last state."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.fits.draws import median_and_interval
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.protocol import CountDefinition, Values
from senbd_bayes.inference.seeds import Seed
from senbd_bayes.process.arguments import check_count, check_probability
from senbd_bayes.process.dynamics import Dynamics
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
        table = pd.DataFrame(self.observed)
        observed = table.sum(axis=1, skipna=False).rename(
            table.columns[0] if table.shape[1] == 1 else "total"
        )
        return replace(self, paths=_sum(self.paths, self.paths.dims[3:]), observed=observed)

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
    definition: CountDefinition,
    stated: Values,
    future: Mapping[str, Any],
    horizon: int,
    rng: np.random.Generator,
) -> tuple[Dynamics, Paths]:
    """Simulate the periods after the counts, given the definition's `future_values`."""
    dynamics = definition.dynamics(definition.drivers_ahead(stated, future, horizon, rng), horizon)
    unknown = np.full((len(definition.record.series), horizon), np.nan)
    history = definition.history(stated, horizon)
    return dynamics, simulate_paths(dynamics, history, unknown, rng, keep_means=True)


def forecast(
    fit: Fit,
    horizon: int,
    exposure: Any = None,
    covariates: Any = None,
    random_seed: Seed = None,
    *,
    nu_covariates: Any = None,
    future: Mapping[str, Any] | None = None,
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
    nu_covariates : optional
        Like `covariates`, for those of nu.
    future : dict, optional
        For a fit of your own model, each input of `SelfExciting` that varies in time, such as
        ``{"M0": next_baselines}``: of shape (horizon,), or a DataArray on (chain, draw, time).

    Returns
    -------
    Forecast
        The paths, labelled with the future periods, and their summaries.

    Warns
    -----
    ReliabilityWarning
        If some paths exploded.
    """
    draws = draws_of(fit)
    definition, record = draws.process, draws.process.record
    check_size(draws.nu.size, check_count("horizon", horizon) * len(record.series))
    index = future_index(record.index, horizon)
    given = {"exposure": exposure, "covariates": covariates, "nu_covariates": nu_covariates}
    later = definition.future_values(index, given | {"future": future})
    rng = np.random.default_rng(random_seed)
    _, paths = continue_paths(definition, draws.stated, later, horizon, rng)
    result = Forecast(
        record.labelled(paths.counts.astype(np.int64), draws.labels, index),
        record.presented(record.counts.copy()),
        float(np.mean(draws.nu >= 1)),
        int(paths.exploded.sum()),
    )
    if result.exploded:
        warnings.warn(result.notes[-1], ReliabilityWarning, stacklevel=2)
    return result
