"""Simulation-based calibration (Talts and others, 2018).

Draw parameters from the prior and data from those. If the posterior is right, the rank of the
true value among independent posterior draws is uniform.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pymc_extras.prior import Prior
from scipy import stats

import senbd_bayes as sb
from senbd_bayes.aliases import Values
from senbd_bayes.fits.predictive import replicates
from senbd_bayes.fits.spec import CountSpec, entries
from senbd_bayes.models.fitting import sample_posterior
from senbd_bayes.models.series import SeriesSpec
from senbd_bayes.models.spec import BuiltInSpec
from senbd_bayes.precompiled.posterior import ConstantModel

PERIODS, KEPT, THINNING, BINS = 60, 99, 10, 10
# The chance that a correct sampler fails any of one model's tests.
LEVEL = 0.002
# The defaults follow the data's scale, so no data could be drawn from them.
PRIORS = {
    "M0": Prior("LogNormal", mu=1.5, sigma=0.7),
    "theta0": Prior("LogNormal", mu=0, sigma=0.4),
    "p0": Prior("Beta", alpha=3, beta=100),
    "nu": Prior("Gamma", alpha=3, beta=6),
    "branching": Prior("Gamma", alpha=2, beta=8),
    "past": Prior("Gamma", alpha=2, beta=0.1),
    "spread": Prior("Gamma", alpha=2, beta=30),
    "decay": Prior("Beta", alpha=1, beta=2),
    "gamma": Prior("Wald", mu=1.5, lam=1, alpha=1),
    "tau": Prior("LogNormal", mu=0, sigma=0.7),
    "omega": Prior("LogNormal", mu=0.5, sigma=1),
    "inverse_size": Prior("LogNormal", mu=-1.5, sigma=0.7),
    "rho": Prior("Beta", alpha=2, beta=150),
    "drift_sd": Prior("Exponential", lam=300),
    "nu_drift_sd": Prior("Exponential", lam=15),
    **{f"{name}_sd": Prior("HalfNormal", sigma=0.3) for name in ("M0", "nu", "omega")},
}
# It has a pole at zero, as the default prior of a series that rises at first does.
MOSTLY_NO_PAST = Prior("Gamma", alpha=0.2, beta=0.01)
RING = pd.DataFrame(np.roll(np.eye(4), 1, axis=0))
_BATCH = 250


class Case(NamedTuple):
    """A class, the names of its priors, its other arguments, and how many data sets it gets.

    `priors` has any that are not in `PRIORS`.
    """

    model: Any
    names: str
    options: dict[str, Any]
    series: int = 1
    data_sets: int = 500
    priors: Mapping[str, Prior] = {}


_USUAL = "M0 nu decay omega"
PRECOMPILED = {
    "SE-NBD": Case(sb.SENBD, _USUAL, {}),
    "SE-NBD, power law": Case(sb.SENBD, "M0 nu gamma omega", {"kernel": "power"}),
    "Hawkes": Case(sb.Hawkes, "M0 nu decay", {}),
    "NBD": Case(sb.NBD, "M0 omega", {}),
    "two series": Case(sb.MultiSENBD, "M0 branching decay omega", {}, 2),
    "NB-INGARCH": Case(sb.NBINGARCH, "M0 nu decay inverse_size", {}),
}
CASES = PRECOMPILED | {
    "drift": Case(sb.SENBD, f"{_USUAL} drift_sd", {"drift": True}, 1, 200),
    "moving nu": Case(sb.SENBD, f"{_USUAL} nu_drift_sd", {"nu_drift": True}, 1, 200),
    "panel": Case(sb.Panel, f"{_USUAL} spread M0_sd nu_sd omega_sd", {"neighbours": RING}, 4, 200),
    "urn": Case(sb.Urn, "p0 nu decay rho", {"at_risk": np.arange(200, 200 + PERIODS)}, 1, 200),
    "event times": Case(
        sb.ContinuousSENBD, "theta0 nu tau omega", {"start": 0, "end": PERIODS}, 1, 200
    ),
    "a past": Case(sb.SENBD, f"{_USUAL} past", {}),
    "a past, maybe none": Case(sb.SENBD, _USUAL, {}, priors={"past": MOSTLY_NO_PAST}),
    "a past and a drift": Case(sb.SENBD, f"{_USUAL} past drift_sd", {"drift": True}, 1, 200),
    "a past in an urn": Case(
        sb.Urn,
        "p0 nu decay rho",
        {"at_risk": 200},
        1,
        200,
        {"past": Prior("Beta", alpha=2, beta=20)},
    ),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedTwice(SeriesSpec):
    """A likelihood that is wrong on purpose: every period counts twice."""

    def constant_model(self) -> ConstantModel:
        """Double the weights of the terms."""
        model = super().constant_model()
        return model._replace(table=model.table * [[1], [2], [1]])


def _spec(case: str, data: Any) -> BuiltInSpec:
    model, names, options, *_ = CASES[case]
    priors = {name: PRIORS[name] for name in names.split()} | {**CASES[case].priors}
    # The model must be the one that made the data, whatever its first count.
    if model is not sb.ContinuousSENBD and "past" not in priors:
        options = options | {"history": "empty"}
    with warnings.catch_warnings(action="ignore", category=sb.DataWarning):
        return model(data, priors=priors, **options).spec


@cache
def _blank(case: str) -> BuiltInSpec:
    """Return the model of any data, whose values play no part."""
    values = np.arange(1.0, PERIODS + 1) % 7 + 1
    if CASES[case].model is sb.ContinuousSENBD:
        return _spec(case, np.arange(0.5, PERIODS))
    return _spec(case, pd.DataFrame(dict.fromkeys(range(CASES[case].series), values)))


@cache
def _prior_draws(case: str, batch: int, attempt: int) -> Values:
    rng = np.random.default_rng([list(CASES).index(case), batch, attempt, 1])
    return _blank(case).draw_prior(_BATCH, rng)


def _simulate(blank: BuiltInSpec, truth: Values, rng: np.random.Generator) -> Any:
    """Return data; None if a model would refuse it. That choice leaves the ranks uniform."""
    if isinstance(blank, CountSpec):
        counts = replicates(blank, truth, rng).counts[0]
        return pd.DataFrame(counts.T) if counts.max() < 1e9 and counts.any(axis=1).all() else None
    process = sb.ContinuousProcess(**{name: rows.item() for name, rows in truth.items()})
    try:
        events = process.simulate(PERIODS, rng, max_events=3000)
    except sb.ExplosionError:
        return None
    return events if len(events) >= 5 else None


def one_data_set(case: str, number: int, wrong: bool) -> dict[str, int]:
    """Return the rank of each true parameter, of each path's end, and of the log-likelihood."""
    rng, (batch, row) = (
        np.random.default_rng([list(CASES).index(case), number]),
        divmod(number, _BATCH),
    )
    for attempt in count():
        truth = {name: rows[[row]] for name, rows in _prior_draws(case, batch, attempt).items()}
        if (data := _simulate(_blank(case), truth, rng)) is not None:
            break
    spec = fitted = _spec(case, data)
    if wrong:
        fitted = CountedTwice(**{one.name: getattr(spec, one.name) for one in fields(spec)})
    seed = int(rng.integers(2**31))
    draws = sample_posterior(fitted, seed, {"draws": KEPT * THINNING, "chains": 1}).sampled
    both = {name: np.concatenate([truth[name], draws[name][::THINNING]]) for name in truth}
    others = {f"last {name}": both[name][:, -1] for name in spec.paths}
    others["log-likelihood"] = sum(part.sum(axis=1) for part in spec.log_likelihood_blocks(both))
    ranks = entries(spec, {name: (rows[1:] < rows[0]).sum(axis=0) for name, rows in both.items()})
    ranks |= {name: (rows[1:] < rows[0]).sum() for name, rows in others.items()}
    return {name: int(rank) for name, rank in ranks.items()}


def uniformity(case: str, data_sets: int, wrong: bool = False, each: Callable = map) -> pd.Series:
    """Return each quantity's chi-squared p-value for uniform ranks, times the number of tests."""
    rows = each(one_data_set, [case] * data_sets, range(data_sets), [wrong] * data_sets)
    bins = pd.DataFrame(rows) * BINS // (KEPT + 1)
    p_values = bins.apply(lambda rank: stats.chisquare(np.bincount(rank, minlength=BINS)).pvalue)
    return p_values * len(p_values)
