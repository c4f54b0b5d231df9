"""NOAA's daily records: GHCN-Daily in each of its forms, Climate Data Online, and the Global Summary of the Day."""

import re

import numpy as np
import pandas as pd

from dtc.io.cf import rain_units
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import (
    BLANK,
    FAILED,
    MULTI_DAY,
    PRESUMED,
    SYNOPTIC,
    TRACES,
    Amounts,
    Rows,
    Times,
    Unit,
    facts_in,
    stations_in,
)
from dtc.io.tables.dates import YEARS, calendar_dates, read_dates
from dtc.io.tables.delimited import Table, simplified
from dtc.messages import InputError, note
from dtc.numerics.typing import Bools, Floats

GHCN = "GHCN-Daily"
DLY_LINE = re.compile(r"[A-Z]{2}[\w-]{9}\d{6}[A-Z\d*]{4}([ \d-]{4}\d...){2}")
LONG_LINE = re.compile(r'"?[A-Z]{2}[\w-]{9}"?\s*([,;\t|])\s*"?\d[\d./-]{7,9}"?\s*\1\s*"?[A-Z][A-Z\d*]{3}"?\s*\1')
LONG_NAMES = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"]
_ACCESS_COLUMNS = ["station", "date", "latitude", "longitude", "elevation", "name"]
_IDENTIFIER = re.compile(r"(GHCND:)?[A-Z]{2}[\dA-Z][\w-]{8}")
_CODE, _LINE_LENGTH = -9999.0, 269


def _apply_flags(amounts: Amounts, trace: Bools, presumed: Bools, failed: Bools, synoptic: Bools) -> None:
    amounts.set_aside(failed, FAILED)
    amounts.count(trace, TRACES)
    amounts.count(presumed, PRESUMED)
    amounts.count(synoptic, SYNOPTIC)


def _hours(table: Table, column: str | None, part: int = 0) -> Floats | None:
    """Read the times of observation, such as 0700, from one of the comma-separated parts of a column."""
    if column is None:
        return None
    cells = ([*cell.split(","), *[""] * part][part].strip().removesuffix(".0") for cell in table.distinct(column))
    times = np.array([int(cell) if re.fullmatch(r"\d{3,4}", cell, re.ASCII) else 0 for cell in cells], float)
    hours = times // 100 + times % 100 / 60
    return table.spread(column, np.where((hours > 0) & (hours <= 24), hours, np.nan))


