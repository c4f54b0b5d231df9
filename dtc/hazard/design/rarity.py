"""The reverse question: how rare was this depth?"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import parsed_by, whole, within
from dtc.extremes.prediction.predictor import Arrays, Batch
from dtc.hazard.design.combination import Combination, Scenario, layered
from dtc.hazard.design.points import points_of, unit_of
from dtc.hazard.layers import Layer
from dtc.io.cf.durations import DURATION_ATTRS, duration_name, parse_durations
from dtc.io.places.targets import TargetInput
from dtc.io.provenance import public_call
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import InputError, listed, warn
from dtc.numerics.mcmc.diagnostics import BOUNDS_95

KIND = "hazard_rarity"
LONGEST_PERIOD = 1e6  # years: no record can tell rarer depths apart
_VARIABLES = {
    "return_period": {"long_name": "posterior median of the return period", "units": "years"},
    "return_period_lower": {"long_name": "lower bound of the return period's 95% credible interval", "units": "years"},
    "return_period_upper": {"long_name": "upper bound of the return period's 95% credible interval", "units": "years"},
    "annual_chance": {"long_name": "posterior mean of the annual exceedance probability", "units": "1"},
}


@public_call(
    keywords_of(Scenario),
    depth=within(0.001, 100_000),
    duration=parsed_by(partial(parse_durations, option="--duration")),
    draws=whole(20),
)
def rarity(
    fit: xr.DataTree | PathLike,
    at: TargetInput | None = None,
    *,
    depth: float,
    duration: str | None = None,
    stations: str | Sequence[str] | None = None,
    units: str = "mm",
    **options: Any,
) -> xr.Dataset:
    """The partial-duration return period of `depth` in `duration`, with 95% bounds, by `station`.

    A period stops at a million years. `duration`, such as "1d", may be left out if the fit has only one. The other
    arguments are as for `table`.
    """
    (unit, size), combination = unit_of(units), Combination.of(fit, **options)
    predictor, years = combination.predictor, combination.cyclone_years
    index, target = _index(predictor.hours, duration), points_of(predictor, at, stations)
    arguments = combination.layers_in_graph, depth * size, index
    result = predictor.map_tiles(_describe, target, *arguments, by_place=_VARIABLES).compute()
    predictor.warn_of_flags(result.extrapolated)
    if len(beyond := result.station.values[result.return_period.values > years]):
        warn(
            f"At {listed(beyond, 4)} this depth is rarer than the cyclone tracks' {years:,.6g} years can show, so "
            "its true return period may be far shorter. Use a longer catalogue."
        )
    hours = predictor.hours[index]
    result = result.assign_coords(depth=((), depth, {"units": unit}), unit=unit, duration=((), hours, DURATION_ATTRS))
    return combination.stamped(result, KIND, target, depth=depth, units=unit, duration=duration_name(hours))


def _index(fitted: tuple[float, ...], duration: str | None) -> int:
    asked = fitted if duration is None else parse_durations(duration, "--duration")
    if len(asked) > 1 or asked[0] not in fitted:
        names = listed(map(duration_name, fitted), 20)
        raise InputError(f"Give --duration as one of the fit's: {names}. For another, fit with --durations.")
    return fitted.index(asked[0])


def _describe(batch: Batch, layers: tuple[Layer, ...], depth: float, index: int) -> Arrays:
    rates = layered(layers, batch.curves, batch.places)[-1].rates(np.array(depth))[index]
    periods = np.quantile(1 / np.maximum(rates, 1 / LONGEST_PERIOD), [0.5, *BOUNDS_95], 0)
    return dict(zip(_VARIABLES, [*periods, -np.expm1(-rates).mean(0)], strict=True)) | batch.flags(periods[0])
