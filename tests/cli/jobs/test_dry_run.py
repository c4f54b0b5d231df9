from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import dtc
from dtc.io.results import zarr_writer
from dtc.io.storage import chunking


@pytest.fixture
def blocks(monkeypatch):
    """How many each output was written in."""
    counts, write = {}, zarr_writer._write_blocks

    def counting(arrays, layouts, store, *others):
        counts[Path(store.name).name.partition(".")[0]] = len(zarr_writer._blocks_of(arrays))
        return write(arrays, layouts, store, *others)

    monkeypatch.setattr(zarr_writer, "_write_blocks", counting)
    return counts


@pytest.fixture
def preview(cli, snapshot):
    def preview(*words):
        before, in_memory = snapshot(), set(MemoryFileSystem.store)
        steps = cli("run", "job.yaml", "--dry-run", "--json", *words).json["steps"]
        assert (snapshot(), set(MemoryFileSystem.store)) == (before, in_memory)
        return {step["name"]: step for step in steps}

    return preview


def test_counts_are_true_or_marked(cli, study, preview, blocks, monkeypatch):
    monkeypatch.setattr(chunking, "_VALUES", 9)
    whole, part = preview().values()
    assert whole["input_bytes"] == {"value": Path("data/a.nc").stat().st_size, "basis": "exact"}
    assert (whole["tasks"], part["tasks"]["basis"]) == ({"value": 2, "basis": "exact"}, "estimate")
    assert cli("run job.yaml --dry-run").out.splitlines()[2].split()[-5:] == ["~2", "run:", "not", "run", "yet"]

    blocks.clear()
    cli("run job.yaml")
    assert blocks == {"whole": 2, "part": part["tasks"]["value"]}
    assert whole["output_bytes"]["value"] == dtc.open_result("results/whole.zarr").nbytes
    whole, part = preview("--set", "steps.part.bbox=0,0,2,2").values()
    assert (whole["action"], part["reason"], part["tasks"]["basis"]) == ("skip", "bbox was 0,0,1,1", "exact")


def test_an_archives_chunks_are_counted_whole(cli, folder):
    axes = {
        "member_id": [1, 2],
        "time": pd.date_range("2006", periods=8),
        "lat": np.arange(20.0),
        "lon": np.arange(30.0),
    }
    data = xr.Dataset({"PSL": (list(axes), np.ones((2, 8, 20, 30), "f4"), {"units": "Pa"})}, axes)
    data.chunk(member_id=1, time=4).to_zarr("copies/cesm_lens/atm/daily/cesmLE-RCP85-PSL.zarr", zarr_format=2)
    entry = "{catalog: cesm_lens, box: '0,0,1,1', members: 2}"
    Path("job.yaml").write_text(f"steps: {{cut: {{command: ingest grid, files: {entry}, out: cut.zarr}}}}")
    (step,) = cli("run job.yaml --dry-run --json --mirror copies/{name}").json["steps"]
    assert (step["input_bytes"]["value"], step["chunk_bytes"]["value"]) == (8 * 2 * 2 * 4, 8 * 20 * 30 * 4)
    refused = cli("run job.yaml --mirror copies/{name} --set steps.cut.files.members=3")
    assert "steps.cut.files: The catalog entry cesm_lens has no members 3" in refused.err


@pytest.mark.slow
def test_estimates_hold_before_a_fit_exists(cli, user_files, winter_files, season, preview, blocks):
    dtc.save(season.rain, "rain.nc")
    dtc.save(season.tracks, "tracks.csv")
    Path("job.yaml").write_text("""
steps:
  tails: {command: extremes fit, gauges: daily.csv, stations: stations.csv, chains: 3, draws: 30, out: tails.zarr}
  levels: {command: extremes predict, fit: steps.tails, at: [0, 0, 3, 2], resolution: 0.02, out: levels.zarr}
  storms: {command: cyclones fit, rain: rain.nc, tracks: tracks.csv, reach: 300, harmonics: 4, out: storms.zarr}
  hours: {command: cyclones simulate, fit: steps.storms, tracks: tracks.csv, storm: G01, at: rain.nc, out: hours.zarr}
  days: {command: analogues fit, gauges: gauges.nc, fields: reanalysis.nc, eofs: 4, out: days.zarr}
  daily: {command: analogues simulate, fit: steps.days, fields: reanalysis.nc, at: reanalysis.nc, out: daily.zarr}
""")
    steps = preview()
    assert [steps[name]["tasks"] for name in ("tails", "storms")] == [{"value": n, "basis": "at least"} for n in (3, 6)]
    blocks.clear()
    assert cli("run job.yaml").status == 0
    for name in ("levels", "hours", "daily"):
        assert steps[name]["tasks"] == {"value": pytest.approx(blocks[name], abs=2), "basis": "estimate"}
        assert steps[name]["output_bytes"]["value"] == pytest.approx(dtc.open_result(f"{name}.zarr").nbytes, rel=0.1)
    steps = preview(*(f"--set=steps.{name}.seed=1" for name in ("levels", "hours")))
    for name in ("levels", "hours"):
        assert steps[name]["tasks"] == {"value": blocks[name], "basis": "exact"}
