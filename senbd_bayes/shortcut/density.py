"""The compiled log posterior: from a point in the sampler's space to the likelihood and back.

One function serves every model, prior and series, which it reads from a flat array of data, so
nothing is compiled per model. A point becomes a parameter vector in four steps:

1. Each coordinate is mapped into its range.
2. Optionally, M0 and the branching ratios are recovered from the *level*, the average of the
   conditional means, and from *ratios*: of a series' own excitation to its baseline, and of each
   other series' to those two together. The data fixes the level tightly whatever nu is, which
   bends the posterior of (M0, nu) into a narrow curved ridge. Here the ridge is straight.
3. Optionally, the past is recovered from its coordinate, nu and the kernel; see `past_axis.py`.
4. The priors are scored, and the paper's parameters, if stated, become the natural ones.
"""

import math
from typing import Any

import numba
import numpy as np

from senbd_bayes.inference.prior_families import PriorTerms
from senbd_bayes.inference.target import Target, call_rows
from senbd_bayes.process.jit import (
    POINTER_FUNCTION,
    c_callable,
    call_address,
    inlined,
    inner,
)
from senbd_bayes.process.vector_math import dot
from senbd_bayes.shortcut.layout import (
    Structure,
    parameter_blocks,
    size_of_vector,
    slot_of_past,
    table_blocks,
)
from senbd_bayes.shortcut.likelihood import likelihood_address, pack, unpack
from senbd_bayes.shortcut.past_axis import USUAL_EFFECT, PastAxis, past_at
from senbd_bayes.shortcut.recursion import fill_baseline
from senbd_bayes.shortcut.states import first_share, rough_average

# The coordinate u stands for shift + scale * f(u), with f one of these. STRETCHED is exponential
# at both ends, and about linear from 1 to STRETCH.
LINEAR, EXPONENTIAL, LOGISTIC, STRETCHED = range(4)
STRETCH = 10.0
_SLOT, _KIND, _SHIFT, _SCALE, _PRIOR = range(5)
_ADDRESS, _COORDINATES, _LIKELIHOOD_START, _LENGTH, _JACOBIAN, _LEVELS = range(6)
_STATES_L0, _STATES_BETA, _STATES_K0, _STATES_SIZE = range(6, 10)
_PAST_LEVEL, _PAST_SHARPNESS, _PAST_SQUEEZE, _HEADER = range(10, 14)


_COLUMNS = _PRIOR + len(PriorTerms._fields)


def pack_density(
    structure: Structure,
    table: np.ndarray,
    fixed: np.ndarray,
    coordinates: np.ndarray,
    stated: list[str],
    lagged: np.ndarray | None,
    past_axis: PastAxis | None,
    jacobian: bool,
) -> np.ndarray:
    """Return the data that the function at `density_address` reads.

    `coordinates` has a row of slot, kind, shift, scale and `PriorTerms` for each. `lagged`, the
    average count at each lag and then that before the first count, switches on levels and ratios.
    """
    body = [coordinates.ravel(), fixed, np.empty(0) if lagged is None else lagged.ravel()]
    likelihood = pack(structure, table)
    start = _HEADER + sum(part.size for part in body)
    header = [likelihood_address(), len(coordinates), start, start + likelihood.size, jacobian]
    flags: list[float] = [
        lagged is not None,
        *(name in stated for name in ("L0", "beta", "K0", "size")),
    ]
    flags += past_axis or (0.0, 0.0, 0.0)
    return np.concatenate([np.array(header + flags, dtype=float), *body, likelihood])


@inlined
def _log_prior(x: float, terms: np.ndarray) -> tuple[float, float]:
    x -= terms[5]
    value, slope = terms[0] * x, terms[0]
    if terms[1] != 0:
        value += terms[1] / x
        slope -= terms[1] / (x * x)
    if terms[2] != 0 or terms[3] != 0:
        log_x = math.log(x)
        value += log_x * (terms[2] + terms[3] * log_x)
        slope += (terms[2] + 2 * terms[3] * log_x) / x
    if terms[4] != 0:
        value += terms[4] * math.log1p(-x)
        slope -= terms[4] / (1 - x)
    z = x * terms[6]
    value += terms[7] * z * z + (terms[8] * math.log1p(z * z) if terms[8] != 0 else 0.0)
    return value, slope + 2 * z * terms[6] * (terms[7] + terms[8] / (1 + z * z))


