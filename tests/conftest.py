import json
import logging
import os
import shutil
import socket
import subprocess
import threading
import warnings
from pathlib import Path
from typing import NamedTuple

import hypothesis
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import dtc
from dtc.cli import app
from tests.reference import colorado as real

hypothesis.settings.register_profile("dtc", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis.settings.load_profile("dtc")


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    """The built-in catalog names real archives, which no test may reach."""
    look_up = socket.getaddrinfo

    def guarded(host, *arguments, **options):
        if host not in (None, "", "localhost", "::1", socket.gethostname()) and not str(host).startswith("127."):
            raise socket.gaierror(socket.EAI_NONAME, f"tests may not look up {host}")
        return look_up(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)


@pytest.fixture(scope="session")
def data():
    """The folder of real data. Without it a test skips, or fails if DTC_REQUIRE_TEST_DATA is set."""
    if not real.PAPER_NETWORK.is_dir():
        (pytest.fail if os.environ.get("DTC_REQUIRE_TEST_DATA") else pytest.skip)(
            f"no real data in {real.DATA}; set DTC_TEST_DATA"
        )
    return real.DATA.resolve()


@pytest.fixture(scope="session")
def colorado(data):
    return real.network()


@pytest.fixture(scope="session")
def region():
    return dtc.extremes.generate(stations=12, years=25, resolution=0.3, seed=7)


@pytest.fixture(scope="session")
def gauges(region):
    return region[0]


@pytest.fixture(scope="session")
def grid(region):
    return region[1]


@pytest.fixture(scope="session")
def quick_fit():
    """Fits with chains too short to converge."""

    def fit(gauges, **settings):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit has not converged")
            return dtc.extremes.fit(gauges, **{"chains": 2, "draws": 150} | settings)

    return fit


@pytest.fixture(scope="session")
def fit(gauges):
    return dtc.extremes.fit(gauges, space="elev_m", draws=1000)


@pytest.fixture(scope="session")
def durations_fit(gauges, quick_fit):
    return quick_fit(gauges, space="elev_m", durations="1d,2d,5d")


@pytest.fixture(scope="session")
def series():
    """Gauges from rows of daily amounts."""

    def make(*rows, start="2000-01-01"):
        coords = {"station": [f"s{i}" for i in range(len(rows))], "time": pd.date_range(start, periods=len(rows[0]))}
        return xr.Dataset({"precip": (("station", "time"), np.array(rows, float), {"units": "mm"})}, coords)

    return make


@pytest.fixture(scope="session")
def real_storms(data):
    return data / "cyclones"


@pytest.fixture(scope="session")
def best_tracks(real_storms):
    return dtc.open_tracks(real_storms / "tracks" / "hurdat2*", real_storms / "tracks" / "*.dat")


class Season(NamedTuple):
    rain: xr.Dataset
    tracks: xr.Dataset
    truth: xr.DataTree


@pytest.fixture(scope="session")
def season():
    return Season(*dtc.cyclones.generate(storms=6, hours=18, resolution=0.3, seed=3))


@pytest.fixture(scope="session")
def cyclone_fits(season):
    paper = dtc.cyclones.fit(season.rain, season.tracks, variant="paper", trees=30, eofs=5, reach=600)
    return {"paper": paper, "default": dtc.cyclones.fit(season.rain, season.tracks, reach=500, harmonics=16)}


@pytest.fixture(scope="session")
def straight_track():
    """A steady storm with fixes every six hours, moving so many degrees an hour."""

    def make(lon=-88.0, lat=25.0, east=-0.1, north=0.1, hours=48, start="2010-08-01", storm="A", **strength):
        elapsed = np.arange(0, hours + 1, 6)
        time = pd.Timestamp(start) + pd.to_timedelta(elapsed, "h")
        place = {"lon": (lon + east * elapsed + 180) % 360 - 180, "lat": lat + north * elapsed}
        return pd.DataFrame({"storm": storm, "time": time} | place | {"wind": 35.0} | strength)

    return make


@pytest.fixture(scope="session")
def totals_from(season):
    """A table of one member's totals at scattered places."""

    def make(tracks, fit=season.truth):
        rng = np.random.default_rng(0)
        places = pd.DataFrame({"lon": rng.uniform(-91.5, -88.5, 30), "lat": rng.uniform(25.5, 28.5, 30)})
        totals = dtc.cyclones.simulate(fit, tracks, places, members=1, total=True, seed=99).precip_total
        return totals.to_dataframe("total_mm").reset_index()[["storm", "lon", "lat", "total_mm"]]

    return make


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def user_files(folder, gauges, grid):
    """daily.csv, stations.csv and grid.nc in the working folder."""
    gauges.precip.to_series().dropna().rename("precip_mm").rename_axis(["station", "date"]).to_csv("daily.csv")
    gauges[["lon", "lat", "elev_m"]].to_dataframe().to_csv("stations.csv")
    grid[["elev_m"]].drop_attrs().to_netcdf("grid.nc")
    return Path(folder)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli():
    """Runs a command in this process. An exception other than an exit fails the test."""

    def run(*words):
        words = words[0].split() if len(words) == 1 else [str(word) for word in words]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run


@pytest.fixture(scope="session")
def winters():
    return dtc.analogues.generate(gauges=8, years=7, seed=2)


@pytest.fixture(scope="session")
def fit_analogues(winters):
    """Fits either variant; the paper's with chains too short to converge."""

    def fit(variant="default", gauges=winters.gauges, fields=winters.reanalysis, **settings):
        short = {"chains": 2, "draws": 20, "classes": 2} if variant == "paper" else {}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit has not converged: R-hat")
            return dtc.analogues.fit(gauges, fields, variant=variant, **{"eofs": 6} | short | settings)

    return fit


@pytest.fixture(scope="session")
def analogue_fits(fit_analogues):
    return {variant: fit_analogues(variant) for variant in ("default", "paper")}


@pytest.fixture
def winter_files(folder, winters):
    for data, name in zip(winters[:4], ("gauges", "reanalysis", "historical", "rcp85"), strict=True):
        dtc.save(data, f"{name}.nc")
    Path("basins.geojson").write_text(json.dumps(winters.basins))
    return folder


@pytest.fixture(scope="session")
def forecast():
    return dtc.fusion.generate(rows=16, columns=20, stations=80, seed=1)


@pytest.fixture(scope="session")
def fit_fusion(forecast):
    """Fits with chains too short to be sure of converging."""

    def fit(grid=forecast[0]["t2m"], stations=forecast[1], **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*The fit has not converged")
            return dtc.fusion.fit(grid, stations, **{"chains": 2, "draws": 100} | options)

    return fit


@pytest.fixture
def forecast_files(folder, forecast):
    forecast[0].drop_attrs(deep=False).to_netcdf("forecast.nc")
    forecast[1].drop_vars("faulty").to_dataframe().to_csv("readings.csv")
    return folder


class ObjectStore:
    """A mock S3 server on loopback. `hook(method, key)` sees each request first, and may hold it or give a status."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app
        from werkzeug.serving import make_server

        self.moto, self.hook = DomainDispatcherApplication(create_backend_app), None
        self.one_at_a_time = threading.Lock()
        self.server = make_server("127.0.0.1", 0, self.answer, threaded=True)
        self.environment = {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server.port}",
        }

    def answer(self, request, start_response):
        if not ((hook := self.hook) and (status := hook(request["REQUEST_METHOD"], request["PATH_INFO"]))):
            with self.one_at_a_time:  # or a conditional write would not be exclusive, as it is on S3
                return self.moto(request, start_response)
        return self.refuse(status, start_response)

    @staticmethod
    def refuse(status, start_response):
        start_response(f"{status} Refused", [("Content-Type", "application/xml")])
        code = {403: "AccessDenied", 501: "NotImplemented", 503: "SlowDown"}[status]
        return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]


@pytest.fixture(scope="session")
def object_store():
    store = ObjectStore()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    threading.Thread(target=store.server.serve_forever, daemon=True).start()
    yield store
    store.server.shutdown()


@pytest.fixture
def s3(object_store, monkeypatch):
    """With an empty bucket called `bucket`."""
    import fsspec

    for name, value in object_store.environment.items():
        monkeypatch.setenv(name, value)
    fsspec.get_filesystem_class("s3").clear_instance_cache()  # or it would keep the last test's environment
    storage = fsspec.filesystem("s3", use_listings_cache=False)
    storage.mkdir("bucket")
    yield storage
    object_store.hook = None
    storage.rm("bucket", recursive=True)


_MOUNT = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs -o "$1" none "$0" && shift && exec "$@"']


@pytest.fixture(scope="session")
def mounted(tmp_path_factory):
    """Gives the words that run a command with an empty file system over a folder; None where that is not allowed."""

    def words(folder, options="ro"):
        return [*_MOUNT, str(folder), options]

    trial = [*words(tmp_path_factory.mktemp("mount")), "true"]
    return words if shutil.which("unshare") and subprocess.run(trial, capture_output=True).returncode == 0 else None
