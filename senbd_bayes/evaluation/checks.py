"""Posterior predictive checks: whether a model, left to run free, looks like the data.

Both kinds of data are judged alike: a statistic fails if it lies in a tail of the values that the
model gives it. For counts, those values come from simulated replicates. For event times they come
from time rescaling: under the model, the integrals of the rate between one arrival and the next are
independent and Exponential(1), so the statistics' distributions are known without simulating paths.
"""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed, Values
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.events import cluster_rate
from senbd_bayes.core.families import MOVING_SHAPE
from senbd_bayes.core.kernels import EXPONENTIAL
from senbd_bayes.core.parameters import Parameter, prior_data
from senbd_bayes.core.simulation import EXPLOSION_LIMIT
from senbd_bayes.core.threads import available_cores
from senbd_bayes.data.counts import CountData, Start
from senbd_bayes.errors import Message, ReliabilityWarning
from senbd_bayes.fits import predictive
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import Background, CountSpec, rows_in
from senbd_bayes.inference.sampling import progress_bar
from senbd_bayes.models.events import EventSpec
from senbd_bayes.precompiled.likelihood import make_table
from senbd_bayes.precompiled.posterior import ConstantModel, PrecompiledPosterior

# A statistic fails if it lies in either tail of this probability.
TAIL = 0.025
# With more series than this, some are all but sure to fail a statistic by chance.
MANY_SERIES = 10

_DEFAULT_REPLICATES = 1000
_MIN_REPLICATES = 40
# Each replicate of each series takes a refit, so many series get fewer by default.
_DEFAULT_REFITS = 10_000
_MIN_DEFAULT_REPLICATES = 100
_REPLICATES_A_BATCH = 50
_VALUES_A_BATCH = 1_000_000
_VALUES_WORTH_A_BAR = 500_000
# Only on long series is most of the work in compiled code, where threads run side by side.
_PERIODS_WORTH_THREADS = 200
# nu is not identified as decay nears 1 on a short series.
_MAX_DECAY = 0.95
_RESCALING_DRAWS = 100
_ONE_STEP_VALUES = 20_000_000


class _Wording(NamedTuple):
    """What a statistic is called, and what it means when the data's is too high or too low.

    `too_low` is None for a distance, which cannot be too small.
    """

    name: str
    too_high: str
    too_low: str | None = None


# Each meaning completes "the model has ...".
_COUNT_STATISTICS = {
    "nu": _Wording("branching ratio", "too little self-excitation", "too much self-excitation"),
    "omega": _Wording(
        "overdispersion", "too little noise in a period", "too much noise in a period"
    ),
    "acf1": _Wording("lag-1 autocorrelation", "too little persistence", "too much persistence"),
    "max": _Wording("largest count", "peaks that are too low", "peaks that are too high"),
    "zeros": _Wording("number of zeros", "too few empty periods", "too many empty periods"),
}
STATISTICS = tuple(_COUNT_STATISTICS)

_EVENT_STATISTICS = {
    "waits": _Wording(
        "distance of the rescaled waits from the exponential law",
        "the model has the wrong shape of waits, or the times are rounded",
    ),
    "drift": _Wording(
        "distance of the rescaled times from an even spread",
        "the model misses a change of rate within the window",
    ),
    "acf1": _Wording(
        "lag-1 autocorrelation of the rescaled waits",
        "the model has too little persistence",
        "short and long waits alternate more than the model allows",
    ),
    "singles": _Wording(
        "number of clusters of one event",
        "the sizes vary more than the model's logarithmic law allows",
        "the sizes vary less than the model's logarithmic law has them",
    ),
}


