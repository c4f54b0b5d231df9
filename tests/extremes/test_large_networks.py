import numpy as np
import pytest
import xarray as xr

import dtc
from dtc.io.provenance import settings_of
from dtc.messages import InputError
from tests.reference import generated_continent
from tests.reference.sparse_gaps import largest_gaps

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
BRIEF = {"chains": 2, "draws": 40}


@pytest.fixture(scope="module")
def network():
    return generated_continent.gauges(230, 12).compute()


@pytest.fixture(scope="module")
def large_fit(network, quick_fit):
    return quick_fit(network, space="elev_m", chains=2, draws=100)


def test_a_large_network_is_sparse_with_thresholds_that_follow_its_climate(network, large_fit):
    settings, observed = settings_of(large_fit), large_fit["observed_data"]
    assert settings["sparse"]
    assert settings["threshold"] is None
    assert observed.threshold.max() > 3 * observed.threshold.min()
    passed = (network.precip > observed.threshold).sum("time") / network.precip.count("time") * 365.25
    dry = observed.threshold < observed.threshold.median()
    for half in (dry, ~dry):
        assert float(passed[half].mean()) == pytest.approx(settings["threshold_days"], rel=0.2)


def test_its_intervals_hold_the_truth_between_gauges(large_fit):
    points = generated_continent.places(500, seed=0)
    levels = dtc.extremes.predict(large_fit, points, periods=generated_continent.PERIODS).compute()
    inside = (levels.return_level_lower < points.true_level) & (points.true_level < levels.return_level_upper)
    assert 0.88 < inside.mean() < 0.99
    assert abs(np.log(levels.return_level / points.true_level)).mean() < 0.12


def test_a_place_does_not_depend_on_the_others_nor_on_storage(large_fit, tmp_path):
    points = generated_continent.places(50, seed=0)
    dtc.save(large_fit, tmp_path / "fit.zarr")
    together = dtc.extremes.predict(large_fit, points, periods=25).return_level[:, 37].values
    alone = dtc.extremes.predict(tmp_path / "fit.zarr", points.isel(station=[37]), periods=25).return_level[:, 0]
    np.testing.assert_allclose(alone, together, rtol=1e-6)


def test_a_point_on_a_gauge_is_that_gauge(network, large_fit):
    own = dtc.extremes.predict(large_fit, periods=25).return_level
    points = dtc.extremes.predict(large_fit, network.drop_dims(["time", "period"]), periods=25).return_level
    np.testing.assert_allclose(points, own, rtol=1e-4)


def test_a_map_has_no_seams(large_fit):
    def largest_step(count):
        line = {"lon": np.linspace(12, 20, count), "lat": np.linspace(8, 10, count), "elev_m": np.full(count, 900)}
        points = xr.Dataset({name: ("station", values) for name, values in line.items()})
        levels = dtc.extremes.predict(large_fit, points, periods=100, draws=20).return_level.values
        return np.abs(np.diff(levels)).max()

    assert largest_step(10_001) < 0.15 * largest_step(1001)


def test_its_report_renders(large_fit, tmp_path):
    levels = dtc.extremes.predict(large_fit, generated_continent.places(30, seed=0), periods=25)
    dtc.report.write(large_fit, levels, out=tmp_path / "report.html")
    assert "thresholds of" in (tmp_path / "report.html").read_text()


def test_the_order_and_chunks_of_the_stations_do_not_matter(gauges, quick_fit):
    first = quick_fit(gauges, sparse=True, threshold_days=4, **BRIEF)
    shuffled = gauges.isel(station=slice(None, None, -1)).chunk(station=5, time=1000)
    xr.testing.assert_equal(
        first["posterior"], quick_fit(shuffled, sparse=True, threshold_days=4, **BRIEF)["posterior"]
    )


def test_gauges_that_coincide_or_barely_ran_or_hold_an_outlier(gauges, quick_fit):
    odd = gauges.copy(deep=True).assign_coords(lon=gauges.lon.copy(), lat=gauges.lat.copy())
    odd.lon[1], odd.lat[1] = odd.lon[0], odd.lat[0]
    odd.precip[2, :-40], odd.precip[3, -100] = np.nan, 900.0
    sparse, dense = (
        dtc.extremes.predict(quick_fit(odd, sparse=sparse, draws=400), periods=25).return_level
        for sparse in (True, False)
    )
    np.testing.assert_allclose(sparse, dense, rtol=0.04)


def test_the_studies_take_thresholds_that_vary(gauges, quick_fit):
    varying = {"threshold_days": 4, **BRIEF}
    assert dtc.extremes.stations(gauges, threshold_days=4).threshold.std() > 0
    assert np.isfinite(dtc.extremes.validate(gauges, folds=2, **varying).to_dataarray()).all()
    assert dtc.extremes.sensitivity(gauges, other_priors=[], **varying).threshold.std() > 0
    fits = [quick_fit(gauges, sparse=sparse, **varying) for sparse in (True, False)]
    compared = dtc.extremes.compare(fits, folds=0)
    assert abs(compared.intensity_dic[0] - compared.intensity_dic[1]) < 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"threshold": 20, "threshold_days": 3}, "Give one"),
        ({"threshold_days": 40}, "from 0.5 to 12"),
        ({"threshold_days": 3, "rounding": "midpoint"}, "needs one threshold"),
        ({"sparse": True, "space": "none"}, 'leave out `space="none"`'),
    ],
)
def test_settings_that_clash(settings, message):
    with pytest.raises(InputError, match=message):
        dtc.extremes.Settings(**settings)


@pytest.mark.slow
def test_sparse_and_dense_agree_on_colorado(colorado):
    assert max(largest_gaps(colorado, 8, space="elev_m,msp_mm").values()) < 0.02
