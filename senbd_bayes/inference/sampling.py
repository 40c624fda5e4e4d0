"""Drawing from a posterior with nutpie's NUTS, and whether the draws can be trusted."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

import numpy as np

from senbd_bayes.aliases import Options, Values
from senbd_bayes.backend.log_density import LogDensity
from senbd_bayes.backend.nutpie_model import nutpie_model, read_trace
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.threads import available_cores, keep_freed_memory, one_blas_thread
from senbd_bayes.errors import Message, argument
from senbd_bayes.inference.optimiser import MANY_COORDINATES, Maximum, approach, maximise

if TYPE_CHECKING:
    from nutpie import ChainProgress

# What a density is for: the posterior with its Jacobian, its mode without, or the likelihood alone.
type Goal = Literal["sample", "mode", "likelihood"]

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.001

_DEFAULTS = {"draws": 1000, "tune": 500, "chains": 4}
_MINIMA = {"draws": 4, "tune": 1, "chains": 1, "cores": 1, "maxdepth": 1}
_USUAL_ACCEPT, _CAREFUL_ACCEPT = 0.85, 0.98
# So much data makes the posterior of a few parameters nearly normal, where longer steps pay.
_BOLD_ACCEPT, _MUCH_DATA, _FEW_COORDINATES = 0.75, 1000, 6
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
_ELSEWHERE = "use pm.sample on model.pymc_model"
# nutpie's options that cannot work here, with what to do instead.
_REFUSED = {
    "seed": "use random_seed",
    **dict.fromkeys(["progress", "progress_bar", "progress_callback"], "use progressbar"),
    **dict.fromkeys(["blocking", "return_raw_trace", "save_warmup"], _ELSEWHERE),
    **dict.fromkeys(["zarr_store", "nuts_sampler", "compiled_model"], _ELSEWHERE),
}
# nutpie takes the options whose names begin with these, but nothing comes of them here.
_IDLE = {
    "store_": "the sampler moves in coordinates of its own, which a fit does not keep. To store "
    f"those of PyMC, {_ELSEWHERE}",
    "progress_": "the progress bar is not nutpie's. Use progressbar",
    "init_mean": f"chains start around the mode. To choose the starts, {_ELSEWHERE}",
    **dict.fromkeys(["num_draws", "num_tune", "num_chains"], "use draws, tune and chains"),
}


class Parameterization(Protocol):
    """A model's density in the coordinates that a sampler or a search moves in, by either route."""

    log_density: LogDensity

    def starts(self) -> list[np.ndarray]:
        """Return rough guesses, as points."""

    def sampled(self, points: np.ndarray) -> Values:
        """Return the model's parameters by name, with a row for each point."""

    def maximum(self) -> Maximum:
        """Return the highest peak."""


class Sample(NamedTuple):
    """Parameters with a row for each draw, the sampler's statistics on (chain, draw), settings."""

    sampled: Values
    statistics: dict[str, np.ndarray]
    settings: Options


@one_blas_thread()
def draw_posterior(
    build: Callable[[], Parameterization],
    seed: int,
    options: Mapping[str, object],
    progress: str | None,
) -> Sample:
    """Run NUTS; unless `target_accept` is given, run it again with smaller steps if it diverges.

    `build` may take long, and is called once the options have been checked. `progress` labels the
    bar, if there is to be one.
    """
    users = _DEFAULTS | checked_options(options)
    settings = {name: users.pop(name) for name in _DEFAULTS}
    keep_freed_memory()
    posterior = build()
    density, guesses = posterior.log_density, posterior.starts()[::2]
    size = guesses[0].size
    if "target_accept" in users:
        accepts = [users.pop("target_accept")]
    elif density.cells >= _MUCH_DATA and size <= _FEW_COORDINATES:
        accepts = [_BOLD_ACCEPT, _CAREFUL_ACCEPT]
    else:
        accepts = [_USUAL_ACCEPT, _CAREFUL_ACCEPT]
    ours = {
        "seed": seed,
        "cores": users.pop("cores", None) or min(settings["chains"], available_cores()),
        # Estimating the correlations of many coordinates costs more than it gains.
        "adaptation": "low_rank" if size <= MANY_COORDINATES else "diag",
    }
    if (ours | users)["adaptation"] == "low_rank":
        # nutpie's own cutoff of 2 leaves moderate correlations in place.
        ours["mass_matrix_eigval_cutoff"] = 1.2
    start = _chain_starts(density, guesses)
    for accept in accepts:
        settings["target_accept"] = accept
        points, statistics = _run_nuts(density, size, start, settings | ours, users, progress)
        if statistics["diverging"].mean() <= MAX_DIVERGENT_SHARE:
            break
    sampled = posterior.sampled(points.reshape(-1, size))
    return Sample(sampled, statistics, settings | {"random_seed": seed})


