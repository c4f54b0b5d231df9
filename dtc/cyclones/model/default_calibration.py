"""Calibrate the spread of storm totals on observed ones, without changing the distribution of any single hour.

Gridded records of a day or two cannot show how long a storm stays wetter or drier than the mean, but totals can.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from dtc.cluster.seeds import stream
from dtc.cyclones.data.observed_totals import Totals
from dtc.cyclones.model.default_dependence import LASTING
from dtc.cyclones.model.default_margins import Effects
from dtc.cyclones.model.default_model import DefaultModel
from dtc.cyclones.model.harmonics import Waves
from dtc.cyclones.model.interface import storm_total
from dtc.numerics.compiled.simd import LANES
from dtc.numerics.cyclones.ar1 import HOURS_PER_DAY
from dtc.verify.scores import random_ranks

_MEMORIES = np.array([0.15, 0.4, 1.0, 3.0, 9.0])
_MEMBERS_IN_ALL = 960  # over all storms: few storms get many members each
_PRIOR_STORMS = 3  # shrinks the memory towards 1, with the weight of this many storms


def with_memory(waves: Waves, memory: float) -> Waves:
    """Multiply the variance of the storm's wetness by `memory`.

    Below 1, every other mode also decays faster, by 1 / memory - 1 a day. That shortens the slow modes, and hardly
    changes the fast ones.
    """
    lasting = waves.persistence == LASTING
    fading = np.exp(-max(1 / memory - 1, 0) / HOURS_PER_DAY)
    loadings = waves.loadings * np.where(lasting, np.sqrt(memory), 1.0)[:, None, None]
    return Waves(loadings, waves.order, np.where(lasting, LASTING, waves.persistence * fading)).standardised()


def calibrated_memory(model: DefaultModel, held_out: dict[str, Effects], totals: Sequence[Totals]) -> float:
    """Return the memory at which the normal scores of the held-out totals' ranks have variance 1."""
    seed = model.settings.seed
    some = [one.thinned(seed) for one in totals]
    members = range(LANES * int(np.clip(_MEMBERS_IN_ALL / LANES / len(some), 1, 8)))
    ensembles = [model.along(one.track, effects=held_out[one.storm]) for one in some]

    def log_variance(memory: float) -> float:
        latent, squares = replace(model, waves=with_memory(model.waves, memory)).latent, []
        for one, ensemble in zip(some, ensembles, strict=True):
            ensemble = replace(ensemble, latent=latent, storm=f"calibration of {one.storm}")
            simulated = storm_total(ensemble, len(one.track.ends), one.points, members, seed).T
            ranks = random_ranks(simulated, one.observed, stream(seed, "ties", one.storm))
            squares.append(np.mean(ndtri(ranks) ** 2))
        return float(np.log(np.mean(squares)))

    at = int(np.flatnonzero(_MEMORIES == 1)[0])
    excess = log_variance(1.0)
    step, log_memory = (1 if excess > 0 else -1), 0.0
    while 0 <= at + step < len(_MEMORIES):
        following = log_variance(_MEMORIES[at + step])
        share = excess / (excess - following) if following * excess <= 0 else 1.0
        log_memory += share * np.log(_MEMORIES[at + step] / _MEMORIES[at])
        if following * excess <= 0:
            break
        at, excess = at + step, following
    return float(np.exp(log_memory * len(some) / (len(some) + _PRIOR_STORMS)))
