"""The graph of a Vecchia approximation: each site's parents are its nearest earlier sites in maximin order."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.gp import exponential
from dtc.numerics.gp.vecchia import earlier_neighbours
from dtc.numerics.typing import Floats, Ints

PARENTS = 16
MEMBERS = PARENTS + 1  # of a family: the parents in ascending order, after any padding, and then the site
UNLINKED = 255


class SiteGraph(NamedTuple):
    """Each site's family: its parents and itself.

    Sites are numbered by their position in `order`. A family's pairs run along its lower triangle, row by row.
    """

    order: Ints
    families: Ints  # (site, member); padding names site 0
    pairs: Ints  # (site, pair): its column in `separation`, or one past the last for padding
    separation: Floats  # of the distinct pairs
    links: Ints  # (site, pair of parents): the earlier one's place in the later one's family, or UNLINKED

    @classmethod
    def of(cls, points: Floats) -> "SiteGraph":
        order, size = _coarse_to_fine(points), len(points)
        families = np.column_stack([np.sort(earlier_neighbours(points[order])[:, :PARENTS]), np.arange(size)])
        later, earlier = (families[:, members] for members in np.tril_indices(MEMBERS, -1))
        keys, pairs = np.unique(np.where(earlier < 0, size**2, later * size + earlier), return_inverse=True)
        ends = np.divmod(keys[:-1], size)  # the first site's family is all padding, so the last key is that
        separation = exponential.separations_of_pairs(*(points[order[end]] for end in ends))
        padded = np.maximum(families, 0).astype(np.uint32)
        return cls(order, padded, pairs.reshape(size, -1).astype(np.uint32), separation, _links(families))


def _coarse_to_fine(points: Floats) -> Ints:
    """Return the maximin order, with each doubling of the sites then sorted by location for the CPU's cache."""
    order, rank = farthest_first(np.ascontiguousarray(points), len(points)), np.argsort(KDTree(points).indices)
    level = np.log2(np.maximum(np.arange(len(order)), 1)).astype(int)
    return order[np.lexsort((rank[order], level))]


@kernel
def farthest_first(points: Floats, count: int) -> Ints:
    """Return `count` points in maximin order: each is the farthest from those before it."""
    order, gap = np.zeros(count, np.int64), np.full(len(points), np.inf)
    for step in range(1, count):
        last = order[step - 1]
        gap[last], widest = -1.0, -1.0
        for site in range(len(points)):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[site, axis] - points[last, axis]) ** 2
            gap[site] = min(gap[site], square)
            if gap[site] > widest:
                order[step], widest = site, gap[site]
    return order


@kernel
def _links(families: Ints) -> Ints:
    links = np.full((len(families), PARENTS * MEMBERS // 2), UNLINKED, np.uint8)
    for site, family in enumerate(families):
        for later in range(PARENTS):
            for earlier in range(later + 1):
                for member in range(MEMBERS):
                    if family[earlier] >= 0 and families[family[later], member] == family[earlier]:
                        links[site, later * (later + 1) // 2 + earlier] = member
    return links
