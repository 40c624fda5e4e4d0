"""A logarithm and sums that the compiler can vectorise; the C library's `log` it cannot."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from senbd_bayes.backend.jit import inlined, reassociating

_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_LOG_2 = 0.6931471805599453


def _bit_cast(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda context, value: (target(source), generate))


_bits_of = _bit_cast(types.float64, types.int64)
_float_from = _bit_cast(types.int64, types.float64)


@intrinsic
def use_widest_vectors(typing_context: Any) -> Any:
    """Let the calling function's loops use 512-bit registers, which LLVM avoids by default."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # llvmlite's own `add` takes only the attributes that it knows.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.none(), generate


@inlined
def log_ratio(ratio: float, excess: float) -> float:
    """Return ``log(ratio)`` for a positive ratio; `excess` is ``ratio - 1``, used near 1."""
    bits = _bits_of(ratio)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    fraction = excess if exponent == 0 else _float_from(bits - (exponent << 52)) - 1.0
    # log(1 + f) = 2 artanh(s), with |s| < 0.172
    s = fraction / (2.0 + fraction)
    q = s * s
    series = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17 + q * (1 / 19))))
    series = 1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * series)))
    return np.int32(exponent) * _LOG_2 + 2.0 * (s + s * q * series)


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
