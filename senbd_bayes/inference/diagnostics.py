"""Whether a sampler's draws can be trusted, and what to try when they cannot."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.001


class Diagnostics(NamedTuple):
    """The worst convergence figures over a fit's parameters.

    Attributes
    ----------
    r_hat : float
        The largest rank-normalised R-hat; NaN with one chain.
    ess_bulk, ess_tail : float
        The smallest effective sample sizes.
    divergences, draws : int
        Divergent draws, and all draws.
    """

    r_hat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    draws: int

    @property
    def problems(self) -> list[str]:
        """A sentence, with its remedy, for each figure that falls short."""
        found = []
        if self.divergences > MAX_DIVERGENT_SHARE * self.draws:
            found.append(
                f"{self.divergences} of {self.draws} draws diverged, so the posterior may be "
                "biased. Try target_accept=0.99, or tighter priors."
            )
        if self.r_hat > MAX_R_HAT:
            found.append(
                f"The chains disagree (R-hat {self.r_hat:.4f}, above {MAX_R_HAT}). Try more "
                "tune and draws, or fix a parameter that the data does not determine."
            )
        if not (ess := min(self.ess_bulk, self.ess_tail)) >= MIN_ESS:
            found.append(
                f"The effective sample size is only {ess:.0f}, under {MIN_ESS}, so intervals are "
                "imprecise. Try more draws."
            )
        return found


def _varying(parameters: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return the entries on (entry, chain, draw), passing over those that are held constant."""
    draws = np.concatenate([array.reshape(*shape, -1) for array in parameters], axis=2)
    return np.moveaxis(draws[..., np.ptp(draws, axis=(0, 1)) > 0], 2, 0)


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    """Rank-normalise each entry. ArviZ would do that anew for every figure, an entry at a time."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    ranks = rankdata(halves.reshape(len(halves), -1), axis=1)
    return ndtri((ranks - 3 / 8) / (ranks.shape[1] + 1 / 4)).reshape(halves.shape)


def _r_hat_and_bulk(draws: np.ndarray) -> tuple[float, float]:
    """Return the worst of ArviZ's rank-normalised R-hat and bulk ESS."""
    from arviz_stats.base import array_stats

    if not len(draws):
        return np.inf, 0.0
    if (half := draws.shape[2] // 2) < 4:  # ArviZ would refuse such halves as too short.
        r_hat = array_stats.rhat(draws).max() if draws.shape[1] > 1 else np.nan
        return float(r_hat), float(array_stats.ess(draws).min())
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    scores = _normal_scores(halves)
    bulk = float(array_stats.ess(scores, method="identity").min())
    if draws.shape[1] == 1:
        return np.nan, bulk
    folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    r_hats = [array_stats.rhat(part, method="identity") for part in (scores, folded)]
    return float(np.fmax(*r_hats).max()), bulk


def chains_disagree(parameters: Iterable[np.ndarray], shape: tuple[int, ...]) -> bool:
    """Return whether R-hat is too high for a run among many, some of which pass 1.01 by chance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return _r_hat_and_bulk(_varying(parameters, shape))[0] > 1.05


def diagnose(parameters: Iterable[np.ndarray], diverging: np.ndarray) -> Diagnostics:
    """Summarise arrays on (chain, draw, ...)."""
    from arviz_stats.base import array_stats

    draws = _varying(parameters, diverging.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat, bulk = _r_hat_and_bulk(draws)
        tail = float(array_stats.ess(draws, method="tail", prob=0.05).min()) if len(draws) else 0.0
    return Diagnostics(r_hat, bulk, tail, int(diverging.sum()), diverging.size)
