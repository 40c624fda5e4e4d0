"""Fitting a model again to its first periods, and leave-future-out cross-validation."""

import warnings
from collections.abc import Callable
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDDataLFO

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import check_count, child_seed, integer_seed
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.evaluation.criteria import later_terms
from senbd_bayes.fits.draws import log_likelihood_group, numbered, per_draw
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.inference.diagnostics import MAX_DIVERGENT_SHARE, chains_disagree
from senbd_bayes.inference.sampling import Sample, checked_options, progress_bar


def check_min_observations(spec: CountSpec, min_observations: int) -> int:
    """Return the size of the first training window, or raise if it leaves nothing to predict."""
    scored = spec.data.scored.size
    if check_count("min_observations", min_observations, MIN_PERIODS) >= scored:
        raise ValueError(
            f"min_observations is {min_observations}, but the series has only {scored} "
            "scored periods, so none is left to predict. Lower min_observations."
        )
    return min_observations


class Refitter:
    """Samples windows of one model, and remembers how many of those runs went badly."""

    def __init__(self, spec: CountSpec, seed: int, options: dict[str, Any]) -> None:
        if spec.no_refit:
            raise ValueError(
                f"This needs refits, which cannot be done. {spec.no_refit} Go by LOO, or "
                "sample each window yourself."
            )
        self.spec, self.seed, self._options = spec, seed, checked_options(options)
        self.runs = self.doubtful = 0

    def __call__(self, stop: int) -> tuple[CountSpec, Sample]:
        """Sample the periods before `stop`; neither priors nor seed depend on any others."""
        window = self.spec.window(stop)
        sample = window.sample(child_seed(self.seed, stop), self._options)
        diverging = sample.statistics["diverging"]
        free = (sample.sampled[parameter.name] for parameter in window.free)
        self.runs += 1
        self.doubtful += bool(
            np.mean(diverging) > MAX_DIVERGENT_SHARE or chains_disagree(free, diverging.shape)
        )
        return window, sample

    def warn(self) -> None:
        """Say so if any run went badly."""
        if self.doubtful:
            warnings.warn(
                f"{self.doubtful} of {self.runs} refits diverged or did not converge, so their "
                "scores are doubtful. Raise min_observations, or pass more tune and draws.",
                ReliabilityWarning,
                stacklevel=3,
            )


class _Wrapper(arviz_stats.SamplingWrapper):
    """Lets ArviZ refit. It counts scored periods, and excludes all from some origin on."""

    def __init__(self, refit: Refitter, show: Callable[[int], None]) -> None:
        super().__init__(refit.spec)
        self._refit, self._show = refit, show

    def sel_observations(self, idx: np.ndarray) -> tuple[int, np.ndarray]:
        self._show(int(idx[0]))
        excluded = self.model.data.scored[idx]
        return int(excluded[0]), excluded

    def sample(self, modified_observed_data: int) -> tuple[CountSpec, Sample]:
        self._latest = self._refit(modified_observed_data)
        return self._latest

    def get_inference_data(self, fitted_model: tuple[CountSpec, Sample]) -> xr.DataTree:
        window, sample = fitted_model
        free = {parameter.name: sample.sampled[parameter.name] for parameter in window.free}
        labels = numbered(*sample.statistics["diverging"].shape)
        return xr.DataTree.from_dict({"posterior": per_draw(window, free, labels)})

    def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: xr.DataTree) -> xr.DataArray:
        (window, sample), stop = self._latest, excluded_obs[0]
        rng = np.random.default_rng([self._refit.seed, stop])
        terms = later_terms(window, sample.sampled, self.model, rng)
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
    spec, (chains, length) = draws.count_spec, draws.shape
    scored, tune = spec.terms_index, int(fit.idata["posterior"].attrs.get("tune", 500))
    seed = integer_seed(draws.seed if random_seed is None else random_seed)
    refit = Refitter(spec, seed, {"draws": length, "chains": chains, "tune": tune} | options)
    check_min_observations(spec, min_observations)
    if not (groups := log_likelihood_group(spec, draws.sampled, numbered(*draws.shape))):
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
