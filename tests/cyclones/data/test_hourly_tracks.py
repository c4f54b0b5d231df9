import logging

import numpy as np
import pytest

import dtc
from dtc.cyclones.data.hourly_tracks import HourlyTrack, usable
from dtc.cyclones.data.imputation import strength_of, typical_deficit, typical_rmax
from dtc.cyclones.model import r_cliper
from dtc.io.tracks.reader import gather


def storm(table):
    return gather([table])[0][0]


def test_the_centre_moves_evenly_across_the_date_line_and_new_year(straight_track):
    course = HourlyTrack.of(storm(straight_track(179, -15, east=0.2, north=-0.1, hours=12, start="2014-12-31 18:00")))
    assert [str(end)[:13] for end in course.ends[[0, -1]]] == ["2014-12-31T19", "2015-01-01T06"]
    np.testing.assert_allclose(course.lon % 360, 179.1 + 0.2 * np.arange(12))
    np.testing.assert_allclose(course.motion, np.tile([21.4, 11.1], (12, 1)), atol=0.1)


def test_off_hour_fixes_count_and_hours_need_their_middle_on_the_track(straight_track):
    table = straight_track(hours=12, wind=[20.0, 50.0, 20.0])
    table["time"] = np.array(["2010-08-01T00:40", "2010-08-01T02:30", "2010-08-01T04:20"], "datetime64[s]")
    course = HourlyTrack.of(storm(table))
    assert [str(end)[11:13] for end in course.ends] == ["02", "03", "04"]
    assert course.wind[1] == 50
    assert len(HourlyTrack.of(storm(table[:1])).ends) == 1


def test_gaps_are_imputed_near_the_storms_own_values_and_said(straight_track, caplog):
    one = storm(straight_track(north=0, hours=120, rmax=[20.0, np.nan, 20.0, *[np.nan] * 18]))
    _, deficit, rmax = strength_of(one)
    np.testing.assert_allclose(deficit, typical_deficit(35, 25))
    np.testing.assert_allclose(rmax[[0, 1, -1]], [20, 20, typical_rmax(35, 25)], rtol=0.07)
    with caplog.at_level(logging.INFO, "dtc"):
        usable([one])
    assert "imputed pressure at 21 (from wind and latitude), rmax at 19" in caplog.text


def test_wind_comes_from_pressure_and_a_ten_minute_mean_is_raised(straight_track):
    table = straight_track(north=0, pressure=1013 - typical_deficit(44.0, 25))
    np.testing.assert_allclose(strength_of(storm(table.drop(columns="wind")))[0], 44)
    np.testing.assert_allclose(strength_of(storm(table.assign(wind=44.0, wind_minutes=10)))[0], 50)


def test_knots_are_given_away_by_the_pressure(straight_track):
    with pytest.warns(dtc.DtcWarning, match="wind=kt"):
        usable([storm(straight_track(wind=80.0, pressure=975.0))])


def test_a_mistyped_position_is_warned_of(straight_track):
    with pytest.warns(dtc.DtcWarning, match="left out 1 row: line 3"):
        storm(straight_track(hours=12).assign(lon=[-80, 81, -82]))
    with pytest.warns(dtc.DtcWarning) as heard:  # of two fixes, either may be the wrong one
        usable([storm(straight_track(hours=6).assign(lon=[-80, 81]))])
    assert any("mistyped position" in str(one.message) for one in heard)


def test_imputation_has_its_stated_errors(best_tracks):
    fixes = best_tracks.where((best_tracks.basin == "AL") & (best_tracks.year >= 1980))
    deficit = 1013 - fixes.pressure - typical_deficit(fixes.wind, fixes.lat)
    radius = np.log(fixes.rmax / typical_rmax(fixes.wind, fixes.lat)).where(fixes.year >= 2021)
    np.testing.assert_allclose([deficit.mean(), deficit.std()], [0, 6.1], atol=0.3)
    np.testing.assert_allclose([radius.mean(), radius.std()], [0, np.log(1.7)], atol=0.02)


def test_r_cliper_at_its_published_points():
    inches_a_day = r_cliper.rate(np.array([0, 51.5, 51.5 + 134]), 35 * 1852 / 3600) * 24 / 25.4
    np.testing.assert_allclose(inches_a_day, [2.86, 3.2, 3.2 / np.e])
    assert (r_cliper.rate(np.arange(500.0), 2.0) == 0).all()
