"""The progress bar of all long work.

nutpie's own way in, `compile_pymc_model`, compiles for seconds in every process and for every
model structure. Its model class only needs two C functions, so it is handed those directly.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import numba
import numpy as np

from senbd_bayes.backend.jit import DOUBLES, c_callable, call_address
from senbd_bayes.backend.log_density import LogDensity
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.threads import available_cores, keep_freed_memory, one_blas_thread
from senbd_bayes.inference.diagnostics import MAX_DIVERGENT_SHARE
from senbd_bayes.inference.optimiser import MANY_COORDINATES, approach, maximise


@contextmanager
def progress_bar(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error, unless `label` is None; yield a function of the work done."""
    if label is None:
        yield lambda done: None
        return
    from rich import progress
    from rich.console import Console

    # Rich's notebook display needs ipywidgets; a notebook's standard error can redraw a line too.
    console = Console(stderr=True, force_jupyter=False)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with progress.Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.update(task, completed=done)
        bar.update(task, completed=total)


_SIZE = numba.types.uint64
_DIFFERENCE, _REACH = 1e-6, 50.0
# With more coordinates, finding the mode and its curvature would take longer than tuning does.
_MOST_CURVED = 250
# A chain starts no lower than this below the mode, in log density. About 1 is usual.
_DROP_A_COORDINATE, _MOST_HALVINGS = 25.0, 10
# Shorter runs end before a bar could be read.
_QUIET_SECONDS = 0.5
# nutpie's statistics that are kept, under the names that ArviZ looks for.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


class Chains(NamedTuple):
    """Points on (chain, draw, coordinate), and the sampler's statistics on (chain, draw)."""

    points: np.ndarray
    statistics: dict[str, np.ndarray]


@c_callable(numba.types.int64(_SIZE, DOUBLES, DOUBLES, DOUBLES, DOUBLES))
def _density_address(size: int, point: Any, gradient: Any, value: Any, data: Any) -> int:
    """Call the target whose address leads `data`; a positive result means a divergence."""
    slopes, rest = numba.carray(gradient, size), numba.carray(data, 2)[1:]
    value[0] = check = call_address(int(data[0]), numba.carray(point, size), slopes, rest)
    for slope in slopes:
        check += slope
    return 0 if math.isfinite(check) else 4


@c_callable(numba.types.int64(_SIZE, _SIZE, DOUBLES, DOUBLES, DOUBLES))
def _copy_address(size: int, expanded: int, point: Any, out: Any, data: Any) -> int:
    for k in range(size):
        out[k] = point[k]
    return 0


def _nutpie_model(target: LogDensity, size: int, start: Callable[[int], np.ndarray]) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=SimpleNamespace(address=_density_address()),
        compiled_expand_func=SimpleNamespace(address=_copy_address()),
        initial_point_func=start,
        shared_data={},
        shared_var_keys={},
        user_data=np.append(float(target.address), target.data),
        n_expanded=size,
        shape_info=(["point"], [slice(0, size)], [(size,)]),
        logp_func=target,
        expand_func=None,
        _n_dim=size,
        _shapes={"point": (size,)},
        _coords={},
    )


