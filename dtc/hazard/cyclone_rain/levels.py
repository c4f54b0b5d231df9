"""Return levels of cyclone rain, from a catalogue of tracks and a cyclone fit."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dtc.checks import above, numbers, whole, within
from dtc.cyclones.prediction.accumulations import CAUTION, RainModel
from dtc.hazard.cyclone_rain.catalogue import Catalogue, Frequency, Survey
from dtc.hazard.cyclone_rain.event_table import EventFile, claim
from dtc.hazard.cyclone_rain.exceedance_counts import CountSpec, tile_rates
from dtc.hazard.cyclone_rain.exceedance_rates import DEPTHS, Rates
from dtc.hazard.cyclone_rain.sites import SiteLayout, Tile
from dtc.io.cf.durations import DURATION_ATTRS, Durations, duration_name, parse_durations
from dtc.io.grids.coordinates import target_dims
from dtc.io.places.basins import BasinInput, open_basins
from dtc.io.places.targets import TargetInput, open_target
from dtc.io.provenance import public_call, stamp
from dtc.io.results.single_files import TABLE_DIMS
from dtc.io.storage.locations import PathLike
from dtc.io.tracks.catalogue_years import Period
from dtc.io.tracks.reader import TrackInput
from dtc.io.tracks.streaming import through_pieces
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.compiled.simd import LANES

KIND, EVENTS_KIND = "hazard_cyclones", "hazard_events"
_PERIODS = (2.0, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0, 1000.0)
_SURE_EXCEEDANCES = 3  # in the catalogue's years, of a level that is not warned of
_MOST_CURVES = 1_500_000
_OWN_NAMES = ("duration", "period", "depth", "whole_days")
_LEVELS = {
    "return_level": "cyclone rain passed once in the period on average",
    "return_level_sd": "its standard deviation, from the sampling of storms",
    "return_level_lower": "its lower 95% bound",
    "return_level_upper": "its upper 95% bound",
}


@public_call(
    periods=above(0),
    members=whole(1, 1024),
    years=within(1, 1e9),
    frequency=within(1e-6, 1000),
    events_above=within(0, 5000),
)
def cyclones(
    fit: xr.DataTree | PathLike,
    tracks: TrackInput,
    at: TargetInput | None = None,
    *,
    basins: BasinInput | None = None,
    resolution: float | None = None,
    durations: Durations = "1d",
    periods: str | float | Iterable[float] | None = None,
    members: int | None = None,
    years: float | None = None,
    frequency: float | None = None,
    start: str | None = None,
    end: str | None = None,
    events: PathLike | None = None,
    events_above: float = 1.0,
    overwrite: bool = False,
    track_units: str | None = None,
    date_order: str | None = None,
    catalog_file: PathLike | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Return levels in mm, with 95% intervals, of a storm's most rain in each duration and of its total.

    They lie along `duration` (hours; infinite for the total), `period`, and the places `at` or the `basins`. Each storm
    of the `tracks` from `start` to `end` gets 16 `members`. Their years are counted, unless `years` or the `frequency`
    of storms a year is stated, or each has an annual rate. No period may be longer. `events` names a CSV for each
    storm, member and place with a total of `events_above` mm or more; `overwrite` replaces an earlier one.
    The result is not lazy: the tracks are streamed through the active Dask client, and no field is kept.
    """
    period, stated, hours = Period(start, end), Frequency(years, frequency), _hours(durations)
    model, least_mm = RainModel.open(fit), None if events is None else events_above
    job = CountSpec(hours, members or (1 if model.is_baseline else LANES), seed, least_mm)
    layout = _layout(at, basins, resolution, catalog_file, job)
    output = None if events is None else claim(events, overwrite)
    _warn_of_fit(model)

    with ExitStack() as files:
        scratch = files.enter_context(tempfile.TemporaryFile())
        surveyed = partial(Survey.of, period=period, places=KDTree(layout.points), model=model, scratch=scratch)
        survey = through_pieces(surveyed, tracks, track_units, date_order, catalog_file)
        catalogue = Catalogue.of(survey, stated)
        chosen = _periods(periods, catalogue.years)
        _describe(catalogue, model.reach_km)
        table = None if output is None else EventFile(files.enter_context(tempfile.TemporaryFile()))
        if table is not None:
            table.begin(layout.labels, job.hours)
        result = _assembled(tile_rates(model, catalogue, layout, job, table), layout, job, chosen)

        result.attrs = {
            "fit": model.identity,
            "caution": CAUTION,
            "years": catalogue.years,
            "n_storms": survey.n_storms,
            "n_storms_in_reach": survey.near.count,
            TABLE_DIMS: " ".join(map(str, result.return_level.dims)),
        } | ({} if table is None else {"n_event_rows": table.n_rows})
        settings = {"durations": list(map(duration_name, job.hours)), "periods": chosen, "members": job.members}
        settings |= {"years": years, "frequency": frequency, "start": start, "end": end, "events_above": least_mm}
        inputs = [*model.inputs, *survey.inputs.values(), *layout.inputs]
        if output is not None and table is not None:
            facts = xr.Dataset(attrs={"years": catalogue.years, "caution": CAUTION})
            table.save(output, stamp(facts, EVENTS_KIND, settings=settings, seed=seed, inputs=inputs))
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs)


def window_name(hours: float) -> str:
    return "total" if np.isinf(hours) else duration_name(hours)


