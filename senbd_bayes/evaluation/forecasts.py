"""Forecasts that carry each posterior draw on from its last state, alone or in a mixture."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed, Values
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.batched import BatchedProcess
from senbd_bayes.core.events import count_ahead
from senbd_bayes.core.parameters import spectral_radius
from senbd_bayes.core.simulation import Paths, check_size, simulate_paths
from senbd_bayes.core.steady_state import network_ratio
from senbd_bayes.data.counts import CountData, time_coordinate
from senbd_bayes.data.exposure import future_pool
from senbd_bayes.data.time_index import format_period, future_index
from senbd_bayes.errors import DataError, ReliabilityWarning, listing
from senbd_bayes.evaluation.comparison import check_same_data, compare
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.own import OwnSpec
from senbd_bayes.fits.spec import CountSpec, ModelSpec
from senbd_bayes.models.events import EventDefinition


def ever_unsteady(dynamics: BatchedProcess, paths: int, series: int) -> np.ndarray:
    """Return whether the ratio of all series together reaches 1 in some period, for each path."""
    nu = np.broadcast_to(dynamics.nu, (paths, series, dynamics.nu.shape[-1]))
    peaks = nu.max(axis=2)
    unsteady = peaks.max(axis=1) >= 1
    if not dynamics.edges.size:
        return unsteady
    strengths = np.broadcast_to(dynamics.strengths, (paths, dynamics.edges.shape[1]))
    inflow = np.zeros((paths, series))
    np.add.at(inflow.T, dynamics.edges[0], strengths.T)

    def reaching_one(own: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found = np.zeros(paths, dtype=bool)
        # No ratio is above its matrix's largest row sum, which settles most paths at no cost.
        rows = rows & ((own + inflow).max(axis=1) >= 1)
        if rows.any():
            found[rows] = _ratio(own[rows], dynamics.edges, strengths[rows]) >= 1
        return found

    # The ratio rises with every nu, so the peaks bound it. Series that peak together, as a
    # panel's do, attain the bound; only the others need a look at each period.
    possible = reaching_one(peaks, ~unsteady)
    unsteady |= possible & (nu == peaks[..., None]).all(axis=1).any(axis=1)
    for period in range(nu.shape[2]):
        unsteady |= reaching_one(nu[..., period], possible & ~unsteady)
    return unsteady


def _ratio(own: np.ndarray, edges: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return the spectral radius for `own` on (path, series) and `strengths` on (path, edge)."""
    if not strengths.any():
        return own.max(axis=1)
    spread, weights = strengths.sum(axis=1), strengths.sum(axis=0) / strengths.sum()
    # A panel's edges are fixed weights times one number, and its matrices too large to fill.
    if np.allclose(strengths, np.outer(spread, weights), rtol=1e-9, atol=0):
        return network_ratio(own, spread, edges, weights)
    matrices = own[..., None] * np.eye(own.shape[1])
    matrices[:, edges[0], edges[1]] += strengths
    return spectral_radius(matrices)


# A path is followed cluster by cluster, so it is held far sooner than one of counts: at this many
# events, or at this multiple of what is usual if that is more.
_LEAST_LIMIT, _TIMES_USUAL = 100_000, 100
_MOST_CLUSTERS = 2e9
_PAST_WINDOWS = 1000


class WindowCounts(NamedTuple):
    """The paths, the counts of as long windows before them, each path's marks, and their limit."""

    paths: xr.DataArray
    observed: pd.Series
    flags: xr.Dataset
    limit: int


def count_window(
    spec: EventDefinition,
    draws: Draws,
    window: Any,
    given: Mapping[str, Any],
    rng: np.random.Generator,
) -> WindowCounts:
    """Simulate the window after the end once for each draw. Windows are labelled by their start."""
    for name in [name for name, value in given.items() if value is not None]:
        raise DataError(f"A model of event times takes no {name}. Leave it out.")
    data, table = spec.data, spec.table(draws.sampled)
    length = data.length_of(window)
    if (work := len(table) * len(data.times) * length / data.duration) > _MOST_CLUSTERS:
        raise ValueError(
            f"The forecast would simulate about {work:.1g} clusters, above the limit of "
            f"{_MOST_CLUSTERS:g}. Shorten the window, or thin the draws."
        )
    remembered = spec.remembered(draws.sampled)
    offspring = np.median(draws.nu * remembered * -np.expm1(-length / table[:, 2]))
    usual = max(data.rate * length, data.sizes.max(), offspring)
    limit = _LEAST_LIMIT * math.ceil(_TIMES_USUAL * usual / _LEAST_LIMIT)
    counts = count_ahead(table, remembered, length, limit, rng).reshape(draws.shape)

    back = np.arange(-int(min(data.duration / length + 1e-9, _PAST_WINDOWS)), 1)
    starts = data.steps(data.window[1], length, back)
    past = data.counts_between(data.duration + length * back)
    coords = draws.labels | time_coordinate(starts[-1:])
    marks = {"unsteady": draws.nu >= 1, "exploded": counts >= limit, "capped": counts < 0}
    flags = {name: (("chain", "draw"), rows.reshape(draws.shape)) for name, rows in marks.items()}
    return WindowCounts(
        xr.DataArray(counts[..., None], coords, list(coords), name="counts"),
        pd.Series(past.astype(float), starts[:-1], name="events"),
        xr.Dataset(flags, draws.labels),
        limit,
    )


