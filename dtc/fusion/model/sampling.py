"""Fit cases as Dask tasks: one task a chain for a single case, or one a case for many. Both give the same numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy.spatial import KDTree

from dtc.cluster.chains import convergence_table
from dtc.cluster.seeds import stream
from dtc.cluster.tasks import task
from dtc.fusion.data.cases import Case, SharedLayout
from dtc.fusion.model.default_model import DefaultModel
from dtc.fusion.model.interface import Chain, Draws
from dtc.fusion.model.paper_model import PaperModel
from dtc.numerics.typing import Floats, Ints

Model = DefaultModel | PaperModel
FAR, UNLIKE, NO_VALUE = 1, 2, 4
FLAG_ATTRS = {
    "long_name": "why the stations constrain this place poorly",
    "flag_masks": [FAR, UNLIKE, NO_VALUE],
    "flag_meanings": "beyond_correlation_range field_beyond_that_at_stations off_grid_or_masked",
}
_MARGIN = 0.1  # of the field's range at the stations


class Outcome(NamedTuple):
    """One case's fit. Stations and positions that take no part in it hold NaN."""

    parameters: dict[str, Floats]  # (chain, draw)
    latent: dict[str, Floats]  # (chain, kept draw, station)
    maps: dict[str, Floats]  # by position
    surprise: Floats
    convergence: xr.Dataset


def model_of(layout: SharedLayout, field: Floats, readings: Floats) -> Model:
    case = Case.of(layout, field, readings)
    return PaperModel(case) if layout.settings.variant == "paper" else DefaultModel(case)


def case_tasks(layout: Delayed, field: Floats, readings: Floats, chains: int) -> tuple[Delayed, list[Delayed]]:
    """Return the task of a single case's outcome, and the tasks of its chains."""
    model = task(_ready, layout, field, readings)
    runs = [task(_chain, model, chain) for chain in range(chains)]
    return task(_outcome, model, runs, None), runs


def fit_case(layout: SharedLayout, field: Floats, readings: Floats, positions: Ints | None = None) -> Outcome:
    """Fit one case within one task. If `positions` are given, make the maps only there."""
    model = _ready(layout, field, readings)
    return _outcome(model, [_chain(model, chain) for chain in range(layout.settings.chains)], positions)


def _ready(layout: SharedLayout, field: Floats, readings: Floats) -> Model:
    return model_of(layout, field, readings).ready()


def _chain(model: Model, chain: int) -> Chain:
    return model.sample(stream(model.case.settings.seed, "fusion", "chain", chain))


def kept_draws(parameters: dict[str, Floats], latent: dict[str, Floats], kept: Ints, rows: Ints) -> Draws:
    """Pool the kept draws of all chains, with the latent values at the stations in `rows`."""
    draws = {name: values[:, kept].ravel() for name, values in parameters.items()}
    return draws | {name: values.reshape(-1, values.shape[-1])[:, rows] for name, values in latent.items()}


def _outcome(model: Model, runs: Sequence[Chain], positions: Ints | None) -> Outcome:
    case = model.case

    def by_station(values: Floats) -> Floats:
        spread = np.full((*values.shape[:-1], len(case.layout.stations.points)), np.nan, np.float32)
        spread[..., case.rows] = values
        return spread

    parameters = {name: np.array([run.parameters[name] for run in runs]) for name in runs[0].parameters}
    latent = {name: by_station(np.array([run.latent[name] for run in runs])) for name in runs[0].latent}
    sums = {name: np.mean([run.sums[name] for run in runs], axis=0) for name in runs[0].sums}
    cells = np.arange(len(case.field)) if positions is None else np.unique(case.lattice.cells[positions])
    summary = model.summarise(kept_draws(parameters, latent, case.settings.kept, case.rows), sums, cells)
    maps: dict[str, np.ndarray] = {}
    for name, values in (summary.maps | {"extrapolated": _flags(case, cells, summary.range_km)}).items():
        by_cell = np.full(len(case.field) + 1, NO_VALUE if name == "extrapolated" else np.nan, np.float32)
        by_cell[cells] = values
        maps[name] = by_cell[case.lattice.cells[:-1]].astype(np.int8 if name == "extrapolated" else np.float32)
    posterior = xr.Dataset({name: (("chain", "draw"), values) for name, values in parameters.items()})
    return Outcome(parameters, latent, maps, by_station(summary.surprise), convergence_table(posterior, model.fixed))


def _flags(case: Case, cells: Ints, range_km: float) -> Floats:
    km = KDTree(case.centres(np.unique(case.cell))).query(case.centres(cells))[0]
    seen, own = case.field[case.cell], case.field[cells]
    margin = _MARGIN * np.ptp(seen)
    return FAR * (km > range_km) + UNLIKE * ((own < seen.min() - margin) | (own > seen.max() + margin))
