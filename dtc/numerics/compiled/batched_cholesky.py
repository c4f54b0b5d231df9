"""Kriging weights from a few neighbours, by Cholesky factorisations of eight places at a time in SIMD lanes."""

import math

from dtc.numerics.compiled.jit import leaf_kernel
from dtc.numerics.compiled.simd import DOUBLE_LANES, load, store
from dtc.numerics.typing import Floats

JITTER = 1e-6  # as a share of the variance; keeps the covariance of coincident sites positive definite


@leaf_kernel
def solve(pairs: Floats, diagonal: Floats) -> None:
    """Solve in place, given flat arrays of covariances: (pair of the lower triangle, lane) and (member, lane).

    The last member is the place itself. The last row of `pairs` becomes the kriging weights of the other members, and
    the last row of `diagonal` becomes one over the kriging standard deviation.
    """
    size = len(diagonal) // DOUBLE_LANES
    for row in range(size):
        own, left = row * (row - 1) // 2 * DOUBLE_LANES, load(diagonal, row * DOUBLE_LANES)
        for column in range(row):
            other = column * (column - 1) // 2 * DOUBLE_LANES
            value = load(pairs, own + column * DOUBLE_LANES)
            for at in range(0, column * DOUBLE_LANES, DOUBLE_LANES):
                value = value - load(pairs, own + at) * load(pairs, other + at)
            value = value * load(diagonal, column * DOUBLE_LANES)
            store(pairs, own + column * DOUBLE_LANES, value)
            left = left - value * value
        store(diagonal, row * DOUBLE_LANES, left)
        pivots = diagonal[row * DOUBLE_LANES : (row + 1) * DOUBLE_LANES]
        for lane in range(DOUBLE_LANES):
            pivots[lane] = 1.0 / math.sqrt(pivots[lane])
    last = (size - 1) * (size - 2) // 2 * DOUBLE_LANES
    for row in range(size - 2, -1, -1):
        own = row * (row - 1) // 2 * DOUBLE_LANES
        weight = load(pairs, last + row * DOUBLE_LANES) * load(diagonal, row * DOUBLE_LANES)
        store(pairs, last + row * DOUBLE_LANES, weight)
        for at in range(0, row * DOUBLE_LANES, DOUBLE_LANES):
            store(pairs, last + at, load(pairs, last + at) - weight * load(pairs, own + at))
