"""The real storms, which are not shipped: DTC_TEST_DATA names the folder that holds `cyclones`."""

import xarray as xr

import dtc
from benchmarks.colorado import DATA

FOLDER = DATA / "cyclones"
RAIN, TOTALS = FOLDER / "rain" / "*.nc", FOLDER / "county_totals.csv.gz"
HURDAT2 = FOLDER / "tracks" / "hurdat2_atlantic_1851-2024.txt"


def best_tracks() -> xr.Dataset:
    if not FOLDER.is_dir():
        raise SystemExit(f"{FOLDER} is missing. Set DTC_TEST_DATA; docs/contributing.md says where the data are from.")
    return dtc.open_tracks(HURDAT2, FOLDER / "tracks" / "*.dat")
