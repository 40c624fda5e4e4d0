"""Simulation-based calibration (Talts and others, 2018).

Draw parameters from the prior and counts from those. If the posterior is right, the rank of the
true value among independent posterior draws is uniform.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
from pymc_extras.prior import Prior
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.fits.predictive import replicates
from senbd_bayes.models.single import SeriesRecipe
from senbd_bayes.shortcut.coordinates import Space

PERIODS, KEPT, THINNING, BINS = 60, 99, 10, 10
# The chance that a correct sampler fails any of one model's tests.
LEVEL = 0.002
CASES = {
    "SE-NBD": (sb.SENBD, "exponential", ["M0", "nu", "decay", "omega"]),
    "SE-NBD, power law": (sb.SENBD, "power", ["M0", "nu", "gamma", "omega"]),
    "Hawkes": (sb.Hawkes, "exponential", ["M0", "nu", "decay"]),
    "NBD": (sb.NBD, "exponential", ["M0", "omega"]),
    "two series": (sb.MultiSENBD, "exponential", ["M0", "branching", "decay", "omega"]),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedTwice(SeriesRecipe):
    """A likelihood that is wrong on purpose: every period counts twice."""

    def shortcut(self, parameters: list, sampling: bool) -> Space:
        """Double the weights of the terms."""
        table = super().shortcut(parameters, sampling).table * [[1], [2], [1]]
        return Space(self.family, self.kernel, table, parameters, np.empty(0), sampling)


def _specification(case: str, counts: np.ndarray) -> SeriesRecipe:
    model, kernel, names = CASES[case]
    priors = {
        "M0": Prior("LogNormal", mu=1.5, sigma=0.7),
        "nu": Prior("Gamma", alpha=3, beta=6),
        "branching": Prior("Gamma", alpha=2, beta=8),
        "decay": Prior("Beta", alpha=1, beta=2),
        "gamma": Prior("Wald", mu=1.5, lam=1, alpha=1),
        "omega": Prior("LogNormal", mu=0.5, sigma=1),
    }
    return model(counts, kernel=kernel, priors={name: priors[name] for name in names}).definition


def one_data_set(case: str, number: int, wrong: bool) -> dict[str, int]:
    """Return the rank of each true parameter, and of the true log-likelihood."""
    rng = np.random.default_rng([list(CASES).index(case), number])
    blank = _specification(case, np.ones((PERIODS, 2 if case == "two series" else 1)))
    while True:
        truth = blank.draw_prior(1, rng)
        path = replicates(blank, truth, rng)
        # Choosing by the counts alone leaves the ranks uniform.
        if path.counts.max() < 1e9 and path.counts[0].any(axis=1).all():
            break
    spec = fitted = _specification(case, path.counts[0].T)
    if wrong:
        fitted = CountedTwice(**{field.name: getattr(spec, field.name) for field in fields(spec)})
    seed = int(rng.integers(2**31))
    draws = fitted.sample(seed, {"draws": KEPT * THINNING, "chains": 1}).stated
    both = {name: np.concatenate([truth[name], draws[name][::THINNING]]) for name in truth}
    ranks = spec.entries({name: (rows[1:] < rows[0]).sum(axis=0) for name, rows in both.items()})
    totals = sum(block.sum(axis=1) for block in spec.log_likelihood_blocks(both))
    return {name: int(rank) for name, rank in ranks.items()} | {
        "log-likelihood": int((totals[1:] < totals[0]).sum())
    }


def uniformity(case: str, data_sets: int, wrong: bool = False, each: Callable = map) -> pd.Series:
    """Return each quantity's chi-squared p-value for uniform ranks, times the number of tests."""
    rows = each(one_data_set, [case] * data_sets, range(data_sets), [wrong] * data_sets)
    bins = pd.DataFrame(rows) * BINS // (KEPT + 1)
    p_values = bins.apply(lambda rank: stats.chisquare(np.bincount(rank, minlength=BINS)).pvalue)
    return p_values * len(p_values)
