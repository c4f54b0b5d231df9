"""Return levels of all sources together, on a grid or at points."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from dtc.checks import above, numbers, whole
from dtc.extremes.prediction.predictor import LEVELS, PERIODS, Arrays, Batch, Target
from dtc.hazard.cyclone_rain.levels import require_supported
from dtc.hazard.design.combination import Combination, Scenario, layered
from dtc.hazard.layers import Layer
from dtc.io.places.targets import TargetInput
from dtc.io.provenance import public_call
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of

KIND = "hazard_levels"


@public_call(keywords_of(Scenario), periods=above(0), draws=whole(20))
def levels(
    fit: xr.DataTree | PathLike,
    at: TargetInput | None = None,
    *,
    periods: str | float | Iterable[float] = PERIODS,
    resolution: float | None = None,
    catalog_file: PathLike | None = None,
    **options: Any,
) -> xr.Dataset:
    """Lazy return levels in mm with 95% intervals, over `duration` in hours, `period` and the target.

    `fit`, `at`, `periods`, and the keywords `year`, `warming`, `sliding`, `draws` and `seed` are as for
    `dtc.extremes.predict`. `cyclones` adds the rain of `dtc.hazard.cyclones`, and `change` applies the factors of
    `dtc.hazard.change`; each brings variables of its own.
    """
    chosen, combination = numbers(periods), Combination.of(fit, **options)
    target = combination.predictor.target(at, resolution, catalog_file)
    return combination.stamped(mapped(combination, target, chosen), KIND, target, periods=chosen)


def mapped(combination: Combination, target: Target, periods: tuple[float, ...]) -> xr.Dataset:
    require_supported(periods, combination.cyclone_years)
    variables = LEVELS | {name: attrs for layer in combination.layers for name, attrs in layer.variables.items()}
    return combination.predictor.map_tiles(
        _describe, target, combination.layers_in_graph, periods, by_period=variables, periods=periods
    )


def _describe(batch: Batch, layers: tuple[Layer, ...], periods: tuple[float, ...]) -> Arrays:
    curves = layered(layers, batch.curves, batch.places)

    def extras(period: float) -> Arrays:
        return {
            name: values
            for layer, own in zip(layers, curves[1:], strict=True)
            for name, values in zip(layer.variables, layer.summarise(own, period), strict=True)
        }

    return batch.return_levels(periods, curves[-1].levels, extras)
