"""A start or an end that names a whole period."""

import datetime

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.readers.times import Window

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
