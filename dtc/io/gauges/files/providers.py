"""The tables of ECA&D, Australia's Bureau of Meteorology, Germany's DWD, Environment Canada and the KNMI."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtc.io.cf.accumulation import DAY
from dtc.io.gauges.files.columns import times_in
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import (
    ESTIMATES,
    FAILED,
    MULTI_DAY,
    TRACES,
    Amounts,
    Rows,
    Rule,
    Unit,
    facts_in,
    named_after_file,
    one_station,
    stations_in,
)
from dtc.io.tables.delimited import Table, simplified, split

ECCC_RAIN, DWD_RAIN, KNMI_RAIN = ("total_precip_mm", "precip_amount_mm"), ("rs", "rsk", "r1", "rws_10"), ("rh", "rd")


class Step(NamedTuple):
    """A provider's time step and clock."""

    minutes: int = DAY
    day_ends: float | None = None
    offset: int | None = None  # minutes ahead of UTC


_DWD_DAY = Step(DAY, 29 + 50 / 60, 0)  # from 05:50 UTC on its date
_DWD_STEPS = {"rs": _DWD_DAY, "rsk": _DWD_DAY, "r1": Step(60, None, 0), "rws_10": Step(10, None, 0)}


def _column(table: Table, *names: str) -> str:
    """Return a column that the header is known to have."""
    return table.column(names) or ""


def _rows(
    table: Table,
    source: str,
    unit: str,
    rain: str,
    amounts: Amounts,
    station: pd.Categorical,
    options: GaugeOptions,
    step: Step,
    facts: pd.DataFrame | None = None,
) -> Rows:
    """Build a provider's rows. All of these providers stamp an hour at its end."""
    rule = Rule(step.minutes, "end" if step.minutes < DAY else None)
    times = times_in(table, station, options)._replace(rule=rule, day_ends=step.day_ends, offsets=step.offset)
    line = table.cells.index.to_numpy()
    fixed = Unit.fixed(unit, source, options)
    return Rows.of(table.name, f"{source}, {rain}", station, times, amounts, fixed, line, facts)


def read_ecad(table: Table, options: GaugeOptions) -> Rows:
    """Read ECA&D. The station is STAID: SOUID names a source, of which a blended station has several."""
    rain = _column(table, "rr")
    amounts = Amounts.of(table, rain, options, (-9999,))
    amounts.set_aside(table.numbers(_column(table, "q_rr")) > 0, FAILED)
    if label := table.column(["staid"]):
        station = stations_in(table, label)
    else:
        said = re.search(r"(?i)STAID: *(\d+)", table.preamble) or re.search(r"(?i)STAID0*(\d+)[^/]*$", table.name)
        station = one_station(said[1] if said else named_after_file(table.name), len(table.cells))
    return _rows(table, "ECA&D", "0.1 mm", rain, amounts, station, options, Step())


def read_bom(table: Table, options: GaugeOptions) -> Rows:
    """Read the Bureau of Meteorology. Its quality flag only says whether checking has finished, so it is ignored."""
    rain = _column(table, "rainfall_amount_millimetres")
    amounts = Amounts.of(table, rain, options)
    if period := table.column(["period_over_which_rainfall_was_measured_days"]):
        amounts.set_aside(table.numbers(period) > 1, MULTI_DAY)
    station = stations_in(table, _column(table, "bureau_of_meteorology_station_number", "station_number"))
    return _rows(table, "Bureau of Meteorology", "mm", rain, amounts, station, options, Step(day_ends=9))


def read_dwd(table: Table, options: GaugeOptions) -> Rows:
    """Read the DWD. Its QN columns give the level of checking and reject nothing, so they are ignored."""
    rain = _column(table, *DWD_RAIN)
    amounts = Amounts.of(table, rain, options, (-999,))
    station = stations_in(table, _column(table, "stations_id"))
    dated = replace(options, date_column=_column(table, "mess_datum"))
    return _rows(table, "DWD", "mm", rain, amounts, station, dated, _DWD_STEPS[simplified(rain)])


def read_eccc(table: Table, options: GaugeOptions) -> Rows:
    rain = _column(table, *ECCC_RAIN)
    amounts = Amounts.of(table, rain, options)
    flag = _column(table, "total_precip_flag", "precip_amount_flag")
    amounts.set_aside(table.is_any(flag, "AF"), MULTI_DAY)
    amounts.set_aside(table.is_any(flag, "CLM^"), "flagged as uncertain or missing")
    amounts.mark_dry(table.is_any(flag, "T"), TRACES)
    amounts.count(table.is_any(flag, "E"), ESTIMATES)
    if label := table.column(["climate_id"]):
        station = stations_in(table, label)
        facts = facts_in(table, station, name=table.column(["station_name"]))
    else:
        pairs = [split(line, table.delimiter) for line in table.preamble.split("\n")]
        said = {simplified(cells[0]): cells[1] for cells in pairs if len(cells) > 1 and cells[1]}
        station = one_station(said.get("climate_identifier") or named_after_file(table.name), len(table.cells))
        facts = pd.DataFrame({"name": said.get("station_name", "")}, station.categories)
        for name, key in (("lon", "longitude"), ("lat", "latitude"), ("elev_m", "elevation")):
            facts[name] = float(pd.to_numeric(said.get(key, "").replace(",", "."), errors="coerce"))
    moment = table.column(["date_time", "date_time_lst", "date_time_utc"])
    # A spreadsheet may have rewritten the date, but not its parts.
    parts = all(table.column([name]) for name in ("year", "month", "day"))
    dated = replace(table, cells=table.cells.drop(columns=[moment] if moment and parts else []))
    hourly = Step(60, None, 0) if moment and simplified(moment) == "date_time_utc" else Step(60, 24)
    step = hourly if simplified(rain) == "precip_amount_mm" else Step()
    return _rows(dated, "Environment Canada", "mm", rain, amounts, station, options, step, facts)


def read_knmi(table: Table, options: GaugeOptions) -> Rows:
    rain = _column(table, *KNMI_RAIN)
    amounts = Amounts.of(table, rain, options)
    amounts.mark_dry(np.asarray(amounts.values == -1), TRACES)
    step = Step(60, None, 0) if table.column(["hh"]) else Step(DAY, 8 if simplified(rain) == "rd" else 24, 0)
    return _rows(table, "KNMI", "0.1 mm", rain, amounts, stations_in(table, _column(table, "stn")), options, step)
