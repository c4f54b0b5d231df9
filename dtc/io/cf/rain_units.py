"""The table of rain's units, and the screening of missing-value codes and impossible amounts."""

import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from dtc.messages import InputError, counted, warn
from dtc.numerics.typing import Bools, Floats

Meaning = TypeVar("Meaning")
RAIN_NAMES = ("precip", "prcp", "precipitation", "rain", "rainfall", "pr", "rr", "ppt", "tp")
GRID_RAIN_NAMES = (
    *RAIN_NAMES, "precipitationcal", "total_precipitation", "apcp_surface", "apcp", "prate", "precipitation_surface",
    "total_precipitation_surface_1_hour_accumulation", "total_precipitation_6hr", "prectotcorr", "prectot", "prect",
    "precipitation_amount", "precipitation_rate", "rain_rate",
)  # fmt: skip
RAIN_STANDARD_NAMES = (
    "lwe_thickness_of_precipitation_amount", "precipitation_amount", "precipitation_flux", "lwe_precipitation_rate",
    "rainfall_amount", "rainfall_rate", "rainfall_flux", "thickness_of_rainfall_amount",
)  # fmt: skip
TRACE = {"t": 0.0, "tr": 0.0, "trace": 0.0}
_DEPTHS = {
    1.0: ("mm", "millimetre", "millimetres", "millimeter", "millimeters", "kgm-2", "kg/m2", "l/m2", "kg/m²", "l/m²"),
    0.1: ("0.1mm", "mm/10", "tenthsmm", "tenthsofmm", "tenthmm", "1/10mm", "0,1mm", "tenthsofamm", "tenths"),
    10.0: ("cm",),
    1000.0: ("m", "metre", "metres", "meter", "meters", "mofwaterequivalent"),
    25.4: ("in", "inch", "inches"),
    2.54: ("0.1in",),
    0.254: ("0.01in", "in/100", "hundredthsin", "hundredthsofinch", "hundredthsofaninch"),
}
_PER_TIME = {
    1: ("", "/day", "/d", "day-1", "d-1", "perday"),
    24: ("/h", "/hr", "/hour", "h-1", "hr-1"),
    86_400: ("/s", "s-1"),
}
_MM_AND_TIMES_A_DAY = {
    depth + time: (size, times if time else 0)
    for size, depths in _DEPTHS.items()
    for depth in depths
    for times, spellings in _PER_TIME.items()
    for time in spellings
}
_CHOICES = "mm, 0.1mm, cm, in, 0.01in, m or 'kg m-2 s-1'"
_WORLD_RECORD_MM = 1825.0  # La Reunion, January 1966
MOST_MM_AN_HOUR = 400.0  # a little above any gauge's record
_MOST_RUNNING_MM = 200_000.0
_CODES_MM = (999.0, 999.9)
_FILL_VALUES = np.array([-999, -999.9, -9999, -9999.9, -32767, -32768, -99999], np.float32)


def _lookup(units: str) -> tuple[float, int] | None:
    return _MM_AND_TIMES_A_DAY.get(re.sub(r"[\s_*^]", "", units.lower()))


def _bucket(units: str) -> tuple[float, int] | None:
    """Parse the size of a bucket, such as 0.2mm, which is the unit of a count of tips."""
    match = re.fullmatch(r"(0?\.\d*[1-9]\d*) ?(mm|in)", units.lower())
    return (float(match[1]) * _MM_AND_TIMES_A_DAY[match[2]][0], 0) if match else None


def is_known(units: str) -> bool:
    return _lookup(units) is not None


