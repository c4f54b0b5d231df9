"""Posterior predictive draws of what stations would read, in blocks of members."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dtc.cluster.seeds import stream
from dtc.fusion.data.cases import Places, SharedLayout
from dtc.fusion.model.interface import Draws
from dtc.fusion.model.sampling import kept_draws, model_of
from dtc.numerics.typing import Floats, Ints

_VALUES_A_BLOCK, _MOST_A_BLOCK = 2_000_000, 200
# The field, the readings, the parameters, the latent values, the draws for which those are kept, and the maps.
Stored = tuple[Floats, Floats, dict[str, Floats], dict[str, Floats], Ints, dict[str, Floats]]


def block_size(places: int) -> int:
    return int(np.clip(_VALUES_A_BLOCK // places, 1, _MOST_A_BLOCK))


@dataclass(frozen=True)
class CaseSimulator:
    """One fitted case, prepared for drawing at given places."""

    simulator: Any
    draws: Draws
    inside: np.ndarray

    @classmethod
    def of(cls, layout: SharedLayout, stored: Stored, places: Places) -> "CaseSimulator":
        field, readings, parameters, latent, kept, maps = stored
        model = model_of(layout, field, readings)
        inside = model.case.lattice.cells[places.positions] >= 0
        simulator = model.simulator_at(places.take(inside), maps) if inside.any() else None
        return cls(simulator, kept_draws(parameters, latent, kept, model.case.rows), inside)


def draw_block(source: CaseSimulator, key: tuple[Any, ...], first: int, last: int) -> Floats:
    """Return (member, place). Members take the kept draws in a shuffled order, so that a few span all chains."""
    out = np.full((last - first, len(source.inside)), np.nan, np.float32)
    if source.simulator is not None:
        order = stream(*key, "order").permutation(len(next(iter(source.draws.values()))))
        chosen = order[np.arange(first, last) % len(order)]
        rngs = [stream(*key, "member", member) for member in range(first, last)]
        out[:, source.inside] = source.simulator.draw({name: one[chosen] for name, one in source.draws.items()}, rngs).T
    return out
