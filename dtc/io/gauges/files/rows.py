"""What the reader of any format returns, and the steps that all of them share."""

import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtc.io.cf import rain_units
from dtc.io.cf.accumulation import DAY
from dtc.io.gauges.files.options import GaugeOptions
from dtc.io.tables.delimited import Table, categorical
from dtc.io.tables.points import coordinates
from dtc.messages import InputError, listed, note, warn
from dtc.numerics.typing import Bools, Floats, Ints

TRACES, PRESUMED, ESTIMATES = "traces, as dry", "days presumed dry", "estimates"
BY_FILE = "named after its file or sheet"
KEPT = (TRACES, PRESUMED, ESTIMATES)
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
        values = table.numbers(column, traces | {code.lower(): np.nan for code in options.codes})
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


class Times(NamedTuple):
    days: np.ndarray
    minutes: Ints | None = None  # from midnight, if a station has several rows a day
    stamps: str | None = None  # the point of a step that its time marks, if the format says
    dated: bool = True


@dataclass(frozen=True)
class Rows:
    name: str
    source: str  # the format, the column, the unit and why
    station: pd.Categorical
    minute: Ints  # since 1970
    amount: Floats  # mm
    line: Ints
    step: int  # minutes
    stamps: str | None
    dated: bool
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
    ) -> "Rows":
        minute, step, stamps = times.days.astype("datetime64[m]").astype(np.int64), DAY, None
        if times.minutes is not None:
            step = _step(name, station, minute + times.minutes, line)
            if step < DAY:
                minute, stamps = minute + times.minutes, times.stamps or ("end" if DAY in times.minutes else None)
        millimetres = amounts.values * unit.factor * (step / 60 if unit.is_rate else 1)
        amount, screened = rain_units.screen(millimetres, step, unit.running)
        wet, dry = (amount > 0).sum(), (amount == 0).sum()
        if step < DAY and not unit.running and wet > 50 and dry < 0.05 * wet:
            warn(f"{name} seems to list only its wet steps. The rest are missing, not dry: add them as zeros.")
        facts = pd.DataFrame() if facts is None else facts
        source = f"{what} in {unit.words}"
        return cls(
            name, source, station, minute, amount, line, step, stamps, times.dated, facts, amounts.tally, screened
        )


def gaps_between(station: pd.Categorical, moments: Ints) -> tuple[Ints, Ints]:
    """Return the gap from each row to the next row of the same station, and that station's code."""
    keys = np.sort(station.codes.astype(np.int64) * 2**40 + moments - moments.min(initial=0))
    same = np.diff(keys >> 40) == 0
    return np.diff(keys)[same], (keys[1:] >> 40)[same]


def _step(name: str, station: pd.Categorical, minute: Ints, line: Ints) -> int:
    """Return the usual time step in minutes. Uneven or mixed steps are refused."""
    gaps, owner = gaps_between(station, minute)
    gaps, owner = gaps[gaps > 0], owner[gaps > 0]
    sizes, counts = np.unique(gaps, return_counts=True)
    step = int(sizes[counts.argmax()]) if len(gaps) else DAY
    if step >= 20 * 60:
        return DAY
    phases = minute % step
    odd = phases != np.bincount(phases).argmax()
    if DAY % step or odd.any():
        place = f", line {line[odd.argmax()]}" if DAY % step == 0 else ""
        raise InputError(
            f"{name}{place}: most rows are {step} minutes apart, but the steps do not divide a day evenly. Such "
            "reports may overlap; sum them to hours or days first."
        )
    shortest = pd.Series(gaps).groupby(owner).agg(["min", "size"])
    if len(coarse := shortest.index[(shortest["min"] > step) & (shortest["size"] >= 10)]):
        raise InputError(
            f"{name}: most rows are {step} minutes apart, but not those of {listed(station.categories[coarse])}. "
            "Give each length of step its own file."
        )
    return step


def one_station(name: str, rows: int) -> pd.Categorical:
    return categorical(np.zeros(rows, np.int8), np.array([name], object))


def stations_in(table: Table, column: str, prefix: str = "") -> pd.Categorical:
    if "" in (names := table.distinct(column)):
        table.refuse(column, "", "is empty. Give every row its station.")
    codes, names = pd.factorize(np.array([name.removeprefix(prefix) for name in names], object))
    return categorical(table.spread(column, codes), names)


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
