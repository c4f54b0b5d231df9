"""An earlier result outlasts storage that fails, a full disk, Ctrl-C and a second run."""

import itertools
import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fsspec.implementations.memory import MemoryFileSystem

import dtc
from dtc import InputError, open_result, save
from dtc.io.provenance import stamp
from dtc.io.results import locks
from dtc.io.results.outputs import TABLES, Output
from dtc.io.storage.locations import Location

pytestmark = pytest.mark.usefixtures("folder")


def result(value, size=4):
    """Its successors have other values, and other numbers of chunks."""
    values = da.full(size + value, float(value), chunks=3)
    return stamp(xr.Dataset({"a": ("x", values)}), "test", inputs=[])


def value_in(out):
    """Of the whole result that is there."""
    if out.endswith(".csv"):
        with fsspec.open(out) as file:
            values = pd.read_csv(file).a.values
    else:
        values = open_result(out).a.values
    value = int(values[0])
    assert values.tolist() == result(value).a.values.tolist()
    return value


def files_beside(out):
    storage, path = fsspec.url_to_fs(out, use_listings_cache=False)
    return sorted(found.removeprefix(path) for found in storage.find(os.path.dirname(path)))


class Faults:
    """Refuses the request of this number and, if `lasting`, all after it."""

    def __init__(self, first=np.inf, lasting=False):
        self.first, self.lasting, self.count = first, lasting, itertools.count()

    def __call__(self, *_):
        number = next(self.count)
        return 403 if number == self.first or (self.lasting and number > self.first) else None


class FailingFileSystem(MemoryFileSystem):
    protocol, hook = "failing", None

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("failing:/"))

    def _failing(name):
        def request(self, *arguments, **options):
            if FailingFileSystem.hook and FailingFileSystem.hook():
                raise PermissionError("refused")
            return getattr(MemoryFileSystem(), name)(*arguments, **options)

        return request

    cat_file, pipe_file, put_file, cp_file, rm_file, find, exists, info = map(
        _failing, ("cat_file", "pipe_file", "put_file", "cp_file", "rm_file", "find", "exists", "info")
    )


fsspec.register_implementation("failing", FailingFileSystem, clobber=True)


def replace_under_faults(server, root, suffix, lasting, stride=1):
    """A replacement fails at each request in turn. Gives the values that were then found."""
    save(result(2), clean := f"{root}/clean/out{suffix}")
    found = []
    for first in itertools.count(0, stride):
        save(result(3), out := f"{root}/{first}/out{suffix}")
        server.hook = faults = Faults(first, lasting)
        try:
            save(result(2), out, overwrite=True)
            has_failed = False
        except InputError:
            has_failed = True
        server.hook = None
        found.append(value_in(out))
        assert found[-1] == 2 or has_failed
        if suffix == ".zarr":  # xarray finds a whole result too, or else no values at all
            with xr.open_dataset(Location.of(out).zarr_store(), engine="zarr") as plain:
                assert plain.equals(result(2)) or plain.equals(result(3)) or not (plain or plain.dtc_complete)
        save(result(2), out, overwrite=True, resume=True)
        assert value_in(out) == 2
        assert [name for name in files_beside(out) if "partial" not in name] == files_beside(clean)
        if next(faults.count) <= first:
            break
    return found


@pytest.mark.parametrize(
    ("suffix", "lasting", "stride"),
    [
        pytest.param(".zarr", True, 1, marks=pytest.mark.slow),
        (".zarr", False, 5),
        (".csv", True, 1),
        (".nc", True, 4),
    ],
)
def test_a_replacement_may_fail_at_any_request(tmp_path, suffix, lasting, stride):
    with dask.config.set(scheduler="sync"):
        found = replace_under_faults(FailingFileSystem, f"failing://{tmp_path.name}", suffix, lasting, stride)
    MemoryFileSystem().rm(f"/{tmp_path.name}", recursive=True)
    assert set(found) == {2, 3}


@pytest.mark.cluster
@pytest.mark.parametrize(("suffix", "stride"), [(".zarr", 23), (".csv", 9)])
def test_a_replacement_on_s3_may_fail_anywhere(s3, object_store, suffix, stride):
    assert set(replace_under_faults(object_store, "s3://bucket", suffix, True, stride)) == {2, 3}


