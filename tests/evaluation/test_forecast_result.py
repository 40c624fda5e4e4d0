"""A forecast's summaries, the hubs' table and score, and FluSight on a small invented hub."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import (
    fit_with_draws,
    simulate_network,
)
from scipy import stats

import senbd_bayes as sb
from benchmarks import flusight
from senbd_bayes.evaluation.forecast_result import LEVELS, Forecast, weighted_interval_score

WEEKS = pd.date_range("2023-12-16", periods=5, freq="W-SAT")
PLACES = ["01", "02", "10"]


def test_summaries_of_known_paths():
    paths = xr.DataArray(
        np.arange(1, 101).reshape(1, 100, 1), {"time": [7]}, ("chain", "draw", "time")
    )
    result = Forecast(paths, pd.Series([3, 1, 4]), 0.0, 0)
    assert result.summary(0.5).loc[7].tolist() == [50.5, 50, 25, 75]
    assert result.prob_exceed(90).tolist() == [0.1]
    assert result.risk(0.95).iloc[0].tolist() == pytest.approx([95, 98])


def hundred_paths(index):
    """Each count runs from 1 to 100, plus 100 for each place and 1,000 for each step."""
    values = np.arange(1, 101)[:, None, None] + [[0], [1000]] + np.array([0, 100, 200])
    coords = {"chain": [0], "draw": range(100), "time": index[3:], "series": PLACES}
    observed = pd.DataFrame(1.0, index[:3], PLACES)
    return Forecast(xr.DataArray(values[None], coords, list(coords)), observed, 0.0, 0)


@pytest.mark.parametrize(
    "index",
    [
        WEEKS,
        WEEKS.to_period("W-SAT"),
        WEEKS.tz_localize("Asia/Tokyo"),
        WEEKS + pd.Timedelta(hours=12),
        pd.Index(WEEKS.date),
        WEEKS.strftime("%Y%m%d").astype(int),
        WEEKS[:3].strftime("%d/%m/%Y").append(WEEKS[3:].strftime("%Y-%m-%d")),
    ],
)
def test_the_table_is_the_hubs(index):
    table = hundred_paths(index).to_hub("wk inc flu hosp")
    lines = table.to_csv(index=False).splitlines()
    assert len(lines) == 1 + 3 * 2 * 23
    assert lines[:3] == [
        "reference_date,location,horizon,target,target_end_date,output_type,output_type_id,value",
        "2024-01-06,01,0,wk inc flu hosp,2024-01-06,quantile,0.01,1",
        "2024-01-06,01,0,wk inc flu hosp,2024-01-06,quantile,0.025,3",
    ]
    assert "2024-01-06,10,1,wk inc flu hosp,2024-01-13,quantile,0.15,1215" in lines
    assert table.loc[0, ["reference_date", "location"]].tolist() == ["2024-01-06", "01"]


@pytest.mark.parametrize(
    ("labels", "ends"),
    [
        ([f"2024-W0{week}" for week in range(1, 6)], ["2024-01-28", "2024-02-04"]),
        ([f"2024-0{month}" for month in range(1, 6)], ["2024-04-30", "2024-05-31"]),
    ],
)
def test_text_that_names_a_span_stands_for_its_last_day(labels, ends):
    table = hundred_paths(pd.Index(labels)).to_hub("flu")
    assert table["target_end_date"].unique().tolist() == ends


@pytest.mark.parametrize(
    "labels",
    [
        range(5),
        np.arange(202501, 202506),
        [str(week) for week in range(202501, 202506)],
        ["a", "b", "c", "+1", "+2"],
        pd.date_range("2024-01-01", periods=5, freq="h"),
        pd.period_range("2024-01-01", periods=5, freq="h"),
    ],
)
def test_labels_that_give_no_date_are_refused(labels):
    with pytest.raises(sb.DataError, match="last day"):
        hundred_paths(pd.Index(labels)).to_hub("flu")


def test_the_start_of_a_window_of_events_is_not_written_as_its_end():
    model = sb.ContinuousHawkes(WEEKS, start="2023-12-01", end="2024-02-01")
    values = {p.name: np.full(4, 0.5) for p in model.spec.free}
    fit = fit_with_draws(model, **values)
    alone, mixed = sb.forecast(fit, "7D"), sb.forecast({"a": fit}, "7D", weights={"a": 1})
    for ahead in (alone, alone.across_series(), mixed):
        with pytest.raises(sb.DataError, match="bin_events"):
            ahead.to_hub("flu")


def test_a_series_that_is_not_named_after_a_place_gets_a_warning():
    ahead = hundred_paths(WEEKS).across_series()
    with pytest.warns(sb.DataWarning, match="location is written as 'value'"):
        replace(ahead, observed=ahead.observed.rename("value")).to_hub("flu")


def test_horizons_count_from_the_reference_date():
    ahead = hundred_paths(WEEKS)
    late = ahead.across_series().to_hub("flu", pd.Timestamp("2024-01-13"))
    assert late.groupby("target_end_date")["horizon"].max().tolist() == [-1, 0]
    assert set(late["location"]) == {"total"} and set(late["reference_date"]) == {"2024-01-13"}
    with pytest.raises(ValueError, match="such as 2024-01-06"):
        ahead.to_hub("flu", "2024-01-08")
    with pytest.raises(ValueError, match="target"):
        ahead.to_hub(None)


def interval_scores(count, quantiles):
    """The definition of Bracher, Ray, Gneiting and Reich (2021)."""
    total = abs(count - quantiles[11]) / 2
    for level, lower, upper in zip(LEVELS[:11], quantiles, quantiles[::-1], strict=False):
        total += level * (upper - lower) + max(lower - count, 0) + max(count - upper, 0)
    return total / 11.5


def test_the_score_is_a_weighted_sum_of_interval_scores():
    rng = np.random.default_rng(1)
    quantiles, counts = np.sort(rng.integers(5, 50, (40, 23))), rng.integers(0, 60, 40)
    expected = list(map(interval_scores, counts, quantiles))
    np.testing.assert_allclose(weighted_interval_score(counts, quantiles), expected)


def test_a_backtest_scores_the_quantiles_of_a_known_law():

    counts = np.random.default_rng(1).poisson(400, 24)
    model = sb.Hawkes(counts, priors={"M0": 400, "nu": 0})
    result = sb.backtest(model, random_seed=1, progressbar=False)
    quantiles = stats.poisson(400).ppf(LEVELS)
    expected = [interval_scores(count, quantiles) for count in counts[20:]]
    np.testing.assert_allclose(result.scores["wis"], expected, atol=1.5)
    assert result.summary()["wis"].item() == pytest.approx(result.scores["wis"].mean())


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
def test_the_benchmark_forecasts_and_scores_a_hub(tmp_path):
    people, weeks = np.array([1, 2, 4]), pd.date_range(end="2024-01-27", periods=64, freq="W-SAT")
    final = pd.DataFrame(
        simulate_network(64, 40.0 * people, 0.6 * np.eye(3), 0.2, 1, 1), weeks, PLACES
    )
    known = final.iloc[:-4].copy()
    known.iloc[:2, 0] = known.iloc[30] = known.iloc[-1, 1] = np.nan

    def write(name, table):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(tmp_path / name, index=False)

    def long(table):
        table = table.assign(US=table.sum(axis=1)).rename_axis(index="date", columns="location")
        return table.stack().dropna().rename("value").reset_index()

    write("target-data/target-hospital-admissions.csv", long(final))
    write(
        "auxiliary-data/target-data-archive/target-hospital-admissions_2023-12-30.csv", long(known)
    )
    places = pd.DataFrame({"location": [*PLACES, "US"], "population": [1e6, 2e6, 4e6, 7e6]})
    write("auxiliary-data/locations_202324.csv", places)
    # Every quantile of these rivals misses by the same amount, which is then their score.
    for name, miss in zip(flusight.RIVALS, [50, 200], strict=True):
        coords = {"chain": [0], "draw": [0], "time": weeks[-4:], "series": PLACES}
        paths = xr.DataArray(final.to_numpy()[None, None, -4:] + miss, coords, list(coords))
        rival = replace(hundred_paths(WEEKS), paths=paths, observed=known).to_hub(flusight.TARGET)
        write(f"model-output/{name}/2024-01-06-{name}.csv", rival.iloc[23 * (miss == 50) :])

    table = flusight.run(tmp_path, "2024-01-01", "2024-01-13", tmp_path / "kept")
    assert table["tasks"].tolist() == [11] * 3
    assert table["WIS"].iloc[1:].tolist() == pytest.approx([0.25, 1])
    assert table["90% cover"].iloc[1:].tolist() == [0, 0]
    assert table.loc["senbd_bayes", "WIS"] < 0.5
    assert table.equals(flusight.run(tmp_path, "2024-01-06", "2024-01-06", tmp_path / "kept"))
