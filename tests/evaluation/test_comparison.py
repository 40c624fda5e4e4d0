import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from arviz_stats.base import array_stats
from oracles import conditional_means, count_law, fit_with_draws, simulated
from scipy import special

import senbd_bayes as sb
from senbd_bayes.evaluation.criteria import smoothed_loo, waic_and_loo

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def test_waic_matches_r(sp_counts):
    s = np.arange(1, 401)
    fit = fit_with_draws(
        sb.SENBD(sp_counts),
        M0=20 + 5 * np.sin(s),
        nu=0.7 + 0.1 * np.cos(2 * s),
        decay=0.1 + 0.08 * np.sin(3 * s),
        omega=20 + 4 * np.cos(5 * s),
    )
    result = sb.waic(fit)
    # From R's loo::waic 2.5.1, on dnbinom at the same draws.
    expected = (-194.8894155334, 7.516381145603, 2.1905528073)
    assert (result.elpd, result.se, result.p) == pytest.approx(expected, rel=1e-10)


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


@pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")  # Any draws will do.
def test_loo_of_a_series_too_long_to_hold_matches_arviz(monkeypatch):
    model = sb.SENBD(simulated(2100, M0=5, nu=0.5, omega=2))
    fit = model.sample(random_seed=1, chains=2, progressbar=False)
    monkeypatch.setattr("senbd_bayes.evaluation.criteria.can_hold_terms", lambda *_: False)
    ours, theirs = waic_and_loo(fit.draws)["loo"], az.loo(fit.idata, pointwise=True)
    assert ours.pareto_k.isnull().mean() > 0.9
    assert ours.elpd == pytest.approx(theirs.elpd, abs=0.01)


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


# One of so many fits can miss a threshold of the diagnostics by chance.
@pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
def test_lfo_matches_exact_refits():
    counts = sb.load_dataset("earthquakes")["earthquakes"].iloc[:50]
    fit, exact = sb.SENBD(counts).sample(random_seed=1), []
    for stop in range(35, 50):
        p = sb.SENBD(counts.iloc[:stop]).sample(random_seed=stop).idata.posterior
        M0, nu, decay, omega = (p[name].values.ravel() for name in ("M0", "nu", "decay", "omega"))
        past = np.polyval(counts.iloc[:stop].to_numpy(float), decay)
        terms = count_law(M0 + nu * (1 - decay) * past, omega).logpmf(counts.iloc[stop])
        exact.append(special.logsumexp(terms) - np.log(terms.size))
    assert M0[-1] + nu[-1] * (1 - decay[-1]) * past[-1] == pytest.approx(
        conditional_means(counts, M0[-1], nu[-1], decay[-1])[-1]
    )
    for method in ("approx", "exact"):
        result = sb.lfo(fit, 35, method=method, progressbar=False)
        assert result.elpd_i["time"].values.tolist() == counts.index[35:].tolist()
        np.testing.assert_allclose(result.elpd_i, exact, atol=0.1)
        assert result.elpd == pytest.approx(sum(exact), abs=0.3)


def test_lfo_ranks_the_table_when_asked(sp_fits):
    table = sb.compare(sp_fits, lfo=True, progressbar=False)
    assert table.attrs["ranked_by"] == "elpd_lfo"
    np.testing.assert_allclose(table["elpd_diff"], table["elpd_lfo"] - table["elpd_lfo"].iloc[0])
    assert table.loc["nbd", "elpd_lfo"] == sb.lfo(sp_fits["nbd"], progressbar=False).elpd
    with pytest.raises(ValueError, match="Lower min_observations"):
        sb.lfo(sp_fits["nbd"], 40)


@pytest.mark.parametrize(("draws", "efficiency"), [(100, 1.0), (4000, 0.4)])
def test_smoothing_matches_arviz_from_light_tails_to_heavy(draws, efficiency):
    spreads = np.geomspace(0.01, 30, 40)[:, None]
    terms = -spreads * np.random.default_rng(1).normal(1, size=(40, draws)) ** 2
    log_weights, expected_k = array_stats.psislw(terms, r_eff=efficiency)
    elpd, k = smoothed_loo(terms, efficiency)
    np.testing.assert_allclose(elpd, special.logsumexp(log_weights + terms, axis=1), rtol=1e-9)
    np.testing.assert_allclose(k, expected_k, rtol=1e-7)
