"""Small versions of the studies of `make calibrate`."""

import numpy as np
import pytest
from oracles import SIGMAS

from calibration import intervals, ranks


@pytest.mark.parametrize("case", [*ranks.PRECOMPILED, "a past", "a past, maybe none"])
def test_ranks_are_uniform(case):
    assert ranks.uniformity(case, 50).min() > ranks.LEVEL


def test_a_wrong_likelihood_is_caught():
    assert ranks.uniformity("SE-NBD", 100, wrong=True).min() < ranks.LEVEL


def test_the_interval_of_nu_covers():
    covered = intervals.rates(intervals.covers, [0.7], [200], 60)["covered"].item()
    assert covered > 0.9 - SIGMAS * np.sqrt(0.09 / 60)


@pytest.mark.parametrize("start", ["under way", "empty"])
def test_it_covers_in_large_counts_however_they_start(start):
    cell = [(start, 0.6, 0.3, 10_000)]
    covered = intervals.rates(intervals.covers_any_start, cell, [200], 40)["covered"].item()
    assert covered > 0.9 - SIGMAS * np.sqrt(0.09 / 40)


def test_clear_data_gets_the_right_model():
    row = intervals.rates(intervals.chooses, ["SE-NBD"], [1000], 1).iloc[0]
    assert row[["aic", "waic", "loo"]].all()
