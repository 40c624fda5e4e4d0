import numpy as np
import pandas as pd
import pytest
from oracles import conditional_means, count_law, simulated
from pymc_extras.prior import Prior
from scipy import optimize, stats

import senbd_bayes as sb

SP = sb.load_dataset("sp_defaults")
QUAKES = sb.load_dataset("earthquakes")["earthquakes"]
FLU = sb.load_dataset("flu_1918")["cases"]
# From SciPy's distributions and L-BFGS-B: the log-likelihoods of SE-NBD, Hawkes and NBD, and
# SE-NBD's M0, nu, decay and omega.
MAXIMA = [
    (SP.loc[:2020, "defaults"], (-192.1143, -538.1754, -205.0931), (20.976, 0.729, 0, 20.619)),
    (
        SP.loc[:2020, "speculative_grade"],
        (-190.2917, -517.4473, -203.7191),
        (19.554, 0.744, 0, 19.433),
    ),
    (SP.loc[:2020, "investment_grade"], (-73.5947, -99.5927, -77.1647), (1.281, 0.418, 0, 3.095)),
    (SP.loc[1990:2020, "defaults"], (-156.5152, -491.1660, -162.2058), (37.098, 0.565, 0, 25.062)),
    (
        SP.loc[1990:2020, "speculative_grade"],
        (-155.2805, -474.4129, -161.0529),
        (35.436, 0.573, 0, 23.744),
    ),
    (
        SP.loc[1990:2020, "investment_grade"],
        (-59.3369, -84.7246, -62.5638),
        (1.367, 0.457, 0, 3.740),
    ),
    (QUAKES, (-333.0834, -340.9059, -357.6500), (6.983, 0.646, 0.436, 0.633)),
    (FLU, (-403.5824, -1406.0314, -466.0119), (8.421, 0.875, 0.572, 22.380)),
]
MODELS = (sb.SENBD, sb.Hawkes, sb.NBD)


@pytest.mark.parametrize(("counts", "log_likelihoods", "estimates"), MAXIMA)
def test_the_reference_maxima(counts, log_likelihoods, estimates):
    modes = [model(counts, priors="uniform").find_map() for model in MODELS]
    assert [mode.log_likelihood for mode in modes] == pytest.approx(log_likelihoods, abs=1e-3)
    found = modes[0].params[["M0", "nu", "decay", "omega"]]
    assert found.tolist() == pytest.approx(estimates, abs=2e-3)
    for model, size, peak in zip(MODELS, (4, 3, 2), log_likelihoods, strict=True):
        mode = model(counts, history="empty").find_map()  # The criteria ignore the priors.
        assert mode.aic == pytest.approx(2 * size - 2 * peak, abs=2e-3)
        assert mode.bic == pytest.approx(size * np.log(len(counts)) - 2 * peak, abs=2e-3)


def test_aic_ranks_the_sp_series_as_the_paper_does():
    tables = sb.paper_tables({k: row[0] for k, row in enumerate(MAXIMA[:6])})
    aic = tables["III"]
    assert ((aic["SE-NBD"] < aic["NBD"]) & (aic["NBD"] < aic["Hawkes"])).all()
    assert tables["I"].loc[0, ("SE-NBD", "K0")] == pytest.approx(20.976 / 20.619, abs=1e-3)
    assert tables["II"].loc[0, "steady_mean"] == pytest.approx(MAXIMA[0][0].mean())


LOG_ISSUERS = np.log(SP["speculative_issuers"]).rename("issuers")
# From hhh4 of R's surveillance 1.20.3.
HHH4 = [
    (sb.Hawkes, QUAKES, {}, -342.2743836, {"nu": 0.590259, "M0": 7.947892}),
    (
        sb.NBINGARCH,
        QUAKES,
        {},
        -332.7161100,
        {"nu": 0.594760, "M0": 7.866882, "inverse_size": 0.036697},
    ),
    (sb.Hawkes, FLU, {}, -1664.771804, {"nu": 0.951145, "M0": 3.274712}),
    (
        sb.NBINGARCH,
        FLU,
        {},
        -387.3061858,
        {"nu": 1.064530, "M0": 1.930113, "inverse_size": 0.430364},
    ),
    (
        sb.Hawkes,
        SP["speculative_grade"],
        {"exposure": SP["speculative_issuers"]},
        -507.9809921,
        {"nu": 0.486052, "M0": 34.99325},
    ),
    (
        sb.NBINGARCH,
        FLU,
        {"season": 7},
        -385.8351256,
        {"nu": 1.083213, "M0": 1.282072, "coef[sin1]": 0.865452, "coef[cos1]": -0.773990},
    ),
    (
        sb.NBINGARCH,
        SP["speculative_grade"],
        {"covariates": LOG_ISSUERS},
        -198.7048498,
        {"nu": 0.522672, "M0": 0.089791, "coef[issuers]": 0.792480},
    ),
]


