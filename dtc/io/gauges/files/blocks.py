"""Sort the rows of all files into blocks of stations, compressed, and lay one block out on the time axis."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dtc.io.cf import rain_units
from dtc.io.cf.accumulation import DAY
from dtc.io.cf.intervals import HOUR, WHOLE_DAY, Axis, Intervals, Lost, laid_out
from dtc.io.gauges.files.batches import Piece
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.gauges.files.records import Listed, Record, record_of
from dtc.io.gauges.files.repeats import Row, Settled, settled
from dtc.io.gauges.files.rows import Rows, Rule
from dtc.io.gauges.files.scan import Place
from dtc.messages import InputError
from dtc.numerics.typing import Floats, Ints

_UNITS_A_MM, _BLANK = 10_000, -(2**31)
_AGREEING_MM = 0.1


def in_words(minute: int, step: int) -> str:
    return str(np.datetime64(int(minute), "m"))[: 10 if step == DAY else 16].replace("T", " ")


@dataclass(frozen=True)
class Frame:
    """Numbers each station and time, in blocks of `height` stations.

    If every row covers one regular step, the times are `steps` steps of `step` minutes from the minute `first`.
    Otherwise `step` is None, and they are `steps` seconds from the second `first`.
    """

    names: np.ndarray
    first: int
    step: int | None
    steps: int
    height: int
    options: GaugeOptions
    stamps: str | None = None  # for the rows whose format does not say

    @property
    def blocks(self) -> range:
        return range(-(-len(self.names) // self.height))

    def stations(self, block: int) -> np.ndarray:
        return self.names[block * self.height : (block + 1) * self.height]


class Packed(NamedTuple):
    """Some rows of one block, compressed to a byte or two each."""

    piece: Piece | None
    name: str
    rule: Rule
    form: tuple[str, int]  # the type of the numbers, and how many there are for each row
    data: bytes

    @classmethod
    def of(cls, piece: Piece | None, name: str, rule: Rule, cell: Ints, amount: Floats, *more: Ints) -> "Packed":
        kind = "i4" if cell.max(initial=0) < 2**31 else "i8"
        units = np.nan_to_num(np.rint(amount * _UNITS_A_MM), nan=_BLANK)
        numbers = np.array([units, *(np.diff(column, prepend=0) for column in (cell, *more))], kind)
        return cls(piece, name, rule, (kind, len(numbers)), zlib.compress(numbers.tobytes(), 1))

    def unpacked(self) -> tuple[Floats, Ints]:
        """Return the amounts, and the rows of the other numbers: the cells, and then any lines, marks and offsets."""
        numbers = np.frombuffer(zlib.decompress(self.data), self.form[0]).reshape(self.form[1], -1)
        return np.where(numbers[0] == _BLANK, np.nan, numbers[0] / _UNITS_A_MM), numbers[1:].cumsum(1, numbers.dtype)

    def row(self, station: str, moment: str, line: int) -> Row:
        return Row(station, moment, self.name, str(self.piece and Place(self.piece, self.name, int(line))))


def sorted_out(found: Iterable[tuple[Piece, Rows]], frame: Frame) -> dict[int, list[Packed]]:
    """Group the rows by the block of stations to which they belong."""
    blocks, size = defaultdict(list), frame.height * frame.steps
    for piece, rows in found:
        if frame.step:
            known, more = np.flatnonzero(~np.isnan(rows.amount)), [rows.line]
            time = (rows.minute[known] - frame.first) // frame.step
        else:
            known, time = np.arange(len(rows.amount)), rows.second - frame.first
            more = [rows.line, *(0 * rows.line if one is None else one for one in (rows.marks, rows.offsets))]
        own = rows.station.categories.to_numpy(object)
        stations = frame.names.searchsorted(own)
        if (frame.names.take(stations, mode="clip") != own).any() or ((time < 0) | (time >= frame.steps)).any():
            raise InputError(f"{rows.name} has changed since it was opened. Read it again.")
        cell = stations[rows.station.codes[known]] * frame.steps + time
        order = np.argsort(cell, kind="stable")
        cell, known = cell[order], known[order]
        for block in range(cell[0] // size, cell[-1] // size + 1) if len(cell) else ():
            part = slice(*np.searchsorted(cell, [block * size, (block + 1) * size]))
            if part.stop > part.start:
                cells, index = cell[part] - block * size, known[part]
                numbers = (column[index] for column in more)
                blocks[block].append(Packed.of(piece, rows.name, rows.rule, cells, rows.amount[index], *numbers))
    return dict(blocks)


def _joined(parts: Sequence[Packed], columns: int) -> tuple[Floats, Ints, Ints]:
    """Return the amounts of these parts, their other numbers, and the part that each row is from."""
    each = [part.unpacked() for part in parts]
    amount = np.concatenate([np.empty(0), *(one[0] for one in each)])
    numbers = np.hstack([np.empty((columns, 0), np.int32), *(one[1] for one in each)])
    return amount, numbers, np.repeat(np.arange(len(parts), dtype=np.int32), [len(one[0]) for one in each])


@dataclass
class Account:
    """What laying out some stations found, for the messages."""

    repeats: int = 0
    disputed: Counter[str] = field(default_factory=Counter)  # by station
    lost: Lost = field(default_factory=Lost)
    impossible: int = 0
    totals: dict[str, Intervals] = field(default_factory=dict)  # over several steps, by station


def regular_cells(parts: Sequence[Packed], block: int, frame: Frame) -> tuple[Ints, Floats, Account]:
    """Return the cells of a block in which each row covers one step, and their amounts in mm."""
    step, names = frame.step or DAY, frame.stations(block)
    amount, (cell, line), part = _joined(parts, 2)
    if any(one.rule.is_rate for one in parts):
        amount = amount * np.array([step / DAY if one.rule.is_rate else 1 for one in parts])[part]
        amount = amount.round(4)
    amount[amount > rain_units.most_mm(step)] = np.nan

    def describe(row: int) -> Row:
        station, at = divmod(int(cell[row]), frame.steps)
        return parts[part[row]].row(names[station], in_words(frame.first + at * step, step), line[row])

    kept, repeats, disputed = settled(cell, amount, frame.options.conflicts or "refuse", describe)
    return cell[kept], amount[kept], Account(repeats, Counter(names[disputed // frame.steps].tolist()))


def records_in(parts: Sequence[Packed], block: int, frame: Frame, account: Account) -> Iterator[tuple[int, Record]]:
    """Yield each station's row in the block and its record. It has a record for each format that it comes in."""
    files = {name: number for number, name in enumerate(dict.fromkeys(part.name for part in parts))}
    names = frame.stations(block)
    for rule in dict.fromkeys(part.rule for part in parts):
        own = [part for part in parts if part.rule == rule]
        amount, (cell, line, mark, offset), part = _joined(own, 4)
        station, second = np.divmod(cell.astype(np.int64), frame.steps)
        file = np.array([files[one.name] for one in own])[part]
        rows, order = (
            Listed(second + frame.first, amount, mark, offset, line, part, file),
            station.argsort(kind="stable"),
        )
        for index in np.split(order, np.flatnonzero(np.diff(station[order])) + 1):
            name = names[station[index[0]]]
            settle = partial(_settle, own, name, frame.options, account)
            yield int(station[index[0]]), record_of(name, rows.take(index), rule, frame.options, settle, frame.stamps)


