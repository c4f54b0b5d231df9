"""Time zones, as options and tables name them. Offsets are in minutes ahead of UTC."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from dtc.messages import InputError
from dtc.numerics.typing import Ints

_OFFSET = re.compile(r"(?i)(?:UTC|GMT)? ?([+-]?)(\d\d?)(?::?(\d\d)|(\.\d+))?")
# Only abbreviations that mean one thing in the files that use them. CST is North America's, as the USGS writes it.
_STANDARD_HOURS = {"NST": -3.5, "AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
_STANDARD_HOURS |= {"AEST": 10, "ACST": 9.5, "AWST": 8, "NZST": 12}
_HOURS = _STANDARD_HOURS | {name[:-2] + "DT": hours + 1 for name, hours in _STANDARD_HOURS.items()}
_HOURS |= {"UTC": 0, "GMT": 0, "Z": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_HOURS |= {"EET": 2, "EEST": 3, "JST": 9}


def fixed_offset(text: str) -> int | None:
    """Parse a zone such as "UTC", "+10", "GMT-05:00" or "EDT". Return None for anything else."""
    if text.upper() in _HOURS:
        return round(60 * _HOURS[text.upper()])
    if not (match := _OFFSET.fullmatch(text)):
        return None
    minutes = round(60 * float(match[2] + (match[4] or ""))) + int(match[3] or 0)
    return None if minutes > 14 * 60 else -minutes if match[1] == "-" else minutes


def standard_offset(zone: str | float) -> int:
    """Return the offset of a zone's standard time. The zone is a fixed offset, or a name such as Europe/Berlin."""
    if (fixed := fixed_offset(str(zone))) is not None:
        return fixed
    try:
        clock = zoneinfo.ZoneInfo(str(zone))
    except (KeyError, ValueError, OSError):
        raise InputError(f"--zone={zone}: give UTC, an offset such as +10, or a name such as Europe/Berlin.") from None
    offsets = (datetime.datetime(2020, month, 1, tzinfo=clock).utcoffset() for month in (1, 7))
    return min(round(offset.total_seconds() / 60) for offset in offsets if offset is not None)


def is_named(zone: str | float | None) -> bool:
    """Return whether the zone is a place's, whose clocks may keep summer time."""
    return zone is not None and fixed_offset(str(zone)) is None


def in_standard_time(seconds: Ints, zone: str, where: str) -> Ints:
    """Undo the summer time of one gauge's clock times. Of a time that comes twice, the first is summer time."""
    clock = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    placed = clock.tz_localize(zone, ambiguous=~clock.duplicated(), nonexistent="NaT")
    if placed.hasnans:
        raise InputError(
            f"{where} has the time {clock[placed.isna()][0]}, which the clocks of {zone} skipped. If its clock keeps "
            f"standard time all year, give --zone={standard_offset(zone) / 60:+g}."
        )
    return np.asarray(placed.tz_convert(None), "datetime64[s]").astype(np.int64) + 60 * standard_offset(zone)
