"""Find each covariate in the grid, among the stations or in both, and bring a pair to one unit."""

import numpy as np
import xarray as xr

from dtc.fusion.data.field import grid_covariate
from dtc.fusion.settings import Settings
from dtc.io.cf.rain_units import is_usable
from dtc.io.cf.units import is_listed, unit_named
from dtc.io.gauges.readings import unit_in
from dtc.io.tables.points import column_named, require_numbers
from dtc.messages import InputError, counted, listed, note, warn

FROM_GRID = "factor_and_shift"  # the attribute that converts the grid's unit to the stations'
_EVIDENT_RATIO = 2.5


def add_covariates(
    maps: xr.Dataset, table: xr.Dataset, grid: xr.Dataset, readings: xr.Dataset, settings: Settings
) -> None:
    """Add the covariates to `maps` and `table`, as `covariate_0`, `covariate_1` and so on."""
    columns = [str(key) for key, one in readings.coords.items() if one.dims == ("station",)]
    columns = [name for name in columns if name not in ("station", "lon", "lat")]
    for index, (in_grid, at_stations) in enumerate(settings.pairs.values()):
        key, mapped = f"covariate_{index}", grid_covariate(grid, in_grid)
        column = column_named(readings, at_stations)
        found = [mapped is not None, column in columns]
        if not (any(found) if in_grid == at_stations else all(found)):
            hint = "" if in_grid == at_stations else " In a pair, the grid's name goes first."
            raise InputError(
                f"--covariates: {at_stations if found[0] else in_grid} was not found. The grid has "
                f"{listed(grid.data_vars, 20)}; the stations have {listed(columns, 20) or 'none'}.{hint}"
            )
        if mapped is not None:
            maps[key] = mapped
            if lacking := int((mapped.isnull() & maps["model"].notnull().any(maps["model"].dims[:-2])).sum()):
                warn(f"{in_grid} has no value in {counted(lacking, 'cell')}, which take its mean at the stations.")
        if found[1]:
            require_numbers(readings[column], "The stations")
            numbers = readings[column].sel(station=table.station.values).values.astype(float)
            usable = is_usable(numbers)
            table[key] = "station", np.where(usable, numbers, np.nan)
            if not usable.any():
                raise InputError(f"--covariates={at_stations}: no station on the grid has a value. Leave it out.")
            if not usable.all():
                note(f"{at_stations} is unknown at {counted(int((~usable).sum()), 'station')}, taken to be typical.")
        if mapped is None:
            note(f"The grid has no {in_grid}, so each cell's is estimated from the stations around it and the field.")
        elif found[1]:
            in_cells = maps[key].values.ravel()[table["position"].values]
            factor, shift = _conversion(grid[in_grid], readings[column], in_cells, table[key].values)
            maps[key] = mapped.dims, mapped.values * factor + shift, {FROM_GRID: [factor, shift]}
        elif at_stations not in ("lon", "lat"):
            note(f"The stations have no column {at_stations}, so only the grid's is used.")


def _conversion(
    mapped: xr.DataArray, column: xr.DataArray, in_cells: np.ndarray, at_stations: np.ndarray
) -> tuple[float, float]:
    """Return the factor and the shift that bring the grid's covariate to the stations' unit."""
    stated = [str(one.attrs.get("units") or unit_in(str(one.name))[1] or "") for one in (mapped, column)]
    source, target = map(unit_named, stated)
    if all(map(is_listed, stated)):
        if source.common != target.common:
            raise InputError(
                f"--covariates: {mapped.name} is in {stated[0]} and {column.name} in {stated[1]}. "
                "Pair two measures of one quantity."
            )
        if source != target:
            note(f"Converted the grid's {mapped.name} from {stated[0]} to {stated[1]}.")
        return source.factor / target.factor, (source.shift - target.shift) / target.factor
    both = np.isfinite(in_cells + at_stations)
    sizes = [float(np.abs(one[both]).sum()) for one in (in_cells, at_stations)]
    if max(sizes) > _EVIDENT_RATIO * min(sizes) > 0:
        warn(
            f"The stations' {column.name} is about {sizes[1] / sizes[0]:.2g} times the grid's {mapped.name} in their "
            "cells. If their units differ, the maps are wrong. State both: in the grid's attribute `units`, and in a "
            "column name such as elev_ft."
        )
    return 1.0, 0.0
