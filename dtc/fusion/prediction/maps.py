"""The corrected field and its error maps, on the fitted grid or at other places."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtc.checks import whole
from dtc.cluster.tasks import shared, task
from dtc.fusion.data.cases import Places, Problem
from dtc.fusion.data.covariates import FROM_GRID
from dtc.fusion.fitting import unpack
from dtc.fusion.model.sampling import FLAG_ATTRS, NO_VALUE
from dtc.fusion.prediction.simulation import CaseSimulator, block_size, draw_block
from dtc.io.cf.rain_units import is_usable
from dtc.io.grids.coordinates import target_dims
from dtc.io.places.targets import TargetInput, flat, open_target, target_coords, target_sizes
from dtc.io.provenance import identity_of, inputs_of, name_of, public_call, repeat_warnings, settings_of, stamp
from dtc.io.storage.locations import PathLike
from dtc.io.tables.points import column_named, require_numbers
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import cartesian_km

KIND = "fusion_maps"
_MOST_PLACES = 20_000_000
_MAPS = {
    "model": "the model's value in the cell",
    "truth": "posterior mean of the cell's true value",
    "truth_sd": "posterior standard deviation of the cell's true value",
    "bias": "mean of model minus truth",
    "error_sd": "standard deviation of model minus truth",
    "error_rmse": "root mean square of model minus truth",
    "local_sd": "root of the expected variance of the cell's own error",
}


@public_call(members=whole(1, 100_000))
def predict(
    fit: xr.DataTree | PathLike,
    at: TargetInput | None = None,
    *,
    members: int | None = None,
    resolution: float | None = None,
    seed: int = 0,
    catalog_file: PathLike | None = None,
) -> xr.Dataset:
    """Map the bias-corrected field, the model's bias and the size of its error.

    Each place takes the maps of the grid cell that holds it. Only `value` depends on where in the cell it lies.

    Parameters
    ----------
    fit : xarray.DataTree or path
        The result of `dtc.fusion.fit`, or where it was saved.
    at : path, xarray.Dataset, pandas.DataFrame, str or sequence of float, optional
        The places: a grid, a table of points, one point as (lon, lat), or a box as (west, south, east, north). By
        default, the fitted grid.
    members : int, optional
        The number of posterior predictive draws of a station's reading, from 1 to 100,000. By default, none.
    resolution : float, optional
        The cell size in degrees, if `at` is a box.
    seed : int, default 0
        The random seed of the members.
    catalog_file : path, optional
        Your own Intake catalog, if `at` is named `catalog:NAME`.

    Returns
    -------
    xarray.Dataset
        Maps over any `time` and `run` and the places, in the field's unit. `model` is the raw field. `truth` and
        `truth_sd` are the posterior mean and standard deviation of the true value. `bias`, `error_sd` and `error_rmse`
        are the mean, standard deviation and root mean square of model minus truth. `local_sd` is the standard
        deviation of each cell's own error, on the transformed scale. `extrapolated` is a sum of flags: 1 for no
        station within the correlation range, 2 for a field beyond its values at the stations, and 4 for no value.
        With `members`, the lazy `value` also has the dimension `member`.

    Examples
    --------
    >>> grid, stations = dtc.fusion.generate(rows=12, columns=16, stations=60)
    >>> fit = dtc.fusion.fit(grid, stations, variable="t2m")
    >>> maps = dtc.fusion.predict(fit, members=10)
    >>> maps.error_rmse.dims, maps.value.shape
    (('lat', 'lon'), (10, 12, 16))
    """
    tree, problem = unpack(fit)
    if at is None and resolution is not None:
        raise InputError("--resolution needs a box, such as --at=-106,37,-104,41. Give one, or leave it out.")
    target = problem.grid.drop_vars(problem.grid.data_vars) if at is None else open_target(at, resolution, catalog_file)
    dims, shape = target_dims(target), tuple(target_sizes(target).values())
    if clash := [dim for dim in dims if dim in (*problem.case_dims, "member")]:
        raise InputError(f"{name_of(target)}: its dimension {clash[0]} has a name that the result needs. Rename it.")
    repeat_warnings(tree)
    places = _places(problem, target, at is None, bool(members))

    result = maps_at(problem, places.positions, dims, shape).assign_coords(target_coords(target))

    identity = identity_of(tree)
    if members:
        values = _members(tree, problem, places, members, seed, identity).reshape(members, *problem.case_shape, *shape)
        attrs = {"long_name": "what a station would read", "units": problem.grid["model"].units}
        result["value"] = ("member", *problem.case_dims, *dims), values, attrs
        result.coords["member"] = np.arange(members)
    described = problem.grid["model"].attrs
    comment = {"comment": described["comment"]} if "comment" in described else {}
    result.attrs = {"field": described["long_name"], "fit": identity} | comment
    settings = {"members": members, "fit": settings_of(tree)}
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs_of(tree, target))


def maps_at(problem: Problem, positions: np.ndarray, dims: tuple[str, ...], shape: tuple[int, ...]) -> xr.Dataset:
    """Return a fit's maps at these positions, laid out along `dims`."""
    stored, cases, case_shape, unit = problem.grid, problem.case_dims, problem.case_shape, problem.grid["model"].units

    def taken(name: str, outside: float = np.nan) -> np.ndarray:
        values = stored[name].values.reshape(*case_shape, -1)
        return np.where(positions < 0, values.dtype.type(outside), values[..., positions]).reshape(case_shape + shape)

    model, truth, sd = map(taken, ("model", "truth", "truth_sd"))
    values = (model, truth, sd, model - truth, sd, np.hypot(model - truth, sd), taken("local_sd"))
    variables: dict[str, Any] = {
        name: ((*cases, *dims), one, {"long_name": words, "units": unit})
        for (name, words), one in zip(_MAPS.items(), values, strict=True)
    }
    variables["extrapolated"] = (*cases, *dims), taken("extrapolated", NO_VALUE), FLAG_ATTRS
    maps = xr.Dataset(variables, {dim: stored[dim].variable for dim in cases})
    if (transform := problem.settings.transform) != "none":
        maps["local_sd"].attrs = {"long_name": f"{_MAPS['local_sd']}, after the transform ({transform})"}
    return maps


