"""The options for reading a field and its stations, and the reader of the stations' values."""

import os
from collections.abc import Sequence, Sized
from dataclasses import dataclass
from typing import Any

import xarray as xr

from dtc.fusion.data.field import Selection
from dtc.io.cf.calendars import UNDATED
from dtc.io.cf.rain_units import RAIN_NAMES
from dtc.io.cf.units import unit_named
from dtc.io.gauges.merging import with_station_table
from dtc.io.gauges.reader import GAUGE_READING, GaugeInput
from dtc.io.gauges.readings import ReadingInput, open_readings
from dtc.io.places.targets import open_points
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of, taken
from dtc.messages import InputError
from dtc.screening.gauges import SCREENING, screened_gauges

_TEMPERATURE_NAMES = ("temperature", "temp", "tas", "t2m", "tavg", "t")
_NOT_STORED = ("gauges", "catalog_file", "for_gauges", "screening")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How the inputs are read. The fields without an entry here take theirs from `open_gauges`.

    Parameters
    ----------
    variable : str, optional
        The grid's variable to check. It is needed if the grid holds several maps.
    gauges : path, list of paths or xarray.Dataset, optional
        Dated station records, in place of readings in `stations`, which then gives only places and covariates. Rain
        is read as by `dtc.open_gauges`, and summed to days. Any other quantity must be in one file.
    value : str, optional
        The column or variable that holds the readings. By default, it is found by its name.
    units : str, optional
        The unit of the readings, such as "degC" or "mm". By default, it is the one that they state; readings in
        `stations` that state none are taken to be in the field's unit.
    grid_units : str, optional
        The unit of the field. By default, the one that its file states.
    select : str or dict, optional
        One value of each further dimension of the field, such as "period=100" or {"level": 850}.
    bbox : str or sequence of float, optional
        The part of the grid to use, as west, south, east and north in degrees. By default, all of it.
    running : bool, optional
        Whether the grid's rain is a running (cumulative) total. By default, this is detected.
    stamps : {"end", "middle", "start"}, optional
        Which part of its time step a timestamp of the grid's rain marks. By default, this follows the file.
    """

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
    running: bool | None = None
    stamps: str | None = None
    day_starts: int = 0
    for_gauges: dict[str, Any]  # the other options of `open_gauges` that were set
    screening: dict[str, Any]

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ReadOptions":
        given = [name for name in GAUGE_READING if name in options and name not in _FIELDS]
        for_gauges = {name: options[name] for name in given if _is_set(name, options[name])}
        return cls(for_gauges=for_gauges, screening=taken(options, SCREENING), **taken(options, _FIELDS))

    def stored(self) -> dict[str, Any]:
        """Return the choices that a result records, without the inputs themselves."""
        chosen = (vars(self) | self.for_gauges).items()
        return {key: one for key, one in chosen if one is not None and key not in _NOT_STORED}


_FIELDS = keywords_of(ReadOptions, but=["for_gauges", "screening"])
READING = {**GAUGE_READING, **SCREENING, **{name: one for name, one in _FIELDS.items() if one.entry}}


def _is_set(name: str, value: Any) -> bool:
    default = GAUGE_READING[name].parameter.default
    return len(value) > 0 if default is None and isinstance(value, Sized) else value != default


def read_stations(
    stations: ReadingInput | None, field: xr.DataArray, rain: bool, how: ReadOptions, drops: bool
) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """Return the readings as `value`, with the stations' lon and lat, and the findings of screening rain gauges."""
    findings: dict[str, xr.Dataset] = {}
    is_temperature = unit_named(how.grid_units or str(field.attrs.get("units", ""))).common == "K"
    usual_names = [*(RAIN_NAMES if rain else ()), *(_TEMPERATURE_NAMES if is_temperature else ())]
    options = (how.value, [str(field.name), *usual_names], rain, how.date_order, how.catalog_file)
    for_rain_gauges = [*how.for_gauges, *(["review"] if how.screening.get("review") is not None else [])]
    if for_rain_gauges and (how.gauges is None or not rain):
        unused = for_rain_gauges[0].replace("_", "-")
        raise InputError(f"--{unused} applies only to rain that is given as --gauges. Leave it out.")
    if how.gauges is None:
        if stations is None:
            raise InputError("Give the readings as --stations, or daily records as --gauges.")
        readings = open_readings(stations, *options)
    else:
        table = None
        if stations is not None:
            table = open_points(stations, how.catalog_file, need_identifiers=True).drop_vars("value", errors="ignore")
        if rain:
            shared = {name: getattr(how, name) for name in ("units", "date_order", "catalog_file", "day_starts")}
            # The station table comes first, so that neighbours can check each other.
            given = shared | how.for_gauges | how.screening | {"variable": how.value, "stations": table}
            gauges, findings = screened_gauges(how.gauges, given, drops)
            readings = gauges.rename(precip="value")
        else:
            several = isinstance(how.gauges, Sequence) and not isinstance(how.gauges, str | os.PathLike)
            sources: list[ReadingInput] = list(how.gauges) if several else [how.gauges]  # type: ignore[arg-type]
            if len(sources) != 1:
                raise InputError("Only rain can come in several --gauges files. Join the readings in one file.")
            readings = open_readings(sources[0], *options)
        if "time" not in readings.dims or UNDATED in readings.time.attrs:
            raise InputError("--gauges needs dated records. Give readings of one time as --stations, with lon and lat.")
        if table is not None and not rain:
            readings = with_station_table(readings, table)
    if "lon" not in readings.coords or "lat" not in readings.coords:
        remedy = "Give a table of them as --stations" if how.gauges is not None else "Add both columns"
        raise InputError(f"The stations have no lon and lat. {remedy}.")
    return readings, findings
