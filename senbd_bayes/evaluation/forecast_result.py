"""The result of a forecast: its summaries, its tails, and the forecast hubs' format."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from senbd_bayes.core.arguments import check_probability
from senbd_bayes.core.simulation import EXPLOSION_LIMIT
from senbd_bayes.data.text import parse_times
from senbd_bayes.data.time_index import format_period, plot_times
from senbd_bayes.errors import DataError, Message, Phrase, notify
from senbd_bayes.fits.draws import median_and_interval

type DateLike = datetime.date | np.datetime64 | pd.Period | str

# The 23 quantile levels that the forecast hubs take.
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
# 20250104 is a day, but 202501 may be a month or a week of either calendar, and 2025 a position.
_EIGHT_DIGITS = 10**7
# These say what a column holds, and no hub has a place of such a name.
_NOT_PLACES = {"value", "observation", "count", "counts", "cases", "events", "deaths", "admissions"}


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
    _of_event_times: bool = field(default=False, kw_only=True)

    def __repr__(self) -> str:
        return "\n".join([self.summary().to_string(float_format="{:.1f}".format), *self.notes])

    @property
    def notes(self) -> list[str]:
        """Sentences on the paths that were mixed, are not steady, were capped or exploded."""
        notes: list[str] = []
        if self.weights is not None:
            shares = [f"{name} {weight:.0%}" for name, weight in self.weights.items()]
            notes.append(
                Message(
                    "forecast_is_mixture",
                    "The paths are a mixture, with these weights: {weights}.",
                    weights=", ".join(shares),
                )
            )
        if self.share_unsteady:
            notes.append(self._unsteady_note())
        if self.capped:
            notes.append(
                Message(
                    "forecast_paths_capped",
                    "{capped:,} of {paths:,} paths would have passed the number at risk, and were "
                    "capped at it.",
                    capped=self.capped,
                    paths=self.total().size,
                )
            )
        if self.exploded:
            notes.append(explosion_note(self))
        return notes

    def _unsteady_note(self) -> Message:
        if self._nu_moves:
            outlook = "in some period ahead, and tend to grow while that lasts"
        elif self.at_risk is None:
            outlook = "and tend to grow without limit"
        else:
            outlook = "and tend to grow until they fill the pool"
        return Message(
            "forecast_paths_unsteady",
            "{share} of the paths have nu ≥ 1 {outlook}. They stay in.",
            share=f"{self.share_unsteady:.1%}" if self.share_unsteady >= 0.001 else "Under 0.1%",
            outlook=outlook,
        )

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
            raise ValueError(
                Message(
                    "exceedance_level_not_a_number",
                    "level must be one number, not {level!r}.",
                    level=level,
                )
            )
        return (self.paths > level).mean(("chain", "draw")).rename("prob_exceed").to_pandas()

    def across_series(self) -> "Forecast":
        """Return the forecast of the sum of all series in each period."""
        table = pd.DataFrame(self.observed)
        label = table.columns[0] if len(table.columns) == 1 else "total"
        return replace(
            self,
            paths=_sum_counts(self.paths, self.paths.dims[3:]),
            observed=table.sum(axis=1, skipna=False).rename(label),
            at_risk=None if self.at_risk is None else pd.DataFrame(self.at_risk).sum(axis=1),
            models={name: own.across_series() for name, own in self.models.items()},
        )

    def total(self) -> xr.DataArray:
        """Return each path's total over the horizon, and over all series, on (chain, draw)."""
        return _sum_counts(self.paths, self.paths.dims[2:]).rename("total")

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
        value_at_risk = np.quantile(totals, chosen, method="inverted_cdf")
        # This form splits the outcomes that tie with the value at risk correctly.
        excess = np.maximum(totals[:, None] - value_at_risk, 0).mean(axis=0)
        shortfall = value_at_risk + excess / (1 - chosen)
        columns = {"value_at_risk": value_at_risk, "expected_shortfall": shortfall}
        return pd.DataFrame(columns, index=pd.Index(chosen, name="level"))

    def unsteady_in_tail(self, level: float = 0.99) -> float:
        """Return the share of the worst ``1 - level`` of totals that ran with ``nu >= 1``."""
        if self.flags is None:
            return np.nan if self.share_unsteady else 0.0
        totals = self.total().to_numpy()
        value_at_risk = self.risk(level)["value_at_risk"].item()
        above, tied = totals > value_at_risk, totals == value_at_risk
        # The paths that tie with the value at risk share what is left of the tail.
        left = max((1 - level) * totals.size - above.sum(), 0)
        share_in_tail = np.where(tied, left / tied.sum(), above)
        return float(np.average(self.flags["unsteady"], weights=share_in_tail))

    def risk_by_model(self, level: float = 0.99) -> pd.DataFrame:
        """Set the tails of a mixture's models side by side.

        Returns
        -------
        pandas.DataFrame
            For each model its `weight`, the columns of `risk`, `unsteady_in_tail` and `capped`.
        """
        if self.weights is None:
            raise ValueError(
                Message(
                    "forecast_is_no_mixture",
                    "This is the forecast of one model.",
                    "Give forecast a dict of fits.",
                )
            )
        rows = []
        for name in self.weights.index:
            own = self.models[name]
            unsteady = own.unsteady_in_tail(level)
            rows.append(own.risk(level).assign(unsteady_in_tail=unsteady, capped=own.capped))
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

    def to_hub(self, target: str, reference_date: DateLike | None = None) -> pd.DataFrame:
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
        if self._of_event_times:
            raise DataError(
                Message(
                    "hub_table_of_event_times",
                    "A hub's table needs each period's last day, but a forecast of event times "
                    "has one window, labelled by its start.",
                    "Count the events in periods with {binning}, and fit those.",
                    binning=Phrase("bin_events (--freq)", "--freq"),
                )
            )
        return _hub_table(self, target, reference_date)


