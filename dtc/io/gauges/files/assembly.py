"""Lay the rows of all files out as precip(station, time), lazily.

A small input is read once, here, and its amounts travel in the graph, so that workers need not see the files. A large
one is read by tasks: once to learn its stations and times, and again whenever its values are needed. If its rows do not
each cover one regular step, it is read twice more: to choose the step, and to count what that step cannot hold.
"""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.tasks import compute, shared, task
from dtc.io import limits
from dtc.io.cf import intervals, rain_units, running_totals, zones
from dtc.io.cf.accumulation import DAY, ROUNDING_MM, STAMPS, assumed_stamps, restart_times, step_attrs
from dtc.io.cf.calendars import UNDATED
from dtc.io.cf.intervals import WHOLE_DAY, Axis, Lost
from dtc.io.gauges.days import DAY_ENDS, TOTALS, UTC_OFFSET, with_hours
from dtc.io.gauges.files import blocks
from dtc.io.gauges.files.batches import Piece, plan_batches, read_piece
from dtc.io.gauges.files.blocks import Account, Frame, Packed, in_words
from dtc.io.gauges.files.options import GaugeOptions, step_minutes
from dtc.io.gauges.files.records import EXPLAIN_GAPS
from dtc.io.gauges.files.rows import Pace, Rows, Rule, Sparseness
from dtc.io.gauges.files.scan import Survey, give_account, latest, survey, usual_day_ends
from dtc.io.storage.locations import Location
from dtc.io.storage.remote import for_each
from dtc.io.tables.points import LAT_ATTRS, LON_ATTRS
from dtc.messages import InputError, counted, listed, note, recording, warn
from dtc.numerics.typing import Floats

CHUNK_VALUES = 1_000_000
SMALL_BYTES, SMALL_ROWS = 48_000_000, 5_000_000
_SAMPLED = 20
_LONE_YEARS, _LONE_ROWS = 25, 3


