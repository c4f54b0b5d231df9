"""Files of single gauges: Campbell Scientific's TOA5, Onset's HOBO, SWMM's rain files, and the GSDR's hourly series."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dtc.io.cf import rain_units, zones
from dtc.io.cf.durations import parse_durations
from dtc.io.cf.intervals import WHOLE_DAY
from dtc.io.gauges.files import columns
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import Amounts, Rows, Rule, Times, Unit, named_after_file, one_station, stations_in
from dtc.io.tables import decoding
from dtc.io.tables.dates import DateOrder, clock_seconds, read_dates
from dtc.io.tables.decoding import NotATable
from dtc.io.tables.delimited import Header, Table, simplified, split, table_under
from dtc.messages import InputError, listed

_RAIN = re.compile(r"(?i)rain|prec|ppt|prcp")
_HOBO_TIME = re.compile(r"(?i)date[ -]?time,? \(?(GMT ?[+-]\d\d:?\d\d|[A-Z]{3,4})\)?")
_HOBO_CODE, _HOBO_YEARS = -888.88, 1990
_SWMM_LINE = re.compile(
    r"\s*\S+\s+(1[89]|2[01])\d\d\s+(0?[1-9]|1[012])\s+[0-3]?\d\s+([01]?\d|2[0-4])\s+[0-5]?\d\s+\S+\s*$"
)
_SWMM_NAMES = ["station", "year", "month", "day", "hour", "minute", "rain"]


def reader_of(header: Header, lines: list[str]) -> Callable[[Table, GaugeOptions], Rows] | None:
    """Return the reader of a logger's table, if this is the header of one."""
    if any(re.match(r"\W*TOA5\b", line) for line in lines[: header.above]) and "TIMESTAMP" in map(
        str.upper, header.names
    ):
        return _read_toa5
    is_hobo = "#" in header.names or header.names[0] == "" or any("S/N" in name for name in header.names)
    return _read_hobo if is_hobo and any(map(_HOBO_TIME.fullmatch, header.names)) else None


def _rain_column(table: Table, candidates: list[str], options: GaugeOptions) -> str:
    found = columns.rain_columns(list(table.cells), options) if options.variable else candidates
    if len(found) > 1:
        raise InputError(f"{table.name}: {listed(found)} could each be the rain. Choose one with --var.")
    if not found:
        raise NotATable(
            f"{table.name} has no {options.variable or 'rain'}. Choose --var among {listed(table.cells, 20)}."
        )
    return found[0]


def _read_toa5(table: Table, options: GaugeOptions) -> Rows:
    """Read a table whose header has rows of units and of processing, and whose times end their intervals."""
    under = {name: [*([] if table.subheader is None else table.subheader[name]), "", ""] for name in table.cells}
    rainy = [name for name in table.cells if _RAIN.search(name)]
    rain = _rain_column(table, [name for name in rainy if under[name][1] == "Tot"] or rainy, options)
    stated = under[rain][0] if rain_units.is_known(under[rain][0]) else columns.unit_of(rain.removesuffix("_Tot"))[1]
    unit = Unit.stated(stated, "from the row under the header", options, f"{table.name}: the column {rain}")
    about = next(split(line, table.delimiter) for line in table.preamble.split("\n") if "TOA5" in line)
    station = one_station([*about, ""][1] or named_after_file(table.name), len(table.cells))
    rule = Rule(None, options.stamps or "end", options.unlisted, may_run=under[rain][1] != "Tot" and not unit.is_rate)
    times = columns.times_in(table, station, replace(options, date_column="TIMESTAMP"))._replace(rule=rule)
    amounts = Amounts.of(table, rain, replace(options, missing=[*options.codes, "INF", "-INF"]), (7999, -7999))
    return Rows.of(table.name, f"Campbell TOA5, {rain}", station, times, amounts, unit, table.cells.index.to_numpy())


def _read_hobo(table: Table, options: GaugeOptions) -> Rows:
    """Read HOBOware's export. Its columns are named as in "Rain, mm (LGR S/N: 1)", and events are a running total."""
    rain = _rain_column(
        table, [name for name in table.cells if _RAIN.search(name) or name.startswith("Event")], options
    )
    time, zone = next((name, match[1]) for name in table.cells if (match := _HOBO_TIME.fullmatch(name)))
    words = (word.strip() for word in re.split(r"[,()]", rain)[1:3])
    if not (stated := next(filter(rain_units.is_known, words), None)) and not options.units:
        raise InputError(
            f"{table.name}: {rain} states no unit. If it counts tips, give their size, as in --units=0.2mm."
        )
    unit = Unit.stated(stated, "from its name", options, f"{table.name}: the column {rain}")
    title = re.search(r'Plot Title: *([^"\n]*[^"\s,;])', table.preamble)
    is_reading = ~table.is_any(rain, [""])  # the other rows are the temperatures' and the logger's own events
    table = table.take(is_reading) if is_reading.any() else table
    station = one_station(title[1] if title else named_after_file(table.name), len(table.cells))
    dated = replace(options, date_column=time, date_order=_hobo_order(table, time, options))
    rule = Rule(None, options.stamps or "end", options.unlisted, may_run=True)
    times = columns.times_in(table, station, dated)._replace(rule=rule, offsets=zones.fixed_offset(zone))
    amounts = Amounts.of(table, rain, options, (_HOBO_CODE,))
    return Rows.of(table.name, f"HOBO, {rain}", station, times, amounts, unit, table.cells.index.to_numpy())


