"""Drawing from a model's posterior, and labelling the draws for ArviZ."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes import __version__
from senbd_bayes.inference.diagnostics import MAX_DIVERGENT_SHARE
from senbd_bayes.inference.optimiser import MANY_COORDINATES
from senbd_bayes.inference.sampler import run_nuts
from senbd_bayes.models.specification import AT_ORIGIN, Specification
from senbd_bayes.process.arguments import check_count

# The pointwise log-likelihood is stored if either limit holds; it takes 8 bytes a value.
_STORED_PERIODS = 10_000
_STORED_VALUES = 40_000_000
_RESERVED = {"seed", "progress_bar", "blocking", "save_warmup", "zarr_store", "nuts_sampler"}
_TARGET_ACCEPT = (0.85, 0.98)

type Seed = int | np.random.Generator | None


class Draws(NamedTuple):
    """Stated parameters with a row per draw, and the sampler's statistics on (chain, draw)."""

    stated: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    settings: dict[str, Any]
    custom_log_prior: np.ndarray | None = None


def integer_seed(random_seed: Seed) -> int:
    """Return a seed that can be recorded, drawing one if none is given."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if check_count("random_seed", random_seed, minimum=0) >= 2**63:
        raise ValueError(f"random_seed must be below 2**63, not {random_seed}.")
    return int(random_seed)


def child_seed(seed: int, key: int) -> int:
    """Return a seed for one part of a job, which does not depend on the other parts."""
    return int(np.random.SeedSequence([seed, key]).generate_state(1)[0])


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def draw_posterior(
    spec: Specification,
    seed: int,
    *,
    draws: int = 1000,
    tune: int = 500,
    chains: int = 4,
    target_accept: float | None = None,
    progress: str | None = None,
    **options: Any,
) -> Draws:
    """Run NUTS; unless `target_accept` is given, run it again with smaller steps if it diverges."""
    settings: dict[str, Any] = {
        "draws": check_count("draws", draws, minimum=4),
        "tune": check_count("tune", tune),
        "chains": check_count("chains", chains),
    }
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    if reserved := options.keys() & _RESERVED:
        raise ValueError(
            f"{min(reserved)} cannot be passed on to nutpie. Use random_seed and progressbar; for "
            "warm-up draws or another sampler, use pm.sample on model.pymc_model."
        )
    if not spec.free:
        raise ValueError("Every parameter is fixed, so there is nothing to sample. Free one.")
    space = spec.space(spec.parameters, sampling=True)
    size = space.lower.size
    # Custom priors run in Python, where threads would only queue.
    options.setdefault("cores", 1 if space.custom else min(chains, available_cores()))
    # Estimating the correlations of many coordinates costs more than it gains.
    options.setdefault("adaptation", "low_rank" if size <= MANY_COORDINATES else "diag")
    if options["adaptation"] == "low_rank":
        # nutpie's own cutoff of 2 leaves moderate correlations in place.
        options.setdefault("mass_matrix_eigval_cutoff", 1.2)
    for accept in _TARGET_ACCEPT if target_accept is None else (target_accept,):
        settings["target_accept"] = accept
        points, statistics = run_nuts(
            space.target, space.starts()[::2], seed=seed, progress=progress, **settings, **options
        )
        if statistics["diverging"].mean() <= MAX_DIVERGENT_SHARE:
            break
    points = points.reshape(-1, size)
    custom = space.custom.log_density(points) if space.custom else None
    return Draws(space.stated(points), statistics, settings | {"random_seed": seed}, custom)


def time_coordinate(index: pd.Index, boxed: bool = False) -> dict[str, pd.Index]:
    """Return the user's index as the coordinate `time`.

    `boxed` holds periods and zoned times as objects, without which ArviZ cannot stack them.
    """
    if boxed and isinstance(index.dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
        index = index.astype(object)
    return {"time": index.rename("time")}


def posterior_dataset(spec: Specification, draws: Draws) -> xr.Dataset:
    """Label the parameters that vary, in both parametrisations."""
    names = spec.varying_names()
    values = {name: rows for name, rows in spec.derive(draws.stated).items() if name in names}
    # With covariates far from zero, these can be too large for ArviZ to take their moments.
    if spec.baseline.centred and "M0" in values and not values["M0"].max() < 1e70:
        values = {name: rows for name, rows in values.items() if name not in AT_ORIGIN}
    return _per_draw(spec, draws, values)


def _per_draw(spec: Specification, draws: Draws, values: dict[str, np.ndarray]) -> xr.Dataset:
    chains, length = draws.statistics["diverging"].shape
    variables = {
        name: (("chain", "draw", *spec.dims(name)), rows.reshape(chains, length, *rows.shape[1:]))
        for name, rows in values.items()
    }
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: labels for dim, labels in spec.coords.items() if dim in used}
    return xr.Dataset(variables, {"chain": range(chains), "draw": range(length), **coords})


def observed_dataset(spec: Specification) -> xr.Dataset:
    """Label the counts; they are floats only if some are missing."""
    values = spec.counts.to_numpy(copy=True)
    values = values if np.isnan(values).any() else values.astype(np.int64)
    coords = time_coordinate(spec.counts.index)
    if not spec.several:
        return xr.Dataset({"counts": ("time", values[:, 0])}, coords)
    coords["series"] = spec.coords["series"]
    return xr.Dataset({"counts": (("time", "series"), values)}, coords)


def log_likelihood_array(spec: Specification, vectors: np.ndarray, chains: int) -> xr.DataArray:
    """Return the term of each scored period on (chain, draw, time)."""
    terms = np.empty((len(vectors), spec.scored.size))
    done = 0
    for block in spec.log_likelihood_blocks(vectors):
        terms[:, done : (done := done + block.shape[1])] = block
    length = len(vectors) // chains
    coords = {"chain": range(chains), "draw": range(length)}
    coords |= time_coordinate(spec.counts.index[spec.scored], boxed=True)
    return xr.DataArray(terms.reshape(chains, length, -1), coords, list(coords), name="counts")


def log_likelihood_group(
    spec: Specification, vectors: np.ndarray, chains: int
) -> dict[str, xr.Dataset]:
    """Return the group `log_likelihood`, or nothing if it would fill memory."""
    if spec.scored.size > _STORED_PERIODS and spec.scored.size * len(vectors) > _STORED_VALUES:
        return {}
    return {"log_likelihood": log_likelihood_array(spec, vectors, chains).to_dataset()}


def inference_data(spec: Specification, draws: Draws) -> xr.DataTree:
    """Return the draws with all that ArviZ needs to judge them."""
    log_prior = {
        spec.public_name(p.name): p.standard.log_density(draws.stated[p.name]) * p.allowed
        for p in spec.free
        if p.standard is not None
    }
    if draws.custom_log_prior is not None:
        log_prior["custom_priors"] = draws.custom_log_prior
    statistics = {name: values.ravel() for name, values in draws.statistics.items()}
    groups = {
        "posterior": posterior_dataset(spec, draws),
        "sample_stats": _per_draw(spec, draws, statistics),
        "log_prior": _per_draw(spec, draws, log_prior),
        "observed_data": observed_dataset(spec),
    }
    groups |= log_likelihood_group(spec, spec.vectors(draws.stated), draws.settings["chains"])
    groups["posterior"].attrs = {"senbd_bayes_version": __version__, **draws.settings}
    return xr.DataTree.from_dict(groups)
