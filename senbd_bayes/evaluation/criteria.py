"""WAIC and PSIS-LOO, from terms of the likelihood that have seen no count that they predict.

The terms are made and summarised a stretch of periods at a time, so that a long series never holds
them all. ArviZ smooths LOO's weights one period at a time, which is too slow for such a series or
for a batch; `smoothed_loo` gives the same numbers for many periods at once.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypedDict

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDData, ELPDDataLOO

from senbd_bayes.aliases import Values
from senbd_bayes.backend.jit import compiled
from senbd_bayes.core.path_filter import PathFilter
from senbd_bayes.core.threads import in_parts
from senbd_bayes.core.vector_math import FADED, kept_and_lost
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.errors import Message
from senbd_bayes.fits.draws import Draws, can_hold_terms
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import CountSpec, batched_process, final_states, rows_in
from senbd_bayes.models.counts import BuiltInCountSpec

# WAIC is unreliable where a term's variance is above this (Vehtari, Gelman and Gabry, 2017).
MAX_TERM_VARIANCE = 0.4
# PSIS fits its Pareto tail to at most a fifth of the draws.
_MIN_TAIL = 5
_MIN_DRAWS = 5 * _MIN_TAIL
_FILTERED_DRAWS = 1000
_VALUES_A_STRETCH = 1_000_000
_VALUES_A_BATCH = 4_000_000
_TERMS_A_PART = 256


def waic(fit: Fit) -> "Waic":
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
    draws = _draws_to_score(draws_of(fit))
    blocks = [term_moments(terms) for terms in term_blocks(draws)]
    return _waic_of(draws, _concatenated(blocks))


@dataclass(kw_only=True, repr=False)
class Waic(ELPDData):
    """WAIC in the shape of ArviZ's results."""

    _kind: ClassVar[str] = "waic"
    _variances: np.ndarray

    def is_doubtful(self, terms: slice) -> bool:
        """Return whether any of the chosen terms has a variance that makes WAIC unreliable."""
        return bool((self._variances[terms] > MAX_TERM_VARIANCE).any())


class WaicAndLoo(NamedTuple):
    """A fit's two estimates of its expected log predictive density."""

    waic: Waic
    loo: ELPDDataLOO


def waic_and_loo(draws: Draws, quick: bool = False) -> WaicAndLoo:
    """Return WAIC and PSIS-LOO, in one pass that never holds every term.

    ArviZ smooths LOO's weights. With `quick`, and for a series too long to hold its terms,
    `smoothed_loo` does.
    """
    draws = _draws_to_score(draws)
    efficiency, count = _relative_efficiency(draws), math.prod(draws.shape)
    long = not can_hold_terms(draws.spec, count)
    # Equal weights have no tail to smooth. On a long series, nor have those within a factor of e,
    # and fitting one for every period would take most of a comparison's time.
    least_spread = 1.0 if long else 1e-12
    moment_blocks, elpd_blocks, k_blocks = [], [], []
    for terms in term_blocks(draws):
        moments = term_moments(terms)
        elpd_i, k = moments.plain_elpd.copy(), np.full(terms.shape[1], np.nan)
        rough = moments.spread > least_spread
        if long or quick:
            elpd_i[rough], k[rough] = smoothed_loo(terms.T[rough], efficiency)
        elif rough.any():
            elpd_i[rough], k[rough] = _arviz_loo(terms[:, rough], draws.shape, efficiency)
        moment_blocks.append(moments)
        elpd_blocks.append(elpd_i)
        k_blocks.append(k)
    moments = _concatenated(moment_blocks)
    elpd_i, k = np.concatenate(elpd_blocks), np.concatenate(k_blocks)
    good_k = min(1 - 1 / np.log10(count), 0.7)
    loo = ELPDDataLOO(
        **_totals(draws, elpd_i, moments.lpd - elpd_i),
        warning=bool((k > good_k).any()),
        good_k=good_k,
        pareto_k=_by_period(draws, k),
    )
    return WaicAndLoo(_waic_of(draws, moments), loo)


def _waic_of(draws: Draws, moments: "TermMoments") -> Waic:
    return Waic(
        **_totals(draws, moments.lpd - moments.variance, moments.variance),
        warning=bool((moments.variance > MAX_TERM_VARIANCE).any()),
        good_k=np.nan,
        _variances=moments.variance,
    )


