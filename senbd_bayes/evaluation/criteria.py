"""WAIC and PSIS-LOO, from terms of the likelihood that have seen no count that they predict.

It gives ArviZ's numbers. ArviZ fits one period at a time, which is too slow for a batch, or for a
series too long to hold its terms.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDData, ELPDDataLOO

from senbd_bayes.aliases import Values
from senbd_bayes.backend.jit import compiled
from senbd_bayes.core.events import FADED, kept_and_lost
from senbd_bayes.core.path_filter import PathFilter
from senbd_bayes.core.threads import in_parts
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.fits.draws import Draws, can_hold_terms
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import CountSpec, rows_in


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return shape and scale for each sorted row, by Zhang and Stephens (2009)."""
    size = excess.shape[1]
    points = 30 + int(np.sqrt(size))
    quartile = excess[:, [int(size / 4 - 0.5)]]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.column_stack([np.log1p(-b[:, None] * excess).mean(axis=1) for b in grid.T])
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    weights = np.exp(profile - profile.max(axis=1, keepdims=True))
    best = (grid * weights).sum(axis=1) / weights.sum(axis=1)
    shape = np.log1p(-best[:, None] * excess).mean(axis=1)
    # Ten made-up draws pull the shape towards a half. Ties up to the quartile allow no fit.
    shrunk = np.where(quartile[:, 0] > excess[:, 0], (size * shape + 5) / (size + 10), np.nan)
    return shrunk, -shape / best