def read_dly(text: str, name: str, shift: int, options: GaugeOptions) -> Rows:
    """Read GHCN-Daily's fixed-width format, which has a line for each station, month and element."""
    lines, numbers = [], []
    for number, line in enumerate(text.split("\n"), 1 + shift):
        if line[17:21] in ("PRCP", "MDPR"):
            line = line.rstrip()
            if not _LINE_LENGTH - 3 <= len(line) <= _LINE_LENGTH or not line.isascii():
                raise InputError(f"{name}, line {number}: {GHCN} needs {_LINE_LENGTH} characters. Fetch it again.")
            lines.append(line.ljust(_LINE_LENGTH))
            numbers.append(number)
    characters = np.frombuffer("".join(lines).encode(), "S1").reshape(-1, _LINE_LENGTH)
    groups = characters[:, 21:].reshape(-1, 31, 8)

    def field(block: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(block).view(f"S{block.shape[-1]}")[..., 0]

    try:
        years, months = field(characters[:, 11:15]).astype(int), field(characters[:, 15:17]).astype(int)
        values = field(groups[..., :5]).astype(int)
        if not (np.isin(years, YEARS) & np.isin(months, range(1, 13))).all():
            raise ValueError("no such month")
    except ValueError:
        number = next((at for at, line in zip(numbers, lines, strict=True) if not _is_sound(line)), numbers[0])
        raise InputError(f"{name}, line {number}: {GHCN} needs a month and 31 values. Fetch it again.") from None
    days = calendar_dates(years[:, None], months[:, None], np.arange(1, 32))
    daily = field(characters[:, 17:21]) == b"PRCP"
    row, day = np.nonzero(~np.isnat(days) & daily[:, None])
    amounts, flags = Amounts(values[row, day].astype(float)), groups[row, day, 5:8]
    amounts.set_aside(amounts.values == _CODE, BLANK)
    amounts.tally[MULTI_DAY] = int((values[~daily] != _CODE).sum())
    _apply_flags(amounts, flags[:, 0] == b"T", flags[:, 0] == b"P", flags[:, 1] != b" ", flags[:, 2] == b"S")
    station = pd.Categorical(field(characters[:, :11]).astype(str).astype(object))[row].remove_unused_categories()
    unit, line_numbers = Unit.fixed("0.1 mm", GHCN, options), np.array(numbers, int)[row]
    return Rows.of(name, f"{GHCN}, PRCP", station, Times(days[row, day]), amounts, unit, line_numbers)


def _is_sound(line: str) -> bool:
    values = all(re.fullmatch(r" *-?\d+", line[at : at + 5]) for at in range(21, _LINE_LENGTH, 8))
    return values and bool(re.fullmatch(r"(1[789]|2[0-4])\d\d(0[1-9]|1[012])", line[11:17]))


def read_long(table: Table, options: GaugeOptions) -> Rows:
    """Read GHCN-Daily's CSV, which has a row for each station, day and element."""
    element, value = table.column(["element"]), table.column(["data_value", "value"]) or ""
    totals = int(table.is_any(element, ["MDPR"]).sum()) if element else 0
    if element:
        table = table.take(table.is_any(element, ["PRCP"]))
    elif (options.variable or "").upper() != "PRCP":
        raise InputError(
            f"{table.name} is {GHCN}, but does not say which element it holds. If it is rain, give --var=PRCP."
        )
    amounts, none = Amounts.of(table, value, options, (_CODE,)), np.zeros(len(table.cells), bool)
    amounts.tally[MULTI_DAY] = totals
    measured, quality = table.column(["m_flag", "mflag"]), table.column(["q_flag", "qflag"])
    trace, presumed = (table.is_any(measured, [flag]) if measured else none for flag in "TP")
    failed = ~table.is_any(quality, ["", "NA", "NaN", "None"]) if quality else none
    source = table.column(["s_flag", "sflag"])
    synoptic = table.spread(source, np.array(table.distinct(source), object) == "S") if source else none
    _apply_flags(amounts, trace, presumed, failed, synoptic)
    station = stations_in(table, table.column(["id", "station", "station_id"]) or "", "GHCND:")
    times = Times(read_dates(table, table.column(["date"]) or "", options.date_order))
    times = times._replace(day_ends=_hours(table, table.column(["obs_time", "obstime"])))
    unit = Unit.fixed("0.1 mm", GHCN, options)
    return Rows.of(table.name, f"{GHCN}, PRCP", station, times, amounts, unit, table.cells.index.to_numpy())


def with_own_flags(names: list[str]) -> list[str]:
    """Rename the rain's flags and blank the others' names. Older exports repeat these names after every element."""
    flags = {"measurement_flag": "PRCP_M", "quality_flag": "PRCP_Q"}
    flags |= {"source_flag": "PRCP_S", "time_of_observation": "PRCP_T"}
    kept, element = [], ""
    for name in names:
        element = element if simplified(name) in flags else name.upper()
        kept.append(flags.get(simplified(name), name) if element == "PRCP" or simplified(name) not in flags else "")
    return kept


def read_by_day(table: Table, options: GaugeOptions) -> Rows | None:
    """Read a table with a column for each element. Return None if it only happens to have NOAA's column names."""
    label, rain, packed = (table.column([name]) or "" for name in ("station", "prcp", "prcp_attributes"))
    if table.column(["frshtt"]) and packed:
        return _read_summary(table, label, rain, packed, options)
    if not (packed or all(map(_IDENTIFIER.fullmatch, table.distinct(label)))):
        return None
    amounts = Amounts.of(table, rain, options, (_CODE,))
    if packed:
        parts = [[*cell.replace(";", ",").split(","), "", ""][:3] for cell in table.distinct(packed)]
        measured, quality, origin = (table.spread(packed, np.char.strip(own)) for own in np.array(parts).T)
        measured = np.char.upper(measured)
    elif table.column(["prcp_q"]):
        flags = (table.column([name, "prcp_q"]) or "" for name in ("prcp_m", "prcp_q", "prcp_s"))
        measured, quality, origin = map(table.text, flags)
    else:
        measured = quality = origin = np.full(len(table.cells), "")
        note("This Climate Data Online file has no flags, so failed quality checks are kept. Export it with flags.")
    _apply_flags(amounts, measured == "T", measured == "P", quality != "", origin == "S")
    if totals := table.column(["mdpr"]):
        amounts.tally[MULTI_DAY] = int((table.numbers(totals) >= 0).sum())
    source, unit = _unit(table, label, rain, options)
    hours = _hours(table, packed, 3) if packed else _hours(table, table.column(["prcp_t"]))
    return _placed(table, label, f"{source}, PRCP", amounts, unit, options, hours)


def _unit(table: Table, label: str, rain: str, options: GaugeOptions) -> tuple[str, Unit]:
    """Return the source and its unit. Access files and older exports are in 0.1 mm; newer exports do not say."""
    fractions = (re.search(r"[.,](\d+)", cell) for cell in table.distinct(rain))
    decimals = max((len(match[1]) for match in fractions if match), default=0)
    older = table.distinct(label)[0].startswith("GHCND:")
    is_access = list(map(simplified, table.cells))[:6] == _ACCESS_COLUMNS
    if not decimals and (older or is_access):
        source = "An older export of Climate Data Online" if older else f"{GHCN}'s access file"
        return "Climate Data Online" if older else GHCN, Unit.fixed("0.1 mm", f"{source}, in whole numbers,", options)
    if not options.units:
        likely = ("0.1mm", "mm", "in")[min(decimals, 2)]
        raise InputError(
            f"{table.name} is from Climate Data Online, and states no unit. Give --units=in for its standard units, or "
            f"--units=mm for metric; its {decimals} decimal places suggest {likely}."
        )
    factor, is_rate = rain_units.rain_unit(None, options.units, "")
    return "Climate Data Online", Unit(factor, is_rate, f"{options.units} (from --units)")


def _read_summary(table: Table, label: str, rain: str, flag: str, options: GaugeOptions) -> Rows:
    amounts, source = Amounts.of(table, rain, options, (99.99,)), "Global Summary of the Day"
    amounts.set_aside(table.is_any(flag, "ABCEHI"), "reports of less than a whole day")
    return _placed(table, label, f"{source}, PRCP", amounts, Unit.fixed("in", f"The {source}", options), options)


def _placed(
    table: Table,
    label: str,
    what: str,
    amounts: Amounts,
    unit: Unit,
    options: GaugeOptions,
    day_ends: Floats | None = None,
) -> Rows:
    station = stations_in(table, label, "GHCND:")
    times = Times(read_dates(table, table.column(["date"]) or "", options.date_order), day_ends=day_ends)
    facts = facts_in(table, station, table.column(["elevation"]), table.column(["name", "station_name"]))
    return Rows.of(table.name, what, station, times, amounts, unit, table.cells.index.to_numpy(), facts)
