"""Predict held-out stations, a fold of cells at a time, beside simple baselines."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dtc.checks import whole, whole_number
from dtc.cluster.tasks import compute, task, unnamed
from dtc.fusion.data.cases import Case, Problem, SharedLayout
from dtc.fusion.data.field import GridInput
from dtc.fusion.data.read_options import ReadOptions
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
from dtc.verify.scores import clustered_mean, crps

KIND = "fusion_validation"
BASELINES = ("kriged residuals", "constant spread", "raw field")
SCORES = {
    "crps": "continuous ranked probability score",
    "crps_gap_se": "standard error of the gap in CRPS to the first model, over cells",
    "rmse": "root mean square error of the predicted mean",
    "coverage": "share of readings within the 90% interval",
    "rank_correlation": "of the error map with the held-out absolute error",
}
_BY_STATION = ("station_crps", "predicted", "lower", "upper", "error_rmse")
_LEAST_CELLS = 3


class _Fold(NamedTuple):
    rows: Ints
    found: Floats  # (quantity, model, station)
    convergence: xr.Dataset


@public_call(keywords_of(Settings), keywords_of(ReadOptions), folds=whole(2), members=whole(20, 100_000))
def validate(
    grid: GridInput,
    stations: ReadingInput | None = None,
    settings: Settings | None = None,
    *,
    folds: int = 5,
    members: int = 1000,
    **options: Any,
) -> xr.Dataset:
    """Scores of held-out stations along `model`: the variant, kriged residuals, a constant spread, and the raw field.

    The inputs are those of `fit`. The cells that hold stations are dealt to the folds in turn, in storage order, so
    that no station is predicted from another in its own cell.
    """
    folds, members = whole_number("folds", folds, 2), whole_number("members", members, 20, 100_000)
    study, inputs = prepare(grid, stations, *split_options(settings, options))
    cell = np.unique(study.stations["position"].values, return_inverse=True)[1]
    if cell.max() + 1 < _LEAST_CELLS:
        raise InputError(f"Validation needs stations in {_LEAST_CELLS} cells or more, not {cell.max() + 1}.")
    if folds > cell.max() + 1:
        note(f"The stations lie in {counted(cell.max() + 1, 'cell')}, so each is a fold.")
    fold, layout, jobs = cell % folds, unnamed(study.layout), []
    gaps = abs(study.stations["value"] - study.stations["model"]).values
    paired, credible = np.isfinite(gaps), gaps <= study.layout.impossible_gap
    for index in np.ndindex(study.case_shape):
        present = np.unique(fold[credible[index]])
        jobs += [(index, one) for one in np.unique(fold[paired[index]]) if len(present) > 1]
    if not jobs:
        raise InputError("At no time do stations of two folds have readings. Validation needs more of them.")
    tasks = [
        task(_held_out, layout, *study.arrays(index), (fold == one) & paired[index], members) for index, one in jobs
    ]
    results = compute(tasks, "Fitting each fold")
    warn_if_unconverged(results, [f"{study.label(index)} fold {one + 1}".strip() for index, one in jobs], "fold")

    found = np.full((len(_BY_STATION), 1 + len(BASELINES), *paired.shape), np.nan)
    for (index, _), result in zip(jobs, results, strict=True):
        found[(slice(None), slice(None), *index)][..., result.rows] = result.found
    scores = _scored(study, found, cell).assign_coords(fold=("station", fold))
    chosen = study.settings.as_dict() | {"reading": study.reading, "folds": folds, "members": members}
    return stamp(scores, KIND, settings=chosen, seed=study.settings.seed, inputs=inputs)


def _held_out(layout: SharedLayout, field: Floats, readings: Floats, held: np.ndarray, members: int) -> _Fold:
    training, places, settings = np.where(held, np.nan, readings), layout.stations.take(held), layout.settings
    outcome, model = fit_case(layout, field, training, places.positions), field[places.positions].astype(float)
    stored = (field, training, outcome.parameters, outcome.latent, settings.kept, outcome.maps)
    own = draw_block(
        CaseSimulator.of(layout, stored, places), (settings.seed, places.positions[0]), 0, members
    ).T.astype(float)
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


def _scored(study: Problem, found: Floats, cell: Ints) -> xr.Dataset:
    table, unit = study.stations, {"units": study.grid["model"].units}
    scored = np.isfinite(found[0, 0])
    observed, model, cells = (
        table["value"].values[scored],
        table["model"].values[scored],
        np.broadcast_to(cell, scored.shape)[scored],
    )
    score, mean, lower, upper, error_map = found[:, :, scored]

    order = np.argsort(cells, kind="stable")
    repeat = np.arange(len(cells)) - np.searchsorted(cells[order], cells[order])
    gaps = np.full((len(score), cell.max() + 1, repeat.max() + 1), np.nan)
    gaps[:, cells[order], repeat] = (score - score[0])[:, order]
    columns = (
        score.mean(1),
        np.append(np.nan, clustered_mean(gaps)[1][1:]),
        np.sqrt(((mean - observed) ** 2).mean(1)),
        np.append(((lower <= observed) & (observed <= upper)).mean(1)[:-1], np.nan),
        [_rank_correlation(one, np.abs(model - observed)) for one in error_map],
    )
    result = xr.Dataset(coords={"model": np.array([study.settings.variant, *BASELINES], object)} | dict(table.coords))
    for index, ((name, words), values) in enumerate(zip(SCORES.items(), columns, strict=True)):
        result[name] = "model", values, {"long_name": words} | (unit if index < 3 else {})
    for name, values in zip(_BY_STATION, found, strict=True):
        result[name] = ("model", *table["value"].dims), values, unit
    result = result.assign(observed=table["value"].variable, field=table["model"].variable)
    return result.assign_attrs({TABLE_DIMS: "model", "n_readings": len(cells), "n_cells": len(np.unique(cells))})
