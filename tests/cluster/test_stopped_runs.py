"""The command is a process of its own here, and it, its workers or its scheduler are killed."""

import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import xarray as xr
from distributed import WorkerPlugin

import dtc
from dtc.analogues.prediction import graph

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
OUT = "s3://bucket/out.zarr"
_CHUNK = re.compile(r"/bucket/out\.zarr(\.partial)?/value/[\d.]+")


@pytest.fixture
def start():
    started = []

    def run(command):
        words = [sys.executable, "-m", "dtc", *command.split()]
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits deafness
        started.append(subprocess.Popen(words, stderr=subprocess.PIPE, text=True, start_new_session=True))
        signal.signal(signal.SIGINT, previous)
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.wait()


class Stall:
    """For the mock S3 server: lets so many chunks be written, and holds the next one on its way."""

    def __init__(self, after):
        self.after, self.written, self.held = after, [], None
        self.lock, self.released = threading.Lock(), threading.Event()

    def __call__(self, method, key):
        if method == "PUT" and _CHUNK.fullmatch(key):
            with self.lock:
                if is_held := self.held is None and len(self.written) == self.after:
                    self.held = key
                else:
                    self.written.append(key)
            if is_held:
                self.released.wait(120)


@pytest.fixture
def stall(object_store, s3):
    object_store.hook = hook = Stall(after=2)
    yield hook
    hook.released.set()


@pytest.fixture
def members(cli, studies, folder):
    """A command of five blocks, and its result."""
    fit, result = studies.expected("fusion", cli)
    return studies.commands("fusion", fit)[1], result


def noted_blocks(s3, store=OUT):
    return sum(len(s3.cat_file(path).splitlines()) for path in s3.find(store) if "/done-" in path)


def is_idle(cluster):
    return not any(cluster.client.run(lambda dask_worker: len(dask_worker.state.tasks)).values())


@pytest.mark.cluster
def test_a_killed_clients_store_is_refused_and_then_resumed(
    cli, cluster, studies, members, start, stall, s3, wait_until
):
    command = f"{members[0]} --out {OUT} --scheduler {cluster.scale(1).address}"
    client = start(command)
    wait_until(lambda: stall.held and noted_blocks(s3) == 2)
    for option in ("--resume", "--overwrite"):
        assert f"is being written by another run: process {client.pid} on" in cli(f"{command} {option}").err
    client.kill()
    client.wait()
    stall.released.set()
    wait_until(lambda: is_idle(cluster))
    with pytest.raises(dtc.InputError, match="is incomplete"):
        dtc.open_result(OUT)
    assert "has not finished. Use --resume" in cli(command).err

    class Counter(WorkerPlugin):
        drawn = 0

        def transition(self, key, start, finish, **_):
            self.drawn += finish == "executing" and str(key).startswith("draw_block")

    cluster.client.register_plugin(Counter(), name="counter")
    finished, stall.written = stall.written[:2], []
    assert "2 of 5 blocks were already written" in cli(f"{command} --resume").err
    assert list(cluster.client.run(lambda dask_worker: dask_worker.plugins["counter"].drawn).values()) == [3]
    assert len(stall.written) == len(set(stall.written) - set(finished)) == 3
    studies.assert_same(OUT, members[1])
    assert not [path for path in s3.find("bucket") if ".dtc-" in path]


@pytest.mark.cluster
@pytest.mark.parametrize("is_replacing", [False, True])
def test_a_dead_runs_late_write_cannot_harm_its_successor(
    cli, cluster, studies, members, start, stall, s3, wait_until, is_replacing
):
    """The write has left the worker, and reaches the store only when the successor has finished."""
    if is_replacing:
        assert cli(f"{members[0]} --members 2 --out {OUT}").status == 0
    client = start(f"{members[0]} --seed 1 --out {OUT} --overwrite --scheduler {cluster.scale(1).address}")
    wait_until(lambda: stall.held)
    client.kill()
    client.wait()
    assert cli(f"{members[0]} --out {OUT} --overwrite").status == 0
    stall.released.set()
    wait_until(lambda: is_idle(cluster))
    studies.assert_same(OUT, members[1])
    assert s3.ls("bucket") == ["bucket/out.zarr"]


