import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dtc
from dtc.cyclones.data.polar_rain import read_record
from dtc.cyclones.data.storm_matching import match_storms
from dtc.io.cf.calendars import period_bounds
from dtc.io.grids.frames import open_frames
from dtc.io.grids.rain import RainOptions, rain_series
from dtc.io.tracks.reader import gather

HOUR = np.timedelta64(1, "h")
SETTINGS = dtc.cyclones.Settings(reach=300).resolved()


def records(rain, track, **options):
    series = rain_series(open_frames(rain)[0], RainOptions(**options))
    return [
        read_record(one, SETTINGS) for one in match_storms(series, gather([track])[0], None, period_bounds(None, None))
    ]


@pytest.fixture(scope="module")
def track(straight_track):
    return straight_track(lon=-88.013, lat=25.017, hours=30)


@pytest.fixture(scope="module")
def clean():
    """With hours before and after the track."""
    time, lat, lon = (
        pd.date_range("2010-07-31 22:00", periods=36, freq="h"),
        np.arange(20, 34, 0.25),
        np.arange(-97, -82, 0.25),
    )
    rng = np.random.default_rng(0)
    values = (rng.exponential(3, (36, len(lat), len(lon))) * (rng.random((36, len(lat), len(lon))) < 0.4)).round(1)
    return xr.Dataset(
        {"precip": (("time", "lat", "lon"), values, {"units": "mm"})}, {"time": time, "lat": lat, "lon": lon}
    )


def in_units(data, factor, units):
    return data.assign(precip=(data.precip * factor).astype("f4").assign_attrs(units=units))


def half_hours(data, shift_minutes):
    """As rates, unequal within the hour."""
    halves = [
        (share * data).assign_coords(time=data.time - np.timedelta64(back, "m"))
        for share, back in ((0.5, 30), (1.5, 0))
    ]
    rates = xr.concat(halves, "time").sortby("time")
    return in_units(rates.assign_coords(time=rates.time - np.timedelta64(shift_minutes, "m")), 1, "mm/hr")


def with_bounds(data, starts, ends):
    data = data.assign(time_bnds=(("time", "nv"), np.column_stack(np.broadcast_arrays(starts, ends))))
    return data.assign_coords(time=data.time.assign_attrs(bounds="time_bnds"))


def imerg(data):
    rates = half_hours(data, 30).rename(precip="precipitation").transpose("time", "lon", "lat")
    return with_bounds(rates, rates.time.values, rates.time.values + np.timedelta64(30, "m"))


def since_midnight(data):
    day = (data.time - HOUR).dt.floor("D")
    running = xr.concat([part.cumsum("time").assign_coords(time=part.time) for _, part in data.groupby(day)], "time")
    return in_units(running, 1e-3, "m").rename(precip="tp", time="valid_time")


def since_the_start(data):
    return in_units(data.cumsum("time").assign_coords(time=data.time), 1, "kg m-2")


def curvilinear(data):
    lon, lat = np.meshgrid(data.lon, data.lat)
    coords = {"time": data.time, "longitude": (("y", "x"), lon), "latitude": (("y", "x"), lat)}
    return xr.Dataset({"APCP_surface": (("time", "y", "x"), data.precip.values, {"units": "kg/m^2"})}, coords)


