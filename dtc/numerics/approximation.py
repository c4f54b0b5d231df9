"""Fit the two approximations that the sampler proposes from. They set its speed, never its target."""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics import latent
from dtc.numerics.arrays import Floats
from dtc.numerics.jit import kernel
from dtc.numerics.latent import Conditional, LatentModel, Surrogate
from dtc.numerics.likelihood import Observations, site_derivatives

DEGREES_OF_FREEDOM = 10.0
_LONGEST_STEP = np.array([[1.0], [0.2]])  # of Newton's method, for each predictor


class Approximation(NamedTuple):
    """A surrogate likelihood, and a Student t for the covariance scores' posterior under it."""

    surrogate: Surrogate
    centre: Floats
    spread: Floats  # lower Cholesky factor of the t's scale matrix


def approximate(model: LatentModel, start: Floats, rng: np.random.Generator) -> Approximation:
    """`start` holds predictors (predictor, site) at which the likelihood is finite."""
    size = len(model.priors)
    centre, spread = np.zeros(size), np.eye(size)
    surrogate, mode = _expand_at_mode(model, centre, start)
    for _ in range(12 if size else 0):
        centre, spread, settled = _match_moments(model, surrogate, centre, spread, rng, 60 + 40 * size)
        surrogate, mode = _expand_at_mode(model, centre, mode)
        if settled:
            centre, spread, _ = _match_moments(model, surrogate, centre, spread, rng, 200 + 100 * size)
            break
    return Approximation(surrogate, centre, spread)


@kernel
def _expand(observations: Observations, predictors: Floats) -> tuple[Floats, Floats]:
    """W and the data of the second-order expansion, with the curvature raised where it is not positive."""
    n_predictors, n_sites = predictors.shape
    root, data = np.zeros((n_predictors, n_predictors, n_sites)), np.zeros((n_predictors, n_sites))
    for site in range(n_sites):
        first, second = predictors[0, site], predictors[-1, site]
        by_first, by_second, first_first, cross, second_second = site_derivatives(observations, site, first, second)
        root[0, 0, site] = lead = math.sqrt(max(first_first, 0.05 * abs(by_first)) + 1e-6)
        data[0, site] = lead * first + by_first / lead
        if n_predictors == 2:
            root[0, 1, site] = mixed = cross / lead
            root[1, 1, site] = rest = math.sqrt(max(second_second - mixed**2, 0.02 * lead**2))
            data[0, site] += mixed * second
            data[1, site] = rest * second + (by_second - mixed * by_first / lead) / rest
    return root, data


def _surrogate(model: LatentModel, predictors: Floats) -> Surrogate | None:
    root, data = _expand(model.observations, predictors)
    if not (np.isfinite(root).all() and np.isfinite(data).all()):
        return None
    design = np.einsum("jks,kcs->cjs", root, model.design).reshape(-1, data.size)
    return Surrogate(root, data, np.ascontiguousarray(np.vstack([design, data.ravel()])))


def _expand_at_mode(model: LatentModel, scores: Floats, predictors: Floats) -> tuple[Surrogate, Floats]:
    """Newton's method: the surrogate's posterior mean is the next point of expansion."""
    conditional, no_noise = latent.empty_conditional(model), np.zeros(latent.noise_size(model))
    surrogate = _surrogate(model, predictors)
    if surrogate is None:
        raise FloatingPointError("the likelihood is not finite at the starting values")
    for _ in range(50):
        if latent.condition(model, surrogate, scores, conditional) == -np.inf:
            raise FloatingPointError("the data do not determine the coefficients")
        latent.prepare_draws(conditional)
        mean = latent.transform(model, surrogate, conditional, no_noise)[: predictors.size]
        step = mean.reshape(predictors.shape) - predictors
        length = np.abs(step / _LONGEST_STEP[: len(step)]).max()
        if length < 2e-3:
            break
        step /= max(length, 1.0)
        # The step may overshoot by half, so that the expansion never sits on the support's edge.
        while _surrogate(model, predictors + 1.5 * step) is None:
            step /= 2
        following = _surrogate(model, predictors + step)
        if following is None:
            break
        surrogate, predictors = following, predictors + step
    return surrogate, predictors


@kernel
def _log_posteriors(model: LatentModel, surrogate: Surrogate, scores: Floats, work: Conditional) -> Floats:
    result = np.empty(len(scores))
    for index in range(len(scores)):
        result[index] = latent.condition(model, surrogate, scores[index], work)
    return result


def _match_moments(
    model: LatentModel, surrogate: Surrogate, centre: Floats, spread: Floats, rng: np.random.Generator, count: int
) -> tuple[Floats, Floats, bool]:
    """One round of adaptive importance sampling, and whether the t was already close."""
    size, freedom = len(centre), DEGREES_OF_FREEDOM
    white = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)
    scores = centre + white @ spread.T
    log_weight = _log_posteriors(model, surrogate, scores, latent.empty_conditional(model))
    log_weight += (freedom + size) / 2 * np.log1p((white**2).sum(1) / freedom)
    # Flatten the weights until enough draws count, so that a far posterior is approached in stages.
    for power in 0.7 ** np.arange(40):
        weight = np.exp(power * (log_weight - log_weight.max()))
        weight /= weight.sum()
        if 1 / (weight**2).sum() > 0.2 * count:
            break
    centre = weight @ scores
    scatter = (scores - centre).T * weight @ (scores - centre)
    return centre, np.linalg.cholesky(0.9 * scatter), bool(power > 0.6)
