"""Frames whose columns have several levels."""

import numpy as np
import pandas as pd
import pytest

import senbd_bayes as sb
from senbd_bayes.data.exposure import checked_exposure, exposure_of

LEVELS = pd.MultiIndex.from_tuples([("N", "flu"), ("N", 7), ("S", "")], names=["place", "kind"])
NAMES = ["N / flu", "N / 7", "S"]
COUNTS = pd.DataFrame(np.arange(1, 25).reshape(8, 3) % 7, columns=LEVELS)
SIZES = pd.Series([1.0, 2.0, 3.0], LEVELS)[::-1]
LINKS = pd.DataFrame([[0, 1, 0], [0, 0, 1], [1, 1, 0]], LEVELS, LEVELS)


@pytest.mark.parametrize(("model", "links"), [(sb.Panel, "neighbours"), (sb.MultiSENBD, "edges")])
def test_levels_give_the_model_of_their_joined_names(model, links):
    def saved(counts, **options):
        fields, arrays = model(counts, **options).spec.to_saved()
        return fields, arrays.to_dict()

    flat = {"exposure": SIZES[::-1].set_axis(NAMES), "priors": {"omega": [1.0, 2.0, 3.0]}}
    flat[links] = pd.DataFrame(LINKS.to_numpy(), NAMES, NAMES)
    nested = {"exposure": SIZES, "priors": {"omega": SIZES}, links: LINKS.iloc[::-1, [1, 2, 0]]}
    if model is sb.Panel:
        del flat["priors"], nested["priors"]
    assert model(COUNTS).counts.columns.tolist() == NAMES
    assert saved(COUNTS, **nested) == saved(COUNTS.set_axis(NAMES, axis=1), **flat)
    assert COUNTS.columns.equals(LEVELS)


@pytest.mark.parametrize("series", [pd.Index(NAMES), LEVELS.to_flat_index()], ids=["text", "tuple"])
def test_an_exposure_is_matched_by_its_levels(series):
    table = pd.DataFrame([SIZES] * 8)
    for exposure in (SIZES, SIZES.to_dict(), table):
        assert checked_exposure(exposure, COUNTS.index, series)[:, 0].tolist() == [1, 2, 3]
    for exposure in (table, table.set_axis(NAMES[::-1], axis=1)):
        assert exposure_of(("N", 7), exposure).tolist() == [2] * 8


def test_names_that_are_equal_once_joined_are_refused():
    twins = pd.MultiIndex.from_tuples([("a", 1), ("a", "1"), ("b", 1)])
    with pytest.raises(sb.DataError, match="'a / 1' is duplicated"):
        sb.Panel(COUNTS.set_axis(twins, axis=1))
