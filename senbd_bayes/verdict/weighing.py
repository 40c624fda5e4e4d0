"""The search for the best null model, weighed against the best model with excitation.

The search starts from plain baselines, and adds jumps, seasons and an episode one at a time. The
Gaussian model at a fit's mode predicts the gain of a jump in every period, and of a wave of every
length, at once. Only the most promising are fitted.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from senbd_bayes.core.families import MOVING_SHAPE
from senbd_bayes.core.threads import one_blas_thread
from senbd_bayes.verdict import laplace
from senbd_bayes.verdict.null_models import (
    ORDERS,
    STEADY,
    Baseline,
    Fitted,
    NullModel,
    Season,
    Series,
    best_of,
    prepare,
    waves,
)

# What excitation must add to the best null model's log marginal likelihood in order to be found.
REQUIRED_GAIN = 3.0

_MAX_STEPS = 10
_MAX_SEASONS = 2
_MAX_HARMONICS = 16
# Excitation may explain features that the search took, so the stages this near its end compete.
_WITHIN_REACH = 10.0
# A prediction keeps the path and the noise that the missing feature has inflated, so it runs low.
_BENEFIT_OF_DOUBT = 3.0
_CONCENTRATION = 0.4  # the share of a path's movement, beyond an even one, that suggests an episode
_PADDING = 16  # frequencies tried for each of the periodogram's own


class NullModelScores(NamedTuple):
    """A baseline's log marginal likelihood without excitation and with it, and its nu."""

    baseline: Baseline
    without_excitation: float
    with_excitation: float
    nu: float


class Weighing(NamedTuple):
    """The evidence for excitation in one series.

    Attributes
    ----------
    gain : float
        The best log marginal likelihood with excitation less the best without; never negative.
    found : bool
        Whether the gain is over `REQUIRED_GAIN`.
    null_models : tuple of NullModelScores
        The baselines that competed, the best without excitation first. There are none when under
        three periods, or only zeros, could be scored.
    best_null : Baseline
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
    null_models: tuple[NullModelScores, ...]
    best_null: Baseline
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
        Covariates of every null model's log baseline, on (term, period).
    known : ndarray, optional
        A non-negative addition to each period's mean, such as other series' excitation.
    presample : int
        The number of leading periods that excite later ones but are not scored.

    Returns
    -------
    Weighing
        The gain of excitation over the best null model, and the scores of each.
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
        return Weighing(
            gain=0.0, found=False, null_models=(), best_null=STEADY, nu=0.0, steady_gain=0.0
        )
    null_models = []
    for model, fit in _contenders(series):
        without, excited = model.fit_both(fit)
        scores = float(without.score), float(excited.score)
        null_models.append(NullModelScores(model.baseline, *scores, excited.point.nu))
    null_models.sort(key=lambda null: -null.without_excitation)
    best_without = null_models[0]
    best_with = max(null_models, key=lambda null: null.with_excitation)
    gain = best_with.with_excitation - best_without.without_excitation
    return Weighing(
        gain=gain,
        found=gain > REQUIRED_GAIN,
        null_models=tuple(null_models),
        best_null=best_without.baseline,
        nu=best_with.nu,
        steady_gain=_steady_gain(series),
    )


def _steady_gain(series: Series) -> float:
    """Return the gain in SE-NBD's maximum log-likelihood over nu = 0, with memory of any length."""
    model = NullModel(series, STEADY, classical=True)
    guess = best_of(model.at(point, MOVING_SHAPE) for point in model.first_guesses())
    without = model.climb(guess, excited=False)
    starts = [without.point._replace(nu=0.3, decay=decay) for decay in (0.1, 0.85)]
    fits = [model.climb(model.at(start, MOVING_SHAPE), excited=True) for start in starts]
    return float(best_of([without, *fits]).score - without.score)


# The search


class _Stage(NamedTuple):
    """A step of the search: a null model, and its maximum without excitation."""

    model: NullModel
    fit: Fitted


def _best_stage(stages: Iterable[_Stage]) -> _Stage:
    return max(stages, key=lambda stage: stage.fit.score)


