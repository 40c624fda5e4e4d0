"""WAIC and PSIS-LOO from a fit's terms, taken a stretch of periods at a time."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDData, ELPDDataLOO

from senbd_bayes.data.record import time_coordinate
from senbd_bayes.evaluation.fair_terms import scored_draws, term_blocks
from senbd_bayes.evaluation.psis import smoothed_loo
from senbd_bayes.fits.draws import Draws
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.groups import can_hold_terms
from senbd_bayes.process.term_moments import term_moments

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
    return xr.DataArray(values, time_coordinate(draws.definition.terms_index), ["time"])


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
    long = not can_hold_terms(draws.definition, count)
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
