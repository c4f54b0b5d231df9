"""Depth-duration-frequency tables at points."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import above, numbers, whole
from dtc.extremes.prediction.predictor import PERIODS
from dtc.hazard.design.combination import Combination, Scenario
from dtc.hazard.design.levels import mapped
from dtc.hazard.design.points import in_unit, points_of, unit_of
from dtc.io.cf.durations import duration_name
from dtc.io.places.targets import TargetInput
from dtc.io.provenance import public_call
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of

KIND = "hazard_table"
PARTIAL, ANNUAL = "partial-duration", "annual-maximum"


def partial_duration_period(annual: float) -> float:
    """Of the depth that a year's maximum passes with a chance of one in `annual` (Langbein, 1949)."""
    return float(-1 / np.log1p(-1 / annual))


@public_call(keywords_of(Scenario), periods=above(0), draws=whole(20))
def table(
    fit: xr.DataTree | PathLike,
    at: TargetInput | None = None,
    *,
    stations: str | Sequence[str] | None = None,
    periods: str | float | Iterable[float] = PERIODS,
    units: str = "mm",
    **options: Any,
) -> xr.Dataset:
    """Design depths with 95% bounds, in "mm" or "in", by `station`, `definition`, `duration` and `period`.

    A partial-duration depth is passed once in `period` years on average. An annual-maximum one is passed in a year
    with a chance of one in `period`, and is missing for a year or less. `at` is a table of points, `(lon, lat)`, or a
    dictionary that has the fit's covariates too; by default, the fitted gauges. `stations` chooses among them by
    identifier or name. Other keywords are as for `levels`.
    """
    chosen, (unit, size) = numbers(periods), unit_of(units)
    combination = Combination.of(fit, **options)
    target = points_of(combination.predictor, at, stations)
    annual = {period: partial_duration_period(period) for period in chosen if period > 1}
    found = mapped(combination, target, tuple(sorted({*chosen, *annual.values()}))).compute()
    flags, found = found.extrapolated, found.drop_vars("extrapolated")
    by_year = found.sel(period=list(annual.values())).assign_coords(period=list(annual))
    result = xr.concat([found.sel(period=list(chosen)), by_year.reindex(period=list(chosen))], "definition")
    result = in_unit(result, unit, size).transpose("station", ...).assign(extrapolated=flags)
    names = np.array([duration_name(hours) for hours in result.duration.values], object)
    labels = {"definition": np.array([PARTIAL, ANNUAL], object), "duration_name": ("duration", names), "unit": unit}
    combination.predictor.warn_of_flags(flags)
    return combination.stamped(result.assign_coords(labels), KIND, target, periods=chosen, units=unit)
