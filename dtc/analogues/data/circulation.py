"""Days as the models see them: the loadings of each day and of those about it, taken by date."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from dtc.io.cf.calendars import day_numbers, everyday_numbers, year_fractions
from dtc.io.results.groups import along
from dtc.messages import InputError
from dtc.numerics.analogues.nearest_days import nearest
from dtc.numerics.typing import Bools, Floats, Ints

LEAST_ANALOGUES = 5
_MOST_PER_AVERAGE = 4


class Days(NamedTuple):
    loadings: Floats  # (day, step, mode)
    today: int  # the step that is the day itself
    numbers: Ints  # consecutive in their own calendar
    dates: Ints  # numbers in the everyday calendar
    fractions: Floats  # of the year

    @property
    def complete(self) -> Bools:
        return np.isfinite(self.loadings[:, self.today].sum(1))

    def take(self, index: Ints | Bools | slice) -> "Days":
        return Days(self.loadings[index], self.today, self.numbers[index], self.dates[index], self.fractions[index])


class Embedding(NamedTuple):
    """Where each wanted day finds its neighbours in time, among the days whose fields are read."""

    positions: Ints  # (day, step), or -1
    days: Days  # without their loadings

    @classmethod
    def of(cls, available: xr.DataArray, wanted: xr.DataArray, steps: range) -> tuple["Embedding", xr.DataArray]:
        """With the days to read."""
        numbers = day_numbers(wanted)
        around = numbers[:, None] + np.array(steps)
        read = available[np.isin(day_numbers(available), around)]
        known = day_numbers(read)
        positions = np.where(np.isin(around, known), np.searchsorted(known, around), -1)
        days = Days(
            np.empty((len(numbers), 0, 0)), steps.index(0), numbers, everyday_numbers(wanted), year_fractions(wanted)
        )
        return cls(positions, days), read

    def embed(self, loadings: Floats, index: Ints | slice = slice(None)) -> Days:
        """From loadings (day read, mode). A day that is absent takes those of the next one towards the day itself."""
        positions, days = self.positions[index], self.days.take(index)
        out = np.where(positions[..., None] < 0, np.float32(np.nan), loadings[positions])
        for step in (*range(days.today - 1, -1, -1), *range(days.today + 1, out.shape[1])):
            absent = np.isnan(out[:, step]).any(1)
            out[absent, step] = out[absent, step + (1 if step < days.today else -1)]
        return days._replace(loadings=out)


class Analogues(NamedTuple):
    positions: Ints  # (day, rank), among the fitted days
    distances: Floats  # in units of the cutoff, and infinite where a rank is no analogue

    @property
    def novelty(self) -> Floats:
        return self.distances[:, 0]


@dataclass(frozen=True)
class Library:
    """The fitted days, as points in the space where analogues are sought."""

    neighbours: int
    window: int
    cutoff: float  # the paper's tau: on average, a fitted day has `neighbours` others this near
    point: Floats = along("time", "axis")
    date: Ints = along("time")

    @classmethod
    def of(cls, points: Floats, dates: Ints, neighbours: int, window: int, distances: Floats) -> "Library":
        """`distances` are those that `candidates` finds for the library's own days."""
        if not np.isfinite(distances[:, :LEAST_ANALOGUES]).all():
            raise InputError(f"Some days have no analogues more than {window} days away. Lower --window.")
        ordered = np.sort(distances[np.isfinite(distances)])
        cutoff = max(float(ordered[min(neighbours * len(points), len(ordered)) - 1]), 1e-6)
        return cls(neighbours, window, cutoff, points, dates)

    def select(self, positions: Ints, distances: Floats, fixed: bool) -> Analogues:
        """The nearest `neighbours` if `fixed`; otherwise those within the cutoff, and always the nearest few."""
        distances = distances / np.float32(self.cutoff)
        if fixed:
            return Analogues(positions[:, : self.neighbours], distances[:, : self.neighbours])
        kept = (distances <= 1) | (np.arange(distances.shape[1]) < LEAST_ANALOGUES)
        return Analogues(positions, np.where(kept, distances, np.float32(np.inf)))

    def search(self, points: Floats, dates: Ints, fixed: bool) -> Analogues:
        return self.select(*candidates(points, dates, self.point, self.date, self.neighbours, self.window), fixed)


def candidates(
    points: Floats, dates: Ints, library: Floats, library_dates: Ints, neighbours: int, window: int
) -> tuple[Ints, Floats]:
    return nearest(points, library, _MOST_PER_AVERAGE * neighbours, dates, library_dates, window)
