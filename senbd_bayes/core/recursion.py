"""The recursion for the conditional mean, forwards and, for its gradient, backwards.

    mean[i, t] = baseline[i, t] + nu[i, t] * (kernel_i * fed[i])[t] + (kernel_i * inflow[i])[t]

`fed` is what the count family makes of each period: usually the count, or its mean where it is
missing. `inflow[i]` is the sum of ``strength * fed[k]`` over the edges from series k to series i.
Each input has rows for series and columns for periods, and an axis of length 1 stands for all. The
gradient needs no stored states: it is the same kernel run backwards.

Every count before the first equals its series' `past`. A kernel's weights sum to 1, so

    kernel * fed = past + kernel * (fed - past)

and the second sum runs over the counted periods alone. The states therefore hold `fed - past`, and
start at zero whatever the past was. `distributions/scan.py` defines all this as a PyTensor scan,
and the tests hold these loops to it.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from senbd_bayes.backend.jit import array_type, inlined, inner, linked
from senbd_bayes.core.families.family import call_feed, call_feed_table, entry
from senbd_bayes.core.vector_math import dot, total_of

# Each series has two sets of states: for its own counts, and for its inflow from the others.
OWN, CROSS = 0, 1
# Numba's types of a table that is read, and of one that is made.
TABLE, RESULT = array_type(2), types.float64[:, ::1]

# Where zeros have pushed out all of the past, a share of it this small is left by rounding.
_ROUNDING = 1e-13
_FEEDING = types.int64, types.int64, TABLE, TABLE, TABLE
_INPUTS = (*[TABLE] * 4, array_type(2, types.int64), array_type(1), TABLE, types.float64)


class Inputs(NamedTuple):
    """What sets the means of one draw. No mean passes `max_mean`.

    `weights` and `decays` are `KernelStates`, with a row for each series. `edges` has a row of
    targets and one of sources. `past` has a row of the series' own earlier counts, and one of
    their earlier inflow.
    """

    baseline: np.ndarray
    nu: np.ndarray
    weights: np.ndarray
    decays: np.ndarray
    edges: np.ndarray
    strengths: np.ndarray
    past: np.ndarray
    max_mean: float


class _Observed(NamedTuple):
    """The address of a family's `feed_period`, and the tables that it reads beside the mean."""

    feed: int
    counts: np.ndarray
    dispersion: np.ndarray
    pool: np.ndarray


# ---- Tables in which an axis of length 1 stands for all


@inlined
def fill_row(table: np.ndarray, i: int, out: np.ndarray) -> None:
    """Write the values of series i into `out`."""
    i = min(i, table.shape[0] - 1)
    if table.shape[1] == 1:
        value = table[i, 0]
        for t in range(out.size):
            out[t] = value
    else:
        for t in range(out.size):
            out[t] = table[i, t]


@inlined
def _add_row(values: np.ndarray, i: int, table: np.ndarray) -> None:
    """Add to the entries that `fill_row` would read: its transpose, for gradients."""
    i = min(i, table.shape[0] - 1)
    if table.shape[1] == 1:
        table[i, 0] += total_of(values)
    else:
        for t in range(values.size):
            table[i, t] += values[t]


@inlined
def broadcasts(table: np.ndarray, series: int, periods: int) -> bool:
    """Return whether a table broadcasts against so many series and periods."""
    rows, columns = table.shape
    return (rows == 1 or rows == series) and (columns == 1 or columns == periods)


@inner
def _per_series(table: np.ndarray, series: int) -> np.ndarray:
    """Return a kernel's weights or decays with a contiguous row for each series."""
    out = np.empty((series, table.shape[1]))
    for i in range(series):
        for k in range(table.shape[1]):
            out[i, k] = table[min(i, table.shape[0] - 1), k]
    return out


@inner
def lay_out(
    series: int,
    baseline: np.ndarray,
    nu: np.ndarray,
    weights: np.ndarray,
    decays: np.ndarray,
    edges: np.ndarray,
    strengths: np.ndarray,
    past: np.ndarray,
    max_mean: float,
) -> Inputs:
    """Return `Inputs`, from a kernel that series may share and a column of their earlier counts."""
    levels = np.zeros((2, series))
    for i in range(series):
        levels[OWN, i] = entry(past, i, 0)
    for e in range(strengths.size):
        levels[CROSS, edges[0, e]] += strengths[e] * levels[OWN, edges[1, e]]
    weights, decays = _per_series(weights, series), _per_series(decays, series)
    return Inputs(baseline, nu, weights, decays, edges, strengths, levels, max_mean)


