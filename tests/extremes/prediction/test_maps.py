from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import DtcWarning, InputError, extremes
from dtc.extremes.fitting import unpack
from dtc.extremes.model.kriging import Fields
from dtc.extremes.model.return_levels import GpdDraws


def levels(fit, at=None, **options):
    return extremes.predict(fit, at, **{"periods": [10, 100], "draws": 100} | options).compute()


def test_the_result_is_lazy_and_its_graph_small(fit):
    def refuse(*_, **__):
        raise AssertionError("computed")

    axes = {"lat": np.linspace(0, 2.4, 1000), "lon": np.linspace(0, 3, 1000)}
    target = xr.Dataset({"elev_m": (("lat", "lon"), np.full((1000, 1000), 800.0))}, axes)
    with dask.config.set(scheduler=refuse):
        result = extremes.predict(fit, target)
    assert result.return_level.shape == (6, 1000, 1000)
    assert len(result.return_level.data.dask) < 3000


def test_summaries_are_those_of_the_draws(fit):
    found = levels(fit, draws=4000).sel(period=100)
    draws = GpdDraws.at_stations(fit["posterior"].to_dataset(), fit.attrs["threshold"], 365.25).return_level(100)
    expected = [draws.mean(0), draws.std(0, ddof=1), *np.quantile(draws, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose([found[f"return_level{part}"] for part in ("", "_sd", "_lower", "_upper")], expected)


def test_a_point_on_a_gauge_is_that_gauge_and_points_keep_their_order(fit, gauges):
    table = gauges[["lon", "lat", "elev_m"]].to_dataframe().iloc[::-1]
    found = levels(fit, table)
    assert found.station.values.tolist() == table.index.tolist()
    np.testing.assert_allclose(found.return_level_upper, levels(fit).return_level_upper[:, ::-1], rtol=1e-3)
    assert levels(fit, table.assign(lon=table.lon + 0.3)).return_level_sd.mean() > 1.1 * found.return_level_sd.mean()


def test_a_place_does_not_depend_on_the_layout_of_its_target(fit, grid, monkeypatch):
    expected = levels(fit, grid)
    turned = grid.isel(lat=slice(None, None, -1)).transpose("lon", "lat", ...).rename(lon="longitude").chunk(3)
    lon, lat = (axis.values for axis in xr.broadcast(grid.lon, grid.lat))
    curvilinear = xr.Dataset(
        {"elev_m": (("x", "y"), grid.elev_m.T.values)}, {"XLONG": (("x", "y"), lon + 360), "XLAT": (("x", "y"), lat)}
    )
    np.testing.assert_allclose(
        levels(fit, curvilinear).return_level.transpose(..., "y", "x"), expected.return_level, rtol=1e-5
    )
    xr.testing.assert_equal(levels(fit, grid.chunk(4)), expected)
    monkeypatch.setattr("dtc.io.places.tiles._TILE_PLACES", 16)
    xr.testing.assert_allclose(levels(fit, turned).sortby("lat"), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The target")
def test_flags(fit, gauges):
    lon, lat, elevation = (gauges[name].values[0] for name in ("lon", "lat", "elev_m"))
    table = pd.DataFrame(
        {"lon": [lon, lon, 9, lon, lon, lon], "lat": lat, "elev_m": [elevation, 2500, elevation, np.nan, -999, 1e5]}
    )
    found = levels(fit, table)
    assert found.extrapolated.values.tolist() == [0, 1, 2, 8, 8, 8]
    assert found.return_level[0].notnull().values.tolist() == [True] * 3 + [False] * 3
    assert (levels(fit, periods=0.02).extrapolated == 4).all()


def test_evident_mistakes_in_the_target_are_warned_of(fit, grid):
    with pytest.warns(DtcWarning, match=r"most of its elev_m .* Check its unit"):
        extremes.predict(fit, grid.assign(elev_m=grid.elev_m / 1000))
    with pytest.warns(DtcWarning, match="far from every gauge"):
        extremes.predict(fit, grid.assign_coords(lon=grid.lon + 100))


def test_bad_requests(fit, grid):
    for options, message in (
        ({"at": (0, 0, 1, 1), "resolution": 0.5}, "has no elev_m"),
        ({"at": grid.assign(elev_m=grid.true_level)}, "may vary only with the place"),
        ({"at": grid, "resolution": 0.5}, "goes with a box"),
        ({"periods": "25,-1"}, "`periods` must be finite numbers above 0"),
        ({"at": grid.assign(elev_m=grid.elev_m * np.nan)}, "no place with all of"),
        ({"periods": "often"}, "`periods` must be finite numbers above 0"),
    ):
        with pytest.raises(InputError, match=message):
            extremes.predict(fit, **options)
    with pytest.raises(InputError, match=r"holds grid\. Give the output of `dtc extremes fit`"):
        extremes.predict(grid)


@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
def test_a_fit_stored_in_format_1_keeps_its_meaning():
    """The file, of generated gauges, is never to be made again: it stands for what users have stored."""
    stored = Path(__file__).parents[1] / "stored" / "fit_format_1.nc"
    found = levels(stored, pd.DataFrame({"lon": [1.0, 2.0], "lat": [1.0, 0.5], "elev_m": [1200.0, 600.0]}), periods=100)
    np.testing.assert_allclose(found.return_level[0], [142.1554, 124.0103], rtol=1e-4)
    assert "At the gauges" in dtc.report.render(stored)


def test_a_saved_fit_is_mapped_with_noise_that_has_no_chance_mean(fit, folder):
    dtc.save(fit, "fit.nc")
    posterior, _, structure = unpack(dtc.open_result("fit.nc"))
    for seed in range(10):
        noise = Fields.of(posterior, structure, ("scale",), 100, (seed,)).fields["scale"].noise
        assert abs(noise.mean()) < 0.03  # that of independent ones has an sd of 0.1


def test_points_save_as_csv(fit, folder):
    dtc.save(result := extremes.predict(fit, periods=[10, 100]), "levels.csv")
    table = pd.read_csv("levels.csv")
    assert table.columns[:3].tolist() == ["station", "period", "return_level"]
    np.testing.assert_allclose(table.return_level, result.return_level.T.values.ravel(), rtol=1e-7)


def test_annual_maximum_quantiles_match_simulation():
    rng = np.random.default_rng(0)
    tails = GpdDraws(10.0, 100.0, np.array([[1.8], [2.4]]), np.array([[0.2], [0.0001]]), np.array([[-3.0], [-2.5]]))
    draw = rng.integers(2, size=(40_000, 1))
    scale, shape, odds = np.exp(tails.log_scale[draw, 0]), tails.shape[draw, 0], np.exp(tails.logit_rate[draw, 0])
    maxima = (10 + scale / shape * ((rng.random((40_000, 100)) * (1 + odds) / odds) ** -shape - 1)).max(1)
    for probability in (0.5, 0.96):
        assert (maxima < tails.annual_maximum_quantile(probability)).mean() == pytest.approx(probability, abs=0.006)
