"""The MCMC sampler for Paci and Gelfand's model: a CAR truth, log-CAR error variances, and correlated station errors.

CAR means conditional autoregressive. No matrix of the grid is factorised, so a step's cost is linear in the cells.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dtc.numerics.compiled import exp_log
from dtc.numerics.compiled.counter_rng import new_key
from dtc.numerics.compiled.jit import vector_kernel
from dtc.numerics.fusion.paper_cell_updates import Cells, Graph, carry_errors, log_likelihood, roughness, sweep
from dtc.numerics.mcmc.steps import chance
from dtc.numerics.typing import Floats, Ints

SWEEPS = 20  # of the cells, in a step
LEVEL_SD = 3.0
SHAPE = 2.0  # of the inverse gamma priors, whose scales are 1
_STATION_MOVES = 12
_ACCEPTANCE = 0.4


class Stations(NamedTuple):
    cell: Ints
    residual: Floats  # the field minus the reading
    eigenvalues: Floats  # of the correlation matrix
    eigenvectors: Floats

    @classmethod
    def of(cls, cell: Ints, residual: Floats, points: Floats, range_km: float) -> "Stations":
        values, vectors = np.linalg.eigh(np.exp(-cdist(points, points) / range_km))
        return cls(cell, residual, np.maximum(values, 0.0), vectors.astype(np.float32))

    def surprise(self, error: Floats, correlated: float, nugget: float) -> Floats:
        """Return each reading's leave-one-out residual, in standard deviations."""
        precisions = 1 / (correlated * self.eigenvalues + nugget)
        rotated = (error[self.cell] - self.residual) @ self.eigenvectors
        return self.eigenvectors @ (precisions * rotated) / np.sqrt(self.eigenvectors**2 @ precisions)


