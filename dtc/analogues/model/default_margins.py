"""Each gauge's own distribution of rain, given the circulation, the season and what its analogues brought."""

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
    """The terms that all gauges share: a constant, the season, and the standardised loadings of each step.

    Over a long season, the response may change with the time of year too.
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


class Drivers(NamedTuple):
    terms: Floats  # (day, term)
    wetness: Floats  # (day, station): how far above its cutoff a first regression puts each gauge, in spreads
    borrowed: Floats  # (day, station): how much wetter than that regression the day's analogues were

    def location(self, station: int) -> Floats:
        return np.column_stack([self.terms, self.borrowed[:, station]])

    def spread(self, station: int) -> Floats:
        return np.column_stack([self.terms[:, :3], softened(self.wetness[:, station])])


def softened(wetness: Floats) -> Floats:
    """Bounded, so that the spread cannot run away on a novel day."""
    return np.tanh(wetness / _SOFTENING)


@dataclass(frozen=True)
class Outlook:
    """The first regression. Analogues are sought among its predictions, beside the day's own loadings."""

    loading_weight: float
    wetness_weight: Floats = along("term", "station")
    metric: Floats = along("term", "axis")
    surprise: Floats = along("time", "station")  # its generalised residuals; zero without data, or without analogues

    def points(self, terms: Floats, days: Days) -> Floats:
        return np.hstack([terms @ self.metric, days.loadings[:, days.today] * self.loading_weight]).astype(np.float32)

    def drivers(self, terms: Floats, analogues: Analogues) -> Drivers:
        found = np.isfinite(analogues.distances)
        starts, shares = np.append(0, found.sum(1).cumsum()), np.repeat(1 / found.sum(1), found.sum(1))
        means = sparse.csr_array((shares, analogues.positions[found], starts), (len(terms), len(self.surprise)))
        parts = (terms, terms @ self.wetness_weight, means @ self.surprise)
        return Drivers(*(part.astype(np.float32) for part in parts))


@dataclass(frozen=True)
class Margins:
    """(rain / unit) ** power = location + spread * logistic noise, and less than the cutoff is dry."""

    unit: Floats = along("station")  # mm: about the mean of a wet day
    cutoff: Floats = along("station")  # mm
    location_weight: Floats = along("kept", "station", "location_term")
    spread_weight: Floats = along("kept", "station", "spread_term")
    power: Floats = along("kept", "station")

    def on(self, drivers: Drivers, draw: int) -> tuple[Floats, Floats]:
        """The location and the log of the spread (station, day)."""
        location, spread = self.location_weight[draw], self.spread_weight[draw]
        return (
            location[:, :-1] @ drivers.terms.T + location[:, -1:] * drivers.borrowed.T,
            spread[:, :-1] @ drivers.terms[:, :3].T + spread[:, -1:] * softened(drivers.wetness.T),
        )
