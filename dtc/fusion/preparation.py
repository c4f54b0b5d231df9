"""Read a field and its stations, and check that they belong together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dtc.fusion.data import time_alignment
from dtc.fusion.data.cases import IMPOSSIBLE_KELVIN, Problem, geometry_of
from dtc.fusion.data.covariates import add_covariates
from dtc.fusion.data.field import GridInput, choose_field, read_grid
from dtc.fusion.data.read_options import READING, ReadOptions, read_stations
from dtc.fusion.data.unit_alignment import UnitConversion, is_rain
from dtc.fusion.settings import Settings
from dtc.io.cf.accumulation import as_steps, bounded_day_end, bounds_of
from dtc.io.cf.rain_units import is_known, is_usable, rain_unit
from dtc.io.gauges.readings import ReadingInput
from dtc.io.provenance import inputs_of
from dtc.keywords import taken
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import cartesian_km

_MOST_VALUES = 500_000_000  # in a fit, which is held in memory
_MOST_PAPER_STATIONS = 5000
_FEW_STATIONS = 10
_ROUNDING_SHARE = 1e-3  # of a field's largest value; a smaller negative value is a rounding error


def split_options(settings: Settings | None, options: Mapping[str, Any]) -> tuple[Settings, ReadOptions]:
    """Split a public function's keywords into the model's settings and the reading options."""
    changes = dict(options)
    how = ReadOptions.of(taken(changes, READING))
    return replace(settings or Settings(), **changes), how


def prepare(
    source: GridInput, stations: ReadingInput | None, settings: Settings, how: ReadOptions
) -> tuple[Problem, list[dict[str, str]], dict[str, xr.Dataset]]:
    """Return the problem to fit, the provenance of its inputs, and any findings of screening."""
    grid = read_grid(source, how.bbox, how.catalog_file)
    field = choose_field(grid, how.variable, how.select, list(settings.pairs))
    rain = is_rain(field, how.grid_units)
    stated = how.grid_units or str(field.attrs.get("units"))
    if rain and "time" in field.dims and is_known(stated):
        field = field if field.indexes["time"].is_monotonic_increasing else field.sortby("time")
        field = as_steps(field, bounds_of(grid), rain_unit(stated, None, ""), how.running, how.stamps, str(field.name))
    readings, findings = read_stations(stations, field, rain, how, drops=settings.variant == "default")
    given = None if rain and how.gauges is not None else how.units  # gauges come in mm
    unit = UnitConversion.of(field, readings["value"], how.grid_units, given)
    if unit.rates and unit.rates[0] != unit.rates[1] and time_alignment.is_subdaily(readings["value"]):
        raise InputError(
            "The readings are sub-daily, and either they or the field are depths while the other is a rate. Give both "
            "as rates, as in --units=mm/h or --grid-units=mm/h."
        )
    settings = replace(settings, transform=settings.transform or ("sqrt" if rain else "none"))
    field, values = _converted(field, readings["value"], unit)

    period, day_ends = (how.start, how.end), bounded_day_end(grid)
    field, values = time_alignment.aligned(field, values, settings, period, unit.rates, how.day_starts, day_ends)
    _require_room(field, values.sizes["station"])

    name = str(field.name)
    attrs = {"long_name": name, "units": unit.unit} | {k: v for k, v in field.attrs.items() if k == "comment"}
    maps = xr.Dataset({"model": _in_range(field.compute().astype(np.float32), name, settings).drop_attrs(deep=False)})
    maps["model"].attrs = attrs
    if rain and settings.transform == "none" and maps["model"].min() >= 0:
        warn("With --transform=none, the corrected rain can be negative. Leave it out, unless the field is a change.")
    table = _placed(maps, values.compute(), settings)
    model = maps["model"].values.reshape(*maps["model"].shape[:-2], -1)[..., table["position"].values]
    table["model"] = (*maps["model"].dims[:-2], "station"), model, attrs
    table["value"] = table["value"].broadcast_like(table["model"]).transpose(*table["model"].dims).assign_attrs(attrs)
    maps, table = _with_pairs(maps, table)
    paired = (table["model"].notnull() & table["value"].notnull()).values
    unit.check(table["model"].values[paired].astype(float), table["value"].values[paired])
    add_covariates(maps, table, grid, readings, settings)
    _check_station_count(paired.sum(-1), settings)
    problem = Problem(maps.drop_encoding(), table.drop_encoding(), settings, how.stored())
    _report_impossible(problem)
    return problem, inputs_of(grid, readings), findings


def _report_impossible(problem: Problem) -> None:
    gaps = abs(problem.stations["model"] - problem.stations["value"]).values
    if (found := gaps > problem.layout.impossible_gap).any():
        if (found | np.isnan(gaps)).all(-1).any():
            raise InputError(
                f"In at least one map, every reading is over {IMPOSSIBLE_KELVIN:g} K from the field. Check the units."
            )
        names = listed(problem.stations.station.values[found.reshape(-1, found.shape[-1]).any(0)])
        warn(
            f"Gave no weight to {counted(int(found.sum()), 'reading')} over {IMPOSSIBLE_KELVIN:g} K from the field. "
            f"They are faulty or in another unit: at {names}."
        )


def _converted(field: xr.DataArray, values: xr.DataArray, unit: UnitConversion) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the field and the readings in one unit, with missing-value codes as NaN."""
    values = values.compute()
    coded = values.notnull().values & ~is_usable(values.values)
    values = values.where(~coded) * unit.reading_factor + unit.reading_shift
    negative = (values < -0.01).values & (unit.rates is not None)
    if coded.any() or negative.any():
        where = listed(values.station.values[(coded | negative).reshape(len(values), -1).any(1)])
        kind = "negative amounts or missing-value codes" if negative.any() else "missing-value codes"
        warn(f"Treated {counted(int((coded | negative).sum()), 'reading')} as missing ({kind}), at {where}.")
    values = values.where(~negative).clip(min=0) if unit.rates else values
    usable = xr.apply_ufunc(is_usable, field.variable, dask="parallelized", output_dtypes=[bool])
    return field.copy(data=(field.variable.astype(float).where(usable) * unit.field_factor).data), values