@pytest.mark.parametrize(("model", "counts", "options", "peak", "estimates"), HHH4)
def test_hhh4(model, counts, options, peak, estimates):
    wide = {"M0_at_mean" if "covariates" in options else "M0": 1000, "nu": 5}
    wide |= {"inverse_size": 5} if model is sb.NBINGARCH else {}
    priors = {name: Prior("Uniform", lower=0, upper=upper) for name, upper in wide.items()}
    if options.keys() & {"season", "covariates"}:
        priors["coef"] = Prior("Uniform", lower=-9, upper=9)
    mode = model(counts, presample=1, priors=priors | {"decay": 0}, **options).find_map()
    assert (mode.log_likelihood, mode.max_log_likelihood) == pytest.approx((peak, peak), abs=1e-3)
    assert mode.params[list(estimates)].to_dict() == pytest.approx(estimates, rel=1e-4)


def test_exposure_halves_nu():
    plain, scaled = (
        sb.SENBD(SP["speculative_grade"], priors="uniform", exposure=exposure).find_map()
        for exposure in (None, SP["speculative_issuers"])
    )
    assert (plain.params["nu"], scaled.params["nu"]) == pytest.approx((0.679, 0.412), abs=1e-3)
    assert (plain.log_likelihood, scaled.log_likelihood) == pytest.approx(
        (-212.606, -209.799), abs=1e-3
    )


@pytest.mark.parametrize("seed", range(8))
def test_no_search_of_scipys_finds_a_higher_peak(seed):
    rng = np.random.default_rng(seed)
    counts = simulated(40, seed, M0=rng.uniform(1, 9), nu=rng.random(), decay=rng.random(), omega=2)
    model = sb.SENBD(counts, history="empty")

    def cost(vector):
        sampled = dict(zip(("M0", "nu", "decay", "omega"), vector[:, None], strict=True))
        return -next(model.spec.log_likelihood_blocks(sampled)).sum()

    bounds = [(1e-3, None), (0, None), (0, 0.9999), (0, None)]
    starts = [[counts.mean() / 2, 0.5, decay, 1] for decay in np.linspace(0, 0.99, 8)]
    best = max(-optimize.minimize(cost, start, bounds=bounds).fun for start in starts)
    assert model.find_map().max_log_likelihood > best - 1e-6


def test_the_map_has_no_jacobian():
    priors = {"M0": Prior("Gamma", alpha=9, beta=2), "L0": Prior("LogNormal", mu=3, sigma=0.2)}
    mode = sb.SENBD(QUAKES, priors=priors | {"K0": 10, "beta": 1}, history="empty").find_map()

    def cost(point):
        M0, L0 = point
        means = conditional_means(QUAKES, M0, M0 / L0 / (1 - np.exp(-1)), np.exp(-1))
        prior = stats.gamma.logpdf(M0, 9, scale=0.5) + stats.lognorm.logpdf(
            L0, 0.2, scale=np.exp(3)
        )
        return -count_law(means, M0 / 10).logpmf(QUAKES).sum() - prior

    expected = optimize.minimize(cost, [7, 20], method="Nelder-Mead", tol=1e-7).x
    np.testing.assert_allclose(mode.params[["M0", "L0"]], expected, rtol=1e-5)
    assert mode.aic == pytest.approx(4 - 2 * mode.max_log_likelihood)


@pytest.mark.parametrize("priors", [None, "uniform"])
def test_bounds_are_named_and_explained(priors):
    mode = sb.SENBD([6, 4] * 20, priors=priors).find_map()
    assert {"nu", "L0", "omega", "K0"} <= set(mode.at_bound)
    assert mode.params[["nu", "omega", "K0", "L0"]].tolist() == [0, 0, np.inf, np.inf]
    assert "no excitation" in repr(mode) and "no overdispersion" in repr(mode)

    mode = sb.SENBD(MAXIMA[0][0], priors=priors).find_map()
    assert (mode.at_bound, mode.params["beta"]) == (("decay", "beta"), np.inf)
    assert "no memory past one period" in mode.notes[0]
    assert sb.SENBD(QUAKES, priors=priors).find_map().at_bound == ()


def test_other_bounds():
    mode = sb.SENBD(MAXIMA[0][0], kernel="power", priors="uniform").find_map()
    assert (mode.at_bound, mode.params["gamma"]) == (("gamma",), np.inf)
    assert mode.log_likelihood == pytest.approx(-192.1143, abs=1e-3)
    held = sb.SENBD(QUAKES, priors={"nu": Prior("Uniform", lower=0, upper=0.3)}).find_map()
    assert "nu" in held.at_bound and "Widen it" in held.notes[0]
    trend = sb.SENBD(
        [3, 0, 2, 7, 2, 7, 19, 5, 9, 35, 10, 9, 15, 32, 23], priors="uniform"
    ).find_map()
    assert "nu is not determined" in trend.notes[0]


def test_steady_mean():
    params = sb.SENBD(QUAKES).find_map().params
    assert params["steady_mean"] == pytest.approx(params["M0"] / (1 - params["nu"]))
    exploding = simulated(60, M0=5, nu=1.2, decay=0.3, omega=2)
    assert sb.SENBD(exploding).find_map().params["steady_mean"] == np.inf
    assert isinstance(params, pd.Series)


def test_a_peak_with_a_spiked_season_is_found():
    counts = np.bincount([1, 1, 4, 6, 18, 25], minlength=30)
    model = sb.SENBD(counts, season=12)
    spiked = model.log_likelihood(M0=np.exp(-25), nu=0.64, decay=0.9, omega=0, coef=[12.4, 21.6])
    assert model.find_map().max_log_likelihood >= spiked.sum()
