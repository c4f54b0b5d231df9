import warnings

import dask
import numpy as np
import pytest
import xarray as xr

import dtc
from dtc import DtcWarning, InputError, extremes
from dtc.io.provenance import is_generated, settings_of


def same_draws(one, other):
    xr.testing.assert_equal(one["posterior"].to_dataset(), other["posterior"].to_dataset())


def test_the_default_converges_and_finds_the_truth(fit, gauges):
    assert fit["convergence"]["r_hat"].max() < 1.01
    levels = extremes.predict(fit, periods=[2, 100]).compute()
    errors = (levels.return_level - gauges.true_level) / levels.return_level_sd
    assert abs(errors).max() < 3.5
    assert (levels.return_level_sd / levels.return_level).max() < 0.2


def test_same_seed_same_numbers_whatever_the_chunks_order_or_scheduler(gauges, quick_fit, monkeypatch):
    expected = quick_fit(gauges)
    monkeypatch.setattr("dtc.io.gauges.reader.CHUNK_VALUES", 30_000)
    with dask.config.set(scheduler="sync"):
        same_draws(expected, quick_fit(gauges.isel(station=slice(None, None, -1)).chunk(time=999, station=5)))
    assert not quick_fit(gauges, seed=1)["posterior"]["shape"].equals(expected["posterior"]["shape"])


def test_csv_and_memory_give_the_same_numbers(user_files, gauges, quick_fit):
    same_draws(quick_fit(gauges), quick_fit("daily.csv", stations="stations.csv"))


def test_more_chains_and_draws_leave_the_earlier_ones(gauges, quick_fit):
    longer = quick_fit(gauges, variant="paper", chains=3, draws=200)
    same_draws(quick_fit(gauges, variant="paper"), longer.isel(chain=slice(2), draw=slice(150)))


@pytest.mark.parametrize("name", ["fit.zarr", "fit.nc"])
def test_a_stored_fit_opens_in_xarray_and_arviz_and_predicts_alike(fit, grid, folder, name):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    dtc.save(fit, name)
    tree = xr.open_datatree(name)
    assert arviz.from_datatree(tree).posterior.log_scale.dims == ("chain", "draw", "station")
    assert settings_of(tree)["rounding"] == "interval"
    assert is_generated(tree)
    xr.testing.assert_identical(*(extremes.predict(source, grid, draws=50).compute() for source in (fit, name)))


def test_defaults_work_across_the_date_line_in_the_south_and_in_a_wetter_climate(gauges, grid):
    def moved(data):
        lon = (data.lon + 178.5 + 180) % 360 - 180
        return data.assign_coords(lon=lon.variable, lat=(-data.lat).variable)

    wet = moved(gauges).assign(precip=gauges.precip * 5)
    here = extremes.predict(extremes.fit(gauges, draws=1000, scale_covariates="lon"), grid, periods=50)
    there = extremes.predict(extremes.fit(wet, draws=1000, scale_covariates="lon"), moved(grid), periods=50)
    np.testing.assert_allclose(there.return_level / 5, here.return_level, rtol=0.06)


@pytest.mark.parametrize("variant", ["default", "paper"])
@pytest.mark.filterwarnings("ignore:.*not converged")
@pytest.mark.parametrize("count", [1, 2])
def test_the_smallest_networks(gauges, quick_fit, variant, count):
    few = gauges.isel(station=slice(count))
    levels = extremes.predict(quick_fit(few, variant=variant, chains=4, draws=2000), periods=10)
    np.testing.assert_allclose(levels.return_level, few.true_level.sel(period=[10]), rtol=0.25)


@pytest.mark.parametrize("variant", ["default", "paper"])
def test_gauges_may_share_a_place(gauges, quick_fit, variant):
    twins = gauges.assign_coords(
        {name: gauges[name].variable[[0, 0, *range(2, 12)]] for name in ("lon", "lat", "elev_m")}
    )
    fit = quick_fit(twins, variant=variant, space="elev_m", chains=4, draws=1500)
    own, at_place = (extremes.predict(fit, at, periods=10).return_level[0, :2].values for at in (None, twins))
    assert at_place[0] == pytest.approx(own.mean(), rel=0.02)


def test_unusable_stations_are_left_out_and_named(gauges, quick_fit):
    broken = gauges.copy(deep=True)
    broken.precip[0], broken.lon[1], broken.elev_m[2] = np.nan, np.nan, -9999
    broken.precip[3] = broken.precip[3].clip(max=5)  # no peak at all: still evidence of a low rate
    with pytest.warns(DtcWarning, match="Left out 1 station") as caught:
        fit = quick_fit(broken, space="elev_m", screen=False)
    assert [str(warning.message)[-5:-1] for warning in caught] == ["G001", "G002", "G003"]
    assert fit["posterior"]["logit_rate"].mean(("chain", "draw")).idxmin() == "G004"


