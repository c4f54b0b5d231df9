"""A model's rain for one storm, at any places, hours and members."""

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
        """(member, slot, point) in mm: each of the course's ascending `hours` is added to its slot.

        `points` are Cartesian, and `members` starts at a multiple of sixteen.
        """


class Model(Protocol):
    def along(self, course: HourlyTrack, hours: Ints | None = None) -> Ensemble:
        """`hours` promises that no others will be asked for, which may save work."""


def member_keys(seed: int, storm: str, members: range) -> np.ndarray:
    """A random key for each block of members."""
    blocks = range(members.start // LANES, -(-members.stop // LANES))
    return np.array(
        [stream(seed, "rain", storm, "members", block).bit_generator.random_raw() for block in blocks], "u8"
    )


@dataclass(frozen=True)
class LatentEnsemble:
    """What both variants give the kernel. The arrays run along the course's hours."""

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
    """(member, point), over the whole course."""
    return ensemble.rain(points, np.arange(n_hours), np.zeros(n_hours, int), members, seed)[:, 0]