# ---- One period at a time, as simulation and missing counts need. Unless these are `inlined`,
# counting the references to `Inputs` takes more time than their work.


@inlined
def _with_past(excess: float, past: float) -> float:
    """Return a kernel's sum over all earlier periods, from its sum over their excess."""
    total = past + excess
    return 0.0 if total < _ROUNDING * past else total


@inlined
def _remember(decays: np.ndarray, state: np.ndarray, value: float) -> None:
    """Move a state on by one period, which had this value."""
    lags = state.size - decays.size
    for k in range(lags - 1, 0, -1):
        state[k] = state[k - 1]
    if lags:
        state[0] = value
    decaying = state[lags:]
    for k in range(decays.size):
        decaying[k] = decays[k] * decaying[k] + value


@inlined
def _capped(mean: float, max_mean: float) -> float:
    # A kernel's weights are rounded, which must not leave a sliver of white in a full urn.
    return max_mean if mean >= max_mean * (1 - 1e-15) else mean


@inlined
def mean_at(inputs: Inputs, state: np.ndarray, i: int, t: int) -> float:
    """Return the mean of series i in period t, from the states before that period."""
    weights = inputs.weights[i]
    own = _with_past(dot(weights, state[OWN, i]), inputs.past[OWN, i])
    mean = entry(inputs.baseline, i, t) + entry(inputs.nu, i, t) * own
    if inputs.strengths.size:
        mean += _with_past(dot(weights, state[CROSS, i]), inputs.past[CROSS, i])
    return _capped(mean, inputs.max_mean)


@inlined
def advance(inputs: Inputs, state: np.ndarray, fed: np.ndarray, inflow: np.ndarray) -> None:
    """Move every state on by a period in which the series fed `fed`; `inflow` is scratch space."""
    for i in range(fed.size):
        _remember(inputs.decays[i], state[OWN, i], fed[i] - inputs.past[OWN, i])
        inflow[i] = -inputs.past[CROSS, i]
    if inputs.strengths.size:
        for e in range(inputs.strengths.size):
            inflow[inputs.edges[0, e]] += inputs.strengths[e] * fed[inputs.edges[1, e]]
        for i in range(fed.size):
            _remember(inputs.decays[i], state[CROSS, i], inflow[i])


@inlined
def _feed_at(observed: _Observed, i: int, t: int, mean: float) -> tuple[float, float, float]:
    """Return what one period feeds, and its gradients in the mean and in the dispersion."""
    dispersion, pool = entry(observed.dispersion, i, t), entry(observed.pool, i, t)
    return call_feed(observed.feed, observed.counts[i, t], mean, dispersion, pool)


@inner
def _fill_waiting(inputs: Inputs, observed: _Observed, start: np.ndarray, fed: np.ndarray) -> None:
    """Fill in each NaN of `fed`, which needs its own mean, by going a period at a time."""
    state, now, inflow = start.copy(), np.empty(fed.shape[0]), np.empty(fed.shape[0])
    for t in range(fed.shape[1]):
        for i in range(now.size):
            if math.isnan(fed[i, t]):
                fed[i, t] = _feed_at(observed, i, t, mean_at(inputs, state, i, t))[0]
            now[i] = fed[i, t]
        advance(inputs, state, now, inflow)


# ---- Forwards, a series at a time


@inner
def _convolve(
    weights: np.ndarray,
    decays: np.ndarray,
    state: np.ndarray,
    values: np.ndarray,
    past: float,
    out: np.ndarray,
) -> None:
    """Write the kernel's sum over the values before each period, and move `state` on."""
    if weights.size == decays.size == 1:  # One state stays in a register, which is much faster.
        weight, decay, z = weights[0], decays[0], state[0]
        for t in range(values.size):
            out[t] = _with_past(weight * z, past)
            z = decay * z + (values[t] - past)
        state[0] = z
        return
    for t in range(values.size):
        out[t] = _with_past(dot(weights, state), past)
        _remember(decays, state, values[t] - past)


@inner
def _inflow(edges: np.ndarray, strengths: np.ndarray, fed: np.ndarray) -> np.ndarray:
    inflow = np.zeros(fed.shape)
    for e in range(strengths.size):
        target, source, strength = inflow[edges[0, e]], fed[edges[1, e]], strengths[e]
        for t in range(source.size):
            target[t] += strength * source[t]
    return inflow


