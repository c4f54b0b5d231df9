"""Wide tables, which have a column for each station, date, day of the month, or month."""

import csv
import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtc.io.cf import rain_units
from dtc.io.gauges.files import columns
from dtc.io.gauges.files.long import require_series
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import (
    BLANK,
    Amounts,
    Rows,
    Times,
    Unit,
    facts_in,
    named_after_file,
    one_station,
    stations_in,
)
from dtc.io.tables.dates import YEARS, calendar_dates, date_part, is_date, month_number, read_dates
from dtc.io.tables.decoding import NotATable
from dtc.io.tables.delimited import (
    SUMMARY,
    Header,
    Table,
    categorical,
    count_before_footnotes,
    refuse_long_row,
    require_distinct,
    simplified,
    trimmed,
)
from dtc.messages import InputError, listed

_NOT_RAIN = columns.WEATHER, columns.FLAG
_HOUR_COLUMN = re.compile(r"(?i)(h|hr|hour)?[ _]?[012]?\d(:00|h)?")
_REMARKS = re.compile(r"(?i)(remark|note|comment)s?|unnamed: \d+|index|weekday|week|season")
_DAY_COLUMN = re.compile(r"([a-z_]*?)0?([1-9]|[12]\d|3[01])(?:st|nd|rd|th)?")
_MONTH_COLUMN = re.compile(
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|(t|)ember|ober)?"
)


class Sheet(NamedTuple):
    keys: Table  # the other columns
    values: Table  # one column, `amount`, row by row
    labels: list[str]  # of the columns of amounts
    unit: str | None


class WideLayout(NamedTuple):
    words: str
    positions: list[int]  # of the columns of amounts
    place: Callable[[Sheet, GaugeOptions], tuple[pd.Categorical, Times]]  # each amount's station and time


def layout_of(header: Header, options: GaugeOptions) -> WideLayout | None:
    names = list(map(simplified, _named(header)))
    by_prefix: dict[str, list[int]] = {}
    for position, match in enumerate(map(_DAY_COLUMN.fullmatch, names[:200])):
        if match and not columns.FLAG.search(match[1]):
            by_prefix.setdefault(match[1], []).append(position)
    days = [positions for positions in by_prefix.values() if len(positions) == 31]
    has_year, has_month, has_day = (columns.named(names, part) for part in (columns.YEAR, columns.MONTH, columns.DAY))
    is_monthly = (has_year and has_month) or len(columns.date_columns(header.names, options)) == 1
    if is_monthly and not has_day and len(days) == 1 and (has_month or _first_of_month(header, options)):
        return WideLayout("a row for each month", days[0], _by_day_of_month)
    months = [position for position, name in enumerate(names[:200]) if _MONTH_COLUMN.fullmatch(name)]
    if has_year and has_day and not has_month and len(months) == 12:
        return WideLayout("a column for each month", months, _by_month)
    is_dated = _is_day_count if options.date_order == "excel" else _is_dated
    if len(names) > 3 and all(map(is_dated, header.names[-3:])) and not columns.date_columns(header.names, options):
        dates = [position for position, name in enumerate(header.names) if is_dated(name)]
        return WideLayout("a column for each date", dates, _by_date) if dates[0] else None
    own = _named(header)
    told = set(columns.time_columns(own, options)) if columns.date_columns(own, options) else set()
    stations = [position for position, name in enumerate(own) if name and name not in told and not _is_aside(name)]
    under = [cell for name, cell in zip(own, header.below, strict=False) if name in told]
    is_told = bool(options.date_format or options.date_column or has_year)
    dated = is_told or any(_is_dated(cell) or _is_day_count(cell) for cell in under)
    dated = dated or all(map(rain_units.is_known, header.below[1:2]))
    if told and stations and dated and len(header.below) > 1 and not columns.station_column(own, options):
        return WideLayout("a column for each station", stations, _by_station)
    return None


def _first_of_month(header: Header, options: GaugeOptions) -> bool:
    """Return whether the first row is dated on the first of a month."""
    cells = dict(zip(header.names, header.below, strict=False))
    date = cells.get(columns.date_columns(header.names, options)[0], "")
    return bool(re.search(r"^0?1\D|\D0?1(\D|$)", date)) and _is_dated(date) and options.layout != "wide"


def _is_day_count(cell: str) -> bool:
    return bool(re.fullmatch(r"[1-7]\d{4}([.,]0*)?", cell))


def _is_aside(name: str) -> bool:
    return bool(SUMMARY.fullmatch(columns.unit_of(name)[0]) or _REMARKS.fullmatch(name))


def _is_dated(cell: str) -> bool:
    return is_date(cell) and bool(re.search(r"\D", cell) or re.match(r"1[89]|2[01]", cell))


def _named(header: Header) -> list[str]:
    """Return the column names, with one supplied for the first if it is empty, as pandas writes its index."""
    first = header.names[0] or ("date" if header.below and _is_dated(header.below[0]) else "")
    first = first or ("station" if _is_dated(header.names[-1]) else "")
    return [first, *header.names[1:]]


