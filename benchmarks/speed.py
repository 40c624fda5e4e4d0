"""The smallest bulk ESS per second, beside a hand-written scan and Stan, in one run."""

import argparse
import gc
import json
import subprocess
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
from arviz_stats.base import array_stats
from pymc_extras.prior import Prior

import senbd_bayes as sb
from benchmarks.baselines.plain_scan import plain_scan_model

PROCESS = sb.DiscreteProcess(M0=5, nu=0.7, decay=0.5, omega=6)
NAMES = ("M0", "nu", "decay", "omega")
SETTINGS = {"chains": 4, "tune": 500, "draws": 1000}


def rate(draws: Mapping, seconds: float, names: tuple[str, ...] = NAMES) -> float:
    return min(float(array_stats.ess(np.asarray(draws[name]))) for name in names) / seconds


def ours(counts: np.ndarray, seed: int, history: str = "empty") -> float:
    priors = {
        "M0": Prior("LogNormal", mu=np.log(counts.mean() / 2), sigma=1.5),
        "nu": Prior("HalfNormal", sigma=1),
        "decay": Prior("Beta", alpha=1, beta=2),
        "omega": Prior("LogNormal", mu=1, sigma=2),
    }
    model = sb.SENBD(counts, priors=priors, history=history)
    gc.collect()  # No run should pay for the garbage of the one before.
    start = time.perf_counter()
    fit = model.sample(random_seed=seed, progressbar=False, **SETTINGS)
    return rate(fit.idata["posterior"], time.perf_counter() - start)


def plain_scan(compiled: object, seed: int) -> float:
    gc.collect()
    start = time.perf_counter()
    trace = nutpie.sample(compiled, seed=seed, progress_bar=False, **SETTINGS)
    return rate(trace["posterior"], time.perf_counter() - start)


def stan(python: str, counts: np.ndarray, seed: int, dense: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "draws.npz")
        job = {"counts": counts.tolist(), "seed": seed, "dense": dense, "output": str(output)}
        command = [python, str(Path(__file__).with_name("stan_runner.py"))]
        done = subprocess.run(
            command, input=json.dumps(job | SETTINGS), text=True, capture_output=True
        )
        if done.returncode:
            raise SystemExit(f"Stan failed:\n{done.stderr[-3000:]}")
        with np.load(output) as result:
            return rate(result, float(result["seconds"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, nargs="+", default=[100, 1000, 10_000])
    parser.add_argument("--seeds", type=int, help="by default 5, 3 and 1, as runs grow steadier")
    parser.add_argument("--stan-python", help="a Python that has PyStan; without it, no Stan")
    options = parser.parse_args()
    ours(PROCESS.simulate(100, random_seed=0)[0].to_numpy(), 0)  # Loads the compiled loops.
    for periods in options.periods:
        counts = PROCESS.simulate(periods, random_seed=periods)[0].to_numpy()
        compiled, rows = nutpie.compile_pymc_model(plain_scan_model(counts)), []
        seeds = options.seeds or (5 if periods < 1000 else 3 if periods < 10_000 else 1)
        for seed in range(1, seeds + 1):
            rows.append(
                {"senbd_bayes": ours(counts, seed), "plain scan": plain_scan(compiled, seed)}
            )
            rows[-1]["senbd_bayes, with a fitted past"] = ours(counts, seed, "ongoing")
            for name, dense in {"Stan": False, "Stan, dense": True}.items():
                if options.stan_python:
                    rows[-1][name] = stan(options.stan_python, counts, seed, dense)
        runs = pd.DataFrame(rows)
        table = runs.agg(["median", "min", "max"]).T
        table["our lead"] = table.loc["senbd_bayes", "median"] / table["median"]
        print(f"\n{periods:,} periods: ESS a second over {seeds} seeds")
        print(table.to_string(float_format="{:,.1f}".format), flush=True)


if __name__ == "__main__":
    main()
