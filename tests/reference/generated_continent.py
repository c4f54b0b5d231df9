"""A generated continent of gauges with known return levels, from desert to monsoon. Its rain is lazy."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import expit

from dtc.cluster.seeds import stream
from dtc.extremes.synthetic import amount_exceeded, as_recorded, smooth_field, weather
from dtc.numerics.sphere import cartesian_km

EXTENT = (40.0, 20.0)  # degrees east and north of (0, 0)
PERIODS = np.array([2.0, 25.0, 100.0])
_BLOCK = 250  # stations that share their storms


def _climate(lon: np.ndarray, lat: np.ndarray, seed: int, places: str) -> tuple[np.ndarray, ...]:
    """Elevation, the chance of a wet day, and the scale and shape of wet days' amounts."""
    rng, points = stream(seed, "continent"), cartesian_km(lon, lat)
    zone, hills, wetness, size, tail = (smooth_field(points, km, rng) for km in (1200, 90, 150, 150, 400))
    height, monsoon = expit(1.5 * hills), np.tanh(zone / 2 + (lon - EXTENT[0] / 2) / 20)
    log_scale = np.log(7) + 0.8 * monsoon + 0.3 * height + 0.1 * size
    log_scale += 0.04 * stream(seed, "continent", places).standard_normal(lon.shape)
    wet_share = expit(-1.3 + 0.9 * monsoon + 0.4 * height + 0.15 * wetness)
    return np.round(2000 * height), wet_share, np.exp(log_scale), 0.1 + 0.025 * tail


def places(count: int, seed: int, name: str = "points") -> xr.Dataset:
    """Return random places with `elev_m` and the `true_level`, ordered so that near ones are together."""
    points = stream(seed, "continent", name, count).uniform(0, EXTENT, (count, 2)).round(3)
    lon, lat = points[KDTree(points).indices].T
    elevation, *climate = _climate(lon, lat, seed, name)
    table = {"lon": lon, "lat": lat, "elev_m": elevation}
    coords = {key: ("station", values) for key, values in table.items()}
    coords |= {"station": np.array([f"G{number:05d}" for number in range(count)], object), "period": PERIODS}
    truth = amount_exceeded(1 / (365.25 * PERIODS[:, None]), *climate)
    return xr.Dataset({"true_level": (("period", "station"), truth)}, coords)


def _rain(lon: np.ndarray, lat: np.ndarray, climate: np.ndarray, time: pd.DatetimeIndex, *key: int) -> np.ndarray:
    rng = stream(*key, "continent")
    return as_recorded(amount_exceeded(weather(lon, lat, len(time), rng), *climate).T, time, rng)


def gauges(count: int, years: int, seed: int = 0) -> xr.Dataset:
    table, time = places(count, seed, "gauges"), pd.date_range(f"{2021 - years}-01-01", "2020-12-31", unit="s")
    lon, lat = table.lon.values, table.lat.values
    climate, blocks = np.array(_climate(lon, lat, seed, "gauges")[1:]), []
    for first in range(0, count, _BLOCK):
        rows = slice(first, first + _BLOCK)
        rain = dask.delayed(_rain, pure=True)(lon[rows], lat[rows], climate[:, rows], time, seed, first)
        blocks.append(da.from_delayed(rain, (len(lon[rows]), len(time)), float))
    return table.assign(precip=(("station", "time"), da.concatenate(blocks), {"units": "mm"})).assign_coords(time=time)
