"""Fit the default variant: the marginal distributions, then the dependence, then the calibration on totals."""

from dataclasses import replace

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.tasks import task
from dtc.cyclones.data.observed_totals import Totals
from dtc.cyclones.model.default_calibration import calibrated_memory, with_memory
from dtc.cyclones.model.default_dependence import LASTING, DependenceSums, fit_waves, storm_evidence, wetness_share
from dtc.cyclones.model.default_margins import Margins, fit_margins
from dtc.cyclones.model.default_mean import PREDICTORS
from dtc.cyclones.model.default_model import DefaultModel
from dtc.cyclones.model.harmonics import Waves, polar_coords
from dtc.cyclones.settings import Settings

_EOFS_SHOWN = 8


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
