"""Grids whose axes are not longitude and latitude: rotated poles and map projections."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dtc.io import limits
from dtc.io.cf.units import unit_named
from dtc.io.storage.datasets import find_variable
from dtc.io.tables.points import LAT_NAMES, LON_NAMES
from dtc.messages import InputError, note
from dtc.numerics.typing import Floats

_ROTATED = "rotated_latitude_longitude"
_ROTATED_AXES = ("grid_longitude", "grid_latitude")
_NAMES = (*LON_NAMES, "xlong", "nav_lon"), (*LAT_NAMES, "xlat", "nav_lat")
_GEOGRAPHIC = ("longitude", "degrees_east"), ("latitude", "degrees_north")
_ADD_PLACES = "Add each cell's true position as the 2-D variables lon and lat, or regrid it to lon and lat."


def find_places(data: xr.Dataset) -> list[str | None]:
    """Return the names of the variables that claim to be the longitude and the latitude."""
    return [
        find_variable(data, names, standard_name=(standard,), units=(units,))
        for names, (standard, units) in zip(_NAMES, _GEOGRAPHIC, strict=True)
    ]


def with_true_places(data: xr.Dataset, name: str) -> xr.Dataset:
    """Keep rotated or projected axes from passing for lon and lat, and compute the true ones for a rotated pole."""
    kind, mapping, is_used = _mapping(data)
    axes = _native_axes(data, kind, is_used, name)
    if axes is None:
        return data
    is_rotated = kind == _ROTATED or _is_rotated(data[axes[0]].attrs)
    data = data.copy()
    for index, (old, free) in enumerate(zip(axes, ("rlon", "rlat") if is_rotated else ("x", "y"), strict=True)):
        attrs = dict(data[old].attrs)
        attrs["standard_name"] = _ROTATED_AXES[index] if is_rotated else f"projection_{free}_coordinate"
        data[old].attrs = attrs | ({"units": "degrees"} if str(attrs.get("units")).startswith("degree") else {})
        if old.lower() in _NAMES[index]:
            axes[index] = f"{free}_" if free in data.variables else free
            data = data.rename({old: axes[index]})
    if all(find_places(data)):
        return data

    x, y = (data[axis].variable.to_base_variable() for axis in axes)
    if kind == _ROTATED and {"grid_north_pole_longitude", "grid_north_pole_latitude"} <= set(mapping):
        if x.dims != y.dims and x.size * y.size > limits.TARGET_CELLS:
            raise InputError(f"{name} has {x.size * y.size:,} cells on a rotated pole, too many for dtc. Give a part.")
        y, x = (axis.variable for axis in xr.broadcast(xr.DataArray(y), xr.DataArray(x)))
        lon, lat = unrotated(x.values, y.values, mapping)
        return data.assign_coords(lon=(x.dims, lon), lat=(x.dims, lat))
    what = f"in a map projection ({kind or 'unnamed'})"
    if is_rotated:
        what = "on a rotated pole whose position the file does not give"
    if x.dims == y.dims:  # stations, which a station table can place
        note(f"{name}: its coordinates are {what}, so they are not taken as lon and lat.")
        return data
    raise InputError(f"{name}: its axes are {what}, and are not longitude and latitude. {_ADD_PLACES}")


def _mapping(data: xr.Dataset) -> tuple[str | None, Mapping[Any, Any], bool]:
    """Return the kind and the attributes of a grid mapping that is not geographic, and whether a variable uses it."""
    stated = (one.attrs.get("grid_mapping") or one.encoding.get("grid_mapping") for one in data.variables.values())
    used = {word for text in stated if text for word in re.split(r"[\s:]+", str(text))}
    for key in sorted(data.variables, key=lambda key: key not in used):
        attrs = data.variables[key].attrs
        projected = re.match(r'PROJC(?:R)?S\["([^"]*)', str(attrs.get("crs_wkt") or attrs.get("spatial_ref")))
        kind = attrs.get("grid_mapping_name") or (projected and projected[1])
        kind = kind or (_ROTATED if "grid_north_pole_latitude" in attrs else None)
        if kind and kind != "latitude_longitude":
            return str(kind), attrs, key in used
    if any("rotated" in word.lower() for word in used - set(data.variables)):  # its variable was left behind
        return _ROTATED, {}, False
    return None, {}, False


def _is_rotated(attrs: Mapping[Any, Any]) -> bool:
    is_said = re.search(r"(?i)\brotated", str(attrs.get("long_name"))) and "standard_name" not in attrs
    return attrs.get("standard_name") in _ROTATED_AXES or bool(is_said)


def _native_axes(data: xr.Dataset, kind: str | None, is_used: bool, name: str) -> list[str] | None:
    """Return the names of the grid's own x and y, if they are not longitude and latitude."""
    lon, lat = find_places(data)
    if lon and lat:
        attrs = [data[axis].attrs for axis in (lon, lat)]
        if any(_is_rotated(one) or unit_named(str(one.get("units"))).common == "m" for one in attrs):
            return [lon, lat]
        if kind and data[lon].ndim == data[lat].ndim == 1 and data[lon].dims != data[lat].dims:
            if not set(_GEOGRAPHIC[0]) & {str(attrs[0].get(key)) for key in ("standard_name", "units")}:
                return [lon, lat]
            if is_used and not re.search("^mercator|cylindrical", kind):  # on these, lon and lat can be 1-D
                raise InputError(
                    f"{name} has the grid mapping {kind}, yet says that its axes {lon} and {lat} are geographic. If "
                    "they are, remove the attribute grid_mapping. If they are rotated, give them the standard names "
                    "grid_longitude and grid_latitude."
                )
    found = []
    for letter, rotated in zip("xy", _ROTATED_AXES, strict=True):
        standard = (rotated, f"projection_{letter}_coordinate", f"projection_{letter}_angular_coordinate")
        usual = (f"r{rotated[5:8]}", letter) if kind else (f"r{rotated[5:8]}",)
        found.append(find_variable(data, usual, standard_name=standard))
    return [found[0], found[1]] if found[0] and found[1] else None


