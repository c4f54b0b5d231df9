"""Change factors of return levels, with their draws, from an analogue projection."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dtc.analogues.fitting import StoredFit
from dtc.analogues.prediction import graph
from dtc.analogues.prediction.forcing import Forcing, open_drives
from dtc.analogues.prediction.heavy_days import heavy_days
from dtc.analogues.prediction.maxima_moments import given_moments, simulated_moments
from dtc.analogues.prediction.native_rain import own_rain
from dtc.analogues.prediction.places import Places, places_of, warn_of_reach
from dtc.analogues.prediction.seasonal_maxima import CHANGE_SEASONS, Seasons
from dtc.analogues.preparation import MOST_GAUGES
from dtc.analogues.summaries import novelty_problems
from dtc.checks import whole_number, year_span
from dtc.cluster.seeds import stream
from dtc.cluster.tasks import compute, task, unnamed
from dtc.cluster.threads import serial_blas
from dtc.hazard.climate_change.uncertainty import ANCHORS, SOURCES, Factor, given_factor, simulated_factor
from dtc.io.cf.calendars import describe_months, month_lengths
from dtc.io.cf.durations import DURATION_ATTRS, Durations, duration_name, parse_durations
from dtc.io.grids.coordinates import target_dims
from dtc.io.grids.field_lookup import FieldInput
from dtc.io.places.targets import TargetInput, open_target, target_coords
from dtc.io.provenance import identity_of, inputs_of, public_call, stamp, warnings_of
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError, counted, listed, warn
from dtc.numerics.mcmc.diagnostics import BOUNDS_95
from dtc.numerics.sphere import degrees_of
from dtc.numerics.typing import Floats

KIND = "hazard_change"
DURATIONS = "1d,2d,3d,5d,10d"
BOUNDS = dict(zip(("_lower", "_upper"), BOUNDS_95, strict=True))
_LEAST_SEASONS, _LEAST_MEMBERS = 5, 10
_FEW_SEASONS = 15
_OWN_NAMES = ("duration", "period", "draw", "source")


@public_call()
def change(
    fit: xr.DataTree | PathLike,
    fields: FieldInput,
    at: TargetInput | None = None,
    *,
    historical: FieldInput,
    years: str | Sequence[int] | None = None,
    durations: Durations = DURATIONS,
    members: int = 50,
    variables: str | Mapping[str, str] | None = None,
    resolution: float | None = None,
    seed: int = 0,
    catalog_file: PathLike | None = None,
) -> xr.Dataset:
    """By what `factor` the 2-year and 100-year levels change from a `historical` run to the climate run `fields`.

    `fit` is an analogue fit. `years`, as in "2081-2100", are those in which the future's seasons end; by default, the
    last 20. `at` is a grid, points, or a box with a `resolution`; by default, the fitted gauges. Give the result to
    `levels` or `table` as `change`. `model_factor` is that of the climate model's own rain, if both runs hold some.
    """
    members, seed = whole_number("members", members, _LEAST_MEMBERS, 1000), whole_number("seed", seed, 0)
    lengths, span = _lengths(durations), None if years is None else year_span("years", years)
    stored = StoredFit.open(fit)
    if not historical:
        raise InputError("A change needs its baseline. Give --historical, the same climate model's run for the past.")
    target = _target(stored, at, resolution, catalog_file)
    places, months = places_of(stored.rain, target, None), stored.settings.season
    warn_of_reach(places, None)
    future, past = open_drives(stored, fields, historical, variables, (None, None), catalog_file)
    assert past is not None
    if lengths[-1] > month_lengths(future.time)[np.array(months) - 1].sum() / 2:
        raise InputError(f"--durations: {lengths[-1]} days is over half of {describe_months(months)}. Give less.")
    future = _within(future, months, span)
    later, earlier = _seasons(future, past, months)
    for message in warnings_of(stored.tree):
        warn(message)

    model = unnamed(stored.model)
    generator = task(graph.generator_at, model, unnamed(places.points), stored.rain.shape[1])
    job = graph.SimulationSpec(model, generator, replace(places, rows=np.maximum(places.rows, 0)), "", members, seed)
    tasks = [
        simulated_moments(job, future, later, lengths, ""),
        simulated_moments(job, past, earlier, lengths, "historical"),
        heavy_days(stored, job),
    ]
    after, before, heavy = compute(tasks, "Projecting")
    for problem in novelty_problems(after.novelty):
        warn(problem)
    for streamed, option in ((after, "--fields"), (before, "--historical")):
        _require_seasons(int(np.isfinite(streamed.moments.by_season[:, :, 0, 0, 0]).sum()), f"{option} has fields for")
    with serial_blas():
        shortfall = heavy.shortfall(after.loading - before.loading)
        factor = simulated_factor(after.moments, before.moments, shortfall, stream(seed, "hazard", "change"))

    result = _laid_out(factor, _own_factor(future, past, months, lengths, job.places, seed), lengths, target, places)
    result.attrs = {
        "fit": identity_of(stored.tree),
        "future_years": later.years[[0, -1]].tolist(),
        "baseline_years": earlier.years[[0, -1]].tolist(),
        "runs": len(future.run_names()),
        "novel_share": float((after.novelty > 1).sum() / np.isfinite(after.novelty).sum()),
        "heavy_day_factor": float(np.exp(shortfall.by_member.mean())),
        "reach_km": places.reach_km,
    }
    settings: dict[str, Any] = {"variant": stored.settings.variant, "months": months, "years": span, "members": members}
    settings |= {"durations": [f"{length}d" for length in lengths], "variables": variables, "resolution": resolution}
    inputs = inputs_of(stored.tree, *future.source.archive.parts, *past.source.archive.parts, target)
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs)


def _lengths(durations: Durations) -> list[int]:
    """In days. One day is always among them, as it stands for anything shorter."""
    hours = parse_durations(durations)
    if broken := [duration_name(one) for one in hours if one % 24]:
        raise InputError(
            f"--durations {listed(broken)}: a projection has whole days only. Leave that out: "
            "`dtc hazard levels` gives a shorter duration the one-day factor, and says so."
        )
    return sorted({1, *(int(one // 24) for one in hours)})


def _target(
    fit: StoredFit, at: TargetInput | None, resolution: float | None, catalog_file: PathLike | None
) -> xr.Dataset:
    if at is None:
        if resolution is not None:
            raise InputError("--resolution goes with a box, such as --at -4,40,2,43.")
        return fit.rain.coords.to_dataset().drop_dims("time")
    target = open_target(at, resolution, catalog_file)
    if clash := set(target_dims(target)) & set(_OWN_NAMES):
        raise InputError(f"The target's lon and lat lie along {listed(clash)}. Rename that dimension.")
    if (count := int(np.prod([target.sizes[dim] for dim in target_dims(target)]))) > MOST_GAUGES:
        raise InputError(
            f"--at has {count:,} places, and factors are kept at {MOST_GAUGES:,} at most. Give fewer, or leave it out: "
            "factors vary smoothly, and `dtc hazard levels` interpolates them."
        )
    if not np.isfinite(target.lon + target.lat).any():
        raise InputError("--at has no place with both lon and lat. Fill them in.")
    return target


def _within(drive: Forcing, months: tuple[int, ...], span: tuple[int, int] | None) -> Forcing:
    seasons = Seasons.of(drive.time, months)
    years = seasons.years
    _require_seasons(len(years), "--fields has")
    chosen = years[-CHANGE_SEASONS:] if span is None else years[(years >= span[0]) & (years <= span[1])]
    if span is not None:
        held = f"--fields has seasons from {years[0]} to {years[-1]}, so --years {span[0]}-{span[1]} has"
        _require_seasons(len(chosen), held)
        if len(chosen) <= span[1] - span[0]:
            warn(f"{held} only {len(chosen)} of them, from {chosen[0]} to {chosen[-1]}.")
    return replace(drive, time=drive.time[(seasons.of_day >= 0) & np.isin(years[seasons.of_day], chosen)])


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
    fewest = min(len(own.years) * len(drive.run_names()) for own, drive in ((later, future), (earlier, past)))
    if fewest < _FEW_SEASONS:
        warn(f"One period has only {fewest} seasons, so the factors are mostly chance, and their intervals are rough.")
    return later, earlier


def _own_factor(
    future: Forcing, past: Forcing, months: tuple[int, ...], lengths: list[int], places: Places, seed: int
) -> Factor | None:
    if not (future.source.archive.rain_name() and past.source.archive.rain_name()):
        return None
    lon, lat = degrees_of(places.points[places.rows])
    try:
        tasks = [
            given_moments(
                own_rain(one.source.archive, one.time, lon, lat), one.time, Seasons.of(one.time, months), lengths
            )
            for one in (future, past)
        ]
    except InputError as error:
        warn(f"The climate model's own change is left out. {error}")
        return None
    after, before = compute(tasks, "The climate model's own rain")
    with serial_blas():
        return given_factor(after, before, stream(seed, "hazard", "own change"))


def _laid_out(factor: Factor, own: Factor | None, lengths: list[int], target: xr.Dataset, places: Places) -> xr.Dataset:
    dims, placed = target_dims(target), places.rows >= 0
    shape = tuple(target.sizes[dim] for dim in dims)
    result = xr.Dataset(coords=target_coords(target)).assign_coords(
        duration=("duration", 24.0 * np.array(lengths), DURATION_ATTRS),
        period=("period", list(ANCHORS), {"units": "years"}),
        source=np.array(SOURCES, object),
    )

    def add(name: str, values: Floats, meaning: str, *leading: str) -> None:
        values = np.where(placed, values, np.nan).astype(np.float32).reshape(*values.shape[:-1], *shape)
        result[name] = (*leading, "duration", "period", *dims), values, {"long_name": meaning, "units": "1"}

    for name, one, meaning in (
        ("factor", factor, "future return level over today's"),
        ("model_factor", own, "the factor of the climate model's own rain"),
    ):
        if one is not None:
            draws = np.exp(one.draws)
            add(name, draws.mean(0), meaning)
            for (suffix, level), bound in zip(
                BOUNDS.items(), np.quantile(draws, [*BOUNDS.values()], axis=0), strict=True
            ):
                add(name + suffix, bound, f"{meaning}: {level:.1%} point")
    add("log_factor", factor.draws, "draws of the log of the factor", "draw")
    add("variance", (factor.errors**2).mean(1), "variance of the log of the factor, by source", "source")
    far = (places.gauge_km > places.reach_km)[places.rows] & placed
    attrs = {"long_name": f"over {places.reach_km:,.0f} km from any gauge"}
    return result.assign(extrapolated=(dims, far.reshape(shape).astype(np.int8), attrs))
