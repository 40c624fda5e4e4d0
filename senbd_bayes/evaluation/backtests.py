"""Forecasts from rolling origins, scored against what happened."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation import scores
from senbd_bayes.evaluation.forecasts import continue_paths
from senbd_bayes.evaluation.hub import hub_quantiles, weighted_interval_score
from senbd_bayes.evaluation.refits import Refitter, check_min_observations
from senbd_bayes.fits.draws import NEEDS_COUNTS, median_and_interval
from senbd_bayes.fits.event_protocol import EventDefinition
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.protocol import CountDefinition
from senbd_bayes.inference.progress import progress_bar
from senbd_bayes.inference.seeds import Seed, integer_seed
from senbd_bayes.models.base import Model
from senbd_bayes.process.arguments import check_count, check_probability


@dataclass(frozen=True, repr=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    scores : pandas.DataFrame
        A row for each origin (the last period seen), horizon and, if there are several, series.
        It has the `time` and `observed` count; the forecast's `mean`, `lower` and `upper`;
        `log_score`, `rps`, `dss` and the hubs' `wis`; whether the interval `covered` the count;
        the PIT's ends `pit_lower` and `pit_upper` and a random `pit` between them; and the paths
        that `exploded`.
    prob : float
        The probability of the intervals.
    """

    scores: pd.DataFrame
    prob: float

    def summary(self) -> pd.DataFrame:
        """Return the number of forecasts, the mean scores and the coverage at each horizon."""
        means = {name: (name, "mean") for name in ("log_score", "rps", "dss", "wis")}
        groups = self.scores.groupby(level=self.scores.index.names[1:], sort=False)
        return groups.agg(forecasts=("rps", "size"), **means, coverage=("covered", "mean"))

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.3f}".format)
        return f"{table}\nLower scores are better. Coverage should reach {self.prob:.0%}."


def backtest(
    model: Model | Fit,
    min_observations: int = 20,
    horizon: int = 1,
    *,
    step: int = 1,
    prob: float = 0.9,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Backtest:
    """Refit at each origin to the periods up to it, forecast, and score the forecasts.

    Default and uniform priors are scaled afresh to each window, so no later count can reach an
    earlier forecast. Later exposure and covariates are taken as known. Missing counts are not
    scored.

    Parameters
    ----------
    model : model or Fit
        Such as ``SENBD(counts)``; of a fit, only the model is used.
    min_observations : int, default 20
        The scored periods in the first window.
    horizon : int, default 1
        Forecasts are scored from 1 to this many periods ahead.
    step : int, default 1
        The periods from one origin to the next.
    prob : float, default 0.9
        The probability of the equal-tailed intervals.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same scores.
    progressbar : bool, default True
        Show a bar on standard error.
    **options
        Passed to the sampler, such as `draws`.

    Returns
    -------
    Backtest
        The log, ranked probability, Dawid–Sebastiani and weighted interval scores, coverage
        and PIT.

    Warns
    -----
    ReliabilityWarning
        If some refits sampled badly, or some paths exploded.
    """
    definition = getattr(model.draws if isinstance(model, Fit) else model, "definition", None)
    if isinstance(definition, EventDefinition):
        raise ValueError(NEEDS_COUNTS)
    if not isinstance(definition, CountDefinition):
        raise ValueError(
            f"backtest needs a model of counts such as SENBD(counts), not {type(model).__name__}."
        )
    record, seed = definition.record, integer_seed(random_seed)
    check_count("horizon", horizon)
    check_probability(prob)
    first = record.scored[check_min_observations(definition, min_observations) - 1] + 1
    stops = range(first, record.scored[-1] + 1, check_count("step", step))
    refit = Refitter(definition, seed, options)
    rows: list[dict[str, Any]] = []
    with progress_bar("Backtesting" if progressbar else None, len(stops)) as show:
        for done, stop in enumerate(stops, 1):
            if record.is_scored[:, stop : stop + horizon].any():
                rows += _score_origin(
                    refit, stop, horizon, prob, np.random.default_rng([seed, stop])
                )
            show(done)
    if not rows:
        raise ValueError("Every count after these origins is missing. Lower step.")
    refit.warn()
    table = pd.DataFrame(rows)
    if table["exploded"].any():
        warnings.warn(
            "Some forecast paths exploded, so mean and dss are not meaningful where the column "
            "exploded is above zero. Go by rps and log_score, or shorten the horizon.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return Backtest(record.presented(table.set_index(["origin", "horizon", "series"])), prob)


def _score_origin(
    refit: Refitter, stop: int, horizon: int, prob: float, rng: np.random.Generator
) -> Iterator[dict[str, Any]]:
    record, (window, sample) = refit.definition.record, refit(stop)
    known = np.where(record.is_scored, record.values, np.nan)[:, stop : stop + horizon]
    future = window.future_values_of(refit.definition, known.shape[1])
    dynamics, paths = continue_paths(window, sample.stated, future, known.shape[1], rng)
    log_scores = scores.log_scores(dynamics, paths.means, known)
    dss = scores.dawid_sebastiani(dynamics, paths.means, known)
    jitter = rng.random(known.shape)
    for ahead, i in np.argwhere(~np.isnan(known.T)):
        observed, counts = known[i, ahead], paths.counts[:, i, ahead]
        _, lower, upper = median_and_interval(counts, prob)
        below, up_to = np.mean(counts < observed), np.mean(counts <= observed)
        yield {
            "origin": record.index[stop - 1],
            "horizon": ahead + 1,
            "series": record.series[i],
            "time": record.index[stop + ahead],
            "observed": int(observed),
            "mean": paths.means[:, i, ahead].mean(),
            "lower": int(lower),
            "upper": int(upper),
            "log_score": log_scores[i, ahead],
            "rps": scores.ranked_probability_score(observed, counts),
            "dss": dss[i, ahead],
            "wis": float(weighted_interval_score(observed, hub_quantiles(counts))),
            "covered": lower <= observed <= upper,
            "pit_lower": below,
            "pit_upper": up_to,
            "pit": below + jitter[i, ahead] * (up_to - below),
            "exploded": int((paths.survived <= ahead).sum()),
        }
