"""Seasonal maxima in a future and a historical climate run: all that `dtc.hazard` asks of the analogue model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dtc.analogues.data.circulation import novel_share, novelty_problems
from dtc.analogues.fitting import StoredFit
from dtc.analogues.prediction import graph
from dtc.analogues.prediction.forcing import Forcing, open_forcing
from dtc.analogues.prediction.heavy_days import heavy_days
from dtc.analogues.prediction.maxima_moments import given_moments, simulated_moments
from dtc.analogues.prediction.native_rain import own_rain_of_both
from dtc.analogues.prediction.places import Places, places_of, target_of, warn_of_reach
from dtc.analogues.prediction.seasonal_maxima import CHANGE_SEASONS, Seasons
from dtc.analogues.preparation import MOST_GAUGES
from dtc.cluster.tasks import compute, task, unnamed
from dtc.cluster.threads import serial_blas
from dtc.io.cf.calendars import describe_months, month_lengths
from dtc.io.grids.field_lookup import FieldInput
from dtc.io.places.targets import TargetInput, target_coords
from dtc.io.provenance import identity_of, inputs_of, repeat_warnings
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError, counted, warn
from dtc.numerics.sphere import degrees_of
from dtc.numerics.typing import Bools, Floats

_LEAST_SEASONS, _FEW_SEASONS = 5, 15


class Moments(NamedTuple):
    """The means of a period's seasonal maxima and of their squares. An incomplete season is NaN."""

    by_season: Floats  # (run, season, moment, duration, place), averaged over the members
    by_member: Floats  # (half, twin, member, moment, duration, place), averaged over the runs and alternate seasons


class Shortfall(NamedTuple):
    """The regional correction to add to the log of the model's change in heavy rain."""

    by_member: Floats  # (twin, member)
    by_block: Floats  # each block of fitted days' contribution to its sampling error


class ProjectedMaxima(NamedTuple):
    """The seasonal maxima of two periods. The last axis of the moments is the flattened target."""

    future: Moments
    past: Moments
    shortfall: Shortfall
    own_rain: tuple[Floats, Floats] | None  # `by_season` of the climate model's own future and past rain
    places: xr.Dataset  # the target's coordinates, the flag `extrapolated`, and attributes that describe the projection
    placed: Bools  # (place,): false where the target has no coordinates
    settings: dict[str, Any]  # the fit's variant and months
    inputs: list[dict[str, str]]


def project_maxima(
    fit: xr.DataTree | PathLike,
    fields: FieldInput,
    historical: FieldInput,
    at: TargetInput | None,
    *,
    days: Sequence[int],
    years: tuple[int, int] | None,
    members: int,
    variables: str | Mapping[str, str] | None,
    resolution: float | None,
    seed: int,
    catalog_file: PathLike | None,
    reserved: Collection[str],
) -> ProjectedMaxima:
    """Simulate both runs, and return the moments of their seasonal maxima of totals over `days`, in ascending order.

    `reserved` names the dimensions that the target may not use. The other arguments are those of `dtc.hazard.change`.
    """
    stored = StoredFit.open(fit)
    if at is None and resolution is not None:
        raise InputError("--resolution goes with a box, such as --at=-4,40,2,43.")
    target, months = target_of(stored.rain, at, resolution, catalog_file, reserved), stored.settings.season
    _check_target(target)
    places = places_of(stored.rain, target, None)
    warn_of_reach(places, None, stored.rain)
    future, past = open_forcing(stored, fields, historical, variables, (None, None), catalog_file)
    assert past is not None
    if days[-1] > month_lengths(future.time)[np.array(months) - 1].sum() / 2:
        raise InputError(f"--durations: {days[-1]} days is over half of {describe_months(months)}. Give shorter ones.")
    future = _in_years(future, months, years)
    later, earlier = _seasons(future, past, months)
    repeat_warnings(stored.tree)

    model, everywhere = unnamed(stored.model), replace(places, rows=np.maximum(places.rows, 0))
    simulator = task(graph.simulator_at, model, unnamed(places.points), stored.rain.shape[1])
    spec = graph.SimulationSpec(model, simulator, everywhere, "", members, seed)
    periods = ((future, later, ""), (past, earlier, "historical"))
    tasks = [simulated_moments(spec, forcing, seasons, days, prefix) for forcing, seasons, prefix in periods]
    after, before, heavy = compute([*tasks, heavy_days(stored, spec)], "Projecting")
    for problem in novelty_problems(after.novelty):
        warn(problem)
    for run, option in ((after, "--fields"), (before, "--historical")):
        _require_seasons(int(np.isfinite(run.by_season[:, :, 0, 0, 0]).sum()), f"{option} has fields for")
    with serial_blas():
        shortfall = Shortfall(*heavy.shortfall(after.loading - before.loading))

    described = xr.Dataset({"extrapolated": places.extrapolated(target)}, target_coords(target))
    described.attrs = {
        "fit": identity_of(stored.tree),
        "future_years": later.years[[0, -1]].tolist(),
        "baseline_years": earlier.years[[0, -1]].tolist(),
        "runs": len(future.run_names()),
        "novel_share": novel_share(after.novelty),
        "heavy_day_factor": float(np.exp(shortfall.by_member.mean())),
        "reach_km": places.reach_km,
    }
    moments = Moments(after.by_season, after.by_member), Moments(before.by_season, before.by_member)
    own = _own_moments(future, past, months, days, everywhere)
    settings = {"variant": stored.settings.variant, "months": months}
    inputs = inputs_of(stored.tree, *future.source.archive.parts, *past.source.archive.parts, target)
    return ProjectedMaxima(*moments, shortfall, own, described, places.rows >= 0, settings, inputs)


