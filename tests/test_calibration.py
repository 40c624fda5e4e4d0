"""Small versions of the studies of `make calibrate`."""

import numpy as np
import pytest
from oracles import SIGMAS

from calibration import ranks, verdicts


@pytest.mark.parametrize("case", ranks.CASES)
def test_ranks_are_uniform(case):
    assert ranks.uniformity(case, 50).min() > ranks.LEVEL


def test_a_wrong_likelihood_is_caught():
    assert ranks.uniformity("SE-NBD", 100, wrong=True).min() < ranks.LEVEL


def test_the_interval_of_nu_covers():
    covered = verdicts.rates(verdicts.covers, [0.7], [200], 60)["covered"].item()
    assert covered > 0.9 - SIGMAS * np.sqrt(0.09 / 60)


def test_excitation_is_rarely_claimed_where_there_is_none():
    assert verdicts.rates(verdicts.claims, ["overdispersed"], [40], 60)["found"].item() <= 0.15


def test_clear_data_gets_the_right_verdict():
    row = verdicts.rates(verdicts.chooses, ["SE-NBD"], [200], 1).iloc[0]
    assert row[["aic", "waic", "loo"]].all() and row["found"] + row["ambiguous"] == 1
