"""Maps as GeoTIFF, read back as a GIS would: by place."""

import json
import sys
from pathlib import Path

import dask
import fsspec
import numpy as np
import pytest
import rasterio
import xarray as xr

import dtc
from dtc.io.provenance import stamp
from dtc.io.results import geotiff


def truth(lon, lat):
    return np.round(lon % 360, 3) + 1000 * np.round(lat, 3)


def maps(lon=(10.0, 10.5, 11.0), lat=(40.0, 40.25), seed=0):
    coords = {"duration": [6.0, 48.0, np.inf], "period": [2.0, 100.0], "lat": np.array(lat), "lon": np.array(lon)}
    result = xr.Dataset(coords=coords)
    place = truth(result.lon.astype(float), result.lat.astype(float))
    offsets = xr.DataArray(np.arange(6.0).reshape(3, 2), dims=("duration", "period"))
    result["level"] = (place + offsets).assign_attrs(units="mm", long_name="a level")
    result["flag"] = (place > 0).astype(np.int8)
    return stamp(result, "extremes_levels", inputs=[{"name": "Ñuble & <co>.csv", "fingerprint": "1"}], seed=seed)


def never():
    raise AssertionError("computed")


def unready(result):
    lazy = dask.array.from_delayed(dask.delayed(never)(), result.level.shape, float)
    return result.assign(level=result.level.copy(data=lazy))


@pytest.mark.parametrize(
    ("lon", "lat", "bounds"),
    [
        ([10, 10.5, 11], [40, 40.25], (9.75, 39.875, 11.25, 40.375)),
        ([11, 10.5, 10], [-40, -40.25], (9.75, -40.375, 11.25, -39.875)),
        ([254, 255, 256], [1, 2], (-106.5, 0.5, -103.5, 2.5)),
        ([358, 359, 0, 1], [1, 2], (-2.5, 0.5, 1.5, 2.5)),
        ([178, 179, -180, -179], [1, 2], (177.5, 0.5, 181.5, 2.5)),
        ([-179.5, -178.5, 179.5], [1, 2], (179, 0.5, 182, 2.5)),
        (np.arange(15, 360, 30), [1, 2], (-180, 0.5, 180, 2.5)),
        (np.arange(0, 361, 30), [1, 2], (-195, 0.5, 165, 2.5)),
        (np.float32([250.01, 250.02, 250.03]), [5], (-109.995, 4.995, -109.965, 5.005)),
        ([7], [1, 3], (6, 0, 8, 4)),
    ],
)
def test_each_cell_lies_where_it_should(folder, lon, lat, bounds):
    dtc.save(maps(lon, lat), "map.tif")
    with rasterio.open("map.tif") as saved:
        assert saved.crs.to_epsg() == 4326
        assert saved.transform.e < 0
        assert tuple(saved.bounds) == pytest.approx(bounds, abs=1e-4)
        rows, columns = np.indices(saved.shape).reshape(2, -1)
        np.testing.assert_allclose(saved.read(1).ravel(), truth(*map(np.array, saved.xy(rows, columns))), atol=0.004)


def test_bands_are_named_and_the_file_says_where_it_came_from(folder):
    result = maps().assign(by_period=("period", [1.0, 2.0]))
    result.level[{"lon": 0, "lat": 0}] = np.nan
    dtc.save(result.transpose("lon", "duration", "period", "lat"), "map.tiff")
    with rasterio.open("map.tiff") as saved:
        names = [f"level {duration} {period}" for duration in ("6h", "2d", "total") for period in ("2y", "100y")]
        assert saved.descriptions == (*names, "flag")
        assert saved.units == ("mm",) * 6 + (None,)
        assert saved.tags(4).items() >= {"duration": "2d", "period": "100y", "long_name": "a level"}.items()
        assert json.loads(saved.tags()["dtc_inputs"])[0]["name"] == "Ñuble & <co>.csv"
        assert saved.read(1, masked=True).mask.tolist() == [[False] * 3, [True, False, False]]
        assert next(saved.sample([(11.2, 40.3)])).tolist() == [*(truth(11, 40.25) + np.arange(6)), 1]


def test_a_large_lazy_map_is_written_in_pieces(folder, monkeypatch):
    for name, value in {"_TILE": 16, "_WINDOW": 16, "_VALUES_AT_ONCE": 1100}.items():
        monkeypatch.setattr(geotiff, name, value)
    result = maps(np.arange(35.0), np.arange(20.0))
    sizes, pieces = [], geotiff._pieces
    monkeypatch.setattr(geotiff, "_pieces", lambda *given: (sizes.append(one[2].size) or one for one in pieces(*given)))
    dtc.save(result.chunk(lon=9, lat=7), "map.tif")
    with rasterio.open("map.tif") as saved:
        expected = result.level.transpose("duration", "period", "lat", "lon").values.reshape(6, 20, 35)
        np.testing.assert_array_equal(saved.read()[:6, ::-1], expected)
    assert 256 < max(sizes) <= 1100
    assert [path.name for path in folder.iterdir()] == ["map.tif"]