# Stacking leaves a model that it has no use for at about this weight, and not at exactly zero.
_NO_WEIGHT = 1e-6


def mixture_weights(fits: Mapping[str, Fit], given: Any) -> pd.Series:
    """Return weights that add up to 1, heaviest first; `compare`'s, unless some are given."""
    given = compare(fits) if given is None else given
    if isinstance(given, pd.DataFrame) and "weight" in given:
        given = given["weight"]
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(
            "weights must be the table from compare, or a number for each fit by name."
        )
    weights = pd.to_numeric(pd.Series(dict(given)), errors="coerce").astype(float)
    if lacking := [name for name in fits if name not in weights.index]:
        raise ValueError(f"weights has none for {listing(lacking)}. Give each fit one.")
    if not ((np.isfinite(weights) & (weights >= 0)).all() and weights.sum() > 0):
        raise ValueError("weights must be finite numbers, none negative and not all zero.")
    used = weights.index[weights > _NO_WEIGHT * weights.sum()]
    if others := [name for name in used if name not in fits]:
        raise ValueError(
            f"weights gives a share to {listing(others)}, but there is no such fit here. Leave "
            "weights out, to compare these fits alone."
        )
    weights = weights.loc[list(fits)].sort_values(ascending=False, kind="stable")
    return (weights / weights.sum()).rename("weight").rename_axis("model")


