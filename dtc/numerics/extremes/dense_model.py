"""Latent Gaussian models, and their exact posterior under a quadratic surrogate for the log likelihood.

Predictor k at the sites is design[k] @ coefficients, plus a Gaussian process for the first `n_fields` predictors. The
surrogate is -|data - W predictors|^2 / 2, with W upper triangular at each site, as in a Laplace approximation. Under it
the coefficients and fields integrate out, leaving one Cholesky factorisation of B = I + W K W' for each value of the
covariance parameters. K is never inverted, so coincident sites and vanishing components do no harm.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled import cholesky
from dtc.numerics.compiled.blas1 import add_multiple, dot
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.extremes import priors
from dtc.numerics.extremes.likelihood import Observations, site_log_likelihood
from dtc.numerics.gp import exponential
from dtc.numerics.typing import Floats, Ints


class LatentModel(NamedTuple):
    observations: Observations
    design: Floats  # (predictor, coefficient, site)
    coefficient_mean: Floats
    coefficient_precision: Floats  # zero for a flat prior
    separation: Floats  # packed
    slots: Ints  # (field, covariance parameter): its row in `priors`, or -1 where it is zero
    priors: Floats


class Surrogate(NamedTuple):
    """The quadratic approximation of the log likelihood."""

    root: Floats  # (predictor, predictor, site): W
    data: Floats  # (predictor, site)
    regressors: Floats  # (coefficient + 1, predictor * site): W design, then the data


class Conditional(NamedTuple):
    """The surrogate posterior at one value of the covariance parameters. `condition` fills it in place."""

    field_root: Floats  # (field, site, site): K, then its Cholesky factor
    factor: Floats  # of B
    coefficient_root: Floats  # Cholesky factor of the coefficients' precision
    coefficient_score: Floats  # their mean, times the transpose of that factor


def empty_conditional(model: LatentModel) -> Conditional:
    n_fields, (_, n_coefficients, n_sites) = len(model.slots), model.design.shape
    return Conditional(
        np.zeros((n_fields, n_sites, n_sites)),
        np.zeros((n_fields * n_sites, n_fields * n_sites)),
        np.zeros((n_coefficients, n_coefficients)),
        np.zeros(n_coefficients),
    )


def noise_size(model: LatentModel) -> int:
    """Return the number of standard normal values that make one draw of the coefficients and fields."""
    return model.design.shape[1] + 2 * len(model.slots) * model.design.shape[2]


@leaf_kernel
def _add_product(out: Floats, factor: float, left: Floats, right: Floats) -> None:
    for index in range(len(out)):
        out[index] += factor * left[index] * right[index]


@leaf_kernel
def _fill_whitened_covariance(out: Floats, fields: Floats, root: Floats) -> None:
    """Fill the lower triangle of I + W K W'."""
    n_fields, n_sites = fields.shape[0], fields.shape[1]
    for row in range(n_sites):
        target, source, weights = out[row], fields[0, row], root[0, 0]
        weight = weights[row]
        for column in range(row + 1):
            target[column] = weight * weights[column] * source[column]
    if n_fields == 2:
        cross, own = root[0, 1], root[1, 1]
        for row in range(n_sites):
            source = fields[1, row]
            for column in range(row + 1, n_sites):
                source[column] = fields[1, column, row]
            upper, lower = out[row, : row + 1], out[n_sites + row, : n_sites + row + 1]
            for column in range(len(lower)):
                lower[column] = 0.0
            _add_product(upper, cross[row], cross, source)
            _add_product(lower[:n_sites], own[row], cross, source)
            _add_product(lower[n_sites:], own[row], own, source)
    for row in range(len(out)):
        out[row, row] += 1.0


@leaf_kernel
def _log_determinant(lower: Floats) -> float:
    total, product = 0.0, 1.0
    for index in range(len(lower)):
        product *= lower[index, index]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@kernel
