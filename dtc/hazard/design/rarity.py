"""The reverse question: how rare was this depth?"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import number_within, parsed_by, whole, within
from dtc.cluster.tasks import shared
from dtc.extremes.prediction.extrapolation import FLAG_ATTRS, NO_COVARIATES, UNDER_THRESHOLD
from dtc.hazard.design.combination import Scenario, Stack, Study
from dtc.hazard.design.points import points_of, unit_of
from dtc.hazard.design.table import warn_of_flags
from dtc.io.cf.durations import DURATION_ATTRS, duration_name, parse_durations
from dtc.io.places.targets import TargetInput
from dtc.io.places.tiles import map_tiles
from dtc.io.provenance import public_call
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import InputError, listed, warn
from dtc.numerics.mcmc.diagnostics import BOUNDS_95
from dtc.numerics.typing import Floats

KIND = "hazard_rarity"
LONGEST_PERIOD = 1e6  # years: no record can tell rarer depths apart
_VARIABLES = {
    "return_period": ("posterior median of the years between such depths", "years"),
    "return_period_lower": ("2.5% point of the years between such depths", "years"),
    "return_period_upper": ("97.5% point of the years between such depths", "years"),
    "annual_chance": ("chance that a year has such a depth, over all draws", "1"),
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
    (unit, size), depth = unit_of(units), number_within("depth", depth, 0.001, 100_000)
    study = Study.of(fit, options)
    index = _index(study.stack.atlas.hours, duration)
    target, columns = points_of(study.stack.atlas, at, stations)
    in_graph = shared(study.stack, study.identities, study.settings)
    rows = map_tiles(_tile, target, columns, len(_VARIABLES) + 1, in_graph, depth * size, index).compute()
    result = xr.Dataset(
        {
            name: values.assign_attrs(long_name=meaning, units=own)
            for values, (name, (meaning, own)) in zip(rows, _VARIABLES.items(), strict=False)
        }
    )
    result["extrapolated"] = rows[-1].astype(np.int8).assign_attrs(FLAG_ATTRS)
    warn_of_flags(result.extrapolated)
    if len(beyond := result.station.values[result.return_period.values > study.cyclone_years]):
        warn(
            f"At {listed(beyond, 4)} this depth is rarer than the cyclone tracks' {study.cyclone_years:,.6g} years can "
            "show, so it may come far more often than is said. Use a longer catalogue."
        )
    hours = study.stack.atlas.hours[index]
    result = result.assign_coords(depth=((), depth, {"units": unit}), unit=unit, duration=((), hours, DURATION_ATTRS))
    return study.stamped(result, KIND, target, depth=depth, units=unit, duration=duration_name(hours))


def _index(fitted: tuple[float, ...], duration: str | None) -> int:
    asked = fitted if duration is None else parse_durations(duration, "--duration")
    if len(asked) > 1 or asked[0] not in fitted:
        names = listed(map(duration_name, fitted), 20)
        raise InputError(f"Give --duration as one of the fit's: {names}. For another, fit with --durations.")
    return fitted.index(asked[0])


def _tile(places: dict[str, np.ndarray], stack: Stack, depth: float, index: int) -> Floats:
    rows = np.full((len(_VARIABLES) + 1, len(places["lon"])), np.nan)
    rows[-1] = NO_COVARIATES
    for batch in stack.atlas.batches(places, True):
        rates = stack.curves(batch.curves, batch.places)[-1].rates(np.array(depth))[index]
        periods = np.quantile(1 / np.maximum(rates, 1 / LONGEST_PERIOD), [0.5, *BOUNDS_95], 0)
        flags = batch.flags + UNDER_THRESHOLD * batch.curves.is_under_threshold(periods[0])
        rows[:, batch.positions] = [*periods, -np.expm1(-rates).mean(0), flags]
    return rows