def checked_options(options: Mapping[str, object]) -> Options:
    """Refuse options that cannot work, and warn of those that have no effect and leave them out."""
    kept: Options = {name: value for name, value in options.items() if value is not None}
    refused = [name for name in kept if name in _REFUSED]
    if refused:
        raise ValueError(
            Message(
                "sampler_option_refused",
                "{name} cannot be passed on to nutpie:",
                "{instead}.",
                name=refused[0],
                instead=_REFUSED[refused[0]],
            )
        )
    for name, minimum in _MINIMA.items():
        if name in kept or (name in options and name in _DEFAULTS):
            kept[name] = check_count(name, options[name], minimum)
    accept = kept.get("target_accept", _USUAL_ACCEPT)
    if not (isinstance(accept, Real) and 0 < float(accept) < 1):
        raise ValueError(
            Message(
                "target_accept_out_of_range",
                "target_accept must lie between 0 and 1, not {value!r}.",
                value=accept,
            )
        )
    if kept.pop("sampler", "nuts") != "nuts" or kept.get("adaptation") == "flow":
        raise ValueError(
            Message(
                "other_sampler",
                "For another sampler, or for adaptation='flow',",
                "{instead}.",
                instead=_ELSEWHERE,
            )
        )
    for prefix, reason in _IDLE.items():
        for name in [name for name in kept if name.startswith(prefix)]:
            if kept.pop(name) is not False:
                message = Message(
                    "sampler_option_idle",
                    "{name} has no effect:",
                    "{reason}.",
                    name=name,
                    reason=reason,
                )
                warnings.warn(message, stacklevel=3)
    return kept


def _chain_starts(density: LogDensity, guesses: list[np.ndarray]) -> Callable[[int], np.ndarray]:
    """Return the function from a chain's seed to its first point, which lies around the mode.

    A chain that starts thousands of standard deviations out can tune itself to the way in and
    never recover.
    """
    centre, axes = _mode_and_axes(density, guesses)
    lowest = density(centre)[0] - _DROP_A_COORDINATE * centre.size

    def start(chain_seed: int) -> np.ndarray:
        # Wider than the posterior, as R-hat needs.
        offsets = np.random.default_rng(chain_seed).uniform(-2.5, 2.5, centre.size)
        step = axes @ offsets if axes.ndim == 2 else axes * offsets
        # A straight step can leave a narrow curved ridge far behind.
        for _ in range(_MOST_HALVINGS):
            if density(centre + step)[0] >= lowest:
                break
            step /= 2
        return centre + step

    return start


