"""Fit either variant, and lay it out as a stored fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dtc.cluster.chains import LOOSE_LIMITS, convergence_problem, worst_of
from dtc.cluster.tasks import compute, task, unnamed
from dtc.fusion.data.cases import Problem
from dtc.fusion.data.field import GridInput
from dtc.fusion.data.read_options import ReadOptions
from dtc.fusion.model.sampling import Outcome, case_tasks, fit_case
from dtc.fusion.preparation import prepare, split_options
from dtc.fusion.settings import Settings
from dtc.io.gauges.readings import ReadingInput
from dtc.io.provenance import public_call, settings_of, stamp
from dtc.io.results.outputs import open_fit
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import counted, warn

KIND = "fusion_fit"
SUSPECT_SDS = 4.0


@public_call(keywords_of(Settings), keywords_of(ReadOptions))
def fit(
    grid: GridInput, stations: ReadingInput | None = None, settings: Settings | None = None, **options: Any
) -> xr.DataTree:
    """Learn where a model's field is wrong, and by how much, from stations. Each time and run is fitted alone.

    `stations` is a table or data set with `station`, `lon`, `lat`, `value` and, for many times, `time`. Keywords
    change `settings`, or say how the inputs are read:

    - `variable`, `grid_units`, `select` (such as "period=100") and `bbox`, of the grid;
    - `value`, `units` and `date_order`, of the readings;
    - `gauges`: daily records, as for `dtc.open_gauges`; `stations` then only places them;
    - `start`, `end` and `catalog_file`, of both.
    """
    study, inputs = prepare(grid, stations, *split_options(settings, options))
    layout, indices = unnamed(study.layout), list(np.ndindex(study.case_shape))
    if len(indices) == 1:
        outcome, chains = case_tasks(layout, *study.arrays(indices[0]), study.settings.chains)
        outcomes = compute([outcome], "Sampling", watch=chains)
    else:
        outcomes = compute([task(fit_case, layout, *study.arrays(index)) for index in indices], "Fitting each map")
    warn_if_unconverged(outcomes, [study.label(index) for index in indices], "map")
    used = study.settings
    tree = xr.DataTree.from_dict(_groups(study, outcomes))
    return stamp(tree, KIND, settings=used.as_dict() | {"reading": study.reading}, seed=used.seed, inputs=inputs)


def warn_if_unconverged(outcomes: Sequence[Any], labels: Sequence[str], noun: str) -> None:
    """Warn once, with the number of maps or folds that did not converge and the fault of the first."""
    problems = [convergence_problem(one.convergence, LOOSE_LIMITS) for one in outcomes]
    if failed := [(label, problem) for label, problem in zip(labels, problems, strict=True) if problem]:
        label, problem = failed[0]
        which = f"This applies to {counted(len(failed), noun)} of {len(labels):,}; the first is {label}."
        warn(f"{problem} {which}" if len(labels) > 1 else problem)


def _groups(study: Problem, outcomes: Sequence[Outcome]) -> dict[str, xr.Dataset]:
    cases, settings = study.case_dims, study.settings
    labels = {dim: study.grid[dim].variable for dim in cases}

    def gathered(arrays: Sequence[np.ndarray], *dims: str) -> xr.Variable:
        return xr.Variable((*cases, *dims), np.reshape(arrays, study.case_shape + arrays[0].shape))

    def draws(part: str, numbers: np.ndarray, *dims: str) -> xr.Dataset:
        found = [getattr(one, part) for one in outcomes]
        variables = {name: gathered([one[name] for one in found], "chain", "draw", *dims) for name in found[0]}
        coords = labels | {"chain": np.arange(settings.chains), "draw": numbers}
        return xr.Dataset(variables, coords).transpose("chain", "draw", ...)

    grid, model = study.grid.copy(), study.grid["model"]
    for name in outcomes[0].maps:
        grid[name] = model.dims, np.reshape([one.maps[name] for one in outcomes], model.shape)
    stations = study.stations.assign(surprise=gathered([one.surprise for one in outcomes], "station"))
    stations["surprise"].attrs = {"long_name": "the reading less what the rest lead one to expect, in sds"}
    impossible = abs(stations["model"] - stations["value"]) > study.layout.impossible_gap
    stations["suspect"] = (
        ((abs(stations["surprise"]) > SUSPECT_SDS) | impossible).astype(np.int8).drop_attrs(deep=False)
    )
    return {
        "posterior": draws("parameters", np.arange(settings.draws)),
        "latent": draws("latent", settings.kept, "station"),
        "maps": grid,
        "stations": stations,
        "convergence": worst_of([one.convergence for one in outcomes]),
    }


def unpack(fit: xr.DataTree | PathLike) -> tuple[xr.DataTree, Problem]:
    tree = open_fit(fit, KIND)
    chosen = settings_of(tree)
    reading = chosen.pop("reading")
    return tree, Problem(tree["maps"].to_dataset(), tree["stations"].to_dataset(), Settings(**chosen), reading)
