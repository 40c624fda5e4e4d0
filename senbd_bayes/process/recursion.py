"""The recursion for the conditional mean, forwards and, for its gradient, backwards.

    mean[i, t] = baseline[i, t] + nu[i, t] * (kernel_i * fed[i])[t] + (kernel_i * inflow[i])[t]

`fed` is the count, or its mean where it is missing, and `inflow[i]` the sum of strength * fed[k]
over the edges from k to i. Each input has rows for series and columns for periods, and an axis of
length 1 stands for all. The gradient needs no stored states: it is the same kernel run backwards.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from senbd_bayes.process.jit import array_type, inlined, inner, linked, reassociating
from senbd_bayes.process.vector_math import dot

OWN, CROSS = 0, 1


class Inputs(NamedTuple):
    """What drives the means. `edges` has a row of targets and one of sources; no mean passes `cap`.

    `shares` and `rates` are a kernel's `Memory`, with a row for each series or one for all.
    """

    baseline: np.ndarray
    nu: np.ndarray
    shares: np.ndarray
    rates: np.ndarray
    edges: np.ndarray
    strengths: np.ndarray
    cap: float


TABLE, RESULT = array_type(2), types.float64[:, ::1]
_INPUTS = (TABLE, TABLE, TABLE, TABLE, array_type(2, types.int64), array_type(1), types.float64)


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


@reassociating
def add_row(values: np.ndarray, i: int, table: np.ndarray) -> None:
    """Add to the entries that `fill_row` would read: its transpose."""
    i = min(i, table.shape[0] - 1)
    if table.shape[1] == 1:
        total = 0.0
        for t in range(values.size):
            total += values[t]
        table[i, 0] += total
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
    mean = entry(inputs.baseline, i, t) + entry(inputs.nu, i, t) * dot(shares, state[OWN, i])
    if inputs.strengths.size:
        mean += dot(shares, state[CROSS, i])
    return _capped(mean, inputs.cap)


@inner
def advance(inputs: Inputs, state: np.ndarray, fed: np.ndarray, inflow: np.ndarray) -> None:
    """Move every state on by a period in which the series had `fed`; `inflow` is scratch space."""
    for i in range(fed.size):
        remember(inputs.rates[i], state[OWN, i], fed[i])
        inflow[i] = 0.0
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
    shares: np.ndarray, rates: np.ndarray, state: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    if shares.size == rates.size == 1:  # One state stays in a register, which is much faster.
        share, rate, z = shares[0], rates[0], state[0]
        for t in range(values.size):
            out[t] = share * z
            z = rate * z + values[t]
        state[0] = z
        return
    for t in range(values.size):
        out[t] = dot(shares, state)
        remember(rates, state, values[t])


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
    ):
        raise ValueError("M0, nu and the kernel must broadcast against the counts.")
    shares, rates = per_series(shares, series), per_series(rates, series)
    means, own, fed = np.empty(counts.shape), np.empty(counts.shape), np.empty(counts.shape)
    row, missing = np.empty(periods), 0
    for i in range(series):
        for t in range(periods):
            fed[i, t] = 0.0 if counts[i, t] < 0 else counts[i, t]
            missing += math.isnan(counts[i, t])
    if missing:
        _fill_missing(Inputs(baseline, nu, shares, rates, edges, strengths, cap), state, fed)
    inflow = _inflow(edges, strengths, fed) if strengths.size else fed
    for i in range(series):
        _convolve(shares[i], rates[i], state[OWN, i], fed[i], own[i])
        fill_row(baseline, i, means[i])
        fill_row(nu, i, row)
        for t in range(periods):
            means[i, t] += row[t] * own[i, t]
        if strengths.size:
            _convolve(shares[i], rates[i], state[CROSS, i], inflow[i], row)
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
    slopes: np.ndarray,
    by_shares: np.ndarray,
    by_rates: np.ndarray,
) -> None:
    """Turn `slopes` in `_convolve`'s result into those in its values; add those in the kernel."""
    if shares.size == rates.size == 1:
        share, rate = shares[0], rates[0]
        z = z_slope = by_share = by_rate = 0.0
        for t in range(values.size - 1, -1, -1):
            by_share += values[t] * z
            by_rate += values[t] * z_slope
            direct, slopes[t] = slopes[t], share * z
            z_slope, z = rate * z_slope + z, rate * z + direct
        by_shares[0] += by_share
        by_rates[0] += share * by_rate
        return
    later, later_slope = np.zeros(shares.size), np.zeros(rates.size)
    weights, decaying = shares[shares.size - rates.size :], later[shares.size - rates.size :]
    for t in range(values.size - 1, -1, -1):
        value = values[t]
        for k in range(shares.size):
            by_shares[k] += value * later[k]
        for k in range(rates.size):
            by_rates[k] += value * weights[k] * later_slope[k]
            later_slope[k] = rates[k] * later_slope[k] + decaying[k]
        direct, slopes[t] = slopes[t], dot(shares, later)
        remember(rates, later, direct)


@linked(types.Tuple([*[RESULT] * 4, types.float64[::1]])(TABLE, *_INPUTS, *[TABLE] * 4))
def run_backward(
    counts: np.ndarray,
    baseline: np.ndarray,
    nu: np.ndarray,
    shares: np.ndarray,
    rates: np.ndarray,
    edges: np.ndarray,
    strengths: np.ndarray,
    cap: float,
    means: np.ndarray,
    own: np.ndarray,
    fed: np.ndarray,
    slopes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the gradient in baseline, nu, shares, rates and strengths, from that in the means."""
    series, periods = counts.shape
    by_baseline, by_nu = np.zeros(baseline.shape), np.zeros(nu.shape)
    by_shares, by_rates = np.zeros(shares.shape), np.zeros(rates.shape)
    by_strengths = np.zeros(strengths.size)
    shares, rates = per_series(shares, series), per_series(rates, series)
    by_mean, values = np.empty(counts.shape), np.empty(counts.shape)
    row, missing = np.empty(periods), 0
    for i in range(series):
        for t in range(periods):
            by_mean[i, t] = slopes[i, t] if means[i, t] < cap else 0.0
            values[i, t] = fed[i, t]
            missing += math.isnan(counts[i, t])
    if missing:
        inputs = Inputs(baseline, nu, shares, rates, edges, strengths, cap)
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
        _convolve_back(shares[i], rates[i], values[i], row, *kernel)
        if strengths.size:
            _convolve_back(shares[i], rates[i], inflow[i], by_mean[i], *kernel)
    for e in range(strengths.size):
        by_strengths[e] = dot(by_mean[edges[0, e]], values[edges[1, e]])
    return by_baseline, by_nu, by_shares, by_rates, by_strengths
