"""What the reader of any format returns, and the steps that all of them share."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dtc.io.cf import intervals, rain_units
from dtc.io.cf.accumulation import DAY
from dtc.io.cf.intervals import WHOLE_DAY
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.tables.delimited import MISSING, Table, categorical
from dtc.io.tables.points import coordinates
from dtc.messages import InputError, listed, note, warn
from dtc.numerics.typing import Bools, Floats, Ints

TRACES, PRESUMED, ESTIMATES = "traces, as dry", "days presumed dry", "estimates"
BY_FILE = "named after its file or sheet"
SYNOPTIC = "days made from synoptic reports, with source flag S"
KEPT = (TRACES, PRESUMED, ESTIMATES, SYNOPTIC)
FAILED, MULTI_DAY, BLANK = "failed a quality check", "totals over several days", "without a value"


class Unit(NamedTuple):
    factor: float
    is_rate: bool
    words: str  # the unit, and why
    running: bool = False

    @classmethod
    def stated(cls, unit: str | None, why: str, options: GaugeOptions, where: str) -> "Unit":
        """Return the unit that the file states, unless the user has given another."""
        words = f"{options.units} (from --units)" if options.units else f"{unit} ({why})"
        return cls(*rain_units.gauge_unit(unit, options.units, where), words, bool(options.running))

    @classmethod
    def fixed(cls, unit: str, source: str, options: GaugeOptions) -> "Unit":
        """Return a provider's fixed unit. The user's unit does not change it, as that may be meant for other files."""
        if options.running:
            raise InputError(f"{source} is never a running total. Leave out --running.")
        own = rain_units.rain_unit(unit, None, source)
        if options.units and rain_units.rain_unit(None, options.units, source) != own:
            warn(f"{source} is always in {unit}, so --units={options.units} is not applied to it.")
        return cls(*own, f"{unit} (the format's unit)")


@dataclass
class Amounts:
    """A column's numbers in its own unit, with counts of what was kept or set aside, by reason."""

    values: Floats
    tally: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, table: Table, column: str, options: GaugeOptions, codes: tuple[float, ...] = ()) -> "Amounts":
        faint = [cell.lower() for cell in table.distinct(column) if re.fullmatch(r"<\s*0?[.,]\d+", cell)]
        traces = rain_units.TRACE | dict.fromkeys(faint, 0.0)
        words = traces | {code.lower(): np.nan for code in options.codes}
        for cell in table.distinct(column):
            if re.fullmatch(r"[^\W\d]+|[*/?#]+", cell) and cell.lower() not in words and cell.lower() not in MISSING:
                remedy = f"If it means that the amount is missing, give --missing={cell[:60]}."
                table.refuse(column, cell, f"is not a plain number. {remedy}")
        values = table.numbers(column, words)
        numbers = [float(code) for code in options.codes if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", code)]
        amounts = cls(np.where(np.isin(values, [*codes, *numbers]), np.nan, values))
        amounts.tally[BLANK] = int(np.isnan(amounts.values).sum())
        amounts.count(table.is_any(column, traces), TRACES)
        return amounts

    def count(self, rows: Bools, what: str) -> None:
        self.tally[what] += int((rows & ~np.isnan(self.values)).sum())

    def set_aside(self, rows: Bools, reason: str) -> None:
        self.count(rows, reason)
        self.values[rows] = np.nan

    def mark_dry(self, rows: Bools, what: str) -> None:
        """Set the rows that a flag marks as dry to zero, whether their cells hold a zero or nothing."""
        rows = rows & ~(self.values > 0)
        self.tally[BLANK] -= int(np.isnan(self.values[rows]).sum())
        self.values[rows] = 0.0
        self.count(rows, what)


class Mark(IntEnum):
    """A flag that bears on the time around its row."""

    NONE = 0
    OPENS = 1  # a gap in the record, or an accumulation
    CLOSES = 2  # a gap
    TOTAL = 3  # the amount fell since the row that opened the accumulation


class Rule(NamedTuple):
    """What a format says of the interval that each of its rows covers."""

    minutes: int | None = None  # its length, or None if only the spacing of the rows can tell
    stamps: str | None = None  # the point of it that a row's time marks
    unlisted: str | None = None  # as the option; or "dry by month", if a month has rows; or "dry if few are"
    has_specials: bool = False  # rows between the hourly reports hold the rain so far in their hour
    has_lengths: bool = False  # each row states its own length, which stands in the place of its mark
    lacks_flags: bool = False  # totals over gaps are there, but are not marked
    may_run: bool = False  # the values decide whether they are a running total
    running: bool = False
    is_rate: bool = False
    dated: bool = True

    def day_ends(self, clock: int) -> float | None:
        """Return the hour at which a day ends whose total is stamped so many seconds after midnight, if known."""
        hour = minute_of(np.array(clock)).item() / 60
        return (hour or 24.0) if self.stamps == "end" else 24 + hour if self.stamps == "start" and hour else None


class Times(NamedTuple):
    days: np.ndarray
    seconds: Ints | None = None  # from midnight, as written
    rule: Rule = Rule(DAY)
    offsets: Ints | int | None = None  # minutes by which the times are ahead of UTC
    day_ends: Floats | float | None = None  # hours from the midnight that starts a row's date, or NaN
    hints_at_end: bool = False  # sub-daily steps are probably stamped at their end

    def each(self, spread: Callable[[np.ndarray], np.ndarray]) -> "Times":
        """Repeat or select the rows."""
        return Times(*(spread(one) if isinstance(one, np.ndarray) else one for one in self))  # type: ignore[arg-type]


class Pace(NamedTuple):
    """The regular step that each of some rows covers."""

    step: int  # minutes
    phase: int = 0
    offset: int | None = None


class Sparseness(NamedTuple):
    """The evidence that a table lists only the steps with rain."""

    wet: int = 0
    dry: int = 0
    listed: int = 0  # minutes
    spanned: int = 0

    @property
    def lists_only_rain(self) -> bool:
        return bool(self.wet >= 20 and self.dry <= 0.05 * self.wet and self.listed < 0.7 * self.spanned)


def minute_of(second: Ints) -> Ints:
    """Drop the seconds, unless a logger wrote its row just before the full minute."""
    return (second + 10) // 60


def day_of(second: Ints, stamps: str | None) -> Ints:
    """Return the day number of daily totals: their date, unless they are stamped at the midnight that ends them."""
    return (second - 60 if stamps == "end" else second) // WHOLE_DAY


@dataclass(frozen=True)
class Rows:
    name: str
    source: str  # the format, the column, the unit and why
    station: pd.Categorical
    second: Ints  # since 1970, as written
    amount: Floats  # mm or, for a rate, mm a day
    line: Ints
    rule: Rule
    marks: Ints | None
    offsets: Ints | None
    day_ends: Floats | None
    hints_at_end: bool
    pace: Pace | None
    sparseness: Sparseness
    facts: pd.DataFrame  # by station
    tally: Counter[str]
    screened: rain_units.Screened

    @classmethod
    def of(
        cls,
        name: str,
        what: str,
        station: pd.Categorical,
        times: Times,
        amounts: Amounts,
        unit: Unit,
        line: Ints,
        facts: pd.DataFrame | None = None,
        marks: Ints | None = None,
    ) -> "Rows":
        if unit.running and unit.is_rate:
            raise InputError(f"{name} holds a rate, so it cannot be a running total. Check its unit, or --running.")
        rule = times.rule._replace(running=unit.running, is_rate=unit.is_rate)
        second = times.days.astype("datetime64[s]").astype(np.int64)
        if times.seconds is not None:
            second += np.minimum(times.seconds, WHOLE_DAY - 1)  # so that a daily total at 24:00 keeps its date
        millimetres = amounts.values * (unit.factor * 24 if unit.is_rate else unit.factor)
        amount, screened = rain_units.screen(millimetres, DAY, unit.running or unit.is_rate or rule.may_run)
        offsets, day_ends = (
            None if one is None else np.broadcast_to(one, len(second)) for one in (times.offsets, times.day_ends)
        )
        pace = None if marks is not None and marks.any() else _pace(station, second, amount, rule, offsets)
        if pace == Pace(DAY) and day_ends is None and len(second):
            day_ends = np.full(len(second), hour) if (hour := rule.day_ends(second[0] % WHOLE_DAY)) else None
        hints_at_end = times.hints_at_end or (times.seconds is not None and WHOLE_DAY in times.seconds)
        sparseness = _sparseness(station, second, amount, amounts.tally[TRACES], rule)
        return cls(
            *(name, f"{what} in {unit.words}", station, second, amount, line, rule, marks, offsets, day_ends),
            *(hints_at_end, pace, sparseness, pd.DataFrame() if facts is None else facts, amounts.tally, screened),
        )

    @property
    def minute(self) -> Ints:
        """The time of each row on a regular axis."""
        return DAY * day_of(self.second, self.rule.stamps) if self.pace == Pace(DAY) else minute_of(self.second)

    def take(self, kept: Bools) -> "Rows":
        own: dict[str, Any] = {name: one[kept] for name, one in vars(self).items() if isinstance(one, np.ndarray)}
        return replace(self, station=self.station[kept].remove_unused_categories(), **own)


def gaps_between(station: pd.Categorical, moments: Ints) -> tuple[Ints, Ints]:
    """Return the gap from each row to the next row of the same station, and that station's code."""
    keys = np.sort(station.codes.astype(np.int64) * 2**40 + moments - moments.min(initial=0))
    same = np.diff(keys >> 40) == 0
    return np.diff(keys)[same], (keys[1:] >> 40)[same]


def _pace(station: pd.Categorical, second: Ints, amount: Floats, rule: Rule, offsets: Ints | None) -> Pace | None:
    """Return the one step that each row covers, or None if that needs a look at each station's whole record."""
    is_special = rule.running or rule.may_run or rule.has_specials or rule.lacks_flags or rule.has_lengths
    if is_special or rule.unlisted not in (None, "missing"):
        return None
    if rule.minutes == DAY or not len(second) or (rule.minutes is None and not np.ptp(second % WHOLE_DAY)):
        return Pace(DAY)
    minute = minute_of(second)
    gaps, owner = gaps_between(station, minute)
    gaps, owner, is_repeat = gaps[gaps > 0], owner[gaps > 0], gaps == 0
    if rule.minutes is None and (not len(gaps) or gaps.min() * 60 >= intervals.NEARLY_A_DAY):
        return Pace(DAY) if len(gaps) else None
    step = rule.minutes or int(gaps.min())
    if DAY % step or np.ptp(minute % step) or (offsets is not None and np.ptp(offsets)):
        return None
    if rule.minutes is None and (step in (1, DAY // 2) or gaps.max() > step):
        is_hole = gaps > step
        is_coarser = is_hole & ((gaps == DAY) | (2 * intervals.run_lengths(gaps) >= intervals.SUSTAINED_GAPS))
        has_own_step = np.bincount(owner, is_hole) >= np.maximum(np.bincount(owner) / 2, 1)
        may_be_tips = step == 1 and (is_repeat.any() or (amount == 0).mean() < 0.5)
        if is_coarser.any() or has_own_step.any() or may_be_tips or step == DAY // 2 or (step >= 180 and is_hole.any()):
            return None
    return Pace(step, int(minute[0] % step), None if offsets is None else int(offsets[0]))


def _sparseness(station: pd.Categorical, second: Ints, amount: Floats, traces: int, rule: Rule) -> Sparseness:
    if rule.minutes or rule.running or rule.may_run or rule.unlisted:
        return Sparseness()
    wet, dry = int((amount > 0).sum()) + traces, int((amount == 0).sum()) - traces
    gaps = gaps_between(station, minute_of(second))[0] if dry <= wet / 2 else second[:0]
    gaps = gaps[gaps > 0]
    usual = intervals.commonest(gaps) if len(gaps) else 0
    return Sparseness(wet, dry, int(np.minimum(gaps, usual).sum()), int(gaps.sum()))


def one_station(name: str, rows: int) -> pd.Categorical:
    return categorical(np.zeros(rows, np.int8), np.array([name], object))


def stations_in(table: Table, column: str, prefix: str = "") -> pd.Categorical:
    if "" in (names := table.distinct(column)):
        table.refuse(column, "", "is empty. Give every row its station.")
    codes, names = pd.factorize(np.array([name.removeprefix(prefix) for name in names], object))
    return categorical(table.spread(column, codes), names)


def melted(table: Table, names: list[str]) -> Table:
    """Return these columns' cells, row by row, as the one column `amount`."""
    codes, cells = pd.factorize(np.concatenate([np.array(table.distinct(name), object) for name in names]))
    firsts = np.cumsum([0, *(len(table.distinct(name)) for name in names)])
    index = np.column_stack([table.cells[name].cat.codes.to_numpy() + firsts[at] for at, name in enumerate(names)])
    amounts = pd.DataFrame({"amount": categorical(codes[index.ravel()], cells)}, table.cells.index.repeat(len(names)))
    return replace(table, cells=amounts)


def named_after_file(name: str) -> str:
    file, _, sheet = name.partition(", sheet ")
    stem = re.sub(r"(?i)(\.(csv|tsv|txt|dat|xlsx|parquet))?(\.(gz|bz2))?$", "", re.split(r"[/\\]", file)[-1])
    return sheet or stem


def facts_in(
    table: Table, station: pd.Categorical, elevation: str | None = None, name: str | None = None
) -> pd.DataFrame:
    """Return each station's coordinates, elevation and name, from the last row that gives them."""
    columns = {axis: values.values for axis, values in coordinates(table).items()}
    columns |= {"elev_m": table.numbers(elevation)} if elevation else {}
    columns |= {"name": table.text(name)} if name else {}
    if not columns:
        return pd.DataFrame()
    by_station = pd.DataFrame(columns).groupby(station.codes)
    if "lon" in columns and (moved := (by_station[["lon", "lat"]].nunique() > 1).any(axis=1)).any():
        note(f"{table.name}: used the last of several positions for {listed(station.categories[moved.index[moved]])}.")
    last = by_station.last()
    return last.set_axis(station.categories[last.index])
