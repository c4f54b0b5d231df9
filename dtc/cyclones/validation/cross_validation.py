"""Cross-validate by storm, beside R-CLIPER and ring climatology (other storms' rain at the same distance)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from dtc.checks import MOST_FOLDS, whole
from dtc.cluster.tasks import compute, task, unnamed
from dtc.cyclones.fitting import fit_task
from dtc.cyclones.model.interface import Model
from dtc.cyclones.preparation import RAIN_READING, Training, prepare
from dtc.cyclones.settings import Settings
from dtc.cyclones.validation import scoring
from dtc.io.grids.frames import GridInput
from dtc.io.places.targets import open_points
from dtc.io.provenance import public_call, stamp
from dtc.io.results.single_files import TABLE_DIMS
from dtc.io.storage.locations import PathLike
from dtc.io.tracks.reader import TrackInput
from dtc.keywords import keywords_of, taken
from dtc.messages import InputError, counted, note
from dtc.numerics.typing import Floats
from dtc.verify.folds import assign_folds
from dtc.verify.scores import score_table

KIND = "cyclones_validation"
SCORES = ("crps", "brier", "total_crps", "total_coverage")
_MANY_FOLDS = 20


@public_call(RAIN_READING, keywords_of(Settings), members=whole(2, 2000), folds=whole(2, MOST_FOLDS))
def validate(
    rain: GridInput,
    tracks: TrackInput,
    settings: Settings | None = None,
    *,
    calibrate: bool = True,
    members: int = 100,
    folds: int | None = None,
    sites: xr.Dataset | pd.DataFrame | PathLike | None = None,
    **options: Any,
) -> xr.Dataset:
    """Cross-validate the cyclone model by storm, beside R-CLIPER and ring climatology.

    Each storm is scored by a model that was fitted and calibrated without it. Gridded rain is scored at every valid
    cell within 500 km of the centre, and `totals` are scored over the whole track.

    Parameters
    ----------
    rain : path, list of paths or xarray.Dataset
        Gridded rain of past storms: a file for each storm, or one long archive. NetCDF, Zarr and wrfout are read, also
        by glob, URL or "catalog:NAME".
    tracks : path, list of paths, pandas.DataFrame or xarray.Dataset
        The storms' tracks: anything that `dtc.open_tracks` takes or returns.
    settings : Settings, optional
        The model's settings. Keywords of the same names override them.
    calibrate : bool, default True
        Whether the other storms' `totals` calibrate the default variant. If False, totals are only scored.
    members : int, default 100
        The size of each ensemble, from 2 to 2,000.
    folds : int, optional
        Leave storms out in this many groups, from 2 to 1,000,000. The default leaves out one storm at a time.
    sites : path, pandas.DataFrame or xarray.Dataset, optional
        Points for the report's Q-Q plots. The default is five points on each track.

    Returns
    -------
    xarray.Dataset
        The scores `crps` (mm) and `brier` over `storm` and `model`; with `totals`, also `total_crps` (mm) and
        `total_coverage` (of the 90% interval). Over `model`, each score NAME has its mean `mean_NAME`, that mean's
        standard error `NAME_mean_se`, and its paired difference from the fitted model, `NAME_difference` with
        `NAME_difference_se`. The variables along `case` hold what `dtc.report` draws.

    Examples
    --------
    >>> rain, tracks, _ = dtc.cyclones.generate(storms=5, hours=6, resolution=0.5)
    >>> scores = dtc.cyclones.validate(rain, tracks, folds=2, members=8, reach=400, harmonics=8)
    >>> scores.mean_crps.model.values.tolist()
    ['default', 'r-cliper', 'ring climatology']
    """
    reading = taken(options, RAIN_READING)
    settings, catalog_file = replace(settings or Settings(), **options).resolved(), reading.get("catalog_file")
    places = None if sites is None else open_points(sites, catalog_file).dropna("station", subset=["lon", "lat"])
    training = prepare(rain, tracks, settings, **reading)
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
        "calibrate": calibrate if training.totals else None,
    }
    return stamp(result, KIND, settings=used, seed=settings.seed, inputs=training.inputs)


def _model(fitted: tuple[Model, Any]) -> Model:
    return fitted[0]


def _held_out_models(training: Training, folds: int | None, calibrate: bool) -> dict[str, Delayed]:
    """Return, for each storm, a task that fits the model without that storm's fold."""
    gridded = sorted({record.storm for record in training.records})
    if len(gridded) < 2:
        raise InputError(f"The rain covers {counted(len(gridded), 'storm')}; cross-validation needs two or more.")
    fold_of: dict[str, int] = {}
    # Gridded storms are assigned apart from the others, so that every fit keeps most of them.
    for storms in (gridded, sorted({one.storm for one in training.totals} - set(gridded))):
        alone = len(fold_of) + np.arange(len(storms))
        dealt = alone if folds is None else assign_folds(len(storms), folds, training.settings.seed)
        fold_of |= dict(zip(storms, dealt.tolist(), strict=True))
    groups = {fold: {storm for storm in fold_of if fold_of[storm] == fold} for fold in fold_of.values()}
    fitted_to = training if calibrate else replace(training, totals=[])
    fitted = {fold: task(_model, fit_task(fitted_to, group)) for fold, group in groups.items()}
    n_fits = len({model.key for model in fitted.values()})
    if n_fits > _MANY_FOLDS:
        note(f"Leaving storms out takes {n_fits} fits. It would be quicker with --folds=10.")
    return {storm: fitted[fold] for storm, fold in fold_of.items()}


