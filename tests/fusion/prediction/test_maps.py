import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import DtcWarning, InputError, fusion

pytestmark = pytest.mark.filterwarnings("ignore:.*The fit has not converged")


@pytest.fixture(scope="module", params=["default", "paper"])
def fit(request, forecast):
    return fusion.fit(*forecast, variable="t2m", variant=request.param, chains=2)


def test_a_place_takes_the_maps_of_its_cell(fit):
    points = pd.DataFrame({"station": ["a", "b", "far"], "lon": [6.25, 11.9, 40], "lat": [45.1, 48.2, 45]})
    with pytest.warns(DtcWarning, match="1 place off the grid.*far"):
        found = fusion.predict(fit, points, members=3).compute()
    cells = fusion.predict(fit).sel(lon=found.lon[:2], lat=found.lat[:2], method="nearest")
    np.testing.assert_array_equal(found.bias[:2], cells.bias)
    assert found.value.notnull().all("member").values.tolist() == [True, True, False]
    assert found.extrapolated[2] == 4
    with pytest.raises(InputError, match="no place in a cell"):
        fusion.predict(fit, points[2:])


def test_members_keep_their_values_in_a_larger_ensemble_and_after_storing(fit, folder):
    few, many = (fusion.predict(fit, members=count).value.compute() for count in (3, 230))
    np.testing.assert_array_equal(few, many[:3])
    dtc.save(fit, "fit.nc")
    np.testing.assert_array_equal(few, fusion.predict("fit.nc", members=3).value)
    assert (fusion.predict(fit, members=3, seed=1).value != few).mean() > 0.99


def test_the_defaults_members_agree_with_its_maps(forecast, fit_fusion):
    fit = fit_fusion(draws=600)
    found = fusion.predict(fit, members=1200).compute()
    assert abs(found.value.mean("member") - found.truth).max() < 5 * found.value.std("member").max() / 1200**0.5
    assert (found.value.std("member") > 0.93 * found.truth_sd).all()
    anomalies = (found.value - found.truth).values
    near, far = ((anomalies[:, :, lag:] * anomalies[:, :, :-lag]).mean() for lag in (1, 10))
    assert near > 2 * abs(far)


def test_a_higher_station_is_colder(fit_fusion, forecast):
    fit = fit_fusion(forecast[0], variable="t2m", covariates="elev_m", draws=600)
    points = pd.DataFrame({"lon": 8.0, "lat": 46.0, "elev_m": [500, 1500]})
    low, high = fusion.predict(fit, points, members=400).value.mean("member").values
    assert low - high == pytest.approx(6.5, abs=2.5)


def test_the_report_of_maps_at_points_and_of_many_times(fit, fit_fusion, forecast):
    days = pd.date_range("2020-01-01", periods=2)
    names = ["<script>", *forecast[1].station.values[1:]]
    stations = forecast[1].assign_coords(station=names).expand_dims(time=days)
    daily = fit_fusion(forecast[0].t2m.expand_dims(time=days), stations, draws=400)
    with pytest.warns(DtcWarning, match="another fit"):
        page = dtc.report.render(daily, fusion.predict(fit, forecast[1][["lon", "lat"]].to_dataframe()[1:5], members=2))
    assert page.count("<img") == 4
    assert "&lt;script&gt;" in page
    assert "<script>" not in page


def test_a_return_level_map_is_checked_against_gauges(cli, folder, gauges, grid):
    levels = xr.concat([grid.true_level.sel(period=100) * 1.25] * 2, "period").assign_coords(period=[25, 100])
    levels.rename("return_level").assign_attrs(units="mm").to_netcdf("levels.nc")
    gauges.true_level.sel(period=100, drop=True).to_dataframe("value").to_csv("own.csv")
    assert "--select=period=100" in cli("fusion fit levels.nc --stations own.csv --out fit.zarr").err
    found = cli("fusion fit levels.nc --select period=100 --stations own.csv --out fit.zarr --json").json
    assert found["mean_bias"] == pytest.approx(0.2 * float(levels.mean()), rel=0.25)
    assert cli("fusion predict fit.zarr --at own.csv --members 4 --out points.csv").status == 0
    assert len(pd.read_csv("points.csv").value) == 48
