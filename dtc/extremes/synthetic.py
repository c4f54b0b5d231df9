"""Generated gauges with known return levels, for the demo and for checking the intervals.

The rain deliberately does not follow the fitted model. Wet days follow an extended GPD, whose tail is a GPD only in
the limit. Its fields are smoother than exponential ones, and storms cover several gauges and days. The records are
rounded, short in places, and have gaps.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import expit, exprel, ndtr

from dtc.checks import MOST_YEARS, above, numbers, whole, within
from dtc.cluster.seeds import stream
from dtc.cluster.threads import serial_blas
from dtc.extremes.prediction.predictor import PERIODS
from dtc.io.provenance import GENERATED, stamp
from dtc.io.tables.points import LAT_ATTRS, LON_ATTRS
from dtc.keywords import public
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Floats

_EXTENT = (3.0, 2.4)  # degrees east and north of (0, 0): open sea, so that no one takes it for a real place
_BODY_POWER = 0.8
_STORM_RANGE_KM, _PERSISTENCE = 30.0, 0.3


@public(stations=whole(1, 1_000_000), years=whole(1, 2000), resolution=within(0.001, 1), periods=above(0.1, MOST_YEARS))
def generate(
    *,
    stations: int = 40,
    years: int = 40,
    resolution: float = 0.03,
    periods: str | float | Iterable[float] = PERIODS,
    seed: int = 0,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Generate daily gauges and a grid in a made-up region whose true return levels are known.

    Parameters
    ----------
    stations : int, default 40
        The number of gauges, from 1 to 1,000,000.
    years : int, default 40
        The length of the records, from 1 to 2,000. They end in 2020.
    resolution : float, default 0.03
        The size of the grid's cells in degrees, from 0.001 to 1. The region is 0 to 3 E and 0 to 2.4 N.
    periods : str, float or iterable of float, default (2, 5, 10, 25, 50, 100)
        The return periods of `true_level`, in years, above 0.1 and up to 1e9.
    seed : int, default 0
        The same seed gives the same data.

    Returns
    -------
    gauges : xarray.Dataset
        `precip(station, time)` and `true_level(period, station)` in mm, with `lon`, `lat` and `elev_m`.
    grid : xarray.Dataset
        `elev_m(lat, lon)` and `true_level(period, lat, lon)`.

    Examples
    --------
    >>> gauges, grid = dtc.extremes.generate(stations=3, years=2, resolution=1)
    >>> dict(gauges.precip.sizes)
    {'station': 3, 'time': 731}
    """
    chosen, rng = np.array(numbers(periods)), stream(seed, "generator", "gauges")
    gauge_lon, gauge_lat = (np.round(rng.uniform(0, extent, stations), 3) for extent in _EXTENT)
    lon, lat = (np.round(np.arange(0, extent + resolution / 2, resolution), 6) for extent in _EXTENT)
    with serial_blas():
        elevation, *climate = _climate(gauge_lon, gauge_lat, seed, "gauges")
        time = pd.date_range(f"{2021 - years}-01-01", "2020-12-31", unit="s")
        rain = amount_exceeded(weather(gauge_lon, gauge_lat, len(time), rng), *climate).T
        grid_elevation, *grid_climate = _climate(*np.meshgrid(lon, lat), seed, "grid")

    coords = {
        "station": np.array([f"G{number:03d}" for number in range(1, stations + 1)], object),
        "time": time,
        "period": chosen,
        "lon": ("station", gauge_lon, LON_ATTRS),
        "lat": ("station", gauge_lat, LAT_ATTRS),
        "elev_m": ("station", elevation),
    }
    gauges = xr.Dataset({"precip": (("station", "time"), as_recorded(rain, time, rng), {"units": "mm"})}, coords)
    chance = 1 / (365.25 * chosen)
    gauges["true_level"] = ("period", "station"), amount_exceeded(chance[:, None], *climate), {"units": "mm"}
    truth = amount_exceeded(chance[:, None, None], *grid_climate)
    grid = xr.Dataset(
        {"elev_m": (("lat", "lon"), grid_elevation), "true_level": (("period", "lat", "lon"), truth, {"units": "mm"})},
        {"period": chosen, "lat": ("lat", lat, LAT_ATTRS), "lon": ("lon", lon, LON_ATTRS)},
    )
    gauges.attrs["title"] = grid.attrs["title"] = "Generated data: no real place"
    return stamp(gauges, "gauges", inputs=[GENERATED], seed=seed), stamp(grid, "grid", inputs=[GENERATED], seed=seed)


