import json
import os
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dtc import InputError, open_result, save
from dtc.io.places.targets import read_point_file
from dtc.io.provenance import stamp
from dtc.io.storage.locations import Location, redacted
from dtc.redaction import mark_of

pytestmark = pytest.mark.usefixtures("folder")


class Blocks:
    """A lazy result of five blocks that counts its work, and can fail at one."""

    def __init__(self):
        self.done, self.fail_after, self.error = [], None, RuntimeError

    def block(self, index, value):
        if len(self.done) == self.fail_after:
            raise self.error("stopped")
        self.done.append(index)
        return np.full(2, value, float)

    def result(self, value=1):
        parts = [dask.delayed(self.block)(index, value, dask_key_name=f"block-{index}-{value}") for index in range(5)]
        array = da.concatenate([da.from_delayed(part, (2,), float) for part in parts])
        return stamp(xr.Dataset({"a": ("x", array), "b": ("x", 2 * array)}), "test", inputs=[])


@pytest.fixture
def blocks():
    with dask.config.set(scheduler="sync"):
        yield Blocks()


@pytest.fixture(params=["out.zarr", "out.nc", "memory.zarr", "memory.nc"])
def out(request, tmp_path):
    return request.param.replace("memory", f"memory://{tmp_path.name}/out")


def stored(out):
    return open_result(out)["a"].values.tolist()


def test_each_block_is_computed_once_and_the_result_marked(blocks, out):
    save(blocks.result(), out)
    assert sorted(blocks.done) == [0, 1, 2, 3, 4]
    assert stored(out) == [1] * 10
    assert {"dtc_complete": 1, "dtc_format_version": 1, "dtc_kind": "test"}.items() <= open_result(out).attrs.items()
    assert not Location.of(out + ".partial").exists()


def test_a_block_that_is_only_written_never_travels():
    graphs, base = [], da.arange(12.0, chunks=4)

    def scheduler(graph, keys, **options):
        graphs.append(dict(graph))
        return dask.get(graphs[-1], keys)

    source, twin, total = base * 2, -base, (parts := da.ones((3, 12), chunks=(1, 4))).sum(0)
    chain = (second := (first := da.stack([base + 1])[0]).reshape(12, 1) ** 2)[:, 0]
    written = {"chain": chain, "source": source, "derived": source - 3, "twin": twin, "same": twin, "total": total}
    data = xr.Dataset({name: ("x", array) for name, array in written.items()})
    with dask.config.set(scheduler=scheduler):
        save(stamp(data, "test", settings={}, seed=0, inputs=[]), "out.zarr")
    steps = written | {"first": first, "second": second, "parts": parts}
    apart = [name for name, array in steps.items() if any(key[0] == array.name for key in graphs[-1])]
    assert [name for name in apart if name != "total"] == ["source", "twin", "same", "parts"]
    xr.testing.assert_equal(open_result("out.zarr"), data)


def test_replacing_needs_overwrite(blocks, out):
    save(blocks.result(1), out)
    with pytest.raises(InputError, match="Use `overwrite=True`"):
        save(blocks.result(2), out)
    save(blocks.result(2), out, overwrite=True)
    assert stored(out) == [2] * 10


def test_a_failed_successor_leaves_the_old_result_and_can_resume(blocks, out):
    save(blocks.result(1), out)
    blocks.done, blocks.fail_after = [], 3
    with pytest.raises(RuntimeError):
        save(blocks.result(2), out, overwrite=True)
    assert stored(out) == [1] * 10
    blocks.done, blocks.fail_after = [], None
    save(blocks.result(2), out, resume=True)
    assert len(blocks.done) == 2
    assert stored(out) == [2] * 10


