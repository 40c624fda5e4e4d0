"""The block, a drifting baseline and a panel, each beside the same model with a plain scan."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import senbd_bayes as sb
from benchmarks.baselines.plain_recipes import plain_drift_model, plain_panel_model
from benchmarks.baselines.plain_scan import plain_scan_model
from benchmarks.speed import NAMES, PROCESS, SETTINGS, rate
from calibration import moving_baselines, panels

# A plain scan takes minutes over these two models, so they get shorter runs.
SHORTER = {"chains": 2, "tune": 500, "draws": 1000}
type Contest = tuple[Callable, Callable, tuple[str, ...]]


def _by_nutpie(model: pm.Model, settings: dict) -> Callable:
    compiled = nutpie.compile_pymc_model(model)
    return lambda seed: nutpie.sample(compiled, seed=seed, progress_bar=False, **settings)


def _by_our_sampler(model: Any) -> Callable:
    model.sample(20, tune=20, chains=1, progressbar=False, random_seed=0)  # Compiles.
    return lambda seed: model.sample(random_seed=seed, progressbar=False, **SHORTER).idata


def block() -> Contest:
    """SelfExciting in a PyMC model of 1,000 periods, with nutpie's defaults."""
    counts = PROCESS.simulate(1000, random_seed=1000)[0].to_numpy()
    with pm.Model() as model:
        sb.SelfExciting(
            "counts",
            M0=pm.LogNormal("M0", np.log(counts.mean() / 2), 1.5),
            nu=pm.HalfNormal("nu", 1),
            decay=pm.Beta("decay", 1, 2),
            omega=pm.LogNormal("omega", 1, 2),
            observed=counts,
        )
    return _by_nutpie(model, SETTINGS), _by_nutpie(plain_scan_model(counts), SETTINGS), NAMES


def drift() -> Contest:
    """SENBD with drift=True, on 200 growing counts near 100."""
    rng = np.random.default_rng(1)
    counts = moving_baselines.simulate(("growing", 0.6, 0.3), 200, 100, "moving", rng)
    model = sb.SENBD(counts, drift=True, presample=5, history="empty")
    plain = plain_drift_model(counts, model.priors, 5)
    return _by_our_sampler(model), _by_nutpie(plain, SHORTER), tuple(model.priors)


def panel() -> Contest:
    """A partially pooled Panel of 20 series and 100 periods."""
    arguments, _ = panels.simulate(20, 100, 1)
    model = sb.Panel(**arguments, history="empty")
    plain = plain_panel_model(priors=model.priors, **arguments)
    return _by_our_sampler(model), _by_nutpie(plain, SHORTER), tuple(model.priors)


def main() -> None:
    warnings.simplefilter("ignore", sb.ReliabilityWarning)  # The table has the sample sizes.
    contests = {contest.__name__: contest for contest in (block, drift, panel)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=contests, default=list(contests))
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for contest in map(contests.get, options.only):
        ours, plain, names = contest()
        rows = []
        for seed in range(1, options.seeds + 1):
            for label, sample in {"senbd_bayes": ours, "plain scan": plain}.items():
                start = time.perf_counter()
                draws = sample(seed)["posterior"]
                seconds = time.perf_counter() - start
                # The two medians of nu show that both are the same model.
                nu = float(draws["nu_typical" if "nu_typical" in names else "nu"].median())
                rows.append((label, rate(draws, seconds, names), seconds, nu))
        runs = pd.DataFrame(rows, columns=["", "ESS a second", "seconds", "nu"])
        table = runs.groupby("", sort=False).median()
        table["our lead"] = table["ESS a second"].iloc[0] / table["ESS a second"]
        print(f"\n{contest.__doc__} Medians of {options.seeds} seeds.")
        print(table.to_string(float_format="{:,.2f}".format), flush=True)


if __name__ == "__main__":
    main()
