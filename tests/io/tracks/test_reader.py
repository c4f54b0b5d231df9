import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dtc
from dtc.io.places.coast import distance_to_coast_km
from dtc.io.tracks.bad_rows import BadRows
from dtc.io.tracks.headerless import read_headerless

KNOT = 1852 / 3600
RADII = ", 0" * 12
HURDAT2 = f"""AL301999, ZED, 3,
19991231, 1800,  , TS, 20.0N,  50.0W,  40, 1000{RADII}, 30
20000101, 0000,  , TS, 20.5N,  51.0W, -99, -999{RADII}, -999
20000101, 0215, L, HU, 21.0N,  52.0W,  65,  985{RADII}
AL012005, ZED, 1,
20050601, 0000,  , TD, 10.0N, 1.0E, 25, 1009{RADII}, -999
"""
DECK = """SH, 07, 2014123118,   , BEST, 0, 150S, 1795E, 50,  985, TS, 34, NEQ, 0, 0, 0, 0, 1004, 150,  0
SH, 07, 2014123118,   , BEST, 0, 150S, 1795E, 50,  985, TS, 50, NEQ, 0, 0, 0, 0, 1004, 150, 25, 0, 0, P, 0, , 0, 0, UNA
SH, 07, 2015010100, 30, BEST, 0, 155S, 1790W, 45,    0, TS
"""
PLAIN = "storm,time,lon,lat,wind\nA,2010-08-13 00:00,-80,20,30\nA,2010-08-13 06:30,-81,21,35\n"


def read(text, name="track.txt", **options):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return dtc.open_tracks(name, **options)


def times(track):
    return [str(moment)[:16] for moment in track.time.values.ravel()]


@pytest.mark.parametrize("saved", [str.encode, lambda text: gzip.compress(text.encode())], ids=["plain", "gzip"])
def test_hurdat2(folder, saved):
    zed = read(saved(HURDAT2)).sel(storm="AL301999")
    assert times(zed) == ["1999-12-31T18:00", "2000-01-01T00:00", "2000-01-01T02:15"]
    np.testing.assert_allclose(zed.lon, [-50, -51, -52])
    np.testing.assert_allclose(zed.wind, [40 * KNOT, np.nan, 65 * KNOT])
    np.testing.assert_allclose(zed.pressure, [1000, np.nan, 985])
    np.testing.assert_allclose(zed.rmax, [55.56, np.nan, np.nan])


def test_a_b_deck_merges_repeated_times_and_takes_the_southern_season(folder):
    una = read(DECK).sel(storm="SH072015")
    assert times(una) == ["2014-12-31T18:00", "2015-01-01T00:30"]
    assert una["name"] == "UNA"
    np.testing.assert_allclose([una.lon, una.lat], [[179.5, -179], [-15, -15.5]])
    np.testing.assert_allclose([una.rmax, una.pressure], [[46.3, np.nan], [985, np.nan]])


@pytest.mark.parametrize("wanted", ["AL301999", "al301999", "Zed 1999", "zed-2000", "ZED_1999"])
def test_a_storm_is_found_by_identifier_or_by_name_and_either_year(folder, wanted):
    assert read(HURDAT2, storms=wanted).storm.values.tolist() == ["AL301999"]


@pytest.mark.parametrize(
    ("wanted", "message"), [("Zed", r"Several storms.*AL012005 \(2005\)"), ("Zed 1998", r"no storm.*\(Zed 1999\)")]
)
def test_an_unclear_storm_gets_the_choices(folder, wanted, message):
    with pytest.raises(dtc.InputError, match=message):
        read(HURDAT2, storms=wanted)


@pytest.mark.parametrize(
    ("header", "first", "second", "options"),
    [
        (
            "Longitude;Latitude;ISO_TIME;Vmax (kt)",
            "280;20;2010-08-13T00:00Z;58,3153",
            "279;21;2010-08-13T06:30Z;68,0346",
            {},
        ),
        ("lon,lat,time,wind", "-80,20,2010081300,108", "-81,21,201008130630,126", {"units": "wind=km/h"}),
        ("lon,lat,date,time,wind", "-81,21,13/08/2010,0630,35", "-80,20,13/08/2010,0,30", {}),
        ("lon,lat,year,month,day,hour,minute,wind", "-80,20,2010,8,13,0,0,30", "-81,21,2010,8,13,6,30,35", {}),
        ("lon,lat,time,wind", "-80,20,2010-08-12 19:00-05:00,30", "-81,21,2010-08-13 12:00+05:30,35", {}),
        ("lon,lat,time,wind", "-80,20,8/13/2010 12:00 AM,30", "-81,21,8/13/2010 6:30 AM,35", {}),
    ],
)
def test_a_plain_table_as_people_write_it(folder, header, first, second, options):
    clean, found = read(PLAIN), read(f"{header}\n{first}\n{second}\n", "A.csv", **options)
    xr.testing.assert_allclose(found, clean, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HURDAT2.replace("ZED, 1", "ZED, 2"), "line 5: AL012005 should have 2 rows.* file is complete"),
        (HURDAT2.replace("N,", ","), "line 2: not a row of HURDAT2.* 4 of its 6 rows"),
        (DECK.replace("BEST", "OFCL"), "a forecast"),
        (PLAIN.replace(",35", ",135"), "wind 135 .* give `units`"),
        (PLAIN.replace("lon,lat", "lat,lon").replace("-80", "-100"), "swapped"),
        (PLAIN.replace("06:30", "00:00").replace("-81", "-60"), "two places at once"),
        (PLAIN.replace("06:30", "26:30"), "no valid time of day"),
        (PLAIN.replace("wind", "size"), "no wind or pressure"),
        (PLAIN.replace("time", "when"), "no column `time`"),
        ("a,b\n1,2\n", "needs a header line"),
        ("", "is empty"),
    ],
)
def test_bad_tracks_are_refused_with_the_cause(folder, text, message):
    with pytest.raises(dtc.InputError, match=message):
        read(text)