@inlined
def _map_coordinate(u: float, row: np.ndarray) -> tuple[float, float, float, float]:
    """Return the value, its slope, the log of that slope less a constant, and the log's slope."""
    if row[_KIND] == LINEAR:
        return row[_SHIFT] + row[_SCALE] * u, row[_SCALE], 0.0, 0.0
    if row[_KIND] == EXPONENTIAL:
        size = row[_SCALE] * math.exp(u)
        return row[_SHIFT] + size, size, u, 1.0
    small = math.exp(-abs(u))
    share, spread = (1.0 if u > 0 else small) / (1 + small), small / (1 + small) ** 2
    if row[_KIND] == STRETCHED:
        soft = (max(u, 0.0) + math.log1p(small)) / STRETCH
        sinh = math.sinh(soft)
        cosh = math.sqrt(1 + sinh * sinh)
        value, log_slope = row[_SHIFT] + row[_SCALE] * STRETCH * sinh, math.log(cosh * share)
        return (
            value,
            row[_SCALE] * cosh * share,
            log_slope,
            1 - share + share * sinh / cosh / STRETCH,
        )
    return row[_SHIFT] + row[_SCALE] * share, row[_SCALE] * spread, math.log(spread), 1 - 2 * share


@inner
def _averages(
    structure: Structure, vector: np.ndarray, table: np.ndarray, lagged: np.ndarray
) -> np.ndarray:
    """Return what a unit of M0 and of each branching ratio adds to a level, and log slopes.

    Row 0 is laid out like the parameter vector, with the log slopes in the coefficients in their
    place. Row 1 holds, in each branching ratio's place, the log slope in the kernel's shape.
    """
    series, periods = structure.series, table.shape[1]
    out = np.zeros((2, vector.size))
    _, _, shape, _, coef = parameter_blocks(vector, series)
    per_M0, per_branching, _, _, by_coef = parameter_blocks(out[0], series)
    _, by_shape, _, _, _ = parameter_blocks(out[1], series)
    _, weights, exposure, design = table_blocks(table, series)
    for i in range(series):
        per_M0[i] = 1.0
        for j in range(series):
            row = lagged[j * (periods + 1) :]
            average, slope = rough_average(structure.kernel, shape[i], row[:periods], row[periods])
            per_branching[i * series + j], by_shape[i * series + j] = average, slope
    if structure.terms:
        baseline, shares = np.empty((series, periods)), np.empty(periods)
        fill_baseline(per_M0, coef, exposure, design, baseline)
        for i in range(series):
            for t in range(periods):
                shares[t] = baseline[i, t] * weights[i, t]
            total = dot(shares, weights[i]) + 1e-100
            per_M0[i] = total / (dot(weights[i], weights[i]) + 1e-100)
            for p in range(structure.terms):
                by_coef[i * structure.terms + p] = dot(shares, design[p]) / total
    return out


