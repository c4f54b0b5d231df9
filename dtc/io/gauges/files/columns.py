"""Identify the columns of a general gauge table by their names, and read its times."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dtc.io import limits
from dtc.io.cf import rain_units, zones
from dtc.io.cf.intervals import WHOLE_DAY
from dtc.io.gauges.files.options import GaugeOptions, names_in
from dtc.io.gauges.files.rows import Rule, Times, gaps_between
from dtc.io.tables.dates import YEARS, clock_seconds, dates_from_parts, formatted_moments, is_date, read_dates
from dtc.io.tables.delimited import Table, simplified
from dtc.io.tables.points import OTHER_STATION_NAMES, STATION_NAMES
from dtc.messages import InputError, listed, note

YEAR = ("year", "yr", "yyyy", "jahr", "ano", "annee", "anno")
MONTH = ("month", "mon", "mo", "mm", "mnth", "monat", "mes", "mois", "mese")
DAY = ("day", "dy", "dd", "tag", "dia", "jour", "giorno")
_DAY_OF_YEAR = ("doy", "yday", "day_of_year", "dayofyear", "jday", "julian_day")
_MINUTE = ("minute", "min")
_ZONE = ("tz_cd", "tz", "time_zone", "timezone", "zone", "utc_offset")
_CLOCK = ("hour", "hr", "hh", "time", "time_utc", "time_lst", "time_local", "hhmm", "hora", "hora_utc", "heure", "zeit")
_DATES = ("date", "datetime", "date_time", "timestamp", "yyyymmdd", "aaaammjj", "datum", "fecha", "data")
_DATE_LIKE = re.compile(r"(date|datetime|timestamp|time|datum|fecha|yyyymmdd\w*)(_\w+)?|\w+_(date|datetime)|\w*date")
_BOUNDS = [
    re.compile(rf"((date|time|datetime|period|interval)_?)?({side})(_?(date|time|datetime))?(_utc)?")
    for side in ("start|begin|from", "end|stop|to")
]
_RAIN = "|".join(
    (*rain_units.RAIN_NAMES, "precipitacion", "precipitacao", "niederschlag", "prectotcorr", "prec", "amount", "value")
)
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
    totals = [name for name in plain if "prec" in name.lower() and "total" in name.lower()]
    plain = [name for name in plain if "rain" not in name.lower()] if totals else plain  # rain leaves out the snow
    with_unit = [name for name in plain if split[name][1]]
    has_snow = any("snow" in name.lower() for name in names) and all("rain" in name.lower() for name in with_unit)
    return ([name for name in plain if "prec" in name.lower()] if has_snow else []) or with_unit or plain


def station_column(names: Sequence[str], options: GaugeOptions) -> str | None:
    if options.station_column:
        return given(names, options.station_column)
    return named(names, (*STATION_NAMES, *OTHER_STATION_NAMES))


def bound_columns(names: Sequence[str]) -> list[str]:
    """Return the columns of each interval's start and end, unless the table lacks one or has a column of dates."""
    found = [[name for name in names if side.fullmatch(simplified(name))] for side in _BOUNDS]
    has_dates = named(names, _DATES) or named(names, YEAR)
    return [own[0] for own in found] if all(len(own) == 1 for own in found) and not has_dates else []


def date_columns(names: Sequence[str], options: GaugeOptions) -> list[str]:
    """Return the date column, the columns of a date's parts, or several candidates; none if there are no dates."""
    if options.date_column:
        whole = given(names, options.date_column) if isinstance(options.date_column, str) else None
        found = [whole] if whole else [given(names, part) for part in names_in(options.date_column)]
        return [name for name in found if name] if all(found) else []
    if bounds := bound_columns(names):
        return bounds[1:]
    if column := named(names, _DATES):
        return [column]
    for wanted in ((YEAR, MONTH, DAY), (YEAR, _DAY_OF_YEAR)):
        parts = [column for aliases in wanted if (column := named(names, aliases))]
        if len(parts) == len(wanted):
            return parts
    like = [name for name in names if _DATE_LIKE.fullmatch(simplified(name)) and not named([name], _CLOCK)]
    year, day = named(names, YEAR), named(names, DAY)
    if year and day and not like:
        return [year, day]
    return like or [column for column in [named(names, (*_CLOCK[3:], "day"))] if column]


def time_columns(names: Sequence[str], options: GaugeOptions) -> list[str]:
    """Return every column that holds a date or a time, or a part of one."""
    others = [name for name in names if named([name], (*YEAR, *MONTH, *DAY, *_DAY_OF_YEAR, *_CLOCK, "minute", "tz_cd"))]
    return list(dict.fromkeys([*date_columns(names, options), *bound_columns(names), *others]))


