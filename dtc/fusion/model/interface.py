"""What both variants give back, and how they carry a process from the stations to other places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtc.numerics.fusion.default_field_updates import exponential
from dtc.numerics.gp.vecchia import Ordering, VecchiaFactor
from dtc.numerics.typing import Floats

NEIGHBOURS = 21
Draws = dict[str, Floats]  # each along draws first


class Chain(NamedTuple):
    """One chain."""

    parameters: Draws
    latent: Draws  # the kept draws, by station
    sums: dict[str, Floats]  # means over all draws


class Summary(NamedTuple):
    maps: dict[str, Floats]  # by cell
    surprise: Floats  # by station, in standard deviations
    range_km: float


def normals(rngs: Sequence[np.random.Generator], size: int) -> Floats:
    """(place, member), each member from its own stream."""
    return np.stack([rng.standard_normal(size, np.float32) for rng in rngs], axis=1)


def continued(ordering: Ordering, known: Floats, ranges_km: Floats, noise: Floats | None) -> tuple[Floats, Floats]:
    """Draws (draw, site) of an exponential process, at the ordering's other places: (place, draw).

    Each is its mean given the places before it plus `noise` (place, draw) times its sd, which is also returned, as a
    share of the process's own.
    """
    count = known.shape[1]
    values, spreads = np.zeros((2, len(ordering.points) - count, len(known)), np.float32)
    for range_km in np.unique(ranges_km):
        draws, sequential = np.flatnonzero(ranges_km == range_km), VecchiaFactor.of(ordering, exponential(range_km))
        start = np.vstack([known[draws].T, values[:, draws] if noise is None else noise[:, draws]])
        values[:, draws], spreads[:, draws] = sequential.colour(start, count)[count:], sequential.weights[count:, -1:]
    return values, spreads
