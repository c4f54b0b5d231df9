"""Conditional simulation: the posterior of the three parameters at places without a gauge."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from dtc.cluster.seeds import stream
from dtc.extremes.inference import regional_logit_rate
from dtc.extremes.levels import Tails
from dtc.extremes.peaks import Peaks
from dtc.extremes.structure import LATENT_NAMES, PARAMETERS, RATE_TERM, Places, Structure, on_earth
from dtc.numerics import covariance
from dtc.numerics.arrays import Floats
from dtc.numerics.kriging import conditional_draws

DRAWS = 1000
_SAME_PLACE_KM = 1e-3


class _Field(NamedTuple):
    """Draws of one parameter."""

    at_stations: Floats
    coefficients: Floats
    covariance: Floats | None
    noise: Floats


@dataclass(frozen=True)
class Interpolator:
    """What a task needs of a fit to draw from it anywhere."""

    structure: Structure
    threshold: float
    days_per_year: float
    regional_rate: float
    fields: dict[str, _Field]

    @classmethod
    def of(cls, posterior: xr.Dataset, peaks: Peaks, structure: Structure, n_draws: int, seed: int) -> Self:
        """From at most `n_draws` draws, evenly spread over the chains."""
        total = posterior.sizes["chain"] * posterior.sizes["draw"]
        kept = np.linspace(0, total, min(n_draws, total), endpoint=False).astype(int)

        def draws(name: str | None) -> Floats:
            return posterior[name].values.reshape(total, -1)[kept] if name else np.zeros((len(kept), 1))

        def field(parameter: str) -> _Field:
            names = structure.covariance_names(parameter) if structure.is_random(parameter) else []
            return _Field(
                draws(LATENT_NAMES[parameter]),
                draws(f"{parameter}_coefficient"),
                np.hstack([draws(name) for name in names]) if names else None,
                stream(seed, "interpolation", parameter).standard_normal(total)[kept],
            )

        fields = {parameter: field(parameter) for parameter in PARAMETERS}
        return cls(structure, peaks.threshold, peaks.days_per_year, regional_logit_rate(peaks), fields)

    @property
    def n_draws(self) -> int:
        return len(self.fields["rate"].noise)

    def at_stations(self) -> Tails:
        return Tails(self.threshold, self.days_per_year, *(self.fields[name].at_stations for name in PARAMETERS))

    def at(self, places: Places, may_be_gauges: bool = False) -> Tails:
        """With `may_be_gauges`, a place on a fitted gauge is that gauge, and has its nugget."""
        structure, stations = self.structure, self.structure.stations
        if structure.spaces:
            fitted = structure.coordinates(stations)
            among, between = (covariance.separations(fitted, to) for to in (fitted, structure.coordinates(places)))
            same = (cdist(on_earth(stations), on_earth(places)) < _SAME_PLACE_KM) & may_be_gauges
            shared_nugget = same / np.maximum(same.sum(0), 1)

        drawn: dict[str, Floats] = {}
        for parameter in ("rate", "scale", "shape"):
            field = self.fields[parameter]
            rates = (self.fields["rate"].at_stations, drawn.get("rate"))
            drawn[parameter] = self._mean(parameter, places, rates[1])
            if field.covariance is not None:
                residual = field.at_stations - self._mean(parameter, stations, rates[0])
                drawn[parameter] += conditional_draws(
                    among, between, shared_nugget, field.covariance, residual, field.noise
                )
        return Tails(self.threshold, self.days_per_year, *(drawn[parameter] for parameter in PARAMETERS))

    def _mean(self, parameter: str, places: Places, logit_rate: Floats | None) -> Floats:
        design, coefficients = self.structure.design(parameter, places), self.fields[parameter].coefficients
        mean = coefficients[:, : design.shape[1]] @ design.T
        if RATE_TERM in self.structure.terms(parameter):
            assert logit_rate is not None
            mean += coefficients[:, -1:] * (logit_rate - self.regional_rate)
        return mean