def _hobo_order(table: Table, column: str, options: GaugeOptions) -> str | None:
    """Return the order of dates with two-digit years: the user's, or the only one in which the rows run forwards."""
    order = DateOrder.of(options.date_order)
    if options.date_format or order.first_year or re.search(r"\d{4}", table.distinct(column)[0]):
        return options.date_order
    if order.parts:
        return f"{order.parts}:{_HOBO_YEARS}"
    possible = []
    for parts in ("mdy", "dmy", "ymd"):
        try:
            days = read_dates(table, column, f"{parts}:{_HOBO_YEARS}").astype(np.int64)
        except InputError:
            continue
        gaps = np.diff(days * WHOLE_DAY + clock_seconds(table, column, alone=False)[0])
        if ((gaps >= -WHOLE_DAY) & (gaps < 300 * WHOLE_DAY)).all():
            possible.append(f"{parts}:{_HOBO_YEARS}")
    if len(possible) != 1:
        table.refuse(
            column, table.text(column)[0], "has its parts in no certain order. Set --date-order to mdy, dmy or ymd."
        )
    return possible[0]


def is_swmm(lines: list[str]) -> bool:
    rows = [line for line in lines if line.strip() and not line.lstrip().startswith(";")][:-1] or lines[:1]
    return all(map(_SWMM_LINE.match, rows))


def read_swmm(text: str, name: str, shift: int, options: GaugeOptions) -> Rows | None:
    """Read SWMM's own rain file, which lists the wet steps by their start, and does not say what its values are."""
    if not options.units:
        raise InputError(
            f"{name} is a SWMM rain file, which states no unit. Give --units=in or --units=mm if the model reads it as "
            "VOLUME, or --units=in/h or --units=mm/h if as INTENSITY."
        )
    if not (text := re.sub(r"(?m)^[ \t]*;.*", "", text)).strip():
        return None
    table = table_under(Header(0, " ", _SWMM_NAMES, []), f"-\n{text}", name, shift - 1)
    station, rule = stations_in(table, "station"), Rule(None, "start", options.unlisted or "dry if few are")
    times = columns.times_in(table, station, replace(options, date_column=_SWMM_NAMES[1:6]))._replace(rule=rule)
    amounts, unit = Amounts.of(table, "rain", options), Unit.stated(None, "", options, name)
    return Rows.of(name, "a SWMM rain file", station, times, amounts, unit, table.cells.index.to_numpy())


def gsdr_header(lines: list[str]) -> int:
    """Return the number of lines in the header of a file of the Global Sub-Daily Rainfall data set, or 0."""
    keys = [simplified(line.partition(":")[0]) if ":" in line else None for line in lines[:60]]
    if not {"station_id", "start_datetime", "end_datetime"} <= set(keys):
        return 0
    return 1 + max(at for at, key in enumerate(keys) if key)


@dataclass
class GsdrReader:
    """Reads a file's blocks in order, as only its position gives an amount its time."""

    above: int
    options: GaugeOptions
    count: int = 0  # amounts so far

    def read(self, text: str, name: str, shift: int) -> Rows:
        pairs = (line.partition(":") for line in text.split("\n", self.above)[: self.above])
        said = {simplified(key): value.strip(' "\t,;') for key, _, value in pairs}
        try:
            first, last = (pd.to_datetime(said[key], format="%Y%m%d%H") for key in ("start_datetime", "end_datetime"))
            step = round(3600 * parse_durations(said.get("new_timestep") or "1hr")[0])
            steps = int((last - first).total_seconds()) // step + 1
        except (ValueError, ZeroDivisionError):
            raise InputError(f"{name}: its header has no valid start, end and time step. Fetch it again.") from None
        table = table_under(Header(self.above - 1, "|", ["rain"], []), text, name, shift)
        second = int(first.timestamp()) + step * (self.count + np.arange(len(table.cells)))
        is_whole = not self.count and len(text) < decoding.BLOCK_BYTES // 2
        self.count += len(table.cells)
        if self.count > steps or (is_whole and self.count < steps):
            raise InputError(
                f"{name} has {self.count:,} amounts for the {steps:,} steps from its start to its end, so their times "
                "are not known. Fetch it again."
            )
        station = one_station(said["station_id"] or named_after_file(name), len(table.cells))
        facts = pd.DataFrame({"name": said.get("original_station_name", "")}, station.categories)
        for fact, key in (("lon", "longitude"), ("lat", "latitude"), ("elev_m", "elevation")):
            facts[fact] = float(pd.to_numeric(said.get(key, "").removesuffix("m"), errors="coerce"))
        code = float(pd.to_numeric(said.get("no_data_value", "-999"), errors="coerce"))
        amounts = Amounts.of(table, "rain", self.options, (code,))
        unit = Unit.fixed(said.get("new_units") or "mm", "The GSDR", self.options)
        days, rule = (second // WHOLE_DAY).astype("datetime64[D]"), Rule(step // 60, "end")
        times = Times(days, second % WHOLE_DAY, rule, 0 if said.get("time_zone") == "UTC" else None)
        return Rows.of(name, "GSDR", station, times, amounts, unit, table.cells.index.to_numpy(), facts)