class _Totals(TypedDict):
    """The fields of ArviZ's `ELPDData` that WAIC and LOO fill in alike."""

    elpd: float
    se: float
    p: float
    n_samples: int
    n_data_points: int
    scale: str
    elpd_i: xr.DataArray


def _totals(draws: Draws, elpd_i: np.ndarray, p_i: np.ndarray) -> _Totals:
    """Add up each period's elpd, and its effective number of parameters `p_i`."""
    return _Totals(
        elpd=float(elpd_i.sum()),
        se=float(np.sqrt(elpd_i.size * elpd_i.var(ddof=1))),
        p=float(p_i.sum()),
        n_samples=math.prod(draws.shape),
        n_data_points=elpd_i.size,
        scale="log",
        elpd_i=_by_period(draws, elpd_i),
    )


def _by_period(draws: Draws, values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, time_coordinate(draws.spec.data.terms_index), ["time"])


# The terms of the likelihood


def _draws_to_score(draws: Draws) -> Draws:
    """Return all the draws, or about 1,000 if the model has a path, as each then needs a filter."""
    step = math.prod(draws.shape) // _FILTERED_DRAWS
    if not draws.spec.paths or step < 2:
        return draws
    idata = draws.idata.isel(draw=slice(None, None, step))
    return Draws(draws.spec, idata, draws.spec.read_sampled(idata))


def term_blocks(draws: Draws) -> Iterator[np.ndarray]:
    """Yield ``log p(x_t | past)`` on (draw, term) in stretches, with any path integrated out."""
    if draws.spec.paths:
        return _filtered_term_blocks(draws.count_spec, draws.sampled)
    return draws.spec.log_likelihood_blocks(draws.sampled)


