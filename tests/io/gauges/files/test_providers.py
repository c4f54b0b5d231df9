"""Each provider's rules, on rows written for the purpose."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dtc import DtcWarning, InputError, open_gauges
from dtc.io.gauges.files.noaa import LONG_NAMES

pytestmark = pytest.mark.usefixtures("folder")
# 1 to 5 February 2001: rain, a trace, a failed or accumulated amount, a gap, and rain.
EXPECTED = [12.7, 0, np.nan, np.nan, 25.4]
ID = "XX000000001"


def dly(element, *groups, month="200102"):
    return f"{ID}{month}{element}" + "".join([*groups, *["-9999   "] * (31 - len(groups))]) + "\n"


DLY = dly("TMAX", "  999  7") + dly("PRCP", "  127  7", "    0T 7", " 9000 O7", "-9999   ", "  254  7")
DLY += dly("MDPR", *["-9999   "] * 3, "  800  7")
LONG = "".join(
    f"{ID},2001020{rest}\n"
    for rest in (
        "1,TMAX,999,,,7,",
        "1,PRCP,127,,,7,0700",
        "2,PRCP,0,T,,7,",
        "3,PRCP,9000,,O,7,",
        "4,MDPR,800,,,7,",
        "5,PRCP,254,,,7,",
    )
)


def rows(header, pattern, *cells):
    return (
        header + "\n" + "".join(pattern.format(day=day, cell=cell) + "\n" for day, cell in enumerate(cells, 1) if cell)
    )


FILES = {
    "dly": DLY,
    "long": LONG,
    "long with a header": ",".join(LONG_NAMES) + "\n" + LONG,
    "long with semicolons": LONG.replace(",", ";"),
    "access": rows(
        "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,PRCP,PRCP_ATTRIBUTES",
        ID + ',2001-02-0{day},1,2,3,"A, B",{cell}',
        *('"  127",",,7"', '"    0","T,,7"', '" 9000",",O,7,0700"', ",", '"  254",",,7"'),
    ),
    "older export with flags": rows(
        "STATION,DATE,SNOW,Measurement Flag,Quality Flag,PRCP,Measurement Flag,Quality Flag",
        f"GHCND:{ID}" + ",2001020{day},0, ,X,{cell}",
        *("127, , ", "0,T, ", "9000, ,O", "-9999, , ", "254, , "),
    ),
    "summary of the day": rows(
        "STATION,DATE,PRCP,PRCP_ATTRIBUTES,FRSHTT",
        "01,2001-02-0{day},{cell},0",
        "0.50,G",
        "0,G",
        "0,I",
        "99.99,",
        "1.00,D",
    ),
    "ecad": rows(
        "(STAID: 5)\n SOUID, DATE, RR, Q_RR", "10{day},2001020{day},{cell}", "127,0", "0,0", "900,1", "-9999,9", "254,0"
    ),
    "bom": rows(
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount (millimetres),"
        "Period over which rainfall was measured (days),Quality",
        "IDCJAC0009,001,2001,02,0{day},{cell}",
        *("12.7,1,Y", "0,,Y", ",,", "90,2,Y", "25.4,1,N"),
    ),
    "dwd": rows(
        "STATIONS_ID;MESS_DATUM;QN_4; RSK;TMK;eor", "  7;2001020{day};1;{cell};3.5;eor", "12.7", "0", "-999", "", "25.4"
    ),
    "eccc": rows(
        "Climate ID,Date/Time,Total Rain (mm),Total Precip (mm),Total Precip Flag",
        "1A,2001-02-0{day},1,{cell}",
        *("12.7,E", ",T", "0,C", "90,A", "25.4,"),
    ),
    "knmi": rows(
        "Rain in 0.1 mm\n# STN,YYYYMMDD,   TG,   RH", " 260,2001020{day},50,{cell}", "127", "-1", " ", "", "254"
    ),
}


@pytest.mark.parametrize("form", FILES)
def test_flags_traces_codes_and_totals(form):
    Path("file").write_bytes(gzip.compress(FILES[form].encode()))
    np.testing.assert_array_equal(open_gauges("file", end="2001-02-05").precip, [EXPECTED])


def test_parquet_takes_its_station_and_element_from_its_folders():
    table = pd.DataFrame([line.split(",") for line in LONG.split()], columns=LONG_NAMES).replace("", None)
    table.astype({"DATA_VALUE": int}).assign(STATION=ID).to_parquet("ghcn", partition_cols=["STATION", "ELEMENT"])
    np.testing.assert_array_equal(open_gauges("ghcn").precip, [EXPECTED])
    next(Path("ghcn").rglob("*PRCP/*")).rename("moved")
    with pytest.raises(InputError, match='variable="PRCP"'):
        open_gauges("moved")
    np.testing.assert_array_equal(open_gauges("moved", variable="PRCP").precip, [EXPECTED])


def test_units_meant_for_one_file_leave_a_providers_alone():
    Path("a.dly").write_text(DLY)
    Path("b.csv").write_text("station,date,prcp\nB,2001-02-01,1\n")
    with pytest.warns(DtcWarning, match="always in 0.1 mm"):
        assert open_gauges(["a.dly", "b.csv"], units="in").precip[:, 0].values.tolist() == [25.4, 12.7]


def test_a_providers_list_places_only_the_stations_that_have_data():
    Path("dwd.txt").write_text(FILES["dwd"])
    lines = [f"{number:05d} 19500101 20200101   44   52.5000   -8.2500 Alt Ort     Land" for number in (3, 7)]
    Path("list.txt").write_text("\n".join(["Stations_id von_datum bis_datum Stationshoehe", "--- ---", *lines]))
    found = open_gauges("dwd.txt", stations="list.txt").drop_dims("time").to_dataframe()
    place = {"lon": -8.25, "lat": 52.5, "elev_m": 44, "name": "Alt Ort"}
    assert found.to_dict("index") == {"7": place | {"day_ends_h": 29 + 50 / 60, "utc_offset_h": 0}}
    with pytest.raises(InputError, match="goes with `stations`"):
        open_gauges("list.txt")


def test_a_cut_file_names_its_line():
    Path("a.dly").write_text(DLY[:400])
    with pytest.raises(InputError, match=r"a\.dly, line 2"):
        open_gauges("a.dly")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(st.sampled_from(sorted(FILES)), st.floats(0, 1), st.integers(0, 4), st.text('019,;"\n-. TX\xe9', max_size=4))
@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
def test_a_damaged_file_is_read_or_refused_but_never_crashes(form, share, cut, junk):
    at = int(share * len(FILES[form]))
    Path("file").write_text(FILES[form][:at] + junk + FILES[form][at + cut :])
    try:
        outcome = str(open_gauges("file").precip.count().values <= 6)
    except InputError as error:
        outcome = str(error)
    assert outcome == "True" or "file" in outcome
