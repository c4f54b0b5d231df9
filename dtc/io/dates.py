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
_MONTHS = {name.lower(): number for number, name in enumerate(MONTH_NAMES, 1)}


def _parse(cell: str, day_first: bool) -> datetime.date | None:
    match = _DATE.fullmatch(cell)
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
        raise InputError(f"{table.name}, line {line}: {year}, {month} and {day} make no date. Correct or remove it.")
    return dates
