"""Simulated futures: their summaries, their tails, and the forecast hubs' format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.core.arguments import check_probability
from senbd_bayes.core.simulation import EXPLOSION_LIMIT
from senbd_bayes.data.text import parse_times
from senbd_bayes.data.time_index import format_period, plot_times
from senbd_bayes.errors import DataError, notify
from senbd_bayes.fits.draws import median_and_interval

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# 20250104 is a day, but 202501 may be a month or a week of either calendar, and 2025 a position.
_EIGHT_DIGITS = 10**7
# These say what a column holds, and no hub has a place of such a name.
_NOT_PLACES = {"value", "observation", "count", "counts", "cases", "events", "deaths", "admissions"}


def hub_quantiles(counts: np.ndarray) -> np.ndarray:
    """Return the quantiles of simulated counts along their first axis, with the levels last."""
    return np.moveaxis(np.quantile(counts, LEVELS, axis=0, method="inverted_cdf"), 0, -1)


def weighted_interval_score(observed: Any, quantiles: np.ndarray) -> np.ndarray:
    """Return twice the mean pinball loss of quantiles that have the levels last."""
    errors = np.asarray(observed, dtype=float)[..., None] - quantiles
    return 2 * (errors * (LEVELS - (errors < 0))).mean(axis=-1)


def hub_table(
    paths: xr.DataArray, observed: pd.Series | pd.DataFrame, target: str, reference_date: Any
) -> pd.DataFrame:
    """See `Forecast.to_hub`."""
    if not isinstance(target, str) or not target:
        raise ValueError(
            f'target must be the name that the hub uses, such as "wk inc flu hosp", not {target!r}.'
        )
    ahead, locations = paths.get_index("time"), pd.DataFrame(observed).columns
    ends = last_days(observed.index, ahead)
    if len(locations) == 1 and str(locations[0]).lower() in _NOT_PLACES:
        notify(
            f"The hub's location is written as {locations[0]!r}, which is the name of the series. "
            'Name it after its place before the fit: counts.rename("06"), or --series COLUMN.'
        )
    first = origin = len(observed)
    if reference_date is not None:
        origin = _position(reference_date, ends, first)
    quantiles = hub_quantiles(paths.to_numpy().reshape(-1, len(ahead), len(locations)))
    location, step, level = np.indices((len(locations), len(ahead), len(LEVELS))).reshape(3, -1)
    columns = {
        "reference_date": ends[origin],
        "location": np.array([str(name) for name in locations])[location],
        "horizon": first + step - origin,
        "target": target,
        "target_end_date": np.array(ends[first:])[step],
        "output_type": "quantile",
        "output_type_id": LEVELS[level],
        "value": quantiles[step, location, level],
    }
    return pd.DataFrame(columns)


def last_days(past: pd.Index, ahead: pd.Index) -> list[str]:
    """Write the last day of each period in ISO form, or refuse labels that do not give one."""
    index = past.append(ahead)
    days = _days(index, len(past))
    if days is None or not days.is_unique:
        raise DataError(
            "A hub's table needs each period's last day, which the label "
            f"{format_period(ahead[0])} does not give. Count in periods of a day or longer, label "
            "each by its last day, such as 2025-01-04, and fit again."
        )
    return [day.isoformat() for day in days]


def _days(index: pd.Index, first: int) -> pd.Index | None:
    if index.inferred_type == "string":
        # Forecast periods are written in one way, so those show what kind of time the text is.
        kind, _ = parse_times(texts := index[first:].tolist())
        dated = isinstance(kind, pd.PeriodIndex | pd.DatetimeIndex)
        if not dated or list(map(format_period, kind)) != texts:
            return None
        index = pd.DatetimeIndex(plot_times(index))
        if isinstance(kind, pd.PeriodIndex):
            index = index.to_period(kind.freq)
    elif index.dtype.kind in "iu" and index.min() >= _EIGHT_DIGITS:
        index = pd.Index(plot_times(index))
    if isinstance(index, pd.PeriodIndex):
        index = index.end_time
    if index.inferred_type == "date":
        return index
    return pd.Index(index.date) if isinstance(index, pd.DatetimeIndex) else None


def _position(date: Any, ends: list[str], first: int) -> int:
    if (text := format_period(date)) not in ends:
        raise ValueError(
            f"reference_date must be the label of a period, such as {ends[first]}, the first that "
            f"is forecast; {text} is not. The hubs count horizons from it in whole periods."
        )
    return ends.index(text)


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
        The share of paths that run with ``nu >= 1`` in some period ahead. For several series, that
        is the ratio of all together.
    exploded : int
        The paths that reached `limit` events in a period, where they are held.
    capped : int
        The paths that were held at `at_risk` in some period.
    at_risk : pandas.Series or pandas.DataFrame or None
        The pool of each future period, if one was given.
    flags : xarray.Dataset or None
        Whether each path is `unsteady`, `exploded` or `capped`; in a mixture, also its `model`.
    weights : pandas.Series or None
        Each model's weight in a mixture, heaviest first.
    models : dict of Forecast
        Each model's own forecast, if this is a mixture.
    limit : float
        1e15; far less for event times, which are simulated one by one.
    """

    paths: xr.DataArray
    observed: pd.Series | pd.DataFrame
    share_unsteady: float
    exploded: int
    capped: int = 0
    at_risk: pd.Series | pd.DataFrame | None = None
    flags: xr.Dataset | None = None
    weights: pd.Series | None = None
    models: Mapping[str, "Forecast"] = field(default_factory=dict)
    limit: float = EXPLOSION_LIMIT
    _nu_moves: bool = field(default=False, kw_only=True)

    @property
    def notes(self) -> list[str]:
        """Sentences on the paths that were mixed, are not steady, were capped or exploded."""
        notes = []
        if self.weights is not None:
            shares = ", ".join(f"{name} {weight:.0%}" for name, weight in self.weights.items())
            notes.append(f"The paths are a mixture, with these weights: {shares}.")
        if self.share_unsteady:
            share = f"{self.share_unsteady:.1%}" if self.share_unsteady >= 0.001 else "Under 0.1%"
            end = "without limit" if self.at_risk is None else "until they fill the pool"
            what = f"and tend to grow {end}"
            if self._nu_moves:
                what = "in some period ahead, and tend to grow while that lasts"
            notes.append(f"{share} of the paths have nu ≥ 1 {what}. They stay in.")
        if self.capped:
            notes.append(
                f"{self.capped:,} of {self.total().size:,} paths would have passed the number at "
                "risk, and were capped at it."
            )
        if self.exploded:
            notes.append(
                f"{self.exploded} paths exploded and are held at {self.limit:g} events a "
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
        return replace(
            self,
            paths=_sum(self.paths, self.paths.dims[3:]),
            observed=observed,
            at_risk=None if self.at_risk is None else pd.DataFrame(self.at_risk).sum(axis=1),
            models={name: own.across_series() for name, own in self.models.items()},
        )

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

    def to_hub(self, target: str, reference_date: Any = None) -> pd.DataFrame:
        """Return the 23 quantiles that the forecast hubs take, as a hubverse table.

        Parameters
        ----------
        target : str
            The hub's name for what is counted, such as ``"wk inc flu hosp"``.
        reference_date : date or str, optional
            The period whose horizon is 0; by default the first that is forecast.

        Returns
        -------
        pandas.DataFrame
            `reference_date`, `location` (the series' name), `horizon`, `target`,
            `target_end_date`, `output_type`, `output_type_id` (the level) and `value`. Dates and
            locations are text. The hubs label a week by its last day, and so should the counts.

        Raises
        ------
        DataError
            If the periods' labels give no dates, as 202501 does not, or the fit is of event times.
        """
        if self.limit < EXPLOSION_LIMIT:  # Only event times have a lower one.
            raise DataError(
                "A hub's table needs each period's last day, but a forecast of event times has one "
                "window, labelled by its start. Count the events in periods with bin_events "
                "(--freq), and fit those."
            )
        return hub_table(self.paths, self.observed, target, reference_date)

    def unsteady_in_tail(self, level: float = 0.99) -> float:
        """Return the share of the worst ``1 - level`` of totals that ran with ``nu >= 1``."""
        if self.flags is None:
            return np.nan if self.share_unsteady else 0.0
        totals, edge = self.total().to_numpy(), self.risk(level)["value_at_risk"].item()
        above, tied = totals > edge, totals == edge
        # The paths that tie with the value at risk share what is left of the tail.
        tail = above + tied * max((1 - level) * totals.size - above.sum(), 0) / tied.sum()
        return float(np.average(self.flags["unsteady"], weights=tail))

    def risk_by_model(self, level: float = 0.99) -> pd.DataFrame:
        """Set the tails of a mixture's models side by side.

        Returns
        -------
        pandas.DataFrame
            For each model its `weight`, the columns of `risk`, `unsteady_in_tail` and `capped`.
        """
        if self.weights is None:
            raise ValueError("This is the forecast of one model. Give forecast a dict of fits.")
        rows = [
            own.risk(level).assign(unsteady_in_tail=own.unsteady_in_tail(level), capped=own.capped)
            for own in (self.models[name] for name in self.weights.index)
        ]
        return self.weights.to_frame().join(pd.concat(rows).set_axis(self.weights.index))

    def disagreement(self, level: float = 0.99, min_weight: float = 0.0) -> float:
        """Return the largest value-at-risk over the smallest, of models with at least some weight.

        Each counts as at least 1. The result is 1 for a single model.
        """
        if self.weights is None:
            return 1.0
        table = self.risk_by_model(level)
        kept = table["weight"] >= min(min_weight, table["weight"].max())
        values = table.loc[kept, "value_at_risk"].clip(lower=1)
        return float(values.max() / values.min())


def _sum(counts: xr.DataArray, dims: Sequence[Any]) -> xr.DataArray:
    """Add up as floats, since exploded paths could overflow an integer."""
    total = counts.astype(float).sum(dims, skipna=False)
    return total.astype(np.int64) if total.max() < 2**62 else total
