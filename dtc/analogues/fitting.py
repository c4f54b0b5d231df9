"""Fit either variant, store the fit, and read it back."""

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
from dtc.analogues.settings import SETTING_KEYWORDS, Settings
from dtc.cluster.chains import LOOSE_LIMITS, convergence_problem
from dtc.cluster.threads import serial_blas
from dtc.io.gauges.reader import GAUGE_READING, GaugeInput
from dtc.io.grids.field_lookup import FieldInput
from dtc.io.provenance import public_call, settings_of, stamp
from dtc.io.results.checkpoints import Checkpoints, saved_chains
from dtc.io.results.groups import from_group, to_group
from dtc.io.results.outputs import open_fit
from dtc.io.storage.locations import PathLike
from dtc.messages import counted, listed, note, warn
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Floats
from dtc.screening.gauges import SCREENING
from dtc.version import __version__

KIND = "analogues_fit"


@public_call(SETTING_KEYWORDS, GAUGE_READING, SCREENING)
def fit(
    gauges: GaugeInput,
    fields: FieldInput,
    settings: Settings | None = None,
    *,
    checkpoints: PathLike | None = None,
    **options: Any,
) -> xr.DataTree:
    """Fit a stochastic model of daily rain at gauges, given the circulation in a reanalysis.

    Parameters
    ----------
    gauges : path, sequence of paths or xarray.Dataset
        Daily or finer rain at up to 2,000 gauges, or a gridded analysis: anything that `dtc.open_gauges` reads.
    fields : path, sequence of paths or xarray.Dataset
        A reanalysis with daily or finer maps of the predictors, as files, URLs, catalog entries or open data.
    settings : Settings, optional
        The model's settings. Keywords of the same names override them.
    checkpoints : path, optional
        A folder in which the MCMC chains of the "paper" variant save their progress. The same call resumes from it.

    Returns
    -------
    xarray.DataTree
        The fit, for `simulate`, `nearest` and `dtc.hazard.change`. Its group `posterior` has the parameters over
        (chain, draw), `observed_data` has `precip(time, station)` in mm and `loading(time, mode)`, and `field_0`,
        `field_1` and so on have each field's EOFs. The "paper" variant adds `convergence`, with R-hat and effective
        sample sizes.

    Examples
    --------
    >>> region = dtc.analogues.generate(stations=4, years=5)
    >>> fit = dtc.analogues.fit(region.gauges, region.reanalysis, eofs=3)
    >>> dict(fit["observed_data"].precip.sizes)
    {'time': 451, 'station': 4}
    """
    inputs = read_inputs(gauges, fields, settings, **options)
    training = prepare(inputs)
    model, groups = fit_model(training, checkpoints)
    data = training.rain.to_dataset(name="precip")
    data["loading"] = ("time", "mode"), training.days.loadings[:, training.days.today]
    groups |= model.to_groups() | {"observed_data": data} | inputs.findings
    groups |= {f"field_{index}": to_group(basis) for index, basis in enumerate(training.bases)}
    used = inputs.settings
    return stamp(xr.DataTree.from_dict(groups), KIND, settings=used.as_dict(), seed=used.seed, inputs=inputs.described)


def fit_model(training: Training, folder: PathLike | None = None) -> tuple[Model, dict[str, xr.Dataset]]:
    """Return the fitted model and the groups that hold its posterior. Warn if it has not converged."""
    if training.settings.variant == "default":
        with serial_blas():
            default, groups = fit_default(training)
        stuck = groups["posterior"].station.values[groups["posterior"].converged == 0]
        if len(stuck):
            warn(f"The fit has not converged at {counted(len(stuck), 'gauge')}: {listed(stuck)}. Check their records.")
        return default, groups
    data = training.rain.values, training.points, training.days.loadings
    job = tokenize(__version__, training.settings.as_dict(), *data)
    with nullcontext() if folder is None else Checkpoints.claim(folder, job) as checkpoints:
        if begun := len(saved_chains(checkpoints.folder)) if checkpoints else 0:
            note(f"Resuming from the checkpoints of {counted(begun, 'chain')}.")
        paper, groups = fit_paper(training, checkpoints)
    if problem := convergence_problem(groups["convergence"], LOOSE_LIMITS):
        warn(problem)
    return paper, groups


@dataclass(frozen=True)
class StoredFit:
    tree: xr.DataTree
    settings: Settings
    bases: list[EofBasis]
    rain: xr.DataArray  # (time, station)
    loadings: Floats  # (time, mode)

    @classmethod
    def open(cls, fit: xr.DataTree | PathLike) -> "StoredFit":
        tree = open_fit(fit, KIND)
        settings, data = Settings(**settings_of(tree)), tree["observed_data"].to_dataset()
        bases = [from_group(EofBasis, tree[f"field_{index}"]) for index in range(len(settings.variables or ()))]
        rain = data.precip.assign_coords(station=np.array(data.station.values.tolist(), object))
        return cls(tree, settings, bases, rain, data.loading.values)

    @property
    def points(self) -> Floats:
        return cartesian_km(self.rain.lon.values, self.rain.lat.values)

    @property
    def model(self) -> Model:
        if self.settings.variant == "default":
            return DefaultModel.from_fit(self.tree)
        return PaperModel.from_fit(self.tree, self.points, len(self.bases), self.settings.prior == "analogue")
