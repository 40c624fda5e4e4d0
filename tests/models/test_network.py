import numpy as np
import pandas as pd
import pytest
from oracles import SIGMAS, conditional_means, count_law, simulate_network
from scipy import optimize

import senbd_bayes as sb

NAMES = ["banks", "builders", "shops"]
TRUTH = np.array([[0.3, 0, 0], [0.6, 0.2, 0], [0.3, 0, 0.4]])
COUNTS = pd.DataFrame(simulate_network(500, 3.0, TRUTH, 0.3, 1.5, seed=1), columns=NAMES)


@pytest.fixture(scope="module")
def fit():
    return sb.MultiSENBD(COUNTS).sample(random_seed=1, progressbar=False)


def test_the_matrix_is_recovered_and_nu_is_its_spectral_radius(fit):
    branching = fit.idata.posterior["branching"]
    assert branching.dims == ("chain", "draw", "target", "source")
    error = abs(branching.mean(("chain", "draw")) - TRUTH)
    assert (error < SIGMAS * branching.std(("chain", "draw"))).all() and error.max() < 0.15
    radius = max(abs(np.linalg.eigvals(branching[1, 5])))
    assert fit.idata.posterior["nu"][1, 5] == pytest.approx(radius)


def test_total_impact_sums_the_generations(fit):
    branching = fit.idata.posterior["branching"][1, 5].to_numpy()
    generations = sum(np.linalg.matrix_power(branching, k) for k in range(200))
    np.testing.assert_allclose(fit.total_impact()[1, 5], generations)
    drivers = fit.drivers()
    expected = np.linalg.inv(np.eye(3) - TRUTH)[1:, 0].sum()
    assert drivers.index[0] == "banks"
    assert drivers["upper"].iloc[1] < drivers.loc["banks", "lower"]
    caused = fit.total_impact().sel(source="banks", target=NAMES[1:]).sum("target")
    assert drivers.loc["banks", "impact"] == pytest.approx(caused.median().item(), rel=1e-3)
    assert abs(caused.mean() - expected) < SIGMAS * caused.std()


def test_edges_rule_entries_out_by_name(fit):
    edges = pd.DataFrame(TRUTH > 0, NAMES, NAMES).iloc[::-1, [1, 2, 0]]
    sparse = sb.MultiSENBD(COUNTS, edges=edges).sample(random_seed=1, progressbar=False)
    largest = sparse.idata.posterior["branching"].max(("chain", "draw"))
    np.testing.assert_array_equal(largest > 0, TRUTH > 0)
    mode = sparse.model.find_map()
    assert mode.aic == pytest.approx(2 * (5 + 9) - 2 * mode.max_log_likelihood)
    assert sb.compare({"dense": fit, "sparse": sparse})["bic"].idxmin() == "sparse"


def test_the_maximum_matches_scipys():
    counts = sb.load_dataset("sp_defaults")[["investment_grade", "speculative_grade"]]

    def cost(point):
        means = conditional_means(counts, point[None, :2], point[2:].reshape(2, 2), np.zeros(2))
        return -count_law(means).logpmf(counts)[1:].sum()

    found = optimize.minimize(
        cost, [1, 20, 0.4, 0.01, 3, 0.6], bounds=[(1e-9, None)] * 6, tol=1e-13
    )
    mode = sb.MultiHawkes(counts, presample=1, priors={"decay": 0}).find_map()
    assert mode.max_log_likelihood == pytest.approx(-found.fun, abs=1e-3)


def test_checks_and_forecasts_cover_each_series(fit):
    result = sb.check(fit, 1, replicates=100)
    assert result.table.loc["max", "observed"].to_dict() == COUNTS.max().to_dict()
    ahead = sb.forecast(fit, 4, random_seed=1)
    assert ahead.paths.dims == ("chain", "draw", "time", "series")
    assert ahead.prob_exceed(5).columns.tolist() == NAMES
    summed = ahead.summary()["mean"].groupby("time").sum()
    np.testing.assert_allclose(ahead.across_series().summary()["mean"], summed)
    assert ahead.total().mean() == pytest.approx(summed.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": np.ones((2, 2))}, r"shape \(3, 3\)"),
        ({"edges": TRUTH}, "True and False"),
        ({"edges": pd.DataFrame(TRUTH > 0)}, "named after the series"),
        ({"exposure": COUNTS[["banks", "shops"]] + 1}, "no column 'builders'"),
        ({"priors": {"nu": 0.5}}, "no parameter 'nu'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sb.MultiSENBD(COUNTS, **options)
