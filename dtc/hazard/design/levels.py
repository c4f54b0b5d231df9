"""Return levels of all sources together, on a grid or at points."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from dtc.checks import above, numbers, whole
from dtc.cluster.tasks import shared
from dtc.extremes.prediction.extrapolation import FLAG_ATTRS, NO_COVARIATES, UNDER_THRESHOLD
from dtc.extremes.prediction.maps import LEVELS, PERIODS, by_duration_and_period, level_attrs
from dtc.extremes.prediction.predictor import summarise
from dtc.hazard.cyclone_rain.levels import require_supported
from dtc.hazard.design.combination import Scenario, Stack, Study
from dtc.io.grids.coordinates import target_dims
from dtc.io.places.targets import TargetInput
from dtc.io.places.tiles import map_tiles
from dtc.io.provenance import public_call
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.numerics.typing import Floats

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
    chosen, study = numbers(periods), Study.of(fit, options)
    target, columns = study.stack.atlas.target(at, resolution, catalog_file)
    return study.stamped(mapped(study, target, columns, chosen), KIND, target, periods=chosen)


def mapped(
    study: Study, target: xr.Dataset, columns: dict[str, xr.DataArray], periods: tuple[float, ...]
) -> xr.Dataset:
    require_supported(periods, study.cyclone_years)
    stack, variables = study.stack, level_attrs() | study.stack.variables
    in_graph, are_points = shared(stack, study.identities, study.settings), len(target_dims(target)) == 1
    n_rows = len(variables) * len(stack.atlas.hours) * len(periods) + 1
    rows = map_tiles(_tile, target, columns, n_rows, in_graph, periods, are_points)
    result = by_duration_and_period(rows, variables, stack.atlas.hours, periods)
    return result.assign(extrapolated=(rows.dims[1:], rows.data[-1].astype(np.int8), FLAG_ATTRS))


def _tile(places: dict[str, np.ndarray], stack: Stack, periods: tuple[float, ...], are_points: bool) -> Floats:
    size = len(places["lon"])
    values = np.full((len(LEVELS) + len(stack.variables), len(stack.atlas.hours), len(periods), size), np.nan)
    flags = np.full(size, float(NO_COVARIATES))
    for batch in stack.atlas.batches(places, are_points):
        curves = stack.curves(batch.curves, batch.places)
        for index, period in enumerate(periods):
            pairs = zip(stack.layers, curves[1:], strict=True)
            added = [variable for layer, own in pairs for variable in layer.summarise(own, period)]
            values[:, :, index, batch.positions] = [*summarise(curves[-1].levels(period)), *added]
        flags[batch.positions] = batch.flags + UNDER_THRESHOLD * batch.curves.is_under_threshold(periods[0])
    return np.vstack([values.reshape(-1, size), flags])