def matching_series(names: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the position among `names` of each wanted series, as `compare` pairs them.

    That is by name if both have the same names, and otherwise in order.
    """
    return names.get_indexer(wanted) if set(names) == set(wanted) else np.arange(len(wanted))


def _labelled_alike(models: Mapping[str, Forecast]) -> dict[str, xr.Dataset]:
    """Return each model's paths and flags, with the series of the first."""
    first_name, first = next(iter(models.items()))
    periods, series = first.paths.get_index("time"), pd.DataFrame(first.observed).columns
    parts = {}
    for name, own in models.items():
        # Equal indexes can go on differently, such as weekdays with and without a `freq`.
        if not (ahead := own.paths.get_index("time")).equals(periods):
            step = int(np.argmax(ahead != periods))
            raise DataError(
                f"{first_name!r} forecasts {format_period(periods[step])} where {name!r} "
                f"forecasts {format_period(ahead[step])}. Fit both to counts with the same "
                "index, including its freq."
            )
        counts = own.paths.to_numpy().reshape(*own.paths.shape[:3], len(series))
        counts = counts[..., matching_series(pd.DataFrame(own.observed).columns, series)]
        counts = counts.reshape(*counts.shape[:2], *first.paths.shape[2:])
        coords = {dim: own.paths[dim] for dim in ("chain", "draw")}
        coords |= {str(dim): first.paths[dim] for dim in first.paths.dims[2:]}
        parts[name] = xr.Dataset({"counts": (first.paths.dims, counts)}, coords).assign(own.flags)
    return parts


def mix_paths(
    models: Mapping[str, Forecast], weights: pd.Series, rng: np.random.Generator
) -> xr.Dataset:
    """Take each model's share of paths, whole and none twice, and shuffle them.

    The result has the `counts` and the flags, on (chain, draw, ...). It has the first model's
    series and the smallest one's size, and says in `model` where each path came from.
    """
    parts = _labelled_alike(models)
    like = min(parts.values(), key=_paths_in)
    # Rounding the running total keeps each share within one path of its weight.
    numbers = np.diff(np.rint(weights.cumsum().to_numpy() * _paths_in(like)), prepend=0).astype(int)
    taken: dict[Any, list[np.ndarray]] = {key: [] for key in like}
    for name, number in zip(weights.index, numbers, strict=True):
        part = parts[name]
        rows = rng.choice(_paths_in(part), number, replace=False)
        for key, array in part.items():
            taken[key].append(array.to_numpy().reshape(-1, *array.shape[2:])[rows])
    order = rng.permutation(_paths_in(like))
    mixed = like.copy(
        data={key: np.concatenate(taken[key])[order].reshape(like[key].shape) for key in like}
    )
    sources = np.repeat(weights.index.to_numpy(object), numbers)[order]
    return mixed.assign(model=(("chain", "draw"), sources.reshape(like.sizes["chain"], -1)))


def _paths_in(part: xr.Dataset) -> int:
    return part.sizes["chain"] * part.sizes["draw"]


def continue_paths(
    spec: CountSpec,
    sampled: Values,
    future: Mapping[str, Any],
    horizon: int,
    rng: np.random.Generator,
    ceiling: Any = np.inf,
) -> tuple[BatchedProcess, Paths]:
    """Simulate the periods after the counts, given the definition's `future_values`."""
    dynamics = spec.dynamics(spec.process_params_ahead(sampled, future, horizon, rng), horizon)
    unknown = np.full((len(spec.data.series), horizon), np.nan)
    history = spec.history(sampled, horizon)
    return dynamics, simulate_paths(
        dynamics, history, unknown, rng, keep_means=True, ceiling=ceiling
    )


def forecast(
    fit: Fit | Mapping[str, Fit],
    horizon: Any,
    exposure: Any = None,
    covariates: Any = None,
    random_seed: Seed = None,
    *,
    nu_covariates: Any = None,
    future: Mapping[str, Any] | None = None,
    at_risk: Any = None,
    weights: Any = None,
) -> Forecast:
    """Simulate the next periods once from every posterior draw.

    The paths hold the uncertainty of both the parameters and the process. Those that run with
    ``nu >= 1``, in any of the periods ahead, are flagged and stay in.

    Parameters
    ----------
    fit : Fit or dict of Fit
        From `sample` or `load`. Several fits of the same counts, by name, give a mixture of their
        paths; each model then takes only those of the future values that it needs.
    horizon : int
        The number of periods. For event times, the length of the window: a number in the model's
        unit, or with dates a duration such as ``"30D"``.
    exposure, covariates : optional
        Their future values, required if the model has them: on the future periods' index, or as
        arrays with a row for each period. One number is held throughout.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same paths.
    nu_covariates : optional
        Like `covariates`, for those of nu.
    future : dict, optional
        For a fit of your own model, each input of `SelfExciting` that varies in time, such as
        ``{"M0": next_baselines}``: of shape (horizon,), or a DataArray on (chain, draw, time).
    at_risk : optional
        The future pool, in any form that `exposure` takes. An `Urn` needs it. It caps every
        model's paths, and serves as the future exposure unless `exposure` is given too.
    weights : DataFrame, Series or dict, optional
        For a mixture: the table from `compare`, or a weight for each fit by name. By default,
        `compare` is run.

    Returns
    -------
    Forecast
        The paths, labelled with the future periods, and their summaries.

    Warns
    -----
    ReliabilityWarning
        If some paths exploded.
    """
    given = {"exposure": exposure, "covariates": covariates, "nu_covariates": nu_covariates}
    given |= {"future": future, "at_risk": at_risk}
    rng = np.random.default_rng(random_seed)
    if isinstance(fit, Mapping):
        result = _of_several(fit, horizon, given, weights, rng)
    elif weights is not None:
        raise ValueError("weights is for a dictionary of fits. Leave it out for one fit.")
    else:
        result = _of_one(draws_of(fit), horizon, given, rng)
    if result.exploded:
        warnings.warn(result.notes[-1], ReliabilityWarning, stacklevel=2)
    return result


def _periods_ahead(draws: Draws, horizon: int) -> pd.Index:
    """Return the future periods, unless their paths would fill memory."""
    data = draws.count_spec.data
    check_size(math.prod(draws.shape), check_count("horizon", horizon) * len(data.series))
    return future_index(data.index, horizon)


def _pool(at_risk: Any, data: CountData, index: pd.Index) -> pd.Series | pd.DataFrame:
    pool = future_pool(at_risk, index, data.series).T.astype(np.int64)
    return data.presented(pd.DataFrame(pool, index, data.series))


def _of_one(
    draws: Draws, horizon: int, given: dict[str, Any], rng: np.random.Generator
) -> Forecast:
    if isinstance(draws.spec, EventDefinition):
        ahead = count_window(draws.spec, draws, horizon, given, rng)
        return _flagged(ahead.paths, ahead.observed, ahead.flags, limit=ahead.limit)
    spec, data = draws.count_spec, draws.count_spec.data
    index, given = _periods_ahead(draws, horizon), dict(given)
    at_risk, ceiling, pool = given.pop("at_risk", None), np.array(np.inf), None
    if at_risk is not None:
        pool = _pool(at_risk, data, index)
        ceiling = pd.DataFrame(pool).to_numpy().T
        for name in {"exposure", "at_risk"}.intersection(spec.future_needs):
            given[name] = at_risk if given.get(name) is None else given[name]
    later = spec.future_values(index, given)
    dynamics, paths = continue_paths(spec, draws.sampled, later, horizon, rng, ceiling)
    moves = "nu_t" in draws.named
    unsteady = ever_unsteady(dynamics, *paths.counts.shape[:2]) if moves else draws.nu >= 1
    marks = {"unsteady": unsteady, "exploded": paths.exploded, "capped": paths.capped}
    flags = {name: (("chain", "draw"), rows.reshape(draws.shape)) for name, rows in marks.items()}
    counts = data.labelled(paths.counts.astype(np.int64), draws.labels, index)
    observed = data.presented(data.counts.copy())
    return _flagged(
        counts, observed, xr.Dataset(flags, draws.labels), at_risk=pool, _nu_moves=moves
    )


def _arguments_taken(spec: ModelSpec) -> set[str]:
    """Name the arguments that a model has a use for, whether or not it can do without them."""
    needs = set(spec.future_needs)
    # A panel takes a new exposure even if it could carry on its own. An urn's is its pool.
    exposed = isinstance(spec, CountSpec) and spec.exposure is not None
    return needs | {"exposure"} if exposed and "at_risk" not in needs else needs


def _inputs_taken(spec: ModelSpec) -> set[str]:
    """Name the keys that a model reads from `future`."""
    return set(spec.moving.values()) if isinstance(spec, OwnSpec) else set()


def _share_of(
    given: Mapping[str, Any], spec: ModelSpec, mixture: list[ModelSpec]
) -> dict[str, Any]:
    """Leave out what only other models take. What none takes stays, so that it is refused."""

    def kept(values: Mapping[str, Any], taken: Callable[[ModelSpec], set[str]]) -> dict[str, Any]:
        for_others = set().union(*map(taken, mixture)) - taken(spec)
        return {key: value for key, value in values.items() if key not in for_others}

    own = kept(given, _arguments_taken)
    if isinstance(own.get("future"), Mapping):
        own["future"] = kept(own["future"], _inputs_taken)
    return own


def _of_several(
    fits: Mapping[str, Fit],
    horizon: int,
    given: dict[str, Any],
    weights: Any,
    rng: np.random.Generator,
) -> Forecast:
    if not fits:
        raise ValueError('forecast needs a fit, or fits by name such as {"senbd": fit}.')
    check_same_data(fits)
    definitions = [fit.draws.spec for fit in fits.values()]
    pool = None
    if given["at_risk"] is not None:
        # Labelled once, since the fits may order or name their series differently.
        first = next(iter(fits.values())).draws
        index = _periods_ahead(first, horizon)
        pool = pd.DataFrame(_pool(given["at_risk"], first.count_spec.data, index))
    models = {}
    for name, fit in fits.items():
        own = _share_of(given, fit.draws.spec, definitions)
        if pool is not None:  # It caps every model, whichever of them needs it.
            series = fit.draws.count_spec.data.series
            own["at_risk"] = pool.to_numpy()[:, matching_series(pool.columns, series)]
        try:
            models[name] = _of_one(fit.draws, horizon, own, rng)
        except DataError as error:
            raise DataError(f"Cannot forecast {name!r}. {error}") from None
    weights = mixture_weights(fits, weights)
    mixed, like = mix_paths(models, weights, rng), next(iter(models.values()))
    flags = mixed.drop_dims(like.paths.dims[2:])
    mixture = {"at_risk": like.at_risk, "weights": weights, "models": models}
    mixture["limit"] = min(own.limit for own in models.values())
    mixture["_nu_moves"] = any("nu_t" in fit.draws.named for fit in fits.values())
    return _flagged(mixed["counts"], like.observed, flags, **mixture)


def _flagged(paths: xr.DataArray, observed: Any, flags: xr.Dataset, **others: Any) -> Forecast:
    exploded, capped = (int(flags[name].sum()) for name in ("exploded", "capped"))
    unsteady = float(flags["unsteady"].mean())
    return Forecast(paths, observed, unsteady, exploded, capped, flags=flags, **others)
