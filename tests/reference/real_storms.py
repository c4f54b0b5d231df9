"""Real Atlantic storms: hourly rain, county totals and best tracks."""

import xarray as xr

import dtc
from tests.reference.real_data import DATA, require

FOLDER = DATA / "cyclones"
RAIN, TOTALS = FOLDER / "rain" / "*.nc", FOLDER / "county_totals.csv.gz"
HURDAT2 = FOLDER / "tracks" / "hurdat2_atlantic_1851-2024.txt"


def best_tracks() -> xr.Dataset:
    require(FOLDER)
    return dtc.open_tracks(HURDAT2, FOLDER / "tracks" / "*.dat")
