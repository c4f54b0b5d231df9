"""The interface that all cyclone models share: one storm's rain at any places, hours and members."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dtc.cluster.seeds import stream
from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.numerics.compiled.simd import LANES
from dtc.numerics.cyclones.rain_fields import Amounts, Hours, Latent, add_rain
from dtc.numerics.typing import Floats, Ints


class Ensemble(Protocol):
    def rain(self, points: Floats, hours: Ints, slots: Ints, members: range, seed: int) -> Floats:
        """Return rain in mm as (member, slot, point). Each of the track's ascending `hours` is added to its slot.

        `points` are Cartesian, and `members` starts at a multiple of sixteen.
        """


class Model(Protocol):
    def along(self, track: HourlyTrack, hours: Ints | None = None) -> Ensemble:
        """Return the storm's ensemble. Giving `hours` promises that no others will be asked for, which saves work."""


def member_keys(seed: int, storm: str, members: range) -> np.ndarray:
    """Return a random key for each block of members."""
    blocks = range(members.start // LANES, -(-members.stop // LANES))
    return np.array(
        [stream(seed, "rain", storm, "members", block).bit_generator.random_raw() for block in blocks], "u8"
    )


@dataclass(frozen=True)
class LatentEnsemble:
    """The ensemble of either variant, as the kernel takes it. The arrays run along the track's hours."""

    storm: str
    latent: Latent
    amounts: Amounts
    axes: Floats
    support_km: Floats
    trend: Floats
    margins: Floats

    def rain(self, points: Floats, hours: Ints, slots: Ints, members: range, seed: int) -> Floats:
        out = np.zeros((len(members), slots.max(initial=0) + 1, len(points)), np.float32)
        by_hour = self.axes, self.support_km, self.trend.astype(np.float32), self.margins
        chosen = Hours(np.array(hours), np.array(slots), *(np.array(part[hours], order="C") for part in by_hour))
        keys = member_keys(seed, self.storm, members)
        add_rain(self.latent, self.amounts, chosen, keys, np.array(points, float, order="C"), out)
        return out


def storm_total(ensemble: Ensemble, n_hours: int, points: Floats, members: range, seed: int) -> Floats:
    """Return the total over the whole track, as (member, point)."""
    return ensemble.rain(points, np.arange(n_hours), np.zeros(n_hours, int), members, seed)[:, 0]
