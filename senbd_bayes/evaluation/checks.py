"""The posterior-predictive check of whether a model, left to run free, looks like the data."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.record import Record
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation.check_statistics import STATISTICS, SeriesStatistics
from senbd_bayes.evaluation.event_checks import check_events
from senbd_bayes.fits import predictive
from senbd_bayes.fits.event_protocol import EventDefinition
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.inference.progress import progress_bar
from senbd_bayes.inference.seeds import Seed
from senbd_bayes.process.arguments import check_count
from senbd_bayes.process.cores import available_cores
from senbd_bayes.process.simulation import EXPLOSION_LIMIT

TAIL = 0.025
# With more series than this, some are all but sure to fail a statistic by chance.
MANY_SERIES = 10
# Each replicate of each series takes a refit, so many series get fewer.
_REFITS, _USUAL_REPLICATES = 10_000, (100, 1000)
_BATCH, _VALUES_A_BATCH = 50, 1_000_000
# What each statistic is called, and what it means when the data's is too high or too low.
_WORDS = {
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
    if isinstance(draws.definition, EventDefinition):
        count = _USUAL_REPLICATES[1] if replicates is None else replicates
        found = check_events(draws.definition, draws, random_seed, count)
        return Check(found.table, found.replicates, 0, rescaled=found.rescaled)
    definition, record = draws.process, draws.process.record
    if replicates is None:
        replicates = int(np.clip(_REFITS // len(record.series), *_USUAL_REPLICATES))
    stated = draws.spread(check_count("replicates", replicates, minimum=40))
    background = definition.background(draws.stated)
    measures = [SeriesStatistics(record, background, i) for i in range(len(record.series))]
    size = _BATCH
    if len(record.series) > MANY_SERIES:
        size = int(np.clip(_VALUES_A_BATCH // record.values.size, 1, _BATCH))
    starts = range(0, replicates, size)

    def measure(counts: np.ndarray) -> list[list[float]]:
        return [statistics(row) for statistics, row in zip(measures, counts, strict=True)]

    def run_batch(start: int, rng: np.random.Generator) -> tuple[list[list[list[float]]], int]:
        batch = {name: rows[start : start + size] for name, rows in stated.items()}
        paths = predictive.replicates(definition, batch, rng)
        kept = zip(paths.counts, paths.survived + 1, strict=True)
        return [measure(counts[:, :stop]) for counts, stop in kept], int(paths.exploded.sum())

    observed = np.array(measure(record.fed)).T
    rows, exploded, long = [], 0, record.values.size * replicates > 500_000
    # Only on long series is most of the work in compiled code, where threads run side by side.
    threads = available_cores() if len(record.index) >= 200 else 1
    label = f"Checking {fit.model.title}" if progressbar and long else None
    with ThreadPoolExecutor(threads) as pool, progress_bar(label, replicates) as show:
        streams = np.random.default_rng(random_seed).spawn(len(starts))
        for batch, burst in pool.map(run_batch, starts, streams):
            rows += batch
            exploded += burst
            show(len(rows))

    coords = {"replicate": range(replicates), "statistic": list(STATISTICS)}
    coords["series"] = record.series
    values = xr.DataArray(np.swapaxes(rows, 1, 2), coords, list(coords))
    table = record.presented(_judge(observed, values, record))
    tally = _tally(observed, values, table) if len(record.series) > MANY_SERIES else None
    result = Check(table, record.presented(values), exploded, tally)
    if exploded:
        warnings.warn(result.sentences[-1], ReliabilityWarning, stacklevel=2)
    return result


def _judge(observed: np.ndarray, replicates: xr.DataArray, record: Record) -> pd.DataFrame:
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
        _sentence(statistic, record.of_series(series), row)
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
        own, (name, too_high, too_low) = table.loc[statistic], _WORDS[statistic]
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
    name, too_high, too_low = _WORDS[statistic]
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
