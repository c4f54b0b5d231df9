"""The sub-daily providers, the loggers and the options for any table, on rows written for the purpose."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dtc import DtcWarning, InputError, open_gauges
from dtc.io.gauges.files import assembly, batches
from dtc.io.tables import decoding

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore::dtc.DtcWarning")]
NAN = np.nan
# The hours that end from 01:00 to 05:00 on 1 February 2001: rain, a dry hour, a bad or missing one, and rain.
HOURS = [2.54, 0, NAN, 0, 25.4]
CDO = [("01:00", "0.10", "", ""), ("03:00", "9.00", "", "Q"), ("05:00", "1.00", "", "")]
V2 = ["10,,", "0,Z,", "900,,X", "0,T,", "100,,", *["-9999,,M"] * 19]
LINE = ["00010    ", "00000    ", "99999 M  ", "00000 T  ", "00100    ", *["00000    "] * 20]


def read(content, **options):
    Path("file.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_gauges("file.txt", **options)


def rows(header, pattern, *cells, first=1):
    return header + "\n" + "".join(pattern.format(n=n, cell=cell) + "\n" for n, cell in enumerate(cells, first))


SUBDAILY = {
    "hourly precipitation": (
        "STATION,ELEVATION,LATITUDE,LONGITUDE,DATE,HPCP,Measurement Flag,Quality Flag\n"
        + "".join("COOP:1,unknown,unknown,unknown,20010201 {},{},{},{}\n".format(*row) for row in CDO),
        {"units": "in"},
    ),
    "hourly precipitation as text": (
        "STATION STATION_NAME DATE           HPCP  Measurement Flag Quality Flag\n"
        "------- ------------ -------------- ----- ---------------- ------------\n"
        + "".join("COOP:1  A TOWN US    20010201 {} {:5} {:16} {}\n".format(*row) for row in CDO),
        {"units": "in"},
    ),
    "a line a day": (
        "000001 01 HPCP HI 2001 02 01" + "".join(f" {n:02d}00  {cell}" for n, cell in enumerate(LINE, 1)),
        {},
    ),
    "version 2": (
        "STATION,DATE,"
        + ",".join(f"HR{n:02d}Val,HR{n:02d}MF,HR{n:02d}QF" for n in range(24))
        + "\nA,2001-02-01,"
        + ",".join(V2),
        {},
    ),
    "lcd": (
        rows(
            "STATION,DATE,REPORT_TYPE,HourlyPrecipitation,REPORT_TYPE",
            "1,2001-02-01T0{n}:53:00,FM-15,{cell},FM-15",
            *("0.10", "T", "0.90s", "0.00", "1.00"),
            first=0,
        )
        + "1,2001-02-01T04:20:00,FM-16,0.40,FM-16\n1,2001-02-01T23:59:00,SOD,,SOD\n",
        {},
    ),
    "asos": (
        rows("#DEBUG: 1\nstation,valid,p01i", "A,2001-02-01 0{n}:51,{cell}", "0.10", "0.0001", "M", "0", "1", first=0)
        + "A,2001-02-01 02:10,0.3\nA,2001-02-01 04:20,0.4\nA,2001-02-01 04:25,M\n",
        {},
    ),
    "usgs": (
        "# A site without rain\nagency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\t1_00060_cd\n5s\t15s\t20d\t6s\t14n\t10s\n"
        "USGS\t01\t2001-02-01 01:00\tEST\t500\tA\n#\n"
        + rows(
            "agency_cd\tsite_no\tdatetime\ttz_cd\t2_00065\t2_00065_cd\t3_00045\t3_00045_cd\n"
            "5s\t15s\t20d\t6s\t14n\t10s\t14n\t10s",
            "USGS\t02\t2001-02-01 0{n}:00\tEST\t7\tA\t{cell}\tP",
            *("0.10", "0", "Eqp", "0", "1.00"),
        ),
        {},
    ),
    "toa5": (
        rows(
            '"TOA5","A","CR300"\n"TIMESTAMP","RECORD","Rain_Max","Rain_Tot"\n"TS","RN","mm","inch"\n"","","Max","Tot"',
            '"2001-02-01 0{n}:00:00",{n},9,{cell}',
            *("0.1", "0", '"NAN"', "0", "1"),
        ),
        {},
    ),
    "gsdr": (
        "Station ID: A\nLatitude: 1\nLongitude: 2\nStart datetime: 2001020101\nEnd datetime: 2001020105\n"
        "New Timestep: 1hr\nNew Units: mm\nNo data value: -999\nOther:\n2.54\n0\n-999\n0\n25.4\n",
        {},
    ),
    "jma": (
        rows(
            ",A,A,A,A\n年月日時,気温(℃),品質,降水量(mm),降水量(mm)\n,,,,品質情報",
            "2001/2/1 {n}:00:00,5,8,{cell}",
            *("2.54,8", "0,8", "9,4", "0,5", "25.4,8"),
        ).encode("cp932"),
        {},
    ),
    "swmm": (";Rain\nA 2001 2 1 0 0 0.1\nA 2001 2 1 2 0 -999\nA 2001 2 1 3 0 0\nA 2001 2 1 4 0 1\n", {"units": "in"}),
}


@pytest.mark.parametrize("form", SUBDAILY)
def test_flags_codes_units_and_stamps(form):
    content, options = SUBDAILY[form]
    gauges = read(content, **options)
    np.testing.assert_array_equal(gauges.precip[:, :5], [HOURS])
    assert gauges.time[0] == np.datetime64("2001-02-01T01" if gauges.time.stamps == "end" else "2001-02-01T00")
    if options:
        with pytest.raises(InputError, match=r"states no unit.*`units"):
            read(content)


def test_gaps_accumulations_and_silent_months_of_hourly_precipitation():
    listed = ["0101 01:00,0,g", "0102 03:00,999.99,a", "0102 06:00,1,A", "0103 05:00,999.99,[", "0104 05:00,999.99,]"]
    listed += ["0105 20:00,999.99,a", "0106 02:00,2,A", "0301 01:00,0,g", "0302 00:00,0.1,"]
    content = "STATION,DATE,HPCP,Measurement Flag\n" + "".join(f"A,2001{row}\n" for row in listed)
    with pytest.warns(DtcWarning, match="left out 2 amounts of rain, 76.2 mm"):
        assert read(content, units="in").precip.max() == 2.54
    expected = [0, 25.4, *[NAN] * 4, *[0] * 25, *[NAN] * 28, 2.54]
    np.testing.assert_array_equal(read(content, units="in", daily=True).precip, [expected])


def test_the_real_hourly_file_and_its_station_list(data):
    folder = data / "maxima/us_hourly/provider"
    gauges = open_gauges(folder)
    assert (gauges.utc_offset_h.item(), round(gauges.lon.item())) == (-7, -105)
    table = pd.read_csv(folder / "USC00050843.csv", index_col="DATE", parse_dates=True).drop(columns="STATION")
    expected = table.asfreq("D").replace(-9999, NAN).to_numpy().ravel() * 0.254
    np.testing.assert_allclose(gauges.precip[0].sel(time=slice("2014", None)), expected[640 * 24 :])


def test_hobo_counts_tips_between_its_temperatures():
    times = ["01:03:10", "01:04:02", "01:04:02", "01:31:40", "02:17:05", "02:17:55", "05:00:31"]
    content = '"Plot Title: Roof"\n"#","Date Time, GMT+02:00","Temp, C (LGR S/N: 1)","Event, units (LGR S/N: 1)"\n'
    content += "".join(
        f"{n},02/13/01 {time} PM,,{n}\n9,02/13/01 0{n + 1}:00:00 PM,5.5,\n" for n, time in enumerate(times)
    )
    with pytest.raises(InputError, match=r'units="0\.2mm"'):
        read(content)
    gauges = read(content, units="0.2mm", date_order="mdy", time_step="1h")
    np.testing.assert_allclose(gauges.precip[0, 12:18], [0, 0.6, 0.4, 0, 0, 0.2])
    assert (gauges.station.item(), gauges.utc_offset_h.item()) == ("Roof", 2)


def test_hidroweb_prefers_checked_months_and_applies_their_status():
    names = [f"Chuva{day:02d}{suffix}" for suffix in ("", "Status") for day in range(1, 32)]
    months = [(1, ["9,9"] * 31, "1" * 31), (2, ["1,5"] * 28 + [""] * 3, "1234" + "1" * 27)]
    content = "NivelConsistencia: 1 = Bruto, 2 = Consistido\n\n" + ";".join(
        ["EstacaoCodigo;NivelConsistencia;Data", *names]
    )
    content += "".join("\n" + ";".join([f"7;{level};01/02/2001", *rain, *status]) for level, rain, status in months)
    gauges = read(content)
    np.testing.assert_array_equal(gauges.precip, [[1.5, 1.5, NAN, NAN, *[1.5] * 24]])
    assert (gauges.time.dt.month[0], gauges.day_ends_h.item()) == (2, 7)


@pytest.mark.parametrize(
    "content",
    [
        "XX000000001,20010201,PRCP,1,,,S,\nXX000000001,20010202,PRCP,1,,,s,\n",
        "XX000000001200102PRCP    1  S    1  s" + "-9999   " * 29,
        'STATION,DATE,PRCP,PRCP_ATTRIBUTES\nGHCND:XX000000001,20010201,1,",,S"\nGHCND:XX000000001,20010202,1,",,s"',
    ],
)
def test_ghcn_days_from_synoptic_reports_are_counted(content):
    with pytest.warns(DtcWarning, match="Kept 1 amount with GHCN-Daily's source flag S"):
        assert read(content).precip.count() == 2


TABLES = {
    "parts": ("J;M;T;rain_mm\n2001;2;1;1,5\n2001;2;2;0\n", {"date_column": "J,M,T"}, "`date_column`"),
    "format": ("date,rain_mm\n0102_2001,1.5\n0202_2001,0\n", {"date_format": "%d%m_%Y"}, "`date_format`"),
    "no header": ("2001 2 1 9 1.5\n2001 2 2 9 0\n", {"columns": "year,month,day,-,rain_mm"}, "`columns`"),
    "a block of facts": (
        "Site: ;7\nOpened: ;1.1.1990\nValues:\n2001-02-01;1,5\n2001-02-02;0\n",
        {"skip_rows": 3, "columns": ["date", "rain_mm"]},
        '`skip_rows=3` and `columns="date,precip"`',
    ),
    "encoding": (
        "Дата,Осадки (mm)\n2001-02-01,1.5\n2001-02-02,0\n".encode("cp1251"),
        {"encoding": "cp1251", "date_column": "Дата", "variable": "Осадки (mm)"},
        "`encoding`",
    ),
    "day counts": ("A (mm),date\n1.5,36923\n0,36924\n", {"date_order": "excel"}, 'date_order="excel"'),
    "date last": ("A (mm),B (mm),C (mm),D (mm),date\n1.5,1.5,1.5,1.5,2001-02-01\n0,0,0,0,2001-02-02\n", {}, None),
    "day of the year": ("year day rain\n() () (mm)\n2001 32 1.5\n2001 33 0\n", {}, None),
    "month by another name": ("year,m,day,rain_mm\n2001,2,1,1.5\n2001,2,2,0\n", {"date_column": "year,m,day"}, "MONTH"),
    "hour of reading": ("date,time,min,rain_mm\n2001-02-01,07:00,-3,1.5\n2001-02-02,16:30,-2,0\n", {}, None),
    "no-break space": ("station,date,rain_mm\nA B,2001-02-01,1.5\nA\xa0B,2001-02-02,0\n", {}, None),
    "total, not rain": ("date,Rain (mm),Total Precip\n2001-02-01,0,1.5\n2001-02-02,0,0\n", {"units": "mm"}, "`units`"),
}


@pytest.mark.parametrize("form", TABLES)
def test_the_error_names_the_option_that_reads_the_table(form):
    content, options, named = TABLES[form]
    gauges = read(content, **options)
    assert (gauges.precip == [1.5, 0]).all()
    assert gauges.time[0] == np.datetime64("2001-02-01")
    if named:
        with pytest.raises(InputError, match=named):
            read(content)


def test_two_spellings_of_a_station_are_pointed_out():
    with pytest.warns(DtcWarning, match=r"'Leeds' and 'leeds\.' are taken as different"):
        read("station,date,rain_mm\nLeeds,2001-02-01,1\nleeds.,2001-02-02,0\n")


def test_many_conflicts_are_blamed_on_the_dates():
    content = "date,h,rain_mm\n" + "".join(f"2001-02-{1 + n // 24:02d},{n % 24},{n % 5}\n" for n in range(96))
    with pytest.raises(InputError, match=r"misread.*`date_column`") as caught:
        read(content)
    assert "`conflicts`" not in str(caught.value)
    assert read(content, date_column="date,h").precip.values.tolist() == [[n % 5 for n in range(96)]]


def test_a_catalog_entry_takes_the_options():
    Path("g.txt").write_text("Gauge 7\n2001 2 1 1.5\n2001 2 3 2\n")
    entry = "urlpath: g.txt, skip_rows: 1, columns: 'year,month,day,rain_mm', unlisted: dry, day_ends: 9, zone: UTC"
    Path("c.yaml").write_text(f"sources:\n  mine:\n    driver: dtc_gauges\n    args: {{{entry}}}\n")
    gauges = open_gauges("catalog:mine", catalog_file="c.yaml")
    assert (gauges.precip.values.tolist(), gauges.day_ends_h.item()) == ([[1.5, 0, 2]], 9)


LONG = pd.date_range("2001-02-01 01:00", periods=900, freq="h")


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("time,rain\n,(mm)", "{time},{rain}", {}),
        ("Notes", "{time};{rain}", {"columns": "time,rain_mm"}),
        ("Station ID: A\nStart datetime: 2001020101\nEnd datetime: 2001031012", "{rain}", {}),
        ("agency_cd\tsite_no\tdatetime\ttz_cd\t1_00045\n5s\t15s\t20d\t6s\t14n", "USGS\t1\t{time}\tEST\t{rain}", {}),
    ],
)
def test_what_the_top_of_a_file_says_holds_in_its_later_blocks(header, row, options, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1500)
    monkeypatch.setattr(batches, "_BATCH_BYTES", 3000)
    monkeypatch.setattr(assembly, "SMALL_BYTES", 0)
    rain = np.arange(900) % 4 / 8
    gauges = read(
        "\n".join([header, *(row.format(time=t, rain=r) for t, r in zip(LONG, rain, strict=True))]), **options
    )
    np.testing.assert_allclose(gauges.precip[0], rain * (25.4 if "USGS" in row else 1))
    assert (gauges.time == LONG).all()