def times_in(table: Table, station: pd.Categorical, options: GaugeOptions) -> Times:
    """Read each row's date and time of day, as they are written."""
    names, rule = list(table.cells), Rule(stamps=options.stamps, unlisted=options.unlisted)
    first, *others = columns = date_columns(names, options)
    if others and not options.date_column and not named([first], YEAR):
        raise InputError(f"{table.name}: {listed(columns)} could each be the date. Choose one with --date-column.")
    seconds, offsets, clock = np.zeros(len(table.cells), np.int64), None, columns[3:]
    is_counted = simplified(columns[-1]) == "day" and all(map(_is_count, table.distinct(columns[-1])))
    if options.date_format:
        moments = formatted_moments(table, columns, options.date_format)
        days, seconds, clock = (moments // WHOLE_DAY).astype("datetime64[D]"), moments % WHOLE_DAY, []
    elif is_counted and len(columns) <= 2 and (not others or table.numbers(columns[-1]).max() > 366):
        if named(names, MONTH):
            raise InputError(
                f"{table.name} has months and days, but no column `year`. Add one, with the calendar year."
            )
        note(f"{table.name} counts its days and gives no dates, so it is taken to cover whole years.")
        days, rule = _FIRST_UNDATED_DAY + table.numbers(columns[-1]).astype(int) - 1, rule._replace(dated=False)
    elif not others or (not named([first], YEAR) and is_date(table.distinct(first)[0])):
        days, clock = read_dates(table, first, options.date_order, "or give --date-format"), others
        seconds, offsets = clock_seconds(table, first, alone=False)
    elif len(others) == 1 or named(others[:1], _DAY_OF_YEAR):
        if not options.date_column and named(others, DAY) and table.numbers(others[0]).max() <= 31:
            raise InputError(
                f"{table.name} has years and days, but no column named as months. Name the parts of its dates with "
                f"--date-column, as in '{first},MONTH,{others[0]}', or '{first},{others[0]}' for days of the year."
            )
        days, clock = _from_day_of_year(table, first, others[0]), others[1:]
    else:
        days = dates_from_parts(table, *columns[:3])
    if clock:
        seconds, offsets = _clock(table, clock[0], clock[1] if clock[1:] else None)
    elif not np.ptp(seconds):
        rest = [name for name in names if name not in columns]
        hour, minute = named(rest, _CLOCK), named(rest, _MINUTE)
        has_repeats = (hour or minute) and not gaps_between(station, days.astype(np.int64))[0].all()
        if hour and (has_repeats or options.stamps or options.unlisted or _are_clock_times(table, hour)):
            is_minute = has_repeats or simplified(minute or "") == "minute"  # `min` may be a temperature
            seconds, offsets = _clock(table, hour, minute if is_minute else None)
        elif minute and has_repeats and simplified(minute) == "minute":
            seconds = 60 * _whole_numbers(table, minute, 1440)
    return Times(days, seconds, rule, _offsets(table) if offsets is None else offsets)


def _are_clock_times(table: Table, column: str) -> bool:
    return all(
        re.fullmatch(r"([01]?\d|2[0-4])(:?[0-5]\d){0,2}", cell) and len(cell) < 6 for cell in table.distinct(column)
    )


def _clock(table: Table, hour: str, minute: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    seconds, offsets = clock_seconds(table, hour, alone=True)
    if half := table.column(("am_pm", "ampm")):
        seconds = seconds % (WHOLE_DAY // 2) + WHOLE_DAY // 2 * table.is_any(half, ["pm"])
    if minute and not (seconds % 3600).any():
        seconds = seconds + 60 * _whole_numbers(table, minute, 60)
    if second := table.column(("second", "sec")):
        seconds = seconds + _whole_numbers(table, second, 60)
    return seconds, offsets


def _whole_numbers(table: Table, column: str, most: int) -> np.ndarray:
    values = np.nan_to_num(table.numbers(column))
    if (wrong := (values < 0) | (values > most)).any():
        table.refuse(column, table.text(column)[wrong.argmax()], f"is not from 0 to {most}. Check --date-column.")
    return values.astype(np.int64)


def _offsets(table: Table) -> np.ndarray | None:
    """Return each row's offset from UTC, if a column names its zone."""
    column = table.column(_ZONE)
    cells = table.distinct(column) if column else []
    if not column or (simplified(column) == "zone" and not all(cell.isalpha() for cell in cells)):
        return None
    offsets = [zones.fixed_offset(cell) for cell in cells]
    return None if None in offsets else table.spread(column, np.array(offsets))


def _is_count(cell: str) -> bool:
    return cell.isdecimal() and int(cell) < limits.SPAN_YEARS * 366


def _from_day_of_year(table: Table, year: str, day: str) -> np.ndarray:
    years, days = (np.nan_to_num(table.numbers(column)).clip(0, 9999).astype(int) for column in (year, day))
    starts = (years - 1970).astype("datetime64[Y]")
    dates = starts.astype("datetime64[D]") + days - 1
    wrong = (dates.astype("datetime64[Y]") != starts) | ~np.isin(years, YEARS)
    if wrong.any():
        line = table.cells.index[wrong.argmax()]
        raise InputError(
            f"{table.name}, line {line}: {year} and {day} are not a year and a day of it. Correct the row."
        )
    return dates
