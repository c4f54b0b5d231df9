from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc import InputError, open_gauges

pytestmark = pytest.mark.usefixtures("folder")
HOURS = pd.date_range("2001-03-24", periods=72, freq="h")
RAIN = np.arange(72) % 7 / 2
DAYS = RAIN.reshape(3, 24).sum(1)
ENDS = HOURS + pd.Timedelta("1h")


def table(rain=RAIN, name="rain_mm", **columns):
    pd.DataFrame(columns | {name: rain}).to_csv("hourly.csv", index=False)
    return "hourly.csv"


FORMS = {
    "from midnight": lambda: table(time=HOURS),
    "to midnight": lambda: table(time=ENDS),
    "half past": lambda: table(time=HOURS + pd.Timedelta("30min")),
    "hours 1 to 24": lambda: table(date=HOURS.date, hour=HOURS.hour + 1),
    "parts": lambda: table(year=HOURS.year, month=HOURS.month, day=HOURS.day, hour=HOURS.hour),
    "twelve-hour clock": lambda: table(date=HOURS.strftime("%m/%d/%Y %I:%M %p")),
    "summer time": lambda: table(time=HOURS.tz_localize("Etc/GMT-1").tz_convert("Europe/Berlin")),
    "rates each half hour": lambda: table(
        RAIN.repeat(2), "rain (mm/h)", time=pd.date_range(HOURS[0], periods=144, freq="30min")
    ),
    "wide": lambda: table(name="A (mm)", time=HOURS),
    "dwd": lambda: table(name="R1", STATIONS_ID=3, MESS_DATUM=ENDS.strftime("%Y%m%d%H")),
    "arrays": lambda: xr.Dataset({"pr": ("time", RAIN / 3600, {"units": "kg m-2 s-1"})}, {"time": HOURS}),
}


@pytest.mark.parametrize("form", FORMS)
def test_steps_are_kept_and_sum_to_the_same_days(form):
    source = FORMS[form]()
    dtc.save(kept := open_gauges(source), "kept.zarr")
    assert kept.sizes["time"] in (72, 144)
    for daily in (open_gauges(source, daily=True), open_gauges("kept.zarr", daily=True)):
        np.testing.assert_allclose(daily.precip, [DAYS])
        assert (daily.time == HOURS[::24]).all()


def test_a_day_that_lacks_an_hour_is_missing_and_days_can_start_at_nine():
    kept = np.arange(72) != 40
    np.testing.assert_array_equal(
        open_gauges(table(RAIN[kept], time=HOURS[kept]), daily=True).precip, [[DAYS[0], np.nan, DAYS[2]]]
    )
    for stamps, first in (("start", 9), ("end", 10)):
        found = open_gauges(table(time=HOURS), daily=True, day_starts=9, stamps=stamps)
        assert found.precip.values.tolist() == [RAIN[first : first + 48].reshape(2, 24).sum(1).tolist()]
        assert found.time[0] == HOURS[0]


def test_a_loggers_running_total():
    file = table(RAIN.reshape(3, 24).cumsum(1).ravel(), time=ENDS)
    with pytest.warns(dtc.DtcWarning, match="give `running=True`|only its wet") as caught:
        open_gauges(file)
    assert "give `running=True`" in str(caught[-1].message)
    np.testing.assert_allclose(open_gauges(file, running=True, daily=True).precip, [DAYS])
    np.testing.assert_allclose(
        open_gauges(table(5000 + RAIN.cumsum(), time=ENDS), running=True).precip[0, 1:], RAIN[1:]
    )


def test_a_model_sums_the_hours(cli, gauges):
    daily = gauges.precip[0, :1500].fillna(0).values
    table(np.repeat(daily / 4, 4), time=pd.date_range("2000", periods=6000, freq="6h"))
    found = cli("extremes stations hourly.csv --threshold 10.01 --no-decluster --json").json
    assert found["n_exceed"] == (daily > 10.01).sum()
    assert cli("ingest gauges hourly.csv --out g.zarr --json").json["step_minutes"] == 360


def test_gauges_with_different_steps_are_summed_to_the_longest():
    Path("daily.csv").write_text("date,rain_mm\n2001-03-25,1\n")
    with pytest.warns(dtc.DtcWarning, match="range from 60 minutes to 1440, at daily.*`time_step`"):
        found = open_gauges([table(time=HOURS), "daily.csv"])
    np.testing.assert_array_equal(found.precip, [[np.nan, 1, np.nan], DAYS])
    with pytest.warns(dtc.DtcWarning, match="left out 1 amount of rain, 1.0 mm"):
        found = open_gauges([table(time=HOURS), "daily.csv"], time_step="1h")
    np.testing.assert_array_equal(found.precip, [RAIN * np.nan, RAIN])
    dtc.save(open_gauges("hourly.csv"), "hourly.zarr")
    with pytest.raises(InputError, match="--daily"):
        open_gauges(["hourly.zarr", "daily.csv"])
