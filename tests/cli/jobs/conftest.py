from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

TWO_STEPS = """
inputs:
  maps: data/*.nc
steps:
  part:
    command: ingest grid
    files: steps.whole
    bbox: [0, 0, 1, 1]
    out: part.nc
  whole:
    command: ingest grid
    files: inputs.maps
    out: whole.zarr
out: results
"""


@pytest.fixture(autouse=True)
def no_real_archive(monkeypatch, tmp_path):
    monkeypatch.setenv("DTC_MIRROR", str(tmp_path / "mirror"))
    monkeypatch.delenv("DTC_OUT", raising=False)


@pytest.fixture
def maps():
    """Writes two days of a small grid."""

    def write(path, first="2000-01-01", value=1.0):
        axes = {"time": pd.date_range(first, periods=2), "lat": [0.0, 1, 2], "lon": [0.0, 1, 2]}
        data = xr.Dataset({"psl": (list(axes), np.full((2, 3, 3), float(value)), {"units": "Pa"})}, axes)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        if path.endswith(".nc"):
            Path(path).unlink(missing_ok=True)  # it may still be open
        return data.to_netcdf(path) if path.endswith(".nc") else data.to_zarr(path, mode="w", zarr_format=2)

    return write


@pytest.fixture
def study(folder, maps):
    """job.yaml cuts `part` from `whole`, which it reads from data/*.nc."""
    maps("data/a.nc")
    Path("job.yaml").write_text(TWO_STEPS)
    return folder


@pytest.fixture
def run(cli):
    """Runs job.yaml, and gives what was done to each step and why."""

    def run(*words, job="job.yaml"):
        steps = cli("run", job, "--json", *words).json["steps"]
        return {step["name"]: f"{step['action']}: {step['reason']}" for step in steps if step["action"] != "skip"}

    return run


@pytest.fixture
def snapshot(folder):
    return lambda: {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
