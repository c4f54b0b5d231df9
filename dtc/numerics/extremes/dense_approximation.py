"""The two approximations from which the dense sampler proposes. They affect its speed, never its posterior."""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.extremes import dense_model
from dtc.numerics.extremes.dense_model import Conditional, LatentModel, Surrogate
from dtc.numerics.extremes.likelihood import Observations, log_likelihoods, site_derivatives
from dtc.numerics.mcmc import t_mixture
from dtc.numerics.mcmc.t_mixture import Mixture
from dtc.numerics.typing import Floats

LONGEST_STEP = np.array([[1.0], [0.2]])  # of Newton's method, for each predictor


class Approximation(NamedTuple):
    """A surrogate likelihood, and a distribution close to the covariance scores' posterior under it."""

    surrogate: Surrogate
    proposal: Mixture
    safe_predictors: Floats  # well inside the likelihood's support


def approximate(model: LatentModel, start: Floats, rng: np.random.Generator) -> Approximation:
    """Fit both approximations, from predictors `start` (predictor, site) at which the likelihood is finite."""
    size = len(model.priors)
    proposal = t_mixture.standard(size)
    surrogate = _surrogate(model, start, np.empty((0, *start.shape)))
    if surrogate is None:
        raise FloatingPointError("the likelihood is not finite at the starting values")
    surrogate, centre = _centred(model, surrogate, proposal.mean, start, 4, rng)
    for _ in range(12 if size else 0):
        proposal, settled = _refined(model, surrogate, proposal, 100 + 50 * size, 1, rng)
        surrogate, centre = _centred(model, surrogate, proposal.mean, centre, 4, rng)
        if settled:
            break
    surrogate, _ = _centred(model, surrogate, proposal.mean, centre, 24, rng)
    for count in (150 * size, *[200 * size + 20 * size**2] * (1 + size // 6)) if size else ():
        proposal, _ = _refined(model, surrogate, proposal, count, 3 + size // 4, rng)
    return Approximation(surrogate, proposal, start)


@kernel
def expand(observations: Observations, predictors: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return W and the pseudo-data of the log likelihood's second-order expansion, with its curvature kept positive.

    The derivatives are averaged over `predictors` and the points `offsets` to either side of it.
    """
    n_predictors, n_sites = predictors.shape
    root, data = np.zeros((n_predictors, n_predictors, n_sites)), np.zeros((n_predictors, n_sites))
    totals = np.empty(5)
    for site in range(n_sites):
        first, second = predictors[0, site], predictors[-1, site]
        central, count = site_derivatives(observations, site, first, second), 1
        for index in range(5):
            totals[index] = central[index]
        for offset in offsets:
            ahead = site_derivatives(observations, site, first + offset[0, site], second + offset[-1, site])
            behind = site_derivatives(observations, site, first - offset[0, site], second - offset[-1, site])
            # Near the support's edge the curvature has no bound, and would swamp the mean.
            if ahead[2] + behind[2] < 4 * central[2] and math.isfinite(ahead[3] + behind[3]):
                count += 2
                for index in range(5):
                    totals[index] += ahead[index] + behind[index]
        by_first, by_second = totals[0] / count, totals[1] / count
        first_first, cross, second_second = totals[2] / count, totals[3] / count, totals[4] / count
        root[0, 0, site] = lead = math.sqrt(max(first_first, 0.05 * abs(by_first)) + 1e-6)
        data[0, site] = lead * first + by_first / lead
        if n_predictors == 2:
            root[0, 1, site] = mixed = cross / lead
            root[1, 1, site] = rest = math.sqrt(max(second_second - mixed**2, 0.02 * lead**2))
            data[0, site] += mixed * second
            data[1, site] = rest * second + (by_second - mixed * by_first / lead) / rest
    return root, data


def _surrogate(model: LatentModel, predictors: Floats, offsets: Floats) -> Surrogate | None:
    root, data = expand(model.observations, predictors, offsets)
    if not (np.isfinite(root).all() and np.isfinite(data).all()):
        return None
    design = np.einsum("jks,kcs->cjs", root, model.design).reshape(-1, data.size)
    return Surrogate(root, data, np.ascontiguousarray(np.vstack([design, data.ravel()])))


def _centred(
    model: LatentModel, surrogate: Surrogate, scores: Floats, centre: Floats, n_offsets: int, rng: np.random.Generator
) -> tuple[Surrogate, Floats]:
    """Centre the surrogate by Newton's method, and return it with its point of expansion.

    Derivatives are averaged over the posterior's spread, which finds the bulk of the posterior and not its mode. With
    short records, the mode lies at the very edge of the likelihood's support.
    """
    conditional, size = dense_model.empty_conditional(model), dense_model.noise_size(model)
    noise = np.vstack([np.zeros(size), rng.standard_normal((n_offsets, size))])
    for _ in range(30):
        if dense_model.condition(model, surrogate, scores, conditional) == -np.inf:
            raise FloatingPointError("the data do not determine the coefficients")
        dense_model.prepare_draws(conditional)
        states = np.array([dense_model.transform(model, surrogate, conditional, row) for row in noise])
        mean, *draws = states[:, : centre.size].reshape(-1, *centre.shape)
        offsets, step = draws - mean, mean - centre
        length = np.abs(step / LONGEST_STEP[: len(step)]).max()
        step /= max(length, 1.0)
        for _ in range(4):  # halve the step until it ends well inside the support at every site
            nearby = centre + step + 0.5 * np.concatenate([offsets, -offsets])
            if np.isfinite(log_likelihoods(model.observations, nearby)).mean(0).min() > 0.7:
                break
            step /= 2
        else:
            step[:], length = 0.0, 0.0
        following = _surrogate(model, centre + step, offsets)
        if following is None:
            break
        surrogate, centre = following, centre + step
        if length < 0.03:
            break
    return surrogate, centre


@kernel
def _importance_sample(
    model: LatentModel, surrogate: Surrogate, proposal: Mixture, count: int, work: Conditional, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    sample, log_weight = np.empty((count, len(model.priors))), np.empty(count)
    for row in range(count):
        scores = t_mixture.draw(proposal, rng)
        log_weight[row] = dense_model.condition(model, surrogate, scores, work)
        log_weight[row] -= t_mixture.log_density(proposal, scores)
        for column in range(len(scores)):
            sample[row, column] = scores[column]
    return sample, log_weight


def _refined(
    model: LatentModel, surrogate: Surrogate, proposal: Mixture, count: int, n_components: int, rng: np.random.Generator
) -> tuple[Mixture, bool]:
    """Return the proposal after one round of adaptive importance sampling, and whether it was already close."""
    scores, log_weight = _importance_sample(
        model, surrogate, proposal, count, dense_model.empty_conditional(model), rng
    )
    weight, power = t_mixture.flattened(log_weight)
    return t_mixture.fitted(scores, weight, n_components, rng), power > 0.6