def unrotated(x: Floats, y: Floats, mapping: Mapping[Any, Any]) -> tuple[Floats, Floats]:
    """Return the longitudes and latitudes of points on a CF rotated pole."""
    names = ("grid_north_pole_longitude", "grid_north_pole_latitude", "north_pole_grid_longitude")
    pole_lon, pole_lat, turn = (np.radians(float(np.ravel(mapping.get(key, 0.0))[0])) for key in names)
    x, y = np.radians(x.astype(float)) - turn, np.radians(y.astype(float))
    # Cartesian components, with the first axis in the plane of the pole's meridian.
    toward = np.cos(pole_lat) * np.sin(y) - np.sin(pole_lat) * np.cos(y) * np.cos(x)
    across = -np.cos(y) * np.sin(x)
    up = np.sin(pole_lat) * np.sin(y) + np.cos(pole_lat) * np.cos(y) * np.cos(x)
    lon = np.degrees(pole_lon + np.arctan2(across, toward))
    return (lon + 180) % 360 - 180, np.degrees(np.arctan2(up, np.hypot(toward, across)))


def require_true_direction(wind: xr.DataArray, name: str) -> None:
    """Refuse a wind component on a rotated pole, unless it says that it points east or north."""
    is_rotated = any(axis.attrs.get("standard_name") in _ROTATED_AXES for axis in wind.coords.values())
    if is_rotated and wind.attrs.get("standard_name") not in ("eastward_wind", "northward_wind"):
        raise InputError(
            f"{name}: {wind.name} is on a rotated pole, so it may point along the grid's axes. Turn the wind to east "
            "and north, and give its components the standard names eastward_wind and northward_wind."
        )
