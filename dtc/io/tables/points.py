"""Tables of places: a network's stations, or the points at which a result is wanted."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from dtc.io.cf import rain_units
from dtc.io.cf.units import is_listed, unit_named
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
_RULED_LINE = re.compile(r"^[-=_*`~]{3,}$", re.MULTILINE)
_NOT_NUMBERS = "dtc_not_numbers"  # attribute of a text column: why it could not be read as numbers
_WITH_UNIT = re.compile(r"([-+]?[\d.,]+(?:[\s']\d{3}[\d.,]*)*)\s*([^\d\s.,].*|)")
# Numbers by their decimal mark. The other mark may group the thousands.
_MARKED = {
    decimal: re.compile(rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}(\{group}[0-9]{{3}})+)(\{decimal}[0-9]*)?|\{decimal}[0-9]+)")
    for decimal, group in (".,", ",.")
}


def parse_points(text: str, name: str, need_identifiers: bool = False) -> xr.Dataset:
    """Read a table of points, with every column as a coordinate along `station`, in the table's order."""

    def is_placed(names: list[str]) -> bool:
        return has_columns(names, LON_NAMES, LAT_NAMES) and (is_labelled(names) or not need_identifiers)

    def is_labelled(names: list[str]) -> bool:
        return has_columns(names, (*STATION_NAMES, *OTHER_STATION_NAMES)) and sum(map(bool, names)) > 1

    has_places = any(is_placed(header.names) for header in headers(text, name))
    is_header = is_labelled if need_identifiers and not has_places else is_placed
    wanted = "the columns station, lon and lat" if need_identifiers else "the columns lon and lat"
    table = parse_table(_RULED_LINE.sub("", text), name, is_header, wanted)
    label = table.column(STATION_NAMES)
    identifiers = _identifiers(table, label or table.column(OTHER_STATION_NAMES))
    points = xr.Dataset(coords={"station": identifiers} | coordinates(table))
    used = (label, table.column(LON_NAMES), table.column(LAT_NAMES)) if "lon" in points else (label,)
    for column in table.cells:
        if column not in used:
            name = f"{column}_" if column in _RESERVED else column.replace("/", "_").lstrip(".") or "_"
            if name != column:
                note(f"{table.name}: the column '{column}' is kept as '{name}'.")
            points.coords[name] = column_values(table, column)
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


def column_values(table: Table, column: str) -> xr.Variable:
    """Return a column as numbers if it surely holds numbers, and otherwise as text.

    Text that is mostly numbers keeps the place of its first other cell, for `require_numbers` to name.
    """
    filled = [cell for cell in table.distinct(column) if cell.lower() not in MISSING]
    text = xr.Variable("station", table.text(column))
    if not filled or 2 * sum(bool(re.match(r"\W?\d", cell)) for cell in filled) < len(filled):
        return text
    try:
        if table.is_numeric(column):
            return xr.Variable("station", table.numbers(column))
        return _formatted_numbers(table, column, filled)
    except InputError as error:
        text.attrs[_NOT_NUMBERS] = str(error)
        return text


def _formatted_numbers(table: Table, column: str, cells: list[str]) -> xr.Variable:
    """Read numbers with thousands marks or a unit, such as 1,216.5, 1.216,5 or 1216.5 m. Refuse any doubtful cell."""
    parts = {}
    for cell in cells:
        match = _WITH_UNIT.fullmatch(cell.replace("\N{MINUS SIGN}", "-"))
        if match is None or (match[2] and not _is_unit(match[2])) or re.match(r"0\d", cell):
            table.refuse(column, cell, "is not a plain number. Write it as in 1216.5, or leave the cell empty.")
        parts[cell] = re.sub(r"[\s'](?=\d{3})", "", match[1]), match[2]

    first = next((cell for cell in cells if parts[cell][1]), None)
    ending = re.split(r"[_ (\[]", column.rstrip(")]"))[1:][-1:]
    in_header = next((word for word in ending if _is_unit(word)), None)
    unit = in_header or (parts[first][1] if first else "")
    for cell, (_, own) in parts.items():
        is_label = bool(own) and not in_header and re.fullmatch(r"\d+[A-Z]", cell)
        if is_label or unit_named(own or in_header or "") != unit_named(unit):
            problem = "has a unit that the column's name or its other cells lack. Write plain numbers, in one unit."
            table.refuse(column, cell if own else first or cell, problem)

    fitting = {cell: {mark for mark in ".," if _MARKED[mark].fullmatch(number)} for cell, (number, _) in parts.items()}
    mark = max(".,", key=lambda mark: sum(mark in marks for marks in fitting.values()))
    is_sure = any(marks == {mark} for marks in fitting.values())
    values = {}
    for cell, (number, _) in parts.items():
        if mark not in fitting[cell] or not (is_sure or number.lstrip("+-").isdigit()):
            table.refuse(column, cell, "has a doubtful decimal or thousands mark. Write it as in 1216.5.")
        values[cell] = float(number.replace("," if mark == "." else ".", "").replace(",", "."))
    numbers = table.spread(column, np.array([values.get(cell, np.nan) for cell in table.distinct(column)]))
    return xr.Variable("station", numbers, {"units": unit} if first else {})


def _is_unit(text: str) -> bool:
    return is_listed(text) or rain_units.is_known(text)


def require_numbers(column: xr.DataArray, where: str) -> None:
    """Refuse a column that is wanted as numbers and holds text. The message names the line, or else the station."""
    if column.dtype.kind in "fiub":
        return
    if _NOT_NUMBERS in column.attrs:
        raise InputError(column.attrs[_NOT_NUMBERS])
    cells = pd.Series(column.values.ravel()).fillna("").astype(str)
    filled = cells[~cells.str.lower().isin(MISSING)]
    if filled.empty:
        raise InputError(f"{where}: the column {column.name} is empty. Fill it in, or remove it.")
    row = pd.to_numeric(filled, errors="coerce").isna().idxmax()
    place = f" at station {column.station.values[row]}" if column.dims == ("station",) else ""
    raise InputError(f"{where}: {column.name} holds text, such as '{cells[row]}'{place}. A covariate must be numbers.")


def column_named(data: xr.Dataset, wanted: str) -> str | None:
    """Return the variable of this name or, failing that, one that differs only in case or punctuation."""
    alike = (str(name) for name in data.variables if simplified(str(name)) == simplified(wanted) != "")
    return wanted if wanted in data.variables else next(alike, None)
