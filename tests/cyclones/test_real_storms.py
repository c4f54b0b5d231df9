import numpy as np
import pytest

import dtc
from dtc.numerics.sphere import distance_km


@pytest.fixture(scope="module")
def fit(real_storms, best_tracks):
    return dtc.cyclones.fit(real_storms / "rain" / "*.nc", best_tracks)


def test_the_storms_are_read_as_their_provider_describes_them(fit):
    storms = fit["storms"].to_dataset().to_dataframe()
    assert storms.n_periods.to_dict() == {
        "AL062010": 23, "AL062018": 23, "AL072010": 23, "AL092022": 20,
        "AL262020": 24, "SH022007": 44, "WP162020": 24, "WP242006": 32,
    }  # fmt: skip
    assert storms.step_hours["AL092022"] == 6
    assert storms.coverage["AL062018"] < 0.3


@pytest.mark.parametrize(
    ("storm", "day", "box"),
    [("Ike 2008", "2008-09-12", (-101, 19, -82, 35)), ("Yani 2006", "2006-11-24", (155, -21, 170, -6))],
)
def test_simulated_rain_is_organised_patchy_asymmetric_and_coherent(fit, best_tracks, storm, day, box):
    result = dtc.cyclones.simulate(fit, best_tracks, box, storms=storm, resolution=0.25, start=day, end=day).compute()
    rain, (lon, lat) = result.precip.values, np.meshgrid(result.lon, result.lat)
    centre_lon, centre_lat = (result[name].values[:, None, None] for name in ("centre_lon", "centre_lat"))
    km = distance_km(lon, lat, centre_lon, centre_lat)
    core, band, fringe = (rain[:, (km > low) & (km < high)] for low, high in ((0, 100), (200, 300), (450, 550)))
    assert 30 > core.mean() > 1.5 * band.mean() > 3 * fringe.mean() > 0
    assert rain[:, km > 700].max() == 0
    assert 0.2 < (band > 0).mean() < 0.9
    east, west = ((rain * side).sum((2, 3)) for side in (lon > centre_lon, lon < centre_lon))
    assert np.median(np.abs(east - west) / (east + west + 1e-9)) > 0.15
    anomaly = np.sqrt(rain) - np.sqrt(rain).mean(0)
    assert np.corrcoef(anomaly[:, 1:].ravel(), anomaly[:, :-1].ravel())[0, 1] > 0.7


def test_two_storms_do_not_collapse_into_one_lasting_ring(real_storms, best_tracks):
    with pytest.warns(dtc.DtcWarning, match="Only 2 storms"):
        fit = dtc.cyclones.fit([real_storms / "rain" / name for name in ("danielle*", "delta*")], best_tracks)
    assert float(fit["waves"]["wetness_share"]) < 0.4


@pytest.mark.slow
def test_the_baselines_are_the_published_ones_and_the_default_beats_them_by_the_hour(real_storms, best_tracks):
    options = {"totals": real_storms / "county_totals.csv.gz", "calibrate": False, "members": 48}
    scores = dtc.cyclones.validate(real_storms / "rain" / "*.nc", best_tracks, **options)
    np.testing.assert_allclose(
        [scores.mean_crps[1:], scores.mean_brier[1:]], [[1.461, 1.165], [0.567, 0.218]], atol=6e-4
    )
    np.testing.assert_allclose(scores.mean_total_crps[1:], [30.7, 18.6], atol=0.06)
    assert scores.mean_crps[0] < 1.13
