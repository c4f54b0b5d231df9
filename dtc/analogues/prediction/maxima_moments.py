"""Reduce a run, block by block, to the first two moments of its seasonal maxima of d-day totals."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dtc.analogues.data.circulation import Embedding
from dtc.analogues.model.interface import Member, Model, RainSimulator
from dtc.analogues.prediction.forcing import Forcing
from dtc.analogues.prediction.graph import SimulationSpec
from dtc.analogues.prediction.seasonal_maxima import Seasons
from dtc.cluster.tasks import summed, task, unnamed
from dtc.io.cf.calendars import day_numbers
from dtc.numerics.typing import Floats, Ints

_VALUES_A_FIELD = 1_500_000


class RunMoments(NamedTuple):
    """The means of a run's seasonal maxima and of their squares, with its days' novelty and mean loadings."""

    by_season: Floats  # (run, season, moment, duration, place)
    by_member: Floats  # (half, twin, member, moment, duration, place)
    novelty: Floats  # (run, day)
    loading: Floats  # (mode,)


class _Windows(NamedTuple):
    """A block of whole seasons, and the durations in days of the running totals."""

    numbers: Ints
    seasons: Ints  # of each day
    least_days: float
    lengths: Sequence[int]

    def moments(self, rain: Floats) -> Floats:
        """Reduce rain (day, place) to (season, moment, duration, place). No total spans two seasons or a gap."""
        known, starts = np.isfinite(rain), np.flatnonzero(np.diff(self.seasons, prepend=-1))
        maxima, total = [], rain.astype(np.float32)
        follows = (np.diff(self.numbers) == 1) & (np.diff(self.seasons) == 0)
        for length in range(1, max(self.lengths) + 1):
            if length in self.lengths:
                maxima.append(np.fmax.reduceat(total, starts))
            total[1:] = np.where(follows[:, None], total[:-1] + rain[1:], np.nan)
            total[0] = np.nan
        whole = np.add.reduceat(known, starts, dtype=int) >= self.least_days
        highest = np.where(whole[:, None], np.stack(maxima, 1).astype(float), np.nan)
        return np.stack([highest, highest**2], 1)


def _blocks(
    time: xr.DataArray, seasons: Seasons, lengths: Sequence[int], places: int
) -> Iterator[tuple[Ints, _Windows]]:
    """Yield blocks of whole seasons, each with its days' positions."""
    count, numbers = len(seasons.years), day_numbers(time)
    size = max(int(_VALUES_A_FIELD // (places * seasons.least_days)), 1)
    for first in range(0, count, size):
        index = np.flatnonzero((seasons.of_day >= first) & (seasons.of_day < first + size))
        yield index, _Windows(numbers[index], seasons.of_day[index], seasons.least_days, lengths)


def simulated_moments(
    spec: SimulationSpec, forcing: Forcing, seasons: Seasons, lengths: Sequence[int], prefix: str
) -> Delayed:
    """Return a task that gives a run's `RunMoments`. `prefix` gives the run its own random numbers."""
    loadings, embedding = forcing.loadings()
    blocks = list(_blocks(forcing.time, seasons, lengths, len(spec.places.points)))
    calendar = unnamed(embedding)
    parts: list[Any] = []
    for run, own in zip(forcing.run_names(prefix), loadings.to_delayed()[:, 0, 0], strict=True):
        members = [Member(spec.seed, run, number, twin) for twin in (False, True) for number in range(spec.members)]
        how = (spec.model, spec.simulator, spec.places.rows, unnamed(members))
        parts += [task(_simulate, own, calendar, index, unnamed(windows), *how) for index, windows in blocks]
    kept = [[part[item] for part in parts] for item in range(3)]
    return task(_gather, len(forcing.run_names()), *kept, summed([part[3] for part in parts]))


def _simulate(
    loadings: Floats,
    embedding: Embedding,
    index: Ints,
    windows: _Windows,
    model: Model,
    simulator: RainSimulator,
    rows: Ints,
    members: list[Member],
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the moments by season, the days' novelty, the sum of their loadings, and the moments' sums by member."""
    days = embedding.embed(loadings[0], index)
    complete, novelty = days.complete, np.full(len(index), np.nan, np.float32)
    rain = np.full((len(index), len(rows)), np.nan, np.float32)
    by_season = np.zeros_like(windows.moments(rain))
    by_member = np.zeros((2, len(members), *by_season.shape[1:]))
    if not complete.any():
        return by_season * np.nan, novelty, np.zeros(loadings.shape[-1]), by_member
    weather = model.weather(days.take(complete))
    novelty[complete] = weather.analogues.novelty
    for row, member in enumerate(members):
        rain[complete] = simulator.rain(weather, member)[rows].T
        moments = windows.moments(rain)
        by_season += moments / len(members)
        np.add.at(by_member[:, row], np.unique(windows.seasons) % 2, np.nan_to_num(moments))
    return by_season, novelty, days.loadings[complete, days.today].sum(0, float), by_member


def _gather(
    runs: int, by_season: list[Floats], novelty: list[Floats], loadings: list[Floats], sums: Floats
) -> RunMoments:
    seasons, days = _by_run(runs, *by_season), _by_run(runs, *novelty)
    counts = np.stack([np.isfinite(seasons[:, half::2]).sum((0, 1)) for half in range(2)])
    by_member = sums / np.maximum(counts[:, None], 1)
    loading = np.sum(loadings, 0) / max(np.isfinite(days).sum(), 1)
    return RunMoments(seasons, by_member.reshape(2, 2, -1, *sums.shape[2:]), days, loading)


def given_moments(rain: da.Array, time: xr.DataArray, seasons: Seasons, lengths: Sequence[int]) -> Delayed:
    """Return a task that gives the moments by season of a climate model's own rain (run, day, place)."""
    parts = [
        task(_Windows.moments, unnamed(windows), run[index].rechunk(-1).to_delayed()[0, 0])
        for run in rain
        for index, windows in _blocks(time, seasons, lengths, rain.shape[2])
    ]
    return task(_by_run, len(rain), *parts)


def _by_run(runs: int, *blocks: Floats) -> Floats:
    return np.concatenate(blocks).reshape(runs, -1, *blocks[0].shape[1:])
