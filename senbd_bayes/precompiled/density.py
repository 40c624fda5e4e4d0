"""The precompiled log posterior: from a point in the sampler's space to the likelihood and back.

One function serves every model, prior and series, which it reads from a flat array of data, so
nothing is compiled per model. A point becomes the likelihood's vector in four steps:

1. Each coordinate is *mapped* into its range.
2. Optionally, M0 and the branching ratios are recovered from the *level*, the average of the
   conditional means, and from *ratios*: of a series' own excitation to its baseline, and of each
   other series' to those two together. The data fixes the level tightly whatever nu is, which
   bends the posterior of (M0, nu) into a narrow curved ridge. Here the ridge is straight.
3. Optionally, the past is recovered from its coordinate, nu and the kernel; see `PastAxis`. That
   gives the *sampled* parameters, which the priors are on.
4. The paper's parameters, if the priors are on those, become the *natural* ones.

The gradient takes the same steps backwards.
"""

import math
from typing import NamedTuple, Self

import numba
import numpy as np

from senbd_bayes.backend.jit import (
    POINTER_FUNCTION,
    Pointer,
    c_callable,
    call_address,
    inlined,
    inner,
)
from senbd_bayes.backend.log_density import LogDensity, call_rows
from senbd_bayes.core.parameters import Numbers, Parameter, PriorTerms
from senbd_bayes.core.vector_math import dot
from senbd_bayes.data.counts import Start
from senbd_bayes.precompiled.likelihood import (
    Structure,
    fill_baseline,
    first_share,
    likelihood_address,
    pack,
    past_slot,
    rough_average,
    split_parameters,
    split_table,
    unpack,
    vector_size,
)

# The coordinate u stands for shift + scale * f(u), with f one of these. STRETCHED is exponential
# at both ends, and about linear from 1 to STRETCH.
LINEAR, EXPONENTIAL, LOGISTIC, STRETCHED = range(4)
STRETCH = 10.0
# The effect of the past, in `PastAxis`, where no one parameter is nu.
USUAL_EFFECT = 0.5
# The likelihood can keep rising as nu nears 0 and the past grows, which then fits the first count
# alone. Its maximum is sought up to this multiple of the early level, beyond any default prior.
HIGHEST_PAST = 1000.0

# A past of zero lies this many units from the centre at most, which a search can still cover.
_SHARPEST = 100.0
# The header of the data.
_ADDRESS, _COORDINATES, _LIKELIHOOD_START, _LENGTH, _JACOBIAN, _LEVELS = range(6)
_HAS_L0, _HAS_BETA, _HAS_K0, _HAS_SIZE = range(6, 10)
_PAST_LEVEL, _PAST_SHARPNESS, _PAST_SQUEEZE, _SAMPLED_ONLY, _HEADER = range(10, 15)
# The row of each coordinate, which ends with its `PriorTerms`.
_SLOT, _KIND, _SHIFT, _SCALE, _PRIOR = range(5)
_COLUMNS = _PRIOR + len(PriorTerms._fields)
# The vector of a single series. The paper's L0, beta and K0 take the places of the last three.
_M0, _NU, _SHAPE, _DISPERSION = range(4)


def pack_density(
    structure: Structure,
    table: np.ndarray,
    fixed: np.ndarray,
    coordinates: np.ndarray,
    names: list[str],
    lagged: np.ndarray | None,
    past_axis: "PastAxis | None",
    jacobian: bool,
) -> np.ndarray:
    """Return the data that the function at `density_address` reads.

    `fixed` is a vector that holds the fixed parameters, and `names` are those of all parameters.
    `coordinates` has a row of slot, kind, shift, scale and `PriorTerms` for each. `lagged`, the
    average count at each lag and then that before the first count, switches on levels and ratios.
    """
    body = [coordinates.ravel(), fixed, np.empty(0) if lagged is None else lagged.ravel()]
    likelihood = pack(structure, table)
    header = np.zeros(_HEADER)
    header[_ADDRESS], header[_COORDINATES] = likelihood_address(), len(coordinates)
    header[_LIKELIHOOD_START] = _HEADER + sum(part.size for part in body)
    header[_LENGTH] = header[_LIKELIHOOD_START] + likelihood.size
    header[_JACOBIAN], header[_LEVELS] = jacobian, lagged is not None
    header[_HAS_L0:_PAST_LEVEL] = [name in names for name in ("L0", "beta", "K0", "size")]
    if past_axis:
        header[_PAST_LEVEL:_SAMPLED_ONLY] = past_axis
    return np.concatenate([header, *body, likelihood])


