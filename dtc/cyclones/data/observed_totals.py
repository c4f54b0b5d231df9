"""Observed storm totals, joined to their tracks."""

from dataclasses import dataclass

import numpy as np

from dtc.cluster.seeds import stream
from dtc.cyclones.data.hourly_tracks import HourlyTrack, usable
from dtc.cyclones.data.storm_matching import NEAR_KM
from dtc.io.tracks.reader import Directory
from dtc.io.tracks.storm import Storm
from dtc.io.tracks.storm_totals import TotalsInput, read_totals
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.cyclones.polar_grid import polar_coordinates
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Floats

_PLACES_TO_CALIBRATE = 60  # for each storm, as neighbouring places add little


@dataclass(frozen=True)
class Totals:
    track: HourlyTrack
    lon: Floats
    lat: Floats
    observed: Floats

    @property
    def storm(self) -> str:
        return self.track.storm.id

    @property
    def points(self) -> Floats:
        return cartesian_km(self.lon, self.lat)

    def seen_from_centre(self) -> tuple[Floats, Floats]:
        """Return each place's radius and angle from the centre, as (place, hour)."""
        return polar_coordinates(self.points[:, None], self.track.axes)

    def closest_km(self) -> Floats:
        return self.seen_from_centre()[0].min(1)

    def at(self, places: np.ndarray) -> "Totals":
        return Totals(self.track, self.lon[places], self.lat[places], self.observed[places])

    def thinned(self, seed: int) -> "Totals":
        """Return a random sample of the places, which does not depend on the order of the table's rows."""
        ordered = np.lexsort((self.observed, self.lat, self.lon))
        return self.at(stream(seed, "totals", self.storm).permutation(ordered)[:_PLACES_TO_CALIBRATE])


def open_totals(source: TotalsInput, storms: list[Storm], reach_km: float) -> tuple[list[Totals], list[dict[str, str]]]:
    """Return each storm's totals at the places that it came near, and the table's provenance."""
    name, table, inputs = read_totals(source)
    directory, near_km = Directory(storms), min(NEAR_KM, 0.75 * reach_km)
    tracks = {key: directory.find(key) for key in table.storm.unique() if directory.matching(key)}
    unknown = [key for key in table.storm.unique() if key not in tracks]
    if not tracks:
        raise InputError(f"{name}: no track has any of its storms, such as {listed(unknown, 3)}. Add them to --tracks.")
    if unknown:
        warn(f"{name}: left out {counted(len(unknown), 'storm')} that no track has: {listed(unknown)}.")
    by_id = {storm.id: storm for storm in tracks.values()}
    rows_of = table.groupby(table.storm.map({key: storm.id for key, storm in tracks.items()}))
    found, n_far = [], 0
    for storm in usable([by_id[key] for key in sorted(by_id)]):
        rows = rows_of.get_group(storm.id)
        totals = Totals(HourlyTrack.of(storm), *(rows[column].to_numpy() for column in ("lon", "lat", "total")))
        near = totals.closest_km() < near_km
        n_far += int((~near).sum())
        found += [totals.at(near)] if near.any() else []
    if not any(totals.observed.any() for totals in found):
        raise InputError(f"{name} has no rain within {near_km:g} km of its storms' tracks. Check lon and lat.")
    if n_far:
        warn(f"{name}: left out {counted(n_far, 'total')} over {near_km:g} km from the track.")
    note(f"{name}: {counted(sum(len(totals.lon) for totals in found), 'total')} of {counted(len(found), 'storm')}.")
    return found, inputs
