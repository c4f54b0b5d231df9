import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.screening.summaries import frame_of


@pytest.fixture(scope="session")
def make_network():
    """Gauges 20 km apart that share their storms, read to a tenth of a mm."""

    def make(stations=9, years=30, seed=0, step="D"):
        rng, time = np.random.default_rng(seed), pd.date_range("1980-01-01", f"{1979 + years}-12-31 23:00", freq=step)
        wet_share, scale = (0.35, 8.0) if step == "D" else (0.05, 1.5)
        storms = (rng.random(len(time)) < wet_share) * rng.gamma(0.7, scale, len(time))
        local = rng.lognormal(0, 0.4, (stations, len(time))) * (rng.random((stations, len(time))) < 0.85)
        places = {"lon": 10 + 0.25 * (np.arange(stations) % 3), "lat": 45 + 0.2 * (np.arange(stations) // 3)}
        coords = {"station": [f"{row:03d}" for row in range(stations)], "time": time}
        coords |= {axis: ("station", values) for axis, values in places.items()}
        return xr.Dataset({"precip": (("station", "time"), (storms * local).round(1), {"units": "mm"})}, coords)

    return make


@pytest.fixture
def network(make_network):
    return make_network()


@pytest.fixture(scope="session")
def findings():
    """The rows that `dtc.screen` does not simply keep."""

    def screen(gauges, **reading):
        rows = frame_of(dtc.screen(gauges, **reading))
        return rows[rows.action != "keep"]

    return screen
