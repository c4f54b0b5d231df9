"""Every catalog entry, on a small replica of its archive's layout, served on loopback."""

import gzip
import socket
import threading
from collections import Counter
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import DtcWarning, InputError, open_gauges, open_grid
from dtc.io import catalog
from dtc.io.gauges.files.noaa import LONG_NAMES
from dtc.io.grids.field_lookup import Archive
from dtc.io.grids.frames import open_frames
from dtc.io.storage import remote

pytestmark = [pytest.mark.cluster, pytest.mark.usefixtures("folder")]
WORLD = {"latitude": np.arange(90.0, -91, -30), "longitude": np.arange(0.0, 360, 30)}
LEVELS = {"level": [250, 500, 850]}
TESTED = {
    "ghcn_daily",
    "ibtracs",
    "hurdat2",
    "aorc",
    "stage_iv",
    "era5_arco",
    "era5_weatherbench",
    "ncep",
    "cesm_lens",
    "cmip6",
}


class Server(ThreadingHTTPServer):
    """`drops` is how many answers to cut short, for paths that end so."""

    ranges = True

    def __init__(self):
        Path("mirror").mkdir(exist_ok=True)
        super().__init__(("127.0.0.1", 0), partial(Handler, directory=str(Path("mirror").resolve())))
        self.drops, self.asked, self.root = Counter(), Counter(), f"http://127.0.0.1:{self.server_port}"


class Handler(SimpleHTTPRequestHandler):
    def do_GET(self):
        if not (file := Path(self.translate_path(self.path))).is_file():
            return self.send_error(404)
        data, span = file.read_bytes(), self.headers.get("Range") if self.server.ranges else None
        first, last = span.removeprefix("bytes=").split("-") if span else (0, "")
        data = data[int(first) : int(last) + 1 if last else None]
        self.send_response(206 if span else 200)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        ending = next((ending for ending in self.server.drops if self.path.endswith(ending)), None)
        self.server.asked[ending] += 1
        return self.wfile.write(
            data[: len(data) // 2] if self.server.asked[ending] <= self.server.drops[ending] else data
        )

    def log_message(self, *_):
        pass


@pytest.fixture
def http(folder, monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0))
    with Server() as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def bucket(s3):
    """Uploads the mirror, for anyone to read."""

    def upload():
        s3.chmod("bucket", "public-read")
        files = [path for path in Path("mirror").rglob("*") if path.is_file()]
        s3.pipe({f"bucket/{path.relative_to('mirror')}": path.read_bytes() for path in files}, ACL="public-read")
        return "s3://bucket"

    return upload


def put(key, content):
    (path := Path("mirror", key)).parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, xr.Dataset):
        return (
            content.to_zarr(path, zarr_format=2)
            if "zarr" in key or "CMIP6" in key
            else content.to_netcdf(path, engine="h5netcdf")
        )
    return content.to_parquet(path) if isinstance(content, pd.DataFrame) else path.write_bytes(content)


def fields(units, **coords):
    """Each value is its day of the month, plus a thousandth of its level."""
    data = xr.Dataset(coords=coords)
    values = xr.DataArray(np.ones([len(one) for one in coords.values()], "f4"), coords) * data.time.dt.day
    return data.assign(
        {name: (values + data.get("level", 0) / 1000).assign_attrs(units=unit) for name, unit in units.items()}
    )


def ghcn():
    places = {"US1XX000001": (40, -105), "US1XX000002": (41, -104), "US1XX000003": (40, -104), "ZZ000000004": (0, 0)}
    put(
        "ghcnd-stations.txt",
        "".join(f"{name} {y:8.4f} {x:9.4f} 1500.0 XX A PLACE\n" for name, (y, x) in places.items()).encode(),
    )
    spans = {name: "1900 1950" if name.endswith("3") else "1999 2001" for name in places}
    put(
        "ghcnd-inventory.txt",
        "".join(f"{name} {0:8.4f} {0:9.4f} PRCP {span}\n" for name, span in spans.items()).encode(),
    )
    days = ("19991231", "20000101", "20000103", "20000104", "20010101")
    rows = [
        (name, day, "PRCP", 10 * int(name[-1]), None, "X" if day[-1] == "4" else None, "7", None)
        for name in places
        for day in days
    ]
    table = pd.DataFrame(rows, columns=LONG_NAMES)
    for by, keys in (("station", table.ID), ("year", table.DATE.str[:4])):
        for key, own in table.groupby(keys):
            put(f"parquet/by_{by}/{by.upper()}={key}/ELEMENT=PRCP/a1_0.snappy.parquet", own.drop(columns="ELEMENT"))
            put(f"csv/by_{by}/{key}.csv", own.to_csv(index=False).encode())
            put(f"csv.gz/by_{by}/{key}.csv.gz", gzip.compress(own.to_csv(index=False, header=False).encode()))


