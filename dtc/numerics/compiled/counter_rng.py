"""A counter-based random number generator that vectorises: SplitMix64, then the Box-Muller transform.

Each number is a pure function of a key and an index. NumPy's generators make one number at a time, which would be most
of the cost of simulating rain.
"""

import math

import numpy as np

from dtc.numerics.compiled.exp_log import horner_single, log_single
from dtc.numerics.compiled.jit import inlined, kernel, leaf_kernel
from dtc.numerics.typing import Floats, Ints

_STRIPE = 64
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SINE = tuple(np.float32((-1) ** (power // 2) / math.factorial(power)) for power in (11, 9, 7, 5, 3, 1))
_COSINE = tuple(np.float32((-1) ** (power // 2) / math.factorial(power)) for power in (12, 10, 8, 6, 4, 2, 0))


@inlined
def subkey(key: np.uint64, index: int) -> np.uint64:
    """Return the number at this index of the key's SplitMix64 sequence."""
    bits = key + np.uint64(index + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def uniform_single(bits: np.uint64) -> np.float32:
    """Return a uniform number above 0 and at most 1, from the highest 31 bits."""
    return (np.float32(np.int32(bits >> np.uint64(33))) + np.float32(0.5)) * np.float32(2.0**-31)


@leaf_kernel
def fill_normals(key: np.uint64, out: Floats) -> None:
    """Fill a flat, single-precision array of even length with standard normal numbers. None exceeds 6.7 in size."""
    half = len(out) // 2
    first, second = out[:half], out[half:]
    for index in range(half):
        bits = subkey(key, index)
        radius = np.sqrt(abs(np.float32(2.0) * log_single(uniform_single(bits))))
        angle = np.float32(np.int32(bits)) * np.float32(math.pi * 2.0**-32)
        across = radius * horner_single(_COSINE, angle * angle)
        first[index] = -across if bits & np.uint64(1 << 32) else across
        second[index] = radius * angle * horner_single(_SINE, angle * angle)


def new_key(rng: np.random.Generator) -> np.uint64:
    return rng.integers(2**64, dtype=np.uint64)


@kernel
def daily_normals(key: np.uint64, rows: int, days: Ints) -> Floats:
    """Return standard normal numbers (row, day), each of which depends only on the key, its row and its day."""
    out, stripe = np.empty((rows, len(days)), np.float32), np.empty(_STRIPE, np.float32)
    for first in range(0, rows, _STRIPE):
        own = subkey(key, first)
        for column in range(len(days)):
            fill_normals(subkey(own, days[column]), stripe)
            for row in range(first, min(first + _STRIPE, rows)):
                out[row, column] = stripe[row - first]
    return out
