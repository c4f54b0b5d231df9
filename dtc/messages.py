"""What dtc tells its user: errors, warnings and notes."""

import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("dtc")
_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


class InputError(ValueError):
    """The input or a setting cannot be used. The message names the place, the cause and the remedy."""


class DtcWarning(UserWarning):
    """The result was made, but may not be what the user wants."""


def warn(message: str) -> None:
    for heard in _listeners.get():
        heard.append(message)
    warnings.warn(message, DtcWarning, stacklevel=3)


@contextmanager
def listening() -> Iterator[list[str]]:
    """Yields a list that gathers the warnings given meanwhile, whether or not they are shown."""
    heard: list[str] = []
    token = _listeners.set((*_listeners.get(), heard))
    try:
        yield heard
    finally:
        _listeners.reset(token)


def note(message: str) -> None:
    """Say what was read, assumed or chosen."""
    log.info("%s", message)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