def _settle(
    parts: Sequence[Packed], name: str, options: GaugeOptions, account: Account, rows: Listed, step: int
) -> Listed:
    def describe(row: int) -> Row:
        return parts[rows.part[row]].row(name, in_words(rows.second[row] // 60, step), rows.line[row])

    found: Settled = settled(rows.second, rows.amount, options.conflicts or "refuse", describe)
    account.repeats += found.repeats
    account.disputed[name] += len(found.disputed)
    return rows.take(found.kept)


def hours_late(record: Record, options: GaugeOptions) -> int:
    """Return the seconds by which the days, to which a record's shorter steps are summed, end after midnight."""
    ends = next(hours for hours in (options.day_ends, record.day_ends, 24) if hours is not None)
    return round((ends - 24) * HOUR)


def irregular_block(parts: Sequence[Packed], block: int, frame: Frame, axis: Axis) -> tuple[Floats, Account]:
    """Return a block's rain in each step, from the interval that each of its rows covers."""
    names, account = frame.stations(block), Account()
    layers: dict[int, list[Floats]] = defaultdict(list)
    for row, record in records_in(parts, block, frame, account):
        late = hours_late(record, frame.options) if axis.step == WHOLE_DAY else 0
        for rain, dry in ((record.days, None), (record.timed.shifted(-late), record.dry.shifted(-late))):
            if len(rain.end):
                is_impossible = rain.amount > rain_units.most_mm(np.maximum(rain.end - rain.start, 0) / 60)
                laid = laid_out(rain.take(~is_impossible), axis, dry)
                layers[row].append(laid.values.round(4))
                account.lost, account.impossible = (
                    account.lost.plus(laid.lost),
                    account.impossible + is_impossible.sum(),
                )
                if axis.step < WHOLE_DAY and len(laid.totals.end):
                    earlier = account.totals.get(names[row], Intervals.none())
                    account.totals[names[row]] = earlier.joined(laid.totals)
    values = np.full((len(names), axis.steps), np.nan)
    for row, own in layers.items():
        values[row] = own[0] if len(own) == 1 else _overlaid(own, names[row], axis, frame.options, account)
    return values, account


def _overlaid(layers: list[Floats], name: str, axis: Axis, options: GaugeOptions, account: Account) -> Floats:
    """Join the records that one station has in several formats, or at several steps."""
    stack = np.array(layers[::-1] if options.conflicts == "last" else layers)
    is_disputed = np.fmax.reduce(stack) - np.fmin.reduce(stack) > _AGREEING_MM
    if is_disputed.any() and (options.conflicts or "refuse") == "refuse":
        moment = in_words((axis.first + axis.step * int(is_disputed.argmax())) // 60, axis.step // 60)
        raise InputError(
            f"Station {name} has records of different kinds, which disagree on {moment}. Leave one out, or set "
            "--conflicts to first, last or missing."
        )
    account.disputed[name] += int(is_disputed.sum())
    chosen = stack[np.isfinite(stack).argmax(0), np.arange(axis.steps)]
    return np.where(is_disputed & (options.conflicts == "missing"), np.nan, chosen)
