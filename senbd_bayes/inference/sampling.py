"""Drawing from a posterior: the settings, their checks, and a second try after divergences."""

import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Protocol

import numpy as np

from senbd_bayes.inference.diagnostics import MAX_DIVERGENT_SHARE
from senbd_bayes.inference.optimiser import MANY_COORDINATES
from senbd_bayes.inference.sampler import run_nuts
from senbd_bayes.inference.target import Target
from senbd_bayes.process.arguments import check_count
from senbd_bayes.process.cores import available_cores, keep_freed_memory, one_blas_thread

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

    target: Target

    def starts(self) -> list[np.ndarray]:
        """Return rough guesses."""

    def stated(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the named values, with a row for each point."""


class Sample(NamedTuple):
    """Stated values with a row per draw, and the sampler's statistics on (chain, draw)."""

    stated: dict[str, np.ndarray]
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
    stated = space.stated(points.reshape(-1, size))
    return Sample(stated, statistics, settings | {"random_seed": seed})