def sampled_vectors(density: LogDensity, points: np.ndarray, size: int) -> np.ndarray:
    """Return the vector of the parameters that the priors are on, for each point."""
    request = density.data.copy()
    request[_SAMPLED_ONLY] = True
    return call_rows(density._replace(data=request), points, size)


class PastAxis(NamedTuple):
    """The coordinate u in which `past` is sampled.

    The first counts fix the past to within about their noise over ``effect = nu * sqrt(W)``, where
    W is the kernel's total weight. In the logarithm of `past` that is a funnel: narrow where the
    effect is large, and as wide as the prior where it is near zero. So with::

        centre = 1 + effect * sharpness,    z = centre + u
        past   = level / centre * softplus(z) * sigmoid(z + log(1 + squeeze)) ** squeeze

    a unit of u is about one standard deviation whatever the effect is. The last factor shortens the
    long tail of a prior that has a pole at zero.
    """

    level: float
    sharpness: float
    squeeze: float

    @classmethod
    def of(cls, past: Parameter, start: Start) -> Self:
        """Suit the axis to the first counts and to the prior."""
        squeeze = 1 / past.power_at_zero - 1 if past.has_pole else 0.0
        return cls(start.level, min(start.level / start.noise, _SHARPEST), squeeze)


class PastPoint(NamedTuple):
    """`past` and the log Jacobian, each with its gradients in u and in the effect."""

    value: float
    grad_u: float
    grad_effect: float
    log_jacobian: float
    grad_log_jacobian_u: float
    grad_log_jacobian_effect: float


@inlined
def _softplus(z: float) -> float:
    return max(z, 0.0) + math.log1p(math.exp(-abs(z)))


@inlined
def past_at(axis: PastAxis, u: float, effect: float) -> PastPoint:
    """Evaluate the formula of `PastAxis`."""
    level, sharpness, squeeze = axis
    centre = 1 + effect * sharpness
    z = centre + u
    soft, log_gate = _softplus(z), -_softplus(-z - math.log1p(squeeze))
    sigmoid, gate = math.exp(z - soft), math.exp(log_gate)
    scale, grad_log_gate = level / centre * math.exp(squeeze * log_gate), squeeze * (1 - gate)
    growth = sigmoid + soft * grad_log_gate
    value, grad_u = scale * soft, scale * growth
    grad_growth = sigmoid * (1 - sigmoid) + grad_log_gate * (sigmoid - soft * gate)
    bend = grad_log_gate + grad_growth / growth
    grad_effect = sharpness * (grad_u - value / centre)
    return PastPoint(
        value, grad_u, grad_effect, math.log(grad_u), bend, sharpness * (bend - 1 / centre)
    )


@inlined
def _map_coordinate(u: float, row: np.ndarray) -> tuple[float, float, float, float]:
    """Return the value and the log Jacobian less a constant, each followed by its gradient."""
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
        value, log_jacobian = row[_SHIFT] + row[_SCALE] * STRETCH * sinh, math.log(cosh * share)
        return (
            value,
            row[_SCALE] * cosh * share,
            log_jacobian,
            1 - share + share * sinh / cosh / STRETCH,
        )
    return row[_SHIFT] + row[_SCALE] * share, row[_SCALE] * spread, math.log(spread), 1 - 2 * share


@inner
def _averages(
    structure: Structure, vector: np.ndarray, table: np.ndarray, lagged: np.ndarray
) -> np.ndarray:
    """Return what a unit of M0 and of each branching ratio adds to a level, and log gradients.

    Row 0 is laid out like the parameter vector, with the log gradients in the coefficients in their
    place. Row 1 holds, in each branching ratio's place, the log gradient in the kernel's shape.
    """
    series, periods = structure.series, table.shape[1]
    out = np.zeros((2, vector.size))
    _, _, shape, _, coef = split_parameters(vector, series)
    per_M0, per_branching, _, _, grad_coef = split_parameters(out[0], series)
    _, grad_shape, _, _, _ = split_parameters(out[1], series)
    _, weights, exposure, design = split_table(table, series)
    for i in range(series):
        per_M0[i] = 1.0
        for j in range(series):
            row = lagged[j * (periods + 1) :]
            average, gradient = rough_average(
                structure.kernel, shape[i], row[:periods], row[periods]
            )
            per_branching[i * series + j], grad_shape[i * series + j] = average, gradient
    if structure.terms:
        baseline, shares = np.empty((series, periods)), np.empty(periods)
        fill_baseline(per_M0, coef, exposure, design, baseline)
        for i in range(series):
            for t in range(periods):
                shares[t] = baseline[i, t] * weights[i, t]
            total = dot(shares, weights[i]) + 1e-100
            per_M0[i] = total / (dot(weights[i], weights[i]) + 1e-100)
            for p in range(structure.terms):
                grad_coef[i * structure.terms + p] = dot(shares, design[p]) / total
    return out


