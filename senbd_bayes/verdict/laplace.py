"""The likelihood of counts with a moving baseline integrated out, by Laplace's approximation.

The mean is ``exposure * exp(coefficients @ columns + path) + known + nu * history``. The history
is made of observed counts alone, so each step of Fisher scoring in `find_mode` is a Gaussian
regression with a path, which `solve` does with a Kalman filter and smoother.

That regression's response is ``coefficients @ columns + path + noise`` with noise of precision
`weights`. The path starts at zero, and its differences of order 1 (a walk) or 2 (a curve) are
independent, with the `variances` of the periods in which they begin. Order 0 has no path. The
filter's state is the path's level and slope.
"""

import math
from typing import NamedTuple

import numpy as np

from senbd_bayes.backend.jit import compiled, inner
from senbd_bayes.core.families import MOVING_SHAPE, Family
from senbd_bayes.core.families.family import call_score_row
from senbd_bayes.core.vector_math import dot

_TOLERANCE = 1e-6  # in log density, at the mode
_MAX_EVALUATIONS = 60
_MAX_MOVE = 4.0  # of the log baseline in one step
_MAX_LOG = 100.0


class Noise(NamedTuple):
    """A negative binomial family: the address of its `score_row`, and which of the two it is."""

    score_row: int
    moving_shape: bool

    @classmethod
    def of(cls, family: Family) -> "Noise":
        """Return the moving shape or the fixed one, as compiled code takes it."""
        return cls(family.score_row().load(), family is MOVING_SHAPE)


class Periods(NamedTuple):
    """The data of one series, each field with an entry for each period."""

    scored: np.ndarray  # the counts; NaN where they are not scored
    exposure: np.ndarray
    known: np.ndarray  # a given addition to the mean, such as other series' excitation
    exciting: np.ndarray  # the counts; NaN where they are missing
    restart: np.ndarray  # the value at which the history starts anew; NaN elsewhere


@compiled
def find_mode(
    periods: Periods,
    columns: np.ndarray,
    precisions: np.ndarray,
    order: int,
    variances: np.ndarray,
    noise: Noise,
    dispersion: float,
    nu: float,
    decay: float,
    state: np.ndarray,
    working: np.ndarray,
) -> tuple[float, float]:
    """Move `state`, the coefficients and then the path, to its mode; from the counts if it is NaN.

    Returns the penalised log-likelihood there, without the normaliser, and the log determinant of
    which half is taken from it to give the log marginal likelihood. The weights and the response of
    the Gaussian model at the mode are left in `working`.
    """
    additions = _additions(periods, nu, decay)
    logs, moves, step = np.empty(additions.size), np.empty(additions.size), np.empty(state.size)
    if math.isnan(state[0]):
        for t in range(logs.size):
            count = periods.scored[t]
            own = count - additions[t] if additions[t] < 0.8 * count else 0.2 * count
            logs[t] = math.log((own + 0.5) / periods.exposure[t]) if count >= 0 else 0.0
        _linearise(periods, additions, logs, noise, dispersion, working)
        solve(working[0], logs, columns, precisions, order, variances, state)
    best, log_determinant, length, promise = -math.inf, 0.0, 0.0, 0.0
    for _ in range(_MAX_EVALUATIONS):
        _fill_logs(columns, state, logs)
        value = _linearise(periods, additions, logs, noise, dispersion, working)
        value -= _penalty(state, precisions, order, variances)
        if not value > best:  # The step overshot, so half of it is taken back.
            if length * promise < _TOLERANCE:
                break
            length /= 2
            for i in range(state.size):
                state[i] -= length * step[i]
            continue
        best = value
        log_determinant = solve(working[0], working[1], columns, precisions, order, variances, step)
        for i in range(state.size):
            step[i] -= state[i]
        _fill_logs(columns, step, moves)
        # The gain that the Gaussian model predicts for the whole step.
        promise, length = _penalty(step, precisions, order, variances), 1.0
        for t in range(logs.size):
            promise += working[0, t] * moves[t] * moves[t] / 2
            if working[0, t] > 0 and length * moves[t] > _MAX_MOVE:
                length = _MAX_MOVE / moves[t]
        if not promise > _TOLERANCE:
            break
        for i in range(state.size):
            state[i] += length * step[i]
    return best, log_determinant