def aorc(*years, unit="kg/m^2"):
    for year in years:
        hours = pd.date_range(f"{year}-01-01", periods=48, freq="h").append(
            pd.date_range(f"{year}-12-30", periods=48, freq="h")
        )
        data = fields(
            {"APCP_surface": unit, "PRES_surface": "Pa"},
            time=hours,
            latitude=[29.0, 30, 31],
            longitude=[-96.0, -95, -94],
        )
        data.APCP_surface.encoding = {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -32767, "chunks": (48, 3, 3)}
        put(f"{year}.zarr", data)


def test_every_archive_has_a_test():
    assert {entry["name"] for entry in catalog.describe_all() if "credit" in entry["metadata"]} == TESTED


def test_ghcn_daily(bucket, s3, http):
    ghcn()
    entry = f"catalog:ghcn_daily?root={bucket()}&box=-106,39,-103,42&years=2000"
    others = ("&form=csv", "&form=csv.gz&by=year", "&by=year&anonymous=no", f"&root={http.root}&form=csv")
    for gauges in (open_gauges(entry + more, end="2000-01-04") for more in ("", *others)):
        np.testing.assert_array_equal(gauges.precip, [[1, np.nan, 1, np.nan], [2, np.nan, 2, np.nan]])
        assert (gauges.lon.values.tolist(), gauges.elev_m.values.tolist()) == ([-105, -104], [1500] * 2)
    s3.rm("bucket/parquet/by_station/STATION=US1XX000002", recursive=True)
    with pytest.warns(DtcWarning, match="no rain of US1XX000002"):
        open_gauges(entry)
    for more, message in (
        ("&stations=US1XX000002", "another form"),
        ("&box=", "needs a region"),
        ("&years=2", "1981-2010"),
    ):
        with pytest.raises(InputError, match=message):
            open_gauges(entry + more)


@pytest.mark.parametrize("ranges", [True, False])
def test_tracks(http, ranges):
    http.ranges, hours = ranges, ("00", "06")
    lines = [f"20010801, {hour}00,  , HU, 25.0N,  80.5W, 100,  950" + ",    0" * 13 for hour in hours]
    put("hurdat2-1851-2025-092326.txt", "\n".join(["AL012001,  ANA,  2,", *lines]).encode())
    lines = [f"2001213N25280,2001,NA,ANA,2001-08-01 {hour}:00:00,25,-80.5,main,AL012001,100, " for hour in hours]
    header = [
        "SID,SEASON,BASIN,NAME,ISO_TIME,LAT,LON,TRACK_TYPE,USA_ATCF_ID,USA_WIND,USA_PRES",
        " ,Year, , , ,deg,deg, , ,kts,mb",
    ]
    put("csv/ibtracs.NA.list.v04r01.csv", "\n".join(header + lines).encode())
    along = ("storm", "date_time")
    arrays = {
        name: (along, [[value] * 2])
        for name, value in {"lat": 25.0, "lon": -80.5, "usa_wind": 100.0, "usa_atcf_id": b"AL012001"}.items()
    }
    arrays |= {
        "sid": ("storm", [b"2001213N25280"]),
        "time": (along, [[52122.0, 52122.25]], {"units": "days since 1858-11-17"}),
    }
    put("netcdf/IBTrACS.NA.v04r01.nc", xr.Dataset(arrays))
    for entry in ("hurdat2?", "ibtracs?subset=NA&", "ibtracs?subset=NA&form=netcdf&"):
        tracks = dtc.open_tracks(f"catalog:{entry}root={http.root}/")
        assert (tracks.storm.item(), tracks.lon.values.tolist()) == ("AL012001", [[-80.5] * 2])
        np.testing.assert_allclose(tracks.wind, 51.44, atol=0.01)
    with pytest.raises(InputError, match=r"hurdat2-old.txt: no such file.*release="):
        dtc.open_tracks(f"catalog:hurdat2?root={http.root}&release=old")


def test_aorc(bucket):
    aorc(2016, 2017)
    aorc(2019, unit="m")
    entry = f"catalog:aorc?root={bucket()}&box=-95,29,-94,30"
    daily = open_gauges(f"{entry}&years=2016-2017", daily=True, start="2016-12-31", end="2016-12-31")
    assert daily.precip.values.tolist() == [[23 * 31 + 1]] * 4  # its last hour is in the next year's store
    (frames,), _ = open_frames(f"{entry}&year=2017")
    assert (frames.field("APCP_surface").shape, frames.field("APCP_surface").chunks) == ((96, 2, 2), None)
    for more, message in (
        ("", "needs years="),
        ("&years=2018", "2018.zarr: no such file"),
        ("&years=2019", "expects kg/m"),
    ):
        with pytest.raises(InputError, match=message):
            open_grid(entry + more)