@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
@given(st.sampled_from([HURDAT2, DECK]), st.integers(0, 250), st.integers(0, 12), st.text("0159NW-,. \nx", max_size=4))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(text, at, cut, inserted):
    try:
        _, storms = read_headerless(text[:at] + inserted + text[at + cut :], BadRows("damaged")) or (None, [])
        tidied = [storm.tidied("damaged") for storm in storms]
    except dtc.InputError as error:
        assert "damaged" in str(error)  # noqa: PT017
    else:
        assert all(
            (np.abs(storm["lat"]) <= 90).all() and (np.diff(storm.time).astype(int) > 0).all() for storm in tidied
        )


def test_one_storm_in_two_files_is_kept_once_and_two_with_one_name_are_both_kept(folder):
    Path("one.csv").write_text(PLAIN)
    Path("same.csv").write_text(PLAIN.replace(",35", ",50"))
    Path("other.csv").write_text(PLAIN.replace("2010", "2011"))
    tracks = dtc.open_tracks("one.csv", "same.csv", "other.csv")
    assert tracks.storm.values.tolist() == ["A", "other:A"]
    assert tracks.wind.max() == 35


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".csv"])
def test_ingested_tracks_read_back_the_same(folder, cli, suffix):
    original = read(HURDAT2)
    facts = cli(f"ingest tracks track.txt --out stored{suffix} --json").json
    assert (facts["n_storms"], facts["n_fixes"], facts["missing"]["rmax"]) == (2, 4, 3)
    xr.testing.assert_allclose(dtc.open_tracks(f"stored{suffix}"), original)
    xr.testing.assert_allclose(dtc.open_tracks(f"catalog:track_files?path=stored{suffix}"), original)


def test_ibtracs_and_hurdat2_agree_on_ike(real_storms, best_tracks):
    ours = dtc.open_tracks(real_storms / "tracks" / "IBTrACS*.nc", storms="2008245N17323")
    theirs = dtc.open_tracks(best_tracks, storms="Ike 2008")
    assert ours.storm.item() == theirs.storm.item() == "AL092008"
    one, other = (
        track.to_dataframe().set_index("time")[["lon", "lat", "wind", "pressure"]] for track in (ours, theirs)
    )
    pd.testing.assert_frame_equal(one.loc[other.index], other, atol=0.11)
    assert best_tracks.sizes["storm"] == 1991 + 3


@pytest.mark.parametrize(
    ("file", "n_storms", "storm", "first", "values", "minutes"),
    [
        ("tracks/ibtracs*.csv", 11, "Franklin 2023", "2023-08-18T06:00", (-53.5, 11.6, 15 * KNOT, np.nan), 1),
        ("tracks/bsh*", 1, "Yani 2006", "2006-11-18T18:00", (162.6, -12.1, 20 * KNOT, 1004), 1),
        ("synthetic/storm_test*", 6, "EP-0000-00", "2001-06-01T00:00", (-114.9, 11.7, 18.108, 999.777), 10),
        ("synthetic/STORM_DATA*", 134, "NA-0000-00", "2001-09-24T03:00", (-34.2, 8.3, 15.845, 998.761), 10),
        ("synthetic/CHAZ*", 409, "CHAZ-1951-0000-01", "1951-07-23T00:00", (-85.59, 20.53, 25 * KNOT, np.nan), 1),
    ],
)
def test_real_samples(real_storms, file, n_storms, storm, first, values, minutes):
    tracks = dtc.open_tracks(real_storms / file)
    fix = dtc.open_tracks(tracks, storms=storm).isel(storm=0, fix=0)
    assert (tracks.sizes["storm"], times(fix), fix.wind_minutes) == (n_storms, [first], minutes)
    np.testing.assert_allclose([fix.lon, fix.lat, fix.wind, fix.pressure], values, atol=1e-3)


def test_the_coast_is_signed_all_round_the_globe():
    land = {"Kansas": (-98, 38), "Viti Levu": (178, -17.8), "Chukotka": (-177, 67.5), "Alice Springs": (134, -24)}
    sea = {"Gulf": (-90, 25), "date line": (180, 0), "Guinea": (0, 0), "Bengal, past 360": (448, 15)}
    assert (distance_to_coast_km(*np.array([*land.values()], float).T) < 0).all()
    assert (distance_to_coast_km(*np.array([*sea.values()], float).T) > 200).all()


def test_the_distance_to_the_coast_is_that_of_ibtracs(real_storms):
    fixes = xr.load_dataset(real_storms / "tracks" / "IBTrACS.NA.v04r00.subset.nc").dist2land.to_dataframe().dropna()
    gaps = np.abs(
        np.maximum(distance_to_coast_km(fixes.lon.to_numpy(float), fixes.lat.to_numpy(float)), 0) - fixes.dist2land
    )
    assert np.quantile(gaps, 0.8) < 10
