import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import DtcWarning, InputError, fusion
from dtc.fusion.data import read_options
from dtc.fusion.model import default_model
from dtc.io.provenance import settings_of

VARIANTS = ("default", "paper")
pytestmark = pytest.mark.filterwarnings("ignore:.*The fit has not converged")


def maps(fit):
    return fusion.predict(fit).drop_attrs()


@pytest.fixture(scope="module")
def fit(forecast):
    return fusion.fit(*forecast, variable="t2m", covariates="elev_m")


def test_the_default_finds_the_bias_and_the_faulty_station(fit, forecast):
    found, error = maps(fit), forecast[0].t2m - forecast[0].true_value
    assert ((found.bias - error) ** 2).mean() < 0.75 * error.var()
    assert 0.8 < (abs(found.bias - error) < 1.645 * found.error_sd).mean() < 0.99
    xr.testing.assert_allclose(found.error_rmse**2, found.bias**2 + found.error_sd**2, rtol=1e-4)
    xr.testing.assert_allclose(found.truth + found.bias, found.model)
    assert fit["stations"]["suspect"].values.tolist() == forecast[1].faulty.values.tolist()


def test_warmer_stations_lower_the_bias_by_as_much_but_not_in_the_papers_model(fit_fusion, forecast):
    warmer = forecast[1].assign(value=forecast[1].value + 5)
    for variant, expected in (("default", 5), ("paper", 0)):
        before, after = (maps(fit_fusion(stations=one, variant=variant)) for one in (forecast[1], warmer))
        assert float((before.bias - after.bias).mean()) == pytest.approx(expected, abs=0.1)


def test_error_variances_follow_the_stations(fit_fusion):
    rng = np.random.default_rng(0)
    grid = xr.DataArray(np.zeros((20, 30)), {"lat": np.arange(20) / 10, "lon": np.arange(30) / 10})
    lon, lat = rng.uniform(0, 2.9, 300), rng.uniform(0, 1.9, 300)
    stations = pd.DataFrame({"lon": lon, "lat": lat, "value": rng.normal(0, np.where(lon < 1.5, 0.3, 3.0))})
    found = maps(fit_fusion(grid, stations)).local_sd
    assert found[:, 20:].median() > 4 * found[:, :10].median()


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_unit_changes_nothing(fit_fusion, forecast, variant):
    field, stations = forecast[0].t2m, forecast[1]
    kelvin = maps(fit_fusion(variant=variant, draws=300))
    celsius = stations.assign(value=(stations.value - 273.15).assign_attrs(units="degC"))
    fahrenheit = (field * 1.8 - 459.67).assign_attrs(units="degF")
    other = maps(fit_fusion(fahrenheit, celsius, variant=variant, draws=300))
    for name in ("bias", "error_rmse"):
        assert abs(other[name] / 1.8 - kelvin[name]).mean() < 0.15 * kelvin.error_rmse.mean()


def test_an_evident_mismatch_of_units_is_named(fit_fusion, forecast):
    table = forecast[1].to_dataframe()
    for values, unit, words in (
        (table.value - 273.15, "degC", "Celsius"),
        (table.value * 1.8 - 459.67, "degF", "Fahr"),
    ):
        with pytest.raises(InputError, match=f"in {words}.*kelvin.*`units=.{unit}.`"):
            fit_fusion(stations=table.assign(value=values))
    with pytest.raises(InputError, match="cannot convert"):
        fit_fusion(stations=table, units="hPa")


def test_a_few_stations_in_celsius_are_named_and_change_nothing(fit_fusion, forecast):
    mixed = forecast[1].assign(value=forecast[1].value - 273.15 * (np.arange(80) >= 72))
    with pytest.warns(DtcWarning, match="8 readings over 50 K.*another unit: at S073"):
        fit = fit_fusion(stations=mixed)
    assert fit["stations"]["suspect"][72:].all()
    xr.testing.assert_equal(fit["maps"]["truth"], fit_fusion(stations=mixed.isel(station=slice(72)))["maps"]["truth"])


@pytest.fixture(scope="module")
def mountains():
    """A model with the right terrain, 1 K too warm."""
    grid, stations = fusion.generate(rows=24, columns=30, stations=80, faulty=0, seed=4)
    grid["t2m"] = (289 - 0.0065 * grid.elev_m).assign_attrs(units="K")
    noise = np.random.default_rng(0).normal(0, 0.2, 80)
    return grid, stations.assign(value=(288 - 0.0065 * stations.elev_m + noise).assign_attrs(units="K"))


