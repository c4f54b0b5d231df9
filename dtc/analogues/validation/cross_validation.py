"""Cross-validation on held-out years and held-out gauges, beside simple baselines."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial import KDTree

from dtc.analogues.data.circulation import Days
from dtc.analogues.fitting import fit_model
from dtc.analogues.prediction.graph import simulator_at
from dtc.analogues.prediction.native_rain import own_rain, rain_field
from dtc.analogues.prediction.places import places_of
from dtc.analogues.preparation import LEAST_DAYS, Inputs, Training, days_of, prepare, read_inputs
from dtc.analogues.settings import SETTING_KEYWORDS, Settings
from dtc.analogues.validation import baselines
from dtc.analogues.validation.scoring import (
    SCORES,
    STATISTICS,
    Describer,
    ModelForecast,
    daily_scores,
    describe_members,
)
from dtc.checks import whole, within
from dtc.cluster.tasks import compute, task, unnamed
from dtc.io.cf.calendars import date_numbers, season_years
from dtc.io.gauges.reader import GAUGE_READING, GaugeInput
from dtc.io.grids.field_lookup import Archive, FieldInput
from dtc.io.provenance import inputs_of, public_call, stamp
from dtc.io.results.single_files import TABLE_DIMS
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError, counted, note, warn
from dtc.numerics.typing import Bools, Floats
from dtc.screening.gauges import SCREENING
from dtc.verify.folds import assign_folds, folds_or_none
from dtc.verify.scores import score_table

KIND = "analogues_validation"
_VALUES_A_TASK = 12_000_000
_MEMBERS_DESCRIBED, _MEMBERS_A_TASK = 40, 5
_MOST_MEMBERS_GIVEN_GAUGES, _MOST_VALUES_GIVEN_GAUGES = 50, 100_000
_LEAST_GAUGES_TO_HOLD_OUT = 4
Scores = dict[str, Floats]  # for each model: (day, score)


@public_call(
    SETTING_KEYWORDS, GAUGE_READING, SCREENING, members=whole(2, 10_000), holdout=within(0.01, 0.9), folds=folds_or_none
)
def validate(
    gauges: GaugeInput,
    fields: FieldInput,
    settings: Settings | None = None,
    *,
    rain: FieldInput | None = None,
    holdout: float = 0.25,
    folds: int | None = None,
    members: int = 200,
    **options: Any,
) -> xr.Dataset:
    """Cross-validate the model on held-out years and held-out gauges, beside simple baselines.

    The last seasons are held out first, from the EOFs as well as the fit. Then, within the other seasons, groups of
    gauges are held out and predicted from the rest.

    Parameters
    ----------
    gauges : path, sequence of paths or xarray.Dataset
        Daily or finer rain at up to 2,000 gauges, or a gridded analysis: anything that `dtc.open_gauges` reads.
    fields : path, sequence of paths or xarray.Dataset
        A reanalysis with daily or finer maps of the predictors, as files, URLs, catalog entries or open data.
    settings : Settings, optional
        The model's settings. Keywords of the same names override them.
    rain : path, sequence of paths or xarray.Dataset, optional
        A reanalysis's or climate model's own rain. Each item is scored as one more baseline. By default, any rain in
        `fields` is scored.
    holdout : float
        The share of the seasons to hold out, from 0.01 to 0.9.
    folds : int, optional
        The number of groups of gauges: from 2 to 1,000,000, or 0 to hold out none. The default is 5, of which the slow
        "paper" variant scores only the first.
    members : int
        The size of each forecast ensemble, from 2 to 10,000. Held-out gauges get at most 50.

    Returns
    -------
    xarray.Dataset
        The scores `crps`, `brier`, `brier_1mm`, `max_crps`, `max_twcrps` and `max_twcrps_smooth`, over `held_out`
        ("years" or "stations") and `model`. Lower is better. For each score, NAME_mean_se is its standard error,
        NAME_difference is its difference from the first model's, and NAME_difference_se (also called NAME_se) is the
        standard error of that difference. The held-out years' climate is in `madogram`, `chi`, `wet_spells`,
        `dry_spells`, `total_q99`, `areal_q99` and `q99`. Each has the members' 90% range in `_lower` and `_upper`, and
        the gauges' value in observed_NAME.

    Examples
    --------
    >>> region = dtc.analogues.generate(stations=4, years=5)
    >>> scores = dtc.analogues.validate(region.gauges, region.reanalysis, eofs=3, folds=0, members=10)
    >>> scores.model.values.tolist()
    ['default', 'climatology', 'plain analogues', 'GLM']
    """
    inputs = read_inputs(gauges, fields, settings, **options)
    archives = _rain_archives(inputs, rain, options.get("catalog_file"))
    early, periods = _split(inputs, holdout)
    training = prepare(inputs, early)
    later = inputs.rain.sel(station=training.rain.station)[~early]
    peaks = np.nanmax(np.nan_to_num(training.rain.values), axis=1)
    weight = float(np.median(peaks)), float(peaks.std())

    fitted_rains, later_rains = _rains_on(archives, training.rain), _rains_on(archives, later)
    years, climate = _held_out_years(training, later, later_rains, members, weight)
    tables = {"years": years}
    if folds != 0 and training.rain.shape[1] >= _LEAST_GAUGES_TO_HOLD_OUT:
        tables["stations"] = _held_out_stations(training, fitted_rains, folds, members, weight)
    elif folds != 0:
        note(f"Holding out gauges needs {_LEAST_GAUGES_TO_HOLD_OUT} or more, so only years are held out.")
    names = list(dict.fromkeys(name for table in tables.values() for name in table.model.values.tolist()))
    scores = xr.concat([table.reindex(model=names) for table in tables.values()], "held_out")
    result = scores.assign_coords(held_out=np.array(list(tables), object)).merge(climate.reindex(model=names))
    result = result.assign_coords(model=np.array(names, object))
    result.attrs = periods | {"twcrps_centre_mm": weight[0], "twcrps_width_mm": weight[1], TABLE_DIMS: "held_out model"}
    used = inputs.settings.as_dict() | {"holdout": holdout, "folds": folds, "members": members}
    others = [part for one in archives.values() if one is not inputs.archive for part in one.parts]
    return stamp(result, KIND, settings=used, seed=inputs.settings.seed, inputs=inputs.described + inputs_of(*others))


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


def _rains_on(archives: dict[str, Archive], gauges: xr.DataArray) -> dict[str, Floats]:
    """Return each archive's own rain (day, station) on the gauges' dates, from its first run, if it is usable."""
    wanted, rains = date_numbers(gauges.time), {}
    for name, archive in archives.items():
        time = rain_field(archive).time
        time = time[np.isin(date_numbers(time), wanted)]
        if len(time) < 0.9 * len(wanted):
            warn(f"{archive.option} has rain on only {len(time):,} of {len(wanted):,} days, so it is not scored there.")
            continue
        try:
            blocks = own_rain(archive, time, gauges.lon.values, gauges.lat.values)[0].to_delayed().ravel()
        except InputError as error:
            if archive.option == "--rain":
                raise
            warn(f"The fields' own rain is not scored. {error}")
            continue
        rains[name] = np.full(gauges.shape, np.nan, np.float32)
        rains[name][np.isin(wanted, date_numbers(time))] = np.concatenate(compute(list(blocks), "Reading rain"))
    return rains


def _in_parts(
    function: Callable[..., Any], forecasts: dict[str, Delayed], parts: Sequence[Any], label: str, *arguments: Any
) -> dict[str, Any]:
    """Run `function(forecast, part, *arguments)` as tasks, and join the parts of each forecast's result."""
    tasks = [task(function, one, part, *arguments) for one in forecasts.values() for part in parts]
    found = iter(compute(tasks, label))
    return {name: np.concatenate([next(found) for _ in parts]) for name in forecasts}


