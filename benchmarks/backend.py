"""What each private part of Numba, PyTensor or nutpie gains over the plain, public way.

Every figure is CPU time in a new process, with caches of its own. The plain way is patched in
there, before the rest of the package is imported, which is why the imports are in the functions.
Other work on the machine can move even CPU time by a quarter, so repeat a row that is close.
"""

import argparse
import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

import senbd_bayes as sb
from senbd_bayes.backend import jit

# The kernel, the number of series and the number of periods, for timing one gradient.
SIZES = {
    "100 periods": ("exponential", 1, 100),
    "1,000 periods": ("exponential", 1, 1000),
    "10,000 periods": ("exponential", 1, 10_000),
    "power law, 1,000 periods": ("power", 1, 1000),
    "13 series of 500 periods": ("exponential", 13, 500),
}
SHAPES = {"exponential": 0.3, "power": 2.0}
SETTINGS = {"chains": 4, "tune": 500, "draws": 1000}

type Seconds = dict[str, float]


def seconds(function: Callable[[], object], repeats: int = 1) -> float:
    """Return the shortest of some runs; one is enough if it takes over a second."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
        if min(times) > 1:
            break
    return min(times)


def simulated(periods: int) -> np.ndarray:
    """Return clustered counts, without compiling the package's own simulation."""
    rng, counts = np.random.default_rng(periods), [10]
    for _ in range(periods - 1):
        counts.append(rng.negative_binomial((5 + 0.6 * counts[-1]) / 2, 1 / 3))
    return np.array(counts)


# ---- The jobs. Each runs in a new process, so its first figure includes the imports.


def sample(model: "sb.SENBD") -> None:
    model.sample(random_seed=1, progressbar=False, **SETTINGS)


def sample_by_nutpie(model: "sb.SENBD") -> None:
    import nutpie

    compiled = nutpie.compile_pymc_model(model.pymc_model)
    nutpie.sample(compiled, seed=1, progress_bar=False, **SETTINGS)


def precompiled() -> Seconds:
    sample(sb.SENBD(simulated(100)))
    found = {"first posterior": time.process_time()}
    found["another posterior"] = seconds(lambda: sample(sb.SENBD(simulated(101))), 5)
    return found


def on_graph_route(periods: int) -> "sb.SENBD":
    import pymc as pm

    model = sb.SENBD(simulated(periods))
    with model.pymc_model as own:
        pm.Potential("steadier", -own["nu"])
    return model


def graph() -> Seconds:
    sample(on_graph_route(100))
    found = {"first posterior": time.process_time()}
    found["another posterior"] = seconds(lambda: sample(on_graph_route(101)))
    return found


def graph_maximum() -> Seconds:
    """For a plain way with which sampling would take minutes."""
    on_graph_route(100).find_map()
    found = {"first maximum": time.process_time()}
    found["another maximum, 1,000 periods"] = seconds(on_graph_route(1000).find_map)
    return found


def second_family() -> Seconds:
    sb.SENBD(simulated(100)).find_map()
    return {"first maximum of a second family": seconds(fit_second_family)}


def fit_second_family() -> None:
    sb.Hawkes(simulated(100)).find_map()


def gradients() -> Seconds:
    return time_gradients(precompiled_gradient, "gradient")


def both_recursions() -> Seconds:
    return gradients() | time_gradients(core_gradient, "core")


def time_gradients(prepare: Callable, name: str) -> Seconds:
    found = {}
    for size, (kernel, series, periods) in SIZES.items():
        counts = np.tile(simulated(periods), (series, 1)).astype(float)
        calls = 2_000_000 // counts.size
        repeat = prepare(kernel, counts, calls)
        repeat()  # Compiles.
        found[f"{name}, {size}"] = seconds(repeat, 9) / calls
    return found


def precompiled_gradient(kernel: str, counts: np.ndarray, calls: int) -> Callable[[], object]:
    from senbd_bayes.backend.log_density import LogDensity, call_rows
    from senbd_bayes.core.families.negative_binomial import MOVING_SHAPE
    from senbd_bayes.precompiled import likelihood

    series, periods = counts.shape
    score_row = MOVING_SHAPE.score_row().load()
    structure = likelihood.Structure(score_row, likelihood.KERNEL_CODES[kernel], series)
    table = likelihood.make_table(counts, np.ones(counts.shape), 1.0, np.zeros((0, periods)))
    vector = np.zeros(structure.size)
    M0, branching, shape, dispersion, _ = likelihood.split_parameters(vector, series)
    M0[:], branching[:], shape[:], dispersion[:] = 5.0, 0.6 / series, SHAPES[kernel], 2.0
    data = likelihood.pack(structure, table)
    density = LogDensity(likelihood.likelihood_address(), data, counts.size)
    return partial(call_rows, density, np.tile(vector, (calls, 1)), vector.size)


