import numpy as np
import pytest

import dtc
from dtc import analogues

OPTIONS = {"eofs": 6, "members": 30}


@pytest.fixture(scope="module")
def scores(winters):
    return analogues.validate(winters.gauges, winters.reanalysis, rain=winters.historical, folds=2, **OPTIONS)


def test_the_default_beats_its_baselines(scores):
    years, stations = (scores.crps.sel(held_out=name).to_series().dropna() for name in ("years", "stations"))
    assert years["default"] < min(years["GLM"], years["plain analogues"]) < years["climatology"] < years["own rain"]
    assert stations["default"] < min(stations["nearest gauge"], stations["climatology"])
    assert (scores.fitted_years, scores.held_out_years) == ("1991-1995", "1996-1997")


def test_each_score_has_its_own_error_and_that_of_its_difference(scores):
    years = scores.sel(held_out="years", model=["default", "climatology", "GLM"])
    np.testing.assert_allclose(years.crps_difference, years.crps - years.crps[0], atol=1e-9)
    np.testing.assert_array_equal(years.crps_se, years.crps_difference_se)
    assert years.crps_difference_se[0] == 0 < years.crps_difference_se.sel(model="GLM") < years.crps_mean_se[0]
    assert {"brier_mean_se", "max_twcrps_difference_se"} <= set(scores)


def test_the_summary_has_the_scores_and_the_years(scores):
    summary = dtc.summary(scores)
    assert f"{float(scores.crps.sel(held_out='years', model='GLM')):.4g}" in summary
    assert "with 1996-1997 held out" in summary


def test_only_methods_that_follow_the_weather_make_long_spells(scores):
    own = scores.sel(spell=5, model="default")
    sd = (own.dry_spells_upper - own.dry_spells_lower) / 3.3  # the observed record is one more member
    assert abs(own.dry_spells - own.observed_dry_spells) < 3 * sd
    assert own.dry_spells > scores.dry_spells_upper.sel(spell=5, model="climatology")


def test_held_out_rain_never_reaches_the_fit(winters, scores):
    gauges = winters.gauges.assign(precip=winters.gauges.precip.where(winters.gauges.time.dt.year < 1996, 0.0))
    again = analogues.validate(gauges, winters.reanalysis, folds=0, **OPTIONS)
    assert again.q99.sel(model="default").equals(scores.q99.sel(model="default"))
    assert not again.observed_q99.equals(scores.observed_q99)


@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_one_gauge_is_validated_and_reported(winters):
    settings = {"variant": "paper", "draws": 20, "chains": 1, "classes": 2}
    scores = analogues.validate(winters.gauges.isel(station=[0]), winters.reanalysis, **OPTIONS, **settings)
    assert scores.held_out.values.tolist() == ["years"]
    assert "for plain analogues" in dtc.report.render(scores)
