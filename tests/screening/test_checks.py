"""Each kind of fault is planted in a sound network, and must be named with its dates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dtc
from dtc.screening.findings import best_spans, quantile_along
from dtc.screening.summaries import frame_of

pytestmark = pytest.mark.filterwarnings("ignore::dtc.DtcWarning")


def own(network, start=None, end=None, station="004"):
    """A view of one gauge's amounts."""
    return network.precip.sel(station=station, time=slice(start, end or start)).values


def brief(rows):
    return rows[["station", "start", "end", "check", "action"]].to_numpy().tolist()


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_network_loses_nothing_and_is_hardly_doubted(make_network, findings, seed):
    assert findings(make_network(seed=seed)).action.tolist() in ([], ["review"])


def test_a_decimal_slip_is_dropped_and_its_evidence_is_true(network, findings):
    day = str(network.time.values[np.abs(own(network) - 33).argmin()])[:10]
    own(network, day)[:] *= 10
    (row,) = findings(network).itertuples()
    assert (row.start, row.end, row.check, row.action, row.precip_mm) == (
        day,
        day,
        "decimal",
        "drop",
        own(network, day).item(),
    )
    around = network.precip.drop_sel(station="004").sel(time=pd.date_range(day, periods=3) - pd.Timedelta(days=1))
    assert f"over {float(around.max()):.3g} mm" in row.evidence
    assert row.effect_percent > 20


@pytest.mark.parametrize("shift", [-1, 0, 1])
def test_a_great_storm_is_kept_though_neighbours_date_it_a_day_apart(network, findings, shift):
    network.precip[:, 5000 + shift] = np.linspace(110, 260, 9).round(1)
    network.precip[4, 5000 + shift], network.precip[4, 5000] = 0, 341.3
    assert brief(findings(network)) == []


@pytest.mark.parametrize("fault", [np.nan, 0.0])
def test_neighbours_that_were_not_measuring_cannot_condemn_a_storm(network, findings, fault):
    network.precip.loc[{"time": slice("1990", "1993")}] = network.precip.sel(time=slice("1990", "1993")).where(
        network.station.isin(["004", "005"]), fault
    )
    network.precip.loc[{"station": ["004", "005"], "time": "1991-07-01"}] = [301.3, 188.8]
    assert "drop" not in findings(network).query("station == '004'").action.tolist()


@pytest.mark.parametrize("nearby", [0, 25.3, 70.2])
def test_a_deserts_flood_is_never_dropped(network, findings, nearby):
    network["precip"] = (network.precip * (network.time.dt.month == 3) / 8).round(1)
    network.precip.loc[{"time": "1995-03-25"}] = nearby
    own(network, "1995-03-25")[:] = 91
    assert "drop" not in findings(network).action.tolist()


def test_two_keying_errors_do_not_vouch_for_each_other(network, findings):
    network.precip.loc[{"station": ["004", "005"], "time": "1982-03-12"}] = [762, 1016]
    assert findings(network).action.tolist() == ["drop", "drop"]


def test_neighbours_that_do_not_share_the_weather_condemn_nothing(make_network, findings):
    network = make_network()
    network.precip[:] = [make_network(1, seed=seed).precip[0] for seed in range(9)]
    own(network, "1995-05-05")[:] = 411.3
    assert brief(findings(network).query("start == '1995-05-05'"))[0][3:] == ["outlier", "review"]


