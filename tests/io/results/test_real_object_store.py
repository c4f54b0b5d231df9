"""Locks, conditional writes and resuming on a real MinIO server, whose replies differ from moto's."""

import os
import shutil
import socket
import subprocess
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr

from dtc import InputError, open_result, save
from dtc.io.storage.locations import Location
from tests.io.results.test_outputs import Blocks
from tests.io.results.test_survival import files_beside, in_another_thread, leave_claim, race, result, value_in

pytestmark = [pytest.mark.cluster, pytest.mark.usefixtures("folder")]
KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy-secret", "AWS_EC2_METADATA_DISABLED": "true"}


@pytest.fixture(scope="module")
def minio(tmp_path_factory):
    """Start a server on loopback, without its console or its check for updates, and return its address."""
    program = shutil.which(os.environ.get("DTC_MINIO", "minio"))
    if program is None:
        (pytest.fail if os.environ.get("DTC_REQUIRE_MINIO") else pytest.skip)("no MinIO server; set DTC_MINIO")
    home = tmp_path_factory.mktemp("minio")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    settings = {"ROOT_USER": "dummy", "ROOT_PASSWORD": "dummy-secret", "BROWSER": "off", "UPDATE": "off"}
    environment = {f"MINIO_{key}": value for key, value in settings.items()} | {"HOME": str(home)}
    words = [program, "server", home / "data", "--address", address, "--quiet"]
    with (home / "log").open("w") as log:
        server = subprocess.Popen(words, env=environment | {"PATH": os.environ["PATH"]}, stdout=log, stderr=log)
    try:
        deadline, direct = time.monotonic() + 60, urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while True:
            with suppress(OSError), direct.open(f"http://{address}/minio/health/cluster", timeout=5):
                break
            assert server.poll() is None, (home / "log").read_text()
            assert time.monotonic() < deadline, (home / "log").read_text()
            time.sleep(0.1)
        yield f"http://{address}"
    finally:
        server.kill()
        server.wait()


@pytest.fixture
def root(minio, monkeypatch):
    for name, value in (KEYS | {"AWS_ENDPOINT_URL": minio}).items():
        monkeypatch.setenv(name, value)
    fsspec.get_filesystem_class("s3").clear_instance_cache()
    storage = fsspec.filesystem("s3", use_listings_cache=False)
    storage.mkdir("bucket")
    yield "s3://bucket"
    storage.rm("bucket", recursive=True)
    fsspec.get_filesystem_class("s3").clear_instance_cache()


def test_only_one_of_many_conditional_writes_succeeds(root):
    file = Location.of(f"{root}/claim")
    with ThreadPoolExecutor(8) as pool:
        won = list(pool.map(lambda number: file.create(b"%d" % number), range(8)))
    assert (sum(won), file.read_bytes()) == (1, b"%d" % won.index(True))


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_resume_writes_unrecorded_damaged_and_missing_blocks_again(root, suffix):
    blocks, out = Blocks(), f"{root}/out{suffix}"
    store = Location.of(out if suffix == ".zarr" else f"{out}.partial")
    blocks.fail_after = 4
    with dask.config.set(scheduler="sync"):
        with pytest.raises(RuntimeError):
            save(blocks.result(), out)
        first, second, third = blocks.done[:3]
        store.with_suffix(f"/a/{first}").write_bytes(b"")
        store.with_suffix(f"/b/{second}").unlink()
        for key in store.listing():
            if "/done-" in key and f"'x', {third})".encode() in store.with_suffix(key).read_bytes():
                store.with_suffix(key).unlink()  # as if the run was killed just after it stored this block
        blocks.done, blocks.fail_after = [], None
        save(blocks.result(), out, resume=True)
    assert len(blocks.done) == 4
    np.testing.assert_array_equal(open_result(out).to_array(), [[1] * 10, [2] * 10])


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".csv"])
def test_a_result_is_locked_replaced_and_verified(root, cli, suffix):
    with in_another_thread(out := f"{root}/new/out{suffix}") as first:
        with pytest.raises(InputError, match="is being written by another run"):
            save(result(2), out)
        first.write(result(3))
    save(result(2), out, overwrite=True)
    assert value_in(out) == 2
    assert not [name for name in files_beside(out) if "partial" in name or "lock" in name]
    assert cli(f"verify {out} --json").json["proven"]


def test_of_runs_that_start_together_one_goes_on(root):
    assert race(f"{root}/new.zarr") == 1
    leave_claim(f"{root}/old.zarr", renewed=0)
    assert race(f"{root}/old.zarr") == 1


def test_an_input_is_kept_and_its_damage_is_named(root, cli, grid):
    save(grid.chunk(lat=3), store := f"{root}/grid.zarr")
    xr.testing.assert_equal(xr.open_dataset(store, engine="zarr"), grid)
    for name in (f"{root}/gr*", "s3a://bucket/grid.zarr"):
        assert "one of this command's inputs" in cli(f"ingest grid {name} --out {store} --overwrite").err
    Location.of(f"{store}/elev_m/0.0").unlink()
    for command in (f"ingest grid {store} --out {root}/copy.zarr", f"verify {store}"):
        assert f"{store} is damaged: the chunk elev_m/0.0 is missing" in cli(command).err
    assert not Location.of(f"{root}/copy.zarr").exists()
