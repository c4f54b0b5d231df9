"""The default MCMC sampler for a model's errors at stations: a smooth bias, each cell's error, and Student t noise.

A station's residual is bias + local + departures + noise. The log of the joint variance of the local error and the
noise is a second smooth field, and `share` is the local error's part of that variance.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled import exp_log
from dtc.numerics.compiled.jit import kernel, leaf_kernel
from dtc.numerics.fusion.default_field_updates import (
    Prior,
    RangeGrid,
    SiteField,
    SiteLikelihood,
    step_along,
    update_field,
)
from dtc.numerics.typing import Bools, Floats, Ints

SHARE_PRIOR = 2.0  # both parameters of a beta
LEAST_FREEDOM, USUAL_FREEDOM, FREEDOM_LOG_SD = 2.0, 4.0, 1.2  # the excess over the least is log-normal


class Readings(NamedTuple):
    site: Ints
    residual: Floats  # the field minus the reading
    censored: Bools  # the reading is a zero, so the residual is only a lower bound
    departures: Floats  # (term, station): the covariates by which a station differs from its cell
    departure_sds: Floats  # of the priors on their coefficients


class Noise(NamedTuple):
    local: Floats  # each site's own error
    slopes: Floats  # of the departures
    residual: Floats  # with the censored ones filled in
    weight: Floats  # the random precision that makes Student's t a scale mixture of normals
    share: Floats  # an array of one element, like `freedom`, so that kernels can change it
    freedom: Floats


@leaf_kernel
def _share_density(share: float, count: Floats, weight: Floats, between: Floats, within: Floats) -> float:
    """Return the log posterior of the share's logit, with each site's own error integrated out."""
    density, log_rest = SHARE_PRIOR * np.log(share * (1 - share)), np.log(1 - share)
    for site in range(len(count)):
        variance = share + (1 - share) / weight[site]
        density -= (exp_log.log(variance) + between[site] / variance) / 2
        density -= ((count[site] - 1) * log_rest + within[site] / (1 - share)) / 2
    return density


@leaf_kernel
def _freedom_density(freedom: float, squares: Floats) -> float:
    """Return the log posterior of log(degrees of freedom - LEAST_FREEDOM), with the weights integrated out."""
    logs = 0.0
    for station in range(len(squares)):
        logs += exp_log.log1p(squares[station] / freedom)
    constant = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - np.log(freedom) / 2
    prior = np.log((freedom - LEAST_FREEDOM) / USUAL_FREEDOM) / FREEDOM_LOG_SD
    return len(squares) * constant - (freedom + 1) * logs / 2 - prior**2 / 2


@kernel
def _normal_above(least: float, rng: np.random.Generator) -> float:
    """Draw a standard normal number truncated below at `least`, by Robert's (1995) rejection sampler."""
    rate = (least + np.sqrt(least**2 + 4)) / 2
    while True:
        drawn = rng.standard_normal() if least < 0 else least + rng.standard_exponential() / rate
        if drawn >= least and (least < 0 or (drawn - rate) ** 2 < 2 * rng.standard_exponential()):
            return drawn


