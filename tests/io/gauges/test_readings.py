import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from dtc import InputError
from dtc.io.gauges.readings import CLOCK, open_readings


def read(folder, text, value=None, rain=False):
    (folder / "in.csv").write_text(text)
    return open_readings(folder / "in.csv", value, ["temp"], rain)


@given(st.lists(st.floats(-90, 400), min_size=6, max_size=6), st.permutations(range(6)))
def test_rows_in_any_order_find_their_station_and_time(values, order):
    rows = {"station": ["007", "b"] * 3, "time": np.repeat(["2020-01-01", "2020-01-02", "2020-01-05"], 2)}
    table = pd.DataFrame(rows | {"lon": [1, 2] * 3, "lat": 5, "value": values}).iloc[list(order)]
    found = open_readings(table, None, [], False).sel(station=["007", "b"])
    np.testing.assert_allclose(found.value.values.T.ravel(), values, atol=1e-12)
    assert found.lon.values.tolist() == [1, 2]
    assert CLOCK not in found.time.attrs


def test_units_covariates_traces_and_clock_times(folder):
    found = read(folder, "ID;Lon;Lat;Temp (°C);elev_m\nA;1,5;50;-3,25;120\nB;2;51;;\n")
    assert (found.value.units, found.value[0], found.lon[0], found.elev_m[0]) == ("°C", -3.25, 1.5, 120)
    assert found.value[1].isnull()
    found = read(folder, "station,time,rain_in\nA,2020-01-01T06:00+01:00,T\n", "rain", rain=True)
    assert (found.value.units, found.value.item(), str(found.time.values[0])[:13]) == ("in", 0, "2020-01-01T05")
    assert CLOCK in found.time.attrs


def test_arrays_in_either_order():
    data = xr.Dataset({"obs": (("time", "site"), [[1.0, 2], [3, 4]], {"units": "K"})})
    data = data.assign_coords(time=pd.date_range("2020", periods=2), site=[10, 11], longitude=("site", [5.0, 6.0]))
    found = open_readings(data.assign_coords(latitude=data.longitude), None, [], False)
    assert found.value.sel(station="11").values.tolist() == [2, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("station,lon,lat,wind\nA,1,2,3\n", "--value"),
        ("station,lon,lat,temp_c,temp_f\nA,1,2,3,37\n", "could each be"),
        ("station,lon,lat,value\nA,1,2,3\nA,1,2,4\n", "line 3: A already has"),
        ("station,lon,lat,value\nA,1,2,warm\n", "warm"),
        ("station,lon,lat,value\n,1,2,3\n", "is empty"),
    ],
)
def test_bad_tables(folder, text, message):
    with pytest.raises(InputError, match=message):
        read(folder, text)
