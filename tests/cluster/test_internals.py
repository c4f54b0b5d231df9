"""The internals of Dask, distributed, xarray, Zarr and cfgrib that dtc.cluster relies on.

Each test fails if a release stops calling one or changes its meaning. `.ci/smoke` runs them without conftest.py.
"""

import pickle
import shutil

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client, WorkerPlugin

import dtc
from dtc.cluster import file_shipping, malloc, shipped_files, supervision, worker_checks
from dtc.cluster.client import active_client, supervised
from dtc.cluster.tasks import compute, task
from dtc.cluster.worker_checks import WorkerChecks
from dtc.io.provenance import stamp

RAIN = xr.Dataset({"rain": ("x", np.arange(6.0))})


@pytest.fixture
def client():
    """One worker in this process, which starts in a fraction of a second."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, memory_limit=10**11, **loopback) as client:
        yield client


def test_dask_calls_the_supervisor_and_finds_its_client(client, monkeypatch):
    runs, run = [], supervision.Supervisor.run
    monkeypatch.setattr(
        supervision.Supervisor, "run", lambda *arguments, **options: runs.append(run(*arguments, **options))
    )
    with supervised():
        assert active_client() is client
        assert da.arange(6, chunks=2).sum().compute() == 15
    assert len(runs) == 1


def test_workers_are_counted_and_configured_from_their_threads_and_memory(client, monkeypatch):
    memory = []
    monkeypatch.setattr(worker_checks, "reuse_freed_memory", memory.append)
    assert WorkerChecks(client).check() == 1
    (worker,) = client.scheduler_info()["workers"].values()
    assert memory == [worker["memory_limit"]]
    assert WorkerChecks(client).address == client.scheduler_info()["address"]


def test_a_workers_report_of_its_version_reaches_the_client(client, monkeypatch):
    checks = WorkerChecks(client)
    checks.check()  # the worker is now approved, so only its own report can name it
    monkeypatch.setattr(dtc, "__version__", "0.0.1")
    with checks.guarded(), pytest.raises(dtc.InputError, match=r"there is dtc 0\.0\.1 on worker"):
        checks.check()


def test_only_the_plugins_of_departed_clients_are_removed(client):
    names = [f"dtc/{owner}/1" for owner in ("Client-departed", client.id)]
    for name in names:
        client.register_plugin(WorkerPlugin(), name)
    WorkerChecks(client).check()
    (plugins,) = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    assert [name for name in names if name in plugins] == names[1:]


def test_cancelled_work_is_told_from_a_lost_scheduler(client):
    supervisor, future = supervision.Supervisor(client), client.submit(abs, 1, workers=["absent"])
    future.cancel()
    with pytest.raises(dtc.InputError, match="The work was cancelled"):
        supervisor._gather([future])
    client.sync(client.cluster.scheduler.close)
    with pytest.raises(dtc.InputError, match="Lost the Dask scheduler"):
        compute([task(abs, -1)], "")


def test_dasks_nanny_still_sets_the_threshold_that_dtc_replaces():
    environment = dask.config.get("distributed.nanny.pre-spawn-environ")
    assert str(environment["MALLOC_TRIM_THRESHOLD_"]) == malloc._DASKS_TRIM_THRESHOLD


def test_a_blocks_steps_are_fused_with_its_write(tmp_path):
    rain, ran = da.arange(6.0, chunks=2).map_blocks(np.negative).map_blocks(np.square), []
    result = stamp(xr.Dataset({"rain": ("x", rain)}), "grid", inputs=[])
    with Callback(pretask=lambda key, *_: ran.append(dask.utils.key_split(key))):
        dtc.save(result, tmp_path / "out.zarr")
    assert ran == ["write_block"] * 3
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr").rain, np.arange(6) ** 2)


def read_from_a_copy(lazy, path, monkeypatch):
    """Read `lazy` as a worker would that has been sent a copy of `path` and cannot see the original."""
    rewritten, (file,) = file_shipping.portable(lazy)
    assert file.path == str(path)
    sent = pickle.dumps(rewritten)
    monkeypatch.setitem(shipped_files.copies, file, [path.rename(path.with_name("copy"))])
    return pickle.loads(sent).values


def test_xarrays_netcdf_handle_is_pointed_at_a_copy(tmp_path, monkeypatch):
    RAIN.to_netcdf(path := tmp_path / "rain.nc", engine="h5netcdf")
    lazy = xr.open_dataset(path, engine="h5netcdf")
    lazy.close()  # or xarray's cache of open files would answer
    np.testing.assert_array_equal(read_from_a_copy(lazy.rain, path, monkeypatch), RAIN.rain)


def test_a_zarr_store_is_pointed_at_a_copy(tmp_path, monkeypatch):
    RAIN.to_zarr(path := tmp_path / "rain.zarr", zarr_format=2)
    np.testing.assert_array_equal(read_from_a_copy(xr.open_zarr(path).rain, path, monkeypatch), RAIN.rain)


def test_zarr_reads_through_the_guard_against_an_absent_store(tmp_path):
    RAIN.to_zarr(path := tmp_path / "rain.zarr", zarr_format=2)
    lazy = xr.open_zarr(shipped_files.DiskStore(path, read_only=True))
    shutil.rmtree(path)
    with pytest.raises(dtc.InputError, match=r"A worker cannot see .*rain\.zarr"):
        lazy.compute()


def test_extra_cfgribs_handle_is_pointed_at_a_copy(tmp_path, monkeypatch):
    import eccodes

    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    values = 280.0 + np.arange(eccodes.codes_get(message, "numberOfValues")) % 8
    eccodes.codes_set_values(message, values)
    (path := tmp_path / "field.grib2").write_bytes(eccodes.codes_get_message(message))
    eccodes.codes_release(message)
    (field,) = dtc.open_grid(path).data_vars.values()
    assert read_from_a_copy(field, path, monkeypatch).mean() == pytest.approx(values.mean())
