"""A real `dask scheduler` and `dask worker`s on loopback, from which the client's folder is hidden."""

import itertools
import json
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import dtc


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


@pytest.fixture(name="wait_until")
def wait_until_fixture():
    return wait_until


class Cluster:
    def __init__(self, home, hidden, environment, mounted):
        self.home, self.hidden, self.mounted = home, hidden, mounted
        self.environment = os.environ | environment | {"DTC_HIDDEN": str(hidden), "DASK_TEMPORARY_DIRECTORY": str(home)}
        self.environment |= {"PYTHONPATH": str(Path(dtc.__file__).parents[1])}
        self.environment |= {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"}
        self.workers, self.numbers, file = {}, itertools.count(), home / "scheduler.json"
        self.scheduler = self._start("scheduler", "scheduler", "--port", "0", "--scheduler-file", file)
        self.address = json.loads(wait_until(lambda: file.exists() and file.read_text()))["address"]
        self.client = Client(self.address, set_as_default=False, timeout=60)

    def _start(self, name, *words, environment=(), portably=False):
        command = [sys.executable, "-m", "dask", *map(str, words), "--host", "127.0.0.1"]
        command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if self.mounted and not portably:
            command = [*self.mounted(self.hidden), *command]
        else:
            command += ["--preload", str(Path(__file__).with_name("blindfold.py"))]
        with (self.home / f"{name}.log").open("w") as log:
            options = {"cwd": self.home, "env": self.environment | dict(environment), "stdout": log, "stderr": log}
            return subprocess.Popen(command, **options)

    def present(self):
        return {one["name"]: address for address, one in self.client.scheduler_info(n_workers=-1)["workers"].items()}

    def add(self, *words, name=None, wait=True, **options):
        """With no nanny, which would hold libraries to one thread itself."""
        name = name or f"worker-{next(self.numbers)}"
        words = (self.address, "--name", name, "--nthreads", 1, "--no-nanny", *words)
        self.workers[name] = self._start(name, "worker", *words, **options)
        if wait:
            wait_until(lambda: name in self.present())
        return name

    def kill(self, name):
        (process := self.workers.pop(name)).kill()
        process.wait()

    def scale(self, count):
        """To so many ordinary workers, and no others."""
        kept = [name for name, one in self.workers.items() if one.poll() is None and name.startswith("worker-")][:count]
        for name in set(self.workers) - set(kept):
            self.kill(name)
        for _ in range(count - len(kept)):
            self.add(wait=False)
        wait_until(lambda: self.present().keys() == self.workers.keys())
        return self

    def close(self):
        self.client.close()
        for process in (*self.workers.values(), self.scheduler):
            process.kill()
            process.wait()


@pytest.fixture(scope="session")
def hidden(tmp_path_factory):
    return tmp_path_factory.mktemp("client")


@pytest.fixture
def folder(hidden, tmp_path, monkeypatch):
    """The client's working folder, which no worker sees."""
    (own := hidden / tmp_path.name).mkdir()
    monkeypatch.chdir(own)
    return own


@pytest.fixture(scope="session")
def new_cluster(tmp_path_factory, hidden, object_store, mounted):
    made = []

    def make():
        made.append(Cluster(tmp_path_factory.mktemp("cluster"), hidden, object_store.environment, mounted))
        return made[-1]

    yield make
    for one in made:
        one.close()


@pytest.fixture(scope="session")
def cluster(new_cluster):
    """Shared by the tests, each of which first scales it."""
    return new_cluster()


_CYCLONE_RAIN = "--tracks tracks.csv --storm G02 --at -96,22,-84,32 --resolution 0.5 --members 520"
_DAILY_RAIN = "--fields {rcp85} --historical {historical} --basins basins.geojson --at -4,40,-3,41 --resolution 0.5"
_ANALOGUES = "analogues fit {gauges} --fields {reanalysis} --eofs 5"
_FUSION = "fusion fit {forecast} --var t2m --stations readings.csv --chains 2 --draws 40"
_STUDIES = {
    "extremes": (
        "extremes fit {daily} --space elev_m --chains 2 --draws 100",
        "extremes predict {fit} --at {terrain} --periods 100",
    ),
    "cyclones": ("cyclones fit {rain} --tracks tracks.csv --reach 400", f"cyclones simulate {{fit}} {_CYCLONE_RAIN}"),
    "cyclones-paper": (
        "cyclones fit {rain} --tracks tracks.csv --variant paper --trees 20 --eofs 5 --reach 400",
        f"cyclones simulate {{fit}} {_CYCLONE_RAIN} --total",
    ),
    "analogues": (_ANALOGUES, f"analogues simulate {{fit}} {_DAILY_RAIN} --members 80"),
    "analogues-paper": (
        f"{_ANALOGUES} --variant paper --draws 20 --chains 2 --classes 2",
        f"analogues simulate {{fit}} {_DAILY_RAIN} --members 30",
    ),
    "fusion": (_FUSION, "fusion predict {fit} --members 900"),
    "fusion-paper": (f"{_FUSION} --variant paper", "fusion predict {fit} --members 250"),
}


class Studies:
    """A fit and a prediction of each model, and what they give in threads with all their files at hand."""

    def __init__(self, folder, inputs):
        self.folder, self.inputs, self.results = folder, inputs, {}

    def commands(self, name, fit, s3=None):
        """On NetCDF files of the client's or, with `s3`, on stores there that are chunked otherwise."""
        paths = {key: f"s3://bucket/{key}.zarr" if s3 else self.folder / f"{key}.nc" for key in self.inputs}
        for key, data in self.inputs.items():
            if s3 and f"{{{key}}}" in "".join(_STUDIES[name]) and not s3.exists(paths[key]):
                chunks = {dim: size * 3 // 5 + 1 for dim, size in data.sizes.items()}
                data.drop_encoding().chunk(chunks).to_zarr(paths[key], zarr_format=2)
        for table in ("tracks.csv", "basins.geojson", "readings.csv"):
            shutil.copy2(self.folder / table, table)
        return [command.format(fit=fit, **paths) for command in _STUDIES[name]]

    def expected(self, name, cli):
        """The paths of the fit and the prediction."""
        if name not in self.results:
            paths = [self.folder / f"{name}-{step}.zarr" for step in ("fit", "result")]
            for command, path in zip(self.commands(name, paths[0]), paths, strict=True):
                assert (outcome := cli(f"{command} --out {path}")).status == 0, outcome.err
            self.results[name] = paths
        return self.results[name]

    @staticmethod
    def assert_same(found, expected):
        """As xarray alone reads them, but for the names of the inputs."""
        one, other = (xr.open_datatree(path).load() for path in (found, expected))
        assert one.attrs["dtc_complete"] == 1
        nameless = (
            tree.map_over_datasets(lambda own: own.drop_vars("source", errors="ignore")) for tree in (one, other)
        )
        xr.testing.assert_equal(*nameless)


@pytest.fixture(scope="session")
def studies(hidden, gauges, grid, season, winters, forecast):
    (folder := hidden / "studies").mkdir()
    finer = {axis: np.linspace(*grid[axis].values[[0, -1]], 150) for axis in ("lat", "lon")}
    inputs = {"daily": gauges, "terrain": grid[["elev_m"]].interp(finer), "rain": season.rain, "forecast": forecast[0]}
    inputs |= dict(zip(("gauges", "reanalysis", "historical", "rcp85"), winters[:4], strict=True))
    for name, data in inputs.items():
        data.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
    with warnings.catch_warnings(action="ignore"):
        dtc.save(season.tracks, folder / "tracks.csv")
    (folder / "basins.geojson").write_text(json.dumps(winters.basins))
    forecast[1].drop_vars("faulty").to_dataframe().to_csv(folder / "readings.csv")
    return Studies(folder, inputs)
