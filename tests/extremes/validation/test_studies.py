import numpy as np
import pytest

from dtc import DtcWarning, InputError, extremes
from dtc.extremes.fitting import unpack
from dtc.extremes.validation import cross_validation
from dtc.extremes.validation.baselines import BASELINES

QUICK = {"chains": 1, "draws": 200}
pytestmark = pytest.mark.filterwarnings("ignore:.*not converged")


@pytest.fixture(scope="module")
def hilly():
    return extremes.generate(stations=30, years=40, resolution=1, seed=3)[0]


def test_validation_is_calibrated_and_rewards_knowing_the_place(hilly):
    scores = extremes.validate(hilly, space="elev_m", folds=5, **QUICK)
    assert scores.model.values.tolist() == ["default", "pooled", "interpolated", "index_flood"]
    for old, new in {
        "quantile_score_se": "mean_se",
        "difference": "difference",
        "difference_se": "difference_se",
    }.items():
        np.testing.assert_array_equal(scores[old], scores[f"quantile_score_{new}"])
    np.testing.assert_allclose(scores.difference, scores.quantile_score - scores.quantile_score[0], atol=1e-12)
    assert (scores.difference.sel(model="pooled") > 0).all()
    assert (abs(scores.exceeded - 1 / scores.period) < 3 * scores.exceeded_se).all()


def test_a_held_out_station_never_informs_its_own_prediction(gauges, monkeypatch):
    seen = []

    def spy(observed, quantiles, probabilities):
        seen.append(quantiles)
        return observed - quantiles

    monkeypatch.setattr(cross_validation, "quantile_score", spy)
    wetter = gauges.assign(precip=gauges.precip.where(gauges.station != "G001", 2 * gauges.precip))
    for data in (gauges, wetter):
        extremes.validate(data, folds=3, **QUICK)
    np.testing.assert_array_equal(seen[0][:, :, 0], seen[1][:, :, 0])
    assert (seen[0] != seen[1]).any(axis=(1, 2, 3)).all()


@pytest.mark.parametrize("name", ["interpolated", "index_flood"])
def test_the_baselines_are_sound(hilly, quick_fit, name):
    _, peaks, structure = unpack(quick_fit(hilly, space="elev_m", draws=20))
    found = BASELINES[name](peaks, structure, peaks.stations, np.array([np.exp(-1 / 10)]))
    truth = hilly.true_level.sel(period=10).values
    errors = np.log(found[0] / truth)
    assert abs(errors.mean()) < 0.04
    assert errors.std() < 0.8 * np.log(truth).std()


def test_a_baseline_that_the_records_cannot_support_has_no_score(gauges):
    with pytest.warns(DtcWarning, match="the baseline index_flood"):
        scores = extremes.validate(gauges.sel(time=slice("2018", None)), folds=2, **QUICK)
    assert scores.quantile_score.notnull().all("period").values.tolist() == [True, True, True, False]
    with pytest.raises(InputError, match="at least 3"):
        extremes.validate(gauges.isel(station=[0, 1]))


def test_comparison_prefers_the_spatial_model(hilly, quick_fit):
    fits = {space: quick_fit(hilly, space=space, **QUICK) for space in ("none", "elev_m")}
    pooled, spatial = (row for _, row in extremes.compare(fits, folds=3).to_dataframe().iterrows())
    for name in ("intensity_dic", "rate_dic", "intensity_held_out", "rate_held_out", "quantile_score_10"):
        assert spatial[name] < pooled[name]
    assert pooled.rate_p_d == pytest.approx(1, abs=0.3)
    assert spatial.rate_held_out > spatial.rate_deviance


def test_fits_of_other_data_are_not_compared_silently(gauges, quick_fit):
    low, high = (quick_fit(gauges, threshold=threshold, draws=20) for threshold in (21.59, 31.75))
    with pytest.warns(DtcWarning, match="only their quantile scores"):
        extremes.compare([low, high], folds=0)
    with pytest.raises(InputError, match="differ in stations, season or years"):
        extremes.compare([low, quick_fit(gauges.isel(station=slice(9)), draws=20)])


def test_sensitivity_runs(gauges, quick_fit):
    runs = extremes.sensitivity(gauges, threshold=26.67, **QUICK)
    assert runs.threshold.values.tolist() == [26.67, 16.51, 21.59, 31.75, 36.83, 26.67, 26.67]
    assert (np.diff(runs.n_exceed[1:5]) < 0).all()
    assert 0 < runs.largest_change[1:].min() <= runs.largest_change.max() < 0.2
    assert runs.scale_geographic_decay.sel(run="ranges x 4") < 0.6 * runs.scale_geographic_decay[0]
    own = extremes.predict(quick_fit(gauges, threshold=26.67, **QUICK), periods=25)
    np.testing.assert_allclose(runs.return_level[0], own.return_level[0])


def test_generated_levels_are_exceeded_as_often_as_they_say():
    gauges, _ = extremes.generate(stations=60, years=60, resolution=1, periods=[1, 10])
    ratio = (
        (gauges.precip > gauges.true_level).sum(("station", "time")) * gauges.period * 365.25 / gauges.precip.count()
    )
    np.testing.assert_allclose(ratio, 1, atol=0.15)
