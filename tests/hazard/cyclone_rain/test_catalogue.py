"""What a catalogue stands for. R-CLIPER makes the rain, as only the rates matter here."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.io.tracks import streaming
from dtc.io.tracks.reader import gather
from tests.reference import generated_catalogue

pytestmark = pytest.mark.filterwarnings("ignore:R-CLIPER gives", "ignore:The levels for")
HERE = pd.DataFrame({"station": ["here"], "lon": [-90.0], "lat": [27.0]})


def hazard(tracks, at=HERE, **options):
    return dtc.hazard.cyclones("r-cliper", tracks, at, **{"periods": 1} | options)


def wet_storms_a_year(result):
    return result.exceedance_rate.sel(duration=np.inf, depth=0).item()


@pytest.fixture
def record(straight_track):
    def make(*starts, **columns):
        return pd.concat(straight_track(start=day, storm=f"S{day}", hours=24, **columns) for day in starts)

    return make


def test_empty_years_count_and_a_storm_over_new_year_counts_once(record):
    with pytest.warns(dtc.DtcWarning, match="cannot show where the record begins"):
        result = hazard(record("2001-08-01", "2004-12-31T12", "2010-12-31T12"))
    assert result.years == 10
    assert wet_storms_a_year(result) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("options", "years", "storms"),
    [
        ({"start": "2005", "end": "2010"}, 6, 1),  # not the one that began in 2004
        ({"start": "2001-01-01", "end": "2004-12-31"}, 4, 2),
        ({"start": "2001-07-01", "end": "2005-06-30"}, 4, 2),
        ({"years": 30}, 30, 3),
        ({"frequency": 0.5}, 6, 3),
        ({"start": "2002", "end": "2021", "years": 20}, 20, 2),
    ],
)
def test_the_period_or_a_stated_frequency_sets_the_years(record, options, years, storms):
    result = hazard(record("2001-08-01", "2004-12-31T12", "2010-08-01"), **options)
    assert (result.years, result.n_storms) == (years, storms)
    assert wet_storms_a_year(result) == pytest.approx(storms / years)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "1990"}, "run from 2001 to 2010, and `start` or `end` lies beyond"),
        ({"start": "2001-06-01"}, "must enclose whole years"),
        ({"start": "2020"}, "no storm from `start` to `end`"),
        ({"years": 10, "frequency": 2}, "only one"),
        ({"years": 10, "periods": "5,11"}, "`periods=11`: the cyclone tracks stand for 10 years"),
    ],
)
def test_years_that_are_unknown_or_too_few_are_refused(record, options, message):
    with pytest.raises(dtc.InputError, match=message):
        hazard(record("2001-08-01", "2010-08-01"), **options)


def test_records_side_by_side_need_their_years_stated(record, folder):
    record("2001-08-01", "2010-08-01").to_csv("one.csv")
    record("2001-09-01", "2010-09-01").to_csv("other.csv")
    with pytest.raises(dtc.InputError, match="stand for together are unknown"):
        hazard(["one.csv", "other.csv"])
    assert wet_storms_a_year(hazard(["one.csv", "other.csv"], years=20)) == pytest.approx(0.2)
    assert hazard(["one.csv", "one.csv"], years=10).n_storms == 2


def test_a_selection_of_years_is_warned_of(record):
    days = [f"{year}-08-{day:02d}" for year in range(1990, 2011, 2) for day in range(1, 9)]
    with pytest.warns(dtc.DtcWarning, match="10 of the 21 years have no storm"):
        hazard(record(*days, lon=-40.0).pipe(lambda far: pd.concat([far, record("2000-10-01")])))


def test_stated_rates_are_used_and_survive_ingest(record, folder):
    table = pd.concat([record("2001-08-01", annual_rate=0.02), record("2001-09-01", annual_rate=0.06)])
    dtc.save(dtc.open_tracks(table), "tracks.zarr")
    for tracks in (table, "tracks.zarr"):
        result = hazard(tracks)
        assert (wet_storms_a_year(result), result.years) == pytest.approx((0.08, 25))
        assert result.exceedance_rate_sd[-1, 0].item() == pytest.approx(np.hypot(0.02, 0.06))
    with pytest.raises(dtc.InputError, match="Leave out `years`"):
        hazard(table, years=10)
    with pytest.raises(dtc.InputError, match="2 of the 3 storms have an annual rate"):
        hazard(pd.concat([table, record("2002-08-01")]))
    with pytest.raises(dtc.InputError, match="annual_rate is -1"):
        hazard(record("2001-08-01", annual_rate=-1))


def test_a_rate_that_changes_along_a_track_is_no_frequency(record):
    for column in ({"rate": [-1, 2, 3, 4, 5]}, {"frequency": "6-hourly"}):
        assert wet_storms_a_year(hazard(record("2001-08-01", **column), years=4)) == 0.25


@pytest.mark.filterwarnings("ignore:The tracks are taken to stand")
def test_southern_seasons_are_not_taken_for_calendar_years_in_silence(record):
    tracks, there = record("2001-11-01", "2003-02-01", "2004-03-01", lat=-27.0), HERE.assign(lat=-26.0)
    with pytest.warns(dtc.DtcWarning, match="one too many if they are southern"):
        hazard(tracks, there)
    assert hazard(tracks, there, start="2001-07-01", end="2004-06-30").years == 3


@pytest.mark.parametrize("ingested", [None, "tracks.zarr", "tracks.csv"])
def test_storms_files_follow_one_another_and_its_basins_run_side_by_side(folder, ingested):
    generated_catalogue.write("a.txt", 5, 5, 1.0, seed=1)
    generated_catalogue.write("b.txt", 5, 5, 1.0, seed=2)
    pacific = generated_catalogue.tracks(8, 5, 1.0, seed=3).assign(basin=5, lon=140.0)
    pacific.to_csv("c.txt", header=False, index=False)
    shutil.copy("a.txt", "copy.txt")
    tracks = ["a.txt", "b.txt", "c.txt", "copy.txt"]
    counts = [dtc.open_tracks(name).sizes["storm"] for name in tracks[:2]]
    if ingested:
        dtc.save(dtc.open_tracks(tracks), tracks := ingested)
    result, events = hazard(tracks, events="events.csv"), pd.read_csv("events.csv")
    assert (result.years, wet_storms_a_year(result)) == pytest.approx((10, sum(counts) / 10))
    assert events.event.is_unique
    assert (len(events), (events.year < 5).sum(), events.year.max()) == (sum(counts), counts[0], 9)


def test_storms_years_start_at_zero_and_its_files_name_their_number(folder):
    rows = generated_catalogue.tracks(20, 6, 1.0, seed=1).query("0 < year < 19")
    for name in ("plain.txt", "STORM_20_YEARS_0.txt", "STORM_1000_YEARS_0.txt"):
        rows.to_csv(name, header=False, index=False)
    assert (hazard("plain.txt").years, hazard("STORM_20_YEARS_0.txt").years) == (19, 20)
    with pytest.raises(dtc.InputError, match="named for 1,000 years, and ends in year 18"):
        hazard("STORM_1000_YEARS_0.txt")
    with pytest.raises(dtc.InputError, match="no real date"):
        hazard("plain.txt", start="2001-07-01", end="2002-06-30")


def write_chaz(name, winds):
    """A track a year from 1951. `winds` is (member, track), in knots."""
    dims, (_, n_tracks) = ("lifelength", "stormID"), winds.shape
    days = 600.0 + 365 * np.arange(n_tracks) + np.arange(4)[:, None] / 4
    xr.Dataset(
        {
            "time": (dims, days, {"units": "days since 1950-01-01 00:00"}),
            "longitude": (dims, 270 + 0 * days + np.arange(4)[:, None] / 4),
            "latitude": (dims, 27 + 0 * days),
            "Mwspd": (("ensembleNum", *dims), winds[:, None] + 0 * days),
            "year": ("stormID", 1951 + np.arange(n_tracks)),
        }
    ).to_netcdf(name)


@pytest.mark.filterwarnings("ignore:The tracks are taken to stand")
def test_intensity_members_share_their_tracks_rate_and_are_not_more_storms(folder, monkeypatch):
    monkeypatch.setattr(streaming, "_PIECE_STORMS", 12)
    write_chaz("chaz.nc", np.array([[60.0], [70], [80], [90], [np.nan]]) + np.arange(6))
    dtc.save(dtc.open_tracks("chaz.nc"), "chaz.csv")
    for tracks in ("chaz.nc", "chaz.csv"):
        with pytest.warns(dtc.DtcWarning, match="own frequency, 0.8 a year"):
            result = hazard(tracks)
        assert (result.years, wet_storms_a_year(result)) == pytest.approx((6, 0.8))
        assert result.exceedance_rate_sd[-1, 0].item() == pytest.approx(0.8 / np.sqrt(6))
    assert wet_storms_a_year(hazard("chaz.nc", frequency=2)) == pytest.approx(2)


def test_a_period_cuts_each_realisation_of_its_own_years(record):
    runs = {"early": ("2001-08-01", "2005-08-01"), "late": ("2006-08-01", "2010-08-01")}
    tracks = pd.concat(record(*days, realisation=name) for name, days in runs.items())
    assert hazard(tracks, start="2004", end="2008").years == 5


def test_the_real_catalogues_years(real_storms):
    nowhere = HERE.assign(lon=100.0, lat=60.0)
    with pytest.warns(dtc.DtcWarning, match="No storm comes within"):
        storm = hazard(real_storms / "synthetic" / "STORM_DATA_NA_10_YEARS_0.txt", nowhere)
    assert (storm.years, storm.n_storms, storm.return_level_upper.max()) == (10, 134, 0)
    with pytest.warns(dtc.DtcWarning, match="No storm comes within"):
        hurdat = hazard(real_storms / "tracks" / "hurdat2*", nowhere, start="1950")
    assert (hurdat.years, hurdat.n_storms) == (75, 1185)


@pytest.mark.parametrize("layout", ["STORM", "gzipped", "table", "by time", "numbered each year", "ingested"])
def test_pieces_hold_the_storms_of_the_whole_file(folder, monkeypatch, layout):
    monkeypatch.setattr(streaming, "_PIECE_BYTES", 3000)
    monkeypatch.setattr(streaming, "_PIECE_STORMS", 5)
    generated_catalogue.write(name := "storms.txt", 10, 3)
    if layout == "gzipped":
        Path(name := "storms.txt.gz").write_bytes(gzip.compress(Path("storms.txt").read_bytes()))
    elif layout == "ingested":
        dtc.save(dtc.open_tracks("storms.txt"), name := "storms.nc")
    elif layout != "STORM":
        rows = generated_catalogue.tracks(10, 3, 3.0, seed=0)
        time = pd.to_datetime((2000 + rows.year).astype(str)) + pd.to_timedelta(3 * rows.step, "h")
        storm = rows.number + 100 * rows.year * (layout != "numbered each year")
        table = rows[["lon", "lat", "wind", "pressure", "rmax"]].assign(time=time, storm=storm)
        table = table.iloc[rows.step.argsort(kind="stable")] if layout == "by time" else table
        table.to_csv(name := "storms.csv", index=False)
    pieces, whole = streaming.through_pieces(list, name), gather([name])[0]
    assert (len(pieces) > 3) == (layout not in ("by time", "numbered each year"))
    for mine, theirs in zip((storm for piece in pieces for storm in piece.storms), whole, strict=True):
        assert (mine.id, mine.year, mine.labels) == (theirs.id, theirs.year, theirs.labels)
        np.testing.assert_array_equal(mine.values, theirs.values)


def test_a_fault_in_a_late_piece_names_its_line(folder, monkeypatch):
    monkeypatch.setattr(streaming, "_PIECE_BYTES", 3000)
    generated_catalogue.write("storms.txt", 10, 3)
    lines = Path("storms.txt").read_text().splitlines()
    Path("storms.txt").write_text("\n".join([*lines[:200], "8,9,oops", *lines[200:]]))
    with pytest.warns(dtc.DtcWarning, match=r"left out 1 row: line 201 \(not a row of STORM"):
        hazard("storms.txt")
