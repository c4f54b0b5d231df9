"""Records whose values do not each cover one regular step."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dtc import DtcWarning, InputError, open_gauges
from dtc.io.cf.accumulation import as_steps
from dtc.io.cf.intervals import Axis, Intervals, laid_out
from dtc.io.cf.running_totals import rises
from dtc.io.gauges.files import assembly, batches
from dtc.io.tables import decoding

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore::dtc.DtcWarning")]
NAN = np.nan
ENDS = pd.date_range("2001-10-20 01:00", periods=480, freq="h")
RAIN = np.random.default_rng(0).choice([0, 0, 0, 0, 0, 0, 0.2, 1.4, 3.1, 0.7], 480)
DAYS = RAIN.reshape(20, 24).sum(1)


def read(time, rain, **options):
    pd.DataFrame({"time": time, "rain_mm": np.round(rain, 4)}).to_csv("g.csv", index=False)
    return open_gauges("g.csv", **options).precip[0]


@pytest.mark.parametrize("seed", range(20))
def test_laying_out_agrees_with_counting_each_second_and_conserves_the_rain(seed):
    rng = np.random.default_rng(seed)
    edges = np.unique(rng.integers(0, 120, 60)) * 5
    rain = Intervals(edges[:-1], edges[1:], rng.choice([0, 1, 2.5, NAN], len(edges) - 1, p=[0.4, 0.3, 0.27, 0.03]))
    laid = laid_out(rain, Axis(0, 40, 15))
    seen, sums = np.zeros(600, bool), np.zeros(15)
    for start, end, amount in zip(*rain, strict=True):
        if np.isfinite(amount) and (start // 40 == (end - 1) // 40 or end - start <= 10):
            seen[start:end] = True
            sums[(start + end - 1) // 80] += amount
    np.testing.assert_array_equal(laid.values, np.where(seen.reshape(15, 40).all(1), sums, NAN))
    assert np.nansum(laid.values) + laid.lost.mm == np.nansum(rain.amount)


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        ([300, 302, 299.5, 302, 305], [NAN, 2, 0, 0, 3]),  # a dip
        ([9, 9.1, 9, 9.1, 9, 9.1, 12], [NAN, 0.1, 0, 0, 0, 0, 2.9]),  # jitter
        ([80, 90, 2, 2, 5], [NAN, 10, 2, 0, 3]),  # a restart
        ([500, 501, 120, 121], [NAN, 1, NAN, 1]),  # emptied to a new level
        ([500, 501, 0, 0, 502], [NAN, 1, 1]),  # a dropout
        ([500, 501, 900, 501, 502], [NAN, 1, 0, 1]),  # a spike
        ([50, 48, 46, 44, 42, 52], [NAN, 0, 0, 0, 0, 7]),  # evaporation hides no more than a dip does
    ],
)
def test_a_running_total(totals, expected):
    np.testing.assert_allclose(rises(np.array(totals, float), np.zeros(len(totals), bool)).amount, expected)


@pytest.mark.parametrize("form", ["table", "series", "grid"])
def test_a_dip_is_no_restart_in_any_form(form):
    totals = 100 + RAIN.cumsum()
    totals[np.flatnonzero(RAIN == 0)[20::40]] -= 0.254
    if form == "table":
        found = read(ENDS, totals, running=True)
    elif form == "series":
        found = open_gauges(xr.Dataset({"precip": ("time", totals)}, {"time": ENDS}), running=True).precip[0]
    else:
        grid = xr.DataArray(totals[:, None, None] + np.zeros((2, 2)), {"time": ENDS, "lat": [0, 1], "lon": [0, 1]})
        found = as_steps(grid, None, (1, False), True, None, "The grid")[:, 0, 0]
    np.testing.assert_allclose(found[1:], RAIN[1:], atol=1e-6)


def test_a_total_over_a_gap_counts_only_in_a_day_that_holds_it_whole():
    kept = ~np.isin(np.arange(480), [30, 31, 32, 70, 71, 72])
    with pytest.warns(DtcWarning, match=f"left out 2 amounts of rain, {RAIN[30:34].sum() + RAIN[70:74].sum() + 2:.1f}"):
        hours = read(ENDS[kept], (RAIN + np.isin(np.arange(480), [31, 71])).cumsum()[kept], running=True)
    assert np.flatnonzero(hours.isnull()).tolist() == [0, 30, 31, 32, 33, 70, 71, 72, 73]
    days = open_gauges("g.csv", running=True, daily=True).precip[0]
    np.testing.assert_allclose(days[:5], [NAN, DAYS[1] + 1, NAN, NAN, DAYS[4]])


def changing():
    """Ten days of hours, five of three hours, and five of days."""
    time = ENDS[:240].append(ENDS[242:360:3]).append(ENDS[383::24])
    return time, np.r_[RAIN[:240], RAIN[240:360].reshape(-1, 3).sum(1), DAYS[15:]]


def test_a_step_that_changes_in_a_table_or_in_netcdf():
    time, rain = changing()
    with pytest.warns(DtcWarning, match="partly daily and partly finer"):
        days = read(time, rain, stamps="end")
    arrays = open_gauges(xr.Dataset({"precip": ("time", rain)}, {"time": time}), stamps="end").precip[0]
    for found in (days, arrays):
        np.testing.assert_allclose(found, DAYS)
        assert str(found.time.values[0])[:10] == "2001-10-20"
    np.testing.assert_allclose(read(time, rain, stamps="end", time_step="1h"), np.r_[RAIN[:240], [NAN] * 240])


def test_missing_rows_are_not_a_longer_step():
    kept = ~np.isin(np.arange(480), [5, 7, 9, *range(100, 123)])
    np.testing.assert_array_equal(read(ENDS[kept], RAIN[kept]), np.where(kept, RAIN, NAN))


@pytest.mark.parametrize(("hours", "every", "expected"), [(3, 1, RAIN.reshape(-1, 3).sum(1)), (1, 3, None)])
def test_time_bounds_that_overlap_or_fall_short(hours, every, expected):
    amounts, time = np.convolve(RAIN, np.ones(hours))[:480:every], ENDS[::every]
    bounds = np.column_stack([time - pd.Timedelta(hours=hours), time])
    data = xr.Dataset({"precip": ("time", amounts), "time_bnds": (("time", "side"), bounds)}, {"time": time})
    with pytest.warns(DtcWarning, match=f"laid on steps of {60 * hours} minutes"):
        found = open_gauges(data).precip[0]
    np.testing.assert_allclose(found, np.where(np.arange(478) % 3, NAN, RAIN[:478]) if expected is None else expected)


@pytest.mark.parametrize("stated", [{"start": ENDS - pd.Timedelta("3h"), "end": ENDS}, {"time": ENDS, "period_h": 3}])
def test_rows_that_state_their_intervals(stated):
    pd.DataFrame(stated | {"rain_mm": np.convolve(RAIN, np.ones(3))[:480].round(1)}).to_csv("g.csv", index=False)
    with pytest.warns(DtcWarning, match="intervals that overlap"):
        np.testing.assert_allclose(open_gauges("g.csv", daily=True).precip[0], DAYS)


def test_a_total_that_restarts_each_month_and_one_that_is_not_declared():
    dates = pd.date_range("2001", periods=480)
    rain = pd.Series(RAIN + 20 * (dates == "2001-05-01"), dates)
    np.testing.assert_allclose(read(dates, rain.groupby(dates.to_period("M")).cumsum().values, running=True), rain)
    with pytest.raises(InputError, match="give `running=True`"):
        read(tips(), 0.2 * np.arange(300))


def test_daily_sums_whose_bounds_are_their_first_and_last_hour_are_whole_days():
    time = pd.date_range("2001", periods=20)
    bounds = np.column_stack([time, time + pd.to_timedelta([23] * 19 + [5], "h")])
    data = xr.Dataset({"precip": ("time", DAYS), "time_bnds": (("time", "side"), bounds)}, {"time": time})
    np.testing.assert_array_equal(open_gauges(data).precip[0], DAYS)


def test_a_loggers_jitter_and_summer_time():
    late = pd.to_timedelta(np.random.default_rng(1).integers(-70, 70, 480), "s")
    found = read(ENDS + late, RAIN)
    np.testing.assert_array_equal(found, RAIN)
    assert (found.time == ENDS).all()
    clock = ENDS.tz_localize("Etc/GMT-1").tz_convert("Europe/Berlin").tz_localize(None)
    with pytest.raises(InputError, match=r"Summer time.*`zone"):
        read(clock, np.arange(480) % 7)
    found = read(clock, RAIN, zone="Europe/Berlin")
    np.testing.assert_array_equal(found, RAIN)
    assert (found.time[0], found.utc_offset_h) == (ENDS[0], 1)


def tips(seed=2):
    seconds = np.sort(np.random.default_rng(seed).integers(0, 3 * 3600, 300)) + np.repeat([0, 200_000, 400_000], 100)
    return pd.Timestamp("2001-10-20") + pd.to_timedelta(seconds, "s")


@pytest.mark.parametrize("clock", ["s", "min"])
@pytest.mark.parametrize("running", [None, True])
def test_every_tip_counts_even_if_two_share_a_time(clock, running):
    found = read(tips().floor(clock), 0.2 * np.arange(1, 301) ** bool(running), running=running, daily=True)
    np.testing.assert_allclose(found, [20, 0, 20, 0, 20])
    Path("copy.csv").write_text(Path("g.csv").read_text().replace("\n2", "\ng,2").replace("time", "station,time"))
    assert open_gauges(["g.csv", "copy.csv"], running=running).precip.sum().values == pytest.approx(60)


def test_uneven_reports_cover_the_time_since_the_one_before():
    rng = np.random.default_rng(3)
    time = pd.Timestamp("2001") + pd.to_timedelta(rng.integers(3, 14, 900).cumsum(), "min")
    rain = rng.choice([0, 0, 0.3, 1.1], 900)
    with pytest.warns(DtcWarning, match="since the row before"):
        found = read(time, rain)
    assert found[1:-1].notnull().all()
    assert rain[10:-10].sum() <= found.sum() <= rain.sum()


@pytest.mark.parametrize(("time", "rain"), [(ENDS, RAIN), (pd.date_range("2001", periods=480), RAIN)])
def test_a_list_of_wet_steps_is_refused_until_the_others_are_explained(time, rain):
    wet = np.flatnonzero(rain)
    with pytest.raises(InputError, match='unlisted="dry"'):
        read(time[wet], rain[wet])
    assert read(time[wet], rain[wet], unlisted="missing").count() == len(wet)
    found = read(time[wet], rain[wet], unlisted="dry", stamps="end" if time is ENDS else None)
    np.testing.assert_array_equal(found, rain if time is ENDS else rain[wet[0] : wet[-1] + 1])


def test_a_total_that_is_listed_twice_counts_once():
    dates = pd.date_range("2001", periods=20).repeat(2)
    np.testing.assert_allclose(read(dates + pd.to_timedelta([6, 9] * 20, "h"), DAYS.repeat(2)), DAYS)
    with pytest.raises(InputError, match='time_step="1d"'):
        read(dates + pd.to_timedelta([6, 18] * 20, "h"), DAYS.repeat(2))
    np.testing.assert_allclose(open_gauges("g.csv", time_step="1d").precip[0], DAYS)
    np.testing.assert_allclose(open_gauges("g.csv", time_step="12h").precip[0], DAYS.repeat(2))


def test_morning_and_evening_readings_make_a_day_that_ends_in_the_morning():
    time = pd.date_range("2001", periods=20).repeat(2) + pd.to_timedelta([9, 17] * 20, "h")
    found = read(time, rain := np.arange(40.0) % 3)
    np.testing.assert_allclose(found[1:-1], rain[1:-1].reshape(-1, 2).sum(1))
    assert found.day_ends_h == 9


def test_summing_to_days_says_what_it_left_out():
    rain = np.where(np.arange(480) == 30, NAN, RAIN + 90 * (np.arange(480) == 31))
    with pytest.warns(DtcWarning, match=f"Left out 1 partly observed day, with {np.nansum(rain[24:48]):.1f} mm"):
        read(ENDS, rain, daily=True)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("running", [None, True])
def test_any_split_into_blocks_gives_the_same_answer(seed, running, monkeypatch):
    rng = np.random.default_rng(seed)
    records = {"changing": changing(), "holes": (ENDS[rng.random(480) < 0.98], None), "tips": (tips(seed), [0.2] * 300)}
    rows = pd.concat(
        pd.DataFrame({"station": name, "time": time, "rain_mm": RAIN[: len(time)] if rain is None else rain})
        for name, (time, rain) in records.items()
    )
    rows["rain_mm"] = (rows.groupby("station").rain_mm.cumsum() if running else rows.rain_mm).round(2)
    rows.sort_values("time" if seed % 2 else "station", kind="stable").to_csv("all.csv", index=False)
    whole = open_gauges("all.csv", stamps="end", running=running).compute()
    monkeypatch.setattr(decoding, "BLOCK_BYTES", int(rng.integers(3000, 9000)))
    monkeypatch.setattr(batches, "_BATCH_BYTES", 9000)
    monkeypatch.setattr(assembly, "SMALL_BYTES", 0)
    monkeypatch.setattr(assembly, "CHUNK_VALUES", int(rng.integers(20, 700)))
    xr.testing.assert_identical(open_gauges("all.csv", stamps="end", running=running).compute(), whole)
    assert whole.precip.sel(station="tips").sum() == pytest.approx(60)
