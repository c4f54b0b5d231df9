"""A Student t with skewed margins: the sampler's proposal for the covariance scores.

Their posteriors are lopsided. The data bound a variance from above, and leave the prior's tail below.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.arrays import Floats
from dtc.numerics.jit import kernel

FREEDOM = 12.0
# Of sqrt(1 + y^2) for a standard normal y: its mean, its variance, and three times its covariance with y^2.
_BEND_MEAN, _BEND_VARIANCE, _BEND_SKEW = 1.3545, 0.1652, 1.70


class SkewT(NamedTuple):
    """With y = root @ white, for a spherical t: centre + scale * (y + skew * sqrt(1 + y^2))."""

    centre: Floats
    scale: Floats
    skew: Floats
    root: Floats


def standard(size: int) -> SkewT:
    return SkewT(np.zeros(size), np.ones(size), np.zeros(size), np.eye(size))


def matching(values: Floats, weight: Floats) -> SkewT:
    """With about the mean, covariance and skewness of a sample whose weights sum to one."""
    mean = weight @ values
    sd = np.sqrt(weight @ (values - mean) ** 2)
    reduced = (values - mean) / sd
    skew = np.clip(weight @ reduced**3 / _BEND_SKEW, -0.6, 0.6)
    scale = sd / np.sqrt(1 + _BEND_VARIANCE * skew**2)
    root = np.linalg.cholesky(0.92 * (reduced.T * weight @ reduced) + 0.01 * np.eye(len(mean)))
    return SkewT(mean - scale * skew * _BEND_MEAN, scale, skew, root)


def draw_white(count: int, size: int, rng: np.random.Generator) -> Floats:
    return rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(FREEDOM, (count, 1)) / FREEDOM)


@kernel
def from_white(distribution: SkewT, white: Floats) -> tuple[Floats, float]:
    """The value, and its log density up to a constant."""
    centre, scale, skew, root = distribution
    values, squares, stretch = np.empty(len(white)), 0.0, 1.0
    for row in range(len(white)):
        mixed = 0.0
        for column in range(row + 1):
            mixed += root[row, column] * white[column]
        bend = math.sqrt(1 + mixed**2)
        values[row] = centre[row] + scale[row] * (mixed + skew[row] * bend)
        stretch *= 1 + skew[row] * mixed / bend
        squares += white[row] ** 2
    return values, -(FREEDOM + len(white)) / 2 * math.log1p(squares / FREEDOM) - math.log(stretch)


@kernel
def step_white(white: Floats, step: float, rng: np.random.Generator) -> Floats:
    """A move that is reversible for the t: draw its mixing variance, then take a Crank-Nicolson step."""
    squares = FREEDOM
    for value in white:
        squares += value**2
    spread = step * math.sqrt(squares / (2 * rng.standard_gamma((FREEDOM + len(white)) / 2)))
    moved = np.empty(len(white))
    for index in range(len(white)):
        moved[index] = math.sqrt(1 - step**2) * white[index] + spread * rng.standard_normal()
    return moved
