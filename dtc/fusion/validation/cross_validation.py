"""Cross-validation: predict held-out stations, one fold of cells at a time, beside simple baselines."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dtc.checks import MOST_FOLDS, whole
from dtc.cluster.tasks import compute, task, unnamed
from dtc.fusion.data.cases import Case, Problem, SharedLayout
from dtc.fusion.data.field import GridInput
from dtc.fusion.data.read_options import READING
from dtc.fusion.fitting import warn_if_unconverged
from dtc.fusion.model.sampling import fit_case
from dtc.fusion.prediction.simulation import CaseSimulator, draw_block
from dtc.fusion.preparation import prepare, split_options
from dtc.fusion.settings import Settings
from dtc.io.gauges.readings import ReadingInput
from dtc.io.provenance import public_call, stamp
from dtc.io.results.single_files import TABLE_DIMS
from dtc.keywords import keywords_of
from dtc.messages import InputError, counted, note
from dtc.numerics.fusion.transforms import restored
from dtc.numerics.gp.kriging_mle import Kriging
from dtc.numerics.typing import Floats, Ints
from dtc.verify.scores import crps, score_table

KIND = "fusion_validation"
BASELINES = ("kriged residuals", "constant spread", "raw field")
SCORES = {
    "crps": "continuous ranked probability score",
    "crps_gap_se": "standard error of the gap in CRPS to the first model, over cells",
    "rmse": "root mean square error of the predicted mean",
    "coverage": "share of readings within the 90% interval",
    "rank_correlation": "rank correlation of the error map with the held-out absolute error",
}
_BY_STATION = ("station_crps", "predicted", "lower", "upper", "error_rmse")
_LEAST_CELLS = 3


class _Fold(NamedTuple):
    rows: Ints
    found: Floats  # (quantity, model, station)
    convergence: xr.Dataset


@public_call(keywords_of(Settings), READING, folds=whole(2, MOST_FOLDS), members=whole(20, 100_000))
def validate(
    grid: GridInput,
    stations: ReadingInput | None = None,
    settings: Settings | None = None,
    *,
    folds: int = 5,
    members: int = 1000,
    **options: Any,
) -> xr.Dataset:
    """Cross-validate the model at held-out stations, beside three baselines.

    The cells that hold stations are assigned to the folds in turn, in storage order, so no station is predicted from
    another in its own cell. The baselines are kriged residuals, the field with a constant spread, and the raw field.

    Parameters
    ----------
    grid : path, list of paths, xarray.Dataset or xarray.DataArray
        The model's output, on a regular or curvilinear grid. A path may be a glob, a URL or `catalog:NAME`.
    stations : path, pandas.DataFrame or xarray.Dataset, optional
        The readings: `station`, `lon`, `lat`, `value`, any covariates and, for many times, `time`. With `gauges`, it
        is a station table without readings, and is needed only if the records lack places.
    settings : dtc.fusion.Settings, optional
        The model's settings. Any that is also given as a keyword is replaced.
    folds : int, default 5
        The number of folds, from 2 to 1,000,000.
    members : int, default 1000
        The size of the predictive ensemble at each held-out station, from 20 to 100,000.

    Returns
    -------
    xarray.Dataset
        Scores along `model`: `crps` (continuous ranked probability score), `rmse`, the `coverage` of the 90% interval,
        and the `rank_correlation` of the error map with the absolute errors. `crps_mean_se` is the standard error of
        `crps`, `crps_difference` its paired difference from the first model, and `crps_difference_se` (also called
        `crps_gap_se`) the standard error of that. Along `station` too are `station_crps`, `predicted`, `lower`,
        `upper` and `error_rmse`, beside each station's `observed`, `field` and `fold`.

    Examples
    --------
    >>> grid, stations = dtc.fusion.generate(rows=12, columns=16, stations=60)
    >>> scores = dtc.fusion.validate(grid, stations, variable="t2m", folds=2, chains=2, members=100)
    >>> bool(scores.crps.sel(model="default") < scores.crps.sel(model="raw field"))
    True
    """
    problem, inputs, _ = prepare(grid, stations, *split_options(settings, options))
    cell = np.unique(problem.stations["position"].values, return_inverse=True)[1]
    if cell.max() + 1 < _LEAST_CELLS:
        raise InputError(f"Validation needs stations in {_LEAST_CELLS} cells or more, not {cell.max() + 1}.")
    if folds > cell.max() + 1:
        note(f"The stations lie in {counted(cell.max() + 1, 'cell')}, so each is a fold.")
    fold, layout, jobs = cell % folds, unnamed(problem.layout), []
    gaps = abs(problem.stations["value"] - problem.stations["model"]).values
    paired, credible = np.isfinite(gaps), gaps <= problem.layout.impossible_gap
    for index in np.ndindex(problem.case_shape):
        present = np.unique(fold[credible[index]])
        jobs += [(index, one) for one in np.unique(fold[paired[index]]) if len(present) > 1]
    if not jobs:
        raise InputError("No time has readings in two folds, so nothing can be held out. Give more readings.")
    tasks = [
        task(_held_out, layout, *problem.arrays(index), (fold == one) & paired[index], members) for index, one in jobs
    ]
    results = compute(tasks, "Fitting each fold")
    warn_if_unconverged(results, [f"{problem.label(index)} fold {one + 1}".strip() for index, one in jobs], "fold")

    found = np.full((len(_BY_STATION), 1 + len(BASELINES), *paired.shape), np.nan)
    for (index, _), result in zip(jobs, results, strict=True):
        found[(slice(None), slice(None), *index)][..., result.rows] = result.found
    scores = _scored(problem, found, cell).assign_coords(fold=("station", fold))
    chosen = problem.settings.as_dict() | {"reading": problem.reading, "folds": folds, "members": members}
    return stamp(scores, KIND, settings=chosen, seed=problem.settings.seed, inputs=inputs)


def _held_out(layout: SharedLayout, field: Floats, readings: Floats, held: np.ndarray, members: int) -> _Fold:
    training, places, settings = np.where(held, np.nan, readings), layout.stations.take(held), layout.settings
    outcome, model = fit_case(layout, field, training, places.positions), field[places.positions].astype(float)
    stored = (field, training, outcome.parameters, outcome.latent, settings.kept, outcome.maps)
    simulator = CaseSimulator.of(layout, stored, places)
    own = draw_block(simulator, (settings.seed, places.positions[0]), 0, members).T.astype(float)
    error_map = np.hypot(model - outcome.maps["truth"][places.positions], outcome.maps["truth_sd"][places.positions])

    case = Case.of(layout, field, training)
    centre, levels = case.field[case.lattice.cells[places.positions], None], ndtri((np.arange(members) + 0.5) / members)
    mean, sd = Kriging.of(case.stations.points, case.residual, case.scale, case.extent_km).predict(places.points)
    kriged = restored(centre - mean[:, None] + sd[:, None] * levels, case.transform)
    constant = restored(centre + np.sqrt(np.mean(case.residual**2)) * levels, case.transform)
    ensembles = own, kriged, constant, model[:, None]
    maps = error_map, *(np.sqrt(np.mean((one - model[:, None]) ** 2, axis=1)) for one in ensembles[1:])
    found = [
        [crps(one, readings[held]), one.mean(1), *np.quantile(one, [0.05, 0.95], axis=1), error]
        for one, error in zip(ensembles, maps, strict=True)
    ]
    return _Fold(np.flatnonzero(held), np.swapaxes(found, 0, 1), outcome.convergence)


def _rank_correlation(one: Floats, other: Floats) -> float:
    from scipy.stats import rankdata

    ranks = rankdata([one.astype(np.float32), other], axis=1)
    return float(np.corrcoef(ranks)[0, 1]) if np.ptp(ranks, axis=1).all() else np.nan


def _scored(problem: Problem, found: Floats, cell: Ints) -> xr.Dataset:
    table, unit = problem.stations, {"units": problem.grid["model"].units}
    scored = np.isfinite(found[0, 0])
    observed, model = table["value"].values[scored], table["model"].values[scored]
    cells = np.broadcast_to(cell, scored.shape)[scored]
    score, mean, lower, upper, error_map = found[:, :, scored]

    order = np.argsort(cells, kind="stable")
    repeat = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    by_cell = np.full((len(score), cell.max() + 1, repeat.max() + 1), np.nan)
    by_cell[:, cells[order], repeat] = score[:, order]
    common = score_table("crps", by_cell)
    columns = (
        score.mean(1),
        np.append(np.nan, common["crps_difference_se"][1][1:]),
        np.sqrt(((mean - observed) ** 2).mean(1)),
        np.append(((lower <= observed) & (observed <= upper)).mean(1)[:-1], np.nan),
        [_rank_correlation(one, np.abs(model - observed)) for one in error_map],
    )
    result = xr.Dataset(coords={"model": np.array([problem.settings.variant, *BASELINES], object)} | dict(table.coords))
    for index, ((name, words), values) in enumerate(zip(SCORES.items(), columns, strict=True)):
        result[name] = "model", values, {"long_name": words} | (unit if index < 3 else {})
    result.update(
        {name: (dims, values, attrs | unit) for name, (dims, values, attrs) in common.items() if name != "crps"}
    )
    for name, values in zip(_BY_STATION, found, strict=True):
        result[name] = ("model", *table["value"].dims), values, unit
    result = result.assign(observed=table["value"].variable, field=table["model"].variable)
    return result.assign_attrs({TABLE_DIMS: "model", "n_readings": len(cells), "n_cells": len(np.unique(cells))})
