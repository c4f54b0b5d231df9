"""The analogue prior on daily offsets: a symmetric conditional autoregression (CAR) on the graph of analogues.

Let P be the paper's normalised kernel weights, W = (P + P') / 2, and D the row sums of W. The offsets are normal about
one level, with precision (D - W + ridge I) / sd^2. The independence prior has no edges and a ridge of 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import CubicSpline

from dtc.numerics.analogues.priors import Priors
from dtc.numerics.compiled import exp_log
from dtc.numerics.compiled.jit import kernel, vector_kernel
from dtc.numerics.mcmc.steps import State, bounded, chance, uniform_prior
from dtc.numerics.typing import Floats, Ints

RIDGE = 0.02
LOG_BANDWIDTH = (math.log(0.01), math.log(10.0))  # of theta, in units of the squared cutoff; the prior is uniform
_MOST_DAYS_FACTORISED, _NODES = 1500, 14
_PROBES, _LANCZOS_STEPS = 32, 30


class Edges(NamedTuple):
    """Each day's analogues, nearest first, as rows of a sparse matrix."""

    starts: Ints
    analogues: Ints
    excess: Floats  # the squared distance less the nearest one's, in units of the squared cutoff

    @classmethod
    def of(cls, analogues: Ints, distances: Floats) -> "Edges":
        """Build the graph from (day, rank). Distances are in units of the cutoff, and infinite for no analogue."""
        kept = np.isfinite(distances)
        squares = np.where(kept, distances, 0.0).astype(float) ** 2
        starts = np.concatenate([[0], np.cumsum(kept.sum(1))])
        return cls(starts, analogues[kept].astype(np.uint32), (squares - squares[:, :1])[kept].astype(np.float32))

    def weights(self, bandwidth: float) -> Floats:
        return _weights(self.starts, self.excess, bandwidth)

    def matrix(self, bandwidth: float, days: int) -> sparse.csr_array:
        shape = (len(self.starts) - 1, days)
        return sparse.csr_array(
            (self.weights(bandwidth).astype(float), self.analogues.astype(np.int64), self.starts), shape
        )


class OffsetPrior:
    def __init__(self, edges: Edges) -> None:
        self.edges, self.days = edges, len(edges.starts) - 1
        self.ridge = RIDGE if len(edges.analogues) else 1.0
        own = np.repeat(np.arange(self.days, dtype=np.uint32), np.diff(edges.starts))
        ends, others = np.concatenate([own, edges.analogues]), np.concatenate([edges.analogues, own])
        order = np.argsort(ends, kind="stable")
        self._own, self._others = own, others[order]
        self._starts = np.searchsorted(ends[order], np.arange(self.days + 1))
        self._edge = np.tile(np.arange(len(own), dtype=np.uint32), 2)[order]
        nodes = np.linspace(*LOG_BANDWIDTH, _NODES)
        sizes = [log_determinant(self.precision(math.exp(node))) if len(own) else 0.0 for node in nodes]
        self._log_determinant = CubicSpline(nodes, sizes)

    def precision(self, bandwidth: float) -> sparse.csr_array:
        weights = self.edges.matrix(bandwidth, self.days)
        weights = (weights + weights.T) / 2
        return sparse.csr_array(sparse.diags_array(weights.sum(1) + self.ridge) - weights)

    def start(self, offsets: Floats, priors: Priors, rng: np.random.Generator) -> State:
        sd = priors.unit * rng.uniform(0.3, 1.0)
        state = {"offset": offsets, "level": offsets.mean(), "offset_sd": sd, "free_bandwidth": rng.normal()}
        return state | {"analogue_weights": self.edges.weights(self.bandwidth(state))}

    def bandwidth(self, state: State) -> float:
        return math.exp(bounded(state["free_bandwidth"], LOG_BANDWIDTH))

    def update_offsets(
        self, state: State, precision: Floats, linear: Floats, bounds: Floats, rng: np.random.Generator
    ) -> None:
        """Run a Gibbs sweep of the offsets within `bounds` (2, day).

        Each day's log likelihood is linear * offset - precision * offset^2 / 2.
        """
        weights, anomalies = state["analogue_weights"], state["offset"] - state["level"]
        evidence = np.stack([precision, linear - precision * state["level"], *(bounds - state["level"])])
        graph = (self._starts, self._others, self._edge, weights)
        _gibbs(anomalies, *graph, self.ridge, float(state["offset_sd"]) ** -2, evidence, rng.random((2, self.days)))
        state["offset"] = anomalies + state["level"]

    def update_parameters(self, state: State, priors: Priors, rng: np.random.Generator) -> None:
        """Update the bandwidth with the standard deviation integrated out, and then that and the level."""
        shape, scale = priors.variance
        shape += self.days / 2
        anomalies = state["offset"] - state["level"]

        def density(free: float, weights: Floats) -> tuple[float, float]:
            rough = _roughness(anomalies, self._own, self.edges.analogues, weights)
            rate = scale + (rough + self.ridge * anomalies @ anomalies) / 2
            height = self._log_determinant(bounded(free, LOG_BANDWIDTH)) / 2 - shape * math.log(rate)
            return height + uniform_prior(np.array([free])), rate

        old, rate = density(state["free_bandwidth"], state["analogue_weights"])
        for step in rng.normal(size=2) * np.array([0.25, 1.5]):
            proposal = {"free_bandwidth": state["free_bandwidth"] + step}
            proposal["analogue_weights"] = self.edges.weights(self.bandwidth(proposal))
            new, new_rate = density(*proposal.values())
            if rng.random() < chance(new - old):
                state.update(proposal)
                old, rate = new, new_rate
        state["offset_sd"] = math.sqrt(rate / rng.gamma(shape))
        weight = self.ridge / state["offset_sd"] ** 2
        total = weight * self.days + priors.level_sd**-2
        state["level"] = rng.normal(weight * state["offset"].sum() / total, total**-0.5)

    def update_together(
        self, state: State, precision: Floats, linear: Floats, priors: Priors, rng: np.random.Generator
    ) -> None:
        """Update the level and standard deviation in non-centred form, which mixes when the data are weak."""
        anomalies, total = state["offset"] - state["level"], precision.sum() + priors.level_sd**-2
        level = rng.normal((linear - precision * anomalies).sum() / total, total**-0.5)
        standard, log_sd = anomalies / state["offset_sd"], math.log(state["offset_sd"])
        bend, slope = precision @ standard**2, (linear - precision * level) @ standard

        def density(at: float) -> float:
            return slope * math.exp(at) - bend * math.exp(2 * at) / 2 + priors.of_log_sd(at)

        for step in rng.normal(size=4) * np.array([0.3, 0.1, 0.03, 0.01]):
            log_sd += step * (rng.random() < chance(density(log_sd + step) - density(log_sd)))
        state.update(level=level, offset_sd=math.exp(log_sd), offset=level + standard * math.exp(log_sd))


