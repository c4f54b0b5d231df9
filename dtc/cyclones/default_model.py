"""The default variant: its margins and its waves, as a model that simulates and can be stored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import ndtr

from dtc.cyclones import mean_rain
from dtc.cyclones.courses import Course
from dtc.cyclones.ensembles import LatentEnsemble
from dtc.cyclones.margins import Distribution
from dtc.cyclones.settings import WET_MM, Settings
from dtc.cyclones.waves import Waves
from dtc.io.units import MOST_MM_AN_HOUR
from dtc.numerics import egpd
from dtc.numerics.arrays import Floats
from dtc.numerics.storm_fields import Amounts, Latent

_LOG_MEANS = np.linspace(-7.0, 5.0, 1001)  # a row of the table for every 1.2% of the mean
_LATENT_STEP, _LATENT_POINTS = 0.04, 251


@dataclass(frozen=True)
class DefaultModel:
    settings: Settings
    effects: Floats
    level: float
    distribution: Distribution
    waves: Waves

    @cached_property
    def latent(self) -> Latent:
        grid, none = self.settings.grid, np.zeros(0)
        return self.waves.latent(grid, self.waves.neighbours(grid), np.zeros((0, *grid)), none, none)

    @cached_property
    def amounts(self) -> Amounts:
        log_mean = _LOG_MEANS[:, None]
        probit = self.distribution.probit(log_mean)
        beyond = ndtr(probit - _LATENT_STEP * np.arange(_LATENT_POINTS)) / ndtr(probit)
        excess = egpd.exceeded(beyond, *self.distribution.egpd_at(probit))
        table = np.minimum(WET_MM + self.distribution.wet_mean(log_mean, self.level) * excess, MOST_MM_AN_HOUR)
        rows_per_unit = 1 / (_LOG_MEANS[1] - _LOG_MEANS[0])
        return Amounts(table.astype("f4"), probit[:, 0].astype("f4"), 1 / _LATENT_STEP, _LOG_MEANS[0], rows_per_unit)

    def along(self, course: Course, effects: Floats | None = None) -> LatentEnsemble:
        effects = self.effects if effects is None else effects
        log_mean = mean_rain.profiles(effects, mean_rain.hourly_weights(course), self.settings.grid.radii)
        support, no_trend = self.settings.support_km(course.rmax), np.zeros((len(course.ends), 0))
        return LatentEnsemble(course.storm.id, self.latent, self.amounts, course.axes, support, no_trend, log_mean)

    def to_groups(self) -> dict[str, xr.Dataset]:
        meanings = np.array([predictor.meaning for predictor in mean_rain.PREDICTORS.values()], object)
        margins = xr.Dataset(
            {"effect": (("predictor", "knot"), self.effects), "level": self.level}
            | {name: ("term", line) for name, line in self.distribution._asdict().items()},
            {
                "predictor": np.array(list(mean_rain.PREDICTORS), object),
                "meaning": ("predictor", meanings),
                "knot": ("knot", mean_rain.KNOTS_KM, {"units": "km"}),
                "term": np.array(["intercept", "slope"], object),
            },
        )
        return {"margins": margins, "waves": self.waves.to_dataset(self.settings.grid)}

    @classmethod
    def from_fit(cls, fit: xr.DataTree, settings: Settings) -> "DefaultModel":
        margins = fit["margins"].to_dataset()
        distribution = Distribution(*(margins[name].values for name in Distribution._fields))
        waves = Waves.from_dataset(fit["waves"].to_dataset())
        return cls(settings, margins.effect.values, float(margins.level), distribution, waves)
