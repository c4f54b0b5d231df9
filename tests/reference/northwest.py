"""A real temperature forecast for the Pacific Northwest, and the stations that observed it."""

import pandas as pd
import xarray as xr

from tests.reference.real_data import DATA


def northwest() -> tuple[xr.Dataset, pd.DataFrame]:
    folder = DATA / "fusion"
    stations = pd.read_csv(folder / "pnw_stations_20040131T00.csv", dtype={"station": str})
    return xr.load_dataset(folder / "pnw_t2m_20040131T00.nc"), stations