def read_wide(header: Header, layout: WideLayout, text: str, name: str, shift: int, options: GaugeOptions) -> Rows:
    sheet = _split(header, layout.positions, text, name, shift)
    station, times = layout.place(sheet, options)
    amounts = Amounts.of(sheet.values, "amount", options)
    if layout.place is _by_station and options.layout != "wide":
        _require_rain(sheet, amounts)
    unit = Unit.stated(sheet.unit, "from the header", options, name)
    real, line = ~np.isnat(times.days), sheet.values.cells.index.to_numpy()
    misplaced = np.flatnonzero(~real & (amounts.values > 0) & (amounts.values < 999))
    if len(misplaced):
        label = sheet.labels[misplaced[0] % len(sheet.labels)]
        raise InputError(f"{name}, line {line[misplaced[0]]}, column {label}: there is no such date. Clear the cell.")
    amounts.tally[BLANK] -= int(np.isnan(amounts.values[~real]).sum())
    facts = facts_in(sheet.keys, station[:: len(sheet.labels)]) if layout.place is not _by_station else None
    if not real.all():
        amounts.values, station, line = amounts.values[real], station[real], line[real]
        times = times.each(lambda own: own[real])
    return Rows.of(name, f"a table with {layout.words}", station, times, amounts, unit, line, facts)


def _split(header: Header, positions: list[int], text: str, name: str, shift: int) -> Sheet:
    """Split the text with the csv module, as pandas is too slow with ten thousand columns."""
    names = _named(header)
    lines = (text.replace("\t", " ") if header.delimiter == " " else text).split("\n")[header.above + 1 :]
    require_distinct(names, name)
    reader = csv.reader(
        (line.strip(" ") for line in lines), delimiter=header.delimiter, skipinitialspace=header.delimiter != "\t"
    )
    rows, numbers = [], []
    try:
        for row in reader:
            line = header.above + 1 + shift + reader.line_num
            if any(map(str.strip, row[len(names) :])):
                refuse_long_row(name, line)
            if any(map(str.strip, row)) and list(map(trimmed, row[:3])) != header.names[:3]:
                rows.append(row[: len(names)] + [""] * (len(names) - len(row)))
                numbers.append(line)
    except csv.Error as error:
        raise InputError(f"{name}: a quotation mark is never closed. Close or remove it.") from error
    rows = rows[: count_before_footnotes(len(rows), rows.__getitem__, name)]
    numbers = numbers[: len(rows)]
    labels, stated = map(list, zip(*(columns.unit_of(names[position]) for position in positions), strict=True))
    below = [rows[0][at].strip() for at in positions] if len(rows) > 1 else []
    if below and all(rain_units.is_known(cell.strip(" ()[]")) and cell != "M" for cell in below):
        stated, rows, numbers = [cell.strip(" ()[]") for cell in below], rows[1:], numbers[1:]
    if not rows:
        raise NotATable(f"{name} has a header and no rows. Check that the file is complete.")
    if len(set(stated)) > 1:
        raise NotATable(f"{name}: the columns differ in unit. If one is the rain, name it with --var.")
    cells = np.array(list(itertools.chain.from_iterable(rows)), object).reshape(len(rows), -1)
    others = sorted(set(range(len(names))) - set(positions))
    keys = _table(name, {names[at]: cells[:, at] for at in others if names[at]}, np.array(numbers), header)
    values = _table(name, {"amount": cells[:, positions].ravel()}, np.repeat(numbers, len(positions)), header)
    return Sheet(keys, values, labels, stated[0])


def _table(name: str, cells: dict[str, np.ndarray], lines: np.ndarray, header: Header) -> Table:
    def column(values: np.ndarray) -> pd.Categorical:
        codes, raw = pd.factorize(values)
        merged, distinct = pd.factorize(np.array([trimmed(cell) for cell in raw], object))
        return categorical(merged[codes], distinct)

    return Table(name, pd.DataFrame({key: column(values) for key, values in cells.items()}, lines), header.delimiter)


def _require_rain(sheet: Sheet, amounts: Amounts) -> None:
    """Refuse columns such as temperature and wind as gauges: rain is often zero, and is never negative."""
    values = amounts.values.reshape(-1, len(sheet.labels))
    counts, dry = (values >= 0).sum(0), (values == 0).sum(0)
    negative = ((values < 0) & (values > -90) & (values % 1 != 0)).sum(0)
    unlike = ((counts >= 30) & (dry < 0.02 * counts)) | (negative > 0)
    if unlike.mean() > 0.15:
        raise _not_rain(sheet, [label for label, odd in zip(sheet.labels, unlike, strict=True) if odd])


def _not_rain(sheet: Sheet, odd: list[str]) -> NotATable:
    return NotATable(
        f"{sheet.keys.name} has no column named as rain, and {listed(odd)} cannot be gauges. Name the rain with "
        "--var or, if every column is a gauge, give --layout=wide."
    )


