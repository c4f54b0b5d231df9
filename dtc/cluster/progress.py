"""Progress on standard error: a live bar on a terminal, an occasional line in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dtc.messages import log

_SECONDS_BETWEEN_LINES = 5.0


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call as each of `total` tasks ends. Nothing is shown without a label, or if notes are off."""
    if label and log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

        columns = (label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            row = bar.add_task(label, total=total)
            yield lambda: bar.advance(row)
        return

    done, last_line = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last_line
        done += 1
        if label and time.monotonic() - last_line > _SECONDS_BETWEEN_LINES:
            log.info("%s: %s of %s", label, f"{done:,}", f"{total:,}")
            last_line = time.monotonic()

    yield advance
