"""Tracks in NetCDF or Zarr: IBTrACS, CHAZ, and dtc's own."""

import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dtc.io.cf.units import KNOT
from dtc.io.storage.datasets import open_arrays
from dtc.io.storage.locations import Location
from dtc.io.tracks import ibtracs
from dtc.io.tracks.storm import Storm, storms_of
from dtc.messages import InputError, listed, warn

_CHAZ_TIME, _MOST_CHAZ_DAYS = "days since 1950-01-01", 100_000
_TIME_UNITS = re.compile(r"(days|hours|minutes|seconds) since (\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?)")


def read_track_arrays(
    location: Location, engine: str, at_once: int | None = None
) -> Iterator[tuple[str, list[Storm], xr.Dataset]]:
    """Yield the format's name, its storms and their data set. A catalogue comes about `at_once` storms at a time."""
    name = location.name
    with open_arrays(location, engine, chunks=None, decode_times=False) as data, location.reporting("read it"):
        if {"sid", "time", "usa_wind", "lon", "lat"} <= set(data.variables):
            yield "IBTrACS", _ibtracs(data, _times(data.time, name)), data
            return
        if {"Mwspd", "longitude", "latitude", "time"} <= set(data.variables):
            if "units" not in data.time.attrs and 0 <= data.time[:1].min() <= data.time[:1].max() < _MOST_CHAZ_DAYS:
                warn(f"{name}: time has no units, and is read as {_CHAZ_TIME}, as CHAZ writes it.")
                data.time.attrs["units"] = _CHAZ_TIME
            for first, part in slices(data, "stormID", at_once and -(-at_once // data.sizes.get("ensembleNum", 1))):
                yield "CHAZ", _chaz(part, _times(part.time, name), name, first), data
            return
        if {"storm", "time", "lon", "lat"} <= set(data.variables) and "lon" not in data.dims:
            for _, part in slices(data, "storm", at_once):
                yield "dtc's tracks", storms_of(part.assign_coords(time=_times(part.time, name)), name), data
            return
    raise InputError(
        f"{location.name} holds {listed(data.data_vars)}, and no tracks that dtc knows: in NetCDF it reads only "
        "IBTrACS, CHAZ and its own. Convert it to a CSV with storm, time, lon, lat and wind (m/s) or wind_kt."
    )


def slices(data: xr.Dataset, dim: str, length: int | None) -> Iterator[tuple[int, xr.Dataset]]:
    """Yield slices of this length along `dim`, each with the position at which it starts."""
    if not (length and data.sizes.get(dim)):
        yield 0, data
        return
    for first in range(0, data.sizes[dim], length):
        yield first, data.isel({dim: slice(first, first + length)})


def _times(time: xr.DataArray, name: str) -> xr.Variable:
    """Decode times by hand: CHAZ's units are not CF, and a catalogue's years may exceed the nanosecond range."""
    units = _TIME_UNITS.match(time.attrs.get("units", ""))
    if not units:
        raise InputError(f"{name}: time has no units such as 'days since 1950-01-01'. Add them.")
    if str(time.attrs.get("calendar")).lower() in ("noleap", "365_day", "360_day", "all_leap", "366_day"):
        raise InputError(f"{name}: time has the calendar {time.attrs['calendar']}. Convert it to the standard one.")
    minutes = time.values * {"days": 1440.0, "hours": 60.0, "minutes": 1.0, "seconds": 1 / 60}[units[1]]
    known = np.abs(minutes) < 1e11
    since = np.round(np.where(known, minutes, 0)).astype("timedelta64[m]")
    return xr.Variable(time.dims, np.where(known, np.datetime64(units[2], "s") + since, np.datetime64("NaT")))


def _ibtracs(data: xr.Dataset, time: xr.Variable) -> list[Storm]:
    columns = {}
    for name in (*ibtracs.NUMBERS, *ibtracs.TEXTS):
        if name in data.variables:
            values = data[name].values
            values = np.char.strip(values.astype(str)) if name in ibtracs.TEXTS else values.astype(float).round(4)
            columns[name] = np.broadcast_to(values if values.ndim == 2 else values[:, None], time.shape)
    fixes = ~np.isnat(time.values)
    return ibtracs.storms_from(
        (time.values[row, used], {name: values[row, used] for name, values in columns.items()})
        for row, used in enumerate(fixes)
        if used.any()
    )


def _chaz(data: xr.Dataset, time: xr.Variable, name: str, first: int) -> list[Storm]:
    """Make a storm of each intensity member of each track, for as long as that member has a wind."""
    order = ("stormID", "ensembleNum", "lifelength")
    lon, lat, times = (part.transpose(*order[::2]).values for part in (data.longitude, data.latitude, time))
    winds = data.Mwspd.variable.set_dims({order[1]: 1} | dict(data.Mwspd.sizes)).transpose(*order).values
    storms = []
    alive = (winds > 0) & (np.isfinite(lon) & np.isfinite(lat))[:, None]
    for track, member in np.argwhere(alive.any(2)).tolist():
        used = alive[track, member]
        year = int(data.year[track]) if "year" in data else int(str(times[track, used][0])[:4])
        values = np.full((used.sum(), 5), np.nan)
        values[:, :3] = np.column_stack([lon[track], lat[track], winds[track, member] * KNOT])[used]
        parent = f"CHAZ-{year}-{first + track:04d}"
        labels, share = {"realisation": name, "parent_track": parent}, 1 / winds.shape[1]
        storms.append(Storm(f"{parent}-{member:02d}", times[track, used], values, labels, year, track_share=share))
    return storms
