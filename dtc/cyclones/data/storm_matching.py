"""Match gridded rain to the storms that it holds, and choose the part of the grid to read for each."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtc.cyclones.data.hourly_tracks import HourlyTrack, centres, hour_ends, usable
from dtc.io.grids.cells import Mesh, Window
from dtc.io.grids.rain import HOUR, MINUTE, RainSeries
from dtc.io.tracks.reader import Directory, select
from dtc.io.tracks.storm import Storm
from dtc.messages import InputError, listed, warn
from dtc.numerics.sphere import central_longitude, longitude_near
from dtc.numerics.typing import Floats

NEAR_KM = 500.0  # a period counts while the centre is this near the grid
_FINEST_KM = 3.0  # finer grids are thinned: the model's own rings are 10 km wide
_BLOCK_HOURS = 12


class Block(NamedTuple):
    """Rain in mm, as (period, cell), for some of an observed storm's periods."""

    periods: slice
    lon: Floats
    lat: Floats
    spacing_km: float
    rain: Floats
    n_impossible: int


@dataclass(frozen=True)
class ObservedStorm:
    """The periods of one rain series in which one storm is near the grid."""

    label: str
    track: HourlyTrack
    series: RainSeries
    ends: np.ndarray

    def _window(self, ends: np.ndarray, reach_km: float) -> tuple[Mesh, Window | None]:
        mesh = self.series.mesh(ends[0])
        lon, lat = centres(self.track.storm, ends - 30 * self.series.hours * MINUTE)
        return mesh, mesh.window(lon, lat, reach_km, _FINEST_KM)

    def nearest_periods(self) -> np.ndarray:
        """Return the ends of the periods in which the centre is on the grid, or nearest to it."""
        outside = self.series.mesh(self.ends[0]).km_outside(*centres(self.track.storm, self.ends))
        return self.ends[outside == outside.min()]

    def extent(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Return the longitude and latitude limits of the grid's cells near the storm."""
        mesh, window = self._window(self.ends, NEAR_KM)
        lon, lat = mesh.cells(window)
        lon = longitude_near(lon, central_longitude(lon))
        return (lon.min(), lon.max()), (lat.min(), lat.max())

    def settled(self) -> "ObservedStorm":
        """Return a copy that knows whether the values are running totals, judged where the storm is nearest."""
        if self.series.running is not None:
            return self
        nearest = self.nearest_periods()
        middle = nearest[len(nearest) // 2]
        window, day = self._window(np.array([middle]), NEAR_KM)[1], self.ends[np.abs(self.ends - middle) <= 15 * HOUR]
        running = bool(window and self.series.looks_running(day, window))
        return replace(self, series=replace(self.series, running=running))

    def blocks(self, reach_km: float) -> Iterator[Block]:
        """Read a few hours at a time, each block cut to the box that the storm then reaches."""
        span = (1 if self.series.moves else _BLOCK_HOURS) * HOUR
        starts = np.unique((self.ends - self.ends[0]) // span, return_index=True)[1]
        for start, stop in zip(starts, [*starts[1:], len(self.ends)], strict=True):
            mesh, window = self._window(self.ends[start:stop], reach_km)
            if window:
                rain, n_impossible = self.series.read(self.ends[start:stop], window)
                lon, lat = (axis.ravel() for axis in mesh.cells(window))
                spacing = mesh.spacing_km * window.rows.step
                yield Block(slice(start, stop), lon, lat, spacing, rain.reshape(len(rain), -1), n_impossible)


def match_storms(
    all_series: Sequence[RainSeries],
    storms: list[Storm],
    wanted: str | Sequence[str] | None,
    period: tuple[np.datetime64, np.datetime64],
) -> list[ObservedStorm]:
    """Match storms to series. A series that names its storm gives that one; any other, all that cross its grid."""
    directory, chosen = Directory(storms), select(storms, wanted)
    found: list[tuple[Storm, RainSeries, np.ndarray]] = []
    unmatched = []
    for series in all_series:
        ends = series.ends[(series.ends - series.hours * HOUR >= period[0]) & (series.ends <= period[1])]
        if series.storm:
            if not directory.matching(series.storm):
                raise InputError(f"{series.name} is of storm {series.storm}, which no track has. Add it with --tracks.")
            storm = directory.find(series.storm)
            if not len(_periods_near(storm, series, series.ends, NEAR_KM)):
                raise InputError(
                    f"{series.name} is of storm {series.storm}, whose track ({storm.time[0]} to {storm.time[-1]}) does "
                    f"not come near its grid between {series.ends[0]} and {series.ends[-1]}. Check its atcf_id."
                )
            candidates = [storm] if any(storm is one for one in chosen) else []
        else:
            candidates = [storm for storm in chosen if len(_periods_near(storm, series, ends, 0.0))]
            unmatched += [] if candidates or wanted else [series.name]
        found += [(storm, series, _periods_near(storm, series, ends, NEAR_KM)) for storm in candidates]
    found = sorted((item for item in found if len(item[2])), key=lambda item: (item[0].id, item[2][0]))
    if not found:
        raise InputError(
            f"No track crosses the grid of {listed(series.name for series in all_series)} at its times. Check that "
            "--tracks covers those years and that basin, and any --storm, --start and --end."
        )
    if unmatched:
        warn(f"Left out {listed(unmatched)}: no track crosses the grid at those times.")
    seen = {storm.id: storm for storm, _, _ in found}
    if wanted and (unseen := [storm.id for storm in chosen if storm.id not in seen]):
        warn(f"The rain does not cover {listed(unseen)}.")
    tracks = {storm.id: HourlyTrack.of(storm) for storm in usable(list(seen.values()))}
    times_seen: Counter[str] = Counter()
    result = []
    for storm, series, ends in found:
        if storm.id in tracks:
            times_seen[storm.id] += 1
            label = f"{storm.id} ({times_seen[storm.id]})" if times_seen[storm.id] > 1 else storm.id
            result.append(ObservedStorm(label, tracks[storm.id], series, ends))
    if repeated := [storm for storm, count in times_seen.items() if count > 1]:
        warn(f"Several grids or runs hold {listed(repeated)}. Each counts as a storm of its own, as in an ensemble.")
    return result


def _periods_near(storm: Storm, series: RainSeries, ends: np.ndarray, within_km: float) -> np.ndarray:
    """Return the periods that the track covers completely, with its centre near the grid."""
    if not len(ends) or storm.time[-1] < ends[0] - HOUR or storm.time[0] > ends[-1]:
        return ends[:0]
    hours = hour_ends(storm)
    ends = ends[np.searchsorted(ends, hours[0] + (series.hours - 1) * HOUR) : np.searchsorted(ends, hours[-1], "right")]
    if not len(ends):
        return ends
    lon, lat = centres(storm, ends - 30 * series.hours * MINUTE)
    if not series.moves:
        return ends[series.mesh(ends[0]).km_outside(lon, lat) <= within_km]
    outside = [series.mesh(end).km_outside(x, y) for end, x, y in zip(ends, lon, lat, strict=True)]
    return ends[np.array(outside) <= within_km]
