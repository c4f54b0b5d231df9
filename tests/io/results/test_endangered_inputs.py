"""No output replaces an input, however the input is named."""

import os
import shutil
from pathlib import Path

import pytest
import xarray as xr

import dtc

pytestmark = pytest.mark.skipif(os.name == "nt", reason="links need privileges on Windows")


def contents():
    return {path: path.read_bytes() for path in Path("data").rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def inputs(folder, grid):
    for name in ("data/g.zarr", "data/g.nc"):
        dtc.save(grid[["elev_m"]], name)
    shutil.copy("data/g.nc", "data/g.zarr/inner.nc")
    os.symlink("data/g.zarr", "link.zarr")
    os.symlink("data/g.zarr/inner.nc", "inner_link.nc")
    os.link("data/g.nc", "hard.nc")
    shutil.copytree(folder / "data/g.zarr", "shadow.zarr", copy_function=os.symlink)
    entry = "ours: {driver: dtc_grid, args: {urlpath: '{{ CATALOG_DIR }}data/*.zarr'}}"
    Path("ours.yaml").write_text(f"sources:\n  {entry}\n")


@pytest.mark.parametrize(
    ("source", "out"),
    [
        ("data/g.za*", "data/g.zarr"),
        ("file://{folder}/data/g.za*", "data/g.zarr"),
        ("local://{folder}/data/g.zarr", "data/g.zarr"),
        ("catalog:ours --catalog ours.yaml", "data/g.zarr"),
        ("data/g.zarr/inner.nc", "data/g.zarr"),
        ("inner_link.nc", "data/g.zarr"),
        ("shadow.zarr", "data/g.zarr"),
        ("li*.zarr", "data/g.zarr"),
        ("data/*.zarr", "link.zarr"),
        ("data", "data/g.nc"),
        ("hard.nc", "data/g.nc"),
    ],
)
def test_a_command_refuses_to_replace_its_input(cli, folder, source, out):
    before = contents()
    ran = cli(f"ingest grid {source.format(folder=folder)} --out {out} --overwrite")
    assert (ran.status, contents()) == (2, before)
    assert "one of this command's inputs. Give --out another name." in ran.err


def test_an_input_with_the_name_of_the_outputs_working_store_is_kept(cli):
    os.rename("data/g.zarr", "data/new.zarr.partial")
    assert "one of this command's inputs" in cli("ingest grid data/new.zarr.partial --out data/new.zarr").err


def test_a_store_that_a_folder_input_skips_may_be_replaced(cli):
    assert cli("ingest grid data --out data/g.zarr --overwrite").status == 0


@pytest.mark.parametrize("source", ["data/g.zarr/inner.nc", "li*.zarr", "shadow.zarr"])
def test_a_job_refuses_before_any_step_runs(cli, source):
    first = f"first: {{command: ingest grid, files: '{source}', out: first.zarr}}"
    second = "second: {command: ingest grid, files: hard.nc, out: data/g.zarr}"
    Path("job.yaml").write_text(f"steps:\n  {first}\n  {second}\n")
    assert "keep the results apart from the inputs" in cli("run job.yaml --overwrite").err
    assert not Path("first.zarr").exists()


@pytest.mark.parametrize(
    "out", ["data/g.zarr", "data/g.nc", "link.zarr", "memory://inputs/g.zarr", "memory://inputs/g.nc"]
)
def test_a_lazy_result_cannot_replace_what_it_reads(grid, out):
    dtc.save(grid[["elev_m"]], out, overwrite=True)
    readers = [dtc.open_result, dtc.open_grid] + (
        [] if "://" in out else [lambda name: xr.open_dataset(name, chunks={})]
    )
    for read in readers:
        with pytest.raises(dtc.InputError, match=r"is an input of this result.*under another name"):
            dtc.save(read(out).isel(lat=[0]), out, overwrite=True)
    dtc.save(dtc.open_result(out).isel(lat=[0]).load(), out, overwrite=True)
    assert dtc.open_result(out).sizes["lat"] == 1


def test_a_store_behind_a_link_is_replaced_where_it_is(grid):
    for rows in (1, 2):
        dtc.save(grid.isel(lat=slice(rows)), "link.zarr", overwrite=True)
        assert (os.path.islink("link.zarr"), dtc.open_result("data/g.zarr").sizes["lat"]) == (True, rows)
    assert sorted(os.listdir("data")) == ["g.nc", "g.zarr"]


def test_a_link_that_an_earlier_version_left_aside_is_removed(grid):
    os.symlink("../shadow.zarr", "data/.g.zarr.dtc-replaced")
    dtc.save(grid, "data/g.zarr", overwrite=True)
    assert (sorted(os.listdir("data")), Path("shadow.zarr/.zattrs").exists()) == (["g.nc", "g.zarr"], True)
