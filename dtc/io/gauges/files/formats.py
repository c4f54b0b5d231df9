"""Recognise a gauge file's format from its first lines."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dtc.io.gauges.files import columns, noaa, providers, wide
from dtc.io.gauges.files.long import is_long, read_long
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import Rows
from dtc.io.tables.delimited import Header, Table, first_lines, has_columns, headers, no_header, simplified, table_under
from dtc.messages import InputError, listed

TableReader = Callable[[Table, GaugeOptions], Rows | None]
FILTERED = "not chosen by --where"


class Provider(NamedTuple):
    rain: tuple[str, ...]  # the header has one of these simplified names
    others: tuple[tuple[str, ...], ...]  # and one from each of these groups
    read: TableReader  # None passes the table to the general reader


PROVIDERS = (
    Provider(("data_value",), (("id", "station"), ("date",)), noaa.read_long),
    Provider(
        ("value",), (("id", "station", "station_id"), ("date",), ("element",), ("q_flag", "qflag")), noaa.read_long
    ),
    Provider(("prcp",), (("station",), ("date",)), noaa.read_by_day),
    Provider(("rr",), (("date",), ("q_rr",)), providers.read_ecad),
    Provider(
        ("rainfall_amount_millimetres",),
        (("bureau_of_meteorology_station_number", "station_number"), ("year",), ("month",), ("day",)),
        providers.read_bom,
    ),
    Provider(providers.DWD_RAIN, (("stations_id",), ("mess_datum",)), providers.read_dwd),
    Provider(
        providers.ECCC_RAIN, (("total_precip_flag", "precip_amount_flag"), ("date_time", "year")), providers.read_eccc
    ),
    Provider(providers.KNMI_RAIN, (("stn",), ("yyyymmdd",)), providers.read_knmi),
)


class Format(NamedTuple):
    preamble: str  # the lines that a later block needs in front of it
    read: Callable[[str, str, int], Rows | None]  # from the text, its name, and the lines left out after the preamble


def recognise(text: str, name: str, options: GaugeOptions) -> Format:
    lines = text.split("\n", 20)[:20]
    if any(map(noaa.DLY_LINE.match, lines)):
        _require_prcp(name, options)
        return Format("", partial(noaa.read_dly, options=options))
    candidates = list(headers(text))
    for header in candidates if options.layout != "wide" else ():
        if read := _provider(header.names, options) or (read_long if is_long(header, options) else None):
            header = header._replace(names=noaa.with_own_flags(header.names)) if read is noaa.read_by_day else header
            return Format(first_lines(text, header.above + 1), partial(_read_table, header, read, options))
    for above, match in enumerate(map(noaa.LONG_LINE.match, lines)):
        if match:
            _require_prcp(name, options)
            header = Header(above, match[1], noaa.LONG_NAMES, [])
            return Format(first_lines(text, above), partial(_read_headerless, header, options))
    for header in candidates if options.layout != "long" and not options.variable else ():
        if layout := wide.layout_of(header, options):
            if options.where:
                raise InputError(f"{name} has {layout.words}, and --where is for long tables. Leave it out.")
            return Format(first_lines(text, header.above + 1), partial(wide.read_wide, header, layout, options=options))
    wanted = options.variable or "an amount, such as precip_mm"
    remedy = "(name other columns with --station-column, --date-column and --var)"
    dated = [one for one in candidates if columns.date_columns(one.names, options) and len(one.names) == len(one.below)]
    shown = ", ".join(dated[0].names) if dated else text
    raise no_header(shown, name, f"station, {options.date_column or 'date'} and {wanted} {remedy}")


def _require_prcp(name: str, options: GaugeOptions) -> None:
    if (options.variable or "PRCP").upper() != "PRCP":
        raise InputError(f"{name} is {noaa.GHCN}, of which dtc reads PRCP. Leave out --var={options.variable}.")


def _provider(names: list[str], options: GaugeOptions) -> TableReader | None:
    for provider in PROVIDERS:
        chosen = options.variable is None or simplified(options.variable) in (*provider.rain, "prcp")
        if chosen and has_columns(names, provider.rain, *provider.others):
            return provider.read
    return None


def _read_headerless(header: Header, options: GaugeOptions, text: str, name: str, shift: int) -> Rows | None:
    cut = len(first_lines(text, header.above))
    return _read_table(header, noaa.read_long, options, f"{text[:cut]}-\n{text[cut:]}", name, shift - 1)


def _read_table(
    header: Header, read: TableReader, options: GaugeOptions, text: str, name: str, shift: int
) -> Rows | None:
    table = table_under(header, text, name, shift)
    kept = np.ones(len(table.cells), bool)
    for wanted, values in options.filters.items():
        if (column := columns.given(list(table.cells), wanted)) is None:
            raise InputError(f"{name} has no column {wanted} for --where, only {listed(table.cells, 20)}.")
        kept &= table.is_any(column, values)
    if not kept.any():
        return None
    rows = read(table.take(kept), options) or read_long(table.take(kept), options)
    return replace(rows, tally=rows.tally + Counter({FILTERED: int((~kept).sum())}))
