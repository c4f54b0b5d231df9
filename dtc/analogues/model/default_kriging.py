"""Krige the gauges' margins to other places, restoring the variance and uncertainty that kriging smooths away."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from dtc.analogues.model.default_margins import Margins
from dtc.analogues.model.default_margins_fit import Fitted, leading_axes
from dtc.io.results.groups import along
from dtc.numerics.gp.matern import Matern, pair_distances
from dtc.numerics.gp.vecchia import Ordering, VecchiaFactor
from dtc.numerics.typing import Floats

_MOST_MODES, _MOST_GAUGES_COMPARED = 20, 400
_NUGGETS = (0.002, 0.02, 0.1, 0.25, 0.5, 0.75)
_LONE_MATERN = Matern(300.0, 0.5, 0.1)
_PRIOR_SDS, _PRIOR_GAUGES = np.array([0.25, 0.3]), 2  # of the level and of the log amplitude


class Local(NamedTuple):
    """The marginal distributions at each place.

    Rain is amplitude * (floor + signal + spread * noise) ** (1 / power) where signal + spread * noise is positive.
    Signal and noise together have a variance of one. The first three fields are (place, 1), and the rest (place, day).
    """

    amplitude: Floats
    floor: Floats
    power: Floats
    signal: Floats
    spread: Floats

    def rain(self, noise: Floats) -> Floats:
        excess = self.signal + self.spread * noise
        return np.where(excess > 0, self.amplitude * (self.floor + np.abs(excess)) ** (1 / self.power), np.float32(0))

    def noise(self, rain: Floats) -> Floats:
        """Return the noise that gives this rain at the first places. On a dry day it is an upper bound."""
        own = Local(*(values[: len(rain)] for values in self))
        return (np.maximum((rain / own.amplitude) ** own.power - own.floor, 0) - own.signal) / own.spread


@dataclass(frozen=True)
class Climates:
    total_sd: Floats = along("station")  # of location and noise together; the other fields are in this unit
    level: Floats = along("station")  # the signal's mean
    signal_variance: Floats = along("station")
    signal_modes: Floats = along("station", "mode")
    climate_sd: Floats = along("quantity")  # of the level and the log amplitude, from place to place
    climate_matern: Floats = along("parameter")
    signal_matern: Floats = along("parameter")

    @classmethod
    def of(cls, fitted: Fitted, points: Floats) -> "Climates":
        margins, location = fitted.margins, fitted.final.location.astype(float)
        total = np.sqrt(location.var(0) + np.square(fitted.final.spread, dtype=float).mean(0) * np.pi**2 / 3)
        power = margins.power.mean(0)
        level = (location.mean(0) - (margins.cutoff / margins.unit) ** power) / total
        sizes, axes = leading_axes(location / total, _MOST_MODES)
        climate = np.column_stack([level, np.log(margins.unit * total ** (1 / power))])
        squares = climate.var(0) * len(points) + _PRIOR_SDS**2 * _PRIOR_GAUGES
        sds = np.sqrt(squares / (len(points) - 1 + _PRIOR_GAUGES))
        materns = _likeliest(points, climate / sds), _likeliest(points, axes * sizes)
        return cls(total, level, location.var(0) / total**2, axes * sizes, sds, *map(np.array, materns))


def _likeliest(points: Floats, columns: Floats) -> Matern:
    """Fit an exponential correlation to `columns` (station, column) by maximum likelihood on a grid."""
    every = -(-len(points) // _MOST_GAUGES_COMPARED)
    pair_km, columns = pair_distances(points[::every]), (columns - columns.mean(0))[::every]
    if len(columns) < 4 or not pair_km.any() or not columns.any():
        return _LONE_MATERN

    def misfit(matern: Matern) -> float:
        root = linalg.cholesky(matern.among(pair_km), lower=True)
        squares = (linalg.solve_triangular(root, columns, lower=True) ** 2).sum()
        return float(len(columns) * np.log(squares) / 2 + np.log(np.diag(root)).sum())

    choices = itertools.product(pair_km.max() * np.geomspace(0.08, 2.0, 8), [0.5], _NUGGETS)
    return min(itertools.starmap(Matern, choices), key=misfit)


class Interpolation(NamedTuple):
    climates: Climates
    of_climate: VecchiaFactor
    of_signal: VecchiaFactor
    widening: Floats  # (place, 1): gives the noise the variance that kriging takes from the signal

    @classmethod
    def of(cls, climates: Climates, ordering: Ordering) -> "Interpolation":
        of_climate = VecchiaFactor.of(ordering, Matern(*climates.climate_matern))
        of_signal = VecchiaFactor.of(ordering, Matern(*climates.signal_matern))
        modes = climates.signal_modes
        expected, variance = of_signal.krige(np.column_stack([(modes**2).sum(1), climates.signal_variance])).T
        retained = np.minimum((of_signal.krige(modes) ** 2).sum(1) / np.maximum(expected, 1e-12), 1.0)
        variance = np.clip(variance, 0.0, 0.95)
        widening = np.sqrt(1 + variance * (1 - retained) / (1 - variance))
        widening[: len(modes)] = 1.0
        return cls(climates, of_climate, of_signal, widening[:, None])

    def local(self, margins: Margins, draw: int, location: Floats, log_spread: Floats, climate_noise: Floats) -> Local:
        """Krige one draw's margins. `climate_noise` is white noise (place, 2) for the error of the kriged climate."""
        climates, power = self.climates, margins.power[draw]
        floor = (margins.cutoff / margins.unit) ** power / climates.total_sd
        log_amplitude = np.log(margins.unit) + np.log(climates.total_sd) / power
        site = self.of_climate.krige(np.column_stack([climates.level, log_amplitude, np.log(floor), np.log(power)]))
        total = climates.total_sd.astype(np.float32)[:, None]
        signal = location / total - (floor + climates.level).astype(np.float32)[:, None]
        log_spread = log_spread - np.log(total)
        if len(site) > len(power):
            climate_noise[: len(power)] = 0
            site[:, :2] += self.of_climate.colour(climate_noise, len(power)) * climates.climate_sd
            signal, log_spread = self.of_signal.krige(signal), self.of_signal.krige(log_spread)
        amplitude, floors, powers = np.exp(site[:, 1:]).T[..., None]
        return Local(amplitude, floors, powers, signal + site[:, :1], np.exp(log_spread) * self.widening)
