"""Forecasts that carry each posterior draw on from its last state, alone or in a mixture."""

import datetime
import math
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Options, Seed, TableLike, Values
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.batched import BatchedProcess
from senbd_bayes.core.events import count_ahead
from senbd_bayes.core.simulation import EXPLOSION_LIMIT, Paths, check_size, simulate_paths
from senbd_bayes.core.steady_state import dense_ratio, network_ratio
from senbd_bayes.data.counts import CountData, time_coordinate
from senbd_bayes.data.exposure import future_pool
from senbd_bayes.data.time_index import format_period, future_index
from senbd_bayes.errors import DataError, Message, ReliabilityWarning, listing, text_of
from senbd_bayes.evaluation.comparison import check_same_data, compare, matching_series
from senbd_bayes.evaluation.forecast_result import Forecast, explosion_note
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.own import OwnSpec
from senbd_bayes.fits.spec import CountSpec, ModelSpec, batched_process, final_states
from senbd_bayes.models.events import EventSpec

# A number of periods; for event times, the length of a window.
type Horizon = float | str | datetime.timedelta | np.timedelta64
# Future values, for all series together or for each by name.
type FutureValues = TableLike | Mapping[Hashable, TableLike]
type Weights = pd.DataFrame | pd.Series | Mapping[str, float]
# What users give for the periods ahead, unchecked, by the name of the argument of `forecast`.
type _Inputs = Mapping[str, object]

# Event times are simulated cluster by cluster, so a path is held far sooner than one of counts: at
# this many events, or at this multiple of what is usual if that is more.
_LEAST_EVENT_LIMIT = 100_000
_TIMES_USUAL = 100
_MAX_CLUSTERS = 2e9
_MAX_PAST_WINDOWS = 1000
# Stacking leaves a model that it has no use for at about this weight, and not at exactly zero.
_NO_WEIGHT = 1e-6


