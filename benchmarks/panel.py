"""Measure the time, memory and diagnostics of two large panels, with the default settings.

    python -m benchmarks.panel [--size states districts]

Each is simulated, partially pooled and sampled in a new process, once its graph is compiled.
"""

import argparse
import resource
import subprocess
import sys
import time

import numpy as np

import senbd_bayes as sb
from calibration.panels import simulate
from senbd_bayes.models.fitting import choose_route

SIZES = {
    "states": (52, 230, {"M0_typical": 40.0, "omega_typical": 4.0}),
    "districts": (140, 416, {"M0_typical": 0.05, "spread": 0.04}),
}


def measure(size: str) -> None:
    series, periods, changed = SIZES[size]
    arguments, truth = simulate(series, periods, 1, **changed)
    panel = sb.Panel(**arguments)
    choose_route(panel.spec, panel.spec.parameters, "sample")
    wall, cpu = time.perf_counter(), time.process_time()
    fit = panel.sample(random_seed=1, progressbar=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    steps = fit.idata["sample_stats"]["n_steps"].mean()
    zeros = (panel.counts == 0).mean(axis=None)
    print(f"{size}: {series} series of {periods} periods, {zeros:.0%} zeros")
    print(f"  {wall:.0f} s, {cpu:.0f} s of CPU, {megabytes:.0f} MB, {steps:.0f} gradients a draw")
    print(f"  {fit.diagnostics}")
    for name in ("nu_typical", "nu_network"):
        lower, upper = np.quantile(fit.idata["posterior"][name], [0.05, 0.95])
        print(f"  {name} is {truth[name]:.3f}; its 90% interval is {lower:.3f} to {upper:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Time Panel.sample, and measure its memory.")
    parser.add_argument("--size", nargs="+", choices=SIZES, default=list(SIZES))
    first, *others = parser.parse_args().size
    if not others:
        return measure(first)
    for size in (first, *others):
        subprocess.run([sys.executable, "-m", "benchmarks.panel", "--size", size], check=True)


if __name__ == "__main__":
    main()
