import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import senbd_bayes as sb
from senbd_bayes.reporting.analysis import analyse


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def quick_fit():
    """Sample briefly; tests that are about the diagnostics read them from the fit."""

    def sample(model, counts, draws=300, chains=2, **arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.ReliabilityWarning)
            warnings.simplefilter("ignore", sb.DataWarning)
            built = model(counts, **arguments)
            return built.sample(draws, chains=chains, random_seed=1, progressbar=False)

    return sample


@pytest.fixture(scope="session")
def weekly_fit(quick_fit):
    """Dated, seasonal, with gaps, and with a name that markup and mathtext would mangle."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(6 * np.exp(np.sin(2 * np.pi * np.arange(60) / 12))).astype(float)
    counts[[20, 21, 40]] = np.nan
    index = pd.date_range("2021-01-04", periods=60, freq="W-MON")
    return quick_fit(sb.SENBD, pd.Series(counts, index, name="_<i>$\\x$ 東京"), season=12)


@pytest.fixture(scope="session")
def network_fit(quick_fit):
    """The first series drives both others, and cannot be driven by the last."""
    rng, counts = np.random.default_rng(0), np.zeros((150, 3))
    branching = np.array([[0.4, 0, 0], [0.8, 0, 0], [0.6, 0, 0]])
    for t in range(1, len(counts)):
        counts[t] = rng.negative_binomial(2 + branching @ counts[t - 1], 0.5)
    edges = np.ones((3, 3), bool)
    edges[0, 2] = False
    table = pd.DataFrame(counts, columns=["_lead", "$\\x$", "<b>"])
    return quick_fit(sb.MultiSENBD, table, edges=edges)


@pytest.fixture(scope="session")
def quick_analysis():
    def run(fits):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.ReliabilityWarning)
            checks = {name: sb.check(fit, 1, replicates=100) for name, fit in fits.items()}
        return analyse(fits, checks=checks)

    return run


@pytest.fixture(scope="session")
def sp_analysis(sp_fits, quick_analysis):
    return quick_analysis(sp_fits)


@pytest.fixture(scope="session")
def network_analysis(network_fit, quick_analysis):
    return quick_analysis({"network": network_fit})


@pytest.fixture(scope="session")
def moving_fit(quick_fit):
    """A nu that rises above 1 and ends far below it."""
    rng, counts, t = np.random.default_rng(0), [5], np.arange(80)
    for nu in 0.6 * np.exp(0.8 * np.cos(np.pi * t[1:] / 6)):
        counts.append(rng.negative_binomial(10, 10 / (15 + nu * counts[-1])))
    terms = {"nu_season": 12, "nu_covariates": {"rain": np.cos(t)}}
    return quick_fit(sb.NBINGARCH, counts, priors={"decay": 0}, presample=1, **terms)
