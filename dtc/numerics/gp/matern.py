"""The Matern correlation with a nugget. The Bessel function is slow, so many distances are read from a table."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import kv

from dtc.numerics.compiled import exp_log
from dtc.numerics.compiled.jit import inlined, kernel, vector_kernel
from dtc.numerics.typing import Floats

_FIRST, _STEP, _NODES = -14.0, 0.06, 300  # in the log of distance over range
_NODE_DISTANCES = np.exp(_FIRST + _STEP * np.arange(_NODES))


class Matern(NamedTuple):
    range_km: float
    smoothness: float
    nugget: float  # the share of the variance that is uncorrelated between sites, however near

    def exact(self, distance_km: Floats) -> Floats:
        order = self.smoothness
        scaled = np.maximum(math.sqrt(2 * order) / self.range_km * distance_km, 1e-30)
        return (1 - self.nugget) * 2 ** (1 - order) / math.gamma(order) * scaled**order * kv(order, scaled)

    def table(self) -> Floats:
        return self.exact(_NODE_DISTANCES * self.range_km)

    def between(self, distance_km: Floats) -> Floats:
        """Return the correlations for a flat array of distances between distinct sites."""
        if len(distance_km) <= _NODES:
            return self.exact(distance_km)
        out = np.empty(len(distance_km))
        read_table(self.table(), self.range_km, distance_km, out)
        return out

    def among(self, pair_km: Floats) -> Floats:
        """Return the correlation matrix, from the result of `pair_distances`."""
        return _unpacked(self.between(pair_km))


def pair_distances(points: Floats) -> Floats:
    return pdist(points)


@inlined
def _cubic(before: float, left: float, right: float, after: float, at: float) -> float:
    inner = (right * at - left * (at - 1)) * (at + 1) * (2 - at) / 2
    return inner + (after * (at + 1) - before * (at - 2)) * at * (at - 1) / 6


@vector_kernel
def read_table(table: Floats, range_km: float, distance_km: Floats, out: Floats) -> None:
    """Fill `out` with correlations, by cubic interpolation of the table in log distance."""
    for index in range(len(distance_km)):
        position = (exp_log.log(distance_km[index] / range_km + 1e-30) - _FIRST) / _STEP
        out[index] = min(max(position, 1.0), _NODES - 2.001)
    for index in range(len(distance_km)):
        node = np.uint32(out[index])
        out[index] = _cubic(table[node - 1], table[node], table[node + 1], table[node + 2], out[index] - node)


@kernel
def _unpacked(pairs: Floats) -> Floats:
    size = round((1 + math.sqrt(1 + 8 * len(pairs))) / 2)
    out, at = np.empty((size, size)), 0
    for row in range(size):
        out[row, row] = 1.0
        for column in range(row + 1, size):
            out[row, column] = out[column, row] = pairs[at]
            at += 1
    return out