def explosion_note(forecast: Forecast) -> Message:
    """Return the note, and the warning, of a forecast in which some paths exploded."""
    return Message(
        "forecast_paths_exploded",
        "{exploded} paths exploded and are held at {limit:g} events a period, so means and "
        "expected shortfalls are only lower limits.",
        "Go by the quantiles, or shorten the horizon.",
        exploded=forecast.exploded,
        limit=forecast.limit,
    )


def _sum_counts(counts: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Add up as floats, since exploded paths could overflow an integer."""
    total = counts.astype(float).sum(dims, skipna=False)
    return total.astype(np.int64) if total.max() < 2**62 else total


# The forecast hubs' format and score


def _hub_table(forecast: Forecast, target: str, reference_date: DateLike | None) -> pd.DataFrame:
    """Lay out a forecast's quantiles with a row for each location, period ahead and level."""
    if not isinstance(target, str) or not target:
        raise ValueError(
            Message(
                "hub_target_not_a_name",
                'target must be the name that the hub uses, such as "wk inc flu hosp", not '
                "{target!r}.",
                target=target,
            )
        )
    ahead = forecast.paths.get_index("time")
    locations = pd.DataFrame(forecast.observed).columns
    ends = last_days(forecast.observed.index, ahead)
    if len(locations) == 1 and str(locations[0]).lower() in _NOT_PLACES:
        notify(
            Message(
                "hub_location_not_a_place",
                "The hub's location is written as {location!r}, which is the name of the series.",
                'Name it after its place before the fit: counts.rename("06"), or --series COLUMN.',
                location=locations[0],
            )
        )
    # Both are positions among the observed periods and those ahead together.
    first = len(forecast.observed)
    origin = first if reference_date is None else _reference_position(reference_date, ends, first)
    quantiles = hub_quantiles(forecast.paths.to_numpy().reshape(-1, len(ahead), len(locations)))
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


def _reference_position(reference_date: DateLike, ends: list[str], first: int) -> int:
    """Return which period ends on a date; `first` is the position of the first that is forecast."""
    date = format_period(reference_date)
    if date not in ends:
        raise ValueError(
            Message(
                "hub_reference_date_not_a_period",
                "reference_date must be the label of a period, such as {first}, the first that is "
                "forecast; {date} is not.",
                "The hubs count horizons from it in whole periods.",
                first=ends[first],
                date=date,
            )
        )
    return ends.index(date)


def last_days(past: pd.Index, ahead: pd.Index) -> list[str]:
    """Write the last day of each period in ISO form, or refuse labels that do not give one."""
    days = _as_last_days(past.append(ahead), len(past))
    if days is None or not days.is_unique:
        raise DataError(
            Message(
                "hub_labels_give_no_day",
                "A hub's table needs each period's last day, which the label {label} does not "
                "give.",
                "Count in periods of a day or longer, label each by its last day, such as "
                "2025-01-04, and fit again.",
                label=format_period(ahead[0]),
            )
        )
    return [day.isoformat() for day in days]


def _as_last_days(index: pd.Index, first: int) -> pd.Index | None:
    """Read labels as dates, or return None; those from position `first` on are forecast."""
    if index.inferred_type == "string":
        # Forecast periods are written in one way, so those show what kind of time the text is.
        texts = index[first:].tolist()
        parsed, _ = parse_times(texts)
        dated = isinstance(parsed, pd.PeriodIndex | pd.DatetimeIndex)
        if not dated or list(map(format_period, parsed)) != texts:
            return None
        index = pd.DatetimeIndex(plot_times(index))
        if isinstance(parsed, pd.PeriodIndex):
            index = index.to_period(parsed.freq)
    elif index.dtype.kind in "iu" and index.min() >= _EIGHT_DIGITS:
        index = pd.Index(plot_times(index))
    if isinstance(index, pd.PeriodIndex):
        index = index.end_time
    if index.inferred_type == "date":
        return index
    return pd.Index(index.date) if isinstance(index, pd.DatetimeIndex) else None


def hub_quantiles(counts: np.ndarray) -> np.ndarray:
    """Return the hubs' quantiles of simulated counts along their first axis, with levels last."""
    return np.moveaxis(np.quantile(counts, LEVELS, axis=0, method="inverted_cdf"), 0, -1)


def weighted_interval_score(observed: ArrayLike, quantiles: np.ndarray) -> np.ndarray:
    """Return the hubs' score: twice the mean pinball loss of quantiles, with `LEVELS` last."""
    errors = np.asarray(observed, dtype=float)[..., None] - quantiles
    return 2 * (errors * (LEVELS - (errors < 0))).mean(axis=-1)