@inner
def _log_density(
    point: np.ndarray, out: np.ndarray, data: np.ndarray, stated_only: bool = False
) -> float:
    """Return the log density and write its gradient; or only write the stated parameters."""
    likelihood = data[int(data[_LIKELIHOOD_START]) :]
    structure, table = unpack(likelihood)
    series, terms, jacobian = structure.series, structure.terms, data[_JACOBIAN]
    size, fixed = size_of_vector(series, terms), _HEADER + point.size * _COLUMNS
    rows = data[_HEADER:fixed].reshape((point.size, _COLUMNS))
    work = np.zeros((7, size))
    mapped, stated, natural, slope, is_free = work[0], work[1], work[2], work[3], work[4]
    for slot in range(size):
        mapped[slot] = data[fixed + slot]
    total = 0.0
    for k in range(point.size):
        slot = int(rows[k, _SLOT])
        mapped[slot], work[5, k], log_slope, work[6, k] = _map_coordinate(point[k], rows[k])
        is_free[slot] = 1.0
        total += jacobian * log_slope
    for slot in range(size):
        stated[slot] = mapped[slot]

    averages = _averages(structure, mapped, table, data[fixed + size :]) if data[_LEVELS] else work
    for i in range(series if data[_LEVELS] else 0):
        first = series * (1 + i)
        own, parts = first + i, 1.0
        for slot in range(first, first + series):
            parts += mapped[slot] if slot != own else 0.0
        unaided = mapped[i] / parts
        base = unaided / (1 + mapped[own])
        stated[i] = base / averages[0, i]
        total += jacobian * math.log(stated[i] / mapped[i])
        for slot in range(first, first + series):
            per_ratio = (base if slot == own else unaided) / averages[0, slot]
            stated[slot] = per_ratio * mapped[slot]
            total += jacobian * math.log(per_ratio) if is_free[slot] else 0.0

    past = slot_of_past(series)
    axis = PastAxis(data[_PAST_LEVEL], data[_PAST_SHARPNESS], data[_PAST_SQUEEZE])
    effect, effect_by_nu, effect_by_shape = USUAL_EFFECT, 0.0, 0.0
    if axis.level:
        if series == 1 and not (data[_STATES_L0] or data[_STATES_BETA]):
            share, share_slope = first_share(structure.kernel, stated[2])
            effect_by_nu = 1 / math.sqrt(share)
            effect = stated[1] * effect_by_nu
            effect_by_shape = -effect * share_slope / 2
        on_axis = past_at(axis, mapped[past], effect)
        stated[past] = on_axis.value
        total += on_axis.log_slope
    for slot in range(size):
        natural[slot] = stated[slot]
        if stated_only:
            out[slot] = stated[slot]
    if stated_only:
        return 0.0

    # Only a single series has the paper's parameters, in the order M0, L0, beta, K0.
    log_weight_slope = 0.0
    if data[_STATES_BETA]:
        natural[2] = math.exp(-stated[2])
    if data[_STATES_K0] or data[_STATES_SIZE]:
        natural[3] = (stated[0] if data[_STATES_K0] else 1.0) / stated[3]
    if data[_STATES_L0]:
        share, share_slope = first_share(structure.kernel, natural[2])
        natural[1], log_weight_slope = stated[0] / stated[1] / share, -share_slope

    total += call_address(int(data[_ADDRESS]), natural, slope, likelihood)

    if data[_STATES_L0]:
        by_log_nu = slope[1] * natural[1]
        slope[0] += by_log_nu / stated[0]
        slope[1] = -by_log_nu / stated[1]
        slope[2] += by_log_nu * log_weight_slope
    if data[_STATES_K0] or data[_STATES_SIZE]:
        slope[0] += data[_STATES_K0] * slope[3] / stated[3]
        slope[3] *= -natural[3] / stated[3]
    if data[_STATES_BETA]:
        slope[2] *= -natural[2]
    for k in range(point.size):
        slot = int(rows[k, _SLOT])
        log_prior, prior_slope = _log_prior(stated[slot], rows[k, _PRIOR:])
        total += log_prior
        slope[slot] += prior_slope
    if axis.level:
        by_effect = slope[past] * on_axis.by_effect + on_axis.log_slope_by_effect
        slope[1] += by_effect * effect_by_nu
        slope[2] += by_effect * effect_by_shape
        slope[past] = slope[past] * on_axis.by_u + on_axis.log_slope_by_u

    for i in range(series if data[_LEVELS] else 0):
        first, base = series * (1 + i), stated[i] * averages[0, i]
        own = first + i
        unaided = base * (1 + mapped[own])
        by_log_level = by_log_base = by_log_M0 = slope[i] * stated[i] + jacobian
        for slot in range(first, first + series):
            by_log_branching = slope[slot] * stated[slot] + jacobian * is_free[slot]
            by_log_level += by_log_branching
            by_log_base += by_log_branching if slot == own else 0.0
            slope[series * (1 + series) + i] -= by_log_branching * averages[1, slot]
        for slot in range(size - (series - i) * terms, size - (series - i - 1) * terms):
            slope[slot] -= by_log_M0 * averages[0, slot]
        slope[i] = (by_log_level - jacobian) / mapped[i]
        for slot in range(first, first + series):
            if slot == own:
                slope[slot] = base * (slope[slot] / averages[0, slot] - by_log_base / unaided)
            else:
                slope[slot] = unaided * (slope[slot] / averages[0, slot] - by_log_level / mapped[i])
    for k in range(point.size):
        out[k] = slope[int(rows[k, _SLOT])] * work[5, k] + jacobian * work[6, k]
    return total


@c_callable(POINTER_FUNCTION)
def density_address(point: Any, out: Any, data: Any) -> float:
    """Return the log density and write its gradient; with a negative length, the parameters."""
    length, count = int(data[_LENGTH]), int(data[_COORDINATES])
    # Numba does not check bounds, so one view of `out` serves for either result.
    return _log_density(
        numba.carray(point, count),
        numba.carray(out, count),
        numba.carray(data, abs(length)),
        length < 0,
    )


def stated_vectors(target: Target, points: np.ndarray, size: int) -> np.ndarray:
    """Return the vector of the parameters that the priors are stated on, for each point."""
    request = target.data.copy()
    request[_LENGTH] *= -1
    return call_rows(target._replace(data=request), points, size)
