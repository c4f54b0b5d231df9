"""What a cluster cannot do is said in one line: before the work, where that can be known."""

import os
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import threadpoolctl
import xarray as xr
import zarr
from distributed import Client

import dtc
from dtc.analogues.model import paper_fit
from dtc.cluster import file_shipping, supervision
from dtc.cluster.tasks import compute, task
from dtc.io.gauges.files import assembly
from dtc.io.results import zarr_writer
from dtc.numerics.analogues.intensity_sampler import Intensity

pytestmark = pytest.mark.cluster


def refusal(outcome):
    assert outcome.status == 2, outcome.err
    assert "Traceback" not in outcome.err
    (line,) = [line for line in outcome.err.splitlines() if line.startswith("error: ")]
    return line


@pytest.fixture
def files(user_files, grid, monkeypatch):
    monkeypatch.setattr(assembly, "SMALL_BYTES", 0)  # so that workers read the table
    grid[["elev_m"]].to_zarr("grid.zarr", zarr_format=2)
    shutil.make_archive("daily", "zip", base_dir="daily.csv")


INGESTS = ["grid grid.nc", "grid grid.zarr", "gauges daily.csv", "gauges daily.zip"]


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize("source", INGESTS)
def test_a_local_input_is_sent_if_small_and_otherwise_refused(cli, cluster, studies, s3, monkeypatch, source):
    (worker,) = cluster.scale(1).workers
    command = f"ingest {source} --scheduler {cluster.address} --out s3://bucket/"
    assert cli(f"ingest {source} --out here.zarr").status == 0
    assert (outcome := cli(f"{command}sent.zarr")).status == 0, outcome.err
    studies.assert_same("s3://bucket/sent.zarr", "here.zarr")

    monkeypatch.setattr(file_shipping, "MOST_BYTES", 100)
    executed = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert f"{worker} (tcp://127.0.0.1:" in (line := refusal(cli(f"{command}large.zarr")))
    assert f"cannot see {Path(source.split()[1]).absolute()}, and over" in line
    assert cluster.client.run(lambda dask_worker: dask_worker.state.executed_count) == executed
    assert s3.ls("bucket") == ["bucket/sent.zarr"]


def test_a_shared_disk_needs_no_sending(cli, cluster, grid, tmp_path, folder, monkeypatch):
    monkeypatch.setattr(file_shipping, "MOST_BYTES", 0)
    monkeypatch.setattr(zarr_writer, "MOST_RELAYED_BYTES", 0)
    grid[["elev_m"]].to_netcdf(source := tmp_path / "grid.nc")
    command = f"ingest grid {source} --scheduler {cluster.scale(1).address} --out"
    assert cli(f"{command} {tmp_path}/shared.zarr").status == 0
    np.testing.assert_array_equal(dtc.open_result(tmp_path / "shared.zarr").elev_m, grid.elev_m)
    for out in ("own.zarr", "own.nc"):
        assert "is too much to bring back here. Write to storage that all share" in refusal(cli(f"{command} {out}"))
    assert not os.listdir()


def test_a_users_own_client_and_data_sets_are_looked_after(cluster, folder, gauges):
    """Zarr alone would read a store that is not there as all missing."""
    gauges.to_zarr("gauges.zarr", zarr_format=2)
    opened, expected = dtc.open_gauges("gauges.zarr"), dtc.extremes.stations(gauges)
    with Client(cluster.scale(1).address):
        for source in (opened, xr.open_zarr("gauges.zarr")):
            xr.testing.assert_equal(dtc.extremes.stations(source), expected)
        with pytest.raises(dtc.InputError, match=r"A worker cannot see .*gauges\.zarr"):
            opened.compute()
        with dtc.connect():
            np.testing.assert_array_equal(opened.precip, gauges.precip)


def test_chains_go_on_from_checkpoints_that_workers_cannot_see(cli, cluster, folder, studies, monkeypatch):
    expected = studies.expected("analogues-paper", cli)[0]
    command, sweep, calls = f"{studies.commands('analogues-paper', '')[0]} --out fit.zarr", Intensity.sweep, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 18:
            raise KeyboardInterrupt
        sweep(*arguments)

    with monkeypatch.context() as patched, dask.config.set(scheduler="sync"):
        patched.setattr(paper_fit, "SECONDS_BETWEEN_CHECKPOINTS", 0.0)
        patched.setattr(Intensity, "sweep", interrupted)
        assert cli(command).status == 130
    # A mark in a draw that was saved shows that the worker did not begin again.
    (saved,) = Path("fit.zarr.checkpoints").glob("*intensity*")
    with np.load(saved) as arrays:
        marked = dict(arrays)
    marked["trace.level"][0] = 123
    with saved.open("wb") as file:
        np.savez(file, **marked)
    outcome = cli(f"{command} --resume --scheduler {cluster.scale(1).address}")
    assert "fit.zarr.checkpoints, so chains save no progress" in outcome.err
    found, wanted = (dtc.open_result(path)["posterior"]["intensity_level"].values for path in ("fit.zarr", expected))
    assert found[found != wanted].tolist() == [123]
    assert not Path("fit.zarr.checkpoints").exists()


