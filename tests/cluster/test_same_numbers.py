"""Every model on workers that share no disk with the client."""

import os
import signal
from contextlib import suppress
from pathlib import Path

import h5py
import pytest
from distributed import WorkerPlugin

pytestmark = pytest.mark.cluster
MODELS = ["extremes", "cyclones", "analogues", "fusion"]
STUDIES = [*MODELS, "cyclones-paper", "analogues-paper", "fusion-paper"]


@pytest.mark.parametrize("portably", [False, True])
def test_a_worker_cannot_see_the_clients_files(cluster, studies, portably):
    def sights(path):
        seen = [os.path.exists(path)]
        for opener in (open, h5py.File):
            try:
                opener(path).close()
                seen.append(True)
            except FileNotFoundError:
                seen.append(False)
        return seen

    name = cluster.add(name="blindfolded", portably=True) if portably else next(iter(cluster.scale(1).workers))
    path, address = str(studies.folder / "rain.nc"), cluster.present()[name]
    assert sights(path) == [True] * 3
    assert cluster.client.run(sights, path, workers=[address]) == {address: [False] * 3}


@pytest.mark.parametrize("name", STUDIES)
def test_one_worker_with_the_clients_own_files(cli, folder, cluster, studies, name):
    expected, paths = studies.expected(name, cli), ("fit.zarr", "result.nc" if "paper" in name else "result.zarr")
    cluster.scale(1)
    for command, path, wanted in zip(studies.commands(name, paths[0]), paths, expected, strict=True):
        assert (outcome := cli(f"{command} --out {path} --scheduler {cluster.address}")).status == 0, outcome.err
        studies.assert_same(path, wanted)
    assert {path.name for path in Path().iterdir()} == {*paths, "tracks.csv", "basins.geojson", "readings.csv"}
    assert not list(cluster.home.glob("**/dtc-*"))  # the copies that were sent


@pytest.mark.parametrize("name", STUDIES)
def test_two_workers_with_other_chunks_in_an_object_store(cli, folder, cluster, studies, s3, name):
    expected, paths = studies.expected(name, cli), ("s3://bucket/out/fit.zarr", "s3://bucket/out/result.zarr")
    before = cluster.scale(2).client.run(lambda dask_worker: dask_worker.state.executed_count)
    for command, path, wanted in zip(studies.commands(name, paths[0], s3), paths, expected, strict=True):
        assert (outcome := cli(f"{command} --out {path} --scheduler {cluster.address}")).status == 0, outcome.err
        studies.assert_same(path, wanted)
    after = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(after[worker] > before[worker] for worker in after)
    assert {key.split("/")[2] for key in s3.find("bucket/out")} == {"fit.zarr", "result.zarr"}
    assert not any(b"dummy-secret" in s3.cat_file(f"{path}/.zmetadata") for path in paths)


@pytest.mark.parametrize(
    ("name", "step", "fatal"),
    [*((name, 1, "write_block") for name in MODELS), ("extremes", 0, "chain"), ("analogues-paper", 0, "run_chain")],
)
def test_a_worker_killed_mid_run_changes_nothing(cli, folder, cluster, studies, s3, name, step, fatal):
    mark = cluster.home / f"killed-{name}-{step}"

    class Killer(WorkerPlugin):
        """The first worker to finish such a task dies before it can say so."""

        def transition(self, key, start, finish, **_):
            if (start, finish) == ("executing", "memory") and str(key).lstrip("('").startswith(fatal):
                with suppress(FileExistsError):
                    mark.touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)

    expected = studies.expected(name, cli)
    command = studies.commands(name, expected[0])[step]
    cluster.scale(2).client.register_plugin(Killer(), name="killer")
    try:
        outcome = cli(f"{command} --out s3://bucket/out.zarr --scheduler {cluster.address}")
    finally:
        cluster.client.unregister_worker_plugin("killer")
    assert outcome.status == 0, outcome.err
    assert {one.poll() for one in cluster.workers.values()} == {None, -signal.SIGKILL}
    studies.assert_same("s3://bucket/out.zarr", expected[step])
