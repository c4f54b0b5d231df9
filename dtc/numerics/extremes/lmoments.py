"""Sample L-moments, and the generalised extreme value (GEV) distribution fitted by them."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import exprel, gamma

from dtc.numerics.typing import Floats


def sample_l_moments(values: Floats) -> tuple[float, float, float]:
    """Return the mean, L-scale and L-skewness of three or more values, from unbiased probability-weighted moments."""
    ordered, below, size = np.sort(values), np.arange(len(values)), len(values)
    b0 = ordered.mean()
    b1 = (ordered * below / (size - 1)).mean()
    b2 = (ordered * below * (below - 1) / ((size - 1) * (size - 2))).mean()
    return b0, 2 * b1 - b0, (6 * b2 - 6 * b1 + b0) / (2 * b1 - b0)


def gev_quantiles(mean: float, l_scale: float, l_skewness: float, probabilities: Floats) -> Floats:
    """Return quantiles of the GEV that has these L-moments, at non-exceedance `probabilities`."""

    def growth(base: float, shape: float) -> float:  # (base ** shape - 1) / shape
        return np.log(base) * exprel(shape * np.log(base))

    skewness = np.clip(l_skewness, -0.8, 0.9)
    shape = brentq(lambda shape: 2 * growth(3, shape) / growth(2, shape) - 3 - skewness, -5.0, 0.99)
    scale = l_scale / (growth(2, shape) * gamma(1 - shape))
    mean_above_location = (gamma(1 - shape) - 1) / shape if abs(shape) > 1e-7 else np.euler_gamma
    reduced = -np.log(-np.log(probabilities))
    return mean + scale * (reduced * exprel(shape * reduced) - mean_above_location)
