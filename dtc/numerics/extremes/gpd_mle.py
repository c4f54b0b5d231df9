"""Maximum likelihood for the GPD: site by site, or with one shape for all sites."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.extremes.likelihood import Observations, site_derivatives, site_log_likelihood
from dtc.numerics.typing import Floats

_MOST_STEPS = 100


class SiteFits(NamedTuple):
    """Each site's estimates, or NaN without an interior maximum. Standard errors are from the observed information."""

    scale: Floats
    shape: Floats
    scale_se: Floats
    shape_se: Floats
    covariance: Floats
    log_likelihood: Floats


def fit_sites(observations: Observations) -> SiteFits:
    return SiteFits(*_fit_sites(observations))


def common_shape(observations: Observations) -> tuple[float, float]:
    """Return the shape that all sites share and its standard error, or NaN if the data do not determine it.

    Each site's log scale is integrated out by Laplace's method. A profile likelihood would bias the shape low wherever
    sites have few excesses, and so more at every higher threshold.
    """
    bounds, step = (-0.6, 1.2), 1e-2
    best = minimize_scalar(
        lambda shape: -_integrated_log_likelihood(observations, shape),
        bounds=bounds,
        method="bounded",
        options={"xatol": 1e-4},
    )
    sides = sum(_integrated_log_likelihood(observations, best.x + side) for side in (-step, step))
    information = -(sides + 2 * best.fun) / step**2
    if not (bounds[0] + step < best.x < bounds[1] - step and 0 < information < math.inf):
        return math.nan, math.nan
    return float(best.x), information**-0.5


@kernel
def mean_excess(observations: Observations, site: int) -> float:
    total, count = 0.0, 0.0
    for term in range(observations.starts[site], observations.starts[site + 1]):
        if observations.weight[term] > 0:
            total += observations.weight[term] * (observations.value[term] + observations.width[term] / 2)
            count += observations.weight[term]
    return total / count


@kernel
def _fit_sites(observations: Observations) -> Floats:
    fits = np.full((6, len(observations.starts) - 1), np.nan)
    for site in range(fits.shape[1]):
        mean = mean_excess(observations, site)
        if mean > 0:
            _maximise(observations, site, math.log(0.9 * mean), fits)
    return fits


@kernel
def _maximise(observations: Observations, site: int, log_scale: float, fits: Floats) -> None:
    """Fit one site by Newton's method with step halving, and write the result into its column of `fits`."""
    shape = 0.1
    best = site_log_likelihood(observations, site, log_scale, shape)
    for _ in range(_MOST_STEPS):
        by_scale, by_shape, scale_scale, cross, shape_shape = site_derivatives(observations, site, log_scale, shape)
        if not 0 < scale_scale < math.inf:
            return
        conditional = shape_shape - cross**2 / scale_scale
        curvature = max(conditional, 1e-3 * scale_scale)
        shape_step = (by_shape - cross / scale_scale * by_scale) / curvature
        scale_step = (by_scale - cross * shape_step) / scale_scale
        if conditional > 0 and abs(scale_step) + abs(shape_step) < 1e-6:
            scale, determinant = math.exp(log_scale + scale_step), scale_scale * conditional
            fits[0, site], fits[1, site] = scale, shape + shape_step
            fits[2, site] = scale * math.sqrt(shape_shape / determinant)
            fits[3, site] = math.sqrt(scale_scale / determinant)
            fits[4, site], fits[5, site] = -scale * cross / determinant, best
            return
        length = min(1.0, 0.3 / abs(shape_step), 1.0 / abs(scale_step))
        while True:
            trial_scale, trial_shape = log_scale + length * scale_step, shape + length * shape_step
            trial = site_log_likelihood(observations, site, trial_scale, trial_shape)
            if trial >= best - 1e-9:
                log_scale, shape, best = trial_scale, trial_shape, trial
                break
            length /= 2
            if not length > 1e-8:
                return


@kernel
def _integrated_log_likelihood(observations: Observations, shape: float) -> float:
    total = 0.0
    for site in range(len(observations.starts) - 1):
        mean = mean_excess(observations, site)
        if not mean > 0:
            continue
        largest = observations.value[observations.starts[site + 1] - 1]
        log_scale, information = math.log(max(mean, -1.1 * shape * largest)), 1.0
        for _ in range(_MOST_STEPS):
            gradient, _, information, _, _ = site_derivatives(observations, site, log_scale, shape)
            step = min(max(gradient / information, -0.5), 0.5)
            if not abs(step) > 1e-6:
                break
            while math.exp(log_scale + step) <= -1.002 * shape * largest and abs(step) > 1e-9:
                step /= 2
            log_scale += step
        if 1e-3 < information < math.inf:  # a site whose few excesses share one interval has no information
            total += site_log_likelihood(observations, site, log_scale, shape) - 0.5 * math.log(information)
    return total
