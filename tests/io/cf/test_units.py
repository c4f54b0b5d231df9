"""Tracks, winds, pressure levels and design tables all take their units from the same two tables."""

import pandas as pd
import pytest
import xarray as xr

import dtc
from dtc.hazard.design.points import unit_of
from dtc.io.cf.pressure_levels import in_hpa
from dtc.io.cf.units import factor_to, is_listed, unit_named
from dtc.io.tracks.tabular import parse_units

SPELLINGS = [
    ("wind", "m/s", 1.0, ["m/s", "m_s", "ms", "mps", "m s-1", "m s**-1", "ms-1", "m.s^-1"]),
    ("wind", "m/s", 1852 / 3600, ["kt", "kts", "kn", "knot", "Knots"]),
    ("wind", "m/s", 1 / 3.6, ["km/h", "km_h", "kmh", "kph", "km h-1"]),
    ("wind", "m/s", 0.44704, ["mph"]),
    ("pressure", "hPa", 1.0, ["hPa", "mb", "mbar", "millibar", "millibars"]),
    ("pressure", "hPa", 0.01, ["Pa", "pascal", "Pascals"]),
    ("pressure", "hPa", 10.0, ["kPa"]),
    ("rmax", "km", 1.0, ["km"]),
    ("rmax", "km", 0.001, ["m"]),
    ("rmax", "km", 1.609344, ["mi"]),
    ("rmax", "km", 1.852, ["nmi", "nm", "nmile", "n mi"]),
]


@pytest.mark.parametrize(("quantity", "wanted", "factor", "spellings"), SPELLINGS)
def test_every_spelling_gives_its_exact_factor(quantity, wanted, factor, spellings):
    value = {"wind": 40, "pressure": 950, "rmax": 30}[quantity] / factor
    for spelling in spellings:
        assert factor_to(wanted, spelling) == factor
        assert parse_units(f"{quantity}={spelling}") == {quantity: factor}
        row = {"time": "2008-09-13 06:00", "lon": -94.6, "lat": 29.1, "vmax": 40, f"{quantity} ({spelling})": value}
        assert dtc.open_tracks(pd.DataFrame([row]))[quantity].item() == value * factor


def test_a_unit_of_another_kind_is_refused():
    assert factor_to("m/s", "hPa") is factor_to("hPa", "") is None
    with pytest.raises(dtc.InputError, match="m/s, kt, km/h or mph"):
        parse_units("wind=km")


def test_fields_know_the_spellings_of_tracks_but_for_the_ambiguous():
    assert unit_named("kts") == unit_named("knot") == unit_named("kt")
    assert not is_listed("nm")
    assert not is_listed("ms")


@pytest.mark.parametrize(
    ("unit", "level", "hpa"),
    [("Pa", 1000, 10), ("kPa", 85, 850), ("millibars", 850, 850), ("", 85000, 850), ("", 85, 85)],
)
def test_levels_are_in_hpa(unit, level, hpa):
    assert in_hpa(xr.DataArray([level], attrs={"units": unit})).tolist() == [hpa]


def test_a_design_table_is_in_millimetres_or_inches():
    assert [unit_of(one) for one in (" MM", "in", "inch", "Inches")] == [("mm", 1.0), *[("in", 25.4)] * 3]
    for other in ("cm", "mm/h", "furlong"):
        with pytest.raises(dtc.InputError, match="mm or in"):
            unit_of(other)
