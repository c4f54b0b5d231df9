"""The options for reading a gauge file. `open_gauges` describes each of them."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dtc.checks import one_of, whole, within, words
from dtc.io.cf.accumulation import DAY, STAMPS
from dtc.io.cf.durations import parse_durations
from dtc.io.cf.zones import standard_offset
from dtc.messages import InputError

MOST_SKIPPED = 10_000


def step_minutes(time_step: str | None) -> int | None:
    """Parse the option for the time step."""
    if time_step is None:
        return None
    hours, *others = parse_durations(time_step, "--time-step")
    minutes = round(60 * hours)
    if others or not minutes or abs(minutes - 60 * hours) > 0.01 or DAY % minutes:
        raise InputError(f"--time-step={time_step}: give whole minutes that divide a day, such as 5min, 1h or 1d.")
    return minutes


def require_encoding(encoding: str | None) -> None:
    try:
        "-".encode(codecs.lookup(encoding or "utf-8").name)
    except (LookupError, UnicodeError):
        raise InputError(f"--encoding={encoding} is not known. Give one such as cp1251, shift_jis or gbk.") from None


def names_in(option: str | Sequence[str] | None) -> list[str]:
    """Split a list of columns' names, keeping their order and any blanks."""
    return [str(name).strip() for name in (option.split(",") if isinstance(option, str) else option or ())]


@dataclass(frozen=True)
class GaugeOptions:
    units: str | None = None
    variable: str | None = None
    date_order: str | None = None
    station_column: str | None = None
    date_column: str | Sequence[str] | None = None
    layout: str | None = None
    missing: str | Sequence[str | float] | None = None
    where: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None
    conflicts: str | None = None
    stamps: str | None = None
    running: bool | None = None
    skip_rows: int | None = None
    columns: str | Sequence[str] | None = None
    date_format: str | None = None
    encoding: str | None = None
    unlisted: str | None = None
    time_step: str | None = None
    day_ends: float | None = None
    zone: str | float | None = None
    only: tuple[str, ...] | None = None  # the stations to keep

    def __post_init__(self) -> None:
        one_of("layout", self.layout or "long", ("long", "wide"))
        one_of("conflicts", self.conflicts or "refuse", ("refuse", "first", "last", "missing"))
        one_of("stamps", self.stamps or "end", tuple(STAMPS))
        one_of("unlisted", self.unlisted or "dry", ("dry", "missing"))
        whole(0, MOST_SKIPPED)("skip_rows", self.skip_rows or 0)
        within(0, 48)("day_ends", self.day_ends or 0)
        standard_offset(self.zone or 0)
        step_minutes(self.time_step)
        require_encoding(self.encoding)
        if wrong := [column for column, values in self.filters.items() if not values]:
            raise InputError(f"--where={wrong[0]}: give a column and the values to keep, as in quality=good,unchecked.")

    @property
    def codes(self) -> tuple[str, ...]:
        return words(self.missing) or ()

    @property
    def filters(self) -> dict[str, tuple[str, ...]]:
        if isinstance(self.where, Mapping):
            return {column: words(values) or ("",) for column, values in self.where.items()}
        items = [self.where] if isinstance(self.where, str) else self.where or ()
        split = (item.partition("=") for item in items)
        return {name.strip(): tuple(map(str.strip, rest.split(","))) if sign else () for name, sign, rest in split}
