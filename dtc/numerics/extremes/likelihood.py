"""Observations at sites, and their likelihood given each site's predictors.

A Bernoulli site has one predictor, the logit. A GPD site has two, the log scale and the shape.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.extremes import gpd
from dtc.numerics.typing import Floats, Ints

BERNOULLI, GPD_EXACT, GPD_INTERVAL, GPD_UNPOOLED = range(4)
_STEP = 1e-4  # of the finite differences: balances rounding against truncation in the curvature
_NARROWEST = 1e-3


class Observations(NamedTuple):
    """Distinct values with their counts. Site i has the rows starts[i]:starts[i + 1], in ascending order."""

    family: int
    starts: Ints
    value: Floats
    width: Floats
    weight: Floats

    @property
    def n_sites(self) -> int:
        return len(self.starts) - 1

    def take(self, sites: Ints) -> "Observations":
        counts = np.diff(self.starts)[sites]
        starts = np.r_[0, np.cumsum(counts)]
        rows = np.repeat(self.starts[sites] - starts[:-1], counts) + np.arange(starts[-1])
        return Observations(self.family, starts, self.value[rows], self.width[rows], self.weight[rows])

    def unpooled(self) -> "Observations":
        """List exact excesses one by one, which makes their likelihood faster and its gradient slower."""
        if self.family != GPD_EXACT:
            return self
        counts = self.weight.astype(int)
        value, starts = np.repeat(self.value, counts), np.r_[0, np.cumsum(counts)][self.starts]
        return Observations(GPD_UNPOOLED, starts, value, np.zeros(len(value)), np.ones(len(value)))


def _pooled(family: int, n_sites: int, site: Ints, value: Floats, width: Floats, weight: Floats) -> Observations:
    order = np.lexsort((width, value, site))
    site, value, width = site[order], value[order], width[order]
    first = np.ones(len(order), bool)
    first[1:] = (site[1:] != site[:-1]) | (value[1:] != value[:-1]) | (width[1:] != width[:-1])
    weight = np.bincount(np.cumsum(first) - 1, weight[order]).astype(float)
    starts = np.searchsorted(site[first], np.arange(n_sites + 1))
    return Observations(family, starts, value[first].astype(float), width[first].astype(float), weight)


def exact_excesses(n_sites: int, site: Ints, excess: Floats) -> Observations:
    return _pooled(GPD_EXACT, n_sites, site, excess, np.zeros(len(site)), np.ones(len(site)))


def rounded_excesses(n_sites: int, site: Ints, lower: Floats, width: Floats, cutoff: Floats) -> Observations:
    """Return excesses known to lie in (lower, lower + width), each recorded only because it exceeded `cutoff`."""
    ones = np.ones(len(site))
    widths = np.r_[np.maximum(width, _NARROWEST), np.inf * ones]
    return _pooled(GPD_INTERVAL, n_sites, np.r_[site, site], np.r_[lower, cutoff], widths, np.r_[ones, -ones])


def binomial_counts(successes: Floats, trials: Floats) -> Observations:
    n_sites = len(trials)
    weight = np.column_stack([trials - successes, successes]).astype(float).ravel()
    outcomes = np.tile([0.0, 1.0], n_sites)
    return Observations(BERNOULLI, 2 * np.arange(n_sites + 1), outcomes, np.zeros(2 * n_sites), weight)


@leaf_kernel
def site_log_likelihood(observations: Observations, site: int, first: float, second: float) -> float:
    start, stop = observations.starts[site], observations.starts[site + 1]
    value, weight = observations.value[start:stop], observations.weight[start:stop]
    if observations.family == GPD_EXACT:
        return gpd.exact_log_likelihood(value, weight, first, second)
    if observations.family == GPD_UNPOOLED:
        return gpd.product_log_likelihood(value, weight, first, second)
    if observations.family == GPD_INTERVAL:
        return gpd.interval_log_likelihood(value, observations.width[start:stop], weight, first, second)
    softplus = max(first, 0.0) + math.log1p(math.exp(-abs(first)))
    return weight[1] * first - (weight[0] + weight[1]) * softplus


@kernel
def log_likelihoods(observations: Observations, predictors: Floats) -> Floats:
    """Return the log likelihood (draw, site) of predictors (draw, predictor, site)."""
    result = np.empty((predictors.shape[0], predictors.shape[2]))
    for draw in range(len(result)):
        for site in range(result.shape[1]):
            first, second = predictors[draw, 0, site], predictors[draw, -1, site]
            result[draw, site] = site_log_likelihood(observations, site, first, second)
    return result


@kernel
def gradients(observations: Observations, predictors: Floats) -> Floats:
    """Return the gradient of each site's log likelihood at predictors (site, predictor)."""
    result = np.empty_like(predictors)
    for site in range(len(result)):
        result[site, 0], result[site, -1] = _gradient(observations, site, predictors[site, 0], predictors[site, -1])
    return result


@leaf_kernel
def _gradient(observations: Observations, site: int, first: float, second: float) -> tuple[float, float]:
    start, stop = observations.starts[site], observations.starts[site + 1]
    value, weight = observations.value[start:stop], observations.weight[start:stop]
    if observations.family in (GPD_EXACT, GPD_UNPOOLED):
        return gpd.exact_gradient(value, weight, first, second)
    if observations.family == GPD_INTERVAL:
        return gpd.interval_gradient(value, observations.width[start:stop], weight, first, second)
    slope = weight[1] - (weight[0] + weight[1]) / (1.0 + math.exp(-first))
    return slope, slope


@kernel
def site_derivatives(
    observations: Observations, site: int, first: float, second: float
) -> tuple[float, float, float, float, float]:
    """Return the gradient (1, 2) and the observed information (11, 12, 22), by finite differences.

    They are not finite at the edge of the support.
    """
    centre = site_log_likelihood(observations, site, first, second)
    east = site_log_likelihood(observations, site, first + _STEP, second) - centre
    west = site_log_likelihood(observations, site, first - _STEP, second) - centre
    north = site_log_likelihood(observations, site, first, second + _STEP) - centre
    south = site_log_likelihood(observations, site, first, second - _STEP) - centre
    north_east = site_log_likelihood(observations, site, first + _STEP, second + _STEP) - centre
    south_west = site_log_likelihood(observations, site, first - _STEP, second - _STEP) - centre
    return (
        (east - west) / (2 * _STEP),
        (north - south) / (2 * _STEP),
        -(east + west) / _STEP**2,
        (east + west + north + south - north_east - south_west) / (2 * _STEP**2),
        -(north + south) / _STEP**2,
    )