def require_supported(periods: tuple[float, ...], years: float) -> None:
    """A longer period's level lies beyond all that the catalogue's storms do, however many members each has."""
    if max(periods) > years * (1 + 1e-9):
        raise InputError(
            f"--periods {max(periods):g}: the cyclone tracks stand for {years:,.6g} year{'s' * (years != 1)}, and "
            "support no longer period. Ask for shorter ones, use a longer catalogue or, if it stands for more years, "
            "state them with `hazard cyclones --years`."
        )
    if max(periods) > (sure := years / _SURE_EXCEEDANCES):
        warn(
            f"The levels for periods over {round(sure, 1):,g} years rest on a few storms of the tracks' {years:,.6g} "
            "years. Read their upper bounds too, or use a longer catalogue."
        )


def _periods(asked: str | float | Iterable[float] | None, years: float) -> tuple[float, ...]:
    supported = tuple(period for period in _PERIODS if period <= years / _SURE_EXCEEDANCES)
    periods = (supported or _PERIODS[:1]) if asked is None else numbers(asked)
    require_supported(periods, years)
    return periods


def _hours(durations: Durations) -> tuple[float, ...]:
    """The total is always given, and may be named."""
    parts = durations.split(",") if isinstance(durations, str) else durations
    named = [part for part in parts if str(part).strip().lower() != "total"] if isinstance(parts, Iterable) else [parts]
    hours = parse_durations(named) if named else ()
    if broken := [duration_name(length) for length in hours if length % 1]:
        raise InputError(f"--durations {','.join(broken)}: cyclone rain is hourly. Give whole hours.")
    return hours


def _layout(
    at: TargetInput | None,
    basins: BasinInput | None,
    resolution: float | None,
    catalog_file: PathLike | None,
    job: CountSpec,
) -> SiteLayout:
    if basins is not None and at is None and resolution is None:
        return SiteLayout.of_basins(open_basins(basins))
    if basins is not None or at is None:
        raise InputError("Give either places, with --at, or --basins. For both, run the command twice.")
    target = open_target(at, resolution, catalog_file)
    if clash := set(target_dims(target)) & {*_OWN_NAMES, "time"}:
        raise InputError(f"The target's lon and lat lie along {listed(clash)}. Give places that stay put.")
    count, most = np.prod([target.sizes[dim] for dim in target_dims(target)]), _MOST_CURVES // len(job.windows)
    if count > most:
        raise InputError(
            f"The target has {count:,} places, over the {most:,} whose curves can be held. Cyclone hazard is smooth, "
            "so 0.1 degree is fine enough: raise --resolution, or ask for fewer --durations."
        )
    return SiteLayout.of_target(target)


def _warn_of_fit(model: RainModel) -> None:
    if model.is_baseline:
        warn("R-CLIPER gives every storm its average rain, so its return levels are far too low. Use it to compare.")
    elif model.variant == "paper":
        warn("The paper's variant is far too wet away from a storm's centre. Use its return levels only to compare.")
    elif model.is_uncalibrated:
        warn(
            "The cyclone fit is not calibrated on observed totals, so its storm totals spread too widely and its rare "
            "levels are unreliable. Fit again with --totals."
        )


def _describe(catalogue: Catalogue, reach_km: float) -> None:
    survey = catalogue.survey
    tracks = f" ({survey.calendar.n_tracks:,.6g} tracks, in their members)" * bool(survey.n_members)
    how = "by their stated rates are worth" if survey.n_rated else "stand for"
    note(
        f"{counted(survey.n_storms, 'storm')}{tracks} {how} {catalogue.years:,.6g} years; "
        f"{survey.near.count:,} come within {reach_km:g} km."
    )
    if not survey.near.count:
        warn(f"No storm comes within {reach_km:g} km, so all levels are zero. Check the places, and --tracks.")
    survey.audit.report(survey.near)


def _assembled(
    tiles: Iterator[tuple[Tile, Rates]], layout: SiteLayout, job: CountSpec, periods: tuple[float, ...]
) -> xr.Dataset:
    n_sites, sliding, n_depths = len(layout.labels), len(job.durations), 2
    rates = np.full((2, len(job.windows), len(DEPTHS), n_sites), np.nan, np.float32)
    levels = np.full((len(_LEVELS), sliding, len(periods), n_sites), np.nan)
    for tile, own in tiles:
        rates[..., tile.positions] = own
        n_depths = max(n_depths, int(own.mean.any((0, 2)).sum()) + 1)
        levels[..., tile.positions] = Rates(*(part[:sliding, :n_depths] for part in own)).levels(periods)

    def variable(dims: tuple[str, str], values: np.ndarray, long_name: str, units: str) -> tuple[Any, ...]:
        shaped = values.reshape(*values.shape[:2], *layout.sizes.values())
        return (*dims, *layout.sizes), shaped, {"long_name": long_name, "units": units}

    coords = {
        "duration": ("duration", list(job.durations), DURATION_ATTRS | {"comment": "infinite for the storm's total"}),
        "period": ("period", list(periods), {"units": "years"}),
        "depth": ("depth", DEPTHS[:n_depths], {"units": "mm"}),
    }
    result = xr.Dataset(coords=coords | layout.coords)
    for (name, long_name), values in zip(_LEVELS.items(), levels, strict=True):
        result[name] = variable(("duration", "period"), values, long_name, "mm")
    curves = {("exceedance_rate", "duration", "sliding hours"): rates[:, :sliding, :n_depths]}
    if job.whole_days:
        result.coords["whole_days"] = "whole_days", list(job.whole_days), DURATION_ATTRS
        curves["fixed_day_rate", "whole_days", "days from midnight"] = rates[:, sliding:, :n_depths]
    for (name, dim, words), (mean, sd) in curves.items():
        result[name] = variable((dim, "depth"), mean, f"storms that pass the depth, in {words}", "1/year")
        result[f"{name}_sd"] = variable((dim, "depth"), sd, "its standard error", "1/year")
    return result
