import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.numerics.sphere import distance_km


@pytest.fixture(params=[(-60.0, 1), (179.0, -1)], ids=["north", "south over the date line"])
def model_storm(request, straight_track):
    """A vortex a degree from its best track, between a stronger anticyclone and a stronger cyclone far away."""
    lon0, side = request.param
    best = straight_track(lon0, 20 * side, east=0.1, north=0.05 * side, hours=24)
    hours, lon, lat = np.arange(0, 25, 3), lon0 + np.arange(-8, 10, 0.1), side * np.arange(28, 13, -0.1)
    centre = lon0 + 1 + 0.1 * hours + 1j * side * (20 + 0.05 * hours)
    offset = (lon + 1j * lat[:, None]) - centre[:, None, None]
    km = 111.2 * (offset.real * np.cos(np.radians(centre.imag[:, None, None])) + 1j * offset.imag)

    def vortex(at, rmax, speed):
        return 1j * side * speed * (km - at) / rmax * np.exp((1 - np.abs((km - at) / rmax) ** 2) / 2)

    wind, dims = vortex(0, 70, 45) + vortex(600, 40, 60) + vortex(-230, 25, -40), ("time", "level", "lat", "lon")
    aloft = np.stack([0 * wind, wind], 1)
    variables = {
        "u": (dims, aloft.real, {"units": "m s**-1"}),
        "v": (dims, aloft.imag, {"units": "m s**-1"}),
        "msl": (("time", "lat", "lon"), 101_300 - 5000 * np.exp(-(np.abs(km / 90) ** 2)), {"units": "Pa"}),
    }
    time = best.time[0] + pd.to_timedelta(hours, "h")
    return xr.Dataset(variables, {"time": time, "level": [500, 850], "lat": lat, "lon": lon}), best, centre, side


def test_a_known_vortex_is_found(model_storm):
    fields, best, centre, side = model_storm
    found = dtc.cyclones.track(fields, best).isel(storm=0)
    assert distance_km(found.lon, found.lat, centre.real, centre.imag).max() < 10
    np.testing.assert_allclose(found.rmax, 70, atol=10)
    np.testing.assert_allclose(found.pressure_deficit, 50, atol=0.5)
    np.testing.assert_allclose([found.motion_east, side * found.motion_north], [[10.4] * 9, [5.6] * 9], atol=1.5)
    assert not found.at_edge.any()


def test_fields_that_cannot_be_tracked_are_refused(model_storm):
    fields, best, *_ = model_storm
    with pytest.raises(dtc.InputError, match="no level of 700 hPa"):
        dtc.cyclones.track(fields, best, level=700)
    with pytest.raises(dtc.InputError, match="has no wind"):
        dtc.cyclones.track(fields[["msl"]], best)
    with pytest.raises(dtc.InputError, match="No track crosses"):
        dtc.cyclones.track(fields, best.assign(lat=-best.lat))


def test_ians_centre_stays_near_the_models_own_low(real_storms, best_tracks, cli, folder):
    file = real_storms / "rain" / "ian_2022_ifs.nc"
    dtc.save(dtc.open_tracks(best_tracks, storms="Ian 2022"), "best.csv")
    assert cli("cyclones", "track", file, "--tracks", "best.csv", "--out", "own.csv", "--json").json["warnings"] == []
    own, pressure = dtc.open_tracks("own.csv").sel(storm="AL092022"), xr.load_dataset(file).msl
    low = pressure.isel(pressure.argmin(["lat", "lon"]))
    assert distance_km(own.lon, own.lat, low.lon, low.lat).max() < 100
    np.testing.assert_allclose(own.pressure, low / 100, atol=1)


def test_an_eye_on_the_edge_of_a_wrfout_grid_is_warned_of(real_storms, best_tracks):
    with pytest.warns(dtc.DtcWarning, match="AL122005: at 4 of 4 times the centre is at the grid's edge"):
        found = dtc.cyclones.track(real_storms / "model" / "wrfout*", best_tracks)
    assert ((found.pressure_deficit > 65) & (found.pressure_deficit < 80)).all()
