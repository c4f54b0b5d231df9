"""A threshold that varies by place: the amount exceeded on a given number of days a year at the nearby gauges.

It is smooth and known everywhere, so it adds no uncertainty of its own. A place's departure from its surroundings
shows in its rate and scale, as it does under a single threshold.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from dtc.extremes.settings import THRESHOLD_DAYS
from dtc.numerics.gp.local_kriging import nearest_with_depth
from dtc.numerics.typing import Floats

WET_MM = 1.0
MOST_OF_WET_DAYS = 0.3
_DAYS_GRID = np.geomspace(*THRESHOLD_DAYS, 12)
_NEIGHBOURS = 32  # with fewer, the threshold would take up what is a gauge's own, and narrow the intervals


def own_levels(amounts: Floats, days_per_year: float) -> Floats:
    """Return (station, column) the amount exceeded on each of `_DAYS_GRID` days a year, and last the years observed."""
    years = np.isfinite(amounts).sum(1, keepdims=True) / days_per_year
    ranks = np.minimum(_DAYS_GRID * years, MOST_OF_WET_DAYS * (amounts >= WET_MM).sum(1, keepdims=True)).astype(int)
    descending = -np.sort(-amounts, axis=1)
    return np.hstack([np.fmax(np.take_along_axis(descending, ranks, 1), WET_MM), years])


@dataclass(frozen=True)
class Surface:
    points: Floats  # the gauges, on the Earth
    levels: Floats  # each one's own, in mm
    years: Floats

    @classmethod
    def of(cls, points: Floats, own: Floats, days: float) -> Self:
        """Interpolate the columns of `own_levels` to this number of days a year."""
        own, points = own[own[:, -1] > 0], points[own[:, -1] > 0]
        shares = [np.interp(np.log(days), np.log(_DAYS_GRID), unit) for unit in np.eye(len(_DAYS_GRID))]
        return cls(points, (own[:, :-1] * shares).sum(1), own[:, -1])

    def at(self, points: Floats) -> Floats:
        """Return the nearby gauges' geometric mean, weighted by years and tapered so that the surface is continuous."""
        near, depth = nearest_with_depth(self.points, points, _NEIGHBOURS)
        weights = self.years[near] * (1 - depth**2) ** 2
        return np.exp(np.average(np.log(self.levels[near]), 1, weights))

    def to_group(self) -> xr.Dataset:
        variables = {"level": ("gauge", self.levels, {"units": "mm"}), "years": ("gauge", self.years)}
        return xr.Dataset(variables | {"point": (("gauge", "axis"), self.points, {"units": "km"})})

    @classmethod
    def from_group(cls, group: xr.Dataset) -> Self:
        return cls(*(group[name].values for name in ("point", "level", "years")))