def curvilinear(result):
    result = result.rename(lon="x", lat="y")
    return result.assign_coords(lon=result.x + 0.1 * result.y, lat=result.y + 0.1 * result.x)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (maps().stack(station=["lat", "lon"]).reset_index("station"), "on points"),
        (curvilinear(maps()), "on a curvilinear grid"),
        (maps(lat=(40.0, 41.0, 42.1)), "evenly spaced latitudes"),
        (maps(lon=(1.0, np.nan, 3.0)), "evenly spaced longitudes"),
        (maps([1.0], [1.0]), "one cell alone"),
        (maps().expand_dims(member=2000), "14,000 maps"),
        (maps().drop_vars(["lon", "lat"]), "no lon and lat"),
    ],
)
def test_what_is_no_regular_map_is_refused_before_any_work(folder, result, message):
    with pytest.raises(dtc.InputError, match=message):
        dtc.save(unready(result), "map.tif")
    assert not list(folder.iterdir())


def test_a_missing_extra_is_named_before_any_work(cli, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    outcome = cli("extremes predict absent.zarr --out map.tif")
    assert outcome.status == 2
    assert "dtc-rain[geotiff]" in outcome.err


@pytest.mark.parametrize("path", ["map.tif", "memory://maps/map.tif"])
def test_only_dtcs_own_map_is_replaced_and_only_on_request(folder, path):
    dtc.save(maps(), path)
    with pytest.raises(dtc.InputError, match="Use `overwrite=True`"):
        dtc.save(maps(seed=1), path)
    dtc.save(maps(), path, resume=True)
    dtc.save(maps(seed=1), path, overwrite=True)
    with fsspec.open(path) as file, rasterio.MemoryFile(file.read()) as held, held.open() as saved:
        assert saved.tags()["dtc_seed"] == "1"
        profile = saved.profile
    with rasterio.MemoryFile() as held:
        held.open(**profile).close()
        for foreign in (held.read(), b"II*\0 not a map"):
            with fsspec.open(path, "wb") as file:
                file.write(foreign)
            with pytest.raises(dtc.InputError, match="It will not be overwritten"):
                dtc.save(maps(), path, overwrite=True)


def test_a_write_that_fails_unseen_leaves_the_earlier_map(folder, monkeypatch):
    dtc.save(maps(), "map.tif")
    before = Path("map.tif").read_bytes()
    monkeypatch.setattr(rasterio.io.DatasetWriter, "write", lambda *_: None)
    with pytest.raises(dtc.InputError, match="could not be written whole"):
        dtc.save(maps(seed=1), "map.tif", overwrite=True)
    assert Path("map.tif").read_bytes() == before
    assert [path.name for path in folder.iterdir()] == ["map.tif"]


def test_levels_are_mapped_from_the_command_line(cli, user_files, fit):
    dtc.save(fit, "fit.zarr")
    outcome = cli("extremes predict fit.zarr --at grid.nc --periods 10,100 --out levels.tif --json")
    levels = dtc.extremes.predict(fit, "grid.nc", periods=100).return_level.compute().squeeze()
    assert outcome.json["return_level"][1]["highest"] == pytest.approx(float(levels.max()))
    with rasterio.open("levels.tif") as saved:
        band = saved.descriptions.index("return_level 100y") + 1
        cell = levels[1, 2]
        assert next(saved.sample([(float(cell.lon), float(cell.lat))], band))[0] == pytest.approx(float(cell))
    assert "on points" in cli("extremes predict fit.zarr --out points.tif").err


@pytest.mark.slow
def test_every_command_that_maps_writes_one(cli, winter_files, season, analogue_fits, fit_fusion):
    for result, name in ((analogue_fits["default"], "daily"), (fit_fusion(), "fused"), (season.tracks, "tracks")):
        dtc.save(result, f"{name}.nc")
    storms = "r-cliper --tracks tracks.nc --at -92,25,-88,29 --resolution 1"
    days = "--fields reanalysis.nc --at -34,41,-32,43 --resolution 1 --members 2 --end 1990-12-03"
    for command, band in (
        (f"analogues simulate daily.nc {days}", "precip member=1 time=1990-12-02T00:00"),
        ("fusion predict fused.nc", "error_rmse"),
        (f"cyclones simulate {storms} --total", f"precip_total storm={season.tracks.storm.values[0]} member=0"),
        (f"hazard cyclones {storms} --years 10 --periods 5", "return_level total 5y"),
    ):
        outcome = cli(f"{command} --out map.tif --overwrite")
        assert outcome.status == 0, outcome.err
        with rasterio.open("map.tif") as saved:
            assert band in saved.descriptions
    assert "Give one as --at" in cli("hazard cyclones r-cliper --tracks absent --basins basins.geojson --out b.tif").err
