import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc


@pytest.fixture
def three_years(series):
    """A gauge under the track, and one far from it. 5 and 6 August 2001 are days 582 and 583."""
    rain = np.tile([1.0, 0.0, 2.0, 3.0], (2, 274))
    rain[:, 582], rain[0, 583] = 200, np.nan
    return series(*rain).assign_coords(lon=("station", [-90.0, -70.0]), lat=("station", [27.0, 27.0]))


@pytest.fixture
def passing(straight_track):
    """From 03:00 to 15:00 on 5 August, by the first gauge's own clock."""
    return straight_track(lon=-90.0, lat=26.0, east=0.0, hours=12, start="2001-08-05T09")


@pytest.mark.parametrize(("margin", "days"), [(0, [582]), (4, [581, 582]), (60, [579, 580, 581, 582, 584, 585])])
def test_a_cyclone_day_becomes_dry_and_a_missing_one_stays_missing(three_years, passing, margin, days):
    other = dtc.hazard.split(three_years, passing, margin=margin, track_years="2000-2002")
    expected = three_years.precip.values.copy()
    expected[0, days] = 0
    np.testing.assert_array_equal(other.precip, expected)
    assert list(other.cyclone_days) == [len(days), 0]
    assert (other.n_days, other.n_heaviest, other.n_records) == (2 * 1096 - 1, 6, 1)
    assert other.cyclone_rain_mm == three_years.precip[0, days].sum()


def test_the_radius_is_from_the_centre_between_fixes_and_across_the_date_line(three_years, straight_track):
    gauges = three_years.assign_coords(lon=("station", [180.0, 180.0]), lat=("station", [20.8, 21.0]))
    track = straight_track(lon=177.0, lat=20.0, east=1.0, north=0.0, hours=6, start="2001-08-05T12")
    other = dtc.hazard.split(gauges, track, radius=110, track_years="2000-2002")
    assert list(other.cyclone_days > 0) == [True, False]


def test_days_outside_the_tracks_years_are_left_out(three_years, passing):
    with pytest.warns(dtc.DtcWarning, match="Left out 731 days outside the tracks' years, 2001 to 2001"):
        other = dtc.hazard.split(three_years, passing)
    assert set(other.time.dt.year.values) == {2001}


@pytest.mark.parametrize("years", ["2001", "2002-2000", "99-2002", (2002, 2000)])
def test_the_tracks_years_must_be_a_span_of_whole_year_numbers(three_years, passing, years):
    with pytest.raises(dtc.InputError, match=r"track_years=.*give the first and the last year, as in 1950-2024"):
        dtc.hazard.split(three_years, passing, track_years=years)


def test_gauges_are_read_with_the_usual_options(three_years, passing):
    other = dtc.hazard.split(three_years, passing, start="2001-08-01", end="2001-08-31")
    assert (other.sizes["time"], other.n_cyclone_days) == (31, 2)
    assert "2 are cyclones' and now dry" in dtc.summary(other)
    assert "cyclone" not in dtc.summary(dtc.open_gauges(three_years))


def test_hourly_gauges_lose_whole_days(passing):
    time = pd.date_range("2001-08-03", periods=24 * 5, freq="h")
    coords = {"station": ["a"], "time": time, "lon": ("station", [-90.0]), "lat": ("station", [27.0])}
    gauges = xr.Dataset({"precip": (("station", "time"), np.tile([[1.0, 0.0]], 60), {"units": "mm"})}, coords)
    other = dtc.hazard.split(gauges, passing, margin=0)
    assert list(other.precip[0].resample(time="1D").sum()) == [12, 12, 0, 12, 12]
    assert (other.n_days, other.n_cyclone_days) == (5, 1)


def test_what_cannot_be_classed_is_refused(three_years, passing):
    cases = [
        (three_years.drop_vars("lon"), passing, "no lon and lat for s0, s1"),
        (three_years, passing.assign(realisation="STORM"), "synthetic storm"),
        (three_years, passing.assign(time=passing.time + pd.Timedelta(days=3650)), "and the tracks from 2011 to 2011"),
        (dtc.hazard.split(three_years, passing, track_years="2000-2002"), passing, "split already"),
    ]
    for gauges, tracks, message in cases:
        with pytest.raises(dtc.InputError, match=message):
            dtc.hazard.split(gauges, tracks)


def test_the_command_says_what_went_each_way(cli, folder, three_years, passing):
    three_years.to_netcdf("gauges.nc")
    passing.to_csv("tracks.csv")
    outcome = cli("hazard split gauges.nc --tracks tracks.csv --track-years 2000-2002 --out other.zarr")
    assert "Of 2,191 observed days at 2 gauges, 2 are cyclones'" in outcome.out
    assert "1 of the 6 heaviest days" in outcome.out
    assert dtc.open_gauges("other.zarr").precip[0].max() == 3
