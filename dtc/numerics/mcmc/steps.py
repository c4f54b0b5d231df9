"""Metropolis and Hamiltonian steps, and the transform of a bounded parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from dtc.numerics.typing import Floats

State = dict[str, Any]  # arrays and numbers: all that a chain needs to go on
_ACCEPTANCE = 0.25


def bounded(free: Any, bounds: tuple[float, float]) -> Any:
    return bounds[0] + (bounds[1] - bounds[0]) * expit(free)


def uniform_prior(free: Floats) -> Floats:
    """The log density of the free values that `bounded` makes uniform, summed over the last axis."""
    return (2 * log_expit(free) - free).sum(-1)


def chance(log_ratio: Any) -> Any:
    """Of accepting. A proposal whose density is not a number is refused."""
    return np.exp(np.minimum(np.where(np.isnan(log_ratio), -np.inf, log_ratio), 0.0))


def adapted(roots: Floats, noise: Floats, chances: Floats, rate: float) -> Floats:
    """Vihola's (2012) update of the proposals `roots @ noise`, one to each leading index."""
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
    """The next point, and its chance. `density` gives the log density and gradient; `root` scales the rows' steps."""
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
