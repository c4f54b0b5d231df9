"""The one table of units for everything but rain, whose table is in `rain_units`."""

import re
from typing import NamedTuple


class Unit(NamedTuple):
    """A value times `factor`, plus `shift`, is in the unit `common`, which all units of its kind share."""

    common: str
    factor: float
    shift: float


KNOT, NAUTICAL_MILE = 1852 / 3600, 1.852  # in m/s and km
_DEGREE = "\N{DEGREE SIGN}"
_UNITS = {
    ("k", "kelvin", "degk", "degreesk"): Unit("K", 1.0, 0.0),
    ("degc", "c", "celsius", "degreesc", "degreecelsius", "degreescelsius", f"{_DEGREE}c"): Unit("K", 1.0, 273.15),
    ("degf", "f", "fahrenheit", "degreesf", "degreesfahrenheit", f"{_DEGREE}f"): Unit("K", 5 / 9, 459.67 * 5 / 9),
    ("pa", "pascal", "pascals"): Unit("Pa", 1.0, 0.0),
    ("hpa", "mb", "mbar", "millibar", "millibars"): Unit("Pa", 100.0, 0.0),
    ("kpa",): Unit("Pa", 1000.0, 0.0),
    ("m", "gpm", "metres", "meters"): Unit("m", 1.0, 0.0),
    ("ft", "feet"): Unit("m", 0.3048, 0.0),
    ("km",): Unit("m", 1000.0, 0.0),
    ("mi",): Unit("m", 1609.344, 0.0),
    ("nmi", "nmile", "n.m."): Unit("m", 1852.0, 0.0),
    ("m2s-2", "m2/s2"): Unit("m", 1 / 9.80665, 0.0),
    ("kgkg-1", "kg/kg", "1"): Unit("1", 1.0, 0.0),
    ("gkg-1", "g/kg"): Unit("1", 0.001, 0.0),
    ("%", "percent"): Unit("1", 0.01, 0.0),
    ("ms-1", "m/s", "mps"): Unit("m s-1", 1.0, 0.0),
    ("kt", "kts", "kn", "knot", "knots"): Unit("m s-1", KNOT, 0.0),
    ("kmh-1", "km/h", "kph"): Unit("m s-1", 1 / 3.6, 0.0),
    ("mph",): Unit("m s-1", 0.44704, 0.0),
    ("kgm-2", "kg/m2"): Unit("kg m-2", 1.0, 0.0),
}


def _spelling(stated: str) -> str:
    return re.sub(r"[\s_*^]", "", stated.lower())


def is_listed(stated: str) -> bool:
    return any(_spelling(stated) in spellings for spellings in _UNITS)


def unit_named(stated: str) -> Unit:
    """Look up a unit. One that is not in the table is a kind of its own, and converts to nothing else."""
    spelling = _spelling(stated)
    return next((unit for spellings, unit in _UNITS.items() if spelling in spellings), Unit(spelling, 1.0, 0.0))


def factor_to(wanted: str, stated: str) -> float | None:
    """Return the factor from a speed, pressure or length to the unit `wanted`, or None if it is not of that kind.

    As the kind is known, punctuation is ignored: the "m_s" of a column's name is m/s, and "nm" is a nautical mile.
    """
    target, letters = unit_named(wanted), re.sub(r"[\W_]", "", stated.lower())
    for spellings, unit in _UNITS.items():
        if unit.common == target.common and letters in (re.sub(r"\W", "", one) for one in spellings):
            return unit.factor / target.factor
    return None
