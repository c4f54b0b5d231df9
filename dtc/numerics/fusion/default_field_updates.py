"""MCMC updates of a latent field at scattered sites: a regression plus a Gaussian process of exponential covariance.

The range is sampled on a grid, and the Vecchia approximation is computed once for each range, so a sweep costs the same
for each site. Every parameter is updated twice, by interweaving (Yu and Meng, 2011): with the field fixed (centred),
which suits strong data, and with its white noise fixed (non-centred), which suits weak data.
"""

from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled import exp_log
from dtc.numerics.compiled.blas1 import add_multiple, dot
from dtc.numerics.compiled.jit import inlined, kernel, leaf_kernel
from dtc.numerics.gp.matern import Matern
from dtc.numerics.gp.vecchia import Ordering, VecchiaFactor
from dtc.numerics.typing import Floats, Ints

_NEIGHBOURS = 16
_KEEP = -0.6  # overrelaxation: a site's conditional correlation with its last value, so that smooth modes mix
_FRESH = float(np.sqrt(1 - _KEEP**2))


def exponential(range_km: float) -> Matern:
    """Return the exponential correlation, with just enough nugget for coincident sites."""
    return Matern(float(range_km), 0.5, 1e-4)


class RangeGrid(NamedTuple):
    """The Vecchia factor at each range of a grid.

    White noise is `own` times a site's value, plus `parent_weights` times its parents' values.
    """

    ranges_km: Floats
    log_prior: Floats
    sequence: Ints
    parents: Ints
    parent_weights: Floats
    own: Floats
    child_starts: Ints
    children: Ints
    child_weights: Floats
    precision: Floats  # of each site, given the rest
    log_determinant: Floats

    @classmethod
    def of(cls, points: Floats, ranges_km: Floats, log_prior: Floats) -> "RangeGrid":
        ordering = Ordering.of(points, 0).nearest(_NEIGHBOURS)
        weights = np.array([VecchiaFactor.of(ordering, exponential(km)).weights for km in ranges_km], float)
        own, parents = 1 / weights[..., -1], ordering.neighbours[:, :_NEIGHBOURS]
        parent_weights = -weights[..., :_NEIGHBOURS] * own[..., None]
        child, rank = np.nonzero(parents >= 0)
        order = np.argsort(parents[child, rank], kind="stable")
        child, rank = child[order], rank[order]
        parent, child_weights = parents[child, rank], np.ascontiguousarray(parent_weights[:, child, rank])
        return cls(
            ranges_km,
            log_prior,
            ordering.sequence,
            np.maximum(parents, 0).astype(np.uint32),
            parent_weights,
            own,
            np.searchsorted(parent, np.arange(len(points) + 1)).astype(np.uint32),
            child.astype(np.uint32),
            child_weights,
            own**2 + [np.bincount(parent, row**2, len(points)) for row in child_weights],
            np.log(own).sum(1),
        )


class Prior(NamedTuple):
    terms: Floats  # (term, site)
    white_terms: Floats  # (range, term, site)
    means: Floats  # of the terms' coefficients
    sds: Floats
    sd_scale: float  # of the half-normal on the process's sd

    @classmethod
    def of(cls, grid: RangeGrid, terms: Floats, means: Floats, sds: Floats, sd_scale: float) -> "Prior":
        terms = np.ascontiguousarray(terms, float)
        white = np.empty((len(grid.own), *terms.shape))
        for index, term in np.ndindex(white.shape[:2]):
            whiten(grid, index, terms[term], white[index, term])
        return cls(terms, white, np.array(means, float), np.array(sds, float), float(sd_scale))


class SiteField(NamedTuple):
    total: Floats
    process: Floats
    coefficients: Floats
    sd: Floats  # an array of one element, like `range_index`, so that kernels can change it
    range_index: Ints

    @classmethod
    def of(cls, prior: Prior, process: Floats, coefficients: Floats, sd: float, index: int) -> "SiteField":
        return cls(
            coefficients @ prior.terms + process, process, coefficients, np.array([sd], float), np.array([index])
        )


class SiteLikelihood(NamedTuple):
    """The likelihood of a field's value at each site.

    If the field is a mean, `weight` and `value` are normal precisions and observations. If it is a log variance, they
    are half the count and half the sum of squares.
    """

    of_variance: bool
    weight: Floats
    value: Floats


@inlined
def _log_likelihood(of_variance: bool, weight: float, value: float, total: float) -> float:
    return -weight * total - value * exp_log.exp(-total) if of_variance else -weight * (total - value) ** 2 / 2


@leaf_kernel
def _gain(evidence: SiteLikelihood, total: Floats, direction: Floats, stride: float) -> float:
    gain, of_variance, weight, value = 0.0, evidence.of_variance, evidence.weight, evidence.value
    for site in range(len(total)):
        gain += _log_likelihood(of_variance, weight[site], value[site], total[site] + stride * direction[site])
        gain -= _log_likelihood(of_variance, weight[site], value[site], total[site])
    return gain


@leaf_kernel
def whiten(grid: RangeGrid, index: int, values: Floats, white: Floats) -> None:
    parents, weights, own = grid.parents, grid.parent_weights[index], grid.own[index]
    for site in range(len(values)):
        total = own[site] * values[site]
        for rank in range(_NEIGHBOURS):
            total += weights[site, rank] * values[parents[site, rank]]
        white[site] = total


