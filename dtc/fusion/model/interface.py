"""What both variants return, and how they extend a Gaussian process from the stations to other places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtc.numerics.fusion.default_field_updates import exponential
from dtc.numerics.gp.vecchia import Ordering, VecchiaFactor
from dtc.numerics.typing import Floats

NEIGHBOURS = 21
Draws = dict[str, Floats]  # each array's first axis is the draw


class Chain(NamedTuple):
    """The output of one MCMC chain."""

    parameters: Draws
    latent: Draws  # the kept draws, by station
    sums: dict[str, Floats]  # means over all draws


class Summary(NamedTuple):
    maps: dict[str, Floats]  # by cell
    surprise: Floats  # by station, in standard deviations
    range_km: float


def normals(rngs: Sequence[np.random.Generator], size: int) -> Floats:
    """Return standard normal values as (place, member), each member from its own stream."""
    return np.stack([rng.standard_normal(size, np.float32) for rng in rngs], axis=1)


def continued(ordering: Ordering, known: Floats, ranges_km: Floats, noise: Floats | None) -> tuple[Floats, Floats]:
    """Extend draws (draw, site) of an exponential Gaussian process to the ordering's other places.

    Each value is its conditional mean given the earlier places (Vecchia's approximation), plus `noise` times its
    conditional standard deviation. Returns the values, and those deviations as shares of the process's own. Both, and
    `noise`, are (place, draw).
    """
    count = known.shape[1]
    values, spreads = np.zeros((2, len(ordering.points) - count, len(known)), np.float32)
    for range_km in np.unique(ranges_km):
        draws, sequential = np.flatnonzero(ranges_km == range_km), VecchiaFactor.of(ordering, exponential(range_km))
        start = np.vstack([known[draws].T, values[:, draws] if noise is None else noise[:, draws]])
        values[:, draws], spreads[:, draws] = sequential.colour(start, count)[count:], sequential.weights[count:, -1:]
    return values, spreads
