"""Turn the user's files into the storm-centred rain and the totals that a fit needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dask.delayed import Delayed

from dtc.cluster.tasks import compute, task, unnamed
from dtc.cyclones.data.hourly_tracks import TRACK_READING, read_storms
from dtc.cyclones.data.observed_totals import Totals, open_totals
from dtc.cyclones.data.polar_rain import DEPTH_STEP_MM, PolarRain, finest, read_record
from dtc.cyclones.data.storm_matching import ObservedStorm, match_storms
from dtc.cyclones.settings import WET_MM, Settings
from dtc.io.cf.calendars import period_bounds
from dtc.io.grids.frames import GridInput, open_frames
from dtc.io.grids.rain import RainOptions, rain_series
from dtc.io.tracks.reader import TrackInput
from dtc.io.tracks.storm_totals import TotalsInput
from dtc.keywords import keywords_of
from dtc.messages import InputError, counted, listed, note, warn

_LEAST_PAIRS = 4  # of consecutive periods
_LEAST_WET_CELLS = 200
_FEW_STORMS = 5
_IMPLAUSIBLE_MM_AN_HOUR = 30.0  # as a mean within 500 km: ten times a great storm's


@dataclass(frozen=True)
class Training:
    settings: Settings
    cases: list[ObservedStorm]
    records: list[PolarRain]
    totals: list[Totals]
    inputs: list[dict[str, str]]
    reading: dict[str, Any]  # the reading options that were given

    @cached_property
    def _in_graph(self) -> dict[int, Delayed]:
        return {id(part): unnamed(part) for part in (*self.records, *self.totals)}

    def in_graph(self, parts: Sequence[PolarRain | Totals]) -> list[Delayed]:
        """Return these records or totals as Dask nodes, which all the fits of one graph share."""
        return [self._in_graph[id(part)] for part in parts]


def prepare(
    rain: GridInput,
    tracks: TrackInput,
    settings: Settings,
    *,
    totals: TotalsInput | None = None,
    storms: str | Sequence[str] | None = None,
    start: str | None = None,
    end: str | None = None,
    variable: str | None = None,
    units: str | None = None,
    running: bool | None = None,
    stamps: str | None = None,
    **track_reading: Any,
) -> Training:
    """Read the rain of each storm onto the polar grid, and join any observed totals to their tracks.

    Parameters
    ----------
    totals : path or pandas.DataFrame, optional
        Observed storm totals, with the columns `storm`, `lon`, `lat` and `total_mm`. They calibrate the default
        variant. Give them whenever storm totals matter.
    storms : str or sequence of str, optional
        Use the gridded rain of these storms only, named by identifier or as "Ike 2008". The default is every storm
        whose centre crosses the grid.
    start : str, optional
        The first day of gridded rain to use, or a time in UTC.
    end : str, optional
        The last day of gridded rain to use (inclusive), or a time in UTC.
    variable : str, optional
        The variable that holds the rain. By default it is recognised by its name and attributes.
    units : str, optional
        The unit of the rain, such as "mm", "m" or "mm/h", if the files do not state it.
    running : bool, optional
        Whether the values are running totals. By default this is inferred from the files.
    stamps : {"end", "middle", "start"}, optional
        Which moment of a time step its time marks. The default follows the file's time bounds, or else is "end".
    """
    options, bounds = RainOptions(variable, units, running, stamps), period_bounds(start, end)
    frames, rain_inputs = open_frames(rain, track_reading.get("catalog_file"))
    known, track_inputs = read_storms(tracks, **track_reading)
    found = match_storms(rain_series(frames, options), known, storms, bounds)
    observed, total_inputs = ([], []) if totals is None else open_totals(totals, known, settings.grid.reach_km)
    records = compute([task(read_record, unnamed(case), settings) for case in found], "Reading storms")
    if empty := [record.label for record in records if not len(record.ends)]:
        warn(f"Left out {listed(empty)}: the rain is missing wherever the storm reaches.")
    found = [case for case, record in zip(found, records, strict=True) if len(record.ends)]
    records = [record for record in records if len(record.ends)]
    _describe(records)
    guessed = [one.series for one, record in zip(found, records, strict=True) if record.running]
    if names := dict.fromkeys(series.name for series in guessed if series.running is None):
        warn(f"{listed(names)}: read as running totals, as the values only rise. Confirm with --running.")
    reading = {"storms": storms, "start": start, "end": end} | vars(options) | track_reading
    given = {key: value for key, value in reading.items() if value is not None and key != "catalog_file"}
    return Training(settings, found, records, observed, [*rain_inputs, *track_inputs, *total_inputs], given)


RAIN_READING = {**keywords_of(prepare), **TRACK_READING}  # what `fit` and `validate` both take


def _describe(records: list[PolarRain]) -> None:
    for record in records[:30]:
        facts = [f"{len(record.ends)} periods of {record.hours} h{' from running totals' if record.running else ''}"]
        facts += [f"{record.n_missing} missing"] if record.n_missing else []
        facts += [f"{record.coverage:.0%} of the polar grid covered"] if record.coverage < 0.995 else []
        note(f"{record.label}: {', '.join(facts)} ({record.source}).")
    if len(records) > 30:
        note(f"And {len(records) - 30:,} more, which the fit's group `storms` lists.")
    if impossible := sum(record.n_impossible for record in records):
        warn(f"Took {counted(impossible, 'negative or impossible value')} as missing. Check --units.")
    for record in records:
        counts = record.ring_counts.sum(0)
        mean_mm = counts @ np.arange(len(counts)) * DEPTH_STEP_MM / max(counts.sum(), 1)
        if mean_mm > _IMPLAUSIBLE_MM_AN_HOUR * record.hours:
            warn(f"{record.source}: the rain near {record.label} is implausibly heavy. Check --units and --running.")
    if dry := [record.label for record in records if not (record.polar >= WET_MM).any()]:
        warn(f"No rain falls near {listed(dry)}. Check --units, and that the times are in UTC.")
    if records and finest(records)[0].hours > 1:
        warn(
            f"No rain comes in steps under {finest(records)[0].hours} hours. Simulated hours will be as smooth as "
            "those means, and their peaks too low; add hourly rain if short peaks matter."
        )
    n_storms = len({record.storm for record in records})
    if 0 < n_storms < _FEW_STORMS:
        warn(f"Only {counted(n_storms, 'storm')}: too few to show how storms differ, so do not trust the ensembles.")


def require_enough(records: list[PolarRain], when: str) -> None:
    """Refuse data that are too few to fit. `when` says which storms were left out, for the message."""
    hourly = finest(records)
    pairs = sum(len(record.neighbours()) for record in hourly)
    if pairs < _LEAST_PAIRS:
        raise InputError(
            f"The rain has {counted(pairs, 'pair')} of consecutive periods near a track{when}, and a fit needs "
            f"{_LEAST_PAIRS} or more. Add storms or hours."
        )
    if sum(int((record.polar >= WET_MM * record.hours).sum()) for record in hourly) < _LEAST_WET_CELLS:
        raise InputError(f"Hardly any rain falls near the tracks{when}. Check --var and --units.")
