"""Addresses with a login or a query open rightly, and no secret reaches what dtc prints or stores."""

import base64
import shutil
import threading
import warnings
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.io.provenance import inputs_of
from dtc.redaction import scrubbed

pytestmark = pytest.mark.usefixtures("folder")
QUERY = "dl=1&auth=hunter%2B2//x"
CATALOG = """
sources:
  n:
    driver: dtc_gauges
    args: {urlpath: "%s"}
    parameters:
      auth: {description: "", type: str, default: hunter0}
      year: {description: "", type: int, default: 2000}
"""


class Handler(BaseHTTPRequestHandler):
    """Serves the folder `site`. `?id=NAME` serves that file at any path, as a script would."""

    def do_GET(self):
        path, _, query = self.path.partition("?")
        self.server.seen.add((query, self.headers.get("Authorization")))
        file = self.server.site / (query[3:] if query.startswith("id=") else path.lstrip("/"))
        if self.server.broken or not file.is_file():
            return self.send_error(500 if self.server.broken else 404)
        first, _, last = self.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")
        data = file.read_bytes()[int(first) : int(last) + 1 if last else None]
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return self.wfile.write(data)

    def log_message(self, *_):
        pass


def write_gauge(name, station="A", amount=1):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(f"station,date,rain_mm\n{station},2000-01-01,{amount}\n{station},2000-01-02,0\n")


@pytest.fixture
def server(folder, monkeypatch):
    monkeypatch.setattr("dtc.io.storage.remote.PAUSES", (0, 0))
    write_gauge("site/2000.csv")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.site, server.seen, server.broken = Path("site").resolve(), set(), False
        server.root = f"http://me:hunter1@127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def assert_no_secret(*outcomes):
    kept = [file for file in Path().rglob("*") if file.is_file() and file.parts[0] == "out"]
    assert not [file for file in kept if b"hunter" in file.read_bytes()]
    assert "hunter" not in repr(outcomes)


@pytest.mark.parametrize("name", ["2000.csv", "rain.nc", "rain.zarr", "rain.zip"])
def test_an_address_with_a_query_opens_and_is_sent_as_written(server, cli, name):
    shutil.move(shutil.make_archive("rain", "zip", "site"), "site")
    axes = {"time": pd.date_range("2000", periods=2), "lat": [1.0, 2], "lon": [3.0, 4]}
    grid = xr.Dataset({"pr": (list(axes), np.ones((2, 2, 2)), {"units": "mm"})}, axes)
    grid.to_netcdf("site/rain.nc", engine="h5netcdf")
    grid.to_zarr("site/rain.zarr", zarr_format=2)
    kind, variable, total = ("grid", "pr", 8) if name.endswith(("nc", "zarr")) else ("gauges", "precip", 1)
    outcome = cli("ingest", kind, f"{server.root}/{name}?{QUERY}", "--out", "out/a.zarr", "--json")
    assert outcome.status == 0, outcome.err
    assert float(dtc.open_result("out/a.zarr")[variable].sum()) == total
    assert server.seen == {(QUERY, "Basic " + base64.b64encode(b"me:hunter1").decode())}
    assert_no_secret(outcome)


def test_files_that_differ_only_in_their_query_are_told_apart(server, cli):
    write_gauge("site/b.csv", "B")
    both = dtc.open_gauges([f"{server.root}/get?id=2000.csv", f"{server.root}/get?id=b.csv"])
    assert both.station.values.tolist() == ["A", "B"]
    assert len({one["fingerprint"] for one in inputs_of(both)}) == 2
    for name, action in (("2000.csv", "run"), ("2000.csv", "skip"), ("b.csv", "run")):
        step = f"{{command: ingest gauges, gauges: '{server.root}/get?id={name}', out: out/a.zarr}}"
        Path("job.yaml").write_text(f"steps: {{one: {step}}}")
        outcome = cli("run job.yaml --json")
        assert outcome.json["steps"][0]["action"] == action
        assert_no_secret(outcome)


def test_no_refusal_shows_a_secret(server, cli):
    address, server.broken = f"{server.root}/2000.csv?{QUERY}", True
    Path("ours.yaml").write_text(CATALOG % "a.csv" + "  m: {key: hunter3: [}")
    outcomes = [
        cli(*words)
        for words in (
            ("ingest", "gauges", address, "--out", "out/a.zarr"),
            ("ingest", "gauges", address.replace("hunter1", "a/hunter1"), "--out", "out/a.zarr"),
            ("ingest", "gauges", "a.csv", "--out", "out/a.zarr", "--start", address),
            ("ingest", "gauges", "catalog:gauge_files?pass=hunter2", "--out", "out/a.zarr"),
            ("ingest", "gauges", f"catalog:gauge_files?path={address}", "--out", "out/a.zarr"),
            ("extremes", "predict", "catalog:n?auth=hunter2", "--out", "out/a.zarr"),
            ("catalog", "list", "catalog:n?auth=hunter2", address),
            ("catalog", "list", "--catalog", "ours.yaml"),
            ("run", address),
        )
    ]
    assert {one.status for one in outcomes} == {2}
    assert_no_secret(*outcomes)


@pytest.mark.parametrize(
    "path",
    [
        "ROOT/{{ year }}.csv?a={{ auth }}",
        "ROOT/{{ auth }}/{{ year }}.csv",
        "ROOT/{{ env(PASS) }}/2000.csv",
        "site/2000.csv",
    ],
)
def test_a_parameter_of_any_name_is_masked_but_told_apart(server, cli, path, monkeypatch):
    Path("ours.yaml").write_text(CATALOG % path.replace("ROOT", server.root))
    names = []
    for value in ("hunter2", "hunter3"):
        monkeypatch.setenv("PASS", value)
        write_gauge(f"site/{value}/2000.csv")
        words = f"ingest gauges catalog:n?year=2000&auth={value} --catalog ours.yaml --out out/a.zarr --overwrite"
        outcomes = cli(words.replace("2000", "2001")), cli(words.replace("2000", value)), cli(words)
        assert outcomes[-1].status == 0, outcomes[-1].err
        assert_no_secret(*outcomes)
        names.append(inputs_of(dtc.open_result("out/a.zarr"))[0]["name"])
    assert names[0] != names[1]
    assert names[0].startswith("catalog:n?year=2000&auth=***")
    if "?" in path:
        assert_no_secret(cli("catalog show n --catalog ours.yaml"), cli("catalog list --catalog ours.yaml --json"))


def test_a_librarys_warning_is_redacted(cli, monkeypatch):
    def warning(_):
        warnings.warn("Two stores at https://me:hunter1@127.0.0.1/a?b=hunter2.", stacklevel=1)
        return [{"name": "n", "kind": "grid", "description": ""}]

    monkeypatch.setattr("dtc.io.catalog.describe_all", warning)
    assert cli("catalog list --json").json["warnings"] == ["Two stores at https://127.0.0.1/a."]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("'https://h/a.csv?TOKEN': gone", "'https://h/a.csv': gone"),
        ("https://me:p@ss@h/a#token=1, s3://id:se/cret@b/k", "https://h/a, s3://b/k"),
        ("http://h:80/a@b.csv s3://b/day?.csv", "http://h:80/a@b.csv s3://b/day?.csv"),
    ],
)
def test_addresses_in_a_text_are_redacted(text, shown):
    assert scrubbed(text) == shown