@pytest.mark.cluster
def test_requests_that_s3_turns_down_once_are_made_again(s3, object_store):
    save(result(3), out := "s3://bucket/out.zarr")
    busy = {(method, f"/bucket/out.zarr{key}") for method, key in [("PUT", ".partial/a/0"), ("PUT", "/a/1")]}
    object_store.hook = lambda *request: request in busy and (busy.remove(request) or 503)
    save(result(2), out, overwrite=True)
    assert (value_in(out), busy) == (2, set())


@pytest.mark.cluster
def test_a_store_that_has_no_conditional_writes_is_written_and_locked(s3, object_store, monkeypatch):
    moto, refused = object_store.moto, []

    def older(request, start_response):
        if "HTTP_IF_NONE_MATCH" not in request:
            return moto(request, start_response)
        refused.append(request["PATH_INFO"])
        return object_store.refuse(501, start_response)

    monkeypatch.setattr(object_store, "moto", older)
    with in_another_thread(out := "s3://bucket/out.zarr") as first:
        with pytest.raises(InputError, match="another run"):
            save(result(2), out)
        first.write(result(3))
    assert (value_in(out), "/bucket/out.zarr/a/0" in refused) == (3, True)


@pytest.mark.cluster
def test_a_store_is_read_whole_while_its_successor_cannot_be_copied(s3, object_store):
    save(result(3), out := "s3://bucket/out.zarr")
    object_store.hook = lambda method, key: 403 if (method, key) == ("PUT", "/bucket/out.zarr/a/1") else None
    with pytest.raises(InputError, match=r"The new result is complete, in s3://bucket/out\.zarr\.partial"):
        save(result(2), out, overwrite=True)
    assert value_in(out) == 2
    object_store.hook = None
    save(result(2), out, resume=True)
    xr.testing.assert_equal(xr.open_dataset(out, engine="zarr"), result(2))
    assert not s3.exists(f"{out}.partial")


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.csv"])
def test_ctrl_c_at_any_renaming_leaves_a_whole_result(monkeypatch, name):
    rename, found = os.rename, set()
    for step in itertools.count():
        save(result(3), out := f"{step}/{name}")
        count = itertools.count()

        def interrupted(source, target, step=step, count=count):
            if threading.current_thread() is threading.main_thread() and next(count) == step:
                raise KeyboardInterrupt
            rename(source, target)

        with monkeypatch.context() as patched, suppress(KeyboardInterrupt), dask.config.set(scheduler="sync"):
            for function in ("rename", "replace"):
                patched.setattr(os, function, interrupted)
            save(result(2), out, overwrite=True)
        found.add(value_in(out))
        save(result(2), out, overwrite=True, resume=True)
        assert value_in(out) == 2
        if next(count) <= step:
            break
    assert found == {2, 3}


def test_a_store_that_a_killed_run_had_set_aside_comes_back():
    save(result(3), "out.zarr")
    save(result(2), "whole.zarr")
    os.rename("out.zarr", ".out.zarr.dtc-replaced")
    os.rename("whole.zarr", "out.zarr.partial")
    with pytest.raises(InputError, match="exists"):
        save(result(2), "out.zarr")
    assert value_in("out.zarr") == 3
    save(result(2), "out.zarr", resume=True)
    assert (value_in("out.zarr"), os.listdir()) == (2, ["out.zarr"])


@contextmanager
def in_another_thread(path):
    """As another run, which holds the output."""
    with ThreadPoolExecutor(1) as other:
        yield other.submit(Output.at, path, (*TABLES, ".html"), True).result()


@pytest.mark.parametrize("out", ["out.zarr", "out.nc", "out.csv", "memory://locked/out.zarr"])
def test_a_second_run_is_refused_until_the_first_has_written(out):
    with in_another_thread(out) as first:
        for options in ({}, {"overwrite": True}, {"resume": True}):
            with pytest.raises(InputError, match=f"is being written by another run: process {os.getpid()} on"):
                save(result(2), out, **options)
        first.write(result(3))
        assert value_in(out) == 3
        save(result(2), out, overwrite=True)
    assert not [name for name in files_beside(out) if "lock" in name]


