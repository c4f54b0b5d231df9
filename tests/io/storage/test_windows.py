"""Windows paths, on any system.

Elsewhere, dtc and fsspec are given an `os` that spells paths as Windows does. The files are real: `C:/study` is a
folder named `C:` below the working folder, and the share `//tmp/x` is `/tmp/x`.
"""

import contextlib
import importlib
import ntpath
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import fsspec.implementations.local
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.io import catalog
from dtc.io.provenance import stamp
from dtc.io.results.outputs import ARRAYS, Output
from dtc.io.storage.locations import Location


@pytest.fixture
def windows(folder, monkeypatch):
    """The working folder is C:\\study."""
    if os.name == "nt":
        pytest.skip("every other test uses Windows paths here")
    importlib.import_module("dtc.cli.jobs.preview")
    catalog.entries()  # the built-in catalog is found by the real system's paths

    working = ["C:\\study"]

    def absolute(path):
        return ntpath.normpath(ntpath.join(working[-1], path))

    def relative(path, start):
        return ntpath.relpath(absolute(path), absolute(start))

    @contextlib.contextmanager
    def chdir(path):
        working.append(absolute(path))
        try:
            yield
        finally:
            working.pop()

    path = SimpleNamespace(**vars(ntpath) | {"abspath": absolute, "realpath": absolute, "relpath": relative})
    own = {"name": "nt", "sep": "\\", "path": path, "getcwd": lambda: working[-1]}
    system = type("Windows", (SimpleNamespace,), {"__getattr__": lambda _, name: getattr(os, name)})(**own)
    for name, module in list(sys.modules.items()):
        if name.startswith(("dtc.io", "dtc.cli")) and hasattr(module, "os"):
            monkeypatch.setattr(module, "os", system)
    monkeypatch.setattr(fsspec.implementations.local, "os", system)
    monkeypatch.setattr(fsspec.implementations.local, "osp", path)
    monkeypatch.setattr(contextlib, "chdir", chdir)
    monkeypatch.setattr(os, "linesep", "\r\n")
    Path("C:/study").mkdir(parents=True)


@pytest.fixture(params=["drive", "share"])
def root(request, windows, folder):
    """A folder as a Windows user types it."""
    return "C:\\study" if request.param == "drive" else "\\" + str(folder).replace("/", "\\")


def on_disk(path):
    (path := Path(path.replace("\\", "/"))).parent.mkdir(parents=True, exist_ok=True)
    return path


def write_gauge(path, station):
    on_disk(path).write_text(f"station,date,precip_mm\n{station},2000-01-01,1\n{station},2000-01-02,2\n")


def table(**columns):
    return stamp(xr.Dataset({name: ("x", values) for name, values in columns.items()}), "test", inputs=[])


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize(
    ("typed", "url"),
    [
        ("data\\a.csv", "C:/study/data/a.csv"),
        ("..\\a.csv", "C:/a.csv"),
        ("\\a.csv", "C:/a.csv"),
        ("D:\\rain/a.zarr\\", "D:/rain/a.zarr"),
        ("D://rain//a.csv", "D:/rain/a.csv"),
        ("file:///D:/rain/a.csv", "D:/rain/a.csv"),
        ("\\\\server\\share\\a.csv", "//server/share/a.csv"),
    ],
)
def test_a_path_has_one_spelling(typed, url):
    location = Location.of(typed)
    assert (location.url, location.path, location.is_local, "\\" in location.name) == (url, url, True, False)


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize("folder_url", ["s3://bucket", "C:", "//server/share"])
def test_a_lock_lies_beside_its_output(folder_url):
    assert Location.of(f"{folder_url}/w.zarr").hidden(".dtc-lock").url == f"{folder_url}/.w.zarr.dtc-lock"


def test_a_folder_is_read(root):
    write_gauge(f"{root}\\daily\\a.csv", "A")
    write_gauge(f"{root}\\daily\\deeper\\b.csv", "B")
    assert dtc.open_gauges(f"{root}\\daily").station.values.tolist() == ["A", "B"]


