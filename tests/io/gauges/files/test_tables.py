import gzip
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dtc import DtcWarning, InputError, open_gauges
from dtc.io.gauges.reader import screened
from dtc.io.places.targets import open_points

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
    "utf16 without a mark": CLEAN.encode("utf-16-le"),
    "old Macintosh": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", "   "),
    "joined files": CLEAN.replace("B,", "station,date,precip_mm\nB,"),
    "row of units": CLEAN.replace("precip_mm", "precip\n,,(mm)"),
    "column of units": CLEAN.replace("\n", ",mm\n").replace("precip_mm,mm", "value,unit"),
    "footnotes": CLEAN + "Total,,29.9\nSource: our own gauges\n",
    "commented header": "# " + CLEAN,
    "zeros kept for Excel": CLEAN.replace("007", '="007"'),
    "day of year": with_dates("%Y,%j").replace("date", "year,doy"),
    "month by name": with_dates("%Y,%B,%d").replace("date", "Year,Month,Day"),
    "weekday": with_dates('"%A, %B %dth, %Y"'),
    "wide": "Rain\nDate,007 (mm),B (mm)\n2001-01-12,1.5,\n2001-01-13,0,3\n2001-01-15,25.4,NA\n",
    "wide with totals": "Date,007 (mm),B (mm),Mean,Notes\n2001-01-12,1.5,,1,ok\n2001-01-13,0,3\n"
    + "2001-01-15,25.4\nTotal,27,3",
    "wide from pandas": ";007_mm;B_mm\n2001-01-12;1,5;\n2001-01-13;0;3\n2001-01-15;25,4\n",
    "wide by parts": "year,month,day,007,B\n,,,mm,mm\n2001,1,12,1.5,\n2001,1,13,T,3\n2001,1,15,25.4,\n",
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
        (CLEAN.replace("precip_mm", "precip"), "states no unit. Give the unit with `units`"),
        (CLEAN.replace("25.4", "lots"), "line 4, column precip_mm: 'lots'"),
        (CLEAN.replace("25.4", "inf"), "line 4, column precip_mm: 'inf'"),
        (CLEAN.replace("25.4", "25,4"), "line 4: more cells"),
        (CLEAN.replace("25.4", "25,4,1"), "line 4: more cells"),
        ("Title\n\n" + CLEAN.replace("25.4", "25,4,1"), "line 6: more cells"),
        (CLEAN.replace("25.4", "25\t4\t1").replace(",", " "), "line 4: more cells"),
        (CLEAN.replace("25.4", '"25.4'), "a quotation mark is never closed"),
        ("Title\n\n" + CLEAN.replace("01-15", "02-30"), "line 6, column date: '2001-02-30'"),
        (CLEAN.replace("2001-01-15", "0201-01-15"), "line 4, column date"),
        (CLEAN.replace("2001-01-15", "2491-01-15"), r"400 years.*daily.csv, line 4"),
        (CLEAN + "007,2001-01-12,2\n", r"two amounts for 2001-01-12: 1.5 mm \(daily.csv, line 2\) and 2 mm"),
        (CLEAN + ",2001-01-12,2\n", "line 6, column station"),
        ("date,rain_mm\n01/02/2003,1\n02/02/2003,1\n", "month first. Set `date_order` to dmy or mdy"),
        ("date,rain_mm\n25/12/99,1\n01/01/00,1\n", "line 2, column date.*dmy:1930"),
        ("date,rain_mm,rain_in\n2001-01-01,1,1\n", "Choose one with `variable`"),
        ("date,rain_mm\n" + "".join(f"2001-0{month}-01,70\n" for month in range(1, 6)), "one row a month"),
        (
            "id,date,rain_mm\n" + "".join(f"{day},2001-01-{day:02d},0\n" for day in range(1, 30)),
            'station_column="none"',
        ),
        ("date,rain_mm\n36903,1\n", 'date_order="excel"'),
        ("date;rain_mm;t\n2001-01-01;1,250;3.5\n", "decimal mark. Remove any thousands mark"),
        ("from_date,to_date,rain_mm\n2001-01-01,2001-01-02,1\n", "Choose one with `date_column`"),
        ("date,rain (1/100 in)\n2001-01-01,1\n", "states no unit"),
        ("water_year,month,day,rain_mm\n2001,1,1,0\n", "no column `year`"),
        ("date,precipitation_hours\n2001-01-01,3\n", "cannot be gauges"),
        ("date," + ",".join(f"h{hour}" for hour in range(24)) + "\n2001-01-01" + ",0" * 24, "a column for each hour"),
        (b"\xd0\xcf\x11\xe0\0", "old Excel workbook"),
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
        gauges = screened(read(CLEAN.replace("1.5", "-9999").replace(",3\n", ",9999\n")))
    assert [str(warning.message)[:22] for warning in caught] == ["Took 1 negative amount", "Took 1 amount above th"]
    assert (gauges.precip.max(), gauges.precip.count()) == (25.4, 2)


