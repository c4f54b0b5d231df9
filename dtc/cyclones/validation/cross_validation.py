"""Leave each storm out in turn, and score it beside R-CLIPER and the other storms' rain at the same distance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from dtc.checks import whole, whole_number
from dtc.cluster.tasks import compute, task, unnamed
from dtc.cyclones.fitting import fit_task
from dtc.cyclones.model.interface import Model
from dtc.cyclones.preparation import Training, prepare
from dtc.cyclones.settings import Settings, settings_from
from dtc.cyclones.validation import scoring
from dtc.io.grids.frames import GridInput
from dtc.io.grids.rain import RainOptions
from dtc.io.places.targets import open_points
from dtc.io.provenance import public_call, stamp
from dtc.io.results.single_files import TABLE_DIMS
from dtc.io.storage.locations import PathLike
from dtc.io.tracks.reader import TrackInput
from dtc.io.tracks.storm_totals import TotalsInput
from dtc.keywords import keywords_of
from dtc.messages import InputError, counted, note
from dtc.numerics.typing import Floats
from dtc.verify.folds import assign_folds

KIND = "cyclones_validation"
_MANY_FOLDS = 20


@public_call(keywords_of(Settings), members=whole(2, 2000), folds=whole(2))
def validate(
    rain: GridInput,
    tracks: TrackInput,
    settings: Settings | None = None,
    *,
    totals: TotalsInput | None = None,
    calibrate: bool = True,
    members: int = 100,
    folds: int | None = None,
    sites: xr.Dataset | pd.DataFrame | PathLike | None = None,
    storms: str | Sequence[str] | None = None,
    start: str | None = None,
    end: str | None = None,
    variable: str | None = None,
    units: str | None = None,
    running: bool | None = None,
    stamps: str | None = None,
    catalog_file: PathLike | None = None,
    **changes: Any,
) -> xr.Dataset:
    """Scores along `storm` and `model`, their means, and along `case` what the paper's figures show.

    Takes what `fit` takes. Each storm is scored by a model fitted and calibrated without it: alone or, with `folds`,
    among others. Gridded rain is scored at every valid cell within 500 km of the centre, and `totals` over the whole
    track; they also `calibrate` the default variant. `sites` are the places for Q-Q plots, or else five on each track.
    """
    settings, members = settings_from(settings, changes), whole_number("members", members, 2, 2000)
    places = None if sites is None else open_points(sites, catalog_file).dropna("station", subset=["lon", "lat"])
    options = RainOptions(variable, units, running, stamps)
    training = prepare(rain, tracks, settings, totals, storms, (start, end), options, catalog_file)
    models = _held_out_models(training, folds, calibrate)
    at = None if places is None else (places.lon.values, places.lat.values)
    rain_tasks, total_tasks = _rain_tasks(training, models, at, members), _total_tasks(training, models, members)
    scored = compute(rain_tasks + total_tasks, "Fitting and scoring")
    result = _laid_out(training, scored[: len(rain_tasks)], scored[len(rain_tasks) :])
    if places is not None:
        result.coords["site"] = places.station.values
    result.attrs = {TABLE_DIMS: "storm model"}
    used = settings.as_dict() | {
        "members": members,
        "folds": folds,
        "calibrate": calibrate if totals is not None else None,
    }
    return stamp(result, KIND, settings=used, seed=settings.seed, inputs=training.inputs)


def _model(fitted: tuple[Model, Any]) -> Model:
    return fitted[0]


def _held_out_models(training: Training, folds: int | None, calibrate: bool) -> dict[str, Delayed]:
    gridded = sorted({record.storm for record in training.records})
    if len(gridded) < 2:
        raise InputError(f"The rain covers {counted(len(gridded), 'storm')}; leaving one out needs two or more.")
    fold_of: dict[str, int] = {}
    # Dealt apart, so that every fold keeps most of the gridded storms.
    for storms in (gridded, sorted({one.storm for one in training.totals} - set(gridded))):
        dealt = (
            len(fold_of) + np.arange(len(storms))
            if folds is None
            else assign_folds(len(storms), folds, training.settings.seed)
        )
        fold_of |= dict(zip(storms, dealt.tolist(), strict=True))
    groups = {fold: {storm for storm in fold_of if fold_of[storm] == fold} for fold in fold_of.values()}
    fitted_to = training if calibrate else replace(training, totals=[])
    fitted = {fold: task(_model, fit_task(fitted_to, group)) for fold, group in groups.items()}
    if (n_fits := len({model.key for model in fitted.values()})) > _MANY_FOLDS:
        note(f"Leaving storms out takes {n_fits} fits. --folds 10 would be quicker.")
    return {storm: fitted[fold] for storm, fold in fold_of.items()}


def _rain_tasks(
    training: Training, models: dict[str, Delayed], sites: tuple[Floats, Floats] | None, members: int
) -> list[Delayed]:
    tasks = []
    for sighting, record in zip(training.sightings, training.records, strict=True):
        alike = [one for one in training.records if one.storm != record.storm and one.hours == record.hours]
        climate = scoring.RingClimate.of(sum((one.ring_counts for one in alike), 0 * record.ring_counts))
        arguments = unnamed(sighting), models[record.storm], unnamed(climate), sites, members, training.settings.seed
        tasks.append(task(scoring.score_rain, *arguments))
    return tasks


def _total_tasks(training: Training, models: dict[str, Delayed], members: int) -> list[Delayed]:
    if not training.totals:
        return []
    rings = np.concatenate([scoring.totals_rings(one) for one in training.totals])
    observed = np.concatenate([one.observed for one in training.totals])
    owner = np.repeat(np.arange(len(training.totals)), [len(one.observed) for one in training.totals])
    pool = unnamed((rings, observed, owner))
    return [
        task(
            scoring.score_totals,
            unnamed(one),
            models[one.storm],
            task(_others, pool, at),
            members,
            training.settings.seed,
        )
        for at, one in enumerate(training.totals)
    ]


def _others(pool: tuple[np.ndarray, ...], owner: int) -> tuple[np.ndarray, np.ndarray]:
    return pool[0][pool[2] != owner], pool[1][pool[2] != owner]


def _laid_out(training: Training, of_rain: list[xr.Dataset], of_totals: list[xr.Dataset]) -> xr.Dataset:
    def texts(values: Sequence[str]) -> np.ndarray:
        return np.array(values, object)

    labels = texts([record.label for record in training.records])
    cases = xr.concat(of_rain, "case", join="outer").assign_coords(case=labels)
    cases["case_name"] = "case", texts([record.course.storm.labels.get("name", "") for record in training.records])
    scores = cases[["crps", "brier"]].rename(case="storm")
    scores["step_hours"] = "storm", [record.hours for record in training.records]
    # Longer steps hold more rain, so only the shortest make the mean.
    means = (
        scores[["crps", "brier"]].isel(storm=scores.step_hours == scores.step_hours.min()).mean("storm", skipna=False)
    )
    if of_totals:
        by_storm = xr.concat(of_totals, "storm").assign_coords(storm=texts([one.storm for one in training.totals]))
        scores = scores.merge(by_storm.drop_dims("rank"), join="outer")
        means = means.merge(by_storm.mean("storm", skipna=False))
    result = xr.merge(
        [scores, means.rename({name: f"mean_{name}" for name in means.data_vars}), cases.drop_dims("model")]
    )
    return result.assign_coords(
        model=texts([training.settings.variant, "r-cliper", "ring climatology"]),
        quantile=scoring.QUANTILES,
        band=list(scoring.BANDS),
        view=texts(["observed", "one member", "5th percentile", "95th percentile"]),
        sample=texts(["observed", "member 1", "member 2", "member 3"]),
    )
