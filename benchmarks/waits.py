"""The waits that a user feels. Each figure has a new process."""

import argparse
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import senbd_bayes as sb

PARAMETERS = {"M0": 5, "nu": 0.7, "decay": 0.5, "omega": 6}
DEMO = ["-m", "senbd_bayes", "compare", "sp_defaults", "--count", "speculative_grade"]
DEMO += ["--at-risk", "speculative_issuers", "--horizon", "1", "--seed", "1", "--report"]


def seconds(function, *arguments, **options) -> float:
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def first_posterior() -> None:
    sb.SENBD(sb.load_dataset("earthquakes")).sample(random_seed=1)


def first_graph_posterior() -> None:
    import pymc as pm

    model = sb.SENBD(sb.load_dataset("earthquakes"))
    with model.pymc_model as graph:
        pm.Potential("steadier", -graph["nu"])
    model.sample(random_seed=1)


def first_pymc_posterior() -> None:
    import pymc as pm

    model = sb.SENBD(sb.load_dataset("earthquakes")).pymc_model
    pm.sample(model=model, chains=4, tune=500, random_seed=1, progressbar=False)


def first_plain_posterior() -> None:
    import nutpie

    from benchmarks.baselines.plain_scan import plain_scan_model

    model = plain_scan_model(sb.load_dataset("earthquakes")["earthquakes"].to_numpy())
    nutpie.sample(nutpie.compile_pymc_model(model), chains=4, tune=500, seed=1, progress_bar=False)


def starts() -> None:
    """Time whole processes, first with empty compilation caches and then with full ones."""
    module = ["-m", "benchmarks.waits", "--only"]
    print(f"{'seconds':32} empty cache  warm cache")
    for label, arguments in {
        "first posterior": [*module, "first_posterior"],
        "first posterior, graph route": [*module, "first_graph_posterior"],
        "pm.sample on pymc_model": [*module, "first_pymc_posterior"],
        "first posterior, plain scan": [*module, "first_plain_posterior"],
        "the demo, with its report": DEMO,
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            command = [sys.executable, *arguments, *[f"{folder}/page.html"] * (arguments is DEMO)]
            options = {"env": os.environ | caches, "check": True, "capture_output": True}
            cold, warm = (seconds(subprocess.run, command, **options) for _ in range(2))
        print(f"{label:32} {cold:11.1f} {warm:11.1f}", flush=True)


def other_series() -> None:
    paths = sb.DiscreteProcess(**PARAMETERS).simulate(100, paths=7, random_seed=1).to_numpy()
    rows = []
    for counts in paths:
        rows.append([seconds(lambda x=counts: sb.SENBD(x).find_map())])
        fit = sb.SENBD(counts).sample(random_seed=1)
        rows[-1].append(seconds(sb.check, fit, random_seed=1))
    mode, check = np.median(rows[1:], axis=0)
    print(f"another series of 100 periods: find_map {1000 * mode:.1f} ms, check {check:.2f} s")


def simulation() -> None:
    process = sb.ContinuousProcess(theta0=1, nu=0.9, tau=1, omega=1)
    process.simulate(1)
    start = time.perf_counter()
    clusters = len(process.simulate(1e6, random_seed=1))
    print(f"continuous time: {clusters / (time.perf_counter() - start) / 1e6:.0f} million rows/s")


def network() -> None:
    rng, series = np.random.default_rng(1), 13
    truth = np.diag(rng.uniform(0.2, 0.5, series))
    sources = (np.arange(series) + rng.integers(1, series, series)) % series
    truth[range(series), sources] = rng.uniform(0.2, 0.4, series)
    counts, state = np.empty((500, series)), np.zeros(series)
    for row in counts:
        row[:] = rng.negative_binomial((3 + 0.6 * state) / 1.5, 1 / 2.5)
        state = 0.4 * state + truth @ row
    sb.MultiSENBD(counts[:50, :2]).sample(random_seed=1, progressbar=False)
    start = time.perf_counter()
    fit = sb.MultiSENBD(counts).sample(random_seed=1, progressbar=False)
    print(f"13 series of 500 periods: {time.perf_counter() - start:.0f} s, {fit.diagnostics}")
    error = abs(fit.idata.posterior["branching"].median(("chain", "draw")).to_numpy() - truth)
    print(
        f"  error of the median: mean {error[truth > 0].mean():.3f} and at most "
        f"{error[truth > 0].max():.3f} on edges, at most {error[truth == 0].max():.3f} elsewhere; "
        f"nu is {max(abs(np.linalg.eigvals(truth))):.3f}, fitted {str(fit).splitlines()[2]}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", help="one function of this file")
    if only := parser.parse_args().only:
        return globals()[only]()
    for job in ("starts", "other_series", "simulation", "network"):
        subprocess.run([sys.executable, "-m", "benchmarks.waits", "--only", job], check=True)


if __name__ == "__main__":
    main()
