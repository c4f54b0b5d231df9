"""Score the model on years and on gauges that it was not fitted to, beside simple baselines."""

import os
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial import KDTree

from dtc.analogues.data.circulation import Days
from dtc.analogues.fitting import fit_model
from dtc.analogues.prediction.graph import generator_at
from dtc.analogues.prediction.native_rain import own_rain, rain_field
from dtc.analogues.prediction.places import places_of
from dtc.analogues.preparation import LEAST_DAYS, Inputs, Training, days_of, prepare, read_inputs
from dtc.analogues.settings import Settings, settings_from
from dtc.analogues.validation import baselines
from dtc.analogues.validation.scoring import SCORES, STATISTICS, Describer, Generated, daily_scores, describe_members
from dtc.checks import number_within, whole, whole_number, within
from dtc.cluster.tasks import compute, task, unnamed
from dtc.io.cf.calendars import date_numbers, season_years
from dtc.io.gauges.reader import GaugeInput
from dtc.io.grids.field_lookup import Archive, FieldInput
from dtc.io.provenance import inputs_of, public_call, stamp
from dtc.io.results.single_files import TABLE_DIMS
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import InputError, counted, note, warn
from dtc.numerics.typing import Bools, Floats
from dtc.verify.folds import assign_folds, folds_or_none
from dtc.verify.scores import clustered_mean

KIND = "analogues_validation"
_VALUES_A_TASK = 12_000_000
_MEMBERS_DESCRIBED, _MEMBERS_A_TASK = 40, 5
_MOST_MEMBERS_GIVEN_GAUGES, _MOST_VALUES_GIVEN_GAUGES = 50, 100_000
_LEAST_GAUGES_TO_HOLD_OUT = 4
Scores = dict[str, Floats]  # for each model: (day, score)


@public_call(keywords_of(Settings), members=whole(2, 10_000), holdout=within(0.01, 0.9), folds=folds_or_none)
def validate(
    gauges: GaugeInput,
    fields: FieldInput,
    settings: Settings | None = None,
    *,
    rain: FieldInput | None = None,
    holdout: float = 0.25,
    folds: int | None = None,
    members: int = 200,
    stations: xr.Dataset | PathLike | None = None,
    units: str | None = None,
    start: str | None = None,
    end: str | None = None,
    catalog_file: PathLike | None = None,
    **changes: Any,
) -> xr.Dataset:
    """Scores along `held_out` (years or stations) and `model`, and the climate of the held-out years.

    The last `holdout` share of the seasons is held out, from the EOFs too. Then, within the other seasons, the gauges
    are held out in `folds` groups, and predicted given the rest: 5 by default, and 0 for none. "paper" is slow to fit,
    so by default it is scored on the first of 5 groups alone. Each file in `rain`, a reanalysis's or climate model's
    own, is scored too. The other arguments are those of `fit`.
    """
    members, holdout = whole_number("members", members, 2, 10_000), number_within("holdout", holdout, 0.01, 0.9)
    if folds is not None and whole_number("folds", folds, 0) == 1:
        raise InputError("--folds must be 2 or more, or 0 to hold out no gauge.")
    reading = {"stations": stations, "units": units, "start": start, "end": end}
    inputs = read_inputs(gauges, fields, settings_from(settings, changes), catalog_file, **reading)
    archives = _rain_archives(inputs, rain, catalog_file)
    early, periods = _split(inputs, holdout)
    training = prepare(inputs, early)
    later = inputs.rain.sel(station=training.rain.station)[~early]
    peaks = np.nanmax(np.nan_to_num(training.rain.values), axis=1)
    weight = float(np.median(peaks)), float(peaks.std())

    rains = {name: (_rain_on(archive, training.rain), _rain_on(archive, later)) for name, archive in archives.items()}
    years, climate = _held_out_years(training, later, {name: own[1] for name, own in rains.items()}, members, weight)
    tables = {"years": years}
    if folds != 0 and training.rain.shape[1] >= _LEAST_GAUGES_TO_HOLD_OUT:
        tables["stations"] = _held_out_stations(
            training, {name: own[0] for name, own in rains.items()}, folds, members, weight
        )
    elif folds != 0:
        note(f"Holding out gauges takes {_LEAST_GAUGES_TO_HOLD_OUT} or more, so only years are held out.")
    names = list(dict.fromkeys(name for table in tables.values() for name in table.model.values.tolist()))
    scores = xr.concat([table.reindex(model=names) for table in tables.values()], "held_out")
    result = scores.assign_coords(held_out=np.array(list(tables), object)).merge(climate.reindex(model=names))
    result = result.assign_coords(model=np.array(names, object))
    result.attrs = periods | {"twcrps_centre_mm": weight[0], "twcrps_width_mm": weight[1], TABLE_DIMS: "held_out model"}
    used = inputs.settings.as_dict() | {"holdout": holdout, "folds": folds, "members": members}
    described = inputs.described + inputs_of(
        *(part for one in archives.values() if one is not inputs.archive for part in one.parts)
    )
    return stamp(result, KIND, settings=used, seed=inputs.settings.seed, inputs=described)


