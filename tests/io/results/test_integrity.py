"""A damaged store gives the same result or is refused by name, and --resume mends it."""

import gc
import hashlib
import json
import os
import shutil
import stat
import warnings
import zipfile
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from botocore.exceptions import ClientError
from s3fs.errors import translate_boto_error

from dtc import InputError, open_result, save
from dtc.cluster import file_shipping, shipped_files, waves
from dtc.io.provenance import stamp
from dtc.io.results import single_files, zarr_writer
from dtc.io.storage import checked_stores, checksums, remote
from dtc.io.storage.locations import Location
from tests.io.results.test_outputs import Blocks

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore::dtc.DtcWarning")]
RELEASED = Path(__file__).parents[2] / "released/stored/53a8282"
HARMS = ("cut", "emptied", "flipped", "deleted")


@contextmanager
def harmed(path, harm, rng=None):
    """Damage a file, and afterwards put it back."""
    path, rng = Path(path), rng or np.random.default_rng(0)
    data = bytearray(sound := path.read_bytes())
    data[rng.integers(len(data))] ^= 1 << rng.integers(8)
    changed = {"cut": sound[: rng.integers(1, len(sound))], "emptied": b"", "flipped": data}
    path.unlink() if harm == "deleted" else path.write_bytes(changed[harm])
    yield
    path.write_bytes(sound)


def files_in(store):
    return sorted(path for path in Path(store).rglob("*") if path.is_file()) or [Path(store)]


def released(name):
    with zipfile.ZipFile(RELEASED / f"{name}.zip") as archive:
        archive.extractall()
    return name


def table(**variables):
    return stamp(xr.Dataset(variables), "test", inputs=[])


def mixed():
    """Return lazy and eager arrays, text, a single value, an empty chunk, and enough chunks for a page."""
    lazy = da.from_array(np.arange(68.0), 2)
    return table(a=("x", lazy), b=("y", [1.5, 2]), c=("y", [np.nan] * 2), d=("y", np.array(["p", "q"], object)), e=3)


# Each kind of store, with a command that reads it and prints or saves what it found.
KINDS = {
    "extremes_default": "hazard table {} --draws 20 --periods 10 --out out.csv",
    "gauges": "extremes stations {} --out out.csv",
    "grid": "ingest grid {} --out out.nc",
    "tracks": "ingest tracks {} --out out.csv",
    "cyclones_default": None,
    "analogues_default": None,
    "fusion_default": None,
    "levels_default": None,
    "cyclone_rain": None,
}


def outcome(cli, kind, store):
    """Return what reading a store gives, or else the message that refuses it."""
    if KINDS[kind] is None:
        try:
            return open_result(store).load()
        except InputError as error:
            return str(error)
    ran = cli(KINDS[kind].format(store))
    made = list(Path().glob("out.*"))
    if ran.status:
        assert (ran.status, made, ("\n" + ran.err).count("\nerror: ")) == (2, [], 1), ran.err
        return ran.err
    found = pd.read_csv("out.csv").to_xarray() if "out.csv" in KINDS[kind] else xr.load_dataset("out.nc").drop_attrs()
    for path in made:
        path.unlink()
    return found


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("form", ["new.zarr", "new.nc", "released"])
def test_a_damaged_store_gives_the_same_result_or_is_refused_by_name(cli, kind, form):
    store, rng = released(f"{kind}.zarr"), np.random.default_rng(list(f"{kind} {form}".encode()))
    if form != "released":
        save(open_result(store), store := form)
    expected = outcome(cli, kind, store)
    assert not isinstance(expected, str), expected
    chunks = [path for path in files_in(store) if not path.name.startswith(".z")]
    for harm in HARMS * int(os.environ.get("DTC_DAMAGE_ROUNDS", "1")):
        pool = chunks if rng.random() < 0.7 else files_in(store)
        with harmed(path := pool[rng.integers(len(pool))], harm, rng):
            found = outcome(cli, kind, store)
        if isinstance(found, str):
            assert store in found, (path, harm)
        elif form != "released" or harm in ("cut", "emptied") or path not in chunks:
            assert found.identical(expected), (path, harm)


