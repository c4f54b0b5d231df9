"""Gibbs sampling of truncated multivariate normal fields, one for each day: known, bounded or free at each site."""

import numpy as np

from dtc.numerics.compiled.blas1 import add_multiple
from dtc.numerics.compiled.counter_rng import subkey, uniform_single
from dtc.numerics.compiled.exp_log import log_single
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.typing import Floats, Ints

BELOW, FREE, ABOVE, KNOWN = -1, 0, 1, 2
_SITES_A_PRODUCT = 16


@kernel
def sweep(values: Floats, precision: Floats, sides: Ints, edges: Floats, spread: Floats, key: np.uint64) -> None:
    """Update the zero-mean `values` (site, day) one site at a time. All arrays but `sides` are single precision.

    A day's precision is `precision` over the square of its `spread`. `edges` has a row for each site, or one for all.
    """
    for first in range(0, len(values), _SITES_A_PRODUCT):
        last = min(first + _SITES_A_PRODUCT, len(values))
        pulls = precision[first:last] @ values
        change = np.empty(values.shape[1], np.float32)
        for site in range(first, last):
            edge = edges[min(site, len(edges) - 1)]
            own = precision[site, site]
            _slice(values[site], pulls[site - first], own, sides[site], edge, spread, subkey(key, site), change)
            for later in range(site + 1, last):
                add_multiple(pulls[later - first], precision[later, site], change)


@leaf_kernel
def _slice(
    values: Floats,
    pull: Floats,
    precision: np.float32,
    sides: Ints,
    edges: Floats,
    spread: Floats,
    key: np.uint64,
    change: Floats,
) -> None:
    """Make a slice sampling step, which is exact for a truncated normal and needs no branch or quantile function."""
    variance = np.float32(1.0) / precision
    for day in range(len(values)):
        bits, old, side, edge = subkey(key, day), values[day], sides[day], edges[day]
        offset = pull[day] * variance
        depth = np.float32(-2.0) * log_single(uniform_single(bits))
        reach = np.sqrt(abs(offset * offset + depth * variance * spread[day] * spread[day]))
        low, high = old - offset - reach, old - offset + reach
        low = edge if (side == ABOVE) & (edge > low) else low
        high = edge if (side == BELOW) & (edge < high) else high
        new = old if side == KNOWN else low + (high - low) * uniform_single(bits << np.uint64(32))
        values[day], change[day] = new, new - old


def inside(sides: Ints, edges: Floats) -> Floats:
    """Return starting values that are near zero, each on its own side of its edge."""
    margin = np.float32(0.3)
    choices = [np.minimum(edges - margin, 0), np.maximum(edges + margin, 0), edges]
    return np.select([sides == BELOW, sides == ABOVE, sides == KNOWN], choices).astype(np.float32)