def _places(problem: Problem, target: xr.Dataset, is_own_grid: bool, for_members: bool) -> Places:
    geometry = problem.layout.geometry
    if is_own_grid:
        return Places(geometry.points, geometry.original, {})
    size = np.prod(list(target_sizes(target).values()))
    if size > _MOST_PLACES:
        raise InputError(f"{name_of(target)} has {size:,} places, over {_MOST_PLACES:,}. Use a smaller or coarser one.")
    points = cartesian_km(flat(target, "lon"), flat(target, "lat"))
    positions = geometry.locate(points)
    filled = problem.grid["model"].notnull().any(problem.case_dims).values.ravel()
    outside = (positions < 0) | ~filled[positions]
    if outside.all():
        raise InputError(f"{name_of(target)} has no place in a cell of the fitted field. Check its lon and lat.")
    if outside.any():
        names = f": {listed(target.station.values[outside])}" if target_dims(target) == ("station",) else ""
        warn(f"No value for {counted(int(outside.sum()), 'place')} off the grid, or in masked cells{names}.")
    covariates = {}
    for key in problem.layout.stations.covariates if for_members else ():
        known_as = problem.settings.pairs[key][::-1]
        name = next(filter(None, (column_named(target, one) for one in known_as)), None)
        if name is None or set(target[name].dims) - set(target_dims(target)):
            note(f"{name_of(target)} has no {known_as[0]}, so `value` is that of a typical station.")
        else:
            require_numbers(target[name], name_of(target))
            values = flat(target, name)
            covariates[key] = np.where(is_usable(values), values, np.nan)
            if name != column_named(target, known_as[0]):
                factor, shift = problem.grid[f"covariate_{list(problem.settings.pairs).index(key)}"].attrs[FROM_GRID]
                covariates[key] = covariates[key] * factor + shift
    return Places(points, positions, covariates)


def _members(tree: xr.DataTree, problem: Problem, places: Places, members: int, seed: int, identity: str) -> da.Array:
    """Return lazy draws as (member, case, place)."""
    layout, size, count = shared(problem.layout, identity), block_size(len(places.points)), len(places.points)
    wanted = shared(places, places.points, places.covariates, identity)
    cases = []
    for index in np.ndindex(problem.case_shape):
        at = dict(zip(problem.case_dims, index, strict=True))
        parameters, latent, maps = (
            {str(name): one.values for name, one in tree[group].to_dataset().isel(at).data_vars.items()}
            for group in ("posterior", "latent", "maps")
        )
        own = {name: values.ravel() for name, values in maps.items() if name.startswith("transformed")}
        stored = shared(
            (*problem.arrays(index), parameters, latent, tree["latent"]["draw"].values, own), identity, index
        )
        source = task(CaseSimulator.of, layout, stored, wanted)
        parts = []
        for first in range(0, members, size):
            last = min(first + size, members)
            block = task(draw_block, source, (seed, problem.label(index)), first, last)
            parts.append(da.from_delayed(block, (last - first, count), np.float32))
        cases.append(da.concatenate(parts))
    return da.stack(cases, axis=1)