def test_stage_iv(http):
    name = "Total_precipitation_surface_1_Hour_Accumulation"
    data = fields({name: "kg m-2"}, time=pd.date_range("2002", periods=72, freq="h"), y=range(4), x=range(5))
    put(
        "gdp/stageiv_combined.zarr",
        data.assign_coords(latitude=30 + data.y + data.x / 10, longitude=-100 + data.x - data.y / 10),
    )
    found = open_grid(f"catalog:stage_iv?root={http.root}&start=2002-01-02&end=2002-01-02&box=-99.5,30,-97.5,32")
    assert (found[name].shape, float(found[name].mean())) == ((24, 2, 2), 2)


def test_both_copies_of_era5(http, cli):
    data = fields(
        {"geopotential": "m**2 s**-2"}, time=pd.date_range("1939-12-30", periods=24 * 6, freq="h"), **LEVELS, **WORLD
    )
    put(
        "ar/full_37-1h-0p25deg-chunk-1.zarr-v3",
        data.assign_attrs(valid_time_start="1940-01-01", valid_time_stop="1940-01-03"),
    )
    coarse = data.sel(time=slice("1940", "1940-01-03", 6)).sortby("latitude").transpose(..., "longitude", "latitude")
    put("datasets/era5/1959-2023_01_10-6h-240x121_equiangular_with_poles_conservative.zarr", coarse)
    for name in ("era5_arco", "era5_weatherbench"):
        entry = f"catalog:{name}?root={http.root}&vars=geopotential&levels=500&hours=0,12&box=-30,0,30,60"
        assert cli("ingest", "grid", entry, "--out", f"{name}.zarr", "--workers", 1).status == 0
        found = dtc.open_result(f"{name}.zarr").geopotential
        assert (found.lon.values.tolist(), found.mean(["lon", "lat", "level"]).values.tolist()) == (
            [-30, 0, 30],
            [1.5, 1.5, 2.5, 2.5, 3.5, 3.5],
        )


@pytest.mark.parametrize("ranges", [True, False])
def test_ncep(http, cli, ranges):
    http.ranges = ranges
    for year in (1999, 2000):
        days = pd.date_range(str(year), f"{year}-12-31")
        put(f"Dailies/pressure/hgt.{year}.nc", fields({"hgt": "m"}, time=days, **LEVELS, **WORLD))
        put(f"Dailies/surface/slp.{year}.nc", fields({"slp": "Pascals"}, time=days, **WORLD))
    entry = f"catalog:ncep?root={http.root}&years=1999-2000"
    height, pressure = Archive.open([entry, f"{entry}&vars=slp"], "").predictors(None, ["500"])
    assert (height.name, len(pressure.time), float(height.steps[0, -1].mean())) == ("hgt@500", 731, 31.5)
    assert cli("ingest", "grid", entry, "--levels", 850, "--out", "z.nc", *["--workers", 1] * ranges).status == 0
    assert float(dtc.open_result("z.nc").hgt[0].mean()) == pytest.approx(1.85)


def test_cesm_lens(bucket):
    for experiment, year, names in (("20C", 2005, ("PSL", "Z500")), ("RCP85", 2006, ("PSL", "PRECT"))):
        for name, bound in zip(names, ("nbnd", "hist_interval"), strict=True):
            days = xr.date_range(f"{year}-01-01 12:00", periods=40, calendar="noleap")
            data = fields(
                {name: {"PSL": "Pa", "Z500": "m", "PRECT": "m/s"}[name]}, member_id=[1, 2, 101], time=days, **WORLD
            )
            edges = np.column_stack([days.shift(hours, "h") for hours in (-12, 12)])
            put(f"atm/daily/cesmLE-{experiment}-{name}.zarr", data.assign_coords(time_bnds=(("time", bound), edges)))
    entry = f"catalog:cesm_lens?root={bucket()}"
    assert open_grid(f"{entry}&vars=PSL,PRECT&members=2,101&end=2006-01-31").PRECT.shape == (2, 31, 7, 12)
    past = Archive.open(f"{entry}&experiment=20C&vars=PSL,Z500", "").counterpart("hgt@500", {})
    assert past.steps.run.values.tolist() == [1, 2, 101]
    with pytest.raises(InputError, match=r"RCP85-Z500.zarr: no such file.*only for 20C"):
        open_grid(f"{entry}&vars=Z500")


