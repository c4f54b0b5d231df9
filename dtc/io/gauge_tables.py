"""Gauge records in tables: one row for each station and day."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dtc.cluster.tasks import task
from dtc.io import units
from dtc.io.calendars import UNDATED
from dtc.io.dates import dates_from_parts, read_dates
from dtc.io.locations import Location
from dtc.io.points import LAT_ATTRS, LON_ATTRS, STATION_NAMES, coordinates
from dtc.io.tables import Table, read_table, simplified
from dtc.messages import InputError, counted, listed, note
from dtc.numerics.arrays import Floats, Ints

RAIN_NAMES = ("precip", "prcp", "precipitation", "rain", "rainfall", "pr", "rr", "ppt", "tp")
_AMOUNT = re.compile(rf"(?:daily[\W_]*)?(?:{'|'.join(RAIN_NAMES)}|amount|value)(?:[\W_]+(.*?)[)\]]?)?", re.I)
_DATE_NAMES = ("date", "time", "datetime", "timestamp", "day")
TRACE = {"t": 0.0, "tr": 0.0, "trace": 0.0}
_FIRST_UNDATED_DAY = np.datetime64("2001-01-01")
_MOST_DAYS = 400 * 366
CHUNK_VALUES = 1_000_000


@dataclass(frozen=True)
class GaugeOptions:
    """What a user may have to say about a gauge file."""

    units: str | None = None
    variable: str | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class Rows:
    """What a reader of any table format returns."""

    name: str
    station: pd.Categorical
    day: np.ndarray
    amount: Floats  # mm
    line: Ints
    dated: bool = True
    places: pd.DataFrame | None = None  # lon and lat by station, where the rows have them


def read_long_table(location: Location, options: GaugeOptions) -> Rows:
    def amounts(names: Sequence[str]) -> list[str]:
        if options.variable:
            return [name for name in names if name.lower() == options.variable.lower()]
        return [name for name in names if _AMOUNT.fullmatch(name)]

    def is_header(names: list[str]) -> bool:
        return bool(amounts(names)) and any(simplified(name) in _DATE_NAMES for name in names)

    wanted = options.variable or "an amount, such as precip_mm (name another column with --var)"
    table = read_table(location, is_header, f"station, date and {wanted}")
    candidates = amounts(list(table.cells))
    with_unit = [name for name in candidates if units.is_known(_stated_unit(name) or "")]
    column, *others = with_unit or candidates
    if others:
        raise InputError(f"{table.name}: {listed([column, *others])} could each be the rain. Choose one with --var.")
    if (element := table.column(["element"])) and len(table.distinct(element)) > 1:
        raise InputError(f"{table.name} mixes {listed(table.distinct(element))}. Keep only the rows of rain.")

    factor = units.millimetres_per_unit(_stated_unit(column), options.units, f"{table.name}: the column {column}")
    amount = table.numbers(column, TRACE) * factor
    traces = int(table.cells[column].isin([cell for cell in table.distinct(column) if cell.lower() in TRACE]).sum())
    unit = f"{options.units} (from --units)" if options.units else f"{_stated_unit(column)} (from its name)"
    remarks = [f"{counted(traces, 'trace')} taken as dry"] * bool(traces)
    remarks += [f"{np.isnan(amount).sum():,} without a value"] * bool(np.isnan(amount).any())
    note("; ".join([f"{table.name}: {counted(len(amount), 'row')}, {column} read as {unit}", *remarks]) + ".")
    day, dated = _days(table, options.date_order)
    station = _stations(table)
    _require_one_time_a_day(table, station, day)
    return Rows(table.name, station, day, amount, table.cells.index.to_numpy(), dated, _places(table, station))


def _stated_unit(column: str) -> str | None:
    match = _AMOUNT.fullmatch(column) or re.fullmatch(r".*?[_ (\[]+([^_ (\[]+?)[)\]]?", column)
    return match[1] if match else None


def _stations(table: Table) -> pd.Categorical:
    column = table.column((*STATION_NAMES, "station_name", "name"))
    if column is None:
        name = re.sub(r"(\.(csv|tsv|txt))?(\.gz)?$", "", PurePosixPath(table.name).name, flags=re.I)
        note(f"{table.name} has no station column, so it is one gauge, named {name}.")
        return pd.Categorical.from_codes(np.zeros(len(table.cells), int), [name])
    if "" in table.distinct(column):
        table.refuse(column, "", "is empty. Give every row its station.")
    return pd.Categorical(table.cells[column])


def _places(table: Table, station: pd.Categorical) -> pd.DataFrame | None:
    rows = pd.DataFrame({name: variable.values for name, variable in coordinates(table).items()})
    if rows.empty:
        return None
    by_station = rows.groupby(np.asarray(station))
    if len(moved := by_station.nunique().query("lon > 1 or lat > 1")):
        note(f"{table.name}: the last of several places is used for {listed(moved.index)}.")
    return by_station.last()


def _days(table: Table, order: str | None) -> tuple[np.ndarray, bool]:
    column = table.column(_DATE_NAMES)
    assert column is not None
    if simplified(column) == "day":
        year, month = table.column(["year"]), table.column(["month"])
        if year and month:
            return dates_from_parts(table, year, month, column), True
        if all(cell.isdecimal() and int(cell) < _MOST_DAYS for cell in table.distinct(column)):
            note(f"{table.name} counts its days and gives no dates, so it is taken to cover whole years.")
            return _FIRST_UNDATED_DAY + table.numbers(column).astype(int) - 1, False
    return read_dates(table, column, order), True


def _require_one_time_a_day(table: Table, station: pd.Categorical, day: np.ndarray) -> None:
    """Hours with equal amounts would otherwise pass for repeats of one day."""
    column = table.column(_DATE_NAMES)
    if column and any(":" in cell for cell in table.distinct(column)):
        rows = pd.DataFrame({"station": station.codes, "day": day, "cell": table.cells[column]}).drop_duplicates()
        if len(again := rows.cell[rows.duplicated(["station", "day"])]):
            table.refuse(column, again.iloc[0], "is one of several times of day. Sum the record to days first.")


def assemble(parts: list[Rows]) -> xr.DataArray:
    """The rows of all files as precip(station, time), lazily: a day without a row is missing."""
    if len({part.dated for part in parts}) > 1:
        raise InputError(f"Only some of {listed(part.name for part in parts)} have dates. Read them apart.")
    names = np.array(sorted({name for part in parts for name in part.station.categories}), object)
    station = np.concatenate([names.searchsorted(part.station.categories)[part.station.codes] for part in parts])
    day, amount = (np.concatenate([part.day for part in parts]), np.concatenate([part.amount for part in parts]))

    def place(row: np.integer) -> str:
        which = int(np.searchsorted(np.cumsum([len(part.day) for part in parts]), row, side="right"))
        return f"{parts[which].name}, line {np.concatenate([part.line for part in parts])[row]}"

    n_days = int((day.max() - day.min()).astype(int)) + 1
    if n_days > _MOST_DAYS:
        raise InputError(
            f"The dates span more than 400 years, from {day.min()} ({place(day.argmin())}) "
            f"to {day.max()} ({place(day.argmax())}). Correct the mistyped year."
        )
    cell = station.astype(np.int64) * n_days + (day - day.min()).astype(int)
    rows = np.flatnonzero(~np.isnan(amount))
    rows = rows[np.argsort(cell[rows], kind="stable")]
    steps = np.diff(cell[rows])
    conflicts = np.flatnonzero((steps == 0) & (np.abs(np.diff(amount[rows])) > 1e-4))
    if len(conflicts):
        one, other = rows[conflicts[0] : conflicts[0] + 2]
        raise InputError(
            f"Station {names[station[one]]} has two amounts for {day[one]}: {amount[one]:g} mm ({place(one)}) and "
            f"{amount[other]:g} mm ({place(other)}). Keep one row a day."
        )
    if (steps == 0).any():
        note(f"Dropped {counted(int((steps == 0).sum()), 'repeated row')}.")
    if len(steps) > 20 and not (steps == 1).any():
        raise InputError(f"{parts[0].name} has no two days in a row. Daily totals are needed, dry days included.")

    time = (day.min() + np.arange(n_days)).astype("datetime64[s]")
    coords = {"station": names, "time": ("time", time, {} if parts[0].dated else {UNDATED: 1})}
    if located := [part.places for part in parts if part.places is not None]:
        places = pd.concat(located).groupby(level=0).last().reindex(names)
        coords |= {"lon": ("station", places.lon.values, LON_ATTRS), "lat": ("station", places.lat.values, LAT_ATTRS)}
    return xr.DataArray(_lazy_array(cell[rows], amount[rows], len(names), n_days), coords, ("station", "time"))


def _lazy_array(cell: Ints, amount: Floats, n_stations: int, n_days: int) -> da.Array:
    """The rows travel in the graph, so workers need not see the file; compressed, they keep it small."""
    height, blocks = max(1, CHUNK_VALUES // n_days), []
    for first in range(0, n_stations, height):
        shape = (min(height, n_stations - first), n_days)
        rows = slice(*np.searchsorted(cell, [first * n_days, (first + height) * n_days]))
        steps = np.diff(cell[rows], prepend=first * n_days).astype(np.int32)
        packed = zlib.compress(steps.tobytes(), 1), zlib.compress(amount[rows].tobytes(), 1)
        blocks.append(da.from_delayed(task(_unpack, *packed, shape), shape, float))
    return da.concatenate(blocks)


def _unpack(steps: bytes, amounts: bytes, shape: tuple[int, int]) -> Floats:
    block = np.full(shape, np.nan)
    block.flat[np.frombuffer(zlib.decompress(steps), np.int32).cumsum()] = np.frombuffer(zlib.decompress(amounts))
    return block
