"""Checks of settings that all models share. Each names the option as the command line spells it."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any

from dtc.messages import InputError

Limit = Callable[[str, Any], Any]  # from a keyword and its value, the value to use; or it raises InputError
_MM_IN = {"mm": 1.0, "cm": 10.0, "in": 25.4, "inch": 25.4, "inches": 25.4, "": 1.0}


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        bounds = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"--{name.replace('_', '-')} must be a whole number, {bounds}, not {value}.")
    return int(value)


def number_within(name: str, value: object, least: float, most: float) -> float:
    if not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"--{name.replace('_', '-')} must be a number from {least:g} to {most:g}, not {value}.")
    return float(value)


def whole(least: int, most: float = math.inf) -> Limit:
    return functools.partial(whole_number, least=least, most=most)


def within(least: float, most: float) -> Limit:
    return functools.partial(number_within, least=least, most=most)


def above(least: float) -> Limit:
    """Return the limit of one number, or of a list such as "25,100"."""

    def check(name: str, value: Any) -> tuple[float, ...]:
        if not (parsed := numbers(value)) or not all(least < number < math.inf for number in parsed):
            raise InputError(f"--{name.replace('_', '-')} must be finite numbers above {least:g}, not {value}.")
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
    if not parsed or not all(0 < depth < math.inf for depth in parsed):
        raise InputError(f"--{name} must be finite numbers above 0, in mm or with a unit as in 1in, not {value}.")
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
    except (TypeError, ValueError):
        return ()


def year_span(name: str, value: object, example: str = "2081-2100", digits: int = 1) -> tuple[int, int]:
    """Return the first and last year of "1950-2024" or of a pair. Each year needs at least `digits` digits."""
    text = "-".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    match = re.fullmatch(rf"\s*(\d{{{digits},4}})\s*-\s*(\d{{{digits},4}})\s*", text)
    if not match or int(match[1]) > int(match[2]):
        raise InputError(f"--{name.replace('_', '-')}={text}: give the first and the last year, as in {example}.")
    return int(match[1]), int(match[2])
