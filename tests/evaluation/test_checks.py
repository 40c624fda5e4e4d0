import numpy as np
import pytest
from oracles import SIGMAS, fit_with_draws, simulated

import senbd_bayes as sb


def test_the_verdicts_on_sp_defaults(sp_fits):
    checks = {name: sb.check(fit, random_seed=1) for name, fit in sp_fits.items()}
    assert checks["senbd"].passed
    assert not checks["nbd"].table.loc["nu", "passed"]
    assert not checks["hawkes"].table.loc["omega", "passed"]
    assert "too little self-excitation" in checks["nbd"].table.loc["nu", "sentence"]
    counts = sp_fits["senbd"].model.counts
    centred = (counts - counts.mean()).to_numpy()
    acf1 = centred[1:] @ centred[:-1] / (centred @ centred)
    observed = checks["senbd"].table["observed"].to_dict()
    expected = {"nu": 0.729, "omega": 20.619, "acf1": acf1, "max": 234, "zeros": 0}
    assert observed == pytest.approx(expected, abs=1e-3)
    # Every replicate of Hawkes ties on zeros.
    assert checks["hawkes"].table.loc["zeros", ["p_value", "passed"]].tolist() == [1, True]


@pytest.mark.parametrize(
    ("model", "shares"),
    [(sb.SENBD, (0.36, 0.34, 0.62)), (sb.Hawkes, (0.98, 0, 1)), (sb.NBD, (0.01, 0.98, 0))],
)
def test_p_values_at_the_maximum_match_an_independent_run_of_300(sp_counts, model, shares):
    built = model(sp_counts)
    best = {name: np.full(4, value) for name, value in built.spec.most_likely.values.items()}
    found = sb.check(fit_with_draws(built, **best), 1).table["p_value"].to_numpy()[:3]
    pooled = np.clip((found + shares) / 2, 0.005, 0.995)
    assert (
        abs(found - shares) < SIGMAS * np.sqrt(pooled * (1 - pooled) * (1 / 300 + 1 / 1000))
    ).all()


def test_exploded_replicates_are_counted_and_kept():
    model = sb.SENBD(simulated(200, M0=5, nu=0.5, omega=2), history="empty")
    draws = {"M0": np.full(4, 5.0), "decay": np.zeros(4), "omega": np.full(4, 2.0)}
    fit = fit_with_draws(model, nu=np.array([0.5, 0.5, 0.5, 3]), **draws)
    with pytest.warns(sb.ReliabilityWarning, match="25 of 100 replicates exploded"):
        result = sb.check(fit, 1, replicates=100)
    assert result.exploded == 25 and np.isfinite(result.replicates).all()
    assert (result.replicates.sel(statistic="nu")[75:] > 1).all()
    assert result.table.loc["max", "p_value"] >= 0.25


def test_sparse_series_and_seeds():
    fit = sb.SENBD([0] * 14 + [1] + [0] * 5, priors={"nu": 0.3}).sample(random_seed=1)
    result = sb.check(fit, 1, replicates=200)
    assert (result.replicates.sel(statistic="max") == 0).any() and result.passed
    assert result.replicates.identical(sb.check(fit, 1, replicates=200).replicates)
    assert not result.replicates.equals(sb.check(fit, 2, replicates=200).replicates)