FORMS = {
    "metres": (lambda data: in_units(data, 1e-3, "m"), {}),
    "flux": (lambda data: in_units(data, 1 / 3600, "kg m-2 s-1"), {}),
    "rate a day": (lambda data: in_units(data, 24, "mm/day"), {}),
    "unit given": (lambda data: in_units(data, 1 / 25.4, ""), {"units": "in"}),
    "half hours": (lambda data: half_hours(data, 0), {}),
    "half hours by their start": (lambda data: half_hours(data, 30), {"stamps": "start"}),
    "IMERG": (imerg, {}),
    "half past": (lambda data: data.assign_coords(time=data.time - np.timedelta64(30, "m")), {}),
    "since midnight": (since_midnight, {}),
    "since the start": (since_the_start, {}),
    "since the start, by bounds": (
        lambda d: with_bounds(since_the_start(d), d.time.values[0] - HOUR, d.time.values),
        {},
    ),
    "0 to 360, north first": (lambda data: data.assign_coords(lon=data.lon + 360).sortby("lat", ascending=False), {}),
    "curvilinear": (curvilinear, {}),
    "noleap": (lambda data: data.convert_calendar("noleap", use_cftime=True), {}),
    "lazy": (lambda data: data.chunk(time=5, lat=7), {}),
    "a file for each hour": (lambda data: [data.isel(time=at) for at in range(35, -1, -1)], {}),
    "restarting every other step": (
        lambda d: in_units(d + d.shift(time=1, fill_value=0) * (d.time.dt.hour % 2 == 0), 1, "mm"),
        {},
    ),
    "overlapping files": (
        lambda data: [data.isel(time=slice(20)), data.isel(time=slice(19, 30)), data.isel(time=slice(10, None))],
        {},
    ),
    "running over files": (lambda d: [since_the_start(d).isel(time=slice(at, at + 8)) for at in range(0, 36, 7)], {}),
}


@pytest.mark.filterwarnings("ignore:.*repeat; the first")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_same_rain_gives_the_same_record(clean, track, form):
    rewrite, options = FORMS[form]
    (expected,), (found,) = records(clean, track), records(rewrite(clean), track, **options)
    assert len(expected.ends) == 30
    np.testing.assert_array_equal(found.ends, expected.ends)
    np.testing.assert_allclose(found.polar, expected.polar, atol=2e-4)


@pytest.mark.parametrize(("shift", "first_lon"), [(269.5, -180), (89.5, 0)])
def test_a_storm_on_the_seam_of_a_global_grid(clean, track, shift, first_lon):
    moved = clean.assign_coords(lon=(clean.lon + shift - first_lon) % 360 + first_lon)
    world = moved.reindex(lon=np.arange(first_lon, first_lon + 360, 0.25), fill_value=0)
    (expected,), (found,) = records(clean, track), records(world, track.assign(lon=track.lon + shift))
    np.testing.assert_allclose(found.polar, expected.polar)


def test_a_field_that_swells_and_shrinks_as_one_is_no_running_total(clean, track):
    pulsing = clean.isel(time=0, drop=True) * xr.DataArray(2 + np.sin(np.arange(36) / 2), {"time": clean.time})
    assert not records(in_units(pulsing, 1, "mm"), track)[0].running


def test_a_running_total_known_only_by_its_values_is_warned_of(clean, track):
    with pytest.warns(dtc.DtcWarning) as warned:
        dtc.cyclones.fit(since_midnight(clean), track, reach=200, harmonics=2)
    assert any("read as running totals" in str(one.message) for one in warned)


def test_two_runs_of_one_storm_are_both_kept_and_warned_of(clean, track):
    with pytest.warns(dtc.DtcWarning, match="Several grids or runs hold A"):
        assert [one.label for one in records([clean, in_units(clean, 2, "mm")], track)] == ["A", "A (2)"]


def test_gaps_and_codes_are_missing_and_never_dry(clean, track):
    rain = clean.drop_isel(time=10).copy(deep=True)
    rain.precip[15] = np.nan
    rain.precip.loc[{"lat": slice(27, None)}] = -9999
    (record,), (whole,) = records(rain, track), records(clean, track)
    assert (len(record.ends), record.n_missing, len(record.neighbours())) == (28, 2, 25)
    assert record.n_impossible > 0
    assert 0.3 < record.coverage < 0.8
    known = np.isfinite(record.polar)
    np.testing.assert_array_equal(record.polar[known], whole.polar[np.isin(whole.ends, record.ends)][known])