def _by_station(sheet: Sheet, options: GaugeOptions) -> tuple[pd.Categorical, Times]:
    odd = [one for one in sheet.labels if any(kind.search(simplified(one)) for kind in _NOT_RAIN)]
    if options.layout != "wide" and len(sheet.labels) == 24 and all(map(_HOUR_COLUMN.fullmatch, sheet.labels)):
        raise InputError(
            f"{sheet.keys.name} seems to have a column for each hour. Give each hour a row or, if the columns are "
            "gauges, give --layout=wide."
        )
    if options.layout != "wide" and (len(odd) > 0.02 * len(sheet.labels)):
        raise _not_rain(sheet, odd)
    if not options.date_column and (bounds := columns.bound_columns(list(sheet.keys.cells))):
        raise InputError(f"{sheet.keys.name}: {listed(bounds)} could each be the date. Choose one with --date-column.")
    rows, count = len(sheet.keys.cells), len(sheet.labels)
    times = columns.times_in(sheet.keys, one_station("", rows), options)
    require_series(sheet.keys.name, one_station("", rows), times)
    require_distinct(sheet.labels, sheet.keys.name)
    station = categorical(np.tile(np.arange(count), rows), np.array(sheet.labels, object))
    return station, times.each(lambda own: np.repeat(own, count))


def _row_stations(sheet: Sheet, options: GaugeOptions, first: bool = False) -> pd.Categorical:
    names = list(sheet.keys.cells)
    if (element := sheet.keys.column(["element"])) and len(kinds := sheet.keys.distinct(element)) > 1:
        raise InputError(f"{sheet.keys.name} mixes {listed(kinds)}. Keep only the rows of rain.")
    if column := columns.station_column(names, options) or (names[0] if first and names else None):
        return stations_in(sheet.keys, column).repeat(len(sheet.labels))
    return one_station(named_after_file(sheet.keys.name), len(sheet.values.cells))


def _by_date(sheet: Sheet, options: GaugeOptions) -> tuple[pd.Categorical, Times]:
    line = np.full(len(sheet.labels), sheet.keys.cells.index[0] - 1)
    head = _table(sheet.keys.name, {"date": np.array(sheet.labels, object)}, line, Header(0, ",", [], []))
    times = columns.times_in(head, one_station("", len(line)), replace(options, date_column=None))
    require_series(head.name, one_station("", len(line)), times)
    return _row_stations(sheet, options, first=True), times.each(lambda own: np.tile(own, len(sheet.keys.cells)))


def _part(sheet: Sheet, aliases: tuple[str, ...], lowest: int, highest: int) -> np.ndarray:
    column = sheet.keys.column(aliases) or ""
    values = date_part(sheet.keys, column)
    wrong = sheet.keys.text(column)[~((values >= lowest) & (values <= highest))]
    if len(wrong):
        sheet.keys.refuse(column, wrong[0], f"is not from {lowest} to {highest}. Correct it.")
    return values.astype(int)[:, None]


def _by_day_of_month(sheet: Sheet, options: GaugeOptions) -> tuple[pd.Categorical, Times]:
    days = np.array([int(re.findall(r"\d+", label)[-1]) for label in sheet.labels])
    if sheet.keys.column(columns.YEAR) and sheet.keys.column(columns.MONTH):
        years, months = _part(sheet, columns.YEAR, YEARS[0], YEARS[-1]), _part(sheet, columns.MONTH, 1, 12)
    else:
        years, months = months_in(sheet.keys, columns.date_columns(list(sheet.keys.cells), options)[0], options)
    return _row_stations(sheet, options), Times(calendar_dates(years, months, days).ravel())


def months_in(table: Table, column: str, options: GaugeOptions) -> tuple[np.ndarray, np.ndarray]:
    """Return, as columns, the year and the month of rows that are each dated on the first of their month."""
    is_day_first = all(re.match(r"0?1\D", cell) for cell in table.distinct(column))
    dates = read_dates(table, column, options.date_order or ("dmy" if is_day_first else "mdy"))
    if (wrong := dates != dates.astype("datetime64[M]")).any():
        problem = "is not the first of a month. Check --date-order or, if the columns are gauges, give --layout=wide."
        table.refuse(column, table.text(column)[wrong.argmax()], problem)
    years, months = np.divmod(dates.astype("datetime64[M]").astype(int)[:, None], 12)
    return years + 1970, months + 1


def _by_month(sheet: Sheet, options: GaugeOptions) -> tuple[pd.Categorical, Times]:
    months = np.array([month_number(label) for label in sheet.labels])
    years, days = _part(sheet, columns.YEAR, YEARS[0], YEARS[-1]), _part(sheet, columns.DAY, 1, 31)
    return _row_stations(sheet, options), Times(calendar_dates(years, months, days).ravel())