def test_elevation_at_the_stations_alone_leaves_the_terrain_in_the_truth(fit_fusion, mountains):
    found = maps(fit_fusion(mountains[0].t2m, mountains[1], covariates="elev_m", draws=300))
    assert ((found.bias - 1) ** 2).mean() < 0.4**2
    assert (abs(found.bias - 1) < 1.645 * found.error_sd).mean() > 0.85


def test_paired_covariates_are_brought_to_one_unit(fit_fusion, mountains):
    grid = mountains[0].assign(z=(mountains[0].elev_m * 9.80665).assign_attrs(units="m**2 s**-2"))
    stations = mountains[1].assign_coords(elev_ft=mountains[1].elev_m / 0.3048)
    fit = fit_fusion(grid, stations, variable="t2m", covariates={"z": "elev_ft"})
    found = fusion.predict(fit, grid[["z"]], members=50)
    assert abs(found.bias - 1).max() < 0.4
    assert abs(found.value.mean("member") - found.truth).max() < 0.3
    with pytest.warns(DtcWarning, match="about 0.3. times the grid's z"):
        fit_fusion(grid.assign(z=grid.z.drop_attrs()), stations, variable="t2m", covariates="z=elev_ft")


@pytest.fixture
def timed(fit_fusion, forecast):
    """Fits a field and readings of 1 at each of these times."""

    def fit(field_times, reading_times, unit, **options):
        field = xr.ones_like(forecast[0].t2m).expand_dims(time=field_times).assign_attrs(units=unit)
        table = forecast[1].to_dataframe()[["lon", "lat"]].reset_index()
        table = table.merge(pd.DataFrame({"time": reading_times, "value": 1.0}), how="cross")
        return fit_fusion(field, table, draws=20, units=unit, **options)

    return fit


def test_amounts_over_other_spans_and_other_hours_are_not_compared_in_silence(timed):
    hours, days = pd.date_range("2020-01-01", periods=48, freq="h"), pd.date_range("2020-01-01", periods=2)
    for ours, theirs in ((hours, hours[::6]), (days, hours)):
        with pytest.raises(InputError, match="different spans"):
            timed(ours, theirs, "mm")
    with pytest.raises(InputError, match="all of its 24 steps"):
        timed(hours[4:], days, "mm", end="2020-01-01")
    with pytest.warns(DtcWarning, match="units may differ"):
        assert (timed(hours[4:], days, "mm")["maps"]["model"] == 24).all()
    with pytest.warns(DtcWarning, match="if it is a daily mean"):
        timed(days, hours, "degC")
    with pytest.warns(DtcWarning, match="stamped 12:00 UTC and the readings 00:00"):
        timed(hours[12:13], ["2020-01-01T00:00Z"], "degC")


@pytest.mark.parametrize("variant", VARIANTS)
def test_masks_islands_shared_places_and_stations_off_the_grid(fit_fusion, forecast, variant):
    field = forecast[0].t2m.copy()
    field[:, 8], field[1, :2], field[0, 1] = np.nan, np.nan, np.nan
    table = forecast[1].to_dataframe()
    table.loc["twin"], table.loc["far"] = table.iloc[5], table.iloc[5] + 60 * (table.columns == "lon")
    masked = int(field.sel(lon=forecast[1].lon, lat=forecast[1].lat, method="nearest").isnull().sum())
    with pytest.warns(DtcWarning, match=rf"1 station off the grid \(far\); {masked} stations in cells with no value"):
        fit = fit_fusion(field, table, variant=variant)
    assert fit["stations"].sizes["station"] == 81 - masked
    with pytest.warns(DtcWarning):
        found = maps(fit)
    for name in ("truth", "error_rmse", "local_sd"):
        assert (np.isfinite(found[name]) == field.notnull()).all()


def test_a_bias_crosses_the_seam_of_a_global_grid(fit_fusion):
    rng = np.random.default_rng(0)
    grid = xr.DataArray(np.zeros((19, 45)), {"lat": np.linspace(90, -90, 19), "lon": np.arange(45) * 8.0})
    lon, lat = rng.uniform(-180, -4, 200), rng.uniform(-60, 60, 200)
    value = -4 * np.exp(-(lon**2 + lat**2) / 2000) + rng.normal(0, 0.1, 200)
    bias = maps(fit_fusion(grid, pd.DataFrame({"lon": lon, "lat": lat, "value": value}))).bias.sel(lat=0)
    assert bias.sel(lon=8) > 2 > 3 * abs(bias.sel(lon=176))


