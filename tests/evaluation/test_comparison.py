"""The table of criteria, against ArviZ's."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import senbd_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def test_the_table_agrees_with_arviz(sp_fits):
    table = sb.compare(sp_fits)
    expected = az.compare({name: fit.idata for name, fit in sp_fits.items()}, round_to="none")
    assert table.index.tolist() == ["senbd", "nbd", "hawkes"]
    assert table.attrs["ranked_by"] == "elpd_loo" and "ranked by elpd_loo" in str(table)
    for ours, theirs in {
        "elpd_loo": "elpd",
        "se_loo": "se",
        "p_loo": "p",
        "se_diff": "dse",
    }.items():
        np.testing.assert_allclose(table[ours], expected[theirs], rtol=1e-9)
    np.testing.assert_allclose(table["weight"], expected["weight"], atol=2e-3)
    np.testing.assert_allclose(table["elpd_diff"], table["elpd_loo"] - table["elpd_loo"].max())
    assert table.loc["senbd", "aic"] == pytest.approx(8 + 2 * 192.1143, abs=1e-3)
    assert "Pareto k" in table.loc["hawkes", "warnings"] and table.loc["nbd", "warnings"] == ""


def test_arviz_plots_the_table_as_it_does_its_own(sp_fits):
    theirs = az.compare({name: fit.idata for name, fit in sp_fits.items()}, round_to="none")
    bars = [
        [line.get_xdata() for line in az.plot_compare(table).viz["plot"].item().lines]
        for table in (sb.compare(sp_fits), theirs)
    ]
    plt.close("all")
    np.testing.assert_allclose(*bars, atol=1e-6)


def test_a_fixed_shape_wins_on_influenza():
    counts = sb.load_dataset("flu_1918")
    models = (sb.SENBD, sb.Hawkes, sb.NBD, sb.NBINGARCH)
    table = sb.compare({model.title: model(counts).sample(random_seed=1) for model in models})
    assert table.index[0] == table["aic"].idxmin() == "NB-INGARCH"


def test_fits_of_different_data_are_refused(sp_counts, sp_fits):
    changed = sp_counts.where(sp_counts.index != 1999, 5)
    for other, message in [
        (sb.NBD(changed), "first differ at 1999"),
        (sb.NBD(sp_counts.iloc[1:]), "periods or series differ"),
        (sb.NBD(sp_counts, presample=1), "same presample"),
    ]:
        with pytest.raises(sb.DataError, match=message):
            sb.compare({"a": sp_fits["nbd"], "b": other.sample(random_seed=1)})
    with pytest.raises(ValueError, match=r"model\.sample"):
        sb.compare({"a": other})


def test_the_warnings_are_also_kept_as_messages(sp_fits):
    table = sb.compare(sp_fits)
    messages = table.attrs["warnings"]
    assert {name: " ".join(own) for name, own in messages.items()} == table["warnings"].to_dict()
    assert "loo_unreliable" in [getattr(message, "code", None) for message in messages["hawkes"]]
