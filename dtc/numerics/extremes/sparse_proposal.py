"""A proposal for the covariance scores with a mixture for each component of a field.

Among thousands of sites each component's sill, decay and nugget lie on a bent ridge, and the ridges hardly depend on
each other. One mixture would need a part for every combination of their bends, and more draws to fit than there is
time for.
"""

from typing import NamedTuple

import numpy as np

from dtc.numerics.gp.exponential import NUGGET
from dtc.numerics.mcmc import t_mixture
from dtc.numerics.mcmc.t_mixture import Mixture
from dtc.numerics.typing import Floats, Ints


def blocks_of(slots: Ints) -> list[Ints]:
    """The scores of each field's first component with its nugget, of its second, and of its stretch; each once."""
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
        """With one block drawn afresh, and each of the others by that chance."""
        scores, certain = scores.copy(), rng.integers(len(self.blocks))
        for index, (block, own) in enumerate(zip(self.blocks, self.mixtures, strict=True)):
            if index == certain or rng.random() < chance:
                scores[block] = t_mixture.draw(own, rng)
        return scores

    def log_density(self, scores: Floats) -> float:
        pairs = zip(self.blocks, self.mixtures, strict=True)
        return sum(t_mixture.log_density(own, scores[block]) for block, own in pairs)
