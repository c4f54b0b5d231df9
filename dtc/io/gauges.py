"""Open daily rain gauges, from any supported source, in the one form that the models take."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.tasks import compute, task
from dtc.io import catalog
from dtc.io.arrays import engine_of, open_arrays
from dtc.io.calendars import select_period
from dtc.io.gauge_arrays import read_gauge_arrays
from dtc.io.gauge_tables import CHUNK_VALUES, GaugeOptions, Rows, assemble, read_long_table
from dtc.io.locations import Location, PathLike, find
from dtc.io.provenance import inputs_of, keeps_warnings, stamp
from dtc.io.targets import open_points
from dtc.io.units import Screened, report_screened, screen
from dtc.messages import InputError, counted, listed, warn
from dtc.numerics.arrays import Floats

GaugeInput = xr.Dataset | PathLike | Sequence[PathLike]
_PRECIP_ATTRS = {"standard_name": "lwe_thickness_of_precipitation_amount", "long_name": "daily rain", "units": "mm"}

# Table formats, tried in order. A provider's reader goes before the general one, and returns None
# for a file that is not its own.
TABLE_READERS: tuple[Callable[[Location, GaugeOptions], Rows | None], ...] = (read_long_table,)


@keeps_warnings
def open_gauges(
    source: GaugeInput,
    *,
    stations: xr.Dataset | PathLike | None = None,
    units: str | None = None,
    variable: str | None = None,
    date_order: str | None = None,
    start: str | None = None,
    end: str | None = None,
    catalog_file: PathLike | None = None,
) -> xr.Dataset:
    """Daily rain as lazy `precip(station, time)` in mm, with the station table's columns as coordinates.

    `source` is a long CSV, a NetCDF file, a Zarr store, a glob, a URL, `catalog:NAME?key=value`, a list of
    these, or a Dataset. Raises `InputError`, naming the place and the remedy, for what it cannot read.
    """
    options = GaugeOptions(units, variable, date_order)
    if isinstance(source, xr.Dataset):
        if "precip" in source and "units" not in source.precip.attrs and units is None:
            source = source.assign(precip=source.precip.assign_attrs(units="mm"))  # dtc's own form in memory
        gauges = _dataset([read_gauge_arrays(source, "The gauge data", options)], inputs_of(source))
    else:
        sources: Sequence[Any] = [source] if isinstance(source, str | os.PathLike) else list(source)
        chosen = {key: value for key, value in asdict(options).items() if value is not None}
        parts = [catalog.open_entry(s, catalog_file, "gauges", **chosen) for s in sources if catalog.is_entry(s)]
        if files := [location for s in sources if not catalog.is_entry(s) for location in find(s)]:
            parts.append(read_gauges(files, options))
        if not parts:
            raise InputError("No gauge file was given.")
        gauges = _dataset([part.precip for part in parts], inputs_of(*parts))
    if stations is not None:
        gauges = with_station_table(gauges, open_points(stations, catalog_file, need_identifiers=True))
    gauges = select_period(gauges, start, end)
    height = max(1, CHUNK_VALUES // gauges.sizes["time"])
    gauges["precip"] = gauges.precip.variable.chunk({"station": height, "time": -1})
    return stamp(gauges, "gauges", settings=asdict(options) | {"start": start, "end": end}, inputs=inputs_of(gauges))


def read_gauges(locations: Sequence[Location], options: GaugeOptions) -> xr.Dataset:
    arrays, tables = [], []
    for location in locations:
        if engine := engine_of(location):
            arrays.append(read_gauge_arrays(open_arrays(location, engine), location.name, options))
        else:
            tables.append(next(rows for reader in TABLE_READERS if (rows := reader(location, options))))
    if tables:
        arrays.append(assemble(tables))
    return _dataset(arrays, [location.describe() for location in locations])


def _dataset(parts: list[xr.DataArray], inputs: list[dict[str, str]]) -> xr.Dataset:
    precip = parts[0] if len(parts) == 1 else _merged(parts, listed(item["name"] for item in inputs))
    precip.attrs = dict(_PRECIP_ATTRS)
    return stamp(xr.Dataset({"precip": precip}, attrs={"featureType": "timeSeries"}), "gauges", inputs=inputs)


def _merged(parts: list[xr.DataArray], names: str) -> xr.DataArray:
    """Arrays that hold other stations or other days."""
    if len({type(part.time.values[0]) for part in parts}) > 1:
        raise InputError(f"{names} use different calendars. Read them apart.")
    stations = np.array(list(dict.fromkeys(name for part in parts for name in part.station.values)), object)
    time = functools.reduce(pd.Index.union, (part.indexes["time"] for part in parts))
    stacked = xr.concat([_widened(part, stations, time) for part in parts], "part").chunk(part=-1)
    highest, lowest = stacked.fillna(-np.inf).max("part"), stacked.fillna(np.inf).min("part")
    clashes = (highest - lowest > 1e-4).sum("time").compute()
    if clashes.any():
        where = listed(stations[clashes.values > 0])
        raise InputError(f"{names} give different amounts for the same days at {where}. Leave one file out.")
    merged = highest.where(highest > -np.inf)
    for part in parts:
        merged = _with_columns(merged, part.drop_vars("time").coords.to_dataset())
    return merged


def _widened(part: xr.DataArray, stations: np.ndarray, time: pd.Index) -> xr.DataArray:
    """On all the stations and days, missing where it has none. xarray's reindexing would cut it into slivers."""
    height = max(1, CHUNK_VALUES // len(time))
    rows, columns = (part.indexes[dim].get_indexer(labels) for dim, labels in (("station", stations), ("time", time)))
    padded = da.pad(part.chunk().data, ((0, 1), (0, 1)), constant_values=np.nan).rechunk((height, -1))
    values = padded[rows].rechunk((height, -1))
    values = values.map_blocks(np.take, columns, axis=1, chunks=(values.chunks[0], (len(time),)), dtype=float)
    return xr.DataArray(values, {"station": stations, "time": time}, ("station", "time"))


def _with_columns(data: Any, table: xr.Dataset) -> Any:
    """`data` with the table's columns. Stations that the table lacks keep what they had."""
    frame = table.to_dataframe().reindex(data.station.values)
    listed_here = np.isin(data.station.values, table.station.values)
    for name, column in frame.items():
        is_text = table[name].dtype.kind in "OSUT"
        values = column.fillna("").to_numpy(object) if is_text else column.to_numpy()
        if name in data.coords and (data[name].dtype.kind in "OSUT") == is_text:
            values = np.where(listed_here, values, data[name].values)
        data = data.assign_coords({name: ("station", values, table[name].attrs)})
    return data


def with_station_table(gauges: xr.Dataset, table: xr.Dataset) -> xr.Dataset:
    """Gauges with the table's columns. Stations found only in the table are kept, with no data."""
    name = listed(item["name"] for item in inputs_of(table)) or "The station table"
    own, known = list(gauges.station.values), set(table.station.values)
    unlisted = [station for station in own if station not in known]
    if len(unlisted) == len(own):
        raise InputError(
            f"{name} lists {listed(table.station.values, 3)}, but the gauges are {listed(own, 3)}. "
            "Use the same identifiers in both, leading zeros included."
        )
    if unlisted:
        warn(f"{name} does not list {counted(len(unlisted), 'gauge')}: {listed(unlisted)}.")
    facts = gauges.drop_dims("time")
    if without_data := sorted(known - set(own)):
        gauges = gauges.reset_coords(drop=True).reindex(station=np.array(own + without_data, object))
    gauges = _with_columns(_with_columns(gauges, facts), table)
    return stamp(gauges, "gauges", inputs=inputs_of(gauges, table))


def station_blocks(gauges: xr.Dataset) -> list[Delayed]:
    """The chunks of `open_gauges`' precip, each whole in time, as arguments for tasks."""
    return list(gauges.precip.data.to_delayed().ravel())


def screened(gauges: xr.Dataset) -> tuple[xr.Dataset, int, float]:
    """Gauges with impossible amounts as missing, which is said; the number of amounts left; the largest."""
    tallies = compute([task(_tally, block) for block in station_blocks(gauges)], "Checking gauges")
    report_screened([tally[0] for tally in tallies])
    clean = gauges.precip.data.map_blocks(_screened_block, dtype=float)
    gauges = gauges.assign(precip=gauges.precip.copy(data=clean))
    return gauges, sum(tally[1] for tally in tallies), max(tally[2] for tally in tallies)


def _screened_block(block: Floats) -> Floats:
    return screen(block)[0]


def _tally(block: Floats) -> tuple[Screened, int, float]:
    clean, counts = screen(block)
    return counts, int(np.isfinite(clean).sum()), float(np.nanmax(clean, initial=0.0))
