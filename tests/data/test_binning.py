"""Counting events in periods, between a start and an end that may each name a whole period."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.data.binning import bin_events
from senbd_bayes.data.counts import as_count_table
from senbd_bayes.data.datasets import load_dataset
from senbd_bayes.errors import DataError, DataWarning
from senbd_bayes.readers.times import Window


def test_coal_disasters_by_year():
    counts = bin_events(load_dataset("coal_disasters"), width=1)
    assert counts.index.tolist() == list(range(1851, 1963))
    assert (counts.sum(), counts.iloc[:6].tolist()) == (191, [4, 5, 4, 1, 0, 4])


def test_a_time_on_an_edge_starts_its_period():
    counts = bin_events(np.arange(3, 500) / 10, width=0.1)
    assert counts.to_dict() == dict.fromkeys(np.arange(3, 500) / 10, 1)


def test_dates_in_any_form():
    texts = ["2020-03-31", "2020-01-01", "2020-03-02"]
    for times in texts, pd.to_datetime(texts), map(datetime.date.fromisoformat, texts):
        counts = bin_events(times, "MS")
        assert counts.tolist() == [1, 0, 2]
        assert counts.index[1] == pd.Timestamp("2020-02-01")
    assert bin_events(texts, "Q").to_dict() == {pd.Period("2020Q1"): 3}


@pytest.mark.parametrize("freq", ["6h", "D", "3D", "B", "W", "W-MON", "SMS", "MS", "ME", "M", "QE"])
@pytest.mark.parametrize("tz", [None, "America/New_York"])
def test_no_event_is_lost_and_the_result_can_be_fitted(freq, tz):
    seconds = np.random.default_rng(1).integers(0, 600 * 86400, 200)
    times = pd.Timestamp("2020-01-04", tz=tz) + pd.to_timedelta(seconds, "s")
    assert as_count_table(bin_events(times, freq, partial="keep"))["counts"].sum() == 200


def test_the_window_of_observation():
    assert bin_events([1.5], width=1, start=0, end=3).to_dict() == {0: 0, 1: 1, 2: 0}
    assert bin_events([], "D", start="2020-01-01", end="2020-01-02").tolist() == [0, 0]
    with pytest.warns(DataWarning, match="2 of 3 events"):
        assert bin_events([-1, 1, 2], width=1, start=0, end=2).tolist() == [0, 1]
    times = ["2020-01-02 23:00", "2020-01-03 00:00"]
    with pytest.warns(DataWarning, match="1 of 2 events"):
        assert bin_events(times, "D", start="2020-01-01", end="2020-01-02").tolist() == [0, 1]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["1020-01-01", "2020-01-01"], {"freq": "s"}, "above the limit"),
        ([0, 1e300], {"width": 1e-300}, "above the limit"),
        ([1.0, np.nan], {"width": 1}, "position 1 has no finite time"),
        (["2020-01-01", None], {"freq": "D"}, "position 1 has no finite time"),
        (["03/04/2020"], {"freq": "D"}, "ambiguous"),
        ([1851.2], {"freq": "YS"}, "--width"),
        (["2020-01-01"], {"width": 1}, "--freq"),
        ([], {"width": 1}, "no events"),
    ],
)
def test_bad_events(times, options, message):
    with pytest.raises(DataError, match=message):
        bin_events(times, **options)


def test_bad_arguments():
    for options in {}, {"width": 0}, {"width": 1, "start": 5, "end": 2}:
        with pytest.raises(ValueError, match=r"width|start"):
            bin_events([1, 2], **options)
    with pytest.raises(ValueError, match="pandas frequency"):
        bin_events(["2020-01-01"], "monthly")


def test_sizes_and_series_agree_with_pandas():
    rng = np.random.default_rng(2)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, 300), "D")
    sizes, names = rng.poisson(3, 300), rng.choice(["a", "b"], 300)
    counts = bin_events(times, "W", sizes=sizes, series=names, partial="keep")
    for name in "ab":
        expected = pd.Series(sizes * (names == name), times).resample("W").sum()
        assert counts[name].to_dict() == expected.to_dict()
    with pytest.warns(DataWarning, match="unknown at 1"):
        assert bin_events([0, 1], width=1, sizes=[2, None]).fillna(-1).tolist() == [2, -1]
    for options in {"sizes": [1]}, {"sizes": [1, -1]}, {"sizes": [1, "x"]}, {"series": ["a", None]}:
        with pytest.raises(DataError, match=r"position 1|each of the 2"):
            bin_events([0, 1], width=1, **options)


@pytest.mark.parametrize("freq", ["W", "MS", "ME", "M", "QS"])
def test_partial_periods(freq):
    whole = pd.date_range("2024-01-01", "2024-06-30").repeat(5)
    n = len(bin_events(whole, freq))
    assert len(bin_events(whole, freq, start="2024-01-01", end="2024-06-30")) == n
    assert len(bin_events(whole[whole.day_of_week < 5], freq)) == n  # weekends are always quiet
    for options in {}, {"end": "2024-06-26"}:
        with pytest.warns(DataWarning, match="partial="):
            assert len(bin_events(whole[:-20], freq, **options)) == n
    with pytest.warns(DataWarning, match="Left out"):
        counts = bin_events(whole[20:], freq, partial="drop")
    assert counts.equals(bin_events(whole, freq)[1:])
    assert len(bin_events(whole[20:], freq, start="2024-01-01")) == n


def test_a_lull_between_clusters_is_seldom_taken_for_a_partial_period():
    rng, doubted = np.random.default_rng(3), 0
    for _ in range(300):
        times = (rng.uniform(0, 24, 60).repeat(5) + rng.exponential(0.07, 300)) % 24
        with warnings.catch_warnings(record=True, action="always") as caught:
            bin_events(times, width=1)
        doubted += bool(caught)
    assert doubted < 18


DATES = pd.date_range("2020-01-05 06:00", periods=6, freq="3D")


def window(events=DATES, start="2020", **options):
    return sb.ContinuousHawkes(events, start=start, **options).spec.data.window


@pytest.mark.parametrize(
    ("end", "stop"),
    [
        ("2021", "2022-01-01"),
        ("2020-12", "2021-01-01"),
        ("Feb 2020", "2020-03-01"),
        ("2020Q2", "2020-07-01"),
        ("2020-W05", "2020-02-03"),
        ("2020-03-01", "2020-03-02"),
        ("20200301", "2020-03-02"),
        (datetime.date(2020, 3, 1), "2020-03-02"),
        (pd.Timestamp("2020-03-01"), "2020-03-02"),
        (np.datetime64("2020-03"), "2020-04-01"),
        (pd.Period("2020", "Y-JUN"), "2020-07-01"),
        (pd.Period("2020-02-05", "W-SAT"), "2020-02-09"),
    ],
    ids=str,
)
def test_an_end_includes_all_of_its_period(end, stop, tmp_path):
    days = pd.date_range("2020-01-01", stop, inclusive="left")
    assert window(end=end).tolist() == [days[0], pd.Timestamp(stop)]
    assert sb.bin_events(DATES, "D", start="2020", end=end).index.tolist() == days.tolist()
    assert window(**Window("2020", end, None).for_events(DATES, None, None)).equals(window(end=end))
    longer = pd.Series(1, pd.date_range("2020-01-01", "2022-02-01", name="date"), name="count")
    longer.to_csv(tmp_path / "days.csv")
    assert len(sb.read_counts(tmp_path / "days.csv", end=end)) == len(days)


def test_an_end_with_a_time_of_day_is_that_moment():
    command = Window(None, "2020-03-01 00:00", None).for_events(DATES, None, None)["end"]
    for end in ("2020-03-01 00:00", "2020-03-01T00", command):
        assert window(end=end)[1] == pd.Timestamp("2020-03-01")


def test_a_period_holds_its_last_nanosecond_and_no_more():
    times = DATES.as_unit("ns").append(pd.DatetimeIndex(["2020-01-31 23:59:59.999999999"]))
    assert sb.bin_events(times, "MS", start="2020", end="2020-01").tolist() == [7]
    with pytest.raises(sb.DataError, match=r"position 6, is outside .* to 2020-01 "):
        window(times + pd.Timedelta(1, "ns"), end="2020-01")


def test_a_period_ends_where_the_clocks_skip_midnight():
    times = (DATES - pd.DateOffset(years=3)).tz_localize("America/Asuncion")
    assert window(times, "2017", end="2017Q3")[1] == pd.Timestamp("2017-10-01 04:00", tz="UTC")


@pytest.mark.parametrize("end", ["soon", "", 2021, pd.NaT])
def test_an_end_that_is_no_date_is_named(end):
    with pytest.raises(ValueError, match=r"end=.* cannot be used .* Give a date"):
        sb.bin_events(DATES, "D", end=end)
