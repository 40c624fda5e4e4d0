"""Events in any container, their window and their unit."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import senbd_bayes as sb

TIMES = [0.5, 1.0, 2.5, 4.0, 4.5, 9.0]
DATES = pd.Timestamp("2020-03-01") + pd.to_timedelta([int(24 * t) for t in TIMES], unit="h")
WINDOW = {"start": 0, "end": 10}
VALUES = {"theta0": 0.4, "nu": 0.5, "tau": 2.0}


@pytest.mark.parametrize(
    "events",
    [
        tuple(TIMES),
        np.array(TIMES),
        pd.Series(TIMES),
        xr.DataArray(TIMES),
        pa.array(TIMES),
        pa.table({"time": TIMES, "size": [1] * 6}),
        {"time": TIMES, "size": [1] * 6},
        pd.DataFrame({"date": TIMES}),
    ],
    ids=lambda events: type(events).__name__,
)
def test_every_container_gives_the_same_events(events):
    table = sb.ContinuousHawkes(events, **WINDOW).events
    assert table.to_dict("list") == {"time": TIMES, "size": [1] * 6}


@pytest.mark.parametrize(
    "dates", [DATES, list(DATES.astype(str)), list(DATES.to_pydatetime()), DATES.tz_localize("UTC")]
)
def test_dates_are_numbers_of_their_unit_and_the_last_day_is_whole(dates):
    window = {"start": "2020-03-01", "end": datetime.date(2020, 3, 10)}
    expected = sb.ContinuousHawkes(TIMES, **WINDOW).log_likelihood(**VALUES).to_numpy()
    days = sb.ContinuousHawkes(dates, **window)
    assert days.unit == "days" and "tau is in days" in repr(days)
    assert days.log_likelihood(**VALUES).to_numpy() == pytest.approx(expected)
    hours = sb.ContinuousHawkes(dates, **window, unit="hours")
    terms = hours.log_likelihood(theta0=0.4 / 24, nu=0.5, tau=48)
    assert terms.to_numpy() == pytest.approx(expected - np.log(24))


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (TIMES, {"start": 0, "end": 8}, "event at 9, position 5, is outside"),
        (TIMES, {"start": 0.6}, "event at 0.5, position 0, is outside"),
        (DATES, {"start": "2020-03-01", "end": "2020-03-09"}, "2020-03-10, position 5, is outside"),
        (TIMES, {"start": 10, "end": 0}, "must come before end"),
        (TIMES, {"start": "2020-01-01"}, "times are numbers"),
        (DATES, {"start": 0}, "start=0 cannot be used"),
        (TIMES, {"unit": "days"}, "unit is for dates"),
        (DATES, {"unit": "months"}, "weeks"),
        ([], {}, "0 distinct times"),
        ([1, 1, 2, 2, 3, 3], {}, "3 distinct times"),
        ([*TIMES, np.nan], {}, "position 6 has no finite time"),
        (2**60 + np.arange(6), {}, "too large to hold exactly"),
        ({"time": TIMES, "size": [1, 1, np.nan, 1, 1, 1]}, {}, "position 2 has no size"),
        ({"time": TIMES, "size": [1, 1.5, 1, 1, 1, 1]}, {}, "not a whole number"),
        ({"time": TIMES, "series": list("aabbbb")}, {}, "2 series"),
        ({"when": TIMES, "what": TIMES}, {}, "'when', 'what'"),
        (pd.Series(range(6), DATES), {}, "look like counts"),
    ],
)
def test_bad_events_are_refused_with_the_place(events, options, message):
    with pytest.raises(ValueError, match=message):
        sb.ContinuousSENBD(events, **options)


@pytest.mark.parametrize(
    ("events", "window", "message", "total"),
    [
        (TIMES, {}, "first event, at 0.5, and ended with the last event, at 9", 6),
        (TIMES, {"start": 0}, "observation ended with the last event, at 9. Give end", 6),
        (TIMES[::-1], WINDOW, "Sorted the events by time: 4.5, at position 1", 6),
        (sorted(TIMES * 2), WINDOW, "6 of 12 rows repeat", 12),
        ({"time": TIMES, "size": [1, 0, 3, 1, 1, 1]}, WINDOW, "of size 0", 7),
        ({"time": TIMES, "dead": [4] * 6}, WINDOW, "'dead' is its size", 6),
    ],
)
def test_nothing_is_assumed_or_changed_silently(events, window, message, total):
    with pytest.warns(sb.DataWarning, match=message):
        table = sb.ContinuousSENBD(events, **window).events
    assert table["time"].is_monotonic_increasing and table["size"].sum() == total


def test_binned_counts_keep_every_event_and_whole_steps_of_a_grid():
    rng = np.random.default_rng(1)
    times = np.sort(rng.uniform(0, 37, 300))
    counts = sb.ContinuousHawkes(times, start=0, end=37).spec.data.binned()
    assert counts.tolist() == np.histogram(times, 150, (0, 37))[0].tolist()
    assert len(sb.SENBD(counts).counts) == 150

    days = pd.date_range("2020-01-01", periods=300)
    kept = days[(np.arange(300) < 2) | (rng.random(300) < 0.85)]
    counts = sb.ContinuousHawkes(kept, start=days[0], end=days[-1]).spec.data.binned()
    assert counts.to_dict() == sb.bin_events(kept, "3D", start=days[0], end=days[-1]).to_dict()


def test_a_duration_is_read_as_it_is_meant_or_refused():
    data = sb.ContinuousHawkes(DATES, start="2020", end="2020", unit="seconds").spec.data
    seconds = {"3ms": 0.003, "3Min": 180, "PT1M": 60, "P1DT1M": 86_460, "PT1.5S": 1.5}
    seconds |= {"1.5h": 5400, "1,000s": 1000, "P2W": 14 * 86_400}
    assert {text: data.length_of(text) for text in seconds} == pytest.approx(seconds)
    months = ["3M", "3MS", "3 Ms", "1D 3MS", "3ME", "P1M", "P1M2D", "P1MT1H", "1QS", "1YS", "P1Y"]
    for window in [*months, "P1.5D", "PT1.5H", "1,5D", "2", np.timedelta64(3, "M")]:
        with pytest.raises(ValueError, match="give those in days"):
            data.length_of(window)


def test_single_nanoseconds_are_kept_over_centuries():
    times = pd.to_datetime([-(88 * 10**17), *(17 * 10**17 + np.arange(5))], unit="ns")
    model = sb.ContinuousHawkes(times, start="1690", end="2024", unit="seconds")
    assert model.spec.data.waits[1:] == pytest.approx([105e8, *[1e-9] * 4], rel=1e-12, abs=0)
    assert sb.bin_events(times, "YS", partial="keep").iloc[[0, -1]].tolist() == [1, 5]
    with pytest.raises(sb.DataError, match="Round the times to microseconds"):
        sb.ContinuousHawkes(times, start="1600", end="2024")
