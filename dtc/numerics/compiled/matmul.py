"""Small matrix products in single precision, in register blocks of five rows by sixteen SIMD lanes.

At these sizes BLAS spends as long copying its operands as multiplying them. Each sum runs in a fixed order.
"""

from typing import Any

import numpy as np

from dtc.numerics.compiled.jit import inlined
from dtc.numerics.compiled.simd import fused, load, zero
from dtc.numerics.typing import Floats

ROWS = 5


def in_panels(weights: Floats) -> Floats:
    """Rearrange (..., row, term) as (..., panel, term, ROWS), padded with zeros."""
    padded = np.pad(weights, [*[(0, 0)] * (weights.ndim - 2), (0, -weights.shape[-2] % ROWS), (0, 0)])
    panels = padded.reshape(*weights.shape[:-2], -1, ROWS, weights.shape[-1]).swapaxes(-1, -2)
    return np.array(panels, np.float32, order="C")


@inlined
def product(panel: Floats, start: int, stop: int, values: Floats, first: int, stride: int) -> tuple[Any, ...]:
    """Return each row's sum, over terms `start` to `stop`, of its weight times the lanes at `first + term * stride`."""
    a = b = c = d = e = zero(values)
    for term in range(start, stop):
        lanes, at = load(values, first + term * stride), np.uint64(term)
        a, b, c = fused(lanes, panel[at, 0], a), fused(lanes, panel[at, 1], b), fused(lanes, panel[at, 2], c)
        d, e = fused(lanes, panel[at, 3], d), fused(lanes, panel[at, 4], e)
    return a, b, c, d, e
