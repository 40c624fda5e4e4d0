"""Known kernels, a baseline of zero, and terms on nu, against EpiEstim and SciPy."""

import numpy as np
import pytest
from oracles import SIGMAS, count_law, moving_means, simulated
from pymc_extras.prior import Prior
from scipy import optimize

import senbd_bayes as sb

INTERVAL = [0.233, 0.359, 0.198, 0.103, 0.053, 0.027, 0.014, 0.007, 0.003, 0.002, 0.001]
SCHOOL = [1, 1, 0, 2, 5, 3, 3, 3]


def test_epiestims_posterior_of_the_school_outbreak(tmp_path):
    priors = {"M0": 0, "nu": Prior("Gamma", alpha=1, beta=0.2)}
    model = sb.Hawkes(SCHOOL, kernel=INTERVAL, priors=priors, presample=1)
    fit = model.sample(4000, random_seed=1, progressbar=False)
    nu = fit.idata.posterior["nu"]
    assert set(fit.idata.posterior) == {"nu"}
    assert abs(nu.mean() - 1.735609) < SIGMAS * nu.azstats.mcse()
    for level, expected in {0.05: 1.121811, 0.5: 1.703576, 0.95: 2.458705}.items():
        assert abs(nu.quantile(level) - expected) < SIGMAS * nu.azstats.mcse(
            method="quantile", prob=level
        )
    fit.save(tmp_path / "fit.nc")
    assert repr(sb.load(tmp_path / "fit.nc").model) == repr(model)
    assert "Findings" in sb.report(fit, tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": [0.5, -0.1]}, "lag 2 is -0.1"),
        ({"kernel": [0, 0]}, "all zero"),
        ({"kernel": [[1, 2]]}, "list of weights"),
        ({"kernel": "weights"}, "Unknown kernel"),
        ({"kernel": [1], "priors": {"M0": 0}}, "count at 0 is impossible.*presample=1"),
        ({"kernel": [1], "priors": {"M0": 0}, "presample": 1}, "count at 3 is impossible.*free M0"),
        ({"priors": {"M0": 0}, "presample": 1, "season": 4}, "would have no effect"),
        ({"kernel": [1], "priors": {"L0": 2}}, "no parameter 'L0'"),
    ],
)
def test_bad_kernels_and_impossible_counts_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sb.Hawkes(SCHOOL, **options)


def test_a_leading_zero_may_be_meant_for_lag_0():
    with pytest.warns(sb.DataWarning, match="first weight is for lag 1"):
        sb.Hawkes(SCHOOL, kernel=[0, 0.5, 0.5])
    with pytest.raises(ValueError, match="NBD has no nu"):
        sb.NBD(SCHOOL, nu_season=4)


def test_terms_on_nu_reach_scipys_maximum_and_carry_on():
    counts, t = simulated(80, M0=4, nu=0.6, omega=2), np.arange(82)
    rain = 1000 + 50 * np.cos(t)
    model = sb.NBINGARCH(
        counts,
        nu_season=12,
        nu_covariates={"rain": rain[:80]},
        priors={"decay": 0},
        history="empty",
    )
    design = np.array([rain - rain[:80].mean(), np.sin(np.pi * t / 6), np.cos(np.pi * t / 6)])

    def cost(x):
        nu = np.exp(x[1] + x[3:] / [50, 1, 1] @ design[:, :80])
        return (
            -count_law(moving_means(counts, np.exp(x[0]), nu, [1]), inverse_size=np.exp(x[2]))
            .logpmf(counts)
            .sum()
        )

    best = optimize.minimize(cost, [1.4, -0.5, -1, 0, 0, 0])
    assert model.find_map().max_log_likelihood == pytest.approx(-best.fun, abs=1e-3)

    fit = model.sample(random_seed=1, progressbar=False)
    p = fit.idata.posterior
    path = p["nu"].values[..., None] * np.exp(p["nu_coef"].values @ design)
    np.testing.assert_allclose(p["nu_t"], path[..., :80])
    assert fit.prob_steady == (path[..., 79] < 1).mean()
    ahead = sb.forecast(fit, 2, nu_covariates={"rain": rain[80:]}, random_seed=1).paths
    errors = ahead.values[..., 0] - p["M0"].values - path[..., 80] * counts[-1]
    assert abs(errors.mean()) < SIGMAS * errors.std() / errors.size**0.5
    with pytest.raises(sb.DataError, match="needs nu_covariates"):
        sb.forecast(fit, 2)
