import pandas as pd
import pytest

from dtc import InputError
from dtc.io.tables.annual_series import open_yearly


def read(folder, text):
    (folder / "series.csv").write_text(text)
    return open_yearly("series.csv")[0].to_dict()


@pytest.mark.parametrize(
    "text",
    [
        "Global mean\nYear;Anomalie;Note\n1991;0,41;a\n1990;-0,05;\n1992;-99,9;\n",
        "Land-Ocean\nYear,Jan,Dec,J-D,D-N\n1990,.3,.2,-.05,***\n1991,.1,.5,.41,.4\n1992,.6,***,***,***\n",
        "Time,Anomaly (deg C),Lower confidence limit (2.5%),Upper limit\n1990,-0.05,-0.1,0\n1991,0.41,0.3,0.5\n",
        "# Missing: -999\nDate,Anomaly\n1990,-0.05\n1991,0.41\n1992,-999\n",
        "year,mean,unc\n1990,-0.05,0.1\n1991,0.41,0.1\n1992,99.99,0.1\n1993,999,0.1\n",
        "time,tas\n1990-07-01 12:00:00,-0.05\n1991-07-01 12:00:00,0.41\n",
        "date,tas\n31/12/1990,-0.05\n31/12/1991,0.41\n",
        "year,tas\n1990.5,-0.05\n1991.5,0.41\n",
    ],
)
def test_tables_as_providers_and_people_save_them(folder, text):
    assert read(folder, text) == {1990: -0.05, 1991: 0.41}


def test_a_value_among_its_like_is_no_code(folder):
    assert read(folder, "year,sea_level\n1990,-150\n1991,-99.9\n1992,-60\n") == {1990: -150, 1991: -99.9, 1992: -60}


def test_a_series_may_have_dates():
    series = pd.Series([0.1, 0.2], pd.date_range("1990", periods=2, freq="YE"))
    assert open_yearly(series)[0].to_dict() == {1990: 0.1, 1991: 0.2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,low,high\n1990,1,2\n", "Keep just one"),
        ("year,tas,co2\n1990,0.1,354\n1991,0.2?,355\n", "Keep just one"),
        ("year,tas,unc\n1990,0.1,0.05\n1991,0.2?,0.05\n", "line 3, column tas"),
        ("year,tas\n1990,\n", "no values beside year"),
        ("date,tas\n1990-01,0.1\n1990-02,0.2\n", "1990 more than once"),
        ("date,tas\n199001,0.1\n199002,0.2\n", "one value a year"),
    ],
)
def test_refusals(folder, text, message):
    with pytest.raises(InputError, match=message):
        read(folder, text)
