"""Long tables, which have one row for each station and time."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dtc.io.cf import rain_units
from dtc.io.cf.accumulation import DAY, STAMPED_AT_END
from dtc.io.gauges.files import columns
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import (
    BY_FILE,
    FAILED,
    MULTI_DAY,
    Amounts,
    Rows,
    Times,
    Unit,
    facts_in,
    gaps_between,
    named_after_file,
    one_station,
    stations_in,
)
from dtc.io.tables.dates import is_date
from dtc.io.tables.decoding import NotATable
from dtc.io.tables.delimited import Header, Table, simplified
from dtc.messages import InputError, listed, warn
from dtc.numerics.typing import Ints

_BAD = (
    "bad", "suspect", "invalid", "fail", "failed", "reject", "rejected", "erroneous", "error", "missing", "incomplete",
)  # fmt: skip
_ELEMENT = ("element", "datatype", "parameter", "variable")
_LENGTH = re.compile(r"(period|interval|accumulation_period)_(h|hrs?|hours|mins?|minutes)|ob_hour_count")
_PERIOD = re.compile(r"(^|_)(period|accum\w*|day_cnt|n_?days|days|dapr)(_|$)")


def is_long(header: Header, options: GaugeOptions) -> bool:
    """Return whether this is a long table's header. Numbers or units must follow it, which rules out prose."""
    below = (cell.strip("()[]") for cell in header.below)
    followed = not header.below or any(
        re.match(r"\W?\d|--+$", cell) or is_date(cell) or rain_units.is_known(cell) for cell in below
    )
    is_named = columns.rain_columns(header.names, options) and columns.date_columns(header.names, options)
    return followed and bool(is_named)


def read_long(table: Table, options: GaugeOptions) -> Rows:
    column, *others = columns.rain_columns(list(table.cells), options)
    if others:
        raise InputError(
            f"{table.name}: {listed([column, *others])} could each be the rain. Choose one with --var or, if each is "
            "a gauge, give --layout=wide."
        )
    if element := table.column(_ELEMENT):
        _require_rain(table, element)
    stated, why = _unit(table, column)
    unit = Unit.stated(stated, why, options, f"{table.name}: the column {column}")
    amounts, (station, whose) = Amounts.of(table, column, options), _stations(table, options)
    times = columns.times_in(table, station, options)
    times = times._replace(hints_at_end=bool(STAMPED_AT_END.fullmatch(column)))
    require_series(table.name, station, times)
    _apply_flags(table, column, amounts, options)
    lengths = _lengths(table, station, times, options)
    if lengths is not None and not unit.running:
        stamps = "end" if columns.bound_columns(list(table.cells)) and not options.date_column else options.stamps
        times = times._replace(rule=times.rule._replace(has_lengths=True, stamps=stamps))
    line, facts = table.cells.index.to_numpy(), facts_in(table, station)
    return Rows.of(
        table.name,
        f"a long table{whose}, {column}",
        station,
        times,
        amounts,
        unit,
        line,
        facts,
        lengths if times.rule.has_lengths else None,
    )


def _lengths(table: Table, station: pd.Categorical, times: Times, options: GaugeOptions) -> Ints | None:
    """Return the seconds that each row covers, if it gives its start and its end, or its hours or minutes."""
    if (bounds := columns.bound_columns(list(table.cells))) and not options.date_column:
        if not any(":" in cell for cell in table.distinct(bounds[1])):
            raise InputError(f"{table.name}: {listed(bounds)} could each be the date. Choose one with --date-column.")
        starts = columns.times_in(table, station, replace(options, date_column=bounds[:1]))
        column, lengths = bounds[1], _minutes(times) - _minutes(starts)
    elif found := next(filter(None, (_LENGTH.fullmatch(simplified(name)) for name in table.cells)), None):
        column = table.column([found[0]]) or ""
        minutes = np.nan_to_num(table.numbers(column)) * (1 if "min" in found[0] else 60)
        lengths = minutes.clip(0, 1e9).round().astype(np.int64)
    else:
        return None
    if (wrong := (lengths < 1) | (lengths > 400 * DAY)).any():
        table.refuse(column, table.text(column)[wrong.argmax()], "gives no interval of a minute to a year. Correct it.")
    return 60 * lengths


def _minutes(times: Times) -> Ints:
    written = times.days.astype("datetime64[m]").astype(np.int64) + (
        0 if times.seconds is None else (times.seconds + 10) // 60
    )
    return written if times.offsets is None else written - times.offsets


