"""The fitted default variant, which simulates rain and can be stored."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import ndtr

from dtc.cyclones.data.hourly_tracks import HourlyTrack
from dtc.cyclones.model import default_mean
from dtc.cyclones.model.default_margins import Effects, Tail
from dtc.cyclones.model.harmonics import Waves
from dtc.cyclones.model.interface import LatentEnsemble
from dtc.cyclones.settings import WET_MM, Settings
from dtc.io.cf.rain_units import MOST_MM_AN_HOUR
from dtc.io.results.groups import from_group
from dtc.numerics.cyclones import egpd
from dtc.numerics.cyclones.rain_fields import Amounts, Latent
from dtc.numerics.typing import Ints

_PROBITS = np.linspace(-4.0, 4.0, 401)
_LATENT_STEP, _LATENT_POINTS = 0.04, 251


@dataclass(frozen=True)
class DefaultModel:
    settings: Settings
    effects: Effects
    level: float
    tail: Tail
    waves: Waves

    @cached_property
    def latent(self) -> Latent:
        grid, none = self.settings.grid, np.zeros(0)
        return self.waves.latent(grid, self.waves.neighbours(grid), np.zeros((0, *grid)), none, none)

    @cached_property
    def amounts(self) -> Amounts:
        probit = _PROBITS[:, None]
        beyond = np.minimum(ndtr(probit - _LATENT_STEP * np.arange(_LATENT_POINTS)) / ndtr(probit), 1)
        table = egpd.exceeded(beyond, *self.tail.at(probit))
        return Amounts(table.astype("f4"), _PROBITS.astype("f4"), 1 / _LATENT_STEP, WET_MM, MOST_MM_AN_HOUR)

    def along(self, track: HourlyTrack, hours: Ints | None = None, effects: Effects | None = None) -> LatentEnsemble:
        weights, radii = default_mean.hourly_weights(track), self.settings.grid.radii
        margins = np.stack([default_mean.profiles(part, weights, radii) for part in effects or self.effects], 2)
        margins[:, :, 0, 0] += np.log(self.level)
        support, no_trend = self.settings.support_km(track.rmax), np.zeros((len(track.ends), 0))
        return LatentEnsemble(track.storm.id, self.latent, self.amounts, track.axes, support, no_trend, margins)

    def to_groups(self) -> dict[str, xr.Dataset]:
        meanings = np.array([predictor.meaning for predictor in default_mean.PREDICTORS.values()], object)
        margins = xr.Dataset(
            {"totals_level": self.level}
            | {name: (("predictor", "knot"), effect) for name, effect in self.effects._asdict().items()}
            | {name: ("term", line) for name, line in self.tail._asdict().items()},
            {
                "predictor": np.array(list(default_mean.PREDICTORS), object),
                "meaning": ("predictor", meanings),
                "knot": ("knot", default_mean.KNOTS_KM, {"units": "km"}),
                "term": np.array(["intercept", "slope"], object),
            },
        )
        return {"margins": margins, "waves": self.waves.to_dataset(self.settings.grid)}

    @classmethod
    def from_fit(cls, fit: xr.DataTree, settings: Settings) -> "DefaultModel":
        margins = fit["margins"].to_dataset()
        effects = Effects(*(margins[name].values for name in Effects._fields))
        tail = Tail(*(margins[name].values for name in Tail._fields))
        waves = from_group(Waves, fit["waves"])
        return cls(settings, effects, float(margins.totals_level), tail, waves)