def test_cmip6(bucket):
    rows = []
    for member, version, shift in (
        ("r1i1p1f1", "20180701", 0),
        ("r1i1p1f1", "20170101", 500),
        ("r2i1p1f1", "20180701", 1),
    ):
        key = f"CMIP6/ScenarioMIP/LAB/ESM/ssp585/{member}/day/psl/gr1/v{version}"
        data = fields({"psl": "Pa"}, time=xr.date_range("2015", periods=5, calendar="360_day"), **WORLD)
        put(key, data.assign(psl=(data.psl + shift).assign_attrs(units="Pa")).assign_attrs(variant_label=member))
        rows.append(f"ScenarioMIP,LAB,ESM,ssp585,{member},day,psl,gr1,s3://elsewhere/{key}/,,{version}\n")
    header = "activity_id,institution_id,source_id,experiment_id,member_id,table_id,variable_id,grid_label,"
    header += "zstore,dcpp_init_year,version\n"
    put("pangeo-cmip6.csv", "".join([header, *rows]).encode())
    entry = f"catalog:cmip6?root={bucket()}&model=ESM"
    both = f"{entry}&experiment=ssp585&members=r1i1p1f1,r2i1p1f1"
    assert Archive.open(both, "").field("psl").steps[:, 0, 0, 0].values.tolist() == [1, 2]
    assert open_grid(both).psl[:, 0, 0, 0].values.tolist() == [1, 2]
    with pytest.raises(InputError, match="no experiment_id historical; the index offers ssp585"):
        open_grid(entry)


def test_the_templates_for_a_users_own_files(bucket):
    for day, stream in (("2020-08-31", 400), ("2020-09-01", 401), ("2021-01-01", 400)):
        data = fields({"SLP": "Pa"}, time=pd.date_range(f"{day} 00:30", periods=24, freq="h"), **WORLD)
        put(f"{day[:4]}/{day[5:7]}/MERRA2_{stream}.tavg1_2d_slv_Nx.{day.replace('-', '')}.nc4", data)
    for hour in range(3):
        maps = {
            name: (("Time", "south_north", "west_east"), one[None])
            for name, one in zip(("XLONG", "XLAT"), np.meshgrid([1.0, 2], [5.0, 6]), strict=True)
        }
        stamp = f"2020-01-01_0{hour}:00:00"
        put(
            f"wrfout_d02_{stamp}",
            xr.Dataset(
                maps
                | {
                    "RAINNC": (maps["XLAT"][0], np.full((1, 2, 2), hour), {"units": "mm"}),
                    "Times": ("Time", [stamp.encode()]),
                }
            ),
        )
    for root in ("mirror", bucket()):
        assert open_grid(f"catalog:merra2_files?root={root}&years=2020").SLP[::24, 0, 0].values.tolist() == [31, 1]
        frames, _ = open_frames(f"catalog:wrf_files?root={root}&domain=2")
        assert (len(frames), len({one.run for one in frames} - {None})) == (3, 1)
        assert open_grid(f"catalog:wrf_files?root={root}&domain=2").RAINNC[:, 0, 0].values.tolist() == [0, 1, 2]


def test_a_broken_connection_is_tried_three_times_and_never_read_as_missing(http, cli):
    aorc(2017)
    ingest = ("ingest", "grid", f"catalog:aorc?root={http.root}&years=2017", "--out", "rain.zarr")
    http.drops["APCP_surface/1.0.0"] = 5
    outcome = cli(*ingest)
    assert (outcome.status, http.asked["APCP_surface/1.0.0"]) == (2, 3)
    assert "2017.zarr: could not read APCP_surface/1.0.0" in outcome.err
    assert cli(*ingest, "--resume").status == 0  # after two more breaks
    assert float(dtc.open_result("rain.zarr").APCP_surface[-1].mean()) == pytest.approx(31)

    ghcn()
    http.drops["0001.csv"] = 99
    with pytest.raises(InputError, match=r"0001.csv: could not read it"):
        open_gauges(f"catalog:ghcn_daily?root={http.root}&form=csv&stations=US1XX000001")
    assert http.asked["0001.csv"] == 3


@pytest.mark.parametrize("root", ["http://{}", "s3://bucket"])
def test_a_refused_connection_is_not_called_a_missing_file(s3, cli, monkeypatch, root):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{address}")
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
        outcome = cli("ingest", "grid", f"catalog:aorc?root={root.format(address)}&years=2017", "--out", "rain.zarr")
    assert (outcome.status, list(Path().glob("rain*"))) == (2, [])
    assert "2017.zarr: could not reach it" in outcome.err
