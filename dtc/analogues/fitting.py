"""Fit either variant, and lay it out as a stored fit."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from dtc.analogues.data.eofs import EofBasis
from dtc.analogues.model.default_model import DefaultModel, fit_default
from dtc.analogues.model.interface import Model
from dtc.analogues.model.paper_fit import fit_paper
from dtc.analogues.model.paper_model import PaperModel
from dtc.analogues.preparation import Training, prepare, read_inputs
from dtc.analogues.settings import Settings, settings_from
from dtc.cluster.chains import LOOSE_LIMITS, convergence_problem
from dtc.cluster.threads import serial_blas
from dtc.io.gauges.reader import GaugeInput
from dtc.io.grids.field_lookup import FieldInput
from dtc.io.provenance import public_call, settings_of, stamp
from dtc.io.results.checkpoints import Checkpoints, saved_chains
from dtc.io.results.groups import from_group, to_group
from dtc.io.results.outputs import open_fit
from dtc.io.storage.locations import PathLike
from dtc.keywords import keywords_of
from dtc.messages import counted, listed, note, warn
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Floats
from dtc.version import __version__

KIND = "analogues_fit"


@public_call(keywords_of(Settings))
def fit(
    gauges: GaugeInput,
    fields: FieldInput,
    settings: Settings | None = None,
    *,
    stations: xr.Dataset | PathLike | None = None,
    units: str | None = None,
    start: str | None = None,
    end: str | None = None,
    checkpoints: PathLike | None = None,
    catalog_file: PathLike | None = None,
    **changes: Any,
) -> xr.DataTree:
    """Fit a generator of daily rain to gauges, or a gridded analysis, and the fields of a reanalysis.

    `gauges`, `stations`, `units`, `start` and `end` are as for `dtc.open_gauges`. `fields` is one or more files,
    catalog entries or data sets. The paper's chains save their progress in the folder `checkpoints`, and the same
    call made again goes on from there. Other keywords change `settings`.
    """
    reading = {"stations": stations, "units": units, "start": start, "end": end}
    inputs = read_inputs(gauges, fields, settings_from(settings, changes), catalog_file, **reading)
    training = prepare(inputs)
    model, groups = fit_model(training, checkpoints)
    data = training.rain.to_dataset(name="precip")
    data["loading"] = ("time", "mode"), training.days.loadings[:, training.days.today]
    groups |= model.to_groups() | {"observed_data": data}
    groups |= {f"field_{index}": to_group(pattern) for index, pattern in enumerate(training.patterns)}
    used = inputs.settings
    return stamp(xr.DataTree.from_dict(groups), KIND, settings=used.as_dict(), seed=used.seed, inputs=inputs.described)


def fit_model(training: Training, folder: PathLike | None = None) -> tuple[Model, dict[str, xr.Dataset]]:
    """With its posterior; warns if it has not converged."""
    if training.settings.variant == "default":
        with serial_blas():
            default, groups = fit_default(training)
        if len(stuck := groups["posterior"].station.values[groups["posterior"].converged == 0]):
            warn(f"The fit has not converged at {counted(len(stuck), 'gauge')}: {listed(stuck)}. Check their records.")
        return default, groups
    job = tokenize(
        __version__, training.settings.as_dict(), training.rain.values, training.points, training.days.loadings
    )
    with nullcontext() if folder is None else Checkpoints.claim(folder, job) as checkpoints:
        if checkpoints and (begun := len(saved_chains(checkpoints.folder))):
            note(f"Going on from the checkpoints of {counted(begun, 'chain')}.")
        paper, groups = fit_paper(training, checkpoints)
    if problem := convergence_problem(groups["convergence"], LOOSE_LIMITS):
        warn(problem)
    return paper, groups


@dataclass(frozen=True)
class StoredFit:
    tree: xr.DataTree
    settings: Settings
    patterns: list[EofBasis]
    rain: xr.DataArray  # (time, station)
    loadings: Floats  # (time, mode)

    @classmethod
    def open(cls, fit: xr.DataTree | PathLike) -> "StoredFit":
        tree = open_fit(fit, KIND)
        settings, data = Settings(**settings_of(tree)), tree["observed_data"].to_dataset()
        patterns = [from_group(EofBasis, tree[f"field_{index}"]) for index in range(len(settings.variables or ()))]
        rain = data.precip.assign_coords(station=np.array(data.station.values.tolist(), object))
        return cls(tree, settings, patterns, rain, data.loading.values)

    @property
    def points(self) -> Floats:
        return cartesian_km(self.rain.lon.values, self.rain.lat.values)

    @property
    def model(self) -> Model:
        if self.settings.variant == "default":
            return DefaultModel.from_fit(self.tree)
        return PaperModel.from_fit(self.tree, self.points, len(self.patterns), self.settings.prior == "analogue")
