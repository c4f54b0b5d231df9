"""Each test fails if a library stops calling, or changes, a little-documented part that dtc relies on."""

import errno
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem

import dtc
from dtc.cli.jobs.rehearsal import Stop, scratch_folder
from dtc.cli.jobs.sources import Source
from dtc.cluster.tasks import compute, task
from dtc.io import catalog
from dtc.io.provenance import stamp
from dtc.io.results import single_files
from dtc.io.results.zarr_chunks import Writer
from dtc.io.storage import disk
from dtc.io.storage.remote import RemoteFile

pytestmark = pytest.mark.usefixtures("folder")


def result(**arrays):
    return stamp(xr.Dataset({name: (("y", "x")[: one.ndim], one) for name, one in arrays.items()}), "test", inputs=[])


def test_fsspec_reads_a_remote_file_by_ranges():
    data, asked = bytes(range(256)) * 40_000, []
    file = RemoteFile("name", len(data), lambda start, stop: asked.append((start, stop)) or data[start:stop])
    file.seek(5_000_000)
    assert file.read(3) == data[5_000_000:5_000_003]
    ((start, stop),) = asked
    assert start == 5_000_000 < stop < len(data)


@pytest.mark.parametrize(
    ("pattern", "taken"),
    [("*.nc", False), ("*/?.nc", True), ("**/*.nc", True), ("a**/b.nc", True), ("*/[c].nc", False)],
)
def test_fsspec_translates_globs(pattern, taken):
    assert Source(pattern, None).would_take("a/b.nc") == taken


def test_zarr_fetches_every_chunk_through_the_guarded_method(tmp_path, monkeypatch):
    dtc.save(result(a=da.ones(4, chunks=2)), out := f"memory://{tmp_path.name}/out.zarr")
    fetch = MemoryFileSystem.cat_file

    def failing(self, path, *arguments, **options):
        if path.endswith("/a/1"):
            raise ConnectionResetError("reset")
        return fetch(self, path, *arguments, **options)

    monkeypatch.setattr(MemoryFileSystem, "cat_file", failing)
    with pytest.raises(dtc.InputError, match=r"could not read a/1 \(reset\)"):
        dtc.open_result(out).compute()


@pytest.mark.parametrize("root", [".", "memory://hooks"])
def test_zarr_reads_the_chunks_and_metadata_that_dtc_writes(root):
    values = np.arange(35, dtype="f4").reshape(5, 7)
    dtc.save(result(a=da.from_array(values, (2, 3))), f"{root}/out.zarr", overwrite=True)
    for consolidated in (True, False):
        group = zarr.open_group(f"{root}/out.zarr", mode="r", use_consolidated=consolidated)
        assert (group.attrs["dtc_complete"], group["a"].chunks) == (1, (2, 3))
        np.testing.assert_array_equal(group["a"][:], values)


def test_dask_takes_finished_blocks_from_the_store(monkeypatch):
    computed, write = [], Writer.write
    fields = da.arange(8.0, chunks=4).map_blocks(lambda one: computed.append(1) or one, meta=np.empty(0), name="field")
    data = result(a=fields).assign(top=("one", fields.max(keepdims=True)))

    def until_the_maximum(writer, pieces, *values):
        if pieces[0][0] == "top":
            raise KeyboardInterrupt
        return write(writer, pieces, *values)

    with dask.config.set(scheduler="sync"):
        monkeypatch.setattr(Writer, "write", until_the_maximum)
        with pytest.raises(KeyboardInterrupt):
            dtc.save(data, "out.zarr")
        monkeypatch.setattr(Writer, "write", write)
        unwritten, computed[:] = 2 - len(list(Path("out.zarr/a").glob("[01]"))), []
        dtc.save(data, "out.zarr", resume=True)
    assert (len(computed), dtc.open_result("out.zarr").top.values.tolist()) == (unwritten, [7])
    assert unwritten < 2


def test_dask_stops_copying_to_netcdf_once_a_write_has_failed(monkeypatch):
    files, computed = [], []

    class Noted(disk.ForgivingFile):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            files.append(self)

    def fill_the_disk(block):
        computed.append(1)
        files[0].failure = OSError(errno.ENOSPC, "full")
        return block

    monkeypatch.setattr(disk, "ForgivingFile", Noted)
    with pytest.raises(OSError, match="full"):
        single_files._to_netcdf(result(a=da.ones(9, chunks=1).map_blocks(fill_the_disk, meta=np.empty(0))), "out.nc")
    assert len(computed) == 1


def test_a_rehearsal_tells_dtcs_tasks_from_others_in_a_graph():
    with scratch_folder() as scratch:
        assert da.ones(3, chunks=1).sum().compute() == 3
        with pytest.raises(Stop) as working:
            compute([task(abs, -1), task(abs, -2)], "Working")
        with pytest.raises(Stop) as writing:
            dtc.save(result(a=da.ones(6, chunks=2)), f"{scratch}/out.zarr")
    assert [(one.value.tasks, one.value.writes) for one in (working, writing)] == [(2, False), (3, True)]


def test_intake_converts_the_parameters_that_the_yaml_describes():
    Path("ours.yaml").write_text("""
sources:
  sites:
    driver: dtc_points
    description: " Ours "
    args: {urlpath: !template "{{ n }}.csv"}
    metadata: {credit: Us}
    parameters: {n: {description: Which, type: int, default: "2", allowed: ["2", 3], note: ignored}}
  saved:
    cls: intake.catalog.local.LocalCatalogEntry
    kwargs: {name: saved, description: "", driver: dtc_points, args: {urlpath: a.csv}, parameters: []}
""")
    assert catalog.describe("sites", "ours.yaml") == {
        "name": "sites",
        "kind": "points",
        "description": "Ours",
        "parameters": [{"name": "n", "description": "Which", "type": "int", "allowed": [2, 3], "default": 2}],
        "metadata": {"credit": "Us"},
    }
    assert catalog.source_of("catalog:sites?n=3", "ours.yaml")[0].arguments["urlpath"] == "3.csv"
    assert catalog.source_of("catalog:saved", "ours.yaml")[0].paths() == ["a.csv"]
