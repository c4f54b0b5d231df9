"""The two Colorado networks of real gauges, and the settings of the model of Cooley et al."""

from pathlib import Path
from typing import Any

import xarray as xr

import dtc
from tests.reference.real_data import DATA, require

PAPER_NETWORK = DATA / "colorado"
GHCN_NETWORK = PAPER_NETWORK / "ghcn_1990_2019"
CLIMATE = "elev_m,msp_mm"
PAPER: dict[str, Any] = {"variant": "paper", "threshold": 13.97, "months": "4-10"}
REFERENCE_MODEL = PAPER | {"space": CLIMATE, "rate_covariates": "msp_mm,elev_m"}


def network(folder: Path = PAPER_NETWORK) -> xr.Dataset:
    require(folder)
    return dtc.open_gauges(folder / "daily.csv.gz", stations=folder / "stations.csv")
