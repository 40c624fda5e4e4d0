"""One series of a panel or a network, through ArviZ's predictive checks."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracles import LEVEL, SIGMAS, conditional_means, count_law, fit_with_draws, simulate_network
from scipy import stats

import senbd_bayes as sb

pytestmark = [
    pytest.mark.filterwarnings("ignore:Estimated shape parameter"),
    pytest.mark.filterwarnings("ignore:Variables .* look discrete"),
    pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning"),
]
BRANCHING, PEOPLE = np.array([[0.4, 0.1], [0.1, 0.4]]), np.array([0.2, 1.8])
MONTHS = pd.period_range("2001-01", periods=60, freq="M")
COUNTS = pd.DataFrame(simulate_network(60, 5 * PEOPLE, BRANCHING, 0.3, 1, 1), MONTHS, [7, "x"])
COUNTS.iloc[20, 1] = np.nan
LEVELS = np.linspace(4.9, 5.1, 400)


@pytest.fixture(scope="module", params=["panel", "network"])
def fit(request):
    if request.param == "panel":
        near = pd.DataFrame(1 - np.eye(2), COUNTS.columns, COUNTS.columns)
        people = pd.Series(PEOPLE, COUNTS.columns)
        model = sb.Panel(
            COUNTS,
            pooling="complete",
            exposure=people,
            neighbours=near,
            presample=1,
            history="empty",
        )
        level, others = LEVELS, {"nu": 0.4, "spread": 0.1, "decay": 0.3, "omega": 1.0}
    else:
        model, level = sb.MultiSENBD(COUNTS, presample=1, history="empty"), np.outer(LEVELS, PEOPLE)
        others = {"branching": BRANCHING, "decay": [0.3, 0.3], "omega": [1.0, 1.0]}
    rows = {name: np.repeat([value], 400, axis=0) for name, value in others.items()}
    return fit_with_draws(model, M0=level, **rows)


def test_the_groups_are_those_of_the_chosen_series(fit):
    idata = fit.with_predictive(1, series="x").idata
    observed = COUNTS["x"].iloc[1:].dropna()
    assert idata.observed_data["counts"].to_series().to_dict() == observed.to_dict()
    means = conditional_means(COUNTS, np.tile(4.9 * PEOPLE, (60, 1)), BRANCHING, 0.3)
    means = np.delete(means[:, 1], [0, 20])
    expected = count_law(means, 1).logpmf(observed)
    np.testing.assert_allclose(idata.log_likelihood["counts"][0, 0], expected)
    errors = idata.posterior_predictive["counts"].values[0] - means
    assert abs(errors.mean()) < SIGMAS * stats.sem(errors.ravel()) + 0.1
    assert stats.kstest(az.loo_pit(idata)["counts"], "uniform").pvalue > LEVEL
    for plot in (az.plot_ppc_dist, az.plot_ppc_rootogram, az.plot_ppc_pit, az.plot_loo_pit):
        assert plot(idata).viz["figure"].item().axes
    plt.close("all")


def test_the_fit_is_still_that_of_all_series(fit, tmp_path):
    fit.with_predictive(1, series=7).save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    assert loaded.idata.observed_data["counts"].size == 59
    assert sb.waic(loaded).elpd == sb.waic(fit).elpd
    terms = loaded.with_predictive(1).idata.log_likelihood["counts"]
    np.testing.assert_allclose(terms, fit.idata.log_likelihood["counts"])
    with pytest.raises(sb.DataError, match=r"no series 'y'\. Choose one of '7', 'x'"):
        fit.with_predictive(series="y")
