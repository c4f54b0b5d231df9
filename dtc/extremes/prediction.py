"""Return levels on a grid or at points, tile by tile."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import expit

from dtc.cluster.tasks import shared
from dtc.extremes import fitting
from dtc.extremes.interpolation import DRAWS, Interpolator
from dtc.extremes.levels import Tails
from dtc.extremes.settings import numbers
from dtc.extremes.structure import Places, Structure, as_labels, label_columns, numeric_columns, on_earth
from dtc.io.locations import PathLike
from dtc.io.outputs import open_fit
from dtc.io.provenance import identity_of, inputs_of, stamp, warnings_of
from dtc.io.targets import TargetInput, name_of, open_points, open_target, target_dims
from dtc.io.tiles import map_tiles
from dtc.messages import InputError, listed, warn
from dtc.numerics.arrays import Floats

KIND = "extremes_levels"
PERIODS = (2.0, 5.0, 10.0, 25.0, 50.0, 100.0)
OUTSIDE_COVARIATES, FAR_FROM_GAUGES, UNDER_THRESHOLD, NO_COVARIATES = 1, 2, 4, 8
_VALUES_AT_ONCE = 2_000_000  # draws times places, or stations times places: bounds a task's memory
_LONE_GAUGE_REACH_KM = 25.0

_LEVELS = {
    "return_level": "posterior mean of the daily return level",
    "return_level_sd": "posterior standard deviation of the daily return level",
    "return_level_lower": "2.5% point of the daily return level",
    "return_level_upper": "97.5% point of the daily return level",
}
_MAPS: dict[str, dict[str, Any]] = {
    "scale": {"long_name": "posterior mean of the GPD scale", "units": "mm"},
    "scale_sd": {"long_name": "posterior standard deviation of the GPD scale", "units": "mm"},
    "shape": {"long_name": "posterior mean of the GPD shape", "units": "1"},
    "shape_sd": {"long_name": "posterior standard deviation of the GPD shape", "units": "1"},
    "rate": {"long_name": "posterior mean of the chance of a peak on one day", "units": "1"},
    "rate_sd": {"long_name": "posterior standard deviation of the chance of a peak on one day", "units": "1"},
    "extrapolated": {
        "long_name": "why the result is an extrapolation; 0 where it is not",
        "flag_masks": [OUTSIDE_COVARIATES, FAR_FROM_GAUGES, UNDER_THRESHOLD, NO_COVARIATES],
        "flag_meanings": "covariate_outside_fitted_range far_from_gauges level_under_threshold covariate_missing",
    },
}


def predict(
    fit: xr.DataTree | PathLike,
    at: TargetInput | None = None,
    *,
    periods: str | float | Iterable[float] = PERIODS,
    resolution: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
) -> xr.Dataset:
    """Lazy return levels in mm with 95% intervals, and the parameters, over `period` and the target.

    The level of a period of T years is passed once in T years on average. `at` is a grid or a table of
    points with the fit's covariates, or a box (west, south, east, north) with a `resolution` in degrees; by
    default, the fitted gauges. `draws` limits the posterior draws used. `extrapolated` marks weak results.
    """
    fit, chosen = open_fit(fit, fitting.KIND), numbers("--periods", periods, above=0)
    if draws < 20:
        raise InputError(f"--draws must be 20 or more, not {draws}.")
    posterior, peaks, structure = fitting.unpack(fit)
    if at is None:
        target = open_points(peaks.stations.assign(row=np.arange(len(peaks.stations))))
        columns = {name: target[name] for name in ("lon", "lat", "row")}
    else:
        target = open_target(at, resolution)
        columns = _columns(target, structure)
    warnings = [*warnings_of(fit), *([] if at is None else _mismatches(columns, structure, name_of(target)))]
    for message in warnings:
        warn(message)

    interpolator = shared(Interpolator.of(posterior, peaks, structure, draws, seed))
    are_points = len(target_dims(target)) == 1
    n_rows = len(_LEVELS) * len(chosen) + len(_MAPS)
    rows = map_tiles(_tile, target, columns, n_rows, interpolator, chosen, are_points)
    result = xr.Dataset(coords=rows.coords).assign_coords(period=("period", list(chosen), {"units": "years"}))
    for index, (name, long_name) in enumerate(_LEVELS.items()):
        levels = rows.variable[index * len(chosen) : (index + 1) * len(chosen)]
        result[name] = ("period", *levels.dims[1:]), levels.data, {"long_name": long_name, "units": "mm"}
    for index, (name, attrs) in enumerate(_MAPS.items(), -len(_MAPS)):
        values = rows.data[index]
        result[name] = rows.dims[1:], values.astype(np.int8) if name == "extrapolated" else values, attrs
    result.attrs = {
        "threshold": peaks.threshold,
        "days_per_year": peaks.days_per_year,
        "fit": identity_of(fit),
    }
    settings = {"periods": chosen, "draws": draws, "fit": structure.settings.as_dict()}
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs_of(fit, target), warnings=warnings)


def _columns(target: xr.Dataset, structure: Structure) -> dict[str, xr.DataArray]:
    name, dims, settings = name_of(target), target_dims(target), structure.settings
    if structure.spaces and structure.stations.lon.isna().any():
        raise InputError("This gauge was fitted without coordinates. Leave out --at to get its own levels.")
    wanted = list(dict.fromkeys(["lon", "lat", *numeric_columns(settings), *label_columns(settings)]))
    if absent := [column for column in wanted if column not in target.variables]:
        raise InputError(
            f"{name} has no {listed(absent)}, which the fit uses as covariates. Give --at a grid or table that "
            "has them, or fit without them."
        )
    columns = {}
    for column in wanted:
        values = target[column].squeeze(
            [dim for dim in target[column].dims if dim not in dims and target.sizes[dim] == 1]
        )
        if not set(values.dims) <= set(dims):
            raise InputError(f"{name}: {column} lies along ({listed(values.dims)}), but may vary only with the place.")
        if column not in label_columns(settings) and values.dtype.kind not in "fiub":
            raise InputError(f"{name}: {column} holds text. A covariate must be numbers.")
        columns[column] = values
    return columns


def _mismatches(columns: dict[str, xr.DataArray], structure: Structure, name: str) -> list[str]:
    """Evident mistakes in the target, judged on a thin sample of it."""
    sample = xr.Dataset(
        {key: value.variable.to_base_variable() for key, value in columns.items() if value.dims != (key,)}
    )
    sample = sample.assign_coords({key: value.variable for key, value in columns.items() if value.dims == (key,)})
    sample = sample.isel({dim: slice(None, None, 1 + size // 50) for dim, size in sample.sizes.items()}).compute()
    places = {
        key: value.values.ravel()
        for key, value in zip(columns, xr.broadcast(*(sample[key] for key in columns)), strict=True)
    }
    places = {key: values[_complete(places, structure)] for key, values in places.items()}
    if not len(places["lon"]):
        return []
    if structure.groups:
        structure.group_of(places)
    found = [
        f"{name}: most of its {column} ({np.min(places[column]):.4g} to {np.max(places[column]):.4g}) is outside the "
        f"stations' ({structure.stations[column].min():.4g} to {structure.stations[column].max():.4g}). Check its unit."
        for column in numeric_columns(structure.settings)
        if _outside(places, structure, column).mean() > 0.7
    ]
    if _far(places, structure).all():
        found.append(f"{name} lies far from every gauge. Check its coordinates; its levels are extrapolations.")
    return found


def _complete(places: Places, structure: Structure) -> np.ndarray:
    labels = label_columns(structure.settings)
    return np.all(
        [as_labels(places[key]) != "" if key in labels else np.isfinite(places[key]) for key in places],
        axis=0,
    )


def _outside(places: Places, structure: Structure, column: str) -> np.ndarray:
    fitted, values = structure.column(structure.stations, column), structure.column(places, column)
    slack = 1e-6 * np.abs(fitted).max()
    return (values < fitted.min() - slack) | (values > fitted.max() + slack)


def _far(places: Places, structure: Structure) -> np.ndarray:
    """Farther from a gauge than nearly every gauge is from its neighbour."""
    if structure.stations.lon.isna().any():
        return np.zeros(len(places["lon"]), bool)
    tree = KDTree(on_earth(structure.stations))
    spacing = np.quantile(tree.query(tree.data, 2)[0][:, 1], 0.95) if tree.n > 1 else 0.0
    return np.asarray(tree.query(on_earth(places))[0] > max(spacing, _LONE_GAUGE_REACH_KM))


def _tile(
    places: dict[str, np.ndarray], interpolator: Interpolator, periods: tuple[float, ...], are_points: bool
) -> Floats:
    """The rows of `_LEVELS`, each by period, then those of `_MAPS`."""
    structure = interpolator.structure
    rows = np.full((len(_LEVELS) * len(periods) + len(_MAPS), len(places["lon"])), np.nan)
    rows[-1] = NO_COVARIATES
    if "row" in places:
        rows[:-1], rows[-1] = _summarise(interpolator.at_stations(), periods)[:, places["row"].astype(int)], 0
    else:
        complete = np.flatnonzero(_complete(places, structure))
        batch = max(1, _VALUES_AT_ONCE // max(interpolator.n_draws, len(structure.stations)))
        for start in range(0, len(complete), batch):
            some = {name: values[complete[start : start + batch]] for name, values in places.items()}
            outside = np.any(
                [_outside(some, structure, column) for column in numeric_columns(structure.settings)], axis=0
            )
            flags = OUTSIDE_COVARIATES * outside + FAR_FROM_GAUGES * _far(some, structure)
            summary = _summarise(interpolator.at(some, may_be_gauges=are_points), periods)
            rows[:, complete[start : start + batch]] = np.vstack([summary, flags])
    rows[-1] += UNDER_THRESHOLD * (rows[0] < interpolator.threshold)
    return rows


def _summarise(tails: Tails, periods: tuple[float, ...]) -> Floats:
    by_period = []
    for period in periods:
        ordered = np.ascontiguousarray(tails.return_level(period).T)
        ordered.sort()  # vectorised, and so several times faster than np.quantile's selection
        below, share = np.divmod(np.array([0.025, 0.975]) * (ordered.shape[1] - 1), 1)
        bounds = ordered[:, below.astype(int)] * (1 - share) + ordered[:, below.astype(int) + 1] * share
        by_period.append([ordered.mean(1), ordered.std(1, ddof=1), *bounds.T])
    parameters = (np.exp(tails.log_scale), tails.shape, expit(tails.logit_rate))
    maps = [summary for values in parameters for summary in (values.mean(0), values.std(0, ddof=1))]
    return np.vstack([*np.swapaxes(by_period, 0, 1), maps])