def test_a_curvilinear_or_transposed_grid_gives_the_same_maps(fit_fusion, forecast):
    field = forecast[0].t2m
    lat, lon = (axis.values for axis in xr.broadcast(field.lat, field.lon))
    places = {"latitude": (("j", "i"), lat), "longitude": (("j", "i"), lon)}
    curved = xr.DataArray(field.values, places, ("j", "i"), attrs=field.attrs)
    plain = maps(fit_fusion(draws=400))
    np.testing.assert_array_equal(maps(fit_fusion(curved, draws=400)).bias, plain.bias)
    assert abs(maps(fit_fusion(field.T[:, ::-1], draws=400)).bias - plain.bias).mean() < 0.1


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_time_and_member_is_fitted_as_it_would_be_alone(fit_fusion, forecast, variant):
    days = pd.date_range("2020-01-01", periods=3)
    shifts = xr.DataArray([[0, 1], [2, 3], [4, 5]], {"time": days, "member": ["a", "b"]}).astype(np.float32)
    field = (forecast[0].t2m + shifts).assign_attrs(units="K")
    stations = forecast[1].expand_dims(time=days[1:]).copy(deep=True)
    stations.value[0, :30] = np.nan
    fit = fit_fusion(field.chunk(lat=5), stations, variant=variant, draws=20)
    assert fit["maps"]["truth"].dims == ("time", "run", "lat", "lon")
    alone = fit_fusion(
        field.sel(time=days[1], member="b"), stations.isel(time=0, station=slice(30, None)), variant=variant, draws=20
    )
    np.testing.assert_array_equal(fit["maps"]["truth"].sel(time=days[1], run="b"), alone["maps"]["truth"].squeeze())


@pytest.mark.parametrize("variant", VARIANTS)
def test_rain_is_never_negative(fit_fusion, variant):
    grid, stations = fusion.generate(rows=16, columns=20, stations=90, rain=True, faulty=0, seed=0)
    assert 0.1 < (stations.value == 0).mean() < 0.9
    found = fusion.predict(fit_fusion(grid.pr, stations, variant=variant), members=30).compute()
    assert found.truth.min() >= 0
    assert found.value.min() == 0
    if variant == "default":
        assert abs(found.truth - grid.true_value).mean() < abs(grid.pr - grid.true_value).mean()
        assert (found.value == 0).mean("member").where(grid.true_value == 0).mean() > 0.6


def test_averages_take_the_shared_days_in_one_unit(fit_fusion, forecast, caplog):
    days = pd.date_range("2001-01-01", "2001-03-31")
    rate = xr.DataArray(np.where(days.month == 1, 2, 4) / 86400, {"time": days + pd.Timedelta("12h")})
    field = (rate * xr.ones_like(forecast[0].t2m)).rename("pr").assign_attrs(units="kg m-2 s-1")
    inches = np.tile(np.where(days.month == 3, 1, 0.1), (80, 1))
    inches[:, :3], inches[0, 20:] = np.nan, np.nan
    gauges = xr.Dataset({"precip": (("station", "time"), inches, {"units": "in"})}, forecast[1].coords)
    with pytest.warns(DtcWarning) as caught, caplog.at_level(logging.INFO, "dtc"):
        fit = fit_fusion(field, None, gauges=gauges.assign_coords(time=days), average=True, months="1-2")
    assert any("1 station with readings at under 80% of the times: S001" in str(one.message) for one in caught)
    assert "mean of 56 times" in caplog.text
    np.testing.assert_allclose(fit["stations"]["model"], 3, 1e-5)
    np.testing.assert_allclose(fit["stations"]["value"], 2.54, 1e-5)
    np.testing.assert_allclose(fit["maps"]["truth"], 2.54, 0.02)


