"""Tracks in text: IBTrACS's CSV, a plain table, or one of the formats without a header."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from dtc.io.cf.units import factor_to
from dtc.io.tables.dates import read_times
from dtc.io.tables.delimited import Table, has_columns, parse_table, simplified
from dtc.io.tables.points import LAT_NAMES, LON_NAMES, coordinates
from dtc.io.tracks import ibtracs
from dtc.io.tracks.headerless import read_headerless
from dtc.io.tracks.storm import COLUMNS, LABELS, Storm, stated
from dtc.messages import InputError, listed, note, warn
from dtc.numerics.typing import Floats, Ints

STORM_NAMES = ("storm", "storm_id", "track_id", "atcf_id", "sid", "id", "track", "event_id", "event")
_NAMES = {
    "wind": ("wind", "vmax", "max_wind", "wind_speed", "max_sustained_wind"),
    "pressure": ("pressure", "pres", "mslp", "slp", "pmin", "min_pressure", "central_pressure"),
    "rmax": ("rmax", "rmw", "radius_max_wind", "radius_of_maximum_wind"),
}
_RATE_NAMES = ("annual_rate", "annual_frequency", "rate", "frequency", "freq")
_WANTED = "the columns time, lon, lat and wind, unless it is HURDAT2, an ATCF b-deck or STORM"


def parse_units(option: str | None) -> dict[str, float]:
    """Parse "wind=kt,rmax=nmi" into the factors to m/s, hPa and km."""
    factors = {}
    for item in filter(None, (option or "").split(",")):
        quantity, _, unit = (simplified(part) for part in item.partition("="))
        factor = factor_to(COLUMNS[quantity]["units"], unit) if quantity in _NAMES else None
        if factor is None:
            raise InputError(
                f"--track-units={item}: write wind= m/s, kt, km/h or mph; pressure= hPa or Pa; rmax= km, nmi, mi or m."
            )
        factors[quantity] = factor
    return factors


def read_track_table(text: str, name: str, units: str | None, date_order: str | None) -> tuple[str, list[Storm]]:
    """Return the format's name and its storms."""
    if found := read_headerless(text, name):
        return found
    table = parse_table(text, name, lambda names: has_columns(names, LON_NAMES, LAT_NAMES), _WANTED)
    if all(table.column([column]) for column in ("sid", "iso_time", "usa_wind")):
        return "IBTrACS", _ibtracs(table, date_order)
    return "a plain table", _plain(table, parse_units(units), date_order)


def rows_by_value(values: np.ndarray) -> dict[str, Ints]:
    """Return the rows that hold each value, in order of first appearance."""
    return {str(key): rows for key, rows in pd.Series(values).groupby(values, sort=False).indices.items()}


def _ibtracs(table: Table, date_order: str | None) -> list[Storm]:
    cells = table.cells[table.cells[table.column(["sid"])] != ""]  # the row of units has no identifier
    cells = cells.rename(columns=simplified).filter([*ibtracs.NUMBERS, *ibtracs.TEXTS, "iso_time"])
    table = replace(table, cells=cells.apply(lambda column: column.cat.remove_unused_categories()))
    columns = {name: table.numbers(name) for name in ibtracs.NUMBERS if name in cells}
    columns |= {name: table.text(name) for name in ibtracs.TEXTS if name in cells}
    time = read_times(table, date_order)
    return ibtracs.storms_from(
        (time[rows], {name: column[rows] for name, column in columns.items()})
        for rows in rows_by_value(columns["sid"]).values()
    )


def _plain(table: Table, factors: dict[str, float], date_order: str | None) -> list[Storm]:
    time, place = read_times(table, date_order), coordinates(table)
    strength = {quantity: _quantity(table, quantity, factors.get(quantity)) for quantity in _NAMES}
    if np.isnan(strength["wind"]).all() and np.isnan(strength["pressure"]).all():
        raise InputError(f"{table.name} has no wind or pressure among {listed(table.cells, 20)}. Add a column `wind`.")
    values = np.column_stack([place[name].values if name in place else strength[name] for name in COLUMNS])
    labels = {label: table.text(column) for label in LABELS if (column := table.column([label]))}
    key, season = table.column([*STORM_NAMES, "name"]), table.column(["season", "year"])
    if key and "" in table.distinct(key):
        table.refuse(key, "", "is empty. Give every row its storm.")
    keys = table.text(key) if key else np.full(len(time), os.path.basename(table.name).split(".")[0] or "storm", object)
    years = table.numbers(season) if season else np.full(len(time), np.nan)
    averaged = table.column(["wind_minutes"])
    minutes = np.nan_to_num(table.numbers(averaged), nan=1) if averaged else np.ones(len(time))
    storms = []
    rows_of = rows_by_value(keys)
    weights = np.column_stack([_weight(table, names, rows_of) for names in (_RATE_NAMES, ["track_share"])])
    for storm, rows in rows_of.items():
        # A name comes round again after some years, and a catalogue's numbers each year.
        rows = rows[np.argsort(time[rows], kind="stable")]
        parts = np.split(rows, np.flatnonzero(np.diff(time[rows]) > np.timedelta64(60, "D")) + 1)
        for part in parts:
            own = storm if len(parts) == 1 else f"{storm}-{time[part[0]].astype('datetime64[M]')}"
            year = int(years[part[0]]) if np.isfinite(years[part[0]]) else None
            named = {label: texts[part[0]] for label, texts in labels.items()}
            weight = stated(np.fmax.reduce(weights[part]))
            storms.append(Storm(own, time[part], values[part], named, year, int(minutes[part[0]]), *weight))
    return storms


def _weight(table: Table, names: Iterable[str], rows_of: dict[str, Ints]) -> Floats:
    """Read a weight for each storm. A column that is text or varies along a track, such as a rain rate, is ignored."""
    if (column := table.column(names)) and table.is_numeric(column):
        values = table.numbers(column)
        if not any(np.fmin.reduce(values[rows]) < np.fmax.reduce(values[rows]) for rows in rows_of.values()):
            return values
    if column:
        note(f"{table.name}: '{column}' is not one number for each storm, so it is not read as a rate or a share.")
    return np.full(len(table.cells), np.nan)


def _quantity(table: Table, quantity: str, given: float | None) -> Floats:
    """Read a column such as wind, wind_kt or "Wind (kt)", converted to dtc's unit."""
    for name in _NAMES[quantity]:
        for column in table.cells:
            suffix = re.fullmatch(rf"{name}_(?:in_)?(.+)", simplified(column))
            stated = factor_to(COLUMNS[quantity]["units"], suffix[1]) if suffix else None
            if stated or simplified(column) == name:
                if stated and given and stated != given:
                    warn(f"{table.name}: the column '{column}' is read in another unit, as --track-units asks.")
                if quantity == "wind" and not (stated or given):
                    note(f"{table.name}: '{column}' is taken as m/s. For knots, give --track-units=wind=kt.")
                return table.numbers(column) * (given or stated or 1.0)
    others = [column for column in table.cells if simplified(column) not in ("wind_minutes", "pressure_deficit")]
    if near := [column for column in others if simplified(column).startswith(_NAMES[quantity])]:
        warn(f"{table.name}: {listed(near)} is not read as {quantity}. If it is that, call it `{quantity}`.")
    else:
        note(f"{table.name} has no column `{quantity}`, only {listed(table.cells, 12)}.")
    return np.full(len(table.cells), np.nan)