def check(
    fit: Fit, random_seed: Seed = None, *, replicates: int | None = None, progressbar: bool = True
) -> "Check":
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
    if replicates is None:
        replicates = _default_replicates(draws)
    replicates = check_count("replicates", replicates, minimum=_MIN_REPLICATES)
    rng = np.random.default_rng(random_seed)
    if isinstance(draws.spec, EventSpec):
        return _check_events(draws.spec, draws, replicates, rng)
    label = f"Checking {fit.model.title}" if progressbar else None
    result = _check_counts(draws, replicates, rng, label)
    if result.exploded:
        note = _explosion_note(result.exploded, replicates)
        warnings.warn(note, ReliabilityWarning, stacklevel=2)
    return result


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
        sentences = self.verdicts["sentence"].tolist()
        if self.exploded:
            sentences.append(_explosion_note(self.exploded, len(self.replicates)))
        return sentences

    def __repr__(self) -> str:
        numbers = self.verdicts.drop(columns="sentence").to_string(float_format="{:.3f}".format)
        return "\n".join([numbers, *self.sentences])


def _default_replicates(draws: Draws) -> int:
    if isinstance(draws.spec, EventSpec):
        return _DEFAULT_REPLICATES
    affordable = _DEFAULT_REFITS // len(draws.count_spec.data.series)
    return int(np.clip(affordable, _MIN_DEFAULT_REPLICATES, _DEFAULT_REPLICATES))


def _explosion_note(exploded: int, replicates: int) -> Message:
    return Message(
        "replicates_exploded",
        "{exploded} of {replicates} replicates exploded, reaching {limit:g} events in a period. "
        "They are counted, each up to that period.",
        exploded=exploded,
        replicates=replicates,
        limit=EXPLOSION_LIMIT,
    )


# Judging one statistic, of either kind of data


class _Judgement(NamedTuple):
    """A row of `Check.table`."""

    observed: float
    lower: float
    upper: float
    p_value: float
    passed: bool
    sentence: Message


def _judge(
    wording: _Wording, observed: float, drawn: np.ndarray, tied: np.ndarray, whose: str
) -> _Judgement:
    """Place an observed statistic among the values `drawn` under the model.

    Those that are marked as `tied` with it count on both sides, so that ties never fail it. The
    sentence speaks of `whose` range.
    """
    lower, upper = np.quantile(drawn, [TAIL, 1 - TAIL], method="inverted_cdf").astype(float)
    if wording.too_low is None:
        lower = 0.0
    at_or_above = float(np.mean((drawn > observed) | tied))
    at_or_below = float(np.mean((drawn < observed) | tied))
    if at_or_above < TAIL:
        side, meaning = "above", f": {wording.too_high}"
    elif at_or_below < TAIL and wording.too_low is not None:
        side, meaning = "below", f": {wording.too_low}"
    else:
        side, meaning = "within", ""
    sentence = Message(
        "statistic_judged",
        "The {name}, {observed}, is {side} {whose} range ({lower} to {upper}){meaning}.",
        name=wording.name,
        observed=_rounded(observed),
        side=side,
        whose=whose,
        lower=_rounded(lower),
        upper=_rounded(upper),
        meaning=meaning,
    )
    return _Judgement(observed, lower, upper, at_or_above, side == "within", sentence)


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if 100 <= number < 1e9 else f"{number:.3g}"


# Counts: simulated replicates


def _check_counts(
    draws: Draws, replicates: int, rng: np.random.Generator, label: str | None
) -> Check:
    """Judge each series' statistics against those of replicates; `label` is the progress bar's."""
    spec = draws.count_spec
    data = spec.data
    statistics = _CountStatistics(data, spec.background(draws.sampled))
    observed = statistics(data.fed)
    if data.values.size * replicates <= _VALUES_WORTH_A_BAR:
        label = None
    sampled = draws.spread(replicates)
    drawn, exploded = _measure_replicates(spec, sampled, statistics, rng, label)

    coords = {"replicate": range(replicates), "statistic": list(STATISTICS), "series": data.series}
    labelled = xr.DataArray(drawn, coords, list(coords))
    table = data.presented(_judge_each_series(observed, labelled, data))
    tally = _tally(observed, drawn, table) if len(data.series) > MANY_SERIES else None
    return Check(table, data.presented(labelled), exploded, tally)


