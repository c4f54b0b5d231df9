"""Each habit of real grids, in every model that takes one: the result must be that of a clean file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import InputError, open_gauges, open_grid
from dtc.analogues.prediction.native_rain import own_rain
from dtc.fusion.preparation import prepare, split_options
from dtc.io.cf.calendars import day_numbers
from dtc.io.grids.cells import Window
from dtc.io.grids.field_lookup import Archive
from dtc.io.grids.frames import open_frames
from dtc.io.grids.rain import RainOptions, rain_series

pytestmark = pytest.mark.filterwarnings("ignore:.*read as a running total|.*times repeat")
LON, LAT, HOUR = np.arange(-3.0, 4), np.arange(40.0, 46), pd.Timedelta("1h")
ENDS = pd.date_range("2050-01-01 01:00", periods=96, freq="h")
_rng = np.random.default_rng(0)
MM = ((_rng.random((96, 6, 7)) < 0.5) * _rng.gamma(1, 2, (96, 6, 7))).round(1)
DAILY = MM.reshape(4, 24, 6, 7).sum(1)
PLACES = pd.DataFrame({"lon": np.tile(LON, 6), "lat": np.repeat(LAT, 7)})


def clean():
    """Rain, and a height that is 5000 m more than it."""
    dims = ("time", "lat", "lon")
    variables = {"tp": (dims, MM.copy(), {"units": "mm"}), "z": (dims, 5000 + MM, {"units": "m"})}
    return xr.Dataset(variables, {"time": ENDS, "lat": LAT, "lon": LON})


def rain_as(data, values, units="mm"):
    return data.assign(tp=(data.tp.dims, np.asarray(values), {"units": units}))


def half_hours(data):
    rates = data.isel(time=np.arange(96).repeat(2)).assign_coords(
        time=pd.date_range("2050-01-01 00:30", periods=192, freq="30min")
    )
    return rain_as(rates, rates.tp, "mm/hr")


def two_versions(data):
    early = xr.DataArray(np.arange(96) < 50, dims="time")
    return xr.concat([data.where(early), data.where(~early)], pd.Index([1, 5], name="expver")).transpose("time", ...)


def from_the_data_store(data):
    level = (data.z * 9.80665).expand_dims(pressure_level=[500.0], axis=1).assign_attrs(units="m**2 s**-2")
    data = rain_as(data, MM / 1000, "m").assign(z=level).assign_coords(number=0, expver=("time", ["0001"] * 96))
    return data.rename(time="valid_time", lat="latitude", lon="longitude").sortby("latitude", ascending=False)


def forecasts(data):
    starts, steps = ENDS[::12] - HOUR, pd.to_timedelta(np.arange(1, 13), "h")
    variables = {
        key: (("time", "step", "lat", "lon"), one.values.reshape(8, 12, 6, 7), one.attrs) for key, one in data.items()
    }
    shaped = xr.Dataset(variables, {"time": starts, "step": steps, "lat": LAT, "lon": LON})
    return shaped.assign_coords(valid_time=shaped.time + shaped.step)


def packed(data):
    """Each file on a scale of its own, on which zero is no step."""
    parts = [data.isel(time=slice(first, first + 48)).copy() for first in (0, 48)]
    for part, step in zip(parts, (7.1e-4, 5.3e-4), strict=True):
        part.tp.encoding = {"dtype": "int16", "scale_factor": step, "add_offset": 9.0001, "_FillValue": -32767}
    return parts


def in_turn(data):
    parts = [data.isel(time=slice(first, first + 30)) for first in (72, 0, 48, 24)]
    return [HABITS["0 to 360"](parts[0]), HABITS["descending"](parts[1]), *parts[2:]]


def calendar(name):
    return lambda data: data.assign_coords(
        time=xr.date_range(str(ENDS[0]), periods=96, freq="h", calendar=name, use_cftime=True)
    )


HABITS = {
    "clean": lambda data: data,
    "0 to 360": lambda data: data.assign_coords(lon=LON % 360).sortby("lon"),
    "descending": lambda data: data.sortby("lat", ascending=False),
    "transposed": lambda data: data.transpose("lon", "time", "lat"),
    "noleap": calendar("noleap"),
    "360_day": calendar("360_day"),
    "metres": lambda data: rain_as(data, MM / 1000, "m"),
    "inches": lambda data: rain_as(data, MM / 25.4, "inches"),
    "m/s": lambda data: rain_as(data, MM / 3.6e6, "m/s"),
    "flux": lambda data: rain_as(data, MM / 3600, "kg m-2 s-1"),
    "since midnight": lambda data: rain_as(data, MM.reshape(4, 24, 6, 7).cumsum(1).reshape(MM.shape)),
    "since the start": lambda data: rain_as(
        xr.concat([data.isel(time=[0]).assign_coords(time=[ENDS[0] - HOUR]), data], "time"),
        np.vstack([0 * MM[:1], MM.cumsum(0)]),
    ),
    "half hours": half_hours,
    "tiny negatives": lambda data: rain_as(data, np.where(MM > 0, MM, -1e-6)),
    "expver": two_versions,
    "data store": from_the_data_store,
    "forecast steps": forecasts,
    "packed": packed,
    "overlapping files": in_turn,
}


@pytest.fixture(scope="module", params=HABITS)
def files(request, tmp_path_factory):
    folder, parts = tmp_path_factory.mktemp("grid"), HABITS[request.param](clean())
    for index, part in enumerate(parts if isinstance(parts, list) else [parts]):
        part.to_netcdf(folder / f"{index}.nc", engine="h5netcdf")
    return folder


def by_place(values, lon, lat):
    """From (time, cell) to the clean order."""
    return values[:, np.lexsort(((np.ravel(lon) + 180) % 360, np.ravel(lat)))].reshape(-1, 6, 7)


def test_as_gauges(files):
    gauges = open_gauges(files, daily=True, end="2050-12-31").dropna("time")
    assert gauges.station.values[1] == "40.0000_-2.0000"
    np.testing.assert_allclose(gauges.precip.values.T.reshape(DAILY.shape), DAILY, atol=0.01)
    assert str(gauges.time.values[0])[:10] == "2050-01-01"


def test_as_a_field_to_check(files):
    days = pd.date_range("2050", periods=4)
    gauges = xr.Dataset(
        {"precip": (("station", "time"), DAILY.reshape(4, -1).T)},
        {"time": days} | {k: ("station", v) for k, v in PLACES.items()},
    )
    study, *_ = prepare(
        files,
        None,
        *split_options(None, {"variable": "tp", "gauges": gauges, "end": "2050-12-31", "bbox": "-3,40,3,45"}),
    )
    np.testing.assert_allclose(study.stations["model"], DAILY.reshape(4, -1), atol=0.01)
    np.testing.assert_allclose(study.grid["model"].sortby("lat").transpose("time", "lat", "lon"), DAILY, atol=0.01)


def test_as_a_storms_rain(files):
    (series,) = rain_series(open_frames(files)[0], RainOptions())
    whole = Window(slice(None), (slice(None),))
    series = replace(series, running=series.looks_running(series.ends, whole)) if series.running is None else series
    values = series.read(ENDS.values.astype("datetime64[s]"), whole)[0]
    found = by_place(values.reshape(96, -1), *series.mesh(series.ends[0]).cells(whole))
    np.testing.assert_allclose(found[1:], MM[1:], atol=0.001)


def test_as_fields_and_a_models_own_rain(files):
    archive = Archive.open(files, "--fields")
    field = archive.counterpart("z", {})
    middle = field.time[1:4]
    expected = MM[23:95].reshape(3, 24, 6, 7)  # each step by the date that it bears
    if field.steps.sizes["time"] == 192:
        expected = (expected + MM[24:].reshape(3, 24, 6, 7)) / 2
    found = by_place(field.daily(day_numbers(middle)).compute()[0], *field.places())
    np.testing.assert_allclose(found, 5000 + expected.mean(1), atol=1e-3)
    rain = own_rain(archive, middle, PLACES.lon.values, PLACES.lat.values).compute()
    np.testing.assert_allclose(rain.reshape(3, 6, 7), expected.sum(1), atol=0.01)


@pytest.mark.parametrize("habit", ["0 to 360", "descending", "transposed", "data store"])
def test_as_a_target(habit, fit, grid, folder):
    plain = grid[["elev_m"]].drop_attrs(deep=False)
    other = {
        "0 to 360": plain.assign_coords(lon=plain.lon % 360).sortby("lon"),
        "descending": plain.sortby("lat", ascending=False),
        "transposed": plain.transpose("lon", "lat"),
        "data store": plain.expand_dims(valid_time=ENDS[:1]).rename(lat="latitude", lon="longitude"),
    }[habit]
    other.to_netcdf("target.nc")
    expected, found = (dtc.extremes.predict(fit, at, periods=10, draws=100).return_level for at in (plain, "target.nc"))
    found = found.assign_coords(lon=(found.lon + 180) % 360 - 180).sortby(["lat", "lon"])
    np.testing.assert_allclose(found, expected, rtol=0.03)


@pytest.mark.parametrize("stamp", ["00:00", "12:00", "end of the day"])
def test_days_keep_their_dates(stamp, folder):
    days = pd.date_range("2050", periods=4)
    data = xr.Dataset({"pr": (("time", "lat", "lon"), DAILY, {"units": "mm/day"})}, {"lat": LAT, "lon": LON})
    data["time"] = days + {"00:00": 0, "12:00": 12, "end of the day": 24}[stamp] * HOUR
    data["time_bnds"] = ("time", "nv"), np.column_stack([days, days + 24 * HOUR])
    data.to_netcdf("days.nc")
    np.testing.assert_allclose(open_gauges("days.nc", end="2050-01-02").precip[0], DAILY[:2, 0, 0])
    assert (Archive.open("days.nc", "").field("pr").time == days).all()
    assert open_grid("days.nc", start="2050-01-04").pr.values.tolist() == DAILY[3:].tolist()


@pytest.mark.parametrize("fill", [np.nan, -9999, 1e20])
def test_cells_that_are_always_missing_are_no_gauges(fill):
    data = clean()
    data.tp[:, 0, :3] = fill
    assert open_gauges(data).sizes["station"] == 39


@pytest.mark.parametrize("options", [{"bbox": "10,40,12,45"}, {"start": "2051"}, {"levels": 850}, {"variables": "q"}])
def test_an_empty_selection_is_an_error(options, folder):
    from_the_data_store(clean()).to_netcdf("era5.nc")
    with pytest.raises(InputError, match=r"No cell|No data|no level 850|no q"):
        open_grid("era5.nc", **options)


@pytest.mark.parametrize("step", [6, 24])
def test_era5_fetched_for_some_hours_only_is_pointed_out(step):
    with pytest.warns(dtc.DtcWarning, match="fetch all 24"):
        open_gauges(from_the_data_store(clean()).isel(valid_time=slice(step - 1, None, step)))


def test_files_of_other_runs_or_units_do_not_pass_for_one_grid(folder):
    clean().to_netcdf("a.nc")
    rain_as(clean(), MM + 1).to_netcdf("b.nc")
    rain_as(clean(), MM, "m").assign_coords(time=ENDS + 96 * HOUR).to_netcdf("c.nc")
    for other, message in (("b.nc", "differ in tp"), ("c.nc", "2 different units")):
        with pytest.raises(InputError, match=message):
            open_grid("a.nc", other)


def test_years_of_files_stored_an_hour_to_a_chunk_make_few_tasks(folder):
    for year in range(2001, 2007):
        hours = pd.date_range(str(year), f"{year}-12-31 23:00", freq="h")
        data = xr.Dataset(
            {"pr": (("time", "lat", "lon"), np.ones((len(hours), 2, 2), "f4"), {"units": "mm"})},
            {"time": hours, "lat": LAT[:2], "lon": LON[:2]},
        )
        data.to_netcdf(f"{year}.nc", encoding={"pr": {"chunksizes": (1, 2, 2)}})
    field = Archive.open("2*.nc", "").field("pr")
    for array in (
        open_grid("2*.nc").pr.data,
        open_gauges("2*.nc", daily=True).precip.data,
        field.daily(day_numbers(field.time)),
    ):
        assert len(array.dask) < 200
    assert open_grid("2*.nc").pr.data.name == open_grid("2*.nc").pr.data.name  # as --resume needs


def test_a_grid_that_only_claims_to_be_vast_is_refused_unread(folder):
    import zarr

    clean().to_zarr("vast.zarr", zarr_format=2, consolidated=False)
    for name in ("time", "tp", "z"):
        array = zarr.open_array(f"vast.zarr/{name}", mode="r+")
        array.resize((10**10, *array.shape[1:]))
    with pytest.raises(InputError, match=r"too many for dtc|could not be opened"):
        open_grid("vast.zarr")


def test_grib(cli, folder):
    import eccodes

    grid = {"Ni": 7, "Nj": 6, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    corners = {"latitudeOfFirst": 45, "longitudeOfFirst": 357, "latitudeOfLast": 40, "longitudeOfLast": 3}
    grid |= {f"{key}GridPointInDegrees": value for key, value in corners.items()}
    with Path("era5.grib").open("wb") as file:
        for index in range(48):
            start = ENDS[index // 12 * 12] - HOUR
            when = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
            own = [
                (
                    {"shortName": "tp", "stepType": "accum", "stepRange": f"{index % 12}-{index % 12 + 1}"} | when,
                    MM[index] / 1000,
                )
            ]
            own += [({"shortName": "msl"} | when, 1e5 + MM[index])] * (index % 12 == 0)
            for keys, values in own:
                message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
                for key, value in (grid | keys | {"bitsPerValue": 24}).items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_set_values(message, values[::-1].ravel())
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    np.testing.assert_allclose(
        open_gauges("era5.grib", daily=True).precip.values.T.reshape(2, 6, 7), DAILY[:2], atol=0.01
    )
    assert cli("ingest grid era5.grib --vars msl --bbox -1,41,1,42 --out msl.zarr").status == 0
    np.testing.assert_allclose(dtc.open_result("msl.zarr").msl.sortby("lat"), 1e5 + MM[:48:12, 1:3, 2:5], atol=0.02)
    assert sorted(path.name for path in Path().iterdir()) == ["era5.grib", "msl.zarr"]