def test_an_interrupted_save_keeps_its_blocks(root):
    computed = []

    def block(values):
        computed.append(values[0])
        if len(computed) == 3:
            raise KeyboardInterrupt
        return values

    result = table(a=da.arange(4.0, chunks=1).map_blocks(block, meta=np.empty(0), name="block"))
    with dask.config.set(scheduler="sync"):
        with pytest.raises(KeyboardInterrupt):
            dtc.save(result, f"{root}\\out.zarr")
        dtc.save(result, f"{root}\\out.zarr", resume=True)
    assert (len(computed), dtc.open_result(f"{root}\\out.zarr").a.values.tolist()) == (5, [0, 1, 2, 3])


def test_a_job_runs_and_is_then_up_to_date(cli, root):
    write_gauge(f"{root}\\daily\\a.csv", "A")
    on_disk(f"{root}\\job.yaml").write_text(f"""
out: {root}\\results
steps:
  read: {{command: ingest gauges, gauges: {root}\\daily, out: parts\\one.zarr}}
  copy: {{command: ingest gauges, gauges: steps.read, out: 'E:\\two.nc'}}
""")
    Path("E:").mkdir()
    for action in ("run", "skip"):
        assert [step["action"] for step in cli("run", f"{root}\\job.yaml", "--json").json["steps"]] == [action] * 2
    assert '"job": "../../job.yaml"' in on_disk(f"{root}\\results\\parts\\.dtc-job\\one.zarr.json").read_text()
    assert Path("E:/.dtc-job/two.nc.json").exists()


@pytest.mark.usefixtures("windows")
def test_a_catalog_on_a_share_finds_its_files(folder):
    write_gauge("a.csv", "A")
    Path("ours.yaml").write_text("sources: {ours: {driver: dtc_gauges, args: {urlpath: '{{ CATALOG_DIR }}a.csv'}}}")
    assert dtc.open_gauges("catalog:ours", catalog_file=f"/{folder}/ours.yaml").station.item() == "A"


@pytest.mark.usefixtures("windows")
def test_an_input_is_protected_in_any_case(cli):
    assert "names one of this command's inputs" in cli("ingest grid A.nc --out c:\\STUDY\\a.nc --overwrite").err


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("run 12:30.nc", "does not allow ':'"),
        ("why?\\a.nc", r"does not allow '\?'"),
        ("aux.nc", "does not allow 'aux'"),
    ],
)
def test_an_output_that_windows_cannot_name_is_refused(out, message):
    with pytest.raises(dtc.InputError, match=f"{message} in the name of a file. Change --out"):
        Output.at(out, ARRAYS)


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize("names", [["depth>5"], ["name", "NAME"]])
def test_a_variable_that_windows_cannot_store_is_refused(names):
    with pytest.raises(dtc.InputError, match=f"cannot store a variable named '{names[-1]}'. Rename it"):
        dtc.save(table(**{name: [1.0] for name in names}), "out.zarr")
    assert os.listdir("C:/study") == []


@pytest.mark.usefixtures("windows")
def test_tables_end_their_lines_alike():
    dtc.save(table(a=[1.0]), "out.csv")
    assert Path("C:/study/out.csv").read_bytes() == b"x,a\n0,1\n"
    fixes = {"time": ["2008-09-13 00:00", "2008-09-13 06:00"], "lon": -94.0, "lat": 28.0, "wind": 40, "storm": "Ike"}
    assert dtc.open_tracks(pd.DataFrame(fixes)).storm.values.tolist() == ["Ike"]


@pytest.mark.usefixtures("windows")
@pytest.mark.parametrize("out", ["out.csv", "out.nc", "out.zarr"])
def test_an_open_output_is_waited_for_and_then_explained(monkeypatch, out):
    dtc.save(table(a=[1.0]), out)
    rename, refusals = os.rename, [PermissionError(13, "Access is denied")] * 2

    def unless_open(source, target):
        if refusals and out in (Path(source).name, Path(target).name):
            raise refusals.pop()
        rename(source, target)

    monkeypatch.setattr(os, "rename", unless_open)
    monkeypatch.setattr(os, "replace", unless_open)
    monkeypatch.setattr("time.sleep", lambda _: None)
    monkeypatch.setattr("gc.collect", lambda: None)
    dtc.save(table(a=[2.0]), out, overwrite=True)
    refusals += [PermissionError(13, "Access is denied")] * 99
    with pytest.raises(dtc.InputError, match="Close any program"):
        dtc.save(table(a=[3.0]), out, overwrite=True)
    kept = pd.read_csv(f"C:/study/{out}") if out == "out.csv" else dtc.open_result(out)
    assert kept["a"].values.tolist() == [2]