@linked(types.UniTuple(RESULT, 3)(*_FEEDING, *_INPUTS, types.float64[:, :, ::1]))
def run_forward(
    feed_table: int,
    feed_period: int,
    counts: np.ndarray,
    dispersion: np.ndarray,
    pool: np.ndarray,
    baseline: np.ndarray,
    nu: np.ndarray,
    weights: np.ndarray,
    decays: np.ndarray,
    edges: np.ndarray,
    strengths: np.ndarray,
    past: np.ndarray,
    max_mean: float,
    state: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means, the kernel's sum over each series' own `fed`, and `fed`; move `state` on.

    The first two arguments are the addresses of the family's loops of those names.
    """
    series, periods = counts.shape
    if not (
        broadcasts(baseline, series, periods)
        and broadcasts(nu, series, periods)
        and broadcasts(weights, series, weights.shape[1])
        and broadcasts(decays, series, decays.shape[1])
        and broadcasts(past, series, 1)
    ):
        raise ValueError("M0, nu, the kernel and the past must broadcast against the counts.")
    inputs = lay_out(series, baseline, nu, weights, decays, edges, strengths, past, max_mean)
    means, own, fed = np.empty(counts.shape), np.empty(counts.shape), np.empty(counts.shape)
    if call_feed_table(feed_table, counts, dispersion, pool, fed):
        _fill_waiting(inputs, _Observed(feed_period, counts, dispersion, pool), state, fed)
    inflow = _inflow(edges, strengths, fed) if strengths.size else fed
    row, before = np.empty(periods), inputs.past
    for i in range(series):
        own_weights, own_decays = inputs.weights[i], inputs.decays[i]
        _convolve(own_weights, own_decays, state[OWN, i], fed[i], before[OWN, i], own[i])
        fill_row(baseline, i, means[i])
        fill_row(nu, i, row)
        for t in range(periods):
            means[i, t] += row[t] * own[i, t]
        if strengths.size:
            _convolve(own_weights, own_decays, state[CROSS, i], inflow[i], before[CROSS, i], row)
            for t in range(periods):
                means[i, t] += row[t]
        if max_mean < math.inf:
            for t in range(periods):
                means[i, t] = _capped(means[i, t], max_mean)
    return means, own, fed


# ---- Backwards. `grad_x` is the gradient in x of whatever was computed from the means.


@inner
def _pass_through_waiting(
    inputs: Inputs,
    observed: _Observed,
    waiting: np.ndarray,
    means: np.ndarray,
    grad_mean: np.ndarray,
    grad_dispersion: np.ndarray,
) -> None:
    """Add what each period that is NaN in `waiting` does to later means, through what it feeds."""
    series, periods = means.shape
    later, grad_fed = np.zeros((2, series, inputs.weights.shape[1])), np.empty((2, series))
    last_row, last_column = grad_dispersion.shape[0] - 1, grad_dispersion.shape[1] - 1
    for t in range(periods - 1, -1, -1):
        for i in range(series):
            grad_fed[OWN, i] = dot(inputs.weights[i], later[OWN, i])
            grad_fed[CROSS, i] = dot(inputs.weights[i], later[CROSS, i])
        for e in range(inputs.strengths.size):
            target, source = inputs.edges[0, e], inputs.edges[1, e]
            grad_fed[OWN, source] += inputs.strengths[e] * grad_fed[CROSS, target]
        for i in range(series):
            if math.isnan(waiting[i, t]):
                _, per_mean, per_dispersion = _feed_at(observed, i, t, means[i, t])
                place = min(i, last_row), min(t, last_column)
                grad_dispersion[place] += grad_fed[OWN, i] * per_dispersion
                if means[i, t] < inputs.max_mean:
                    grad_mean[i, t] += grad_fed[OWN, i] * per_mean
            _remember(inputs.decays[i], later[OWN, i], grad_mean[i, t] * entry(inputs.nu, i, t))
            _remember(inputs.decays[i], later[CROSS, i], grad_mean[i, t])


@inner
def _convolve_back(
    weights: np.ndarray,
    decays: np.ndarray,
    values: np.ndarray,
    past: float,
    gradient: np.ndarray,
    grad_weights: np.ndarray,
    grad_decays: np.ndarray,
) -> float:
    """Turn the `gradient` in `_convolve`'s result into that in its values; add that in the kernel.

    Return the gradient in the past.
    """
    grad_past = 0.0
    if weights.size == decays.size == 1:
        weight, decay = weights[0], decays[0]
        z = z_derivative = grad_weight = grad_decay = 0.0
        for t in range(values.size - 1, -1, -1):
            excess = values[t] - past
            grad_weight += excess * z
            grad_decay += excess * z_derivative
            direct, gradient[t] = gradient[t], weight * z
            grad_past += direct - gradient[t]
            z_derivative, z = decay * z_derivative + z, decay * z + direct
        grad_weights[0] += grad_weight
        grad_decays[0] += weight * grad_decay
        return grad_past
    lags = weights.size - decays.size
    later, later_derivative = np.zeros(weights.size), np.zeros(decays.size)
    state_weights, decaying = weights[lags:], later[lags:]
    for t in range(values.size - 1, -1, -1):
        excess = values[t] - past
        for k in range(weights.size):
            grad_weights[k] += excess * later[k]
        for k in range(decays.size):
            grad_decays[k] += excess * state_weights[k] * later_derivative[k]
            later_derivative[k] = decays[k] * later_derivative[k] + decaying[k]
        direct, gradient[t] = gradient[t], dot(weights, later)
        grad_past += direct - gradient[t]
        _remember(decays, later, direct)
    return grad_past


@linked(types.Tuple([*[RESULT] * 5, types.float64[::1], RESULT])(*_FEEDING, *_INPUTS, *[TABLE] * 4))
def run_backward(
    feed_table: int,
    feed_period: int,
    counts: np.ndarray,
    dispersion: np.ndarray,
    pool: np.ndarray,
    baseline: np.ndarray,
    nu: np.ndarray,
    weights: np.ndarray,
    decays: np.ndarray,
    edges: np.ndarray,
    strengths: np.ndarray,
    past: np.ndarray,
    max_mean: float,
    means: np.ndarray,
    own: np.ndarray,
    fed: np.ndarray,
    gradient: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Turn the `gradient` in the means into those in the inputs of `run_forward`.

    It takes that function's inputs and results. It returns the gradients in the dispersion, the
    baseline, nu, the weights, the decays, the strengths and the past.
    """
    series, periods = counts.shape
    inputs = lay_out(series, baseline, nu, weights, decays, edges, strengths, past, max_mean)
    grad_baseline, grad_nu = np.zeros(baseline.shape), np.zeros(nu.shape)
    grad_weights, grad_decays = np.zeros(weights.shape), np.zeros(decays.shape)
    grad_strengths, grad_past = np.zeros(strengths.size), np.zeros(past.shape)
    grad_dispersion, grad_before = np.zeros(dispersion.shape), np.empty((2, series))
    grad_mean, values = np.empty(counts.shape), np.empty(counts.shape)
    for i in range(series):
        for t in range(periods):
            grad_mean[i, t] = gradient[i, t] if means[i, t] < max_mean else 0.0
    if call_feed_table(feed_table, counts, dispersion, pool, values):
        observed = _Observed(feed_period, counts, dispersion, pool)
        _pass_through_waiting(inputs, observed, values, means, grad_mean, grad_dispersion)
        for i in range(series):
            fill_row(fed, i, values[i])
    inflow = _inflow(edges, strengths, values) if strengths.size else values
    row, before = np.empty(periods), inputs.past
    for i in range(series):
        _add_row(grad_mean[i], i, grad_baseline)
        for t in range(periods):
            row[t] = grad_mean[i, t] * own[i, t]
        _add_row(row, i, grad_nu)
        fill_row(nu, i, row)
        for t in range(periods):
            row[t] *= grad_mean[i, t]
        kernel = inputs.weights[i], inputs.decays[i]
        grad_kernel = (
            grad_weights[min(i, len(grad_weights) - 1)],
            grad_decays[min(i, len(grad_decays) - 1)],
        )
        grad_before[OWN, i] = _convolve_back(*kernel, values[i], before[OWN, i], row, *grad_kernel)
        if strengths.size:
            grad_before[CROSS, i] = _convolve_back(
                *kernel, inflow[i], before[CROSS, i], grad_mean[i], *grad_kernel
            )
    for e in range(strengths.size):
        target, source = edges[0, e], edges[1, e]
        grad_strengths[e] = dot(grad_mean[target], values[source])
        grad_strengths[e] += grad_before[CROSS, target] * before[OWN, source]
        grad_before[OWN, source] += grad_before[CROSS, target] * strengths[e]
    for i in range(series):
        grad_past[min(i, len(grad_past) - 1), 0] += grad_before[OWN, i]
    return (
        grad_dispersion,
        grad_baseline,
        grad_nu,
        grad_weights,
        grad_decays,
        grad_strengths,
        grad_past,
    )
