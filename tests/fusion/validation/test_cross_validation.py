import numpy as np
import pytest
from scipy import stats

from dtc import DtcWarning, InputError, fusion
from dtc.fusion.summaries import suspects
from tests.reference.iberia import IBERIA, WINTER_RAIN
from tests.reference.northwest import northwest

QUICK = {"variable": "t2m", "folds": 3, "chains": 1, "draws": 60, "members": 200}
pytestmark = pytest.mark.filterwarnings("ignore:.*The fit has not converged")


@pytest.fixture(scope="module")
def scores(forecast):
    return fusion.validate(*forecast, **QUICK)


def test_the_scores_are_those_of_the_stations(scores):
    own, error = scores.sel(model="default"), abs(scores.field - scores.observed)
    assert scores.crps.sel(model="raw field") == pytest.approx(float(error.mean()))
    assert own.crps < scores.crps.sel(model="constant spread") < scores.crps.sel(model="raw field")
    assert own.coverage == ((own.lower <= own.observed) & (own.observed <= own.upper)).mean()
    assert own.rank_correlation.item() == pytest.approx(stats.spearmanr(own.error_rmse.values, error.values)[0])
    assert (scores.fold.to_series().groupby(scores.field.values).nunique() == 1).all()


def test_no_held_out_reading_reaches_its_own_prediction(scores, forecast):
    held = scores.fold.values == 1
    changed = fusion.validate(forecast[0], forecast[1].assign(value=forecast[1].value + 3 * held), **QUICK)
    for name in ("predicted", "error_rmse"):
        np.testing.assert_array_equal(changed[name][:, held], scores[name][:, held])
    assert (changed.predicted[0, ~held] - scores.predicted[0, ~held]).mean() > 0.5


@pytest.mark.filterwarnings("ignore:With only")
def test_too_few_cells(forecast):
    with pytest.raises(InputError, match="3 cells or more"):
        fusion.validate(forecast[0], forecast[1].isel(station=[1, 2]), **QUICK)


@pytest.mark.slow
def test_the_northwest_forecast(data):
    with pytest.warns(DtcWarning, match="50 stations off the grid"):
        scores = fusion.validate(*northwest(), variable="t2m")
    np.testing.assert_allclose(scores.crps[1:3], [1.368, 1.954], atol=0.002)  # as found without dtc
    assert scores.crps[0] <= 1.35
    assert 0.87 <= scores.coverage[0] <= 0.93
    assert scores.rank_correlation[0] >= 0.40


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Left out 50")
@pytest.mark.parametrize("variant", ["default", "paper"])
def test_both_variants_converge_on_it_and_suspect_mtyon(data, variant):
    grid, stations = northwest()
    fit = fusion.fit(grid, stations, variable="t2m", variant=variant)
    assert fit["convergence"]["r_hat"].max() < 1.05
    assert suspects(fit).index[0] == "MTYON"
    if variant == "default":
        warmer = fusion.fit(grid, stations.assign(value=stations.value + 5), variable="t2m")
        change = fusion.predict(warmer).bias - fusion.predict(fit).bias
        assert float(change.mean()) == pytest.approx(-5, abs=0.05)
        assert abs(change + 5).max() < 0.5


@pytest.mark.slow
def test_iberian_winter_rain(data):
    inputs = IBERIA / "ncep_surface.nc", IBERIA / "stations.csv"
    scores = fusion.validate(*inputs, **WINTER_RAIN)
    for name in ("crps", "rmse"):
        assert scores[name][0] < scores[name].sel(model="raw field")
    maps = fusion.predict(fusion.fit(*inputs, **WINTER_RAIN), members=500)
    assert min(maps.truth.min(), maps.value.min()) >= 0


def test_the_standard_errors_are_over_cells_under_the_old_name_and_the_common_ones(forecast):
    places = forecast[0].sel(lon=forecast[1].lon, lat=forecast[1].lat, method="nearest")
    alone = ~places[["lon", "lat"]].to_dataframe().duplicated().to_numpy()
    scores = fusion.validate(forecast[0], forecast[1].isel(station=alone), **QUICK)
    by_station = scores.station_crps.values
    np.testing.assert_allclose(scores.crps_mean_se, stats.sem(by_station, axis=1))
    np.testing.assert_allclose(scores.crps_difference, scores.crps - scores.crps[0], atol=1e-12)
    np.testing.assert_allclose(scores.crps_difference_se, stats.sem(by_station - by_station[0], axis=1))
    np.testing.assert_array_equal(scores.crps_gap_se, [np.nan, *scores.crps_difference_se[1:]])
