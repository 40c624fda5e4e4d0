"""Whether partial pooling recovers simulated values, and beats separate fits of short series."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import senbd_bayes as sb
from senbd_bayes.models.fitting import sample_posterior

SAMPLER = {"draws": 300, "tune": 200, "chains": 2, "cores": 1}
TRUTH = {"M0_typical": 2.0, "M0_sd": 0.5, "nu_typical": 0.45, "nu_sd": 0.2, "decay": 0.3}
TRUTH |= {"omega_typical": 1.0, "omega_sd": 0.4}
# Series, periods, and what differs from `TRUTH`.
CASES: dict[str, tuple[int, int, dict[str, float]]] = {
    "short": (20, 30, {}),
    "long": (20, 150, {}),
    "sparse, with neighbours": (20, 150, {"M0_typical": 0.1, "spread": 0.04}),
}


def simulate(
    series: int, periods: int, seed: Any, **changed: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments of a `Panel` and its true values; with `spread`, it is a ring."""
    rng, truth, names = np.random.default_rng(seed), TRUTH | changed, pd.RangeIndex(series)
    own = {
        name: rng.lognormal(np.log(truth[f"{name}_typical"]), truth[f"{name}_sd"], series)
        for name in ("M0", "nu", "omega")
    }
    people = pd.Series(rng.lognormal(0, 0.7, series), names.map("s{}".format))
    ring = sum(np.roll(np.eye(series), step, axis=0) for step in (-2, -1, 1, 2))
    branching = np.diag(own["nu"]) + truth.get("spread", 0) * ring
    baseline, omega = own["M0"] * people.to_numpy() / people.mean(), own["omega"]
    counts, memory = np.empty((periods, series)), np.zeros(series)
    for row in counts:
        row[:] = rng.negative_binomial((baseline + branching @ memory) / omega, 1 / (1 + omega))
        memory = truth["decay"] * memory + (1 - truth["decay"]) * row
    arguments = {"counts": pd.DataFrame(counts, columns=people.index), "exposure": people}
    if "spread" in truth:
        arguments["neighbours"] = pd.DataFrame(ring, people.index, people.index)
    return arguments, truth | own | {"nu_network": np.linalg.eigvalsh(branching)[-1]}


def recovers(case: str, number: int) -> dict[str, float]:
    """Return the errors of the medians, and how often 90% intervals cover."""
    series, periods, changed = CASES[case]
    arguments, truth = simulate(series, periods, [periods, number], **changed)
    spec = sb.Panel(**arguments).spec
    draws, row = spec.derive(sample_posterior(spec, number, SAMPLER).sampled), {}
    for name in ("nu", "nu_typical", "nu_network", "M0", "omega", "decay", "spread"):
        if name in truth:
            lower, median, upper = np.quantile(draws[name], [0.05, 0.5, 0.95], axis=0)
            row[f"{name} covered"] = np.mean((lower <= truth[name]) & (truth[name] <= upper))
            if name.startswith("nu"):
                row[f"{name} bias"] = np.mean(median - truth[name])
    row["nu error, pooled"] = np.mean(abs(np.median(draws["nu"], axis=0) - truth["nu"]))
    if case == "short":
        counts = arguments["counts"]
        alone = {
            k: np.median(
                sample_posterior(sb.SENBD(counts[name]).spec, number, SAMPLER).sampled["nu"]
            )
            for k, name in enumerate(counts)
            if counts[name].any()
        }
        errors = np.array([*alone.values()]) - truth["nu"][[*alone]]
        row["nu error, separate"] = np.mean(abs(errors))
    return row


def table(panels: int, each: Callable = map) -> pd.DataFrame:
    """Return the mean results, with a column for each case."""
    runs = pd.MultiIndex.from_product([CASES, range(panels)], names=["case", "number"])
    rows = pd.DataFrame(each(recovers, *zip(*runs, strict=True)), index=runs)
    return rows.groupby("case", sort=False).mean().T
