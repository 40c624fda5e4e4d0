"""The same data gives the same results, whatever holds it and however its series are named."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import senbd_bayes as sb
from senbd_bayes.data.exposure import checked_exposure, exposure_of

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
QUICK = {"draws": 50, "tune": 50, "chains": 1, "random_seed": 1, "progressbar": False}
PAST, AHEAD = slice(48), slice(48, None)
DAYS = pd.date_range("2020-01-01", periods=51, name="day")

CONTAINERS = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "dict of Series": lambda frame: dict(frame.items()),
    "Dataset": xr.Dataset.from_dataframe,
    "polars": lambda frame: pl.from_pandas(frame.reset_index()).cast({"day": pl.Date}),
    "Arrow": pa.Table.from_pandas,
}
UNLABELLED = {
    "plain polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "plain Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "record batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "plain Dataset": lambda frame: xr.Dataset.from_dataframe(frame).drop_vars("day"),
    "records": lambda frame: frame.to_records(index=False),
    "dict of lists": lambda frame: frame.to_dict("list"),
}
EVERY = CONTAINERS | UNLABELLED


def example(seed):
    rng = np.random.default_rng(seed)
    exposure = pd.DataFrame(rng.uniform(1, 2, (51, 2)), DAYS, ["north", "south"])
    shift = rng.permutation(np.resize(["day", "late", "night"], 51))
    covariates = pd.DataFrame({"u": rng.normal(size=51), "shift": shift, "v": rng.random(51)}, DAYS)
    counts = exposure.mul(np.exp(2 + covariates["u"] / 2), axis=0).apply(rng.poisson)
    return counts, exposure, covariates


def results(counts, exposure, covariates, hold=lambda frame: frame, hold_counts=None, draws=50):
    model = sb.MultiHawkes(
        (hold_counts or hold)(counts[PAST]),
        exposure=hold(exposure[PAST]),
        covariates=hold(covariates[PAST]),
    )
    fit = model.sample(**QUICK | {"draws": draws, "tune": draws})
    ahead = sb.forecast(fit, 3, hold(exposure[AHEAD]), hold(covariates[AHEAD]), random_seed=1)
    return model, ahead.paths


@pytest.mark.parametrize(("seed", "name"), list(enumerate(EVERY)))
def test_the_container_changes_nothing(seed, name):
    data = example(seed)
    expected, paths = results(*data)
    # Rows without labels go by position, also beside counts that have labels.
    for hold_counts in [None, *[CONTAINERS["pandas"]] * (name in UNLABELLED)]:
        model, found = results(*data, EVERY[name], hold_counts)
        assert list(model.counts.columns) == ["north", "south"]
        np.testing.assert_array_equal(found, paths)
        if hold_counts or name in CONTAINERS:
            assert repr(model) == repr(expected)
            assert found.indexes["time"].equals(DAYS[AHEAD])


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_columns_and_the_units_change_nothing(seed):
    rng, (counts, exposure, covariates) = np.random.default_rng(seed), example(seed)
    expected, paths = results(counts, exposure, covariates, draws=1000)
    unit = 10 ** rng.uniform(-6, 6)
    covariates["u"] = unit * (covariates["u"] + rng.uniform(-300, 300))

    def shuffled(frame):
        return frame.sample(frac=1, axis=1, random_state=rng).sample(frac=1, random_state=rng)

    model, found = results(counts, exposure * unit, covariates, shuffled, lambda same: same, 1000)
    first, second = expected.find_map(), model.find_map()
    assert second.aic == pytest.approx(first.aic, abs=1e-3)
    slopes = first.params.filter(regex=r"coef.*\bu\]")
    assert len(slopes) == 2
    np.testing.assert_allclose(second.params[slopes.index] * unit, slopes, rtol=1e-3)
    draws = ("chain", "draw")
    assert (abs(found.mean(draws) - paths.mean(draws)) < 0.3 * paths.std(draws)).all()


@pytest.mark.parametrize(
    "hold",
    [
        lambda column: pl.Series(column.name, column.to_list(), nan_to_null=True, strict=False),
        lambda column: pl.from_pandas(column.reset_index()),
        lambda column: pa.array(column),
        lambda column: pa.chunked_array([pa.array(column)]),
        lambda column: column.to_xarray(),
        lambda column: column.to_xarray().to_dataset(),
        lambda column: np.ma.masked_array(column.fillna(1), column.isna()),
    ],
)
def test_one_series_with_a_missing_count(hold):
    counts, exposure, covariates = example(0)
    columns = counts["north"].mask(DAYS.day == 9), exposure["north"], covariates["u"]
    aics = []
    for x, e, u in (columns, map(hold, columns)):
        with pytest.warns(sb.DataWarning, match="2 of 51 counts are missing"):
            aics.append(sb.Hawkes(x, exposure=e, covariates=u).find_map().aic)
    assert aics[0] == aics[1]


def test_the_levels_of_polars_and_arrow():
    counts, words = example(0)[0]["north"], ["mid", "low", "high"] * 17
    for column, names in (
        (pl.Series("k", words, pl.Enum(["low", "mid", "high"])), "k_mid, k_high"),
        (pl.Series("k", words, pl.Categorical), "k_low, k_mid"),
        (pa.table({"k": pa.array([3, 1, 2] * 17).dictionary_encode()}), "k_1, k_2"),
    ):
        found = sb.Hawkes(counts, covariates=column).find_map().params.filter(like="coef").index
        assert ", ".join(name[5:-1] for name in found) == names


def test_rows_without_labels_are_never_cut_to_fit():
    counts, _, covariates = example(0)
    with pytest.raises(sb.DataError, match="each of the 41 periods, but it has 51"):
        sb.Hawkes(pl.from_pandas(counts)["north"][10:], covariates=pl.from_pandas(covariates))
    with pytest.raises(sb.DataError, match="must all lie on one dimension"):
        sb.Hawkes(xr.Dataset({"a": ("time", [1, 2]), "b": ("place", [3])}))


def test_fit_many_takes_any_table():
    counts, exposure, covariates = example(0)

    def many(table, **options):
        return sb.fit_many(table, sb.Hawkes, workers=1, **QUICK, **options)

    expected = many(counts, exposure=exposure, covariates=covariates)
    assert expected[["coef[shift_late]", "coef[shift_night]"]].notna().all(axis=None)
    for hold in (EVERY["polars"], EVERY["plain Arrow"], EVERY["Dataset"]):
        found = many(hold(counts), exposure=hold(exposure), covariates=hold(covariates))
        pd.testing.assert_frame_equal(found, expected)
    parts = [covariates.assign(place=k, n=counts[k], e=exposure[k]) for k in counts]
    names = {"series": "place", "time": "day", "count": "n", "exposure": "e"}
    found = many(EVERY["polars"](pd.concat(parts)), covariates=list(covariates), **names)
    pd.testing.assert_frame_equal(found, expected)


def test_a_batch_puts_its_notices_in_the_rows():
    weeks = pd.date_range("2000", periods=520, freq="W")
    table = pd.DataFrame({"a": np.random.default_rng(0).poisson(5, 520)}, weeks)
    assert "52.18" in sb.fit_many(table, season=52, workers=1, **QUICK).loc["a", "warnings"]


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
