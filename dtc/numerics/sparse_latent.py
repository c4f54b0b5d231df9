"""Latent Gaussian models with sparse fields, at a cost linear in the sites.

A field's component in its first space is Vecchia's approximation. One in a second space lives on knots, whose values
count among the coefficients. As in `latent`, a quadratic stands in for each site's likelihood, and gives an affine map
from white noise to the coefficients and fields. Here the map is only close to the posterior under that stand-in.
`log_density` is exact all the same: it is the true posterior of the covariance scores and the noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dtc.numerics import priors, sparse_roots
from dtc.numerics.arrays import Floats, Ints
from dtc.numerics.knots import Knots, interpolation
from dtc.numerics.lanes import DOUBLE_LANES
from dtc.numerics.likelihood import Observations, gradients, log_likelihoods
from dtc.numerics.site_graph import PARENTS, SiteGraph

# Beyond so many sites the covariance is known well enough for the design's columns to be kriged once for all.
_MOST_SITES_KRIGED_ANEW = 500


class SparseModel(NamedTuple):
    """As `latent.LatentModel`, with the sites in their graph's order."""

    observations: Observations
    design: Floats  # (site * predictor, coefficient): the regression's, then each field's knots
    coefficient_mean: Floats
    coefficient_precision: Floats  # of the regression's
    graph: SiteGraph
    knots: Knots | None
    slots: Ints
    priors: Floats

    @classmethod
    def of(
        cls,
        observations: Observations,
        design: Floats,
        coefficient_mean: Floats,
        coefficient_precision: Floats,
        spaces: list[Floats],
        slots: Ints,
        priors: Floats,
    ) -> "SparseModel":
        """`design` is (predictor, coefficient, site)."""
        graph, knots = SiteGraph.of(spaces[0]), Knots.among(spaces[1]) if len(spaces) > 1 else None
        if knots:
            weights = interpolation(spaces[1][knots.sites], spaces[1])
            design = np.hstack([design, np.kron(np.eye(len(design), len(slots))[..., None], weights)])
        mean = np.pad(coefficient_mean, (0, design.shape[1] - len(coefficient_mean)))
        design = design.transpose(2, 0, 1)[graph.order].reshape(-1, len(mean))
        return cls(observations.take(graph.order), design, mean, coefficient_precision, graph, knots, slots, priors)

    @property
    def n_sites(self) -> int:
        return len(self.graph.order)

    @property
    def noise_size(self) -> int:
        return len(self.coefficient_mean) + len(self.slots) * self.n_sites


class State(NamedTuple):
    predictors: Floats  # (site, predictor)
    coefficients: Floats
    fields: Floats  # (site * field)
    pull: Floats  # the fields times their prior precision


class Kriged(NamedTuple):
    """What the fields take up of each column of the design, and last of the data."""

    columns: Floats  # (block of eight columns, site * field, lane)
    rows: Floats  # the same, as (column, site * field)
    gram: Floats  # of what they leave