def _require_room(field: xr.DataArray, stations: int) -> None:
    cases = int(np.prod(field.shape[:-2]))
    size = 5 * field.size + 1200 * cases * stations
    if size > _MOST_VALUES:
        raise InputError(
            f"{counted(cases, 'map')} of {field.size // cases:,} cells, with {counted(stations, 'station')}, would "
            f"make a fit of {4 * size / 1e9:.0f} GB. Use --average, or narrow it with --start, --end or --bbox."
        )


def _in_range(field: xr.DataArray, name: str, settings: Settings) -> xr.DataArray:
    """Check that the field suits the transform, and set tiny negative values to zero under a square root."""
    if field.isnull().all():
        raise InputError(f"The field {name} has no value. A day needs all of its steps, and a mean most of its times.")
    lowest, highest = float(field.min()), float(field.max())
    if settings.transform == "log" and lowest <= 0:
        raise InputError(
            f"--transform=log needs positive values, but {name} falls to {lowest:.3g}. Use --transform=sqrt."
        )
    if settings.transform == "sqrt" and lowest < 0:
        if lowest < -max(_ROUNDING_SHARE * highest, 0.05):
            raise InputError(
                f"{name} falls to {lowest:.3g}, but a square root needs zero or more. Mask missing-value codes or, if "
                "the field is a change or an anomaly, use --transform=none."
            )
        note(f"Took the field's small negative values, down to {lowest:.2g}, as zero.")
        return field.clip(min=0)
    return field


def _placed(maps: xr.Dataset, values: xr.DataArray, settings: Settings) -> xr.Dataset:
    """Return the stations that have a reading and lie in a cell with a value, each with its position in the grid."""
    lon, lat = values.lon.values.astype(float), values.lat.values.astype(float)
    position = geometry_of(maps).locate(cartesian_km(lon, lat))
    masked = maps["model"].isnull().all(maps["model"].dims[:-2]).values.ravel()
    reasons = {
        "with no reading": values.isnull().values.reshape(len(values), -1).all(1),
        "with no lon or lat": np.isnan(lon + lat),
        "off the grid": position < 0,
        "in cells with no value": masked[position],
    }
    kept, dropped = np.ones(len(lon), bool), []
    for reason, applies in reasons.items():
        if len(names := values.station.values[applies & kept]):
            dropped.append(f"{counted(len(names), 'station')} {reason} ({listed(names, 4)})")
        kept &= ~applies
    if not kept.any():
        west, east, south, north = (float(end(maps[axis])) for axis in ("lon", "lat") for end in (np.min, np.max))
        raise InputError(
            f"No station can be used: {'; '.join(dropped)}. The grid spans longitudes {west:.4g} to {east:.4g} and "
            f"latitudes {south:.4g} to {north:.4g}. Check the stations' columns."
        )
    if dropped:
        warn(f"Left out {'; '.join(dropped)}.")
    values = values.drop_vars([name for name in values.coords if name not in ("station", "time", "lon", "lat")])
    lowest = float(values.isel(station=kept).min())
    if settings.transform != "none" and (lowest < 0 or (lowest == 0 and settings.transform == "log")):
        remedy = "sqrt" if lowest == 0 else "none"
        raise InputError(
            f"--transform={settings.transform} cannot take a reading of {lowest:.3g}. Use --transform={remedy}."
        )
    return xr.Dataset({"value": values, "position": ("station", position)}).isel(station=kept)


def _with_pairs(maps: xr.Dataset, table: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Drop the runs, and then the times, at which no station has both a reading and a model value."""
    for dim in ("run", "time"):
        if dim in table.dims:
            paired = (table["model"].notnull() & table["value"].notnull()).any("station")
            others = [other for other in paired.dims if other != dim]
            kept = (paired.any(others) if dim == "run" and "time" in others else paired.all(others)).values
            if not kept.any():
                raise InputError("No station has a reading where and when the field has a value. Check both files.")
            if not kept.all():
                labels = listed(table.indexes[dim][~kept].astype(str), 4)
                warn(
                    f"Left out {counted(int((~kept).sum()), dim)} with no reading to compare with the field: {labels}."
                )
                maps, table = maps.isel({dim: kept}), table.isel({dim: kept})
    return maps, table


def _check_station_count(counts: np.ndarray, settings: Settings) -> None:
    if settings.variant == "paper" and counts.max() > _MOST_PAPER_STATIONS:
        raise InputError(
            f"The paper's model takes up to {_MOST_PAPER_STATIONS:,} stations, not {counts.max():,}. Use "
            "--variant=default, or a smaller area with --bbox."
        )
    if counts.min() < _FEW_STATIONS:
        when = " at some times" if counts.max() >= _FEW_STATIONS else ""
        warn(f"With only {counted(int(counts.min()), 'station')}{when}, the maps rest mostly on the priors.")