def test_every_harm_to_every_kind_of_file_in_a_new_store_is_found(cli, monkeypatch):
    monkeypatch.setattr(checksums, "PAGE_CHUNKS", 20)
    save(mixed(), "s.zarr")
    assert cli("verify s.zarr --json").json["proven"]
    rng, expected = np.random.default_rng(1), open_result("s.zarr").load()
    files = [path for path in files_in("s.zarr") if path.parent.name in ("s.zarr", "b") or "sums" in path.name]
    assert Path("s.zarr/a/.checksums.1") in files
    for path in [*files, Path("s.zarr/a/33"), Path("s.zarr/d/0")]:
        for harm in HARMS:
            with harmed(path, harm, rng):
                checked_stores._pages.clear()  # as in a new process
                ran, found = cli("verify s.zarr"), outcome(cli, "cyclone_rain", "s.zarr")
            assert "s.zarr" in found if isinstance(found, str) else found.identical(expected), (path, harm)
            assert (ran.status, "s.zarr" in ran.err) == (2, True), (path, harm)
            assert path.name.startswith(".z") or path.relative_to("s.zarr").as_posix() in ran.err


def test_chunks_that_changed_places_are_refused():
    save(mixed(), "s.zarr")
    shutil.copy("s.zarr/a/1", "s.zarr/a/0")
    with pytest.raises(InputError, match=r"s\.zarr is damaged: the chunk a/0 does not match its checksum\. Restore"):
        open_result("s.zarr").load()


def test_xarray_reads_copies_and_extends_a_sealed_store_without_a_warning(cli):
    save(mixed(), "s.zarr")
    with warnings.catch_warnings(action="error"):
        for consolidated in (None, False):
            xr.testing.assert_equal(xr.open_zarr("s.zarr", consolidated=consolidated), mixed())
    xr.open_zarr("s.zarr").drop_encoding().to_zarr("copy.zarr", zarr_format=2)
    table(f=("y", [1, 2])).assign_attrs(dtc_complete=1).to_zarr("s.zarr", mode="a")
    for store in ("s.zarr", "copy.zarr"):
        xr.testing.assert_equal(open_result(store)[list(mixed())], mixed())
        assert not cli(f"verify {store} --json").json["proven"]


def test_a_store_that_was_sent_to_a_worker_is_checked_there(folder):
    save(mixed(), "s.zarr")
    lazy, (file,) = file_shipping.portable(open_result("s.zarr").a.data)
    shutil.copytree("s.zarr", "sent/s.zarr")
    shipped_files.copies[file] = [folder / "sent/s.zarr"]
    try:
        assert lazy.sum().compute() == 67 * 34
        with harmed("sent/s.zarr/a/5", "flipped"), pytest.raises(InputError, match="the chunk a/5 does not match"):
            lazy.compute()
    finally:
        del shipped_files.copies[file]


@pytest.mark.parametrize(
    ("store", "key"),
    [("extremes_default", "posterior/log_scale/0.0.0"), ("gauges", "time/0"), ("cyclone_rain", "precip/0.0.0.0")],
)
@pytest.mark.parametrize("harm", ["cut", "emptied", "deleted"])
def test_a_store_without_checksums_gets_the_checks_that_it_allows(cli, store, key, harm):
    store = released(f"{store}.zarr")
    with harmed(f"{store}/{key}", harm):
        assert f"{store} is damaged: the chunk {key} " in outcome(cli, "cyclone_rain", store)
        assert f"the chunk {key} " in cli(f"verify {store}").err


def test_a_lazy_array_of_a_store_without_checksums_must_have_every_chunk(cli):
    save(mixed(), "s.zarr")
    consolidated = json.loads(Path("s.zarr/.zmetadata").read_text())
    del consolidated[checksums.SEAL]
    Path("s.zarr/.zmetadata").write_text(json.dumps(consolidated))
    assert cli("verify s.zarr --json").json.items() >= {"proven": False, "n_absent": 1}.items()
    with harmed("s.zarr/a/7", "deleted"):
        assert "the chunk a/7 is missing" in outcome(cli, "cyclone_rain", "s.zarr")


@pytest.mark.parametrize(
    ("version", "codec", "key"),
    [
        (2, {}, "elev_m/0.0"),
        (2, {"compressors": [{"id": "zlib"}]}, "elev_m/0.0"),
        (3, {"compressors": [zarr.codecs.BloscCodec()]}, "elev_m/c/0/0"),
        (3, {}, "elev_m/c/0/0"),
    ],
)
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_another_programs_damaged_zarr_is_blamed(cli, grid, version, codec, key):
    grid[["elev_m"]].drop_attrs(deep=False).to_zarr("theirs.zarr", zarr_format=version, encoding={"elev_m": codec})
    assert "no checksums" in cli("verify theirs.zarr").out
    for harm in ("cut", "emptied"):
        with harmed(f"theirs.zarr/{key}", harm):
            assert "theirs.zarr is damaged: the chunk elev_m/" in outcome(cli, "grid", "theirs.zarr")
            assert f"the chunk {key} " in cli("verify theirs.zarr").err


