"""Make a release's stores of every kind from tiny generated data, for `tests/released/test_stores.py`.

    PYTHONPATH=CHECKOUT python tools/make_released_stores.py tests/released/stored/COMMIT

It uses only the public functions and commands. The new folder also gets `commands.json`, which lists the command that
made each store and the keys of its `--json` summary. Zarr stores and the job's folder are zipped.
"""

import contextlib
import io
import json
import runpy
import shlex
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr

import dtc

_SHORT = "--chains 2 --draws 25"
_CHAINS = f"--threshold 15 {_SHORT}"
_STORMS = "storm_rain.zarr --tracks tracks.zarr"
_WINTERS = "winter_gauges.zarr --fields reanalysis.zarr --eofs 3"
_ONE_WINTER = "--fields reanalysis.zarr --end 1991-02-28 --members 3"
_RUNS = "--fields future.zarr --historical historical.zarr"
_FORECAST = "forecast.zarr --var t2m --stations readings.nc --chains 2 --draws 50"
_BOX = "--at=-91,26,-89,28 --resolution 1"
_WITH_CYCLONES = "extremes_other_rain.zarr --at points.csv --cyclones cyclone_levels.zarr"
_FEW = "--periods 2,10 --draws 100"
# Each store, with the command that makes it from those before it.
COMMANDS = {
    "gauges.nc": "ingest gauges gauges.zarr --start 2020-07-01",
    "tracks.zarr": "ingest tracks tracks.csv",
    "tracks.nc": "ingest tracks tracks.zarr",
    "grid.zarr": "ingest grid grid.nc --vars elev_m",
    "stations.csv": "extremes stations gauges.zarr --threshold 15",
    "stations.nc": "extremes stations gauges.zarr --threshold 15",
    "thresholds.nc": "extremes thresholds gauges.zarr --thresholds 10,15,20",
    "extremes_default.zarr": f"extremes fit gauges.zarr --space elev_m {_CHAINS}",
    "extremes_paper.nc": f"extremes fit gauges.zarr --variant paper {_CHAINS}",
    "extremes_sparse.zarr": f"extremes fit gauges.zarr --sparse --space elev_m --threshold-days 8 {_SHORT}",
    "extremes_durations.zarr": f"extremes fit gauges.zarr --durations 1d,2d {_CHAINS}",
    "extremes_trend.zarr": f"extremes fit gauges.zarr --trend year {_CHAINS}",
    "extremes_hourly.zarr": f"extremes fit hourly_gauges.zarr --durations 1h,3h,6h --threshold 5 {_SHORT}",
    "levels_default.zarr": f"extremes predict extremes_default.zarr --at grid.zarr {_FEW}",
    "levels_default.tif": f"extremes predict extremes_default.zarr --at grid.nc {_FEW}",
    "levels_paper.csv": f"extremes predict extremes_paper.nc --at points.csv {_FEW}",
    "levels_sparse.nc": f"extremes predict extremes_sparse.zarr --at points.csv {_FEW}",
    "levels_durations.nc": f"extremes predict extremes_durations.zarr --at points.csv --sliding {_FEW}",
    "levels_trend.nc": f"extremes predict extremes_trend.zarr --year 2020 {_FEW}",
    "levels_hourly.nc": f"extremes predict extremes_hourly.zarr {_FEW}",
    "comparison.nc": "extremes compare extremes_default.zarr extremes_paper.nc --folds 2",
    "extremes_scores.nc": f"extremes validate gauges.zarr --folds 2 --periods 2 {_CHAINS}",
    "sensitivity.nc": f"extremes sensitivity gauges.zarr --thresholds 12 {_CHAINS}",
    "cyclones_default.zarr": f"cyclones fit {_STORMS} --totals totals.csv --reach 200 --harmonics 3",
    "cyclones_paper.zarr": f"cyclones fit {_STORMS} --variant paper --reach 200 --harmonics 2 --eofs 2 --trees 10",
    "cyclone_rain.zarr": f"cyclones simulate cyclones_default.zarr --tracks tracks.nc --storm G01 {_BOX} --members 4",
    "cyclone_totals.nc": f"cyclones simulate cyclones_paper.zarr --tracks tracks.csv --total {_BOX} --members 4",
    "cyclone_scores.zarr": f"cyclones validate {_STORMS} --reach 200 --harmonics 3 --folds 2 --members 8",
    "vortex_track.nc": "cyclones track vortex.zarr --tracks record.csv --storm 0",
    "analogues_default.zarr": f"analogues fit {_WINTERS} --draws 20 --chains 1",
    "analogues_paper.zarr": f"analogues fit {_WINTERS} --variant paper --end 1991-02-28 --classes 2 --neighbours 5 "
    "--chains 1 --draws 20",
    "projection.zarr": f"analogues simulate analogues_default.zarr {_RUNS} --basins basins.geojson --members 2",
    "daily_default.nc": f"analogues simulate analogues_default.zarr {_ONE_WINTER}",
    "daily_paper.nc": f"analogues simulate analogues_paper.zarr {_ONE_WINTER}",
    "nearest_default.csv": "analogues nearest analogues_default.zarr --date 1992-01-15",
    "nearest_paper.nc": f"analogues nearest analogues_paper.zarr --date 2082-01-15 {_RUNS}",
    "analogue_scores.zarr": f"analogues validate {_WINTERS} --draws 20 --chains 1 --folds 0 --members 10",
    "fusion_default.zarr": f"fusion fit {_FORECAST}",
    "fusion_paper.nc": f"fusion fit {_FORECAST} --variant paper",
    "fusion_maps_default.zarr": "fusion predict fusion_default.zarr --members 3",
    "fusion_maps_paper.nc": "fusion predict fusion_paper.nc --at readings.nc --members 3",
    "fusion_scores.nc": f"fusion validate {_FORECAST} --folds 2 --members 100",
    "other_rain.zarr": "hazard split gauges.zarr --tracks record.csv --start 2015-01-01",
    "extremes_other_rain.zarr": f"extremes fit other_rain.zarr {_CHAINS}",
    "cyclone_levels.zarr": "hazard cyclones cyclones_default.zarr --tracks record.csv --at points.csv --periods 2,10 "
    "--members 4 --events events.csv",
    "change.zarr": f"hazard change analogues_default.zarr {_RUNS} --durations 1d,2d --members 10",
    "table.nc": f"hazard table extremes_durations.zarr --station G001 --sliding {_FEW}",
    "table_hourly.csv": f"hazard table extremes_hourly.zarr --units in {_FEW}",
    "rarity.nc": "hazard rarity extremes_trend.zarr --station G001 --depth 60 --year 2020 --draws 100",
    "combined_levels.zarr": f"hazard levels {_WITH_CYCLONES} {_FEW}",
    "combined_table.csv": f"hazard table {_WITH_CYCLONES} --change change.zarr {_FEW}",
    "future_levels.nc": f"hazard levels extremes_durations.zarr --change change.zarr {_FEW}",
}
JOB = """\
parameters: {threshold: 15}
out: results
inputs:
  gauges: {catalog: gauge_files, path: ../gauges.zarr, frozen: true}
  fit: ../extremes_default.zarr
steps:
  stations: {command: extremes stations, gauges: inputs.gauges, threshold: $threshold, out: stations.csv}
  grid: {command: ingest grid, files: ../grid.nc, vars: elev_m, out: grid.nc}
  levels: {command: extremes predict, fit: inputs.fit, at: steps.grid, periods: [2, 10], draws: 100, out: levels.zarr}
"""
_WINTER_SHIFT = 35.0, -40.0  # degrees east and north, which bring the winters to the region of the daily gauges


