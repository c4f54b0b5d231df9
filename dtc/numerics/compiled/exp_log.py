"""Versions of exp and log without branches or calls, so that loops over them vectorise.

numba's own call the C library one value at a time, which would be most of the cost of sampling and mapping. These are
accurate to a few units in the last place.
"""

import math

import numpy as np

from dtc.numerics.compiled.jit import inlined

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SINGLE_ROUNDER = np.float32(1.5 * 2.0**23)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(1, 13))
_SINGLE_SERIES = tuple(np.float32(1 / math.factorial(power)) for power in range(7))
_ATANH_SERIES = tuple(2 / power for power in range(1, 25, 2))
_SINGLE_SQRT_HALF_BITS = int(np.float32(math.sqrt(0.5)).view(np.int32))
_SINGLE_ATANH_SERIES = tuple(np.float32(2 / power) for power in (9, 7, 5, 3, 1))


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate twelve coefficients, lowest first, as four short Horner chains that the CPU can overlap."""
    c, square = coefficients, x * x
    fourth = square * square
    first, second = (c[8] * fourth + c[4]) * fourth + c[0], (c[9] * fourth + c[5]) * fourth + c[1]
    third, last = (c[10] * fourth + c[6]) * fourth + c[2], (c[11] * fourth + c[7]) * fourth + c[3]
    return (last * x + third) * square + (second * x + first)


@inlined
def exp(x: float) -> float:
    """Return e to the x, with x clipped to +-700."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    shifted = x * (1 / math.log(2.0)) + _ROUNDER
    octaves = shifted - _ROUNDER
    remainder = (x - octaves * _LN2_HIGH) - octaves * _LN2_LOW
    series = 1.0 + remainder * _polynomial(_EXP_SERIES, remainder)
    power_of_two = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return series * power_of_two


@inlined
def decay_single(x: np.float32) -> np.float32:
    """Return e to the minus x in single precision, for x above -80. A floor of 1e-13 avoids denormal numbers."""
    x = np.float32(30.0) if x > np.float32(30.0) else x
    shifted = _SINGLE_ROUNDER - x * np.float32(1 / math.log(2.0))
    remainder = (_SINGLE_ROUNDER - shifted) * np.float32(math.log(2.0)) - x
    c, square = _SINGLE_SERIES, remainder * remainder
    even, odd = ((c[6] * square + c[4]) * square + c[2]) * square + c[0], (c[5] * square + c[3]) * square + c[1]
    series = odd * remainder + even
    return series * np.int32((np.float32(shifted).view(np.int32) + 127) << 23).view(np.float32)


@inlined
def exp_single(x: np.float32) -> np.float32:
    """Return e to the x in single precision, with x clipped to +-30 so that products avoid denormal numbers."""
    x = np.float32(-30.0) if x < np.float32(-30.0) else x
    return decay_single(np.float32(-30.0) if x > np.float32(30.0) else -x)


@inlined
def _log(x: float, x_minus_one: float) -> float:
    bits = np.float64(x).view(np.int64)
    octaves = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (octaves << 52)).view(np.float64)
    offset = x_minus_one if octaves == 0 else mantissa - 1.0
    ratio = offset / (2.0 + offset)
    return np.int32(octaves) * math.log(2.0) + ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@inlined
def log(x: float) -> float:
    """Return the logarithm of a positive, finite x. The result is meaningless for any other x."""
    return _log(x, x - 1.0)


@inlined
def log1p(x: float) -> float:
    """Return log(1 + x) for a finite x above -1, at full precision near zero."""
    return _log(1.0 + x, x)


@inlined
def horner_single(coefficients: tuple[np.float32, ...], x: np.float32) -> np.float32:
    """Evaluate a polynomial in single precision, from its coefficients with the highest power first."""
    total = np.float32(0.0)
    for index in range(len(coefficients)):
        total = total * x + coefficients[index]
    return total


@inlined
def log_single(x: np.float32) -> np.float32:
    """Return the logarithm of a positive, finite x in single precision."""
    bits = np.float32(x).view(np.int32)
    octaves = np.int32(bits - _SINGLE_SQRT_HALF_BITS) >> 23
    offset = np.int32(bits - (octaves << 23)).view(np.float32) - np.float32(1.0)
    ratio = offset / (np.float32(2.0) + offset)
    series = horner_single(_SINGLE_ATANH_SERIES, ratio * ratio)
    return np.float32(np.int32(octaves)) * np.float32(math.log(2.0)) + ratio * series