def _contenders(series: Series) -> list[_Stage]:
    """Return the plain baselines, and the best of those with features, all without excitation."""
    plain = [_fit_afresh(series, Baseline(drift)) for drift in ORDERS]
    with_paths = [stage for stage in plain if stage.model.order]
    featured: list[_Stage] = []
    for start in sorted(with_paths, key=lambda stage: -stage.fit.score):
        featured += _add_features(start, target=_best_stage(plain + featured).fit.score)
    if featured:
        best = _best_stage(featured).model.baseline
        tried = {stage.model.baseline for stage in plain + featured}
        # The best features may need another path, or none.
        for drift, order in ORDERS.items():
            other = best._replace(drift=drift, episode=best.episode if order else None)
            if other not in tried:
                featured.append(_fit_afresh(series, other))
    least = _best_stage(plain + featured).fit.score - _WITHIN_REACH
    return plain + [stage for stage in featured if stage.fit.score > least]


def _add_features(plain: _Stage, target: float) -> list[_Stage]:
    """Add the feature that gains most, for as long as one gains; return the stages after `plain`.

    The search is given up when gains like the last could not bring the score to `target`.
    """
    stages, stage = [plain], plain
    for steps_left in reversed(range(_MAX_STEPS)):
        trials = [_fit_near(baseline, stage) for baseline in _proposals(stage)]
        if not trials:
            break
        # One side of a dip may gain nothing without the other, so one loss is forgiven.
        behind = stage is not stages[-1]
        stage = _best_stage(trials)
        gain = stage.fit.score - stages[-1].fit.score
        if gain > 0:
            stages.append(stage)
            if stage.fit.score + steps_left * gain < target:
                return stages[1:]
        elif behind or gain < -2 * _BENEFIT_OF_DOUBT:
            break
    stages[-1] = _relocate_jumps(stages[-1])
    return stages[1:]


def _proposals(stage: _Stage) -> Iterator[Baseline]:
    """Yield the baselines worth fitting next: with one more jump, season, harmonic or episode."""
    series, baseline = stage.model.series, stage.model.baseline
    scan = _scan(stage)
    if scan.jump_gains.max() > series.jump_cost - _BENEFIT_OF_DOUBT:
        yield _with_best_jump(stage.model, scan.jump_gains)
    if len(baseline.seasons) < _MAX_SEASONS:
        gain, season = _best_season(stage, scan.grad_log_baseline)
        if gain > series.season_cost - _BENEFIT_OF_DOUBT:
            yield baseline._replace(seasons=(*baseline.seasons, season))
    for position, season in enumerate(baseline.seasons):
        more = min(2 * season.harmonics + 1, _MAX_HARMONICS, int(season.period / 2 + 0.1))
        if more > season.harmonics and 2 * season.period <= series.periods.scored.size:
            seasons = list(baseline.seasons)
            seasons[position] = season._replace(harmonics=more)
            yield baseline._replace(seasons=tuple(seasons))
    if baseline.episode is None:
        episode = _busiest_stretch(stage)
        if episode is not None:
            yield baseline._replace(episode=episode)


def _fit_afresh(series: Series, baseline: Baseline) -> _Stage:
    model = NullModel(series, baseline)
    return _Stage(model, model.fit())


def _fit_near(baseline: Baseline, like: _Stage) -> _Stage:
    """Fit a baseline from a similar one's maximum, tuning the lengths of any seasons."""
    model, fit = NullModel(like.model.series, baseline), like.fit
    if not baseline.seasons:
        return _Stage(model, model.fit(fit))
    for _round in range(2):
        for _step in range(2):
            model = _retune_seasons(model, model.at(fit.point, fit.family))
        fit = model.fit(fit)
    return _Stage(model, fit)


def _retune_seasons(model: NullModel, fit: Fitted) -> NullModel:
    """Take one Gauss-Newton step in the frequency of each season."""
    seasons = model.baseline.seasons
    terms, periods = model.columns.shape
    # The seasons' waves are the last columns.
    first = terms - 2 * sum(season.harmonics for season in seasons)
    grad_cycles = []
    for season in seasons:
        cosines, sines = fit.state[first : first + 2 * season.harmonics].reshape(-1, 2).T
        turned = np.column_stack([sines, -cosines]) * np.arange(1, season.harmonics + 1)[:, None]
        grad_phase = turned.ravel() @ waves(season, periods)
        grad_cycles.append(grad_phase * 2 * np.pi * np.arange(periods) / periods)
        first += 2 * season.harmonics
    state = np.empty(terms + len(seasons) + periods)
    laplace.solve(
        fit.weights,
        fit.response,
        np.vstack([model.columns, *grad_cycles]),
        np.append(model.precisions, np.ones(len(seasons))),
        model.order,
        model.variances(fit.point),
        state,
    )
    tuned = []
    for season, cycles in zip(seasons, np.nan_to_num(state[terms:-periods]), strict=True):
        frequency = 1 / season.period + np.clip(cycles, -0.25, 0.25) / periods
        tuned.append(season._replace(period=float(1 / np.clip(frequency, 1 / periods, 0.5))))
    return NullModel(model.series, model.baseline._replace(seasons=tuple(tuned)))


