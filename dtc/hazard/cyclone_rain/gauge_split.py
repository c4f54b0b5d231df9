"""Remove cyclone days from gauge records, so that the other rain can be fitted alone."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dtc.checks import within, year_span
from dtc.cluster.tasks import compute, task
from dtc.cyclones.prediction.accumulations import hourly_centres
from dtc.io.cf import calendars
from dtc.io.cf.accumulation import DAY, step_days, step_of
from dtc.io.gauges.days import utc_day_ends
from dtc.io.gauges.reader import GAUGE_READING, GaugeInput, open_gauges, screened, station_blocks
from dtc.io.provenance import inputs_of, public_call, stamp
from dtc.io.tracks.catalogue_years import Calendar, Period
from dtc.io.tracks.reader import TrackInput, gather
from dtc.io.tracks.storm import Storm
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import EARTH_RADIUS_KM, cartesian_km, longitude_near
from dtc.numerics.typing import Bools, Floats, Ints

MARK = "cyclone_days"  # a column of the station table, and so of any fit to these gauges
_SUMS = ("n_days", "n_cyclone_days", "rain_mm", "cyclone_rain_mm", "n_heaviest", "n_heaviest_cyclone", "n_records")


@dataclass(frozen=True)
class _Passages:
    """The centres of all storms at every hour."""

    hours: Floats  # since 1970, in UTC
    points: Floats
    radius_km: float
    margin_hours: float

    def days_near(self, lon: Floats, lat: Floats, ends: Floats, days: Ints) -> Bools:
        """Return the cyclone days as (station, day). Each ends at the hour `ends` in UTC, plus the margin."""
        chord = 2 * EARTH_RADIUS_KM * np.sin(self.radius_km / (2 * EARTH_RADIUS_KM))
        found = KDTree(self.points).query_ball_point(cartesian_km(lon, lat), chord)
        shifts = np.unique([*np.arange(-self.margin_hours, self.margin_hours, 24), self.margin_hours])
        local = (self.hours[near] + (24 - end) for near, end in zip(found, ends, strict=True))
        return np.array([np.isin(days, ((hours[:, None] + shifts) // 24).astype(int)) for hours in local])


@public_call(GAUGE_READING, radius=within(10, 2000), margin=within(0, 120))
def split(
    gauges: GaugeInput,
    tracks: TrackInput,
    *,
    radius: float = 500.0,
    margin: float = 12.0,
    track_years: str | None = None,
    track_units: str | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Remove cyclone rain from gauge records, so that `dtc.extremes.fit` can fit the other rain alone.

    A cyclone day becomes an observed, dry day. Days outside the tracks' years cannot be classified, and are left out.

    Parameters
    ----------
    gauges : path, list of paths or xarray.Dataset
        Anything that `dtc.open_gauges` takes or returns. Every gauge needs a longitude and a latitude.
    tracks : path, list of paths, pandas.DataFrame or xarray.Dataset
        Observed tracks: anything that `dtc.open_tracks` takes or returns. `date_order` and `catalog_file` apply to
        them too.
    radius : float, default 500
        A day is a cyclone day if a centre comes within this many km of the gauge, from 10 to 2,000.
    margin : float, default 12
        The hours before and after the gauge's day that also count, from 0 to 120.
    track_years : str, optional
        The years for which the tracks hold every storm, such as "1950-2024". The default is their first to their last.
    track_units : str, optional
        The units of a plain track table, such as "wind=kt,rmax=nmi".

    Returns
    -------
    xarray.Dataset
        Gauges, with lazy `precip(station, time)` in mm and each gauge's count of `cyclone_days`. The attributes count
        the days and the rain that were removed.

    Examples
    --------
    >>> import pandas as pd
    >>> gauges, _ = dtc.extremes.generate(stations=3, years=5)
    >>> time = pd.date_range(gauges.time.values[200], periods=3, freq="6h")
    >>> track = pd.DataFrame({"storm": "A", "time": time, "lon": float(gauges.lon[0]), "lat": float(gauges.lat[0])})
    >>> other = dtc.hazard.split(gauges, track.assign(wind=30.0))
    >>> int(other.cyclone_days[0]) > 0
    True
    """
    gauges = open_gauges(gauges, **reading)
    _require_classifiable(gauges)
    storms, inputs = gather([tracks], track_units, reading.get("date_order"), reading.get("catalog_file"))
    gauges = screened(_within(gauges, *_years(storms, track_years)))

    middles, points = map(np.concatenate, zip(*map(hourly_centres, storms), strict=True))
    days, hours = _days(gauges.time), middles.astype("datetime64[m]").astype(float) / 60
    lon, lat = gauges.lon.values.astype(float), gauges.lat.values.astype(float)
    close = np.isfinite(KDTree(cartesian_km(lon, lat)).query(points, distance_upper_bound=radius)[0])
    passages = _Passages(hours[close], points[close], radius, margin)
    rain = gauges.precip.data
    places = (da.from_array(axis[:, None], (rain.chunks[0], 1)) for axis in (lon, lat, _day_ends(gauges)))
    is_cyclone = da.map_blocks(_classified, *places, passages, days, chunks=rain.chunks, meta=np.empty((0, 0), bool))

    pairs = zip(station_blocks(gauges), is_cyclone.to_delayed().ravel(), strict=True)
    sums = np.vstack(compute([task(_sums, *pair, days) for pair in pairs], "Classifying days"))
    facts = dict(zip(_SUMS, sums.sum(0).round(1).tolist(), strict=True))
    facts = {key: int(value) if key.startswith("n_") else value for key, value in facts.items()}
    if not facts["n_cyclone_days"]:
        warn(f"No storm comes within {radius:g} km of a gauge on a day that it observed. Check --tracks.")
    other = gauges.precip.copy(data=da.where(is_cyclone & ~da.isnan(rain), 0.0, rain))
    result = gauges.assign(precip=other).assign_coords({MARK: ("station", sums[:, 1])})
    settings = {"radius": radius, "margin": margin, "track_years": track_years}
    return stamp(result.assign_attrs(facts), "gauges", settings=settings, inputs=[*inputs_of(gauges), *inputs])