def smooth_field(points: Floats, range_km: float, rng: np.random.Generator) -> Floats:
    """Draw a field with unit variance and a Matern 3/2 correlation, as a sum of random waves."""
    n_waves, field = 200, np.zeros(points.shape[:-1])
    waves = rng.standard_normal((n_waves, 3)) / np.sqrt(rng.chisquare(3, (n_waves, 1)) / 3) / range_km
    for wave, phase in zip(waves, rng.uniform(0, 2 * np.pi, n_waves), strict=True):
        field += np.cos(points @ wave + phase)
    return field * np.sqrt(2 / n_waves)


def _climate(lon: Floats, lat: Floats, seed: int, places: str) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the elevation, the wet-day probability, and the scale and shape of wet-day amounts."""
    rng, local = stream(seed, "generator", "region"), stream(seed, "generator", "local", places)
    points = cartesian_km(lon, lat)
    hills, wetness, size, tail = (smooth_field(points, rng.uniform(50, 130), rng) for _ in range(4))
    height = np.exp(-(((lon - 0.8 - 0.4 * lat) / 0.6) ** 2)) + 0.5 * expit(1.5 * hills)
    wet_share = expit(rng.uniform(-1.3, -0.3) + 0.4 * height + 0.15 * wetness)
    log_scale = np.log(rng.uniform(5, 11)) + rng.uniform(0.1, 0.45) * height + rng.uniform(0.05, 0.15) * size
    log_scale += rng.uniform(0.01, 0.06) * local.standard_normal(lon.shape)
    return np.round(1500 * height), wet_share, np.exp(log_scale), rng.uniform(0.03, 0.17) + 0.02 * tail


def weather(lon: Floats, lat: Floats, n_days: int, rng: np.random.Generator) -> Floats:
    """Draw each day's exceedance probability (day, station): uniform, and correlated in space and time."""
    points = cartesian_km(lon, lat)
    root = np.linalg.cholesky(np.exp(-cdist(points, points) / _STORM_RANGE_KM) + 1e-9 * np.eye(len(lon)))
    shocks = rng.standard_normal((n_days, len(lon))) @ root.T
    for day in range(1, n_days):
        shocks[day] = _PERSISTENCE * shocks[day - 1] + (1 - _PERSISTENCE**2) ** 0.5 * shocks[day]
    return ndtr(shocks)


def amount_exceeded(chance: Floats, wet_share: Floats, scale: Floats, shape: Floats) -> Floats:
    """Return the amount that is exceeded on this fraction of days."""
    log_rarity = -np.log1p(-(np.maximum(1 - chance / wet_share, 0) ** (1 / _BODY_POWER)))
    return scale * log_rarity * exprel(shape * log_rarity)


def as_recorded(rain: Floats, time: pd.DatetimeIndex, rng: np.random.Generator) -> Floats:
    """Degrade the records: a third open late, a third change to tenths of an inch, and 2% of months are lost."""
    n_stations, elapsed = len(rain), np.linspace(0, 1, len(time))
    opens = np.where(rng.random(n_stations) < 1 / 3, rng.uniform(0, 0.7, n_stations), 0.0)
    opens[0] = 0.0
    step = np.where((rng.random((n_stations, 1)) < 1 / 3) & (time.year > np.median(time.year)), 2.54, 0.254)
    month = (time.year - time.year[0]) * 12 + time.month - 1
    lost = (rng.random((n_stations, month[-1] + 1)) < 0.02)[:, month]
    return np.where(lost | (elapsed < opens[:, None]), np.nan, np.round(step * np.round(rain / step), 3))
