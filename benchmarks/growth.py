"""Time and memory of each kind of model at a usual size and at ten times that, once compiled.

Each fit has a new process and the default settings.
"""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import senbd_bayes as sb
from calibration import moving_baselines, panels


def _series(periods: int, kernel: str, **shape: float) -> sb.SENBD:
    process = sb.DiscreteProcess(M0=5, nu=0.7, omega=6, **shape)
    return sb.SENBD(process.simulate(periods, random_seed=1), kernel=kernel, history="empty")


def _drift(periods: int) -> sb.SENBD:
    rng = np.random.default_rng(1)
    counts = moving_baselines.simulate(("growing", 0.6, 0.3), periods, 10, "moving", rng)
    return sb.SENBD(counts, drift=True, presample=5, history="empty")


def _urn(periods: int) -> sb.Urn:
    process = sb.UrnProcess(theta0=20, n0=1000, N=1000, omega=5, omega_tilde=0.3, beta=1)
    return sb.Urn(process.simulate(periods, random_seed=1), at_risk=1000)


def _events(clusters: int) -> sb.ContinuousSENBD:
    process = sb.ContinuousProcess(theta0=1, nu=0.7, tau=2, omega=1)
    events = process.simulate(clusters, random_seed=1).iloc[:clusters]
    return sb.ContinuousSENBD(events, start=0, end=events["time"].iloc[-1])


# How to make a model of some size, the usual size, and its unit.
KINDS = {
    "exponential": (lambda size: _series(size, "exponential", decay=0.5), 10_000, "periods"),
    "power": (lambda size: _series(size, "power", gamma=2), 10_000, "periods"),
    "drift": (_drift, 200, "periods"),
    "panel": (lambda size: sb.Panel(**panels.simulate(size, 100, 1)[0]), 20, "series"),
    "urn": (_urn, 200, "periods"),
    "events": (_events, 10_000, "clusters"),
}


def measure(kind: str, size: int) -> None:
    build, usual, unit = KINDS[kind]
    with warnings.catch_warnings(action="ignore", category=sb.ReliabilityWarning):
        build(min(usual, 100)).sample(20, tune=20, chains=1, random_seed=0, progressbar=False)
    model, start = build(size), time.perf_counter()
    fit = model.sample(random_seed=1, progressbar=False)
    seconds, found = time.perf_counter() - start, fit.diagnostics
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{kind:12}{size:8,} {unit:9}{seconds:6.1f} s {peak:5.2f} GB   R-hat {found.r_hat:.3f}, "
        f"ESS {found.ess_bulk:,.0f}, {found.divergences} divergences"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--size", type=int, help="measure this size alone, in this process")
    options = parser.parse_args()
    for kind in options.only:
        if options.size:
            measure(kind, options.size)
            continue
        for size in (KINDS[kind][1], 10 * KINDS[kind][1]):
            again = ["-m", "benchmarks.growth", "--only", kind, "--size", str(size)]
            subprocess.run([sys.executable, *again], check=True)


if __name__ == "__main__":
    main()