@dataclass(frozen=True)
class Source:
    """The files in batches, and what the first pass found in each."""

    batches: list[list[Piece]]
    surveys: list[Survey]
    is_small: bool  # the surveys hold all the rows

    @property
    def name(self) -> str:
        return listed(dict.fromkeys(name for one in self.surveys for own in one.files.values() for name in own), 2)

    def tasks(self, function: Callable[..., Any], frame: Frame, *more: Any) -> list[Delayed]:
        """Return a task for each block, which reads its rows and calls `function(parts, block, frame, *more)`."""
        defined_by = "\n".join(frame.names), frame.first, frame.step, frame.steps, frame.height, repr(frame.options)
        given, index, sources = shared(frame, *defined_by), pd.Index(frame.names, dtype=object), defaultdict(list)
        for found, batch in zip(self.surveys, self.batches, strict=True):
            read = task(_read_batch, shared(batch, batch), given)
            for block in np.unique(index.get_indexer(found.stations) // frame.height).tolist():
                sources[block].append(read)
        return [task(function, task(_parts_of, sources[block], block), block, given, *more) for block in frame.blocks]

    def results(self, function: Callable[..., Any], frame: Frame, *more: Any) -> list[Any]:
        if not self.is_small:
            return compute(self.tasks(function, frame, *more), "Finding time steps")
        parts = blocks.sorted_out((pair for found in self.surveys for pair in found.rows), frame)
        return [function(parts.pop(block, []), block, frame, *more) for block in frame.blocks]


class Layout(NamedTuple):
    frame: Frame
    values: list[Delayed]  # for each block
    first: int  # the first timestamp, in minutes
    step: int
    steps: int
    stamps: str
    accounts: list[Account]
    day_ends: dict[str, float]


def read_tables(locations: Sequence[Location], options: GaugeOptions) -> tuple[xr.DataArray | None, list[xr.Dataset]]:
    """Return the rain of these files, if any, and the station lists that are among them."""
    source = _surveyed(locations, options)
    surveys = source.surveys
    give_account(surveys)
    lists = [one.stations for found in surveys for one in found.skipped if one.stations is not None]
    if not any(found.ends for found in surveys):
        return None, lists
    dated = {is_dated: name for found in surveys for is_dated, name in found.dated.items()}
    if len(dated) > 1:
        raise InputError(f"Only one of {dated[True]} and {dated[False]} has dates. Read them separately.")

    pace = _one_pace(surveys, options)
    layout = _regular(source, pace, options) if pace else _irregular(source, options)
    _report(source, layout, pace is not None)
    shapes = [(len(layout.frame.stations(block)), layout.steps) for block in layout.frame.blocks]
    values = da.concatenate([da.from_delayed(*pair, float) for pair in zip(layout.values, shapes, strict=True)])
    minutes = layout.first + layout.step * np.arange(layout.steps)
    attrs = step_attrs(layout.step, layout.stamps) if layout.step < DAY else {UNDATED: 1} if False in dated else {}
    time = "time", minutes.astype("datetime64[m]").astype("datetime64[s]"), attrs
    precip = xr.DataArray(values, {"station": layout.frame.names, "time": time}, ("station", "time"))
    precip = _with_facts(precip, surveys, layout.day_ends)
    if source.is_small and options.running is None and layout.steps > 1:
        sample = precip[:_SAMPLED].compute(scheduler="sync")
        if restart_times(sample, minutes, layout.step, ROUNDING_MM) is not None:
            warn("The amounts hardly ever fall. If they are a running total, give --running; if not, --no-running.")
    if totals := {name: own for account in layout.accounts for name, own in account.totals.items()}:
        precip.encoding[TOTALS] = pd.concat(
            pd.DataFrame(own._asdict() | {"station": name}) for name, own in totals.items()
        )
    return precip, lists


def _with_facts(precip: xr.DataArray, surveys: Sequence[Survey], day_ends: dict[str, float]) -> xr.DataArray:
    names = precip.station.values
    if (facts := latest([found.facts for found in surveys])) is not None:
        for name, column in facts.reindex(names).items():
            own = column.fillna("").to_numpy(object) if name == "name" else column.to_numpy(float)
            precip.coords[name] = "station", own, {"lon": LON_ATTRS, "lat": LAT_ATTRS}.get(name, {})
    offsets = pd.concat([found.offsets for found in surveys]).groupby(level=0).min()
    precip = with_hours(precip, UTC_OFFSET, offsets.reindex(names) / 60)
    precip = with_hours(precip, DAY_ENDS, usual_day_ends(surveys).reindex(names))
    return with_hours(precip, DAY_ENDS, pd.Series(day_ends, dtype=float).reindex(names))


def _surveyed(locations: Sequence[Location], options: GaugeOptions) -> Source:
    batches = plan_batches(locations)
    if sum(piece.size for batch in batches for piece in batch) > SMALL_BYTES:
        tasks = [task(survey, shared(batch, batch), options, 0) for batch in batches]
        return Source(batches, compute(tasks, "Reading files"), False)
    if not all(location.is_local for location in locations):
        batches = [[piece] for batch in batches for piece in batch]
        surveys = for_each(lambda batch: survey(batch, options, SMALL_ROWS), batches)
    else:
        surveys, room = [], SMALL_ROWS
        for batch in batches:
            surveys.append(survey(batch, options, room))
            room -= surveys[-1].years.total()
    return Source(batches, surveys, sum(found.years.total() for found in surveys) <= SMALL_ROWS)


def _one_pace(surveys: Sequence[Survey], options: GaugeOptions) -> Pace | None:
    """Return the step that every row covers, if the first pass found one and the options leave it as it is."""
    pace, *others = {pace for found in surveys for pace in found.paces}
    if others or pace is None or step_minutes(options.time_step) not in (None, pace.step):
        return None
    if pace.step < DAY and (zones.is_named(options.zone) or len(_stated_stamps(surveys, options)) > 1):
        return None
    return pace


def _stated_stamps(surveys: Sequence[Survey], options: GaugeOptions) -> set[str]:
    return {options.stamps} if options.stamps else {stamp for found in surveys for stamp in found.stamps}


def _extent(surveys: Sequence[Survey], step: int | None) -> tuple[np.ndarray, int, int]:
    """Return the stations, and the first and the last minute. Refuse more steps than an array can have."""
    ends = [pair for found in surveys for pair in found.ends]
    (first, earliest), (last, latest_row) = (end(ends, key=lambda pair: pair[0]) for end in (min, max))
    names = np.array(sorted({name for found in surveys for name in found.stations}), object)
    steps = (last - first) // (step or DAY) + 1
    too_long = last - first > limits.SPAN_YEARS * 366 * DAY
    if too_long or steps > limits.STEPS_A_GAUGE or steps * len(names) > limits.GAUGE_VALUES:
        stations = counted(len(names), "station")
        size = f"more than {limits.SPAN_YEARS} years" if too_long else f"{steps:,} steps at {stations}"
        raise InputError(
            f"The dates span {size}, from {in_words(first, step or DAY)} ({earliest}) to {in_words(last, step or DAY)} "
            f"({latest_row}). Correct the mistyped year, or give fewer files."
        )
    rows = sum((found.years for found in surveys), Counter[int]())
    for years, minute, place in ((sorted(rows), first, earliest), (sorted(rows, reverse=True), last, latest_row)):
        is_far = len(years) > 1 and abs(years[0] - years[1]) > _LONE_YEARS
        if step and is_far and rows[years[0]] <= _LONE_ROWS < rows.total() / 2:
            warn(f"{place}: {in_words(minute, step)} is decades from every other date. Check its year.")
    return names, first, last


def _require_dry_steps(source: Source, options: GaugeOptions) -> None:
    """Refuse a list of wet steps, unless the user has said what the other steps are."""
    sparseness = Sparseness(*np.sum([found.sparseness for found in source.surveys], axis=0))
    if options.unlisted is None and sparseness.lists_only_rain:
        raise InputError(
            f"{source.name} seems to list only the time steps with rain. If the others were dry, give --unlisted=dry. "
            "If they were not observed, give --unlisted=missing."
        )


def _regular(source: Source, pace: Pace, options: GaugeOptions) -> Layout:
    """Lay out rows that each cover one step, which needs no look at any station's whole record."""
    names, first, last = _extent(source.surveys, pace.step)
    _require_dry_steps(source, options)
    steps = (last - first) // pace.step + 1
    frame = Frame(names, first, pace.step, steps, max(1, CHUNK_VALUES // steps), options)
    stamps = min(_stated_stamps(source.surveys, options), default=None) or assumed_stamps(first, last, pace.step)
    if source.is_small:
        packed, accounts = zip(*source.results(_packed_cells, frame), strict=True)
        values = [task(_unpack, *one, (len(frame.stations(block)), steps)) for block, one in enumerate(packed)]
        return Layout(frame, values, first, pace.step, steps, stamps, list(accounts), {})
    if (options.conflicts or "refuse") != "refuse":
        warn(
            f"Any conflicts are settled by --conflicts={options.conflicts}. In so large an input, they are not counted."
        )
    return Layout(frame, source.tasks(_fill, frame), first, pace.step, steps, stamps, [], {})


class Outline(NamedTuple):
    """What the choice of a time axis needs to know of one record. Times are in seconds."""

    station: str
    step: int
    phase: int
    stamps: str
    span: tuple[int, int]
    dates: tuple[int, int]  # the span, once it has been moved so that the gauge's days end at midnight
    day_ends: float | None
    remarks: tuple[str, ...]
    falls: Counter[str]


def _outlines(parts: Sequence[Packed], block: int, frame: Frame) -> list[Outline]:
    found = []
    for row, record in blocks.records_in(parts, block, frame, Account()):
        timed = np.concatenate([*record.timed[:2], *record.dry[:2]])
        moments = [
            np.concatenate([*record.days[:2], timed - late]) for late in (0, blocks.hours_late(record, frame.options))
        ]
        span, dates = ((int(own.min()), int(own.max())) if len(own) else (0, 0) for own in moments)
        facts = record.day_ends, record.remarks, record.falls
        found.append(Outline(frame.stations(block)[row], record.step, record.phase, record.stamps, span, dates, *facts))
    return found


def _irregular(source: Source, options: GaugeOptions) -> Layout:
    """Find each row's interval from its station's whole record, and lay them all on the step that suits them."""
    names, first, last = _extent(source.surveys, None)
    rows = sum(found.years.total() for found in source.surveys)
    hinted = "end" if any(found.hints_at_end for found in source.surveys) else None
    span = 60 * (first - DAY), None, 60 * (last - first + 3 * DAY)
    frame = Frame(names, *span, max(1, CHUNK_VALUES * len(names) // rows), options, hinted)
    outlines = [one for block in source.results(_outlines, frame) for one in block if one.span != (0, 0)]
    if not outlines:
        raise InputError(f"{source.name} has no amount left once its conflicts are taken as missing. Check its dates.")
    if not any(EXPLAIN_GAPS.intersection(one.remarks) for one in outlines):
        _require_dry_steps(source, options)
    _report_outlines(outlines, source.name)
    axis, stamps = _axis(outlines, options)
    step = axis.step // 60
    _extent(source.surveys, step)
    frame = replace(frame, height=max(1, min(frame.height, CHUNK_VALUES // axis.steps)))
    packed, accounts = zip(*source.results(_packed_block, frame, tuple(axis), source.is_small), strict=True)
    if source.is_small:
        values = [task(_unpack, *one, (len(frame.stations(block)), axis.steps)) for block, one in enumerate(packed)]
    else:
        values = source.tasks(_fill_intervals, frame, tuple(axis))
    first = axis.first // 60 + (0 if step == DAY else round((1 - STAMPS[stamps]) * step))
    day_ends = {one.station: one.day_ends for one in outlines if one.day_ends is not None and step == DAY}
    return Layout(frame, values, first, step, axis.steps, stamps, list(accounts), day_ends)


def _axis(outlines: list[Outline], options: GaugeOptions) -> tuple[Axis, str]:
    """Return the longest of the records' steps, or the one that was asked for, and what its timestamps mark."""
    wanted, steps = step_minutes(options.time_step), np.array([one.step for one in outlines])
    step = 60 * wanted if wanted else intervals.common_step(steps)
    phases = {one.phase // 60 * 60 for one in outlines if one.step == step}
    if len(phases) > 1 and not wanted:
        warn("The gauges' time steps start at different minutes, so they are summed to days. --time-step sets a step.")
        step = WHOLE_DAY
    elif not wanted and steps.min() < step:
        longest = listed(dict.fromkeys(one.station for one in outlines if one.step == steps.max()), 5)
        warn(
            f"The time steps range from {steps.min() / 60:g} minutes to {steps.max() / 60:g}, at {longest}, so all the "
            f"rain is summed to steps of {step // 60} minutes. --time-step sets another step."
        )
    starts, ends = zip(*(one.dates if step == WHOLE_DAY else one.span for one in outlines), strict=True)
    sides = {one.stamps for one in outlines}
    stamps = sides.pop() if len(sides) == 1 and (sides != {"middle"} or step % 120 == 0) else "end"
    phase = phases.pop() if len(phases) == 1 and step < WHOLE_DAY else 0
    return Axis.over(min(starts), max(ends), step, phase), stamps


def _report_outlines(outlines: list[Outline], where: str) -> None:
    stations = defaultdict(list)
    for one in outlines:
        for remark in one.remarks:
            stations[remark].append(one.station)
    for remark, names in stations.items():
        which = f"The record of {names[0]}" if len(names) == 1 else f"Each record of {listed(names, 5)}"
        warn(f"{which} is {remark}.")
    running_totals.report_falls(sum((one.falls for one in outlines), Counter[str]()), where)


def _report(source: Source, layout: Layout, is_regular: bool) -> None:
    screened = [one for found in source.surveys for one in found.screened]
    beyond = (
        [found.beyond_step for found in source.surveys] if is_regular else [one.impossible for one in layout.accounts]
    )
    rain_units.report_screened([*screened, rain_units.Screened(impossible=sum(beyond))])
    spellings = defaultdict(list)
    for name in layout.frame.names:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(f"'{name}'")
    if alike := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        warn(f"The stations {listed(alike, 3)} are taken as different gauges. If they are the same, spell them alike.")
    if repeats := sum(account.repeats for account in layout.accounts):
        note(f"Dropped {counted(repeats, 'repeated row')}.")
    if disputed := sum((account.disputed for account in layout.accounts), Counter[str]()):
        how = layout.frame.options.conflicts
        warn(f"Settled {counted(disputed.total(), 'conflict')} by --conflicts={how}, at {listed(disputed)}.")
    has_totals = any(account.totals for account in layout.accounts)
    remedy = "When this table is summed to days, a total counts in a day that holds it whole." if has_totals else ""
    reduce(Lost.plus, (account.lost for account in layout.accounts), Lost()).report(source.name, remedy)


def _read_batch(batch: Sequence[Piece], frame: Frame) -> dict[int, list[Packed]]:
    with recording(silent=True):  # the survey has already given every message
        found = ((piece, one) for piece in batch for one in read_piece(piece, frame.options) if isinstance(one, Rows))
        return blocks.sorted_out(found, frame)


def _parts_of(batches: Sequence[dict[int, list[Packed]]], block: int) -> list[Packed]:
    return [part for batch in batches for part in batch.get(block, ())]


def _packed_cells(parts: Sequence[Packed], block: int, frame: Frame) -> tuple[tuple[Any, ...], Account]:
    cell, amount, account = blocks.regular_cells(parts, block, frame)
    return Packed.of(None, "", Rule(), cell, amount)[3:], account


def _packed_block(
    parts: Sequence[Packed], block: int, frame: Frame, axis: tuple[int, int, int], keep: bool
) -> tuple[tuple[Any, ...], Account]:
    values, account = blocks.irregular_block(parts, block, frame, Axis(*axis))
    cell = np.flatnonzero(np.isfinite(values) & keep)
    return Packed.of(None, "", Rule(), cell, values.flat[cell])[3:], account


def _unpack(form: tuple[str, int], data: bytes, shape: tuple[int, int]) -> Floats:
    amount, (cell,) = Packed(None, "", Rule(), form, data).unpacked()
    return _spread(cell, amount, shape)


def _spread(cell: np.ndarray, amount: Floats, shape: tuple[int, int]) -> Floats:
    block = np.full(shape, np.nan)
    block.flat[cell] = amount
    return block


def _fill(parts: Sequence[Packed], block: int, frame: Frame) -> Floats:
    cell, amount, _ = blocks.regular_cells(parts, block, frame)
    return _spread(cell, amount, (len(frame.stations(block)), frame.steps))


def _fill_intervals(parts: Sequence[Packed], block: int, frame: Frame, axis: tuple[int, int, int]) -> Floats:
    return blocks.irregular_block(parts, block, frame, Axis(*axis))[0]
