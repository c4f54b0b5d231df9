"""Fit either variant by MCMC, and arrange the result as a stored fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dtc.cluster.chains import LOOSE_LIMITS, convergence_problem, worst_of
from dtc.cluster.tasks import compute, task, unnamed
from dtc.fusion.data.cases import Problem
from dtc.fusion.data.field import GridInput
from dtc.fusion.data.read_options import READING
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


@public_call(keywords_of(Settings), READING)
def fit(
    grid: GridInput, stations: ReadingInput | None = None, settings: Settings | None = None, **options: Any
) -> xr.DataTree:
    """Estimate a gridded model's bias and error variance from station readings, by MCMC.

    Each time and each ensemble run is fitted separately. A `DtcWarning` says if the chains have not converged.

    Parameters
    ----------
    grid : path, list of paths, xarray.Dataset or xarray.DataArray
        The model's output, on a regular or curvilinear grid. A path may be a glob, a URL or `catalog:NAME`.
    stations : path, pandas.DataFrame or xarray.Dataset, optional
        The readings: `station`, `lon`, `lat`, `value`, any covariates and, for many times, `time`. With `gauges`, it
        is a station table without readings, and is needed only if the records lack places.
    settings : dtc.fusion.Settings, optional
        The model's settings. Any that is also given as a keyword is replaced.

    Returns
    -------
    xarray.DataTree
        The fit, for `dtc.fusion.predict`. `posterior` holds the parameters along `chain` and `draw`, and `convergence`
        their R-hat and effective sample sizes. `maps` holds `model`, `truth`, `truth_sd`, `local_sd` and
        `extrapolated` on the grid. `stations` holds each reading's `value`, the `model` in its cell, its standardised
        residual `surprise`, and the flag `suspect`. `latent` holds draws of the processes at the stations.

    Examples
    --------
    >>> grid, stations = dtc.fusion.generate(rows=12, columns=16, stations=60)
    >>> fit = dtc.fusion.fit(grid, stations, variable="t2m", covariates="elev_m")
    >>> fit["stations"]["suspect"].sel(station="S001").item()  # the faulty station
    1
    """
    problem, inputs, findings = prepare(grid, stations, *split_options(settings, options))
    layout, indices = unnamed(problem.layout), list(np.ndindex(problem.case_shape))
    if len(indices) == 1:
        outcome, chains = case_tasks(layout, *problem.arrays(indices[0]), problem.settings.chains)
        outcomes = compute([outcome], "Sampling", watch=chains)
    else:
        outcomes = compute([task(fit_case, layout, *problem.arrays(index)) for index in indices], "Fitting each map")
    warn_if_unconverged(outcomes, [problem.label(index) for index in indices], "map")
    used = problem.settings
    tree = xr.DataTree.from_dict(_groups(problem, outcomes) | findings)
    return stamp(tree, KIND, settings=used.as_dict() | {"reading": problem.reading}, seed=used.seed, inputs=inputs)


def warn_if_unconverged(outcomes: Sequence[Any], labels: Sequence[str], noun: str) -> None:
    """Warn once, with the number of maps or folds that did not converge and the fault of the first."""
    problems = [convergence_problem(one.convergence, LOOSE_LIMITS) for one in outcomes]
    if failed := [(label, problem) for label, problem in zip(labels, problems, strict=True) if problem]:
        label, problem = failed[0]
        which = f"This applies to {counted(len(failed), noun)} of {len(labels):,}; the first is {label}."
        warn(f"{problem} {which}" if len(labels) > 1 else problem)


def _groups(problem: Problem, outcomes: Sequence[Outcome]) -> dict[str, xr.Dataset]:
    cases, settings = problem.case_dims, problem.settings
    labels = {dim: problem.grid[dim].variable for dim in cases}

    def gathered(arrays: Sequence[np.ndarray], *dims: str) -> xr.Variable:
        return xr.Variable((*cases, *dims), np.reshape(arrays, problem.case_shape + arrays[0].shape))

    def draws(part: str, numbers: np.ndarray, *dims: str) -> xr.Dataset:
        found = [getattr(one, part) for one in outcomes]
        variables = {name: gathered([one[name] for one in found], "chain", "draw", *dims) for name in found[0]}
        coords = labels | {"chain": np.arange(settings.chains), "draw": numbers}
        return xr.Dataset(variables, coords).transpose("chain", "draw", ...)

    grid, model = problem.grid.copy(), problem.grid["model"]
    for name in outcomes[0].maps:
        grid[name] = model.dims, np.reshape([one.maps[name] for one in outcomes], model.shape)
    stations = problem.stations.assign(surprise=gathered([one.surprise for one in outcomes], "station"))
    stations["surprise"].attrs = {"long_name": "the reading minus its expected value, in standard deviations"}
    impossible = abs(stations["model"] - stations["value"]) > problem.layout.impossible_gap
    suspect = (abs(stations["surprise"]) > SUSPECT_SDS) | impossible
    stations["suspect"] = suspect.astype(np.int8).drop_attrs(deep=False)
    return {
        "posterior": draws("parameters", np.arange(settings.draws)),
        "latent": draws("latent", settings.kept, "station"),
        "maps": grid,
        "stations": stations,
        "convergence": worst_of([one.convergence for one in outcomes]),
    }


def unpack(fit: xr.DataTree | PathLike) -> tuple[xr.DataTree, Problem]:
    """Open a fit, and rebuild the problem that it was fitted to."""
    tree = open_fit(fit, KIND)
    chosen = settings_of(tree)
    reading = chosen.pop("reading")
    return tree, Problem(tree["maps"].to_dataset(), tree["stations"].to_dataset(), Settings(**chosen), reading)
