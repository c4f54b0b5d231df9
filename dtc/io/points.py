"""Tables of places: a network's stations, or the points at which a result is wanted."""

import numpy as np
import xarray as xr

from dtc.io.locations import Location
from dtc.io.tables import MISSING, Table, read_table, simplified
from dtc.messages import InputError, note
from dtc.numerics.sphere import longitude_near

STATION_NAMES = ("station", "station_id", "stationid", "id", "site", "site_id", "gauge", "gauge_id")
LON_NAMES = ("lon", "longitude", "long", "lng")
LAT_NAMES = ("lat", "latitude")
LON_ATTRS = {"standard_name": "longitude", "units": "degrees_east"}
LAT_ATTRS = {"standard_name": "latitude", "units": "degrees_north"}
_RESERVED = ("station", "time", "precip", "lon", "lat")


def _has(names: list[str], aliases: tuple[str, ...]) -> bool:
    return any(simplified(name) in aliases for name in names)


def read_points(location: Location, need_identifiers: bool = False) -> xr.Dataset:
    """Every column as a coordinate along `station`, in the table's order."""

    def is_header(names: list[str]) -> bool:
        if need_identifiers:
            return _has(names, (*STATION_NAMES, "name")) and sum(map(bool, names)) > 1
        return _has(names, LON_NAMES) and _has(names, LAT_NAMES)

    table = read_table(location, is_header, f"the columns {'station, ' * need_identifiers}lon and lat")
    label = table.column(STATION_NAMES)
    identifiers = _identifiers(table, label or table.column(["name"]))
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
    """Each row's lon and lat, if the table has both."""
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


def _degrees(table: Table, column: str, lowest: float, highest: float) -> np.ndarray:
    values = table.numbers(column)
    outside = (values < lowest) | (values > highest)
    if outside.any():
        problem = (
            f"is not from {lowest} to {highest}. Give decimal degrees, and check that lon and lat are not swapped."
        )
        table.refuse(column, table.text(column)[np.argmax(outside)], problem)
    return values


def column_values(table: Table, column: str) -> np.ndarray:
    blank = all(cell.lower() in MISSING for cell in table.distinct(column))
    return table.numbers(column) if table.is_numeric(column) and not blank else table.text(column)