def log_determinant(precision: sparse.csr_array, most_factorised: int = _MOST_DAYS_FACTORISED) -> float:
    """Return the log determinant: exact for few days, and by stochastic Lanczos quadrature for many.

    The probes are fixed, so the result is repeatable. An exact factor of many days would be dense.
    """
    size = precision.shape[0]
    if size <= most_factorised:
        return float(2 * np.log(np.diag(linalg.cholesky(precision.toarray(), check_finite=False))).sum())
    scaling = sparse.diags_array(precision.diagonal() ** -0.5)
    matrix = scaling @ precision @ scaling
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (size, _PROBES)) / math.sqrt(size)
    vectors, before = probes, np.zeros_like(probes)
    diagonal, beside = np.zeros((_LANCZOS_STEPS, _PROBES)), np.zeros((_LANCZOS_STEPS + 1, _PROBES))
    for step in range(_LANCZOS_STEPS):
        image = matrix @ vectors - beside[step] * before
        diagonal[step] = (image * vectors).sum(0)
        image -= diagonal[step] * vectors
        beside[step + 1] = np.linalg.norm(image, axis=0)
        before, vectors = vectors, image / np.maximum(beside[step + 1], 1e-300)
    # The first two terms of the logarithm's series are known exactly, and serve as control variates.
    rest = 0.0
    for probe in range(_PROBES):
        values, modes = linalg.eigh_tridiagonal(diagonal[:, probe], beside[1:-1, probe])
        values = np.maximum(values, 1e-12)
        rest += modes[0] ** 2 @ (np.log(values) + (1 - values) + (1 - values) ** 2 / 2) * size / _PROBES
    return float(np.log(precision.diagonal()).sum() - (matrix.power(2).sum() - size) / 2 + rest)


@vector_kernel
def _weights(starts: Ints, excess: Floats, bandwidth: float) -> Floats:
    out, rate = np.empty(len(excess), np.float32), np.float32(0.5 / bandwidth)
    for edge in range(len(excess)):
        out[edge] = exp_log.decay_single(excess[edge] * rate)
    for day in range(len(starts) - 1):
        own, total = out[starts[day] : starts[day + 1]], np.float32(0.0)
        for edge in range(len(own)):
            total += own[edge]
        for edge in range(len(own)):
            own[edge] *= np.float32(1.0) / total
    return out


@vector_kernel
def _roughness(values: Floats, own: Ints, analogues: Ints, weights: Floats) -> float:
    total = 0.0
    for edge in range(len(weights)):
        total += weights[edge] * (values[own[edge]] - values[analogues[edge]]) ** 2
    return total / 2


@kernel
def _gibbs(
    values: Floats,
    starts: Ints,
    others: Ints,
    edge: Ints,
    weights: Floats,
    ridge: float,
    strength: float,
    evidence: Floats,
    uniforms: Floats,
) -> None:
    for day in range(len(values)):
        degree = pull = 0.0
        for link in range(np.uint64(starts[day]), np.uint64(starts[day + 1])):
            degree += weights[edge[link]]
            pull += weights[edge[link]] * values[others[link]]
        precision = strength * (degree / 2 + ridge) + evidence[0, day]
        mean = (strength * pull / 2 + evidence[1, day]) / precision
        reach = math.sqrt((values[day] - mean) ** 2 - 2 * math.log1p(-uniforms[0, day]) / precision)
        low, high = max(mean - reach, evidence[2, day]), min(mean + reach, evidence[3, day])
        values[day] = low + (high - low) * uniforms[1, day]
