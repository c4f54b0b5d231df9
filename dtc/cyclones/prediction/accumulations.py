"""What a storm leaves at places or over basins, without its fields: the total, and the most in so many hours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.cyclones.model.interface import Model
from dtc.numerics.compiled.simd import LANES
from dtc.numerics.cyclones.ar1 import HOURS_PER_DAY
from dtc.numerics.sphere import EARTH_RADIUS_KM
from dtc.numerics.typing import Floats, Ints


class Window(NamedTuple):
    hours: float  # infinite for the storm's total
    fixed_days: bool = False  # whether it runs from midnight to midnight, as a daily gauge's does


@dataclass(frozen=True)
class Sites:
    """Cartesian points. With `weights` (site, point), each site is a weighted mean of them."""

    points: Floats
    weights: sparse.csc_array | None = None

    def __len__(self) -> int:
        return len(self.points) if self.weights is None else self.weights.shape[0]


def storm_depths(
    model: Model, course: HourlyTrack, sites: Sites, windows: Sequence[Window], members: int, reach_km: float, seed: int
) -> tuple[Ints, Floats]:
    """The sites in reach, and their depths in mm (window, site, member)."""
    # A kilometre to spare, so that the model alone decides the edge.
    near = sites.points @ course.axes[:, 2].T > EARTH_RADIUS_KM * np.cos((reach_km + 1) / EARTH_RADIUS_KM)
    points, hours = np.flatnonzero(near.any(1)), np.flatnonzero(near.any(0))
    weights = None if sites.weights is None else sites.weights[:, points].tocsr()
    reached = points if weights is None else np.flatnonzero(np.diff(weights.indptr))
    depths = np.empty((len(windows), len(reached), members), np.float32)
    if not len(reached):
        return reached, depths
    ensemble = model.along(course, hours)
    first_midnight = int(1 - course.ends[hours[0]].astype("datetime64[h]").astype(int)) % HOURS_PER_DAY
    for first in range(0, members, LANES):
        some = range(first, min(first + LANES, members))
        rain = ensemble.rain(sites.points[points], hours, hours - hours[0] + 1, some, seed)
        if weights is not None:
            rain = np.array([(weights[reached] @ member.T).T for member in rain], np.float32)
        for depth, most in zip(depths, _maxima(rain, windows, first_midnight), strict=True):
            depth[:, first : some.stop] = most.T
    return reached, depths


def _maxima(rain: Floats, windows: Sequence[Window], first_midnight: int) -> Iterator[Floats]:
    """`rain` (member, hour, site) starts with a dry hour, and becomes its running sum.

    Differences of that sum cannot fall as the window grows, even by rounding.
    """
    for hour in range(1, rain.shape[1]):  # several times faster than cumsum along an inner axis
        rain[:, hour] += rain[:, hour - 1]
    daily = rain[:, np.unique([0, *range(first_midnight, rain.shape[1], HOURS_PER_DAY), rain.shape[1] - 1])]
    for window in windows:
        so_far, steps = (daily, window.hours / HOURS_PER_DAY) if window.fixed_days else (rain, window.hours)
        lag = int(min(steps, so_far.shape[1] - 1))
        yield (so_far[:, lag:] - so_far[:, :-lag]).max(1)