def _mode_and_axes(density: LogDensity, guesses: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode, and its principal axes at one standard deviation but no longer than 1.

    A large model gets a point part of the way up, and a length for each coordinate.
    """
    first = guesses[0]
    lower, upper = first - _REACH, first + _REACH
    if first.size > _MOST_CURVED:
        return approach(density, first, lower, upper, steps=60).point, np.full(first.size, 0.1)
    mode = maximise(density, guesses, lower, upper).point
    steps = _DIFFERENCE * np.eye(mode.size)
    changes = np.array([density(mode - step)[1] - density(mode + step)[1] for step in steps])
    curvatures, axes = np.linalg.eigh(np.nan_to_num(changes + changes.T) / (4 * _DIFFERENCE))
    return mode, axes / np.sqrt(np.maximum(curvatures, 1))


def _run_nuts(
    density: LogDensity,
    size: int,
    start: Callable[[int], np.ndarray],
    ours: Options,
    users: Options,
    progress: str | None,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the points after tuning, and the sampler's statistics on (chain, draw).

    nutpie gets our options, and those of the user's that only it can judge.
    """
    import nutpie

    finished = 0

    def count_draws(chains: "list[ChainProgress]") -> None:
        nonlocal finished
        finished = sum(chain.finished_draws for chain in chains)

    model = nutpie_model(density, size, start)
    try:
        running = nutpie.sample(
            model,
            progress_bar=False,
            progress_callback=count_draws if progress else None,
            blocking=False,
            return_raw_trace=True,
            **ours | users,
        )
    except (AttributeError, TypeError, OverflowError, ValueError) as error:
        if not users:
            raise
        raise ValueError(
            Message(
                "sampler_option_unknown",
                "nutpie does not take one of the options {given}: {reason}.",
                "See help(nutpie.sample).",
                given=", ".join(f"{name}={value!r}" for name, value in users.items()),
                reason=str(error),
            )
        ) from error
    try:
        trace = _wait(running.wait, _QUIET_SECONDS)
        if trace is None:
            with progress_bar(progress, ours["chains"] * (ours["tune"] + ours["draws"])) as show:
                while (trace := _wait(running.wait, 0.1)) is None:
                    show(finished)
    except KeyboardInterrupt:
        running.cancel()
        raise
    points, statistics = read_trace(trace, ours["tune"], list(_STATISTICS))
    return points, {_STATISTICS[name]: values for name, values in statistics.items()}


def _wait(wait: Callable[..., object], seconds: float) -> object:
    """Return the sampler's trace, or None if it has not finished within so many seconds."""
    try:
        return wait(timeout=seconds)
    except TimeoutError:
        return None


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


# ---- Diagnostics


class Diagnostics(NamedTuple):
    """The worst convergence figures over a fit's parameters, as ArviZ's summary gives them.

    Attributes
    ----------
    r_hat : float
        The largest rank-normalised R-hat; NaN with one chain.
    ess_bulk, ess_tail : float
        The smallest effective sample sizes.
    divergences, draws : int
        Divergent draws, and all draws.
    """

    r_hat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    draws: int

    @property
    def problems(self) -> list[Message]:
        """A sentence, with its remedy, for each figure that falls short."""
        found, ess = [], min(self.ess_bulk, self.ess_tail)
        if self.divergences > MAX_DIVERGENT_SHARE * self.draws:
            found.append(
                Message(
                    "divergences",
                    "{divergences} of {draws} draws diverged, so the posterior may be biased.",
                    "Try {careful}, or tighter priors.",
                    divergences=self.divergences,
                    draws=self.draws,
                    careful=argument("target_accept", 0.99),
                )
            )
        if self.r_hat > MAX_R_HAT:
            found.append(
                Message(
                    "chains_disagree",
                    "The chains disagree (R-hat {r_hat:.4f}, above {limit}).",
                    "Try more tune and draws, or fix a parameter that the data does not determine.",
                    r_hat=self.r_hat,
                    limit=MAX_R_HAT,
                )
            )
        if not ess >= MIN_ESS:
            found.append(
                Message(
                    "few_effective_draws",
                    "The effective sample size is only {ess:.0f}, under {limit}, so intervals are "
                    "imprecise.",
                    "Try more draws.",
                    ess=ess,
                    limit=MIN_ESS,
                )
            )
        return found


def diagnose(parameters: Iterable[np.ndarray], diverging: np.ndarray) -> Diagnostics:
    """Summarise arrays on (chain, draw, ...), given which draws diverged."""
    from arviz_base import rcParams
    from arviz_stats.base import array_stats

    entries = _varying_entries(parameters, diverging.shape)
    bulk = tail = 0.0
    if len(entries):
        with np.errstate(divide="ignore", invalid="ignore"):
            bulk = array_stats.ess(entries).min()
            tail = array_stats.ess(entries, method="tail", prob=rcParams["stats.ci_prob"]).min()
    r_hat = _worst_r_hat(entries)
    return Diagnostics(r_hat, float(bulk), float(tail), int(diverging.sum()), diverging.size)


def chains_disagree(parameters: Iterable[np.ndarray], shape: tuple[int, ...]) -> bool:
    """Return whether R-hat is too high for a run among many, some of which pass 1.01 by chance."""
    return _worst_r_hat(_varying_entries(parameters, shape)) > 1.05


def _varying_entries(parameters: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return the entries on (entry, chain, draw), passing over those that are held constant."""
    draws = np.concatenate([array.reshape(*shape, -1) for array in parameters], axis=2)
    return np.moveaxis(draws[..., np.ptp(draws, axis=(0, 1)) > 0], 2, 0)


def _worst_r_hat(entries: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    if not len(entries):  # Nothing moved at all.
        return np.inf
    if entries.shape[1] == 1:
        return np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(array_stats.rhat(entries).max())
