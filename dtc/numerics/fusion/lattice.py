"""The cells of a grid as a graph with four neighbours, joined across a seam but not across a gap or a mask."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dtc.numerics.typing import Bools, Floats, Ints

_REACH = 0.72  # of a cell's side: as far as its corner
_STRETCH = 1.75  # a step this much longer than both of the next ones is a gap


@dataclass(frozen=True)
class Geometry:
    """The locations of a grid's positions and the links between them, numbered in storage order."""

    shape: tuple[int, ...]
    points: Floats  # (position, 3) in km; NaN where the grid gives none
    links: Ints  # (position, 4): before and after along each axis, or -1
    original: Ints  # itself, or the position that it repeats at a seam

    @classmethod
    def of(cls, points: Floats) -> "Geometry":
        """Build the geometry from Cartesian points (row, column, 3)."""
        shape = points.shape[:2]
        original = np.arange(shape[0] * shape[1], dtype=np.int32).reshape(shape)
        kept = original.copy()
        for axis in (0, 1):
            first, second, last = (np.take(points, index % shape[axis], axis) for index in (0, 1, -1))
            if shape[axis] > 3 and _total_km(first, last) < 0.01 * _total_km(first, second):
                np.moveaxis(original, axis, 0)[-1] = np.take(original, 0, axis)
                kept = np.delete(kept, -1, axis)
        flat, links = points.reshape(-1, 3), np.full((original.size, 4), -1, np.int32)
        for axis in (0, 1):
            following = np.roll(kept, -1, axis)
            steps = np.linalg.norm(flat[following] - flat[kept], axis=-1)
            joined = steps <= _STRETCH * np.fmax(np.roll(steps, 1, axis), np.roll(steps, -1, axis)) + 1e-6
            if kept.shape[axis] < 3:
                np.moveaxis(joined, axis, 0)[-1] = False
            links[kept[joined], 2 * axis + 1], links[following[joined], 2 * axis] = following[joined], kept[joined]
        return cls(shape, flat, links, original.ravel())

    def steps(self, positions: Ints) -> Floats:
        """Return the vectors (position, 4, 3) to each neighbour, or zero where there is none."""
        links = self.links[positions]
        return np.where(links[..., None] < 0, 0.0, self.points[links] - self.points[positions, None])

    @cached_property
    def spacing_km(self) -> float:
        """The longer side of a typical cell."""
        linked = np.flatnonzero((self.links >= 0).any(1))
        sides = np.linalg.norm(self.steps(linked[:: len(linked) // 2000 + 1]), axis=-1).max(1, initial=0.0)
        return float(np.median(sides)) if len(sides) else 0.0

    def locate(self, points: Floats) -> Ints:
        """Return the position whose cell contains each point, or -1."""
        placed = np.flatnonzero(np.isfinite(self.points[:, 0]) & (self.original == np.arange(len(self.original))))
        known, found = np.isfinite(points[:, 0]), np.full(len(points), -1)
        km, nearest = KDTree(self.points[placed], balanced_tree=False).query(points[known])
        nearest = placed[nearest]
        steps = self.steps(nearest)
        inside = km <= _REACH * np.linalg.norm(steps, axis=-1).max(1)
        # On the rim a long, thin cell must not reach as far sideways as it does lengthways.
        rim = np.flatnonzero(inside & (self.links[nearest] < 0).any(1))
        sides = (self.links[nearest[rim]] >= 0).reshape(-1, 2, 2).sum(2)
        axes = (steps[rim, 1::2] - steps[rim, ::2]) / np.maximum(sides, 1)[..., None]
        offsets = points[known][rim] - self.points[nearest[rim]]
        inside[rim] = np.linalg.norm(offsets[:, None] @ np.linalg.pinv(axes, rcond=1e-4), axis=(1, 2)) <= _REACH
        found[known] = np.where(inside, nearest, -1)
        return found


def _total_km(points: Floats, others: Floats) -> float:
    return float(np.nansum(np.linalg.norm(points - others, axis=-1)))


@dataclass(frozen=True)
class Lattice:
    """The cells that have a value, numbered colour by colour in a colouring where no two neighbours match."""

    positions: Ints
    cells: Ints  # of each position, and last of the position -1; -1 where there is none
    neighbours: Ints  # (cell, 4), padded with the number of cells
    colour_starts: Ints

    @classmethod
    def of(cls, geometry: Geometry, present: Bools) -> "Lattice":
        own = geometry.original == np.arange(len(present))
        positions = np.flatnonzero(present & own & np.isfinite(geometry.points[:, 0]))
        colours = _colours(geometry)[positions]
        positions = positions[np.argsort(colours, kind="stable")]
        cells = np.full(len(present) + 1, -1, np.int32)
        cells[positions] = np.arange(len(positions))
        cells[:-1] = cells[geometry.original]
        neighbours = cells[geometry.links[positions]]
        neighbours[neighbours < 0] = len(positions)
        return cls(positions, cells, neighbours, np.append(0, np.cumsum(np.bincount(colours))))

    @cached_property
    def degree(self) -> Ints:
        return (self.neighbours < len(self.neighbours)).sum(1)

    def islands(self) -> Ints:
        """Return each cell's connected component, numbered from the largest."""
        size = len(self.neighbours)
        cell, side = np.nonzero(self.neighbours < size)
        edges = sparse.coo_array((np.ones(len(cell), bool), (cell, self.neighbours[cell, side])), (size, size))
        labels = connected_components(edges, directed=False)[1]
        return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]

    def differences(self, values: Floats) -> Floats:
        """Return each neighbour's value minus the cell's own, as (cell, 4), or zero where there is no neighbour."""
        return np.where(self.neighbours < len(values), np.append(values, 0.0)[self.neighbours] - values[:, None], 0.0)

    def smoothed(self, values: Floats, passes: int) -> Floats:
        for _ in range(passes):
            values = values + self.differences(values).sum(1) / 5
        return values


def _colours(geometry: Geometry) -> Ints:
    """Colour the grid as a chequerboard. A periodic axis of odd length needs a third colour for its last cell."""
    rings = []
    for axis, size in enumerate(geometry.shape):
        before = np.take(geometry.links[:, 2 * axis].reshape(geometry.shape), 0, axis)
        ring, ends = np.arange(size) % 2, np.unravel_index(before[before >= 0], geometry.shape)[axis]
        ring[ends[ends % 2 == 0]] = 2
        rings.append(ring)
    return (np.add.outer(*rings) % (2 + any(2 in ring for ring in rings))).ravel()
