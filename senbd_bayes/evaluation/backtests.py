"""Forecasts from rolling origins, and their scores against what happened."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import check_count, check_probability, integer_seed
from senbd_bayes.core.batched import BatchedProcess
from senbd_bayes.errors import Message, ReliabilityWarning
from senbd_bayes.evaluation.forecast_result import hub_quantiles, weighted_interval_score
from senbd_bayes.evaluation.forecasts import continue_paths
from senbd_bayes.evaluation.refits import Refitter, check_min_observations
from senbd_bayes.fits.draws import NEEDS_COUNTS, median_and_interval
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.inference.sampling import progress_bar
from senbd_bayes.models.events import EventSpec
from senbd_bayes.models.model import Model


def backtest(
    model: Model | Fit,
    min_observations: int = 20,
    horizon: int = 1,
    *,
    step: int = 1,
    prob: float = 0.9,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: object,
) -> "Backtest":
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
    spec = _count_spec_of(model)
    data, seed = spec.data, integer_seed(random_seed)
    check_count("horizon", horizon)
    check_probability(prob)
    check_min_observations(spec, min_observations)
    # Each window holds the periods before its stop.
    first_stop = data.scored[min_observations - 1] + 1
    stops = range(first_stop, data.scored[-1] + 1, check_count("step", step))
    refit = Refitter(spec, seed, options)
    rows: list[dict[str, object]] = []
    with progress_bar("Backtesting" if progressbar else None, len(stops)) as show:
        for done, stop in enumerate(stops, 1):
            if data.is_scored[:, stop : stop + horizon].any():
                rows += _score_origin(refit, stop, horizon, prob)
            show(done)
    if not rows:
        raise ValueError(
            Message(
                "backtest_scores_nothing",
                "Every count after these origins is missing.",
                "Lower step.",
            )
        )
    refit.warn_of_doubtful_runs()
    table = pd.DataFrame(rows)
    if table["exploded"].any():
        message = Message(
            "backtest_paths_exploded",
            "Some forecast paths exploded, so mean and dss are not meaningful where the column "
            "exploded is above zero.",
            "Go by rps and log_score, or shorten the horizon.",
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return Backtest(data.presented(table.set_index(["origin", "horizon", "series"])), prob)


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


def _count_spec_of(model: object) -> CountSpec:
    """Return the specification of a model or a fit, or raise unless it is one of counts."""
    spec = model.spec if isinstance(model, Fit) else getattr(model, "spec", None)
    if isinstance(spec, EventSpec):
        raise ValueError(NEEDS_COUNTS)
    if not isinstance(spec, CountSpec):
        raise ValueError(
            Message(
                "backtest_needs_model",
                "backtest needs a model of counts such as SENBD(counts), not {kind}.",
                kind=type(model).__name__,
            )
        )
    return spec


def _score_origin(
    refit: Refitter, stop: int, horizon: int, prob: float
) -> Iterator[dict[str, object]]:
    """Fit the periods before `stop`, forecast, and yield a row for each count that is scored."""
    data = refit.spec.data
    rng = np.random.default_rng([refit.seed, stop])
    window, sample = refit(stop)
    known = np.where(data.is_scored, data.values, np.nan)[:, stop : stop + horizon]
    steps = known.shape[1]  # Fewer than the horizon near the end of the data.
    future = window.future_values_of(refit.spec, steps)
    process, paths = continue_paths(window, sample.sampled, future, steps, rng)
    logs = log_scores(process, paths.means, known)
    dss = dawid_sebastiani(process, paths.means, known)
    jitter = rng.random(known.shape)
    for ahead, i in np.argwhere(~np.isnan(known.T)):
        observed, counts = known[i, ahead], paths.counts[:, i, ahead]
        _, lower, upper = median_and_interval(counts, prob)
        below, up_to = np.mean(counts < observed), np.mean(counts <= observed)
        yield {
            "origin": data.index[stop - 1],
            "horizon": ahead + 1,
            "series": data.series[i],
            "time": data.index[stop + ahead],
            "observed": int(observed),
            "mean": paths.means[:, i, ahead].mean(),
            "lower": int(lower),
            "upper": int(upper),
            "log_score": logs[i, ahead],
            "rps": ranked_probability_score(observed, counts),
            "dss": dss[i, ahead],
            "wis": float(weighted_interval_score(observed, hub_quantiles(counts))),
            "covered": lower <= observed <= upper,
            "pit_lower": below,
            "pit_upper": up_to,
            "pit": below + jitter[i, ahead] * (up_to - below),
            "exploded": int((paths.survived <= ahead).sum()),
        }


def log_scores(process: BatchedProcess, means: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return minus the log probability under the mixture of the paths' conditional distributions.

    `means` is on (path, series, period). Unlike a share of simulated counts, this stays finite for
    an outcome that no path reached.
    """
    terms = process.log_likelihood(means.copy(), observed, ~np.isnan(observed))
    return np.log(len(means)) - np.logaddexp.reduce(terms, axis=0)


def ranked_probability_score(observed: float, counts: np.ndarray) -> float:
    """Return the sum over k of ``(F(k) - [observed <= k]) ** 2`` for the counts' distribution."""
    ordered = np.sort(counts)
    levels = (np.arange(ordered.size) + 0.5) / ordered.size
    return float(2 * np.mean((ordered - observed) * ((ordered > observed) - levels)))


def dawid_sebastiani(
    process: BatchedProcess, means: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """Return the squared standardised error plus the logarithm of the predictive variance."""
    variance = means.var(axis=0) + process.variances(means).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # A count may be certain.
        return (observed - means.mean(axis=0)) ** 2 / variance + np.log(variance)


def pit_histogram(lower: np.ndarray, upper: np.ndarray, bins: int = 10) -> np.ndarray:
    """Return the density of the non-randomised PIT for counts (Czado, Gneiting and Held, 2009).

    Each count spreads its weight evenly from `lower`, ``F(x - 1)``, to `upper`, ``F(x)``.
    """
    edges = np.linspace(0, 1, bins + 1)[:, None]
    below = np.clip((edges - lower) / np.maximum(upper - lower, 1e-12), 0, 1).mean(axis=1)
    below[-1] = 1.0  # A count above every path has both ends at 1.
    return bins * np.diff(below)
