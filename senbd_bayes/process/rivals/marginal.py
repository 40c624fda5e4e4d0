"""The likelihood of counts with the baseline integrated out, by Laplace's approximation.

The mean is ``exposure * exp(coefficients @ columns + path) + known + nu * history``. The history
is made of observed counts alone, so the rest is a regression with a path, as `smoother` solves.
"""

import math
from typing import NamedTuple

import numpy as np

from senbd_bayes.process.distributions import MOVING_SHAPE, fill_log_probabilities
from senbd_bayes.process.jit import compiled, inner
from senbd_bayes.process.rivals.smoother import solve

_TOLERANCE = 1e-6  # in log density, at the mode
_MAX_EVALUATIONS = 60
_MAX_MOVE = 4.0  # of the log baseline in one step
_MAX_LOG = 100.0


class Periods(NamedTuple):
    """What is given of each period."""

    scored: np.ndarray  # the counts; NaN where they are not scored
    exposure: np.ndarray
    known: np.ndarray
    exciting: np.ndarray  # the counts; NaN where they are missing
    restart: np.ndarray  # the value at which the history starts anew; NaN elsewhere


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
def _linearise(
    periods: Periods,
    additions: np.ndarray,
    logs: np.ndarray,
    family: int,
    dispersion: float,
    working: np.ndarray,
) -> float:
    """Return the log-likelihood at a log baseline; write Fisher scoring's weights and response."""
    scratch = np.empty((5, logs.size))
    baselines, means, terms, slopes = scratch[0], scratch[1], scratch[2], scratch[3]
    for t in range(logs.size):
        log = _MAX_LOG if logs[t] > _MAX_LOG else -_MAX_LOG if logs[t] < -_MAX_LOG else logs[t]
        baselines[t] = periods.exposure[t] * math.exp(log)
        means[t] = baselines[t] + additions[t]
    fill_log_probabilities(family, periods.scored, means, dispersion, terms, slopes, scratch[4])
    # A moving shape tells more of its mean than its variance implies. The excess is exact for
    # very small and very large shapes, and interpolated between them.
    excess = damping = 0.0
    if family == MOVING_SHAPE and dispersion > 1e-6:
        excess = math.log1p(dispersion) / dispersion - 1 / (1 + dispersion)
        damping = 2 * excess * (1 + 1 / dispersion) ** 2
    total = 0.0
    for t in range(logs.size):
        mean, share = means[t], baselines[t] / means[t]
        omega = dispersion if family == MOVING_SHAPE else dispersion * mean
        weight = share * share * mean * (1 / (1 + omega) + excess / (1 + damping * mean))
        counted = periods.scored[t] >= 0 and weight > 0
        working[0, t] = weight if counted else 0.0
        working[1, t] = logs[t] + slopes[t] * baselines[t] / weight if counted else 0.0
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


@inner
def _fill_logs(columns: np.ndarray, state: np.ndarray, logs: np.ndarray) -> None:
    terms = columns.shape[0]
    for t in range(logs.size):
        logs[t] = state[terms + t]
    for j in range(terms):
        for t in range(logs.size):
            logs[t] += state[j] * columns[j, t]


@compiled
def find_mode(
    periods: Periods,
    columns: np.ndarray,
    precisions: np.ndarray,
    order: int,
    variances: np.ndarray,
    family: int,
    dispersion: float,
    nu: float,
    decay: float,
    state: np.ndarray,
    working: np.ndarray,
) -> tuple[float, float]:
    """Move `state`, the coefficients and then the path, to its mode; from the counts if it is NaN.

    Returns the penalised log-likelihood there, without `log_normaliser`, and the log determinant of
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
        _linearise(periods, additions, logs, family, dispersion, working)
        solve(working[0], logs, columns, precisions, order, variances, state)
    best, log_determinant, length, promise = -math.inf, 0.0, 0.0, 0.0
    for _ in range(_MAX_EVALUATIONS):
        _fill_logs(columns, state, logs)
        value = _linearise(periods, additions, logs, family, dispersion, working)
        value -= _penalty(state, precisions, order, variances)
        if not value > best:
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