def test_only_chunks_along_the_track_are_read(clean, track, folder, monkeypatch):
    archive = clean.reindex(
        time=pd.date_range("2010-07-29", "2010-08-06", freq="h"), lon=np.arange(-130, -50, 0.25), fill_value=1.0
    )
    archive.chunk(time=24, lon=40).to_zarr("archive.zarr", zarr_format=2)
    keys, get = [], zarr.storage.LocalStore.get
    monkeypatch.setattr(
        zarr.storage.LocalStore, "get", lambda store, key, *a, **k: keys.append(key) or get(store, key, *a, **k)
    )
    records("archive.zarr", track)
    chunks = {key.removeprefix("precip/") for key in keys if key.startswith("precip/") and key[-1].isdigit()}
    assert chunks == {f"{day}.0.{column}" for day in (3, 4) for column in (3, 4)}


def test_the_identifier_names_the_track_and_without_it_time_and_place_do(clean, track, straight_track):
    tracks = pd.concat([track, track.assign(storm="B", lat=track.lat + 3), straight_track(lon=-40, storm="far")])
    tracks = pd.concat([tracks, straight_track(start="2011-08-01", storm="later")])
    assert [one.storm for one in records(clean, tracks)] == ["A", "B"]
    assert [one.storm for one in records(clean.assign_attrs(atcf_id="b"), tracks)] == ["B"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: in_units(data, 1, ""), "states no unit"),
        (lambda data: in_units(data, 1, "m"), "beyond any record"),
        (lambda data: data.rename(precip="t2m"), "Choose --var among t2m"),
        (lambda data: data.isel(time=[2, 26]), "24 hours long"),
        (lambda data: data.isel(time=[5]), "step is unknown"),
        (lambda data: data.assign_coords(time=data.time + np.timedelta64(20, "m")), "do not end on the hour"),
        (lambda data: data.expand_dims(member=2), "Select one level or member"),
        (lambda data: data.isel(time=0, drop=True), "no dimension of dates"),
        (lambda data: data.assign_attrs(atcf_id="AL992010"), "which no track has"),
        (lambda data: data.assign_coords(lon=data.lon + 100).assign_attrs(atcf_id="A"), "does not come near"),
        (lambda data: data.assign_coords(lon=data.lon + 100), "No track crosses"),
    ],
)
def test_unusable_rain_is_refused_with_the_cause(clean, track, spoil, message):
    with pytest.raises(dtc.InputError, match=message):
        records(spoil(clean), track)


def test_a_moving_nest_with_buckets(clean, track):
    """The nest follows the storm by a cell every third hour."""
    running, frames = clean.precip.cumsum("time"), []
    for hour in range(2, 14):
        nest = running.isel(time=hour, lon=slice(20 - hour // 3, 56 - hour // 3))
        lon, lat = np.meshgrid(nest.lon, nest.lat)
        grid_scale = 0.75 * nest.values
        fields = {
            "RAINNC": grid_scale % 10,
            "I_RAINNC": grid_scale // 10,
            "RAINC": nest.values / 4,
            "XLONG": lon,
            "XLAT": lat,
        }
        frame = xr.Dataset({name: (("Time", "south_north", "west_east"), [one]) for name, one in fields.items()})
        stamp = f"{pd.Timestamp(clean.time.values[hour]):%Y-%m-%d_%H:%M:%S}".encode()
        frames.append(frame.assign(Times=("Time", [stamp])).assign_attrs(BUCKET_MM=10.0))
    (found,), (expected,) = records(frames, track), records(clean, track)
    known = np.isfinite(found.polar)
    np.testing.assert_array_equal(found.ends, expected.ends[:11])
    assert known.mean() > 0.95
    assert (np.abs(found.polar - expected.polar[:11])[known] < 1e-3).mean() > 0.999


def test_the_real_wrfout_gives_three_periods_of_plausible_rain(real_storms, best_tracks):
    (record,) = records(real_storms / "model" / "wrfout*", best_tracks)
    assert (record.storm, record.hours, len(record.ends), record.running) == ("AL122005", 3, 3, True)
    assert 50 < np.nanmax(record.polar) < 300
