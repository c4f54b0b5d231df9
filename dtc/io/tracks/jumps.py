"""Find the fixes that cannot belong to their track, as a mistyped position or time leaves them."""

from typing import NamedTuple

import numpy as np

from dtc.io.tracks.storm import SAME_PLACE_DEGREES
from dtc.numerics.sphere import distance_km, longitude_near
from dtc.numerics.typing import Bools, Floats, Ints

_SLACK_KM = 300  # a weak storm's centre can re-form this far away
_FAST_KMH, _IMPOSSIBLE_KMH = 60, 150
_MOST_IN_A_RUN = 3
_LONE_HOURS = 48


class Fixes(NamedTuple):
    """The fixes of many tracks. The methods take positions in these arrays."""

    track: Ints
    hours: Floats
    lon: Floats
    lat: Floats

    def km(self, one: Ints, other: Ints) -> Floats:
        return distance_km(self.lon[one], self.lat[one], self.lon[other], self.lat[other])

    def clash(self, one: Ints, other: Ints) -> Bools:
        """Return whether each pair is at one time and in two places."""
        apart = np.maximum(abs(longitude_near(self.lon[one] - self.lon[other])), abs(self.lat[one] - self.lat[other]))
        return (self.hours[one] == self.hours[other]) & (apart > SAME_PLACE_DEGREES)

    def faster(self, one: Ints, other: Ints, kmh: float) -> Bools:
        reach = _SLACK_KM + kmh * abs(self.hours[other] - self.hours[one])
        return (self.km(one, other) > reach) | self.clash(one, other)


def strays(fixes: Fixes, rows: Ints) -> tuple[list[int], list[int]]:
    """Return which of these rows lie off their track, and those that follow a jump that no stray row explains."""
    rows = rows[np.lexsort((fixes.hours[rows], fixes.track[rows]))]
    before, after = rows[:-1], rows[1:]
    is_odd = fixes.faster(before, after, _FAST_KMH) | (fixes.hours[after] - fixes.hours[before] > _LONE_HOURS)
    tracks = fixes.track[rows]
    off_track, jumps = [], []
    for track in np.unique(tracks[1:][is_odd & (tracks[1:] == tracks[:-1])]):
        own = rows[slice(*np.searchsorted(tracks, [track, track + 1]))]
        kept = _without_spikes(fixes, _without_lone_times(fixes, own))
        off_track += np.setdiff1d(own, kept).tolist()
        jumps += kept[1:][fixes.faster(kept[:-1], kept[1:], _IMPOSSIBLE_KMH)].tolist()
    return off_track, jumps


def _without_lone_times(fixes: Fixes, rows: Ints) -> Ints:
    """Drop the times that are days from any other, in a track whose steps are much shorter."""
    times, slot = np.unique(fixes.hours[rows], return_inverse=True)
    if len(times) < 3:
        return rows
    gaps = np.diff(times)
    is_long = np.r_[True, gaps > max(_LONE_HOURS, 4 * float(np.quantile(gaps, 0.5, method="lower"))), True]
    return rows[~(is_long[:-1] & is_long[1:])[slot]]


def _without_spikes(fixes: Fixes, rows: Ints) -> Ints:
    """Drop short runs of fixes that leap away from the track. If many do, the rows are of several storms: keep all."""
    kept, start = rows, 0
    while len(fast := np.flatnonzero(fixes.faster(kept[start:-1], kept[start + 1 :], _FAST_KMH))):
        step = start + int(fast[0])
        run = _spike(fixes, kept, step)
        if run is None:
            start = step + 1
            continue
        kept, start = np.delete(kept, run), max(run.start - 1, 0)
        if len(rows) - len(kept) > max(_MOST_IN_A_RUN, len(rows) / 5) or 2 * len(kept) <= len(rows):
            return rows
    return kept


def _spike(fixes: Fixes, rows: Ints, step: int) -> slice | None:
    """Return the shortest run on either side of a fast step without which the track is smooth, if there is one."""
    leap = rows[step], rows[step + 1]
    is_impossible, is_clash = fixes.faster(*leap, _IMPOSSIBLE_KMH), fixes.clash(*leap)
    longest_km = np.inf if is_clash else fixes.km(*leap) * (0.8 if is_impossible else 0.5)
    for length in range(1, _MOST_IN_A_RUN + 1):
        runs = []
        for first in (step + 1, step + 1 - length):
            last = first + length
            if first < 0 or last > len(rows):
                continue
            if first == 0 or last == len(rows):
                explains = is_impossible and 2 * length < len(rows)
            else:
                bridge = rows[first - 1], rows[last]
                explains = fixes.km(*bridge) < longest_km and not fixes.faster(*bridge, _IMPOSSIBLE_KMH)
            if explains:
                runs.append(slice(first, last))
        if runs:
            return min(runs, key=lambda run: _length_km(fixes, np.delete(rows, run)))
    return None


def _length_km(fixes: Fixes, rows: Ints) -> float:
    return float(fixes.km(rows[:-1], rows[1:]).sum())
