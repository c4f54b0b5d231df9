"""Print figures beside their targets, and fail on any miss that is not known or is worse than its bound."""

import math
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import psutil
from dask.system import CPU_COUNT

from benchmarks.known_misses import KNOWN_MISSES, KnownMiss
from dtc.cluster.threads import serial_blas

ESS_METHOD = "smallest bulk ESS per CPU-second, on one thread"


class Figure(NamedTuple):
    name: str
    value: str
    target: str = ""
    met: bool = True
    peer: str = ""  # what a ratio is taken against; it puts the figure in the table of `speed`
    method: str = ""
    number: float = math.nan  # what a known miss's bound is compared with
    known: KnownMiss | None = None  # set by `gathered`

    @property
    def fails(self) -> bool:
        return not self.met and not (self.known and self.known.allows(self.number))

    @property
    def verdict(self) -> str:
        if not self.target:
            return ""
        if not self.known:
            return f"{self.target}: {'met' if self.met else 'MISSED'}"
        if self.met:
            return f"{self.target}: met, although it is listed as a known miss"
        side = "BEYOND" if self.fails else "within"
        return f"{self.target}: MISSED, a known miss {side} its bound of {self.known.bound}"

    def against(self, peer: str, method: str) -> "Figure":
        return self._replace(peer=peer, method=method)


Study = Callable[[], Iterator[Figure]]


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    with serial_blas():
        start = time.process_time()
        result = function(*arguments)
        return time.process_time() - start, result


def peak_gigabytes() -> float:
    """Return the peak memory of this process alone. On Linux, getrusage also counts the parent's peak."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def gathered(studies: Iterable[Study], log: TextIO, known: Sequence[KnownMiss] = KNOWN_MISSES) -> list[Figure]:
    """Run the studies, and print each figure. A known miss that its study no longer yields is itself a miss."""
    figures = []
    for study in studies:
        print(f"\n## {study.__name__}", file=log, flush=True)
        listed = {miss.figure: miss for miss in known if miss.study == study.__name__}
        for measured in study():
            figure = measured._replace(known=listed.pop(measured.name, None))
            verdict = f"  [{figure.verdict}]" if figure.target else ""
            print(f"{figure.name}: {figure.value}{verdict}", file=log, flush=True)
            figures.append(figure)
        figures += [Figure(name, f"{study.__name__} did not yield it", "as listed", met=False) for name in listed]
    return figures


def conclude(figures: list[Figure]) -> None:
    """Print the known misses, and exit with an error if any figure fails."""

    def line(figure: Figure) -> str:
        return f"\n- {figure.name}: {figure.value}  [{figure.verdict}]"

    if allowed := [f"{line(one)} {one.known.cause}" for one in figures if one.known and not (one.met or one.fails)]:
        print("\nKnown misses:", *allowed, sep="")
    if now_met := [line(one) for one in figures if one.known and one.met]:
        print("\nNow met. If that lasts, remove these from benchmarks/known_misses.py:", *now_met, sep="")
    if failed := [line(one) for one in figures if one.fails]:
        sys.exit(f"\nFailed:{''.join(failed)}")


def chosen(studies: Iterable[Study], names: list[str]) -> list[Study]:
    """Return the studies with these names, or all of them if none is named."""
    by_name = {study.__name__: study for study in studies}
    if unknown := [name for name in names if name not in by_name]:
        sys.exit(f"There is no study {', '.join(unknown)}. Choose among {', '.join(by_name)}.")
    return [by_name[name] for name in names or by_name]


def hardware() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", listing.read_text()) if listing.exists() else None
    processor, memory = named[1] if named else platform.machine(), psutil.virtual_memory().total / 1e9
    return f"{CPU_COUNT} cores of {processor}, {memory:.0f} GB, {platform.system()}, Python {platform.python_version()}"


def table(figures: list[Figure]) -> str:
    """Return the ratios as a Markdown table."""
    rows = [("Work", "Ratio", "Against", "Method", "Target"), ("---",) * 5]
    rows += [(one.name, one.value, one.peer, one.method, one.verdict) for one in figures if one.peer]
    return "\n".join([f"On {hardware()}:", "", *(f"| {' | '.join(row)} |" for row in rows)])