@pytest.mark.parametrize("out", ["out.zarr", "out.nc"])
def test_a_damaged_netcdf_input_is_blamed_and_leaves_no_output(cli, grid, out):
    grid[["elev_m"]].drop_attrs(deep=False).to_netcdf("in.nc", engine="h5netcdf", encoding={"elev_m": {"zlib": True}})
    assert "could be read" in cli("verify in.nc").out
    with h5py.File("in.nc") as file:
        start = file["elev_m"].id.get_chunk_info(0).byte_offset
    with open("in.nc", "rb+") as file:
        file.seek(start + 20)
        file.write(bytes(64))
    for command in (f"ingest grid in.nc --out {out}", "verify in.nc"):
        ran = cli(command)
        assert (ran.status, os.listdir()) == (2, ["in.nc"])
        assert "error: in.nc is damaged: the chunk elev_m/0.0 cannot be decoded" in ran.err


def test_netcdf_results_have_hdf5s_checksums_and_can_be_edited(cli):
    save(mixed(), "s.nc")
    assert cli("verify s.nc --json").json["proven"]
    with h5py.File("s.nc", "r+") as file:
        assert [name for name in "abcde" if file[name].fletcher32] == ["a", "b", "c"]
        file["b"][0] = 7
    assert (open_result("s.nc").b.values.tolist(), cli("verify s.nc --json").json["proven"]) == ([7, 2], False)


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("is_finished", [False, True])
def test_resume_computes_only_a_damaged_block_again(cli, harm, is_finished):
    blocks = Blocks()
    blocks.fail_after = None if is_finished else 3
    with dask.config.set(scheduler="sync"):
        if is_finished:
            save(blocks.result(), "out.zarr")
        else:
            with pytest.raises(RuntimeError):
                save(blocks.result(), "out.zarr")
        lost, *kept = blocks.done
        blocks.done, blocks.fail_after = [], None
        with harmed(f"out.zarr/b/{lost}", harm), harmed("out.zarr/a/.zarray", harm):
            save(blocks.result(), "out.zarr", resume=True)
            assert sorted(blocks.done) == sorted(set(range(5)) - set(kept))
            assert cli("verify out.zarr --json").json["proven"]
            xr.testing.assert_equal(xr.open_zarr("out.zarr"), blocks.result())


@pytest.mark.parametrize("option", ["resume", "overwrite"])
@pytest.mark.parametrize("file", ["s.zarr/.zattrs", "s.zarr/.zmetadata", "s.zarr/a/.checksums.0", "s.zarr/b/0", "s.nc"])
def test_a_damaged_result_can_be_made_again(cli, file, option):
    save(mixed(), out := file.split("/")[0])
    with harmed(file, "flipped" if out == "s.nc" else "cut"):
        save(mixed(), out, **{option: True})
        assert cli(f"verify {out} --json").json["proven"]


def test_a_csv_is_verified_by_its_sidecar(cli):
    save(mixed(), "s.csv")
    assert cli("verify s.csv --json").json["proven"]
    with harmed("s.csv", "flipped"):
        assert "s.csv is damaged: it does not match the checksum" in cli("verify s.csv").err
    os.unlink("s.csv.dtc.json")
    assert "s.csv cannot be checked" in cli("verify s.csv").err


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot flush a folder")
@pytest.mark.parametrize("out", ["new/s.zarr", "new/s.nc", "new/s.csv"])
def test_a_result_is_on_the_disk_before_it_is_marked_complete(monkeypatch, out):
    flushed, mark = {}, zarr_writer.zarr_stores.set_complete

    def fsync(descriptor):
        facts = os.fstat(descriptor)
        flushed[facts.st_ino] = set(os.listdir(descriptor)) if stat.S_ISDIR(facts.st_mode) else facts.st_size

    def assert_flushed():
        for path in Path().rglob("*"):
            if ".dtc-" not in str(path):
                assert path.name in flushed[path.parent.stat().st_ino], path
                assert path.is_dir() or flushed[path.stat().st_ino] == path.stat().st_size, path

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(zarr_writer, "for_each", lambda function, items: list(map(function, items)))
    monkeypatch.setattr(zarr_writer.zarr_stores, "set_complete", lambda *given: assert_flushed() or mark(*given))
    with dask.config.set(scheduler="sync"):
        for overwrite in (False, True):
            save(mixed(), out, overwrite=overwrite)
            assert_flushed()


