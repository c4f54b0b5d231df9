"""The end of a gauge's day: where it comes from, that it is kept, and that the models use it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import InputError, open_gauges
from dtc.io.gauges.reader import gauges_from, station_blocks

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore::dtc.DtcWarning")]
HOURS = pd.date_range("2001-03-24", periods=96, freq="h")
RAIN = np.arange(96.0) % 7


def hourly():
    pd.DataFrame({"time": HOURS, "rain_mm": RAIN}).to_csv("h.csv", index=False)
    return "h.csv"


def test_the_end_and_the_zone_survive_saving_and_merging():
    Path("a.csv").write_text("date,rain_mm\n2001-03-25,1\n")
    Path("b.csv").write_text(
        "".join(f"XX000000001,2001032{day},PRCP,1,,,7,{at}\n" for day, at in enumerate([700, 700, 1800]))
    )
    dtc.save(open_gauges("a.csv", day_ends=9, zone="Australia/Sydney"), "a.zarr")
    dtc.save(open_gauges(hourly(), day_starts=6, zone="-05:30"), "h.nc")
    found = open_gauges(["a.zarr", "h.nc", "b.csv"]).sel(station=["a", "h", "XX000000001"])
    np.testing.assert_array_equal([found.day_ends_h, found.utc_offset_h], [[9, 30, 7], [10, -5.5, np.nan]])
    Path("s.csv").write_text("station,day_ends_h\na,\nh,8\n")
    assert open_gauges(["a.zarr", "h.nc"], stations="s.csv").day_ends_h.values.tolist() == [9, 8]
    assert "day_ends_h" not in open_gauges(hourly(), daily=True).coords


def test_hours_are_summed_to_the_day_that_ends_at_nine():
    found = open_gauges(hourly(), day_ends=9, daily=True, start="2001-03-26")
    assert found.precip.values.tolist() == [[RAIN[33:57].sum(), RAIN[57:81].sum()]]
    assert found.time[0] == np.datetime64("2001-03-26")
    with pytest.raises(InputError, match="Give only one"):
        open_gauges(hourly(), day_ends=9, day_starts=9)


@pytest.mark.parametrize(
    ("hour", "stamps", "date", "ends"), [(0, "end", 23, 24), (9, "end", 24, 9), (7, "start", 24, 31)]
)
def test_the_stamps_of_daily_totals(hour, stamps, date, ends):
    time = HOURS[hour::24]
    pd.DataFrame({"time": time, "rain_mm": RAIN[:4]}).to_csv("d.csv", index=False)
    bounds = np.column_stack([time, time + pd.Timedelta(days=1 if stamps == "start" else -1)])
    arrays = xr.Dataset({"precip": ("time", RAIN[:4]), "time_bnds": (("time", "side"), bounds)}, {"time": time})
    for found in (open_gauges("d.csv", stamps=stamps), open_gauges(arrays)):
        assert (found.time.dt.day[0], found.day_ends_h.item(), found.precip[0, 1]) == (date, ends, 1)


def test_a_step_before_summing_sees_the_periods_own_steps_once():
    seen = []

    def doubled(gauges):
        seen.append((gauges.sizes["time"], len(station_blocks(gauges)), gauges.lon.item()))
        return gauges.assign(precip=2 * gauges.precip)

    Path("s.csv").write_text("station,lon,lat\nh,1,2\n")
    found = gauges_from(hourly(), {"stations": "s.csv", "start": "2001-03-26"}, True, doubled)
    assert seen == [(48, 1, 1)]
    assert found.precip.values.tolist() == [(2 * RAIN[48:].reshape(2, 24).sum(1)).tolist()]


def test_split_removes_the_reading_of_the_next_morning(series, straight_track):
    gauges = series(np.ones(1096)).assign_coords(lon=("station", [-90.0]), lat=("station", [27.0]))
    track = straight_track(lon=-90.0, lat=26.5, east=0.0, hours=6, start="2001-08-05T18")  # from noon, local time
    for reading, date in (
        ({}, "2001-08-05"),
        ({"day_ends": 9}, "2001-08-06"),
        ({"day_ends": 9, "zone": -6}, "2001-08-06"),
    ):
        other = dtc.hazard.split(gauges, track, margin=0, track_years="2000-2002", **reading)
        assert other.time.values[other.precip.values[0] == 0].astype("datetime64[D]").astype(str).tolist() == [date]


def test_the_analogues_pair_a_morning_reading_with_the_day_before():
    region = dtc.analogues.generate(stations=4, years=2)
    read_next_morning = region.gauges.assign_coords(time=region.gauges.time + np.timedelta64(1, "D"))
    true, told, untold = (
        dtc.analogues.fit(gauges, region.reanalysis, eofs=2, **reading)["observed_data"].precip
        for gauges, reading in (
            (region.gauges, {}),
            (read_next_morning, {"day_ends": 9, "zone": 10}),
            (read_next_morning, {}),
        )
    )
    np.testing.assert_array_equal(told, true)
    np.testing.assert_array_equal(told.time, true.time)
    assert not np.array_equal(*xr.align(untold, true), equal_nan=True)


@pytest.mark.parametrize("form", ["hourly", "daily with bounds"])
def test_fusion_pairs_a_reading_with_the_hours_in_which_it_fell(form):
    from dtc.fusion.data.read_options import ReadOptions
    from dtc.fusion.preparation import prepare

    rng = np.random.default_rng(0)
    lon, lat, time = 150 + np.arange(4) / 4, -30 + np.arange(4) / 4, HOURS - pd.Timedelta("1h")
    rain = xr.DataArray(
        rng.gamma(1, 1, (96, 4, 4)).round(2), {"time": time, "lat": lat, "lon": lon}, attrs={"units": "mm"}
    )
    days = rain.values.reshape(4, 24, 16).sum(1)  # from 23:00 UTC, which is 09:00 in Brisbane
    places = {
        "lon": ("station", np.tile(lon, 4)),
        "lat": ("station", lat.repeat(4)),
        "station": list("abcdefghijklmnop"),
    }
    gauges = xr.Dataset(
        {"precip": (("time", "station"), days)}, places | {"time": pd.date_range("2001-03-25", periods=4)}
    )
    grid = rain.to_dataset(name="precip")
    if form != "hourly":
        grid = grid.coarsen(time=24).sum(keep_attrs=True).assign_coords(time=HOURS[::24])
        grid["time_bnds"] = ("time", "side"), np.column_stack([time[::24], time[::24] + pd.Timedelta(days=1)])
    for reading, agrees in (({"day_ends": 9, "zone": "+10"}, True), ({"day_ends": 9}, True), ({}, False)):
        how = ReadOptions.of({"gauges": gauges, "variable": "precip", "stamps": "start"} | reading)
        table = prepare(grid, None, dtc.fusion.Settings(), how)[0].stations
        assert np.allclose(table["model"], table["value"], atol=1e-3) == agrees