@pytest.mark.parametrize("is_lone", [False, True])
class TestWithOrWithoutNeighbours:
    @pytest.fixture
    def found(self, network, findings, is_lone):
        return lambda: brief(findings(network.sel(station=["004"]) if is_lone else network).query("check != 'largest'"))

    @pytest.mark.parametrize(("amount", "check"), [(999, "code"), (888.8, "code"), (2539.7, "impossible")])
    def test_a_code(self, network, found, amount, check):
        own(network, "1985-06-15")[:] = amount
        assert found() == [["004", "1985-06-15", "1985-06-15", check, "drop"]]

    def test_a_plausible_code_that_comes_too_often(self, network, found):
        own(network)[100::900] = 99.9
        days = [str(day)[:10] for day in network.time.values[100::900]]
        assert sorted(found()) == [["004", day, day, "code", "drop"] for day in days]

    @pytest.mark.parametrize(("amount", "end"), [(45.7, "1990-07-14"), (6.1, "1990-07-31")])
    def test_a_stuck_run(self, network, found, amount, end):
        own(network, "1990-07-01", end)[:] = amount
        assert found() == [["004", "1990-07-01", end, "stuck", "drop"]]

    def test_false_zeros(self, network, found):
        own(network, "1990", "1993")[:] = 0
        assert found() == [["004", "1990-01-01", "1993-12-31", "zeros", "drop"]]

    @pytest.mark.parametrize(("start", "end"), [(2000, 2009), (1980, 1986), (1990, 1992), (1986, 2009)])
    @pytest.mark.parametrize("factor", [10, 1 / 25.4])
    def test_a_change_of_unit(self, network, found, is_lone, factor, start, end):
        own(network, str(start), str(end))[:] *= factor
        (row,) = (row for row in found() if row[3] == "level")
        off = pd.to_datetime(row[1:3]) - pd.to_datetime([f"{start}-01-01", f"{end}-12-31"])
        assert abs(off).max().days <= (31 if is_lone else 0)  # alone, a dry month looks like one in inches
        assert row[4] == "drop" or (is_lone and factor == 10)

    @pytest.mark.parametrize("unread", [0.0, np.nan])
    def test_weekend_totals(self, network, found, unread):
        rain = own(network, "1990-01-06", "1999-12-31")  # from a Saturday
        rain[2::7] = (rain[:-2:7] + rain[1:-1:7] + rain[2::7]).round(1)
        rain[::7] = rain[1::7] = unread
        assert ["004", "1990-01-01", "1999-12-31", "weekend", "review"] in found()

    def test_a_total_over_a_gap(self, network, found):
        network.precip.loc[{"time": slice("1994-03-01", "1994-03-06")}] = np.array([21.3, 18.2, 0, 25.1, 3.3, 0.2])
        own(network, "1994-03-01", "1994-03-06")[:] = [*[np.nan] * 5, 68.1]
        assert found() == [["004", "1994-03-06", "1994-03-06", "accumulation", "review"]]


def test_a_gap_that_the_neighbours_show_was_dry_is_no_accumulation(network, findings):
    network.precip.loc[{"time": slice("1994-03-01", "1994-03-06")}] = np.array([0, 0, 0, 0, 0, 61.2])
    own(network, "1994-03-01", "1994-03-05")[:] = np.nan
    assert brief(findings(network)) == []


def test_dry_seasons_and_regional_droughts_are_not_false_zeros(network, findings):
    is_dry = network.time.dt.month.isin([6, 7, 8, 9]) | network.time.dt.year.isin([1990])
    assert brief(findings(network.assign(precip=network.precip.where(~is_dry, 0)))) == []


def test_a_smaller_change_of_level_is_for_review(network, findings):
    own(network, "2000", "2009")[:] *= 0.5
    ((station, start, end, check, action),) = brief(findings(network))
    assert (station, end, check, action) == ("004", "2009-12-31", "level", "review")
    assert "1999-09" < start < "2000-04"


@pytest.mark.parametrize(("lon", "action"), [(10.26, "drop"), (11.5, "review")])
def test_a_duplicate_is_found_and_does_not_vouch_for_a_shared_error(network, findings, lon, action):
    own(network, "2001-02-03")[:] = 380
    copy = network.sel(station=["004"]).assign_coords(station=["copy"], lon=("station", [lon]))
    in_inches = (copy.precip / 25.4).round(2).where(copy.time.dt.year >= 1995) * 25.4
    rows = brief(findings(xr.concat([network, copy.assign(precip=in_inches)], "station")))
    assert ["copy", "1995-01-01", "2009-12-31", "duplicate", action] in rows
    assert [row[4] for row in rows if row[:2] == ["004", "2001-02-03"]] == ["drop"]


@pytest.mark.parametrize(("factor", "action"), [(10, "drop"), (1 / 25.4, "drop"), (2.6, "review")])
def test_a_whole_gauge_in_another_unit_is_discordant(network, findings, factor, action):
    own(network)[:] *= factor
    assert brief(findings(network)) == [["004", "1980-01-01", "2009-12-31", "discordant", action]]


def test_a_gauge_with_wrong_dates_is_discordant_and_loses_nothing(network, findings):
    own(network)[:] = np.roll(own(network), 5)
    assert brief(findings(network)) == [["004", "1980-01-01", "2009-12-31", "discordant", "review"]]