def run(line: str) -> dict:
    """Run a command as `python -m dtc` would, and return its summary."""
    print(f"dtc {line}", file=sys.stderr)
    words = ["dtc", *shlex.split(line), "--json", "--quiet"]
    with mock.patch.object(sys, "argv", words), contextlib.redirect_stdout(printed := io.StringIO()):
        try:
            runpy.run_module("dtc", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise
    return json.loads(printed.getvalue())


def _ingest(kind: str, data: xr.Dataset, name: str) -> None:
    data.drop_encoding().to_netcdf(plain := Path(f"plain_{name}.nc"))
    run(f"ingest {kind} {plain} --out {name}.zarr")
    plain.unlink()


def _write_gauges() -> None:
    gauges, grid = dtc.extremes.generate(stations=9, years=15, resolution=0.8)
    _ingest("gauges", gauges.drop_dims("period").astype("f4"), "gauges")
    dtc.save(grid, "grid.nc")
    Path("points.csv").write_text("station,lon,lat,elev_m\nP1,0.8,0.9,400\nP2,2.1,1.5,900\n")
    rng, hours = np.random.default_rng(0), pd.date_range("2011-01-01 01:00", "2021-01-01", freq="h")
    wet = np.repeat(rng.random((2, len(hours) // 6)) < 0.02, 6, axis=1)
    rain = ("station", "time"), (rng.exponential(2.0, wet.shape) * wet).round(1), {"units": "mm"}
    places = {"station": ["H1", "H2"], "lon": ("station", [1.0, 1.5]), "lat": ("station", [1.0, 1.2])}
    _ingest("gauges", xr.Dataset({"precip": rain}, places | {"time": hours}), "hourly_gauges")


def _write_storms() -> None:
    rain, tracks, truth = dtc.cyclones.generate(storms=4, hours=8, resolution=0.5)
    _ingest("grid", rain.round(1), "storm_rain")
    dtc.save(tracks, "tracks.csv")
    totals = dtc.cyclones.simulate(truth, tracks, "-94,23,-86,31", resolution=1, members=1, total=True).precip_total
    totals.to_dataframe("total_mm").reset_index()[["storm", "lon", "lat", "total_mm"]].round(1).to_csv(
        "totals.csv", index=False
    )
    # One storm a year crosses the daily gauges.
    rng, hours = np.random.default_rng(0), np.arange(0, 25, 6)
    storms = []
    for number, year in enumerate(range(2006, 2021)):
        time = pd.Timestamp(year, 9, 1) + pd.to_timedelta(hours, "h")
        place = {"lon": 3.0 - 0.125 * hours, "lat": rng.uniform(0.5, 2.0) + 0.02 * hours}
        strength = {"wind": rng.uniform(25, 50), "pressure": 970.0, "rmax": 50.0}
        storms.append(pd.DataFrame({"storm": number, "time": time} | place | strength))
    pd.concat(storms).round(dict.fromkeys(("lon", "lat", "wind"), 2)).to_csv("record.csv", index=False)
    _ingest("grid", _vortex(storms[0][:3]), "vortex")


def _vortex(track: pd.DataFrame) -> xr.Dataset:
    """Make the wind and pressure of a model's storm that lies a little east of this track."""
    lon, lat = np.arange(-0.5, 6, 0.25), np.arange(-1.5, 4.5, 0.25)
    centres = (track.lon + 0.3 + 1j * track.lat).to_numpy()[:, None, None]
    radii = 111.2 * (lon + 1j * lat[:, None] - centres) / 70
    wind, dims = 40j * radii * np.exp((1 - abs(radii) ** 2) / 2), ("time", "lat", "lon")
    fields = {
        "u10": (dims, wind.real.round(1), {"units": "m s-1"}),
        "v10": (dims, wind.imag.round(1), {"units": "m s-1"}),
        "msl": (dims, (101_300 - 4000 * np.exp(-(abs(radii) ** 2))).round(), {"units": "Pa"}),
    }
    return xr.Dataset(fields, {"time": track.time.to_numpy(), "lat": lat, "lon": lon})


def _write_winters() -> None:
    region = dtc.analogues.generate(stations=4, years=5)

    def moved(data: xr.Dataset) -> xr.Dataset:
        return data.assign_coords(lon=data.lon + _WINTER_SHIFT[0], lat=data.lat + _WINTER_SHIFT[1])

    _ingest("gauges", moved(region.gauges), "winter_gauges")
    for name in ("reanalysis", "historical", "future"):
        fields = moved(getattr(region, name)).thin(lon=2, lat=2)
        for field in fields.values():  # few distinct values compress well
            step = float(field.std()) / 8
            field.values = (field.values / step).round() * step
        _ingest("grid", fields, name)
    outline = {"type": "Polygon", "coordinates": [[[1, 1], [2, 1], [2, 2], [1, 2], [1, 1]]]}
    basin = {"type": "Feature", "properties": {"name": "Square"}, "geometry": outline}
    Path("basins.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [basin]}))


def _write_forecast() -> None:
    forecast, readings = dtc.fusion.generate(rows=8, columns=8, stations=20)
    _ingest("grid", forecast[["t2m"]], "forecast")
    dtc.save(readings, "readings.nc")


def make() -> None:
    """Write every store into the working folder."""
    for write_inputs in (_write_gauges, _write_storms, _write_winters, _write_forecast):
        write_inputs()
    made = {out: {"command": line, "json_keys": list(run(f"{line} --out {out}"))} for out, line in COMMANDS.items()}
    Path("commands.json").write_text(json.dumps(made, indent=1) + "\n")
    Path("job").mkdir()
    Path("job/job.yaml").write_text(JOB)
    with contextlib.chdir("job"):
        run("run job.yaml")


def pack(source: Path, folder: Path) -> None:
    """Copy the files, and zip each folder."""
    folder.mkdir(parents=True)
    for path in sorted(source.glob("[!.]*")):
        if path.is_file():
            shutil.copy(path, folder)
            continue
        with zipfile.ZipFile(folder / f"{path.name}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=9) as archive:
            for file in sorted(filter(Path.is_file, path.rglob("*"))):
                archive.write(file, file.relative_to(source))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    if (out := Path(sys.argv[1]).resolve()).exists():
        sys.exit(f"{out} exists. A release's stores are never made again: give a new folder.")
    with tempfile.TemporaryDirectory() as scratch:
        with contextlib.chdir(scratch):
            make()
        pack(Path(scratch), out)
