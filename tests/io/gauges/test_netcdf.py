import numpy as np
import pytest
import xarray as xr

import dtc
from dtc import InputError, open_gauges
from dtc.io.cf import calendars

pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture
def cf(gauges):
    """As another program would write them: transposed, renamed, at noon, as a flux, with identifiers in bytes."""
    return xr.Dataset(
        {
            "flux": (
                ("t", "n"),
                gauges.precip.values.T.astype("f4") / 86_400,
                {"standard_name": "precipitation_flux", "units": "kg m-2 s-1"},
            ),
            "code": ("n", gauges.station.values.astype("S"), {"cf_role": "timeseries_id"}),
            "x": ("n", gauges.lon.values, {"units": "degrees_east"}),
            "latitude": ("n", gauges.lat.values),
        },
        {"t": ("t", gauges.time.values + np.timedelta64(12, "h"), {"standard_name": "time"})},
    )


@pytest.mark.parametrize("form", ["h5netcdf", "scipy", "zarr2", "zarr3"])
@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_cf_time_series(cf, gauges, form):
    if form.startswith("zarr"):
        cf.to_zarr("data", zarr_format=int(form[-1]), consolidated=False)
    else:
        cf.to_netcdf("data", engine=form)
    read = open_gauges("data")
    assert read.precip.chunks
    np.testing.assert_allclose(read.precip, gauges.precip, rtol=1e-6)
    for name in ("station", "time", "lon", "lat"):
        np.testing.assert_array_equal(read[name], gauges[name])


def test_one_series_with_scalar_coordinates(cf):
    read = open_gauges(cf.isel(n=3))
    assert read.station.values.tolist() == ["G004"]
    assert read.lon.item() == cf.x[3]


def test_files_of_other_years_and_stations_merge(gauges):
    gauges.isel(time=slice(100), station=slice(8)).to_netcdf("a.nc")
    gauges.isel(time=slice(90, 300)).to_netcdf("b.nc")
    expected = gauges.precip[:, :300].copy()
    expected[8:, :90] = np.nan
    merged = open_gauges("*.nc")
    np.testing.assert_array_equal(merged.precip, expected)
    np.testing.assert_array_equal(merged.elev_m, gauges.elev_m)

    gauges.assign(precip=gauges.precip + 1).isel(time=slice(5), station=[0]).to_netcdf("c.nc")
    with pytest.raises(InputError, match="different amounts for the same days at G001"):
        open_gauges("*.nc")


def test_months_are_refused(gauges):
    with pytest.raises(InputError, match="about 31 days apart"):
        open_gauges(gauges.isel(time=slice(40)).assign_coords(time=xr.date_range("2000", periods=40, freq="MS")))


def test_a_damaged_file_is_named(folder):
    (folder / "cut.nc").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(50))
    with pytest.raises(InputError, match=r"cut\.nc could not be opened"):
        open_gauges("cut.nc")


@pytest.mark.parametrize(("calendar", "days"), [("360_day", 90), ("noleap", 90), ("standard", 90.25)])
def test_calendars(gauges, calendar, days):
    time = xr.date_range("2040-01-01", periods=gauges.sizes["time"], calendar=calendar, use_cftime=True)
    gauges.assign_coords(time=time).to_netcdf("model.nc")
    read = open_gauges("model.nc", end="2050-12-31")
    assert calendars.date_numbers(read.time)[-1] == (20501230 if calendar == "360_day" else 20501231)
    assert dtc.extremes.stations(read, months="12-2", threshold=15).attrs["days_per_year"] == days


@pytest.mark.parametrize(
    ("text", "months", "words"),
    [
        ("4-6", (4, 5, 6), "Apr to Jun"),
        ("11-2", (1, 2, 11, 12), "Nov to Feb"),
        ("12,2", (2, 12), "Dec, Feb"),
        (7, (7,), "Jul"),
    ],
)
def test_months(text, months, words):
    assert calendars.parse_months(text) == months
    assert calendars.describe_months(months) == words


@pytest.mark.parametrize("text", ["0-3", "13", "spring", "", "4-"])
def test_bad_months(text):
    with pytest.raises(InputError, match="--months"):
        calendars.parse_months(text)