@pytest.mark.cluster
@pytest.mark.parametrize("where", ["", "--workers 1"])
def test_ctrl_c_leaves_the_earlier_result_and_no_lock(cli, studies, members, start, stall, s3, wait_until, where):
    assert cli(f"{members[0]} --members 2 --out {OUT}").status == 0
    earlier, command = dtc.open_result(OUT).load(), f"{members[0]} --out {OUT} --overwrite"
    client = start(f"{command} {where}")
    wait_until(lambda: stall.held and noted_blocks(s3, f"{OUT}.partial"))
    os.killpg(client.pid, signal.SIGINT)  # as a terminal does
    if not where:
        stall.released.set()  # threads end their tasks, where a worker is stopped
    said = client.communicate(timeout=100)[1]
    assert (client.returncode, re.findall("Traceback|Warning|Interrupted", said)) == (130, ["Interrupted"]), said
    xr.testing.assert_identical(dtc.open_result(OUT).load(), earlier)
    assert s3.ls("bucket") == ["bucket/out.zarr", "bucket/out.zarr.partial"]
    assert "blocks were already written" in cli(f"{command} --resume").err
    studies.assert_same(OUT, members[1])


@pytest.mark.cluster
def test_a_run_killed_on_a_disk_resumes_in_another_process(cli, studies, folder, start, wait_until):
    fit = studies.expected("fusion", cli)[0]
    command = f"fusion predict {fit} --members 12000 --out"
    assert cli(f"{command} whole.zarr").status == 0
    client = start(f"{command} map.zarr")
    wait_until(lambda: any(Path("map.zarr/.dtc-done").glob("done-*")))
    client.kill()
    client.wait()
    with pytest.raises(dtc.InputError, match="incomplete"):
        dtc.open_result("map.zarr")
    assert "of 60 blocks were already written" in cli(f"{command} map.zarr --resume").err
    studies.assert_same("map.zarr", "whole.zarr")
    assert not list(Path().glob("**/*.dtc-*"))


@pytest.mark.parametrize("at", [None, "-4,40,-3,41"])
def test_seasonal_maxima_are_resumed_from_the_stored_days(analogue_fits, winters, folder, monkeypatch, at):
    def simulate():
        options = {"basins": winters.basins, "members": 60, "resolution": 0.5}
        return dtc.analogues.simulate(analogue_fits["default"], winters.reanalysis, at, **options)

    def failing(*_):
        raise OSError("stopped")

    expected = simulate().compute()
    with monkeypatch.context() as patched:
        patched.setattr("dtc.io.storage.zarr_stores.set_complete", failing)
        with pytest.raises(dtc.InputError, match="stopped"):
            dtc.save(simulate(), "out.zarr")
    Path("out.zarr/seasonal_max/0.0").unlink()
    monkeypatch.setattr(graph, "members_of", failing)
    dtc.save(simulate(), "out.zarr", resume=True)
    xr.testing.assert_equal(dtc.open_result("out.zarr"), expected)


def only_error(client):
    said = client.communicate(timeout=100)[1]
    assert client.returncode == 2, said
    *_, line = said.splitlines()
    assert not re.search("Traceback|Warning|ERROR|distributed", said), said
    return line


@pytest.mark.cluster
def test_a_task_that_keeps_killing_workers_is_named(cluster, members, start):
    class Killer(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and str(key).startswith("of-"):
                os.kill(os.getpid(), signal.SIGKILL)

    cluster.scale(2).client.register_plugin(Killer(), name="killer")
    try:
        line = only_error(start(f"{members[0]} --out out.zarr --scheduler {cluster.address}"))
    finally:
        cluster.client.unregister_worker_plugin("killer")
    assert re.match(r"error: 2 workers died while running \w+, the last at tcp://127.0.0.1:\d+\. Most often", line)


@pytest.mark.cluster
def test_a_scheduler_lost_mid_run_is_named(cli, new_cluster, studies, members, start, stall, s3, wait_until):
    doomed = new_cluster().scale(1)
    client = start(f"{members[0]} --out {OUT} --scheduler {doomed.address}")
    wait_until(lambda: stall.held and noted_blocks(s3) == 2)
    doomed.close()
    assert only_error(client).startswith(f"error: Lost the Dask scheduler at {doomed.address}.")
    assert "2 of 5 blocks were already written" in cli(f"{members[0]} --out {OUT} --resume").err
    studies.assert_same(OUT, members[1])
