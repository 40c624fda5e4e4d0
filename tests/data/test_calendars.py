"""Numbers that spell dates, and clocks that change at midnight."""

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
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


@pytest.mark.parametrize("name", CODED)
def test_numbers_that_spell_dates_follow_the_calendar(name):
    index = CODED[name]
    assert sb.Hawkes(pd.Series(X, index[:60])).find_map().aic == sb.Hawkes(X).find_map().aic
    assert forecast(index[:60]) == pytest.approx(index[60:].tolist(), rel=1e-12)
    gapped = pd.Series(X, index[:60]).drop(index[12])
    with pytest.raises(sb.DataError, match=f"{index[12]:.12g} is absent.*1 absent in all"):
        sb.Hawkes(gapped)
    assert sb.Hawkes(gapped, absent="zero").counts.index.tolist() == index[:60].tolist()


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
