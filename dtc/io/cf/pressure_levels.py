"""Pressure levels, in hPa whatever the file uses."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from dtc.checks import words
from dtc.io.cf.units import factor_to
from dtc.messages import InputError, listed
from dtc.numerics.typing import Floats

_NAMES = ("level", "lev", "plev", "pressure_level", "isobaricinhpa", "pressure", "levelist", "isobaric")


def level_name(values: xr.DataArray | xr.Dataset) -> str | None:
    return next(
        (str(name) for name, one in values.coords.items() if str(name).lower() in _NAMES and one.ndim < 2), None
    )


def levels_hpa(values: xr.DataArray | xr.Dataset) -> Floats | None:
    name = level_name(values)
    return None if name is None else in_hpa(values[name])


def in_hpa(coordinate: xr.DataArray) -> Floats:
    """Convert a coordinate of levels to hPa. Values over 1100 can only be in Pa, whatever unit is stated."""
    levels, unit = np.atleast_1d(coordinate.values).astype(float), str(coordinate.attrs.get("units"))
    return levels / 100 if levels.max() > 1100 else levels * (factor_to("hPa", unit) or 1.0)


def select_levels(parts: Sequence[xr.Dataset], wanted: str | Sequence[float]) -> list[xr.Dataset]:
    """Select these levels, in hPa, from each part. Parts without levels stay as they are."""
    asked, kept = [text.removesuffix(".0") for text in words(wanted) or ()], []
    offered: dict[str, None] = {}
    for part in parts:
        own = [] if (levels := levels_hpa(part)) is None else [f"{hpa:g}" for hpa in levels]
        chosen, name = [index for index, text in enumerate(own) if text in asked], level_name(part)
        offered |= dict.fromkeys(own)
        if chosen or not own:
            kept.append(part.isel({name: chosen}) if name in part.dims else part)
    if absent := [text for text in asked if text not in offered]:
        raise no_level("The grid", listed(absent), offered)
    return kept


def no_level(where: str, level: str, offered: Iterable[str]) -> InputError:
    return InputError(f"{where} has no level {level} hPa. Its levels are: {listed(offered, 40) or 'none'}.")