def core_gradient(kernel: str, counts: np.ndarray, calls: int) -> Callable[[], object]:
    """The kernel's states are worked out beforehand, which favours this side."""
    from senbd_bayes.core.families.negative_binomial import MOVING_SHAPE as family
    from senbd_bayes.core.kernels import KERNELS

    series, periods = counts.shape
    weights, decays = KERNELS[kernel].states(np.full(series, SHAPES[kernel]), periods, np)
    edges, one = np.array(np.nonzero(1 - np.eye(series))), np.ones((1, 1))
    strengths = np.full(edges.shape[1], 0.6 / series)
    feeding = family.feed_table().load(), family.feed_period().load(), counts, 2 * one, one
    inputs = 5 * one, 0.6 / series * one, weights, np.atleast_2d(decays), edges, strengths, 0 * one
    scoring = family.score_row().load(), family.normalise_row().load(), family.zero_is_linear
    scored, states = np.ones(counts.shape, bool), (2, *weights.shape)
    return partial(core_loop(), calls, feeding, inputs, scoring, scored, states)


@cache
def core_loop() -> Callable[..., None]:
    from senbd_bayes.core.batched import score_counts
    from senbd_bayes.core.recursion import run_backward, run_forward

    for loop in (run_forward, score_counts, run_backward):
        loop.load()

    @numba.njit
    def repeat(calls, feeding, inputs, scoring, scored, states):
        _, _, counts, dispersion, pool = feeding
        for _ in range(calls):
            means, own, fed = run_forward(*feeding, *inputs, np.inf, np.zeros(states))
            _, grad_mean, _ = score_counts(*scoring, counts, scored, means, dispersion, pool)
            run_backward(*feeding, *inputs, np.inf, means, own, fed, grad_mean)

    return repeat


# ---- The plain ways. Each switches one of ours off.


def numbas_own_cache_key() -> None:
    del jit._AnnouncingCache._index_key


def with_reference_counts() -> None:
    del jit._INLINED["_nrt"]


def inlined_as_llvm_sees_fit() -> None:
    del jit._INLINED["forceinline"]


def narrower_vectors() -> None:
    """What LLVM chooses by itself on Intel's chips. On AMD's, it takes the widest unasked."""
    jit._VECTOR_BITS = 256


def copied_into_callers() -> None:
    ours = jit.linked

    def linked(signature: jit.Signature) -> Callable:
        def decorate(function: Callable) -> Callable:
            if function.__closure__:  # A family's loop, whose address is needed.
                return ours(signature)(function)
            dispatcher = jit.compiled(function)

            @cache
            def load() -> None:
                dispatcher.compile(signature)
                dispatcher.disable_compile()

            dispatcher.load, dispatcher.symbol = load, function.__qualname__
            return dispatcher

        return decorate

    jit.linked = linked


def compiled_for_each_family() -> None:
    """Without addresses, the likelihood would be compiled again around each family's loop."""
    ours = fit_second_family

    def compile_and_fit() -> None:
        ours()
        jit._disk_cache = lambda function: jit._NoCache()
        importlib.reload(sys.modules["senbd_bayes.precompiled.likelihood"]).likelihood_address()

    globals()["fit_second_family"] = compile_and_fit


def plain_op_from_graph() -> None:
    import pytensor.link.numba.dispatch  # noqa: F401  It must see the real class.
    from pytensor.compile import builders

    builders.FinalizedOpFromGraph = builders.OpFromGraph


def compiled_scan() -> None:
    from pytensor.compile.builders import OpFromGraph

    from senbd_bayes.backend.ops import NumbaOp

    def operation(cls: type[NumbaOp], *settings: object) -> OpFromGraph:
        return OpFromGraph(*cls.define(*settings), on_unused_input="ignore")

    NumbaOp.operation = classmethod(cache(operation))


def nutpies_compiler() -> None:
    globals()["sample"] = sample_by_nutpie


def arviz_trace() -> None:
    import nutpie

    from senbd_bayes.backend import nutpie_model

    def read_trace(trace: object, tune: int, statistics: list[str]) -> tuple[np.ndarray, dict]:
        found = {name: trace["sample_stats"][name].to_numpy() for name in statistics}
        return trace["posterior"]["point"].to_numpy(), found

    ours, plain = nutpie.sample, {"return_raw_trace": False, "save_warmup": False}
    nutpie.sample = lambda model, **options: ours(model, **options | plain)
    nutpie_model.read_trace = read_trace