@pytest.mark.parametrize("variant", VARIANTS)
def test_one_station_gives_finite_maps_and_a_warning(fit_fusion, forecast, variant):
    with pytest.warns(DtcWarning, match="only 1 station"):
        fit = fit_fusion(stations=forecast[1].isel(station=[4]), variant=variant)
    assert (fit["maps"]["truth_sd"] > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Choose `variable` among: t2m, true_value, elev_m"),
        ({"variable": "t2m", "covariates": "slope"}, "slope was not found. The grid has"),
        ({"variable": "t2m", "covariates": "elev_m", "variant": "paper"}, "takes no `covariates`"),
        ({"variable": "t2m", "average": True}, "need dates"),
        ({"variable": "t2m", "select": "level=2"}, "cannot choose along level.*NAME=VALUE"),
        ({"variable": "t2m", "bbox": "100,0,110,10"}, "100"),
        ({"variable": "t2m", "transform": "cube"}, "sqrt"),
        ({"variable": "t2m", "colour": 1}, "colour"),
        ({"variable": "t2m", "missing": "99"}, "`missing` applies only to rain that is given as `gauges`"),
        ({"variable": "t2m", "draws": 19}, "`draws` must be a whole number, from 20"),
    ],
)
def test_bad_options(forecast, options, message):
    with pytest.raises(InputError, match=message):
        fusion.fit(*forecast, **options)


def test_swapped_coordinates_are_explained(fit_fusion, forecast):
    with pytest.raises(InputError, match=r"80 stations off the grid.*longitudes 5\.2 to 12\.8"):
        fit_fusion(stations=forecast[1].rename(lon="lat", lat="lon").drop_attrs())


@pytest.mark.parametrize(("variant", "mean"), [("default", 2.170), ("paper", 1.2406)])
def test_fits_stored_in_format_1_still_give_their_maps(variant, mean):
    fit = Path(__file__).parent / "stored" / f"{variant}_format_1.nc"
    found = fusion.predict(fit, members=200)
    assert float(found.error_rmse.mean()) == pytest.approx(mean, rel=1e-3)
    assert abs(found.value.mean("member") - found.truth).mean() < 0.4 * found.value.std("member").mean()
    assert "Error maps from stations" in dtc.report.render(fit)


def test_only_a_range_that_is_fixed_by_design_escapes_the_convergence_table(fit_fusion, forecast, monkeypatch):
    assert "range_km" not in fit_fusion(variant="paper")["convergence"].parameter
    assert "bias_range_km" not in fit_fusion(range_km=50)["convergence"].parameter
    parameters = default_model.DefaultModel.parameters
    monkeypatch.setattr(default_model.DefaultModel, "parameters", lambda *all: parameters(*all) | {"bias_range_km": 9})
    with pytest.warns(DtcWarning, match="R-hat of bias_range_km is inf"):
        fusion.fit(*forecast, variable="t2m", chains=2, draws=100)


def test_reading_options_reach_the_gauges_or_the_grid_and_are_stored(fit_fusion, forecast, folder):
    days = pd.date_range("2001-01-01", periods=3)
    field = xr.full_like(forecast[0].t2m, 2).expand_dims(time=days).rename("pr").assign_attrs(units="mm")
    rows = pd.MultiIndex.from_product([forecast[1].station.values, days], names=["site", "date"]).to_frame()
    pd.concat([rows.assign(depth=3, flag="good"), rows.assign(depth=9, flag="bad")]).to_csv("daily.csv", index=False)
    reading = {"variable": "pr", "value": "depth", "units": "mm", "station_column": "site", "where": "flag=good"}
    reading |= {"running": False}
    fit = fit_fusion(field, forecast[1], gauges="daily.csv", average=True, layout=None, **reading)
    assert (fit["stations"]["value"] == 3).all()
    assert settings_of(fit)["reading"] == reading | {"day_starts": 0}


def test_a_new_option_of_the_gauge_reader_is_passed_on_when_it_is_set(monkeypatch):
    known = read_options.GAUGE_READING["layout"]
    switch = known._replace(parameter=known.parameter.replace(name="novel", default=True))
    monkeypatch.setitem(read_options.GAUGE_READING, "novel", switch)
    assert read_options.ReadOptions.of({"novel": True, "stamps": "end"}).for_gauges == {}
    assert read_options.ReadOptions.of({"novel": False}).for_gauges == {"novel": False}


def test_no_more_stations_are_faulty_than_exist():
    with pytest.raises(InputError, match="`faulty=3` exceeds `stations=2`"):
        fusion.generate(stations=2, faulty=3)
