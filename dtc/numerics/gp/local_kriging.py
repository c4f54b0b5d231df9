"""Moving-neighbourhood kriging of a Gaussian process, with no discontinuities in the map.

A map kriged from a fixed number of neighbours jumps wherever one neighbour replaces another. Here a neighbour is given
a noise variance that grows towards the edge of the neighbourhood, so that its weight has fallen to zero when it leaves
(Rivoirard and Romary, 2011).
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dtc.numerics.compiled import batched_cholesky
from dtc.numerics.compiled.blas1 import add_multiple
from dtc.numerics.compiled.jit import kernel
from dtc.numerics.compiled.simd import DOUBLE_LANES
from dtc.numerics.gp import exponential
from dtc.numerics.typing import Floats, Ints

NEIGHBOURS = 48
_COVARIANCES = 32  # groups of draws that share their weights, which change little with the parameters
_FADE_FROM = 0.7  # of the way from the nearest site to the edge


def nearest_with_depth(sites: Floats, places: Floats, count: int) -> tuple[Ints, Floats]:
    """Return the nearest sites (place, rank), and their distances scaled to run from 0 to 1.

    The nearest site is at 0, and the nearest site that is left out is at 1.
    """
    distance, found = KDTree(sites).query(places, range(1, min(count, len(sites)) + 2))
    beyond = distance - distance[:, :1]
    return found[:, :-1], beyond[:, :-1] / (beyond[:, -1:] + 1e-9)


class Neighbourhoods(NamedTuple):
    """The neighbourhoods of places, in blocks of eight. A place's members are its neighbours and then itself."""

    sites: Ints  # every site that is some place's neighbour
    neighbours: Ints  # (place, rank), among `sites`
    fading: Floats  # (place, rank): a neighbour's added noise variance, relative to the field's
    separation: Floats  # (block, separation, pair of members * lane)

    @classmethod
    def of(cls, sites: Floats, places: Floats, stretch: tuple[float, float] = (0.0, 0.0)) -> "Neighbourhoods":
        """Find each place's nearest sites, by the anisotropic distance that `stretch` defines."""
        places = np.pad(places, [(0, -len(places) % DOUBLE_LANES), (0, 0)], "edge")
        moved = exponential.stretched(sites, stretch), exponential.stretched(places, stretch)
        neighbours, depth = nearest_with_depth(*moved, NEIGHBOURS)
        members = np.hstack([sites[neighbours], places[:, None]])
        blocks = members.reshape(-1, DOUBLE_LANES, *members.shape[1:]).swapaxes(1, 2)
        separation = exponential.separations_of_pairs(*(blocks[:, end] for end in np.tril_indices(blocks.shape[1], -1)))
        separation = np.ascontiguousarray(separation.reshape(*separation.shape[:2], -1).swapaxes(0, 1))
        fading = (np.maximum(depth - _FADE_FROM, 0.0) / (1 + 1e-9 - depth)) ** 2
        used, among_used = np.unique(neighbours, return_inverse=True)
        return cls(used, among_used.reshape(neighbours.shape), fading, separation)


def conditional_draws(around: Neighbourhoods, parameters: Floats, values: Floats, noise: Floats) -> Floats:
    """Draw as `kriging.conditional_draws` does, in one space and from `values` at `around.sites`.

    The result is padded to whole blocks of places.
    """
    group = _groups(parameters)
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    edges = np.r_[0, np.cumsum(sizes)]
    # The kriging variance is nearly linear in sill times decay, so each group takes the mean of that product.
    linear = parameters[order]
    linear[:, 1] *= linear[:, 0]
    typical = np.add.reduceat(linear, edges[:-1]) / sizes[:, None]
    typical[:, 1] /= typical[:, 0] + 1e-300
    drawn = _draw(around, typical, edges, np.ascontiguousarray(values[order].T, float), noise[order])
    return drawn.T[np.argsort(order)]


def _groups(parameters: Floats) -> Ints:
    """Assign each draw to the nearest of a few representative draws."""
    chosen = np.linspace(0, len(parameters), _COVARIANCES, endpoint=False).astype(int)
    standard = parameters / (parameters.std(0) + 1e-300)
    return np.unique(KDTree(standard[chosen]).query(standard)[1], return_inverse=True)[1]


@kernel
def _draw(around: Neighbourhoods, parameters: Floats, edges: Ints, values: Floats, noise: Floats) -> Floats:
    (n_places, count), pairs = around.neighbours.shape, np.empty(around.separation.shape[2])
    result, diagonal = np.zeros((n_places, len(noise))), np.empty((count + 1) * DOUBLE_LANES)
    own_pairs = pairs[-count * DOUBLE_LANES :]
    for block, separation in enumerate(around.separation):
        for group, own in enumerate(parameters):
            variance, draws = exponential.variance(own), slice(edges[group], edges[group + 1])
            pairs[:], diagonal[:] = 0.0, variance * (1 + batched_cholesky.JITTER)
            exponential.add_pairs(pairs, separation, own)
            for lane in range(DOUBLE_LANES):
                place = block * DOUBLE_LANES + lane
                for rank in range(count):
                    diagonal[rank * DOUBLE_LANES + lane] += variance * around.fading[place, rank]
            batched_cholesky.solve(pairs, diagonal)
            for lane in range(DOUBLE_LANES):
                place = block * DOUBLE_LANES + lane
                out = result[place, draws]
                add_multiple(out, 1 / diagonal[count * DOUBLE_LANES + lane], noise[draws])
                for rank in range(count):
                    add_multiple(
                        out, own_pairs[rank * DOUBLE_LANES + lane], values[around.neighbours[place, rank], draws]
                    )
    return result