class Chain:
    """One chain's state, in the unit in which the variances' priors are inverse gamma (2, 1)."""

    def __init__(self, graph: Graph, stations: Stations, cells: Cells, variances: Floats) -> None:
        self.graph, self.stations, self.cells = graph, stations, cells
        self.variances = np.array(variances, float)  # tau^2, tau*^2, the stations' correlated error and their nugget
        self.station_error = np.zeros(len(stations.cell))  # the correlated part
        self._rank = len(graph.degree) - len(graph.island_sizes)
        self._occupied, self._slot, self._counts = np.unique(stations.cell, return_inverse=True, return_counts=True)
        self._mainland = (graph.island == 0).astype(np.float32)
        self._usual_error = np.zeros_like(cells.error[:-1])
        self.strides = np.full(3, 0.1)

    @classmethod
    def dispersed(cls, graph: Graph, stations: Stations, rng: np.random.Generator) -> "Chain":
        size = len(graph.degree)
        cells = Cells.of(graph, np.zeros(size), np.full(size, rng.uniform(-3, 1)))
        return cls(graph, stations, cells, np.exp(rng.uniform(-1, 1, 4)))

    def step(self, rng: np.random.Generator, learning: float = 0.0) -> None:
        """Make one MCMC step. During warm-up, `learning` is this step's weight in tuning the moves."""
        cells = self.cells
        self._update_stations(rng)
        gammas = rng.gamma(SHAPE + self._rank / 2, size=(SWEEPS, 2))
        sweep(self.graph, cells, self.variances, np.ones(2), gammas, new_key(rng))
        self._density = self._log_density(cells.error[:-1], cells.log_variance[:-1], cells.levels, self.variances[:2])
        for index, move in enumerate((self._shifted_level, self._scaled_logs, self._scaled_truth)):
            accepted = self._try(*move(self.strides[index] * rng.standard_normal()), rng)
            self.strides[index] = min(self.strides[index] * np.exp(3 * learning * (accepted - _ACCEPTANCE)), 3.0)
        if learning:
            self._usual_error += np.float32(learning / 3) * (cells.error[:-1] - self._usual_error)

    def error_variances(self) -> Floats:
        return np.exp(np.clip(self.cells.log_variance[:-1], -30, 30))  # the bounds that the sweeps keep

    def _update_stations(self, rng: np.random.Generator) -> None:
        """Update both station variances with the correlated error integrated out, and then draw that error."""
        stations, cells = self.stations, self.cells
        rotated = (cells.error[stations.cell] - stations.residual).astype(np.float32) @ stations.eigenvectors
        noise, chances = rng.standard_normal((_STATION_MOVES, 2)), rng.random(_STATION_MOVES)
        _move_station_variances(self.variances[2:], stations.eigenvalues, rotated.astype(float) ** 2, noise, chances)
        correlated, nugget = self.variances[2:]
        share = 1 - nugget / (correlated * stations.eigenvalues + nugget)
        drawn = share * rotated + np.sqrt(share * nugget) * rng.standard_normal(len(share))
        self.station_error = stations.eigenvectors @ drawn.astype(np.float32)
        cells.station_precision[self._occupied] = self._counts / nugget
        cells.station_pull[self._occupied] = np.bincount(self._slot, stations.residual + self.station_error) / nugget

    # Where the data say little of a field, sweeps move its level and scale very slowly. These moves change them at
    # once. Each returns the errors, log variances, levels, tau^2 and tau*^2, and the log of its Jacobian.

    def _shifted_level(self, shift: float) -> "_Proposal":
        levels = self.cells.levels.copy()
        levels[0] += shift
        logs = self.cells.log_variance[:-1] + np.float32(shift) * self._mainland
        error, jacobian = self._carried_errors(logs)
        return error, logs, levels, self.variances[:2], jacobian

    def _scaled_logs(self, change: float) -> "_Proposal":
        levels = self.cells.levels.astype(np.float32)[self.graph.island]
        logs = levels + np.float32(np.exp(change)) * (self.cells.log_variance[:-1] - levels)
        error, jacobian = self._carried_errors(logs)
        variances = self.variances[:2] * [1, np.exp(2 * change)]
        return error, logs, self.cells.levels, variances, jacobian + (self._rank + 2) * change

    def _scaled_truth(self, change: float) -> "_Proposal":
        error = self._usual_error + np.float32(np.exp(change)) * (self.cells.error[:-1] - self._usual_error)
        variances = self.variances[:2] * [np.exp(2 * change), 1]
        return error, self.cells.log_variance[:-1], self.cells.levels, variances, (len(error) + 2) * change

    def _carried_errors(self, logs: Floats) -> tuple[Floats, float]:
        error = np.empty_like(logs)
        return error, carry_errors(self.graph, self.cells, self.variances[0], logs, error)

    def _try(
        self, error: Floats, logs: Floats, levels: Floats, variances: Floats, jacobian: float, rng: np.random.Generator
    ) -> float:
        cells, density = self.cells, self._log_density(error, logs, levels, variances)
        accepted = float(chance(density - self._density + jacobian))
        if rng.random() < accepted:
            cells.error[:-1], cells.log_variance[:-1], cells.levels[:] = error, logs, levels
            self.variances[:2], self._density = variances, density
        return accepted

    def _log_density(self, error: Floats, logs: Floats, levels: Floats, variances: Floats) -> float:
        sums = np.array(roughness(self.graph, error, logs))
        priors = (1 + sums / 2) / variances + (SHAPE + 1 + self._rank / 2) * np.log(variances)
        height = log_likelihood(self.cells, error, logs) - priors.sum()
        return float(height - levels @ levels / self.graph.level_sd**2 / 2)


_Proposal = tuple[Floats, Floats, Floats, Floats, float]


@vector_kernel
def _move_station_variances(
    variances: Floats, eigenvalues: Floats, squares: Floats, noise: Floats, chances: Floats
) -> None:
    density, stride = -np.inf, min(1.0, 4 / np.sqrt(len(squares)))
    for move in range(-1, len(chances)):
        correlated = variances[0] * np.exp(stride * noise[move, 0] * (move >= 0))
        nugget = variances[1] * np.exp(stride * noise[move, 1] * (move >= 0))
        proposed = -SHAPE * np.log(correlated * nugget) - 1 / correlated - 1 / nugget
        for index in range(len(squares)):
            variance = correlated * eigenvalues[index] + nugget
            proposed -= (exp_log.log(variance) + squares[index] / variance) / 2
        if np.log(chances[move]) < proposed - density:
            variances[0], variances[1], density = correlated, nugget, proposed
