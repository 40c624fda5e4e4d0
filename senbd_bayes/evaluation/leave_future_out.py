"""Leave-future-out cross-validation, through ArviZ."""

import warnings
from collections.abc import Callable
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDDataLFO

from senbd_bayes.data.record import time_coordinate
from senbd_bayes.evaluation.fair_terms import later_terms
from senbd_bayes.evaluation.refits import Refitter, check_min_observations
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.groups import log_likelihood_group, numbered, per_draw
from senbd_bayes.fits.protocol import CountDefinition
from senbd_bayes.inference.progress import progress_bar
from senbd_bayes.inference.sampling import Sample
from senbd_bayes.inference.seeds import Seed, integer_seed


class _Wrapper(arviz_stats.SamplingWrapper):
    """Lets ArviZ refit. It counts scored periods, and excludes all from some origin on."""

    def __init__(self, refit: Refitter, show: Callable[[int], None]) -> None:
        super().__init__(refit.definition)
        self._refit, self._show = refit, show

    def sel_observations(self, idx: np.ndarray) -> tuple[int, np.ndarray]:
        self._show(int(idx[0]))
        excluded = self.model.record.scored[idx]
        return int(excluded[0]), excluded

    def sample(self, modified_observed_data: int) -> tuple[CountDefinition, Sample]:
        self._latest = self._refit(modified_observed_data)
        return self._latest

    def get_inference_data(self, fitted_model: tuple[CountDefinition, Sample]) -> xr.DataTree:
        window, sample = fitted_model
        free = {parameter.name: sample.stated[parameter.name] for parameter in window.free}
        labels = numbered(*sample.statistics["diverging"].shape)
        return xr.DataTree.from_dict({"posterior": per_draw(window, free, labels)})

    def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: xr.DataTree) -> xr.DataArray:
        (window, sample), stop = self._latest, excluded_obs[0]
        rng = np.random.default_rng([self._refit.seed, stop])
        terms = later_terms(window, sample.stated, self.model, rng)
        shape = sample.statistics["diverging"].shape
        terms = terms[:, excluded_obs - stop].reshape(*shape, -1)
        return xr.DataArray(terms, dims=("chain", "draw", "time"))


def lfo(
    fit: Fit,
    min_observations: int = 20,
    *,
    method: str = "approx",
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> ELPDDataLFO:
    """Score each period by its prediction from earlier periods alone, with ``arviz.lfo_cv``.

    Default and uniform priors are scaled afresh to each training window. A path goes on from the
    end of that window, and learns from each later count only once it has predicted it.

    Parameters
    ----------
    fit : Fit
        From `sample` or `load`.
    min_observations : int, default 20
        The scored periods in the first training window.
    method : {"approx", "exact"}
        Reweight the draws until Pareto's k passes 0.7 and only then refit, or refit every time.
    random_seed : int or numpy.random.Generator, optional
        By default the fit's own seed.
    progressbar : bool, default True
        Show a bar on standard error.
    **options
        Passed to the refits' sampler. They use the fit's draws, tune and chains by default.

    Returns
    -------
    arviz_stats.ELPDDataLFO
        With `elpd` (higher is better), `se`, `elpd_i` for each period, and `n_refits`.
    """
    draws = draws_of(fit)
    definition, (chains, length) = draws.process, draws.shape
    scored, tune = definition.terms_index, int(fit.idata["posterior"].attrs.get("tune", 500))
    seed = integer_seed(draws.seed if random_seed is None else random_seed)
    refit = Refitter(definition, seed, {"draws": length, "chains": chains, "tune": tune} | options)
    check_min_observations(definition, min_observations)
    if not (groups := log_likelihood_group(definition, draws.stated, numbered(*draws.shape))):
        raise ValueError(
            f"Leave-future-out holds all terms in memory, and {scored.size:,} periods "
            "are too many. Use backtest with a large step instead."
        )
    label = f"Leave-future-out, {fit.model.title}" if progressbar else None
    tree = xr.DataTree.from_dict(groups)
    with progress_bar(label, scored.size) as show, warnings.catch_warnings():
        # Frequent refits cost time, not accuracy.
        warnings.filterwarnings("ignore", "LFO-CV triggered")
        result = arviz_stats.lfo_cv(
            tree, _Wrapper(refit, show), min_observations, 1, pointwise=True, method=method
        )
    refit.warn()
    labels = time_coordinate(scored[min_observations:])
    for name in ("elpd_i", "p_lfo_i", "pareto_k"):
        if result[name] is not None:
            result[name] = result[name].assign_coords(labels)
    if result.n_data_points == 1:
        result.se = np.nan
    result.warning = refit.doubtful > 0
    return result
