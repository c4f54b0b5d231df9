from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dtc
from dtc import InputError, open_gauges, open_grid, save
from dtc.io import catalog
from dtc.io.places.targets import open_points, open_target

pytestmark = pytest.mark.usefixtures("folder")


@pytest.fixture
def world(folder):
    lon, lat, time = np.arange(0, 360, 10.0), np.arange(80, -81, -10.0), xr.date_range("2000", periods=6)
    values = lon + 0 * lat[:, None] + np.zeros((6, 1, 1))
    data = xr.Dataset(
        {"east": (("time", "latitude", "longitude"), values)}, {"longitude": lon, "latitude": lat, "time": time}
    )
    data.isel(time=slice(4)).to_netcdf("a.nc")
    data.isel(time=slice(4, None)).to_netcdf("b.nc")


@pytest.mark.usefixtures("world")
@pytest.mark.parametrize(("bbox", "lons"), [("-20,0,10,20", [-20, -10, 0, 10]), ("170,0,-170,20", [170, 180, 190])])
@pytest.mark.parametrize("out", ["part.zarr", "part.nc"])
def test_boxes_across_either_seam_are_stored(bbox, lons, out):
    save(open_grid("?.nc", bbox=bbox, end="2000-01-05"), out)
    part = xr.open_dataset(out)
    assert part.lon.values.tolist() == lons
    assert part.east.shape == (5, 3, len(lons))
    assert (part.east == part.lon % 360).all()


@pytest.mark.usefixtures("world")
@pytest.mark.parametrize(
    ("options", "message"),
    [({"bbox": "1,1,2,2"}, "No cell"), ({"bbox": "1,2,3"}, "west,south"), ({"variables": "z"}, "among east")],
)
def test_bad_selections(options, message):
    with pytest.raises(InputError, match=message):
        open_grid("a.nc", **options)


def test_a_box_target():
    box = open_target("179,-1,-179,0", 0.5)
    assert box.lon.values.tolist() == [179, 179.5, 180, 180.5, 181]
    assert box.lat.values.tolist() == [-1, -0.5, 0]
    for resolution, message in ((None, "--resolution=0.05"), (1e-6, "Raise --resolution")):
        with pytest.raises(InputError, match=message):
            open_target((0, 0, 1, 1), resolution)


CATALOG = """
sources:
  network:
    driver: dtc_gauges
    args: {urlpath: "{{ CATALOG_DIR }}{{ year }}.csv", stations: "{{ CATALOG_DIR }}sites.csv"}
    parameters:
      year: {description: The year, type: int, default: 2000, min: 2000, max: 2001}
  sites:
    driver: dtc_points
    args: {urlpath: "{{ CATALOG_DIR }}sites.csv"}
  foreign:
    driver: some.other.Source
    args: {urlpath: x}
"""


@pytest.fixture
def own(folder):
    Path("sites.csv").write_text("station,lon,lat\nA,1,2\n")
    for year in (2000, 2001):
        Path(f"{year}.csv").write_text(f"station,date,rain_mm\nA,{year}-01-01,{year - 1990}\n")
    Path("own.yaml").write_text(CATALOG)
    return {"catalog_file": "own.yaml"}


def test_catalog_parameters_apply(own):
    assert open_gauges("catalog:network", **own).precip.values.item() == 10
    gauges = open_gauges("catalog:network?year=2001", **own)
    assert (gauges.precip.values.item(), gauges.lat.item()) == (11, 2)
    assert open_points("catalog:sites", **own).lon.item() == 1
    assert [entry["kind"] for entry in catalog.describe_all(**own) if entry["name"] == "foreign"] == ["unsupported"]


@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
def test_a_target_may_be_a_users_own_entry(own, gauges, quick_fit, straight_track):
    levels = dtc.extremes.predict(quick_fit(gauges), "catalog:sites", **own)
    rain = dtc.cyclones.simulate("r-cliper", straight_track(), "catalog:sites", total=True, **own)
    assert levels.station.item() == rain.station.item() == "A"


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("network?year=1999", "less than 2000"),
        ("network?year=soon", "dtc catalog show network"),
        ("network?yaer=2001", "no parameter yaer. It takes: year"),
        ("netwrok", "no 'netwrok'"),
        ("sites", "dtc_gauges or dtc_grid is wanted"),
        ("foreign", "dtc_gauges or dtc_grid is wanted"),
        ("gauge_files", "has no path"),
    ],
)
def test_bad_catalog_references(own, reference, message):
    with pytest.raises(InputError, match=message):
        open_gauges(f"catalog:{reference}", **own)


@pytest.mark.usefixtures("world", "own")
def test_built_in_entries():
    assert open_gauges("catalog:gauge_files?path=2000.csv&stations=sites.csv").lon.item() == 1
    assert open_grid("catalog:grid_files?path=a.nc&vars=east&box=0,0,10,10").east.shape == (4, 2, 2)
    assert open_target("catalog:point_file?path=sites.csv").lat.item() == 2
