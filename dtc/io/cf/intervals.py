"""Lay amounts of rain, each with the interval that it covers, on a regular time axis. All times are in seconds."""

from typing import NamedTuple

import numpy as np

from dtc.messages import counted, warn
from dtc.numerics.typing import Bools, Floats, Ints

MINUTE, HOUR, WHOLE_DAY = 60, 3600, 86_400
NEARLY_A_DAY = 20 * HOUR  # readings this far apart are daily, although their hour may vary
SUSTAINED_GAPS, SUSTAINED_DAYS = 12, 3  # so many equal gaps in a row are a time step, and not missing rows
_ROUND_STEPS = MINUTE * np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 360, 720, 1440])
_SHORT = 4  # an interval counts in the step that holds its middle if that step is this many times as long
_NEARBY = 2 * WHOLE_DAY


class Intervals(NamedTuple):
    """Amounts, NaN where missing, that fell from `start` to `end`. A bucket's tip is an interval of no length."""

    start: Ints
    end: Ints
    amount: Floats

    @classmethod
    def none(cls) -> "Intervals":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))

    @classmethod
    def dry(cls, start: Ints, end: Ints) -> "Intervals":
        return cls(start, end, np.zeros(len(start))).take(end > start)

    @classmethod
    def stamped(cls, time: Ints, length: Ints | int, amount: Floats, stamps: str) -> "Intervals":
        """Build the intervals whose "start", "middle" or "end" is at `time`."""
        start = time - {"start": 0, "middle": length // 2, "end": length}[stamps]
        return cls(start, start + length, amount)

    def take(self, index: Ints | Bools) -> "Intervals":
        return Intervals(self.start[index], self.end[index], self.amount[index])

    def joined(self, other: "Intervals") -> "Intervals":
        return Intervals(
            np.append(self.start, other.start), np.append(self.end, other.end), np.append(self.amount, other.amount)
        )

    def shifted(self, seconds: int) -> "Intervals":
        return Intervals(self.start + seconds, self.end + seconds, self.amount)


class Axis(NamedTuple):
    first: int  # the start of the first step
    step: int
    steps: int

    @classmethod
    def over(cls, start: int, end: int, step: int, phase: int = 0) -> "Axis":
        """Return the axis that covers a span with steps that start `phase` seconds after multiples of `step`."""
        first = start - (start - phase) % step
        return cls(first, step, max(1, -((first - end) // step)))


class Lost(NamedTuple):
    """The rain that was read, but that no step of the result holds."""

    amounts: int = 0
    mm: float = 0.0
    largest: float = 0.0

    @classmethod
    def of(cls, amounts: Floats) -> "Lost":
        wet = amounts[amounts > 0]
        return cls(len(wet), float(wet.sum()), float(wet.max(initial=0)))

    def plus(self, other: "Lost") -> "Lost":
        return Lost(self.amounts + other.amounts, self.mm + other.mm, max(self.largest, other.largest))

    def report(self, where: str, remedy: str = "") -> None:
        if self.amounts:
            warn(
                f"{where}: left out {counted(self.amounts, 'amount')} of rain, {self.mm:,.1f} mm in all and up to "
                f"{self.largest:,.1f} mm. Each fell over several time steps, or in a step that is only partly "
                f"observed, and those steps are missing. {remedy}".strip()
            )


class Laid(NamedTuple):
    values: Floats  # one for each step
    lost: Lost
    totals: Intervals  # those that cover several whole steps, and so may still count in a longer one


def laid_out(rain: Intervals, axis: Axis, dry: Intervals | None = None) -> Laid:
    """Sum the intervals to steps. A step has a value only if known amounts and `dry` spells cover it exactly once.

    No amount is ever divided: the steps under a longer interval are missing, even if its amount is zero.
    """
    rain = rain.take(~np.isnan(rain.amount))
    start, end = rain.start - axis.first, rain.end - axis.first
    length, step_of = end - start, (start + end - 1) // (2 * axis.step)
    is_inside = (start >= step_of * axis.step) & (end <= (step_of + 1) * axis.step)
    fits = (is_inside | (_SHORT * length <= axis.step)) & (step_of >= 0) & (step_of < axis.steps)
    dry = (Intervals.none() if dry is None else dry).shifted(-axis.first)
    edges = axis.step * np.arange(axis.steps + 1)
    covered = _time_since(np.append(start[fits], dry.start), edges) - _time_since(np.append(end[fits], dry.end), edges)
    complete = np.diff(covered) == axis.step
    sums = np.bincount(step_of[fits], rain.amount[fits], axis.steps)
    counts = fits & complete[step_of.clip(0, axis.steps - 1)]
    is_total = (length > axis.step) & (start % axis.step == 0) & (end % axis.step == 0)
    return Laid(np.where(complete, sums, np.nan), Lost.of(rain.amount[~counts]), rain.take(is_total))


def _time_since(moments: Ints, edges: Ints) -> Ints:
    """Return, for each edge, the sum of the times that have elapsed since each of the moments before it."""
    moments = np.sort(moments)
    before = np.searchsorted(moments, edges)
    return before * edges - np.append(0, moments.cumsum())[before]


def commonest(values: np.ndarray) -> int:
    """Return the most frequent value, or the least of several that are as frequent."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def run_lengths(values: np.ndarray) -> Ints:
    """Return, for each value, the length of the run of equal values in which it lies."""
    lengths = np.diff(np.flatnonzero(np.r_[True, values[1:] != values[:-1], True]))
    return np.repeat(lengths, lengths)[: len(values)]


def nearest_round_step(seconds: float) -> int:
    return int(_ROUND_STEPS[np.abs(np.log(_ROUND_STEPS / seconds)).argmin()])


def common_step(steps: Ints) -> int:
    """Return the shortest step of whole minutes that divides a day, and that each of these steps divides."""
    step = int(np.lcm.reduce(np.append(np.unique(steps), MINUTE)))
    return step if 0 < step < WHOLE_DAY and WHOLE_DAY % step == 0 else WHOLE_DAY


def step_for_uneven(lengths: Ints) -> int:
    """Return a step so long that nearly all of these uneven intervals are short beside it."""
    wanted = _SHORT * np.quantile(lengths, 0.99) if len(lengths) else HOUR
    return int(_ROUND_STEPS[min(np.searchsorted(_ROUND_STEPS, wanted), len(_ROUND_STEPS) - 1)])


def step_for(start: Ints, end: Ints) -> tuple[int, int]:
    """Return the shortest step that suits these ascending intervals, and its phase."""
    lengths = end - start
    sustained = lengths[(run_lengths(lengths) >= min(SUSTAINED_DAYS, len(lengths))) & (lengths <= WHOLE_DAY)]
    step = common_step(sustained) if 2 * len(sustained) >= len(lengths) else step_for_uneven(lengths)
    return step, commonest(start[lengths == step] % step) if step in lengths else 0


def steps_in_use(time: Ints) -> tuple[Ints, Bools]:
    """Return the gaps between ascending times, and whether each is a time step that the record keeps for a while."""
    gaps = np.diff(time)
    gaps = np.where(np.abs(gaps - WHOLE_DAY) <= WHOLE_DAY - NEARLY_A_DAY, WHOLE_DAY, gaps)
    runs, usual = run_lengths(gaps), commonest(gaps)
    least = np.where(gaps == WHOLE_DAY, SUSTAINED_DAYS, np.where(gaps == usual, 2, SUSTAINED_GAPS))
    in_use = (runs >= least) & (gaps <= WHOLE_DAY)
    return gaps, in_use if in_use.any() else gaps == usual


def lengths_by_spacing(time: Ints, stamps: str) -> Ints:
    """Return the length of time that each of two or more amounts covers, in a record whose step may change.

    An amount covers the gap to its neighbour, unless that is longer than the step in use there: then rows are missing.
    """
    if stamps != "end":
        return lengths_by_spacing(-time[::-1], "end")[::-1]
    gaps, in_use = steps_in_use(time)
    known, positions = np.flatnonzero(in_use), np.arange(len(gaps))
    earlier = gaps[known[(np.searchsorted(known, positions, "right") - 1).clip(0)]]
    later = gaps[known[np.searchsorted(known, positions).clip(max=len(known) - 1)]]
    longest = np.maximum(earlier, later)
    for step in np.unique(gaps[in_use & (gaps < WHOLE_DAY)])[1:]:  # some loggers report more often while it rains
        used = np.r_[time[0] - 2 * _NEARBY, time[1:][in_use & (gaps == step)], time[-1] + 2 * _NEARBY]
        after = np.searchsorted(used, time[1:])
        is_between = (used[after] - time[1:] <= _NEARBY) & (time[1:] - used[after - 1] <= _NEARBY)
        longest = np.where(is_between, np.maximum(longest, step), longest)
    is_covered = (gaps <= later) | ((gaps <= longest) & (longest < WHOLE_DAY))
    return np.append(later[0], np.where(is_covered, gaps, later))


def without_overlaps(start: Ints, end: Ints) -> Ints:
    """Return the positions of intervals that do not overlap, starting from the first that begins on a round time."""
    order = np.lexsort((end, start))
    if (start[order][1:] >= end[order][:-1]).all():
        return order
    length = commonest(end - start)
    is_round = (start % length == 0) & (end - start == length)
    if 2 * is_round.sum() * length > end.max() - start.min():
        order = order[is_round[order]]
    kept, reached = [], start.min()
    for position, first, last in zip(order.tolist(), start[order].tolist(), end[order].tolist(), strict=True):
        if first >= reached:
            kept.append(position)
            reached = last
    return np.array(kept)
