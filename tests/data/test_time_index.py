"""Checking, completing and continuing an index, in every calendar."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.data.storage import decode_index, encode_index
from senbd_bayes.data.time_index import (
    SpacingError,
    complete_index,
    format_period,
    future_index,
    plot_times,
)
from senbd_bayes.errors import DataError

N = 40


def dates(freq, start="2019-03-20", tz=None):
    return pd.date_range(start, periods=N, freq=freq, tz=tz, name="when")


def bare(index):
    return type(index)(index, freq=None)


CALENDARS = ["D", "W", "28D", "MS", "ME", "QE", "YS", "YE-JUN", "SMS", "BMS", "BME", "B"]
REGULAR = {
    "range": pd.RangeIndex(N),
    "fives": pd.Index(np.arange(N, dtype=np.int32) * 5 + 1800, name=3),
    "tenths": pd.Index(np.arange(N) / 10),
    "quarters": pd.period_range("2000Q1", periods=N, freq="Q-MAR"),
    "weeks": pd.period_range("2020-11-02", periods=N, freq="W"),
    "durations": bare(pd.timedelta_range(0, periods=N, freq="90min", unit="s")),
    "date objects": pd.Index(dates("ME").date),
    "mid-month": bare(dates("MS") + pd.Timedelta(days=14)),
    "the 30th": pd.DatetimeIndex([d + pd.DateOffset(day=30) for d in dates("MS")]),
    "days over DST": bare(dates("D", tz="Europe/London")),
    "hours over DST": bare(dates("h", "2019-10-26 10:00", "Europe/London")),
    "text months": pd.period_range("2000-01", periods=N, freq="M").astype(str),
    "text years": pd.Index([str(1990 + i) for i in range(N)]),
    **{freq: dates(freq) for freq in CALENDARS},
    **{f"bare {freq}": bare(dates(freq)) for freq in CALENDARS},
}


@pytest.mark.parametrize("name", REGULAR)
def test_any_slice_continues_as_the_index_does(name):
    index, rng = REGULAR[name], np.random.default_rng(1)
    shortest = 6 if name == "bare B" else 5  # Monday to Friday alone shows no weekend
    for _ in range(15):
        start = rng.integers(N - 12)
        stop = rng.integers(start + shortest, N - 3)
        part = index[start:stop]
        assert complete_index(part)[0] is part
        future = future_index(part, 3)
        assert future.tolist() == index[stop : stop + 3].tolist()
        assert future.name == index.name


def test_months_of_22_workdays_each_go_on_as_months():
    months = bare(pd.date_range("2021-06-01", periods=6, freq="BMS"))
    assert set(np.diff(np.busday_count("2021-06-01", months[:5].to_numpy("M8[D]")))) == {22}
    assert future_index(months[:5], 1)[0] == months[5]


@pytest.mark.parametrize("name", REGULAR)
def test_gaps_are_named_and_filled(name):
    index, rng = REGULAR[name], np.random.default_rng(2)
    for _ in range(5):
        holes = np.sort(rng.choice(np.arange(1, N - 1), 4, replace=False))
        first = re.escape(format_period(index[holes[0]]))
        with pytest.raises(DataError, match=f"gap: {first} is absent"):
            complete_index(index.delete(holes))
        full, positions = complete_index(index.delete(holes), "zero")
        assert full.tolist() == index.tolist()
        assert positions.tolist() == np.delete(np.arange(N), holes).tolist()


STORED = REGULAR | {
    "labels": pd.Index(list("abcde"), dtype=object),
    "categories": pd.CategoricalIndex(list("abcde"), list("edcba"), ordered=True),
    "nullable": pd.Index([1, 2, 3], dtype="Int64"),
    "boxed": dates("D").astype(object),
    "seconds": dates("D", tz="UTC").as_unit("s"),
    "offset": dates("h", "2020-01-01 00:00+05:30"),
    "dateutil": dates("D", tz="dateutil/Europe/Paris"),
    "relative": dates(pd.DateOffset(months=2)),
    "holidays": dates(pd.offsets.CustomBusinessDay(holidays=["2019-03-25"])),
}


@pytest.mark.parametrize("name", STORED)
def test_round_trip_through_json(name):
    index = STORED[name]
    back = decode_index(json.loads(json.dumps(encode_index(index), allow_nan=False)))
    pd.testing.assert_index_equal(back, index, exact=True)
    assert getattr(back, "freq", None) == getattr(index, "freq", None)


def test_the_stored_form_is_stable_and_compact():
    assert encode_index(pd.period_range("1970-03", periods=900, freq="M", name="month")) == {
        "kind": "period",
        "name": "month",
        "dtype": "period[M]",
        "start": 2,
        "step": 1,
        "length": 900,
    }


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([1, 2, 2, 3], "period 2 is duplicated"),
        (["a", "b", "a"], "period a is duplicated"),
        ([1, 3, 2, 4], "2 comes after 3"),
        (["Jan 2020", "Mar 2020", "Feb 2020"], "Feb 2020 comes after Mar 2020"),
        (["2020-W51", "2020-W52", "2021-W01"], "2020-W53 is absent"),
        ([0, 7, 14, 22, 29, 36], "unevenly spaced: 22 follows 14"),
        ([0.0, 0.5, 1.0, 1.7, 2.2], "unevenly spaced"),
        (pd.PeriodIndex(["2020-01", "2020-03", "2020-05"], freq="M"), "2020-02 is absent"),
        ([1.0, np.nan, 3.0], "no label at position 1"),
        ([1, "two", 3], "all of one kind"),
        ([(2020, 1), (2020, 2)], "MultiIndex"),
    ],
)
def test_bad_indexes(index, message):
    with pytest.raises(DataError, match=message):
        complete_index(pd.Index(index))


def test_a_gap_comes_back_from_another_process_with_its_facts():
    with pytest.raises(SpacingError) as caught:
        complete_index(pd.Index([2001, 2002, 2004]))
    error = pickle.loads(pickle.dumps(caught.value))
    assert (str(error), error.position) == (str(caught.value), 2)
    assert (error.message.code, error.message.facts["period"]) == ("gap_in_periods", "2003")
    assert "pass --absent zero; if" in error.message.for_command


def test_a_huge_gap_is_refused_rather_than_filled():
    with pytest.raises(DataError, match="above the limit"):
        complete_index(pd.Index([1, 2, 3, 10**15]), "zero")


def test_loose_calendars_are_regular():
    rounded = pd.Index((1990 + np.arange(30) / 12).round(2))
    assert future_index(complete_index(rounded)[0], 1)[0] == pytest.approx(1992.5, abs=0.01)
    centres = pd.DatetimeIndex(
        [
            p.start_time + pd.Timedelta(days=p.days_in_month / 2)
            for p in pd.period_range("2020-01", periods=7, freq="M")
        ]
    )
    assert future_index(complete_index(centres)[0], 1)[0].date().isoformat() == "2020-08-16"
    day_first = pd.Index([f"01/{month:02}/2020" for month in range(8, 13)] + ["01/01/2021"])
    assert future_index(day_first, 1).tolist() == ["2021-02-01"]


def test_opaque_labels():
    index = pd.Index(list("edcba"))
    assert complete_index(index)[0] is index
    assert future_index(index, 2).tolist() == ["+1", "+2"]
    assert plot_times(index).tolist() == [0, 1, 2, 3, 4]


def test_plot_times_and_messages():
    assert plot_times(REGULAR["text months"])[1] == np.datetime64("2000-02-01")
    assert plot_times(dates("D", tz="Asia/Tokyo"))[0] == np.datetime64("2019-03-20")
    assert plot_times(REGULAR["fives"])[1] == 1805
    assert plot_times(pd.Index([201911, 201912, 202001]))[2] == np.datetime64("2020-01-01")
    assert plot_times(pd.RangeIndex(200001, 200040))[0] == 200001
    assert format_period(pd.Timestamp("2020-03-01", tz="UTC")) == "2020-03-01"
    assert format_period(pd.Timestamp("2020-03-01 06:30")) == "2020-03-01 06:30"


X = np.random.default_rng(0).poisson(10, 60)


def coded(start, freq, spelling):
    return pd.date_range(start, periods=63, freq=freq).strftime(spelling).astype(int)


def forecast(index):
    fit = sb.Hawkes(pd.Series(X, index)).sample(10, tune=20, random_seed=1, progressbar=False)
    return sb.forecast(fit, 3, random_seed=1).summary().index.tolist()


CODED = {
    "months": coded("2019", "MS", "%Y%m"),
    "months as floats": coded("2019", "MS", "%Y%m").astype(float),
    "months as decimals": coded("2019", "MS", "%Y%m") / 100,
    "every third month": coded("2005", "QE", "%Y%m"),
    "quarters": pd.Index([10 * (2005 + k // 4) + k % 4 + 1 for k in range(63)]),
    "ISO weeks": coded("2019-11-11", "W-MON", "%G%V"),
    "MMWR weeks": pd.Index([*range(201401, 201454), *range(201501, 201511)]),
    "days": coded("2020-01-01", "D", "%Y%m%d"),
    "Saturdays": coded("2020-01-01", "W-SAT", "%Y%m%d"),
    "years": pd.Index(np.arange(1950, 2013)),
    "a counter": pd.Index(np.arange(201901, 201964)),
    "hundredths": pd.Index(np.arange(201901, 201964) / 100),
}


@pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
@pytest.mark.parametrize("name", CODED)
def test_numbers_that_spell_dates_follow_the_calendar(name):
    index = CODED[name]
    assert sb.Hawkes(pd.Series(X, index[:60])).find_map().aic == sb.Hawkes(X).find_map().aic
    assert forecast(index[:60]) == pytest.approx(index[60:].tolist(), rel=1e-12)
    gapped = pd.Series(X, index[:60]).drop(index[12])
    with pytest.raises(sb.DataError, match=f"{index[12]:.12g} is absent.*1 absent in all"):
        sb.Hawkes(gapped)
    assert sb.Hawkes(gapped, absent="zero").counts.index.tolist() == index[:60].tolist()


@pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("zone", "change"), [("America/Santiago", "2024-09-08"), ("America/Havana", "2024-11-03")]
)
@pytest.mark.parametrize("days_before", [2, 1, 0, -10])
def test_days_go_on_over_a_clock_change_at_midnight(zone, change, days_before, declared):
    days = pd.date_range(end=pd.Timestamp(change) + pd.Timedelta(days=3 - days_before), periods=63)
    index = days.tz_localize(zone, ambiguous=np.ones(63, bool), nonexistent="shift_forward")
    past = index[:60]
    if declared and days_before > 0:
        past = pd.date_range(index[0], periods=60)
    assert forecast(past) == index[60:].tolist()
