"""A storm-centred polar grid, and regridding to it from any grid's cells.

A centre is given by its `axes`: rows of unit vectors east, poleward and up. Angles run from east towards the pole.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dtc.numerics.sphere import EARTH_RADIUS_KM
from dtc.numerics.typing import Floats

RING_KM = 10.0
_NEIGHBOURS = 4


def polar_coordinates(points: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """Return the great-circle distance in km and the angle from the centre, for Cartesian points (..., 3)."""
    east, north, up = np.moveaxis(np.einsum("...ij,...j->...i", axes, points), -1, 0)
    return EARTH_RADIUS_KM * np.arctan2(np.hypot(east, north), up), np.arctan2(north, east)


def points_at(radius: Floats, angle: Floats, axes: Floats) -> Floats:
    """Return the Cartesian points at these polar coordinates."""
    arc = radius / EARTH_RADIUS_KM
    local = np.stack(np.broadcast_arrays(np.sin(arc) * np.cos(angle), np.sin(arc) * np.sin(angle), np.cos(arc)), -1)
    return EARTH_RADIUS_KM * np.einsum("...i,...ij->...j", local, axes)


class PolarGrid(NamedTuple):
    """Nodes at the middle of rings 10 km wide, and at equal angles from east."""

    n_rings: int
    n_angles: int

    @property
    def reach_km(self) -> float:
        return self.n_rings * RING_KM

    @property
    def radii(self) -> Floats:
        return (np.arange(self.n_rings) + 0.5) * RING_KM

    @property
    def angles(self) -> Floats:
        return np.arange(self.n_angles) * (2 * np.pi / self.n_angles)

    def harmonics(self, highest: int) -> Floats:
        """Return the Fourier basis (angle, order, cosine or sine) for the orders from 0 to `highest`."""
        phase = self.angles[:, None] * np.arange(highest + 1)
        return np.stack([np.cos(phase), np.sin(phase)], -1)


class Regridder:
    """A regridder from fixed cells to a polar grid about any centre. Nodes with no cell, or a missing one, are NaN."""

    def __init__(self, cells: Floats, spacing_km: float, grid: PolarGrid) -> None:
        self.cells, self.grid, self.farthest_km = cells, grid, 0.75 * spacing_km
        self.tree = KDTree(cells, balanced_tree=False, compact_nodes=False)

    def _nodes(self, axes: Floats) -> Floats:
        return points_at(self.grid.radii[:, None], self.grid.angles, axes).reshape(-1, 3)

    def nearest(self, values: Floats, axes: Floats) -> Floats:
        """Regrid by nearest neighbour, which preserves the distribution of rain."""
        cell = self.tree.query(self._nodes(axes), distance_upper_bound=self.farthest_km)[1]
        return np.append(values, np.nan)[cell].reshape(self.grid)

    def smooth(self, values: Floats, axes: Floats) -> Floats:
        """Regrid by the mean of a node's sector if that has several cells, or else by inverse distance (Shepard)."""
        apart, cell = self.tree.query(self._nodes(axes), _NEIGHBOURS + 1, distance_upper_bound=4 * self.farthest_km)
        near, apart = np.append(values, np.nan)[cell[:, :-1]], np.clip(apart, 1e-6, 4 * self.farthest_km)
        # A weight reaches zero as its cell stops being a neighbour, so the field has no steps.
        weights = np.isfinite(near) * ((1 / apart[:, :-1] - 1 / apart[:, -1:]) ** 2 + 1e-30)
        covered = (apart[:, 0] <= self.farthest_km) & np.isfinite(near[:, 0])
        field = np.full(len(near), np.nan)
        np.divide((weights * np.nan_to_num(near)).sum(1), weights.sum(1), out=field, where=covered)

        radius, angle = polar_coordinates(self.cells, axes)
        used = (radius < self.grid.reach_km) & np.isfinite(values)
        sector = np.round(angle[used] * self.grid.n_angles / (2 * np.pi)).astype(int) % self.grid.n_angles
        node = (radius[used] // RING_KM).astype(int) * self.grid.n_angles + sector
        counts, sums = np.bincount(node, minlength=len(field)), np.bincount(node, values[used], len(field))
        return np.where(counts > 1, sums / np.maximum(counts, 1), field).reshape(self.grid)


def taper(radius: Floats, support_km: Floats) -> Floats:
    """Return a cosine taper: 1 out to three quarters of the support, and then falling to 0."""
    return 0.5 + 0.5 * np.cos(np.pi * np.clip(4 * radius / support_km - 3, 0, 1))
