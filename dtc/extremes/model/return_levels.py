"""Return levels and annual-maximum quantiles, from draws of the GPD parameters and the exceedance rate."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

from dtc.numerics.extremes import gpd
from dtc.numerics.typing import Floats


class GpdDraws(NamedTuple):
    """Draws (draw, place) of the upper tail of daily rain."""

    threshold: Floats  # (place)
    days_per_year: float
    log_scale: Floats
    shape: Floats
    logit_rate: Floats

    @classmethod
    def at_stations(cls, posterior: xr.Dataset, threshold: Floats, days_per_year: float) -> "GpdDraws":
        draws = (np.asarray(posterior[name], float) for name in ("log_scale", "shape", "logit_rate"))
        return cls(threshold, days_per_year, *(values.reshape(-1, values.shape[-1]) for values in draws))

    def return_level(self, period: float) -> Floats:
        """Return the amount that is exceeded once in `period` years on average."""
        log_days = np.log(period * self.days_per_year)
        threshold = np.full(self.shape.shape[1], self.threshold, float)
        return gpd.return_levels(threshold, log_days, self.log_scale, self.shape, self.logit_rate)

    def annual_maximum_quantiles(self, probabilities: Floats) -> Floats:
        return np.array([self.annual_maximum_quantile(probability) for probability in probabilities])

    def annual_maximum_quantile(self, probability: float) -> Floats:
        """Return each place's quantile of the posterior predictive distribution: the mixture over all draws."""
        scale, rate = np.exp(self.log_scale), expit(self.logit_rate)
        by_draw = self.return_level(1 / (self.days_per_year * -np.expm1(np.log(probability) / self.days_per_year)))
        lower, upper = by_draw.min(0), by_draw.max(0)
        for _ in range(30):
            middle = (lower + upper) / 2
            daily = np.minimum(rate * gpd.survival(middle - self.threshold, scale, self.shape), 1.0)
            too_low = ((1 - daily) ** self.days_per_year).mean(0) < probability
            lower, upper = np.where(too_low, middle, lower), np.where(too_low, upper, middle)
        return (lower + upper) / 2