# ---- The table


class Row(NamedTuple):
    """A job, the plain way to do it, and what the caches hold: "nothing", "loops" or "all"."""

    job: Callable[[], Seconds]
    plain: Callable[[], None]
    cached: str
    figures: tuple[str, ...] = ("first posterior",)


BOTH = ("first posterior", "another posterior")
LOOPS = tuple(f"gradient, {size}" for size in SIZES)
ROWS = {
    "cache_key": Row(precompiled, numbas_own_cache_key, "all"),
    "_nrt": Row(gradients, with_reference_counts, "nothing", LOOPS),
    "forceinline": Row(gradients, inlined_as_llvm_sees_fit, "nothing", LOOPS),
    "use_widest_vectors": Row(gradients, narrower_vectors, "nothing", LOOPS),
    "linked": Row(graph, copied_into_callers, "loops"),
    "by_address": Row(
        second_family, compiled_for_each_family, "nothing", ("first maximum of a second family",)
    ),
    "FinalizedOpFromGraph": Row(graph, plain_op_from_graph, "all", BOTH),
    "NumbaOp": Row(
        graph_maximum, compiled_scan, "loops", ("first maximum", "another maximum, 1,000 periods")
    ),
    "graph_compiler": Row(graph, nutpies_compiler, "all", BOTH),
    "nutpie_model": Row(precompiled, nutpies_compiler, "all", BOTH),
    "read_trace": Row(precompiled, arviz_trace, "all", BOTH),
}


def in_new_process(job: Callable, plain: Callable | None, loops: Path, graphs: Path) -> Seconds:
    caches = {"NUMBA_CACHE_DIR": str(loops), "PYTENSOR_FLAGS": f"base_compiledir={graphs}"}
    command = [sys.executable, "-m", "benchmarks.backend", "--job", job.__name__]
    if plain:
        command += ["--plain", plain.__name__]
    done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
    return json.loads(done.stdout.splitlines()[-1])


@cache
def measure(folder: Path, job: Callable, plain: Callable | None, cached: str) -> Seconds:
    """Time a job, after any run that is needed to fill its caches."""
    name = plain.__name__ if plain else "ours"
    loops = folder / name / job.__name__
    graphs = loops / "graphs"
    if cached == "all":
        measure(folder, job, plain, "loops" if job is graph else "nothing")
    elif cached == "loops":
        if job is graph and plain in (None, copied_into_callers):
            measure(folder, graph, plain, "nothing")
        else:  # The loops are the same as ours.
            measure(folder, graph, None, "nothing")
            shutil.copytree(folder / "ours" / "graph", loops)
        shutil.rmtree(graphs)
    return in_new_process(job, plain, loops, graphs)


def show(label: str, plain: float, ours: float) -> None:
    scale, unit = (1, "s") if ours > 0.005 else (1e6, "µs")
    times = f"{plain * scale:8.2f} {ours * scale:8.2f} {unit:2}"
    print(f"  {label:48} {times} {plain / ours:6.2f}", flush=True)


def main() -> None:
    names = [*ROWS, "recursion"]
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in names if name != "NumbaOp"]
    about = "by default all but NumbaOp, whose scan takes minutes to compile"
    parser.add_argument("--only", nargs="+", choices=names, default=usual, help=about)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    parser.add_argument("--plain", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        warnings.simplefilter("ignore", sb.ReliabilityWarning)
        if options.plain:
            globals()[options.plain]()
        print(json.dumps(globals()[options.job]()))
        return
    print(f"{'':50} {'plain':>8} {'ours':>8} {'ratio':>9}")
    with tempfile.TemporaryDirectory() as folder:
        for name in options.only:
            if name == "recursion":
                print("core/recursion.py, against its second copy in precompiled/likelihood.py")
                found = measure(Path(folder), both_recursions, None, "nothing")
                for size in SIZES:
                    show(f"gradient, {size}", found[f"core, {size}"], found[f"gradient, {size}"])
                continue
            row = ROWS[name]
            print(f"{name}, against {row.plain.__name__}, with {row.cached} on disk")
            plain = measure(Path(folder), row.job, row.plain, row.cached)
            ours = measure(Path(folder), row.job, None, row.cached)
            for figure in row.figures:
                show(figure, plain[figure], ours[figure])


if __name__ == "__main__":
    main()
