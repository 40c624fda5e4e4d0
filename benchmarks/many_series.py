"""Measure how the time and memory of `fit_many` grow with the number of series.

    python benchmarks/many_series.py [--series 100 1000] [--periods 100] [--workers N] [--verdict]

Each size runs in a new process. Its time includes starting the workers, but not compiling. Memory
is the peak resident size, read four times a second, of the parent and of the largest worker.
"""

import argparse
import subprocess
import sys
import threading
import time
from contextlib import suppress

import psutil

import senbd_bayes as sb


def watch_memory(peaks: dict[str, float]) -> None:
    # getrusage would charge each worker with the size of the parent that it was forked from.
    parent = psutil.Process()
    while True:
        for process in [parent, *parent.children()]:
            who = "parent" if process is parent else "worker"
            with suppress(psutil.Error):
                peaks[who] = max(peaks[who], process.memory_info().rss / 1e6)
        time.sleep(0.25)


def measure(series: int, periods: int, workers: int | None, verdict: bool) -> None:
    process = sb.DiscreteProcess(M0=5, nu=0.7, decay=0.5, omega=6)
    table = process.simulate(periods, paths=series, random_seed=1).to_pandas().T
    sb.fit_many(table.iloc[:, :1], random_seed=1, progressbar=False)
    peaks = {"parent": 0.0, "worker": 0.0}
    threading.Thread(target=watch_memory, args=(peaks,), daemon=True).start()
    start = time.perf_counter()
    rows = sb.fit_many(table, random_seed=1, workers=workers, excitation=verdict, progressbar=False)
    seconds = time.perf_counter() - start
    parent, worker = peaks.values()
    rate, errors = series / seconds, (rows["error"] != "").sum()
    memory = f"{parent:10.0f} {worker:10.0f}"
    print(f"{series:6} {seconds:8.1f} {rate:9.2f} {memory} {errors:7} {verdict!s:>8}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Time fit_many, and measure its memory.")
    parser.add_argument("--series", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--periods", type=int, default=100)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--verdict", action="store_true", help="also judge excitation")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return measure(options.series[0], options.periods, options.workers, options.verdict)
    print("series  seconds  series/s  parent MB  worker MB  errors  verdict", flush=True)
    for series in options.series:
        again = [sys.executable, *sys.argv, "--here", "--series", str(series)]
        subprocess.run(again, check=True)


if __name__ == "__main__":
    main()
