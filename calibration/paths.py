"""Whether fits with a path recover nu, sample cleanly, and are ranked fairly."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import senbd_bayes as sb
from calibration.moving_baselines import simulate

PERIODS, PRESAMPLE, DECAY = 200, 5, 0.3
INTERVAL = [0.25, 0.35, 0.2, 0.12, 0.08]
# The baseline's shape, nu, and the mean count.
BASELINES = [
    (shape, nu, mean)
    for shape in ("growing", "slow wave", "step")
    for nu in (0.0, 0.6)
    for mean in (10, 1000)
] + [("growing", 0.6, 1)]
# The same, and the path of the rival with no excitation.
CONTESTS = [
    (shape, nu, mean, kind)
    for shape, nu in (("flat", 0.6), ("slow wave", 0.0))
    for mean in (10, 1000)
    for kind in ("walk", "smooth")
]
# The first and the last nu, and the path.
OUTBREAKS = [(*ends, kind) for ends in ((1.3, 0.7), (1.0, 1.0)) for kind in ("walk", "smooth")]


def _counts(shape: str, nu: float, mean: float, number: int) -> np.ndarray:
    rng = np.random.default_rng([len(shape), round(10 * nu), mean, number])
    return simulate((shape, nu, DECAY), PERIODS, mean, "moving", rng)


def _fit(model: Any, number: int, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.ReliabilityWarning)
        return model.sample(random_seed=number, progressbar=False, cores=1, **options)


def recovers(case: tuple[str, float, int], number: int) -> dict[str, float]:
    """Fit a smooth drift with the default settings."""
    start = time.process_time()
    fit = _fit(sb.SENBD(_counts(*case, number), drift=True), number)
    seconds, nu, found = time.process_time() - start, np.median(fit.draws.nu), fit.diagnostics
    clean = found.r_hat <= 1.01 and found.divergences <= 0.001 * fit.draws.nu.size
    return {"nu": nu, "within 0.2": abs(nu - case[1]) <= 0.2, "clean": clean, "CPU s": seconds}


def contest(case: tuple[str, float, int, str], number: int) -> dict[str, float]:
    """Compare excitation on a steady baseline with a drift that has none."""
    counts = _counts(*case[:3], number)
    models = {
        "excited": sb.SENBD(counts),
        "drifting": sb.NBD(counts, drift=case[3]),
    }
    fits = {name: _fit(model, number, draws=250, chains=2) for name, model in models.items()}
    scores = sb.compare(fits)["elpd_loo"]
    lead = scores["excited"] - scores["drifting"]
    return {"SE-NBD wins": lead > 0, "its lead": lead}


def outbreak(first: float, last: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return 60 counts of a renewal process whose nu changes evenly, and that nu."""
    nu, counts = np.linspace(first, last, 60), np.full(60, 200.0)
    for t in range(PRESAMPLE, 60):
        mean = nu[t] * counts[t - PRESAMPLE : t][::-1] @ INTERVAL
        counts[t] = rng.poisson(rng.gamma(100, mean / 100))
    return counts, nu


def renewal(counts: np.ndarray, kind: str) -> Any:
    """Return the model of R(t)."""
    options: dict[str, Any] = {"kernel": INTERVAL, "priors": {"M0": 0}, "presample": PRESAMPLE}
    return sb.NBINGARCH(counts, nu_drift=kind, **options)


def follows(case: tuple[float, float, str], number: int) -> dict[str, float]:
    """Fit the path of nu."""
    counts, truth = outbreak(*case[:2], np.random.default_rng(number))
    paths = _fit(renewal(counts, case[2]), number, draws=500, chains=2).draws.derived["nu_t"]
    low, median, high = np.quantile(paths, [0.05, 0.5, 0.95], axis=0)[:, PRESAMPLE:]
    truth = truth[PRESAMPLE:]
    covered = np.mean((low <= truth) & (truth <= high))
    return {"error": abs(median - truth).mean(), "range": np.ptp(median), "covered": covered}


STUDIES: dict[str, tuple[Callable, list, int]] = {
    "drift=True: baseline, nu, mean count": (recovers, BASELINES, 6),
    "SE-NBD against NBD with a drift: baseline, nu, mean count, path": (
        contest,
        CONTESTS,
        10,
    ),
    "nu_drift: first nu, last nu, path": (follows, OUTBREAKS, 10),
}


def averages(study: Callable, cases: list, data_sets: int, each: Callable = map) -> pd.DataFrame:
    """Return the mean of a study's figures in each case."""
    rows = [pd.DataFrame(each(partial(study, case), range(data_sets))).mean() for case in cases]
    return pd.DataFrame(rows, index=pd.MultiIndex.from_tuples(cases))