def condition(model: LatentModel, surrogate: Surrogate, scores: Floats, out: Conditional) -> float:
    """Fill `out`, and return the log posterior of the covariance scores under the surrogate."""
    values = priors.from_scores(model.priors, scores)
    parameters = np.empty(model.slots.shape[1])
    for field in range(len(model.slots)):
        for index in range(len(parameters)):
            slot = model.slots[field, index]
            parameters[index] = values[slot] if slot >= 0 else 0.0
        exponential.fill_lower(out.field_root[field], model.separation, parameters)
    if len(model.slots):
        _fill_whitened_covariance(out.factor, out.field_root, surrogate.root)
    if not cholesky.factorise(out.factor):
        return -math.inf

    whitened = surrogate.regressors.copy()
    for row in range(len(whitened)):
        cholesky.solve(out.factor, whitened[row], False)
    for row in range(len(whitened) - 1):
        for column in range(row + 1):
            out.coefficient_root[row, column] = dot(whitened[row], whitened[column])
        precision = model.coefficient_precision[row]
        out.coefficient_root[row, row] += precision
        out.coefficient_score[row] = dot(whitened[row], whitened[-1]) + precision * model.coefficient_mean[row]
    if not cholesky.factorise(out.coefficient_root):
        return -math.inf
    cholesky.solve(out.coefficient_root, out.coefficient_score, False)

    explained = dot(out.coefficient_score, out.coefficient_score)
    log_posterior = -0.5 * (dot(scores, scores) + dot(whitened[-1], whitened[-1]) - explained)
    log_posterior -= _log_determinant(out.factor) + _log_determinant(out.coefficient_root)
    return log_posterior if math.isfinite(log_posterior) else -math.inf


@kernel
def prepare_draws(conditional: Conditional) -> bool:
    """Factorise the fields' covariances, and return whether that worked. Only `transform` needs the factors."""
    ready = True
    for field in range(len(conditional.field_root)):
        ready &= cholesky.factorise(conditional.field_root[field])
    return ready


@kernel
def transform(model: LatentModel, surrogate: Surrogate, conditional: Conditional, noise: Floats) -> Floats:
    """Map `noise` to the flattened predictors, followed by the coefficients.

    The map is affine, and standard normal noise gives a draw from the surrogate posterior. A draw from the fields'
    prior is corrected by kriging its misfit to noisy data (Matheron's rule).
    """
    n_predictors, n_coefficients, n_sites = model.design.shape
    n_fields, n_values = len(model.slots), n_predictors * n_sites
    n_random = n_fields * n_sites
    state = np.zeros(n_values + n_coefficients)
    coefficients = state[n_values:]
    add_multiple(coefficients, 1.0, conditional.coefficient_score)
    add_multiple(coefficients, 1.0, noise)
    cholesky.solve(conditional.coefficient_root, coefficients, True)

    misfit = noise[n_coefficients + n_random :].copy()
    add_multiple(misfit, 1.0, surrogate.regressors[-1])
    for index in range(n_coefficients):
        add_multiple(misfit, -coefficients[index], surrogate.regressors[index])
        for predictor in range(n_predictors):
            values = state[predictor * n_sites : (predictor + 1) * n_sites]
            add_multiple(values, coefficients[index], model.design[predictor, index])
    for field in range(n_fields):
        prior_draw = noise[n_coefficients + field * n_sites : n_coefficients + (field + 1) * n_sites].copy()
        cholesky.multiply(conditional.field_root[field], prior_draw, False)
        add_multiple(state[field * n_sites : (field + 1) * n_sites], 1.0, prior_draw)
        for row in range(field + 1):
            _add_product(misfit[row * n_sites : (row + 1) * n_sites], -1.0, surrogate.root[row, field], prior_draw)

    cholesky.solve(conditional.factor, misfit, False)
    cholesky.solve(conditional.factor, misfit, True)
    for field in range(n_fields):
        shift = np.zeros(n_sites)
        for row in range(field + 1):
            _add_product(shift, 1.0, surrogate.root[row, field], misfit[row * n_sites :])
        cholesky.multiply(conditional.field_root[field], shift, True)
        cholesky.multiply(conditional.field_root[field], shift, False)
        add_multiple(state[field * n_sites : (field + 1) * n_sites], 1.0, shift)
    return state


@leaf_kernel
def log_correction(model: LatentModel, surrogate: Surrogate, state: Floats) -> float:
    """Return the true log likelihood minus the surrogate's, which is what the sampler must correct for."""
    n_predictors, n_sites = surrogate.data.shape
    observations, root, data = model.observations, surrogate.root, surrogate.data
    total = 0.0
    for site in range(n_sites):
        first, second = state[site], state[(n_predictors - 1) * n_sites + site]
        total += site_log_likelihood(observations, site, first, second)
        for row in range(n_predictors):
            misfit = data[row, site]
            for column in range(row, n_predictors):
                misfit -= root[row, column, site] * state[column * n_sites + site]
            total += 0.5 * misfit**2
    return total if math.isfinite(total) else -math.inf
