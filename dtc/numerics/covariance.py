"""Covariance of a field: a sum of exponential components, each in its own space, and a nugget.

A field's parameters are laid out as (sill, decay) for each space, then the nugget.
"""

import numpy as np
from scipy.spatial.distance import cdist

from dtc.numerics import elementary
from dtc.numerics.arrays import Floats
from dtc.numerics.jit import vector_kernel

JITTER = 1e-9  # of the variance: lets two sites share one point


def distances(spaces: list[Floats], others: list[Floats]) -> Floats:
    """(space, site, other site), from the coordinates of both in each space."""
    return np.stack([cdist(sites, other) for sites, other in zip(spaces, others, strict=True)])


def packed(distance: Floats) -> Floats:
    """(space, pair): the lower triangles, row by row, as one long loop likes them."""
    rows, columns = np.tril_indices(distance.shape[1])
    return np.ascontiguousarray(distance[:, rows, columns])


@vector_kernel
def fill_lower(out: Floats, packed_distance: Floats, parameters: Floats) -> None:
    """The lower triangle of the covariance among the sites."""
    flat = np.zeros(packed_distance.shape[1])
    for space in range(len(packed_distance)):
        sill, decay, apart = parameters[2 * space], parameters[2 * space + 1], packed_distance[space]
        for pair in range(len(flat)):
            flat[pair] += sill * elementary.exp(-decay * apart[pair])
    for row in range(len(out)):
        source, target = flat[row * (row + 1) // 2 :], out[row]
        for column in range(row):
            target[column] = source[column]
        target[row] = (source[row] + parameters[-1]) * (1.0 + JITTER) + 1e-14
