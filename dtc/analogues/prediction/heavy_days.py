"""Check whether heavy rain responds to the future's circulation more strongly at the gauges than in the model.

The model is fitted to all days, so it understates a change that falls mainly on the heavy ones. Some fitted days
resemble the future's mean circulation more than others. If observed heavy rain favours those days more than simulated
heavy rain does, the model's change is too small. This module estimates the shortfall to first order.
"""

from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from dtc.analogues.data.circulation import Days, Embedding
from dtc.analogues.fitting import StoredFit
from dtc.analogues.model.interface import Member, Model, RainSimulator, Weather
from dtc.analogues.prediction.graph import SimulationSpec, simulator_at
from dtc.analogues.settings import TRACE_MM
from dtc.cluster.tasks import task, unnamed
from dtc.numerics.typing import Floats

_HEAVY_SHARE = 0.05  # of all days; on generated data a larger share leaves some bias, and a smaller one is noisy
_MEMBERS_A_TASK = 10
_MOST_BLOCKS, _LEAST_DAYS_A_BLOCK = 60, 30


class HeavyDays(NamedTuple):
    """How heavy each fitted day is: the mean over gauges of log(rain / threshold), taken as zero if negative."""

    loadings: Floats  # (day, mode): means over lags and leads, since a change of climate shifts them all
    observed: Floats  # (day,)
    simulated: Floats  # (twin, member, day)

    def shortfall(self, shift: Floats) -> tuple[Floats, Floats]:
        """Return the shortfall by member and by block of days, for a `shift` in the mean loadings.

        If the loadings are normal, the shift moves the mean of any quantity by its covariance with the days' `lean`.
        """
        inverse = np.linalg.pinv(np.atleast_2d(np.cov(self.loadings.T)), 1e-8, hermitian=True)
        lean = self.loadings @ (inverse @ shift)
        lean -= lean @ self.observed / max(self.observed.sum(), 1e-12)
        alike = self.simulated * self.observed.mean() / np.maximum(self.simulated.mean(-1, keepdims=True), 1e-12)
        by_day = (self.observed - alike.mean((0, 1))) * lean / len(lean)
        count = int(np.clip(len(lean) // _LEAST_DAYS_A_BLOCK, 2, _MOST_BLOCKS))
        by_block = np.bincount(np.arange(len(lean)) * count // len(lean), by_day - by_day.mean())
        return -alike @ lean / len(lean), by_block * np.sqrt(count / (count - 1))


def heavy_days(fit: StoredFit, spec: SimulationSpec) -> Delayed:
    """Return a task that simulates the fitted days and gives `HeavyDays`."""
    days = Embedding.of(fit.rain.time, fit.rain.time, fit.settings.steps)[0].embed(fit.loadings)
    observed, weather = unnamed(fit.rain.values), task(_weather, spec.model, unnamed(days))
    simulator = task(simulator_at, spec.model, fit.points, len(fit.points))
    members = [Member(spec.seed, "fitted", number, twin) for twin in (False, True) for number in range(spec.members)]
    parts = [
        task(_simulate, simulator, weather, observed, unnamed(members[first : first + _MEMBERS_A_TASK]))
        for first in range(0, len(members), _MEMBERS_A_TASK)
    ]
    return task(_gather, unnamed(days), observed, *parts)


def _weather(model: Model, days: Days) -> Weather:
    return model.weather(days)


def _simulate(simulator: RainSimulator, weather: Weather, observed: Floats, members: list[Member]) -> Floats:
    return np.array([_heaviness(simulator.rain(weather, member), observed.T) for member in members])


def _heaviness(rain: Floats, observed: Floats) -> Floats:
    """Return each day's heaviness from rain (station, day), using only the days that each gauge reported.

    At a gauge with few wet days, the wetter half of them count as heavy.
    """
    total = np.zeros(rain.shape[1])
    for own, theirs in zip(rain, observed, strict=True):
        seen = np.isfinite(theirs)
        share = min(_HEAVY_SHARE, (theirs > 0).sum() / seen.sum() / 2)
        threshold = max(float(np.quantile(own[seen], 1 - share)), TRACE_MM)
        total[seen] += np.log(np.maximum(own[seen] / threshold, 1)) / share
    return total / np.isfinite(observed).mean(1).sum()


def _gather(days: Days, observed: Floats, *parts: Floats) -> HeavyDays:
    simulated = np.concatenate(parts).reshape(2, -1, len(observed))
    return HeavyDays(days.loadings.mean(1, dtype=float), _heaviness(observed.T, observed.T), simulated)