def test_a_whole_network_in_inches_is_doubted(network, findings):
    assert findings(network.assign(precip=network.precip / 25.4)).check.tolist() == ["discordant"] * 9


def test_a_lone_gauge_is_told_what_its_largest_values_do(network):
    lone = network.sel(station=["004"]).drop_vars(["lon", "lat"])
    lone.precip[0, 700] = 260.3
    rows = frame_of(dtc.screen(lone))
    assert sorted(rows.precip_mm) == sorted(lone.precip.values[0])[-3:]
    assert rows.action.tolist() == ["review", "keep", "keep"]
    assert rows.effect_percent[0] > 2 * rows.effect_percent[1] > 0


def test_hourly_records_are_checked_at_their_own_step(make_network, findings):
    network = make_network(stations=6, years=9, step="h")
    own(network, "1983-04-05 14:00")[:] = 254
    own(network, "1984-01-01 03:00", "1984-01-03 02:00")[:] = 0.5
    own(network, "1985-01-01 03:00", "1985-01-01 10:00")[:] = 0.5  # steady rain
    assert brief(findings(network).query("action == 'drop'").drop(columns="check").assign(check="")) == [
        ["004", "1983-04-05 14:00", "1983-04-05 14:00", "", "drop"],
        ["004", "1984-01-01 03:00", "1984-01-03 02:00", "", "drop"],
    ]


def test_findings_do_not_depend_on_the_order_or_the_blocks_of_the_gauges(network, monkeypatch):
    own(network, "1985-06-15")[:], own(network, "1990", "1993", "007")[:] = 400, 0
    whole = dtc.screen(network)
    monkeypatch.setattr("dtc.io.gauges.reader.CHUNK_VALUES", 2 * network.sizes["time"])
    xr.testing.assert_equal(dtc.screen(network.isel(station=[5, 2, 8, 0, 7, 4, 1, 3, 6])), whole)
    assert whole.sizes["finding"] == 2


@pytest.mark.parametrize("calendar", ["360_day", "noleap"])
def test_other_calendars(network, findings, calendar):
    network["time"] = xr.date_range("1980-01-01", periods=network.sizes["time"], calendar=calendar)
    network.precip[4, 59] = 999
    day = "1980-02-30" if calendar == "360_day" else "1980-03-01"
    assert brief(findings(network)) == [["004", day, day, "code", "drop"]]


@given(
    arrays(
        float,
        st.tuples(st.integers(1, 4), st.integers(1, 90)),
        elements=st.sampled_from([0, 0, 2.5, 99.9, 999, np.nan]),
    )
)
def test_any_short_record_is_screened_without_a_crash(amounts):
    coords = {"station": list("abcd")[: len(amounts)], "time": pd.date_range("2000-12-01", periods=amounts.shape[1])}
    coords |= {axis: ("station", np.arange(len(amounts)) / 10) for axis in ("lon", "lat")}
    rows = frame_of(dtc.screen(xr.Dataset({"precip": (("station", "time"), amounts)}, coords)))
    assert (rows.start <= rows.end).all()
    assert set(rows.station) <= set(coords["station"])


@given(arrays(float, st.integers(1, 12), elements=st.integers(-3, 3)))
def test_the_best_span_is_the_best_of_all(gains):
    gain, first, last = best_spans(gains)
    assert gain == max(gains[start:stop].sum() for stop in range(len(gains) + 1) for start in range(stop + 1))
    assert gains[first : last + 1].sum() == gain


@given(arrays(float, (3, 7), elements=st.sampled_from([1, 2, 5, 9, np.nan])), st.floats(0, 1))
def test_quantiles_are_numpys(values, share):
    expected = [np.nanquantile(row, share) if np.isfinite(row).any() else np.nan for row in values]
    np.testing.assert_allclose(quantile_along(values, share, 1), expected)


def test_the_effect_is_close_to_that_in_a_fit_to_the_gauge_alone(network, quick_fit):
    lone = network.sel(station=["004"])
    faulty = lone.copy(deep=True)
    faulty.precip[0, 700] = 200.3
    depths = [dtc.extremes.predict(quick_fit(one, draws=1000), periods=100).return_level for one in (faulty, lone)]
    assert dtc.screen(faulty).effect_percent[0] == pytest.approx(
        100 * float((depths[0] / depths[1]).max() - 1), rel=0.3
    )
