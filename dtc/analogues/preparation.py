"""Align gauges and fields on the same days, and describe those days by their EOF loadings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.cluster.vq import vq

from dtc.analogues.data.circulation import Analogues, Days, Embedding, Library, candidates
from dtc.analogues.data.eof_projection import ArchiveFields
from dtc.analogues.data.eofs import EofBasis, fit_eofs
from dtc.analogues.settings import TRACE_MM, Settings, settings_from
from dtc.checks import words
from dtc.cluster.tasks import compute, task, unnamed
from dtc.io.cf.calendars import date_numbers, describe_months, format_date
from dtc.io.gauges.days import redated, utc_day_ends
from dtc.io.gauges.reader import GAUGE_READING, GaugeInput, screened
from dtc.io.grids.field_lookup import Archive, FieldInput
from dtc.io.grids.fields import Field, common_days
from dtc.io.provenance import inputs_of, warnings_of
from dtc.keywords import taken
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import cartesian_km, distance_km
from dtc.numerics.typing import Bools, Floats, Ints
from dtc.screening.gauges import SCREENING, screened_gauges

LEAST_DAYS = 80
MOST_GAUGES = 2000
_LEAST_REPORTS, _LEAST_AMOUNTS, _LEAST_WET = 30, 3, 20
_FEW_DAYS = 400
_DAYS_A_SEARCH = 2048
_FAR_KM = 1000.0


@dataclass(frozen=True)
class Inputs:
    rain: xr.DataArray  # (time, station), in memory, on the fields' days
    archive: Archive
    fields: list[Field]
    settings: Settings  # with the months and variables filled in
    described: list[dict[str, str]]
    findings: dict[str, xr.Dataset]  # of the screening, as a group of the fit


@dataclass(frozen=True)
class Training:
    rain: xr.DataArray
    days: Days
    source: ArchiveFields
    settings: Settings

    @property
    def bases(self) -> list[EofBasis]:
        return list(self.source.bases)

    @property
    def points(self) -> Floats:
        return cartesian_km(self.rain.lon.values, self.rain.lat.values)

    def at(self, stations: Bools) -> "Training":
        return replace(self, rain=_with_enough_data(self.rain[:, stations]))


def read_inputs(gauges: GaugeInput, fields: FieldInput, given: Settings | None, **options: Any) -> Inputs:
    """Read the gauges and fields on their common days. `options` are reading options and changes to the settings."""
    reading = taken(options, {**GAUGE_READING, **SCREENING})
    settings, catalog_file = settings_from(given, options), reading.get("catalog_file")
    opened, findings = screened_gauges(gauges, reading, drops=settings.variant == "default")
    for message in warnings_of(opened) if isinstance(gauges, xr.Dataset) else ():
        warn(message)
    if "lon" not in opened.coords or "lat" not in opened.coords:
        raise InputError("The gauges have no coordinates. Give --stations, a table with station, lon and lat.")
    if opened.sizes["station"] > MOST_GAUGES:
        raise InputError(
            f"There are {opened.sizes['station']:,} gauges, and the limit is {MOST_GAUGES:,}. Cut a grid down to "
            "the region with `dtc ingest grid --bbox`, or coarsen it."
        )
    opened = _on_utc_days(opened)
    archive = Archive.open(fields, "--fields", catalog_file)
    chosen = archive.predictors(words(settings.variables), words(settings.levels))
    chosen = [field.within(settings.region) for field in chosen] if settings.region else chosen
    runs = chosen[0].steps.sizes["run"]
    if runs > 1:
        raise InputError(f"--fields has {runs} runs. Fit to one reanalysis, and give ensembles to `simulate`.")
    time = common_days(chosen, "--fields")
    own, theirs = date_numbers(time), date_numbers(opened.time)
    time = time[np.isin(own, theirs) & np.isin(time.dt.month, settings.season)]
    if len(time) < LEAST_DAYS:
        spans = [f"{format_date(dates[0])} to {format_date(dates[-1])}" for dates in (theirs, own)]
        raise InputError(
            f"The gauges ({spans[0]}) and the fields ({spans[1]}) share {counted(len(time), 'day')} in "
            f"{describe_months(settings.season)}, and a fit needs {LEAST_DAYS}. Check --months, --start and --end."
        )
    rain = screened(opened.isel(time=np.searchsorted(theirs, date_numbers(time)))).precip.compute()
    rain = rain.assign_coords(time=time.values).transpose("time", "station")
    rain = rain.copy(data=np.where(rain < TRACE_MM, 0.0, rain).astype(np.float32, order="C"))
    unplaced = (rain.lon + rain.lat).isnull().values
    if unplaced.any():
        names = listed(rain.station.values[unplaced])
        warn(f"Left out {counted(int(unplaced.sum()), 'gauge')} with no coordinates: {names}.")
    rain = _with_enough_data(rain[:, ~unplaced])
    rain = rain[rain.notnull().any("station").values]
    present = tuple(np.unique(rain.time.dt.month).tolist())
    if settings.months is not None and present != settings.season:
        warn(f"Of {describe_months(settings.season)}, the gauges and fields share only {describe_months(present)}.")
    first = rain.isel(station=0)
    for field in chosen:
        if np.nanmin(distance_km(*field.places(), first.lon.item(), first.lat.item())) > _FAR_KM:
            warn(f"No cell of {field.name} is within {_FAR_KM:,.0f} km of {first.station.item()}. Check both places.")
    settings = replace(settings, months=present, variables=[field.name for field in chosen])
    return Inputs(rain, archive, chosen, settings, inputs_of(opened) + archive.inputs, findings)


def _on_utc_days(gauges: xr.Dataset) -> xr.Dataset:
    """Date each reading by the day in UTC that holds most of its hours, as the fields' days are dated."""
    ends = utc_day_ends(gauges)
    if np.isnan(ends).all():
        note("Each reading is paired with the fields of its own date. If it is a morning's reading, give --day-ends.")
    rain = redated(gauges.precip, ends, 24)
    return (
        gauges if rain.indexes["time"].equals(gauges.indexes["time"]) else rain.to_dataset().assign_attrs(gauges.attrs)
    )