def _check_target(target: xr.Dataset) -> None:
    is_placed = np.isfinite(target.lon + target.lat)
    if is_placed.size > MOST_GAUGES:
        raise InputError(
            f"--at has {is_placed.size:,} places, and the limit for factors is {MOST_GAUGES:,}. Give fewer, or leave "
            "it out: factors vary smoothly, and `dtc hazard levels` interpolates them."
        )
    if not is_placed.any():
        raise InputError("--at has no place with both lon and lat. Fill them in.")


def _in_years(forcing: Forcing, months: tuple[int, ...], span: tuple[int, int] | None) -> Forcing:
    """Keep the whole seasons that end within `span`, or the last 20 if it is None."""
    seasons = Seasons.of(forcing.time, months)
    years = seasons.years
    _require_seasons(len(years), "--fields has")
    chosen = years[-CHANGE_SEASONS:] if span is None else years[(years >= span[0]) & (years <= span[1])]
    if span is not None:
        held = f"--fields has seasons from {years[0]} to {years[-1]}, so --years={span[0]}-{span[1]} has"
        _require_seasons(len(chosen), held)
        if len(chosen) <= span[1] - span[0]:
            warn(f"{held} only {len(chosen)} of them, from {chosen[0]} to {chosen[-1]}.")
    return replace(forcing, time=forcing.time[(seasons.of_day >= 0) & np.isin(years[seasons.of_day], chosen)])


def _require_seasons(count: int, subject: str) -> None:
    if count < _LEAST_SEASONS:
        raise InputError(f"{subject} {counted(count, 'whole season')}, and a change needs {_LEAST_SEASONS}. Give more.")


def _seasons(future: Forcing, past: Forcing, months: tuple[int, ...]) -> tuple[Seasons, Seasons]:
    later, earlier = Seasons.of(future.time, months), Seasons.of(past.time, months)
    _require_seasons(len(earlier.years), "--historical has")
    if later.years[0] <= earlier.years[-1]:
        raise InputError(
            f"The future's seasons, {later.years[0]}-{later.years[-1]}, must come after the historical ones, "
            f"{earlier.years[0]}-{earlier.years[-1]}. Check --fields, --historical and --years."
        )
    fewest = min(len(later.years) * len(future.run_names()), len(earlier.years) * len(past.run_names()))
    if fewest < _FEW_SEASONS:
        warn(f"One period has only {fewest} seasons, so the factors are mostly sampling noise, with rough intervals.")
    return later, earlier


def _own_moments(
    future: Forcing, past: Forcing, months: tuple[int, ...], days: Sequence[int], places: Places
) -> tuple[Floats, Floats] | None:
    rains = own_rain_of_both(future, past, *degrees_of(places.points[places.rows]))
    if not rains:
        return None
    pairs = zip(rains, (future.time, past.time), strict=True)
    tasks = [given_moments(rain, time, Seasons.of(time, months), days) for rain, time in pairs]
    after, before = compute(tasks, "The climate model's own rain")
    return after, before
