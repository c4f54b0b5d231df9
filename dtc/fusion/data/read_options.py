"""How the inputs are read, and the stations' readings from either kind of source."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from dtc.fusion.data.field import Selection
from dtc.io.cf.calendars import UNDATED
from dtc.io.cf.rain_units import RAIN_NAMES
from dtc.io.cf.units import unit_named
from dtc.io.gauges.merging import with_station_table
from dtc.io.gauges.reader import GaugeInput, open_gauges
from dtc.io.gauges.readings import ReadingInput, open_readings
from dtc.io.places.targets import open_points
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError

_OF_GAUGES = ("station_column", "date_column", "layout", "missing", "where", "conflicts", "day_starts")


@dataclass(frozen=True)
class ReadOptions:
    """How the inputs are read."""

    variable: str | None = None
    gauges: GaugeInput | None = None
    value: str | None = None
    units: str | None = None
    grid_units: str | None = None
    select: Selection = None
    bbox: str | Sequence[float] | None = None
    start: str | None = None
    end: str | None = None
    date_order: str | None = None
    catalog_file: PathLike | None = None
    station_column: str | None = None
    date_column: str | None = None
    layout: str | None = None
    missing: str | Sequence[str | float] | None = None
    where: str | Sequence[str] | None = None
    conflicts: str | None = None
    running: bool | None = None  # of the field, as is `stamps`
    stamps: str | None = None
    day_starts: int = 0


def read_stations(stations: ReadingInput | None, field: xr.DataArray, rain: bool, how: ReadOptions) -> xr.Dataset:
    warm = unit_named(how.grid_units or str(field.attrs.get("units", ""))).common == "K"
    likely = [str(field.name), *RAIN_NAMES * rain, *("temperature", "temp", "tas", "t2m", "tavg", "t") * warm]
    options = (how.value, likely, rain, how.date_order, how.catalog_file)
    unused = [key.replace("_", "-") for key in _OF_GAUGES[:-1] if getattr(how, key)]
    if unused and (how.gauges is None or not rain):
        raise InputError(f"--{unused[0]} is for rain that is given as --gauges. Leave it out.")
    if how.gauges is None:
        if stations is None:
            raise InputError("Give the readings as --stations, or daily records as --gauges.")
        readings = open_readings(stations, *options)
    else:
        if rain:
            readings = open_gauges(
                how.gauges,
                units=how.units,
                variable=how.value,
                date_order=how.date_order,
                catalog_file=how.catalog_file,
                daily=True,
                **{key: getattr(how, key) for key in _OF_GAUGES},
            ).rename(precip="value")
        else:
            several = isinstance(how.gauges, Sequence) and not isinstance(how.gauges, str | os.PathLike)
            sources: list[ReadingInput] = list(how.gauges) if several else [how.gauges]  # type: ignore[arg-type]
            if len(sources) != 1:
                raise InputError("Only rain can come in several --gauges files. Join the readings in one.")
            readings = open_readings(sources[0], *options)
        if "time" not in readings.dims or UNDATED in readings.time.attrs:
            raise InputError("--gauges needs dated records. Give readings of one time as --stations, with lon and lat.")
        if stations is not None:
            table = open_points(stations, how.catalog_file, need_identifiers=True).drop_vars("value", errors="ignore")
            readings = with_station_table(readings, table)
    if "lon" not in readings.coords or "lat" not in readings.coords:
        remedy = "Give a table of them as --stations" if how.gauges is not None else "Add both columns"
        raise InputError(f"The stations have no lon and lat. {remedy}.")
    return readings
