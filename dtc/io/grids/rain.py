"""Gridded rain of any kind, as millimetres in periods of whole hours, read a window at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
from scipy.spatial import KDTree

from dtc.checks import one_of
from dtc.io.cf.accumulation import ROUNDING_MM, STAMPS, bounds_of, says_running
from dtc.io.cf.calendars import as_datetimes
from dtc.io.cf.rain_units import GRID_RAIN_NAMES, MOST_MM_AN_HOUR, RAIN_STANDARD_NAMES, rain_unit
from dtc.io.grids import wrf
from dtc.io.grids.cells import Mesh, Window
from dtc.io.grids.frames import Frames
from dtc.io.storage.datasets import find_variable
from dtc.messages import InputError, counted, listed, note, warn
from dtc.numerics.sphere import cartesian_km
from dtc.numerics.typing import Bools, Floats, Ints

MINUTE, HOUR = np.timedelta64(1, "m"), np.timedelta64(1, "h")
_LONGEST_STEP_H = 6


@dataclass(frozen=True)
class RainOptions:
    variable: str | None = None
    units: str | None = None
    running: bool | None = None
    stamps: str | None = None

    def __post_init__(self) -> None:
        one_of("stamps", self.stamps, (None, *STAMPS))


@dataclass(frozen=True)
class _File:
    frames: Frames
    terms: dict[str, float]  # variables and their weights, whose sum is in mm, or mm an hour
    is_rate: bool
    running: bool | None  # None where only the values can tell
    bounds: np.ndarray | None

    @classmethod
    def of(cls, frames: Frames, options: RainOptions) -> "_File":
        data = frames.data
        if frames.run and options.variable is None:
            return cls(frames, wrf.rain_terms(data, frames.name), False, True, None)
        name = options.variable or find_variable(data, GRID_RAIN_NAMES, standard_name=RAIN_STANDARD_NAMES)
        if name is None or name not in data.data_vars:
            raise InputError(f"{frames.name} has no {name or 'rain'}. Choose --var among {listed(data.data_vars, 30)}.")
        attrs = frames.field(name).attrs
        factor, is_rate = rain_unit(attrs.get("units"), options.units, f"{frames.name}: {name}")
        edges = bounds_of(data) if options.stamps is None else None
        bounds = None if edges is None else as_datetimes(edges.values, frames.name)
        running = options.running
        if running is None:
            overlapping = bounds is not None and len(np.unique(bounds[:, 0])) < len(np.unique(bounds[:, 1]))
            if overlapping or says_running(attrs):
                running = True
            elif is_rate or (bounds is not None and len(bounds) > 1):
                running = False
        if running and is_rate:
            raise InputError(f"{frames.name}: {name} is a rate, not a running total. Check --units and --running.")
        return cls(frames, {name: factor}, is_rate, running, bounds)

    def continues(self, other: "_File") -> bool:
        """Return whether this file follows `other` in the same series, on the same grid."""
        mine, theirs = self.frames, other.frames
        alike = (mine.storm, mine.run, self.is_rate) == (theirs.storm, theirs.run, other.is_rate)
        if not alike or mine.mesh().shape != theirs.mesh().shape:
            return False
        if not (mine.run or mine.mesh().same_as(theirs.mesh())):
            return False
        if mine.times.min() >= theirs.times.max():
            return True
        # Downloads that overlap agree there. Members of an ensemble, or other forecasts, do not.
        _, here, there = np.intersect1d(mine.times, theirs.times, return_indices=True)
        return not len(here) or np.allclose(self._sample(here[-1]), other._sample(there[-1]), 0, 1e-3, equal_nan=True)

    def _sample(self, position: int) -> Floats:
        every = slice(None, None, max(self.frames.mesh().shape) // 300 + 1)
        return self.read(slice(position, position + 1), Window(every, (every,)))

    def read(self, span: slice, window: Window) -> Floats:
        try:
            terms = [window.cut(self.frames.field(name)[span]).astype(float) * w for name, w in self.terms.items()]
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.frames.name} could not be read ({error}). Copy it again.") from error
        return np.sum(terms, axis=0)


@dataclass(frozen=True)
class RainSeries:
    """Files that follow each other on one grid. A step is a stored field; a period is one or more steps."""

    files: tuple[_File, ...]
    file: Ints  # for each step, in order of time
    position: Ints
    step_ends: np.ndarray
    fresh: Bools  # whether a running total is known to have restarted with this step
    step_minutes: int
    running: bool | None

    @property
    def name(self) -> str:
        return listed((file.frames.name for file in self.files), 1)

    @property
    def storm(self) -> str | None:
        return self.files[0].frames.storm

    @cached_property
    def moves(self) -> bool:
        first = self.files[0].frames
        return any(
            one.frames.moves or (first.run and not one.frames.mesh().same_as(first.mesh())) for one in self.files
        )

    @property
    def hours(self) -> int:
        """The length of a period, in hours."""
        return max(1, self.step_minutes // 60)

    @cached_property
    def ends(self) -> np.ndarray:
        """The ends of the periods, in order. Steps under an hour are summed to clock hours."""
        return np.unique((self.step_ends + 59 * MINUTE).astype("datetime64[h]")).astype("datetime64[s]")

    def mesh(self, end: np.datetime64) -> Mesh:
        step = min(int(np.searchsorted(self.step_ends, end)), len(self.file) - 1) if self.moves else 0
        return self.files[self.file[step]].frames.mesh(self.position[step])

    def looks_running(self, ends: np.ndarray, window: Window) -> bool:
        """Return whether the values of these periods only rise, apart from restarts at fixed times of day."""
        first, last = np.searchsorted(self.step_ends, [ends[0] - self.hours * HOUR, ends[-1] + MINUTE])
        values = self._stored(np.arange(first, last), window)
        rises = np.diff(values, axis=0)
        falls = (rises < -ROUNDING_MM).sum((1, 2)) > 0
        telling = ((values[:-1] > 3 * ROUNDING_MM).sum((1, 2)) >= 20) & (rises > ROUNDING_MM).any((1, 2))
        gaps = np.diff(self.step_ends[first + 1 : last][falls]) // MINUTE
        cycle = np.gcd.reduce([*gaps, 24 * 60])
        return cycle > self.step_minutes and (telling & ~falls).sum() >= max(2, falls.sum() - 1, 4 * falls.any())

    def read(self, ends: np.ndarray, window: Window) -> tuple[Floats, int]:
        """Return the rain in mm over (period, row, column), and the count of impossible values.

        Impossible values and gaps are NaN. On a grid that moves, read one period at a time.
        """
        step = self.step_minutes * MINUTE
        per_period = 60 * self.hours // self.step_minutes
        wanted = (ends[:, None] - step * np.arange(per_period)[::-1]).ravel()
        amounts = self._at(wanted, window, ends[0])
        if self.running:
            before = self._at(wanted - step, window, ends[0])
            falls = (amounts < before - ROUNDING_MM).sum((1, 2)) > 0.02 * (before > ROUNDING_MM).sum((1, 2))
            restarted = np.isin(wanted, self.step_ends[self.fresh]) | (falls & (self.files[0].frames.run is None))
            amounts = np.where(restarted[:, None, None], amounts, np.maximum(amounts - before, 0.0))
        elif self.files[0].is_rate:
            amounts *= self.step_minutes / 60
        too_much = amounts > MOST_MM_AN_HOUR * self.hours**0.6
        if (
            too_much.sum() > 0.05 * (amounts > 0).sum() and len(np.unique(amounts[too_much])) > 20
        ):  # too varied for a code
            raise InputError(
                f"{self.name}: much of the rain is beyond any record, up to {amounts[too_much].max():,.0f} mm "
                "in a step. Say what the values are with --units or --running."
            )
        impossible = (amounts < -ROUNDING_MM) | too_much
        amounts = np.where(impossible, np.nan, np.maximum(amounts, 0.0))
        totals = amounts.reshape(len(ends), per_period, *amounts.shape[1:]).sum(1)
        return totals.round(4), int(impossible.sum())  # so that 0.1 mm is wet after a trip through any unit

    def _at(self, step_ends: np.ndarray, window: Window, on_grid_of: np.datetime64) -> Floats:
        steps = np.minimum(np.searchsorted(self.step_ends, step_ends), len(self.file) - 1)
        present, mesh = self.step_ends[steps] == step_ends, self.mesh(on_grid_of)
        values = np.full((len(steps), *mesh.cells(window)[0].shape), np.nan)
        if self.moves:
            values[present] = np.reshape([self._moved(s, mesh, window) for s in steps[present]], values[present].shape)
        elif present.any():
            values[present] = self._stored(steps[present], window)
        return values

    def _moved(self, step: int, mesh: Mesh, window: Window) -> Floats:
        """Return a step's field on another step's grid. A nest moves by whole cells, and its new cells are NaN."""
        own = self.mesh(self.step_ends[step])
        tree = KDTree(cartesian_km(*own.cells()).reshape(-1, 3))
        apart, nearest = tree.query(cartesian_km(*mesh.cells(window)))
        field = self._stored(np.array([step]), Window(slice(None), (slice(None),)))
        return np.where(apart < mesh.spacing_km / 4, field.ravel()[nearest], np.nan)

    def _stored(self, steps: Ints, window: Window) -> Floats:
        parts = []
        for index, group in groupby(steps, key=self.file.__getitem__):
            file, positions = self.files[index], self.position[list(group)]
            span = slice(int(positions.min()), int(positions.max()) + 1)
            parts.append(file.read(span, window)[positions - span.start])
        return np.concatenate(parts)


def rain_series(opened: Sequence[Frames], options: RainOptions) -> list[RainSeries]:
    groups: list[list[_File]] = []
    for file in sorted((_File.of(frames, options) for frames in opened), key=lambda one: one.frames.times.min()):
        if group := next((group for group in groups if file.continues(group[-1])), None):
            group.append(file)
        else:
            groups.append([file])
    return [_series(group, options.stamps) for group in groups]


def _series(files: list[_File], stamp: str | None) -> RainSeries:
    name, bounded = files[0].frames.name, [file.bounds for file in files if file.bounds is not None]
    running = next((file.running for file in files if file.running), files[0].running)
    bounds = np.vstack(bounded) if len(bounded) == len(files) else None
    stamps = np.concatenate([file.frames.times for file in files]) if bounds is None else bounds[:, 1]
    ends, first = np.unique(stamps, return_index=True)
    if len(stamps) - len(ends) >= len(files):  # files may share their last and first frame
        warn(f"{name}: {counted(len(stamps) - len(ends), 'time')} repeat; the first field of each is used.")
    lengths = None if bounds is None else ((bounds[first, 1] - bounds[first, 0]) // MINUTE)
    minutes = _step_minutes(np.diff(ends) // MINUTE if lengths is None or running else lengths, name)
    if bounds is None and not running:
        halfway = minutes <= 60 and (ends.astype("datetime64[m]").astype(int) % minutes == minutes / 2).all()
        if stamp is None and minutes < 60 and not halfway:
            note(f"{name} has no time bounds, so a time is taken as a step's end. Otherwise, give --stamps.")
        ends = ends + round(minutes * STAMPS[stamp or ("middle" if halfway else "end")]) * MINUTE
    if (ends.astype("datetime64[m]").astype(int) % min(minutes, 60)).any():
        raise InputError(f"{name}: its steps do not end on the hour. If the times mark another point, give --stamps.")
    fresh = np.zeros(len(ends), bool) if lengths is None else lengths == minutes
    kept = np.ones(len(ends), bool) if lengths is None or running else fresh
    if not kept.all():
        warn(f"{name}: left out {counted(int((~kept).sum()), 'step')} that are not {minutes} minutes long.")
    file = np.repeat(np.arange(len(files)), [len(one.frames.times) for one in files])
    position = np.concatenate([np.arange(len(one.frames.times)) for one in files])
    return RainSeries(tuple(files), file[first[kept]], position[first[kept]], ends[kept], fresh[kept], minutes, running)


def _step_minutes(lengths: Ints, name: str) -> int:
    if not len(lengths):
        raise InputError(f"{name} has one time and no bounds, so its step is unknown. Give the next files too.")
    values, counts = np.unique(lengths, return_counts=True)
    minutes = int(values[counts.argmax()])
    if not (0 < minutes <= 60 * _LONGEST_STEP_H and (60 % minutes == 0 or minutes % 60 == 0)):
        raise InputError(
            f"{name}: the steps are {minutes / 60:g} hours long. A storm moves too far in a longer step than "
            f"{_LONGEST_STEP_H} hours. Give steps of whole hours up to that, or steps that divide an hour evenly."
        )
    return minutes
