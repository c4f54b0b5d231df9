"""Describe each day by its own loadings and those of adjacent dates, and find its analogues."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from dtc.io.cf.calendars import day_numbers, everyday_numbers, year_fractions
from dtc.io.results.groups import along
from dtc.messages import InputError, counted
from dtc.numerics.analogues.nearest_days import nearest
from dtc.numerics.typing import Bools, Floats, Ints

LEAST_ANALOGUES = 5
_MOST_PER_AVERAGE = 4
_MOST_NOVEL_SHARE, _ABSURD_NOVELTY = 0.5, 8.0


class Days(NamedTuple):
    loadings: Floats  # (day, step, mode)
    today: int  # the step that is the day itself
    numbers: Ints  # consecutive in their own calendar
    dates: Ints  # day numbers in the Gregorian calendar
    fractions: Floats  # of the year

    @property
    def complete(self) -> Bools:
        return np.isfinite(self.loadings[:, self.today].sum(1))

    def take(self, index: Ints | Bools | slice) -> "Days":
        return Days(self.loadings[index], self.today, self.numbers[index], self.dates[index], self.fractions[index])


class Embedding(NamedTuple):
    """A time-delay embedding: where each day's lags and leads are among the days whose fields are read."""

    positions: Ints  # (day, step), or -1
    days: Days  # without their loadings

    @classmethod
    def of(cls, available: xr.DataArray, wanted: xr.DataArray, steps: range) -> tuple["Embedding", xr.DataArray]:
        """Return the embedding of the `wanted` days, and the days whose fields must be read for it."""
        numbers = day_numbers(wanted)
        around = numbers[:, None] + np.array(steps)
        read = available[np.isin(day_numbers(available), around)]
        known = day_numbers(read)
        positions = np.where(np.isin(around, known), np.searchsorted(known, around), -1)
        empty = np.empty((len(numbers), 0, 0))
        days = Days(empty, steps.index(0), numbers, everyday_numbers(wanted), year_fractions(wanted))
        return cls(positions, days), read

    def embed(self, loadings: Floats, index: Ints | slice = slice(None)) -> Days:
        """Gather lags and leads from loadings (day read, mode).

        A missing lag or lead takes the loadings of the adjacent step that is closer to the day itself.
        """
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


def novel_share(novelty: Floats) -> float:
    """Return the share of the days with complete fields that have no analogue within the cutoff."""
    return float((novelty > 1).sum() / max(np.isfinite(novelty).sum(), 1))


def novelty_problems(novelty: Floats) -> list[str]:
    """Return warnings about days whose fields are missing, or far from those of every fitted day."""
    problems = []
    if lacking := int(np.isnan(novelty).sum()):
        problems.append(f"Much of a field is missing on {counted(lacking, 'day')}, so the rain is missing there too.")
    if absurd := int((novelty > _ABSURD_NOVELTY).sum()):
        problems.append(
            f"The fields of {counted(absurd, 'day')} are far outside the fitted range, and the rain may be absurd. "
            f"Look for bad values where `novelty` is over {_ABSURD_NOVELTY:g}."
        )
    if (novelty > 1).mean() > _MOST_NOVEL_SHARE:
        problems.append("Most days are unlike any that was fitted, so the rain is extrapolated. Treat it with caution.")
    return problems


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
        """Build the library, given the `distances` that `candidates` finds for its own days."""
        if not np.isfinite(distances[:, :LEAST_ANALOGUES]).all():
            raise InputError(f"Some days have no analogues more than {window} days away. Lower --window.")
        ordered = np.sort(distances[np.isfinite(distances)])
        cutoff = max(float(ordered[min(neighbours * len(points), len(ordered)) - 1]), 1e-6)
        return cls(neighbours, window, cutoff, points, dates)

    def select(self, positions: Ints, distances: Floats, fixed: bool) -> Analogues:
        """Keep the nearest `neighbours` if `fixed`. Otherwise keep those within the cutoff, and at least five."""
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
