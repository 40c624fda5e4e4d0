import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from senbd_bayes.data.counts import as_count_table, as_count_values
from senbd_bayes.errors import DataError

YEARS = pd.Index(range(2000, 2006), name="year")
VALUES = [3, 0, 1, 4, 1, 5]


@pytest.mark.parametrize(
    "counts",
    [
        [3.0, None, 1, 4, 1, 5],
        (3, pd.NA, 1, 4, 1, 5),
        np.array([3, np.nan, 1, 4, 1, 5], dtype=np.float32),
        np.ma.masked_equal([3, -9, 1, 4, 1, 5], -9),
        pd.Series([3, None, 1, 4, 1, 5], dtype="Int64"),
        pd.DataFrame({"counts": pd.array([3, None, 1, 4, 1, 5], dtype="UInt8")}),
        np.array([[3, np.nan, 1, 4, 1, 5]]),
        xr.DataArray([[3, np.nan, 1, 4, 1, 5]], dims=["path", "time"]),
    ],
)
def test_every_container_gives_the_same_table(counts):
    expected = pd.DataFrame({"counts": [3, np.nan, 1, 4, 1, 5]})
    pd.testing.assert_frame_equal(as_count_table(counts).rename_axis(None), expected)


def test_labels_are_kept_and_the_input_is_not_shared():
    series = pd.Series(VALUES, YEARS, name="defaults", dtype=float)
    for counts in series, xr.DataArray(series):
        table = as_count_table(counts)
        pd.testing.assert_frame_equal(table, series.to_frame())
        table.iloc[0, 0], table.index.name = 99, "changed"
    assert (series.iloc[0], series.index.name) == (3, "year")


def test_several_series_run_along_time():
    array = xr.DataArray([VALUES, VALUES[::-1]], {"sector": ["a", "b"], "time": list(YEARS)})
    table = as_count_table(array, several=True)
    assert table.loc[2000].to_dict() == {"a": 3, "b": 5}
    assert as_count_table(array.values.T, several=True)[1].tolist() == VALUES[::-1]
    with pytest.raises(DataError, match="Expected one series"):
        as_count_table(table)
    with pytest.raises(DataError, match="'a' is duplicated"):
        as_count_table(table[["a", "a"]], several=True)
    with pytest.raises(DataError, match="at period 2001 in column 'b' is negative"):
        as_count_table(table.replace({"b": {1: -1}}), several=True)


@pytest.mark.parametrize(
    ("bad", "problem"),
    [
        (-1, "negative"),
        (2.5, "not a whole number"),
        (np.inf, "infinite"),
        (10**400, "infinite"),
        (2e15, "above the limit"),
        ("3", "not a number"),
        (1j, "not a number"),
    ],
)
def test_bad_values_name_their_period(bad, problem):
    with pytest.raises(DataError, match=f"at period 2002 is {problem}"):
        as_count_table(pd.Series([1, 2, bad, 4, bad, 6], YEARS, dtype=object))


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([], "empty"),
        ([1, 2, 3, 4, None], "at least 5 known counts, and it has 4"),
        ([None] * 6, "it has 0"),
        ([0, 0, 0, 0, 0, None], "all zero"),
        ("file.csv", "read_counts"),
        (np.ones((2, 3, 4)), "shape"),
        (pd.date_range("2020", periods=6), "not a number"),
    ],
)
def test_unusable_series(counts, message):
    with pytest.raises(DataError, match=message):
        as_count_table(counts)


def test_absent_periods():
    counts = pd.Series(VALUES, YEARS).drop(2002)
    with pytest.raises(DataError, match=r'2002 is absent.*absent="zero".*--absent missing'):
        as_count_table(counts)
    assert as_count_table(counts, absent="zero")["counts"].tolist() == [3, 0, 0, 4, 1, 5]
    assert as_count_table(counts, absent="missing")["counts"].isna().idxmax() == 2002
    with pytest.raises(ValueError, match="absent must be"):
        as_count_table(counts, absent="drop")


def test_plain_values_may_be_short_and_zero():
    assert as_count_values([0, 0]).tolist() == [0, 0]
    with pytest.raises(DataError, match="at period 1 is negative"):
        as_count_values([0, -1])


def test_the_data_layer_imports_nothing_heavy():
    code = (
        "import sys, senbd_bayes.readers.counts, senbd_bayes.data.binning;"
        "assert not {'xarray', 'numba', 'pymc', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
