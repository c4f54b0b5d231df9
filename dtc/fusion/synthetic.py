"""A model's field and stations, generated with a known truth. It follows neither variant's equations."""

import numpy as np
import xarray as xr

from dtc.checks import whole_number
from dtc.cluster.seeds import stream
from dtc.io.provenance import GENERATED, stamp
from dtc.io.tables.points import LAT_ATTRS, LON_ATTRS
from dtc.numerics.typing import Floats

_WAVES = 80
_WEST, _SOUTH, _WIDTH, _HEIGHT = 5.0, 44.0, 8.0, 5.0
_LAPSE_RATE = 0.0065  # K a metre
_FAULT = 20.0  # K


def generate(
    *, rows: int = 40, columns: int = 48, stations: int = 150, faulty: int = 1, rain: bool = False, seed: int = 0
) -> tuple[xr.Dataset, xr.Dataset]:
    """A grid with `t2m` or `pr`, `elev_m` and `true_value`; and stations with `value`, `elev_m` and `faulty`.

    The model has a smooth bias, and is noisier in the mountains. The first `faulty` stations read far too high.
    """
    rows, columns = whole_number("rows", rows, 2), whole_number("columns", columns, 2)
    stations = whole_number("stations", stations, 1)
    rng = stream(seed, "fusion", "generated")
    y, x = (np.arange(rows) + 0.5) / rows, (np.arange(columns) + 0.5) / columns

    def surface(length: float) -> Floats:
        """Of variance 1, from waves with a long tail of short ones."""
        across, along = rng.standard_t(3, (2, _WAVES)) / length
        phases = np.exp(1j * (np.outer(y, along) + rng.uniform(0, 2 * np.pi, _WAVES)))
        return np.sqrt(2 / _WAVES) * (phases @ np.exp(1j * np.outer(across, x))).real

    hills = 1 / (1 + np.exp(-2 * surface(0.25)))
    elevation = hills * np.maximum(1200 + 450 * surface(0.04), 0)
    weather, bias = surface(0.3) - _LAPSE_RATE * elevation / 3, 0.5 + 0.5 * surface(0.15)
    error = bias + (0.1 + 0.4 * hills) * rng.standard_normal(hills.shape)

    east, north = rng.random((2, stations))
    cells = (north * rows).astype(int), (east * columns).astype(int)
    above, broken = (
        200 * hills[cells] * rng.standard_normal(stations),
        np.arange(stations) < whole_number("faulty", faulty, 0, stations),
    )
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
