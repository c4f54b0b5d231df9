"""Station readings of any quantity, at one time or many, from a table or an array. Units are not converted."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dtc.io import catalog
from dtc.io.cf import rain_units
from dtc.io.cf.calendars import has_dates
from dtc.io.cf.units import is_listed
from dtc.io.grids.coordinates import with_standard_names
from dtc.io.provenance import inputs_of, stamp
from dtc.io.storage.datasets import as_text, engine_of, open_arrays
from dtc.io.storage.locations import PathLike, find_one
from dtc.io.tables.dates import MOMENT_NAMES, dates_from_parts, read_times
from dtc.io.tables.delimited import Table, first_sheet, has_columns, parse_table, simplified
from dtc.io.tables.points import LAT_NAMES, LON_NAMES, STATION_NAMES, column_values, coordinates
from dtc.messages import InputError, counted, listed, note

ReadingInput: TypeAlias = xr.Dataset | pd.DataFrame | PathLike
CLOCK = "clock"  # attribute of a time axis that tells instants, not whole days
_VALUE_NAMES = ("value", "observed", "observation", "obs", "reading")
_MOST_VALUES = 200_000_000


def open_readings(
    source: ReadingInput,
    value: str | None,
    likely: Sequence[str],
    is_rain: bool,
    date_order: str | None = None,
    catalog_file: PathLike | None = None,
) -> xr.Dataset:
    """Return `value(station)` or `value(station, time)`, with `units` if the source states them.

    The readings are the column or variable named `value` or, if that is None, one that has a `likely` name.
    """
    names = [value] if value else [*_VALUE_NAMES, *likely]
    if isinstance(source, xr.Dataset):
        return stamp(_from_arrays(source, "The station data", names), "readings", inputs=inputs_of(source))
    if isinstance(source, pd.DataFrame):
        text = source.to_csv(index=source.index.name is not None, lineterminator="\n")
        return stamp(_from_text(text, "The station table", names, is_rain, date_order), "readings", inputs=[])
    if catalog.is_entry(source):
        entry = catalog.open_entry(source, catalog_file, "gauges", "points")
        return stamp(_from_arrays(entry, str(source), names), "readings", inputs=inputs_of(entry))
    location = find_one(source)
    if engine := engine_of(location):
        readings = _from_arrays(open_arrays(location, engine), location.name, names)
    else:
        readings = first_sheet(location, lambda text, name: _from_text(text, name, names, is_rain, date_order))
    return stamp(readings, "readings", inputs=[location.describe()])


def unit_in(column: str) -> tuple[str, str | None]:
    """Split a column's name, such as "temp_c" or "Rain (mm/day)", into its stem and its unit."""
    for gap in re.finditer(r"[_ (\[]+", column):
        unit = column[gap.end() :].rstrip(")]")
        if rain_units.is_known(unit) or is_listed(unit):
            return column[: gap.start()], unit
    return column, None


def _chosen(offered: Sequence[str], names: Sequence[str], where: str) -> str:
    for name in names:
        exact = [column for column in offered if column.lower() == name.lower()]
        found = exact or [column for column in offered if simplified(unit_in(column)[0]) == simplified(name)]
        if len(found) > 1:
            raise InputError(f"{where}: {listed(found)} could each be the reading. Choose one with --value.")
        if found:
            return found[0]
    raise InputError(
        f"{where} has no `{names[0]}`, only {listed(offered, 20)}. Name the readings with --value or, if they are in "
        "another file, give it as --gauges."
    )


def _from_arrays(data: xr.Dataset, where: str, names: Sequence[str]) -> xr.Dataset:
    data = with_standard_names(data, where)
    dim = next((dim for dim in data.dims if str(dim).lower() in (*STATION_NAMES, "stations")), None)
    if dim is None:
        raise InputError(f"{where} has no dimension `station`, only {listed(data.dims)}. Give readings at stations.")
    labels = as_text(data[dim].values)
    if len(set(labels)) < len(labels):
        raise InputError(f"{where} lists {pd.Series(labels).mode()[0]} twice. Give each station once.")
    data = data.drop_vars([dim, "station"], errors="ignore").rename_dims({} if dim == "station" else {dim: "station"})
    numeric = [str(key) for key, one in data.variables.items() if "station" in one.dims and one.dtype.kind in "fiu"]
    name = _chosen(numeric, names, where)
    values = data[name].expand_dims("time") if "time" in data.coords and not data.time.ndim else data[name]
    if set(values.dims) - {"station", "time"} or ("time" in values.dims and not has_dates(values.time)):
        raise InputError(f"{where}: {name} lies along ({listed(values.dims)}). It may have only stations and CF times.")
    unit = values.attrs.get("units") or unit_in(name)[1]
    facts = {key: one.compute() for key, one in data.variables.items() if one.dims == ("station",) and key != name}
    readings = xr.Dataset(coords=facts | {"station": labels})
    if "time" in values.dims:
        instants = bool(((values.time.dt.hour % 12 > 0) | (values.time.dt.minute > 0)).any())
        readings.coords["time"] = "time", values.time.values, {CLOCK: 1} if instants else {}
    dims = [dim for dim in ("station", "time") if dim in values.dims]
    attrs = {"units": str(unit)} if unit else {}
    return readings.assign(value=(dims, values.transpose(*dims).data.astype(float), attrs))


