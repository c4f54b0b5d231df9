"""The Vecchia (1988) approximation of a Matern field: each place is conditioned on its nearest earlier places.

Places with known values come first in the order. One pass therefore gives a conditional simulation or, with no noise, a
kriged field.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dtc.numerics.compiled.cholesky import factorise
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.gp.matern import Matern, read_table
from dtc.numerics.typing import Floats, Ints

NEIGHBOURS = 30
_COLUMNS_AT_ONCE = 256


class Ordering(NamedTuple):
    points: Floats  # Cartesian, in km
    sequence: Ints
    neighbours: Ints  # (place, rank), padded with -1

    @classmethod
    def of(cls, points: Floats, known: int) -> "Ordering":
        """Order the first `known` places at random, and then the rest, so that early places carry the large scales."""
        rng = np.random.default_rng(0)
        sequence = np.concatenate([rng.permutation(known), known + rng.permutation(len(points) - known)])
        found = earlier_neighbours(points[sequence])
        return cls(points, sequence, np.where(found < 0, -1, sequence[found]).astype(np.int32)[np.argsort(sequence)])

    def nearest(self, count: int) -> "Ordering":
        """Keep fewer neighbours, which is quicker and is enough for a rough field."""
        return self._replace(neighbours=np.where(np.arange(NEIGHBOURS) < count, self.neighbours, np.int32(-1)))

    @classmethod
    def from_known(cls, points: Floats, known: int, count: int) -> "Ordering":
        """Condition every other place on known places only. This gives marginal distributions, not a joint draw."""
        neighbours, count = np.full((len(points), NEIGHBOURS), -1, np.int32), min(count, known)
        neighbours[known:, :count] = KDTree(points[:known]).query(points[known:], range(1, count + 1))[1]
        return cls(points, np.arange(len(points)), neighbours)


def earlier_neighbours(points: Floats) -> Ints:
    """Return each point's nearest earlier points (point, rank), padded with -1."""
    out = np.full((len(points), NEIGHBOURS), -1, np.int32)
    first = 1
    while first < len(points):
        last = min(first + min(max(first // 2, 1), 50_000), len(points))
        earlier = KDTree(points[:first]).query(points[first:last], range(1, min(NEIGHBOURS, first) + 1))
        recent = KDTree(points[first:last]).query(points[first:last], range(1, min(2 * NEIGHBOURS, last - first) + 1))
        allowed = recent[1] < np.arange(last - first)[:, None]
        distances = np.hstack([earlier[0], np.where(allowed, recent[0], np.inf)])
        found = np.hstack([earlier[1], np.where(allowed, recent[1] + first, -1)])
        found = np.take_along_axis(found, np.argsort(distances, axis=1, kind="stable")[:, :NEIGHBOURS], 1)
        out[first:last, : found.shape[1]], first = found, last
    return out


class VecchiaFactor(NamedTuple):
    sequence: Ints
    neighbours: Ints
    weights: Floats  # of each neighbour, and last of the place's own noise

    @classmethod
    def of(cls, ordering: Ordering, matern: Matern) -> "VecchiaFactor":
        points, sequence, neighbours = ordering
        return cls(sequence, neighbours, _weights(points, neighbours, matern.table(), float(matern.range_km)))

    def colour(self, values: Floats, known: int = 0) -> Floats:
        """Turn white noise (place, column) into the field, in place, conditional on the first `known` rows."""
        values = np.ascontiguousarray(values, np.float32)
        _colour(values, *self, known)
        return values

    def krige(self, known: Floats) -> Floats:
        """Return the kriged field (place, column), which tends to each column's mean far from the known places."""
        values, mean = np.zeros((len(self.weights), known.shape[1]), np.float32), known.mean(0)
        values[: len(known)] = known - mean
        values = self.colour(values, len(known)) + mean.astype(np.float32)
        values[: len(known)] = known
        return values


@kernel
def _weights(points: Floats, neighbours: Ints, table: Floats, range_km: float) -> Floats:
    out = np.zeros((len(points), NEIGHBOURS + 1), np.float32)
    own, distances = np.empty((NEIGHBOURS + 1, 3)), np.empty(NEIGHBOURS * (NEIGHBOURS + 1) // 2)
    work, pairs = np.empty((NEIGHBOURS + 1) ** 2), np.empty(len(distances))
    for place in range(len(points)):
        count = at = 0
        while count < NEIGHBOURS and neighbours[place, count] >= 0:
            count += 1
        for row in range(count + 1):
            for axis in range(3):
                own[row, axis] = points[neighbours[place, row] if row < count else place, axis]
            for column in range(row):
                x, y, z = own[row, 0] - own[column, 0], own[row, 1] - own[column, 1], own[row, 2] - own[column, 2]
                distances[at] = np.sqrt(x * x + y * y + z * z)
                at += 1
        read_table(table, range_km, distances[:at], pairs)
        square = work[: (count + 1) ** 2].reshape(count + 1, count + 1)
        for row in range(count + 1):
            square[row, row] = 1.0
            for column in range(row):
                square[row, column] = pairs[row * (row - 1) // 2 + column]
        factorise(square)  # the nugget keeps it positive definite
        for row in range(count - 1, -1, -1):
            out[place, row] = weight = square[count, row] / square[row, row]
            for column in range(row):
                square[count, column] -= weight * square[row, column]
        out[place, NEIGHBOURS] = square[count, count]
    return out


@leaf_kernel
def _colour(values: Floats, sequence: Ints, neighbours: Ints, weights: Floats, known: int) -> None:
    for first in range(0, values.shape[1], _COLUMNS_AT_ONCE):
        last = first + _COLUMNS_AT_ONCE
        for place in sequence[known:]:
            own, near, weight = values[place, first:last], neighbours[place], weights[place]
            for column in range(len(own)):
                own[column] *= weight[NEIGHBOURS]
            for rank in range(0, NEIGHBOURS, 3):
                if near[rank] >= 0:  # padding has no weight
                    second, third = near[rank + 1], near[rank + 2]
                    a, x = values[near[rank], first:last], weight[rank]
                    b, y = values[second if second >= 0 else near[0], first:last], weight[rank + 1]
                    c, z = values[third if third >= 0 else near[0], first:last], weight[rank + 2]
                    for column in range(len(own)):
                        own[column] += x * a[column] + y * b[column] + z * c[column]
