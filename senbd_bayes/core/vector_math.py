"""A logarithm, an exponential and sums that the compiler can vectorise.

It cannot vectorise the C library's `log` and `exp`, which would then take most of a gradient.
"""

import numpy as np

from senbd_bayes.backend.jit import inlined, reassociating

# Past this, exp(-x) is as good as zero, and products of it would be slow, subnormal numbers.
FADED = 200.0

_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_LOG_2 = 0.6931471805599453
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10


@inlined
def log_ratio(ratio: float, excess: float) -> float:
    """Return ``log(ratio)`` for a positive ratio; `excess` is ``ratio - 1``, used near 1."""
    bits = np.float64(ratio).view(np.int64)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    fraction = excess if exponent == 0 else mantissa - 1.0
    # log(1 + f) = 2 artanh(s), with |s| < 0.172
    s = fraction / (2.0 + fraction)
    q = s * s
    series = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    series = 1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * series)))
    return np.int32(exponent) * _LOG_2 + 2.0 * (s + s * q * series)


@inlined
def kept_and_lost(x: float) -> tuple[float, float]:
    """Return ``exp(-x)`` and ``1 - exp(-x)`` for x from 0 to `FADED`."""
    halvings = np.int32(x * (1 / _LOG_2_HIGH) + 0.5)
    r = halvings * _LOG_2_HIGH - x + halvings * _LOG_2_LOW
    series = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    series = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * series)))
    change = r + r * r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * series)))
    scale = np.int64((1023 - np.int64(halvings)) << 52).view(np.float64)
    return scale + scale * change, (1 - scale) - scale * change


@reassociating
def total_of(values: np.ndarray) -> float:
    """Return the sum of a vector."""
    total = 0.0
    for index in range(values.size):
        total += values[index]
    return total


@reassociating
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for index in range(left.size):
        total += left[index] * right[index]
    return total