@inlined
def _from_levels(
    series: int,
    mapped: np.ndarray,
    averages: np.ndarray,
    is_free: np.ndarray,
    jacobian: float,
    total: float,
    sampled: np.ndarray,
) -> float:
    """Write M0 and the branching ratios, and return `total` with their log Jacobian added."""
    for i in range(series):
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
    return total


@inlined
def _back_to_levels(
    structure: Structure,
    mapped: np.ndarray,
    averages: np.ndarray,
    is_free: np.ndarray,
    jacobian: float,
    sampled: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Turn the gradient in M0 and the branching ratios into that in the levels and ratios."""
    series, terms, size = structure.series, structure.terms, gradient.size
    for i in range(series):
        first, base = series * (1 + i), sampled[i] * averages[0, i]
        own = first + i
        unaided = base * (1 + mapped[own])
        grad_log_level = grad_log_base = grad_log_M0 = gradient[i] * sampled[i] + jacobian
        for slot in range(first, first + series):
            grad_log_branching = gradient[slot] * sampled[slot] + jacobian * is_free[slot]
            grad_log_level += grad_log_branching
            grad_log_base += grad_log_branching if slot == own else 0.0
            gradient[series * (1 + series) + i] -= grad_log_branching * averages[1, slot]
        for slot in range(size - (series - i) * terms, size - (series - i - 1) * terms):
            gradient[slot] -= grad_log_M0 * averages[0, slot]
        gradient[i] = (grad_log_level - jacobian) / mapped[i]
        for slot in range(first, first + series):
            direct = gradient[slot] / averages[0, slot]
            if slot == own:
                gradient[slot] = base * (direct - grad_log_base / unaided)
            else:
                gradient[slot] = unaided * (direct - grad_log_level / mapped[i])


@inlined
def _to_natural(data: np.ndarray, kernel: int, sampled: np.ndarray, natural: np.ndarray) -> float:
    """Write the natural parameters; return the gradient of log(W), if nu comes from L0."""
    for slot in range(sampled.size):
        natural[slot] = sampled[slot]
    if data[_HAS_BETA]:
        natural[_SHAPE] = math.exp(-sampled[_SHAPE])
    if data[_HAS_K0] or data[_HAS_SIZE]:
        natural[_DISPERSION] = (sampled[_M0] if data[_HAS_K0] else 1.0) / sampled[_DISPERSION]
    if not data[_HAS_L0]:
        return 0.0
    share, grad_log_share = first_share(kernel, natural[_SHAPE])
    natural[_NU] = sampled[_M0] / sampled[_NU] / share
    return -grad_log_share


@inlined
def _back_from_natural(
    data: np.ndarray,
    sampled: np.ndarray,
    natural: np.ndarray,
    grad_log_weight: float,
    gradient: np.ndarray,
) -> None:
    """Turn the gradient in the natural parameters into that in the sampled ones."""
    if data[_HAS_L0]:
        grad_log_nu = gradient[_NU] * natural[_NU]
        gradient[_M0] += grad_log_nu / sampled[_M0]
        gradient[_NU] = -grad_log_nu / sampled[_NU]
        gradient[_SHAPE] += grad_log_nu * grad_log_weight
    if data[_HAS_K0] or data[_HAS_SIZE]:
        gradient[_M0] += data[_HAS_K0] * gradient[_DISPERSION] / sampled[_DISPERSION]
        gradient[_DISPERSION] *= -natural[_DISPERSION] / sampled[_DISPERSION]
    if data[_HAS_BETA]:
        gradient[_SHAPE] *= -natural[_SHAPE]


@inlined
def _log_prior(value_at: float, row: np.ndarray) -> tuple[Numbers, Numbers]:
    """Return the log density whose `PriorTerms` are in `row`, and its gradient."""
    prior = PriorTerms(row[0], row[1], row[2], row[3], row[4], row[5], row[6], row[7], row[8])
    x = value_at - prior.origin
    value, gradient = prior.linear * x, prior.linear
    if prior.inverse != 0:
        value += prior.inverse / x
        gradient -= prior.inverse / (x * x)
    if prior.log_x != 0 or prior.log_squared != 0:
        log_x = math.log(x)
        value += log_x * (prior.log_x + prior.log_squared * log_x)
        gradient += (prior.log_x + 2 * prior.log_squared * log_x) / x
    if prior.log_complement != 0:
        value += prior.log_complement * math.log1p(-x)
        gradient -= prior.log_complement / (1 - x)
    z = x * prior.precision
    student = prior.student * math.log1p(z * z) if prior.student != 0 else 0.0
    value += prior.square * z * z + student
    return value, gradient + 2 * z * prior.precision * (prior.square + prior.student / (1 + z * z))


@inner
def _log_density(point: np.ndarray, out: np.ndarray, data: np.ndarray) -> float:
    """Return the log density and write its gradient; or, if `data` asks, the parameters."""
    likelihood = data[int(data[_LIKELIHOOD_START]) :]
    structure, table = unpack(likelihood)
    series, jacobian = structure.series, data[_JACOBIAN]
    size, fixed = vector_size(series, structure.terms), _HEADER + point.size * _COLUMNS
    rows = data[_HEADER:fixed].reshape((point.size, _COLUMNS))
    work = np.zeros((7, size))
    mapped, sampled, natural, gradient, is_free = work[0], work[1], work[2], work[3], work[4]
    grad_mapped, grad_log_jacobian = work[5], work[6]

    # 1. Each coordinate into its range.
    for slot in range(size):
        mapped[slot] = data[fixed + slot]
    total = 0.0
    for k in range(point.size):
        slot = int(rows[k, _SLOT])
        found = _map_coordinate(point[k], rows[k])
        mapped[slot], grad_mapped[k], log_jacobian, grad_log_jacobian[k] = found
        is_free[slot] = 1.0
        total += jacobian * log_jacobian
    for slot in range(size):
        sampled[slot] = mapped[slot]

    # 2. Levels and ratios.
    averages = work  # Numba needs a value, which goes unused without levels.
    if data[_LEVELS]:
        averages = _averages(structure, mapped, table, data[fixed + size :])
        total = _from_levels(series, mapped, averages, is_free, jacobian, total, sampled)

    # 3. The past.
    past = past_slot(series)
    axis = PastAxis(data[_PAST_LEVEL], data[_PAST_SHARPNESS], data[_PAST_SQUEEZE])
    effect, effect_per_nu, effect_per_shape = USUAL_EFFECT, 0.0, 0.0
    if axis.level:
        if series == 1 and not (data[_HAS_L0] or data[_HAS_BETA]):
            share, grad_log_share = first_share(structure.kernel, sampled[_SHAPE])
            effect_per_nu = 1 / math.sqrt(share)
            effect = sampled[_NU] * effect_per_nu
            effect_per_shape = -effect * grad_log_share / 2
        on_axis = past_at(axis, mapped[past], effect)
        sampled[past] = on_axis.value
        total += on_axis.log_jacobian
    if data[_SAMPLED_ONLY]:
        for slot in range(size):
            out[slot] = sampled[slot]
        return 0.0

    # 4. The likelihood, in the natural parameters, and the priors.
    grad_log_weight = _to_natural(data, structure.kernel, sampled, natural)
    total += call_address(int(data[_ADDRESS]), natural, gradient, likelihood)
    _back_from_natural(data, sampled, natural, grad_log_weight, gradient)
    for k in range(point.size):
        slot = int(rows[k, _SLOT])
        log_prior, grad_prior = _log_prior(sampled[slot], rows[k, _PRIOR:])
        total += log_prior
        gradient[slot] += grad_prior

    # Back through steps 3, 2 and 1.
    if axis.level:
        grad_effect = gradient[past] * on_axis.grad_effect + on_axis.grad_log_jacobian_effect
        gradient[_NU] += grad_effect * effect_per_nu
        gradient[_SHAPE] += grad_effect * effect_per_shape
        gradient[past] = gradient[past] * on_axis.grad_u + on_axis.grad_log_jacobian_u
    if data[_LEVELS]:
        _back_to_levels(structure, mapped, averages, is_free, jacobian, sampled, gradient)
    for k in range(point.size):
        out[k] = gradient[int(rows[k, _SLOT])] * grad_mapped[k] + jacobian * grad_log_jacobian[k]
    return total


@c_callable(POINTER_FUNCTION)
def density_address(point: Pointer, out: Pointer, data: Pointer) -> float:
    """Call `_log_density` on the arrays that the pointers begin."""
    length, count = int(data[_LENGTH]), int(data[_COORDINATES])
    # Numba does not check bounds, so one view of `out` serves for either result.
    return _log_density(
        numba.carray(point, count),
        numba.carray(out, count),
        numba.carray(data, length),
    )
