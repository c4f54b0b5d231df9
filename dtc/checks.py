"""Checks of settings that all models share. Each names the option as the command line spells it."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from dtc.messages import InputError

MOST_DEPTH_MM = 10_000
Limit = Callable[[str, Any], Any]  # from a keyword and its value, the value to use; or it raises InputError
_MM_IN = {"mm": 1.0, "cm": 10.0, "in": 25.4, "inch": 25.4, "inches": 25.4, "": 1.0}

_MOST_LISTED = 10_000
MOST_YEARS = 1e9  # of a return period
MOST_FOLDS = 1_000_000


@dataclass(frozen=True)
class Bounds:
    """The limit of one number. `kind` converts it; without one, the number is kept as it was given."""

    least: float
    most: float
    kind: type | None

    def __str__(self) -> str:
        return f"from {_written(self.least)} to {_written(self.most)}"

    def __call__(self, name: str, value: Any) -> Any:
        is_number = isinstance(value, Integral if self.kind is int else Real)
        if not (is_number and self.least <= value <= self.most):
            what = "a whole number," if self.kind is int else "a number"
            raise InputError(f"--{name.replace('_', '-')} must be {what} {self}, not {_quoted(value)}.")
        return self.kind(value) if self.kind else value


def _written(bound: float) -> str:
    if isinstance(bound, int) and bound > 2**53:
        return f"2^{bound.bit_length() - 1}"
    return f"{bound:,.10f}".rstrip("0").rstrip(".") if bound == 0 or 1e-9 < abs(bound) < 1e10 else f"{bound:g}"


def _quoted(value: object) -> str:
    return "one so large" if isinstance(value, int) and abs(value) > 10**60 else str(value)[:80]


def whole(least: int, most: int) -> Bounds:
    return Bounds(least, most, int)


def within(least: float, most: float) -> Bounds:
    return Bounds(least, most, float)


def above(least: float, most: float = sys.float_info.max) -> Limit:
    """Return the limit of one number, or of a list such as "25,100"."""

    def check(name: str, value: Any) -> tuple[float, ...]:
        option, parsed = f"--{name.replace('_', '-')}", numbers(value)
        if not parsed or not all(least < number <= most for number in parsed):
            bounds = f"above {least:g}" + (f" and up to {_written(most)}" if most < sys.float_info.max else "")
            raise InputError(f"{option} must be finite numbers {bounds}, not {_quoted(value)}.")
        if len(parsed) > _MOST_LISTED:
            raise InputError(f"{option} has {len(parsed):,} numbers. Give at most {_MOST_LISTED:,}.")
        return parsed

    return check


def millimetres(value: Any) -> float:
    """Return a depth in mm from a number of mm, or from text such as "1in" or "2.5 cm". Raise ValueError otherwise."""
    if isinstance(value, Real):
        return float(value)
    match = re.fullmatch(rf"(.*?)\s*({'|'.join(_MM_IN)})", str(value).strip().lower(), re.DOTALL)
    assert match
    return round(float(match[1]) * _MM_IN[match[2]], 10)


def depths(name: str, value: Any) -> tuple[float, ...]:
    """Return the distinct depths of "10,1in" or of a sequence, in mm and in ascending order. Each must be above 0."""
    try:
        parsed = tuple(sorted({millimetres(word) for word in words(value) or ()}))
    except ValueError:
        parsed = ()
    if not parsed or not all(0 < depth <= MOST_DEPTH_MM for depth in parsed):
        raise InputError(
            f"--{name} must be above 0 and at most 10,000 mm, in mm or with a unit as in 1in, not {value}."
        )
    return parsed


def parsed_by(parse: Callable[[Any], object]) -> Limit:
    """Return the limit of a value that `parse` must accept. The value itself is kept."""

    def check(_: str, value: Any) -> Any:
        parse(value)
        return value

    return check


def words(value: object) -> tuple[str, ...] | None:
    """Return the distinct items of "a,b", of a sequence or of one number, in order. Return None if there are none."""
    if value is None:
        return None
    parts = value if isinstance(value, Iterable) and not isinstance(value, str) else str(value).split(",")
    return tuple(dict.fromkeys(filter(None, (str(part).strip() for part in parts)))) or None


def one_of(name: str, value: object, choices: Sequence[str | None]) -> None:
    if value not in choices:
        raise InputError(f"--{name.replace('_', '-')}={value}: choose among {', '.join(filter(None, choices))}.")


def numbers(value: str | float | Iterable[float]) -> tuple[float, ...]:
    """Return the distinct numbers of "25,100" or of a sequence in ascending order; none if any is not a number."""
    try:
        parts = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
        return tuple(sorted({float(part) for part in parts}))
    except (OverflowError, TypeError, ValueError):
        return ()


def year_span(name: str, value: object, example: str = "2081-2100", digits: int = 1) -> tuple[int, int]:
    """Return the first and last year of "1950-2024" or of a pair. Each year needs at least `digits` digits."""
    text = "-".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    match = re.fullmatch(rf"\s*(\d{{{digits},4}})\s*-\s*(\d{{{digits},4}})\s*", text)
    if not match or int(match[1]) > int(match[2]):
        raise InputError(f"--{name.replace('_', '-')}={text}: give the first and the last year, as in {example}.")
    return int(match[1]), int(match[2])
