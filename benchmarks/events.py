"""The time that a gradient and a whole fit of event times take, once compiled.

python -m benchmarks.events [CLUSTERS ...]
"""

import sys
import time

import senbd_bayes as sb

PROCESS = sb.ContinuousProcess(theta0=1, nu=0.7, tau=2, omega=1)


def model_of(clusters):
    events = PROCESS.simulate(clusters, random_seed=1).iloc[:clusters]
    return sb.ContinuousSENBD(events, start=0, end=events["time"].iloc[-1])


def main(sizes):
    model_of(200).sample(random_seed=1, progressbar=False)
    print("clusters | gradient | sample(), wall | CPU | least bulk ESS | nu")
    for clusters in sizes:
        model = model_of(clusters)
        space = model.definition.space("sample")
        point, began = space.starts()[3], time.process_time()
        for _ in range(200):
            space.target(point)
        gradient = (time.process_time() - began) / 200
        wall, cpu = time.perf_counter(), time.process_time()
        fit = model.sample(random_seed=1, progressbar=False)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(
            f"{clusters:,} | {gradient * 1e3:.2g} ms | {wall:.1f} s | {cpu:.1f} s | "
            f"{fit.diagnostics.ess_bulk:,.0f} | {fit.summary().loc['nu', 'median']:.3f}"
        )


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [1000, 10_000, 100_000])
