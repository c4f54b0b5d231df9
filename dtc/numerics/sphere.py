"""Geometry on the sphere in Cartesian coordinates, which have no seam at the date line or the poles."""

import numpy as np

from dtc.numerics.typing import Floats

EARTH_RADIUS_KM = 6371.0


def cartesian_km(lon: Floats, lat: Floats) -> Floats:
    """Return coordinates (..., 3) whose distance is the chord, within 0.1% of the arc up to 1000 km."""
    lon, lat = np.radians(np.asarray(lon, float)), np.radians(np.asarray(lat, float))
    return EARTH_RADIUS_KM * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def local_axes(points: Floats) -> Floats:
    """Return the unit vectors east, north and up, as rows, at the centre of these Cartesian points."""
    x, y, z = points.mean(0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    return np.array([east, np.cross(up, east), up])


def central_longitude(lon: Floats) -> float:
    """Return the circular mean of longitudes."""
    return float(np.degrees(np.angle(np.nanmean(np.exp(1j * np.radians(lon))))))


def longitude_near(lon: Floats, centre: float = 0.0) -> Floats:
    """Wrap longitudes to within 180 degrees of `centre`. Those already in that range are unchanged to the bit."""
    return lon - 360.0 * np.floor((lon - centre + 180.0) / 360.0)


def arc_km(chord_km: Floats) -> Floats:
    """Convert a chord to a great-circle distance."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord_km / (2 * EARTH_RADIUS_KM), 1.0))


def distance_km(lon: Floats, lat: Floats, other_lon: Floats, other_lat: Floats) -> Floats:
    return arc_km(np.linalg.norm(cartesian_km(lon, lat) - cartesian_km(other_lon, other_lat), axis=-1))


def axes_at(lon: Floats, lat: Floats) -> Floats:
    """Return the unit vectors east, north and up at each place, as (..., 3, 3)."""
    up, angle = cartesian_km(lon, lat) / EARTH_RADIUS_KM, np.radians(np.asarray(lon, float))
    east = np.stack([-np.sin(angle), np.cos(angle), np.zeros_like(angle)], -1)
    return np.stack([east, np.cross(up, east), up], -2)


def degrees_of(points: Floats) -> tuple[Floats, Floats]:
    """Return the longitudes and latitudes of Cartesian points."""
    x, y, z = points.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
