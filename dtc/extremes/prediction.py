"""Return levels on a grid or at points, tile by tile."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from dtc.cluster.tasks import shared
from dtc.extremes import fitting
from dtc.extremes.interpolation import DRAWS, Interpolator
from dtc.extremes.levels import Tails
from dtc.extremes.places import FLAG_ATTRS, NO_COVARIATES, UNDER_THRESHOLD, columns_of, extrapolation_flags, usable
from dtc.extremes.settings import numbers
from dtc.io.locations import PathLike
from dtc.io.outputs import open_fit
from dtc.io.provenance import identity_of, inputs_of, keeps_warnings, stamp, warnings_of
from dtc.io.targets import TargetInput, open_points, open_target, target_dims
from dtc.io.tiles import map_tiles
from dtc.messages import InputError, warn
from dtc.numerics.arrays import Floats

KIND = "extremes_levels"
PERIODS = (2.0, 5.0, 10.0, 25.0, 50.0, 100.0)
_VALUES_AT_ONCE = 2_000_000  # draws times places, or stations times places: bounds a task's memory
_SPARSE_BREADTH = 2500  # the values in a place's neighbourhood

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
    "threshold": {"long_name": "the amount above which the peaks were fitted", "units": "mm"},
    "extrapolated": FLAG_ATTRS,
}


@keeps_warnings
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
    All variables come from the same tasks, so save or `.compute()` the result once, not variable by variable.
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
        columns = columns_of(target, structure)
    for message in warnings_of(fit):
        warn(message)

    identity = identity_of(fit)
    interpolator = shared(Interpolator.of(posterior, peaks, structure, draws, seed), identity, draws, seed)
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
    if peaks.surface is None:
        del result["threshold"]
    result.attrs = {"threshold": peaks.threshold, "days_per_year": peaks.days_per_year, "fit": identity}
    settings = {"periods": chosen, "draws": draws, "fit": structure.settings.as_dict()}
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs_of(fit, target))


def _tile(
    places: dict[str, np.ndarray], interpolator: Interpolator, periods: tuple[float, ...], are_points: bool
) -> Floats:
    """The rows of `_LEVELS`, each by period, then those of `_MAPS`."""
    structure = interpolator.structure
    rows = np.full((len(_LEVELS) * len(periods) + len(_MAPS), len(places["lon"])), np.nan)
    rows[-1] = NO_COVARIATES
    at_gauges = "row" in places
    complete = np.arange(rows.shape[1]) if at_gauges else np.flatnonzero(usable(places, structure))
    breadth = _SPARSE_BREADTH if structure.settings.sparse else len(structure.stations) * bool(structure.spaces)
    batch = max(1, _VALUES_AT_ONCE // max(interpolator.n_draws, breadth))
    for start in range(0, len(complete), batch):
        some = {name: values[complete[start : start + batch]] for name, values in places.items()}
        tails = interpolator.at_stations(some["row"].astype(int)) if at_gauges else interpolator.at(some, are_points)
        summary = _summarise(tails, periods)
        flags = UNDER_THRESHOLD * (summary[0] < tails.threshold) + (
            0 if at_gauges else extrapolation_flags(some, structure)
        )
        rows[:, complete[start : start + batch]] = np.vstack([summary, tails.threshold, flags])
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
