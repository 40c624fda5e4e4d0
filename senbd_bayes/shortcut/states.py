"""The exponential and power-law kernels in compiled form, with their slopes."""

import math

import numpy as np

from senbd_bayes.process.jit import inner
from senbd_bayes.process.kernels import power
from senbd_bayes.process.kernels.power import GRID_BOTTOM_TIMES_LENGTH, GRID_TOP, MAX_GAMMA, zeta

# Every other state of the kernel's own grid. Each share is then within 1e-7, which is all that a
# likelihood can feel, though the tiny shares of a large gamma lose their relative accuracy.
GRID_STEP = 2 * power.GRID_STEP

EXPONENTIAL, POWER = 0, 1
KERNEL_CODES = {"exponential": EXPONENTIAL, "power": POWER}

_zeta = inner(zeta)


@inner
def count_states(kind: int, length: int) -> int:
    """Return how many states the kernel needs for a series of this length."""
    if kind == EXPONENTIAL:
        return 1
    needed = int(math.log(GRID_TOP * length / GRID_BOTTOM_TIMES_LENGTH) / GRID_STEP) + 3
    return (needed + 15) // 16 * 16  # Vector instructions take whole blocks faster than a part.


@inner
def first_share(kind: int, shape: float) -> tuple[float, float]:
    """Return the share of the first lag, 1 / W, and the slope of its logarithm."""
    if kind == EXPONENTIAL:
        return 1 - shape, -1 / (1 - shape)
    # A complex step gives zeta and its derivative in one call, free of cancellation.
    stepped = _zeta(complex(min(shape, MAX_GAMMA), 1e-20))
    return 1 / stepped.real, -stepped.imag / 1e-20 / stepped.real if shape <= MAX_GAMMA else 0.0


RATE, WEIGHT, RATE_SLOPE, WEIGHT_SLOPE = range(4)


@inner
def _fill_states(kind: int, shape: float, out: np.ndarray) -> None:
    """Write the states' rates and weights, and their derivatives in `shape`, into rows of `out`."""
    if kind == EXPONENTIAL:
        out[RATE, 0], out[WEIGHT, 0] = shape, 1 - shape
        out[RATE_SLOPE, 0], out[WEIGHT_SLOPE, 0] = 1.0, -1.0
        return
    gamma = min(shape, MAX_GAMMA)
    last = out.shape[1] - 1
    total = mean_slope = 0.0
    for k in range(last + 1):
        log_u = math.log(GRID_TOP) - k * GRID_STEP
        u = math.exp(log_u)
        weight, log_slope = math.exp(gamma * log_u - u), log_u
        if k == last:
            # The last state stands for the geometric series of all slower ones.
            weight /= -math.expm1(-gamma * GRID_STEP)
            log_slope -= GRID_STEP / math.expm1(gamma * GRID_STEP)
        out[RATE, k], out[WEIGHT, k] = math.exp(-u), weight
        out[RATE_SLOPE, k], out[WEIGHT_SLOPE, k] = 0.0, log_slope
        total += weight
        mean_slope += weight * log_slope
    share, share_slope = first_share(kind, shape)
    norm_slope = mean_slope / total - share_slope
    for k in range(last + 1):
        out[WEIGHT, k] *= share / total
        slope = out[WEIGHT, k] * (out[WEIGHT_SLOPE, k] - norm_slope)
        out[WEIGHT_SLOPE, k] = slope if shape <= MAX_GAMMA else 0.0


@inner
def fill_kernels(kind: int, shapes: np.ndarray, states: int) -> np.ndarray:
    """Return the rows of `_fill_states` for each series."""
    kernels = np.empty((shapes.size, 4, states))
    for i in range(shapes.size):
        _fill_states(kind, shapes[i], kernels[i])
    return kernels


@inner
def rough_average(kind: int, shape: float, lagged: np.ndarray, past: float) -> tuple[float, float]:
    """Return about the kernel-weighted sum of `lagged`, and the exact slope of that figure's log.

    Longer lags hold `past`. It only sets coordinates, so far lags are taken many at a time.
    """
    total, slope, lag, ratio = lagged[0] - past, 0.0, 1, 1.0
    rate = max(shape, 1e-100)
    log_rate = math.log(rate)
    while lag < lagged.size and ratio > 1e-17:
        width = min(max(lag // 4, 1), lagged.size - lag)
        middle = lag + (width - 1) / 2
        if kind == EXPONENTIAL:
            ratio, log_slope = math.exp(middle * log_rate), middle / rate
        else:
            log_slope = -math.log(1 + middle)
            ratio = math.exp(min(shape, MAX_GAMMA) * log_slope)
            log_slope *= shape <= MAX_GAMMA
        part = width * ratio * (lagged[int(middle)] - past)
        total, slope, lag = total + part, slope + part * log_slope, lag + width
    share, share_slope = first_share(kind, shape)
    whole = total + past / share
    return share * whole, share_slope * (total / whole) + slope / whole
