"""The rain that a reanalysis or a climate model itself outputs, for comparison with dtc's."""

from dataclasses import replace

import dask.array as da
import numpy as np
import xarray as xr
from scipy import sparse

from dtc.analogues.prediction.forcing import Forcing
from dtc.analogues.settings import TRACE_MM
from dtc.cluster.tasks import shared
from dtc.io.cf.accumulation import DAY, as_steps, step_of
from dtc.io.cf.calendars import day_numbers
from dtc.io.cf.rain_units import rain_unit
from dtc.io.grids.field_lookup import Archive
from dtc.io.grids.fields import Field
from dtc.io.grids.regrid import Regridding, regridding
from dtc.messages import InputError, warn
from dtc.numerics.typing import Floats


def rain_field(archive: Archive) -> Field:
    name = archive.rain_name()
    if name is None:
        raise InputError(f"{archive.option} holds no rain, such as a variable named pr. Give a file that does.")
    return archive.field(name)


def own_rain(
    archive: Archive, time: xr.DataArray, lon: Floats, lat: Floats, shares: sparse.csr_array | None = None
) -> da.Array:
    """Return daily mm (run, day, place) in the nearest cells, or basin means if given `shares` (basin, place)."""
    field = rain_field(archive)
    if not np.isin(day_numbers(time), day_numbers(field.time)).all():
        raise InputError(f"{archive.option}: {field.name} lacks some of the days that the other fields have.")
    try:
        size, is_rate = rain_unit(field.steps.attrs.get("units"), None, "")
    except InputError:
        raise InputError(f"{archive.option}: {field.name} states no known unit of rain. Correct its `units`.") from None
    where = f"{archive.option}: {field.name}"
    field = replace(field, steps=as_steps(field.steps, None, (size, is_rate), None, None, where))
    factor = size * (24 if is_rate else DAY // step_of(field.steps.time))
    field, regrid = regridding(field, lon, lat, archive.option, nearest=True)
    weights = regrid.weights if shares is None else sparse.csr_array(shares @ regrid.weights)
    given = shared(Regridding(weights), weights.data, weights.indices)
    arguments = (field.daily(day_numbers(time)), "rtc", given, None, factor, None)
    meta = np.empty((0, 0, 0), np.float32)
    return da.blockwise(_depths, "rtc", *arguments, adjust_chunks={"c": weights.shape[0]}, meta=meta)


def own_rain_of_both(
    future: Forcing, past: Forcing, lon: Floats, lat: Floats, shares: sparse.csr_array | None = None
) -> list[da.Array]:
    """Return `own_rain` of the future and the historical run, or an empty list if either has no usable rain."""
    if future.source.archive.rain_name() and past.source.archive.rain_name():
        try:
            return [own_rain(run.source.archive, run.time, lon, lat, shares) for run in (future, past)]
        except InputError as error:
            warn(f"The climate model's own change is left out. {error}")
    return []


def _depths(block: Floats, regrid: Regridding, factor: float) -> Floats:
    depths = block[0] * factor
    return regrid(np.where(depths < TRACE_MM, 0.0, depths)).astype(np.float32)[None]