@pytest.mark.parametrize(
    ("replies", "created"), [(["PreconditionFailed"], False), (["ConditionalRequestConflict"] * 2, True)]
)
def test_s3s_replies_to_a_conditional_write(replies, created):
    left = list(replies)

    def write():
        if left:
            status = {"HTTPStatusCode": 412 if left[0] == "PreconditionFailed" else 409}
            raise translate_boto_error(ClientError({"Error": {"Code": left.pop()}, "ResponseMetadata": status}, "Put"))

    assert (remote.created(write), left) == (created, [])


def test_no_garbage_is_collected_while_hdf5_waits_for_a_remote_file(tmp_path, monkeypatch):
    save(mixed(), out := f"memory://{tmp_path.name}/s.nc")
    read, collecting = remote.RemoteFile.readinto, []
    monkeypatch.setattr(remote.RemoteFile, "readinto", lambda *given: collecting.append(gc.isenabled()) or read(*given))
    xr.testing.assert_equal(open_result(out), mixed())
    save(mixed(), out, overwrite=True)
    assert (set(collecting), gc.isenabled()) == ({False}, True)


@pytest.mark.parametrize("rows", [7, 100, 10**6])
def test_a_csv_has_the_same_bytes_however_it_is_cut(monkeypatch, rows):
    """pandas leaves out the time of day in any of its steps whose times are all midnight."""
    times = pd.to_datetime(["2000-01-01T00", "2000-01-01T06", None, "2000-01-02T00"])
    values = da.from_array(np.random.default_rng(0).gamma(1, size=(2, 4, 30)).astype("f4"), (1, 3, 11))
    data = table(rain=(("member", "time", "x"), values), name=("x", np.array(["=a", "b,c"] * 15, object)))
    data = data.assign_coords(time=times)
    frame = data.to_dataframe().reset_index().dropna().replace("=a", "'=a")
    expected = frame.to_csv(index=False, float_format="%.8g", lineterminator="\n", chunksize=12).encode()
    for name, value in (("_ROWS_AT_ONCE", rows), ("_BYTES_AT_ONCE", 12 * rows), ("_PANDAS_VALUES", 60)):
        monkeypatch.setattr(single_files, name, value)
    largest, convert = [], xr.Dataset.to_dataframe
    monkeypatch.setattr(
        xr.Dataset, "to_dataframe", lambda *given: largest.append(given[0].rain.size) or convert(*given)
    )
    save(data, "s.csv")
    assert (Path("s.csv").read_bytes(), max(largest) <= rows) == (expected, True)
    assert single_files.csv_attrs(Location.of("s.csv"))["sha256"] == hashlib.sha256(expected).hexdigest()


def test_a_csv_may_leave_out_its_row_numbers():
    save(table(a=("row", [5, 6])).assign_attrs({single_files.ROW_NUMBERS: 0}), "s.csv")
    assert Path("s.csv").read_text() == "a\n5\n6\n"


def test_many_blocks_are_handed_to_dask_in_waves_unless_they_share_work(monkeypatch):
    monkeypatch.setattr(waves, "WAVE_TASKS", 10)
    monkeypatch.setattr(waves, "_MOST_SHARED_TASKS", 5)
    sizes, values = [], da.arange(50.0, chunks=2)

    def scheduler(graph, keys, **options):
        sizes.append(len(keys))
        return dask.get(dict(graph), keys)

    for name, data in {"apart": table(a=("x", values + 1)), "joined": table(a=("x", values - values.max()))}.items():
        with dask.config.set(scheduler=scheduler):
            save(data, f"{name}.zarr")
        xr.testing.assert_equal(open_result(f"{name}.zarr"), data)
    assert sizes == [10, 10, 5, 25]


def test_too_many_chunks_are_refused_at_once():
    with pytest.raises(InputError, match=r"would have 4,000,000 chunks.*Ask for fewer members"):
        save(table(a=(("y", "x"), da.ones((2000, 2000), chunks=1))), "s.zarr")
    assert not os.listdir()
