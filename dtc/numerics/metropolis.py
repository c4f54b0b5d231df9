"""Steps that the analogue samplers share, and their priors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from dtc.numerics.arrays import Floats
from dtc.numerics.matern import Matern

State = dict[str, Any]  # arrays and numbers: all that a chain needs to go on
_ACCEPTANCE = 0.25
SMOOTHNESS, NUGGET = (0.1, 2.0), (0.001, 0.9)


class Priors(NamedTuple):
    range_km: tuple[float, float]  # uniform
    width_km: float  # the scale of the half-normal on the kernels' width
    unit: float  # of the latent values: variances are IG(2, unit^2 / 4), and the level is N(0, (3 unit)^2)
    class_sd: float = 1.0

    def matern(self, free: Floats) -> Matern:
        return Matern(*map(bounded, free[:3], (self.range_km, SMOOTHNESS, NUGGET)))

    @property
    def variance(self) -> tuple[float, float]:
        return 2.0, self.unit**2 / 4

    @property
    def level_sd(self) -> float:
        return 3 * self.unit

    def of_log_sd(self, log_sd: float) -> float:
        shape, scale = self.variance
        return -2 * shape * log_sd - scale * np.exp(-2 * log_sd)

    def of_basis(self, log_sd: float, log_width: float) -> float:
        return self.of_log_sd(log_sd) + log_width - (np.exp(log_width) / self.width_km) ** 2 / 2


def bounded(free: Any, bounds: tuple[float, float]) -> Any:
    return bounds[0] + (bounds[1] - bounds[0]) * expit(free)


def uniform_prior(free: Floats) -> Floats:
    """The log density of the free values that `bounded` makes uniform, summed over the last axis."""
    return (2 * log_expit(free) - free).sum(-1)


def kernel_basis(knot_km: Floats, width_km: float) -> Floats:
    return np.exp(-np.minimum((knot_km / width_km) ** 2 / 2, 40.0))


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
