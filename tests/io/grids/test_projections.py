"""Rotated and projected axes are never taken for longitude and latitude."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.fusion.data.field import read_grid
from dtc.io.grids.field_lookup import Archive
from dtc.io.grids.frames import open_frames
from dtc.io.grids.projections import unrotated
from dtc.io.grids.winds import WindFields
from dtc.io.places.targets import open_target

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
ROTATED = {"standard_name": "grid_longitude"}, {"standard_name": "grid_latitude"}
READERS = {
    "grid": dtc.open_grid,
    "gauges": dtc.open_gauges,
    "target": open_target,
    "fields": lambda path: Archive.open(path, "--fields").field("pr").steps,
    "rain": lambda path: open_frames(path)[0][0].data,
    "fusion": lambda path: read_grid(path, None, None),
}


def grid(x="lon", y="lat", attrs=({}, {}), mapping=POLE):
    coords = {"time": pd.date_range("2001-01-01", periods=4), x: (x, [0, 1.0], attrs[0]), y: (y, [0, 1.0], attrs[1])}
    data = xr.Dataset({"pr": (("time", y, x), np.arange(16.0).reshape(4, 2, 2) % 5, {"units": "mm"})}, coords)
    if mapping:
        data.pr.attrs["grid_mapping"] = "crs"
        data["crs"] = (), 0, mapping
    return data


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("axes", [("lon", "lat", ROTATED), ("rlon", "rlat"), ("longitude", "latitude"), ("x", "y")])
def test_a_rotated_pole_gets_its_true_positions(folder, reader, axes):
    grid(*axes).to_netcdf("g.nc")
    found = READERS[reader]("g.nc")
    # The origin of the rotated grid lies 90 degrees from its pole, on the opposite meridian.
    np.testing.assert_allclose([found.lon.values.flat[0], found.lat.values.flat[0]], [18, 50.75])
    assert found.lon.size == 4


@pytest.mark.parametrize("pole", [(-162, 39.25, 0), (83, 42.5, 0), (141.38, 60.31, 30), (10, -35, 180)])
def test_the_rotation_is_that_of_proj(pole):
    warp = pytest.importorskip("rasterio.warp")
    x, y = np.random.default_rng(0).uniform(-60, 60, (2, 50))
    rotated = f"+proj=ob_tran +o_proj=longlat +lon_0={180 + pole[0]} +o_lat_p={pole[1]} +o_lon_p={pole[2]} +R=6371000"
    names = ("grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude")
    expected = warp.transform(rotated, "+proj=longlat +R=6371000", x, y)
    np.testing.assert_allclose(unrotated(x, y, dict(zip(names, pole, strict=True))), expected, atol=1e-8)


def test_a_saved_rotated_grid_reads_back_the_same(folder):
    grid(attrs=ROTATED).to_netcdf("g.nc")
    first = dtc.open_grid("g.nc", variables="pr")
    dtc.save(first, "g.zarr")
    xr.testing.assert_equal(dtc.open_grid("g.zarr"), first)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (grid(attrs=ROTATED, mapping=None), "rotated pole whose position.* 2-D variables lon and lat"),
        (grid(attrs=({"units": "km"}, {"units": "km"}), mapping=None), "map projection.* 2-D variables"),
        (grid("x", "y", mapping={"grid_mapping_name": "polar_stereographic"}), "polar_stereographic.* 2-D variables"),
        (grid(mapping={"crs_wkt": 'PROJCS["UTM zone 13N",GEOGCS[]]'}), "UTM zone 13N.* 2-D variables"),
        (grid(attrs=({"units": "degrees_east"}, {"units": "degrees_north"})), "remove the attribute grid_mapping"),
    ],
)
def test_other_axes_are_refused(folder, reader, data, message):
    data.to_netcdf("g.nc")
    with pytest.raises(dtc.InputError, match=message):
        READERS[reader]("g.nc")


def test_true_positions_in_the_file_are_used(folder):
    data = grid(attrs=({"units": "km"}, {"units": "km"}), mapping={"grid_mapping_name": "polar_stereographic"})
    places = {"longitude": [[10, 11], [10.1, 11.1]], "latitude": [[60, 60.1], [61, 61.1]]}
    data.assign({name: (("lat", "lon"), values) for name, values in places.items()}).to_netcdf("g.nc")
    assert dtc.open_gauges("g.nc").lon.values.tolist() == [10, 11, 10.1, 11.1]


def test_wind_on_a_rotated_pole_must_say_that_it_points_east():
    data = grid().assign(u10=lambda data: data.pr, v10=lambda data: data.pr)
    with pytest.raises(dtc.InputError, match=r"u10 is on a rotated pole.*eastward_wind"):
        WindFields.of(open_frames(data)[0][0], 850)
    with pytest.raises(dtc.InputError, match="v10 is on a rotated pole"):
        Archive.open(data, "--fields").field("v10")
    data["u10"] = data.u10.assign_attrs(standard_name="eastward_wind")
    data["v10"] = data.v10.assign_attrs(standard_name="northward_wind")
    assert WindFields.of(open_frames(data)[0][0], 850).steering == ("u10", "v10")


@pytest.mark.parametrize(("calendar", "third"), [("standard", 20010301.5), ("360_day", 20010229.5)])
def test_an_absolute_time_axis_is_decoded(folder, calendar, third):
    days = [20010227.5, 20010228.5, third, third + 1]
    time = xr.Variable("time", days, {"units": "day as %Y%m%d.%f", "calendar": calendar})
    grid(mapping=None).assign_coords(time=time).to_netcdf("g.nc")
    assert dtc.open_grid("g.nc").time.dt.strftime("%Y%m%d %H").values.tolist() == [f"{int(day)} 12" for day in days]
    assert dtc.open_gauges("g.nc").precip.count() == 16


def test_a_geotiff_is_named_as_such(folder):
    Path("dem.tif").write_bytes(b"II*\0" + bytes(100))
    with pytest.raises(dtc.InputError, match=r"is a GeoTIFF.*gdalwarp"):
        open_target("dem.tif")
