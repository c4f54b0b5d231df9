"""Print figures beside their targets, and fail on a miss."""

import sys
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    value: str
    target: str = ""
    met: bool = True


Study = Callable[[], Iterator[Figure]]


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
