"""The downloads of Brazil's Hidroweb and of the Japan Meteorological Agency, whose rows each hold several amounts."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dtc.io.cf.accumulation import DAY
from dtc.io.gauges.files import columns
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import (
    ESTIMATES,
    FAILED,
    MULTI_DAY,
    PRESUMED,
    Amounts,
    Rows,
    Rule,
    Times,
    Unit,
    melted,
    named_after_file,
    one_station,
    stations_in,
)
from dtc.io.gauges.files.wide import months_in
from dtc.io.tables.dates import calendar_dates
from dtc.io.tables.delimited import Header, Table, categorical, split, table_under
from dtc.messages import InputError

_HIDROWEB_DAY_ENDS, _JAPAN = 7.0, 9 * 60
_JMA_RAIN = re.compile(r"降水量(の合計)?[(\uff08]mm[)\uff09]")
_JMA_TIMES = {"年月日": "date", "年月日時": "date", "年": "year", "月": "month", "日": "day", "時": "hour"}
_JMA_QUALITY, _JMA_NONE = "品質情報", "現象なし情報"
_JMA_SOUND = ("8", "5")  # normal, and made from nearly all of its readings


def read_hidroweb(table: Table, options: GaugeOptions) -> Rows:
    """Read a row for each month. A month that has been checked, at level 2, replaces its raw row at level 1."""
    label, date, level = (table.column([name]) or "" for name in ("estacaocodigo", "data", "nivelconsistencia"))
    replaced = 0
    if level:
        levels = pd.Series(np.nan_to_num(table.numbers(level)))
        is_best = (levels == levels.groupby([table.text(label), table.text(date)]).transform("max")).to_numpy()
        table, replaced = table.take(is_best), int((~is_best).sum())
    names = [[table.column([f"chuva{day:02d}{suffix}"]) or "" for day in range(1, 32)] for suffix in ("", "status")]
    if not all(names[0]):
        raise InputError(f"{table.name} is from Hidroweb, but lacks some of Chuva01 to Chuva31. Fetch it again.")
    days = calendar_dates(*months_in(table, date, options), np.arange(1, 32)).ravel()
    is_day = ~np.isnat(days)
    values = melted(table, names[0]).take(is_day)
    amounts = Amounts.of(values, "amount", options)
    if all(names[1]):
        status = melted(table, names[1]).take(is_day)
        amounts.set_aside(status.is_any("amount", ["3"]), FAILED)
        amounts.set_aside(status.is_any("amount", ["4"]), MULTI_DAY)
        amounts.count(status.is_any("amount", ["2"]), ESTIMATES)
    amounts.tally["raw months that have a checked version"] = replaced
    station, times = stations_in(table, label).repeat(31)[is_day], Times(days[is_day], day_ends=_HIDROWEB_DAY_ENDS)
    unit = Unit.fixed("mm", "Hidroweb", options)
    return Rows.of(table.name, "Hidroweb", station, times, amounts, unit, values.cells.index.to_numpy())


def jma_header(lines: list[str]) -> int:
    """Return the number of lines above the first row of a JMA download, or 0 if this is none."""
    if not any(line.lstrip('" ').startswith("年") and _JMA_RAIN.search(line) for line in lines[:20]):
        return 0
    return next((above for above, line in enumerate(lines[:30]) if re.match(r'[" ]*\d{4}\D.*[,;\t]', line)), 0)


def read_jma(above: int, text: str, name: str, shift: int, options: GaugeOptions) -> Rows:
    """Read the rain of each station. Rows of the header give each column its station, its quantity and its role."""
    lines = [line for line in text.split("\n", above)[:above] if line.strip()]
    at = next(at for at, line in enumerate(lines) if _JMA_RAIN.search(line))
    delimiter = max(",;\t", key=lines[at].count)
    quantities = split(lines[at], delimiter)
    places, roles = (
        [*(split(lines[row], delimiter) if is_there else ()), *[""] * len(quantities)]
        for row, is_there in ((at - 1, at > 0), (-1, at < len(lines) - 1))
    )
    names = [_JMA_TIMES.get(quantity, f"column {number}") for number, quantity in enumerate(quantities, 1)]
    table = table_under(Header(above - 1, delimiter, names, []), text, name, shift)
    by_role: dict[str, dict[str, str]] = {}
    for column, quantity, place, role in zip(names, quantities, places, roles, strict=False):
        if _JMA_RAIN.fullmatch(quantity):
            by_role.setdefault(role, {})[place or named_after_file(name)] = column
    if "" not in by_role or not columns.date_columns(names, GaugeOptions()):
        raise InputError(f"{name} is from the JMA, but has no rain by day or by hour. Download one of those.")
    stations, values = list(by_role[""]), melted(table, list(by_role[""].values()))
    amounts = _jma_amounts(values, options)
    for role in (_JMA_NONE, _JMA_QUALITY):
        if own := by_role.get(role):
            flags = melted(table, [own.get(station, by_role[""][station]) for station in stations])
            has_flag = np.tile([station in own for station in stations], len(table.cells))
            if role == _JMA_NONE:
                amounts.mark_dry(has_flag & flags.is_any("amount", ["1"]) & np.isnan(amounts.values), PRESUMED)
            else:
                amounts.set_aside(has_flag & ~flags.is_any("amount", _JMA_SOUND), FAILED)
    rule = Rule(60, "end") if "時" in quantities or "年月日時" in quantities else Rule(DAY)
    times = columns.times_in(table, one_station("", len(table.cells)), replace(options, date_column=None))
    times = times._replace(rule=rule, offsets=_JAPAN, day_ends=24.0).each(lambda own: own.repeat(len(stations)))
    station = categorical(np.tile(np.arange(len(stations)), len(table.cells)), np.array(stations, object))
    unit = Unit.fixed("mm", "The JMA", options)
    return Rows.of(name, "JMA", station, times, amounts, unit, values.cells.index.to_numpy())


def _jma_amounts(values: Table, options: GaugeOptions) -> Amounts:
    """Read amounts that may carry the JMA's symbols: -- for no rain, ) for nearly complete, and others for unsound."""
    cells = ["0" if cell.rstrip(" )") == "--" else cell.rstrip(" )") for cell in values.distinct("amount")]
    plain = ["" if re.search(r"[\]#/\xd7]", cell) else cell for cell in cells]
    codes, distinct = pd.factorize(np.array(plain, object))
    column = pd.DataFrame({"amount": categorical(values.spread("amount", codes), distinct)}, values.cells.index)
    return Amounts.of(replace(values, cells=column), "amount", options)
