"""How often intervals cover, and criteria choose well, with default priors."""

import warnings
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd

import senbd_bayes as sb
from senbd_bayes.models.fitting import sample_posterior

SAMPLER = {"draws": 500, "chains": 2, "cores": 1}
MODELS = {model.title: model for model in (sb.SENBD, sb.Hawkes, sb.NBD)}
TRUTHS = {
    "SE-NBD": {"M0": 5, "nu": 0.5, "decay": 0.5, "omega": 3},
    "Hawkes": {"M0": 5, "nu": 0.5, "decay": 0.5},
    "NBD": {"M0": 10, "omega": 3},
}
# How a series starts, nu, decay, and the steady mean.
STARTS = [
    (start, nu, decay, mean)
    for start in ("under way", "empty")
    for nu, decay in ((0.3, 0.3), (0.6, 0.3), (0.8, 0.3), (0.8, 0.6))
    for mean in (10, 100, 1000, 10_000)
]
EARLIER_PERIODS = 200


def _simulate(parameters: dict, periods: int, number: int) -> np.ndarray:
    process = sb.DiscreteProcess(**parameters)
    rng = np.random.default_rng([periods, number, round(100 * process.nu), round(process.omega)])
    return process.simulate(periods, random_seed=rng)[0].to_numpy()


def covers(nu: float, periods: int, number: int) -> dict[str, float]:
    """Say where the truth lies against SE-NBD's 90% interval of nu."""
    counts = _simulate(TRUTHS["SE-NBD"] | {"nu": nu}, periods, number)
    return _judged(sb.SENBD(counts, history="empty"), nu, number)


def covers_any_start(case: tuple[str, float, float, int], periods: int, number: int) -> dict:
    """Do the same with no options, for one of `STARTS`; a series under way is cut from another."""
    start, nu, decay, mean = case
    process = sb.DiscreteProcess(M0=mean * (1 - nu), nu=nu, decay=decay, omega=2)
    earlier = EARLIER_PERIODS if start == "under way" else 0
    rng = np.random.default_rng([STARTS.index(case), number])
    counts = process.simulate(earlier + periods, random_seed=rng)[0].to_numpy()
    return _judged(sb.SENBD(counts[earlier:]), nu, number)


def _judged(model: sb.SENBD, nu: float, number: int) -> dict[str, float]:
    spec = model.spec
    draws = sample_posterior(spec, number, SAMPLER).sampled["nu"]
    lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95])
    return {
        "covered": lower <= nu <= upper,
        "too low": upper < nu,
        "too high": lower > nu,
        "median": median,
        "maximum too low": float(spec.most_likely.values["nu"]) < nu,
        "width": upper - lower,
    }


def chooses(truth: str, periods: int, number: int) -> dict[str, float]:
    """Say whether each criterion picks the true model."""
    counts = _simulate(TRUTHS[truth], periods, number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.ReliabilityWarning)  # The runs are short on purpose.
        fits = {
            name: model(counts, history="empty").sample(
                random_seed=number, progressbar=False, **SAMPLER
            )
            for name, model in MODELS.items()
        }
        first = max(periods // 2, periods - 50)
        table = sb.compare(fits, lfo=True, min_observations=first, progressbar=False)
    picks = {name: table[name].idxmin() for name in ("aic", "bic")}
    picks |= {name: table[f"elpd_{name}"].idxmax() for name in ("waic", "loo", "lfo")}
    return {name: pick == truth for name, pick in picks.items()}


def rates(
    study: Callable, cases: list, lengths: list[int], data_sets: int, each: Callable = map
) -> pd.DataFrame:
    """Return the means of a study's results, with a row for each case and length."""
    runs = pd.DataFrame(product(cases, lengths, range(data_sets)))
    rows = pd.DataFrame(each(study, *(runs[column].tolist() for column in runs)))
    return rows.groupby([runs[0].rename("truth"), runs[1].rename("periods")], sort=False).mean()
