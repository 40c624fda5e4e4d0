"""The search for the best null model, weighed against the best model with excitation.

The Gaussian model at a fit's mode predicts the gain of a jump in every period, and of a wave of
every length, at once. Only the most promising are fitted.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from senbd_bayes.core.families import MOVING_SHAPE
from senbd_bayes.core.threads import one_blas_thread
from senbd_bayes.verdict import laplace
from senbd_bayes.verdict.null_models import (
    ORDERS,
    Baseline,
    Fitted,
    Model,
    Season,
    Series,
    best_of,
    jump_cost,
    jump_scale,
    prepare,
    season_cost,
    wave_scale,
    waves,
)

MAX_STEPS = 10
MAX_SEASONS = 2
MAX_HARMONICS = 16
# A prediction keeps the path and the noise that the missing feature has inflated, so it runs low.
_BENEFIT_OF_DOUBT = 3.0
_CONCENTRATION = 0.4  # the share of a path's movement, beyond an even one, that suggests an episode
_PADDING = 16  # frequencies tried for each of the periodogram's own


class Stage(NamedTuple):
    """A model and its maximum without excitation."""

    model: Model
    fit: Fitted


def search(plain: Stage, target: float) -> list[Stage]:
    """Add the feature that gains most, for as long as one gains; return the stages after `plain`.

    The search is given up when gains like the last could not bring the score to `target`.
    """
    stages, stage = [plain], plain
    for steps_left in reversed(range(MAX_STEPS)):
        trials = [_fit(baseline, stage) for baseline in _proposals(stage)]
        if not trials:
            break
        # One side of a dip may gain nothing without the other, so one loss is forgiven.
        behind = stage is not stages[-1]
        stage = max(trials, key=lambda trial: trial.fit.score)
        gain = stage.fit.score - stages[-1].fit.score
        if gain > 0:
            stages.append(stage)
            if stage.fit.score + steps_left * gain < target:
                return stages[1:]
        elif behind or gain < -2 * _BENEFIT_OF_DOUBT:
            break
    stages[-1] = _relocate_jumps(stages[-1])
    return stages[1:]


def _proposals(stage: Stage) -> Iterator[Baseline]:
    series, baseline = stage.model.series, stage.model.baseline
    jump_gains, pulls = _scan(stage)
    if jump_gains.max() > jump_cost(series) - _BENEFIT_OF_DOUBT:
        yield _with_jump(stage.model, jump_gains)
    if len(baseline.seasons) < MAX_SEASONS:
        gain, season = _best_season(stage, pulls)
        if gain > season_cost(series) - _BENEFIT_OF_DOUBT:
            yield baseline._replace(seasons=(*baseline.seasons, season))
    for index, (period, harmonics) in enumerate(baseline.seasons):
        more = min(2 * harmonics + 1, MAX_HARMONICS, int(period / 2 + 0.1))
        if more > harmonics and 2 * period <= pulls.size:
            seasons = list(baseline.seasons)
            seasons[index] = Season(period, more)
            yield baseline._replace(seasons=tuple(seasons))
    if baseline.episode is None and (episode := _busiest(stage)):
        yield baseline._replace(episode=episode)


def _busiest(stage: Stage) -> tuple[int, int] | None:
    """Return the stretch in which the path moves most, if that is far more than its share."""
    model, fit = stage
    squares = np.diff(fit.state[len(model.columns) :], model.order) ** 2
    excess = np.append(0.0, np.cumsum(squares - squares.mean()))
    end = int(np.argmax(excess - np.minimum.accumulate(excess)))
    start = int(np.argmin(excess[: end + 1]))
    if excess[end] - excess[start] <= _CONCENTRATION * squares.sum():
        return None
    margin = (end - start) // 5
    first, last = max(start - margin, 0), min(end + margin, squares.size) + model.order - 1
    return model.series.offset + first, model.series.offset + last


def _with_jump(model: Model, gains: np.ndarray) -> Baseline:
    jump = model.series.offset + int(gains.argmax())
    return model.baseline._replace(jumps=tuple(sorted({*model.baseline.jumps, jump})))


def _fit(baseline: Baseline, like: Stage) -> Stage:
    """Fit a baseline, moving the lengths of its seasons to where they fit best."""
    model, fit = Model(like.model.series, baseline), like.fit
    for _ in range(2 if baseline.seasons else 1):
        for _ in range(2 if baseline.seasons else 0):
            model = _retune(model, model.at(fit.point, fit.family))
        fit = model.fit(fit)
    return Stage(model, fit)


def _retune(model: Model, fit: Fitted) -> Model:
    """Take one Gauss-Newton step in the frequency of each season."""
    seasons, (terms, periods) = model.baseline.seasons, model.columns.shape
    first, slopes = terms - 2 * sum(season.harmonics for season in seasons), []
    for season in seasons:
        cosines, sines = fit.state[first : first + 2 * season.harmonics].reshape(-1, 2).T
        turned = np.column_stack([sines, -cosines]) * np.arange(1, season.harmonics + 1)[:, None]
        by_phase = turned.ravel() @ waves(season, periods)
        slopes.append(by_phase * 2 * np.pi * np.arange(periods) / periods)
        first += 2 * season.harmonics
    state = np.empty(terms + len(seasons) + periods)
    laplace.solve(
        *fit.working,
        np.vstack([model.columns, *slopes]),
        np.append(model.precisions, np.ones(len(seasons))),
        model.order,
        model.variances(fit.point),
        state,
    )
    tuned = []
    for season, cycles in zip(seasons, np.nan_to_num(state[terms:-periods]), strict=True):
        frequency = 1 / season.period + np.clip(cycles, -0.25, 0.25) / periods
        tuned.append(season._replace(period=float(1 / np.clip(frequency, 1 / periods, 0.5))))
    return Model(model.series, model.baseline._replace(seasons=tuple(tuned)))


def _relocate_jumps(stage: Stage) -> Stage:
    """Look again for each jump, now that the path no longer bends to follow it."""
    for jump in stage.model.baseline.jumps:
        baseline = stage.model.baseline
        others = tuple(other for other in baseline.jumps if other != jump)
        model = Model(stage.model.series, baseline._replace(jumps=others))
        gains, _ = _scan(Stage(model, model.at(stage.fit.point, stage.fit.family)))
        if (moved := _with_jump(model, gains)) != baseline:
            stage = max(stage, _fit(moved, stage), key=lambda trial: trial.fit.score)
    return stage


def _scan(stage: Stage) -> tuple[np.ndarray, np.ndarray]:
    """Return the predicted gain of a jump in each period, and the score of each log baseline."""
    model, fit = stage
    weights, response = fit.working
    gains, _ = laplace.filter_gains(weights, model.order, model.variances(fit.point))
    residual = response - fit.state[: len(model.columns)] @ model.columns
    errors = np.vstack([model.columns, residual])
    for row in errors:
        laplace.innovations(gains, row, row)
    scores = np.array([laplace.smooth(gains, row)[0] for row in errors])
    # What the present columns can imitate of a jump is no information on it.
    precision = (errors[:-1] * gains[0]) @ errors[:-1].T + np.diag(model.precisions)
    shared = scores[:-1, :-1]
    imitated = np.sum(shared * (np.linalg.pinv(precision, hermitian=True) @ shared), axis=0)
    information = np.maximum(laplace.shock_information(gains) - imitated, 0.0)
    predicted = _log_bayes_factor(scores[-1, :-1] ** 2, information, jump_scale(model.series))
    return np.where(weights > 0, predicted, -np.inf), -np.diff(scores[-1])


def _log_bayes_factor(square: np.ndarray, information: np.ndarray, scale: float) -> np.ndarray:
    """Return the gain of a normal coefficient, from its squared score and its information."""
    return (square / (information + scale**-2) - np.log1p(information * scale**2)) / 2


def _best_season(stage: Stage, pulls: np.ndarray) -> tuple[float, Season]:
    """Return the season that the periodogram favours, summed over harmonics, with its gain."""
    model, fit = stage
    length = 1 << (_PADDING * pulls.size - 1).bit_length()
    power = np.abs(np.fft.rfft(pulls, length)) ** 2 / 2
    # The information on a wave is set by the spectrum of the noise and the path at its frequency.
    roughness = (2 * np.sin(np.pi * np.arange(1, power.size) / length)) ** (2 * model.order)
    spectrum = 1 / fit.working[0].mean() + np.median(model.variances(fit.point)) / roughness
    information = np.append(0.0, pulls.size / 2 / spectrum)
    # A longer wave is left to the path, and one that does not come round twice has no shape.
    bins = np.arange(math.ceil(1.5 * length / pulls.size), power.size)
    total, best = np.zeros(bins.size), (-math.inf, Season(2.0, 1))
    for harmonic in range(1, MAX_HARMONICS + 1):
        kept = (bins * harmonic < power.size) & (harmonic == 1 or bins * pulls.size >= 2 * length)
        bins, total = bins[kept], total[kept]
        if not bins.size:
            break
        at, scale = bins * harmonic, wave_scale(model.series, harmonic)
        total += 2 * _log_bayes_factor(power[at], information[at], scale)
        if total.max() > best[0]:
            best = total.max(), Season(length / int(bins[total.argmax()]), harmonic)
    return best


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
