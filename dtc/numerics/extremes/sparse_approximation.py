"""A first approximation of a sparse model's posterior. It affects the sampler's speed, never its posterior."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dtc.numerics.extremes.dense_approximation import LONGEST_STEP, expand
from dtc.numerics.extremes.likelihood import log_likelihoods
from dtc.numerics.extremes.sparse_model import Conditional, Quadratic, SparseModel, conditional_at
from dtc.numerics.typing import Floats

_CONVERGED = 5  # refinements of a kriging solution that later ones will start from
_LONGEST_MOVE = 1.5  # of a covariance parameter's score, in one step


class Peak(NamedTuple):
    """The surrogate likelihood, and a Laplace approximation of the covariance scores' posterior under it."""

    quadratic: Quadratic
    scores: Floats
    root: Floats  # lower triangular


class _Expansion(NamedTuple):
    centre: Floats  # (predictor, site)
    root: Floats
    data: Floats
    quadratic: Quadratic


def find_peak(model: SparseModel, start: Floats, rng: np.random.Generator) -> Peak:
    """Find the scores' mode, from predictors `start` (predictor, site) at which the likelihood is finite."""
    scores: Floats = np.zeros(len(model.priors))
    root: Floats = 0.3 * np.eye(len(scores))
    expanded = expand(model.observations, start, np.empty((0, *start.shape)))
    if not all(np.isfinite(part).all() for part in expanded):
        raise FloatingPointError("the likelihood is not finite at the starting values")
    expansion = _Expansion(start, *expanded, Quadratic.of(model, *expanded, None))
    for _ in range(15):
        expansion = _centred(model, expansion, scores, 1, rng)
        scores, root, gain = _newton_step(partial(_log_surrogate, model, expansion.quadratic), scores, root)
        if gain < 0.5:
            break
    return Peak(_centred(model, expansion, scores, 8, rng).quadratic, scores, root)


def _log_surrogate(model: SparseModel, quadratic: Quadratic, scores: Floats) -> float:
    conditional = conditional_at(model, quadratic, scores)
    return -math.inf if conditional is None else conditional.log_surrogate


def _converged(model: SparseModel, quadratic: Quadratic, scores: Floats) -> Conditional:
    conditional = conditional_at(model, quadratic, scores, _CONVERGED)
    if conditional is None:
        raise FloatingPointError("the data do not determine the coefficients")
    return conditional


def _centred(
    model: SparseModel, expansion: _Expansion, scores: Floats, n_offsets: int, rng: np.random.Generator
) -> _Expansion:
    """Centre the surrogate as `dense_approximation._centred` does, but with a step length for each site.

    Among thousands of sites, one is always near the edge of its support and would hold back all the others.
    """
    (centre, root, data, quadratic), noise = expansion, rng.standard_normal((n_offsets, model.noise_size))
    for _ in range(20):
        conditional = _converged(model, quadratic, scores)
        mean = conditional.state(np.zeros(model.noise_size)).predictors.T
        offsets = np.ascontiguousarray([conditional.state(row).predictors.T - mean for row in noise])
        lengths = np.abs((mean - centre) / LONGEST_STEP[: len(mean)]).max(0)
        step = (mean - centre) / np.maximum(lengths, 1.0)
        for shrinking in (0.5, 0.5, 0.5, 0.0):  # shorten each step until it ends well inside the support
            nearby = np.ascontiguousarray(centre + np.array([step, 1.3 * step]))
            step[:, ~np.isfinite(log_likelihoods(model.observations, nearby)).all(0)] *= shrinking
        following, following_data = expand(model.observations, np.ascontiguousarray(centre + step), offsets)
        sound = np.isfinite(following).all((0, 1)) & np.isfinite(following_data).all(0)
        centre, root, data = (
            centre + step * sound,
            np.where(sound, following, root),
            np.where(sound, following_data, data),
        )
        quadratic = Quadratic.of(model, root, data, conditional.kriged)
        if np.abs(step / LONGEST_STEP[: len(mean)]).max() < 0.1:
            break
    return _Expansion(centre, root, data, quadratic._replace(kriged=_converged(model, quadratic, scores).kriged))


def _newton_step(log_density: Callable[[Floats], float], scores: Floats, root: Floats) -> tuple[Floats, Floats, float]:
    """Return the next scores, the Cholesky factor of the covariance there, and the gain in log density.

    Finite differences are taken one standard deviation apart, so they describe the bulk of the posterior.
    """
    centre, axes = log_density(scores), root.T / np.maximum(np.abs(root).max(0) / 0.5, 1.0)[:, None]
    ahead, behind = (np.array([log_density(scores + side * axis) for axis in axes]) - centre for side in (1, -1))
    curvature = np.diag(-ahead - behind)
    for first, second in itertools.combinations(range(len(axes)), 2):
        both = log_density(scores + axes[first] + axes[second]) - centre
        curvature[first, second] = curvature[second, first] = ahead[first] + ahead[second] - both
    if not np.isfinite(curvature).all():
        return scores, root / 4, math.inf
    inverse = np.linalg.inv(axes)
    sizes, directions = np.linalg.eigh(inverse @ curvature @ inverse.T)
    covariance = directions / np.maximum(np.abs(sizes), 0.5) @ directions.T  # the priors' own curvature is about 1
    step = covariance @ inverse @ (ahead - behind) / 2
    step /= max(np.abs(step).max() / _LONGEST_MOVE, 1.0)
    gain, length = max((log_density(scores + length * step) - centre, length) for length in (0, 0.1, 0.25, 0.5, 1, 1.5))
    return scores + length * step, np.linalg.cholesky(covariance), gain