def test_workers_that_the_object_store_refuses_are_named(cli, cluster, user_files, s3, object_store):
    (worker,) = cluster.scale(1).workers
    object_store.hook = lambda method, key: 403 if method == "HEAD" and "/permit-" in key else None
    line = refusal(cli(f"ingest grid grid.nc --out s3://bucket/out.zarr --scheduler {cluster.address}"))
    assert f"Worker {worker} (" in line
    assert "Give the workers the same credentials" in line
    assert not s3.find("bucket")


def test_a_task_has_one_thread_of_each_library(cluster):
    def threads(_):
        import sklearn.ensemble  # noqa: F401

        pools = {(pool["user_api"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()}
        return pools, zarr.config.get("threading.max_workers")

    with dtc.connect(scheduler=cluster.scale(1).address):
        found = [compute([task(threads, turn)], "")[0] for turn in range(2)]
    assert found[1] == ({("blas", 1), ("openmp", 1)}, 1)


def another_dtc(folder, source):
    (folder / "dtc").mkdir()
    (folder / "dtc" / "__init__.py").write_text(source)
    return {"PYTHONPATH": str(folder)}


@pytest.mark.parametrize(("source", "words"), [("__version__ = '0.0.1'", "dtc 0.0.1"), ("raise ImportError", "no dtc")])
def test_a_late_worker_with_another_dtc_is_named(
    cli, cluster, user_files, tmp_path, wait_until, monkeypatch, source, words
):
    """The cluster is empty until it has tasks, as under an autoscaler."""
    monkeypatch.setattr(supervision, "WAIT_FOR_WORKERS_S", 60)
    command = f"extremes stations daily.csv --out fits.csv --scheduler {cluster.scale(0).address}"
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(cli, command)
        wait_until(lambda: cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
        cluster.add(name="stranger", wait=False, environment=another_dtc(tmp_path, source))
        line = refusal(running.result(100))
    assert f"This is dtc {dtc.__version__}, but there is {words} on worker stranger (tcp://127.0.0.1:" in line
    assert not Path("fits.csv").exists()


def test_another_dtc_is_named_on_a_users_own_client(cluster, gauges, tmp_path):
    cluster.scale(0).add(name="old", environment=another_dtc(tmp_path, "__version__ = '0.0.1'"))
    with Client(cluster.address), pytest.raises(dtc.InputError, match=r"there is dtc 0\.0\.1 on worker old"):
        dtc.extremes.stations(gauges)


def test_running_out_of_workers_is_said_and_then_given_up_on(cli, cluster, user_files, monkeypatch):
    monkeypatch.setattr(supervision, "_QUIET_S", 0)
    monkeypatch.setattr(supervision, "WAIT_FOR_WORKERS_S", 2)
    outcome = cli(f"extremes stations daily.csv --quiet --scheduler {cluster.scale(0).address}")
    assert f"No worker takes tasks at {cluster.address}. Waiting" in outcome.err
    assert "Start one with `dask worker`" in refusal(outcome)


def test_an_unreachable_scheduler_is_named(cli, user_files, monkeypatch):
    monkeypatch.setattr("dtc.cluster.client._CONNECT_TIMEOUT_S", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        outcome = cli(f"extremes stations daily.csv --out fits.csv --scheduler {address}")
    assert f"No Dask scheduler answered at {address}" in refusal(outcome)


def test_a_local_cluster_listens_on_loopback_only_and_gives_the_same_numbers(cli, folder, studies):
    def listening():
        found = set()
        for process in (own := psutil.Process(), *own.children(recursive=True)):
            if process.status() != psutil.STATUS_ZOMBIE:
                found |= {(process.pid, one.laddr) for one in process.net_connections() if one.status == "LISTEN"}
        return found

    expected, before = studies.expected("fusion", cli), listening()
    with dtc.connect(workers=2):
        assert cli(f"{studies.commands('fusion', expected[0])[1]} --out out.zarr").status == 0
        opened = listening() - before
    assert len({pid for pid, _ in opened}) == 3
    assert {address.ip for _, address in opened} == {"127.0.0.1"}
    studies.assert_same("out.zarr", expected[1])