def forecast(
    fit: Fit | Mapping[str, Fit],
    horizon: Horizon,
    exposure: FutureValues | None = None,
    covariates: FutureValues | None = None,
    random_seed: Seed = None,
    *,
    nu_covariates: FutureValues | None = None,
    future: Mapping[str, TableLike] | None = None,
    at_risk: FutureValues | None = None,
    weights: Weights | None = None,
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
    inputs = {
        "exposure": exposure,
        "covariates": covariates,
        "nu_covariates": nu_covariates,
        "future": future,
        "at_risk": at_risk,
    }
    rng = np.random.default_rng(random_seed)
    if isinstance(fit, Mapping):
        result = _forecast_mixture(fit, horizon, inputs, weights, rng)
    elif weights is None:
        result = _forecast_one(draws_of(fit), horizon, inputs, rng)
    else:
        raise ValueError(
            Message(
                "weights_for_one_fit",
                "weights is for a dictionary of fits.",
                "Leave it out for one fit.",
            )
        )
    if result.exploded:
        warnings.warn(explosion_note(result), ReliabilityWarning, stacklevel=2)
    return result


def _forecast_one(
    draws: Draws, horizon: Horizon, inputs: _Inputs, rng: np.random.Generator
) -> Forecast:
    if isinstance(draws.spec, EventSpec):
        return _forecast_events(draws.spec, draws, horizon, inputs, rng)
    return _forecast_counts(draws, horizon, inputs, rng)


def _flags(draws: Draws, **flags: np.ndarray) -> xr.Dataset:
    """Label what is true or false of each draw's path with its chain and draw."""
    arrays = {name: (("chain", "draw"), rows.reshape(draws.shape)) for name, rows in flags.items()}
    return xr.Dataset(arrays, draws.labels)


def _result(
    paths: xr.DataArray,
    observed: pd.Series | pd.DataFrame,
    flags: xr.Dataset,
    *,
    at_risk: pd.Series | pd.DataFrame | None = None,
    limit: float = EXPLOSION_LIMIT,
    nu_moves: bool = False,
    of_event_times: bool = False,
) -> Forecast:
    """Make a `Forecast`, counting its unsteady, exploded and capped paths from their flags."""
    return Forecast(
        paths,
        observed,
        share_unsteady=float(flags["unsteady"].mean()),
        exploded=int(flags["exploded"].sum()),
        capped=int(flags["capped"].sum()),
        at_risk=at_risk,
        flags=flags,
        limit=limit,
        _nu_moves=nu_moves,
        _of_event_times=of_event_times,
    )


# Counts


def _forecast_counts(
    draws: Draws, horizon: Horizon, inputs: _Inputs, rng: np.random.Generator
) -> Forecast:
    spec = draws.count_spec
    data, index = spec.data, _periods_ahead(draws, horizon)
    inputs = dict(inputs)
    at_risk = inputs.pop("at_risk", None)
    pool, ceiling = None, np.array(np.inf)
    if at_risk is not None:
        pool = _checked_pool(at_risk, data, index)
        ceiling = pd.DataFrame(pool).to_numpy().T
        for name in ("exposure", "at_risk"):
            if name in spec.future_needs and inputs.get(name) is None:
                inputs[name] = at_risk
    future = spec.future_values(index, inputs)
    process, paths = continue_paths(spec, draws.sampled, future, len(index), rng, ceiling)

    if draws.nu_moves:
        unsteady = _ever_unsteady(process, len(paths.counts), len(data.series))
    else:
        unsteady = draws.nu >= 1
    return _result(
        data.labelled(paths.counts.astype(np.int64), draws.labels, index),
        data.presented(data.counts.copy()),
        _flags(draws, unsteady=unsteady, exploded=paths.exploded, capped=paths.capped),
        at_risk=pool,
        nu_moves=draws.nu_moves,
    )


def continue_paths(
    spec: CountSpec,
    sampled: Values,
    future: Options,
    horizon: int,
    rng: np.random.Generator,
    ceiling: float | np.ndarray = np.inf,
) -> tuple[BatchedProcess, Paths]:
    """Simulate `horizon` periods after the counts, once for each draw.

    `future` holds the checked inputs of those periods, as ``spec.future_values`` returns them, and
    `ceiling` caps the counts on (series, period). Returns the process that ran, and its paths.
    """
    params = spec.process_params_ahead(sampled, future, horizon, rng)
    process = batched_process(spec, params, horizon)
    unknown = np.full((len(spec.data.series), horizon), np.nan)
    states = final_states(spec, sampled, horizon)
    paths = simulate_paths(process, states, unknown, rng, keep_means=True, ceiling=ceiling)
    return process, paths


def _periods_ahead(draws: Draws, horizon: Horizon) -> pd.Index:
    """Return the labels of the future periods, or raise if their paths would fill memory."""
    data = draws.count_spec.data
    periods = check_count("horizon", horizon)
    check_size(math.prod(draws.shape), periods * len(data.series))
    return future_index(data.index, periods)


def _checked_pool(at_risk: object, data: CountData, index: pd.Index) -> pd.Series | pd.DataFrame:
    """Return the number at risk in each future period, labelled as the counts are."""
    pool = future_pool(at_risk, index, data.series).T.astype(np.int64)
    return data.presented(pd.DataFrame(pool, index, data.series))


def _ever_unsteady(process: BatchedProcess, paths: int, series: int) -> np.ndarray:
    """Return for each path whether the whole network's branching ratio ever reaches 1."""
    nu = np.broadcast_to(process.nu, (paths, series, process.nu.shape[-1]))
    peaks = nu.max(axis=2)
    unsteady = peaks.max(axis=1) >= 1
    if not process.edges.size:
        return unsteady
    strengths = np.broadcast_to(process.strengths, (paths, process.edges.shape[1]))
    inflow = np.zeros((paths, series))
    targets, _ = process.edges
    np.add.at(inflow.T, targets, strengths.T)

    def reaching_one(own: np.ndarray, rows: np.ndarray) -> np.ndarray:
        found = np.zeros(paths, dtype=bool)
        # No ratio is above its matrix's largest row sum, which settles most paths at no cost.
        rows = rows & ((own + inflow).max(axis=1) >= 1)
        if rows.any():
            found[rows] = _branching_ratio(own[rows], process.edges, strengths[rows]) >= 1
        return found

    # The ratio rises with every nu, so the peaks bound it. Series that peak together, as a
    # panel's do, attain the bound; only the others need a look at each period.
    possible = reaching_one(peaks, ~unsteady)
    peak_together = (nu == peaks[..., None]).all(axis=1).any(axis=1)
    unsteady |= possible & peak_together
    for period in range(nu.shape[2]):
        unsteady |= reaching_one(nu[..., period], possible & ~unsteady)
    return unsteady


def _branching_ratio(own: np.ndarray, edges: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """Return the spectral radius for `own` on (path, series) and `strengths` on (path, edge)."""
    if not strengths.any():
        return own.max(axis=1)
    spread, weights = strengths.sum(axis=1), strengths.sum(axis=0) / strengths.sum()
    # A panel's edges are fixed weights times one number, and its matrices too large to fill.
    if np.allclose(strengths, np.outer(spread, weights), rtol=1e-9, atol=0):
        return network_ratio(own, spread, edges, weights)
    return dense_ratio(own, edges, strengths)


# Event times


def _forecast_events(
    spec: EventSpec, draws: Draws, window: Horizon, inputs: _Inputs, rng: np.random.Generator
) -> Forecast:
    """Count the events of one window after the end, beside those of as long windows before it.

    Windows are labelled by their start.
    """
    given = [name for name, value in inputs.items() if value is not None]
    if given:
        raise DataError(
            Message(
                "event_forecast_takes_no_input",
                "A model of event times takes no {name}.",
                "Leave it out.",
                name=given[0],
            )
        )
    data, table = spec.data, spec.table(draws.sampled)
    length = data.length_of(window)
    clusters = len(table) * len(data.times) * length / data.duration
    if clusters > _MAX_CLUSTERS:
        raise ValueError(
            Message(
                "event_forecast_too_large",
                "The forecast would simulate about {clusters:.1g} clusters, above the limit of "
                "{limit:g}.",
                "Shorten the window, or thin the draws.",
                clusters=clusters,
                limit=_MAX_CLUSTERS,
            )
        )
    remembered = spec.remembered(draws.sampled)
    offspring = np.median(draws.nu * remembered * -np.expm1(-length / draws.sampled["tau"]))
    usual = max(data.rate * length, data.sizes.max(), offspring)
    limit = _LEAST_EVENT_LIMIT * math.ceil(_TIMES_USUAL * usual / _LEAST_EVENT_LIMIT)
    counts = count_ahead(table, remembered, length, limit, rng).reshape(draws.shape)

    past_windows = int(min(data.duration / length + 1e-9, _MAX_PAST_WINDOWS))
    steps = np.arange(-past_windows, 1)
    _, end = data.window
    starts = data.steps(end, length, steps)
    past = data.counts_between(data.duration + length * steps)
    coords = draws.labels | time_coordinate(starts[past_windows:])
    never = np.zeros(draws.shape, dtype=bool)
    return _result(
        xr.DataArray(counts[..., None], coords, list(coords), name="counts"),
        pd.Series(past.astype(float), starts[:past_windows], name="events"),
        _flags(draws, unsteady=draws.nu >= 1, exploded=counts >= limit, capped=never),
        limit=limit,
        of_event_times=True,
    )


# Mixtures of several fits


def _forecast_mixture(
    fits: Mapping[str, Fit],
    horizon: Horizon,
    inputs: _Inputs,
    weights: Weights | None,
    rng: np.random.Generator,
) -> Forecast:
    if not fits:
        raise ValueError(
            Message(
                "forecast_needs_fits",
                'forecast needs a fit, or fits by name such as {{"senbd": fit}}.',
            )
        )
    check_same_data(fits)
    draws = {name: fit.draws for name, fit in fits.items()}
    models = _forecast_each(draws, horizon, inputs, rng)
    shares = _mixture_weights(fits, weights)
    mixed = _mix_paths(models, shares, rng)
    first = next(iter(models.values()))
    result = _result(
        mixed["counts"],
        first.observed,
        mixed.drop_dims(first.paths.dims[2:]),
        at_risk=first.at_risk,
        limit=min(own.limit for own in models.values()),
        nu_moves=any(own.nu_moves for own in draws.values()),
        of_event_times=any(isinstance(own.spec, EventSpec) for own in draws.values()),
    )
    return replace(result, weights=shares, models=models)


def _forecast_each(
    fits: Mapping[str, Draws], horizon: Horizon, inputs: _Inputs, rng: np.random.Generator
) -> dict[str, Forecast]:
    """Return each model's own forecast, from those of the inputs that it takes."""
    specs = [draws.spec for draws in fits.values()]
    pool = None
    if inputs["at_risk"] is not None:
        # Labelled once, since the fits may order or name their series differently.
        first = next(iter(fits.values()))
        index = _periods_ahead(first, horizon)
        pool = pd.DataFrame(_checked_pool(inputs["at_risk"], first.count_spec.data, index))
    models = {}
    for name, draws in fits.items():
        own = _inputs_for(draws.spec, specs, inputs)
        if pool is not None:  # It caps every model, whichever of them needs it.
            series = draws.count_spec.data.series
            own["at_risk"] = pool.to_numpy()[:, matching_series(pool.columns, series)]
        try:
            models[name] = _forecast_one(draws, horizon, own, rng)
        except DataError as error:
            raise DataError(
                Message(
                    "mixture_model_refused",
                    "Cannot forecast {name!r}. {reason}",
                    name=name,
                    reason=text_of(error),
                )
            ) from None
    return models


def _inputs_for(spec: ModelSpec, mixture: list[ModelSpec], inputs: _Inputs) -> dict[str, object]:
    """Leave out what only other models take. What none takes stays, so that it is refused."""

    def kept(values: _Inputs, taken: Callable[[ModelSpec], set[str]]) -> dict[str, object]:
        for_others = {key for other in mixture for key in taken(other)} - taken(spec)
        return {key: value for key, value in values.items() if key not in for_others}

    own = kept(inputs, _arguments_taken)
    future = own.get("future")
    if isinstance(future, Mapping):
        own["future"] = kept(future, _future_keys_taken)
    return own


def _arguments_taken(spec: ModelSpec) -> set[str]:
    """Name the arguments that a model has a use for, whether or not it can do without them."""
    taken = set(spec.future_needs)
    # A panel takes a new exposure even if it could carry on its own. An urn's is its pool.
    if isinstance(spec, CountSpec) and spec.exposure is not None and "at_risk" not in taken:
        taken.add("exposure")
    return taken


def _future_keys_taken(spec: ModelSpec) -> set[str]:
    """Name the keys that a model reads from the argument `future`."""
    return set(spec.moving.values()) if isinstance(spec, OwnSpec) else set()


def _mixture_weights(fits: Mapping[str, Fit], given: Weights | None) -> pd.Series:
    """Return weights that add up to 1, heaviest first; `compare`'s, unless some are given."""
    if given is None:
        given = compare(fits)
    if isinstance(given, pd.DataFrame) and "weight" in given:
        given = given["weight"]
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(
            Message(
                "weights_not_by_name",
                "weights must be the table from compare, or a number for each fit by name.",
            )
        )
    weights = pd.to_numeric(pd.Series(dict(given)), errors="coerce").astype(float)
    if lacking := [name for name in fits if name not in weights.index]:
        raise ValueError(
            Message(
                "weights_lack_a_fit",
                "weights has none for {fits}.",
                "Give each fit one.",
                fits=listing(lacking),
            )
        )
    if not np.isfinite(weights).all() or (weights < 0).any() or weights.sum() == 0:
        raise ValueError(
            Message(
                "weights_out_of_range",
                "weights must be finite numbers, none negative and not all zero.",
            )
        )
    used = weights.index[weights > _NO_WEIGHT * weights.sum()]
    if unknown := [name for name in used if name not in fits]:
        raise ValueError(
            Message(
                "weights_of_unknown_fits",
                "weights gives a share to {fits}, but there is no such fit here.",
                "Leave weights out, to compare these fits alone.",
                fits=listing(unknown),
            )
        )
    weights = weights.loc[list(fits)].sort_values(ascending=False, kind="stable")
    return (weights / weights.sum()).rename("weight").rename_axis("model")


def _mix_paths(
    models: Mapping[str, Forecast], weights: pd.Series, rng: np.random.Generator
) -> xr.Dataset:
    """Take each model's share of paths, whole and none twice, and shuffle them.

    The result has the `counts` and the flags, on (chain, draw, ...). It has the first model's
    series and the smallest one's size, and says in `model` where each path came from.
    """
    parts = _labelled_alike(models)
    smallest = min(parts.values(), key=_paths_in)
    size = _paths_in(smallest)
    # Rounding the running total keeps each share within one path of its weight.
    running_total = np.rint(weights.cumsum().to_numpy() * size)
    numbers = np.diff(running_total, prepend=0).astype(int)
    taken: dict[Hashable, list[np.ndarray]] = {key: [] for key in smallest}
    for name, number in zip(weights.index, numbers, strict=True):
        part = parts[name]
        rows = rng.choice(_paths_in(part), number, replace=False)
        for key, array in part.items():
            taken[key].append(array.to_numpy().reshape(-1, *array.shape[2:])[rows])
    order = rng.permutation(size)
    shuffled = {
        key: np.concatenate(arrays)[order].reshape(smallest[key].shape)
        for key, arrays in taken.items()
    }
    sources = np.repeat(weights.index.to_numpy(object), numbers)[order]
    sources = sources.reshape(smallest.sizes["chain"], -1)
    return smallest.copy(data=shuffled).assign(model=(("chain", "draw"), sources))


def _paths_in(part: xr.Dataset) -> int:
    return part.sizes["chain"] * part.sizes["draw"]


def _labelled_alike(models: Mapping[str, Forecast]) -> dict[str, xr.Dataset]:
    """Return each model's `counts` and flags, with its series named and ordered as the first's."""
    first_name, first = next(iter(models.items()))
    periods, series = first.paths.get_index("time"), pd.DataFrame(first.observed).columns
    parts = {}
    for name, own in models.items():
        # Equal indexes can go on differently, such as weekdays with and without a `freq`.
        own_periods = own.paths.get_index("time")
        if not own_periods.equals(periods):
            step = int(np.argmax(own_periods != periods))
            raise DataError(
                Message(
                    "mixture_periods_differ",
                    "{first!r} forecasts {period} where {other!r} forecasts {other_period}.",
                    "Fit both to counts with the same index, including its freq.",
                    first=first_name,
                    period=format_period(periods[step]),
                    other=name,
                    other_period=format_period(own_periods[step]),
                )
            )
        # One series may or may not have an axis of its own.
        chains, draws = own.paths.sizes["chain"], own.paths.sizes["draw"]
        counts = own.paths.to_numpy().reshape(chains, draws, len(periods), len(series))
        counts = counts[..., matching_series(pd.DataFrame(own.observed).columns, series)]
        counts = counts.reshape(chains, draws, *first.paths.shape[2:])
        coords = {dim: own.paths[dim] for dim in ("chain", "draw")}
        coords |= {str(dim): first.paths[dim] for dim in first.paths.dims[2:]}
        parts[name] = xr.Dataset({"counts": (first.paths.dims, counts)}, coords).assign(own.flags)
    return parts
