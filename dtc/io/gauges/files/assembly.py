"""Lay the rows of all files out as precip(station, time), lazily: a time without a row is missing.

A small input is read once, here, and its rows travel in the graph, so that workers need not see the files. A large one
is read by tasks: once to learn its stations and times, and again whenever its values are needed.
"""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from dtc.cluster.tasks import compute, shared, task
from dtc.io import limits
from dtc.io.cf.accumulation import DAY, ROUNDING_MM, as_steps, assumed_stamps, restart_times, step_attrs
from dtc.io.cf.calendars import UNDATED
from dtc.io.gauges.files.batches import Piece, plan_batches, read_piece
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.rows import Rows
from dtc.io.gauges.files.scan import Clock, Place, Survey, give_account, latest, survey
from dtc.io.storage.locations import Location
from dtc.io.storage.remote import for_each
from dtc.io.tables.points import LAT_ATTRS, LON_ATTRS
from dtc.messages import InputError, counted, listed, note, recording, warn
from dtc.numerics.typing import Floats, Ints

CHUNK_VALUES = 1_000_000
SMALL_BYTES, SMALL_ROWS = 48_000_000, 5_000_000
SUM_FIRST = "Sum the finer records to days with `dtc ingest gauges --daily`, and then give both."
_UNITS_A_MM, _SAMPLED = 10_000, 20
_LONE_YEARS, _LONE_ROWS = 25, 3