@inner
def _additions(periods: Periods, nu: float, decay: float) -> np.ndarray:
    """Return each mean less its baseline. A missing count leaves the history as it was."""
    out = np.empty(periods.scored.size)
    history = 0.0
    for t in range(out.size):
        if periods.restart[t] >= 0:
            history = periods.restart[t]
        out[t] = periods.known[t] + nu * history
        if periods.exciting[t] >= 0:
            history = decay * history + (1 - decay) * periods.exciting[t]
    return out


@inner
def _fill_logs(columns: np.ndarray, state: np.ndarray, logs: np.ndarray) -> None:
    """Write each period's log baseline, from the coefficients and the path in `state`."""
    terms = columns.shape[0]
    for t in range(logs.size):
        logs[t] = state[terms + t]
    for j in range(terms):
        for t in range(logs.size):
            logs[t] += state[j] * columns[j, t]


@inner
def _linearise(
    periods: Periods,
    additions: np.ndarray,
    logs: np.ndarray,
    noise: Noise,
    dispersion: float,
    working: np.ndarray,
) -> float:
    """Return the log-likelihood at a log baseline; write Fisher scoring's weights and response."""
    scratch = np.empty((5, logs.size))
    baselines, means, terms, grad_mean = scratch[0], scratch[1], scratch[2], scratch[3]
    for t in range(logs.size):
        log = logs[t]
        if log > _MAX_LOG:
            log = _MAX_LOG
        elif log < -_MAX_LOG:
            log = -_MAX_LOG
        baselines[t] = periods.exposure[t] * math.exp(log)
        means[t] = baselines[t] + additions[t]
    spread, pool = np.full(1, dispersion), np.ones(1)
    call_score_row(
        noise.score_row, periods.scored, means, spread, pool, terms, grad_mean, scratch[4]
    )
    # A moving shape tells more of its mean than its variance implies. The excess is exact for
    # very small and very large shapes, and interpolated between them.
    excess = damping = 0.0
    if noise.moving_shape and dispersion > 1e-6:
        excess = math.log1p(dispersion) / dispersion - 1 / (1 + dispersion)
        damping = 2 * excess * (1 + 1 / dispersion) ** 2
    total = 0.0
    for t in range(logs.size):
        mean, share = means[t], baselines[t] / means[t]
        omega = dispersion if noise.moving_shape else dispersion * mean
        weight = share * share * mean * (1 / (1 + omega) + excess / (1 + damping * mean))
        counted = periods.scored[t] >= 0 and weight > 0
        working[0, t] = weight if counted else 0.0
        working[1, t] = logs[t] + grad_mean[t] * baselines[t] / weight if counted else 0.0
        total += terms[t]
    return total


@inner
def _penalty(state: np.ndarray, precisions: np.ndarray, order: int, variances: np.ndarray) -> float:
    """Return minus the log prior of the coefficients and the path, up to a constant."""
    total, last, terms = 0.0, 0.0, precisions.size
    for j in range(terms):
        total += precisions[j] * state[j] * state[j]
    if order > 0:
        for t in range(order, variances.size):
            step = state[terms + t] - state[terms + t - 1]
            total += (step - last) * (step - last) / variances[t - order]
            last = step if order == 2 else 0.0
    return total / 2


# The Gaussian regression with a path


@compiled
def solve(
    weights: np.ndarray,
    response: np.ndarray,
    columns: np.ndarray,
    precisions: np.ndarray,
    order: int,
    variances: np.ndarray,
    state: np.ndarray,
) -> float:
    """Write the posterior mean into `state`: the coefficients, then the path.

    Returns the log determinant of their posterior precision over their prior's.
    """
    terms, periods = columns.shape
    gains, log_determinant = filter_gains(weights, order, variances)
    errors = np.empty((terms + 1, periods))
    for j in range(terms + 1):
        innovations(gains, columns[j] if j < terms else response, errors[j])
    log_determinant += _regress(gains, errors, precisions, state)
    for j in range(terms):
        for t in range(periods):
            errors[terms, t] -= state[j] * errors[j, t]
    gradients = smooth(gains, errors[terms])
    level = slope = 0.0
    for t in range(periods):
        state[terms + t] = level
        level += variances[t] * gradients[0, t + 1] if order == 1 else slope
        slope += variances[t] * gradients[1, t + 1] if order == 2 else 0.0
    return log_determinant


