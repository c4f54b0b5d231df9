"""A column that is asked for is read rightly, or refused with its line and cell."""

from pathlib import Path

import numpy as np
import pytest

import dtc
from dtc.io.tables.points import parse_points, require_numbers


def column(cells, name="elev_m"):
    rows = "".join(f'S{at},-105.5,40.5,"{cell}"\n' for at, cell in enumerate(cells))
    return parse_points(f"station,lon,lat,{name}\n{rows}", "s.csv")[name]


@pytest.mark.parametrize(
    "cells",
    [
        ("1,216.5", "950", "2,000", ""),
        ("1.216,5", "950", "2.000", "NA"),
        ("1216.5 m", "950m", "2000", "-"),
        ("1 216,5 m", "950 metres", "2'000 m", ""),
    ],
)
def test_thousands_marks_and_units_are_read(cells):
    np.testing.assert_array_equal(column(cells), [1216.5, 950, 2000, np.nan])


def test_a_unit_in_every_cell_is_the_columns_unit():
    assert column(["12 ft", "13 ft"], "elev").attrs == {"units": "ft"}
    assert column(["1F", "2F"], "zone").values.tolist() == ["1F", "2F"]


@pytest.mark.parametrize(
    ("name", "cell"),
    [("elev_m", cell) for cell in ("1,216", "3990 ft", "about 1200", "12l6", "1,21,6.5", "0950")]
    + [("elev", "1216 m")],
)
def test_a_doubtful_cell_is_refused_only_when_the_column_is_wanted(name, cell):
    text = column(["900", cell, "950"], name)
    assert text.values[1] == cell
    with pytest.raises(dtc.InputError, match=f"s.csv, line 3, column {name}: '{cell}'"):
        require_numbers(text, "The stations")


def test_a_line_of_punctuation_is_not_a_station():
    assert parse_points("station,lon,lat\n-----\nA,1,2\nB,,\n```\n", "s.csv").station.values.tolist() == ["A", "B"]


@pytest.fixture(scope="module")
def fusion_inputs():
    grid, stations, *_ = dtc.fusion.generate(stations=12)
    return grid, stations[["value", "lon", "lat", "elev_m"]].to_dataframe().round(1)


@pytest.mark.filterwarnings("ignore::dtc.DtcWarning")
def test_fusion_uses_a_formatted_covariate_and_refuses_a_mistyped_one(folder, fusion_inputs):
    grid, table = fusion_inputs

    def fit(table):
        table.to_csv("r.csv")
        return dtc.fusion.fit(grid, "r.csv", variable="t2m", covariates="elev_m", chains=1, draws=20)

    clean = fit(table)
    formatted = table.assign(elev_m=table.elev_m.map("{:,.1f} m".format)).rename(columns={"elev_m": "Elev (m)"})
    assert fit(formatted)["posterior"].equals(clean["posterior"])
    mistyped = table.assign(elev_m=["12OO", *table.elev_m[1:]])
    with pytest.raises(dtc.InputError, match=r"r.csv, line 2, column elev_m: '12OO'"):
        fit(mistyped)
    with pytest.raises(dtc.InputError, match=r"r.csv, line 2, column elev_m: '12OO'"):
        dtc.fusion.predict(clean, at="r.csv", members=2)


def test_extremes_name_the_cell_in_a_station_table_and_in_a_target(folder, gauges, fit):
    rows = "".join(f"{name},-105,40,{'1 2OO' if at == 1 else 900}\n" for at, name in enumerate(gauges.station.values))
    Path("s.csv").write_text(f"station,lon,lat,elev_m\n{rows}")
    for settings in ({"space": "elev_m"}, {"shape_by": "elev_m:1000"}):
        with pytest.raises(dtc.InputError, match=r"s.csv, line 3, column elev_m: '1 2OO'"):
            dtc.extremes.fit(gauges, stations="s.csv", **settings)
    with pytest.raises(dtc.InputError, match=r"s.csv, line 3, column elev_m: '1 2OO'"):
        dtc.extremes.predict(fit, at="s.csv")
