"""The analogue paper's appendix in plain NumPy and SciPy, on the same corrected model: the peer of dtc's samplers.

Gibbs steps where the appendix has them, and random walks on one variable at a time, tuned in warm-up. It is vectorised
over days, imputes dry sites so that a class needs one factorisation, and updates covariances from scatter matrices.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.spatial.distance import squareform
from scipy.special import gammaln, log_softmax, ndtr, ndtri

from dtc.numerics.analogues.intensity_sampler import class_prior, tails
from dtc.numerics.analogues.priors import kernel_basis
from dtc.numerics.mcmc.steps import State, uniform_prior
from dtc.numerics.typing import Bools, Floats, Ints
from tests.reference.analogues_geweke import Network

Factor = tuple[Floats, float]  # a precision, and the log determinant of its inverse


class Appendix:
    """What the two models share. `self.values` is (day, site), complete; occurrence has one class and no variances."""

    def __init__(self, network: Network, state: State, rng: np.random.Generator) -> None:
        self.network, self.state, self.rng = network, state, rng
        self.steps: dict[object, float] = {}
        self.adaptation = 0.0

    def walk(self, name: object, values: Floats, index: object, density: Callable[[], float], current: float) -> float:
        """Make one random-walk Metropolis step on values[index], and return the new log density."""
        old, step = values[index], self.steps.setdefault(name, 0.03)
        values[index] = old + step * self.rng.normal()
        proposed = density()
        accepted = np.log(self.rng.random()) < proposed - current
        self.steps[name] *= np.exp(3 * self.adaptation * (accepted - 0.44))
        if not accepted:
            values[index] = old
        return proposed if accepted else current

    def factor(self, free: Floats) -> Factor:
        matrix = squareform(self.network.priors.matern(free).exact(self.network.pair_km)) + np.eye(
            len(self.network.knot_km)
        )
        root = linalg.cho_factor(matrix)
        return linalg.cho_solve(root, np.eye(len(matrix))), 2 * np.log(np.diag(root[0])).sum()

    def basis(self) -> Floats:
        return kernel_basis(self.network.knot_km, np.exp(self.state["basis"][1]))

    def update_matern(self, name: object, free: Floats, factor: Factor, standard: Floats) -> Factor:
        scatter, latest = standard.T @ standard, [factor]

        def height(own: Factor) -> float:
            return uniform_prior(free[:3]) - (len(standard) * own[1] + (own[0] * scatter).sum()) / 2

        def density() -> float:
            latest[0] = self.factor(free)
            return height(latest[0])

        current = height(factor)
        for index in range(3):
            new = self.walk((name, index), free, index, density, current)
            factor, current = (latest[0] if new != current else factor), new
        return factor

    def update_means(self, values: Floats, days: Ints, labels: Ints, variances: Floats, factors: list[Factor]) -> None:
        state, priors, rng, prior = self.state, self.network.priors, self.rng, self.network.offsets
        basis, groups = self.basis(), [labels == label for label in range(len(factors))]
        precision, linear = np.zeros((2, prior.days))
        for own, (matrix, _) in zip(groups, factors, strict=True):
            precision[days[own]] = matrix.sum() / variances[own]
            linear[days[own]] = (values[own] - state["weight"][own] @ basis.T) @ matrix.sum(0) / variances[own]
        graph = prior.precision(prior.bandwidth(state)) / state["offset_sd"] ** 2
        anomalies, diagonal = state["offset"] - state["level"], graph.diagonal()
        for day, noise in enumerate(rng.standard_normal(prior.days)):
            row = slice(graph.indptr[day], graph.indptr[day + 1])
            pull = diagonal[day] * anomalies[day] - graph.data[row] @ anomalies[graph.indices[row]]
            total = diagonal[day] + precision[day]
            anomalies[day] = (pull + linear[day] - precision[day] * state["level"]) / total + noise / total**0.5
        state["offset"] = anomalies + state["level"]
        prior.update_parameters(state, priors, rng)  # dtc's own, which is a small part of the cost

        centred, pulls = values - state["offset"][days, None], []
        for own, (matrix, _) in zip(groups, factors, strict=True):
            sizes, axes = linalg.eigh(basis.T @ matrix @ basis)
            totals = sizes / variances[own, None] + np.exp(-2 * state["basis"][0])
            means = centred[own] @ (matrix @ basis @ axes) / variances[own, None] / totals
            state["weight"][own] = weights = (means + rng.standard_normal(means.shape) / np.sqrt(totals)) @ axes.T
            scaled = weights / variances[own, None]
            pulls.append((matrix, matrix @ (centred[own].T @ scaled), weights.T @ scaled))
        shape, scale = priors.variance
        state["basis"][0] = (
            np.log((scale + (state["weight"] ** 2).sum() / 2) / rng.gamma(shape + state["weight"].size / 2)) / 2
        )

        def density() -> float:
            at = self.basis()
            fit = sum((at * cross).sum() - (at.T @ matrix @ at * squares).sum() / 2 for matrix, cross, squares in pulls)
            return fit + priors.of_basis(*state["basis"])

        self.walk("width", state["basis"], 1, density, density())


class AppendixOccurrence(Appendix):
    def __init__(self, network: Network, state: State, rng: np.random.Generator, sides: Ints) -> None:
        super().__init__(network, state, rng)
        self.sides, self.latent, self.current = sides, state["residual"] + state["offset"], self.factor(state["free"])

    def sweep(self) -> None:
        state, precision, days = self.state, self.current[0], np.arange(self.sides.shape[1])
        mean = state["offset"] + self.basis() @ state["weight"].T
        residual = self.latent - mean
        for site, side in enumerate(self.sides):
            sd = precision[site, site] ** -0.5
            centre = residual[site] - precision[site] @ residual * sd**2
            allowed = np.where(side == 0, 1.0, ndtr(side * (centre + mean[site]) / sd))
            draw = ndtri(np.maximum(self.rng.random(len(days)) * allowed, 1e-300))
            residual[site] = centre - sd * np.where(side == 0, 1, side) * draw
        self.latent = residual + mean
        self.current = self.update_matern("matern", state["free"], self.current, residual.T)
        self.update_means(self.latent.T, days, 0 * days, np.ones(len(days)), [self.current])
        state["free"][3:] = state["basis"]


class AppendixIntensity(Appendix):
    def __init__(self, network: Network, state: State, rng: np.random.Generator, wet: Bools, days: Ints) -> None:
        super().__init__(network, state, rng)
        self.wet, self.days, self.factors = wet, days, [self.factor(free) for free in state["free"]]

    def sweep(self) -> None:
        state, rng, (count, sites) = self.state, self.rng, self.wet.shape
        mean = state["offset"][self.days, None] + state["weight"] @ self.basis().T
        residual = state["complete"] - mean
        for label, (precision, _) in enumerate(self.factors):
            own = state["label"] == label
            values, dry, sd = residual[own].T.copy(), ~self.wet[own].T, np.sqrt(state["variance"][own])
            noise = rng.standard_normal(values.shape) * sd
            for site, row in enumerate(precision):
                values[site] += dry[site] * (noise[site] / row[site] ** 0.5 - row @ values / row[site])
            residual[own] = values.T
            self.factors[label] = self.update_matern(label, state["free"][label], self.factors[label], (values / sd).T)
        state["complete"] = residual + mean

        def marginal(labels: Ints) -> tuple[Floats, Floats]:
            squares, (dof, scale) = np.empty(count), (values[labels] for values in tails(state["free"]))
            for label, (precision, _) in enumerate(self.factors):
                own = residual[labels == label]
                squares[labels == label] = (own @ precision * own).sum(1)
            sizes = np.array([size for _, size in self.factors])[labels] + sites * np.log(dof * scale)
            heights = (
                gammaln((dof + sites) / 2) - gammaln(dof / 2) - (dof + sites) / 2 * np.log1p(squares / dof / scale)
            )
            return heights - sizes / 2 + self.log_weights()[np.arange(count), labels], squares

        proposal = rng.integers(len(self.factors), size=count)
        (old, squares), (new, new_squares) = marginal(state["label"]), marginal(proposal)
        taken = np.log(rng.random(count)) < new - old
        state["label"] = np.where(taken, proposal, state["label"])
        dof, scale = (values[state["label"]] for values in tails(state["free"]))
        state["variance"] = (dof * scale + np.where(taken, new_squares, squares)) / rng.chisquare(dof + sites)
        self.update_each("tails", state["free"][:, 3:], self.tails_density)
        self.update_each("loading", state["loading"], self.loadings_density)
        self.update_means(state["complete"], self.days, state["label"], state["variance"], self.factors)

    def update_each(self, name: str, values: Floats, density: Callable[[], float]) -> None:
        current = density()
        for index in np.ndindex(values.shape):
            current = self.walk((name, index), values, index, density, current)

    def log_weights(self) -> Floats:
        scores = self.state["loading"].T @ self.network.covariates[self.days].T
        return log_softmax(np.vstack([scores, np.zeros(len(self.days))]), axis=0).T

    def loadings_density(self) -> float:
        prior = (self.state["loading"] ** 2).sum() / 2 / self.network.priors.class_sd**2
        return self.log_weights()[np.arange(len(self.days)), self.state["label"]].sum() - prior

    def tails_density(self) -> float:
        (dof, scale), labels, variances = tails(self.state["free"]), self.state["label"], self.state["variance"]
        constants = dof / 2 * np.log(dof * scale / 2) - gammaln(dof / 2)
        heights = constants[labels] - dof[labels] / 2 * np.log(variances) - (dof * scale)[labels] / 2 / variances
        return heights.sum() + class_prior(self.state["free"]).sum()
