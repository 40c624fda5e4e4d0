"""The coordinate in which `past` is sampled.

The first counts fix the past to within about their noise over ``effect = nu * sqrt(W)``, where W is
the kernel's total weight. In the logarithm of `past` that is a funnel: narrow where the effect is
large, and as wide as the prior where it is near zero. So with

    centre = 1 + effect * sharpness,    z = centre + u
    past   = level / centre * softplus(z) * sigmoid(z + log(1 + squeeze)) ** squeeze

a unit of u is about one standard deviation whatever the effect is. The last factor shortens the
long tail of a prior that has a pole at zero.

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
from typing import Any, NamedTuple, Self

import numba
import numpy as np

from senbd_bayes.backend.jit import (
    POINTER_FUNCTION,
    c_callable,
    call_address,
    inlined,
    inner,
)
from senbd_bayes.backend.log_density import LogDensity, call_rows
from senbd_bayes.core.vector_math import dot
from senbd_bayes.data.counts import Start
from senbd_bayes.inference.parameters import Parameter, PriorTerms
from senbd_bayes.precompiled.likelihood import (
    Structure,
    fill_baseline,
    first_share,
    likelihood_address,
    pack,
    parameter_blocks,
    rough_average,
    size_of_vector,
    slot_of_past,
    table_blocks,
    unpack,
)

# It stands in where no one parameter is nu.
USUAL_EFFECT = 0.5
# The likelihood can keep rising as nu nears 0 and the past grows, which then fits the first count
# alone. Its maximum is sought up to this multiple of the early level, beyond any default prior.
HIGHEST_PAST = 1000.0
# A past of zero lies this many units from the centre at most, which a search can still cover.
_SHARPEST = 100.0


class PastAxis(NamedTuple):
    """The three numbers of the formula."""

    level: float
    sharpness: float
    squeeze: float

    @classmethod
    def of(cls, past: Parameter, start: Start) -> Self:
        """Suit the axis to the first counts and to the prior."""
        squeeze = 1 / past.power_at_zero - 1 if past.has_pole else 0.0
        return cls(start.level, min(start.level / start.noise, _SHARPEST), squeeze)


class PastPoint(NamedTuple):
    """`past` and the log of its slope in u, each with its derivatives in u and in the effect."""

    value: float
    by_u: float
    by_effect: float
    log_slope: float
    log_slope_by_u: float
    log_slope_by_effect: float


@inlined
def _softplus(z: float) -> float:
    return max(z, 0.0) + math.log1p(math.exp(-abs(z)))


@inlined
def past_at(axis: PastAxis, u: float, effect: float) -> PastPoint:
    """Evaluate the formula."""
    level, sharpness, squeeze = axis
    centre = 1 + effect * sharpness
    z = centre + u
    soft, log_gate = _softplus(z), -_softplus(-z - math.log1p(squeeze))
    sigmoid, gate = math.exp(z - soft), math.exp(log_gate)
    scale, log_gate_slope = level / centre * math.exp(squeeze * log_gate), squeeze * (1 - gate)
    growth = sigmoid + soft * log_gate_slope
    value, by_u = scale * soft, scale * growth
    growth_slope = sigmoid * (1 - sigmoid) + log_gate_slope * (sigmoid - soft * gate)
    bend = log_gate_slope + growth_slope / growth
    by_effect = sharpness * (by_u - value / centre)
    return PastPoint(value, by_u, by_effect, math.log(by_u), bend, sharpness * (bend - 1 / centre))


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
    sampled: list[str],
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
        *(name in sampled for name in ("L0", "beta", "K0", "size")),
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
    mapped, sampled, natural, slope, is_free = work[0], work[1], work[2], work[3], work[4]
    for slot in range(size):
        mapped[slot] = data[fixed + slot]
    total = 0.0
    for k in range(point.size):
        slot = int(rows[k, _SLOT])
        mapped[slot], work[5, k], log_slope, work[6, k] = _map_coordinate(point[k], rows[k])
        is_free[slot] = 1.0
        total += jacobian * log_slope
    for slot in range(size):
        sampled[slot] = mapped[slot]

    averages = _averages(structure, mapped, table, data[fixed + size :]) if data[_LEVELS] else work
    for i in range(series if data[_LEVELS] else 0):
        first = series * (1 + i)
        own, parts = first + i, 1.0
        for slot in range(first, first + series):
            parts += mapped[slot] if slot != own else 0.0
        unaided = mapped[i] / parts
        base = unaided / (1 + mapped[own])
        sampled[i] = base / averages[0, i]
        total += jacobian * math.log(sampled[i] / mapped[i])
        for slot in range(first, first + series):
            per_ratio = (base if slot == own else unaided) / averages[0, slot]
            sampled[slot] = per_ratio * mapped[slot]
            total += jacobian * math.log(per_ratio) if is_free[slot] else 0.0

    past = slot_of_past(series)
    axis = PastAxis(data[_PAST_LEVEL], data[_PAST_SHARPNESS], data[_PAST_SQUEEZE])
    effect, effect_by_nu, effect_by_shape = USUAL_EFFECT, 0.0, 0.0
    if axis.level:
        if series == 1 and not (data[_STATES_L0] or data[_STATES_BETA]):
            share, share_slope = first_share(structure.kernel, sampled[2])
            effect_by_nu = 1 / math.sqrt(share)
            effect = sampled[1] * effect_by_nu
            effect_by_shape = -effect * share_slope / 2
        on_axis = past_at(axis, mapped[past], effect)
        sampled[past] = on_axis.value
        total += on_axis.log_slope
    for slot in range(size):
        natural[slot] = sampled[slot]
        if stated_only:
            out[slot] = sampled[slot]
    if stated_only:
        return 0.0

    # Only a single series has the paper's parameters, in the order M0, L0, beta, K0.
    log_weight_slope = 0.0
    if data[_STATES_BETA]:
        natural[2] = math.exp(-sampled[2])
    if data[_STATES_K0] or data[_STATES_SIZE]:
        natural[3] = (sampled[0] if data[_STATES_K0] else 1.0) / sampled[3]
    if data[_STATES_L0]:
        share, share_slope = first_share(structure.kernel, natural[2])
        natural[1], log_weight_slope = sampled[0] / sampled[1] / share, -share_slope

    total += call_address(int(data[_ADDRESS]), natural, slope, likelihood)

    if data[_STATES_L0]:
        by_log_nu = slope[1] * natural[1]
        slope[0] += by_log_nu / sampled[0]
        slope[1] = -by_log_nu / sampled[1]
        slope[2] += by_log_nu * log_weight_slope
    if data[_STATES_K0] or data[_STATES_SIZE]:
        slope[0] += data[_STATES_K0] * slope[3] / sampled[3]
        slope[3] *= -natural[3] / sampled[3]
    if data[_STATES_BETA]:
        slope[2] *= -natural[2]
    for k in range(point.size):
        slot = int(rows[k, _SLOT])
        log_prior, prior_slope = _log_prior(sampled[slot], rows[k, _PRIOR:])
        total += log_prior
        slope[slot] += prior_slope
    if axis.level:
        by_effect = slope[past] * on_axis.by_effect + on_axis.log_slope_by_effect
        slope[1] += by_effect * effect_by_nu
        slope[2] += by_effect * effect_by_shape
        slope[past] = slope[past] * on_axis.by_u + on_axis.log_slope_by_u

    for i in range(series if data[_LEVELS] else 0):
        first, base = series * (1 + i), sampled[i] * averages[0, i]
        own = first + i
        unaided = base * (1 + mapped[own])
        by_log_level = by_log_base = by_log_M0 = slope[i] * sampled[i] + jacobian
        for slot in range(first, first + series):
            by_log_branching = slope[slot] * sampled[slot] + jacobian * is_free[slot]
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


def stated_vectors(target: LogDensity, points: np.ndarray, size: int) -> np.ndarray:
    """Return the vector of the parameters that the priors are stated on, for each point."""
    request = target.data.copy()
    request[_LENGTH] *= -1
    return call_rows(target._replace(data=request), points, size)
