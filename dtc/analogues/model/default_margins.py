"""Each gauge's marginal distribution of rain, given the circulation, the season and the rain of the analogues."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dtc.analogues.data.circulation import Analogues, Days
from dtc.io.results.groups import along
from dtc.numerics.typing import Floats

SEASON_TERMS = 4
_SOFTENING = 4.0


def _harmonics(days: Days) -> Floats:
    angles = 2 * np.pi * days.fractions[:, None] * np.array([1, 2])
    return np.stack([np.cos(angles), np.sin(angles)], -1).reshape(-1, SEASON_TERMS)


@dataclass(frozen=True)
class Design:
    """The regression terms that all gauges share: a constant, the season, and each lag's standardised loadings.

    A season of over four months also gets interactions between the loadings and the time of year.
    """

    is_seasonal: int
    loading_mean: Floats = along("mode")
    loading_sd: Floats = along("mode")
    season_mean: Floats = along("harmonic")

    @classmethod
    def of(cls, days: Days, months: int) -> "Design":
        own = days.loadings[:, days.today].astype(float)
        return cls(int(months > 4), own.mean(0), own.std(0), _harmonics(days).mean(0))

    def terms(self, days: Days) -> Floats:
        season, standard = _harmonics(days) - self.season_mean, (days.loadings - self.loading_mean) / self.loading_sd
        columns = [np.ones((len(season), 1)), season, standard.reshape(len(season), -1)]
        return np.hstack(columns + [standard.mean(1) * season[:, [wave]] for wave in range(2 * self.is_seasonal)])


class Covariates(NamedTuple):
    terms: Floats  # (day, term)
    wetness: Floats  # (day, station): how far above its cutoff a first regression puts each gauge, in spreads
    borrowed: Floats  # (day, station): how much wetter than that regression the day's analogues were

    def location(self, station: int) -> Floats:
        return np.column_stack([self.terms, self.borrowed[:, station]])

    def spread(self, station: int) -> Floats:
        return np.column_stack([self.terms[:, :3], softened(self.wetness[:, station])])


def softened(wetness: Floats) -> Floats:
    """Bound the wetness, so that the spread stays moderate on a novel day."""
    return np.tanh(wetness / _SOFTENING)


@dataclass(frozen=True)
class FirstStage:
    """The first-stage regression. Analogues are sought by its predictions and by the day's own loadings."""

    loading_weight: float
    wetness_weight: Floats = along("term", "station")
    metric: Floats = along("term", "axis")
    surprise: Floats = along("time", "station")  # its generalised residuals; zero without data, or without analogues

    def points(self, terms: Floats, days: Days) -> Floats:
        return np.hstack([terms @ self.metric, days.loadings[:, days.today] * self.loading_weight]).astype(np.float32)

    def covariates(self, terms: Floats, analogues: Analogues) -> Covariates:
        found = np.isfinite(analogues.distances)
        starts, shares = np.append(0, found.sum(1).cumsum()), np.repeat(1 / found.sum(1), found.sum(1))
        means = sparse.csr_array((shares, analogues.positions[found], starts), (len(terms), len(self.surprise)))
        parts = (terms, terms @ self.wetness_weight, means @ self.surprise)
        return Covariates(*(part.astype(np.float32) for part in parts))


@dataclass(frozen=True)
class Margins:
    """The censored regression: (rain / unit) ** power = location + spread * logistic noise.

    A day with less rain than the cutoff is dry.
    """

    unit: Floats = along("station")  # mm: about the mean of a wet day
    cutoff: Floats = along("station")  # mm
    location_weight: Floats = along("kept", "station", "location_term")
    spread_weight: Floats = along("kept", "station", "spread_term")
    power: Floats = along("kept", "station")

    def on(self, covariates: Covariates, draw: int) -> tuple[Floats, Floats]:
        """Return the location and the log of the spread (station, day) for one parameter draw."""
        location, spread = self.location_weight[draw], self.spread_weight[draw]
        return (
            location[:, :-1] @ covariates.terms.T + location[:, -1:] * covariates.borrowed.T,
            spread[:, :-1] @ covariates.terms[:, :3].T + spread[:, -1:] * softened(covariates.wetness.T),
        )
