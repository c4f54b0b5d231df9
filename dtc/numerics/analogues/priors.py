"""The priors of the analogue model's two samplers, and the basis functions of their spatial means."""

from typing import NamedTuple

import numpy as np

from dtc.numerics.gp.matern import Matern
from dtc.numerics.mcmc.steps import bounded
from dtc.numerics.typing import Floats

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


def kernel_basis(knot_km: Floats, width_km: float) -> Floats:
    return np.exp(-np.minimum((knot_km / width_km) ** 2 / 2, 40.0))
