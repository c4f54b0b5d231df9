"""The dates of a table's rows. An order of day and month that the table does not prove is asked for."""

import datetime
import re

import numpy as np

from dtc.io.calendars import MONTH_NAMES
from dtc.io.tables import Table
from dtc.messages import InputError

YEARS = range(1650, 2501)
_TIME = r"(?:[ T]+\d\d?:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[AP]M)?\s*(?:Z|UTC|[+-]\d\d:?\d\d)?)?"
_DATE = re.compile(rf"(?:(\d{{4}})(\d\d)(\d\d)|(\w+)[-/., ]+(\w+)[-/., ]+(\d+)){_TIME}", re.ASCII | re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:^|[ T])(\d\d?):(\d\d)(?::\d\d(?:\.\d+)?)?\s*([AP]M)?\s*(?:Z|UTC|([+-])(\d\d):?(\d\d))?$", re.IGNORECASE
)
_COMPACT = re.compile(r"(\d{8})[T_ ]?(\d\d)(\d\d)?(?:\d\d)?Z?")
MOMENT_NAMES = ("iso_time", "datetime", "date_time", "timestamp", "valid_time", "time_utc", "time", "date")
_MONTHS = {name.lower(): number for number, name in enumerate(MONTH_NAMES, 1)}


def _parse(cell: str, day_first: bool) -> datetime.date | None:
    compact = _COMPACT.fullmatch(cell)
    match = _DATE.fullmatch(compact[1] if compact else cell)
    if not match:
        return None
    first, second, third = (part for part in match.groups() if part)
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif second.isalpha() or (day_first and not first.isalpha()):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    try:
        date = datetime.date(int(year), _MONTHS.get(month[:3].lower()) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return date if date.year in YEARS else None


def read_dates(table: Table, column: str, order: str | None) -> np.ndarray:
    """The day of each row. `order` is dmy, mdy, or None to let the table show it."""
    if order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order {order}: give dmy or mdy.")
    cells = table.distinct(column)
    dates = [_parse(cell, order != "mdy") for cell in cells]
    if order is None and not all(re.match(r"\d{4}", cell) for cell in cells):
        other = [_parse(cell, False) for cell in cells]
        if other.count(None) < dates.count(None):
            dates = other
        elif None not in dates and None not in other and other != dates:
            cell = next(cell for cell, one, two in zip(cells, dates, other, strict=True) if one != two)
            table.refuse(column, cell, "could have its day or its month first. Give --date-order dmy or mdy.")
    if None in dates:
        problem = f"is not a date from {YEARS[0]} to {YEARS[-1]}. Write dates as YYYY-MM-DD."
        unread = table.spread(column, np.array([date is None for date in dates]))
        table.refuse(column, table.text(column)[unread.argmax()], problem)
    since_epoch = np.array([date.toordinal() for date in dates if date]) - datetime.date(1970, 1, 1).toordinal()
    return table.spread(column, since_epoch.astype("datetime64[D]"))


def dates_from_parts(table: Table, year: str, month: str, day: str) -> np.ndarray:
    years, months, days = (np.nan_to_num(table.numbers(column)).clip(0, 9999) for column in (year, month, day))
    month_starts = ((years - 1970) * 12 + months - 1).astype(int).astype("datetime64[M]")
    dates = month_starts.astype("datetime64[D]") + days.astype(int) - 1
    valid = np.isin(years, YEARS) & np.isin(months, range(1, 13)) & (dates.astype("datetime64[M]") == month_starts)
    if not valid.all():
        line = table.cells.index[np.argmin(valid)]
        raise InputError(
            f"{table.name}, line {line}: {year}, {month} and {day} make no date "
            f"from {YEARS[0]} to {YEARS[-1]}. Correct or remove it."
        )
    return dates


def read_times(table: Table, order: str | None) -> np.ndarray:
    """The moment of each row in UTC: from one column, from a date and a time, or from year, month, day and hour."""
    year, month, day = (table.column([name]) for name in ("year", "month", "day"))
    whole, date, clock = table.column(MOMENT_NAMES), table.column(["date"]), table.column(["hour", "time_utc", "time"])
    if clock and all(_minutes_alone(cell) is not None for cell in table.distinct(clock)):
        minutes = table.spread(clock, np.array([_minutes_alone(cell) for cell in table.distinct(clock)]))
        if column := table.column(["minute"]):
            minutes += np.nan_to_num(table.numbers(column)).astype(int)
        if date:
            return read_dates(table, date, order) + minutes.astype("timedelta64[m]")
        if year and month and day:
            return dates_from_parts(table, year, month, day) + minutes.astype("timedelta64[m]")
    if whole is None:
        raise InputError(f"{table.name} has no column `time`. Add one, in UTC, as in 2008-09-13 06:00.")
    if whole == clock and date and not any(_parse(cell, True) or _parse(cell, False) for cell in table.distinct(whole)):
        cell = next(cell for cell in table.distinct(whole) if _minutes_alone(cell) is None)
        table.refuse(whole, cell, "is not a time of day. Write it as 06:00.")
    days, within = read_dates(table, whole, order), [_minutes(cell) for cell in table.distinct(whole)]
    if None in within:
        table.refuse(whole, table.distinct(whole)[within.index(None)], "has no valid time of day. Write it as 06:00.")
    return days + table.spread(whole, np.array(within)).astype("timedelta64[m]")


def _minutes(cell: str) -> int | None:
    """From the cell's midnight in UTC; 0 if it has a date only."""
    compact, clock = _COMPACT.fullmatch(cell), _CLOCK.search(cell)
    if compact:
        hour, minute, offset = int(compact[2]), int(compact[3] or 0), 0
    elif clock:
        hour, minute = int(clock[1]), int(clock[2])
        hour = hour % 12 + 12 * (clock[3].upper() == "PM") if clock[3] else hour
        offset = int(f"{clock[4]}1") * (60 * int(clock[5]) + int(clock[6])) if clock[4] else 0
    else:
        return 0
    return 60 * hour + minute - offset if minute < 60 and 60 * hour + minute <= 1440 else None


def _minutes_alone(cell: str) -> int | None:
    """Of a time without a date: 6, 0600 or 06:00."""
    if re.fullmatch(r"\d{1,4}", cell, re.ASCII):
        cell = f"{cell}:00" if len(cell) <= 2 else f"{cell[:-2]}:{cell[-2:]}"
    return _minutes(cell) if _CLOCK.match(cell) else None
