"""Whether the gauges' heavy days answer a change of climate more strongly than the model's do.

The model is fitted to all days, so it understates a change that falls on the heavy ones. Some fitted days lean
towards the future's mean circulation. If heavy rain favours those more at the gauges than in the model, the model's
change is too small, and to first order by the amount found here.
"""

from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from dtc.analogues.data.circulation import Days, Embedding
from dtc.analogues.fitting import StoredFit
from dtc.analogues.model.interface import Member, Model, RainSimulator, Weather
from dtc.analogues.prediction.graph import SimulationSpec, generator_at
from dtc.analogues.settings import TRACE_MM
from dtc.cluster.tasks import task, unnamed
from dtc.numerics.typing import Floats

_HEAVY_SHARE = 0.05  # of all days: on generated data, more leaves some of the bias, and fewer is noisy
_MEMBERS_A_TASK = 10
_MOST_BLOCKS, _LEAST_DAYS_A_BLOCK = 60, 30


class Shortfall(NamedTuple):
    """What to add to the log of the model's change in heavy rain: one figure for the region."""

    by_member: Floats  # (twin, member)
    by_block: Floats  # what each block of fitted days adds to its sampling error


class HeavyDays(NamedTuple):
    """How heavy each fitted day is: the mean, over the gauges, of the log of the rain's excess over a threshold."""

    loadings: Floats  # (day, mode): means over the steps, as a change of climate lasts
    observed: Floats  # (day,)
    simulated: Floats  # (twin, member, day)

    def shortfall(self, shift: Floats) -> Shortfall:
        """`shift` is the change in the mean loadings.

        With normal loadings, it moves the mean of anything by that thing's covariance with the days' `lean`.
        """
        inverse = np.linalg.pinv(np.atleast_2d(np.cov(self.loadings.T)), 1e-8, hermitian=True)
        lean = self.loadings @ (inverse @ shift)
        lean -= lean @ self.observed / max(self.observed.sum(), 1e-12)
        alike = self.simulated * self.observed.mean() / np.maximum(self.simulated.mean(-1, keepdims=True), 1e-12)
        by_day = (self.observed - alike.mean((0, 1))) * lean / len(lean)
        count = int(np.clip(len(lean) // _LEAST_DAYS_A_BLOCK, 2, _MOST_BLOCKS))
        by_block = np.bincount(np.arange(len(lean)) * count // len(lean), by_day - by_day.mean())
        return Shortfall(-alike @ lean / len(lean), by_block * np.sqrt(count / (count - 1)))


def heavy_days(fit: StoredFit, job: SimulationSpec) -> Delayed:
    """A task that gives `HeavyDays`, from the job's members on the fitted days."""
    days = Embedding.of(fit.rain.time, fit.rain.time, fit.settings.steps)[0].embed(fit.loadings)
    observed, weather = unnamed(fit.rain.values), task(_weather, job.model, unnamed(days))
    generator = task(generator_at, job.model, fit.points, len(fit.points))
    members = [Member(job.seed, "fitted", number, twin) for twin in (False, True) for number in range(job.members)]
    parts = [
        task(_simulate, generator, weather, observed, unnamed(members[first : first + _MEMBERS_A_TASK]))
        for first in range(0, len(members), _MEMBERS_A_TASK)
    ]
    return task(_gather, unnamed(days), observed, *parts)


def _weather(model: Model, days: Days) -> Weather:
    return model.weather(days)


def _simulate(generator: RainSimulator, weather: Weather, observed: Floats, members: list[Member]) -> Floats:
    return np.array([_heaviness(generator.rain(weather, member), observed.T) for member in members])


def _heaviness(rain: Floats, observed: Floats) -> Floats:
    """From (station, day), on the days that each gauge has. A dry gauge's heavy days are half its wet ones."""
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
