"""Ensembles of daily rain at any places and over basins, from a reanalysis or a climate run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dtc.analogues.fitting import StoredFit
from dtc.analogues.prediction import graph, seasonal_maxima
from dtc.analogues.prediction.forcing import Forcing, open_drives
from dtc.analogues.prediction.native_rain import own_rain
from dtc.analogues.prediction.places import Places, places_of, warn_of_reach
from dtc.checks import number_within, whole, whole_number, within
from dtc.cluster.tasks import shared, task
from dtc.io.cf.calendars import date_numbers, format_date
from dtc.io.grids.coordinates import target_dims
from dtc.io.grids.field_lookup import FieldInput
from dtc.io.places.basins import BasinInput, Basins, open_basins
from dtc.io.places.targets import TargetInput, open_target, target_coords
from dtc.io.provenance import identity_of, inputs_of, public_call, stamp, warnings_of
from dtc.io.results.single_files import TABLE_DIMS
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import degrees_of

KIND = "analogues_rain"
_DEPTH = {"standard_name": "lwe_thickness_of_precipitation_amount", "units": "mm"}
_OWN_NAMES = ("run", "member", "time", "basin", "season", "historical_season")
_LEADING = ("run", "member", "time")
_M3_PER_MM_KM2 = 1000.0
_LEAST_MEMBERS_FOR_A_CHANGE = 20


@public_call(members=whole(1, 100_000), resolution=within(1e-4, 10))
def simulate(
    fit: xr.DataTree | PathLike,
    fields: FieldInput,
    at: TargetInput | None = None,
    *,
    historical: FieldInput | None = None,
    basins: BasinInput | None = None,
    members: int = 100,
    conditional: bool = False,
    variables: str | Mapping[str, str] | None = None,
    start: str | None = None,
    end: str | None = None,
    resolution: float | None = None,
    seed: int = 0,
    catalog_file: PathLike | None = None,
) -> xr.Dataset:
    """Lazy daily rain in mm, `precip(member, time, ...)`, and each day's `novelty`, on the fit's season of `fields`.

    `at` is a grid, a table of points, or a box with a `resolution` in degrees; by default, the fitted gauges.
    `basins`, GeoJSON, gives `basin_precip`, `basin_volume` and their seasonal maxima, and no fields unless `at` asks.
    `historical`, the same climate model's run for the past, removes its bias and is the baseline of the change.
    `conditional` simulates the fitted days given what the gauges reported. `variables` says what the fit's fields are
    called here, as in "psl=PSL". An ensemble of runs adds the dimension `run`.
    """
    members, seed = whole_number("members", members, 1, 100_000), whole_number("seed", seed, 0)
    stored, outlines = StoredFit.open(fit), None if basins is None else open_basins(basins)
    if resolution is not None and at is None and basins is None:
        raise InputError("--resolution goes with --basins, or with a box such as --at -4,40,2,43.")
    target = _target(stored, at, outlines, resolution, catalog_file)
    cell = None if resolution is None else number_within("resolution", resolution, 1e-4, 10)
    places = places_of(stored.rain, target, outlines, cell)
    warn_of_reach(places, outlines)
    drive, past = open_drives(stored, fields, historical, variables, (start, end), catalog_file)
    drive = _on_fitted_days(drive, stored) if conditional else drive
    for message in warnings_of(stored.tree):
        warn(message)

    identity = identity_of(stored.tree)
    model, named = shared(stored.model, identity), tokenize(identity, places.points, places.rows, places.shares.data)
    generator = task(graph.generator_at, model, shared(places.points, named), stored.rain.shape[1])
    job = graph.SimulationSpec(model, generator, places, named, members, seed)
    observed = stored.rain.values if conditional else None
    outputs, novelty = graph.ensemble(job, *drive.loadings(), drive.run_names(), observed)

    result = xr.Dataset(coords={"member": np.arange(members), "time": drive.time.values})
    result["novelty"] = ("run", "time"), novelty, {"long_name": "distance to the nearest analogue; over 1 is novel"}
    if target is not None:
        result = _with_fields(result, outputs[..., : len(places.rows)], target, places)
    if outlines is not None:
        result = _with_basins(result, outputs[..., len(places.rows) :], outlines)
    result = result.squeeze("run") if drive.source.runs is None else result.assign_coords(run=drive.source.runs)
    if outlines is not None:
        result = _with_maxima(result, job, drive, past, stored.settings.season)
    main = result["precip" if outlines is None else "basin_precip"]
    result.attrs |= {"fit": identity, TABLE_DIMS: " ".join(map(str, main.dims))}
    settings = {"variant": stored.settings.variant, "months": stored.settings.season, "members": members}
    settings |= {"conditional": conditional, "adjusted": past is not None, "variables": variables}
    settings |= {"start": start, "end": end, "resolution": resolution}
    inputs = inputs_of(stored.tree, *drive.source.archive.parts, *(past.source.archive.parts if past else ()))
    inputs += (inputs_of(target) if target is not None else []) + (outlines.inputs if outlines else [])
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs)


def _target(
    fit: StoredFit,
    at: TargetInput | None,
    basins: Basins | None,
    resolution: float | None,
    catalog_file: PathLike | None,
) -> xr.Dataset | None:
    if at is None:
        return None if basins else fit.rain.coords.to_dataset().drop_dims("time")
    target = open_target(at, resolution, catalog_file)
    if clash := set(target_dims(target)) & set(_OWN_NAMES):
        raise InputError(f"The target's lon and lat lie along {listed(clash)}. Rename that dimension.")
    return target


def _on_fitted_days(drive: Forcing, fit: StoredFit) -> Forcing:
    refusal = InputError("--conditional takes the gauges of real days, so it needs the reanalysis of the fit itself.")
    if drive.adjustment is not None or drive.source.runs is not None:
        raise refusal
    fitted = date_numbers(fit.rain.time)
    time = drive.time[np.isin(date_numbers(drive.time), fitted)]
    if not len(time):
        span = f"{format_date(fitted[0])} to {format_date(fitted[-1])}"
        raise InputError(f"--conditional takes the gauges of the fitted days, {span}, and none of those is asked for.")
    sample = drive.source.check(time, None)
    if not np.allclose(sample, fit.loadings[np.searchsorted(fitted, date_numbers(time))[: len(sample)]], atol=0.1):
        raise refusal
    if others := len(drive.time) - len(time):
        note(f"Left out {counted(others, 'day')} that the fit has no gauges for.")
    return replace(drive, time=time)


def _with_fields(result: xr.Dataset, rain: da.Array, target: xr.Dataset, places: Places) -> xr.Dataset:
    dims = target_dims(target)
    shape = tuple(target.sizes[dim] for dim in dims)
    far = (places.gauge_km > places.reach_km)[places.rows] & (places.rows >= 0)
    result["precip"] = (*_LEADING, *dims), rain.reshape(*rain.shape[:3], *shape), _DEPTH | {"long_name": "daily rain"}
    meaning = {"long_name": f"over {places.reach_km:,.0f} km from any gauge"}
    result["extrapolated"] = dims, far.reshape(shape).astype(np.int8), meaning
    return result.assign_coords(target_coords(target))


def _with_basins(result: xr.Dataset, depths: da.Array, basins: Basins) -> xr.Dataset:
    result = result.assign_coords(
        basin=np.array(basins.names, object), area=("basin", basins.area_km2, {"units": "km2"})
    )
    result["basin_precip"] = (
        (*_LEADING, "basin"),
        depths,
        _DEPTH | {"long_name": "daily rain, as a mean over the basin"},
    )
    volumes = depths * (basins.area_km2 * _M3_PER_MM_KM2).astype(np.float32)
    result["basin_volume"] = (*_LEADING, "basin"), volumes, {"long_name": "daily volume of rain", "units": "m3"}
    return result


def _with_interval(
    result: xr.Dataset, name: str, dims: tuple[str, ...], values: da.Array, attrs: dict[str, Any]
) -> None:
    for index, (suffix, remark) in enumerate((("", ""), ("_lower", ": 2.5% bound"), ("_upper", ": 97.5% bound"))):
        result[name + suffix] = dims, values[index], attrs | {"long_name": attrs["long_name"] + remark}


def _with_maxima(
    result: xr.Dataset, job: graph.SimulationSpec, drive: Forcing, past: Forcing | None, months: tuple[int, ...]
) -> xr.Dataset:
    seasons = seasonal_maxima.Seasons.of(drive.time, months)
    if not len(seasons.years):
        note("No season is whole, so there are no seasonal maxima.")
        return result
    # From the very array that is stored, so that --resume can read its finished blocks.
    depths, is_one_run = result.basin_precip.data, drive.source.runs is None
    own = seasons.maxima(depths[None] if is_one_run else depths)
    wettest = _DEPTH | {"long_name": "the season's wettest day"}
    result = result.assign_coords(season=("season", seasons.years, {"long_name": "the year in which the season ends"}))
    result["basin_max"] = (*result.basin_precip.dims[:-2], "season", "basin"), own[0] if is_one_run else own, wettest
    _with_interval(result, "seasonal_max", ("season", "basin"), seasonal_maxima.bands(own), wettest)
    if past is None:
        return result
    before = seasonal_maxima.Seasons.of(past.time, months)
    later = seasons.years[-seasonal_maxima.CHANGE_SEASONS :]
    if min(len(later), len(before.years)) < seasonal_maxima.LEAST_SEASONS or later[0] <= before.years[-1]:
        note(f"A change needs {seasonal_maxima.LEAST_SEASONS} whole seasons of each run, one period after the other.")
        return result

    if job.members < _LEAST_MEMBERS_FOR_A_CHANGE:
        warn(f"With under {_LEAST_MEMBERS_FOR_A_CHANGE} members, the change is noisy and its interval too narrow.")
    earlier = before.maxima(
        graph.ensemble(job, *past.loadings(), past.run_names("historical"))[0][..., len(job.places.rows) :]
    )
    result = result.assign_coords(historical_season=before.years)
    _with_interval(result, "historical_max", ("historical_season", "basin"), seasonal_maxima.bands(earlier), wettest)
    percent = {"long_name": "change in the mean seasonal maximum", "units": "percent"}
    _with_interval(result, "max_change", ("basin",), seasonal_maxima.change(own, earlier, job.seed), percent)
    result.attrs["change_periods"] = f"{later[0]}-{later[-1]} against {before.years[0]}-{before.years[-1]}"
    if drive.source.archive.rain_name() and past.source.archive.rain_name():
        used = np.unique(job.places.shares.indices)
        where = (*degrees_of(job.places.points[used]), job.places.shares[:, used])
        try:
            future, historical = (
                split.maxima(own_rain(one.source.archive, one.time, *where)[:, None])
                for split, one in ((seasons, drive), (before, past))
            )
        except InputError as error:
            warn(f"The climate model's own change is left out. {error}")
        else:
            percent["long_name"] += " of the climate model's own rain"
            _with_interval(
                result, "model_max_change", ("basin",), seasonal_maxima.change(future, historical, job.seed), percent
            )
    return result