class Quadratic(NamedTuple):
    """The stand-in likelihood: -|data - root predictors|^2 / 2 at each site."""

    root: Floats  # (site, predictor, predictor)
    data: Floats  # (site, predictor)
    information: Floats  # (site, field, field)
    weighted: Floats  # as `Kriged.columns`: the columns times the information
    kriged: Kriged  # at the posterior's centre
    gram: Floats

    @classmethod
    def of(cls, model: SparseModel, root: Floats, data: Floats, kriged: Kriged | None) -> "Quadratic":
        """From what `approximation.expand` gives."""
        fields, count = len(model.slots), len(model.coefficient_mean)
        root, data = np.ascontiguousarray(root.transpose(2, 0, 1)), np.ascontiguousarray(data.T)
        white = np.zeros((*data.shape, DOUBLE_LANES * (count // DOUBLE_LANES + 1)))
        white[..., :count], white[..., count] = root @ model.design.reshape(*data.shape, count), data
        back, flat = root.transpose(0, 2, 1)[:, :fields], white.reshape(data.size, -1)
        weighted = np.ascontiguousarray((back @ white).reshape(fields * len(data), -1, DOUBLE_LANES).swapaxes(0, 1))
        gram, information = flat.T @ flat, np.ascontiguousarray(back @ root[..., :fields])
        return cls(root, data, information, weighted, kriged or Kriged(0 * weighted, np.empty(0), gram), gram)


class Conditional:
    """The map from noise to the model's state, at one value of the covariance scores."""

    def __init__(self, model: SparseModel, quadratic: Quadratic, scores: Floats, refinements: int | None) -> None:
        self.model, self.scores, self.values = model, scores, priors.from_scores(model.priors, scores)
        parameters, count = np.where(model.slots >= 0, self.values[model.slots], 0.0), len(model.coefficient_mean)
        prior = tuple(sparse_roots.prior_root(model.graph, np.r_[row[:2], row[-3:]]) for row in parameters)
        root = sparse_roots.posterior_root(model.graph, prior, quadratic.information)
        self._root = (model.graph.families, prior, root)
        self._precision, log_determinant = _coefficient_precision(model, parameters)

        is_cheap = count < DOUBLE_LANES or model.n_sites <= _MOST_SITES_KRIGED_ANEW
        anew = bool(refinements) or is_cheap
        self.kriged = self._krige(quadratic, refinements or 1) if anew else quadratic.kriged
        rows, gram = self.kriged.rows, self.kriged.gram
        self._effects = rows[:count]
        self._spread = lapack.dtrtri(np.linalg.cholesky(gram[:count, :count] + self._precision).T)[0]
        centre = self._spread @ ((gram[:count, count] + self._precision @ model.coefficient_mean) @ self._spread)
        self._centre = centre, rows[count]

        shrinking = sum(np.log(own[:, PARENTS] / root[:, PARENTS, at, at]).sum() for at, own in enumerate(prior))
        self._constant = log_determinant + shrinking + np.log(np.diag(self._spread)).sum() - scores @ scores / 2
        # The scores' log posterior under the stand-in, nearly, and up to a constant.
        self.log_surrogate = self._recentre(quadratic, not anew)
        if not math.isfinite(self.log_surrogate):
            raise np.linalg.LinAlgError("the covariance is degenerate")

    def _krige(self, quadratic: Quadratic, refinements: int) -> Kriged:
        columns, residuals = quadratic.kriged.columns.copy(), quadratic.weighted.copy()
        for fitted, residual in zip(columns, residuals, strict=True):
            sparse_roots.descend(*self._root, quadratic.information, fitted, residual, refinements)
        rows, weighted, left = (
            blocks.swapaxes(1, 2).reshape(-1, blocks.shape[1]) for blocks in (columns, quadratic.weighted, residuals)
        )
        # In this form the error is the square of the kriging's.
        return Kriged(columns, rows, quadratic.gram - weighted @ rows.T - rows @ left.T)

    def _recentre(self, quadratic: Quadratic, is_stale: bool) -> float:
        """If the columns were kriged under another covariance, take one step of Newton's method to the mode."""
        state = self.state(np.zeros(self.model.noise_size))
        misfit = quadratic.data - np.einsum("sij,sj->si", quadratic.root, state.predictors)
        height = self._log_prior(state) - float(np.vdot(misfit, misfit)) / 2
        if not is_stale:
            return height
        step = self._by_noise(state, np.einsum("sij,si->sj", quadratic.root, misfit))
        self._centre = self._moved(step)
        return height + float(step @ step) / 2

    def _moved(self, noise: Floats) -> tuple[Floats, Floats]:
        """The coefficients, and the fields before those take their share."""
        count = len(self._effects)
        fields = noise[count:].copy()
        sparse_roots.solve(*self._root, fields)
        return self._centre[0] + self._spread @ noise[:count], self._centre[1] + fields

    def state(self, noise: Floats) -> State:
        model, (coefficients, fields) = self.model, self._moved(noise)
        fields -= coefficients @ self._effects
        predictors = (model.design @ coefficients).reshape(model.n_sites, -1)
        predictors[:, : len(model.slots)] += fields.reshape(model.n_sites, -1)
        return State(predictors, coefficients, fields, sparse_roots.times_prior_precision(*self._root[:2], fields))

    def _log_prior(self, state: State) -> float:
        offset = state.coefficients - self.model.coefficient_mean
        return float(self._constant - (state.fields @ state.pull + offset @ self._precision @ offset) / 2)

    def log_density(self, state: State) -> float:
        """Of the scores and the noise that made this state."""
        predictors = np.ascontiguousarray(state.predictors.T[None])
        total = self._log_prior(state) + log_likelihoods(self.model.observations, predictors).sum()
        return total if math.isfinite(total) else -math.inf

    def gradient(self, state: State) -> Floats:
        """Of `log_density`, by the noise."""
        return self._by_noise(state, gradients(self.model.observations, state.predictors))

    def _by_noise(self, state: State, by_predictor: Floats) -> Floats:
        model = self.model
        by_field = by_predictor[:, : len(model.slots)].ravel() - state.pull
        by_coefficient = by_predictor.ravel() @ model.design - self._effects @ by_field
        by_coefficient -= self._precision @ (state.coefficients - model.coefficient_mean)
        sparse_roots.solve_transposed(*self._root, by_field)
        return np.concatenate([by_coefficient @ self._spread, by_field])


def _coefficient_precision(model: SparseModel, parameters: Floats) -> tuple[Floats, float]:
    """And half the log determinant of the knots' part."""
    first, log_determinant = len(model.coefficient_precision), 0.0
    precision = np.zeros((len(model.coefficient_mean),) * 2)
    precision[range(first), range(first)] = model.coefficient_precision
    if model.knots:
        for sill, decay in parameters[:, 2:4]:
            own = slice(first, first := first + len(model.knots.sites))
            precision[own, own], part = model.knots.precision(sill, decay)
            log_determinant += part
    return precision, log_determinant


def conditional_at(
    model: SparseModel, quadratic: Quadratic, scores: Floats, refinements: int | None = None
) -> Conditional | None:
    """None where the covariance is degenerate, far out in the priors' tails. `refinements` krige the columns anew."""
    try:
        with np.errstate(all="ignore"):
            return Conditional(model, quadratic, scores, refinements)
    except np.linalg.LinAlgError:
        return None
