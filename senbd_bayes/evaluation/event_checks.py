"""The check of a model of event times, by time rescaling.

Under the model, the integrals of the rate of arrivals between one arrival and the next are
independent and Exponential(1). So what the statistics should be is known without simulating paths.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.event_protocol import EventDefinition
from senbd_bayes.inference.seeds import Seed
from senbd_bayes.process.arguments import check_count
from senbd_bayes.process.clusters import cluster_rate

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
    definition: EventDefinition, draws: Draws, random_seed: Seed, replicates: int
) -> Rescaling:
    """Compare the statistics of the rescaled times with draws from their laws under the model."""
    from scipy.special import kolmogi

    count = check_count("replicates", replicates, minimum=40)
    record, rng = definition.record, np.random.default_rng(random_seed)
    times, rows = np.append(record.elapsed, record.duration), draws.spread(_AVERAGED_DRAWS)
    clock = np.zeros(times.size)
    for row in definition.table(rows):
        clock += cluster_rate(row[3]) * definition.expected_by(row, times) / _AVERAGED_DRAWS
    waits = np.diff(clock[:-1], prepend=0.0).clip(0)
    arrivals = np.ones(waits.size) if definition.clustered else record.sizes
    elapsed = clock[:-1] / clock[-1]
    columns = {"wait": waits, "elapsed": elapsed, "arrivals": arrivals.astype(np.int64)}
    rescaled = pd.DataFrame(columns, record.times)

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
    if definition.clustered:
        omega = draws.spread(count)["omega"]
        observed["singles"] = float(np.sum(record.sizes == 1))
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