@kernel
def _update_fields(
    grid: RangeGrid,
    priors: tuple[Prior, Prior],
    fields: tuple[SiteField, SiteField],
    site_of: Ints,
    shared: Floats,
    noise: Noise,
    rng: np.random.Generator,
) -> None:
    """Update the bias, log variance and share with the sites' own errors integrated out, and then those errors."""
    bias, logs, size = fields[0].total, fields[1].total, len(noise.local)
    count, weight, mean, within = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size)
    for station, site in enumerate(site_of):
        count[site] += 1
        weight[site] += noise.weight[station]
        mean[site] += noise.weight[station] * (shared[station] - mean[site]) / weight[site]
    for station, site in enumerate(site_of):
        within[site] += noise.weight[station] * (shared[station] - mean[site]) ** 2

    share, first, second = noise.share[0], np.empty(size), np.empty(size)
    for site in range(size):
        first[site] = exp_log.exp(-logs[site]) / (share + (1 - share) / weight[site])
    update_field(grid, priors[0], fields[0], SiteLikelihood(False, first, mean), rng)
    for site in range(size):
        between = (mean[site] - bias[site]) ** 2 / (share + (1 - share) / weight[site])
        first[site], second[site] = count[site] / 2, (between + within[site] / (1 - share)) / 2
    update_field(grid, priors[1], fields[1], SiteLikelihood(True, first, second), rng)

    for site in range(size):
        precision = exp_log.exp(-logs[site])
        first[site], second[site] = (mean[site] - bias[site]) ** 2 * precision, within[site] * precision
    odds = share / (1 - share) * np.exp(rng.standard_normal() * min(1.5, 8 / np.sqrt(len(site_of))))
    gain = _share_density(odds / (1 + odds), count, weight, first, second)
    if gain - _share_density(share, count, weight, first, second) > -rng.standard_exponential():
        noise.share[0] = share = odds / (1 + odds)
    for site in range(size):
        own = share / (share + (1 - share) / weight[site])
        spread = np.sqrt(share * (1 - own) * exp_log.exp(logs[site]))
        noise.local[site] = own * (mean[site] - bias[site]) + spread * rng.standard_normal()


@kernel
def _update_noise(
    readings: Readings, bias: Floats, logs: Floats, apart: Floats, noise: Noise, rng: np.random.Generator
) -> None:
    """Update the censored residuals, the departures' slopes, the degrees of freedom and the weights."""
    size, site_of = len(apart), readings.site
    precision, weighted, left = np.empty(size), np.empty(size), np.empty(size)
    for station, site in enumerate(site_of):
        precision[station] = exp_log.exp(-logs[site]) / (1 - noise.share[0])
        weighted[station] = precision[station] * noise.weight[station]
        if readings.censored[station]:
            mean, root = bias[site] + noise.local[site] + apart[station], np.sqrt(weighted[station])
            noise.residual[station] = mean + _normal_above((readings.residual[station] - mean) * root, rng) / root
        left[station] = noise.residual[station] - bias[site] - noise.local[site]
    for term in range(len(noise.slopes)):
        evidence, sd = SiteLikelihood(False, weighted, left), readings.departure_sds[term]
        noise.slopes[term] += step_along(
            evidence, apart, readings.departures[term], noise.slopes[term], sd, -np.inf, rng
        )

    for station in range(size):
        left[station] = (left[station] - apart[station]) ** 2 * precision[station]
    freedom = noise.freedom[0]
    proposed = LEAST_FREEDOM + (freedom - LEAST_FREEDOM) * np.exp(rng.standard_normal() * min(1.5, 15 / np.sqrt(size)))
    if _freedom_density(proposed, left) - _freedom_density(freedom, left) > -rng.standard_exponential():
        noise.freedom[0] = freedom = proposed
    for station in range(size):
        noise.weight[station] = 2 * rng.standard_gamma((freedom + 1) / 2) / (freedom + left[station])


@kernel
def advance(
    grid: RangeGrid,
    priors: tuple[Prior, Prior],
    fields: tuple[SiteField, SiteField],
    readings: Readings,
    noise: Noise,
    rounds: int,
    rng: np.random.Generator,
) -> None:
    """Run `rounds` MCMC sweeps in place. The first field is the bias, and the second is the log variance."""
    size = len(readings.site)
    apart, shared = np.zeros(size), np.empty(size)
    for term in range(len(noise.slopes)):
        for station in range(size):
            apart[station] += noise.slopes[term] * readings.departures[term, station]
    for _ in range(rounds):
        for station in range(size):
            shared[station] = noise.residual[station] - apart[station]
        _update_fields(grid, priors, fields, readings.site, shared, noise, rng)
        _update_noise(readings, fields[0].total, fields[1].total, apart, noise, rng)