def _filtered_term_blocks(spec: CountSpec, sampled: Values) -> Iterator[np.ndarray]:
    """Yield the terms with a filter in place of the sampled paths, which have seen every count."""
    data, rows = spec.data, rows_in(sampled)
    series, length = data.fed.shape
    without_paths = sampled | dict.fromkeys(spec.paths, np.zeros((1, length)))
    latents = spec.latent_processes(without_paths)
    # Where a centred path starts is a parameter, as M0 is, which LOO and WAIC allow for. Left to
    # the filter, it would cost the first counts several units that no other model pays.
    starts = {
        name: latent.state_before(sampled[name])
        for name, latent in latents.items()
        if latent.centred
    }
    path_filter = PathFilter(latents, starts)
    states = None
    step = max(_VALUES_A_STRETCH // (rows * series), 8)
    for start in range(0, length, step):
        periods = slice(start, start + step)
        process = batched_process(spec, spec.process_params(without_paths, periods))
        if states is None:
            states = process.initial_states(rows, series)
        scored = data.is_scored[:, periods]
        terms = path_filter.terms(process, states, data.fed[:, periods], scored)
        if scored.any():
            yield terms[:, scored.any(axis=0)]


def later_terms(
    window: BuiltInCountSpec, sampled: Values, whole: BuiltInCountSpec, rng: np.random.Generator
) -> np.ndarray:
    """Score the periods of `whole` that follow a `window`, with the window's draws.

    Returns ``log p(x_t | past)`` on (draw, period). A path goes on from the window's end.
    """
    later_counts = whole.data.fed[:, len(window.data.index) :]
    step = max(_VALUES_A_BATCH // later_counts.size, 1)
    blocks = []
    for start in range(0, rows_in(sampled), step):
        batch = {name: rows[start : start + step] for name, rows in sampled.items()}
        blocks.append(_later_terms_of_batch(window, batch, whole, rng))
    return np.vstack(blocks)


def _later_terms_of_batch(
    window: BuiltInCountSpec, sampled: Values, whole: BuiltInCountSpec, rng: np.random.Generator
) -> np.ndarray:
    stop = len(window.data.index)
    counts, scored = whole.data.fed[:, stop:], whole.data.is_scored[:, stop:]
    horizon = counts.shape[1]
    future = window.future_values_of(whole, horizon)
    future |= dict.fromkeys(window.paths, np.zeros((1, horizon)))
    params = window.process_params_ahead(sampled, future, horizon, rng)
    process = batched_process(window, params, horizon)
    states = final_states(window, sampled, horizon)
    if not window.paths:
        return process.log_likelihood(process.means(states, counts), counts, scored).sum(axis=1)
    latents = window.latent_processes(sampled)
    ends = {name: latent.last_state(sampled[name]) for name, latent in latents.items()}
    return PathFilter(latents, ends).terms(process, states, counts, scored)


# Summaries of each term over the draws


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
    in_parts(lambda a, b: _fill_sums(terms, a, b, sums), count, terms.size, _TERMS_A_PART)
    low, top, mean, squares, likelihoods, weights = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        top = np.where(np.isnan(mean), np.nan, top)
        spread = top - low
        plain = np.where(spread < FADED, top - np.log(weights / draws), np.nan)
        lpd = top + np.log(likelihoods / draws)
        return TermMoments(lpd, squares / (draws - 1), spread, plain)


def _concatenated(blocks: list[TermMoments]) -> TermMoments:
    return TermMoments(*np.hstack(blocks))


@compiled
def _fill_sums(terms: np.ndarray, start: int, stop: int, sums: np.ndarray) -> None:
    """Summarise the terms from `start` to `stop` over the draws, in those columns of `sums`.

    Its rows are the lowest, the highest and the mean value, the sum of squared departures, the sum
    of the likelihoods relative to the highest, and the sum of their inverses, the weights.
    """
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


# Pareto-smoothed importance sampling


def _relative_efficiency(draws: Draws) -> float:
    """Return the mean effective share of the draws, as ``arviz.loo`` finds it."""
    if draws.shape[0] == 1:
        return 1.0
    posterior = draws.idata["posterior"].data_vars.values()
    listed = [v for v in posterior if "time" not in v.dims] or posterior
    entries = np.concatenate([v.to_numpy().reshape(*draws.shape, -1) for v in listed], axis=2)
    return float(array_stats.ess(entries, 0, 1, method="mean").mean() / np.prod(draws.shape))


def _arviz_loo(
    terms: np.ndarray, shape: tuple[int, int], efficiency: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each period's elpd and Pareto k by ArviZ, from its terms on (draw, period)."""
    if len(terms) < _MIN_DRAWS:
        raise _too_few_draws(len(terms))
    group = xr.Dataset({"terms": (("chain", "draw", "time"), terms.reshape(*shape, -1))})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The result carries its own warning.
        tree = xr.DataTree.from_dict({"log_likelihood": group})
        loo = arviz_stats.loo(tree, pointwise=True, reff=efficiency)
    return loo.elpd_i.to_numpy(), loo.pareto_k.to_numpy()


def smoothed_loo(terms: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each period's elpd and Pareto k by PSIS, from its terms on (period, draw).

    `efficiency` is the effective share of the draws, which sets the length of the smoothed tail.
    """
    draws = terms.shape[1]
    tail = int(3 * np.sqrt(draws / efficiency) if draws * efficiency > 225 else draws / 5)
    if tail < _MIN_TAIL:
        raise _too_few_draws(draws)
    # The lowest terms have the largest importance ratios, which are scaled to at most 1.
    ordered = np.sort(terms, axis=1)
    lowest = ordered[:, :1]
    ratios = np.exp(lowest - ordered)
    cutoff = ratios[:, [tail]]
    tail_ratios, tail_terms = ratios[:, tail - 1 :: -1], ordered[:, tail - 1 :: -1]
    with np.errstate(all="ignore"):
        k, scale = _fit_pareto(tail_ratios - cutoff)
        has_fit = np.isfinite(k)[:, None]
        depth = -np.log1p(-(np.arange(tail) + 0.5) / tail)
        quantiles = cutoff + (scale / k)[:, None] * np.expm1(k[:, None] * depth)
        smooth = np.where(has_fit, np.minimum(quantiles, 1), tail_ratios)
        # A weight that is not smoothed cancels against its own likelihood.
        changes = np.where(has_fit, np.log(smooth) + tail_terms - lowest, 0)
    total = np.logaddexp(np.log(draws - tail), np.logaddexp.reduce(changes, axis=1))
    elpd = lowest[:, 0] + total - np.log(ratios[:, tail:].sum(axis=1) + smooth.sum(axis=1))
    # A tail too heavy to fit at all is the least reliable.
    return elpd, np.where(np.isnan(k) & (cutoff[:, 0] < 1e-100), np.inf, k)


def _fit_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a generalised Pareto's shape and scale for each sorted row (Zhang, Stephens, 2009)."""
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


def _too_few_draws(draws: int) -> ValueError:
    return ValueError(
        Message(
            "too_few_draws_for_loo",
            "{draws} draws are too few for PSIS-LOO.",
            "Sample at least {least}.",
            draws=draws,
            least=_MIN_DRAWS,
        )
    )
