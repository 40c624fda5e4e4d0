"""Run the studies and print their tables; fail if the ranks do."""

import argparse
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from calibration import intervals, moving_baselines, panels, paths, ranks

LENGTHS = [40, 200, 1000]


def _ranks(each: Callable) -> Iterator[str]:
    yield f"Ranks: the smallest adjusted p-value, against {ranks.LEVEL}"
    failures = []
    for case, wrong in [*((case, False) for case in ranks.CASES), ("SE-NBD", True)]:
        name, data_sets = case + ", wrong on purpose" * wrong, ranks.CASES[case].data_sets
        p_values = ranks.uniformity(case, data_sets, wrong, each)
        smallest = f"{min(p_values.min(), 1):.2g} ({p_values.idxmin()})"
        yield f"  {name:26} {data_sets} data sets: {smallest}"
        if (p_values.min() < ranks.LEVEL) != wrong:
            failures.append(name)
    if failures:
        raise SystemExit(f"Calibration failed: {'; '.join(failures)}")


def _coverage(each: Callable) -> Iterator[str]:
    table = intervals.rates(intervals.covers, [0.3, 0.7, 0.95], LENGTHS, 300, each)
    yield f"The 90% interval of nu, 300 data sets a row\n{table.round(3).to_string()}"


def _starts(each: Callable) -> Iterator[str]:
    table = intervals.rates(intervals.covers_any_start, intervals.STARTS, [200], 300, each)
    title = "The same by start, nu, decay and mean count, 300 data sets a row"
    yield f"{title}\n{table.round(3).to_string()}"


def _choice(each: Callable) -> Iterator[str]:
    table = intervals.rates(intervals.chooses, list(intervals.TRUTHS), LENGTHS[:2], 50, each)
    yield f"The true model is picked, 50 data sets a row\n{table.round(2)}"


def _baselines(each: Callable) -> Iterator[str]:
    yield "Excitation found, in percent; nu is 0 unless given"
    yield moving_baselines.shares(each).to_string()


def _paths(each: Callable) -> Iterator[str]:
    for title, (study, cases, data_sets) in paths.STUDIES.items():
        table = paths.averages(study, cases, data_sets, each)
        yield f"{title}; {data_sets} data sets a row\n{table.round(2)}"


def _panels(each: Callable) -> Iterator[str]:
    yield f"Panels, 12 of each kind\n{panels.table(12, each).round(3)}"


STUDIES = {
    "paths": _paths,
    "coverage": _coverage,
    "starts": _starts,
    "choice": _choice,
    "baselines": _baselines,
    "panels": _panels,
    "ranks": _ranks,
}


def main() -> None:
    """Run the studies that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES)
    chosen = parser.parse_args().only or STUDIES
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in chosen:
            start = time.perf_counter()
            for text in STUDIES[name](pool.map):
                print(text, flush=True)
            print(f"({name} took {time.perf_counter() - start:.0f} s)\n", flush=True)


if __name__ == "__main__":
    main()