def test_commands_hold_their_output_through_the_work_and_no_longer(cli, user_files, monkeypatch):
    before, stations = set(os.listdir()), dtc.extremes.stations

    def work(*arguments, **options):
        with pytest.raises(InputError, match="another run"), in_another_thread("new/fits.csv"):
            pass
        return stations(*arguments, **options)

    monkeypatch.setattr(dtc.extremes, "stations", work)
    assert cli("extremes stations absent.csv --out new/fits.csv").status == 2
    assert set(os.listdir()) == before
    assert cli("extremes stations daily.csv --out new/fits.csv").status == 0
    assert sorted(os.listdir("new")) == ["fits.csv", "fits.csv.dtc.json"]
    with in_another_thread("report.html") as _held:
        assert "another run" in cli("report absent.zarr --out report.html").err


def race(out, runs=6):
    start, locked = threading.Barrier(runs), []

    def claim(_):
        start.wait()
        with suppress(InputError):
            locked.append(Output.at(out, TABLES))

    with ThreadPoolExecutor(runs) as pool:
        list(pool.map(claim, range(runs)))
    return len(locked)


def leave_claim(out, **facts):
    holder = {"token": "theirs", "host": "elsewhere", "pid": 7, "since": 0, "machine": "other", "renewed": time.time()}
    Location.of(out).hidden(".dtc-lock/1").write_bytes(json.dumps(holder | facts).encode())


@pytest.mark.parametrize("root", [".", pytest.param("s3://bucket", marks=pytest.mark.cluster)])
def test_of_runs_that_start_together_one_goes_on(request, root):
    if root != ".":
        request.getfixturevalue("s3")
    assert race(f"{root}/new.zarr") == 1
    leave_claim(f"{root}/old.zarr", renewed=0)
    assert race(f"{root}/old.zarr") == 1


@pytest.mark.cluster
def test_a_lock_that_is_collected_in_the_stores_own_thread_is_lifted(s3):
    held = [Output.at("s3://bucket/out.zarr", TABLES)]
    assert s3.find("bucket")
    s3.loop.call_soon_threadsafe(held.clear)
    for _ in range(300):
        if not s3.find("bucket"):
            break
        time.sleep(0.1)
    assert not s3.find("bucket")


@pytest.fixture
def short_leases(monkeypatch):
    monkeypatch.setattr(locks, "RENEWAL_S", 0.05)
    monkeypatch.setattr(locks, "LEASE_S", 0.3)


@pytest.mark.usefixtures("short_leases")
def test_a_run_on_another_machine_holds_the_output_while_it_lives(monkeypatch):
    leave_claim("dead.zarr")
    save(result(2), "dead.zarr")
    assert os.listdir() == ["dead.zarr"]
    with in_another_thread("live.zarr") as _held:
        monkeypatch.setattr(locks, "_machine", lambda: "another")
        monkeypatch.setattr(locks, "LEASE_S", 60)
        with pytest.raises(InputError, match="another run"):
            save(result(2), "live.zarr")


@pytest.mark.usefixtures("short_leases")
@pytest.mark.parametrize("out", ["out.zarr", "out.nc", "out.csv"])
def test_a_run_that_stood_still_and_was_taken_over_stops(monkeypatch, out):
    monkeypatch.setattr(locks._Claim, "keep_renewing", lambda _: None)

    def stand_still(block):
        if block.size:
            monkeypatch.setattr(locks, "_machine", lambda: "another")
            with ThreadPoolExecutor(1) as other:
                other.submit(save, result(2), out, overwrite=True).result()
        return block

    slow = result(3).chunk(-1)
    with pytest.raises(InputError, match="Another run has taken over"):
        save(slow.copy(data={"a": slow.a.data.map_blocks(stand_still, meta=np.empty(0))}), out)
    assert value_in(out) == 2
    assert all(name in (out, f"{out}.dtc.json") for name in os.listdir())


@pytest.mark.cluster
@pytest.mark.parametrize("cause", ["File too large", "No space left on device"])
def test_a_full_disk_leaves_the_earlier_result(mounted, folder, cause):
    """By a limit on the size of files, or on a tiny disk that only the process itself has."""
    command = [sys.executable, Path(__file__).with_name("full_disk.py"), folder]
    if cause == "File too large":
        command.append("100000")
    elif mounted:
        command = [*mounted(folder, "size=500k"), *command]
    else:
        pytest.skip("this system allows no private mount")
    ran = subprocess.run(command, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (0, "")
    assert [f"could not write it ({cause})" in line for line in ran.stdout.splitlines()] == [True] * 5, ran.stdout