def test_files_merge_and_both_ends_of_a_period_count():
    header, *rows = CLEAN.splitlines(keepends=True)
    for name, part in (("a[1].csv", rows[::2]), ("b.csv", rows[1::2])):
        Path(name).write_text(header + "".join(part))
    np.testing.assert_array_equal(open_gauges("*.csv").precip, EXPECTED)
    assert open_gauges("a[1].csv", start="2001-01-13", end="2001-01-15").precip.values.tolist()[0][2] == 25.4
    with pytest.raises(InputError, match="they run from 2001-01-12 to 2001-01-15"):
        open_gauges("*.csv", start="2002")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (with_dates("%d/%m/%y"), {"date_order": "dmy:1930"}),
        (
            CLEAN.replace("2001-01-12", "36903").replace("2001-01-13", "36904").replace("2001-01-15", "36906"),
            {"date_order": "excel"},
        ),
        (
            CLEAN.replace("station,date,precip_mm", "Wo,Wann,Was"),
            {"station_column": "wo", "date_column": "wann", "variable": "was", "units": "mm"},
        ),
        (CLEAN + "B,2001-01-14,99.9\nB,2001-01-15,S\n", {"missing": "99.9,s"}),
        (CLEAN.replace("\n", ",ok\n").replace("mm,ok", "mm,qc") + "B,2001-01-14,7,3\n", {"where": "QC=OK"}),
        (CLEAN.replace("\n", ",good\n").replace("mm,good", "mm,quality") + "B,2001-01-14,7,Suspect\n", {}),
        (CLEAN.replace("\n", ",1\n").replace("mm,1", "mm,ob_day_cnt") + "B,2001-01-15,70,2\n", {}),
        (",2001-01-12,2001-01-13,2001-01-15\n007,1.5,0,25.4\nB,,3,\n", {"units": "mm"}),
        ("date,007,B\n20010112,15,-9999\n20010113,0,30\n20010115,254,-9999\n", {"units": "0.1mm", "missing": [-9999]}),
    ],
)
def test_options_settle_what_a_table_does_not_say(content, options):
    gauges = read(content, **options)
    np.testing.assert_array_equal(gauges.precip, EXPECTED)
    assert (gauges.station.values.tolist(), gauges.time[0]) == (["007", "B"], np.datetime64("2001-01-12"))


def test_rows_of_months_and_columns_of_months():
    days = pd.date_range("2000-01-01", "2001-12-31")
    long = pd.DataFrame({"year": days.year, "month": days.month, "day": days.day, "rain": np.arange(731) * 37 % 50})
    by_month = long.pivot(index=["year", "month"], columns="day", values="rain").add_prefix("D")
    by_day = long.pivot(index=["year", "day"], columns="month", values="rain")
    for table in (by_month, by_day.set_axis(days[:366:31].strftime("%b"), axis=1)):
        assert read(table.to_csv(), units="mm").precip.values.tolist() == [long.rain.tolist()]
    with pytest.raises(InputError, match="line 3, column D30: there is no such date"):
        read(by_month.fillna(4).to_csv(), units="mm")


def test_other_weather_is_not_taken_for_gauges_and_unknown_flags_are_pointed_out():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"Temperatur": rng.normal(9, 2, 60), "Nass": rng.integers(0, 3, 60)}, pd.date_range("2001", periods=60)
    )
    for text in (table.to_csv(), table[:3].rename(columns={"Temperatur": "TMAX"}).to_csv()):
        with pytest.raises(InputError, match=r"cannot be gauges.*`variable`"):
            read(text, units="mm")
    assert read(table.to_csv(), units="mm", layout="wide").sizes["station"] == 2
    with pytest.warns(DtcWarning, match="flags in QRR"):
        read("NUM_POSTE;AAAAMMJJ;RR;QRR\n01;20010101;1.0;1\n01;20010102;2.0;2\n", units="mm")


@pytest.mark.parametrize(("choice", "amount"), [("first", 1.5), ("last", 2), ("missing", np.nan)])
def test_conflicts_are_settled_as_asked(choice, amount):
    with pytest.warns(DtcWarning, match="Settled 1 conflict.*007"):
        np.testing.assert_array_equal(read(CLEAN + "007,2001-01-12,2\n", conflicts=choice).precip[0, :2], [amount, 0])


def test_gauges_are_not_lost_or_spliced_in_silence():
    assert read("date,Rain Hill,Leeds\n2001-01-01,1,0\n", units="mm").sizes["station"] == 2
    rows = pd.DataFrame({"date": pd.date_range("2001", periods=40), "Ort": np.repeat(["A", "B"], 20), "rain_mm": 0})
    with pytest.warns(DtcWarning, match="'Ort' names several, give it as `station_column`"):
        read(rows.to_csv(index=False))
    for place, own in rows.groupby("Ort"):
        Path(place).mkdir()
        own.to_csv(f"{place}/rain.csv", index=False)
    with pytest.warns(DtcWarning, match="called rain, and are taken as one gauge"):
        open_gauges(["A", "B"])


