"""Open the gauges, and keep the stations that a regional model can use."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dtc.extremes.data.covariates import as_labels, label_columns, numeric_columns
from dtc.extremes.data.records import Records, gather_records
from dtc.extremes.settings import Settings
from dtc.io.cf.rain_units import is_usable
from dtc.io.gauges.reader import GAUGE_READING, GaugeInput
from dtc.io.tables.points import require_numbers
from dtc.keywords import keywords_of, taken
from dtc.messages import InputError, counted, listed, warn
from dtc.screening.gauges import SCREENING, screened_gauges

OPTIONS = {**keywords_of(Settings), **GAUGE_READING, **SCREENING}


def open_inputs(
    gauges: GaugeInput, settings: Settings | None, options: dict[str, Any], daily: bool = True, drops: bool = True
) -> tuple[xr.Dataset, Settings, dict[str, xr.Dataset]]:
    """Return the screened gauges, the settings and the group of findings, each from its own part of `OPTIONS`."""
    settings = replace(settings or Settings(), **taken(options, keywords_of(Settings)))
    opened, findings = screened_gauges(gauges, options, drops and settings.variant == "default", daily)
    return opened, settings, findings


def prepare(gauges: xr.Dataset, settings: Settings, lowest: float | None) -> tuple[Records, Settings]:
    """Return the usable stations' records, and the settings with their season filled in."""
    _require_columns(gauges, settings)
    records, season = gather_records(gauges, settings, lowest, settings.spatial and settings.rounding == "interval")
    table = records.stations
    has_data = records.n_days.to_numpy().sum(1) > 0
    needs_places = (settings.spatial or bool(settings.threshold_days)) and has_data.sum() > 1
    if not {"lon", "lat"} <= set(table):
        if needs_places:
            raise InputError("The gauges have no coordinates. Give --stations a table with station, lon and lat.")
        table = table.assign(lon=np.nan, lat=np.nan)

    lacking = {"data in the season": ~has_data}
    if needs_places:
        lacking["coordinates"] = table[["lon", "lat"]].isna().any(axis=1).to_numpy()
    lacking |= {name: ~is_usable(table[name].to_numpy(float)) for name in numeric_columns(settings)}
    lacking |= {name: as_labels(table[name]) == "" for name in label_columns(settings)}
    usable = np.ones(len(table), bool)
    for what, absent in lacking.items():
        if not (usable & ~absent).any():
            raise InputError(f"No usable station has {what}. Fill in the station table.")
        dropped = table.index[usable & absent]
        if len(dropped):
            warn(f"Left out {counted(len(dropped), 'station')} without {what}: {listed(dropped)}.")
        usable &= ~absent
    if needs_places and usable.sum() > 2 and len(table.loc[usable, ["lon", "lat"]].drop_duplicates()) == 1:
        warn("All the gauges have the same coordinates. Check the station table.")
    records = replace(records, stations=table).take(np.flatnonzero(usable))
    return records, replace(settings, months=season.months)


def _require_columns(gauges: xr.Dataset, settings: Settings) -> None:
    columns = [name for name in gauges.coords if name not in ("station", "time")]
    for name in (*numeric_columns(settings), *label_columns(settings)):
        if name not in columns:
            remedy = f"The columns are {listed(columns, 20)}" if columns else "Give a table with --stations"
            raise InputError(f"The stations have no column {name}. {remedy}.")
    for name in numeric_columns(settings):
        require_numbers(gauges[name], "The stations")
