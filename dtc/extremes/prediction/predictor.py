"""All that a task needs of a fit to draw its curves anywhere."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dtc.extremes import fitting
from dtc.extremes.data.covariates import SpatialDesign
from dtc.extremes.model import durations
from dtc.extremes.model.ddf_curves import Added, GaugeCurves, sliding_factor
from dtc.extremes.model.kriging import DRAWS, Interpolator
from dtc.extremes.model.trends import TrendShift
from dtc.extremes.prediction.extrapolation import columns_of, extrapolation_flags, usable
from dtc.io.places.targets import TargetInput, open_points, open_target
from dtc.io.storage.locations import PathLike
from dtc.messages import InputError
from dtc.numerics.mcmc.diagnostics import BOUNDS_95
from dtc.numerics.typing import Floats, Ints

_VALUES_AT_ONCE = 2_000_000  # draws times places, or stations times places: bounds a task's memory
_SPARSE_BREADTH = 2500  # the values in a place's neighbourhood


class Batch(NamedTuple):
    positions: Ints  # in the tile
    places: dict[str, np.ndarray]
    curves: GaugeCurves
    flags: Ints


@dataclass(frozen=True)
class Predictor:
    interpolator: Interpolator
    hours: tuple[float, ...]
    ladder: durations.DurationIncrements | None
    moment: TrendShift | None
    factors: tuple[float, ...] | None

    @classmethod
    def of(
        cls,
        fit: xr.DataTree,
        draws: int = DRAWS,
        seed: int = 0,
        year: int | None = None,
        warming: float | None = None,
        sliding: bool = False,
    ) -> Self:
        if draws < 20:
            raise InputError(f"--draws must be 20 or more, not {draws}.")
        posterior, peaks, structure = fitting.unpack(fit)
        interpolator, hours = Interpolator.of(posterior, peaks, structure, draws, seed), fitting.hours_of(fit)
        n_draws, step = interpolator.fields.n_draws, fit.attrs.get("step_hours", 24.0)
        return cls(
            interpolator,
            hours,
            durations.DurationIncrements.of(fit, structure, n_draws, seed) if len(hours) > 1 else None,
            TrendShift.of(fit, year, warming, n_draws, seed),
            tuple(sliding_factor(one, step) for one in hours) if sliding else None,
        )

    @property
    def structure(self) -> SpatialDesign:
        return self.interpolator.fields.structure

    @property
    def facts(self) -> dict[str, Any]:
        """For a result's attributes."""
        return ({"climate": self.moment.words} if self.moment else {}) | ({"sliding": 1} if self.factors else {})

    def target(
        self, at: TargetInput | None, resolution: float | None = None, catalog_file: PathLike | None = None
    ) -> tuple[xr.Dataset, dict[str, xr.DataArray]]:
        """The target, by default the fitted gauges, and the columns that `batches` needs of it."""
        if at is None:
            stations = self.structure.stations
            target = open_points(stations.assign(row=np.arange(len(stations))))
            return target, {name: target[name] for name in ("lon", "lat", "row")}
        target = open_target(at, resolution, catalog_file)
        return target, columns_of(target, self.structure)

    def batches(self, places: dict[str, np.ndarray], are_points: bool) -> Iterator[Batch]:
        """Of those places that can be given levels."""
        structure, at_gauges = self.structure, "row" in places
        complete = np.arange(len(places["lon"])) if at_gauges else np.flatnonzero(usable(places, structure))
        breadth = _SPARSE_BREADTH if structure.settings.sparse else len(structure.stations) * bool(structure.spaces)
        size = max(1, _VALUES_AT_ONCE // max(self.interpolator.fields.n_draws * len(self.hours), breadth))
        for start in range(0, len(complete), size):
            positions = complete[start : start + size]
            some = {name: values[positions] for name, values in places.items()}
            flags = np.zeros(len(positions), int) if at_gauges else extrapolation_flags(some, structure)
            yield Batch(positions, some, self.curves(some, are_points), flags)

    def curves(self, places: dict[str, np.ndarray], are_points: bool) -> GaugeCurves:
        rows = places["row"].astype(int) if "row" in places else None
        tails = self.interpolator.at(places, are_points) if rows is None else self.interpolator.at_stations(rows)
        if self.moment:
            scale, rate = self.moment.shifts.T[..., None]
            tails = tails._replace(log_scale=tails.log_scale + scale, logit_rate=tails.logit_rate + rate)
        added = Added.of(tails, self.ladder.at(places, rows, are_points), self.ladder.regional) if self.ladder else None
        return GaugeCurves(self.hours, tails, added, self.factors)


def summarise(draws: Floats) -> Floats:
    """Of (..., draw, place): the mean, the standard deviation and the 95% interval, along a new first axis."""
    ordered = np.array(np.swapaxes(draws, -1, -2), order="C")
    ordered.sort()  # vectorised, and so several times faster than np.quantile's selection
    below, share = np.divmod(np.array(BOUNDS_95) * (ordered.shape[-1] - 1), 1)
    bounds = ordered[..., below.astype(int)] * (1 - share) + ordered[..., below.astype(int) + 1] * share
    return np.array([ordered.mean(-1), ordered.std(-1, ddof=1), *np.moveaxis(bounds, -1, 0)])
