"""Gridded data: any CF data set, with its coordinates named lon, lat and time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dtc.io import catalog
from dtc.io.arrays import engine_of, find_variable, open_arrays
from dtc.io.calendars import select_period
from dtc.io.locations import Location, PathLike, find
from dtc.io.points import LAT_ATTRS, LAT_NAMES, LON_ATTRS, LON_NAMES
from dtc.io.provenance import inputs_of, stamp
from dtc.messages import InputError, listed
from dtc.numerics.sphere import longitude_near


def with_standard_names(data: xr.Dataset, name: str) -> xr.Dataset:
    """Name the coordinates lon, lat and time, where the data have them. Their values stay as they are."""
    found = {
        "lon": find_variable(data, (*LON_NAMES, "xlong"), standard_name=("longitude",), units=("degrees_east",)),
        "lat": find_variable(data, (*LAT_NAMES, "xlat"), standard_name=("latitude",), units=("degrees_north",)),
        "time": find_variable(data, ("time", "date", "valid_time"), standard_name=("time",), axis=("T",)),
    }
    renames = {old: new for new, old in found.items() if old and new not in data.variables}
    data = data.set_coords([*renames, *(name for name in found if name in data.variables)]).rename(renames)
    if "time" in data.coords and data.time.ndim == 1 and "time" not in data.dims:
        data = data.swap_dims({data.time.dims[0]: "time"})
    for axis, attrs, limits in (("lon", LON_ATTRS, (-360, 720)), ("lat", LAT_ATTRS, (-90.001, 90.001))):
        if axis in data.coords:
            values = data[axis].variable.compute()
            if values.dtype.kind not in "fiu" or ((values < limits[0]) | (values > limits[1])).any():
                raise InputError(f"{name}: {axis} is not in decimal degrees. Give the data true lon and lat.")
            data.coords[axis] = values.dims, values.values, values.attrs | attrs
    return data


def as_grid(data: xr.Dataset, name: str) -> xr.Dataset:
    data = with_standard_names(data, name)
    if "lon" not in data.coords or "lat" not in data.coords:
        raise InputError(f"{name} has no longitude and latitude among {listed(data.variables)}. Add lon and lat.")
    return data


def read_grid(locations: Sequence[Location]) -> xr.Dataset:
    """One grid from files that differ in their times or their variables."""
    parts = []
    for location in locations:
        engine = engine_of(location)
        if engine is None:
            raise InputError(f"{location.name} is not NetCDF or Zarr, which a grid must be.")
        parts.append(as_grid(open_arrays(location, engine), location.name))
    try:
        grid = parts[0] if len(parts) == 1 else _combined(parts)
    except ValueError as error:
        names = listed(location.name for location in locations)
        raise InputError(f"{names} do not make one grid ({error}). Read them apart.") from error
    return stamp(grid, "grid", inputs=[location.describe() for location in locations])


def _combined(parts: list[xr.Dataset]) -> xr.Dataset:
    grid = xr.combine_by_coords(
        parts,
        data_vars="minimal",
        coords="minimal",
        compat="no_conflicts",
        join="exact",
        combine_attrs="drop_conflicts",
    )
    assert isinstance(grid, xr.Dataset)
    return grid


def parse_bbox(bbox: str | Sequence[float], option: str = "--bbox") -> tuple[float, float, float, float]:
    """West, south, east, north, with east beyond west even across the date line."""
    try:
        west, south, east, north = map(float, bbox.split(",") if isinstance(bbox, str) else bbox)
    except ValueError:
        west = south = east = north = np.nan
    if not (-90 <= south <= north <= 90 and -360 <= west <= 360 and -360 <= east <= 360):
        raise InputError(f"{option} {bbox}: give west,south,east,north in degrees, such as -106,37,-104,41.")
    return west, south, east + 360 * (east < west), north


def select_bbox(grid: xr.Dataset, bbox: str | Sequence[float]) -> xr.Dataset:
    """The cells in the box, with longitudes numbered as the box numbers them."""
    west, south, east, north = parse_bbox(bbox)
    slack = 1e-5  # float32 coordinates on the box's edge
    lon = grid.lon.copy(data=longitude_near(grid.lon.values, west + 180 - slack))
    grid = grid.assign_coords(lon=lon.variable)
    inside = (grid.lon <= east + slack) & (grid.lat >= south - slack) & (grid.lat <= north + slack)
    if not inside.any():
        raise InputError(f"No cell of the grid lies in {bbox}. Give --bbox as west,south,east,north.")
    kept = {dim: np.flatnonzero(inside.any(set(inside.dims) - {dim})) for dim in inside.dims}
    if grid.lon.ndim > 1:
        return grid.isel({dim: slice(index[0], index[-1] + 1) for dim, index in kept.items()})
    return grid.isel(kept).sortby("lon") if "lon" in grid.dims else grid.isel(kept)


def select_variables(grid: xr.Dataset, variables: str | Sequence[str] | None) -> xr.Dataset:
    if not variables:
        return grid
    names = [name.strip() for name in variables.split(",")] if isinstance(variables, str) else list(variables)
    if absent := [name for name in names if name not in grid.data_vars]:
        raise InputError(f"The grid has no {listed(absent)}. Choose --vars among {listed(grid.data_vars, 30)}.")
    return grid[names]


def open_grid(
    *sources: PathLike,
    variables: str | Sequence[str] | None = None,
    bbox: str | Sequence[float] | None = None,
    start: str | None = None,
    end: str | None = None,
    catalog_file: PathLike | None = None,
) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or a catalog entry as one lazy grid. Variables keep their own units."""
    if len(sources) == 1 and catalog.is_entry(sources[0]):
        grid = catalog.open_entry(sources[0], catalog_file, "grid")
    else:
        grid = read_grid([location for source in sources for location in find(source)])
    grid = select_variables(grid, variables)
    grid = select_period(grid if bbox is None else select_bbox(grid, bbox), start, end)
    settings = {"variables": variables, "bbox": bbox, "start": start, "end": end}
    return stamp(grid, "grid", settings=settings, inputs=inputs_of(grid))
