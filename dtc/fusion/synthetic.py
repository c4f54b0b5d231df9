"""Synthetic model output and stations with a known truth. They follow neither variant's equations."""

import numpy as np
import xarray as xr

from dtc.checks import whole
from dtc.cluster.seeds import stream
from dtc.io.provenance import GENERATED, stamp
from dtc.io.tables.points import LAT_ATTRS, LON_ATTRS
from dtc.keywords import public
from dtc.messages import InputError
from dtc.numerics.typing import Floats

_WAVES = 80
_WEST, _SOUTH, _WIDTH, _HEIGHT = 5.0, 44.0, 8.0, 5.0
_LAPSE_RATE = 0.0065  # K per metre
_FAULT = 20.0  # K


@public(rows=whole(2, 20_000), columns=whole(2, 20_000), stations=whole(1, 1_000_000), faulty=whole(0, 1_000_000))
def generate(
    *, rows: int = 40, columns: int = 48, stations: int = 150, faulty: int = 1, rain: bool = False, seed: int = 0
) -> tuple[xr.Dataset, xr.Dataset]:
    """Generate a synthetic model field and station readings, with the true field for comparison.

    The model has a smooth bias, and is noisier in the mountains. The region spans 5 to 13 E and 44 to 49 N.

    Parameters
    ----------
    rows : int, default 40
        The number of latitudes in the grid, from 2 to 20,000.
    columns : int, default 48
        The number of longitudes in the grid, from 2 to 20,000.
    stations : int, default 150
        The number of stations, from 1 to 1,000,000.
    faulty : int, default 1
        How many of the first stations read far too high (by 20 K, or 150 mm a day), from 0 to `stations`.
    rain : bool, default False
        Generate rain in mm a day, instead of temperature in K.
    seed : int, default 0
        The random seed.

    Returns
    -------
    grid : xarray.Dataset
        The model's `t2m` (or `pr`, for rain), `true_value` and `elev_m`, over `lat` and `lon`.
    stations : xarray.Dataset
        `value` along `station`, with the coordinates `lon`, `lat`, `elev_m` and `faulty`.

    Examples
    --------
    >>> grid, stations = dtc.fusion.generate(rows=12, columns=16, stations=60)
    >>> grid.t2m.shape, stations.value.shape
    ((12, 16), (60,))
    """
    if faulty > stations:
        raise InputError(f"--faulty={faulty} exceeds --stations={stations}. Give fewer faulty stations.")
    rng = stream(seed, "fusion", "generated")
    y, x = (np.arange(rows) + 0.5) / rows, (np.arange(columns) + 0.5) / columns

    def surface(length: float) -> Floats:
        """Return a random surface of variance 1: a sum of waves with heavy-tailed wavenumbers."""
        across, along = rng.standard_t(3, (2, _WAVES)) / length
        phases = np.exp(1j * (np.outer(y, along) + rng.uniform(0, 2 * np.pi, _WAVES)))
        return np.sqrt(2 / _WAVES) * (phases @ np.exp(1j * np.outer(across, x))).real

    hills = 1 / (1 + np.exp(-2 * surface(0.25)))
    elevation = hills * np.maximum(1200 + 450 * surface(0.04), 0)
    weather, bias = surface(0.3) - _LAPSE_RATE * elevation / 3, 0.5 + 0.5 * surface(0.15)
    error = bias + (0.1 + 0.4 * hills) * rng.standard_normal(hills.shape)

    east, north = rng.random((2, stations))
    cells = (north * rows).astype(int), (east * columns).astype(int)
    above, broken = 200 * hills[cells] * rng.standard_normal(stations), np.arange(stations) < faulty
    noise = (0.1 + 0.1 * hills[cells]) * rng.standard_t(6, stations) - _LAPSE_RATE * above / 3
    if rain:
        name, unit, root = "pr", "mm day-1", 0.7 - weather / 1.5
        truth, model = np.maximum(root, 0) ** 2, np.maximum(root - error / 2, 0) ** 2
        value = np.maximum(root[cells] - noise / 2, 0) ** 2 + 150 * broken
    else:
        name, unit, truth = "t2m", "K", 283 + 3 * weather
        model, value = truth + 3 * error, truth[cells] + 3 * noise + _FAULT * broken

    maps = {name: (model, unit), "true_value": (truth, unit), "elev_m": (elevation, "m")}
    grid = xr.Dataset(
        {key: (("lat", "lon"), values.astype(np.float32), {"units": own}) for key, (values, own) in maps.items()},
        {"lat": ("lat", _SOUTH + _HEIGHT * y, LAT_ATTRS), "lon": ("lon", _WEST + _WIDTH * x, LON_ATTRS)},
    )
    facts = {
        "station": np.array([f"S{index + 1:03d}" for index in range(stations)], object),
        "lon": ("station", _WEST + _WIDTH * east, LON_ATTRS),
        "lat": ("station", _SOUTH + _HEIGHT * north, LAT_ATTRS),
        "elev_m": ("station", elevation[cells] + above),
        "faulty": ("station", broken.astype(np.int8)),
    }
    table = xr.Dataset({"value": ("station", value, {"units": unit})}, facts)
    return stamp(grid, "grid", inputs=[GENERATED], seed=seed), stamp(table, "readings", inputs=[GENERATED], seed=seed)
