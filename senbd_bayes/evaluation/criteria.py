"""WAIC and PSIS-LOO from a fit's terms, taken a stretch of periods at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from arviz_stats.utils import ELPDData, ELPDDataLOO

from senbd_bayes.evaluation.psis import smoothed_loo
from senbd_bayes.models.fit import Fit, require_fit
from senbd_bayes.models.sampling import time_coordinate

# WAIC is unreliable where a term's variance is above this (Vehtari, Gelman and Gabry, 2017).
MAX_TERM_VARIANCE = 0.4
# On longer series, weights that all lie within a factor of e are not smoothed. Such weights have
# no tail to smooth, and fitting one for every period would take most of a comparison's time.
_ALWAYS_SMOOTHED = 2000


@dataclass(kw_only=True, repr=False)
class Waic(ELPDData):
    """WAIC in the shape of ArviZ's results."""

    _kind: ClassVar[str] = "waic"


def _term_blocks(fit: Fit) -> Iterator[np.ndarray]:
    return fit._spec.log_likelihood_blocks(fit._vectors)


def _log_mean_exp(terms: np.ndarray) -> np.ndarray:
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).mean(axis=0))


def _by_period(fit: Fit, values: np.ndarray) -> xr.DataArray:
    spec = fit._spec
    return xr.DataArray(values, time_coordinate(spec.counts.index[spec.scored]), ["time"])


def _totals(fit: Fit, elpd_i: np.ndarray, p_i: np.ndarray) -> dict[str, Any]:
    return {
        "elpd": float(elpd_i.sum()),
        "se": float(np.sqrt(elpd_i.size * elpd_i.var(ddof=1))),
        "p": float(p_i.sum()),
        "n_samples": int(np.prod(fit._shape)),
        "n_data_points": elpd_i.size,
        "scale": "log",
        "elpd_i": _by_period(fit, elpd_i),
    }


def waic(fit: Fit) -> Waic:
    """Compute the widely applicable information criterion, as R's ``loo::waic`` does.

    Like LOO it scores ``log p(x_t | past)`` with the whole series in the posterior, so it does not
    measure forecasting; `lfo` does.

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
    return _waic(fit, *np.hstack([_moments(terms) for terms in _term_blocks(require_fit(fit))]))


def _moments(terms: np.ndarray) -> list[np.ndarray]:
    return [_log_mean_exp(terms), terms.var(axis=0, ddof=1)]


def _waic(fit: Fit, lpd: np.ndarray, p_i: np.ndarray) -> Waic:
    warning = bool((p_i > MAX_TERM_VARIANCE).any())
    return Waic(**_totals(fit, lpd - p_i, p_i), warning=warning, good_k=np.nan)


def waic_and_loo(fit: Fit) -> dict[str, ELPDData]:
    """Return `waic` and what ``arviz.loo`` does, in one pass that never holds every term."""
    chains, draws = fit._shape
    efficiency = 1.0
    if chains > 1:
        posterior = fit.idata["posterior"].data_vars.values()
        entries = np.concatenate([v.to_numpy().reshape(chains, draws, -1) for v in posterior], 2)
        efficiency = array_stats.ess(entries, 0, 1, method="mean").mean() / (chains * draws)
    least_spread = 1.0 if fit._spec.scored.size > _ALWAYS_SMOOTHED else 1e-12
    results = []
    for terms in _term_blocks(fit):
        elpd_i, k = np.full((2, terms.shape[1]), np.nan)
        rough = np.ptp(terms, axis=0) > least_spread
        elpd_i[~rough] = -_log_mean_exp(-terms.compress(~rough, axis=1))
        elpd_i[rough], k[rough] = smoothed_loo(terms.T[rough], efficiency)
        results.append([*_moments(terms), elpd_i, k])
    lpd, variances, elpd_i, k = np.hstack(results)
    good_k = min(1 - 1 / np.log10(chains * draws), 0.7)
    loo = ELPDDataLOO(
        **_totals(fit, elpd_i, lpd - elpd_i),
        warning=bool((k > good_k).any()),
        good_k=good_k,
        pareto_k=_by_period(fit, k),
    )
    return {"waic": _waic(fit, lpd, variances), "loo": loo}
