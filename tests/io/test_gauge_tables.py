import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dtc import DtcWarning, InputError, open_gauges
from dtc.io.gauges import screened

CLEAN = "station,date,precip_mm\n007,2001-01-12,1.5\n007,2001-01-13,0\n007,2001-01-15,25.4\nB,2001-01-13,3\n"
EXPECTED = [[1.5, 0, np.nan, 25.4], [np.nan, 3, np.nan, np.nan]]
pytestmark = pytest.mark.usefixtures("folder")


def read(content, stations=None, **options):
    Path("daily.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    if stations:
        Path("stations.csv").write_text(stations)
    return open_gauges("daily.csv", stations=stations and "stations.csv", **options)


def with_dates(pattern):
    text = CLEAN
    for day in pd.date_range("2001-01-12", periods=4):
        text = text.replace(f"{day:%Y-%m-%d}", day.strftime(pattern))
    return text


SPELLINGS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "code page": ("Pluviom\xe9trie\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title and blanks": "Rain, by day\n\n" + CLEAN.replace("\nB", "\n,,\n\nB"),
    "padding": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "other names": CLEAN.replace("station,date,precip_mm", "Station ID,DATE,Rainfall (mm)"),
    "repeated row": CLEAN + "007,2001-01-12,1.5\n",
    "missing cell": CLEAN + "007,2001-01-14,NA\n",
    "trace": CLEAN.replace(",0\n", ",T\n"),
    "date parts": with_dates("%Y,%m,%d").replace("date", "year,month,day"),
    **{pattern: with_dates(pattern) for pattern in ("%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y-%m-%d 09:00:00")},
}


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_alike(spelling):
    gauges = read(SPELLINGS[spelling])
    np.testing.assert_array_equal(gauges.precip, EXPECTED)
    assert gauges.station.values.tolist() == ["007", "B"]
    assert gauges.time[0] == np.datetime64("2001-01-12")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "daily.csv is empty"),
        ("station,date,precip_mm\n", "no rows"),
        ("a,b\n1,2\n", "needs a header line with station, date and an amount"),
        (CLEAN.replace("precip_mm", "precip"), "states no unit. Say which with --units"),
        (CLEAN.replace("25.4", "lots"), "line 4, column precip_mm: 'lots'"),
        (CLEAN.replace("25.4", "inf"), "line 4, column precip_mm: 'inf'"),
        (CLEAN.replace("25.4", "25,4"), "line 4: more cells"),
        (CLEAN.replace("25.4", "25,4,1"), "line 4: more cells"),
        ("Title\n\n" + CLEAN.replace("01-15", "02-30"), "line 6, column date: '2001-02-30'"),
        (CLEAN.replace("2001-01-15", "0201-01-15"), "line 4, column date"),
        (CLEAN.replace("2001-01-15", "2491-01-15"), r"400 years.*daily.csv, line 4"),
        (CLEAN + "007,2001-01-12,2\n", r"two amounts for 2001-01-12: 1.5 mm \(daily.csv, line 2\) and 2 mm"),
        (CLEAN + ",2001-01-12,2\n", "line 6, column station"),
        ("date,rain_mm\n01/02/2003,1\n02/02/2003,1\n", "--date-order"),
        ("date,rain_mm\n25/12/99,1\n01/01/00,1\n", "line 2, column date"),
        ("date,rain_mm,rain_in\n2001-01-01,1,1\n", "Choose one with --var"),
        ("date,rain_mm\n2001-01-01 01:00,1\n2001-01-01 02:00,1\n", "several times of day"),
        ("date,rain_mm\n" + "".join(f"{year}-01-01,700\n" for year in range(1950, 2000)), "Daily totals"),
        ("id,date,element,value\nA,20010101,PRCP,1\nA,20010102,TMAX,9\n", "mixes PRCP, TMAX"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged gzip"),
        (b"PK\x03\x04\0\0", "not text"),
    ],
)
def test_bad_tables_are_refused_with_the_place_and_cause(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text('0123456789,;"\n\r-./ eT\xe9', max_size=5))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(at, cut, junk):
    try:
        gauges = read(CLEAN[:at] + junk + CLEAN[at + cut :])
    except InputError as error:
        refusal = str(error)
    else:
        refusal = None
        assert 0 < gauges.precip.count() <= 5
    assert refusal is None or "daily.csv" in refusal


@pytest.mark.parametrize(
    ("column", "units", "millimetres"),
    [("prcp_in", None, 50.8), ("value", "0.1mm", 0.2), ("rain [cm]", None, 20), ("pr", "mm/day", 2)],
)
def test_units(column, units, millimetres):
    assert read(f"date,{column}\n2001-01-01,2\n", units=units).precip.values.item() == pytest.approx(millimetres)


def test_units_that_contradict_the_file_are_warned_of():
    with pytest.warns(DtcWarning, match="says that it is in mm, but is read in in"):
        read(CLEAN, units="in")


@pytest.mark.parametrize(("order", "date"), [("dmy", "2003-02-01"), ("mdy", "2003-01-02")])
def test_date_order(order, date):
    assert read("date,rain_mm\n01/02/2003,1\n", date_order=order).time == np.datetime64(date)


def test_codes_become_missing_and_are_counted():
    with pytest.warns(DtcWarning) as caught:
        gauges, count, largest = screened(read(CLEAN.replace("1.5", "-9999").replace(",3\n", ",9999\n")))
    assert [str(warning.message)[:22] for warning in caught] == ["Took 1 negative amount", "Took 1 amount above th"]
    assert (count, largest, gauges.precip.count()) == (2, 25.4, 2)


def test_files_merge_and_both_ends_of_a_period_count():
    header, *rows = CLEAN.splitlines(keepends=True)
    for name, part in (("a[1].csv", rows[::2]), ("b.csv", rows[1::2])):
        Path(name).write_text(header + "".join(part))
    np.testing.assert_array_equal(open_gauges("*.csv").precip, EXPECTED)
    assert open_gauges("a[1].csv", start="2001-01-13", end="2001-01-15").precip.values.tolist()[0][2] == 25.4
    with pytest.raises(InputError, match="they run from 2001-01-12 to 2001-01-15"):
        open_gauges("*.csv", start="2002")


def test_coordinates_in_the_rows():
    gauges = read("station,lat,lon,date,rain_mm\nB,1,2,2001-01-01,0\nA,3,4,2001-01-01,0\nB,1,2,2001-01-02,0\n")
    assert (gauges.lon.values.tolist(), gauges.lat.values.tolist()) == ([4, 2], [3, 1])


def test_the_station_table_joins_by_identifier():
    table = "ID,Longitude,Latitude,name,code,elev\nB,350,-5,Bee,01,\nC,1,2,Sea,02,7\n007,10,20,Bond,03,100\n"
    gauges = read(CLEAN, table)
    assert gauges.station.values.tolist() == ["007", "B", "C"]
    assert gauges.lon.values.tolist() == [10, -10, 1]
    assert gauges.code.values.tolist() == ["03", "01", "02"]
    np.testing.assert_array_equal(gauges.elev, [100, np.nan, 7])
    assert gauges.precip.count("time").values.tolist() == [3, 1, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("station,lon,lat\n7,1,2\n", "leading zeros"),
        ("station,lon,lat\n007,40,-105\n", "line 2, column lat.*swapped"),
        ("station,lon,lat\n007,1,2\n007,1,3\n", "line 3: '007' is listed twice"),
    ],
)
def test_bad_station_tables(table, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, table)