class _CountStatistics:
    """Computes the `STATISTICS` of a model's counts, or of a replicate of them.

    Whatever the model, nu and omega are maximum-likelihood estimates of exponential SE-NBD with the
    model's own baseline, so that models without them can fail on them. If the model takes a series
    to have been under way, they allow for its past too.
    """

    def __init__(self, data: CountData, background: Background) -> None:
        under_way = np.zeros(len(data.series), dtype=bool)
        if background.ongoing:
            under_way = Start.of(data).units > 0
        self._each_series = [
            _SeriesStatistics(data, background, series, under_way[series])
            for series in range(len(data.series))
        ]

    def __call__(self, counts: np.ndarray) -> np.ndarray:
        """Return the statistics on (statistic, series), from counts on (series, period)."""
        pairs = zip(self._each_series, counts, strict=True)
        return np.array([statistics(row) for statistics, row in pairs]).T


class _SeriesStatistics:
    """One series' part of `_CountStatistics`, with all that its refits have in common."""

    def __init__(
        self, data: CountData, background: Background, series: int, under_way: bool
    ) -> None:
        row, design = slice(series, series + 1), background.design
        self._table = make_table(
            data.fed[row], data.is_scored[row], background.exposure[row], design
        )
        self._scales = background.scales
        M0, nu, decay, omega = map(Parameter.of, ("M0", "nu", "decay", "omega"))
        decay = replace(decay, prior=prior_data("Uniform", lower=0.0, upper=_MAX_DECAY))
        self._parameters = [M0, nu, decay, omega]
        if len(design):
            self._parameters.append(Parameter.of("coef", ("term",), {"term": design}))
        self._start = None
        if under_way:
            self._start = Start.of(CountData(data.counts.iloc[:, row], data.presample))
            if self._start.presample_mean is None:
                self._parameters.append(Parameter.of("past"))

    def __call__(self, counts: np.ndarray) -> list[float]:
        """Return the statistics of the model's periods, or of as many as `counts` has."""
        # The table's first two rows are the counts, and whether each is scored.
        table = self._table[:, : counts.size].copy()
        table[0] = np.where(np.isnan(table[0]), np.nan, counts)
        scored = np.where(table[1] > 0, counts, np.nan)
        known = scored[~np.isnan(scored)]
        if not known.any():
            return [0.0, 0.0, 0.0, 0.0, float(known.size)]
        model = ConstantModel(MOVING_SHAPE, EXPONENTIAL, table, self._scales, self._start)
        # The only prior is flat, so the mode is the maximum of the likelihood within its range.
        best = PrecompiledPosterior(model, self._parameters, "mode").maximum((0.2, 0.85)).values
        acf1 = _lag_one_correlation(np.nan_to_num(scored - known.mean()))
        return [float(best["nu"]), float(best["omega"]), acf1, known.max(), (known == 0).sum()]


def _lag_one_correlation(centred: np.ndarray) -> float:
    # Not by @, whose last digits depend on the number of threads.
    squares = np.sum(centred * centred)
    return float(np.sum(centred[1:] * centred[:-1]) / squares) if squares else 0.0