def _from_text(text: str, where: str, names: Sequence[str], is_rain: bool, date_order: str | None) -> xr.Dataset:
    def is_header(columns: list[str]) -> bool:
        is_labelled = has_columns(columns, STATION_NAMES) and sum(map(bool, columns)) > 1
        return is_labelled or has_columns(columns, LON_NAMES, LAT_NAMES)

    table = parse_table(text, where, is_header, "the columns station, lon, lat and value")
    column = _chosen(list(table.cells), names, where)
    values = table.numbers(column, rain_units.TRACE if is_rain else None)
    times, places = _times(table, date_order), coordinates(table)
    label = table.column((*STATION_NAMES, "name"))
    if label:
        if "" in table.distinct(label):
            table.refuse(label, "", "is empty. Give every row its station.")
        labels = table.text(label)
    elif times is None:
        labels = np.array([str(row + 1) for row in range(len(values))], object)
    else:
        labels = np.array([f"{x:g},{y:g}" for x, y in zip(places["lon"].data, places["lat"].data, strict=True)], object)

    rows, stations = pd.factorize(labels)
    columns, moments = (np.zeros(len(rows), int), None) if times is None else pd.factorize(times, sort=True)
    n_times = columns.max() + 1
    if len(stations) * n_times > _MOST_VALUES:
        raise InputError(f"{where} has {len(stations):,} stations at {n_times:,} times. Give a shorter period.")
    _require_one_value(table, pd.DataFrame({"station": labels, "time": columns, "value": values}).dropna())
    spread, known = np.full((len(stations), n_times), np.nan), np.isfinite(values)
    spread[rows[known], columns[known]] = values[known]

    readings = xr.Dataset(coords={"station": np.array(stations, object)})
    used = (column, label, table.column(LON_NAMES), table.column(LAT_NAMES), table.column(MOMENT_NAMES))
    others = {name: column_values(table, name) for name in table.cells if name not in used}
    facts = others | places
    by_station = pd.DataFrame({name: one.values for name, one in facts.items()}, range(len(rows))).groupby(rows)
    moved = stations[(by_station[["lon", "lat"]].nunique() > 1).any(axis=1)] if places else []
    if len(moved):
        note(f"{where}: the last of several positions is used for {listed(moved)}.")
    for name, last in by_station.last().items():
        if name not in ("station", "time", "value"):
            readings.coords[name] = "station", last.to_numpy(facts[name].dtype), facts[name].attrs
    unit = unit_in(column)[1]
    attrs = {"units": unit} if unit else {}
    note(f"{where}: read {column} at {counted(len(stations), 'station')}.")
    if moments is None:
        return readings.assign(value=("station", spread[:, 0], attrs))
    readings.coords["time"] = "time", np.asarray(moments, "datetime64[s]"), {CLOCK: 1} if _has_clock(table) else {}
    return readings.assign(value=(("station", "time"), spread, attrs))


def _times(table: Table, date_order: str | None) -> np.ndarray | None:
    year, month, day = (table.column([name]) for name in ("year", "month", "day"))
    if table.column(MOMENT_NAMES) or (year and month and day and table.column(["hour"])):
        return read_times(table, date_order).astype("datetime64[s]")
    return dates_from_parts(table, year, month, day).astype("datetime64[s]") if year and month and day else None


def _has_clock(table: Table) -> bool:
    cells = [cell for name in MOMENT_NAMES if (column := table.column([name])) for cell in table.distinct(column)]
    return bool(table.column(["hour"])) or any(re.search(r":|^\d{8}.?\d\d|^\d{1,4}$", cell) for cell in cells)


def _require_one_value(table: Table, rows: pd.DataFrame) -> None:
    """Refuse two different readings for one station and time. A repeated row counts once."""
    rows = rows.drop_duplicates()
    if (again := rows.duplicated(["station", "time"])).any():
        row = again.idxmax()
        raise InputError(
            f"{table.name}, line {table.cells.index[row]}: {rows.station[row]} already has another reading. Keep one "
            "row for each station, or tell them apart by a column `time`."
        )