def _require_rain(table: Table, column: str) -> None:
    first, *others = kinds = table.distinct(column)
    if others or columns.WEATHER.search(simplified(first)):
        rain = next(iter(columns.rain_columns(kinds, GaugeOptions())), "NAME")
        found = f"mixes {listed(kinds)}" if others else f"holds {first}"
        raise InputError(f"{table.name} {found}. Keep only the rows of rain, as with --where={column}={rain}.")


def _unit(table: Table, column: str) -> tuple[str | None, str]:
    """Return the unit and where it was found: in a row under the header, the column's name, or a column of its own."""
    for cell in () if table.subheader is None else table.subheader[column]:
        if rain_units.is_known(below := cell.strip("()[]")) and below != "M":
            return below, "from the row under the header"
    if (stated := columns.unit_of(column)[1]) is None and (own := table.column(["unit", "units"])):
        first, *others = [cell for cell in table.distinct(own) if cell] or [""]
        if others:
            raise InputError(f"{table.name} mixes the units {listed([first, *others])}. Use --where={own}={first}.")
        return first, f"from the column {own}"
    return stated, "from its name"


def _stations(table: Table, options: GaugeOptions) -> tuple[pd.Categorical, str]:
    column = columns.station_column(list(table.cells), options)
    if column is None and (options.station_column or "none").lower() != "none":
        raise InputError(f"{table.name} has no column {options.station_column}, only {listed(table.cells, 20)}.")
    if column is None:
        other = next((one for one in table.cells if _could_name_stations(table, options, one)), None)
        if other and not options.station_column:
            warn(f"{table.name} is taken as one gauge. If '{other}' names several, give it as --station-column.")
        return one_station(named_after_file(table.name), len(table.cells)), f" of one gauge, {BY_FILE}"
    return stations_in(table, column), ""


def _could_name_stations(table: Table, options: GaugeOptions, column: str) -> bool:
    """Return whether the column is text with each value in one long run, as station identifiers would be."""
    kinds, codes = table.distinct(column), table.cells[column].cat.codes.to_numpy()
    told = column in columns.time_columns(list(table.cells), options) or columns.FLAG.search(simplified(column))
    in_runs = 1 < len(kinds) == np.count_nonzero(np.diff(codes)) + 1 <= len(codes) / 10
    return bool(in_runs) and not told and "" not in kinds and not table.is_numeric(column)


def require_series(name: str, station: pd.Categorical, times: Times) -> None:
    """Refuse what only looks like a daily record: monthly totals, a list of wet days, or row numbers as stations."""
    gaps = gaps_between(station, times.days.astype(np.int64))[0]
    if (
        len(gaps) > 20
        and gaps[gaps > 0].min(initial=10**6) > 1
        and 2 * np.count_nonzero(gaps) > len(gaps)
        and not times.rule.unlisted
    ):
        remedy = " If it lists only the wet days, give --unlisted=dry." if len(np.unique(gaps)) > 5 else ""
        raise NotATable(f"{name} has no two days in a row. Daily totals are needed, dry days included.{remedy}")
    if len(gaps) > 2 and gaps.min() >= 28 and (times.days == times.days.astype("datetime64[M]")).all():
        raise NotATable(f"{name} has one row a month, or fewer. Daily totals are needed.")
    if not len(gaps) and len(np.unique(times.days)) == len(times.days) > 20:
        raise InputError(
            f"{name}: every row has a different station. Name the stations' column with --station-column, or give "
            "--station-column=none."
        )


def _apply_flags(table: Table, rain: str, amounts: Amounts, options: GaugeOptions) -> None:
    """Apply the quality flags whose meaning is clear, and warn of the others."""
    judged = {rain.lower(), *map(str.lower, options.filters)}
    for column in (name for name in table.cells if name.lower() not in judged):
        own = simplified(column)
        if (
            columns.WEATHER.search(own)
            or _LENGTH.fullmatch(own)
            or columns.named([column], ("valid_time", "valid_date"))
        ):
            continue
        if _PERIOD.search(own) and table.is_numeric(column):
            days = table.numbers(column)
            if 2 * (days == 1).sum() > (days > 0).sum():
                amounts.set_aside(days > 1, MULTI_DAY)
        elif columns.FLAG.search(own):
            amounts.set_aside(table.is_any(column, _BAD), FAILED)
            flagged = replace(table, cells=table.cells[[column]]).take(~np.isnan(amounts.values))
            flags = sorted(flagged.distinct(column))
            if len(flags) > 1:
                warn(
                    f"{table.name}: dtc does not know what the flags in {column} mean ({listed(map(repr, flags))}), "
                    f"and keeps their rows. Name the good ones with --where, as in '{column}={flags[0]}'."
                )
