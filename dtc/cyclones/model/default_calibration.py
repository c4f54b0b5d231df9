"""Set how widely storm totals spread, from observed ones, without changing any single hour's distribution.

Records of a day or two cannot tell how long a storm's departure from the mean lasts. Totals can.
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
_PRIOR_STORMS = 3  # the weight of leaving the memory as the gridded rain has it


def with_memory(waves: Waves, memory: float) -> Waves:
    """The variance of the storm's wetness times `memory`. Below 1, every other mode also fades faster, by
    1 / memory - 1 a day: that shortens the slow modes, and hardly touches the fast."""
    lasting = waves.persistence == LASTING
    fading = np.exp(-max(1 / memory - 1, 0) / HOURS_PER_DAY)
    loadings = waves.loadings * np.where(lasting, np.sqrt(memory), 1.0)[:, None, None]
    return Waves(loadings, waves.order, np.where(lasting, LASTING, waves.persistence * fading)).standardised()


def calibrated_memory(model: DefaultModel, held_out: dict[str, Effects], totals: Sequence[Totals]) -> float:
    """Where the totals' ranks have normal scores of variance 1, each under effects fitted without its storm."""
    seed = model.settings.seed
    some = [one.thinned(seed) for one in totals]
    members = range(LANES * int(np.clip(_MEMBERS_IN_ALL / LANES / len(some), 1, 8)))
    ensembles = [model.along(one.course, effects=held_out[one.storm]) for one in some]

    def log_variance(memory: float) -> float:
        latent, squares = replace(model, waves=with_memory(model.waves, memory)).latent, []
        for one, ensemble in zip(some, ensembles, strict=True):
            ensemble = replace(ensemble, latent=latent, storm=f"calibration of {one.storm}")
            simulated = storm_total(ensemble, len(one.course.ends), one.points, members, seed).T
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
