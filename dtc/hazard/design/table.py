"""Depth-duration-frequency tables at points."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import MOST_YEARS, above, numbers
from dtc.extremes.prediction.predictor import PERIODS
from dtc.hazard.design.combination import Combination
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
    """Return the partial-duration period of the depth whose AEP is 1 / `annual` (Langbein, 1949)."""
    return float(-1 / np.log1p(-1 / annual))


@public_call(keywords_of(Combination.of), periods=above(0.001, MOST_YEARS))
def table(
    fit: xr.DataTree | PathLike,
    at: TargetInput | None = None,
    *,
    stations: str | Sequence[str] | None = None,
    periods: str | float | Iterable[float] = PERIODS,
    units: str = "mm",
    **options: Any,
) -> xr.Dataset:
    """Make a depth-duration-frequency table of design depths at points, with 95% credible intervals.

    A partial-duration depth is exceeded once in `period` years on average. An annual-maximum depth has an annual
    exceedance probability (AEP) of 1 / `period`, and is NaN for a period of one year or less.

    Parameters
    ----------
    fit : xarray.DataTree or path
        A result of `dtc.extremes.fit`.
    at : pandas.DataFrame, xarray.Dataset, path, tuple or dict, optional
        A table of up to 20,000 points, or one point as (lon, lat) or as a dict that has the fit's covariates too.
        The default is the fitted gauges.
    stations : str or sequence of str, optional
        Keep only these points or gauges, by identifier or name.
    periods : str, float or iterable of float, default (2, 5, 10, 25, 50, 100)
        Return periods in years, above 0.001 and up to 1e9, such as "25,100".
    units : {"mm", "in"}, default "mm"
        The unit of the depths.

    Returns
    -------
    xarray.Dataset
        `return_level` (the posterior mean), `return_level_sd`, `return_level_lower` and `return_level_upper`, over
        `station`, `definition` ("partial-duration" or "annual-maximum"), `duration` in hours, and `period`; and
        `extrapolated` over `station`. `cyclones` and `change` add the same variables as in `dtc.hazard.levels`.

    Examples
    --------
    >>> gauges, _ = dtc.extremes.generate(stations=6, years=30, resolution=1)
    >>> fit = dtc.extremes.fit(gauges, durations="1d,3d", chains=2, draws=100)
    >>> table = dtc.hazard.table(fit, at=(1.5, 1.2), periods="10,100")
    >>> dict(table.return_level.sizes)
    {'station': 1, 'definition': 2, 'duration': 2, 'period': 2}
    """
    chosen, (unit, size) = numbers(periods), unit_of(units)
    combination = Combination.of(fit, **options)
    target = points_of(combination.predictor, at, stations)
    combination.predictor.warn_of_periods(chosen)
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
