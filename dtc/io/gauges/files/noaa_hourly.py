"""NOAA's sub-daily records: hourly precipitation in each of its forms, Local Climatological Data, and ASOS reports."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dtc.io.cf.intervals import HOUR
from dtc.io.gauges.files import columns
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import (
    BLANK,
    FAILED,
    TRACES,
    Amounts,
    Mark,
    Rows,
    Rule,
    Times,
    Unit,
    facts_in,
    melted,
    stations_in,
)
from dtc.io.tables.dates import YEARS, calendar_dates, read_dates
from dtc.io.tables.delimited import Table, simplified
from dtc.messages import InputError, warn
from dtc.numerics.typing import Ints

HPD = "NOAA's hourly precipitation"
LIST_RAIN, LCD_RAIN, ASOS_RAIN = ("hpcp", "qpcp"), ("hourlyprecipitation", "hourlyprecip"), ("p01i", "p01m")
DAY_LINE = re.compile(r"(\d{6})[ ,].*?HPCP[ ,]+H[IT][ ,]+(\d{4})[ ,]+(\d\d?)[ ,]+(\d\d?)(?=[ ,])")
_HOUR_GROUP = re.compile(r"[ ,]([012]\d)00[ ,]+(-?\d{5})(?:[ ,](\D)(?:[ ,]([^\d ,]))?)?(?=[ ,]|$)")
_CODES = (99999, 999.99, 9999.99, 25399.75, -9999)  # the last but one is 999.99 inches in mm
_LOCAL_DAY = 24.0  # these records keep local standard time
_ROUTINE_REPORTS = ("FM-15", "SAO", "SY-MT", "SY-SA", "AUTO", "SY-AU")
_TRACE_INCHES = 0.0001  # as the Iowa Environmental Mesonet may write a trace


def _marks(amounts: Amounts, measured: np.ndarray, quality: np.ndarray, harmless: tuple[str, ...]) -> Ints:
    """Apply the flags of hourly precipitation, and return those that open and close gaps and accumulations."""
    is_total = (measured == "A") | (quality == "A")
    opens = np.isin(measured, list("a[{,.")) | (is_total & np.isnan(amounts.values))  # it goes on into the next month
    closes = np.isin(measured, list("]}"))
    amounts.set_aside(opens | closes | (measured == "M"), "flagged as missing or deleted")
    amounts.set_aside(~np.isin(quality, ["", "A", *harmless]), FAILED)
    amounts.count(measured == "T", TRACES)
    ends = np.where(np.isnan(amounts.values), Mark.CLOSES, Mark.TOTAL)
    return np.where(opens, Mark.OPENS, np.where(is_total | closes, ends, Mark.NONE))


def _facts(table: Table, station: pd.Categorical) -> pd.DataFrame:
    """Return the stations' places. Climate Data Online writes `unknown` in the rows that have none."""
    places = [table.column([name]) for name in ("latitude", "longitude", "elevation")]
    known = np.all(
        [np.ones(len(table.cells), bool), *(~table.is_any(one, ["unknown"]) for one in places if one)], axis=0
    )
    if not known.any():
        return pd.DataFrame()
    return facts_in(table.take(known), station[known], places[2], table.column(["station_name", "name"]))


def read_list(table: Table, options: GaugeOptions) -> Rows:
    """Read Climate Data Online's hours or quarter hours, which leave out the dry ones and are stamped at their end."""
    rain = table.column(LIST_RAIN) or ""
    if not options.units:
        raise InputError(
            f"{table.name} is {HPD}, and states no unit. Give --units=in if it was ordered in standard units, or "
            "--units=mm if in metric. Older exports, in whole numbers, need --units=0.01in or --units=0.1mm."
        )
    amounts, station = Amounts.of(table, rain, options, _CODES), stations_in(table, table.column(["station"]) or "")
    flags = [table.column([name]) for name in ("measurement_flag", "quality_flag")]
    if not flags[0]:
        warn(f"{table.name} has no flags, so gaps count as dry, and their totals as one step. Export it with flags.")
    measured, quality = (table.text(one) if one else np.full(len(table.cells), "") for one in flags)
    marks = _marks(amounts, measured, quality, ("Z",))  # Z marks melted snow
    rule = Rule(
        60 if simplified(rain) == "hpcp" else 15, "end", "missing" if options.unlisted == "missing" else "dry by month"
    )
    times = columns.times_in(table, station, options)._replace(rule=rule, day_ends=_LOCAL_DAY)
    unit, line = Unit.stated(None, "", options, table.name), table.cells.index.to_numpy()
    return Rows.of(table.name, f"{HPD}, {rain}", station, times, amounts, unit, line, _facts(table, station), marks)


