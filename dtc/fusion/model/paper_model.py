"""The published variant: conditional autoregressive (CAR) truth and log variances, and correlated station errors."""

from collections.abc import Sequence

import numpy as np

from dtc.fusion.data.cases import Case, Places
from dtc.fusion.model.interface import NEIGHBOURS, Chain, Draws, Summary, continued, normals
from dtc.numerics.fusion import paper_sampler
from dtc.numerics.fusion.paper_cell_updates import Graph
from dtc.numerics.fusion.paper_sampler import LEVEL_SD, Stations
from dtc.numerics.fusion.transforms import restored
from dtc.numerics.gp.kriging_mle import Kriging
from dtc.numerics.gp.vecchia import Ordering
from dtc.numerics.typing import Floats, Ints

_PARAMETERS = ("tau2", "tau2_star", "sigma2_v", "sigma2_nugget", "level", "range_km")


class PaperModel:
    fixed = ("range_km",)  # the parameters that are not sampled

    def __init__(self, case: Case) -> None:
        self.case = case

    def ready(self) -> "PaperModel":
        """Prepare what all chains share, and return the model."""
        case = self.case
        self.unit = case.settings.prior_scale or case.roughness or case.scale
        self.range_km = case.settings.range_km or self._estimated_range()
        self.graph = Graph.of(case.lattice, case.field / self.unit, LEVEL_SD)
        self.stations = Stations.of(case.cell, case.residual / self.unit, case.stations.points, self.range_km)
        return self

    def _estimated_range(self) -> float:
        case, centre = self.case, np.median(self.case.residual)
        clipped = np.clip(case.residual, centre - 4 * case.scale, centre + 4 * case.scale)
        found = Kriging.of(case.stations.points, clipped, case.scale, case.extent_km).range_km
        return float(np.clip(found, case.layout.geometry.spacing_km, case.extent_km))

    def sample(self, rng: np.random.Generator) -> Chain:
        case, unit, kept = self.case, self.unit, set(self.case.settings.kept)
        chain = paper_sampler.Chain.dispersed(self.graph, self.stations, rng)
        for step in range(case.settings.draws // 2):
            chain.step(rng, learning=(step + 5) ** -0.6)
        rows, latent, sums = [], [], np.zeros((5, len(case.field)))
        model = restored(case.field, case.transform)
        for draw in range(case.settings.draws):
            chain.step(rng)
            variances = chain.variances * [unit**2, 1, unit**2, unit**2]
            rows.append([*variances, chain.cells.levels[0] + 2 * np.log(unit), self.range_km])
            error = chain.cells.error[:-1] * np.float64(unit)
            change = -error if case.transform == "none" else restored(case.field - error, case.transform) - model
            for total, values in zip(sums, (error, error**2, change, change**2, chain.error_variances()), strict=True):
                total += values
            if draw in kept:
                latent.append(chain.station_error * np.float32(unit))
        sums /= case.settings.draws
        surprise = self.stations.surprise(sums[0] / unit, *np.mean(rows, axis=0)[2:4] / unit**2)
        parameters = dict(zip(_PARAMETERS, np.transpose(rows), strict=True))
        return Chain(parameters, {"station_error": np.array(latent)}, {"cells": sums, "surprise": surprise})

    def summarise(self, draws: Draws, sums: dict[str, Floats], cells: Ints) -> Summary:
        error, error_square, change, change_square, variance = sums["cells"][:, cells]
        maps = {
            "truth": restored(self.case.field[cells], self.case.transform) + change,
            "truth_sd": np.sqrt(np.maximum(change_square - change**2, 0)),
            "local_sd": self.unit * np.sqrt(variance),
            "transformed_error": error,
            "transformed_error_sd": np.sqrt(np.maximum(error_square - error**2, 0)),
        }
        if self.case.transform != "none":
            maps["truth"] = np.maximum(maps["truth"], 0)  # against rounding
        return Summary(maps, sums["surprise"], self.range_km)

    def simulator_at(self, places: Places, maps: dict[str, Floats]) -> "PointSimulator":
        return PointSimulator(self.case, places, maps)


class PointSimulator:
    """Posterior predictive draws of station readings. Each cell's truth is drawn independently, as a normal."""

    def __init__(self, case: Case, places: Places, maps: dict[str, Floats]) -> None:
        positions, self.rows = np.unique(places.positions, return_inverse=True)
        self.mean = case.field[case.lattice.cells[positions]] - maps["transformed_error"][positions]
        self.sd, self.transform = maps["transformed_error_sd"][positions], case.transform
        points = np.vstack([case.stations.points, places.points])
        self.ordering = Ordering.of(points, len(case.cell)).nearest(NEIGHBOURS)

    def draw(self, draws: Draws, rngs: Sequence[np.random.Generator]) -> Floats:
        """Return (place, member), each member from its own posterior draw and random stream."""
        truth = self.mean[:, None] + self.sd[:, None] * normals(rngs, len(self.mean))
        noise = normals(rngs, len(self.rows)) * np.sqrt(draws["sigma2_v"])
        correlated = continued(self.ordering, draws["station_error"], draws["range_km"], noise)[0]
        nugget = normals(rngs, len(self.rows)) * np.sqrt(draws["sigma2_nugget"])
        return restored(truth[self.rows] + correlated + nugget, self.transform)