def _relocate_jumps(stage: _Stage) -> _Stage:
    """Look again for each jump, now that the path no longer bends to follow it."""
    for jump in stage.model.baseline.jumps:
        baseline = stage.model.baseline
        others = tuple(other for other in baseline.jumps if other != jump)
        model = NullModel(stage.model.series, baseline._replace(jumps=others))
        scan = _scan(_Stage(model, model.at(stage.fit.point, stage.fit.family)))
        moved = _with_best_jump(model, scan.jump_gains)
        if moved != baseline:
            stage = _best_stage([stage, _fit_near(moved, stage)])
    return stage


# Predicting what a feature would gain, without fitting it


class _Scan(NamedTuple):
    """What the Gaussian model at a fit's mode says of each period."""

    jump_gains: np.ndarray  # the predicted gain of a jump there
    grad_log_baseline: np.ndarray  # the log-likelihood's gradient in its log baseline


def _scan(stage: _Stage) -> _Scan:
    """Predict the gain of a jump in every period, in one pass of the smoother."""
    model, fit = stage
    terms = len(model.columns)
    gains, _ = laplace.filter_gains(fit.weights, model.order, model.variances(fit.point))
    residual = fit.response - fit.state[:terms] @ model.columns
    errors = np.vstack([model.columns, residual])
    for row in errors:
        laplace.innovations(gains, row, row)
    # The gradients in a shock to the level have one more entry, for the period after the last.
    gradients = np.array([laplace.smooth(gains, row)[0] for row in errors])
    shared, grad_jump = gradients[:terms, :-1], gradients[terms]
    # What the present columns can imitate of a jump is no information on it.
    precision = (errors[:terms] * gains[0]) @ errors[:terms].T + np.diag(model.precisions)
    imitated = np.sum(shared * (np.linalg.pinv(precision, hermitian=True) @ shared), axis=0)
    information = np.maximum(laplace.shock_information(gains) - imitated, 0.0)
    predicted = _log_bayes_factor(grad_jump[:-1] ** 2, information, model.series.jump_scale)
    return _Scan(np.where(fit.weights > 0, predicted, -np.inf), -np.diff(grad_jump))


def _with_best_jump(model: NullModel, gains: np.ndarray) -> Baseline:
    """Return the model's baseline with one more jump, in the period that gains most."""
    jump = model.series.offset + int(gains.argmax())
    return model.baseline._replace(jumps=tuple(sorted({*model.baseline.jumps, jump})))


def _best_season(stage: _Stage, grad_log_baseline: np.ndarray) -> tuple[float, Season]:
    """Return the gain of the season that the gradient's periodogram favours, and that season."""
    model, fit = stage
    periods = grad_log_baseline.size
    length = 2 ** (_PADDING * periods - 1).bit_length()
    power = np.abs(np.fft.rfft(grad_log_baseline, length)) ** 2 / 2
    # The information on a wave is set by the spectrum of the noise and the path at its frequency.
    roughness = (2 * np.sin(np.pi * np.arange(1, power.size) / length)) ** (2 * model.order)
    spectrum = 1 / fit.weights.mean() + np.median(model.variances(fit.point)) / roughness
    information = np.append(0.0, periods / 2 / spectrum)
    # A longer wave is left to the path.
    bins = np.arange(math.ceil(1.5 * length / periods), power.size)
    total = np.zeros(bins.size)
    best_gain, best = -math.inf, Season(2.0, 1)
    for harmonic in range(1, _MAX_HARMONICS + 1):
        kept = bins * harmonic < power.size
        if harmonic > 1:  # A wave that does not come round twice has no shape.
            kept &= bins * periods >= 2 * length
        bins, total = bins[kept], total[kept]
        if not bins.size:
            break
        at, scale = bins * harmonic, model.series.wave_scale(harmonic)
        total += 2 * _log_bayes_factor(power[at], information[at], scale)
        if total.max() > best_gain:
            best_gain, best = total.max(), Season(length / int(bins[total.argmax()]), harmonic)
    return best_gain, best


def _busiest_stretch(stage: _Stage) -> tuple[int, int] | None:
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


def _log_bayes_factor(square: np.ndarray, information: np.ndarray, scale: float) -> np.ndarray:
    """Return the gain of a normal coefficient, from its squared gradient and its information."""
    return (square / (information + scale**-2) - np.log1p(information * scale**2)) / 2