def test_an_interrupted_store_is_refused_and_resumes_only_as_the_same_job(blocks):
    blocks.fail_after = 3
    with pytest.raises(RuntimeError):
        save(blocks.result(), "out.zarr")
    blocks.fail_after = None
    with pytest.raises(InputError, match="incomplete"):
        open_result("out.zarr")
    with pytest.raises(InputError, match="Use `resume=True`"):
        save(blocks.result(), "out.zarr")
    with pytest.raises(InputError, match="other inputs or settings"):
        save(blocks.result(2), "out.zarr", resume=True)
    for _ in range(2):
        save(blocks.result(), "out.zarr", resume=True)
    assert sorted(blocks.done) == [0, 1, 2, 3, 4]
    assert stored("out.zarr") == [1] * 10


def test_a_store_begun_under_other_task_names_is_refused_and_kept(blocks, folder):
    """Another version of dtc may name its tasks differently, though the inputs and settings are the same."""
    blocks.fail_after = 3
    with pytest.raises(RuntimeError):
        save(blocks.result(), "out.zarr")
    blocks.fail_after, renamed = None, blocks.result().map(lambda one: one.copy(data=one.data + 0), keep_attrs=True)
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=r"by another version of dtc.*Use `overwrite=True` to start again"):
        save(renamed, "out.zarr", resume=True)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before
    save(renamed, "out.zarr", overwrite=True)
    assert stored("out.zarr") == [1] * 10


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.csv"])
def test_bad_input_found_late_leaves_nothing(blocks, folder, name):
    blocks.fail_after, blocks.error = 2, InputError
    with pytest.raises(InputError):
        save(blocks.result(), name)
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize(
    "name", ["mine.zarr", "mine.nc", "mine.csv", "mine.zarr/notes.txt", "mine.zarr.partial/notes.txt"]
)
def test_a_strangers_file_is_never_replaced(blocks, name):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("precious")
    with pytest.raises(InputError, match=r"dtc did not write it.*(Change|change) `path`"):
        save(blocks.result(), name.split("/")[0].removesuffix(".partial"), overwrite=True)
    assert Path(name).read_text() == "precious"


def test_an_edited_csv_is_the_users(blocks):
    save(blocks.result(), "out.csv")
    save(blocks.result(2), "out.csv", overwrite=True)
    assert pd.read_csv("out.csv").a.tolist() == [2] * 10
    Path("out.csv").write_text(Path("out.csv").read_text() + "my note\n")
    with pytest.raises(InputError, match="It will not be overwritten"):
        save(blocks.result(), "out.csv", overwrite=True)


@pytest.mark.skipif(os.name == "nt", reason="Windows forbids these names")
def test_text_stays_text_in_csv_and_paths(folder):
    names = np.array(["=1+1", "@x", "-12", "007", 'a,"b"'], object)
    table = xr.Dataset({"lon": ("station", [-1.0] * 5), "lat": ("station", [2.0] * 5)}, {"station": names})
    for name in ("a [1] * ::b.csv", "a [1] * ::b.zarr", "a%20#1.zarr"):
        for _ in range(2):
            save(stamp(table, "test", inputs=[]), name, overwrite=True)
    assert pd.read_csv(folder / "a [1] * ::b.csv", dtype=str).station.tolist() == [
        "'=1+1",
        "'@x",
        "-12",
        "007",
        'a,"b"',
    ]
    for read in (
        read_point_file(Location.of("a [1] * ::b.csv")),
        open_result("a [1] * ::b.zarr"),
        open_result("a%20#1.zarr"),
    ):
        assert read.station.values.tolist() == names.tolist()


def test_a_newer_format_is_refused(blocks):
    save(blocks.result().assign_attrs(dtc_format_version=99), "out.zarr")
    assert json.loads(Path("out.zarr/.zattrs").read_text())["dtc_format_version"] == 99
    with pytest.raises(InputError, match="Upgrade dtc"):
        open_result("out.zarr")


@pytest.mark.parametrize(
    ("name", "recorded"),
    [
        ("https://me:secret@example.invalid/a.csv?token=secret", "https://example.invalid/a.csv"),
        ("catalog:rain?year=2000&api_key=secret", f"catalog:rain?year=***{mark_of('2000')}&api_key=***"),
        ("data/a?.csv", "data/a?.csv"),
    ],
)
def test_credentials_are_not_recorded(name, recorded):
    assert redacted(name) == recorded
