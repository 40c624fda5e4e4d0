"""Forecast a season of the CDC's FluSight hub, and score that beside its ensemble and baseline.

    python benchmarks/flusight.py HUB [--first 2023-10-14] [--last 2024-05-04] [--cache FOLDER]

HUB is a clone of cdcepi/FluSight-forecast-hub. Each date is forecast from the counts as they were
known a week before it, and scored against the final ones. A relative score is a model's mean over
the baseline's, on the tasks that all three forecast. The national total is left out.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import senbd_bayes as sb

TARGET, HORIZONS, WEEK = "wk inc flu hosp", 4, pd.Timedelta(days=7)
TASK = ["reference_date", "horizon", "location"]
RIVALS = ["FluSight-ensemble", "FluSight-baseline"]

YEAR = 365.25 / 7
# Two seasons show what is usual, and leave out the pandemic's years and older ways of reporting.
WINDOW, PRESAMPLE = 104, 3
# Late reports add about this much to the newest week.
LATE = 1.02
# The half-life in weeks of the burden, which stands for the people that a wave has used up.
HALF_LIFE = 4
# The largest places stand for the nation, with a quarter of the edges.
SOURCES = 12
PATHS_A_DRAW = 10
SAMPLER = {"draws": 250, "tune": 150, "chains": 2, "target_accept": 0.8, "progressbar": False}


def forecast_week(counts: pd.DataFrame, population: pd.Series, random_seed: int) -> pd.DataFrame:
    """Return the hub's table for horizons 0 to 3, from weekly counts with a column for each place.

    Admissions renew themselves at one national rate, which has a season, falls as a wave's burden
    mounts, and otherwise wanders and reverts. Each place also hears the nation, by its size.
    """
    weeks = counts.set_axis(pd.to_datetime(counts.index)).sort_index().asfreq(WEEK).astype(float)
    weeks = weeks.iloc[-WINDOW:].copy()
    weeks.iloc[-1] *= LATE
    # These weeks are not scored. A gap in them would read as a place that had no flu until then.
    weeks.iloc[:PRESAMPLE] = weeks.bfill().iloc[:PRESAMPLE]
    places = weeks.columns.drop("US", errors="ignore")  # A total is no source of its own.
    people = pd.concat([population[places], pd.Series({"US": population[places].sum()})])
    people = people[weeks.columns].astype(float)
    sources = people.index.isin(people[places].nlargest(SOURCES).index)
    mixing = np.outer(people / people[sources].sum(), sources) * (1 - np.eye(len(people)))
    burden = recent_burden(weeks, people)
    rng = np.random.default_rng(random_seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.DataWarning)  # Gaps are expected.
        # Quantiles of counts need fewer draws than the parameters' intervals would.
        warnings.filterwarnings(
            "ignore", ".*(R-hat 1.0|panel: The effective)", sb.ReliabilityWarning
        )
        panel = sb.Panel(
            weeks.round(),
            model=sb.NBINGARCH,
            pooling="complete",
            exposure=people,
            neighbours=pd.DataFrame(mixing, people.index, people.index),
            season=YEAR,
            nu_season=YEAR,
            nu_covariates=burden.iloc[:-HORIZONS],
            nu_drift="reverting",
            history="empty",  # The presample carries nearly all that the kernel remembers.
            presample=PRESAMPLE,
        )
        fit = panel.sample(random_seed=rng, **SAMPLER)
    fit.idata = fit.idata.isel(draw=np.repeat(np.arange(SAMPLER["draws"]), PATHS_A_DRAW))
    ahead = sb.forecast(fit, HORIZONS, nu_covariates=burden.iloc[-HORIZONS:], random_seed=rng)
    return ahead.to_hub(TARGET)


def recent_burden(weeks: pd.DataFrame, people: pd.Series) -> pd.DataFrame:
    """Return the log of the smoothed national rate before each week, if the last rate holds on."""
    rate = 1e5 * weeks.sum(axis=1, min_count=1) / (weeks.notna() * people).sum(axis=1)
    every = pd.date_range(weeks.index[0], periods=len(weeks) + HORIZONS, freq=WEEK)
    rate = rate.reindex(every).shift().interpolate(limit_direction="both")
    # Rates of a summer's size, 0.3 in 100,000, use nobody up.
    return np.log(rate.ewm(halflife=HALF_LIFE, adjust=False).mean() + 0.3).to_frame("burden")


def read_counts(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, dtype={"location": str}, parse_dates=["date"])
    return rows[rows["location"] != "US"].pivot(index="date", columns="location", values="value")


def read_forecast(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, dtype={"location": str, "output_type_id": str})
    wanted = (rows["target"] == TARGET) & (rows["output_type"] == "quantile")
    rows = rows[wanted & rows["horizon"].isin(range(HORIZONS))]
    return rows.astype({"horizon": int, "output_type_id": float})


def score(table: pd.DataFrame, final: pd.DataFrame) -> pd.DataFrame:
    """Return the scores and the coverage of each task whose count is known."""
    quantiles = table.pivot(index=TASK, columns="output_type_id", values="value")
    dates, horizons, places = map(quantiles.index.get_level_values, TASK)
    cells = pd.MultiIndex.from_arrays([pd.to_datetime(dates) + horizons * WEEK, places])
    count, levels = final.stack().reindex(cells).to_numpy(float), quantiles.columns.to_numpy()
    scores = {}
    for name, scale in {"log WIS": np.log1p, "WIS": np.asarray}.items():
        errors = scale(count)[:, None] - scale(quantiles.to_numpy(float))
        scores[name] = 2 * (errors * (levels - (errors < 0))).mean(axis=1)
    for name, (lower, upper) in {"50% cover": (0.25, 0.75), "90% cover": (0.05, 0.95)}.items():
        scores[name] = (quantiles[lower] <= count) & (count <= quantiles[upper])
    return pd.DataFrame(scores, quantiles.index).dropna().astype(float)


def compare(tables: dict[str, pd.DataFrame], final: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each model, on the tasks that all have; the last is the baseline."""
    scores = {name: score(table, final) for name, table in tables.items()}
    shared = pd.concat(scores, axis=1, join="inner")
    means = pd.DataFrame({name: shared[name].mean() for name in tables}).T
    means[["log WIS", "WIS"]] /= means[["log WIS", "WIS"]].iloc[-1]
    return means.assign(tasks=len(shared))


