"""The generalised Pareto distribution (GPD) of excesses over a threshold. A positive shape is a heavy tail."""

import math

import numpy as np

from dtc.numerics.compiled import exp_log
from dtc.numerics.compiled.jit import inlined, leaf_kernel, vector_kernel
from dtc.numerics.typing import Floats

LOWEST_SHAPE = -1.0  # below it the likelihood has no maximum
_FLAT = 1e-6  # the smallest shape that a derivative may divide by
_LEAST_PRODUCT_SHAPE = 1e-3  # below it, adding 1 rounds off too much


@inlined
def _nonzero(shape: float) -> float:
    # log1p is a series near zero, so log1p(shape * x) / shape reaches the exponential limit by itself.
    return shape if abs(shape) > 1e-100 else 1e-100


@leaf_kernel
def exact_log_likelihood(excess: Floats, count: Floats, log_scale: float, shape: float) -> float:
    """Return the log likelihood of distinct excesses in ascending order, each observed `count` times."""
    if len(excess) == 0:
        return 0.0
    shape = _nonzero(shape)
    slope = shape * math.exp(-log_scale)
    if not (shape > LOWEST_SHAPE and -1.0 < slope * excess[-1] < math.inf):
        return -math.inf
    logs, total = 0.0, 0.0
    for term in range(len(excess)):
        logs += count[term] * exp_log.log1p(slope * excess[term])
        total += count[term]
    return -total * log_scale - (1.0 + 1.0 / shape) * logs


@leaf_kernel
def product_log_likelihood(excess: Floats, ones: Floats, log_scale: float, shape: float) -> float:
    """Return the log likelihood of excesses observed once each, with a single logarithm where that is accurate."""
    slope, product = shape * math.exp(-log_scale), 1.0
    for term in range(len(excess)):
        product *= 1.0 + slope * excess[term]
    is_inside = len(excess) > 0 and shape > LOWEST_SHAPE and slope * excess[-1] > -1.0
    if is_inside and abs(shape) > _LEAST_PRODUCT_SHAPE and 1e-280 < product < 1e280:
        return -len(excess) * log_scale - (1.0 + 1.0 / shape) * math.log(product)
    return exact_log_likelihood(excess, ones, log_scale, shape)


@leaf_kernel
def interval_log_likelihood(lower: Floats, width: Floats, count: Floats, log_scale: float, shape: float) -> float:
    """Return the log likelihood of interval-censored excesses, with `lower` in ascending order.

    This is the sum of count * log(P(lower < excess < lower + width) / width). An infinite width stands for P(excess >
    lower), and with a negative count it conditions on that event (left truncation).
    """
    if len(lower) == 0:
        return 0.0
    shape = _nonzero(shape)
    slope, power = shape * math.exp(-log_scale), 1.0 / shape
    if not (shape > LOWEST_SHAPE and -1.0 < slope * lower[-1] < math.inf and slope * lower[0] > -1.0):
        return -math.inf
    total = 0.0
    for term in range(len(lower)):
        start = slope * lower[term]
        bounded = width[term] < math.inf
        span = width[term] if bounded else 1.0
        growth = slope * span / (1.0 + start)
        beyond = exp_log.exp(-power * exp_log.log1p(growth))
        inside = 1.0 - beyond if bounded & (growth > -1.0) else 1.0
        total += count[term] * (exp_log.log(inside / span) - power * exp_log.log1p(start))
    return total


@inlined
def _hazard(excess: float, shape: float) -> tuple[float, float, float]:
    """Return the cumulative hazard of an excess in units of the scale, and its derivatives by log scale and shape."""
    hazard, shrunk = exp_log.log1p(shape * excess) / shape, excess / (1.0 + shape * excess)
    return hazard, -shrunk, (shrunk - hazard) / shape


@leaf_kernel
def exact_gradient(excess: Floats, count: Floats, log_scale: float, shape: float) -> tuple[float, float]:
    """Return the gradient of `exact_log_likelihood` by log scale and shape, valid only where that is finite."""
    shape, unit = shape if abs(shape) > _FLAT else _FLAT, math.exp(-log_scale)
    by_scale, by_shape = 0.0, 0.0
    for term in range(len(excess)):
        hazard, hazard_by_scale, hazard_by_shape = _hazard(unit * excess[term], shape)
        by_scale -= count[term] * (1.0 + (1.0 + shape) * hazard_by_scale)
        by_shape -= count[term] * (hazard + (1.0 + shape) * hazard_by_shape)
    return by_scale, by_shape


@leaf_kernel
def interval_gradient(
    lower: Floats, width: Floats, count: Floats, log_scale: float, shape: float
) -> tuple[float, float]:
    """Return the gradient of `interval_log_likelihood` by log scale and shape, valid only where that is finite."""
    shape, unit = shape if abs(shape) > _FLAT else _FLAT, math.exp(-log_scale)
    by_scale, by_shape = 0.0, 0.0
    for term in range(len(lower)):
        upper = unit * (lower[term] + width[term])
        bounded = (width[term] < math.inf) & (shape * upper > -1.0)
        start = _hazard(unit * lower[term], shape)
        end = _hazard(upper if bounded else unit * lower[term], shape)
        odds = 1.0 / (exp_log.exp(end[0] - start[0]) - 1.0) if bounded else 0.0
        by_scale += count[term] * (odds * (end[1] - start[1]) - start[1])
        by_shape += count[term] * (odds * (end[2] - start[2]) - start[2])
    return by_scale, by_shape


@vector_kernel
def return_levels(threshold: Floats, log_days: float, log_scale: Floats, shape: Floats, logit_rate: Floats) -> Floats:
    """Return the level that is exceeded once in exp(log_days) days on average, with a floor of zero.

    `threshold` is (place), and the other arrays are (draw, place).
    """
    levels = np.empty_like(log_scale)
    for row in range(len(levels)):
        for column in range(levels.shape[1]):
            log_events = log_days - exp_log.log1p(exp_log.exp(-logit_rate[row, column]))
            power = shape[row, column] * log_events
            series = 1.0 + power / 2 + power**2 / 6
            growth = series if abs(power) < 1e-4 else (exp_log.exp(power) - 1.0) / power
            level = threshold[column] + exp_log.exp(log_scale[row, column]) * log_events * growth
            levels[row, column] = level if level > 0.0 else 0.0
    return levels


def survival(excess: Floats, scale: Floats, shape: Floats) -> Floats:
    """Return the probability that `excess` is exceeded. The formula continues above 1 for negative excesses."""
    shape = np.where(np.abs(shape) > 1e-100, shape, 1e-100)
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(-np.log1p(np.maximum(shape * excess / scale, -1.0)) / shape)
