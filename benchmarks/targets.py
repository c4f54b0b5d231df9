"""Print figures beside their targets, and fail on a miss."""

import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dtc.cluster.threads import serial_blas


class Figure(NamedTuple):
    name: str
    value: str
    target: str = ""
    met: bool = True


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


def run(studies: Iterable[Study]) -> None:
    missed = []
    for study in studies:
        print(f"\n## {study.__name__}", flush=True)
        for figure in study():
            verdict = f"  [{figure.target}: {'met' if figure.met else 'MISSED'}]" if figure.target else ""
            print(f"{figure.name}: {figure.value}{verdict}", flush=True)
            missed += [figure.name] * (not figure.met)
    if missed:
        sys.exit(f"\nMissed: {'; '.join(missed)}")