def run(hub: Path, first: str, last: str, cache: Path | None = None) -> pd.DataFrame:
    """Forecast each reference date for which the hub kept its counts, and compare."""
    extras = hub / "auxiliary-data"
    places = pd.read_csv(extras / "locations_202324.csv", dtype={"location": str})
    population = places.set_index("location")["population"]
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in ["senbd_bayes", *RIVALS]}
    for date in pd.date_range(first, last, freq="W-SAT"):
        known = (
            extras
            / "target-data-archive"
            / f"target-hospital-admissions_{date - WEEK:%Y-%m-%d}.csv"
        )
        name = f"{date:%Y-%m-%d}"
        rivals = {each: hub / "model-output" / each / f"{name}-{each}.csv" for each in RIVALS}
        if lacking := [path.name for path in (known, *rivals.values()) if not path.exists()]:
            print(f"{name}: left out, for want of {lacking[0]}", flush=True)
            continue
        kept = cache and cache / f"{name}-senbd_bayes.csv"
        if kept and kept.exists():
            ours = read_forecast(kept)
        else:
            start, counts = time.process_time(), read_counts(known)
            weeks = pd.date_range(counts.index[0], date - WEEK, freq=WEEK)
            ours = forecast_week(counts.reindex(weeks), population, date.toordinal())
            print(f"{name}: {time.process_time() - start:.0f} s of CPU", flush=True)
            if kept:
                kept.parent.mkdir(parents=True, exist_ok=True)
                ours.to_csv(kept, index=False)
        tables["senbd_bayes"].append(ours)
        for each, path in rivals.items():
            tables[each].append(read_forecast(path))
    if not tables["senbd_bayes"]:
        raise SystemExit(f"{hub} has no date from {first} to {last} to forecast.")
    final = read_counts(hub / "target-data" / "target-hospital-admissions.csv")
    return compare({name: pd.concat(parts) for name, parts in tables.items()}, final)


def main() -> None:
    parser = argparse.ArgumentParser(description="Score a panel on a season of FluSight.")
    parser.add_argument("hub", type=Path, help="a clone of the hub")
    parser.add_argument("--first", default="2023-10-14", help="the first reference date")
    parser.add_argument("--last", default="2024-05-04", help="the last reference date")
    parser.add_argument("--cache", type=Path, help="a folder that keeps each date's forecast")
    print(run(**vars(parser.parse_args())).round(3))


if __name__ == "__main__":
    main()