def _measure_replicates(
    spec: CountSpec,
    sampled: Values,
    statistics: _CountStatistics,
    rng: np.random.Generator,
    label: str | None,
) -> tuple[np.ndarray, int]:
    """Simulate a replicate from each draw, a batch at a time, and measure it.

    Returns the statistics on (replicate, statistic, series), and how many replicates exploded.
    Those are measured up to the period in which they did.
    """
    data, replicates = spec.data, rows_in(sampled)
    size = _REPLICATES_A_BATCH
    if len(data.series) > MANY_SERIES:
        size = int(np.clip(_VALUES_A_BATCH // data.values.size, 1, _REPLICATES_A_BATCH))
    starts = range(0, replicates, size)

    def run_batch(start: int, stream: np.random.Generator) -> tuple[list[np.ndarray], int]:
        batch = {name: rows[start : start + size] for name, rows in sampled.items()}
        paths = predictive.replicates(spec, batch, stream)
        kept = zip(paths.counts, paths.survived + 1, strict=True)
        return [statistics(counts[:, :stop]) for counts, stop in kept], int(paths.exploded.sum())

    measured: list[np.ndarray] = []
    exploded = 0
    threads = available_cores() if len(data.index) >= _PERIODS_WORTH_THREADS else 1
    with ThreadPoolExecutor(threads) as pool, progress_bar(label, replicates) as show:
        for batch, exploded_in_batch in pool.map(run_batch, starts, rng.spawn(len(starts))):
            measured += batch
            exploded += exploded_in_batch
            show(len(measured))
    return np.array(measured), exploded


def _judge_each_series(
    observed: np.ndarray, replicates: xr.DataArray, data: CountData
) -> pd.DataFrame:
    """Return `Check.table`, with a row for each statistic and series."""
    drawn, series = replicates.to_numpy(), replicates.get_index("series")
    # Estimates that differ only by the optimiser's rounding are ties.
    tied = np.isclose(drawn, observed, rtol=1e-12, atol=1e-7)
    rows = []
    for k, general in enumerate(_COUNT_STATISTICS.values()):
        for i, name in enumerate(series):
            wording = _Wording(
                general.name + data.of_series(name),
                f"the model has {general.too_high}",
                f"the model has {general.too_low}",
            )
            rows.append(
                _judge(wording, observed[k, i], drawn[:, k, i], tied[:, k, i], "the replicates'")
            )
    index = pd.MultiIndex.from_product([STATISTICS, series], names=["statistic", "series"])
    return pd.DataFrame(rows, index)


def _tally(observed: np.ndarray, drawn: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Return `Check.tally`: how many series fail each statistic, and how many chance allows.

    That allowance comes from judging each replicate against the others, as the data is judged.
    """
    from scipy.stats import rankdata

    values = np.concatenate([drawn, observed[None]]).round(7)
    others_at_or_below = rankdata(values, "max", axis=0) - 1
    others_at_or_above = rankdata(-values, "max", axis=0) - 1
    in_a_tail = np.minimum(others_at_or_below, others_at_or_above) < TAIL * len(drawn)
    failures_by_chance = in_a_tail[: len(drawn)].sum(axis=2)
    rows = {}
    for statistic, failures in zip(STATISTICS, failures_by_chance.T, strict=True):
        judged = table.loc[statistic]
        failed = int((~judged["passed"]).sum())
        allowed = int(np.quantile(failures, 0.99, method="higher"))
        sentence = _tally_sentence(_COUNT_STATISTICS[statistic], judged, failed, allowed)
        rows[statistic] = failed, allowed, failed <= allowed, sentence
    columns = ["failed", "allowed", "passed", "sentence"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("statistic")


def _tally_sentence(wording: _Wording, judged: pd.DataFrame, failed: int, allowed: int) -> Message:
    meaning = ""
    if failed > allowed:
        high = int((judged["p_value"] < TAIL).sum())
        sides = {wording.too_high: high, wording.too_low: failed - high}
        faults = [f"{fault} in {series}" for fault, series in sides.items() if series]
        meaning = ": the model has " + " and ".join(faults)
    return Message(
        "statistic_tallied",
        "The {name} is outside the replicates' range in {failed} of {series} series, where chance "
        "allows {allowed}{meaning}.",
        name=wording.name,
        failed=failed,
        series=len(judged),
        allowed=allowed,
        meaning=meaning,
    )


# Event times: time rescaling


def _check_events(
    spec: EventSpec, draws: Draws, replicates: int, rng: np.random.Generator
) -> Check:
    """Judge the statistics of the rescaled times against their distributions under the model."""
    from scipy.special import kolmogi

    rescaled = _rescale(spec, draws)
    arrivals, clusters = rescaled["arrivals"].to_numpy(float), len(rescaled)
    quantiles = -np.expm1(-rescaled["wait"].to_numpy())
    observed = {
        "waits": _distance_from_uniform(*wait_quantiles(rescaled)),
        "drift": _distance_from_uniform(rescaled["elapsed"].to_numpy(), arrivals),
        "acf1": _lag_one_correlation(quantiles - quantiles.mean()),
    }

    # Stephens's (1970) factor makes Kolmogorov's distribution serve any number of arrivals.
    root = math.sqrt(arrivals.sum())
    stephens = root + 0.12 + 0.11 / root
    drawn = {
        "waits": kolmogi(1 - rng.random(replicates)) / stephens,
        "drift": kolmogi(1 - rng.random(replicates)) / stephens,
        "acf1": rng.normal(-1 / clusters, 1 / math.sqrt(clusters), replicates),
    }
    if spec.clustered:
        omega = draws.spread(replicates)["omega"]
        chance_of_single = np.minimum(1 / (1 + omega) / cluster_rate(omega), 1)
        observed["singles"] = float(np.sum(spec.data.sizes == 1))
        drawn["singles"] = rng.binomial(clusters, chance_of_single)

    rows = [
        _judge(_EVENT_STATISTICS[name], value, drawn[name], drawn[name] == value, "the model's")
        for name, value in observed.items()
    ]
    table = pd.DataFrame(rows, pd.Index(list(observed), name="statistic"))
    coords = {"replicate": range(replicates), "statistic": list(drawn)}
    labelled = xr.DataArray(np.transpose(list(drawn.values())), coords, list(coords))
    return Check(table, labelled, exploded=0, rescaled=rescaled)


def _rescale(spec: EventSpec, draws: Draws) -> pd.DataFrame:
    """Return `Check.rescaled`: the times on a clock that counts the arrivals expected so far."""
    data = spec.data
    times = np.append(data.elapsed, data.duration)
    clock = np.zeros(times.size)
    for parameters in spec.table(draws.spread(_RESCALING_DRAWS)):
        _theta0, _nu, _tau, omega = parameters
        clock += cluster_rate(omega) * spec.expected_by(parameters, times) / _RESCALING_DRAWS
    at_events, at_end = clock[:-1], clock[-1]
    arrivals = np.ones(at_events.size) if spec.clustered else data.sizes
    columns = {
        "wait": np.diff(at_events, prepend=0.0).clip(0),
        "elapsed": at_events / at_end,
        "arrivals": arrivals.astype(np.int64),
    }
    return pd.DataFrame(columns, data.times)


def wait_quantiles(rescaled: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted quantiles of the waits under Exponential(1), and how often each occurs."""
    quantiles = -np.expm1(-np.sort(rescaled["wait"].to_numpy()))
    # Arrivals that share a time follow the first with no wait at all.
    tied = rescaled["arrivals"].sum() - len(rescaled)
    return np.append(0.0, quantiles), np.append(float(tied), np.ones(len(rescaled)))


def _distance_from_uniform(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the Kolmogorov–Smirnov distance of sorted values, each repeated `weights` times."""
    after = np.cumsum(weights) / weights.sum()
    return float(max((after - values).max(), (values - after + weights / weights.sum()).max()))


# One-step predictions, which the plots of a fit and of its calibration show


class OneStep(NamedTuple):
    """Posterior means on (series, period), and predicted counts on (draw, series, period)."""

    baseline: np.ndarray
    mean: np.ndarray
    counts: np.ndarray


def one_step(fit: Fit, random_seed: Seed) -> OneStep:
    """Predict each period from the counts before it, with up to 2,000 draws; fewer if long."""
    draws = fit.draws
    spec = draws.count_spec
    sampled = draws.spread(int(np.clip(_ONE_STEP_VALUES // spec.data.values.size, 100, 2000)))
    baseline, mean = (part.mean(axis=0) for part in predictive.baseline_and_mean(spec, sampled))
    counts = predictive.one_step_counts(spec, sampled, np.random.default_rng(random_seed))
    return OneStep(baseline, mean, counts)