def test_short_chains_are_warned_of_by_the_fit_and_by_its_results(gauges):
    with pytest.warns(DtcWarning, match="not converged"):
        fit = extremes.fit(gauges, draws=30)
    with pytest.warns(DtcWarning, match="not converged"):
        extremes.predict(fit)


def test_warnings_about_the_data_travel_with_the_results(gauges, quick_fit):
    coded = gauges.copy(deep=True)
    coded.precip[0, 100] = 999.9
    with warnings.catch_warnings(action="ignore"):
        opened = dtc.open_gauges(coded, units="mm", stations=gauges.isel(station=slice(11)))
        levels = extremes.predict(quick_fit(opened))
    assert all(words in levels.attrs["dtc_warnings"] for words in ("999.9 mm", "does not list 1 gauge"))


def test_shape_by_label_and_by_cut_agree(gauges, quick_fit):
    labelled = gauges.assign_coords(zone=("station", np.where(gauges.elev_m > 800, "b high", "a low")))
    by_label, by_cut = (quick_fit(labelled, variant="paper", shape_by=by)["posterior"] for by in ("zone", "elev_m:800"))
    np.testing.assert_array_equal(by_label["shape"], by_cut["shape"])
    assert by_cut["shape_term"].values.tolist() == ["elev_m <= 800", "elev_m > 800"]


def test_a_prior_can_be_replaced(gauges, quick_fit):
    draws = quick_fit(gauges, priors={"scale_nugget": (0.5, 0.6)})["posterior"]["scale_nugget"]
    assert 0.5 < draws.min() < draws.max() < 0.6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"threshold": 900}, "0 peaks above 900 mm"),
        ({"threshold": -1}, "`threshold` must be an amount in mm"),
        ({"threshold": float("nan")}, "`threshold` must be an amount in mm"),
        ({"variant": "best"}, "choose among default, paper"),
        ({"draws": 0}, "`draws` must be a whole number"),
        ({"space": "elevation"}, "no column elevation. The columns are lon, lat, elev_m"),
        ({"space": "name"}, "holds text, such as 'G001'"),
        ({"space": "elev_m,elev_ft"}, "follows from the rest"),
        ({"rate_covariates": "flat"}, "same at every station"),
        ({"rate_covariates": "elev_m,elev_ft", "variant": "paper"}, "cannot tell apart"),
        ({"shape_by": "elev_m:9000"}, "elev_m > 9000"),
        ({"space": "none", "shape": "process"}, "needs a space"),
        ({"priors": {"sill": (0, 1)}}, "only scale_geographic_sill"),
        ({"priors": {"scale_nugget": (2, 1)}}, "a lower bound"),
        ({"treshold": 3}, "no keyword `treshold`. Did you mean `threshold`"),
    ],
)
def test_bad_settings(gauges, settings, message):
    extended = gauges.assign_coords(
        elev_ft=gauges.elev_m / 0.3048, flat=0 * gauges.elev_m, name=("station", gauges.station.values)
    )
    with pytest.raises(InputError, match=message):
        extremes.fit(extended, **settings)


def test_a_network_needs_coordinates(gauges):
    with pytest.raises(InputError, match=r"no coordinates\. Give `stations`"):
        extremes.fit(gauges.drop_vars(["lon", "lat"]))


def test_dependence_is_found_only_where_storms_are_shared(quick_fit):
    gauges, _ = extremes.generate(stations=40, years=40, resolution=1)
    shifted = gauges.copy(deep=True)
    for row in range(40):
        shifted.precip[row] = np.roll(gauges.precip[row], 365 * row)
    shared, apart = (quick_fit(data, variant="paper", draws=20) for data in (gauges, shifted))
    assert 10 < shared["dependence"].attrs["range_km"] < 150
    assert apart["dependence"].attrs["range_km"] == 0
    assert float(apart["dependence"]["extremal_coefficient"].mean()) == pytest.approx(2, abs=0.06)

    curves = shared["variogram"].to_dataset().isel(space=0, point=-1)
    assert curves.prior_upper - curves.attrs["sampling_variance"] == pytest.approx(0.09, abs=1e-4)
    assert curves.prior_lower < curves.posterior < curves.prior_upper
