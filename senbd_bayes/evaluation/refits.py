"""Leave-future-out cross-validation, and the refits to early periods that backtests share."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDDataLFO

from senbd_bayes.aliases import Seed, Values
from senbd_bayes.core.arguments import check_count, child_seed, integer_seed
from senbd_bayes.data.counts import time_coordinate
from senbd_bayes.data.limits import MIN_PERIODS
from senbd_bayes.errors import Message, Phrase, ReliabilityWarning
from senbd_bayes.evaluation.criteria import later_terms
from senbd_bayes.fits.draws import log_likelihood_group, numbered, per_draw
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.inference.sampling import (
    MAX_DIVERGENT_SHARE,
    Sample,
    chains_disagree,
    checked_options,
    progress_bar,
)
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.models.fitting import sample_posterior

_MIN_OBSERVATIONS = Phrase("min_observations", "--min-observations")


def lfo(
    fit: Fit,
    min_observations: int = 20,
    *,
    method: str = "approx",
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: object,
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
    spec = draws.count_spec
    scored = spec.data.terms_index
    chains, length = draws.shape
    tune = int(fit.idata["posterior"].attrs.get("tune", 500))
    seed = integer_seed(draws.seed if random_seed is None else random_seed)
    refit = Refitter(spec, seed, {"draws": length, "chains": chains, "tune": tune, **options})
    check_min_observations(spec, min_observations)
    groups = log_likelihood_group(spec, draws.sampled, numbered(chains, length))
    if not groups:
        raise ValueError(
            Message(
                "lfo_too_many_periods",
                "Leave-future-out holds all terms in memory, and {periods:,} periods are too many.",
                "Use backtest with a large step instead.",
                periods=scored.size,
            )
        )
    label = f"Leave-future-out, {fit.model.title}" if progressbar else None
    tree = xr.DataTree.from_dict(groups)
    with progress_bar(label, scored.size) as show, warnings.catch_warnings():
        # Frequent refits cost time, not accuracy.
        warnings.filterwarnings("ignore", "LFO-CV triggered")
        result = arviz_stats.lfo_cv(
            tree, _ArviZRefitter(refit, show), min_observations, 1, pointwise=True, method=method
        )
    refit.warn_of_doubtful_runs()
    labels = time_coordinate(scored[min_observations:])
    for name in ("elpd_i", "p_lfo_i", "pareto_k"):
        if result[name] is not None:
            result[name] = result[name].assign_coords(labels)
    if result.n_data_points == 1:
        result.se = np.nan
    result.warning = refit.doubtful > 0
    return result


def check_min_observations(spec: CountSpec, min_observations: int) -> None:
    """Refuse a first training window that leaves nothing to predict."""
    scored = spec.data.scored.size
    if check_count("min_observations", min_observations, MIN_PERIODS) >= scored:
        raise ValueError(
            Message(
                "nothing_left_to_predict",
                "min_observations is {size}, but the series has only {scored} scored periods, so "
                "none is left to predict.",
                "Lower {argument}.",
                size=min_observations,
                scored=scored,
                argument=_MIN_OBSERVATIONS,
            )
        )


class Refit(NamedTuple):
    """A model of the first periods alone, and its posterior draws."""

    window: BuiltInCountSpec
    sample: Sample

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of chains and of draws."""
        return self.sample.statistics["diverging"].shape

    @property
    def free_values(self) -> Values:
        """The draws of the parameters that are not fixed."""
        return {free.name: self.sample.sampled[free.name] for free in self.window.free}

    @property
    def is_doubtful(self) -> bool:
        """Whether the sampler diverged, or its chains disagree."""
        if np.mean(self.sample.statistics["diverging"]) > MAX_DIVERGENT_SHARE:
            return True
        return bool(chains_disagree(self.free_values.values(), self.shape))


class Refitter:
    """Fits one model again to its first periods, and counts the runs that sampled badly."""

    def __init__(self, spec: CountSpec, seed: int, options: Mapping[str, object]) -> None:
        if spec.no_refit or not isinstance(spec, BuiltInCountSpec):
            raise ValueError(
                Message(
                    "refits_impossible",
                    "This needs refits, which cannot be done. {reason}",
                    "Go by LOO, or sample each window yourself.",
                    reason=spec.no_refit,
                )
            )
        self.spec = spec
        self.seed = seed
        self._options = checked_options(options)
        self.runs = 0
        self.doubtful = 0

    def __call__(self, stop: int) -> Refit:
        """Sample the periods before `stop`; neither priors nor seed depend on any others."""
        window = self.spec.window(stop)
        refit = Refit(window, sample_posterior(window, child_seed(self.seed, stop), self._options))
        self.runs += 1
        if refit.is_doubtful:
            self.doubtful += 1
        return refit

    def warn_of_doubtful_runs(self) -> None:
        """Issue one `ReliabilityWarning` for all the runs that sampled badly, if any did."""
        if self.doubtful:
            message = Message(
                "refits_doubtful",
                "{doubtful} of {runs} refits diverged or did not converge, so their scores are "
                "doubtful.",
                "Raise {argument}, or pass more tune and draws.",
                doubtful=self.doubtful,
                runs=self.runs,
                argument=_MIN_OBSERVATIONS,
            )
            warnings.warn(message, ReliabilityWarning, stacklevel=3)


class _ArviZRefitter(arviz_stats.SamplingWrapper):
    """A `Refitter` behind the interface that ``arviz.lfo_cv`` calls, under ArviZ's own names.

    ArviZ numbers the scored periods alone, and excludes all of them from some origin on.
    """

    def __init__(self, refit: Refitter, show: Callable[[int], None]) -> None:
        super().__init__(refit.spec)
        self._refit = refit
        self._show = show

    def sel_observations(self, idx: np.ndarray) -> tuple[int, np.ndarray]:
        """Return where the window stops, and the excluded periods' positions among all."""
        self._show(int(idx[0]))
        excluded = self._refit.spec.data.scored[idx]
        return int(excluded[0]), excluded

    def sample(self, modified_observed_data: int) -> Refit:
        """Fit the periods before the stop that `sel_observations` gave."""
        self._latest = self._refit(modified_observed_data)
        return self._latest

    def get_inference_data(self, fitted_model: Refit) -> xr.DataTree:
        """Return a refit's posterior."""
        labels = numbered(*fitted_model.shape)
        posterior = per_draw(fitted_model.window, fitted_model.free_values, labels)
        return xr.DataTree.from_dict({"posterior": posterior})

    def log_likelihood__i(self, excluded_obs: np.ndarray, idata__i: xr.DataTree) -> xr.DataArray:
        """Return the excluded periods' terms under the latest refit."""
        latest, stop = self._latest, excluded_obs[0]
        rng = np.random.default_rng([self._refit.seed, stop])
        terms = later_terms(latest.window, latest.sample.sampled, self._refit.spec, rng)
        terms = terms[:, excluded_obs - stop].reshape(*latest.shape, -1)
        return xr.DataArray(terms, dims=("chain", "draw", "time"))
