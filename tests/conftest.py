import json
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import hypothesis
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import dtc
from benchmarks import colorado as real
from dtc.cli import app

hypothesis.settings.register_profile("dtc", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis.settings.load_profile("dtc")


@pytest.fixture(scope="session")
def data():
    """The folder of real data."""
    if not real.PAPER_NETWORK.is_dir():
        (pytest.fail if os.environ.get("DTC_REQUIRE_TEST_DATA") else pytest.skip)(
            f"no real data in {real.DATA}; set DTC_TEST_DATA"
        )
    return real.DATA.resolve()


@pytest.fixture(scope="session")
def colorado(data):
    return real.network()


@pytest.fixture(scope="session")
def region():
    return dtc.extremes.generate(stations=12, years=25, resolution=0.3, seed=7)


@pytest.fixture(scope="session")
def gauges(region):
    return region[0]


@pytest.fixture(scope="session")
def grid(region):
    return region[1]


@pytest.fixture(scope="session")
def quick_fit():
    """Fits with chains too short to converge."""

    def fit(gauges, **settings):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit has not converged")
            return dtc.extremes.fit(gauges, **{"chains": 2, "draws": 150} | settings)

    return fit


@pytest.fixture(scope="session")
def fit(gauges):
    return dtc.extremes.fit(gauges, space="elev_m", draws=1000)


@pytest.fixture(scope="session")
def series():
    """Gauges from rows of daily amounts."""

    def make(*rows, start="2000-01-01"):
        coords = {"station": [f"s{i}" for i in range(len(rows))], "time": pd.date_range(start, periods=len(rows[0]))}
        return xr.Dataset({"precip": (("station", "time"), np.array(rows, float), {"units": "mm"})}, coords)

    return make


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def user_files(folder, gauges, grid):
    """daily.csv, stations.csv and grid.nc in the working folder."""
    gauges.precip.to_series().dropna().rename("precip_mm").rename_axis(["station", "date"]).to_csv("daily.csv")
    gauges[["lon", "lat", "elev_m"]].to_dataframe().to_csv("stations.csv")
    grid[["elev_m"]].drop_attrs().to_netcdf("grid.nc")
    return Path(folder)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli():
    """Runs a command in this process. An exception other than an exit fails the test."""

    def run(*words):
        words = words[0].split() if len(words) == 1 else [str(word) for word in words]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run
