"""The corrected field and its error maps, on the fitted grid or at other places, and draws of what a station reads."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dtc.checks import whole, whole_number
from dtc.cluster.tasks import shared, task
from dtc.fusion.data.cases import Places, Problem, flat
from dtc.fusion.data.covariates import FROM_GRID
from dtc.fusion.fitting import unpack
from dtc.fusion.model.sampling import FLAG_ATTRS, NO_VALUE
from dtc.fusion.prediction.simulation import CaseSimulator, block_size, draw_block
from dtc.io.cf.rain_units import is_usable
from dtc.io.grids.coordinates import target_dims
from dtc.io.places.targets import TargetInput, open_target, target_coords
from dtc.io.provenance import identity_of, inputs_of, name_of, public_call, settings_of, stamp, warnings_of
from dtc.io.storage.locations import PathLike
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
}
_LOCAL = "root of the expected variance of the cell's own error"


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
    """`truth` and `truth_sd`, and the mean, spread and root mean square of model minus truth.

    `at` is a grid, a table of points, or a box (west, south, east, north) with a `resolution` in degrees; by default,
    the fitted grid. Each place takes the maps of the cell that holds it. `members` adds lazy draws of `value`, what a
    station at the place itself would read. `extrapolated` marks weak results.
    """
    members, seed = (
        members if members is None else whole_number("members", members, 1, 100_000),
        whole_number("seed", seed, 0),
    )
    tree, study = unpack(fit)
    if at is None and resolution is not None:
        raise InputError("--resolution goes with a box, as in --at -106,37,-104,41.")
    target = study.grid.drop_vars(study.grid.data_vars) if at is None else open_target(at, resolution, catalog_file)
    dims = target_dims(target)
    if clash := [dim for dim in dims if dim in (*study.case_dims, "member")]:
        raise InputError(
            f"{name_of(target)}: its places lie along {clash[0]}, a name that the result needs. Rename it."
        )
    shape = tuple(target.sizes[dim] for dim in dims)
    for message in warnings_of(tree):
        warn(message)
    places = _places(study, target, at is None, bool(members))

    result = maps_at(study, places.positions, dims, shape).assign_coords(target_coords(target))

    identity = identity_of(tree)
    if members:
        values = _members(tree, study, places, members, seed, identity).reshape(members, *study.case_shape, *shape)
        attrs = {"long_name": "what a station would read", "units": study.grid["model"].units}
        result["value"] = ("member", *study.case_dims, *dims), values, attrs
        result.coords["member"] = np.arange(members)
    described = study.grid["model"].attrs
    result.attrs = {"field": described["long_name"], "fit": identity} | {
        k: v for k, v in described.items() if k == "comment"
    }
    settings = {"members": members, "fit": settings_of(tree)}
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs_of(tree, target))


def maps_at(study: Problem, positions: np.ndarray, dims: tuple[str, ...], shape: tuple[int, ...]) -> xr.Dataset:
    """From a fit's maps, at these positions, which are then laid out along `dims`."""
    stored, cases, case_shape, unit = study.grid, study.case_dims, study.case_shape, study.grid["model"].units

    def taken(name: str, outside: float = np.nan) -> np.ndarray:
        values = stored[name].values.reshape(*case_shape, -1)
        return np.where(positions < 0, values.dtype.type(outside), values[..., positions]).reshape(case_shape + shape)

    model, truth, sd = map(taken, ("model", "truth", "truth_sd"))
    values = (model, truth, sd, model - truth, sd, np.hypot(model - truth, sd), taken("local_sd"))
    names = (_MAPS | {"local_sd": _LOCAL}).items()
    variables: dict[str, Any] = {
        name: ((*cases, *dims), one, {"long_name": words, "units": unit})
        for (name, words), one in zip(names, values, strict=True)
    }
    variables["extrapolated"] = (*cases, *dims), taken("extrapolated", NO_VALUE), FLAG_ATTRS
    maps = xr.Dataset(variables, {dim: stored[dim].variable for dim in cases})
    if study.settings.transform != "none":
        maps["local_sd"].attrs = {"long_name": f"{_LOCAL}, after the transform ({study.settings.transform})"}
    return maps


def _places(study: Problem, target: xr.Dataset, is_own_grid: bool, for_members: bool) -> Places:
    geometry = study.layout.geometry
    if is_own_grid:
        return Places(geometry.points, geometry.original, {})
    if (size := np.prod([target.sizes[dim] for dim in target_dims(target)])) > _MOST_PLACES:
        raise InputError(
            f"{name_of(target)} has {size:,} places, over {_MOST_PLACES:,}. Take a smaller or coarser one."
        )
    points = cartesian_km(flat(target, "lon"), flat(target, "lat"))
    positions = geometry.locate(points)
    filled = study.grid["model"].notnull().any(study.case_dims).values.ravel()
    outside = (positions < 0) | ~filled[positions]
    if outside.all():
        raise InputError(f"{name_of(target)} has no place in a cell of the fitted field. Check its lon and lat.")
    if outside.any():
        names = f": {listed(target.station.values[outside])}" if target_dims(target) == ("station",) else ""
        warn(f"No value for {counted(int(outside.sum()), 'place')} off the grid, or in masked cells{names}.")
    covariates = {}
    for key in study.layout.stations.covariates if for_members else ():
        known_as = study.settings.pairs[key][::-1]
        name = next((one for one in known_as if one in target.variables and target[one].dtype.kind in "fiu"), None)
        if name is None or set(target[name].dims) - set(target_dims(target)):
            note(f"{name_of(target)} has no numbers called {known_as[0]}, so `value` is that of a typical station.")
        else:
            covariates[key] = np.where(is_usable(values := flat(target, name)), values, np.nan)
            if name != known_as[0]:
                factor, shift = study.grid[f"covariate_{list(study.settings.pairs).index(key)}"].attrs[FROM_GRID]
                covariates[key] = covariates[key] * factor + shift
    return Places(points, positions, covariates)


def _members(tree: xr.DataTree, study: Problem, places: Places, members: int, seed: int, identity: str) -> da.Array:
    """(member, case, place)."""
    layout, size, count = shared(study.layout, identity), block_size(len(places.points)), len(places.points)
    wanted = shared(places, places.points, places.covariates, identity)
    cases = []
    for index in np.ndindex(study.case_shape):
        at = dict(zip(study.case_dims, index, strict=True))
        parameters, latent, maps = (
            {str(name): one.values for name, one in tree[group].to_dataset().isel(at).data_vars.items()}
            for group in ("posterior", "latent", "maps")
        )
        own = {name: values.ravel() for name, values in maps.items() if name.startswith("transformed")}
        stored = shared((*study.arrays(index), parameters, latent, tree["latent"]["draw"].values, own), identity, index)
        source = task(CaseSimulator.of, layout, stored, wanted)
        spans = [(first, min(first + size, members)) for first in range(0, members, size)]
        blocks = [task(draw_block, source, (seed, study.label(index)), *span) for span in spans]
        parts = [
            da.from_delayed(one, (last - first, count), np.float32)
            for one, (first, last) in zip(blocks, spans, strict=True)
        ]
        cases.append(da.concatenate(parts))
    return da.stack(cases, axis=1)
