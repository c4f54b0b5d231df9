import numpy as np
import pytest
import xarray as xr

import dtc
from dtc.io.cf.calendars import day_numbers, season_years
from dtc.io.grids.field_lookup import Archive
from dtc.io.grids.regrid import regridding

LON, LAT = np.array([-3.3, 0.0, 4.9]), np.array([41.0, 42.5, 44.2])


def maps(lon=None, days=6, calendar="standard"):
    """Linear in space, so that bilinear values are exact."""
    lon, lat = np.arange(-180, 180, 2.5) if lon is None else lon, np.arange(35, 50.1, 2.5)
    time = xr.date_range("2001-02-26", periods=days, calendar=calendar)
    values = 100_000 + 7 * np.arange(days)[:, None, None] + 3 * lat[:, None] + 2 * ((lon + 180) % 360 - 180)
    return xr.Dataset(
        {"psl": (("time", "lat", "lon"), values, {"units": "Pa"})}, {"time": time, "lat": lat, "lon": lon}
    )


def at_places(source, name="psl", lon=LON):
    field, regrid = regridding(Archive.open(source, "--fields").counterpart(name, {}), lon, LAT, "--fields")
    return np.array([regrid(run) for run in field.daily(day_numbers(field.time)).compute()])


def six_hourly(data):
    steps = [
        data.assign_coords(time=data.time + np.timedelta64(6 * step, "h")) + 10 * (step - 1.5) for step in range(4)
    ]
    return xr.concat(steps, "time").sortby("time")


def in_hectopascals(data):
    return data.assign(psl=(data.psl / 100).assign_attrs(units="hPa"))


FORMS = {
    "plain": lambda data: data,
    "0 to 360": lambda _: maps(np.arange(0, 360, 2.5)),
    "descending": lambda data: data.isel(lat=slice(None, None, -1)),
    "transposed and chunked": lambda data: data.transpose("lon", "time", "lat").chunk(lon=7, time=4),
    "ERA5's names": lambda data: data.rename(psl="msl", lon="longitude", lat="latitude", time="valid_time"),
    "hPa": in_hectopascals,
    "six-hourly": six_hourly,
    "noon": lambda data: data.assign_coords(time=data.time + np.timedelta64(12, "h")),
    "360 days": lambda _: maps(calendar="360_day"),
    "in parts": lambda data: [data.isel(time=slice(3, None)), data.isel(time=slice(3))],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_field_gives_the_same_values(form):
    expected = 100_000 + 7 * np.arange(6)[:, None] + 3 * LAT + 2 * LON
    np.testing.assert_allclose(at_places(FORMS[form](maps()))[0], expected, atol=1e-4)


def test_a_day_is_the_mean_of_the_steps_that_it_has_unless_one_is_a_fill_value():
    data = six_hourly(maps(days=3)).drop_isel(time=[0, 6, 7])
    data.psl[3, 0, 0] = -9999
    field = Archive.open(data, "").field("psl")
    expected = field.steps.where(field.steps > 0).resample(time="D").mean(skipna=False).values.reshape(1, 3, -1)
    assert np.isnan(expected).sum() == 1
    np.testing.assert_allclose(field.daily(day_numbers(field.time)), expected, 1e-14)


def test_a_global_grid_is_bridged_at_the_date_line():
    found = at_places(maps(), lon=np.array([177.5, 178.75, -180.0]))[0, 0] - 100_000 - 3 * LAT
    np.testing.assert_allclose(found, [355, -2.5, -360], atol=1e-4)


def test_a_curvilinear_grid_is_close():
    data = maps(np.arange(-10, 10, 2.5)).rename(lon="x", lat="y")
    lon, lat = xr.broadcast(data.x, data.y)
    bent = data.assign_coords(lon=lon.variable, lat=lat.variable).drop_vars(["x", "y"])
    np.testing.assert_allclose(at_places(bent), at_places(maps()), atol=2)


def test_levels_are_in_hectopascals_and_geopotential_is_height():
    height = maps().psl.expand_dims(plev=[85_000.0, 50_000.0]) * xr.DataArray([1, 2], dims="plev") * 9.80665
    data = height.assign_attrs(units="m**2 s**-2").to_dataset(name="z")
    np.testing.assert_allclose(at_places(data, "Z500"), 2 * at_places(maps()))
    assert [one.name for one in Archive.open([data, maps()], "").predictors(None, ["500"])] == ["psl", "z@500"]
    with pytest.raises(dtc.InputError, match="has the levels 850, 500 hPa"):
        Archive.open(data, "").predictors(None, None)


def test_runs_come_along_a_dimension_or_a_file_each():
    runs = [(maps() + number).assign_coords(member_id=number) for number in (1, 101)]
    np.testing.assert_array_equal(at_places(runs), at_places(xr.concat(runs, "member_id")))
    assert Archive.open(runs, "").field("psl").steps.run.values.tolist() == [1, 101]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: maps(np.arange(5, 40, 2.5)), "does not reach longitude -3.30"),
        (lambda: [maps(), maps().assign(psl=lambda data: data.psl * 2)], "more than once, first on 2001-02-26"),
        (lambda: maps(days=200).isel(time=slice(None, None, 30)), "about every 30 days"),
        (lambda: maps().rename(psl="other"), "--vars=psl=NAME"),
        (lambda: maps().expand_dims(step=2), "Besides time and space"),
    ],
)
def test_unusable_fields_are_refused(source, message):
    with pytest.raises(dtc.InputError, match=message):
        at_places(source())


def test_a_winter_takes_its_januarys_year():
    time = xr.DataArray(np.array(["2000-12-31", "2001-01-01"], "datetime64[s]"), dims="time")
    assert season_years(time, (12, 1, 2)).tolist() == [2001, 2001]
    assert season_years(time, range(1, 13)).tolist() == [2000, 2001]


def test_the_cells_of_a_grid_that_have_data_are_gauges():
    rain = maps(np.array([0.0, 2.5])).psl.rename("pr").assign_attrs(units="mm/day") % 50
    gauges = dtc.open_gauges(rain.where(rain.lat > 40).transpose("lon", "time", "lat").to_dataset(), units="mm")
    assert gauges.sizes["station"] == 8
    np.testing.assert_array_equal(gauges.precip.sel(station="45.0000_2.5000"), rain.sel(lat=45, lon=2.5))
