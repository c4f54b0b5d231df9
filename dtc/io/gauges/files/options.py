"""The options for reading a gauge file. `open_gauges` describes each of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dtc.checks import one_of, words
from dtc.io.cf.accumulation import STAMPS
from dtc.messages import InputError


@dataclass(frozen=True)
class GaugeOptions:
    units: str | None = None
    variable: str | None = None
    date_order: str | None = None
    station_column: str | None = None
    date_column: str | None = None
    layout: str | None = None
    missing: str | Sequence[str | float] | None = None
    where: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None
    conflicts: str | None = None
    stamps: str | None = None
    running: bool | None = None
    only: tuple[str, ...] | None = None  # the stations to keep

    def __post_init__(self) -> None:
        one_of("layout", self.layout or "long", ("long", "wide"))
        one_of("conflicts", self.conflicts or "refuse", ("refuse", "first", "last", "missing"))
        one_of("stamps", self.stamps or "end", tuple(STAMPS))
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