def _split(inputs: Inputs, holdout: float) -> tuple[Bools, dict[str, Any]]:
    labels = season_years(inputs.rain.time, inputs.settings.season)
    years = np.unique(labels)
    count = min(int(len(years) * (1 - holdout) + 1e-9), len(years) - 1)
    early = np.isin(labels, years[:count])
    if early.sum() < LEAST_DAYS:
        raise InputError(
            f"Of {counted(len(years), 'season')}, holding out the last leaves {counted(int(early.sum()), 'day')} "
            f"to fit, and a fit needs {LEAST_DAYS}. Give a longer record, or lower --holdout."
        )
    return early, {"fitted_years": f"{years[0]}-{years[count - 1]}", "held_out_years": f"{years[count]}-{years[-1]}"}


def _rain_archives(inputs: Inputs, rain: FieldInput | None, catalog_file: PathLike | None) -> dict[str, Archive]:
    if rain is None:
        return {"own rain": inputs.archive} if inputs.archive.rain_name() else {}
    sources = [rain] if isinstance(rain, xr.Dataset | str | os.PathLike) else list(rain)
    archives = {
        f"own rain {index}" if len(sources) > 1 else "own rain": Archive.open(one, "--rain", catalog_file)
        for index, one in enumerate(sources, 1)
    }
    for archive in archives.values():
        rain_field(archive)
    return archives


def _rain_on(archive: Archive, gauges: xr.DataArray) -> Floats | None:
    """(day, station) of its first run, on the gauges' dates; None if it has none of them."""
    time, wanted = rain_field(archive).time, date_numbers(gauges.time)
    time, out = time[np.isin(date_numbers(time), wanted)], np.full(gauges.shape, np.nan, np.float32)
    if len(time) < 0.9 * len(wanted):
        warn(
            f"{archive.option} has rain on only {len(time):,} of {len(wanted):,} days scored, so it is left out there."
        )
        return None
    try:
        lazy = own_rain(archive, time, gauges.lon.values, gauges.lat.values)[0]
    except InputError as error:
        if archive.option == "--rain":
            raise
        warn(f"The fields' own rain is not scored. {error}")
        return None
    out[np.isin(wanted, date_numbers(time))] = np.concatenate(compute(list(lazy.to_delayed().ravel()), "Reading rain"))
    return out


