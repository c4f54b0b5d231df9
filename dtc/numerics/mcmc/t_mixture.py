"""A mixture of multivariate Student t distributions, the proposal for the covariance parameters' normal scores.

Their posteriors are skewed and curved, and can have a second mode in which another component of the field takes up the
variance.
"""

import math
from typing import NamedTuple

import numpy as np

from dtc.numerics.compiled.jit import kernel
from dtc.numerics.typing import Floats

_FREEDOM = 15.0
_WIDE_SHARE = 0.015  # for each axis
_ITERATIONS = 15


class Mixture(NamedTuple):
    shares: Floats
    centres: Floats  # (component, axis)
    roots: Floats  # lower Cholesky factors of the scale matrices

    @property
    def mean(self) -> Floats:
        return self.shares @ self.centres


def standard(size: int) -> Mixture:
    return Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])


def flattened(log_weight: Floats) -> tuple[Floats, float]:
    """Temper importance weights until their effective sample size is 15%, and return them with the power used.

    A posterior that is far from the proposal is then approached in stages.
    """
    for power in 0.7 ** np.arange(40):
        weight = np.exp(power * (log_weight - log_weight.max()))
        weight /= weight.sum()
        if 1 / (weight**2).sum() > 0.15 * len(weight):
            break
    return weight, float(power)


def fitted(values: Floats, weight: Floats, n_components: int, rng: np.random.Generator, reach: float = 0.0) -> Mixture:
    """Fit a mixture by expectation-maximisation (EM) to a sample whose weights sum to one.

    An extra, defensive component is wider than a standard normal prior, so that every region can be proposed. With
    `reach`, that component adds at most `reach` times the sample's covariance, which suits a very narrow posterior.
    """
    size, mean = values.shape[1], weight @ values
    pooled = (values - mean).T * weight @ (values - mean) + 1e-6 * np.eye(size)
    seeds = values[rng.choice(len(values), n_components, p=weight)]
    roots = np.array([np.linalg.cholesky(pooled)] * n_components)
    mixture = Mixture(np.full(n_components, 1 / n_components), (seeds + mean) / 2, roots)
    for _ in range(_ITERATIONS if n_components > 1 else 1):
        parts = _component_densities(mixture, values) + 1e-300
        parts = (parts * (weight / parts.sum(1))[:, None]).T + 1e-300
        shares = parts.sum(1)
        centres = parts @ values / shares[:, None]
        for index, part in enumerate(parts / shares[:, None]):
            # The covariance of a component with few effective draws is shrunk towards the whole sample's.
            trust = 1 / (1 + size * (part**2).sum())
            own = (values - centres[index]).T * part @ (values - centres[index])
            roots[index] = np.linalg.cholesky(0.95 * (trust * own + (1 - trust) * pooled))
        mixture = Mixture(shares, centres, roots)
    added = np.linalg.inv(np.linalg.inv(reach * pooled) + np.eye(size)) if reach else 0.7 * np.eye(size)
    wide = np.linalg.cholesky(pooled + added)
    wide_share = min(_WIDE_SHARE * size, 0.2)
    shares = np.r_[(1 - wide_share) * mixture.shares, wide_share]
    return Mixture(shares, np.vstack([mixture.centres, mean]), np.concatenate([roots, wide[None]]))


@kernel
def _component_density(mixture: Mixture, component: int, value: Floats, white: Floats) -> float:
    """Return one component's density times its share, up to a constant. `white` is scratch space."""
    root, squares, density = mixture.roots[component], 0.0, mixture.shares[component]
    for row in range(len(value)):
        rest = value[row] - mixture.centres[component, row]
        for column in range(row):
            rest -= root[row, column] * white[column]
        white[row] = rest / root[row, row]
        squares += white[row] ** 2
        density /= root[row, row]
    return density * (1 + squares / _FREEDOM) ** (-(_FREEDOM + len(value)) / 2)


@kernel
def _component_densities(mixture: Mixture, values: Floats) -> Floats:
    result, white = np.empty((len(values), len(mixture.shares))), np.empty(values.shape[1])
    for row in range(len(values)):
        for component in range(result.shape[1]):
            result[row, component] = _component_density(mixture, component, values[row], white)
    return result


@kernel
def log_density(mixture: Mixture, value: Floats) -> float:
    total, white = 0.0, np.empty(len(value))
    for component in range(len(mixture.shares)):
        total += _component_density(mixture, component, value, white)
    return math.log(total)


@kernel
def _pick(mixture: Mixture, rng: np.random.Generator) -> int:
    rest, component = rng.random() - mixture.shares[0], 0
    while rest > 0 and component < len(mixture.shares) - 1:
        component += 1
        rest -= mixture.shares[component]
    return component


@kernel
def _scattered(centre: Floats, root: Floats, spread: float, rng: np.random.Generator) -> Floats:
    value = centre.copy()
    for column in range(len(value)):
        normal = spread * rng.standard_normal()
        for row in range(column, len(value)):
            value[row] += root[row, column] * normal
    return value


@kernel
def draw(mixture: Mixture, rng: np.random.Generator) -> Floats:
    component, spread = _pick(mixture, rng), math.sqrt(_FREEDOM / (2 * rng.standard_gamma(_FREEDOM / 2)))
    return _scattered(mixture.centres[component], mixture.roots[component], spread, rng)


@kernel
def walk(mixture: Mixture, value: Floats, rng: np.random.Generator) -> Floats:
    """Take a symmetric random-walk step from `value`, with the covariance of a randomly chosen component."""
    return _scattered(value, mixture.roots[_pick(mixture, rng)], 2.0 / math.sqrt(max(len(value), 1)), rng)
