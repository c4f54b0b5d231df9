"""Priors for covariance parameters, each written as a transform of a standard normal score.

The samplers move on the scores, where every prior is N(0, 1), has no boundary, and needs no Jacobian.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.typing import Floats

UNIFORM, NORMAL, LOG_NORMAL, EXPONENTIAL_SD = range(4)


class Prior(NamedTuple):
    family: int
    first: float
    second: float = 0.0


def uniform(lower: float, upper: float) -> Prior:
    return Prior(UNIFORM, lower, upper)


def normal(mean: float, sd: float) -> Prior:
    return Prior(NORMAL, mean, sd)


def log_normal(median: float, log_sd: float) -> Prior:
    return Prior(LOG_NORMAL, median, log_sd)


def exponential_sd(mean: float) -> Prior:
    """Return the prior of a variance whose square root is exponential, which shrinks a needless component to zero."""
    return Prior(EXPONENTIAL_SD, mean)


def scaled(prior: Prior, factor: float) -> Prior:
    """Return the prior of `factor` times the parameter."""
    if prior.family in (UNIFORM, NORMAL):
        return Prior(prior.family, factor * prior.first, factor * prior.second)
    return prior._replace(first=prior.first * (factor if prior.family == LOG_NORMAL else math.sqrt(factor)))


def as_table(priors: list[Prior]) -> Floats:
    return np.array(priors, float).reshape(-1, 3)


@kernel
def from_scores(priors: Floats, scores: Floats) -> Floats:
    values = np.empty(len(scores))
    for index, score in enumerate(scores):
        family, first, second = priors[index, 0], priors[index, 1], priors[index, 2]
        above = 0.5 * math.erfc(score / math.sqrt(2.0))
        if family == UNIFORM:
            values[index] = second - (second - first) * above
        elif family == NORMAL:
            values[index] = first + second * score
        elif family == LOG_NORMAL:
            values[index] = first * math.exp(second * score)
        else:
            values[index] = (first * math.log(above)) ** 2
    return values