def with_own_flags(names: list[str]) -> list[str]:
    """Blank the flags of the gauge's weight, QGAG, which come before those of the rain."""
    rain = next(at for at, name in enumerate(names) if simplified(name) in LIST_RAIN)
    weight = next((at for at, name in enumerate(names) if simplified(name) == "qgag"), rain)
    return ["" if weight < at < rain and simplified(name).endswith("_flag") else name for at, name in enumerate(names)]


def fixed_width_header(lines: list[str]) -> int:
    """Return the number of lines down to the rule of dashes under the header of the text export, or 0."""
    for above, (line, rule) in enumerate(itertools.pairwise(lines[:20]), 2):
        if re.match(r"STATION .* [HQ]PCP\b", line.strip()) and re.fullmatch(r"-+( +-+)+ *", rule):
            return above
    return 0


def with_tabs(text: str, above: int) -> str:
    """Cut each line where the dashes under the header do, and join the cells by tabs."""
    lines = text.split("\n")
    cuts = [match.start() for match in re.finditer(r"-+", lines[above - 1])]
    spans = list(zip(cuts, [*cuts[1:], None], strict=True))
    return "\n".join("\t".join(line[start:stop].strip() for start, stop in spans) for line in lines)


def read_by_day(table: Table, options: GaugeOptions) -> Rows:
    """Read version 2 of the network's CSV, which has a row a day, and in which HR00 is the hour from midnight."""

    def hours(suffix: str) -> Table | None:
        names = [table.column([f"hr{hour:02d}{suffix}"]) or "" for hour in range(24)]
        return melted(table, names) if all(names) else None

    if (values := hours("val")) is None:
        raise InputError(f"{table.name} is {HPD}, but lacks some of the columns HR00Val to HR23Val. Fetch it again.")
    amounts, flags = Amounts.of(values, "amount", options, _CODES), [hours("mf"), hours("qf")]
    measured, quality = (np.full(len(values.cells), "") if one is None else one.text("amount") for one in flags)
    marks = _marks(amounts, measured, quality, ())
    station, days = stations_in(table, table.column(["station"]) or ""), table.column(["date"]) or ""
    rule, seconds = Rule(60, "start", lacks_flags=flags[0] is None), np.tile(HOUR * np.arange(24), len(table.cells))
    times = Times(read_dates(table, days, options.date_order).repeat(24), seconds, rule, day_ends=_LOCAL_DAY)
    unit, line = Unit.fixed("0.01in", HPD, options), values.cells.index.to_numpy()
    return Rows.of(table.name, HPD, station.repeat(24), times, amounts, unit, line, _facts(table, station), marks)