def _with_enough_data(rain: xr.DataArray) -> xr.DataArray:
    """Drop the gauges that cannot be fitted, as they would also spoil the rain interpolated between the others."""
    reports, dry = rain.count("time").values, (rain == 0).sum("time").values
    amounts = np.array([len(np.unique(own[own > 0])) for own in rain.values.T])
    others_dry = np.median(dry / np.maximum(reports, 1)) > 0.2 if len(dry) else False
    faults = {
        f"under {_LEAST_REPORTS} days of data to fit": reports < _LEAST_REPORTS,
        f"under {_LEAST_AMOUNTS} different amounts of rain, as if stuck": amounts < _LEAST_AMOUNTS,
        "no dry day, as if the zeros were missing": (dry == 0) & others_dry,
    }
    kept = ~np.any(list(faults.values()), axis=0)
    wet = int((reports - dry)[kept].sum())
    if wet < _LEAST_WET:
        raise InputError(
            f"The usable gauges have {counted(wet, 'report')} of rain, and a fit needs {_LEAST_WET}. A gauge needs "
            f"{_LEAST_REPORTS} days and {_LEAST_AMOUNTS} different amounts. Give a longer record, or check --months."
        )
    told = np.zeros(len(kept), bool)
    for fault, has in faults.items():
        names = rain.station.values[has & ~told]
        if len(names):
            warn(f"Left out {counted(len(names), 'gauge')} with {fault}: {listed(names)}.")
        told |= has
    if not np.median(dry[kept]):
        warn("Most gauges have no dry day. If the input lists only wet days, add the zeros: absent days are missing.")
    return rain[:, kept]


def days_of(source: ArchiveFields, time: xr.DataArray, settings: Settings) -> Days:
    """Compute the loadings of these days in memory, from a reanalysis with one run."""
    embedding, read = Embedding.of(source.time, time, settings.steps)
    (loadings,) = compute([source.loadings(read).to_delayed()[0, 0, 0]], "Projecting fields")
    return embedding.embed(loadings[0])


def prepare(inputs: Inputs, chosen: Bools | slice = slice(None)) -> Training:
    """Compute the EOFs and loadings of the chosen days. Nothing is learnt from the other days."""
    rain, settings = inputs.rain[chosen], inputs.settings
    bases = [fit_eofs(field, rain.time, settings.eofs) for field in inputs.fields]
    source = ArchiveFields.of(inputs.archive, bases, inputs.fields)
    days = days_of(source, rain.time, settings)
    if lacking := int((~days.complete).sum()):
        warn(f"Left out {counted(lacking, 'day')} on which much of a field is missing.")
    if days.complete.sum() < LEAST_DAYS:
        raise InputError(f"{days.complete.sum()} days have both gauges and whole fields, and a fit needs {LEAST_DAYS}.")
    rain = _with_enough_data(rain[days.complete])
    if len(rain) < _FEW_DAYS:
        warn(f"{len(rain)} days are few: the fit is uncertain, and its rarest simulated days can be far too wet.")
    note(
        f"{counted(rain.shape[1], 'gauge')} and {listed(basis.name for basis in bases)} on "
        f"{counted(len(rain), 'day')} of {describe_months(settings.season)}."
    )
    return Training(rain, days.take(days.complete), source, settings)


def build_library(points: Floats, dates: Ints, settings: Settings, fixed: bool) -> tuple[Library, Analogues]:
    """Return the library of fitted days, and each fitted day's analogues.

    Each task searches for one block of days and returns only their nearest neighbours.
    """
    points = points.astype(np.float32)
    whole, rules = (unnamed(points), unnamed(dates)), (settings.neighbours, settings.window)
    blocks = [slice(first, first + _DAYS_A_SEARCH) for first in range(0, len(points), _DAYS_A_SEARCH)]
    found = compute([task(candidates, points[own], dates[own], *whole, *rules) for own in blocks], "Seeking analogues")
    positions, distances = map(np.concatenate, zip(*found, strict=True))
    library = Library.of(points, dates, *rules, distances)
    return library, library.select(positions, distances, fixed)


def centres(points: Floats, count: int) -> Floats:
    """Return up to `count` k-means centres, starting from points that lie far apart."""
    if not count:
        return points[:0]
    chosen: list[Floats] = []
    apart = np.linalg.norm(points - points.mean(0), axis=1) + 1
    while len(chosen) < count and apart.max() > 0:
        chosen.append(points[apart.argmax()])
        away = np.linalg.norm(points - chosen[-1], axis=1)
        apart = np.minimum(apart, away) if len(chosen) > 1 else away
    found = np.array(chosen)
    for _ in range(25):
        groups = vq(points, found)[0]
        found = np.array([points[groups == group].mean(0) for group in np.unique(groups)])
    return found