def test_degrees_west_in_the_header():
    assert read(CLEAN, "station,Longitude (W),Latitude (N)\n007,80,5\nB,-81,6\n").lon.values.tolist() == [-80, -81]


def test_a_lone_year_is_pointed_out():
    with pytest.warns(DtcWarning, match="line 10: 2101-01-16 is decades from"):
        read(CLEAN + "".join(f"C,2001-01-1{day},0\n" for day in range(4)) + "B,2101-01-16,0\n")


def test_a_workbook_with_its_stations_on_another_sheet():
    book = openpyxl.Workbook()
    book.active.append(["Our gauges, as read each morning"])
    rain, places = book.create_sheet("Rain"), book.create_sheet("Places")
    for row in (
        [],
        ["Station", "Date", "Rain (mm)"],
        *pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"]).values.tolist(),
    ):
        rain.append([7 if cell == "007" else cell for cell in row])
    for cell in rain["A"]:
        cell.number_format = "000"
    for row in (["station", "Latitude (deg)", "Longitude (deg)"], ["007", "40\xb030'N", "105.25 W"], ["B", -1.5, 2]):
        places.append(row)
    book.save("book.xlsx")
    with pytest.warns(DtcWarning, match="no rain in book.xlsx, sheet Sheet"):
        gauges = open_gauges("book.xlsx")
    np.testing.assert_array_equal(gauges.precip, EXPECTED)
    for found in (gauges, open_points("book.xlsx")):
        assert (found.lon.values.tolist(), found.lat.values.tolist()) == ([-105.25, 2], [40.5, -1.5])


def test_folders_and_zip_files(cli):
    header, *rows = CLEAN.splitlines(keepends=True)
    Path("all/deep").mkdir(parents=True)
    Path("all/deep/a.csv").write_text(header + "".join(rows[:2]))
    Path("all/.hidden").write_bytes(b"\0")
    with zipfile.ZipFile("all/b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("in/b.csv", header + "".join(rows[1:]))
        archive.writestr(
            "read me.txt", "Each row has a station, date, value, flag,\nand no more, we hope, than that, ever, now."
        )
    for _ in range(2):  # the second run must not read the first one's store
        assert (
            "no rain in all/b.zip/read me.txt"
            in cli("ingest gauges all --out all/g.zarr --overwrite --json").json["warnings"][0]
        )
        np.testing.assert_array_equal(open_gauges("all/g.zarr").precip, EXPECTED)


def test_sizes_beyond_the_limits_are_refused():
    with pytest.raises(InputError, match="a line of over 8 MB"):
        read(CLEAN + "1" * 8_000_001)
    with pytest.raises(InputError, match="unpacks to over"):
        read(gzip.compress(CLEAN.encode() + b"\n" * 90_000_000))
    minutes = "time,rain_mm\n2001-01-01 00:00,0\n2001-01-01 00:01,0\n2001-01-01 00:02,0\n2101-01-01 00:03,0\n"
    with pytest.raises(InputError, match=r"52,\d{3},\d{3} steps.*line 5"):
        read(minutes)


def test_ingest_warns_of_the_implausible_and_keeps_it(cli):
    rng = np.random.default_rng(0)
    rain = (rng.random(1200) < 0.3) * rng.gamma(0.7, 9, 1200).round(1)
    spike, stuck = rain.copy(), rain.copy()
    spike[5], stuck[50:58] = 1100, 12
    table = {
        "sound": rain,
        "spike": spike,
        "stuck": stuck,
        "inches": rain / 25.4,
        "summed": rain.cumsum() / 2,
        "zero": 0 * rain,
    }
    pd.DataFrame(table, pd.date_range("2001", periods=1200)).to_csv("wide.csv")
    found = cli("ingest gauges wide.csv --units mm --layout wide --out g.zarr --json").json
    text = " ".join(found["warnings"])
    for words in (
        r"\(spike\) has one",
        "stuck.*\\) repeats",
        r"\(inches\) has many",
        r"\(summed\) only rises",
        r"\(zero\) has no",
    ):
        assert re.search(words, text)
    assert "sound" not in text
    assert open_gauges("g.zarr").precip.sel(station="spike").max() == 1100


def test_coordinates_in_the_rows():
    gauges = read("station,lat,lon,date,rain_mm\nB,1,2,2001-01-01,0\nA,3,4,2001-01-01,0\nB,1,2,2001-01-02,0\n")
    assert (gauges.lon.values.tolist(), gauges.lat.values.tolist()) == ([4, 2], [3, 1])


def test_the_station_table_joins_by_identifier():
    table = "ID,Longitude,Latitude,name,code,elev\nB,350,-5,Bee,01,\nC,1,2,Sea,02,7\n007,10,20,Bond,03,100\n"
    table += "Total,361,17,,,107\n"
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
