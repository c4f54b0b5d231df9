"""Tables of places: a network's stations, or the points at which a result is wanted."""

import re

import numpy as np
import xarray as xr

from dtc.io.tables.delimited import MISSING, Table, has_columns, headers, parse_table, simplified
from dtc.messages import InputError, note
from dtc.numerics.sphere import longitude_near

STATION_NAMES = ("station", "station_id", "stationid", "id", "site", "site_id", "gauge", "gauge_id")
OTHER_STATION_NAMES = (
    "staid", "stn", "stn_id", "stations_id", "station_number", "stationnumber", "station_no", "station_code", "site_no",
    "site_number", "site_code", "climate_id", "climate_identifier", "num_poste", "station_name", "name", "site_name",
    "location", "estacion",
)  # fmt: skip
_DEGREES = ("", "_deg", "_degrees", "_dd", "_decimal_degrees")
LON_NAMES = tuple(
    name + end for end in (*_DEGREES, "_x", "_e", "_w", "_degrees_east") for name in ("lon", "longitude", "long", "lng")
)
LAT_NAMES = tuple(name + end for end in (*_DEGREES, "_y", "_n", "_s", "_degrees_north") for name in ("lat", "latitude"))
_SPLIT = r"[\s:'\"\xb0\xba\u2019\u2032\u2033]+"  # with the marks of degrees, minutes and seconds
LON_ATTRS = {"standard_name": "longitude", "units": "degrees_east"}
LAT_ATTRS = {"standard_name": "latitude", "units": "degrees_north"}
_RESERVED = ("station", "time", "precip", "lon", "lat")


def parse_points(text: str, name: str, need_identifiers: bool = False) -> xr.Dataset:
    """Read a table of points, with every column as a coordinate along `station`, in the table's order."""

    def is_placed(names: list[str]) -> bool:
        return has_columns(names, LON_NAMES, LAT_NAMES) and (is_labelled(names) or not need_identifiers)

    def is_labelled(names: list[str]) -> bool:
        return has_columns(names, (*STATION_NAMES, *OTHER_STATION_NAMES)) and sum(map(bool, names)) > 1

    has_places = any(is_placed(header.names) for header in headers(text))
    is_header = is_labelled if need_identifiers and not has_places else is_placed
    wanted = "the columns station, lon and lat" if need_identifiers else "the columns lon and lat"
    table = parse_table(text, name, is_header, wanted)
    label = table.column(STATION_NAMES)
    identifiers = _identifiers(table, label or table.column(OTHER_STATION_NAMES))
    points = xr.Dataset(coords={"station": identifiers} | coordinates(table))
    used = (label, table.column(LON_NAMES), table.column(LAT_NAMES)) if "lon" in points else (label,)
    for column in table.cells:
        if column not in used:
            name = f"{column}_" if column in _RESERVED else column.replace("/", "_").lstrip(".") or "_"
            if name != column:
                note(f"{table.name}: the column '{column}' is kept as '{name}'.")
            points.coords[name] = "station", column_values(table, column)
    return points


def coordinates(table: Table) -> dict[str, xr.Variable]:
    """Return each row's lon and lat, or nothing if the table lacks either."""
    lon, lat = table.column(LON_NAMES), table.column(LAT_NAMES)
    if not (lon and lat):
        return {}
    return {
        "lon": xr.Variable("station", longitude_near(_degrees(table, lon, -180, 360)), LON_ATTRS),
        "lat": xr.Variable("station", _degrees(table, lat, -90, 90), LAT_ATTRS),
    }


def _identifiers(table: Table, column: str | None) -> np.ndarray:
    if column is None:
        return np.array([str(row + 1) for row in range(len(table.cells))], object)
    if "" in table.distinct(column):
        table.refuse(column, "", "is empty. Give every row a name.")
    repeated = table.cells[column].duplicated()
    if repeated.any():
        line = repeated.idxmax()
        raise InputError(
            f"{table.name}, line {line}: '{table.cells[column][line]}' is listed twice. Keep one row for each."
        )
    return table.text(column)


def _angle(cell: str, sides: str) -> float | None:
    """Parse an angle such as 80.5W or 40:30:00. Return None for anything else, including a plain number."""
    text = cell[:60].upper().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    match = re.fullmatch(rf"([-+{sides}]?)\s*(\d.*?)\s*([{sides}]?)", text)
    if not match or (match[1] and match[3]) or re.fullmatch(r"[-+]?[\d.]+", text):
        return None
    parts = [part for part in re.split(_SPLIT, match[2]) if part]
    are_numbers = re.fullmatch(r"(\d+ ){0,2}\d+(\.\d*)?", " ".join(parts), re.ASCII)
    if not are_numbers or any(float(part) > 60 for part in parts[1:]):
        return None
    size = sum(float(part) / 60**place for place, part in enumerate(parts))
    return -size if (match[1] or match[3]) in ("-", sides[1]) else size


def _degrees(table: Table, column: str, lowest: float, highest: float) -> np.ndarray:
    sides = "NS" if highest == 90 else "EW"
    spelt = {cell.lower(): angle for cell in table.distinct(column) if (angle := _angle(cell, sides)) is not None}
    values = table.numbers(column, spelt)
    values = -np.abs(values) if simplified(column).endswith(f"_{sides[1].lower()}") else values
    outside = (values < lowest) | (values > highest)
    if outside.any():
        problem = f"is not from {lowest} to {highest}. Give decimal degrees, and check whether lon and lat are swapped."
        table.refuse(column, table.text(column)[np.argmax(outside)], problem)
    return values


def column_values(table: Table, column: str) -> np.ndarray:
    blank = all(cell.lower() in MISSING for cell in table.distinct(column))
    return table.numbers(column) if table.is_numeric(column) and not blank else table.text(column)
