"""A block proposal for the covariance scores, with one mixture for each component of a field.

With thousands of sites, each component's sill, decay and nugget lie on a curved ridge of the posterior, and the ridges
are nearly independent. A single mixture would need a part for every combination of their curves, and too many draws to
fit.
"""

from typing import NamedTuple

import numpy as np

from dtc.numerics.gp.exponential import NUGGET
from dtc.numerics.mcmc import t_mixture
from dtc.numerics.mcmc.t_mixture import Mixture
from dtc.numerics.typing import Floats, Ints


def blocks_of(slots: Ints) -> list[Ints]:
    """Group each field's scores: its first component with the nugget, its second component, and its anisotropy.

    A score that two fields share is listed once.
    """
    blocks: list[Ints] = []
    for field in slots:
        for block in (field[[0, 1, NUGGET]], field[2:NUGGET], field[NUGGET + 1 :]):
            blocks.append(np.setdiff1d(block, np.concatenate([[-1], *blocks])))
    return [block for block in blocks if len(block)]


class BlockProposal(NamedTuple):
    blocks: list[Ints]
    mixtures: list[Mixture]

    @classmethod
    def fitted(
        cls, blocks: list[Ints], sample: Floats, weight: Floats, n_components: int, rng: np.random.Generator
    ) -> "BlockProposal":
        parts = (np.ascontiguousarray(sample[:, block]) for block in blocks)
        return cls(blocks, [t_mixture.fitted(part, weight, n_components, rng, reach=3.0) for part in parts])

    def renewed(self, scores: Floats, chance: float, rng: np.random.Generator) -> Floats:
        """Return the scores with one random block redrawn, and each other block redrawn with probability `chance`."""
        scores, certain = scores.copy(), rng.integers(len(self.blocks))
        for index, (block, own) in enumerate(zip(self.blocks, self.mixtures, strict=True)):
            if index == certain or rng.random() < chance:
                scores[block] = t_mixture.draw(own, rng)
        return scores

    def log_density(self, scores: Floats) -> float:
        pairs = zip(self.blocks, self.mixtures, strict=True)
        return sum(t_mixture.log_density(own, scores[block]) for block, own in pairs)
