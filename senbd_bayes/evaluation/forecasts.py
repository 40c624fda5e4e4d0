"""Forecasts that carry each posterior draw on from its own last state."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.data.pool import future_pool
from senbd_bayes.data.record import Record
from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import DataError, ReliabilityWarning
from senbd_bayes.evaluation.comparison import check_same_data
from senbd_bayes.evaluation.event_forecasts import count_window
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.evaluation.mixing import matching_series, mix_paths, mixture_weights
from senbd_bayes.evaluation.steadiness import ever_unsteady
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.event_protocol import EventDefinition
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.own import OwnDefinition
from senbd_bayes.fits.protocol import CountDefinition, Definition, Values
from senbd_bayes.inference.seeds import Seed
from senbd_bayes.process.arguments import check_count
from senbd_bayes.process.dynamics import Dynamics
from senbd_bayes.process.simulation import Paths, check_size, simulate_paths


def continue_paths(
    definition: CountDefinition,
    stated: Values,
    future: Mapping[str, Any],
    horizon: int,
    rng: np.random.Generator,
    ceiling: Any = np.inf,
) -> tuple[Dynamics, Paths]:
    """Simulate the periods after the counts, given the definition's `future_values`."""
    dynamics = definition.dynamics(definition.drivers_ahead(stated, future, horizon, rng), horizon)
    unknown = np.full((len(definition.record.series), horizon), np.nan)
    history = definition.history(stated, horizon)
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
    record = draws.process.record
    check_size(math.prod(draws.shape), check_count("horizon", horizon) * len(record.series))
    return future_index(record.index, horizon)


def _pool(at_risk: Any, record: Record, index: pd.Index) -> pd.Series | pd.DataFrame:
    pool = future_pool(at_risk, index, record.series).T.astype(np.int64)
    return record.presented(pd.DataFrame(pool, index, record.series))


def _of_one(
    draws: Draws, horizon: int, given: dict[str, Any], rng: np.random.Generator
) -> Forecast:
    if isinstance(draws.definition, EventDefinition):
        ahead = count_window(draws.definition, draws, horizon, given, rng)
        return _flagged(ahead.paths, ahead.observed, ahead.flags, limit=ahead.limit)
    definition, record = draws.process, draws.process.record
    index, given = _periods_ahead(draws, horizon), dict(given)
    at_risk, ceiling, pool = given.pop("at_risk", None), np.array(np.inf), None
    if at_risk is not None:
        pool = _pool(at_risk, record, index)
        ceiling = pd.DataFrame(pool).to_numpy().T
        for name in {"exposure", "at_risk"}.intersection(definition.future_needs):
            given[name] = at_risk if given.get(name) is None else given[name]
    later = definition.future_values(index, given)
    dynamics, paths = continue_paths(definition, draws.stated, later, horizon, rng, ceiling)
    moves = "nu_t" in draws.named
    unsteady = ever_unsteady(dynamics, *paths.counts.shape[:2]) if moves else draws.nu >= 1
    marks = {"unsteady": unsteady, "exploded": paths.exploded, "capped": paths.capped}
    flags = {name: (("chain", "draw"), rows.reshape(draws.shape)) for name, rows in marks.items()}
    counts = record.labelled(paths.counts.astype(np.int64), draws.labels, index)
    observed = record.presented(record.counts.copy())
    return _flagged(
        counts, observed, xr.Dataset(flags, draws.labels), at_risk=pool, _nu_moves=moves
    )


def _arguments_taken(definition: Definition) -> set[str]:
    """Name the arguments that a model has a use for, whether or not it can do without them."""
    needs = set(definition.future_needs)
    # A panel takes a new exposure even if it could carry on its own. An urn's is its pool.
    exposed = isinstance(definition, CountDefinition) and definition.exposure is not None
    return needs | {"exposure"} if exposed and "at_risk" not in needs else needs


def _inputs_taken(definition: Definition) -> set[str]:
    """Name the keys that a model reads from `future`."""
    return set(definition.moving.values()) if isinstance(definition, OwnDefinition) else set()


def _share_of(
    given: Mapping[str, Any], definition: Definition, mixture: list[Definition]
) -> dict[str, Any]:
    """Leave out what only other models take. What none takes stays, so that it is refused."""

    def kept(values: Mapping[str, Any], taken: Callable[[Definition], set[str]]) -> dict[str, Any]:
        for_others = set().union(*map(taken, mixture)) - taken(definition)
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
    definitions = [fit.draws.definition for fit in fits.values()]
    pool = None
    if given["at_risk"] is not None:
        # Labelled once, since the fits may order or name their series differently.
        first = next(iter(fits.values())).draws
        index = _periods_ahead(first, horizon)
        pool = pd.DataFrame(_pool(given["at_risk"], first.process.record, index))
    models = {}
    for name, fit in fits.items():
        own = _share_of(given, fit.draws.definition, definitions)
        if pool is not None:  # It caps every model, whichever of them needs it.
            series = fit.draws.process.record.series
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