def _score(forecasts: dict[str, Delayed], observed: Floats, members: int, weight: tuple[float, float]) -> Scores:
    length = max(_VALUES_A_TASK // (members * observed.shape[1]), 1)
    cuts, given = [slice(first, first + length) for first in range(0, len(observed), length)], unnamed(observed)
    found = compute(
        [task(daily_scores, one, cut, members, given, weight) for one in forecasts.values() for cut in cuts], "Scoring"
    )
    return {name: np.concatenate(found[index * len(cuts) :][: len(cuts)]) for index, name in enumerate(forecasts)}


def _table(scores: Scores, time: xr.DataArray) -> xr.Dataset:
    """Means, and the standard errors of their differences from the first model's, with months as the units."""
    dates, daily = date_numbers(time), np.array(list(scores.values()))
    months = np.unique(dates // 100, return_inverse=True)[1]
    by_month = np.full((len(scores), len(SCORES), months.max() + 1, 31), np.nan)
    by_month[:, :, months, dates % 100 - 1] = daily.transpose(0, 2, 1)
    means, errors = clustered_mean(by_month)[0], clustered_mean(by_month - by_month[0])[1]
    table = xr.Dataset(coords={"model": list(scores)})
    for index, (name, meaning) in enumerate(SCORES.items()):
        table[name] = "model", means[:, index], {"long_name": meaning}
        table[f"{name}_se"] = (
            "model",
            errors[:, index],
            {"long_name": "standard error of the difference from the first model"},
        )
    return table


def _generated(training: Training, target: xr.DataArray, days: Days, given: Floats | None = None) -> Delayed:
    model, _ = fit_model(training)
    places = places_of(training.rain, target.coords.to_dataset().drop_dims("time"), None)
    generator = task(generator_at, unnamed(model), places.points, training.rain.shape[1])
    rest = (places, days, training.settings.seed, given)
    return task(Generated, unnamed(model), generator, *map(unnamed, rest))


def _held_out_years(
    training: Training, later: xr.DataArray, rains: dict[str, Floats | None], members: int, weight: tuple[float, float]
) -> tuple[xr.Dataset, xr.Dataset]:
    settings, days = training.settings, days_of(training.source, later.time, training.settings)
    if not days.complete.any():
        raise InputError("The fields are missing on every held-out day. Change --end.")
    whole, later, days = days.complete, later[days.complete], days.take(days.complete)
    known, record = training.days, baselines.filled(training.rain.values, training.points)
    forecasts = {
        settings.variant: _generated(training, later, days=days),
        "climatology": unnamed(baselines.climatology(record, known, days, members, settings.seed)),
        "plain analogues": unnamed(baselines.plain_analogues(record, known, days, settings.neighbours, settings.seed)),
        "GLM": task(baselines.Glm.of, *map(unnamed, (training.rain.values, known, days)), settings.seed),
    }
    forecasts |= {
        name: unnamed(baselines.Resampled.single(own[whole])) for name, own in rains.items() if own is not None
    }
    forecasts = dict(zip(forecasts, map(unnamed, compute(list(forecasts.values()), "Fitting baselines")), strict=True))
    table = _table(_score(forecasts, later.values, members, weight), later.time)
    return table, _climates(forecasts, later, Describer.of(later, training.points), min(members, _MEMBERS_DESCRIBED))


def _climates(forecasts: dict[str, Delayed], observed: xr.DataArray, describer: Describer, members: int) -> xr.Dataset:
    """Each statistic's mean and 90% range over members, beside the gauges' own."""
    cuts = [range(first, min(first + _MEMBERS_A_TASK, members)) for first in range(0, members, _MEMBERS_A_TASK)]
    given = unnamed(describer)
    found = compute(
        [task(describe_members, one, cut, given) for one in forecasts.values() for cut in cuts], "Describing"
    )
    by_model = [
        [one for block in found[index * len(cuts) :][: len(cuts)] for one in block] for index in range(len(forecasts))
    ]
    places = {name: observed[name].variable for name in ("station", "lon", "lat")}
    result, own = (
        xr.Dataset(coords={"model": list(forecasts), **describer.coords(), **places}),
        describer.describe(observed.values),
    )
    for name, (dim, meaning) in STATISTICS.items():
        values = [np.array([member[name] for member in model]) for model in by_model]
        lower, upper = (
            np.stack([np.quantile(one, [0.05, 0.95], axis=0) for one in values], 1)
            if len(own[name])
            else np.empty((2, len(values), 0))
        )
        for suffix, summary in (("", [one.mean(0) for one in values]), ("_lower", lower), ("_upper", upper)):
            result[name + suffix] = ("model", dim), np.array(summary), {"long_name": meaning}
        result[f"observed_{name}"] = dim, own[name], {"long_name": meaning}
    return result if len(describer.pair_km) else result.drop_dims(["distance", "level"])


def _held_out_stations(
    training: Training, rains: dict[str, Floats | None], folds: int | None, members: int, weight: tuple[float, float]
) -> xr.Dataset:
    settings, groups = training.settings, assign_folds(training.rain.shape[1], folds or 5, training.settings.seed)
    members, each = min(members, _MOST_MEMBERS_GIVEN_GAUGES), []
    scored = slice(-max(_MOST_VALUES_GIVEN_GAUGES // training.rain.shape[1], 300), None)
    days = training.days.take(scored)
    for fold in np.unique(groups)[: 1 if folds is None and settings.variant == "paper" else None]:
        note(f"Fitting without group {fold + 1} of the gauges.")
        rest, held = training.at(groups != fold), training.rain[scored, groups == fold]
        closest = KDTree(rest.points).query(training.points[groups == fold])[1]
        record = baselines.filled(rest.rain.values, rest.points)[:, closest]
        forecasts = {
            settings.variant: _generated(rest, held, days=days, given=rest.rain.values),
            "climatology": unnamed(baselines.climatology(record, training.days, days, members, settings.seed)),
            "nearest gauge": unnamed(baselines.Resampled.single(record[scored])),
        }
        forecasts |= {
            name: unnamed(baselines.Resampled.single(own[scored, groups == fold]))
            for name, own in rains.items()
            if own is not None
        }
        each.append(_score(forecasts, held.values, members, weight))
    return _table(
        {name: np.ma.masked_invalid([one[name] for one in each]).mean(0).filled(np.nan) for name in each[0]}, held.time
    )
