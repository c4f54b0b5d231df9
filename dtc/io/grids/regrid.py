"""Interpolate a field to other places: bilinearly on a regular grid, and by inverse distance weighting on others."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dtc.io.cf.calendars import as_slice
from dtc.io.grids.fields import Field
from dtc.messages import InputError
from dtc.numerics.sphere import cartesian_km, central_longitude, longitude_near
from dtc.numerics.typing import Floats, Ints

_MOST_CELLS_BEYOND = 1.01


@dataclass(frozen=True)
class Regridding:
    weights: sparse.csr_array  # (place, cell)

    def __call__(self, values: Floats) -> Floats:
        """Map (day, cell) to (day, place). A place is missing if missing cells hold over half of its weight."""
        known = np.isfinite(values)
        if known.all():
            return (self.weights @ values.T).T
        totals, shares = self.weights @ np.where(known, values, 0.0).T, self.weights @ known.T.astype(float)
        return np.where(shares >= 0.5, totals / np.maximum(shares, 0.5), np.nan).T


def regridding(field: Field, lon: Floats, lat: Floats, where: str, nearest: bool = False) -> tuple[Field, Regridding]:
    """Return the part of the field that is needed, and the weights from its cells to the places."""
    shape = field.steps.shape[2:]
    regular = field.steps.dims[2:] == (*field.steps.lat.dims, *field.steps.lon.dims) and min(shape) > 1
    cells, weights, beyond = (_bilinear if regular else _inverse_distance)(field, lon, lat)
    if (beyond > _MOST_CELLS_BEYOND).any():
        worst = int(np.argmax(beyond))
        raise InputError(
            f"{where}: {field.name} does not reach longitude {lon[worst]:.2f}, latitude {lat[worst]:.2f}, where it is "
            "needed. Give a wider area, or fit with a smaller --bbox."
        )
    if nearest:
        weights = 1.0 * (np.arange(weights.shape[1]) == weights.argmax(1)[:, None])
    cells = np.where(weights > 0, cells, np.take_along_axis(cells, weights.argmax(1)[:, None], 1))
    used, inner = zip(
        *(np.unique(index, return_inverse=True) for index in np.unravel_index(cells.ravel(), shape)), strict=True
    )
    steps = field.steps.isel(dict(zip(field.steps.dims[2:], map(as_slice, used), strict=True)))
    rows, columns = np.repeat(np.arange(len(lon)), cells.shape[1]), np.ravel_multi_index(inner, steps.shape[2:])
    matrix = sparse.csr_array((weights.ravel(), (rows, columns)), (len(lon), int(np.prod(steps.shape[2:]))))
    matrix.eliminate_zeros()
    return replace(field, steps=steps), Regridding(matrix)


def _between(axis: Floats, at: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the two nodes around each value, their weights, and how many cells outside the axis the value lies."""
    order = np.argsort(axis, kind="stable")
    order = order[np.append(True, np.diff(axis[order]) > 1e-6)]
    nodes = axis[order]
    left = np.clip(np.searchsorted(nodes, at) - 1, 0, len(nodes) - 2)
    widths, usual = nodes[left + 1] - nodes[left], np.median(np.diff(nodes))
    share = np.round((at - nodes[left]) / widths, 6)
    beyond = np.where(
        widths > 3 * usual, np.minimum(np.abs(share), np.abs(1 - share)) * widths / usual, np.maximum(-share, share - 1)
    )
    share = np.clip(share, 0, 1)
    return np.column_stack([order[left], order[left + 1]]), np.column_stack([1 - share, share]), beyond


def _bilinear(field: Field, lon: Floats, lat: Floats) -> tuple[Ints, Floats, Floats]:
    own = field.steps.lon.values.astype(float)
    centre = central_longitude(lon)
    turned = longitude_near(own, centre)
    columns, across, wide = _between(np.concatenate([turned - 360, turned, turned + 360]), longitude_near(lon, centre))
    rows, along, tall = _between(field.steps.lat.values.astype(float), lat)
    cells = rows[:, :, None] * len(own) + columns[:, None] % len(own)
    return cells.reshape(-1, 4), (along[:, :, None] * across[:, None]).reshape(-1, 4), np.maximum(wide, tall)


def _inverse_distance(field: Field, lon: Floats, lat: Floats) -> tuple[Ints, Floats, Floats]:
    points = cartesian_km(*field.places())
    placed = np.flatnonzero(np.isfinite(points[:, 0]))
    tree, ranks = KDTree(points[placed]), range(1, min(4, len(placed)) + 1)
    distances, found = tree.query(cartesian_km(lon, lat), ranks)
    spacing = tree.query(tree.data[found[:, 0]], ranks)[0][:, -1] if len(placed) > 1 else 300.0
    weights = np.maximum(distances, 1e-6) ** -2.0
    return placed[found], weights / weights.sum(1, keepdims=True), distances[:, 0] / np.maximum(spacing, 1e-3)
