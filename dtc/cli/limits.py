"""The limits of a command's options, which are those of its public function."""

from typing import Any

import dtc
from dtc.checks import Limit
from dtc.keywords import SHARED_LIMITS


def function_of(words: str) -> object:
    """Return the public function that a command calls, or None if there is none."""
    package, _, verb = words.partition(" ")
    if package == "screen":
        return dtc.screen
    owner, name = (dtc, f"open_{verb}") if package == "ingest" else (getattr(dtc, package, None), verb or "write")
    return getattr(owner, name, None)


def limits_of(words: str) -> dict[str, Limit]:
    return SHARED_LIMITS | getattr(function_of(words), "limits", {})


def check_limits(words: str, values: dict[str, Any]) -> None:
    """Refuse any of these values that is beyond its limits. Some commands read inputs before calling their function."""
    limits = limits_of(words) if values else {}
    for name in (name for name in values if name in limits):
        limits[name](name, values[name])