@leaf_kernel
def colour(grid: RangeGrid, index: int, white: Floats, scale: float, values: Floats) -> None:
    """Fill `values` with the field of this white noise. They must start finite, as padding reads them at weight 0."""
    parents, weights, own = grid.parents, grid.parent_weights[index], grid.own[index]
    for site in grid.sequence:
        total = scale * white[site]
        for rank in range(_NEIGHBOURS):
            total -= weights[site, rank] * values[parents[site, rank]]
        values[site] = total / own[site]


@kernel
def _update_sites(
    grid: RangeGrid, field: SiteField, evidence: SiteLikelihood, white: Floats, rng: np.random.Generator
) -> None:
    index, variance, total = field.range_index[0], field.sd[0] ** 2, field.total
    own, weights, precision = grid.own[index], grid.child_weights[index], grid.precision[index]
    starts, children, process = grid.child_starts, grid.children, field.process
    of_variance, weight, value = evidence
    for site in range(len(white)):
        slope = own[site] * white[site]
        for link in range(starts[site], starts[site + 1]):
            slope += weights[link] * white[children[link]]
        curvature, slope = precision[site] / variance, -slope / variance
        if not of_variance:
            curvature, slope = curvature + weight[site], slope + weight[site] * (value[site] - total[site])
        change = (1 - _KEEP) * slope / curvature + _FRESH * rng.standard_normal() / np.sqrt(curvature)
        if of_variance:
            gain = _log_likelihood(True, weight[site], value[site], total[site] + change)
            if gain - _log_likelihood(True, weight[site], value[site], total[site]) < -rng.standard_exponential():
                continue
        total[site] += change
        process[site] += change
        white[site] += own[site] * change
        for link in range(starts[site], starts[site + 1]):
            white[children[link]] += weights[link] * change


@kernel
def step_along(
    evidence: SiteLikelihood,
    total: Floats,
    direction: Floats,
    offset: float,
    sd: float,
    least: float,
    rng: np.random.Generator,
) -> float:
    """Make a Metropolis step of `total` along `direction`, and return the change in that direction's coefficient.

    The coefficient is now `offset` from the mean of its normal prior, and must stay above `least` from it.
    """
    information = sd**-2
    for site in range(len(total)):
        information += evidence.weight[site] * direction[site] ** 2
    change = 2 * rng.standard_normal() / np.sqrt(information)
    gain = _gain(evidence, total, direction, change) - change * (offset + change / 2) / sd**2
    if offset + change <= least or gain < -rng.standard_exponential():
        return 0.0
    add_multiple(total, change, direction)
    return change


@kernel
def _update_scales(
    grid: RangeGrid, prior: Prior, field: SiteField, evidence: SiteLikelihood, white: Floats, rng: np.random.Generator
) -> None:
    """Update the range and the standard deviation together, because the data determine little but their ratio."""
    size, other = len(white), np.zeros(len(white))
    for field_held in (True, False):
        index, sd = field.range_index[0], field.sd[0]
        proposed = index + (1 + int(3 * rng.random() ** 2)) * (1 if rng.random() < 0.5 else -1)
        if not 0 <= proposed < len(grid.ranges_km):
            continue
        if field_held:
            whiten(grid, proposed, field.process, other)
            ratio = np.sqrt(dot(other, other) / dot(white, white))
            gain = grid.log_determinant[proposed] - grid.log_determinant[index] - size * np.log(ratio)
        else:
            ratio = (grid.ranges_km[proposed] / grid.ranges_km[index]) ** (rng.random() / 2)
            colour(grid, proposed, white, ratio, other)
            add_multiple(other, -1.0, field.process)
            gain = _gain(evidence, field.total, other, 1.0)
        gain += grid.log_prior[proposed] - grid.log_prior[index] + np.log(ratio)
        if gain - (ratio**2 - 1) * (sd / prior.sd_scale) ** 2 / 2 > -rng.standard_exponential():
            field.range_index[0], field.sd[0] = proposed, sd * ratio
            if not field_held:
                add_multiple(field.total, 1.0, other)
                add_multiple(field.process, 1.0, other)
            for site in range(size):
                white[site] = other[site] if field_held else white[site] * ratio

    sd, drawn = field.sd[0], np.sqrt(dot(white, white) / (2 * rng.standard_gamma(size / 2)))
    if np.log(drawn / sd) - (drawn**2 - sd**2) / (2 * prior.sd_scale**2) > -rng.standard_exponential():
        sd = drawn
    for site in range(size):
        other[site] = field.process[site] / sd
    change = step_along(evidence, field.total, other, sd, prior.sd_scale, 0.0, rng)
    add_multiple(field.process, change, other)
    field.sd[0] = sd + change


@kernel
def update_field(
    grid: RangeGrid, prior: Prior, field: SiteField, evidence: SiteLikelihood, rng: np.random.Generator
) -> None:
    white, coefficients, variance = np.empty(len(field.total)), field.coefficients, field.sd[0] ** 2
    whiten(grid, field.range_index[0], field.process, white)
    _update_sites(grid, field, evidence, white, rng)
    for term in range(len(coefficients)):
        direction, white_term, sd = prior.terms[term], prior.white_terms[field.range_index[0], term], prior.sds[term]
        offset, curvature = coefficients[term] - prior.means[term], dot(white_term, white_term) / variance + sd**-2
        change = (dot(white_term, white) / variance - offset / sd**2) / curvature
        change += rng.standard_normal() / np.sqrt(curvature)
        add_multiple(field.process, -change, direction)
        add_multiple(white, -change, white_term)
        coefficients[term] += change + step_along(evidence, field.total, direction, offset + change, sd, -np.inf, rng)
    _update_scales(grid, prior, field, evidence, white, rng)