def _rain_tasks(
    training: Training, models: dict[str, Delayed], sites: tuple[Floats, Floats] | None, members: int
) -> list[Delayed]:
    tasks = []
    for case, record in zip(training.cases, training.records, strict=True):
        alike = [one for one in training.records if one.storm != record.storm and one.hours == record.hours]
        climate = scoring.RingClimate.of(sum((one.ring_counts for one in alike), 0 * record.ring_counts))
        arguments = unnamed(case), models[record.storm], unnamed(climate), sites, members, training.settings.seed
        tasks.append(task(scoring.score_rain, *arguments))
    return tasks


def _total_tasks(training: Training, models: dict[str, Delayed], members: int) -> list[Delayed]:
    if not training.totals:
        return []
    rings = np.concatenate([scoring.totals_rings(one) for one in training.totals])
    observed = np.concatenate([one.observed for one in training.totals])
    owner = np.repeat(np.arange(len(training.totals)), [len(one.observed) for one in training.totals])
    pool, seed = unnamed((rings, observed, owner)), training.settings.seed
    return [
        task(scoring.score_totals, unnamed(one), models[one.storm], task(_others, pool, at), members, seed)
        for at, one in enumerate(training.totals)
    ]


def _others(pool: tuple[np.ndarray, ...], owner: int) -> tuple[np.ndarray, np.ndarray]:
    return pool[0][pool[2] != owner], pool[1][pool[2] != owner]


def _means(by_storm: xr.Dataset) -> xr.Dataset:
    """Return the means over storms, with each score's standard error and paired differences."""
    means = by_storm.mean("storm", skipna=False).rename({name: f"mean_{name}" for name in by_storm.data_vars})
    for name in (name for name in SCORES if name in by_storm):
        table = xr.Dataset(score_table(name, by_storm[name].transpose("model", "storm").values[..., None]))
        means.update(table.drop_vars(name).where(means[f"mean_{name}"].notnull()))
    return means


def _laid_out(training: Training, of_rain: list[xr.Dataset], of_totals: list[xr.Dataset]) -> xr.Dataset:
    def texts(values: Sequence[str]) -> np.ndarray:
        return np.array(values, object)

    labels = texts([record.label for record in training.records])
    cases = xr.concat(of_rain, "case", join="outer").assign_coords(case=labels)
    cases["case_name"] = "case", texts([record.track.storm.labels.get("name", "") for record in training.records])
    scores = cases[["crps", "brier"]].rename(case="storm")
    scores["step_hours"] = "storm", [record.hours for record in training.records]
    # Longer steps hold more rain, so only storms with the shortest step enter the mean.
    averaged = [scores[["crps", "brier"]].isel(storm=scores.step_hours == scores.step_hours.min())]
    if of_totals:
        by_storm = xr.concat(of_totals, "storm").assign_coords(storm=texts([one.storm for one in training.totals]))
        scores = scores.merge(by_storm.drop_dims("rank"), join="outer")
        averaged.append(by_storm)
    result = xr.merge([scores, *map(_means, averaged), cases.drop_dims("model")])
    return result.assign_coords(
        model=texts([training.settings.variant, "r-cliper", "ring climatology"]),
        quantile=scoring.QUANTILES,
        band=list(scoring.BANDS),
        view=texts(["observed", "one member", "5th percentile", "95th percentile"]),
        sample=texts(["observed", "member 1", "member 2", "member 3"]),
    )
