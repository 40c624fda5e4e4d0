"""The recursion for the conditional mean, forwards and, for its gradient, backwards.

    mean[i, t] = baseline[i, t] + nu[i, t] * (kernel_i * fed[i])[t] + (kernel_i * inflow[i])[t]

`fed` is the count, or its mean where it is missing, and `inflow[i]` the sum of strength * fed[k]
over the edges from k to i. Each input has rows for series and columns for periods, and an axis of
length 1 stands for all. The gradient needs no stored states: it is the same kernel run backwards.

Every count before the first equals its series' `past`. A kernel's weights sum to 1, so

    kernel * fed = past + kernel * (fed - past)

and the second sum runs over the counted periods alone. The states therefore hold `fed - past`, and
start at zero whatever the past was.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from senbd_bayes.backend.jit import array_type, inlined, inner, linked
from senbd_bayes.core.vector_math import dot, total_of

OWN, CROSS = 0, 1
# Where zeros have pushed out all of the past, a share of it this small is left by rounding.
_ROUNDING = 1e-13


class Inputs(NamedTuple):
    """What drives the means. `edges` has a row of targets and one of sources; no mean passes `cap`.

    `shares` and `rates` are a kernel's `Memory`, with a row for each series. `past` has a row of
    the series' own earlier counts, and one of their earlier inflow.
    """

    baseline: np.ndarray
    nu: np.ndarray
    shares: np.ndarray
    rates: np.ndarray
    edges: np.ndarray
    strengths: np.ndarray
    past: np.ndarray
    cap: float


TABLE, RESULT = array_type(2), types.float64[:, ::1]
_INPUTS = (*[TABLE] * 4, array_type(2, types.int64), array_type(1), TABLE, types.float64)


@inlined
def entry(table: np.ndarray, i: int, t: int) -> float:
    """Return the value for a series and a period."""
    return table[min(i, table.shape[0] - 1), min(t, table.shape[1] - 1)]


@inlined
def fill_row(table: np.ndarray, i: int, out: np.ndarray) -> None:
    """Write the values of one series."""
    i = min(i, table.shape[0] - 1)
    if table.shape[1] == 1:
        value = table[i, 0]
        for t in range(out.size):
            out[t] = value
    else:
        for t in range(out.size):
            out[t] = table[i, t]


@inlined
def add_row(values: np.ndarray, i: int, table: np.ndarray) -> None:
    """Add to the entries that `fill_row` would read: its transpose."""
    i = min(i, table.shape[0] - 1)
    if table.shape[1] == 1:
        table[i, 0] += total_of(values)
    else:
        for t in range(values.size):
            table[i, t] += values[t]


@inlined
def fits_counts(table: np.ndarray, series: int, periods: int) -> bool:
    """Return whether a table broadcasts against the counts."""
    rows, columns = table.shape
    return (rows == 1 or rows == series) and (columns == 1 or columns == periods)


@inner
def per_series(table: np.ndarray, series: int) -> np.ndarray:
    """Return a kernel's shares or rates with a contiguous row for each series."""
    out = np.empty((series, table.shape[1]))
    for i in range(series):
        for k in range(table.shape[1]):
            out[i, k] = table[min(i, table.shape[0] - 1), k]
    return out


@inner
def past_levels(
    past: np.ndarray, edges: np.ndarray, strengths: np.ndarray, series: int
) -> np.ndarray:
    """Return the `past` of `Inputs`, from a column that holds each series' earlier count."""
    out = np.zeros((2, series))
    for i in range(series):
        out[OWN, i] = entry(past, i, 0)
    for e in range(strengths.size):
        out[CROSS, edges[0, e]] += strengths[e] * out[OWN, edges[1, e]]
    return out


@inlined
def _with_past(excess: float, past: float) -> float:
    """Return a kernel's sum over all earlier periods, from its sum over their excess."""
    total = past + excess
    return 0.0 if total < _ROUNDING * past else total


@inlined
def remember(rates: np.ndarray, state: np.ndarray, value: float) -> None:
    """Move a state on by one period, which had this value."""
    lags = state.size - rates.size
    for k in range(lags - 1, 0, -1):
        state[k] = state[k - 1]
    if lags:
        state[0] = value
    decaying = state[lags:]
    for k in range(rates.size):
        decaying[k] = rates[k] * decaying[k] + value


@inlined
def _capped(mean: float, cap: float) -> float:
    # A kernel's shares are rounded, which must not leave a sliver of white in a full urn.
    return cap if mean >= cap * (1 - 1e-15) else mean


@inner
def mean_at(inputs: Inputs, state: np.ndarray, i: int, t: int) -> float:
    """Return one mean from the states before its period."""
    shares = inputs.shares[i]
    own = _with_past(dot(shares, state[OWN, i]), inputs.past[OWN, i])
    mean = entry(inputs.baseline, i, t) + entry(inputs.nu, i, t) * own
    if inputs.strengths.size:
        mean += _with_past(dot(shares, state[CROSS, i]), inputs.past[CROSS, i])
    return _capped(mean, inputs.cap)


