"""Checks of whether a model, left to run free, looks like the data.

Under the model, the integrals of the rate of arrivals between one arrival and the next are
independent and Exponential(1). So what the statistics should be is known without simulating paths.
"""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.events import cluster_rate
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.core.simulation import EXPLOSION_LIMIT
from senbd_bayes.core.threads import available_cores
from senbd_bayes.data.counts import CountData, Start
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.fits import predictive
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.predictive import baseline_and_mean, one_step_counts
from senbd_bayes.fits.spec import Background
from senbd_bayes.inference.parameters import Parameter, prior_data
from senbd_bayes.inference.sampling import progress_bar
from senbd_bayes.models.events import EventDefinition
from senbd_bayes.precompiled.likelihood import make_table
from senbd_bayes.precompiled.posterior import PrecompiledPosterior, find_maximum

STATISTICS = ("nu", "omega", "acf1", "max", "zeros")
# nu is not identified as decay nears 1 on a short series.
MAX_DECAY = 0.95
_MODEL = FAMILIES["moving_shape"], KERNELS["exponential"]


class SeriesStatistics:
    """Computes the statistics of counts that stand in for one series of a model.

    Whatever the model, nu and omega are maximum-likelihood estimates of exponential SE-NBD with the
    model's own baseline, so that models without them can fail on them. If the model takes the
    series to have been under way, they allow for a past too.
    """

    def __init__(self, data: CountData, background: Background, series: int) -> None:
        rows, (exposure, design, self._scales, ongoing) = slice(series, series + 1), background
        self._table = make_table(data.fed[rows], data.is_scored[rows], exposure[rows], design)
        M0, nu, decay, omega = map(Parameter.of, ("M0", "nu", "decay", "omega"))
        decay = replace(decay, prior=prior_data("Uniform", lower=0.0, upper=MAX_DECAY))
        coef = [Parameter.of("coef", ("term",), {"term": design})] * bool(len(design))
        self._parameters = [M0, nu, decay, omega, *coef]
        self._start = None
        if ongoing and Start.of(data).units[series] > 0:
            self._start = Start.of(CountData(data.counts.iloc[:, rows], data.presample))
        if self._start and self._start.presample_mean is None:
            self._parameters.append(Parameter.of("past"))

    def __call__(self, counts: np.ndarray) -> list[float]:
        """Return the statistics of the model's periods, or of as many as `counts` has."""
        table = self._table[:, : counts.size].copy()
        table[0] = np.where(np.isnan(table[0]), np.nan, counts)
        scored = np.where(table[1] > 0, counts, np.nan)
        known = scored[~np.isnan(scored)]
        if not known.any():
            return [0.0, 0.0, 0.0, 0.0, float(known.size)]
        space = PrecompiledPosterior(
            *_MODEL, table, self._parameters, self._scales, False, self._start
        )
        best = find_maximum(space, shapes=(0.2, 0.85)).values
        centred = np.nan_to_num(scored - known.mean())
        spread = (centred * centred).sum()
        acf1 = (centred[1:] * centred[:-1]).sum() / spread if spread else 0.0
        return [float(best["nu"]), float(best["omega"]), acf1, known.max(), (known == 0).sum()]


TAIL = 0.025
_AVERAGED_DRAWS = 100
# What each statistic is called, and what it means when the data's is too high or too low.
_WORDS = {
    "waits": (
        "distance of the rescaled waits from the exponential law",
        "the model has the wrong shape of waits, or the times are rounded",
        None,
    ),
    "drift": (
        "distance of the rescaled times from an even spread",
        "the model misses a change of rate within the window",
        None,
    ),
    "acf1": (
        "lag-1 autocorrelation of the rescaled waits",
        "the model has too little persistence",
        "short and long waits alternate more than the model allows",
    ),
    "singles": (
        "number of clusters of one event",
        "the sizes vary more than the model's logarithmic law allows",
        "the sizes vary less than the model's logarithmic law has them",
    ),
}


class Rescaling(NamedTuple):
    """The fields of a `Check` that event times have."""

    table: pd.DataFrame
    replicates: xr.DataArray
    rescaled: pd.DataFrame


