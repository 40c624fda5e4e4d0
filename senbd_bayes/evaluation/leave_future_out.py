"""Leave-future-out cross-validation, through ArviZ."""

import warnings
from collections.abc import Callable
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDDataLFO

from senbd_bayes.evaluation.refits import Refitter, check_min_observations
from senbd_bayes.inference.progress import progress_bar
from senbd_bayes.models.fit import Fit, require_fit
from senbd_bayes.models.sampling import (
    Draws,
    Seed,
    integer_seed,
    log_likelihood_group,
    posterior_dataset,
    time_coordinate,
)
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.likelihood import Filter


class _Wrapper(arviz_stats.SamplingWrapper):
    """Lets ArviZ refit. It counts scored periods, and excludes all from some origin on."""

    def __init__(self, refit: Refitter, show: Callable[[int], None]) -> None:
        super().__init__(refit.spec)
        self._refit, self._show = refit, show

    def sel_observations(self, idx: np.ndarray) -> tuple[int, np.ndarray]:
        self._show(int(idx[0]))
        excluded = self.model.scored[idx]
        return int(excluded[0]), excluded

    def sample(self, modified_observed_data: int) -> tuple[Specification, Draws]:
        self._latest = self._refit(modified_observed_data)
        return self._latest

    def get_inference_data(self, fitted_model: tuple[Specification, Draws]) -> xr.DataTree:
        return xr.DataTree.from_dict({"posterior": posterior_dataset(*fitted_model)})

    def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: xr.DataTree) -> xr.DataArray:
        window, draws = self._latest
        table, stop = window.table_of(self.model), excluded_obs[0]
        running = Filter.start(window.structure, window.vectors(draws.stated), table.shape[1])
        running.skip(table[:, :stop])
        terms = running.log_likelihood(table[:, stop:])[:, excluded_obs - stop]
        shape = draws.statistics["diverging"].shape
        return xr.DataArray(terms.reshape(*shape, -1), dims=("chain", "draw", "time"))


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

    Default and uniform priors are scaled afresh to each training window.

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
    spec = require_fit(fit)._spec
    check_min_observations(spec, min_observations)
    chains, draws = fit._shape
    if not (groups := log_likelihood_group(spec, fit._vectors, chains)):
        raise ValueError(
            f"Leave-future-out holds all terms in memory, and {spec.scored.size:,} periods "
            "are too many. Use backtest with a large step instead."
        )
    sampled = fit.idata["posterior"].attrs
    options = {"draws": draws, "chains": chains, "tune": int(sampled["tune"])} | options
    seed = integer_seed(fit._seed if random_seed is None else random_seed)
    refit = Refitter(spec, seed, options)
    label = f"Leave-future-out, {fit.model.title}" if progressbar else None
    tree = xr.DataTree.from_dict(groups)
    with progress_bar(label, spec.scored.size) as show, warnings.catch_warnings():
        # Frequent refits cost time, not accuracy.
        warnings.filterwarnings("ignore", "LFO-CV triggered")
        result = arviz_stats.lfo_cv(
            tree, _Wrapper(refit, show), min_observations, 1, pointwise=True, method=method
        )
    refit.warn()
    labels = time_coordinate(spec.counts.index[spec.scored[min_observations:]])
    for name in ("elpd_i", "p_lfo_i", "pareto_k"):
        if result[name] is not None:
            result[name] = result[name].assign_coords(labels)
    if result.n_data_points == 1:
        result.se = np.nan
    result.warning = refit.doubtful > 0
    return result
