"""Return levels on a grid or at points, tile by tile."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.special import expit

from dtc.checks import above, numbers, whole
from dtc.extremes.prediction.predictor import DRAWS, LEVELS, PERIODS, Arrays, Batch, Predictor
from dtc.io.places.targets import TargetInput
from dtc.io.provenance import identity_of, inputs_of, public_call, stamp, warnings_of
from dtc.io.storage.locations import PathLike
from dtc.messages import warn

KIND = "extremes_levels"
_MAPS = {
    "scale": {"long_name": "posterior mean of the GPD scale", "units": "mm"},
    "scale_sd": {"long_name": "posterior standard deviation of the GPD scale", "units": "mm"},
    "shape": {"long_name": "posterior mean of the GPD shape", "units": "1"},
    "shape_sd": {"long_name": "posterior standard deviation of the GPD shape", "units": "1"},
    "rate": {"long_name": "posterior mean of the daily probability of a peak", "units": "1"},
    "rate_sd": {"long_name": "posterior standard deviation of the daily probability of a peak", "units": "1"},
    "threshold": {"long_name": "the amount above which the peaks were fitted", "units": "mm"},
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
    fit, chosen = Predictor.open_fit(fit), numbers(periods)
    predictor = Predictor.of(fit, draws, seed, year, warming, sliding)
    target = predictor.target(at, resolution, catalog_file)
    for message in warnings_of(fit):
        warn(message)

    result = predictor.map_tiles(_describe, target, chosen, by_period=LEVELS, periods=chosen, by_place=_MAPS)
    if "threshold_surface" not in fit:
        del result["threshold"]
    if "durations" not in fit.attrs:
        result = result.isel(duration=0, drop=True)
    result.attrs = {name: fit.attrs[name] for name in ("threshold", "days_per_year")} | {"fit": identity_of(fit)}
    result.attrs |= predictor.facts
    asked = {"year": year, "warming": warming, "sliding": sliding or None}
    settings = {"periods": chosen, "draws": draws, "fit": predictor.settings}
    settings |= {name: value for name, value in asked.items() if value is not None}
    return stamp(result, KIND, settings=settings, seed=seed, inputs=inputs_of(fit, target.data))


def values_per_place(n_periods: int) -> int:
    """Count the numbers that `predict` gives a place for a fit of one duration, its flags included."""
    return len(LEVELS) * n_periods + len(_MAPS) + 1


def _describe(batch: Batch, periods: tuple[float, ...]) -> Arrays:
    tails = batch.curves.tails
    found = batch.return_levels(periods, batch.curves.levels, None) | {"threshold": tails.threshold}
    for name, draws in {
        "scale": np.exp(tails.log_scale),
        "shape": tails.shape,
        "rate": expit(tails.logit_rate),
    }.items():
        found |= {name: draws.mean(0), f"{name}_sd": draws.std(0, ddof=1)}
    return found
