"""Simple baselines that the model must beat. Each gives members (member, day, station) for the days scored."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from dtc.analogues.data.circulation import Days
from dtc.cluster.seeds import stream
from dtc.numerics.analogues.nearest_days import nearest
from dtc.numerics.compiled.counter_rng import daily_normals, new_key
from dtc.numerics.typing import Floats, Ints

_SEASON_DAYS = 45
_LEAST_DAYS_OF_A_KIND = 5


class Forecast(Protocol):
    def members(self, days: slice, numbers: range) -> Floats: ...


@dataclass(frozen=True)
class Resampled:
    """A forecast that resamples whole days of rain from a record."""

    rain: Floats  # (day, station), with no gaps
    choices: Ints  # (member, day scored)

    def members(self, days: slice, numbers: range) -> Floats:
        return self.rain[self.choices[numbers.start : numbers.stop, days]]


def filled(rain: Floats, points: Floats) -> Floats:
    """Fill each gap from the nearest gauge that reported that day, or with zero if none did."""
    out = rain.copy()
    for station in np.flatnonzero(np.isnan(rain).any(0)):
        gaps = np.flatnonzero(np.isnan(rain[:, station]))
        others = rain[gaps][:, np.argsort(np.linalg.norm(points - points[station], axis=1), kind="stable")]
        out[gaps, station] = others[np.arange(len(gaps)), np.isfinite(others).argmax(1)]
    return np.nan_to_num(out)


def climatology(rain: Floats, fitted: Days, scored: Days, members: int, seed: int) -> Resampled:
    """Resample fitted days at random from within 45 days of the same time of year."""
    rng, choices = stream(seed, "climatology"), []
    for fraction in scored.fractions:
        apart = np.abs((fitted.fractions - fraction + 0.5) % 1 - 0.5) * 365
        choices.append(np.resize(rng.permutation(np.flatnonzero(apart <= apart.min() + _SEASON_DAYS)), members))
    return Resampled(rain, np.transpose(choices))


def plain_analogues(rain: Floats, fitted: Days, scored: Days, count: int, seed: int) -> Resampled:
    """Resample the days with the nearest loadings, in random order."""
    queries, library = (days.loadings[:, days.today] for days in (scored, fitted))
    found, _ = nearest(queries, library, count, scored.dates, fitted.dates, 0)
    return Resampled(rain, stream(seed, "plain").permuted(found, axis=1).T)


@dataclass(frozen=True)
class Glm:
    """Logistic occurrence and gamma amounts at each gauge, joined by a Gaussian copula."""

    chance: Floats  # (day scored, station), as is `mean`
    mean: Floats
    amounts: Floats  # (station, level): quantiles of a wet day's rain over its mean
    root: Floats
    seed: int

    @classmethod
    def of(cls, rain: Floats, fitted: Days, scored: Days, seed: int) -> "Glm":
        from scipy import stats
        from sklearn.linear_model import GammaRegressor, LogisticRegression

        known = fitted.loadings[:, fitted.today].astype(float)
        terms = (np.vstack([known, scored.loadings[:, scored.today]]) - known.mean(0)) / known.std(0)
        rng, count = stream(seed, "glm"), len(rain)
        chance, mean = np.empty((2, len(terms), rain.shape[1]))
        amounts, scores = [], np.zeros(rain.shape)
        for station, own in enumerate(rain.T.astype(float)):
            seen, wet, shape = np.isfinite(own), own > 0, 1.0
            chance[:, station], mean[:, station] = wet[seen].mean(), own[wet].mean() if wet.any() else 1.0
            if min(wet.sum(), (seen & ~wet).sum()) >= _LEAST_DAYS_OF_A_KIND:
                occurrence = LogisticRegression(max_iter=500).fit(terms[:count][seen], wet[seen])
                chance[:, station] = occurrence.predict_proba(terms)[:, 1]
            if len(np.unique(own[wet])) >= _LEAST_DAYS_OF_A_KIND:
                amount = GammaRegressor(alpha=1 / wet.sum(), max_iter=500).fit(terms[:count][wet], own[wet])
                mean[:, station] = amount.predict(terms)
                shape = stats.gamma.fit(own[wet] / mean[:count, station][wet], floc=0)[0]
            gamma, dry = stats.gamma(shape, scale=1 / shape), 1 - chance[:count, station]
            level = np.where(wet, dry + (1 - dry) * gamma.cdf(own / mean[:count, station]), dry * rng.random(count))
            scores[seen, station] = ndtri(np.clip(level[seen], 1e-6, 1 - 1e-6))
            amounts.append(gamma.ppf((np.arange(1000) + 0.5) / 1000))
        scores /= np.linalg.norm(scores, axis=0)
        root = np.linalg.cholesky(scores.T @ scores + 1e-6 * np.eye(rain.shape[1]))
        return cls(chance[count:], mean[count:], np.array(amounts), root, seed)

    def members(self, days: slice, numbers: range) -> Floats:
        chance, stations = np.maximum(self.chance[days], 1e-9), np.arange(len(self.root))
        out = np.empty((len(numbers), *chance.shape), np.float32)
        for row, number in enumerate(numbers):
            key = new_key(stream(self.seed, "glm", number))
            noise = daily_normals(key, len(stations), np.arange(len(self.chance))[days])
            level = 1 - ndtr(self.root @ noise).T / chance
            positions = np.clip(level * self.amounts.shape[1], 0, self.amounts.shape[1] - 1).astype(int)
            out[row] = np.where(level > 0, self.amounts[stations, positions] * self.mean[days], 0)
        return out
