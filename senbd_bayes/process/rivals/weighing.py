"""The best baseline with excitation against the best without."""

from typing import NamedTuple

import numpy as np

from senbd_bayes.process.cores import one_blas_thread
from senbd_bayes.process.distributions import MOVING_SHAPE
from senbd_bayes.process.rivals.baselines import ORDERS, Baseline, Model, best_of
from senbd_bayes.process.rivals.features import Stage, search
from senbd_bayes.process.rivals.series import Series, prepare

REQUIRED_GAIN = 3.0
# Excitation may explain features that the search took, so the stages this near its end compete.
_WITHIN_REACH = 10.0


class Rival(NamedTuple):
    """A baseline's log marginal likelihood without excitation and with it, and its nu."""

    baseline: Baseline
    without_excitation: float
    with_excitation: float
    nu: float

    @property
    def name(self) -> str:
        """A label for a table, such as "walk + 2 jumps"."""
        return self.baseline.name


class Weighing(NamedTuple):
    """The evidence for excitation in one series.

    Attributes
    ----------
    gain : float
        The best log marginal likelihood with excitation less the best without; never negative.
    found : bool
        Whether the gain is over `REQUIRED_GAIN`.
    rivals : tuple of Rival
        The baselines that competed, the best without excitation first. There are none when under
        three periods, or only zeros, could be scored.
    best_rival : Baseline
        The best baseline without excitation.
    nu : float
        The branching ratio of the best model with excitation. Its decay is held to 0.5, so it runs
        low when the memory is long, and beside a drift it is held to 0.9.
    steady_gain : float
        What nu and a free decay add to SE-NBD's maximum log-likelihood on a steady baseline, over
        the same periods. Over `REQUIRED_GAIN` there is dependence, whatever its source.
    """

    gain: float
    found: bool
    rivals: tuple[Rival, ...]
    best_rival: Baseline
    nu: float
    steady_gain: float


@one_blas_thread()
def weigh_excitation(
    counts: np.ndarray,
    *,
    exposure: np.ndarray | None = None,
    design: np.ndarray | None = None,
    known: np.ndarray | None = None,
    presample: int = 0,
) -> Weighing:
    """Weigh excitation against baselines that trend, walk, curve, jump or have a season.

    Parameters
    ----------
    counts : ndarray
        One checked series, with NaN for a gap. Up to five counts at its start, and after a gap of
        five or more, only start the history.
    exposure : ndarray, optional
        A multiplier of each period's baseline. A period with 0 is not scored.
    design : ndarray, optional
        Covariates of every rival's log baseline, on (term, period).
    known : ndarray, optional
        A non-negative addition to each period's mean, such as other series' excitation.
    presample : int
        The number of leading periods that excite later ones but are not scored.

    Returns
    -------
    Weighing
    """
    counts = np.asarray(counts, dtype=float)
    series = prepare(
        counts,
        np.ones(counts.size) if exposure is None else np.asarray(exposure, dtype=float),
        np.empty((0, counts.size)) if design is None else np.asarray(design, dtype=float),
        np.zeros(counts.size) if known is None else np.asarray(known, dtype=float),
        presample,
    )
    if series is None:
        return Weighing(0.0, False, (), Baseline(), 0.0, 0.0)
    rivals = []
    for model, fit in _contenders(series):
        without, excited = model.fit_both(fit)
        scores = float(without.score), float(excited.score)
        rivals.append(Rival(model.baseline, *scores, excited.point.nu))
    rivals.sort(key=lambda rival: -rival.without_excitation)
    best = max(rivals, key=lambda rival: rival.with_excitation)
    gain = best.with_excitation - rivals[0].without_excitation
    return Weighing(
        gain, gain > REQUIRED_GAIN, tuple(rivals), rivals[0].baseline, best.nu, _steady_gain(series)
    )


def _stage(series: Series, baseline: Baseline) -> Stage:
    model = Model(series, baseline)
    return Stage(model, model.fit())


def _contenders(series: Series) -> list[Stage]:
    """Return the plain baselines, and the best of those with features, all without excitation."""
    plain = [_stage(series, Baseline(drift)) for drift in ORDERS]
    paths = [stage for stage in plain if stage.model.order]
    featured: list[Stage] = []
    for start in sorted(paths, key=lambda stage: -stage.fit.score):
        featured += search(start, max(stage.fit.score for stage in plain + featured))
    if featured:
        best = max(featured, key=lambda stage: stage.fit.score).model.baseline
        tried = {stage.model.baseline for stage in plain + featured}
        # The best features may need another path, or none.
        others = [
            best._replace(drift=drift, episode=best.episode if order else None)
            for drift, order in ORDERS.items()
        ]
        featured += [_stage(series, baseline) for baseline in others if baseline not in tried]
    least = max(stage.fit.score for stage in plain + featured) - _WITHIN_REACH
    return plain + [stage for stage in featured if stage.fit.score > least]


def _steady_gain(series: Series) -> float:
    """Return the gain in SE-NBD's maximum log-likelihood over nu = 0, with memory of any length."""
    model = Model(series, Baseline(), classical=True)
    guess = best_of(model.at(point, MOVING_SHAPE) for point in model.first_guesses())
    without = model.climb(guess, excited=False)
    starts = [without.point._replace(nu=0.3, decay=decay) for decay in (0.1, 0.85)]
    fits = [model.climb(model.at(start, MOVING_SHAPE), excited=True) for start in starts]
    return float(best_of([without, *fits]).score - without.score)