def _settled(stated: str | None, given: str | None, where: str, meaning: Callable[[float, int], Meaning]) -> Meaning:
    """Return the `meaning` of the unit that the user has `given` or, failing that, the one that the file `stated`."""
    own = _lookup(stated) if stated else None
    if given is None:
        if own is None:
            cause = f"is in '{stated}', which dtc does not know as a unit of rain" if stated else "states no unit"
            raise InputError(f"{where} {cause}. Give the unit with --units: {_CHOICES}.")
        return meaning(*own)
    asked = _lookup(given) or _bucket(given)
    if asked is None:
        raise InputError(f"--units={given} is not a unit of rain that dtc knows. Use {_CHOICES}.")
    if own is not None and meaning(*own) != meaning(*asked):
        warn(f"{where} says that it is in {stated}, but is read in {given}, as --units asks.")
    return meaning(*asked)


def millimetres_per_unit(stated: str | None, given: str | None, where: str) -> float:
    """Return the factor that converts daily values to mm."""
    return _settled(stated, given, where, lambda size, times: size * (times or 1))


def rain_unit(stated: str | None, given: str | None, where: str) -> tuple[float, bool]:
    """Return the factor to mm (for a rate, to mm an hour), and whether the unit is a rate."""
    return _settled(stated, given, where, lambda size, times: (size * times / 24, True) if times else (size, False))


def gauge_unit(stated: str | None, given: str | None, where: str) -> tuple[float, bool]:
    """Return the same as `rain_unit`, but do not warn when mm is given for a file in mm a day."""
    millimetres_per_unit(stated, given, where)
    return rain_unit(None, given or stated, where)


def is_usable(covariate: np.ndarray) -> Bools:
    """Return False for NaN, and for the fill values that files use without declaring them."""
    with np.errstate(over="ignore"):
        values = np.asarray(covariate, np.float32)
    usable = np.abs(values) < 1e19
    for fill in _FILL_VALUES:
        usable &= values != fill
    return usable


def without_fills(values: np.ndarray) -> np.ndarray:
    """Replace fill values by NaN. A field whose range rules them out is returned without a copy."""
    ends = np.array([values.min(), values.max()])
    if is_usable(ends).all() and not ((ends[0] < _FILL_VALUES) & (ends[1] > _FILL_VALUES)).any():
        return values
    return np.where(is_usable(values), values, np.nan)


class Screened(NamedTuple):
    """Counts of the amounts that were set to missing, and of those kept that look like a missing-value code."""

    negative: int = 0
    impossible: int = 0
    suspect: int = 0


def most_mm(minutes: float | Floats) -> Floats:
    """Return the most rain that can fall in so many minutes, up to a day."""
    return np.minimum(_WORLD_RECORD_MM, MOST_MM_AN_HOUR * np.maximum(minutes / 60, 1) ** 0.6)


def screen(amounts: Floats, step_minutes: int = 1440, running: bool = False) -> tuple[Floats, Screened]:
    """Round amounts in mm to four decimals, and set negative and impossible ones to NaN.

    The rounding undoes a trip through float32 or inches, after which an amount that equals a threshold could exceed it.
    """
    amounts = np.round(np.asarray(amounts, float), 4)
    most = _MOST_RUNNING_MM if running else most_mm(step_minutes)
    negative, impossible = amounts < -0.01, amounts > most
    counts = Screened(int(negative.sum()), int(impossible.sum()), int(np.isin(amounts, _CODES_MM).sum()))
    return np.where(negative | impossible, np.nan, np.maximum(amounts, 0.0)), counts


def report_screened(parts: list[Screened]) -> None:
    total = Screened(*np.sum(parts, axis=0))
    if total.negative:
        warn(f"Took {counted(total.negative, 'negative amount')} as missing.")
    if total.impossible:
        warn(
            f"Took {counted(total.impossible, 'amount')} above the world record ({_WORLD_RECORD_MM:.0f} mm in a day, "
            f"{MOST_MM_AN_HOUR:.0f} in an hour) as missing. If these are not missing-value codes, check --units."
        )
    if total.suspect:
        warn(
            f"Kept {counted(total.suspect, 'amount')} of exactly 999 or 999.9 mm. "
            "If that is a missing-value code, give it as --missing."
        )
