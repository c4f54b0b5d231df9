"""Return levels on a grid or at points, tile by tile."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from dtc.checks import above, numbers, whole
from dtc.cluster.tasks import shared
from dtc.extremes import fitting
from dtc.extremes.model.kriging import DRAWS
from dtc.extremes.prediction.extrapolation import FLAG_ATTRS, NO_COVARIATES, UNDER_THRESHOLD
from dtc.extremes.prediction.predictor import Predictor, summarise
from dtc.io.cf.durations import DURATION_ATTRS
from dtc.io.grids.coordinates import target_dims
from dtc.io.places.targets import TargetInput
from dtc.io.places.tiles import map_tiles
from dtc.io.provenance import identity_of, inputs_of, public_call, stamp, warnings_of
from dtc.io.results.outputs import open_fit
from dtc.io.storage.locations import PathLike
from dtc.messages import warn
from dtc.numerics.typing import Floats

KIND = "extremes_levels"
PERIODS = (2.0, 5.0, 10.0, 25.0, 50.0, 100.0)

LEVELS = {
    "return_level": "posterior mean of the return level",
    "return_level_sd": "posterior standard deviation of the return level",
    "return_level_lower": "2.5% point of the return level",
    "return_level_upper": "97.5% point of the return level",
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


@public_call(periods=above(0), draws=whole(20))
def predict(
    fit: xr.DataTree | PathLike,
    at: TargetInput | None = None,
    *,
    periods: str | float | Iterable[float] = PERIODS,
    resolution: float | None = None,
    draws: int = DRAWS,
    seed: int = 0,
    year: int | None = None,
    warming: float | None = None,
    sliding: bool = False,
    catalog_file: PathLike | None = None,
) -> xr.Dataset:
    """Lazy return levels in mm with 95% intervals, and the parameters, over `period` and the target.

    The level of a period of T years is passed once in T years on average. `at` is a grid or a table of
    points with the fit's covariates, or a box (west, south, east, north) with a `resolution` in degrees; by
    default, the fitted gauges. `draws` limits the posterior draws used. `extrapolated` marks weak results.
    All variables come from the same tasks, so save or `.compute()` the result once, not variable by variable.

    A fit of `durations` adds that dimension, in hours. One with a trend gives the levels of `year`, or of `warming`
    as the value of its covariate. `sliding` corrects fixed days to windows that may start at any time.
    """
    fit, chosen = open_fit(fit, fitting.KIND), numbers(periods)
    atlas = Predictor.of(fit, draws, seed, year, warming, sliding)
    target, columns = atlas.target(at, resolution, catalog_file)
    for message in warnings_of(fit):
        warn(message)

    identity, asked = identity_of(fit), {"year": year, "warming": warming, "sliding": sliding or None}
    in_graph, are_points = shared(atlas, identity, draws, seed, asked), len(target_dims(target)) == 1
    n_rows = len(LEVELS) * len(atlas.hours) * len(chosen) + len(_MAPS)
    rows = map_tiles(_tile, target, columns, n_rows, in_graph, chosen, are_points)
    result = by_duration_and_period(rows, level_attrs(), atlas.hours, chosen)
    for index, (name, attrs) in enumerate(_MAPS.items(), -len(_MAPS)):
        values = rows.data[index]
        result[name] = rows.dims[1:], values.astype(np.int8) if name == "extrapolated" else values, attrs
    if atlas.structure.surface is None:
        del result["threshold"]
    if "durations" not in fit.attrs:
        result = result.isel(duration=0, drop=True)
    result.attrs = {name: fit.attrs[name] for name in ("threshold", "days_per_year")} | {"fit": identity} | atlas.facts
    settings = {"periods": chosen, "draws": draws, "fit": atlas.structure.settings.as_dict()}
    settings |= {name: value for name, value in asked.items() if value is not None}
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs_of(fit, target))


def level_attrs() -> dict[str, dict[str, Any]]:
    return {name: {"long_name": long_name, "units": "mm"} for name, long_name in LEVELS.items()}


def by_duration_and_period(
    rows: xr.DataArray, variables: Mapping[str, Mapping[str, Any]], hours: tuple[float, ...], periods: tuple[float, ...]
) -> xr.Dataset:
    """From tiles whose first rows run along (variable, duration, period)."""
    result = xr.Dataset(coords=rows.coords).assign_coords(
        duration=("duration", list(hours), DURATION_ATTRS), period=("period", list(periods), {"units": "years"})
    )
    count = len(hours) * len(periods)
    for index, (name, attrs) in enumerate(variables.items()):
        values = rows.data[index * count : (index + 1) * count].reshape(len(hours), len(periods), *rows.shape[1:])
        result[name] = ("duration", "period", *rows.dims[1:]), values, attrs
    return result


def _tile(places: dict[str, np.ndarray], atlas: Predictor, periods: tuple[float, ...], are_points: bool) -> Floats:
    """The rows of `LEVELS`, then those of `_MAPS`."""
    rows = np.full((len(LEVELS) * len(atlas.hours) * len(periods) + len(_MAPS), len(places["lon"])), np.nan)
    rows[-1] = NO_COVARIATES
    for positions, _, curves, flags in atlas.batches(places, are_points):
        levels, tails = np.stack([summarise(curves.levels(period)) for period in periods], 2), curves.tails
        parameters = (np.exp(tails.log_scale), tails.shape, expit(tails.logit_rate))
        maps = [summary for values in parameters for summary in (values.mean(0), values.std(0, ddof=1))]
        flags = flags + UNDER_THRESHOLD * curves.is_under_threshold(periods[0])
        rows[:, positions] = np.vstack([levels.reshape(-1, len(positions)), *maps, tails.threshold, flags])
    return rows
