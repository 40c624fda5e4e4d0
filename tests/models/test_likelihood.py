import mpmath
import numpy as np
import pandas as pd
import pytest
from oracles import conditional_means, count_law, simulated
from scipy import stats

import senbd_bayes as sb

pytestmark = pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
DISPERSION = {
    sb.SENBD: "omega",
    sb.NBD: "omega",
    sb.NBINGARCH: "inverse_size",
    sb.MultiSENBD: "omega",
}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kernel", ["exponential", "power"])
@pytest.mark.parametrize(
    "model", [sb.SENBD, sb.Hawkes, sb.NBD, sb.NBINGARCH, sb.MultiSENBD, sb.MultiHawkes]
)
def test_any_model_matches_a_slow_loop(model, kernel, seed):
    rng, periods = np.random.default_rng(seed), 30
    each = (3,) if model in (sb.MultiSENBD, sb.MultiHawkes) else ()
    counts = rng.negative_binomial(1, 0.1, (periods, *each)).astype(float)
    counts[rng.random(counts.shape) < 0.1] = np.nan
    exposure, covariate = rng.uniform(1, 9, counts.shape), rng.normal(3, 2, periods)
    M0, coef = rng.uniform(1, 9, each), rng.normal(0, 0.2, (*each, 3))
    shape = (
        {"gamma": rng.uniform(1.1, 4, each)} if kernel == "power" else {"decay": rng.random(each)}
    )
    branching = 0 if model is sb.NBD else rng.uniform(0, 0.6, each * 2)
    noise = {DISPERSION[model]: rng.uniform(0.1, 5, each)} if model in DISPERSION else {}

    angle = 2 * np.pi * np.arange(periods) / 7.5
    terms = np.column_stack([covariate, np.sin(angle), np.cos(angle)])
    baseline = M0 * exposure / exposure.mean(axis=0) * np.exp(terms @ coef.T)
    law = count_law(conditional_means(counts, baseline, branching, **shape), **noise)
    expected = pd.DataFrame(law.logpmf(counts)).iloc[seed:].dropna(how="all").sum(axis=1)

    baseline = {"exposure": exposure, "covariates": covariate, "season": 7.5}
    built = model(counts, kernel=kernel, presample=seed, history="empty", **baseline)
    excitation = {} if model is sb.NBD else {"branching" if each else "nu": branching, **shape}
    found = built.log_likelihood(M0=M0, coef=coef, **excitation, **noise)
    assert found.index.equals(expected.index)
    np.testing.assert_allclose(found, expected, rtol=1e-6 if kernel == "power" else 1e-11)


def test_the_papers_parameters_give_the_same_terms(sp_counts):
    model = sb.SENBD(sp_counts)
    paper = model.log_likelihood(K0=2, M0=20, L0=50, beta=np.log(5))
    pd.testing.assert_series_equal(paper, model.log_likelihood(M0=20, nu=0.5, decay=0.2, omega=10))
    assert paper.index.equals(sp_counts.index)


def test_one_column_is_the_single_series(sp_counts):
    values = {"M0": 20, "decay": 0.2, "omega": 10}
    network = sb.MultiSENBD(sp_counts.to_frame())
    single = sb.SENBD(sp_counts)
    assert network.log_likelihood(branching=0.5, **values).equals(
        single.log_likelihood(nu=0.5, **values)
    )
    assert network.find_map().aic == pytest.approx(single.find_map().aic)


@pytest.mark.parametrize("omega", [1e-10, 1e-6, 1e-2, 1, 1e3, 1e6])
@pytest.mark.parametrize("mean", [0.01, 3, 1e4, 1e9])
def test_the_log_probability_keeps_its_digits(mean, omega):
    counts = [0, 1, 17, round(mean), round(mean + np.sqrt(mean * (1 + omega))), 10**9]
    with mpmath.workdps(60):
        shape, w = mpmath.mpf(mean) / omega, mpmath.mpf(omega)
        exact = [
            float(
                mpmath.loggamma(shape + x)
                - mpmath.loggamma(shape)
                - mpmath.loggamma(x + 1)
                + x * mpmath.log(w)
                - (shape + x) * mpmath.log1p(w)
            )
            for x in counts
        ]
    found = sb.NBD(counts).log_likelihood(M0=mean, omega=omega)
    np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("omega", [0, 1e-12])
def test_it_meets_poisson_in_the_limit(omega):
    counts = simulated(50, M0=5, nu=0.5, decay=0.3)
    poisson = stats.poisson.logpmf(counts, conditional_means(counts, 5, 0.5, 0.3))
    found = sb.SENBD(counts).log_likelihood(M0=5, nu=0.5, decay=0.3, omega=omega)
    np.testing.assert_allclose(found, poisson, atol=1e-10)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"M0": 1, "nu": 0.5, "decay": 0.1}, "needs a value for omega"),
        ({"M0": 1, "nu": 0.5, "beta": 1, "omega": 1}, "cannot be mixed"),
        ({"M0": 1, "nu": 0.5, "gamma": 2, "omega": 1}, "no parameter 'gamma'"),
        ({"M0": -1, "nu": 0.5, "decay": 0.1, "omega": 1}, "M0 must lie"),
        ({"M0": [1, 2], "nu": 0.5, "decay": 0.1, "omega": 1}, "single number"),
    ],
)
def test_bad_values_are_refused(sp_counts, values, message):
    with pytest.raises(ValueError, match=message):
        sb.SENBD(sp_counts).log_likelihood(**values)