def distance_from_uniform(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the Kolmogorov–Smirnov distance of sorted values, each repeated `weights` times."""
    after = np.cumsum(weights) / weights.sum()
    return float(max((after - values).max(), (values - after + weights / weights.sum()).max()))


def wait_quantiles(rescaled: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted quantiles of the waits under Exponential(1), and how often each occurs."""
    quantiles = -np.expm1(-np.sort(rescaled["wait"].to_numpy()))
    # Arrivals that share a time follow the first with no wait at all.
    tied = rescaled["arrivals"].sum() - len(rescaled)
    return np.append(0.0, quantiles), np.append(float(tied), np.ones(len(rescaled)))


def check_events(
    spec: EventDefinition, draws: Draws, random_seed: Seed, replicates: int
) -> Rescaling:
    """Compare the statistics of the rescaled times with draws from their laws under the model."""
    from scipy.special import kolmogi

    count = check_count("replicates", replicates, minimum=40)
    data, rng = spec.data, np.random.default_rng(random_seed)
    times, rows = np.append(data.elapsed, data.duration), draws.spread(_AVERAGED_DRAWS)
    clock = np.zeros(times.size)
    for row in spec.table(rows):
        clock += cluster_rate(row[3]) * spec.expected_by(row, times) / _AVERAGED_DRAWS
    waits = np.diff(clock[:-1], prepend=0.0).clip(0)
    arrivals = np.ones(waits.size) if spec.clustered else data.sizes
    elapsed = clock[:-1] / clock[-1]
    columns = {"wait": waits, "elapsed": elapsed, "arrivals": arrivals.astype(np.int64)}
    rescaled = pd.DataFrame(columns, data.times)

    quantiles = -np.expm1(-waits)
    centred, clusters = quantiles - quantiles.mean(), waits.size
    observed: dict[str, float] = {
        "waits": distance_from_uniform(*wait_quantiles(rescaled)),
        "drift": distance_from_uniform(elapsed, arrivals),
        # Not by @, whose last digits depend on the number of threads.
        "acf1": float(np.sum(centred[1:] * centred[:-1]) / max(np.sum(centred**2), 1e-300)),
    }
    # Stephens's (1970) factor makes Kolmogorov's law serve any number of arrivals.
    root = math.sqrt(arrivals.sum())
    distances = kolmogi(1 - rng.random((2, count))) / (root + 0.12 + 0.11 / root)
    drawn = [*distances, rng.normal(-1 / clusters, 1 / math.sqrt(clusters), count)]
    if spec.clustered:
        omega = draws.spread(count)["omega"]
        observed["singles"] = float(np.sum(data.sizes == 1))
        drawn.append(rng.binomial(clusters, np.minimum(1 / (1 + omega) / cluster_rate(omega), 1)))

    names = pd.Index(list(observed), name="statistic")
    table = pd.DataFrame(list(map(_judge, names, observed.values(), drawn)), names)
    coords = {"replicate": range(count), "statistic": list(names)}
    return Rescaling(table, xr.DataArray(np.transpose(drawn), coords, list(coords)), rescaled)


def _judge(statistic: str, observed: float, drawn: np.ndarray) -> dict[str, object]:
    name, too_high, too_low = _WORDS[statistic]
    lower, upper = np.quantile(drawn, [TAIL, 1 - TAIL], method="inverted_cdf").astype(float)
    lower = lower if too_low else 0.0  # No distance is too small.
    p_value = float(np.mean(drawn >= observed))
    high, low = p_value < TAIL, bool(too_low and np.mean(drawn <= observed) < TAIL)
    value, *ends = (f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (observed, lower, upper))
    side = "above" if high else "below" if low else "within"
    span = f"the model's range ({' to '.join(ends)})"
    fault = f": {too_high if high else too_low}" * (high or low)
    return {
        "observed": observed,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
        "passed": not (high or low),
        "sentence": f"The {name}, {value}, is {side} {span}{fault}.",
    }


_MOST_VALUES = 20_000_000


class OneStep(NamedTuple):
    """Posterior means on (series, period), and predicted counts on (draw, series, period)."""

    baseline: np.ndarray
    mean: np.ndarray
    counts: np.ndarray


def one_step(fit: Fit, random_seed: Seed) -> OneStep:
    """Predict every period from up to 2,000 draws; fewer for a long series."""
    draws = fit.draws
    spec, rng = draws.count_spec, np.random.default_rng(random_seed)
    sampled = draws.spread(int(np.clip(_MOST_VALUES // spec.data.values.size, 100, 2000)))
    baseline, mean = (part.mean(axis=0) for part in baseline_and_mean(spec, sampled))
    return OneStep(baseline, mean, one_step_counts(spec, sampled, rng))


# With more series than this, some are all but sure to fail a statistic by chance.
MANY_SERIES = 10
# Each replicate of each series takes a refit, so many series get fewer.
_REFITS, _USUAL_REPLICATES = 10_000, (100, 1000)
_BATCH, _VALUES_A_BATCH = 50, 1_000_000
# What each statistic is called, and what it means when the data's is too high or too low.
_WORDS_CHECKS = {
    "nu": ("branching ratio", "too little self-excitation", "too much self-excitation"),
    "omega": ("overdispersion", "too little noise in a period", "too much noise in a period"),
    "acf1": ("lag-1 autocorrelation", "too little persistence", "too much persistence"),
    "max": ("largest count", "peaks that are too low", "peaks that are too high"),
    "zeros": ("number of zeros", "too few empty periods", "too many empty periods"),
}


@dataclass(frozen=True, repr=False)
class Check:
    """The result of `check`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each statistic (and series): its `observed` value, the `lower` and `upper` ends
        of the replicates' central 95%, `p_value` (the share of replicates at or above the observed
        value), `passed`, and a `sentence`.
    replicates : xarray.DataArray
        The statistics on (replicate, statistic), or (replicate, statistic, series).
    exploded : int
        The replicates that reached 1e15 events in a period. They stay in, up to that period.
    tally : pandas.DataFrame or None
        With over 10 series, a row for each statistic: the number of series that `failed`, the most
        that are `allowed` (99% of the replicates have no more), `passed`, and a `sentence`.
    rescaled : pandas.DataFrame or None
        For event times, a row for each cluster: its rescaled `wait`, the share of the rescaled
        window that has `elapsed`, and its `arrivals`.
    """

    table: pd.DataFrame
    replicates: xr.DataArray
    exploded: int
    tally: pd.DataFrame | None = None
    rescaled: pd.DataFrame | None = None

    @property
    def verdicts(self) -> pd.DataFrame:
        """The rows that decide: the `tally` if there is one, and else the `table`."""
        return self.table if self.tally is None else self.tally

    @property
    def passed(self) -> bool:
        """Whether all the `verdicts` passed."""
        return bool(self.verdicts["passed"].all())

    @property
    def sentences(self) -> list[str]:
        """A plain sentence for each statistic, and one on any replicates that exploded."""
        if not self.exploded:
            return self.verdicts["sentence"].tolist()
        return [
            *self.verdicts["sentence"],
            f"{self.exploded} of {len(self.replicates)} replicates exploded, reaching "
            f"{EXPLOSION_LIMIT:g} events in a period. They are counted, each up to that period.",
        ]

    def __repr__(self) -> str:
        numbers = self.verdicts.drop(columns="sentence").to_string(float_format="{:.3f}".format)
        return "\n".join([numbers, *self.sentences])


def check(
    fit: Fit, random_seed: Seed = None, *, replicates: int | None = None, progressbar: bool = True
) -> Check:
    """Compare the data with free-running replicates from the posterior.

    The statistics are `nu` and `omega` (SE-NBD's maximum-likelihood estimates, refitted to each
    replicate), the lag-1 autocorrelation `acf1`, the largest count `max` and the number of `zeros`.
    One fails if the data lies in either 2.5% tail of the replicates; ties never fail it. Several
    series are simulated together and then judged one by one. Of more than 10, some fail by chance,
    so a statistic then fails only if more series do than in 99% of the replicates.

    A model of event times is checked by time rescaling instead, with the statistics `waits`,
    `drift`, `acf1` and, for SE-NBD, `singles`.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same result.
    replicates : int, optional
        The number of simulations, each from its own posterior draw. By default 1,000; for over 10
        series, 10,000 divided by their number, and at least 100.
    progressbar : bool, default True
        Show a bar on standard error if the check is long.

    Returns
    -------
    Check
        The table, a sentence for each row, and the replicates' statistics.

    Warns
    -----
    ReliabilityWarning
        If some replicates exploded.
    """
    draws = draws_of(fit)
    if isinstance(draws.spec, EventDefinition):
        count = _USUAL_REPLICATES[1] if replicates is None else replicates
        found = check_events(draws.spec, draws, random_seed, count)
        return Check(found.table, found.replicates, 0, rescaled=found.rescaled)
    spec, data = draws.count_spec, draws.count_spec.data
    if replicates is None:
        replicates = int(np.clip(_REFITS // len(data.series), *_USUAL_REPLICATES))
    sampled = draws.spread(check_count("replicates", replicates, minimum=40))
    background = spec.background(draws.sampled)
    measures = [SeriesStatistics(data, background, i) for i in range(len(data.series))]
    size = _BATCH
    if len(data.series) > MANY_SERIES:
        size = int(np.clip(_VALUES_A_BATCH // data.values.size, 1, _BATCH))
    starts = range(0, replicates, size)

    def measure(counts: np.ndarray) -> list[list[float]]:
        return [statistics(row) for statistics, row in zip(measures, counts, strict=True)]

    def run_batch(start: int, rng: np.random.Generator) -> tuple[list[list[list[float]]], int]:
        batch = {name: rows[start : start + size] for name, rows in sampled.items()}
        paths = predictive.replicates(spec, batch, rng)
        kept = zip(paths.counts, paths.survived + 1, strict=True)
        return [measure(counts[:, :stop]) for counts, stop in kept], int(paths.exploded.sum())

    observed = np.array(measure(data.fed)).T
    rows, exploded, long = [], 0, data.values.size * replicates > 500_000
    # Only on long series is most of the work in compiled code, where threads run side by side.
    threads = available_cores() if len(data.index) >= 200 else 1
    label = f"Checking {fit.model.title}" if progressbar and long else None
    with ThreadPoolExecutor(threads) as pool, progress_bar(label, replicates) as show:
        streams = np.random.default_rng(random_seed).spawn(len(starts))
        for batch, burst in pool.map(run_batch, starts, streams):
            rows += batch
            exploded += burst
            show(len(rows))

    coords = {"replicate": range(replicates), "statistic": list(STATISTICS)}
    coords["series"] = data.series
    values = xr.DataArray(np.swapaxes(rows, 1, 2), coords, list(coords))
    table = data.presented(_judge_checks(observed, values, data))
    tally = _tally(observed, values, table) if len(data.series) > MANY_SERIES else None
    result = Check(table, data.presented(values), exploded, tally)
    if exploded:
        warnings.warn(result.sentences[-1], ReliabilityWarning, stacklevel=2)
    return result


def _judge_checks(observed: np.ndarray, replicates: xr.DataArray, data: CountData) -> pd.DataFrame:
    values = replicates.to_numpy()
    tied = np.isclose(values, observed, rtol=1e-12, atol=1e-7)
    at_or_above, at_or_below = (
        (side | tied).mean(axis=0) for side in (values > observed, values < observed)
    )
    lower, upper = np.quantile(values, [TAIL, 1 - TAIL], axis=0, method="inverted_cdf")
    columns = {"observed": observed, "lower": lower, "upper": upper, "p_value": at_or_above}
    columns["passed"] = np.minimum(at_or_above, at_or_below) >= TAIL
    labels = [STATISTICS, replicates.get_index("series")]
    index = pd.MultiIndex.from_product(labels, names=["statistic", "series"])
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index=index)
    table["sentence"] = [
        _sentence(statistic, data.of_series(series), row)
        for (statistic, series), row in table.iterrows()
    ]
    return table


def _tally(observed: np.ndarray, replicates: xr.DataArray, table: pd.DataFrame) -> pd.DataFrame:
    """Count the series that fail, and judge each replicate in the same way against the others."""
    from scipy.stats import rankdata

    values = np.concatenate([replicates.to_numpy(), observed[None]]).round(7)
    at_or_beyond = np.minimum(*(rankdata(side, "max", axis=0) for side in (values, -values))) - 1
    by_chance = (at_or_beyond[:-1] < TAIL * len(replicates)).sum(axis=2)
    rows = {}
    for statistic, counts in zip(STATISTICS, by_chance.T, strict=True):
        own, (name, too_high, too_low) = table.loc[statistic], _WORDS_CHECKS[statistic]
        failed, allowed = own[~own["passed"]], int(np.quantile(counts, 0.99, method="higher"))
        sentence = (
            f"The {name} is outside the replicates' range in {len(failed)} of {len(own)} series, "
            f"where chance allows {allowed}"
        )
        if len(failed) > allowed:
            high = int((failed["p_value"] < TAIL).sum())
            sides = {too_high: high, too_low: len(failed) - high}
            faults = " and ".join(f"{fault} in {n}" for fault, n in sides.items() if n)
            sentence += f": the model has {faults}"
        rows[statistic] = len(failed), allowed, len(failed) <= allowed, f"{sentence}."
    columns = ["failed", "allowed", "passed", "sentence"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("statistic")


def _sentence(statistic: str, of_series: str, row: pd.Series) -> str:
    name, too_high, too_low = _WORDS_CHECKS[statistic]
    value, lower, upper = (
        f"{number:,.0f}" if 100 <= number < 1e9 else f"{number:.3g}"
        for number in row[["observed", "lower", "upper"]]
    )
    subject, span = (
        f"The {name}{of_series}, {value},",
        f"the replicates' range ({lower} to {upper})",
    )
    if row["passed"]:
        return f"{subject} is within {span}."
    side, fault = ("above", too_high) if row["p_value"] < TAIL else ("below", too_low)
    return f"{subject} is {side} {span}: the model has {fault}."
