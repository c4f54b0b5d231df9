"""Metropolis-Hastings and Hamiltonian Monte Carlo (HMC) steps, and the logit transform of a bounded parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from dtc.numerics.typing import Floats

State = dict[str, Any]  # the arrays and numbers from which a chain can be resumed
_ACCEPTANCE = 0.25


def bounded(free: Any, bounds: tuple[float, float]) -> Any:
    """Map an unconstrained value into `bounds` by the logistic function."""
    return bounds[0] + (bounds[1] - bounds[0]) * expit(free)


def uniform_prior(free: Floats) -> Floats:
    """Return the log density, summed over the last axis, under which `bounded` values are uniform."""
    return (2 * log_expit(free) - free).sum(-1)


def chance(log_ratio: Any) -> Any:
    """Return the Metropolis acceptance probability. A proposal whose density is NaN is rejected."""
    return np.exp(np.minimum(np.where(np.isnan(log_ratio), -np.inf, log_ratio), 0.0))


def adapted(roots: Floats, noise: Floats, chances: Floats, rate: float) -> Floats:
    """Update the proposals `roots @ noise` by robust adaptive Metropolis (Vihola, 2012), for each leading index."""
    direction = noise / np.linalg.norm(noise, axis=-1, keepdims=True)
    stretch = np.sqrt(1 + min(1.0, noise.shape[-1] * rate) * (chances - _ACCEPTANCE)) - 1
    step = np.einsum("...ij,...j->...i", roots, direction)
    return roots + np.asarray(stretch)[..., None, None] * step[..., :, None] * direction[..., None, :]


def hamiltonian_step(
    density: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    root: Floats,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Make one HMC move by leapfrog steps, and return the next point and the acceptance probability.

    `density` returns the log density and its gradient. `root` is a square root of the rows' inverse mass matrix, times
    the step size.
    """
    momentum = rng.standard_normal(start.shape)
    height, gradient = density(start)
    energy, point = (momentum**2).sum() / 2 - height, start
    for _ in range(steps):
        momentum = momentum + root.T @ gradient / 2
        point = point + root @ momentum
        height, gradient = density(point)
        momentum = momentum + root.T @ gradient / 2
    accept = float(chance(energy + height - (momentum**2).sum() / 2))
    return (point if rng.random() < accept else start), accept
