"""Run the studies and print their tables; fail if the ranks do."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from calibration import moving_baselines, panels, paths, ranks, verdicts

LENGTHS = [40, 200, 1000]
STUDIES = {
    "coverage": (verdicts.covers, [0.3, 0.7, 0.95], 300),
    "choice": (verdicts.chooses, list(verdicts.TRUTHS), 100),
    "claims": (verdicts.claims, list(verdicts.UNEXCITED), 200),
}


def main() -> None:
    """Run the studies that the command line names, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["ranks", *STUDIES, "baselines", "paths", "panels"]
    parser.add_argument("--only", nargs="+", choices=names)
    parser.add_argument("--paths", type=int, default=10, help="data sets in each case of paths")
    arguments = parser.parse_args()
    chosen, failures = arguments.only or names, []
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        if "ranks" in chosen:
            print(f"Ranks in 500 data sets: the smallest adjusted p-value, against {ranks.LEVEL}")
            for case, wrong in [*((case, False) for case in ranks.CASES), ("SE-NBD", True)]:
                p_values = ranks.uniformity(case, 500, wrong, pool.map)
                name = case + ", wrong on purpose" * wrong
                print(f"  {name:26} {min(p_values.min(), 1):.2g} ({p_values.idxmin()})", flush=True)
                if (p_values.min() < ranks.LEVEL) != wrong:
                    failures.append(name)
        for name, (study, cases, data_sets) in STUDIES.items():
            if name in chosen:
                table = verdicts.rates(study, cases, LENGTHS, data_sets, pool.map)
                print(f"\n{name}, {data_sets} data sets a row\n{table.round(3)}", flush=True)
        if "baselines" in chosen:
            table = moving_baselines.shares(pool.map).to_string()
            print(f"\nExcitation found, in percent; nu is 0 unless given\n{table}", flush=True)
        if "panels" in chosen:
            print(f"\nPanels, 12 of each kind\n{panels.table(12, pool.map).round(3)}", flush=True)
        for title, (study, cases) in paths.STUDIES.items() if "paths" in chosen else ():
            table = paths.averages(study, cases, arguments.paths, pool.map)
            print(f"\n{title}; {arguments.paths} data sets a row\n{table.round(2)}", flush=True)
    if failures:
        raise SystemExit(f"Calibration failed: {'; '.join(failures)}")


if __name__ == "__main__":
    main()
