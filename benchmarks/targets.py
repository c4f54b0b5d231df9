"""Print figures beside their targets, and fail on a miss."""

import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import psutil
from dask.system import CPU_COUNT

from dtc.cluster.threads import serial_blas

ESS_METHOD = "least bulk ESS a CPU-second, on one thread"


class Figure(NamedTuple):
    name: str
    value: str
    target: str = ""
    met: bool = True
    peer: str = ""  # what a ratio is taken against; it puts the figure in the table of `speed`
    method: str = ""

    @property
    def verdict(self) -> str:
        return f"{self.target}: {'met' if self.met else 'MISSED'}" if self.target else ""

    def against(self, peer: str, method: str) -> "Figure":
        return self._replace(peer=peer, method=method)


Study = Callable[[], Iterator[Figure]]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    with serial_blas():
        start = time.process_time()
        result = function(*arguments)
        return time.process_time() - start, result


def peak_gigabytes() -> float:
    """Of this process alone. On Linux, getrusage also counts the parent's peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def gathered(studies: Iterable[Study], log: TextIO) -> list[Figure]:
    figures = []
    for study in studies:
        print(f"\n## {study.__name__}", file=log, flush=True)
        for figure in study():
            print(
                f"{figure.name}: {figure.value}" + f"  [{figure.verdict}]" * bool(figure.target), file=log, flush=True
            )
            figures.append(figure)
    return figures


def fail_on_a_miss(figures: list[Figure]) -> None:
    if missed := [figure.name for figure in figures if not figure.met]:
        sys.exit(f"\nMissed: {'; '.join(missed)}")


def hardware() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    processor, memory = named[1] if named else platform.machine(), psutil.virtual_memory().total / 1e9
    return f"{CPU_COUNT} cores of {processor}, {memory:.0f} GB, {platform.system()}, Python {platform.python_version()}"


def table(figures: list[Figure]) -> str:
    """The ratios, in Markdown."""
    rows = [("Work", "Ratio", "Against", "Method", "Target"), ("---",) * 5]
    rows += [(one.name, one.value, one.peer, one.method, one.verdict) for one in figures if one.peer]
    return "\n".join([f"On {hardware()}:", "", *(f"| {' | '.join(row)} |" for row in rows)])
