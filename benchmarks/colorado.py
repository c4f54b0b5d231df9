"""The two Colorado networks, which are not shipped: DTC_TEST_DATA names the folder that holds `colorado`."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

import dtc

DATA = Path(os.environ.get("DTC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
PAPER_NETWORK = DATA / "colorado"
GHCN_NETWORK = PAPER_NETWORK / "ghcn_1990_2019"
CLIMATE = "elev_m,msp_mm"
PAPER: dict[str, Any] = {"variant": "paper", "threshold": 13.97, "months": "4-10"}
REFERENCE_MODEL = PAPER | {"space": CLIMATE, "rate_covariates": "msp_mm,elev_m"}


def network(folder: Path = PAPER_NETWORK) -> xr.Dataset:
    if not folder.is_dir():
        raise SystemExit(f"{folder} is missing. Set DTC_TEST_DATA; docs/contributing.md says where the data are from.")
    return dtc.open_gauges(folder / "daily.csv.gz", stations=folder / "stations.csv")