@inner
def advance(inputs: Inputs, state: np.ndarray, fed: np.ndarray, inflow: np.ndarray) -> None:
    """Move every state on by a period in which the series had `fed`; `inflow` is scratch space."""
    for i in range(fed.size):
        remember(inputs.rates[i], state[OWN, i], fed[i] - inputs.past[OWN, i])
        inflow[i] = -inputs.past[CROSS, i]
    for e in range(inputs.strengths.size):
        inflow[inputs.edges[0, e]] += inputs.strengths[e] * fed[inputs.edges[1, e]]
    for i in range(fed.size if inputs.strengths.size else 0):
        remember(inputs.rates[i], state[CROSS, i], inflow[i])


@inner
def _fill_missing(inputs: Inputs, start: np.ndarray, fed: np.ndarray) -> None:
    """Put its mean in place of each missing count, which takes all series a period at a time."""
    state, now, inflow = start.copy(), np.empty(fed.shape[0]), np.empty(fed.shape[0])
    for t in range(fed.shape[1]):
        for i in range(now.size):
            if math.isnan(fed[i, t]):
                fed[i, t] = mean_at(inputs, state, i, t)
            now[i] = fed[i, t]
        advance(inputs, state, now, inflow)


@inner
def _convolve(
    shares: np.ndarray,
    rates: np.ndarray,
    state: np.ndarray,
    values: np.ndarray,
    past: float,
    out: np.ndarray,
) -> None:
    if shares.size == rates.size == 1:  # One state stays in a register, which is much faster.
        share, rate, z = shares[0], rates[0], state[0]
        for t in range(values.size):
            out[t] = _with_past(share * z, past)
            z = rate * z + (values[t] - past)
        state[0] = z
        return
    for t in range(values.size):
        out[t] = _with_past(dot(shares, state), past)
        remember(rates, state, values[t] - past)


@inner
def _inflow(edges: np.ndarray, strengths: np.ndarray, fed: np.ndarray) -> np.ndarray:
    inflow = np.zeros(fed.shape)
    for e in range(strengths.size):
        target, source, strength = inflow[edges[0, e]], fed[edges[1, e]], strengths[e]
        for t in range(source.size):
            target[t] += strength * source[t]
    return inflow


