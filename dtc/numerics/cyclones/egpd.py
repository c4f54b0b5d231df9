"""Naveau's extended generalised Pareto distribution (EGPD): the GPD's distribution function raised to a power.

`power` governs light rain, and `shape`, which lies between 0 and 1, governs heavy rain. The scale is set so that the
mean is 1.
"""

import numpy as np
from scipy.special import betaln

from dtc.numerics.typing import Floats


def _scale(power: Floats, shape: Floats) -> Floats:
    return shape / np.expm1(np.log(power) + betaln(power, 1 - shape))


def log_cdf(amount: Floats, power: Floats, shape: Floats) -> Floats:
    return power * np.log(-np.expm1(-np.log1p(shape * amount / _scale(power, shape)) / shape))


def log_density(amount: Floats, power: Floats, shape: Floats) -> Floats:
    scale = _scale(power, shape)
    hazard = np.log1p(shape * amount / scale) / shape
    return np.log(power / scale) + (power - 1) * np.log(-np.expm1(-hazard)) - (1 + shape) * hazard


def exceeded(chance: Floats, power: Floats, shape: Floats) -> Floats:
    """Return the amount that is exceeded with probability `chance`, which must be above 0."""
    with np.errstate(divide="ignore"):
        beyond = -np.expm1(np.log1p(-chance) / power)
    return _scale(power, shape) * np.expm1(-shape * np.log(beyond)) / shape