def _score(forecasts: dict[str, Delayed], observed: Floats, members: int, weight: tuple[float, float]) -> Scores:
    length = max(_VALUES_A_TASK // (members * observed.shape[1]), 1)
    cuts = [slice(first, first + length) for first in range(0, len(observed), length)]
    return _in_parts(daily_scores, forecasts, cuts, "Scoring", members, unnamed(observed), weight)


def _table(scores: Scores, time: xr.DataArray) -> xr.Dataset:
    """Return the mean scores and their standard errors, which treat each month as one independent unit."""
    dates, daily = date_numbers(time), np.array(list(scores.values()))
    months = np.unique(dates // 100, return_inverse=True)[1]
    by_month = np.full((len(scores), len(SCORES), months.max() + 1, 31), np.nan)
    by_month[:, :, months, dates % 100 - 1] = daily.transpose(0, 2, 1)
    table = xr.Dataset(coords={"model": list(scores)})
    for index, (name, meaning) in enumerate(SCORES.items()):
        table.update(score_table(name, by_month[:, index]))
        table[name].attrs["long_name"] = meaning
        table[f"{name}_se"] = table[f"{name}_difference_se"]
    return table


def _as_forecast(rain: Floats) -> Delayed:
    """Return a forecast with one member, which is this rain (day, station)."""
    return unnamed(baselines.Resampled(rain, np.arange(len(rain))[None]))


def _fitted_forecast(training: Training, target: xr.DataArray, days: Days, given: Floats | None = None) -> Delayed:
    model, _ = fit_model(training)
    places = places_of(training.rain, target.coords.to_dataset().drop_dims("time"), None)
    simulator = task(simulator_at, unnamed(model), places.points, training.rain.shape[1])
    rest = (places, days, training.settings.seed, given)
    return task(ModelForecast, unnamed(model), simulator, *map(unnamed, rest))


def _held_out_years(
    training: Training, later: xr.DataArray, rains: dict[str, Floats], members: int, weight: tuple[float, float]
) -> tuple[xr.Dataset, xr.Dataset]:
    settings, days = training.settings, days_of(training.source, later.time, training.settings)
    if not days.complete.any():
        raise InputError("The fields are missing on every held-out day. Change --end.")
    whole, later, days = days.complete, later[days.complete], days.take(days.complete)
    known, record = training.days, baselines.filled(training.rain.values, training.points)
    forecasts = {
        settings.variant: _fitted_forecast(training, later, days=days),
        "climatology": unnamed(baselines.climatology(record, known, days, members, settings.seed)),
        "plain analogues": unnamed(baselines.plain_analogues(record, known, days, settings.neighbours, settings.seed)),
        "GLM": task(baselines.Glm.of, *map(unnamed, (training.rain.values, known, days)), settings.seed),
    }
    forecasts |= {name: _as_forecast(own[whole]) for name, own in rains.items()}
    forecasts = dict(zip(forecasts, map(unnamed, compute(list(forecasts.values()), "Fitting baselines")), strict=True))
    table = _table(_score(forecasts, later.values, members, weight), later.time)
    return table, _climates(forecasts, later, Describer.of(later, training.points), min(members, _MEMBERS_DESCRIBED))


def _climates(forecasts: dict[str, Delayed], observed: xr.DataArray, describer: Describer, members: int) -> xr.Dataset:
    """Return each statistic's mean and 90% range over the members, and its observed value."""
    cuts = [range(first, min(first + _MEMBERS_A_TASK, members)) for first in range(0, members, _MEMBERS_A_TASK)]
    by_model = _in_parts(describe_members, forecasts, cuts, "Describing", unnamed(describer)).values()
    places = {name: observed[name].variable for name in ("station", "lon", "lat")}
    result = xr.Dataset(coords={"model": list(forecasts), **describer.coords(), **places})
    own = describer.describe(observed.values)
    for name, (dim, meaning) in STATISTICS.items():
        if not len(own[name]):  # one gauge has no pairs
            continue
        values = [np.array([member[name] for member in model]) for model in by_model]
        lower, upper = np.stack([np.quantile(one, [0.05, 0.95], axis=0) for one in values], 1)
        for suffix, summary in (("", [one.mean(0) for one in values]), ("_lower", lower), ("_upper", upper)):
            result[name + suffix] = ("model", dim), np.array(summary), {"long_name": meaning}
        result[f"observed_{name}"] = dim, own[name], {"long_name": meaning}
    return result if len(describer.pair_km) else result.drop_dims(["distance", "level"])


def _held_out_stations(
    training: Training, rains: dict[str, Floats], folds: int | None, members: int, weight: tuple[float, float]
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
            settings.variant: _fitted_forecast(rest, held, days=days, given=rest.rain.values),
            "climatology": unnamed(baselines.climatology(record, training.days, days, members, settings.seed)),
            "nearest gauge": _as_forecast(record[scored]),
        }
        forecasts |= {name: _as_forecast(own[scored, groups == fold]) for name, own in rains.items()}
        each.append(_score(forecasts, held.values, members, weight))
    means = {name: np.ma.masked_invalid([one[name] for one in each]).mean(0).filled(np.nan) for name in each[0]}
    return _table(means, held.time)