@linked(types.UniTuple(RESULT, 3)(TABLE, *_INPUTS, types.float64[:, :, ::1]))
def run_forward(
    counts: np.ndarray,
    baseline: np.ndarray,
    nu: np.ndarray,
    shares: np.ndarray,
    rates: np.ndarray,
    edges: np.ndarray,
    strengths: np.ndarray,
    past: np.ndarray,
    cap: float,
    state: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the means, each series' remembered own counts, and `fed`; move `state` on."""
    series, periods = counts.shape
    if not (
        fits_counts(baseline, series, periods)
        and fits_counts(nu, series, periods)
        and fits_counts(shares, series, shares.shape[1])
        and fits_counts(rates, series, rates.shape[1])
        and fits_counts(past, series, 1)
    ):
        raise ValueError("M0, nu, the kernel and the past must broadcast against the counts.")
    shares, rates = per_series(shares, series), per_series(rates, series)
    before = past_levels(past, edges, strengths, series)
    means, own, fed = np.empty(counts.shape), np.empty(counts.shape), np.empty(counts.shape)
    row, missing = np.empty(periods), 0
    for i in range(series):
        for t in range(periods):
            fed[i, t] = 0.0 if counts[i, t] < 0 else counts[i, t]
            missing += math.isnan(counts[i, t])
    if missing:
        inputs = Inputs(baseline, nu, shares, rates, edges, strengths, before, cap)
        _fill_missing(inputs, state, fed)
    inflow = _inflow(edges, strengths, fed) if strengths.size else fed
    for i in range(series):
        _convolve(shares[i], rates[i], state[OWN, i], fed[i], before[OWN, i], own[i])
        fill_row(baseline, i, means[i])
        fill_row(nu, i, row)
        for t in range(periods):
            means[i, t] += row[t] * own[i, t]
        if strengths.size:
            _convolve(shares[i], rates[i], state[CROSS, i], inflow[i], before[CROSS, i], row)
            for t in range(periods):
                means[i, t] += row[t]
        for t in range(periods if cap < math.inf else 0):
            means[i, t] = _capped(means[i, t], cap)
    return means, own, fed


@inner
def _pass_through_missing(
    inputs: Inputs, counts: np.ndarray, means: np.ndarray, by_mean: np.ndarray
) -> None:
    """Add to a missing count's slope what its mean does to later ones."""
    series = counts.shape[0]
    later, by_fed = np.zeros((2, series, inputs.shares.shape[1])), np.empty((2, series))
    for t in range(counts.shape[1] - 1, -1, -1):
        for i in range(series):
            by_fed[OWN, i] = dot(inputs.shares[i], later[OWN, i])
            by_fed[CROSS, i] = dot(inputs.shares[i], later[CROSS, i])
        for e in range(inputs.strengths.size):
            target, source = inputs.edges[0, e], inputs.edges[1, e]
            by_fed[OWN, source] += inputs.strengths[e] * by_fed[CROSS, target]
        for i in range(series):
            if math.isnan(counts[i, t]) and means[i, t] < inputs.cap:
                by_mean[i, t] += by_fed[OWN, i]
            remember(inputs.rates[i], later[OWN, i], by_mean[i, t] * entry(inputs.nu, i, t))
            remember(inputs.rates[i], later[CROSS, i], by_mean[i, t])


@inner
def _convolve_back(
    shares: np.ndarray,
    rates: np.ndarray,
    values: np.ndarray,
    past: float,
    slopes: np.ndarray,
    by_shares: np.ndarray,
    by_rates: np.ndarray,
) -> float:
    """Turn `slopes` in `_convolve`'s result into those in its values; add those in the kernel.

    Return the slope in the past.
    """
    by_past = 0.0
    if shares.size == rates.size == 1:
        share, rate = shares[0], rates[0]
        z = z_slope = by_share = by_rate = 0.0
        for t in range(values.size - 1, -1, -1):
            excess = values[t] - past
            by_share += excess * z
            by_rate += excess * z_slope
            direct, slopes[t] = slopes[t], share * z
            by_past += direct - slopes[t]
            z_slope, z = rate * z_slope + z, rate * z + direct
        by_shares[0] += by_share
        by_rates[0] += share * by_rate
        return by_past
    later, later_slope = np.zeros(shares.size), np.zeros(rates.size)
    weights, decaying = shares[shares.size - rates.size :], later[shares.size - rates.size :]
    for t in range(values.size - 1, -1, -1):
        excess = values[t] - past
        for k in range(shares.size):
            by_shares[k] += excess * later[k]
        for k in range(rates.size):
            by_rates[k] += excess * weights[k] * later_slope[k]
            later_slope[k] = rates[k] * later_slope[k] + decaying[k]
        direct, slopes[t] = slopes[t], dot(shares, later)
        by_past += direct - slopes[t]
        remember(rates, later, direct)
    return by_past


@linked(types.Tuple([*[RESULT] * 4, types.float64[::1], RESULT])(TABLE, *_INPUTS, *[TABLE] * 4))
def run_backward(
    counts: np.ndarray,
    baseline: np.ndarray,
    nu: np.ndarray,
    shares: np.ndarray,
    rates: np.ndarray,
    edges: np.ndarray,
    strengths: np.ndarray,
    past: np.ndarray,
    cap: float,
    means: np.ndarray,
    own: np.ndarray,
    fed: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """Turn the gradient in the means into one in baseline, nu, shares, rates, strengths, past."""
    series, periods = counts.shape
    by_baseline, by_nu = np.zeros(baseline.shape), np.zeros(nu.shape)
    by_shares, by_rates = np.zeros(shares.shape), np.zeros(rates.shape)
    by_strengths, by_past = np.zeros(strengths.size), np.zeros(past.shape)
    shares, rates = per_series(shares, series), per_series(rates, series)
    before, by_before = past_levels(past, edges, strengths, series), np.empty((2, series))
    by_mean, values = np.empty(counts.shape), np.empty(counts.shape)
    row, missing = np.empty(periods), 0
    for i in range(series):
        for t in range(periods):
            by_mean[i, t] = slopes[i, t] if means[i, t] < cap else 0.0
            values[i, t] = fed[i, t]
            missing += math.isnan(counts[i, t])
    if missing:
        inputs = Inputs(baseline, nu, shares, rates, edges, strengths, before, cap)
        _pass_through_missing(inputs, counts, means, by_mean)
    inflow = _inflow(edges, strengths, values) if strengths.size else values
    for i in range(series):
        add_row(by_mean[i], i, by_baseline)
        for t in range(periods):
            row[t] = by_mean[i, t] * own[i, t]
        add_row(row, i, by_nu)
        fill_row(nu, i, row)
        for t in range(periods):
            row[t] *= by_mean[i, t]
        kernel = by_shares[min(i, len(by_shares) - 1)], by_rates[min(i, len(by_rates) - 1)]
        by_before[OWN, i] = _convolve_back(
            shares[i], rates[i], values[i], before[OWN, i], row, *kernel
        )
        if strengths.size:
            by_before[CROSS, i] = _convolve_back(
                shares[i], rates[i], inflow[i], before[CROSS, i], by_mean[i], *kernel
            )
    for e in range(strengths.size):
        target, source = edges[0, e], edges[1, e]
        by_strengths[e] = dot(by_mean[target], values[source])
        by_strengths[e] += by_before[CROSS, target] * before[OWN, source]
        by_before[OWN, source] += by_before[CROSS, target] * strengths[e]
    for i in range(series):
        by_past[min(i, len(by_past) - 1), 0] += by_before[OWN, i]
    return by_baseline, by_nu, by_shares, by_rates, by_strengths, by_past