def read_day_lines(text: str, name: str, shift: int, options: GaugeOptions) -> Rows | None:
    """Read DSI-3240 with a line for each wet day. Hour 25 is the day's total."""
    found = []
    for number, line in enumerate(text.split("\n"), 1 + shift):
        if day := DAY_LINE.match(line):
            groups = [group for group in _HOUR_GROUP.findall(line, day.end()) if group[0] != "25"]
            if [int(group[0]) for group in groups] != list(range(1, 25)):
                raise InputError(f"{name}, line {number}: {HPD} needs 24 hours in each line. Fetch it again.")
            found += [(number, *day.groups(), *group) for group in groups]
        elif re.match(r"\W*\d", line):
            raise InputError(f"{name}, line {number}: this is not a day of {HPD}. Fetch it again.")
    if not found:
        return None
    line, label, year, month, day_of_month, hour, value, measured, quality = np.array(found).T
    days = calendar_dates(year.astype(int), month.astype(int), day_of_month.astype(int))
    if (wrong := np.isnat(days) | ~np.isin(year.astype(int), YEARS) | (month.astype(int) > 12)).any():
        raise InputError(f"{name}, line {line[wrong.argmax()]}: there is no such date. Correct or remove the line.")
    amounts = Amounts(value.astype(float))
    amounts.set_aside(np.isin(amounts.values, _CODES), BLANK)
    marks = _marks(amounts, np.char.strip(measured, " ,"), np.char.strip(quality), ("Z",))
    times = Times(days, HOUR * hour.astype(int), Rule(60, "end", "dry by month"), day_ends=_LOCAL_DAY)
    unit, station = Unit.fixed("0.01in", HPD, options), pd.Categorical(label.astype(object))
    return Rows.of(name, f"{HPD}, HPCP", station, times, amounts, unit, line.astype(int), None, marks)


def read_lcd(table: Table, options: GaugeOptions) -> Rows:
    """Read the routine hourly reports of Local Climatological Data. An amount that ends in `s` is suspect."""
    rain, kind = table.column(LCD_RAIN) or "", table.column(["report_type", "reporttpye"])
    is_routine = table.is_any(kind, _ROUTINE_REPORTS) if kind else np.ones(len(table.cells), bool)
    table = table.take(is_routine)
    suspect = [cell for cell in table.distinct(rain) if re.fullmatch(r"[\d.,T]+s.*|\*", cell)]
    amounts = Amounts.of(table, rain, replace(options, missing=[*options.codes, *suspect]))
    amounts.tally[FAILED] = int(table.is_any(rain, suspect).sum())
    amounts.tally.update({BLANK: -amounts.tally[FAILED], "other reports and summaries": int((~is_routine).sum())})
    in_inches = any(re.match(r"\d+[.,]\d\d", cell) for cell in table.distinct(rain))
    if len(table.cells) and not (in_inches or options.units):
        raise InputError(
            f"{table.name} is Local Climatological Data, and states no unit. Give --units=in for version 1, or "
            "--units=mm for version 2."
        )
    unit = Unit.stated(None if options.units else "in", "from its two decimal places", options, table.name)
    station = stations_in(table, table.column(["station"]) or "")
    return _reports(table, f"Local Climatological Data, {rain}", station, amounts, unit, options, _LOCAL_DAY)


def read_asos(table: Table, options: GaugeOptions) -> Rows:
    """Read airports' reports from the Iowa Environmental Mesonet. Each holds the rain since the last hourly one."""
    rain, time = table.column(ASOS_RAIN) or "", table.column(["valid", "valid_utc"]) or ""
    amounts, in_inches = Amounts.of(table, rain, options), simplified(rain) == "p01i"
    is_trace = (amounts.values > 0) & (amounts.values < 2 * _TRACE_INCHES * (1 if in_inches else 25.4))
    amounts.values[is_trace] = 0.0
    amounts.count(is_trace, TRACES)
    unit, station = Unit.fixed("in" if in_inches else "mm", "ASOS", options), table.column(["station"]) or ""
    dated = replace(options, date_column=time)
    return _reports(table, f"ASOS reports, {rain}", stations_in(table, station), amounts, unit, dated, None)


def _reports(
    table: Table,
    what: str,
    station: pd.Categorical,
    amounts: Amounts,
    unit: Unit,
    options: GaugeOptions,
    day_ends: float | None,
) -> Rows:
    rule, line = Rule(60, "end", has_specials=True), table.cells.index.to_numpy()
    if not len(line):
        return Rows.of(table.name, what, station, Times(np.empty(0, "datetime64[D]"), None, rule), amounts, unit, line)
    times = columns.times_in(table, station, options)._replace(rule=rule, day_ends=day_ends)
    times = times._replace(offsets=0) if table.column(["valid_utc"]) else times
    return Rows.of(table.name, what, station, times, amounts, unit, line, _facts(table, station))
