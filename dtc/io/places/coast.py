"""The world's coasts, shipped with dtc: Natural Earth's land at 1:50 million, without islands under 1,400 km2."""

from functools import cache
from importlib import resources

import numpy as np
from scipy.spatial import KDTree

from dtc.numerics.sphere import arc_km, cartesian_km, longitude_near
from dtc.numerics.typing import Bools, Floats

_SPACING_KM = 5.0
_PLACES_AT_ONCE = 2000


@cache
def outlines() -> list[Floats]:
    """Return the coasts as closed rings of (lon, lat). Longitudes continue past 180 where a ring crosses it."""
    with resources.files("dtc.io").joinpath("coastline.npz").open("rb") as file, np.load(file) as stored:
        rings = np.split(np.cumsum(stored["steps"].T, axis=0) / 100, np.cumsum(stored["lengths"])[:-1])
    return [np.column_stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]]) for ring in rings]


@cache
def _edges() -> Floats:
    """Return each segment of coast as a row of lon, lat, lon, lat."""
    return np.vstack([np.hstack([ring[:-1], ring[1:]]) for ring in outlines()])


@cache
def _shore() -> KDTree:
    starts, ends = cartesian_km(*_edges().T[:2]), cartesian_km(*_edges().T[2:])
    pieces = np.ceil(np.linalg.norm(ends - starts, axis=1) / _SPACING_KM).astype(int)
    edge = np.repeat(np.arange(len(pieces)), pieces)
    share = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge]) / pieces[edge]
    return KDTree(starts[edge] + share[:, None] * (ends - starts)[edge], balanced_tree=False, compact_nodes=False)


@cache
def _edges_over(degree: int) -> Floats:
    """Return the segments that reach into the one-degree strip east of this meridian, in the strip's longitudes."""
    edges = _edges().copy()
    edges[:, ::2] += (longitude_near(edges[:, 0], degree) - edges[:, 0])[:, None]
    return edges[(edges[:, ::2].max(1) >= degree) & (edges[:, ::2].min(1) <= degree + 1)]


def _is_land(lon: Floats, lat: Floats) -> Bools:
    """Test by ray casting: the North Pole is at sea, so the way there from land crosses an odd number of coasts."""
    lon, land = longitude_near(lon), np.zeros(len(lon), bool)
    for degree in np.unique(np.floor(lon)):
        lon0, lat0, lon1, lat1 = _edges_over(int(degree)).T
        inside = np.flatnonzero(np.floor(lon) == degree)
        for some in np.array_split(inside, -(-len(inside) // _PLACES_AT_ONCE)):
            x, y = lon[some, None], lat[some, None]
            passes_north = ((lat0 - y) * (lon1 - lon0) + (x - lon0) * (lat1 - lat0) > 0) == (lon1 > lon0)
            land[some] = (((lon0 > x) != (lon1 > x)) & passes_north).sum(1) % 2 == 1
    return land


def distance_to_coast_km(lon: Floats, lat: Floats) -> Floats:
    """Return distances that are positive at sea and negative over land. Coordinates must be 1-D and finite."""
    distance = arc_km(_shore().query(cartesian_km(lon, lat))[0])
    return np.where(_is_land(lon, lat), -distance, distance)
