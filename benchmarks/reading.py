"""Time and peak memory of reading large files, each in a process of its own.

python -m benchmarks.reading [ROWS ...]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

# The peak is Linux's figure for this program alone; getrusage would include its parent's.
MEASURE = """
import re, sys, time
import senbd_bayes as sb
path, read_counts, read_events = sys.argv[1], sb.read_counts, sb.read_events
wall, cpu = time.perf_counter(), time.process_time()
{call}
wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e6
print(f"{{wall:.1f}} s | {{cpu:.1f}} s | {{peak:,.0f}} MB | {{counts.to_numpy().sum():,}}")
"""


def long_table(rows, rng):
    days = pd.date_range("2020-01-01", periods=1000).strftime("%Y-%m-%d")
    names = pa.array([f"area {n}" for n in range(rows // len(days))])
    row = np.arange(len(names) * len(days))
    return {
        "date": pa.array(days).take(row // len(names)),
        "area": names.take(row % len(names)),
        "cases": rng.poisson(20, len(row)),
    }


def event_list(rows, rng):
    return {
        "time": np.datetime64("2000-01-01") + rng.integers(0, 7305 * 86400, rows).astype("m8[s]"),
        "ward": pa.array(["East", "West"]).take(rng.integers(2, size=rows)),
        "injured": 1 + rng.poisson(1, rows),
    }


CASES = {
    "long table": (long_table, "counts = read_counts(path, series='area')"),
    "events, to the second": (
        event_list,
        "events = read_events(path, size='injured')\n"
        "counts = sb.bin_events(events['time'], 'D', sizes=events['size'], partial='keep')",
    ),
}


def main():
    print("| file | rows | size | time | CPU time | peak memory | total count |")
    print("|---|---|---|---|---|---|---|")
    for rows in map(int, sys.argv[1:] or [1_000_000, 10_000_000]):
        for name, (make, call) in CASES.items():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / "data.csv"
                csv.write_csv(pa.table(make(rows, np.random.default_rng(1))), path)
                line = [sys.executable, "-c", MEASURE.format(call=call), path]
                figures = subprocess.check_output(line, text=True).strip()
                print(f"| {name} | {rows:,} | {path.stat().st_size / 1e6:.0f} MB | {figures} |")


if __name__ == "__main__":
    main()