@dataclass(frozen=True)
class Frame:
    """The layout of the whole array, which is cut into blocks of stations."""

    names: np.ndarray
    first: int  # minute
    step: int
    steps: int
    conflicts: str

    @property
    def height(self) -> int:
        return max(1, CHUNK_VALUES // self.steps)

    def shape(self, block: int) -> tuple[int, int]:
        return min(self.height, len(self.names) - block * self.height), self.steps

    def moment(self, step: int) -> str:
        return _in_words(self.first + step * self.step, self.step)


class Packed(NamedTuple):
    """Some rows of one block, compressed to a byte or two each."""

    piece: Piece | None
    name: str
    data: bytes

    @classmethod
    def of(cls, piece: Piece | None, name: str, cell: Ints, amount: Ints, line: Ints) -> "Packed":
        numbers = np.array([np.diff(cell, prepend=0), amount, np.diff(line, prepend=0)], np.int32)
        return cls(piece, name, zlib.compress(numbers.tobytes(), 1))

    def unpacked(self) -> Ints:
        """Return the cell, the amount and the line number of each row."""
        cell, amount, line = np.frombuffer(zlib.decompress(self.data), np.int32).reshape(3, -1)
        return np.array([cell.cumsum(), amount, line.cumsum()], np.int32)


def read_tables(locations: Sequence[Location], options: GaugeOptions) -> tuple[xr.DataArray | None, list[xr.Dataset]]:
    """Return the rain of these files, if any, and the station lists that are among them."""
    batches, surveys, small = _surveyed(locations, options)
    give_account(surveys)
    lists = [one.stations for found in surveys for one in found.skipped if one.stations is not None]
    if not any(found.ends for found in surveys):
        return None, lists

    clock = _one_clock(surveys)
    frame = _frame(surveys, clock, options)
    blocks = _from_rows(surveys, frame) if small else _from_files(surveys, batches, frame, options)
    values = da.concatenate([da.from_delayed(one, frame.shape(at), float) for at, one in enumerate(blocks)])
    time = (frame.first + frame.step * np.arange(frame.steps)).astype("datetime64[m]").astype("datetime64[s]")
    attrs: dict[str, object] = {} if clock.dated else {UNDATED: 1}
    if frame.step < DAY:
        said = {stamp for found in surveys for stamp in found.stamps}
        attrs = step_attrs(frame.step, options.stamps or min(said, default=None) or assumed_stamps(time, frame.step))
    precip = xr.DataArray(values, {"station": frame.names, "time": ("time", time, attrs)}, ("station", "time"))
    if (facts := latest([found.facts for found in surveys])) is not None:
        for name, column in facts.reindex(frame.names).items():
            own = column.fillna("").to_numpy(object) if name == "name" else column.to_numpy(float)
            precip.coords[name] = "station", own, {"lon": LON_ATTRS, "lat": LAT_ATTRS}.get(name, {})
    if options.running:
        precip = as_steps(precip.rename("precip"), None, (1.0, False), True, options.stamps, "The table")
    elif small and options.running is None and frame.steps > 1:
        minutes = frame.first + frame.step * np.arange(frame.steps)
        if restart_times(precip[:_SAMPLED].compute(scheduler="sync"), minutes, frame.step, ROUNDING_MM) is not None:
            warn("The amounts hardly ever fall. If they are a running total, give --running; if not, --no-running.")
    return precip, lists


def _surveyed(locations: Sequence[Location], options: GaugeOptions) -> tuple[list[list[Piece]], list[Survey], bool]:
    """Return the batches, their surveys, and whether the surveys hold all the rows."""
    batches = plan_batches(locations)
    if sum(piece.size for batch in batches for piece in batch) > SMALL_BYTES:
        tasks = [task(survey, shared(batch, batch), options, 0) for batch in batches]
        return batches, compute(tasks, "Reading files"), False
    if not all(location.is_local for location in locations):
        batches = [[piece] for batch in batches for piece in batch]
        surveys = for_each(lambda batch: survey(batch, options, SMALL_ROWS), batches)
    else:
        surveys, room = [], SMALL_ROWS
        for batch in batches:
            surveys.append(survey(batch, options, room))
            room -= surveys[-1].years.total()
    return batches, surveys, sum(found.years.total() for found in surveys) <= SMALL_ROWS


def _in_words(minute: int, step: int) -> str:
    return str(np.datetime64(minute, "m"))[: 10 if step == DAY else 16].replace("T", " ")


def _one_clock(surveys: Sequence[Survey]) -> Clock:
    (clock, name), *others = {clock: name for found in surveys for clock, name in found.clocks.items()}.items()
    for other, its in others:
        if other.dated != clock.dated:
            raise InputError(f"Only one of {name} and {its} has dates. Read them separately.")
        steps = f"steps of {clock.step} and {other.step} minutes" if other.step != clock.step else "misaligned steps"
        raise InputError(f"{name} and {its} have {steps}. {SUM_FIRST}")
    return clock


def _frame(surveys: Sequence[Survey], clock: Clock, options: GaugeOptions) -> Frame:
    ends = [pair for found in surveys for pair in found.ends]
    (first, earliest), (last, latest_row) = (end(ends, key=lambda pair: pair[0]) for end in (min, max))
    names = np.array(sorted({name for found in surveys for name in found.stations}), object)
    steps = (last - first) // clock.step + 1
    too_long = last - first > limits.SPAN_YEARS * 366 * DAY
    if too_long or steps > limits.STEPS_A_GAUGE or steps * len(names) > limits.GAUGE_VALUES:
        stations = counted(len(names), "station")
        size = f"more than {limits.SPAN_YEARS} years" if too_long else f"{steps:,} steps at {stations}"
        raise InputError(
            f"The dates span {size}, from {_in_words(first, clock.step)} ({earliest}) to {_in_words(last, clock.step)} "
            f"({latest_row}). Correct the mistyped year, or give fewer files."
        )
    rows = sum((found.years for found in surveys), Counter[int]())
    for years, minute, place in ((sorted(rows), first, earliest), (sorted(rows, reverse=True), last, latest_row)):
        is_far = len(years) > 1 and abs(years[0] - years[1]) > _LONE_YEARS
        if is_far and rows[years[0]] <= _LONE_ROWS < rows.total() / 2:
            warn(f"{place}: {_in_words(minute, clock.step)} is decades from every other date. Check its year.")
    return Frame(names, first, clock.step, steps, options.conflicts or "refuse")


def _sorted_out(found: Iterable[tuple[Piece, Rows]], frame: Frame) -> dict[int, list[Packed]]:
    """Group the rows by the block of stations to which they belong."""
    blocks, size = defaultdict(list), frame.height * frame.steps
    for piece, rows in found:
        known, own = np.flatnonzero(~np.isnan(rows.amount)), rows.station.categories.to_numpy(object)
        stations, step = frame.names.searchsorted(own), (rows.minute[known] - frame.first) // frame.step
        if (frame.names.take(stations, mode="clip") != own).any() or ((step < 0) | (step >= frame.steps)).any():
            raise InputError(f"{rows.name} has changed since it was opened. Read it again.")
        cell = stations[rows.station.codes[known]] * frame.steps + step
        order = np.argsort(cell, kind="stable")
        cell, amount, line = cell[order], np.rint(rows.amount[known[order]] * _UNITS_A_MM), rows.line[known[order]]
        for block in range(cell[0] // size, cell[-1] // size + 1) if len(cell) else ():
            part = slice(*np.searchsorted(cell, [block * size, (block + 1) * size]))
            if part.stop > part.start:
                blocks[block].append(Packed.of(piece, rows.name, cell[part] - block * size, amount[part], line[part]))
    return dict(blocks)


def _settled(parts: Sequence[Packed], block: int, frame: Frame) -> tuple[Ints, Ints, int, Ints]:
    """Resolve duplicates. Return the cells, their amounts, the count of exact repeats, and the cells in conflict."""
    each = [part.unpacked() for part in parts]
    cell, amount, line = np.hstack([np.empty((3, 0), np.int32), *each])
    order = np.argsort(cell, kind="stable")
    cell, amount = cell[order], amount[order]
    again = np.diff(cell) == 0
    clashes = np.flatnonzero(again & (np.abs(np.diff(amount)) > 1))
    if len(clashes) and frame.conflicts == "refuse":
        owners = np.repeat(np.arange(len(parts)), [one.shape[1] for one in each])
        found = []
        for row in (clashes[0], clashes[0] + 1):
            piece, name, _ = parts[owners[order[row]]]
            found.append(f"{amount[row] / _UNITS_A_MM:g} mm ({piece and Place(piece, name, int(line[order[row]]))})")
        more = f"; at least {len(clashes) - 1:,} more conflict" if len(clashes) > 1 else ""
        station, step = divmod(int(cell[clashes[0]]), frame.steps)
        raise InputError(
            f"Station {frame.names[block * frame.height + station]} has two amounts for {frame.moment(step)}: "
            f"{found[0]} and {found[1]}{more}. Keep one row for each, set --conflicts to first, last or missing, "
            "or name the stations' column with --station-column. Hourly rows need a column `hour` or `time`."
        )
    chosen = np.append(~again, True) if frame.conflicts == "last" else np.append(True, ~again)
    chosen = chosen[: len(cell)] & ~(np.isin(cell, cell[clashes]) & (frame.conflicts == "missing"))
    return cell[chosen], amount[chosen], int(again.sum()) - len(clashes), np.unique(cell[clashes])


def _from_rows(surveys: Sequence[Survey], frame: Frame) -> list[Delayed]:
    sorted_out = _sorted_out((pair for found in surveys for pair in found.rows), frame)
    blocks, repeats, disputed = [], 0, []
    for block in range(-(-len(frame.names) // frame.height)):
        cell, amount, repeated, clashes = _settled(sorted_out.pop(block, []), block, frame)
        repeats += repeated
        disputed += frame.names[block * frame.height + clashes // frame.steps].tolist()
        blocks.append(task(_unpack, Packed.of(None, "", cell, amount, 0 * cell).data, frame.shape(block)))
    if repeats:
        note(f"Dropped {counted(repeats, 'repeated row')}.")
    if disputed:
        where = listed(dict.fromkeys(disputed))
        warn(f"Settled {counted(len(disputed), 'conflict')} by --conflicts={frame.conflicts}, at {where}.")
    return blocks


def _unpack(data: bytes, shape: tuple[int, int]) -> Floats:
    cell, amount, _ = Packed(None, "", data).unpacked()
    return _laid_out(cell, amount, shape)


def _laid_out(cell: Ints, amount: Ints, shape: tuple[int, int]) -> Floats:
    block = np.full(shape, np.nan)
    block.flat[cell] = amount / _UNITS_A_MM
    return block


def _from_files(
    surveys: Sequence[Survey], batches: Sequence[list[Piece]], frame: Frame, options: GaugeOptions
) -> list[Delayed]:
    given = shared(frame, "\n".join(frame.names), frame.first, frame.step, frame.steps, frame.conflicts)
    index, sources = pd.Index(frame.names, dtype=object), defaultdict(list)
    for found, batch in zip(surveys, batches, strict=True):
        read = task(_read_batch, shared(batch, batch), options, given)
        for block in np.unique(index.get_indexer(found.stations) // frame.height).tolist():
            sources[block].append(read)
    if frame.conflicts != "refuse":
        warn(f"Any conflicts are settled by --conflicts={frame.conflicts}. In so large an input, they are not counted.")
    return [task(_fill, sources[block], block, given) for block in range(len(sources))]


def _read_batch(batch: Sequence[Piece], options: GaugeOptions, frame: Frame) -> dict[int, list[Packed]]:
    with recording(silent=True):  # the survey has already given every message
        found = ((piece, item) for piece in batch for item in read_piece(piece, options) if isinstance(item, Rows))
        return _sorted_out(found, frame)


def _fill(batches: Sequence[dict[int, list[Packed]]], block: int, frame: Frame) -> Floats:
    cell, amount, *_ = _settled([part for batch in batches for part in batch.get(block, ())], block, frame)
    return _laid_out(cell, amount, frame.shape(block))