def _require_classifiable(gauges: xr.Dataset) -> None:
    if MARK in gauges.coords:
        raise InputError("These gauges have been split already. Give the whole records.")
    if calendars.UNDATED in gauges.time.attrs:
        raise InputError("These gauges have day numbers but no dates, so no storm can be matched to them. Add dates.")
    placed = (gauges.lon + gauges.lat).notnull().values if {"lon", "lat"} <= set(gauges.coords) else False
    if not np.all(placed):
        unplaced = gauges.station.values[~np.broadcast_to(placed, gauges.station.shape)]
        raise InputError(f"There is no lon and lat for {listed(unplaced, 4)}. Give them with --stations.")


def _years(storms: list[Storm], stated: str | None) -> tuple[int, int]:
    if synthetic := [storm.id for storm in storms if "realisation" in storm.labels]:
        raise InputError(f"{synthetic[0]} is a synthetic storm, which rained on no gauge. Give observed tracks.")
    if stated is not None:
        return year_span("track_years", stated, "1950-2024", digits=4)
    calendar = Calendar(Period())
    for storm in storms:
        calendar.add(storm, "tracks")
    (first, last), (run,) = calendar.extent, calendar.runs.values()
    if calendar.seems_selected(last - first + 1, len(run.years)):
        warn(
            f"Only {len(run.years):,} of the years from {first} to {last} have a track. If storms are missing, their "
            "rain stays in the gauges, and will be counted twice."
        )
    return first, last


def _within(gauges: xr.Dataset, first: int, last: int) -> xr.Dataset:
    years = _days(gauges.time).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    inside = np.flatnonzero((years >= first) & (years <= last))
    if not len(inside):
        raise InputError(
            f"The gauges run from {years[0]} to {years[-1]}, and the tracks from {first} to {last}. Give tracks of "
            "the gauges' years."
        )
    if outside := len(np.unique(np.delete(_days(gauges.time), inside))):
        warn(
            f"Left out {counted(outside, 'day')} outside the tracks' years, {first} to {last}, which cannot be "
            "classified. If those years had no storm, give --track-years."
        )
    else:
        note(f"The tracks are taken to hold every storm from {first} to {last}.")
    return gauges.isel(time=slice(inside[0], inside[-1] + 1))


def _day_ends(gauges: xr.Dataset) -> Floats:
    """Return the hour in UTC at which each gauge's day ends. Where that is not known, it is the solar midnight."""
    ends = utc_day_ends(gauges)
    if unknown := int(np.isnan(ends).sum()):
        note(f"The day of {counted(unknown, 'gauge')} is taken to end at local midnight. If not, give --day-ends.")
    return np.where(np.isnan(ends), 24 - longitude_near(gauges.lon.values.astype(float)) / 15, ends)


def _days(time: xr.DataArray) -> Ints:
    """Return the day of each time step, counted from 1970 in the standard calendar."""
    behind = 0 if step_of(time) == DAY else calendars.day_numbers(time) - step_days(time)
    return calendars.everyday_numbers(time) - behind


def _classified(lon: Floats, lat: Floats, ends: Floats, passages: _Passages, days: Ints) -> Bools:
    return passages.days_near(lon[:, 0], lat[:, 0], ends[:, 0], days)


def _sums(rain: Floats, is_cyclone: Bools, days: Ints) -> Floats:
    """Return `_SUMS` for each station. A gauge's heaviest days are its N wettest, where N is its number of years."""
    starts = np.unique(days, return_index=True)[1]
    seen, is_cyclone = np.logical_or.reduceat(np.isfinite(rain), starts, axis=1), is_cyclone[:, starts]
    daily = np.add.reduceat(np.nan_to_num(rain), starts, axis=1)
    rows = []
    for amounts, observed, own in zip(daily, seen, is_cyclone & seen, strict=True):
        heaviest = np.argsort(-amounts, kind="stable")[: min(int(np.ceil(observed.sum() / 366)), (amounts > 0).sum())]
        counts = len(heaviest), own[heaviest].sum(), own[heaviest[:1]].sum()
        rows.append([observed.sum(), own.sum(), amounts.sum(), amounts[own].sum(), *counts])
    return np.array(rows, float)
