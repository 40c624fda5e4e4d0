"""Models written with `SelfExciting`, beside the same models written with a plain scan."""

import argparse
import time

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import senbd_bayes as sb
from benchmarks.baselines.plain_scan import plain_scan_model
from benchmarks.speed import PROCESS, SETTINGS, rate


def block_model(counts: np.ndarray) -> pm.Model:
    """Return the model of `plain_scan_model`."""
    with pm.Model() as model:
        sb.SelfExciting(
            "counts",
            M0=pm.LogNormal("M0", np.log(counts.mean() / 2), 1.5),
            nu=pm.HalfNormal("nu", 1),
            decay=pm.Beta("decay", 1, 2),
            omega=pm.LogNormal("omega", 1, 2),
            observed=counts,
        )
    return model


def sampled(compiled: object, seed: int) -> float:
    start = time.perf_counter()
    trace = nutpie.sample(compiled, seed=seed, progress_bar=False, **SETTINGS)
    return rate(trace["posterior"], time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    counts = PROCESS.simulate(options.periods, random_seed=options.periods)[0].to_numpy()
    builders = {"SelfExciting": block_model, "plain scan": plain_scan_model}
    models = {name: nutpie.compile_pymc_model(build(counts)) for name, build in builders.items()}
    seeds = range(1, options.seeds + 1)
    runs = pd.DataFrame([{name: sampled(models[name], seed) for name in models} for seed in seeds])
    table = runs.agg(["median", "min", "max"]).T
    table["the block's lead"] = table.loc["SelfExciting", "median"] / table["median"]
    print(f"\n{options.periods:,} periods, nutpie's defaults: ESS a second over {len(seeds)} seeds")
    print(table.to_string(float_format="{:,.1f}".format), flush=True)


if __name__ == "__main__":
    main()