@inner
def _regress(
    gains: np.ndarray, errors: np.ndarray, precisions: np.ndarray, coefficients: np.ndarray
) -> float:
    """Regress the last row of innovations on the others; return the log determinant's share."""
    terms, periods = precisions.size, errors.shape[1]
    # Cholesky's factor, with the response as a last row, which does the forward substitution.
    factor = np.empty((terms + 1, terms + 1))
    weighted = np.empty(periods)
    log_determinant = 0.0
    for j in range(terms):
        for t in range(periods):
            weighted[t] = gains[0, t] * errors[j, t]
        for i in range(j, terms + 1):
            entry = dot(weighted, errors[i])
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            if i == j:
                # Rounding can leave a column that repeats another with less than no information.
                pivot = (entry if entry > 0 else 0.0) + precisions[j]
                log_determinant += math.log(pivot / precisions[j])
                factor[j, j] = math.sqrt(pivot)
            else:
                factor[i, j] = entry / factor[j, j]
    for j in range(terms - 1, -1, -1):
        entry = factor[terms, j]
        for i in range(j + 1, terms):
            entry -= factor[i, j] * coefficients[i]
        coefficients[j] = entry / factor[j, j]
    return log_determinant


@compiled
def filter_gains(
    weights: np.ndarray, order: int, variances: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return rows of innovation precisions, level gains and slope gains, and a log determinant.

    The determinant is that of the path's posterior precision over its prior's.
    """
    gains = np.empty((3, weights.size))
    level = cross = slope = log_determinant = 0.0
    product = 1.0
    for t in range(weights.size):
        shrink = 1 / (1 + weights[t] * level)
        precision = weights[t] * shrink
        gains[0, t] = precision
        gains[1, t] = (level + cross) * precision
        gains[2, t] = cross * precision
        slope -= cross * cross * precision
        level = (level + 2 * cross) * shrink + slope + (variances[t] if order == 1 else 0.0)
        cross = cross * shrink + slope
        slope += variances[t] if order == 2 else 0.0
        product *= shrink
        if product < 1e-100:
            log_determinant -= math.log(product)
            product = 1.0
    return gains, log_determinant - math.log(product)


@compiled
def innovations(gains: np.ndarray, series: np.ndarray, out: np.ndarray) -> None:
    """Write the innovations of a series into `out`: what the filter fails to predict of it."""
    level = slope = 0.0
    for t in range(series.size):
        error = series[t] - level
        out[t] = error
        level += slope + gains[1, t] * error
        slope += gains[2, t] * error


@compiled
def smooth(gains: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the log-likelihood's gradients in a shock to the path in each period.

    The first row is for its level and the second for its slope. `errors` are innovations. A last
    column of zeros stands for the period after the last.
    """
    gradients = np.empty((2, errors.size + 1))
    level = slope = gradients[0, errors.size] = gradients[1, errors.size] = 0.0
    for t in range(errors.size - 1, -1, -1):
        pull = gains[0, t] * errors[t] - gains[1, t] * level - gains[2, t] * slope
        slope += level
        level += pull
        gradients[0, t] = level
        gradients[1, t] = slope
    return gradients


@compiled
def shock_information(gains: np.ndarray) -> np.ndarray:
    """Return the information on a shock to the level in each period, at known coefficients."""
    out = np.empty(gains.shape[1])
    level = cross = slope = 0.0
    for t in range(out.size - 1, -1, -1):
        keep, turn = 1 - gains[1, t], -gains[2, t]
        first, second = keep * level + turn * cross, keep * cross + turn * slope
        slope += level + 2 * cross
        level = gains[0, t] + keep * first + turn * second
        cross = first + second
        out[t] = level
    return out
