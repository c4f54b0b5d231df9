"""The covariance of a Gaussian process: exponential components, each in its own space, and a nugget.

The parameters are (sill, decay) for each space, then the nugget, then two for the geometric anisotropy ("stretch") of
the first space. As they grow, the range lengthens along the first axis, or along the diagonal of the first two axes.
The ratio of the longest range to the shortest is the exponential of that pair's Euclidean norm.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

from dtc.numerics.compiled import exp_log
from dtc.numerics.compiled.jit import kernel, vector_kernel
from dtc.numerics.typing import Floats

NUGGET = -3
JITTER = 1e-9  # as a share of the variance; keeps the covariance of coincident sites positive definite
_LEAST_VARIANCE = 1e-14


def distances(spaces: list[Floats], others: list[Floats]) -> Floats:
    """Return the distances (space, site, other site), from both sets of coordinates in each space."""
    return np.stack([cdist(sites, other) for sites, other in zip(spaces, others, strict=True)])


def separations(spaces: list[Floats], others: list[Floats]) -> Floats:
    """Return the distances, followed by the two quadratic forms that anisotropy adds to the squared distance."""
    first = spaces[0][:, None, 0] - others[0][:, 0]
    second = spaces[0][:, None, 1] - others[0][:, 1] if spaces[0].shape[1] > 1 else 0.0
    return np.concatenate([distances(spaces, others), [first**2 - second**2, 2 * first * second]])


def separations_of_pairs(points: Floats, others: Floats) -> Floats:
    """Return `separations` in one space, between each point and the one at the same index of `others`."""
    gap = points - others
    first, second = gap[..., 0], gap[..., 1] if gap.shape[-1] > 1 else 0.0
    return np.array([np.sqrt((gap**2).sum(-1)), first**2 - second**2, 2 * first * second])


def packed(separation: Floats) -> Floats:
    """Return the lower triangles row by row, as (separation, pair), so that one flat loop covers all pairs."""
    rows, columns = np.tril_indices(separation.shape[1])
    return np.ascontiguousarray(separation[:, rows, columns])


@kernel
def stretch_weights(parameters: Floats) -> tuple[float, float, float]:
    """Return the weights of the squared distance and the two quadratic forms in the anisotropic squared distance."""
    length = math.hypot(parameters[-2], parameters[-1])
    gain = math.sinh(length) / length if length > 0 else 0.0
    return math.cosh(length), -gain * parameters[-2], -gain * parameters[-1]


def stretched(points: Floats, stretch: tuple[float, float]) -> Floats:
    """Transform points so that their Euclidean distances are the anisotropic distances of the originals."""
    if not any(stretch):
        return points
    same, axial, diagonal = stretch_weights(np.array(stretch) / 2)
    first, second = points[:, 0], points[:, 1]
    plane = (same + axial) * first + diagonal * second, diagonal * first + (same - axial) * second
    return np.column_stack([*plane, points[:, 2:] * math.sqrt(math.cosh(math.hypot(*stretch)))])


@kernel
def variance(parameters: Floats) -> float:
    return parameters[:NUGGET:2].sum() + parameters[NUGGET] + _LEAST_VARIANCE


@vector_kernel
def add_pairs(flat: Floats, separation: Floats, parameters: Floats) -> None:
    """Add each pair's covariance, without the nugget."""
    axial, diagonal = separation[-2], separation[-1]
    on_square, on_axial, on_diagonal = stretch_weights(parameters)
    for space in range(len(separation) - 2):
        sill, decay, apart = parameters[2 * space], parameters[2 * space + 1], separation[space]
        if space == 0 and on_square > 1:
            for pair in range(len(flat)):
                square = on_square * apart[pair] ** 2 + on_axial * axial[pair] + on_diagonal * diagonal[pair]
                flat[pair] += sill * exp_log.exp(-decay * math.sqrt(abs(square)))
        else:
            for pair in range(len(flat)):
                flat[pair] += sill * exp_log.exp(-decay * apart[pair])


@vector_kernel
def fill_lower(out: Floats, separation: Floats, parameters: Floats) -> None:
    """Fill the lower triangle of the sites' covariance matrix, from their packed separations."""
    flat = np.zeros(separation.shape[1])
    add_pairs(flat, separation, parameters)
    for row in range(len(out)):
        source, target = flat[row * (row + 1) // 2 :], out[row]
        for column in range(row):
            target[column] = source[column]
        target[row] = (source[row] + parameters[NUGGET]) * (1.0 + JITTER) + _LEAST_VARIANCE