def _scatter(target: LogDensity, guesses: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode, and its principal axes at one standard deviation but no longer than 1.

    A chain that starts thousands of standard deviations out can tune itself to the way in and
    never recover. A large model gets a point part of the way up, and a length for each coordinate.
    """
    box = guesses[0] - _REACH, guesses[0] + _REACH
    if guesses[0].size > _MOST_CURVED:
        return approach(target, guesses[0], *box, steps=60).point, np.full(guesses[0].size, 0.1)
    mode = maximise(target, guesses, *box).point
    steps = _DIFFERENCE * np.eye(mode.size)
    slopes = np.array([target(mode - step)[1] - target(mode + step)[1] for step in steps])
    curvatures, axes = np.linalg.eigh(np.nan_to_num(slopes + slopes.T) / (4 * _DIFFERENCE))
    return mode, axes / np.sqrt(np.maximum(curvatures, 1))


def run_nuts(
    target: LogDensity,
    guesses: list[np.ndarray],
    *,
    draws: int,
    tune: int,
    chains: int,
    seed: int,
    progress: str | None,
    unchecked: Mapping[str, Any],
    **options: Any,
) -> Chains:
    """Sample from around the mode found from `guesses`; `progress` labels the bar, if any.

    nutpie gets `options`, and the user's own that only it can judge, which are `unchecked`.
    """
    import nutpie

    centre, axes = _scatter(target, guesses)
    lowest = target(centre)[0] - _DROP_A_COORDINATE * centre.size

    def start(chain_seed: int) -> np.ndarray:
        # Wider than the posterior, as R-hat needs.
        offsets = np.random.default_rng(chain_seed).uniform(-2.5, 2.5, centre.size)
        step = axes @ offsets if axes.ndim == 2 else axes * offsets
        # A straight step can leave a narrow curved ridge far behind.
        for _ in range(_MOST_HALVINGS):
            if target(centre + step)[0] >= lowest:
                break
            step /= 2
        return centre + step

    finished = [0]

    def note(states: Any) -> None:
        finished[0] = sum(state.finished_draws for state in states)

    model = _nutpie_model(target, centre.size, start)
    try:
        running = nutpie.sample(
            model,
            draws=draws,
            tune=tune,
            chains=chains,
            seed=seed,
            progress_bar=False,
            progress_callback=note if progress else None,
            blocking=False,
            return_raw_trace=True,
            **options | dict(unchecked),
        )
    except (AttributeError, TypeError, OverflowError, ValueError) as error:
        if not unchecked:
            raise
        given = ", ".join(f"{name}={value!r}" for name, value in unchecked.items())
        raise ValueError(
            f"nutpie does not take one of the options {given}: {error}. See help(nutpie.sample)."
        ) from error
    try:
        trace = _wait(running, _QUIET_SECONDS)
        if trace is None:
            with progress_bar(progress, chains * (tune + draws)) as show:
                while (trace := _wait(running, 0.1)) is None:
                    show(finished[0])
    except KeyboardInterrupt:
        running.cancel()
        raise
    points, statistics = trace.get_arrow_trace()
    return Chains(
        _column(points, "point", tune).reshape(chains, draws, centre.size),
        {name: _column(statistics, source, tune) for source, name in _STATISTICS.items()},
    )


def _wait(running: Any, seconds: float) -> Any:
    try:
        return running.wait(timeout=seconds)
    except TimeoutError:
        return None


def _column(batches: list[Any], name: str, tune: int) -> np.ndarray:
    import pyarrow

    columns = [pyarrow.array(batch.column(name))[tune:] for batch in batches]
    flat = [column.flatten() if hasattr(column, "flatten") else column for column in columns]
    return np.stack([column.to_numpy(zero_copy_only=False) for column in flat])


_DEFAULTS = {"draws": 1000, "tune": 500, "chains": 4}
_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.85, 0.98
# So much data makes the posterior of a few parameters nearly normal, where longer steps pay.
_BOLD_ACCEPT, _MUCH_DATA, _FEW_COORDINATES = 0.75, 1000, 6
_ELSEWHERE = "use pm.sample on model.pymc_model"
_REFUSED = {
    "seed": "use random_seed",
    **dict.fromkeys(["progress", "progress_bar", "progress_callback"], "use progressbar"),
    **dict.fromkeys(["blocking", "return_raw_trace", "save_warmup"], _ELSEWHERE),
    **dict.fromkeys(["zarr_store", "nuts_sampler", "compiled_model"], _ELSEWHERE),
}
# nutpie takes these, but nothing comes of them here.
_IDLE = {
    "store_": "the sampler moves in coordinates of its own, which a fit does not keep. To store "
    f"those of PyMC, {_ELSEWHERE}",
    "progress_": "the progress bar is not nutpie's. Use progressbar",
    "init_mean": f"chains start around the mode. To choose the starts, {_ELSEWHERE}",
    ("num_draws", "num_tune", "num_chains"): "use draws, tune and chains",
}


class Posterior(Protocol):
    """A density in unbounded coordinates, by either route."""

    target: LogDensity

    def starts(self) -> list[np.ndarray]:
        """Return rough guesses."""

    def sampled(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the named values, with a row for each point."""


class Sample(NamedTuple):
    """Stated values with a row per draw, and the sampler's statistics on (chain, draw)."""

    sampled: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    settings: dict[str, Any]


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse what cannot work, and warn of what would have no effect and leave it out."""
    kept = {name: value for name, value in options.items() if value is not None}
    for name in kept.keys() & _REFUSED:
        raise ValueError(f"{name} cannot be passed on to nutpie: {_REFUSED[name]}.")
    for name, minimum in {"draws": 4, "tune": 1, "chains": 1, "cores": 1, "maxdepth": 1}.items():
        if name in options and (name in kept or name in _DEFAULTS):
            kept[name] = check_count(name, options[name], minimum)
    if not (isinstance(accept := kept.get("target_accept", 0.5), Real) and 0 < float(accept) < 1):
        raise ValueError(f"target_accept must lie between 0 and 1, not {accept!r}.")
    if kept.pop("sampler", "nuts") != "nuts" or kept.get("adaptation") == "flow":
        raise ValueError(f"For another sampler, or for adaptation='flow', {_ELSEWHERE}.")
    for start, reason in _IDLE.items():
        for name in [name for name in kept if name.startswith(start)]:  # type: ignore[arg-type]
            if kept.pop(name) is not False:
                warnings.warn(f"{name} has no effect: {reason}.", stacklevel=3)
    return kept


@one_blas_thread()
def draw_posterior(
    posterior: Callable[[], Posterior], seed: int, options: Mapping[str, Any], progress: str | None
) -> Sample:
    """Run NUTS; unless `target_accept` is given, run it again with smaller steps if it diverges."""
    options = _DEFAULTS | checked_options(options)
    settings: dict[str, Any] = {name: options.pop(name) for name in _DEFAULTS}
    keep_freed_memory()
    space = posterior()
    guesses = space.starts()[::2]
    size = guesses[0].size
    normal = space.target.cells >= _MUCH_DATA and size <= _FEW_COORDINATES
    accepts = [_BOLD_ACCEPT if normal else _USUAL_ACCEPT, _CAREFUL_ACCEPT]
    accepts = [options.pop("target_accept")] if "target_accept" in options else accepts
    cores = options.pop("cores", None) or min(settings["chains"], available_cores())
    # Estimating the correlations of many coordinates costs more than it gains.
    ours: dict[str, Any] = {"adaptation": "low_rank" if size <= MANY_COORDINATES else "diag"}
    if (ours | options)["adaptation"] == "low_rank":
        # nutpie's own cutoff of 2 leaves moderate correlations in place.
        ours["mass_matrix_eigval_cutoff"] = 1.2
    ours |= {"cores": cores, "seed": seed, "progress": progress}
    for accept in accepts:
        settings["target_accept"] = accept
        points, statistics = run_nuts(space.target, guesses, unchecked=options, **settings, **ours)
        if statistics["diverging"].mean() <= MAX_DIVERGENT_SHARE:
            break
    sampled = space.sampled(points.reshape(-1, size))
    return Sample(sampled, statistics, settings | {"random_seed": seed})
