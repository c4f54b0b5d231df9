"""A change factor and draws of its error by source, from the moments of two periods' seasonal maxima.

A period's level is Gumbel's, by moments. To first order its log is a mean over seasons or members, so random
multiples of their departures are draws of its error, with the right dependence among durations and places.
"""

from typing import NamedTuple

import numpy as np

from dtc.analogues.prediction.heavy_days import Shortfall
from dtc.analogues.prediction.maxima_moments import Moments
from dtc.numerics.typing import Floats

ANCHORS = (2.0, 100.0)  # the return periods that have a factor of their own
SOURCES = ("seasons", "model", "runs")
DRAWS = 1000
_SDS_ABOVE_MEAN = ((np.log(ANCHORS) - np.euler_gamma) * np.sqrt(6) / np.pi)[:, None]
_LEAST_MM = 0.01


class Factor(NamedTuple):
    log: Floats  # (duration, anchor, place)
    errors: Floats  # (source, draw, duration, anchor, place), of the log

    @property
    def draws(self) -> Floats:
        return self.log + self.errors.sum(0)


class _Level(NamedTuple):
    mean: Floats  # (duration, 1, place), of the seasonal maximum
    sd: Floats

    @classmethod
    def of(cls, by_season: Floats) -> "_Level":
        known = np.isfinite(by_season)
        mean, square = (np.where(known, by_season, 0).sum((0, 1)) / np.maximum(known.sum((0, 1)), 1))[:, :, None]
        return cls(np.maximum(mean, _LEAST_MM), np.sqrt(np.maximum(square - mean**2, _LEAST_MM**2)))

    @property
    def depth(self) -> Floats:
        return self.mean + _SDS_ABOVE_MEAN * self.sd

    def departures(self, moments: Floats) -> Floats:
        """How far moments (..., moment, duration, place) would move the log level (..., duration, anchor, place)."""
        first, second = np.moveaxis(moments, -3, 0)[..., None, :]
        variance = second - 2 * self.mean * first + self.mean**2
        return (first - self.mean + _SDS_ABOVE_MEAN * (variance - self.sd**2) / (2 * self.sd)) / self.depth


def _mixed(parts: Floats, rng: np.random.Generator, freedom: float = np.inf) -> Floats:
    """Draws whose variance is the parts' sum of squares: Student's, if that is known to only so many degrees."""
    weights = rng.standard_normal((DRAWS // 2, len(parts)))
    if np.isfinite(freedom):
        weights *= np.sqrt(freedom / rng.chisquare(freedom, (len(weights), 1)))
    balanced = np.stack([weights, -weights], 1).reshape(DRAWS, -1)
    return np.tensordot(balanced.astype(np.float32), parts.astype(np.float32), 1)


def _of_mean(values: Floats) -> Floats:
    """The parts of the error of the mean along the first axis."""
    return (values - values.mean(0)) / np.sqrt(len(values) * max(len(values) - 1, 1))


def _kept(variance: Floats, explained: Floats) -> Floats:
    """The factor that takes so much out of a variance."""
    return np.sqrt(np.maximum(1 - explained / np.maximum(variance, 1e-30), 0))


def _squares(parts: Floats) -> Floats:
    return (parts**2).sum(0)


def _climate_errors(departures: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """From the seasons, and from whatever more sets the runs apart."""
    known = np.isfinite(departures)
    counts = known.sum(1)
    means = np.where(known, departures, 0).sum(1) / np.maximum(counts, 1)
    total, runs = np.maximum(counts.sum(0), 1), (counts > 0).sum(0)
    freedom = np.maximum(total - runs, 1)
    within = np.where(known, departures - means[:, None], 0).reshape(-1, *total.shape) / np.sqrt(total * freedom)
    between = means * counts / total * np.sqrt(runs / np.maximum(runs - 1, 1))
    return _mixed(within, rng, float(freedom.max())), _mixed(between * _kept(_squares(between), _squares(within)), rng)


def simulated_factor(future: Moments, past: Moments, shortfall: Shortfall, rng: np.random.Generator) -> Factor:
    """Twins share their noise, so what sets them apart in both halves of the seasons is the parameters.

    A member has the same parameters in both periods, so what they share cancels.
    """
    by_member = shortfall.by_member[..., None, None, None]
    log, climate = by_member.mean((0, 1)), []
    for sign, moments in ((1, future), (-1, past)):
        level = _Level.of(moments.by_season)
        climate.append(_climate_errors(level.departures(moments.by_season), rng))
        log, by_member = log + sign * np.log(level.depth), by_member + sign * level.departures(moments.by_member)
    count, blocks = by_member.shape[2], len(shortfall.by_block)
    even, odd = (by_member[:, 0] - by_member[:, 1]) / np.sqrt(8 * count)
    parameters, noise = (
        (even + odd) * _kept(_squares(even + odd), _squares(even - odd)),
        _of_mean(by_member.mean((0, 1))),
    )
    model = _mixed(parameters, rng) + _mixed(noise, rng, count - 1)
    model += _mixed(shortfall.by_block, rng, blocks - 1)[:, None, None, None]
    seasons, runs = np.sum(climate, 0)
    seasons *= _kept(seasons.var(0), _squares(noise))  # the seasons' means hold that noise too
    return _tempered(Factor(log, np.stack([seasons, model, runs])), rng)


def _tempered(factor: Factor, rng: np.random.Generator) -> Factor:
    """Halfway between one factor for all periods and the model's own growth, with either of them one sd away.

    No gauge checks how the model's factor grows with the period, and on generated data it is wrong as often as none.
    """
    log, errors = factor.log.copy(), factor.errors.copy()
    growth, weights = log[:, 1] - log[:, 0], rng.normal(0, 0.5, (DRAWS, 1, 1))
    log[:, 1] -= growth / 2
    errors[..., 1, :] += (weights - 0.5) * (errors[..., 1, :] - errors[..., 0, :])
    errors[SOURCES.index("model"), :, :, 1] += weights * growth
    return Factor(log, errors)


def given_factor(future: Floats, past: Floats, rng: np.random.Generator) -> Factor:
    """Of a climate model's own rain, from its moments by season."""
    levels = _Level.of(future), _Level.of(past)
    errors = [_climate_errors(level.departures(own), rng) for level, own in zip(levels, (future, past), strict=True)]
    is_known = np.all([np.isfinite(own[:, :, 0, :, None]).any((0, 1)) for own in (future, past)], 0)
    return Factor(np.where(is_known, np.log(levels[0].depth / levels[1].depth), np.nan), np.sum(errors, 0))