def smoothed_loo(terms: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each period's elpd and Pareto k, from its terms on (period, draw)."""
    draws = terms.shape[1]
    tail = int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    if tail < 5:
        raise ValueError(f"{draws} draws are too few for PSIS-LOO. Sample at least 25.")
    ordered = np.sort(terms, axis=1)
    lowest = ordered[:, :1]
    ratios = np.exp(lowest - ordered)
    cutoff, largest = ratios[:, [tail]], ratios[:, tail - 1 :: -1]
    with np.errstate(all="ignore"):
        k, scale = _fit_pareto(largest - cutoff)
        depth = -np.log1p(-(np.arange(tail) + 0.5) / tail)
        fitted = cutoff + (scale / k)[:, None] * np.expm1(k[:, None] * depth)
        smooth = np.where(np.isfinite(k)[:, None], np.minimum(fitted, 1), largest)
        # A weight that is not smoothed cancels against its own likelihood.
        changes = np.where(
            np.isfinite(k)[:, None], np.log(smooth) + ordered[:, tail - 1 :: -1] - lowest, 0
        )
    total = np.logaddexp(np.log(draws - tail), np.logaddexp.reduce(changes, axis=1))
    elpd = lowest[:, 0] + total - np.log(ratios[:, tail:].sum(axis=1) + smooth.sum(axis=1))
    # A tail too heavy to fit at all is the least reliable.
    return elpd, np.where(np.isnan(k) & (cutoff[:, 0] < 1e-100), np.inf, k)


_FILTERED_DRAWS = 1000
_VALUES_A_STRETCH = 1_000_000
_VALUES_A_BATCH = 4_000_000


def scored_draws(draws: Draws) -> Draws:
    """Return the draws to score: all, or about 1,000 if each needs a filter."""
    step = int(np.prod(draws.shape)) // _FILTERED_DRAWS
    if not draws.spec.paths or step < 2:
        return draws
    idata = draws.idata.isel(draw=slice(None, None, step))
    return Draws(draws.spec, idata, draws.spec.sampled(idata))


def term_blocks(draws: Draws) -> Iterator[np.ndarray]:
    """Yield ``log p(x_t | past)`` on (draw, term), with any path integrated out."""
    if not draws.spec.paths:
        yield from draws.spec.log_likelihood_blocks(draws.sampled)
        return
    spec, data, rows = draws.count_spec, draws.count_spec.data, rows_in(draws.sampled)
    series, length = data.fed.shape
    sampled = draws.sampled | dict.fromkeys(spec.paths, np.zeros((1, length)))
    # Where a centred path starts is a parameter, as M0 is, which LOO and WAIC allow for. Left to
    # the filter, it would cost the first counts several units that no other model pays.
    laws = spec.latent_processes(sampled)
    starts = {k: law.state_before(draws.sampled[k]) for k, law in laws.items() if law.centred}
    paths, history = PathFilter(laws, starts), None
    step = max(_VALUES_A_STRETCH // (rows * series), 8)
    for periods in (slice(start, start + step) for start in range(0, length, step)):
        dynamics = spec.dynamics(spec.process_params(sampled, periods))
        history = dynamics.empty_history(rows, series) if history is None else history
        scored = data.is_scored[:, periods]
        terms = paths.terms(dynamics, history, data.fed[:, periods], scored)
        if scored.any():
            yield terms[:, scored.any(axis=0)]


def later_terms(
    window: CountSpec, sampled: Values, whole: CountSpec, rng: np.random.Generator
) -> np.ndarray:
    """Return the terms of every period after a window, on (draw, period), from its own draws."""
    step = max(_VALUES_A_BATCH // whole.data.fed[:, len(window.data.index) :].size, 1)
    batches = (
        {name: rows[start : start + step] for name, rows in sampled.items()}
        for start in range(0, rows_in(sampled), step)
    )
    return np.vstack([_later_terms(window, batch, whole, rng) for batch in batches])


def _later_terms(
    window: CountSpec, sampled: Values, whole: CountSpec, rng: np.random.Generator
) -> np.ndarray:
    stop, data = len(window.data.index), whole.data
    counts, scored = data.fed[:, stop:], data.is_scored[:, stop:]
    horizon = counts.shape[1]
    future = window.future_values_of(whole, horizon)
    future |= dict.fromkeys(window.paths, np.zeros((1, horizon)))
    dynamics = window.dynamics(window.process_params_ahead(sampled, future, horizon, rng), horizon)
    history = window.history(sampled, horizon)
    if window.paths:
        laws = window.latent_processes(sampled)
        paths = PathFilter(
            laws, {name: law.last_state(sampled[name]) for name, law in laws.items()}
        )
        return paths.terms(dynamics, history, counts, scored)
    return dynamics.score(dynamics.means(history, counts), counts, scored).sum(axis=1)


_TERMS_A_PART = 256


class TermMoments(NamedTuple):
    """For each term: its log mean likelihood, its variance, and its highest less its lowest value.

    `plain_elpd` is leave-one-out with weights that are not smoothed. It is NaN where they range
    over so many orders of magnitude that it would mean nothing.
    """

    lpd: np.ndarray
    variance: np.ndarray
    spread: np.ndarray
    plain_elpd: np.ndarray


def term_moments(terms: np.ndarray) -> TermMoments:
    """Summarise log-likelihoods on (draw, term)."""
    terms = np.ascontiguousarray(terms, dtype=float)
    draws, count = terms.shape
    sums = np.empty((6, count))
    in_parts(lambda a, b: _fill_sums(terms, a, b, sums), count, _TERMS_A_PART, terms.size)
    low, top, mean, squares, likelihoods, weights = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        top = np.where(np.isnan(mean), np.nan, top)
        spread = top - low
        plain = np.where(spread < FADED, top - np.log(weights / draws), np.nan)
        return TermMoments(top + np.log(likelihoods / draws), squares / (draws - 1), spread, plain)


@compiled
def _fill_sums(terms: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    """Fill some columns of `sums`; likelihoods are relative to the highest, weights inverse."""
    size = stop - start
    low, top, mean = np.full(size, np.inf), np.full(size, -np.inf), np.zeros(size)
    for draw in range(len(terms)):
        row = terms[draw][start:stop]
        for i in range(size):
            low[i] = row[i] if row[i] < low[i] else low[i]
            top[i] = row[i] if row[i] > top[i] else top[i]
            mean[i] += row[i]
    for i in range(size):
        mean[i] /= len(terms)
    squares, likelihoods, weights = np.zeros(size), np.zeros(size), np.zeros(size)
    for draw in range(len(terms)):
        row = terms[draw][start:stop]
        for i in range(size):
            depth, departure = top[i] - row[i], row[i] - mean[i]
            likelihood = kept_and_lost(depth if depth < FADED else FADED)[0]
            squares[i] += departure * departure
            likelihoods[i] += likelihood
            weights[i] += 1 / likelihood
    for k, values in enumerate((low, top, mean, squares, likelihoods, weights)):
        for i in range(size):
            sums[k, start + i] = values[i]


# WAIC is unreliable where a term's variance is above this (Vehtari, Gelman and Gabry, 2017).
MAX_TERM_VARIANCE = 0.4


@dataclass(kw_only=True, repr=False)
class Waic(ELPDData):
    """WAIC in the shape of ArviZ's results."""

    _kind: ClassVar[str] = "waic"
    _variances: np.ndarray

    def is_doubtful(self, terms: slice) -> bool:
        """Return whether any of some terms has too high a variance."""
        return bool((self._variances[terms] > MAX_TERM_VARIANCE).any())


def _by_period(draws: Draws, values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, time_coordinate(draws.spec.terms_index), ["time"])


def _totals(draws: Draws, elpd_i: np.ndarray, p_i: np.ndarray) -> dict[str, Any]:
    return {
        "elpd": float(elpd_i.sum()),
        "se": float(np.sqrt(elpd_i.size * elpd_i.var(ddof=1))),
        "p": float(p_i.sum()),
        "n_samples": int(np.prod(draws.shape)),
        "n_data_points": elpd_i.size,
        "scale": "log",
        "elpd_i": _by_period(draws, elpd_i),
    }


def waic(fit: Fit) -> Waic:
    """Compute the widely applicable information criterion, as R's ``loo::waic`` does.

    Like LOO it scores ``log p(x_t | past)`` with the whole series in the posterior, so it does not
    measure forecasting; `lfo` does. A path would have seen the counts that it is scored on, so a
    filter integrates it out, and the terms are then not those of ``fit.idata.log_likelihood``.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`.

    Returns
    -------
    arviz_stats.ELPDData
        `elpd` (higher is better; WAIC is -2 times it), its standard error `se`, the effective
        number of parameters `p`, and `elpd_i` for each period. `warning` is true if any period's
        term has a posterior variance above 0.4, which makes WAIC unreliable.
    """
    draws = scored_draws(draws_of(fit))
    return _waic(draws, *np.hstack([term_moments(terms)[:2] for terms in term_blocks(draws)]))


def _waic(draws: Draws, lpd: np.ndarray, p_i: np.ndarray) -> Waic:
    warning = bool((p_i > MAX_TERM_VARIANCE).any())
    return Waic(**_totals(draws, lpd - p_i, p_i), warning=warning, good_k=np.nan, _variances=p_i)


def _arviz_loo(terms: np.ndarray, shape: tuple[int, int], efficiency: float) -> list[np.ndarray]:
    """Return each period's elpd and Pareto k, from its terms on (draw, period)."""
    if len(terms) < 25:
        raise ValueError(f"{len(terms)} draws are too few for PSIS-LOO. Sample at least 25.")
    group = xr.Dataset({"terms": (("chain", "draw", "time"), terms.reshape(*shape, -1))})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The result carries its own warning.
        tree = xr.DataTree.from_dict({"log_likelihood": group})
        loo = arviz_stats.loo(tree, pointwise=True, reff=efficiency)
    return [loo.elpd_i.to_numpy(), loo.pareto_k.to_numpy()]


def _efficiency(draws: Draws) -> float:
    """Return the mean effective share of the draws, as ``arviz.loo`` finds it."""
    if draws.shape[0] == 1:
        return 1.0
    posterior = draws.idata["posterior"].data_vars.values()
    listed = [v for v in posterior if "time" not in v.dims] or posterior
    entries = np.concatenate([v.to_numpy().reshape(*draws.shape, -1) for v in listed], axis=2)
    return float(array_stats.ess(entries, 0, 1, method="mean").mean() / np.prod(draws.shape))


def waic_and_loo(draws: Draws, quick: bool = False) -> dict[str, ELPDData]:
    """Return `waic` and ArviZ's LOO, in one pass that never holds every term.

    With `quick`, and for a series too long to hold its terms, the weights are smoothed by `psis`.
    """
    draws = scored_draws(draws)
    efficiency, count = _efficiency(draws), int(np.prod(draws.shape))
    long = not can_hold_terms(draws.spec, count)
    results = []
    for terms in term_blocks(draws):
        lpd, variances, spread, elpd_i = term_moments(terms)
        k = np.full(terms.shape[1], np.nan)
        # Equal weights have no tail to smooth. On a long series, nor have those within a factor
        # of e, and fitting one for every period would take most of a comparison's time.
        rough = spread > (1.0 if long else 1e-12)
        if long or quick:
            elpd_i[rough], k[rough] = smoothed_loo(terms.T[rough], efficiency)
        elif rough.any():
            elpd_i[rough], k[rough] = _arviz_loo(terms[:, rough], draws.shape, efficiency)
        results.append([lpd, variances, elpd_i, k])
    lpd, variances, elpd_i, k = np.hstack(results)
    good_k = min(1 - 1 / np.log10(count), 0.7)
    loo = ELPDDataLOO(
        **_totals(draws, elpd_i, lpd - elpd_i),
        warning=bool((k > good_k).any()),
        good_k=good_k,
        pareto_k=_by_period(draws, k),
    )
    return {"waic": _waic(draws, lpd, variances), "loo": loo}
