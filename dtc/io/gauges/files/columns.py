"""Identify the columns of a general gauge table by their names, and read its times."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dtc.io import limits
from dtc.io.cf import rain_units
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import Times, gaps_between
from dtc.io.tables.dates import YEARS, clock_minutes, dates_from_parts, read_dates
from dtc.io.tables.delimited import Table, simplified
from dtc.io.tables.points import OTHER_STATION_NAMES, STATION_NAMES
from dtc.messages import InputError, listed, note

YEAR, MONTH, DAY = ("year", "yr", "yyyy", "jahr"), ("month", "mon", "mo", "mm", "monat"), ("day", "dy", "dd", "tag")
_DAY_OF_YEAR = ("doy", "yday", "day_of_year", "dayofyear")
_CLOCK = ("hour", "hr", "hh", "time", "time_utc", "time_lst", "time_local", "hhmm", "hora", "hora_utc", "heure", "zeit")
_DATES = ("date", "datetime", "date_time", "timestamp", "yyyymmdd", "aaaammjj", "datum", "fecha", "data")
_DATE_LIKE = re.compile(r"(date|datetime|timestamp|time|datum|fecha|yyyymmdd\w*)(_\w+)?|\w+_(date|datetime)|\w*date")
_RAIN = "|".join((*rain_units.RAIN_NAMES, "precipitacion", "niederschlag", "prectotcorr", "prec", "amount", "value"))
_FILLER = "daily|hourly|total|sum|amount|amt|depth|observed|obs|day|in|24h"
_PLAIN_RAIN = re.compile(rf"(({_FILLER})_?){{0,3}}({_RAIN})(_?({_FILLER})){{0,3}}")

WEATHER = re.compile(
    r"(^|_)(temp\w*|t_?(max|min|avg|mean)|t[xng]|wind|awnd|snow|snwd|humid\w*|rh|press(ure)?|sun(shine)?|rad(iation)?|"
    r"evap\w*|flow|discharge|stage|level|cloud|dew\w*|souid|hours|normal|prob\w*|"
    r"max|min|intensity|anomaly|duration)(_|$)"
)
FLAG = re.compile(r"(^|_)([mq]?flags?|q|qc|qrr|qual\w*|kvalitet|status|attributes|valid\w*|completeness)(_|$)")
_FIRST_UNDATED_DAY = np.datetime64("2001-01-01")


def named(names: Sequence[str], aliases: Sequence[str]) -> str | None:
    by_name = {simplified(name): name for name in reversed(names)}
    return next((by_name[alias] for alias in aliases if alias in by_name), None)


def given(names: Sequence[str], wanted: str) -> str | None:
    return next((name for name in names if name.lower() == wanted.strip().lower()), None)


def unit_of(column: str) -> tuple[str, str | None]:
    """Split a column's name, such as "prcp_in" or "Rain (0.1 mm)", into its stem and its unit of rain."""
    for gap in re.finditer(r"[_ (\[/]+", column[:200]):
        stem, unit = column[: gap.start()], column[gap.end() :].rstrip(")]")
        if rain_units.is_known(unit) and not re.search(r"[(\[][^)\]]*$|[\W_](0[.,]0*1|1/10+|\w+ths( of)?)$", stem):
            return stem, unit
    return column, None


def rain_columns(names: Sequence[str], options: GaugeOptions) -> list[str]:
    """Return the columns that are most likely to hold the rain."""
    if options.variable:
        return [name for name in names if name.lower() == options.variable.lower()]
    split = {name: unit_of(name) for name in names}
    plain = [name for name, (stem, _) in split.items() if _PLAIN_RAIN.fullmatch(simplified(stem))]

    return [name for name in plain if split[name][1]] or plain


def station_column(names: Sequence[str], options: GaugeOptions) -> str | None:
    if options.station_column:
        return given(names, options.station_column)
    return named(names, (*STATION_NAMES, *OTHER_STATION_NAMES))


def date_columns(names: Sequence[str], options: GaugeOptions) -> list[str]:
    """Return the date column, the columns of a date's parts, or several candidates; none if there are no dates."""
    if options.date_column:
        return list(filter(None, [given(names, options.date_column)]))
    if column := named(names, _DATES):
        return [column]
    for wanted in ((YEAR, MONTH, DAY), (YEAR, _DAY_OF_YEAR)):
        parts = [column for aliases in wanted if (column := named(names, aliases))]
        if len(parts) == len(wanted):
            return parts
    like = [name for name in names if _DATE_LIKE.fullmatch(simplified(name)) and not named([name], _CLOCK)]
    return like or [column for column in [named(names, (*_CLOCK[3:], "day"))] if column]


def time_columns(names: Sequence[str], options: GaugeOptions) -> list[str]:
    """Return every column that holds a date or a time, or a part of one."""
    others = [name for name in names if named([name], (*YEAR, *MONTH, *DAY, *_DAY_OF_YEAR, *_CLOCK, "minute"))]
    return list(dict.fromkeys([*date_columns(names, options), *others]))


def times_in(table: Table, station: pd.Categorical, options: GaugeOptions) -> Times:
    names = list(table.cells)
    first, *others = columns = date_columns(names, options)
    if others and not named([first], YEAR):
        raise InputError(f"{table.name}: {listed(columns)} could each be the date. Choose one with --date-column.")
    if len(others) == 2:
        days = dates_from_parts(table, *columns)
    elif others:
        days = _from_day_of_year(table, first, others[0])
    elif simplified(first) == "day" and named(names, MONTH) and all(map(_is_count, table.distinct(first))):
        raise InputError(f"{table.name} has months and days, but no column `year`. Add one, with the calendar year.")
    elif simplified(first) == "day" and all(_is_count(cell) for cell in table.distinct(first)):
        note(f"{table.name} counts its days and gives no dates, so it is taken to cover whole years.")
        return Times(_FIRST_UNDATED_DAY + table.numbers(first).astype(int) - 1, dated=False)
    else:
        days = read_dates(table, first, options.date_order)
    if gaps_between(station, days.astype(np.int64))[0].all():
        return Times(days)
    minutes = np.zeros(len(days), int) if others else clock_minutes(table, first, alone=False)
    if not np.ptp(minutes) and (clock := named([name for name in names if name not in columns], _CLOCK)):
        minutes = clock_minutes(table, clock, alone=True)
        if half := named(names, ("am_pm", "ampm")):
            minutes = minutes % 720 + 720 * table.is_any(half, ["pm"])
        if column := named(names, ("minute", "min")):
            minutes += np.nan_to_num(table.numbers(column)).astype(int)
    return Times(days, minutes)


def _is_count(cell: str) -> bool:
    return cell.isdecimal() and int(cell) < limits.SPAN_YEARS * 366


def _from_day_of_year(table: Table, year: str, day: str) -> np.ndarray:
    years, days = (np.nan_to_num(table.numbers(column)).clip(0, 9999).astype(int) for column in (year, day))
    starts = (years - 1970).astype("datetime64[Y]")
    dates = starts.astype("datetime64[D]") + days - 1
    wrong = (dates.astype("datetime64[Y]") != starts) | ~np.isin(years, YEARS)
    if wrong.any():
        line = table.cells.index[wrong.argmax()]
        raise InputError(f"{table.name}, line {line}: {year} and {day} are not a date. Correct or remove the row.")
    return dates
