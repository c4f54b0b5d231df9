"""Fit the default variant: the marginal distributions, then the dependence, then the calibration on totals.

The calibration sets the spread of storm totals, without changing the distribution of any single hour. Gridded records
of a day or two cannot show how long a storm stays wetter or drier than the mean, but observed totals can.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.special import ndtri

from dtc.cluster.seeds import stream
from dtc.cluster.tasks import task
from dtc.cyclones.data.observed_totals import Totals
from dtc.cyclones.model.default_dependence import LASTING, DependenceSums, fit_waves, storm_evidence, wetness_share
from dtc.cyclones.model.default_margins import Effects, Margins, fit_margins
from dtc.cyclones.model.default_mean import PREDICTORS
from dtc.cyclones.model.default_model import DefaultModel
from dtc.cyclones.model.harmonics import Waves, polar_coords
from dtc.cyclones.model.interface import storm_total
from dtc.cyclones.settings import Settings
from dtc.numerics.compiled.simd import LANES
from dtc.numerics.cyclones.ar1 import HOURS_PER_DAY
from dtc.verify.scores import random_ranks

_EOFS_SHOWN = 8
_MEMORIES = np.array([0.15, 0.4, 1.0, 3.0, 9.0])
_MEMBERS_IN_ALL = 960  # over all storms: few storms get many members each
_PRIOR_STORMS = 3  # shrinks the memory towards 1, with the weight of this many storms


def fit_task(
    records: list[Delayed], hourly: list[Delayed], hours: int, totals: list[Delayed], settings: Settings
) -> Delayed:
    """Return the task that fits the model. `hourly` are the records with the shortest period, of `hours` hours."""
    margins = task(fit_margins, records, totals, settings)
    evidence = [task(storm_evidence, record, margins, settings) for record in hourly]
    while len(evidence) > 1:  # a fixed tree, so that no task holds many and the sum is always the same
        evidence = [task(_added, evidence[at : at + 8]) for at in range(0, len(evidence), 8)]
    return task(_assemble, margins, task(fit_waves, evidence[0], hours, settings), totals, settings)


def _added(parts: list[DependenceSums]) -> DependenceSums:
    return parts[0] if len(parts) == 1 else parts[0].plus(_added(parts[1:]))


def _assemble(
    margins: Margins, waves: Waves, totals: list[Totals], settings: Settings
) -> tuple[DefaultModel, dict[str, xr.Dataset]]:
    """Return the model, and the groups that describe it in a stored fit."""
    model = DefaultModel(settings, margins.effects, margins.level, margins.tail, waves)
    memory = calibrated_memory(model, margins.held_out, totals) if totals else 1.0
    model = replace(model, waves=with_memory(waves, memory))
    importance = xr.Dataset(
        {"importance": ("predictor", margins.importance)}, {"predictor": np.array([*PREDICTORS], object)}
    )
    strengths = xr.Dataset({"prior_strength": margins.strength, "memory": memory})
    return model, describe(model) | {"importance": importance, "margins": strengths}


def with_memory(waves: Waves, memory: float) -> Waves:
    """Multiply the variance of the storm's wetness by `memory`.

    Below 1, every other mode also decays faster, by 1 / memory - 1 a day. That shortens the slow modes, and hardly
    changes the fast ones.
    """
    lasting = waves.persistence == LASTING
    fading = np.exp(-max(1 / memory - 1, 0) / HOURS_PER_DAY)
    loadings = waves.loading * np.where(lasting, np.sqrt(memory), 1.0)[:, None, None]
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


def describe(model: DefaultModel) -> dict[str, xr.Dataset]:
    shares = xr.Dataset({"wetness_share": wetness_share(model.waves)})
    return {"eofs": _leading_eofs(model.waves, model.settings), "waves": shares}


def _leading_eofs(waves: Waves, settings: Settings) -> xr.Dataset:
    """Return the leading EOFs. A pair that differs only by a rotation is shown once, with the share of both."""
    variance = waves.variance().mean(1)
    _, first, count = np.unique(np.column_stack([variance, waves.order]), axis=0, return_index=True, return_counts=True)
    leading = np.argsort(-variance[first] * count, kind="stable")[:_EOFS_SHOWN]
    modes = first[leading]
    variables = {
        "pattern": (("eof", "radius", "angle"), waves.fields(modes, settings.grid).astype(np.float32)),
        "share": ("eof", variance[modes] * count[leading]),
        "persistence": ("eof", waves.persistence[modes]),
        "is_wetness": ("eof", (waves.persistence[modes] == LASTING).astype(np.int8)),
    }
    return xr.Dataset(variables, polar_coords(settings.grid) | {"eof": np.arange(len(modes)) + 1})
